import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import kalmanac as ka
from tests.support.mixtures import MixtureOracle
from tests.support.oracle import assert_close, assert_moments
from tests.support.problems import NOISES, local_level, random_case

WEIGHTS = np.array([0.2, 0.5, 0.3])


def components(case, shared, count=3):
    rng = np.random.default_rng(5)
    return [
        replace(
            case, mean=case.mean + rng.integers(-2, 3, case.n) * ~case.flat, cov=case.cov * (1 if shared else 1 + k)
        )
        for k in range(count)
    ]


def mixed(cases, weights=WEIGHTS, **changes):
    gaussians = [ka.Gaussian(one.mean, one.cov, diffuse=one.flat) for one in cases]
    return cases[0].model(prior=ka.Mixture(weights, gaussians), **changes)


def assert_all_verbs(cases, of="state", exact=False, cov="full"):
    model, y, oracle = mixed(cases), cases[0].y, MixtureOracle(WEIGHTS, cases, exact)
    assert_close(ka.loglike(model, y), oracle.loglike)
    assert_close(ka.loglike(model, y, per_step=True), oracle.step_loglikes)
    for verb, lag in [(ka.predict, -1), (ka.filter, 0), (ka.smooth, len(y))]:
        found = verb(model, y, of=of, cov=cov)
        assert_moments(found, oracle.lagged(lag, of))
        assert_close(found.weights, oracle.weights(lag))
        assert_close(found.loglike, oracle.loglike)


@pytest.mark.parametrize("shared", [True, False])
class TestAgainstBayesRule:
    @pytest.mark.parametrize("of", ["state", "signal", "observation", "process_noise", "obs_noise"])
    @pytest.mark.parametrize("varying", [False, True])
    def test_each_quantity(self, shared, of, varying):
        assert_all_verbs(components(random_case(1, varying=varying), shared), of)

    @pytest.mark.parametrize("cov", ["diag", None])
    def test_lean_covariances(self, shared, cov):
        assert_all_verbs(components(random_case(2), shared), cov=cov)

    @pytest.mark.parametrize("prior", ["singular", "partly flat"])
    def test_degenerate_priors(self, shared, prior):
        assert_all_verbs(components(random_case(3, prior=prior), shared), exact=True)

    def test_complex(self, shared):
        assert_all_verbs(components(random_case(4, dtype=complex), shared))

    def test_lag_forecast_and_fixed_point(self, shared):
        cases = components(random_case(5).blanked(np.s_[5:]), shared)
        model, y, oracle = mixed(cases), cases[0].y, MixtureOracle(WEIGHTS, cases)
        assert_moments(ka.smooth(model, y, lag=2), oracle.lagged(2))
        assert_moments(ka.impute(model, y), oracle.lagged(7, "observation"))
        ahead = ka.forecast(model, y[:5], 2)
        assert_moments(ahead, [part[5:] for part in oracle.lagged(0, "observation")])
        assert_close(ahead.weights, oracle.weights(0)[5:])
        at_two = [[part[2] for part in oracle.lagged(lag)] for lag in range(5)]
        assert_moments(ka.fixed_point(model, y, 2), map(np.array, zip(*at_two, strict=True)))

    def test_lag_one(self, shared):
        cases = components(random_case(6), shared)
        oracle = MixtureOracle(WEIGHTS, cases)
        weights, means, _ = oracle.parts(7)
        apart = means - oracle.lagged(7)[0][:, None]
        own = np.stack([one.lag_one() for one in oracle.oracles], 1) + apart[1:, :, :, None] * apart[:-1, :, None]
        found = ka.smooth(mixed(cases), cases[0].y, lag_one=True)
        assert_close(found.lag_one_cov, np.einsum("k,tkij->tij", weights[0], own))

    def test_intervals_are_the_mixtures_own(self, shared):
        cases = [replace(one, mean=4 * one.mean) for one in components(random_case(7).blanked(np.s_[:2]), shared)]
        oracle = MixtureOracle(WEIGHTS, cases)
        for verb, lag in [(ka.predict, -1), (ka.filter, 0), (ka.smooth, 7)]:
            lower, upper = verb(mixed(cases), cases[0].y).interval(0.9)
            assert_close(lower, oracle.quantile(0.05, lag))
            assert_close(upper, oracle.quantile(0.95, lag))

    def test_many_series_with_inputs(self, shared):
        rng = np.random.default_rng(0)
        model = mixed(components(random_case(8), shared), state_input=rng.normal(size=(3, 2)))
        y, u = rng.normal(size=(4, 9, 2)), rng.normal(size=(4, 9, 2))
        for verb in (ka.filter, ka.smooth):
            found = verb(model, y, u=u)
            for i in range(4):
                own = [verb(model.replace(prior=one), y[i], u=u[i]) for one in model.prior.gaussians]
                weights = softmax(np.log(WEIGHTS) + [one.loglike for one in own])
                assert_close(found.weights[i, -1], weights)
                assert_close(found.mean[i, -1], weights @ [one.mean[-1] for one in own])
                assert_close(found.interval()[0][i], verb(model, y[i], u=u[i]).interval()[0])

    def test_draws(self, shared):
        cases = components(random_case(9, steps=4).blanked(np.s_[:2]), shared)
        mean, cov = MixtureOracle(WEIGHTS, cases).lagged(4)
        draws = ka.sample(mixed(cases), cases[0].y, 20_000, rng=1)
        assert_close(draws.mean(0), mean, 0.03)
        assert_close(np.cov(draws[:, 0].T), cov[0], 0.04)
        states, _ = ka.simulate(mixed(cases), 4, 20_000, rng=2)
        assert_close(np.cov(states[:, 0].T), MixtureOracle(WEIGHTS, cases).lagged(-1)[1][0], 0.04)

    def test_viterbi_is_the_highest_point_of_all_paths(self, shared):
        cases = components(random_case(10, n=2, steps=3), shared)
        oracle, best = MixtureOracle(WEIGHTS, cases), ka.viterbi(mixed(cases), cases[0].y).ravel()
        laws = [multivariate_normal(*one.path()) for one in oracle.oracles]

        def height(points):
            return logsumexp(oracle.logs[-1] + np.transpose([law.logpdf(points) for law in laws]), -1)

        rivals = np.vstack([best + 1e-4 * np.eye(6), best - 1e-4 * np.eye(6), *(law.rvs(500, 1) for law in laws)])
        assert height(best) > height(rivals).max()

    def test_no_rows(self, shared):
        model, y = mixed(components(random_case(1), shared)), np.empty((0, 2))
        assert ka.loglike(model, y) == pytest.approx(0, abs=1e-15)
        assert ka.smooth(model, y).weights.shape == ka.viterbi(model, y).shape == (0, 3)
        assert_close(ka.forecast(model, y, 1).weights[0], WEIGHTS)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3), st.sampled_from(NOISES[:3]), st.booleans())
