"""Models with zeros, repeats and singular noise: right, or else a warning."""

import os

import dask.array as da
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import kalmanac as ka
from kalmanac.components import arima, level, noise, seasonal
from tests.support.oracle import Oracle, assert_close, assert_moments, moments_of
from tests.support.precise import precisely
from tests.support.problems import Case, local_level, rotation
from tests.support.structured import judge

SEED = int(os.environ.get("KALMANAC_TEST_SEED", 0))
ROWS = np.random.default_rng(0).integers(9, size=(8, 2)) + 0.0
pytestmark = pytest.mark.filterwarnings("error::kalmanac.AccuracyWarning")


@pytest.mark.parametrize("batch", range(12))
def test_every_route_is_right(batch):
    verdicts = [judge(1000 * SEED + 10 * batch + i) for i in range(10)]
    assert [wrong for wrong, _ in verdicts] == [{}] * 10
    assert sum(warned for _, warned in verdicts) <= 1


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_two_sensors_never_determine_three_walks(order):
    case = Case(np.eye(3), np.array([[1, 1, 0], [0, 0.75, 0.75]])[order], np.eye(3), np.diag([0.25, 1]), ROWS)
    smoothed = ka.smooth(case.model(), ROWS)
    assert smoothed.loglike == pytest.approx(Oracle(case).loglike, rel=1e-12)
    assert np.isinf(smoothed.var).all()


@given(st.integers(0, 2**32), st.sampled_from([1, -2, 0.3]))
def test_a_sensor_that_is_logged_twice_adds_nothing(seed, factor):
    rng = np.random.default_rng(seed)
    A, C = np.diag(rng.choice([0, 0.7, 1, -1], 3)), rng.choice([0, 1, -1, 0.25], (2, 3))
    C[0, 0], copy = 1, np.array([[1, 0], [0, 1], [factor, 0]])
    once = ka.Model(transition=A, observation=C, process_cov=1, obs_cov=1)
    twice = once.replace(observation=copy @ C, obs_cov=copy @ copy.T)
    expected, found = ka.smooth(once, ROWS), ka.smooth(twice, ROWS @ copy.T)
    assert_moments(found, moments_of(expected))
    assert_close(found.loglike, expected.loglike)


def test_a_flat_state_that_is_never_seen_stays_unknown_however_it_decays():
    mixing = np.array([[1, 0], [1, 1]])
    A = mixing @ np.diag([1, 0.5]) @ np.linalg.inv(mixing)
    smoothed = ka.smooth(ka.Model(transition=A, observation=[1, 0], process_cov=1, obs_cov=1), np.ones(3000))
    assert np.isinf(smoothed.var[:, 1]).all()
    assert_close(smoothed.var[:, :1], ka.smooth(local_level(process_cov=1, obs_cov=1), np.ones(3000)).var)


@pytest.mark.parametrize("cut", range(1, 8))
def test_segments_of_a_singular_model_join_to_the_whole(cut):
    case = Case(
        0.9 * rotation(0.5), [[0, 3], [0.5, 0]], np.outer([0.75, 1], [0.75, 1]), np.zeros((2, 2)), cov=np.eye(2)
    )
    y = case.observed(8, np.random.default_rng(0)).y
    assert_close((ka.segment(case.model(), y[:cut]) @ ka.segment(case.model(), y[cut:])).loglike, Oracle(case).loglike)


@pytest.mark.parametrize(
    "roots", [np.roots([1, *[0] * 11, -0.999999]), [0.99] * 3, [0.9] * 6, np.linspace(0.1, 0.9, 12)]
)
@mpmath.workdps(60)
def test_the_stationary_prior_keeps_its_digits(roots):
    A = np.vstack([-np.poly(roots)[1:].real, np.eye(len(roots))[:-1]])
    power, expected = precisely(A), precisely(np.diag(np.eye(len(A))[0]))
    for _ in range(32):
        power, expected = power @ power, expected + power @ expected @ power.T
    model = ka.Model(transition=A, observation=A[0], process_cov=np.eye(len(A))[0], obs_cov=1, prior="stationary")
    assert_close(ka.predict(model, [0.0]).cov[0], expected.astype(float), 1e-7)


