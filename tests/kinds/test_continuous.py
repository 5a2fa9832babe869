import datetime
import pickle
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_are
from scipy.stats import multivariate_normal

import kalmanac as ka
from kalmanac import processes
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import OSCILLATOR

TIMES = np.sort(np.random.default_rng(0).uniform(0, 20, 40)).repeat([1] * 39 + [2])
Y = np.sin(TIMES) + np.random.default_rng(1).normal(0, 0.3, len(TIMES))
DRIFTS = {
    "oscillator": [[0, 1], [-0.3, -0.7]],
    "singular": [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    "defective": [[-1, 1, 0], [0, -1, 1], [0, 0, -1]],
    "stiff": [[-1e-7, 1], [0, -1e5]],
    "scaled": [[0, 1e9], [-0.3e-9, -0.7]],
    "mixed": [[0, 1, 0], [0, 0, 1], [0, 0, -0.5]],
    "complex": [[-0.2 + 1j, 1], [0, -1 - 3j]],
    "large": np.eye(6, k=1) - np.eye(6) - np.eye(6, k=-2) / 4,
}


def exact_step(A, Q, h):
    """Van Loan's block on a short step, and doubling, in 120 digits."""
    n, halvings = len(A), 70
    with mpmath.workdps(120):
        block = mpmath.matrix(np.block([[-A, Q], [0 * A, A.conj().T]]).tolist()) * mpmath.mpf(h) / 2**halvings
        whole = mpmath.expm(block)
        transition = whole[n:, n:].H
        cov = transition * whole[:n, n:]
        for _ in range(halvings):
            transition, cov = transition * transition, cov + transition * cov * transition.H
        return (np.array(part.tolist(), complex) for part in (transition, cov))


@pytest.mark.parametrize("name", DRIFTS)
def test_steps_of_any_length_are_exact_entry_by_entry(name):
    A = np.array(DRIFTS[name]) + 0.0
    Q, lengths = np.diag(np.eye(len(A))[-1]), [0, 1e-9, 1e-3, 0.3, 7, 1e6]
    model = ka.ContinuousModel(drift=A, observation=np.eye(1, len(A)), process_cov=Q, obs_cov=1)
    found = ka.discretize(model, np.c_[np.zeros(6), lengths])
    for h, transition, cov in zip(lengths, found.transition[:, 0], found.process_cov[:, 0], strict=True):
        expected, noise = exact_step(A, Q, h)
        std = np.sqrt(np.abs(noise.diagonal()))
        assert_allclose(transition, expected, rtol=2e-13, atol=1e-300)
        assert (np.abs(cov - noise) <= 1e-13 * np.outer(std, std)).all()


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(1, 6), st.floats(0, 5), st.floats(0, 5))
def test_two_steps_make_their_sum(seed, n, first, second):
    A, G, b = np.random.default_rng(seed).standard_normal((3, n, n))
    model = ka.ContinuousModel(
        drift=A / n, observation=A[0], process_cov=G @ G.T, obs_cov=1, state_offset=b[0], prior=ka.Gaussian(1, 1)
    )
    two, one = (
        ka.predict(ka.discretize(model, times), np.full(len(times), np.nan))
        for times in ([0, first, first + second], [0, first + second])
    )
    assert_close(two.mean[-1], one.mean[-1], 1e-11), assert_close(two.cov[-1], one.cov[-1], 1e-11)


def test_the_oscillator_has_the_published_values():
    model = ka.discretize(OSCILLATOR, [0, 1, 2], "increments")
    assert_close(model.prior.cov, np.diag([50 / 21, 5 / 7]), 1e-14)
    assert_close(model.observation[0], [[0.9582491172, 0.3917483040]], 1e-10)
    assert_close(model.obs_cov[0], [[1.0334587392]], 1e-10)
    assert_close(model.cross_cov[0], [[0.0767333668], [0.0754186309]], 1e-10)


@pytest.mark.parametrize("cross", [None, [0, 0.6]])
def test_short_increments_tend_to_the_kalman_bucy_filter(cross):
    model = OSCILLATOR.replace(cross_cov=cross)
    limit = solve_continuous_are(
        model.drift.T, model.observation.T, model.process_cov, model.obs_cov, s=model.cross_cov
    )
    if cross is None:
        assert_close(limit[np.triu_indices(2)], [0.70643567, 0.24952568, 0.56287252])
    assert_close(ka.steady_state(ka.discretize(model, [0, 1e-3], "increments")).predicted_cov, limit, 1e-6)


