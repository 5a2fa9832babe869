"""Every verb and option, on every kind of noise and prior, against the joint Gaussian."""

import itertools
import os

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import Oracle, assert_close, assert_moments
from tests.support.problems import NOISES, PRIORS, random_case

TARGETS = ("state", "signal", "observation", "process_noise", "obs_noise")
SHAPES = [(3, 2), (1, 1), (2, 3), (4, 1), (2, 6), (3, 3), (1, 2)]
KINDS = list(itertools.product(NOISES, PRIORS, (False, True)))
SEED = int(os.environ.get("KALMANAC_TEST_SEED", 0))


@pytest.fixture(scope="module", params=range(len(KINDS)), ids=lambda i: "-".join(map(str, KINDS[i])))
def solved(request):
    noise, prior, varying = KINDS[request.param]
    n, p = SHAPES[(request.param + SEED) % len(SHAPES)]
    case = random_case([SEED, request.param], n, p, 7, noise, prior, varying)
    return case, case.model(), Oracle(case)


@pytest.fixture(params=["auto", "fast", "careful"])
def precision(request):
    return request.param


def test_loglike(solved, precision):
    case, model, oracle = solved
    assert_close(ka.loglike(model, case.y, precision=precision), oracle.loglike)
    assert_close(ka.loglike(model, case.y, per_step=True, precision=precision), oracle.step_loglikes)


def test_predict_filter_and_smooth(solved, precision):
    case, model, oracle = solved
    for of in TARGETS:
        for verb, lag in ((ka.predict, -1), (ka.filter, 0), (ka.smooth, len(case.y))):
            expected = oracle.lagged(lag, of)
            for cov in ("full", "diag", None):
                estimate = verb(model, case.y, of=of, cov=cov, precision=precision)
                assert_moments(estimate, expected)
                assert_close(estimate.loglike, oracle.loglike)


def test_lag_one(solved, precision):
    case, model, oracle = solved
    for cov, method in (("full", None), (None, None), ("diag", "rts")):
        estimate = ka.smooth(model, case.y, lag_one=True, cov=cov, method=method, precision=precision)
        assert_moments(estimate, oracle.smoothed())
        assert_close(estimate.lag_one_cov, oracle.lag_one())


def test_fixed_lag(solved):
    case, model, oracle = solved
    for lag, of in (*itertools.product((0, 1, 2, 5, 6, 50), ["state"]), *itertools.product([2], TARGETS)):
        assert_moments(ka.smooth(model, case.y, lag=lag, of=of), oracle.lagged(lag, of))


def test_fixed_point(solved, precision):
    case, model, oracle = solved
    for at, of in ((0, "state"), (6, "state"), *itertools.product([3], TARGETS)):
        estimate = ka.fixed_point(model, case.y, at=at, of=of, precision=precision)
        assert_moments(estimate, oracle.stacked([(at, t + 1) for t in range(at, 7)], of))
        assert_close(estimate.loglike, oracle.loglike)


def test_forecast(solved, precision):
    case, model, oracle = solved
    for of in ("observation", "state", "signal"):
        estimate = ka.forecast(model, case.y[:4], 3, of=of, precision=precision)
        assert_moments(estimate, oracle.stacked([(t, 4) for t in (4, 5, 6)], of))


def test_impute(solved, precision):
    case, model, oracle = solved
    estimate, seen = ka.impute(model, case.y, precision=precision), ~np.isnan(case.y)
    assert_moments(estimate, oracle.smoothed("observation"))
    assert (estimate.mean[seen] == case.y[seen]).all()
    assert (estimate.var[seen] == 0).all()


def test_innovations(solved, precision):
    case, model, oracle = solved
    mean, cov = oracle.lagged(-1, "observation")
    result = ka.innovations(model, case.y, precision=precision)
    assert_moments(result, (case.y - mean, cov))
    assert_close(result.standardized, oracle.white, 1e-7)


def has_information_form(case):
    """Whether the data have a density given each state: cells that are determined must not depend on the state."""
    given = [later_data(case, t, np.zeros(case.n)) for t in range(len(case.y))]
    spent = [later_data(case, t, None) for t in range(len(case.y))]
    return all(counted(a) == counted(b) for a, b in zip(given, spent, strict=True))


