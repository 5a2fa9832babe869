"""Three whole jobs, on frames as pandas reads them. Each form gives the clean result, or an error with the cause."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from kalmanac.components import level, noise, regression, seasonal
from kalmanac.processes import constant_velocity
from tests.support.oracle import assert_close
from tests.support.problems import local_level

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    (RNG.normal(size=(60, 1)).cumsum(0) + RNG.normal(size=(60, 3))).round(2),
    pd.date_range("2024-03-01", periods=60, name="date"),
    ["a", "b", "c"],
).mask(RNG.random((60, 3)) < 0.1)
VEHICLE = constant_velocity(0.5, obs_cov=1, axes=3, unit="D")


def track(fixes):
    rejected = ka.Stream(VEHICLE, gate=0.999).extend(fixes).rejected
    return ka.smooth(VEHICLE, fixes[~rejected], at=fixes.index)


def forecast_sales(sales):
    return ka.fit(level() + seasonal(7) + noise(), sales, each=True).forecast(3)


def fill_gaps(record):
    return ka.impute(ka.em(ka.subspace(record, 1), record, max_iter=3, tol=0).model, record)


def read(table=TABLE, edit=lambda text: text, **options):
    return pd.read_csv(io.StringIO(edit(table.to_csv())), **{"index_col": "date", "parse_dates": ["date"]} | options)


SUMMER = TABLE.tz_localize("UTC").tz_convert("Europe/Paris")
CLEAN = {
    "parsed": read,
    "nullable": lambda: read(dtype_backend="numpy_nullable", index_col=None).set_index("date"),
    "pyarrow": lambda: read(dtype_backend="pyarrow", index_col=None).set_index("date"),
    "pyarrow engine": lambda: read(dtype_backend="pyarrow", engine="pyarrow"),
    "objects": lambda: TABLE.astype(object).where(TABLE.notna(), None),
    "date objects": lambda: TABLE.set_axis(TABLE.index.date),
    "periods": TABLE.to_period,
    "a zone": lambda: SUMMER,
    "two offsets": lambda: SUMMER.set_axis(pd.Index([pd.Timestamp(str(one)) for one in SUMMER.index], object)),
}
REFUSED = {
    "a date column": (TABLE.reset_index, r"\['date'\] holds dates.*set_index"),
    "a column of dates as text": (lambda: read(index_col=None, parse_dates=False), r"\['date'\].*make it the index"),
    "a stray word": (lambda: read(edit=lambda text: text.replace(",,", ",?,", 1)), r"is '\?'.*to_numeric"),
    "unsorted": (lambda: TABLE.sample(frac=1, random_state=0), "in order"),
    "reversed date objects": (lambda: TABLE.set_axis(TABLE.index.date)[::-1], "in order"),
    "unsorted text": (lambda: read(TABLE[::-1], parse_dates=False), "in order|holds text"),
    "unsorted pyarrow": (lambda: read(TABLE[::-1], dtype_backend="pyarrow", engine="pyarrow"), "in order"),
    "no date": (lambda: TABLE.rename({TABLE.index[5]: pd.NaT}), "no date at row 5|NaT"),
    "a total": (lambda: read(edit=lambda text: text + "Total,1,2,3"), "no date at row 60|holds text"),
    "another separator": (
        lambda: read(edit=lambda text: text.replace(",", ";"), index_col=0, parse_dates=False),
        "no columns",
    ),
    "long": (lambda: pd.concat({"x": TABLE, "y": TABLE}), "unstack|in order"),
}
JOBS = pytest.mark.parametrize("job", [track, forecast_sales, fill_gaps])


@JOBS
@pytest.mark.parametrize("form", CLEAN)
def test_the_clean_result(job, form):
    found, expected = job(CLEAN[form]()), job(TABLE)
    assert_close(found.mean, expected.mean)
    assert str(found.index[-1])[:10] == str(expected.index[-1])[:10]


@JOBS
@pytest.mark.parametrize("form", REFUSED)
def test_an_error_that_names_the_cause(job, form):
    make, message = REFUSED[form]
    with pytest.raises(ValueError, match=message):
        job(make())


@pytest.mark.parametrize("job", [forecast_sales, fill_gaps, ka.Stream(local_level()).extend])
def test_equal_steps_refuse_repeated_and_skipped_dates(job):
    with pytest.raises(ValueError, match="repeats 2024-03-05"):
        job(TABLE.iloc[sorted([*range(60), 4])])
    with pytest.raises(ValueError, match=r"skip from 2024-03-04.* to 2024-03-06.*asfreq"):
        job(TABLE.drop(TABLE.index[4]))


def test_continuous_time_takes_repeated_and_skipped_dates():
    assert_close(
        track(TABLE.dropna(how="any")).mean,
        track(TABLE.mask(TABLE.isna().any(axis=1), axis=0)).mean[TABLE.notna().all(axis=1)],
    )
    halves = pd.concat([TABLE[["a"]], TABLE[["b", "c"]]]).sort_index(kind="stable")
    assert_close(ka.smooth(VEHICLE, halves).mean[::2], ka.smooth(VEHICLE, TABLE).mean)


@pytest.mark.parametrize(
    "dates",
    [
        *(
            pd.date_range("2024-03-20", periods=60, freq=step, tz="Europe/Paris")
            for step in ("6h", "D", "W", "MS", "QS")
        ),
        pd.date_range("2024-01-31", periods=60, freq=pd.offsets.MonthEnd()),
        pd.period_range("2024-01", periods=60, freq="M"),
        pd.timedelta_range(0, periods=60, freq="250ms"),
    ],
    ids=lambda dates: dates.freqstr,
)
def test_a_skip_is_found_at_any_frequency(dates):
    y = pd.Series(1.0, dates)
    assert ka.loglike(local_level(), y) == ka.loglike(local_level(), y.to_numpy())
    with pytest.raises(ValueError, match="skip from"):
        ka.loglike(local_level(), y.drop(dates[20]))


def test_trading_days_and_ambiguous_text_only_warn():
    trading = TABLE["a"][TABLE.index.day_of_week < 5].drop(pd.Timestamp("2024-03-29"))
    with pytest.warns(UserWarning, match="unevenly spaced"):
        ka.loglike(local_level(), trading)
    with pytest.warns(UserWarning, match="dates as text"):
        ka.loglike(local_level(), trading.set_axis(trading.index.strftime("%d/%m/%Y")))


def saved(value, path):
    ka.save(path / "file", value)
    return ka.load(path / "file")


@pytest.mark.filterwarnings("ignore:in some direction|an estimated cov|the method is for")
@pytest.mark.parametrize(
    "learn",
    [
        lambda y: ka.subspace(y, 1),
        lambda y: ka.em(ka.subspace(y.to_numpy(), 1), y, max_iter=2, tol=0).model,
        lambda y: ka.fit(level() + noise(), y, each=True).model,
        lambda y: ka.minque(local_level(observation=np.ones((3, 1))), y).model,
        ka.identify,
    ],
)
def test_columns_in_another_order_than_at_fitting(learn, tmp_path):
    model, shuffled = learn(TABLE), TABLE[["b", "a", "c"]]
    for kept in (model, model.replace(states=None), pickle.loads(pickle.dumps(model)), saved(model, tmp_path)):
        for use in (
            ka.impute,
            lambda model, y: ka.Stream(model).extend(y),
            lambda m, y: ka.Stream(m).update(y.iloc[0]),
        ):
            with pytest.raises(ValueError, match=r"another order.*'b' was number 1.*y\[\['a', 'b', 'c'\]\]"):
                use(kept, shuffled)
    assert_close(ka.loglike(model, TABLE.add_prefix("new ")), ka.loglike(model, TABLE))
    with pytest.warns(UserWarning, match="another order"):
        ka.loglike(model, shuffled.rename(columns={"c": "d"}))


def test_series_that_share_their_parameters_may_come_in_any_order():
    model = ka.fit(level() + noise(), TABLE).model
    assert_close(ka.loglike(model, TABLE[["c", "b", "a"]]), ka.loglike(model, TABLE)[::-1])


def every_stream():
    model = local_level(observation=np.ones((3, 1)))
    regimes = ka.SwitchingModel([model.replace(prior=ka.Gaussian(0, 1))] * 2, np.full((2, 2), 0.5))
    return [ka.Stream(model), ka.AdaptiveFilter(3), ka.MinqueStream(model), ka.Stream(regimes)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("table", [TABLE, TABLE.to_period(), TABLE.set_axis(TABLE.index.astype(str))])
@pytest.mark.parametrize("start", [0, 29, 31])
@pytest.mark.parametrize("length", [1, 30])
def test_streams_warn_of_a_block_that_does_not_follow_the_last(table, start, length):
    for stream in every_stream():
        for first in range(0, 30, length):
            stream.extend(table[first : first + length])
        with pytest.warns(UserWarning, match="does not follow the last row's 2024-03-30"):
            stream.extend(table[start : start + 5])
        stream.extend(table[start + 5 : start + 9])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", ["B", "6h", "D", "MS", "QS", "W"])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("length", [1, 2, 5, 10])
def test_blocks_that_follow_give_no_warning(step, zone, length):
    dates = pd.DatetimeIndex(pd.date_range("2024-03-25", periods=60, freq=step, tz=zone), freq=None)
    table, stream = TABLE.set_axis(dates), every_stream()[0]
    for first in range(0, 40, length):
        stream.extend(table[first : first + length])
    stream.update(table.iloc[40])
    stream.extend(table[41:])
    assert_close(stream.loglike, ka.loglike(stream.model, table))


def test_streams_hold_later_tables_to_their_first(tmp_path):
    streams = every_stream()
    for stream in streams:
        stream.extend(TABLE[:30])
    for stream in (*streams, *(saved(own, tmp_path) for own in streams), *pickle.loads(pickle.dumps(streams))):
        with pytest.raises(ValueError, match="another order"):
            stream.extend(TABLE[30:][["c", "b", "a"]])
        with pytest.raises(ValueError, match="another order"):
            stream.update(TABLE.iloc[30][::-1])
        assert stream.steps == 30


def test_inputs_and_regressors():
    y, known = TABLE["a"][:50], TABLE[["b", "c"]].fillna(0)
    fit = ka.em(local_level(obs_input=[[1, 1]]), y, "obs_input", u=known[:50])
    with pytest.raises(ValueError, match="u's columns are in another order"):
        fit.forecast(10, u=known[50:][["c", "b"]])
    with pytest.raises(ValueError, match="dates of u are not in order"):
        ka.forecast(fit.model, y, 10, u=pd.concat([known[:50], known[50:][::-1]]))
    fit = ka.fit(level() + regression(known[:50]) + noise(), y)
    assert_close(fit.forecast(10, known[50:][["c", "b"]]).mean, fit.forecast(10, known[50:]).mean)
    with pytest.raises(ValueError, match="dates of regressors are not in order"):
        fit.forecast(10, known[50:][::-1])
