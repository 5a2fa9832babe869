"""The recursions that are asked for by name, in covariance form."""

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments, moments_of


def problem(n, p, variant):
    rng = np.random.default_rng([n, p])
    root = rng.standard_normal((*[300] * (variant == "varying"), n + p, 2 * (n + p)))
    joint = root @ root.swapaxes(-1, -2)
    model = ka.Model(
        transition=1.02 * np.linalg.qr(rng.standard_normal((n, n)))[0],
        observation=rng.standard_normal((p, n)),
        process_cov=np.diag(np.arange(n) % 2 == 0) * 9.0 if variant == "singular" else joint[..., :n, :n],
        obs_cov=joint[..., n:, n:],
        cross_cov=joint[..., :n, n:] if variant in ("crossed", "varying") else None,
        state_offset=rng.standard_normal(n),
        obs_offset=rng.standard_normal(p),
        prior="diffuse" if variant == "flat" else ka.Gaussian(1, 9),
    )
    return model, np.where(rng.random((2, 300, p)) < 0.1, np.nan, 5 * rng.standard_normal((2, 300, p)))


@pytest.mark.parametrize("variant", ["plain", "flat", "crossed", "varying", "singular"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (4, 2), (3, 9), (13, 5)])
def test_they_keep_to_the_fast_path_and_agree_with_the_careful_one(n, p, variant):
    model, y = problem(n, p, variant)
    truth = ka.smooth(model, y, precision="careful")
    for method in ("rts", "two-filter"):
        assert_moments(ka.smooth(model, y, method=method), moments_of(truth))
        assert_close(ka.smooth(model, y, method=method, cov=None).mean, truth.mean)
        assert "handed over" not in ka.explain(ka.smooth, model, y, method=method)
    found, expected = ka.backward(model, y), ka.backward(model, y, precision="careful")
    assert "careful" not in ka.explain(ka.backward, model, y)
    for name in ("matrix", "vector", "log_scale"):
        assert_close(getattr(found, name), getattr(expected, name))


def test_rounding_in_an_unseen_explosive_direction_is_caught():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    model = ka.Model(transition=turn.T @ np.diag([0.5, 1.5]) @ turn, observation=turn[0], process_cov=0, obs_cov=1)
    assert "handed over" in ka.explain(ka.backward, model, np.ones(35))
    assert_close(ka.backward(model, np.ones(35)).matrix[0], 4 / 3 * np.outer(turn[0], turn[0]))


@pytest.mark.parametrize("variant", ["plain", "crossed", "varying"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (4, 2), (3, 9), (13, 5)])
def test_the_reversed_filter_keeps_to_the_fast_path(n, p, variant):
    model, y = problem(n, p, variant)
    model = model.replace(transition=0.9 * model.transition)
    assert_moments(ka.smooth(model, y, method="balanced"), moments_of(ka.smooth(model, y, precision="careful")))
    assert ka.explain(ka.smooth, model, y, method="balanced").startswith("fast: 600 steps")


@pytest.mark.parametrize("variant", ["plain", "flat", "crossed", "varying", "singular"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (4, 2), (3, 9), (13, 5)])
def test_a_fixed_lag_keeps_to_the_fast_path(n, p, variant):
    model, y = problem(n, p, variant)
    y[0, :270] = np.nan_to_num(y[0, :270])  # so that the gain freezes, and thaws again
    for lag, options in ((1, {}), (7, {}), (7, {"cov": None}), (20, {"of": "signal", "cov": "diag"}), (290, {})):
        truth = ka.smooth(model, y, lag=lag, of=options.get("of", "state"), precision="careful")
        found = ka.smooth(model, y, lag=lag, **options)
        assert_moments(found, moments_of(truth))
        assert_close(found.loglike, truth.loglike)
    explanation = ka.explain(ka.smooth, model, y, lag=7)
    assert "handed over" not in explanation
    assert "fast:" in explanation


def test_a_few_draws_keep_to_the_fast_path():
    model, y = problem(4, 2, "varying")
    draws, truth = ka.sample(model, y, (2, 3), rng=0), ka.smooth(model, y)
    assert draws.shape == (2, 3, 2, 300, 4)
    assert np.std((draws - truth.mean) / truth.std) == pytest.approx(1, abs=0.03)
    assert "careful" not in ka.explain(ka.sample, model, y)
