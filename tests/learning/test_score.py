"""The gradient against differences of the log-likelihood in 160 digits or more, where a tiny step is exact."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import kalmanac as ka
from tests.support import hard
from tests.support.oracle import Oracle, assert_close
from tests.support.precise import solve_precisely
from tests.support.problems import PRIORS, Case, local_level, random_case

LETTERS = {
    "transition": "A", "observation": "C", "process_cov": "Q", "obs_cov": "R", "cross_cov": "S", "state_offset": "b",
    "obs_offset": "d", "prior_mean": "mean", "prior_cov": "cov",
}  # fmt: skip


def slope(function, step=2.0**-14):
    """A central difference of fourth order."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


def direction(name, like, rng):
    change = rng.standard_normal(like.shape) + (1j * rng.standard_normal(like.shape) if np.iscomplexobj(like) else 0)
    return change + np.swapaxes(change, -1, -2).conj() if name.endswith("cov") and name != "cross_cov" else change


def assert_matches_oracle(case):
    rng = np.random.default_rng(0)
    gradients = [ka.score(case.model(), case.y, precision=precision) for precision in ("auto", "careful")]
    for name, letter in LETTERS.items():
        value = getattr(case, letter)
        change = direction(name, value, rng)
        expected = slope(lambda h: Oracle(replace(case, **{letter: value + h * change})).loglike, 2.0**-17)  # noqa: B023
        for gradient in gradients:
            assert gradient[name].shape == value.shape
            assert_close(np.sum(gradient[name] * change), expected, 1e-7)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(("noise", "prior"), [*itertools.product(["independent", "correlated", "exact"], PRIORS)])
def test_every_coefficient(noise, prior, varying):
    case = random_case(4, 3, 2, 6, noise, prior, varying)
    case.Q = case.Q * (noise != "independent" or np.outer([1, 0, 1], [1, 0, 1]))
    assert_matches_oracle(case)


def assert_matches_differences(model, y, names, **options):
    gradient, rng = ka.score(model, y, **options), np.random.default_rng(0)
    for name in names:
        value = getattr(model, name)
        change = direction(name, value, rng) / 8
        expected = slope(lambda h: ka.loglike(model.replace(**{name: value + h * change}), y, **options))  # noqa: B023
        assert_close(np.sum(gradient[name].conj() * change).real, expected, 1e-6)


@pytest.mark.parametrize("prior", ["known", "flat", "stationary"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (4, 2), (5, 7), (14, 1), (19, 3)])
def test_long_series_with_inputs_where_the_gain_freezes(n, p, prior):
    case, rng = random_case(0, n, p, prior=prior), np.random.default_rng(0)
    case.A = case.A / 2 if n != 14 else 0.9 * np.roll(np.eye(n), 1, 1)
    y = case.observed(700, rng).blanked([3, 300]).blanked((520, 0)).y
    model = case.model(state_input=rng.random((n, 2)), obs_input=rng.random((p, 2)))
    model = model.replace(prior="stationary") if prior == "stationary" else model
    assert_matches_differences(model, y, [*LETTERS][:7] + ["state_input", "obs_input"], u=rng.random((700, 2)))


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("prior", PRIORS)
def test_many_independent_outputs(prior, varying):
    assert_matches_oracle(random_case(1, 2, 7, 5, "independent", prior, varying).blanked(np.s_[2, 1:]))


@pytest.mark.parametrize("gaps", [0, 0.002, 0.3])
@pytest.mark.parametrize(("n", "p"), [(1, 5), (3, 13), (9, 40), (17, 70)])
def test_long_series_of_many_outputs(n, p, gaps):
    rng = np.random.default_rng(0)
    case = Case(
        rng.normal(size=(n, n)) / (4 * n) ** 0.5, rng.normal(size=(p, n)), np.eye(n), np.diag(1 + rng.random(p))
    )
    y = case.observed(300, rng, gaps).blanked(np.s_[5::90]).y
    model = case.model(state_input=np.ones((n, 1)), obs_input=np.ones((p, 1)))
    names = ["transition", "observation", "process_cov", "obs_cov", "obs_offset", "state_input", "obs_input"]
    assert_matches_differences(model, y, names, u=np.sin(np.arange(300)))


@pytest.mark.parametrize("variance", [1e-4, 1e-8, 1e-14])
def test_the_gradient_in_one_precise_sensor_of_many(variance):
    rng, change = np.random.default_rng(0), np.diag(np.arange(9) == 0)
    case = Case(np.eye(2) / 2, rng.normal(size=(9, 2)), np.eye(2), np.diag(np.r_[variance, np.ones(8)]), cov=np.eye(2))
    case = replace(case, b=[1e5, 0]).observed(6, rng, gaps=0.1)
    expected = slope(lambda h: Oracle(replace(case, R=case.R + h * change)).loglike, 2.0**-17)
    assert_close(ka.score(case.model(), np.stack([case.y] * 2))["obs_cov"][:, 0, 0], [expected] * 2)


def test_complex_models():
    case = random_case(0, dtype=complex)
    assert_matches_differences(case.model(transition=case.A / 2, prior="stationary"), case.y, [*LETTERS][:7])


def test_each_series_has_its_own_gradient():
    case = random_case(1, prior="flat", steps=9)
    parts = [case.y, case.y[:6], case.y[:0], case.y[2:]]
    for name, gradient in ka.score(case.model(), parts).items():
        assert_close(gradient, [ka.score(case.model(), part)[name] for part in parts])


@pytest.mark.parametrize(
    "kind", [hard.slow_harmonics, hard.precise_sensor_with_a_flat_prior, hard.long_outage, hard.collinear_regression]
)
@pytest.mark.parametrize("name", ["transition", "process_cov", "observation"])
def test_hard_problems(kind, name):
    case = kind(np.random.default_rng(0))
    value = getattr(case, LETTERS[name])
    change = value * np.random.default_rng(0).uniform(0.5, 1, value.shape[-1] if name != "process_cov" else ())
    step = 2.0**-30 if name == "transition" else 2.0**-12
    expected = slope(lambda h: solve_precisely(replace(case, **{LETTERS[name]: value + h * change})).loglike, step)
    assert_close(np.sum(ka.score(case.model(), case.y)[name] * change), expected, 1e-4)


def test_at_a_variance_of_zero():
    y, model = np.array([1.0, 3, 2, 6, 7]), local_level(obs_cov=0)
    expected = (ka.loglike(model.replace(obs_cov=1e-9), y) - ka.loglike(model, y)) / 1e-9
    assert ka.score(model, y)["obs_cov"][0, 0] == pytest.approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="rules out the data"):
        ka.score(local_level(process_cov=0, obs_cov=0), y)
