"""Constant models with flat or stationary priors, which need no covariances."""

import os
from functools import partial

import numpy as np
import pytest
from scipy.linalg import block_diag

import kalmanac as ka
from kalmanac.components import arima, cycle, level, noise, regression, seasonal, trend
from tests.support.oracle import assert_close
from tests.support.precise import solve_precisely
from tests.support.problems import Case

SEED = int(os.environ.get("KALMANAC_TEST_SEED", 0))
HOURLY = (trend(0.1, 0.001) + seasonal(24, var=0.05) + noise(1)).model()
Y = np.random.default_rng(0).standard_normal(120).cumsum()
AHEAD = 7


def by_increments(verb, *arguments, **options):
    """The result, and whether the increments alone gave it."""
    found = []
    text = ka.explain(lambda: found.append(verb(*arguments, **options)))
    return found[0], text.startswith("increments") and "No increments" not in text


def stable(rng, n, p):
    A, root = (
        rng.standard_normal((n, n)) * (rng.random((n, n)) < rng.choice([0.15, 1])),
        rng.standard_normal((n + p, n + p)),
    )
    A *= rng.choice([0.5, 0.95, 0.9999]) / max(np.abs(np.linalg.eigvals(A)).max(), 0.1)
    root[:, rng.choice([p, p + 2, n + p]) :] = 0
    joint = root @ root.T
    cross = {"cross_cov": joint[:n, n:]} if rng.random() < 0.5 else {}
    offsets = {"state_offset": rng.standard_normal(n), "obs_offset": rng.standard_normal(p)}
    return ka.Model(
        transition=A,
        observation=rng.standard_normal((p, n)),
        process_cov=joint[:n, :n],
        obs_cov=joint[n:, n:],
        prior="stationary",
        **cross,
        **offsets,
    )


