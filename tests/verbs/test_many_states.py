"""Decisions about rank, where there are too many states and steps for brute force. A proper prior needs none."""

import functools
import operator

import numpy as np
import pytest

import kalmanac as ka
from kalmanac.components import arima, level, noise, seasonal, trend
from tests.support.oracle import assert_close, assert_moments, moments_of

VAGUE = 1e14
SEASONS = {
    "dummies": (trend(0.1, 0.01) + seasonal(52, var=0.1) + noise(1)).model(),
    "little noise": (trend(3, 1) + seasonal(24, var=5) + noise(0.01)).model(),
    "harmonics": (trend(0.1, 0.01) + seasonal(24, 12, var=0.1) + noise(1)).model(),
    "two periods": (level(0.1) + seasonal(24, var=0.1) + seasonal(7, var=0.1) + noise(1)).model(),
    "fixed": (trend(0, 0) + seasonal(12, var=0) + noise(1)).model(),
}


def with_gaps(seed, steps, gaps, outputs=1):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((steps, outputs)) < gaps, np.nan, rng.normal(size=(steps, outputs)))


def dense(n, p, radius):
    rng = np.random.default_rng(n)
    transition = radius * rng.standard_normal((n, n)) / n**0.5
    return ka.Model(transition=transition, observation=rng.standard_normal((p, n)), process_cov=1, obs_cov=1)


@pytest.mark.parametrize("name", SEASONS)
@pytest.mark.parametrize("gaps", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_seasons_that_go_unseen_for_years(name, gaps, seed):
    model, y = SEASONS[name], with_gaps(seed, 400, gaps)
    found = ka.innovations(model, y)
    vague = ka.innovations(model.replace(prior=ka.Gaussian(0, VAGUE)), y, precision="careful")
    unknown = vague.var > VAGUE**0.5
    np.testing.assert_array_equal(np.isinf(found.var), unknown)
    assert_close(found.loglike, vague.loglike + (unknown & ~np.isnan(y)).sum() * np.log(VAGUE) / 2)
    assert_close(found.mean[~unknown], vague.mean[~unknown], 1e-7)


@pytest.mark.parametrize(
    "model", [dense(8, 1, 1.2), dense(17, 2, 0.6), dense(33, 4, 1.1), SEASONS["dummies"], SEASONS["fixed"]], ids=repr
)
def test_likelihoods_that_are_built_backwards(model):
    model, y = model.replace(prior=ka.Gaussian(0, 2)), with_gaps(0, 300, 0.15, model.n_outputs)
    smoothed = ka.smooth(model, y)
    assert_moments(ka.smooth(model, y, method="two-filter"), moments_of(smoothed))
    for length in (5, 100):
        segments = [ka.segment(model, part) for part in np.split(y, len(y) // length)]
        assert_close(functools.reduce(operator.matmul, segments).loglike, smoothed.loglike)
        assert_close(functools.reduce(lambda later, own: own @ later, segments[::-1]).loglike, smoothed.loglike)


@pytest.mark.parametrize("n", [49, 63, 64, 81, 130])
@pytest.mark.parametrize("sources", [1, 0.5, 0], ids=["full noise", "singular noise", "no noise"])
def test_reflections_in_panels_agree_with_covariances(n, sources):
    root = np.random.default_rng(0).standard_normal((n, int(sources * n)))
    turn = np.linalg.qr(dense(n, 3, 1).transition)[0]
    model = dense(n, 3, 1).replace(transition=0.97 * turn, process_cov=root @ root.T / n, prior=ka.Gaussian(1, 2))
    y = with_gaps(0, 12, 0.2, 3)
    for verb, options in ((ka.filter, {}), (ka.smooth, {}), (ka.smooth, {"lag": 4})):
        found, truth = (verb(model, y, precision=own, **options) for own in ("careful", "fast"))
        assert_moments(found, moments_of(truth))
        assert_close(found.loglike, truth.loglike)


@pytest.mark.parametrize("period", [12, 20, 24, 30, 37])
def test_a_replayed_step_turns_singular_sources_as_it_did_at_first(period):
    """Rounding chooses the turns, and data far from the model show any difference."""
    family = arima((1, 1, 1), (0, 1, 1, period), ar=0.5, ma=-0.6, seasonal_ma=0.3, var=1, form="innovation")
    model = family.model().replace(prior=ka.Gaussian(0, np.arange(family.model().n_states) % 3))
    y = 1e4 * with_gaps(0, 150, 0.05)
    assert_moments(ka.smooth(model, y, precision="careful"), moments_of(ka.smooth(model, y, precision="fast")))
