"""Three whole jobs, on frames as pandas reads them. Each form gives the clean result, or an error with the cause."""

import io
import pickle
import warnings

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


def in_each_library(frame):
    polars, pyarrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    arrow = pyarrow.Table.from_pandas(frame, preserve_index=False)
    return [frame, polars.from_arrow(arrow), arrow, arrow.to_batches()[0]]


def test_every_library_gets_the_same_numbers_and_checks():
    plain = TABLE.reset_index(drop=True)
    kinds = plain.assign(
        b=(100 * plain.b).round().astype("Int64"), c=(plain.c > 0).astype("boolean").mask(plain.c.isna())
    )
    for table in in_each_library(kinds):
        assert_close(
            ka.loglike(local_level(), table), ka.loglike(local_level(), kinds.astype(float).to_numpy().T[..., None])
        )
    for table in in_each_library(plain.assign(day=TABLE.index.date)) + in_each_library(plain.assign(day=TABLE.index)):
        with pytest.raises(ValueError, match=r"y\['day'\].*(holds dates|is datetime.date)"):
            ka.fit(level() + noise(), table)
    for table in in_each_library(plain.assign(note="fine")):
        with pytest.raises(ValueError, match=r"y\['note'\]\[0\] is 'fine'"):
            ka.smooth(local_level(), table)
    for table in in_each_library(plain.assign(spare=np.nan)):
        with pytest.warns(UserWarning, match="column 'spare' is empty"):
            ka.smooth(local_level(), table)
        with pytest.raises(ValueError, match="column 'spare' is empty"):
            ka.smooth(VEHICLE, table, times=np.arange(60))


def test_a_null_in_an_arrow_dictionary_is_a_gap():
    column = pytest.importorskip("pyarrow").array([1.0, None, 3.0])
    for form in (column, column.dictionary_encode()):
        assert_close(ka.loglike(local_level(), form), ka.loglike(local_level(), [1, np.nan, 3]))


def test_arrow_columns_may_repeat_a_name_and_hold_large_integers():
    table = pytest.importorskip("pyarrow").table([[2**60 + 1, None], [3, 4]], names=["a", "a"])
    assert_close(ka.impute(local_level(), table).mean[..., 0], [[2.0**60] * 2, [3, 4]])


def indexed(index):
    return pd.Series(np.sin(np.arange(len(index))), index)


def test_a_table_indexed_by_id_and_time_is_not_one_series():
    with pytest.raises(ValueError, match="several series"):
        ka.smooth(local_level(), indexed(pd.MultiIndex.from_product([["a", "b"], range(3)])))
    with pytest.warns(UserWarning, match="several series"):
        ka.smooth(local_level(), indexed(pd.MultiIndex.from_product([[7, 8], range(3)])))


MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.Index(range(2023, 1999, -1), name="year"), "not in order: 2022 comes after 2023"),
        (pd.Index([2023, 2022, 2020]), "not in order"),
        (pd.Index([2000, 2001, 2003, 2004]), "skips from 2001 to 2003"),
        (pd.Index(["2000", "2001", "2003", "2004"]), "skips from 2001 to 2003"),
        (pd.Index([0.5, 0.75, 0.75, 1.0]), "repeats 0.75"),
        (pd.Index([202003, 202002, 202001], name="month"), "not in order"),
        (MONTHS.strftime("%b %Y"), "unchecked"),
        (MONTHS.strftime("%b-%y"), "unchecked"),
        (pd.Index(["2020Q2", "2020Q1"]), "unchecked"),
        (MONTHS.strftime("%d-%b-%Y"), "unchecked"),
    ],
)
def test_any_index_is_checked(index, message):
    with pytest.warns(UserWarning, match=message):
        ka.smooth(local_level(), indexed(index))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5)[::-1],
        pd.Index([3, 0, 2, 7]),
        pd.Index(1990 + np.arange(30) / 12),
        pd.Index([201911, 201912, 202001, 202002], name="month"),
        pd.MultiIndex.from_product([[2020, 2021], range(1, 5)]),
        pd.MultiIndex.from_product([["a"], range(4)]),
        pd.Index([f"${i}_${i + 1}_" for i in range(9)]),
        pd.interval_range(0, 5),
        pd.date_range("2020", periods=1500).astype(str),
    ],
)
def test_a_sound_index_passes_and_plots(index):
    import matplotlib.pyplot as plt

    for estimate in ka.smooth(local_level(), indexed(index)), ka.forecast(local_level(), indexed(index), 3):
        axes = estimate.plot()
        axes.figure.canvas.draw()
        assert 1 < len(axes.get_xticks()) < 30
        plt.close(axes.figure)


def test_a_forecast_crosses_a_midnight_that_does_not_exist():
    future = ka.forecast(local_level(), indexed(pd.date_range("2024-04-01", "2024-04-24", tz="Africa/Cairo")), 3).index
    assert list(zip(future.day, future.hour, strict=True)) == [(25, 0), (26, 1), (27, 0)]


def test_a_refused_block_leaves_no_dates_or_columns_behind():
    stream = ka.MinqueStream(local_level(obs_input=1))
    stream.extend(TABLE.a[:10], u=np.ones(10))
    with pytest.raises(ValueError, match="infinite"):
        stream.extend(TABLE.a[10:20] * np.inf, u=np.ones(10))
    with warnings.catch_warnings(action="error"):
        stream.extend(TABLE.a[10:20], u=np.ones(10))
    assert stream.steps == 20