def test_a_gap_in_the_path_keeps_the_change_across_it():
    model = OSCILLATOR.replace(state_offset=[0, 0.4], obs_offset=2, cross_cov=[0, 0.5])
    times = TIMES[:15]
    path = ka.simulate(model, times, rng=0, observe="path")[1][:, 0]
    path[4:9] = np.nan
    seen = np.flatnonzero(~np.isnan(path))
    whole = ka.smooth(model, path, times=times, observe="path")
    across = ka.smooth(model, np.diff(path[seen]), times=times[seen], observe="increments")
    assert_moments(across, (whole.mean[seen[:-1], :2], whole.cov[seen[:-1], :2, :2]))
    assert whole.loglike == pytest.approx(across.loglike)
    outside = ka.smooth(model, np.diff(path), times=times, observe="increments")
    assert (outside.var[4:9, 0] > 1.05 * whole.var[4:9, 0]).all()


def ringing(r, omega=2 * np.pi * 0.2, damping=0.3):
    turning = omega * np.sqrt(1 - damping**2)
    return np.exp(-damping * omega * r) * (np.cos(turning * r) + damping * omega / turning * np.sin(turning * r))


KERNELS = {
    "ou": (processes.ornstein_uhlenbeck(2, 3, 0.1), lambda r: 2 * np.exp(-r / 3)),
    "matern32": (processes.matern32(2, 3**0.5, 0.1), lambda r: 2 * (1 + r) * np.exp(-r)),
    "matern52": (processes.matern52(2, 5**0.5, 0.1), lambda r: 2 * (1 + r + r**2 / 3) * np.exp(-r)),
    "oscillator": (processes.oscillator(2, 0.2, 0.3, 0.1), lambda r: 2 * ringing(r)),
    "sum": (
        processes.oscillator(2, 0.2, 0.3, 0.1) + processes.ornstein_uhlenbeck(1, 3),
        lambda r: 2 * ringing(r) + np.exp(-r / 3),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_it_is_dense_gaussian_process_regression(name):
    model, kernel = KERNELS[name]
    noise = np.linspace(0.05, 0.3, len(TIMES))
    model, at = model.replace(obs_cov=noise), np.array([25, -2, 3.3, TIMES[5], TIMES[-1]])
    gram, cross = kernel(np.abs(TIMES - TIMES[:, None])) + np.diag(noise), kernel(np.abs(TIMES - at[:, None]))
    found = ka.smooth(model, Y, times=TIMES, at=at, of="signal")
    assert_close(found.mean[:, 0], cross @ np.linalg.solve(gram, Y))
    assert_close(found.var[:, 0], kernel(0) - np.diagonal(cross @ np.linalg.solve(gram, cross.T)))
    assert_array_equal(found.index, at)
    assert ka.loglike(ka.discretize(model, TIMES), Y) == pytest.approx(multivariate_normal(cov=gram).logpdf(Y), 1e-10)
    assert_close(ka.autocovariance(KERNELS[name][0], [0, -1, 2.5])[:, 0, 0], kernel(np.array([0, 1, 2.5])))


def test_a_flat_constant_velocity_is_the_smoothing_spline():
    from scipy.interpolate import make_smoothing_spline

    spline, at = make_smoothing_spline(TIMES[:-1], Y[:-1], lam=0.1 / 2), np.linspace(1, 19, 7)
    found = ka.smooth(processes.constant_velocity(2, 0.1), Y[:-1], times=TIMES[:-1], at=at)
    assert_close(found.mean, np.c_[spline(at), spline(at, 1)], 1e-7)
    plane = ka.discretize(processes.constant_acceleration(3, axes=2), [0, 2])
    assert_close(plane.process_cov[0, 1::2, 1::2], 3 * np.array([[32 / 20, 2, 8 / 6], [2, 8 / 3, 2], [8 / 6, 2, 2]]))


def test_an_asked_time_that_has_a_row_counts_it_unless_predicting():
    model = KERNELS["matern32"][0]
    for verb in ka.predict, ka.filter:
        assert_close(verb(model, Y, times=TIMES, at=TIMES[3:6]).mean, verb(model, Y, times=TIMES).mean[3:6])
    assert ka.sample(model, Y, 4, times=TIMES, at=[1, 2, 3]).shape == (4, 3, 2)


def test_dates_count_in_the_stated_unit():
    dates = pd.Timestamp("2021-03-27", tz="Europe/Prague") + pd.to_timedelta(np.round(TIMES * 3600e9).astype(np.int64))
    model, y = KERNELS["matern32"][0], pd.Series(Y, dates)
    expected = ka.smooth(model, Y, times=TIMES)
    for times in dates, y.index.to_series(), dates - dates[0], list(dates), dates.tz_convert(None).to_numpy():
        assert_moments(ka.smooth(ka.discretize(model, times, unit="h"), y), moments_of(expected))
    ahead = dates[-1] + pd.to_timedelta([1, 2], "h")
    future = ka.forecast(model.replace(unit=datetime.timedelta(hours=1)), y, ahead)
    assert future.to_frame().index.equals(ahead)
    assert_moments(future, moments_of(ka.forecast(model, Y, TIMES[-1] + np.array([1, 2]), times=TIMES)))


def test_whole_times_keep_every_digit():
    found = ka.discretize(processes.integrated_wiener(0, 1), 2**62 + np.array([0, 1, 4]))
    assert_array_equal(found.process_cov.ravel(), [1, 3])


def test_each_series_may_have_its_own_times():
    model, series = KERNELS["ou"][0], [pd.Series(Y, TIMES), pd.Series(Y[:7], TIMES[:7] ** 2)]
    assert_close(ka.loglike(model, series), [ka.loglike(model, own) for own in series])


@pytest.mark.parametrize("start", [0.0, np.datetime64("2020-01-01", "ns")])
def test_a_stream_is_the_filter(tmp_path, start):
    model = processes.matern52(2, 3, 0.1, state_offset=[0, 0, 1], unit=np.timedelta64(1, "s"), prior=ka.Gaussian(1, 2))
    times = TIMES if start == 0 else start + (TIMES * 1e9).astype("m8[ns]")
    expected, stream = ka.filter(model, Y, times=times[: len(Y)]), ka.Stream(model, lag=3)
    for t in range(30):
        stream.update(Y[t], time=times[t])
        assert_close(stream.mean, expected.mean[t]), assert_close(stream.cov, expected.cov[t])
        if t % 10 == 0:
            ka.save(tmp_path / "stream", stream)
            stream = pickle.loads(pickle.dumps(ka.load(tmp_path / "stream")))
    for row, time, message in (0.0, times[3], "in order"), (np.inf, times[35], "infinite"), (0.0, None, "time=t"):
        with pytest.raises(ValueError, match=message):
            stream.update(row, time=time)
    assert_moments(
        stream.forecast(times[30:33]), moments_of(ka.forecast(model, Y[:30], times[30:33], times=times[:30]))
    )
    assert_close(stream.extend(pd.Series(Y[30:], times[30:])).mean, expected.mean[30:])
    assert_close(stream.lagged.mean, ka.smooth(model, Y, times=times).mean[-4])
    assert (stream.loglike, stream.time) == (pytest.approx(expected.loglike), times[-1])


def test_a_stream_of_version_1_still_opens():
    """It took the first 30 rows, at those seconds after 2020 began."""
    model, start = processes.matern52(2, 3, 0.1, unit="s", prior=ka.Gaussian(1, 2)), np.datetime64("2020-01-01", "ns")
    stream = ka.load(Path(__file__).parents[1] / "storage/version-1-continuous.npz")
    found = stream.extend(Y[30:], times=start + (TIMES[30:] * 1e9).astype("m8[ns]"))
    assert_close(found.mean, ka.filter(model, Y, times=TIMES).mean[30:])


def test_fit_finds_the_maximum_of_the_dense_likelihood():
    from scipy.optimize import minimize

    def dense(logs):
        var, scale, noise = np.exp(logs)
        r = 3**0.5 * np.abs(TIMES - TIMES[:, None]) / scale
        return -multivariate_normal(cov=var * (1 + r) * np.exp(-r) + noise * np.eye(len(r))).logpdf(Y)

    def build(var, scale, noise):
        return ka.discretize(processes.matern32(var, scale, noise), TIMES)

    fit = ka.fit(ka.Family(build, var=ka.positive(1), scale=ka.positive(1), noise=ka.positive(1)), Y)
    assert_allclose(list(fit.params.values()), np.exp(minimize(dense, [0, 0, 0]).x), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ka.discretize(OSCILLATOR, [0, 2, 1]), "1 comes after 2"),
        (lambda: ka.discretize(OSCILLATOR, [0, np.nan]), r"times\[1\] is nan"),
        (lambda: ka.discretize(OSCILLATOR, ["2020-01-01"]), "text"),
        (lambda: ka.discretize(OSCILLATOR, pd.date_range("2020", periods=2)), "unit="),
        (lambda: ka.discretize(OSCILLATOR, [0, 1], unit="M"), "unit must be"),
        (lambda: ka.discretize(OSCILLATOR.replace(cross_cov=[0, 0.5]), [0, 1]), "cross_cov"),
        (lambda: ka.discretize(OSCILLATOR.replace(drift=np.eye(2), prior="diffuse"), [0, 1, 1e4]), "over step 1"),
        (lambda: OSCILLATOR.replace(drift=[[0, 1], [0, 0]]), "needs a stable drift"),
        (lambda: OSCILLATOR.replace(drift=[[0, 1]]), "drift has shape"),
        (lambda: ka.smooth(OSCILLATOR, Y), "needs the rows' times"),
        (lambda: ka.smooth(OSCILLATOR, Y, times=TIMES[1:]), "40 times, but y has 41"),
        (lambda: ka.smooth(OSCILLATOR.replace(prior=ka.Gaussian(0, 1)), Y, times=TIMES, at=[-1]), "the prior is for"),
        (lambda: ka.forecast(OSCILLATOR, Y, 3, times=TIMES), "at given times"),
        (lambda: processes.matern32(1, 0), "scale must be"),
    ],
)
def test_an_error_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
