"""Badly scaled problems, against mpmath: means to 1e-6 of their deviation, and variances to 1e-6 of themselves."""

import contextlib
import os
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.linalg import block_diag

import kalmanac as ka
from tests.support import enlarged
from tests.support.hard import FLOORS, KINDS, mixed_units, vague_prior_that_decays_unseen
from tests.support.precise import moment_error, solve_precisely
from tests.support.problems import Case, rotation

SEED = int(os.environ.get("KALMANAC_TEST_SEED", 0))


def assert_semidefinite(cov):
    cov = cov[np.isfinite(cov).all((-1, -2))]
    np.testing.assert_array_equal(cov, np.swapaxes(cov, -1, -2))
    var = np.diagonal(cov, axis1=-2, axis2=-1)
    assert (var >= 0).all()
    std = np.sqrt(np.where(var > 0, var, 1))
    assert np.linalg.eigvalsh(cov / std[..., None] / std[..., None, :]).min(initial=0) > -1e-9


def errors_of(kind, seed, precision):
    case = kind(np.random.default_rng(seed))
    model, truth, y = case.model(), solve_precisely(case), case.y
    scale = abs(truth.loglike) + len(y)
    found = {"loglike": abs(ka.loglike(model, y, precision=precision) - truth.loglike) / scale}
    estimates = {
        "predict": (ka.predict(model, y, precision=precision), truth.predicted),
        "filter": (ka.filter(model, y, precision=precision), truth.filtered),
        "smooth": (ka.smooth(model, y, precision=precision), truth.smoothed),
        "signal": (ka.smooth(model, y, of="signal", precision=precision), truth.signal),
        "lag": (ka.smooth(model, y, lag=len(y) - 2, precision=precision), truth.smoothed),
        "rts": (ka.smooth(model, y, method="rts", precision=precision), truth.smoothed),
    }
    with contextlib.suppress(ka.AccuracyWarning), warnings.catch_warnings(action="error"):  # it is right, or says so
        if not model._layout.exact:
            estimates["two filters"] = ka.smooth(model, y, method="two-filter", precision=precision), truth.smoothed
    for name, (estimate, expected) in estimates.items():
        rows = slice(name == "lag", None)
        expected = (expected[0][rows], expected[1][rows])
        found[name] = moment_error(estimate.mean[rows], estimate.var[rows], expected, FLOORS.get(kind, 0))
        assert_semidefinite(estimate.cov)
    with contextlib.suppress(ValueError):  # it is right, or refuses
        balanced = ka.smooth(model, y, method="balanced", precision=precision)
        found["balanced"] = moment_error(balanced.mean, balanced.var, truth.smoothed, FLOORS.get(kind, 0))
    short, careful = (ka.smooth(model, y, lag=3, precision=own) for own in (precision, "careful"))
    found["short lag"] = moment_error(short.mean, short.var, (careful.mean, careful.var), FLOORS.get(kind, 0))
    draw = ka.sample(model, y, rng=seed, precision=precision)
    found["draw"] = float(moment_error(draw, truth.smoothed[1], truth.smoothed, FLOORS.get(kind, 0)) > 6)
    for verb, expected in ((ka.filter, truth.filtered), (ka.smooth, truth.smoothed)):
        mean = verb(model, y, cov=None, precision=precision).mean
        found[f"{verb.__name__} means"] = moment_error(mean, expected[1], expected, FLOORS.get(kind, 0))
    return found


@pytest.mark.parametrize(("seed", "precision"), [(0, "auto"), (1, "auto"), (2, "auto"), (3, "careful")])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_right(kind, seed, precision):
    found = errors_of(kind, [SEED, seed], precision)
    assert {name: error for name, error in found.items() if not error <= 1e-6} == {}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_right_in_lanes(kind, seed):
    case = kind(np.random.default_rng([SEED, seed]))
    model, truth, floor = case.model(), solve_precisely(case), FLOORS.get(kind, 0)
    many = np.stack([case.y] * 9)
    many[-1, -1] = np.where(np.isnan(case.y[-1]), 0, np.nan)  # so that they share no gains
    found = [(verb(model, many), own) for verb, own in ((ka.filter, truth.filtered), (ka.smooth, truth.smoothed))]
    if not model._layout.lengths:
        steps = ka.Bank(model).update(np.zeros(len(case.y), int), case.y)
        assert moment_error(steps.mean, steps.var, truth.filtered, floor) < 1e-6
        assert steps.loglike.sum() == pytest.approx(truth.loglike, abs=1e-6 * (abs(truth.loglike) + len(case.y)))
        stream = ka.Stream(model, series=3)
        rows = [(stream.update(np.stack([row] * 3)), stream.mean, stream.cov)[1:] for row in case.y]
        found.append((ka.Moments(*(np.stack(part, 1) for part in zip(*rows, strict=True))), truth.filtered))
    for estimate, expected in found:
        assert moment_error(estimate.mean[1], estimate.var[1], expected, floor) < 1e-6
    assert moment_error(ka.smooth(model, many, cov=None).mean[1], truth.smoothed[1], truth.smoothed, floor) < 1e-6


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_right_when_it_is_large_or_long(kind, seed):
    case = kind(np.random.default_rng([SEED, seed]))
    truth, judge = solve_precisely(case), partial(moment_error, floor=FLOORS.get(kind, 0))
    assert enlarged.by_increments(case, truth, judge) < 1e-6
    assert enlarged.in_a_modal_basis(case, truth, judge) < 1e-6
    assert enlarged.in_stretches(case, judge) < 1e-6


@pytest.mark.parametrize("harmonics", [3, 4])
def test_a_flat_state_that_is_at_first_barely_determined_harms_no_later_estimate(harmonics):
    turns = [rotation(2 * np.pi * (k + 1) / 365.25) for k in range(harmonics)]
    case = Case(block_diag(1, *turns), [1] + [1, 0] * harmonics, np.diag([0.1] + [1e-4] * 2 * harmonics), 1)
    case.observed(120, np.random.default_rng(0))
    estimate, truth = ka.smooth(case.model(), case.y), solve_precisely(case)
    assert moment_error(estimate.mean, estimate.var, truth.smoothed) < 1e-8
    assert estimate.loglike == pytest.approx(truth.loglike, rel=1e-10)


def test_an_observation_that_is_nan_at_the_gaps_does_not_blind_the_watch():
    case = vague_prior_that_decays_unseen(np.random.default_rng([0, 3]))
    found = ka.filter(case.model(observation=np.where(np.isnan(case.y)[..., None], np.nan, case.C)), case.y)
    assert moment_error(found.mean, found.var, solve_precisely(case).filtered) < 1e-6


def test_the_fast_path_alone_would_be_wrong():
    """So the problems are hard, and the checks above can fail."""
    assert max(errors_of(mixed_units, 0, "fast").values()) > 1e-6
