"""statsmodels where it is sound, published values, and the shared cases where they are at hand."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag
from statsmodels.datasets import co2, nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments
from tests.support.problems import local_level, random_case, rotation

SHARED_CHECK = Path(__file__).parents[3] / "shared" / "cases" / "check.py"


@pytest.mark.parametrize(("n", "p"), [(1, 1), (4, 2), (11, 3), (3, 12)])
def test_statsmodels_agrees_on_a_long_series(n, p):
    case = random_case(0, n, p, 600, "full", gaps=0.02)
    case.A *= 0.95 / max(np.abs(np.linalg.eigvals(case.A)).max(), 0.95)
    case.observed(600, np.random.default_rng(1), gaps=0.02)
    peer = KalmanSmoother(p, n, n, tolerance=0)
    peer.bind(case.y.copy())
    peer["transition"], peer["design"], peer["selection"], peer["state_cov"] = case.A, case.C, np.eye(n), case.Q
    peer["obs_cov"], peer["state_intercept"], peer["obs_intercept"] = case.R, case.b, case.d
    peer.initialize_known(case.mean, case.cov)
    theirs, model = peer.smooth(), case.model()
    assert_close(ka.loglike(model, case.y, per_step=True), theirs.llf_obs)
    assert_moments(ka.filter(model, case.y), (theirs.filtered_state.T, theirs.filtered_state_cov.T))
    assert_moments(ka.smooth(model, case.y), (theirs.smoothed_state.T, theirs.smoothed_state_cov.T))
    noise = theirs.smoothed_state_disturbance.T, theirs.smoothed_state_disturbance_cov.T
    assert_moments(ka.smooth(model, case.y, of="process_noise"), noise)


def summary(estimate):
    return estimate.loglike, estimate.mean[0, 0], estimate.var[0, 0]


def test_the_nile():
    found = summary(ka.smooth(local_level(process_cov=1469.1, obs_cov=15099), nile.load_pandas().data["volume"]))
    assert found == pytest.approx((-633.464563648878, 1111.66831912680, 4032.15794180848), rel=1e-12)


def test_mauna_loa():
    turns = [rotation(2 * np.pi * k * 7 / 365.25) for k in (1, 2, 3)]
    model = ka.Model(
        transition=block_diag([[1, 1], [0, 1]], *turns), observation=[1, 0] * 4,
        process_cov=[0.012, 4e-8] + [1.2e-5] * 6, obs_cov=0.092,
    )  # fmt: skip
    found = summary(ka.smooth(model, co2.load_pandas().data["co2"]))
    assert found == pytest.approx((-955.232388432580, 314.765133066418, 0.0356637247527664), rel=1e-8)


@pytest.mark.slow
@pytest.mark.skipif(not SHARED_CHECK.exists(), reason="the shared cases are not at hand")
def test_the_shared_cases():
    result = subprocess.run([sys.executable, SHARED_CHECK, "--seed", "1"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