def counted(oracle):
    return (~np.isnan(oracle.white)).sum()


def later_data(case, t, x):
    """The oracle of y[t:], where x[t] = x, or is standard normal."""
    A, C, Q, R, S = (m[t:] if m.ndim == 3 else m for m in (case.A, case.C, case.Q, case.R, case.S))
    b, d = (v[t:] if v.ndim == 2 else v for v in (case.b, case.d))
    return Oracle(type(case)(A, C, Q, R, case.y[t:], S, b, d, x, np.eye(case.n) * (x is None)))


def test_backward_and_two_filters(solved):
    case, model, oracle = solved
    if not has_information_form(case):
        for call in (ka.backward, lambda *given: ka.smooth(*given, method="two-filter")):
            with pytest.raises(ValueError, match=r"information form does not exist at step \d"):
                call(model, case.y)
        return
    information, rng = ka.backward(model, case.y), np.random.default_rng(0)
    for t in (0, 3, 6):
        x = rng.standard_normal(case.n)
        found = information.log_scale[t] + information.vector[t] @ x - x @ information.matrix[t] @ x / 2
        assert_close(found, later_data(case, t, x).loglike)
    for of in TARGETS:
        assert_moments(ka.smooth(model, case.y, method="two-filter", of=of), oracle.smoothed(of))
    assert_close(ka.smooth(model, case.y, method="two-filter", lag_one=True).lag_one_cov, oracle.lag_one())


def test_bridge(solved, precision):
    case, model, oracle = solved
    smoothed_mean, smoothed_cov = oracle.smoothed()
    end = np.nan_to_num(smoothed_mean[-1] + np.nan_to_num(smoothed_cov[-1], posinf=0) @ np.ones(case.n) / 4)
    mean, cov = oracle.given[-1]
    for look, value in zip(oracle.maps["state"][-1], oracle.convert(end), strict=True):
        spread = cov @ look
        if (variance := look @ spread) > 1e-60:
            mean, cov = mean + spread * ((value - look @ mean) / variance), cov - np.outer(spread, spread / variance)
    pinned = Oracle(case)
    pinned.given[-1] = mean, cov
    for of in ("state", "observation"):
        assert_moments(ka.bridge(model, case.y, end=end, of=of, precision=precision), pinned.smoothed(of), 1e-7)


@pytest.mark.parametrize("as_series", [False, True])
def test_sample(solved, as_series):
    """One draw of many series comes from the smoother, and many draws from square roots."""
    case, model, oracle = solved
    y, size = (np.broadcast_to(case.y, (20_000, *case.y.shape)), None) if as_series else (case.y, 20_000)
    draws = ka.sample(model, y, size, rng=1).reshape(20_000, -1)
    mean, cov = oracle.path()
    known = np.isfinite(mean)
    assert (np.isnan(draws) == ~known).all()
    errors, cov = draws[:, known] - mean[known], cov[np.ix_(known, known)]
    std = np.sqrt(cov.diagonal().clip(0)) + 1e-8 * (1 + np.abs(mean[known]).max(initial=0))
    assert (np.abs(errors.mean(0)) < 5.5 * std / np.sqrt(20_000)).all()
    assert (np.abs(errors.T @ errors / 20_000 - cov) < 8 * np.outer(std, std) / np.sqrt(20_000)).all()


@pytest.mark.parametrize("noise", ["independent", "full", "correlated"])
@pytest.mark.parametrize(
    ("n", "p"),
    [*itertools.product(range(1, 10), range(1, 5)), (12, 1), (16, 4), (17, 9), (33, 5), (70, 3), (3, 21), (9, 40)],
)
def test_every_kernel_size(n, p, noise):
    case = random_case([n, p], n, p, 6, noise, varying=(n + p) % 3 == 0)
    case.y[2], case.y[4] = np.nan, np.nan_to_num(case.y[4])
    model, oracle = case.model(), Oracle(case, exact=False)
    for precision in ("auto", "careful"):
        assert_close(ka.loglike(model, case.y, precision=precision), oracle.loglike)
        assert_moments(ka.filter(model, case.y, precision=precision), oracle.lagged(0))
        assert_moments(ka.impute(model, case.y, precision=precision), oracle.smoothed("observation"))
        smoothed = ka.smooth(model, case.y, lag_one=True, precision=precision)
        assert_moments(smoothed, oracle.smoothed())
        assert_close(smoothed.lag_one_cov, oracle.lag_one())


