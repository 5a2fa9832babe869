"""Models whose structure spares an expert some arithmetic, and the recursions that a user may name."""

from functools import partial

import numpy as np
from scipy import linalg

import kalmanac as ka
from benchmarks import by_hand, peers
from benchmarks.suite import problems
from kalmanac.components import noise, seasonal, trend

HOURLY = trend() + seasonal(168) + noise()
VARIANCES = {"level_var": 0.1, "slope_var": 0.001, "seasonal_var": 0.05, "noise_var": 1.0}


def hourly_loglike(rng):
    """Differenced, the series is a moving average, whose covariance is a band."""
    y = problems.seasonal(168, 8760)[1][:, 0]

    def theirs():
        week, bend = np.ones(168), np.array([1.0, -2, 1])
        both = np.convolve(week, bend)
        band = np.zeros(len(both))
        for variance, weights in zip(VARIANCES.values(), (np.convolve(week, [1, -1]), week, bend, both), strict=True):
            band[: len(weights)] += variance * np.convolve(weights, weights[::-1])[len(weights) - 1 :]
        differences = np.convolve(y, both, "valid")
        bands = np.tile(band, (len(differences), 1)).T
        factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
        white = linalg.blas.dtbsv(len(band) - 1, factor, differences, lower=1)
        return -(white @ white + len(y) * np.log(2 * np.pi)) / 2 - np.log(factor[0]).sum() - np.log(168**2)

    return lambda: ka.loglike(HOURLY.model(VARIANCES), y), theirs


def hourly_smooth(rng):
    from statsmodels.tsa.statespace import kalman_smoother, structural

    y = problems.seasonal(168, 2000)[1]
    peer = structural.UnobservedComponents(y, "lltrend", seasonal=168, use_exact_diffuse=True)
    peer.update(np.roll([*VARIANCES.values()], 1))
    peer.ssm.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV

    def theirs():
        peer.ssm._filter()
        return np.asarray(peer.ssm._smooth().smoothed_state).T

    return lambda: ka.smooth(HOURLY.model(VARIANCES), y, cov="diag", threads=1).mean, theirs


def stationary(rng):
    model, y = problems.dense(256, 4, 300)
    prior = ka.Gaussian(0, linalg.solve_discrete_lyapunov(model.transition, model.process_cov))
    ours = partial(ka.loglike, model.replace(prior="stationary"), y)
    return ours, next(peers.statsmodels("loglike", model.replace(prior=prior), y, filter_chandrasekhar=True))


def unstructured(rng):
    model, transition = problems.dense(128, 8, 1)[0], rng.standard_normal((128, 128))
    transition *= 0.95 / np.abs(np.linalg.eigvals(transition)).max()
    model, y = problems.with_data(model.replace(transition=transition), 2000, None, 0.1, rng)
    return lambda: ka.loglike(model.replace(), y), *peers.statsmodels("loglike", model, y)


def filtered(n, p, series, steps, rng):
    model, y = problems.dense(n, p, steps, series, gaps=0.1, diagonal=True)
    matrices = model.transition, model.observation, model.process_cov, model.obs_cov.diagonal().copy()
    loop = by_hand.filter_of_shape(n, p)

    def theirs():
        means, covs = np.empty((series, steps, n)), np.empty((series, steps, n, n))
        loop(*matrices, y, means, covs)
        return means

    return lambda: ka.filter(model, y, threads=1).mean, theirs


def named(method, n, p, steps, rng):
    model, y = problems.dense(n, p, steps, gaps=0.1)
    theirs = [lambda way=way: way()[0] for way in peers.statsmodels("smooth", model, y)]
    return lambda: ka.smooth(model, y, method=method, threads=1).mean, *theirs


JOBS = {
    "hourly-loglike": (hourly_loglike, "A trend and a week of hours, over a year", "SciPy", 5),
    "hourly-smooth": (hourly_smooth, "The same over 2,000 hours, with variances", "statsmodels", 100),
    "stationary-256x4": (stationary, "The likelihood of 300 steps, beside Chandrasekhar's", "statsmodels", 10),
    "dense-128x8": (unstructured, "The likelihood of 2,000 steps with gaps", "statsmodels", 6),
    "long-2x1": (partial(filtered, 2, 1, 1, 200_000), "Filter 200,000 steps with gaps", "Numba", 2),
    "long-4x2": (partial(filtered, 4, 2, 1, 200_000), "The same", "Numba", 2.5),
    "stubs-2x1": (partial(filtered, 2, 1, 40_000, 5), "Filter 40,000 series of 5 steps", "Numba", 2),
    "fleet-8x4": (partial(filtered, 8, 4, 200, 100), "Filter 200 series of 100 steps", "Numba", 4),
    "rts-4x2": (partial(named, "rts", 4, 2, 20_000), "Smooth 20,000 steps with gaps", "statsmodels", 8),
    "rts-32x8": (partial(named, "rts", 32, 8, 1000), "Smooth 1,000 steps with gaps", "statsmodels", 1.5),
    "two-filter-4x2": (partial(named, "two-filter", 4, 2, 20_000), "As `rts-4x2`", "statsmodels", 5),
    "two-filter-32x8": (partial(named, "two-filter", 32, 8, 1000), "As `rts-32x8`", "statsmodels", 1),
}
