"""Models whose structure spares an expert some arithmetic, and the recursions that a user may name."""

from functools import partial

import numpy as np
from scipy import linalg

import kalmanac as ka
from benchmarks import peers
from benchmarks.races import Race
from benchmarks.races.calls import agrees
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

    return lambda: ka.loglike(HOURLY.model(VARIANCES), y), {"SciPy's banded Cholesky": [theirs]}


def hourly_smooth(rng):
    from statsmodels.tsa.statespace import kalman_smoother, structural

    y = problems.seasonal(168, 2000)[1]
    peer = structural.UnobservedComponents(y, "lltrend", seasonal=168, use_exact_diffuse=True)
    peer.update(np.roll([*VARIANCES.values()], 1))
    peer.ssm.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV

    def theirs():
        peer.ssm._filter()
        return np.asarray(peer.ssm._smooth().smoothed_state).T

    return lambda: ka.smooth(HOURLY.model(VARIANCES), y, cov="diag", threads=1).mean, {"statsmodels": [theirs]}


def stationary(rng):
    model, y = problems.dense(256, 4, 300)
    prior = ka.Gaussian(0, linalg.solve_discrete_lyapunov(model.transition, model.process_cov))
    ways = partial(peers.statsmodels, "loglike", model.replace(prior=prior), y)
    theirs = {"statsmodels, Chandrasekhar": [*ways(filter_chandrasekhar=True)], "statsmodels": [*ways()]}
    return partial(ka.loglike, model.replace(prior="stationary"), y), theirs


def unstructured(rng):
    model, transition = problems.dense(128, 8, 1)[0], rng.standard_normal((128, 128))
    transition *= 0.95 / np.abs(np.linalg.eigvals(transition)).max()
    model, y = problems.with_data(model.replace(transition=transition), 2000, None, 0.1, rng)
    return lambda: ka.loglike(model.replace(), y), peers.ways("loglike", model, y)


def named(method, n, p, steps, rng):
    """The peers smooth in their own ways."""
    model, y = problems.dense(n, p, steps, gaps=0.1)
    return partial(ka.smooth, model, y, method=method, threads=1), peers.ways("smooth", model, y)


def smoother(what, *sizes):
    return Race(what, partial(named, *sizes), partial(agrees, "smooth"))


RACES = {
    "hourly-loglike": Race("Likelihood of a trend and a week of hours, over a year", hourly_loglike),
    "hourly-smooth": Race("Smooth 2,000 of those hours, with variances", hourly_smooth),
    "stationary": Race("Likelihood, 256 × 4, 300 steps from a stationary start", stationary),
    "dense": Race("Likelihood, 128 × 8, 2,000 steps with gaps", unstructured),
    "rts-4x2": smoother('`method="rts"`, 4 × 2, 20,000 steps with gaps', "rts", 4, 2, 20_000),
    "rts-32x8": smoother("The same, 32 × 8, 1,000 steps", "rts", 32, 8, 1000),
    "two-filter-4x2": smoother('`method="two-filter"`, 4 × 2, 20,000 steps with gaps', "two-filter", 4, 2, 20_000),
    "two-filter-32x8": smoother("The same, 32 × 8, 1,000 steps", "two-filter", 32, 8, 1000),
}