def textbook(rng, steps):
    def var():
        return rng.choice([0, 1e-9, 1e-4, 0.1, 1, 1, 300])

    period, theta = int(rng.choice([12, 17, 24])), partial(rng.choice, [-1, -0.999, -0.6, 0.3])
    moving = {"ma": [theta()], "seasonal_ma": [theta()], "form": rng.choice(["observer", "innovation"]), "var": 1}
    family = [
        lambda: trend(var(), var()) + seasonal(period, var=var()) + noise(var()),
        lambda: level(var()) + seasonal(period, var=var()) + arima((2, 0, 0), ar=[0.5, 0.2], var=1) + noise(var()),
        lambda: trend(var(), var()) + seasonal(period, 5, var()) + cycle(9, 0.9, var=1) + noise(1),
        lambda: arima((0, 1, 1), (0, 1, 1, period), **moving),
        lambda: arima((1, 0, 1), (1, 0, 1, period), 3.0, ar=[-theta() * 0.9999], seasonal_ar=[0.9], **moving),
        lambda: arima((1, 1, 1), (0, 0, 1, period), ar=[0.5], **moving) + seasonal(3, var=0) + noise(var()),
    ][rng.integers(6)]()
    if rng.random() < 0.4:
        family += regression(np.c_[rng.standard_normal(steps) * 100, np.arange(steps) > steps // 2])
    return family.model()


def side_by_side(rng):
    """Two or three outputs, with seasons of their own or one that they share, and correlated noise."""
    p, is_shared = int(rng.integers(2, 4)), rng.random() < 0.4
    own = [(level(0.3) + seasonal(int(rng.choice([7, 12])), var=rng.choice([0, 0.1]))).model() for _ in range(p)]
    names, root = ("transition", "observation", "process_cov"), rng.standard_normal((p, p))
    A, C, Q = (block_diag(*(getattr(model, name) for model in own)) for name in names)
    if is_shared:
        A, C, Q = HOURLY.transition, HOURLY.observation * rng.uniform(1, 2, (p, 1)), HOURLY.process_cov
    return ka.Model(transition=A, observation=C, process_cov=Q, obs_cov=root @ root.T + 0.1 * np.eye(p))


def random_problem(seed):
    rng = np.random.default_rng(seed)
    steps = int(rng.choice([60, 150, 600]))
    model = textbook(rng, steps) if seed % 3 else stable(rng, 16, int(rng.integers(1, 5)))
    model = side_by_side(rng) if seed % 9 in (4, 8) else model
    y = ka.simulate(model if model.prior == "stationary" else model.replace(prior=ka.Gaussian(0, 1)), steps, rng=rng)[1]
    y = y * 10.0 ** rng.choice([0, 0, 0, 3])
    for _ in range(rng.choice([0, 1, 3])):
        y[rng.choice([0, 3, steps // 2, steps - 1, rng.integers(steps)]), rng.integers(y.shape[1])] = np.nan
    return model, y


def largest_error(found, truth, unit):
    """What is unknown must be so in both."""
    known = np.isfinite(truth)
    if not np.array_equal(np.where(known, 0, found), np.where(known, 0, truth), equal_nan=True):
        return np.inf
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.where(known, np.abs(found - truth) / unit, 0), nan=np.inf).max()


def errors_of(seed):
    """Beside the careful path, for each call that the increments took."""
    model, y = random_problem(seed)
    calls = {"loglike": partial(ka.loglike, model, y), "impute": partial(ka.impute, model, y)}
    for of in ("state", "signal"):
        calls |= {f"smooth {of} {cov}": partial(ka.smooth, model, y, of=of, cov=cov) for cov in ("full", "diag", None)}
        calls |= {f"filter {of} {cov}": partial(ka.filter, model, y, of=of, cov=cov) for cov in ("full", "diag", None)}
    calls["innovations"] = partial(ka.innovations, model, y)
    for of in ("state", "observation"):
        calls[f"predict {of}"] = partial(ka.predict, model, y, of=of)
        calls[f"forecast {of}"] = partial(ka.forecast, model, y[:-AHEAD], AHEAD, of=of)
    errors = {}
    for name, call in calls.items():
        found, is_ours = by_increments(call)
        if not is_ours:
            continue
        truth = call(precision="careful", **{} if name == "loglike" else {"cov": "full"})
        if name == "loglike":
            errors[name] = abs(found - truth) / (abs(truth) + len(y))
            continue
        if (hidden := np.isinf(truth.var) & np.isfinite(found.mean)).any():
            # A harmonic that the rows determine but for the rounding of its cosine: a vague prior shows that they do.
            flat = model._layout.constant("prior_flat")
            vague = ka.Gaussian(0, model._layout.constant("prior_cov") + np.diag(1e14 * flat))
            limit = call.func(model.replace(prior=vague), y, precision="careful").var[hidden]
            assert name.endswith("None") or np.allclose(found.var[hidden], limit, 1e-5, 0)
            continue
        # What exact cells determine has no scale of its own.
        may_be_exact = model._layout.exact or model.cross_cov is not None
        std = np.sqrt(truth.var + 1e-5 * may_be_exact * max(model.process_cov.max(), model.obs_cov.max()) + 1e-20)
        slack = std * np.sqrt(1 + abs(truth.loglike) / len(y)) + 1e-7 * np.nanmax(np.abs(y))
        parts = [(found.mean, truth.mean, slack), (found.loglike, truth.loglike, abs(truth.loglike) + len(y))]
        if found.cov is not None:
            parts.append((found.cov, truth.cov, std[..., None] * std[:, None]))
        elif not name.endswith("None"):
            parts.append((found.var, truth.var, std**2))
        if name == "innovations":
            parts.append((found.standardized, truth.standardized, slack / np.where(np.isinf(std), 1, std)))
        errors[name] = max(largest_error(*part) for part in parts)
    return errors


@pytest.mark.filterwarnings("ignore::kalmanac.AccuracyWarning")
@pytest.mark.parametrize("batch", range(4))
def test_what_they_take_is_right(batch):
    errors = [errors_of(1000 * SEED + 9 * batch + i) for i in range(9)]
    assert sum(map(len, errors)) > 25
    assert [{name: error for name, error in own.items() if not error < 1e-6} for own in errors] == [{}] * 9


@pytest.mark.parametrize("gaps", [[], [2, 20]])
def test_they_agree_with_many_digits(gaps):
    model, y = (trend(0.1, 0.001) + seasonal(11, var=0.05) + noise(1)).model(), Y[:25, None].copy()
    y[gaps] = np.nan
    truth = solve_precisely(Case(model.transition, model.observation, model.process_cov, model.obs_cov, y))
    found, is_ours = by_increments(ka.smooth, model, y, cov="diag")
    assert is_ours
    assert_close(found.loglike, truth.loglike)
    assert_close([found.mean, found.var], truth.smoothed[:2])


def test_inputs_units_and_a_prior_mean_make_no_difference():
    rng = np.random.default_rng(1)
    plain = (level(0.1) + seasonal(12, var=0.01) + arima((1, 0, 0), ar=0.5, var=1) + noise(1)).model()
    units, flat, u = 10.0 ** rng.integers(-8, 8, 13), plain.prior.diffuse, rng.standard_normal((120, 2))
    model = ka.Model(
        transition=units[:, None] * plain.transition / units, observation=plain.observation / units, obs_cov=1,
        process_cov=plain.process_cov * units**2, state_input=units[:, None] * rng.standard_normal((13, 2)),
        obs_input=[[1, 2]], prior=ka.Gaussian(5 * units, plain.prior.cov * units**2, flat),
    )  # fmt: skip
    for call in (partial(ka.smooth, model, Y, u=u), partial(ka.forecast, model, Y[:99], 21, u=u, of="state")):
        (found, is_ours), truth = by_increments(call), call(precision="careful")
        assert is_ours
        assert_close(found.mean / units, truth.mean / units)
        assert_close(found.var / units**2, truth.var / units**2)
        assert_close(found.loglike, truth.loglike)


def test_each_series_chooses_for_itself_whatever_the_threads():
    y = np.stack([Y * (1 + i) for i in range(9)])[..., None]
    y[2, ::3], y[3, 50], y[5], y[6, 90:] = np.nan, np.nan, np.nan, np.nan
    alone = [ka.smooth(HOURLY, own, cov="diag") for own in y]
    for threads in (1, 2):
        found = ka.smooth(HOURLY, y, cov="diag", threads=threads)
        np.testing.assert_array_equal(found.var, [own.var for own in alone])
    assert "1 series: there are too many gaps" in ka.explain(ka.loglike, HOURLY, y)
    packed = ka.smooth(HOURLY, ka.Panel.from_offsets(y.reshape(-1), 120 * np.arange(10)), cov="diag", dtype=np.float32)
    np.testing.assert_array_equal(packed.mean, found.mean.reshape(-1, 25).astype(np.float32))


@pytest.mark.parametrize(
    "family",
    [
        trend() + seasonal(12) + regression(np.cos(np.arange(120.0) ** 2)) + noise(),
        trend(damped=True) + seasonal(12, 5) + cycle() + noise(),
        arima((1, 1, 1), (1, 1, 1, 12)),
        arima((2, 0, 1), (1, 0, 0, 12), mean=True, form="innovation"),
    ],
)
def test_the_gradient_is_the_slope_of_the_likelihood(family):
    search = family._search(np.where(np.isin(np.arange(120), [4, 70]), np.nan, Y), None, False, 1, {})
    point, problem = (own[:1] for own in search.starts(np.zeros(1, int)))
    point = 0.5 * point + 0.1
    (_, slopes), is_ours = by_increments(search.evaluate, point, problem)
    steps = 1e-5 * np.eye(point.shape[1])
    rises = [search.loglikes(point + step, problem) - search.loglikes(point - step, problem) for step in steps]
    assert is_ours
    assert_close(slopes[0], np.ravel(rises) / 2e-5, 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_score_is_that_of_the_careful_path(seed):
    rng = np.random.default_rng(seed)
    model = [HOURLY, side_by_side(rng), stable(rng, 16, 2)][seed % 3]
    y = rng.standard_normal((90, model.n_outputs))
    y[[3, 60][: seed // 2], 0] = np.nan
    (found, is_ours), truth = by_increments(ka.score, model, y), ka.score(model, y, precision="careful")
    assert is_ours
    for name in truth:
        np.testing.assert_allclose(found[name], truth[name], rtol=1e-7, atol=1e-7 * np.abs(truth[name]).max() + 1e-9)


def test_a_fits_components_take_them():
    fit = ka.fit(
        trend() + seasonal(12) + regression(np.cos(np.arange(120.0) ** 2)) + noise(), Y + np.cos(np.arange(120.0) ** 3)
    )
    shares, is_ours = by_increments(fit.components)
    states = ka.smooth(fit.model, Y + np.cos(np.arange(120.0) ** 3), precision="careful")
    assert is_ours
    assert_close(shares.mean[:, :2], states.mean[:, [0, 2]])
    assert_close(shares.var[:, :2], states.var[:, [0, 2]], 1e-7)


@pytest.mark.parametrize(
    ("model", "y", "reason"),
    [
        (HOURLY.replace(prior=ka.Gaussian(0, 1)), Y, "neither flat nor stationary"),
        (HOURLY.replace(obs_cov=1 + Y**2), Y, "varies in time"),
        (HOURLY, Y[:20], "undetermined"),
        ((level(1) + trend(1, 1) + seasonal(12, var=1)).model(), Y, "undetermined"),
        ((trend(0, 0) + seasonal(12, var=0) + noise(1)).model(), np.tile(Y, 200), "digits at risk"),
    ],
)
def test_explain_says_why_not(model, y, reason):
    assert reason in ka.explain(ka.loglike, model, y)


def test_an_infinite_cell_is_still_named():
    with pytest.raises(ValueError, match="infinite at step 60"):
        ka.loglike(HOURLY, np.where(np.arange(120) == 60, np.inf, Y))
