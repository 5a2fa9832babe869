import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close
from tests.support.problems import local_level, random_case


def test_the_scalar_example_of_anderson_and_others():
    steady = ka.steady_state(local_level(transition=0.9, process_cov=4, obs_cov=1))
    assert steady.gain[0, 0] == pytest.approx(0.8235419394, abs=1e-10)
    assert steady.predictor_gain[0, 0] == pytest.approx(0.9 * 0.8235419394, abs=1e-10)


@pytest.mark.parametrize("ratio", [1e-12, 1e-4, 1, 1e12])
@pytest.mark.parametrize("unit", [1e-24, 1, 1e24])
def test_the_local_level_has_a_closed_form(ratio, unit):
    steady = ka.steady_state(local_level(process_cov=ratio * unit, obs_cov=unit))
    predicted = (ratio + np.sqrt(ratio**2 + 4 * ratio)) / 2
    assert steady.predicted_cov[0, 0] / unit == pytest.approx(predicted, rel=1e-8)
    assert steady.filtered_cov[0, 0] / unit == pytest.approx(predicted / (1 + predicted), rel=1e-8)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("noise", ["correlated", "exact"])
def test_it_solves_the_riccati_equation(noise, dtype):
    case = random_case(0, noise=noise, dtype=dtype)
    steady, A, C = ka.steady_state(case.model()), case.A, case.C
    P, F, K = steady.predicted_cov, steady.innovation_cov, steady.predictor_gain
    assert_close(F, C @ P @ C.conj().T + case.R)
    assert_close(K @ F, A @ P @ C.conj().T + case.S)
    assert_close(P, A @ P @ A.conj().T + case.Q - K @ F @ K.conj().T)
    assert_close(steady.filtered_cov, P - steady.gain @ C @ P)
    assert np.abs(np.linalg.eigvals(A - K @ C)).max() < 1


def test_a_duplicated_sensor_gets_no_gain():
    single = ka.steady_state(local_level())
    double = ka.steady_state(local_level(observation=[[1], [1]], obs_cov=np.full((2, 2), 2)))
    assert_close(double.gain, [[single.gain[0, 0], 0]])


def test_each_series_has_its_own():
    steady = ka.steady_state(local_level(obs_cov=np.reshape([1, 2], (2, 1, 1, 1))))
    assert_close(steady.gain[1], ka.steady_state(local_level()).gain)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation": 0}, "no steady state"),
        ({"observation": 0, "transition": 2}, "no steady state"),
        ({"observation": 0, "process_cov": 0}, "no steady state"),
        ({"obs_cov": [1, 2, 3]}, "constant, finite obs_cov"),
    ],
)
def test_a_model_without_one_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        ka.steady_state(local_level(**changes))