@pytest.mark.parametrize("missing", [slice(0, None, 16), [15, 17, 31, 33], slice(16, 32), slice(17), slice(30, 66)])
@pytest.mark.parametrize(("n", "p"), [(5, 35), (8, 65), (11, 131)])
def test_gaps_at_the_edges_of_the_panels_of_cells(n, p, missing):
    case = random_case(1, n, p, 4, "correlated")  # which is never projected
    case.y[:] = np.nan_to_num(case.y)
    case.y[1:3, missing] = np.nan
    model, oracle = case.model(), Oracle(case, exact=False)
    assert_close(ka.loglike(model, case.y, precision="fast"), oracle.loglike)
    assert_moments(ka.filter(model, case.y, precision="fast"), oracle.lagged(0))
    assert_moments(ka.smooth(model, case.y, precision="fast"), oracle.smoothed())


def test_sizes_that_go_to_blas(precision):
    case = random_case(0, 260, 20, 3, "full")
    model, oracle = case.model(), Oracle(case, exact=False)
    assert_moments(ka.filter(model, case.y, precision=precision), oracle.lagged(0))
    smoothed = ka.smooth(model, case.y, lag_one=True, precision=precision)
    assert_moments(smoothed, oracle.smoothed())
    assert_close(smoothed.lag_one_cov, oracle.lag_one())


@pytest.mark.parametrize(("n", "p"), [(12, 1), (13, 2), (29, 3), (67, 1)])
def test_sparse_transitions(n, p):
    case = random_case(n, n, p, 8)
    case.A = np.eye(n, k=-1)
    case.A[0, : n // 2], case.A[n // 2] = -0.25, 0
    model, oracle = case.model(), Oracle(case, exact=False)
    assert_moments(ka.filter(model, case.y), oracle.lagged(0))
    assert_moments(ka.smooth(model, case.y), oracle.smoothed())
    assert_close(ka.smooth(model, case.y, lag_one=True).lag_one_cov, oracle.lag_one())


@pytest.mark.parametrize("noise", ["independent", "correlated"])
@pytest.mark.parametrize(("n", "p", "varying"), [(1, 1, False), (3, 2, True), (2, 5, False)])
def test_complex_models(n, p, varying, noise, precision):
    case = random_case(3, n, p, 6, noise, varying=varying, dtype=complex)
    model, oracle, y = case.model(), Oracle(case, exact=False), case.y
    assert_close(ka.loglike(model, y, per_step=True, precision=precision), oracle.step_loglikes)
    for of in TARGETS:
        for verb, lag in ((ka.predict, -1), (ka.filter, 0), (ka.smooth, 6)):
            assert_moments(verb(model, y, of=of, precision=precision), oracle.lagged(lag, of))
    assert_moments(ka.smooth(model, y, lag=2, cov="diag"), oracle.lagged(2))
    assert_moments(ka.smooth(model, y, method="two-filter"), oracle.smoothed())
    assert_close(ka.smooth(model, y, lag_one=True, precision=precision).lag_one_cov, oracle.lag_one())
    assert_moments(ka.fixed_point(model, y, 4), oracle.stacked([(4, 5), (4, 6)]))
    assert_moments(ka.forecast(model, y[:5], 1), oracle.stacked([(5, 5)], "observation"))
    assert_close(ka.innovations(model, y, precision=precision).standardized, oracle.white)
    assert_close(ka.bridge(model, y, np.full(n, 1 + 2j)).mean[-1], np.full(n, 1 + 2j))

    x, information = case.mean, ka.backward(model, y)
    found = information.log_scale[0] + information.vector[0].conj() @ x - x.conj() @ information.matrix[0] @ x / 2
    assert_close(found.real, ka.loglike(model.replace(prior=ka.Gaussian(x, 0)), y))

    mean, cov = oracle.path()
    errors = ka.sample(model, y, size=20_000, rng=0).reshape(20_000, -1) - mean
    assert_close(errors.T @ errors.conj() / 20_000, cov, 0.05)
    assert_close(errors.T @ errors / 20_000 + cov, cov, 0.05)  # circular
