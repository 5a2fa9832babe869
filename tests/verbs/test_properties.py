"""Facts that hold for every model, and the edges of what a model can be."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kalmanac as ka
from tests.support.oracle import Oracle, assert_close, assert_moments, moments_of
from tests.support.precise import moment_error, solve_precisely
from tests.support.problems import NOISES, PRIORS, Case, local_level, random_case, rotation

quickly = settings(max_examples=40)
seeds = st.integers(0, 2**32 - 1)


def cases(noises=NOISES[:5], priors=PRIORS, varying=(False, True)):
    sizes = {"n": st.integers(1, 4), "p": st.integers(1, 3), "steps": st.just(14), "gaps": st.just(0.15)}
    kinds = {"noise": st.sampled_from(noises), "prior": st.sampled_from(priors), "varying": st.sampled_from(varying)}
    return st.builds(random_case, seeds, **sizes, **kinds)


def in_other_terms(case, G, H):
    """For the state G x and the outputs H y; H is diagonal or a permutation, so that gaps stay gaps."""
    back = np.linalg.inv(G)
    y = np.where(np.isnan(case.y) @ (H != 0).T, np.nan, np.nan_to_num(case.y) @ H.T)
    return Case(
        G @ case.A @ back, H @ case.C @ back, G @ case.Q @ G.T, H @ case.R @ H.T, y, G @ case.S @ H.T,
        case.b @ G.T, case.d @ H.T, G @ case.mean, G @ case.cov @ G.T, case.flat,
    )  # fmt: skip


def smoothed(case, **options):
    return ka.smooth(case.model(), case.y, **options)


@quickly
@given(cases(NOISES[:3], ["known", "singular", "flat"]), seeds)
def test_a_change_of_basis_changes_nothing(case, seed):
    rng = np.random.default_rng(seed)
    G = np.linalg.qr(rng.standard_normal((case.n, case.n)))[0] * rng.uniform(0.5, 2, case.n)
    before, after = smoothed(case), smoothed(in_other_terms(case, G, np.eye(case.p)))
    if np.isfinite(before.mean).all():
        assert_moments(after, (before.mean @ G.T, G @ before.cov @ G.T), 1e-7)
        assert_close(after.loglike, before.loglike + case.flat.all() * np.linalg.slogdet(G)[1])


@quickly
@given(cases(), seeds)
def test_a_change_of_units_changes_nothing(case, seed):
    rng = np.random.default_rng(seed)
    g, h = 10 ** rng.uniform(-12, 12, case.n), 10 ** rng.uniform(-12, 12, case.p)
    other = in_other_terms(case, np.diag(g), np.diag(h))
    for verb in (ka.filter, ka.smooth):
        before, after = verb(case.model(), case.y), verb(other.model(), other.y)
        assert_close(after.mean / g, before.mean, 1e-7)
        assert_close(after.cov / np.outer(g, g), before.cov, 1e-7)
    counted = np.isfinite(ka.innovations(case.model(), case.y).standardized)
    if counted.sum() + case.flat.sum() == np.isfinite(case.y).sum():  # no cell is redundant, and no state stays unknown
        jacobian = np.log(g[case.flat]).sum() - np.isfinite(case.y).sum(0) @ np.log(h)
        assert_close(ka.loglike(other.model(), other.y) - jacobian, before.loglike)


@quickly
@given(cases(NOISES[:3]), seeds)
def test_the_order_of_the_outputs_changes_nothing(case, seed):
    before = smoothed(case)
    after = smoothed(in_other_terms(case, np.eye(case.n), np.random.default_rng(seed).permutation(np.eye(case.p))))
    assert_moments(after, moments_of(before))
    assert_close(after.loglike, before.loglike)


@quickly
@given(cases())
def test_a_duplicated_sensor_changes_nothing(case):
    before, twice = smoothed(case), in_other_terms(case, np.eye(case.n), np.eye(case.p)[[*range(case.p), 0]])
    after = smoothed(twice)
    assert_moments(after, moments_of(before))
    assert_close(after.loglike, before.loglike)
    if np.isfinite(twice.y[-1, -1]):
        twice.y[-1, -1] += 1e-3 * (1 + np.nanmax(np.abs(case.y)))
        assert ka.loglike(twice.model(), twice.y) == -np.inf


@quickly
@given(cases(varying=[False]))
def test_a_missing_row_at_the_end_changes_nothing(case):
    before, after = smoothed(case), smoothed(replace(case, y=np.r_[case.y, np.full((1, case.p), np.nan)]))
    assert_moments(before, (after.mean[:-1], after.cov[:-1]))
    assert_close(after.loglike, before.loglike)


@quickly
@given(cases(["independent"], ["known"]))
def test_a_gap_is_the_limit_of_infinite_noise(case):
    R = case.R + 1e18 * np.isnan(case.y)[..., None] * np.eye(case.p)
    assert_moments(smoothed(replace(case, R=R, y=np.nan_to_num(case.y))), moments_of(smoothed(case)))


@quickly
@given(cases(NOISES[:3]))
def test_all_smoothers_agree(case):
    expected = moments_of(smoothed(case))
    for options in ({"method": "rts"}, {"method": "two-filter"}, {"precision": "careful"}, {"lag": 13}):
        assert_moments(smoothed(case, **options), expected, 1e-7)
    assert_close(ka.fixed_point(case.model(), case.y, at=2).mean[-1], expected[0][2], 1e-7)


@quickly
@given(cases(NOISES))
def test_more_data_never_raise_a_variance(case):
    predicted, filtered, final = (verb(case.model(), case.y).var for verb in (ka.predict, ka.filter, ka.smooth))
    assert (final >= 0).all()
    assert (final <= filtered * (1 + 1e-8) + 1e-12).all()
    assert (filtered <= predicted * (1 + 1e-8) + 1e-12).all()


@quickly
@given(cases(NOISES[:3], ["flat", "partly flat"]))
def test_a_large_prior_tends_to_the_flat_one(case):
    flat, kappa = smoothed(case), 1e18
    large = smoothed(replace(case, cov=case.cov + kappa * np.diag(case.flat), flat=np.zeros(case.n, bool)))
    if flat.var.max() < 1e8:
        assert_moments(large, moments_of(flat), 1e-6)
        assert_close(large.loglike + case.flat.sum() * np.log(kappa) / 2, flat.loglike, 1e-6)


@pytest.mark.parametrize("precision", ["auto", "careful"])
@pytest.mark.parametrize("prior", ["known", "flat"])
@pytest.mark.parametrize("edge", ["no steps", "one step", "all missing", "no transition", "never observed"])
def test_edges(edge, prior, precision):
    case = random_case(5, 2, 3, {"no steps": 0, "one step": 1}.get(edge, 5), prior=prior)
    if edge == "all missing":
        case.y[:] = np.nan
    if edge == "no transition":
        case.A[:] = 0
    if edge == "never observed":
        case.C[:, 1] = case.A[0, 1] = 0
    model, oracle, y = case.model(), Oracle(case), case.y
    assert_close(ka.loglike(model, y, precision=precision), oracle.loglike)
    assert_moments(ka.filter(model, y, precision=precision), oracle.lagged(0))
    assert_moments(ka.smooth(model, y, lag=1, precision=precision), oracle.lagged(1))
    for options in ({}, {"cov": "diag", "lag_one": True}, {"method": "two-filter"}):
        assert_moments(ka.smooth(model, y, precision=precision, **options), oracle.smoothed())
    assert ka.forecast(model, y, 2, precision=precision).mean.shape == (2, 3)
    assert ka.sample(model, y).shape == ka.backward(model, y).vector.shape == (len(y), 2)
    assert ka.smooth(model, np.empty((0, *y.shape))).mean.shape == (0, len(y), 2)


def test_overflow_is_an_error_that_names_the_step():
    y = np.r_[1.0, np.full(3000, np.nan), 1.0]
    for verb in (ka.loglike, ka.filter, ka.smooth):
        with pytest.raises(ValueError, match=r"overflows float64 at step \d+"):
            verb(local_level(transition=2), y)


def test_a_variance_that_decays_for_ever_stays_right():
    case = Case(np.diag([0.5, 1]), [1, 1], np.diag([0, 1]), 1, cov=np.eye(2)).observed(1500, np.random.default_rng(0))
    estimate = smoothed(case)
    assert np.isfinite(estimate.cov).all()
    assert_close(estimate.mean[:200], solve_precisely(replace(case, y=case.y[:300])).smoothed[0][:200])


@pytest.mark.parametrize("p", [1, 3, 9])
def test_the_gain_freezes_and_thaws_without_a_trace(p):
    rng = np.random.default_rng(p)
    case = Case(
        0.9 * rotation(0.3), rng.standard_normal((p, 2)), np.eye(2), np.eye(p) + 0.5, b=rng.standard_normal((700, 2))
    )
    case.observed(700, rng).blanked(np.r_[200:204, 511, 699]).blanked((400, 0))
    truth = solve_precisely(case) if p < 9 else None
    for verb, name in ((ka.predict, "predicted"), (ka.filter, "filtered"), (ka.smooth, "smoothed")):
        estimate, careful = (verb(case.model(), case.y, precision=precision) for precision in ("auto", "careful"))
        assert_moments(estimate, moments_of(careful), 1e-12)
        assert_close(estimate.loglike, careful.loglike, 1e-13)
        assert truth is None or moment_error(estimate.mean, estimate.var, getattr(truth, name)) < 1e-11


@pytest.mark.parametrize("precision", ["auto", "careful"])
@pytest.mark.parametrize("opening_gap", [0, 900])
def test_smoothing_in_blocks_gives_what_smoothing_in_place_does(precision, opening_gap):
    case = random_case(6, 9, 2, 2500, prior="partly flat", gaps=0.02)
    case.A = np.linalg.qr(case.A)[0]
    case.observed(2500, np.random.default_rng(0)).blanked(slice(opening_gap)).blanked(slice(1500, 1510))
    whole, blocks = (smoothed(case, cov=cov, lag_one=True, precision=precision) for cov in ("full", "diag"))
    assert_moments(blocks, moments_of(whole), 1e-11)
    assert_close(blocks.lag_one_cov, whole.lag_one_cov, 1e-11)
    assert_close(smoothed(case, cov=None, precision=precision).mean, whole.mean, 1e-10)


def test_the_brownian_bridge():
    steps, start, end = 11, 1.0, 4.0
    motion = local_level(process_cov=0.1, prior=ka.Gaussian(start, 0))
    estimate, time = ka.bridge(motion, np.full(steps, np.nan), end=end), np.linspace(0, 1, steps)
    assert_close(estimate.mean[:, 0], start + (end - start) * time)
    assert_close(estimate.var[:, 0], time * (1 - time))
    assert_close(estimate.loglike, -(np.log(2 * np.pi) + 9) / 2)


def test_simulated_paths_have_the_moments_of_the_model():
    case = random_case(7, varying=True, prior="singular", steps=4)
    case.y[:] = np.nan
    states, y = ka.simulate(case.model(), 4, size=40_000, rng=0)
    oracle = Oracle(case)
    mean, cov = oracle.moments(np.concatenate(oracle.maps["state"] + oracle.maps["observation"]), 0)
    errors, std = np.c_[states.reshape(40_000, -1), y.reshape(40_000, -1)] - mean, np.sqrt(cov.diagonal())
    assert (np.abs(errors.mean(0)) < 0.025 * std).all()
    assert (np.abs(errors.T @ errors / 40_000 - cov) < 0.035 * np.outer(std, std)).all()


def test_draws_are_reproducible_and_their_axes_come_first():
    model = local_level(obs_cov=np.ones((3, 1, 1, 1)), prior=ka.Gaussian(0, 1))
    states, y = ka.simulate(model, 5, size=(4, 2), rng=3)
    assert states.shape == y.shape == (4, 2, 3, 5, 1)
    np.testing.assert_array_equal(ka.simulate(model, 5, size=(4, 2), rng=np.random.default_rng(3))[1], y)
    np.testing.assert_array_equal(ka.sample(model, y[0, 0], 2, rng=1), ka.sample(model, y[0, 0], 2, rng=1))
    with pytest.raises(ValueError, match="rules out the data"):
        ka.sample(local_level(process_cov=0, obs_cov=0), [1.0, 2.0])


def test_a_flat_complex_prior_is_the_limit_of_a_large_one():
    y, model = np.array([1 + 2j, np.nan, 2 - 1j]), local_level(transition=0.6 + 0.7j)
    large = model.replace(prior=ka.Gaussian(0, 1e14))
    assert_close(ka.loglike(model, y), ka.loglike(large, y) + np.log(1e14))
    assert_moments(ka.smooth(model, y), moments_of(ka.smooth(large, y)))
    assert abs(ka.simulate(large.replace(prior="stationary"), 1, 20_000, 0)[1].var() - (2 + 0.5 / 0.15)) < 0.2