def test_any_mixture(seed, n, p, noise, shared):
    assert_all_verbs(components(random_case(seed, n, p, steps=5, noise=noise), shared))


@pytest.mark.parametrize("process_cov", [1, 1e-4, 0])
@pytest.mark.parametrize("spread", [0.1, 1e7])
def test_a_long_series_equals_separate_filters_however_slowly_it_forgets(process_cov, spread):
    rng = np.random.default_rng(1)
    means, weights = spread * np.arange(-10, 11), rng.dirichlet(np.ones(21))
    model = local_level(process_cov=process_cov, prior=ka.Mixture(weights, [ka.Gaussian(m, 0.01) for m in means]))
    y = means[13] + rng.normal(size=6000)
    for verb in (ka.filter, ka.smooth):
        own = [verb(model.replace(prior=one), y) for one in model.prior.gaussians]
        steps = np.transpose([ka.loglike(model.replace(prior=one), y, per_step=True) for one in model.prior.gaussians])
        logs = np.log(weights) + (steps.cumsum(0) if verb is ka.filter else steps.sum(0, keepdims=True))
        found, shares = verb(model, y), softmax(logs, 1)
        assert_close(found.loglike, logsumexp(logs[-1]))
        assert_close(found.weights, shares * np.ones((6000, 1)))
        assert_close(
            found.mean - means[13], (shares * np.hstack([one.mean - means[13] for one in own])).sum(1)[:, None], 1e-7
        )


def test_an_exact_observation_rules_components_out():
    model = local_level(obs_cov=0, prior=ka.Mixture([0.5, 0.5], [ka.Gaussian(0, 0), ka.Gaussian(1, 0)]))
    found = ka.filter(model, [1.0, 2.0])
    assert_close(found.weights, [[0, 1], [0, 1]])
    assert_close(found.mean[:, 0], [1, 2])


def test_pandas_and_pickle():
    model = pickle.loads(pickle.dumps(mixed(components(random_case(1, p=1), True), states=list("abc"))))
    y = pd.Series([1.0, 2, 3], pd.date_range("2020", periods=3))
    assert ka.forecast(model, y, 2).to_frame().index[0] == pd.Timestamp("2020-01-04")
    assert_close(pickle.loads(pickle.dumps(ka.filter(model, y))).interval()[0], ka.filter(model, y).interval()[0])


@pytest.mark.parametrize(
    ("weights", "gaussians", "message"),
    [
        ([0.5, 0.6], [ka.Gaussian(0, 1)] * 2, "weights must sum to 1"),
        ([1.5, -0.5], [ka.Gaussian(0, 1)] * 2, r"weights\[1\] is -0.5"),
        ([1], [ka.Gaussian(0, 1)] * 2, "has 2 Gaussians"),
        ([1], [(0, 1)], "at least one ka.Gaussian"),
        ([0.5, 0.5], [ka.Gaussian(0, 1), ka.Gaussian([0, 0], 1)], "Gaussian 1"),
        ([0.5, 0.5], [ka.Gaussian(0, 1), ka.Gaussian(0, 0, diffuse=[True])], "different flat states"),
    ],
)
def test_bad_mixtures(weights, gaussians, message):
    with pytest.raises(ValueError, match=message):
        local_level(prior=ka.Mixture(weights, gaussians))
