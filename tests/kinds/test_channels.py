"""Turin's 7.7: regimes with correlated noise, complex values, flat states and ties; and complex autoregressions."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.optimize import minimize
from scipy.signal import lfilter

import kalmanac as ka
from kalmanac.components import arima, level, noise, regression
from tests.support.mixtures import PathOracle
from tests.support.oracle import Oracle, assert_close, assert_moments
from tests.support.problems import random_case

STICKY, INITIAL = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.4, 0.6])
VERBS = [(ka.predict, -1), (ka.filter, 0), (ka.smooth, 99)]
QUICK = settings(max_examples=20, deadline=None, derandomize=True)


def switching(cases, switch=STICKY, **options):
    return ka.SwitchingModel([one.model() for one in cases], switch, INITIAL, **options)


@QUICK
@given(
    st.integers(0, 10**6),
    st.sampled_from(["correlated", "singular", "exact", "full"]),
    st.sampled_from([("known", complex), ("known", float), ("flat", float), ("partly flat", float)]),
    st.sampled_from(["state", "signal", "observation"]),
    st.sampled_from(["kim", "imm"]),
    st.booleans(),
)
def test_regimes_that_the_first_one_settles_are_exact(seed, noise, start, of, method, varying):
    prior, dtype = start
    options = {"n": 2, "steps": 5, "noise": noise, "prior": prior, "dtype": dtype, "varying": varying}
    cases = [random_case(seed + j, **options) for j in range(2)]
    cases = [replace(one, R=one.R + (noise == "singular") * np.eye(2)) for one in cases]
    y, switch = cases[0].y, np.array([[0.0, 1], [1, 0]])
    model, oracle = switching(cases, switch, method=method), PathOracle(cases, switch, INITIAL, y, dtype is float)
    assert_close(ka.loglike(model, y, per_step=True), oracle.step_loglikes, 1e-7)
    for verb, lag in VERBS:
        found, (mean, cov) = verb(model, y, of=of), oracle.lagged(lag, of)
        assert_close(found.regimes, oracle.regimes(lag), 1e-7)
        known = np.isfinite(mean).all(1)
        assert_close(found.mean[known], mean[known], 1e-7)
        assert_close(found.cov[known], cov[known], 1e-7)
        assert_close(np.isnan(found.mean), np.isnan(mean))


@pytest.mark.parametrize("method", ["kim", "imm"])
@pytest.mark.parametrize("rows", [2, 12])
def test_flat_states_are_the_limit_of_a_vague_prior(method, rows, tmp_path):
    first = random_case(1, n=3, p=1, steps=rows, prior="flat").blanked(0)
    cases, vague = [first, replace(first, Q=3 * first.Q, R=2 * first.R, S=-first.S)], 1e13
    model = switching(cases, method=method)
    near = model.replace(models=[one.model(prior=ka.Gaussian(0, vague)) for one in cases])
    for verb, _ in VERBS:
        found, expected = verb(model, first.y), verb(near, first.y)
        known = np.isfinite(verb(first.model(), first.y).var)
        assert_close(found.mean, np.where(known, expected.mean, np.nan), 1e-5)
        assert_close(found.var, np.where(known, expected.var, np.inf), 1e-5)
        assert_close(found.regimes, expected.regimes, 1e-5)
    spent = min(3, np.count_nonzero(~np.isnan(first.y)))
    assert_close(found.loglike, expected.loglike + spent * np.log(vague) / 2, 1e-6)
    stream, filtered = ka.Stream(model), ka.filter(model, first.y)
    for t, row in enumerate(first.y):
        ka.save(tmp_path / "stream", stream)
        (stream := ka.load(tmp_path / "stream")).update(row)
        assert_close(stream.mean, filtered.mean[t])
        assert_close(stream.cov, filtered.cov[t])


def test_flat_states_that_the_regimes_part_are_refused():
    cases = [random_case(j, n=3, p=1, prior="flat", gaps=0) for j in range(2)]
    with pytest.raises(ValueError, match=r"at step 1 the regimes have moved or observed the flat states differently"):
        ka.loglike(switching(cases), cases[0].y)
    with pytest.raises(ValueError, match="different flat states"):
        switching([cases[0], random_case(1, n=3, p=1)])


def channel(ar, ma, var, form="innovation"):
    return arima((1, 0, 1), ar=[ar], ma=[ma], var=var, form=form).model()


@pytest.mark.parametrize("form", ["innovation", "observer"])
def test_the_switched_arma_channel(form):
    """Against all paths of a short series; and over a long one the smoother must stay sound."""
    model = ka.SwitchingModel([channel(0.9, 0.5, 1, form), channel(-0.3, 0.2, 4, form)], STICKY, INITIAL)
    states, y = ka.simulate(model, 3000, rng=0)
    paths = (np.arange(2**9)[:, None] >> np.arange(9)) & 1
    each = ka.smooth(model.given(paths), y[:9])
    logs = each.loglike + np.log(INITIAL[paths[:, 0]] * STICKY[paths[:, :-1], paths[:, 1:]].prod(1))
    weights, found = np.exp(logs - np.logaddexp.reduce(logs)), ka.smooth(model, y[:9])
    assert_close(found.loglike, np.logaddexp.reduce(logs), 2e-3)
    assert_close(found.regimes[:, 1], weights @ paths, 0.15)
    assert_close(found.mean, np.tensordot(weights, each.mean, 1), 0.1)
    errors = [np.mean((verb(model, y).mean - states) ** 2) for verb in (ka.smooth, ka.filter)]
    assert errors[0] <= 1.02 * errors[1]
    assert 0.5 < errors[0] / ka.smooth(model, y).var.mean() < 2


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "learn", [["transition", "obs_offset"], ["process_cov", "obs_cov", "cross_cov", "observation"]]
)
def test_a_step_of_em_on_equal_regimes_is_that_of_the_model(dtype, learn):
    case = random_case(2, n=2, steps=40, dtype=dtype)
    expected = ka.em(case.model(), case.y, learn, max_iter=1, tol=0)
    found = ka.em(switching([case, case]), case.y, learn, max_iter=1, tol=0, tied=learn)
    for name in learn:
        assert_close(found.params[name], np.array([expected.params[name]] * 2))
    assert_close(found.aic, expected.aic)


def test_tied_coefficients_reach_the_maximum():
    """A regression with no memory, whose likelihood is exact: one slope, and two means and noises."""

    def build(slope, means, variances):
        own = {"transition": 0, "observation": 0, "process_cov": 0, "obs_input": slope, "prior": ka.Gaussian(0, 0)}
        models = [ka.Model(**own, obs_offset=mean, obs_cov=var) for mean, var in zip(means, variances, strict=True)]
        return ka.SwitchingModel(models, STICKY, INITIAL)

    u = 50 + np.random.default_rng(0).normal(size=400)
    y = ka.simulate(build(2, [0, 3], [0.3, 2]), 400, rng=0, u=u)[1]
    learn = ["obs_input", "obs_offset", "obs_cov"]
    found = ka.em(build(2.01, [-1, 3], [1, 1]), y, learn, u=u, tied="obs_input", tol=1e-13, max_iter=500)
    family = ka.Family(build, slope=ka.real(2), means=ka.real([0, 3]), variances=ka.positive([0.3, 2]))
    expected = ka.fit(family, y, u=u)
    assert_close([found.loglike, found.aic], [expected.loglike, expected.aic], 1e-8)
    assert_close(found.params["obs_input"].ravel(), [expected.params["slope"]] * 2, 1e-4)
    assert_close(found.stderr["obs_input"].ravel() / expected.stderr["slope"], [1, 1], 0.15)
    with pytest.raises(ValueError, match="tied has 'transition'"):
        ka.em(found.model, y, learn, u=u, tied="transition")


def test_a_complex_step_of_em_is_the_regression_on_the_oracles_moments():
    case = random_case(4, n=2, steps=9, noise="full", gaps=0, dtype=complex)
    oracle = Oracle(case, exact=False)
    mean, cov = oracle.smoothed()
    second = cov + mean[:, :, None] * mean[:, None].conj()
    cross = (oracle.lag_one() + (mean[1:] - case.b)[:, :, None] * mean[:-1, None].conj()).sum(0)
    found = ka.em(case.model(), case.y, ["transition", "obs_cov", "prior"], max_iter=1, tol=0).params
    assert_close(found["transition"], cross @ np.linalg.inv(second[:-1].sum(0)))
    v, spread = oracle.smoothed("obs_noise")
    assert_close(found["obs_cov"], spread.mean(0) + v.T @ v.conj() / 9)
    assert_close(found["prior_mean"], mean[0])
    assert_close(found["prior_cov"], cov[0])


@pytest.mark.parametrize("structure", [{}, {"transition": [[1, 0], [1, 1]], "obs_cov": "diagonal"}])
def test_complex_em_ends_where_the_score_is_zero(structure, tmp_path):
    case = random_case(4, n=2, steps=300, noise="full", dtype=complex)
    fit = ka.em(case.model(), case.y, ["transition", "obs_cov", "state_offset"], structure, 2000, 1e-14)
    score = ka.score(fit.model, case.y)
    for name, errors in fit.stderr.items():
        assert np.abs(score[name] * np.abs(errors)).max() < 1e-3
    assert (np.abs(fit.params["state_offset"] - case.b) < 4 * np.abs(fit.stderr["state_offset"])).all()
    assert "transition[0, 0].imag" in fit.summary()
    ka.save(tmp_path / "fit", fit)
    assert_close(ka.load(tmp_path / "fit").stderr["obs_cov"], fit.stderr["obs_cov"])


AR = np.array([1.2 - 0.6j, -0.3 + 0.5j])


def circular(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def dense_loglike(y, ar, ma, var, mean):
    response = lfilter(np.r_[1, ma], np.r_[1, -ar], np.eye(1, 600)[0])
    lags = var * np.array([response[k:] @ response[: 600 - k].conj() for k in range(len(y))])
    seen = ~np.isnan(y)
    cov, errors = toeplitz(lags)[np.ix_(seen, seen)], y[seen] - mean
    return -np.vdot(errors, np.linalg.solve(cov, errors)).real - np.linalg.slogdet(np.pi * cov)[1]


@pytest.mark.parametrize(("form", "scale"), [("observer", 1), ("innovation", 1e-4)])
def test_a_complex_arma_model_reaches_the_dense_maximum(form, scale, tmp_path):
    y = scale * (lfilter([1, 0.4j], np.r_[1, -AR], circular(np.random.default_rng(0), 200))[100:] + 2 - 1j)
    y[[5, 40]] = np.nan
    family = arima((2, 0, 1), mean=True, form=form)
    fit = ka.fit(family, y)
    own = fit.params
    assert_close(fit.loglike, dense_loglike(y, own["ar"], own["ma"], own["arima_var"], own["mean"]))

    def cost(x):
        terms = x[:8].copy().view(complex)
        return -dense_loglike(y, terms[:2], terms[2:3], x[8] * scale**2, terms[3] * scale)

    start = np.r_[np.r_[own["ar"], own["ma"], own["mean"] / scale].view(float), own["arima_var"] / scale**2]
    assert -minimize(cost, start, options={"maxiter": 3}).fun < fit.loglike + 1e-5
    assert (np.abs(own["ar"] - AR) < 4 * np.abs(fit.stderr["ar"])).all()
    assert "ar[1].imag" in fit.summary()
    assert_close(ka.loglike(family.model(own), y), fit.loglike)
    assert_close(ka.fit(family, y, start=own).loglike, fit.loglike)
    ka.save(tmp_path / "fit", fit)
    for again in ka.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert_close(again.forecast(3).mean, ka.forecast(fit.model, y, 3).mean, 0)


def test_complex_sums_and_panels():
    rng = np.random.default_rng(1)
    y = circular(rng, 2, 150, 1).cumsum(1) + 2 * circular(rng, 2, 150, 1)
    fit, parts = ka.fit(level() + noise(), y[0]), ka.fit(level() + noise(), np.stack([y[0].real, y[0].imag]))
    assert_close([fit.params[name] for name in parts.params], [2 * own for own in parts.params.values()], 1e-4)
    each = ka.fit(arima((0, 1, 1)), y, each=True)
    assert_close(each.params["ma"][1], ka.fit(arima((0, 1, 1)), y[1]).params["ma"], 1e-5)
    with pytest.raises(ValueError, match="regression models real data"):
        ka.fit(regression(np.arange(150.0)) + noise(), y[0])


def test_complex_lag_moments_and_subspaces():
    A, rng = np.array([[0.8j, 0.3], [0, 0.6 - 0.5j]]), np.random.default_rng(0)
    truth = ka.Model(transition=A, observation=[[1, 1j], [0, 2]], process_cov=1, obs_cov=0.3, prior="stationary")
    y = ka.simulate(truth, 20_000, rng=rng)[1]
    u = y @ np.linalg.inv(truth.observation).T
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ragged = ka.identify([y[:50], y[50:80]], truth.observation, raw=True)
    assert ragged.triples == 76
    found = ka.identify(y, truth.observation)
    assert_close(found.transition, u[2:].T @ u[:-2].conj() @ np.linalg.inv(u[1:-1].T @ u[:-2].conj()))
    assert_close(found.process_cov, np.eye(2), 0.1)
    y[::50, 0] = np.nan
    start = ka.subspace(y[:4000], 2)
    assert_close(np.sort_complex(np.linalg.eigvals(start.transition)), np.sort_complex(A.diagonal()), 0.05)
    fit = ka.em(start, y[:4000], max_iter=15, tol=0)
    assert fit.loglike > ka.loglike(truth, y[:4000]) - 2


def test_complex_regimes_are_the_real_ones_of_their_parts():
    cases = [random_case(j, n=1, p=1, steps=20, dtype=complex) for j in range(2)]

    def parts(z):
        return np.array([[z.real.item(), -z.imag.item()], [z.imag.item(), z.real.item()]])

    twins = [
        ka.Model(
            transition=parts(c.A), observation=parts(c.C), process_cov=parts(c.Q) / 2, obs_cov=parts(c.R) / 2,
            cross_cov=parts(c.S) / 2, state_offset=c.b.view(float), obs_offset=c.d.view(float),
        )
        for c in cases
    ]  # fmt: skip
    model, y = ka.SwitchingModel([c.model(prior="diffuse") for c in cases], STICKY), cases[0].y
    y[0] = 1
    found = ka.smooth(model, y)
    expected = ka.smooth(ka.SwitchingModel(twins, STICKY), np.where(np.isnan(y), np.nan, np.c_[y.real, y.imag]))
    assert_moments(found, (expected.mean.view(complex), expected.var.sum(1)[:, None, None]))
    assert ka.viterbi(model, y).dtype == ka.simulate(switching(cases), 5, rng=0)[1].dtype == complex


def test_em_says_what_the_innovation_form_keeps_it_from():
    model = ka.SwitchingModel([channel(0.5, 0.2, 1), channel(0.5, 0.2, 4)], STICKY)
    with pytest.warns(ka.IdentificationWarning, match="cannot move transition freely"):
        ka.em(model, np.sin(np.arange(30.0)), "transition", max_iter=1, tol=0)


@pytest.mark.parametrize("seen_from", [150, 999])
def test_the_smoother_stays_sound_while_a_state_is_flat(seen_from):
    extra = regression(1.0 * (np.arange(200) >= seen_from))
    parts = [arima((1, 0, 1), ar=[ar], ma=[ma], var=var) for ar, ma, var in [(0.9, 0.5, 1), (-0.3, 0.2, 4)]]
    plain, wider = (
        ka.SwitchingModel([build(own).model() for own in parts], STICKY)
        for build in (lambda own: own, lambda own: own + extra)
    )
    y = ka.simulate(plain, 200, rng=0)[1]
    found = ka.smooth(wider, y)
    assert_close(found.mean[:120, :2], ka.smooth(plain, y).mean[:120], 1e-5)
    assert (np.isnan(found.mean[:, 2]) == (seen_from > 200)).all()