def test_a_masked_dask_array_keeps_its_mask():
    y = np.ma.masked_equal([1.0, -999, 2, 3], -999)
    assert ka.loglike(local_level(), da.from_array(y, 2)) == ka.loglike(local_level(), [1, np.nan, 2, 3])


def closed_on_sundays():
    y = np.where(np.arange(70) % 7 == 6, np.nan, 1.0)
    ka.loglike((level(1) + seasonal(7, 3, 1) + noise(1)).model(), y)


def many_harmonics_and_a_season_never_seen():
    y = np.where(np.arange(200) % 60 == 7, np.nan, 1.0)
    ka.smooth((level(1) + seasonal(60, 30, 1) + noise(1)).model(), y, cov="diag")


def sensors_that_differ_in_the_last_digits():
    ka.smooth(ka.Model(transition=np.eye(2), observation=[[1, 1], [1, 1 + 1e-11]], process_cov=0, obs_cov=1), ROWS)


def first_days_of_yearly_harmonics():
    A = block_diag(1, *(rotation(2 * np.pi * k / 365.25) for k in (1, 2, 3, 4)))
    ka.filter(ka.Model(transition=A, observation=[1] + [1, 0] * 4, process_cov=1e-4, obs_cov=1), np.ones(40))


def absurdly_vague_prior():
    model = ka.processes.constant_velocity(1, 1, prior=ka.Gaussian(0, 1e30))
    ka.filter(model, ROWS[:, 0], times=np.arange(8.0))


def regressor_that_jumps_in_a_stream():
    stream = ka.Stream(ka.Model(transition=np.eye(2), observation=[1, 0], process_cov=0, obs_cov=1))
    for x in (1e-13, -1e-13, 2e-13, 1, 2):
        stream.update(1.0, observation=[1, x])


def moving_average_that_is_not_invertible():
    model = arima((0, 0, 1), ma=3, var=1).model()
    return (ka.segment(model, np.ones(40)) @ ka.segment(model, np.ones(40))).loglike


def exact_start_of_an_unstable_inverse():
    model = ka.Model(
        transition=np.eye(2, k=1), observation=[1, 0], process_cov=[[1, 3], [3, 9]], obs_cov=0, prior=ka.Gaussian(0, 0)
    )
    ka.filter(model, ka.simulate(model, 40, rng=0)[1], precision="careful")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (closed_on_sundays, "determine the flat state 'seasonal_.*' hangs on rounding"),
        (many_harmonics_and_a_season_never_seen, "flat state 'seasonal_"),
        (sensors_that_differ_in_the_last_digits, "barely determine the flat state 1"),
        (first_days_of_yearly_harmonics, "flat state 8|barely determine"),
        (absurdly_vague_prior, "variance of state 'position' is over 1e19"),
        (regressor_that_jumps_in_a_stream, "step 3 the variance of state 1"),
        (moving_average_that_is_not_invertible, "given state .arima.* exactly magnifies"),
        (exact_start_of_an_unstable_inverse, "magnified the rounding in state"),
    ],
)
def test_an_answer_that_hangs_on_rounding_says_so(call, message):
    with pytest.warns(ka.AccuracyWarning, match=message):
        call()


def test_an_early_gap_in_a_season_is_no_cause_for_a_warning():
    model, y = (level(1) + seasonal(12, 6, 1) + noise(1)).model(), np.where(np.arange(40) == 3, np.nan, 1.0)
    assert np.isinf(ka.filter(model, y).var[:, 0]).tolist() == [True] * 15 + [False] * 25
    assert np.isnan(ka.innovations(model, y).mean[:, 0]).nonzero()[0].tolist() == [*range(12), 15]


def test_a_stream_takes_the_nan_that_filter_takes():
    y, varying = np.array([1.0, np.nan, 2]), np.array([1.0, np.nan, 2])[:, None, None]
    for name in ("obs_cov", "observation", "obs_input"):
        model, u = local_level(obs_input=1), varying[:, 0]
        expected = ka.filter(model.replace(**{name: varying}), y, u=u)
        assert_moments(ka.Stream(model).extend(y, u, **{name: varying}), moments_of(expected))
    with pytest.raises(ValueError, match=r"obs_cov\[1, 0, 0\] is nan"):
        ka.Stream(local_level()).extend([1.0, 2, 3], obs_cov=varying)
