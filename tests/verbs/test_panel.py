import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from kalmanac.components import arima, cycle, level, noise, regression, seasonal
from tests.kinds.test_kinds import KINDS, SERVED
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import OSCILLATOR, local_level, random_case
from tests.support.tables import SMALL, long_table

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("ignore:.*flat state")
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "pyarrow": partial(pa.Table.from_pandas, preserve_index=False),
}


def series_of(table, on_grid=True):
    """Each id's rows in the table, its steps that have a row, its values, and its times."""
    for _, own in table.reset_index(drop=True).sort_values("day", kind="stable").groupby("id"):
        steps = (own["day"] - own["day"].min()).to_numpy() if on_grid else np.arange(len(own))
        y = np.full((steps[-1] + 1, table.shape[1] - 2), np.nan)
        y[steps] = own.iloc[:, 2:]
        yield own.index.to_numpy(), steps, y, own["day"].to_numpy()


def in_rows(table, verb, on_grid=True):
    parts = [(rows, verb(y, times)[steps]) for rows, steps, y, times in series_of(table, on_grid)]
    return np.concatenate([part for _, part in parts])[np.argsort(np.concatenate([rows for rows, _ in parts]))]


CALLS = {
    "filter": lambda *a, **k: ka.filter(*a, **k).cov,
    "predict": lambda *a, **k: ka.predict(*a, **k).mean,
    "smooth": lambda *a, **k: ka.smooth(*a, **k).interval(0.8)[1],
    "impute": lambda *a, **k: ka.impute(*a, cov="diag", **k).var,
    "innovations": lambda *a, **k: ka.innovations(*a, **k).standardized,
    "viterbi": lambda *a, **k: np.asarray(ka.viterbi(*a, **k)),
    "loglike": lambda *a, **k: ka.loglike(*a, per_step=True, **k),
    "backward": lambda *a, **k: [*vars(ka.backward(*a, **k)).values()][-2],  # the vector, or a grid's likelihood
    "gains": lambda *a, **k: ka.gains(*a, **k).gain,
    "bridge": lambda *a, **k: ka.bridge(*a, [1.0], **k).mean,
    "fixed_point": lambda *a, **k: ka.fixed_point(*a, 0, **k).mean,
}


@pytest.mark.parametrize(("kind", "verb"), [(kind, verb) for kind in KINDS for verb in CALLS if verb in SERVED[kind]])
def test_every_verb_of_every_kind_has_a_row_for_each_of_the_tables(kind, verb):
    table, model, is_timed = long_table(), KINDS[kind](), kind == "ContinuousModel"
    expected = in_rows(
        table, lambda y, times: CALLS[verb](model, y, **({"times": times} if is_timed else {})), not is_timed
    )
    assert_close(CALLS[verb](model, ka.Panel(table, "id", "day")), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_results_for_each_series_follow_the_sorted_keys(kind):
    table, model, is_timed = long_table(), KINDS[kind](), kind == "ContinuousModel"
    panel, steps = ka.Panel(table, "id", "day"), [50.0, 52.0] if is_timed else 2
    series = [(y, {"times": times} if is_timed else {}) for _, _, y, times in series_of(table, not is_timed)]
    assert panel.keys.tolist() == sorted(set(table["id"]))
    expected = [ka.loglike(model, y, **own) for y, own in series]
    assert_close(ka.loglike(model, panel), expected)
    assert_close(ka.smooth(model, panel).loglike, expected)
    ahead = ka.forecast(model, panel, steps, of="state")
    assert_close(
        ahead.mean,
        [ka.forecast(model, y, steps, of="state", **own).mean for y, own in series],
        1e-8 + 0.2 * (kind == "ConditionalModel"),
    )
    days = ahead.to_frame().groupby("id")["day"].last()
    assert days.tolist() == ([52] * 11 if is_timed else (table.groupby("id")["day"].max() + 2).tolist())
    if "score" in SERVED[kind]:
        assert_close(
            ka.score(model, panel)["prior_mean"], [ka.score(model, y, **own)["prior_mean"] for y, own in series]
        )
        assert_close(ka.segment(model, panel).loglike, expected)
        paths = ka.sample(model, panel, 400, 0)
        assert_close(paths.mean(0), ka.smooth(model, panel).mean, 0.25)
    if is_timed:
        assert_close(
            ka.smooth(model, panel, at=[60.0]).mean, [ka.smooth(model, y, at=[60.0], **own).mean for y, own in series]
        )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": None},
        {"of": "signal"},
        {"lag": 2},
        {"method": "two-filter"},
        {"method": "rts"},
        {"dtype": np.float32},
    ],
)
@pytest.mark.parametrize(
    ("n", "p", "prior"), [(1, 1, "flat"), (2, 1, "known"), (3, 2, "partly flat"), (6, 3, "known"), (10, 2, "known")]
)
@pytest.mark.parametrize("is_timed", [False, True])
def test_the_smoothers_agree_in_and_out_of_lanes(n, p, prior, options, is_timed):
    table, case = long_table([*range(1, 30, 2), 40, 41, 300], p), random_case(0, n, p, 1, "full", prior)
    model = case.model()
    if is_timed:
        own = {
            name: getattr(model, name) for name in ("observation", "process_cov", "obs_cov", "state_offset", "prior")
        }
        model = ka.ContinuousModel(drift=case.A / 4 - np.eye(n) / 2, **own)
    found = ka.smooth(model, ka.Panel(table, "id", "day"), **options)
    for name in ("mean",) if found.cov is None else ("mean", "cov"):
        expected = in_rows(
            table,
            lambda y, times, name=name: getattr(
                ka.smooth(model, y, **options, **({"times": times} if is_timed else {})), name
            ),
            not is_timed,
        )
        assert_close(getattr(found, name), expected, 1e-6 if "dtype" in options else 1e-8)
        assert getattr(found, name).dtype == options.get("dtype", float)


