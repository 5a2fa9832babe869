import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import Oracle, assert_close, assert_moments, moments_of
from tests.support.problems import Case, local_level


def volatile(t, past):
    last = np.nan_to_num(past[-1, 0]) if t else 0.0
    return {
        "transition": 0.8,
        "observation": 1,
        "process_cov": 0.2 + 0.3 * last**2,
        "obs_cov": 1,
        "state_offset": np.sin(last),
    }


MODEL = ka.ConditionalModel(volatile, prior=ka.Gaussian(0, 1))


def test_filter_and_smoother_condition_on_the_coefficients_that_the_data_chose():
    y = np.array([[0.3], [-1.2], [np.nan], [2.0], [0.7]])
    steps = [volatile(t, y[:t]) for t in range(5)]
    Q, b = (np.array([step[name] for step in steps]) for name in ("process_cov", "state_offset"))
    oracle = Oracle(Case(0.8, 1, Q[:, None, None], 1, y, b=b[:, None], cov=np.eye(1)))
    assert_close(ka.loglike(MODEL, y[:, 0]), oracle.loglike)
    assert_moments(ka.filter(MODEL, y=y), oracle.lagged(0))
    assert_moments(ka.smooth(MODEL, y), oracle.smoothed())
    assert_close(ka.smooth(MODEL, np.stack([-y, y])).mean[1], oracle.smoothed()[0])


def test_the_recursive_estimate_of_an_autoregressive_coefficient_has_its_closed_form():
    def regress(t, past):
        return {"transition": 1, "process_cov": 0, "observation": past[-1] if t else 0, "obs_cov": 2}

    model = ka.ConditionalModel(regress, prior=ka.Gaussian(0.1, 0.25))
    y = ka.simulate(model, 60, rng=0)[1][:, 0]
    precision = 1 / 0.25 + y[:-1] @ y[:-1] / 2
    estimate = ka.filter(model, y)
    assert_close(estimate.var[-1, 0], 1 / precision)
    assert_close(estimate.mean[-1, 0], (0.1 / 0.25 + y[:-1] @ y[1:] / 2) / precision)


def test_simulated_data_have_standard_normal_innovations():
    states, y = ka.simulate(MODEL, 20, size=300, rng=1)
    assert states.shape == y.shape == (300, 20, 1)
    white = ka.innovations(MODEL, y).standardized
    assert abs(white.mean()) < 0.06
    assert abs(white.var() - 1) < 0.08
    np.testing.assert_array_equal(ka.simulate(MODEL, 5, rng=2)[1], ka.simulate(MODEL, 5, rng=2)[1])


def test_a_forecast_is_exact_while_the_coefficients_ignore_the_unseen_data():
    plain, u = local_level(obs_input=2.0, state_input=0.5), np.arange(7.0)
    model = ka.ConditionalModel(lambda t, past: {k: getattr(plain, k) for k in ka.Model.__slots__[:9]})
    y = [1.0, 3, 2, 5]
    assert_moments(ka.forecast(model, y, 3, u=u, draws=10), moments_of(ka.forecast(plain, y, 3, u=u)))


def test_a_forecast_of_a_conditional_variance_matches_its_formula():
    def arch(t, past):
        return {"transition": 0, "process_cov": 0, "observation": 0, "obs_cov": 1 + 0.5 * past[-1, 0] ** 2 if t else 1}

    forecast = ka.forecast(ka.ConditionalModel(arch, ka.Gaussian(0, 0)), [0.5, 2.0], 3, draws=5000, rng=0)
    assert forecast.var[0, 0] == pytest.approx(3, abs=1e-12)
    assert forecast.var[1:, 0] == pytest.approx([2.5, 2.25], rel=0.07)
    assert list(forecast.index) == [2, 3, 4]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda t, past: None, r"step\(0, past\) must return a dict"),
        (lambda t, past: volatile(t, past) | {"noise": 1}, "'noise'"),
        (lambda t, past: volatile(t, past) | {"obs_cov": 1 - t}, r"obs_cov\[2\] is not positive"),
        (lambda t, past: volatile(t, past) | {"observation": [1] * (1 + t)}, r"step\(1, past\): observation has shape"),
        (lambda t, past: past.fill(0), "read-only"),
    ],
)
def test_a_bad_step_is_named(step, message):
    with pytest.raises(ValueError, match=message):
        ka.filter(ka.ConditionalModel(step), [1.0, 2, 3])
