"""One long series, with a stretch of time in each lane and thread."""

import threading

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments, moments_of

STEPS = 9000
HAS_LANES = ka.vector_path() in ("avx2", "avx512")
RNG = np.random.default_rng(0)
Y = np.where(RNG.random((STEPS, 2)) < 0.1, np.nan, RNG.standard_normal((STEPS, 2)).cumsum(0))
TRACKER = ka.Model(transition=[[1, 1], [0, 1]], observation=[[1, 0], [1, 1]], process_cov=0.1, obs_cov=[[2, 1], [1, 2]])
MODELS = {
    "tracker": TRACKER,
    "slow": TRACKER.replace(process_cov=[0.1, 2e-3]),
    "varying": TRACKER.replace(
        process_cov=RNG.random((STEPS - 1, 1, 1)) * np.eye(2), obs_offset=RNG.random((STEPS, 2))
    ),
    "five states": ka.Model(
        transition=np.eye(5, k=1) + np.eye(5) / 9, observation=RNG.random((2, 5)), process_cov=1, obs_cov=1
    ),
}


def assert_as_if_careful(model, y):
    for verb in (ka.predict, ka.filter, ka.smooth):
        found, truth = verb(model, y), verb(model, y, precision="careful")
        assert_moments(found, moments_of(truth))
        assert_close([found.loglike, ka.loglike(model, y)], [truth.loglike] * 2, 1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_the_stretches_join_up(name):
    assert ("lanes:" in ka.explain(ka.loglike, MODELS[name], Y)) == HAS_LANES
    assert ("lanes:" in ka.explain(ka.smooth, MODELS[name], Y)) == HAS_LANES
    assert_as_if_careful(MODELS[name], Y)


LONG = np.where(RNG.random((40_000, 2)) < 0.05, np.nan, RNG.standard_normal((40_000, 2)))
LONG[9900:10_100] = LONG[29_700:31_000] = np.nan
FOR_THREADS = {
    "lanes": MODELS["five states"],
    "correlated": MODELS["five states"].replace(cross_cov=np.full((5, 2), 0.2), prior=ka.Gaussian(0, 9)),
    "moving average": ka.Model(
        transition=np.eye(6, k=2), observation=np.eye(2, 6), obs_cov=0, prior="stationary",
        process_cov=np.kron(np.outer([1, 0.5, 0.25], [1, 0.5, 0.25]), np.eye(2)),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", FOR_THREADS)
@pytest.mark.parametrize(
    ("verb", "options"),
    [
        (ka.filter, {}),
        (ka.predict, {"of": "signal"}),
        (ka.smooth, {}),
        (ka.smooth, {"cov": None}),
        (ka.smooth, {"of": "signal", "cov": "diag"}),
    ],
)
def test_threads_share_one_series_and_change_no_bit(name, verb, options, monkeypatch):
    model, started, start = FOR_THREADS[name], [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    alone, shared = (verb(model, LONG, threads=threads, **options) for threads in (1, 3))
    assert started
    for part in ("mean", "cov", "var", "loglike"):
        np.testing.assert_array_equal(getattr(shared, part), getattr(alone, part))
    truth = verb(model, LONG, precision="careful", **options | {"cov": "full"})
    assert_moments(shared, moments_of(truth))
    assert_close(shared.loglike, truth.loglike, 1e-12)


def test_covariances_join_up_where_the_means_say_nothing():
    y = 0 * Y
    y[1000:] = np.where(np.arange(STEPS - 1000)[:, None] % 1000 < 200, np.nan, y[1000:])
    assert_as_if_careful(TRACKER.replace(transition=np.eye(2)), y)


def test_a_forecast_goes_on_from_them():
    assert_moments(ka.forecast(TRACKER, Y, 3), moments_of(ka.forecast(TRACKER, Y, 3, precision="careful")))


def test_a_filter_that_never_forgets_is_right():
    assert_as_if_careful(TRACKER.replace(transition=np.eye(2), process_cov=[1, 0]), Y)


@pytest.mark.parametrize("start", [300, 1250, 3000, 8000])
def test_a_long_gap_is_right_wherever_it_falls(start):
    y = Y.copy()
    y[start : start + 700] = np.nan
    assert_as_if_careful(TRACKER, y)


def test_an_infinite_cell_is_named():
    with pytest.raises(ValueError, match="infinite at step 5000"):
        ka.loglike(TRACKER, np.where(np.arange(STEPS)[:, None] == 5000, np.inf, Y))


def test_a_panel_of_floats_takes_them():
    panel = ka.Panel.from_offsets(np.r_[Y[:7], Y], [0, 7, 7 + STEPS])
    assert_close(ka.filter(TRACKER, panel, dtype=np.float32).mean[9:], ka.filter(TRACKER, Y).mean[2:], 1e-6)