def test_coefficients_for_each_row_and_series_inputs_and_their_future():
    table, rng = long_table(skips=False), np.random.default_rng(1)
    C, Q, u = rng.random((len(table), 1, 1)), rng.random((11, 1, 1, 1)), rng.random(len(table))
    panel, changes = ka.Panel(table.assign(push=u), "id", "day", inputs="push"), {"state_input": 1, "obs_input": 2}
    found, slopes = (
        verb(local_level(observation=C, process_cov=Q, **changes), panel) for verb in (ka.smooth, ka.score)
    )
    future = pd.DataFrame(
        [(key, day, day / 9) for key in panel.keys for day in range(60)], columns=["id", "day", "push"]
    )
    ahead = ka.forecast(local_level(process_cov=Q, **changes), panel, 2, u=future.sample(frac=1, random_state=0))
    lagged = ka.smooth(local_level(observation=C, process_cov=Q, **changes), panel, lag_one=True)
    for i, (rows, _, y, days) in enumerate(series_of(table)):
        own = local_level(observation=C[rows], process_cov=Q[i, 0], **changes)
        expected = ka.smooth(own, y, u=u[rows], lag_one=True)
        assert_moments(ka.Moments(found.mean[rows], found.cov[rows]), moments_of(expected))
        assert_close(lagged.lag_one_cov[rows], np.r_[expected.lag_one_cov, [[[np.nan]]]])
        expected = ka.score(own, y, u=u[rows])
        assert_close(slopes["observation"][rows], expected["observation"].reshape(-1, 1, 1))
        assert_close(slopes["obs_cov"][i], expected["obs_cov"])
        inputs = np.r_[u[rows], (days[-1] + np.array([1, 2])) / 9]
        assert_close(ahead.mean[i], ka.forecast(own.replace(observation=1), y, 2, u=inputs).mean)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_frames_come_back_in_the_tables_own_library(library, zone):
    table = long_table()
    dated = table.assign(
        day=(pd.Timestamp("2025-03-22") + pd.to_timedelta(table["day"], "D")).dt.tz_localize(zone),
        shop=table["id"].str[1].astype(int),
    )
    dated["id"] = dated["id"].astype("category")
    given = LIBRARIES[library](dated)
    panel = ka.Panel(given, by=["shop", "id"], time="day")
    assert panel.keys[1] == (0, "s07")
    smoothed, ahead = ka.smooth(local_level(states=["level"]), panel), ka.forecast(local_level(), panel, 3)
    for estimate in smoothed, pickle.loads(pickle.dumps(smoothed)):
        assert type(estimate.to_frame()) is type(ahead.to_frame()) is type(given)
        frame = estimate.to_frame() if library == "pandas" else estimate.to_frame().to_pandas()
        assert list(frame) == ["shop", "id", "day", "level", "level_std"]
        assert (frame["id"].tolist(), frame["day"].tolist()) == (dated["id"].tolist(), dated["day"].tolist())
        assert_close(frame["level"], in_rows(table, lambda y, _: ka.smooth(local_level(), y).mean[:, 0]))
    frame = ahead.to_frame() if library == "pandas" else ahead.to_frame().to_pandas()
    last = dated.groupby("id", observed=True)["day"].max() + pd.DateOffset(days=3)
    assert frame["day"][2::3].tolist() == last.tolist()
    assert library != "pandas" or smoothed.to_frame().index.equals(table.index)
    assert len(smoothed.plot(series=(0, "s07")).lines) == len(ahead.plot(series=2).lines) == 2


