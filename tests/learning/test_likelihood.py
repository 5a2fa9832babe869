"""The likelihood for other people's samplers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.components import arima, auto_arima, cycle, factors, level, noise, regression, seasonal, trend, varma

RNG = np.random.default_rng(3)
X = RNG.standard_normal((80, 3))
Y = RNG.standard_normal(80).cumsum() + 2 * RNG.standard_normal(80) + 3 * np.sin(np.arange(80.0))
Y[[5, 40]] = np.nan


def own(a, q, c):
    return ka.Model(transition=a, observation=1, process_cov=q, obs_cov=1, obs_offset=c, prior="stationary")


CASES = {
    "level": (level() + noise(), Y),
    "fixed noise": (trend() + seasonal(4) + regression(X, drifting=True) + noise(1e3), Y),
    "cycle": (level() + cycle() + noise(), Y),
    "arima": (arima((3, 1, 1), (1, 0, 0, 12), ar=[None, 0, None], drift=True) + regression(X, estimate="ml"), Y),
    "many series": (level() + noise(), [Y, Y[:30]]),
    "varma": (varma(2, 1, mean=True) + regression(X[:, 2]) + noise(), np.c_[Y, X[:, 0]]),
    "factors": (factors(2, 1, "ar1"), np.c_[Y, X]),
    "family": (ka.Family(own, a=ka.bounded(0.5, -1, 1), q=ka.positive(1.0), c=ka.real(0.0)), Y),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_it_is_the_model_s_likelihood_and_its_gradient_that_of_differences(name):
    family, y = CASES[name]
    fit, likelihood = ka.fit(family, y, max_iter=0), pickle.loads(pickle.dumps(ka.Likelihood(family, y)))
    assert list(likelihood.names) == list(fit.params)[: len(likelihood.names)]
    vector = 0.9 * likelihood.vector(fit.params) + 0.001
    value, gradient = likelihood.with_gradient(vector)
    assert_allclose([value, likelihood(vector)], np.sum(ka.loglike(family.model(likelihood.params(vector)), y)))
    steps = np.diag(1e-6 * np.maximum(np.abs(vector), 0.1))
    assert_allclose(
        gradient, (likelihood(vector + steps) - likelihood(vector - steps)) / (2 * steps.sum(0)), 1e-4, 1e-5
    )
    both = likelihood.with_gradient([vector, np.full(len(vector), -3.0), vector * np.nan])
    assert_allclose(both[0], [value, -np.inf, -np.inf])
    assert_allclose(both[1], [gradient, 0 * gradient, 0 * gradient], 1e-7, 1e-9)


def test_one_vector_at_a_time_at_the_bounds_and_from_threads():
    likelihood = ka.Likelihood(level() + noise(), Y)
    points = np.r_[RNG.random((400, 2)) * 5, [[0, 2], [2, 0], [0, 0], [-1e-9, 1], [1, np.nan], [np.inf, 1]]]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(likelihood, points))
    assert_allclose(found, likelihood(points))
    assert np.isfinite(found).tolist() == [True] * 402 + [False] * 4
    assert likelihood([1, 2]) == likelihood(np.float32([1, 2]))
    slope = (likelihood([1e-9, 2]) - likelihood([0, 2])) / 1e-9
    assert likelihood.with_gradient([0, 2])[1][0] == pytest.approx(slope, rel=1e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"last axis must hold \['level_var', 'noise_var'\]"):
        ka.Likelihood(level() + noise(), Y)([1.0])
    with pytest.raises(ValueError, match="y is infinite at step 1"):
        ka.Likelihood(level(), [1, np.inf])
    with pytest.raises(ValueError, match="no parameters until it is fitted"):
        ka.Likelihood(auto_arima(), Y)


@pytest.fixture
def jax():
    module = pytest.importorskip("jax")
    with module.enable_x64():
        yield module


GIVEN = {
    "transition": [[0.5, 0.1], [0, 0.3]],
    "observation": [1, 2],
    "process_cov": [1, 2.0],
    "obs_cov": 0.7,
    "obs_offset": 0.3,
}


@pytest.mark.parametrize("prior", ["diffuse", "stationary", "traced"])
@pytest.mark.parametrize("y", [Y, np.stack([Y, 2 * Y[::-1]])[..., None]], ids=["one", "two"])
def test_jax_has_the_gradient_of_every_shorthand(jax, prior, y):
    from kalmanac.jax import loglike

    given = {name: np.array(own, float) for name, own in (GIVEN | {"y": y, "mean": 1.0, "cov": [2, 3]}).items()}

    def ours(given):
        rest = {name: given[name] for name in GIVEN}
        return loglike(
            given["y"], **rest, prior=(given["mean"], given["cov"], [False, True]) if prior == "traced" else prior
        )

    def plain(y, mean, cov, **rest):
        return ka.loglike(
            ka.Model(**rest, prior=ka.Gaussian(mean, cov, [False, True]) if prior == "traced" else prior), y
        )

    assert_allclose(jax.jit(ours)(given), plain(**given))
    gradient = jax.jit(jax.grad(lambda given: ours(given).sum()))(given)
    for name, value in given.items():
        step = 1e-6 * RNG.standard_normal(value.shape)
        change = np.sum(plain(**given | {name: value + step}) - plain(**given | {name: value - step})) / 2
        assert np.sum(gradient[name] * step) == pytest.approx(change, rel=1e-5, abs=1e-11), name


def test_jax_maps_over_parameters_and_refuses_only_wrong_shapes(jax):
    from kalmanac.jax import loglike

    def of(q):
        return loglike(
            Y, transition=1, observation=1, process_cov=q, obs_cov=np.linspace(1, 2, 80), prior=ka.Gaussian(0, 9)
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(of)))(np.array([0.5, 2, -1]))
    model = ka.Model(transition=1, observation=1, process_cov=2, obs_cov=np.linspace(1, 2, 80), prior=ka.Gaussian(0, 9))
    assert_allclose(
        [values[1:], slopes[1:]], [[ka.loglike(model, Y), -np.inf], [ka.score(model, Y)["process_cov"].item(), 0]]
    )
    with pytest.raises(ValueError, match="obs_cov has 80 steps, but y has 9"):
        loglike(Y[:9], transition=1, observation=1, process_cov=1, obs_cov=np.ones(80))