@pytest.mark.parametrize(
    ("times", "freq"),
    [
        *(
            (pd.date_range("2024-03-20", periods=24, freq=step, tz=zone), None)
            for step, zone in [
                ("D", "Europe/Paris"),
                ("12h", "Europe/Paris"),
                ("15min", None),
                ("B", None),
                ("W", None),
                ("28D", None),
                ("MS", None),
                ("ME", "Asia/Tokyo"),
                ("QE", None),
                ("YS", None),
            ]
        ),
        (pd.date_range("2024-01-15", periods=24, freq=pd.DateOffset(months=1)), "1mo"),
        (pd.date_range("2024", periods=24, freq="2h"), pd.Timedelta(hours=2)),
        (pd.timedelta_range(0, periods=24, freq="3s"), "3s"),
        (pd.Index(1e6 + np.arange(24) * 0.1), None),
        (pd.Index(5 + 10 * np.arange(24)), 10),
    ],
)
def test_a_skipped_time_is_a_gap_and_a_forecast_goes_on_with_the_grid(times, freq):
    y, kept = np.sin(np.arange(21.0)), np.setdiff1d(range(21), [3, 8, 9])
    panel = ka.Panel(pd.DataFrame({"t": times[kept], "y": y[kept]}), time="t", freq=freq)
    y[[3, 8, 9]] = np.nan
    assert_close(ka.filter(local_level(), panel).cov, ka.filter(local_level(), y).cov[kept])
    found = ka.forecast(local_level(), panel, 3).to_frame()["t"]
    assert found.tolist() == (
        pytest.approx(times[21:].tolist(), 1e-12) if times.dtype == float else times[21:].tolist()
    )


def test_offsets_take_no_copy_and_may_have_empty_series():
    values, offsets = np.arange(12.0), np.int32([2, 5, 5, 11])
    panel = ka.Panel.from_offsets(values, offsets, times=values**2)
    assert np.shares_memory(panel._values, values)
    found = ka.smooth(OSCILLATOR, panel)
    assert_close(found.mean[3:], ka.smooth(OSCILLATOR, values[5:11], times=values[5:11] ** 2).mean)
    assert (found.loglike[1], found.to_frame()["series"].tolist()) == (0, [0] * 3 + [2] * 6)
    assert_close(
        ka.forecast(local_level(), ka.Panel.from_offsets(values, offsets), 1).mean[:2, 0, 0],
        [ka.forecast(local_level(), values[2:5], 1).mean[0, 0], np.nan],
    )


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SMALL.assign(t=[0, 0, 2, 2, 2]), {}, r"row 3 \('a', 2\) repeats the time of row 2"),
        (SMALL.assign(t=[0, 0, 2, 5, 2]), {}, r"row 3 \('a', 5\) is off the grid"),
        (SMALL, {"freq": 4}, r"row 2 \('a', 2\) is off the grid"),
        (SMALL, {"freq": "D"}, "freq must be a positive number"),
        (SMALL.assign(id=["a", "b", None, "a", "b"]), {}, "row 2 has no id"),
        (SMALL.assign(id=[1, 2, 1, np.nan, 2]), {}, "row 3 has no id"),
        (SMALL.assign(t=[0, 0, np.nan, 4, 2]), {}, "row 2 has no time"),
        (SMALL.assign(t=pd.to_datetime(["2025", None, "2026", "2027", "2026"])), {}, "row 1 has no time"),
        (SMALL.assign(t=list("01234")), {}, "holds text"),
        (SMALL.assign(y=[1, 1, 1, np.inf, 1]), {}, r"infinite at row 3 \(step 2 of 'a'\)"),
        (SMALL.assign(y=["1", "2", "n/a", "4", "5"]), {}, "column 'y' must hold numbers.*'n/a'"),
        (SMALL.assign(z=1.0), {}, r"has 2 columns, \['y', 'z'\], for its values"),
        (SMALL, {"values": "sold"}, "has no column 'sold'"),
        (SMALL.assign(z=1.0), {"inputs": "z"}, "model has no state_input"),
    ],
)
def test_a_bad_table_gets_an_error_that_names_the_row(table, options, message, library):
    with pytest.raises(ValueError, match=message):
        ka.smooth(local_level(), ka.Panel(LIBRARIES[library](table), by="id", time="t", **options))


def test_what_a_skipped_time_would_need_is_named():
    panel = ka.Panel(SMALL.assign(z=1.0), "id", "t", inputs="z", freq=1)
    assert ka.filter(local_level(obs_input=1), panel).mean.shape == (5, 1)
    with pytest.raises(ValueError, match="u is NaN or infinite at step 1 of 'a', which has no row"):
        ka.filter(local_level(state_input=1), panel)
    with pytest.raises(ValueError, match="an entry for each of the table's 5 rows"):
        ka.filter(local_level(obs_input=1, obs_cov=[1, 2, 3]), panel)
    with pytest.raises(MemoryError, match="are freq and the times right"):
        ka.filter(local_level(), ka.Panel(SMALL.assign(t=[0, 0, 2, 2**50, 2]), "id", "t"))


def sales(lengths=(40, 55, 30, 90)):
    table, rng = long_table(lengths), np.random.default_rng(2)
    table = table.assign(price=rng.random(len(table)), promo=rng.random(len(table)) < 0.3)
    return table.assign(v0=table["v0"] + np.sin(table["day"] / 5) - 3 * table["price"] + 2 * table["promo"])


@pytest.mark.parametrize("library", LIBRARIES)
def test_each_series_is_fitted_with_its_own_regressors_and_forecast_from_its_own_end(library, tmp_path):
    table, names = sales(), ["price", "promo"]
    panel = ka.Panel(LIBRARIES[library](table), by="id", time="day", values="v0")
    future = pd.DataFrame(
        [(key, day, day / 99, day % 2 == 0) for key in panel.keys for day in range(130)], columns=["id", "day", *names]
    )
    fits = ka.fit(level() + regression(names) + noise(), panel, each=True)
    ka.save(tmp_path / "fits", fits)
    for fit in fits, ka.load(tmp_path / "fits"):
        ahead, shares, tests = (
            fit.forecast(3, regressors=LIBRARIES[library](future)),
            fit.components(),
            fit.diagnostics(4),
        )
        assert type(ahead.to_frame()) is type(shares.to_frame()) is type(LIBRARIES[library](table))
        for i, (rows, steps, columns, days) in enumerate(series_of(table.astype({"promo": float}))):
            alone = ka.fit(level() + regression(columns[:, 1:]) + noise(), columns[:, 0])
            later = days[-1] + np.arange(1, 4)
            assert_close(
                [fit.loglike[i], fit.aic[i], fit.nobs[i], tests.ljung_box[i, 0]],
                [alone.loglike, alone.aic, alone.nobs, alone.diagnostics(4).ljung_box[0]],
                1e-5,
            )
            assert_close(ahead.mean[i], alone.forecast(3, np.c_[later / 99, later % 2 == 0]).mean, 1e-4)
            assert_close(shares.mean[rows], alone.components().mean[steps], 1e-4)
    assert_close(ka.loglike(fits.model, panel), fits.loglike)
    assert "converged" in fits.summary(1)
    with pytest.raises(ValueError, match="must have one row for 's14' at 40, which is 1 step after"):
        fits.forecast(3, future[(future["id"] != "s14")])


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize(
    "family",
    [
        arima((1, 0, 1)),
        cycle(damping=0.9) + noise(),
        level() + seasonal(3, var=0) + noise(),
        *(
            ka.Family(KINDS[kind], r=ka.positive(2.0))
            for kind in ("Model", "ContinuousModel", "ConditionalModel", "SwitchingModel")
        ),
    ],
)
def test_fits_are_those_of_a_list_of_the_series(family, each):
    table = sales((20, 33, 12)).iloc[:, :3]
    is_timed = isinstance(family, ka.Family) and family._build is KINDS["ContinuousModel"]
    series = list(series_of(table, not is_timed))
    own = {"times": [times for *_, times in series]} if is_timed else {}
    found, expected = (
        ka.fit(family, ka.Panel(table, "id", "day"), each=each),
        ka.fit(family, [y for _, _, y, _ in series], each=each, **own),
    )
    assert_close(found.loglike, expected.loglike, 1e-6)


@pytest.mark.parametrize("kind", ["Model", "SwitchingModel"])
def test_em_learns_from_the_rows(kind):
    table = long_table([12] * 3 + [20], skips=kind == "Model")
    fit = ka.em(KINDS[kind](), ka.Panel(table, "id", "day"), "obs_cov", max_iter=200)
    expected = ka.fit(ka.Family(KINDS["Model"], r=ka.positive(2.0)), [y for _, _, y, _ in series_of(table)])
    assert_close(fit.loglike, expected.loglike, 1e-5)
    assert fit.forecast(2).to_frame().shape[0] == 8


@pytest.mark.parametrize(
    "job",
    [
        partial(ka.smooth, local_level()),
        partial(ka.smooth, local_level(), lag=1),
        partial(ka.fit, level() + regression("x") + noise(), max_iter=2),
    ],
)
@pytest.mark.filterwarnings("ignore::kalmanac.ConvergenceWarning")
def test_memory_follows_the_rows_and_not_the_longest_series(job):
    ids, rng = np.arange(1001).repeat([5000] + [5] * 1000), np.random.default_rng(0)
    panel = ka.Panel(
        pd.DataFrame({"id": ids, "y": rng.random(len(ids)), "x": rng.random(len(ids))}), by="id", values="y"
    )
    tracemalloc.start()
    try:
        job(panel)
        assert tracemalloc.get_traced_memory()[1] < 8 * 1001 * 5000 / 4
    finally:
        tracemalloc.stop()
