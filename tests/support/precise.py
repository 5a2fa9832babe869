"""The textbook filter and smoother in mpmath, with so many digits that no cancellation matters. For long series."""

from dataclasses import dataclass

import mpmath
import numpy as np

DIGITS, FLAT, UNKNOWN, ZERO = 560, 10**200, 1e130, 1e-140
precisely = np.vectorize(lambda value: mpmath.mpf(float(value)), otypes=[object])


@dataclass
class Answers:
    """The log-likelihood, and pairs of means and variances."""

    loglike: float
    predicted: tuple
    filtered: tuple
    smoothed: tuple
    signal: tuple


def rounded(moments):
    mean, var = np.array([m for m, _ in moments], float), np.array([c.diagonal() for _, c in moments], float)
    return np.where(var > UNKNOWN, np.nan, mean), np.where(var > UNKNOWN, np.inf, np.where(var > ZERO, var, 0))


@mpmath.workdps(DIGITS)
def solve_precisely(case):
    """Each step conditions the joint Gaussian of (x, x⁺, y) on its cells, and the smoother differentiates that."""
    n, a = case.n, precisely(case.mean)
    P = precisely(case.cov) + np.diag(precisely(case.flat) * FLAT)
    deviance, steps, filtered = mpmath.mpf(0), [], []
    for t, y in enumerate(case.y):
        A, C, noise, b, d = map(precisely, case.at(t))
        G = np.vstack([precisely(np.eye(n)), A, C])
        mean, cov, cells = G @ a + np.r_[[0] * n, b, d], G @ P @ G.T + np.pad(noise, (n, 0)), []
        for j in 2 * n + np.flatnonzero(~np.isnan(y)):
            variance, error = cov[j, j], float(y[j - 2 * n]) - mean[j]
            if variance > ZERO:
                gain = cov[j] / variance
                mean, cov = mean + gain * error, cov - np.outer(gain, cov[j])
                deviance += (
                    mpmath.log(2 * mpmath.pi * variance / (FLAT if variance > UNKNOWN else 1)) + error**2 / variance
                )
                cells.append((j - n, gain[n:], error, variance))
        steps.append((a, P, G[n:], d, cells))
        filtered.append((mean[:n], cov[:n, :n]))
        a, P = mean[n : 2 * n], cov[n : 2 * n, n : 2 * n]
    r, N, smoothed, signal = precisely(np.zeros(n)), precisely(np.zeros((n, n))), [], []
    for a, P, G, d, cells in reversed(steps):
        r, N = np.pad(r, (0, case.p)), np.pad(N, (0, case.p))
        for j, gain, error, variance in reversed(cells):
            r[j] += error / variance - gain @ r
            N[j] -= gain @ N
            N[:, j] -= N @ gain
            N[j, j] += 1 / variance
        r, N = G.T @ r, G.T @ N @ G
        mean, cov = a + P @ r, P - P @ N @ P
        smoothed.append((mean, cov))
        signal.append((G[n:] @ mean + d, G[n:] @ cov @ G[n:].T))
    predicted = [step[:2] for step in steps]
    return Answers(float(-deviance / 2), *map(rounded, (predicted, filtered, smoothed[::-1], signal[::-1])))


def likelihood_error(found, truth, steps):
    return abs(found - truth) / (abs(truth) + steps)


def moment_error(mean, var, truth, floor=0.0):
    """The largest error of a mean in standard deviations, or of a variance relative to itself."""
    true_mean, true_var = truth
    known = np.isfinite(true_var)
    if not (np.array_equal(known, np.isfinite(var)) and np.array_equal(known, np.isfinite(mean))):
        return np.inf
    spread = true_var[known] + floor + 1e-300
    storage = 1e-6 * np.abs(np.where(known, true_mean, 0))  # a float holds a mean to 1e-16 of itself, and not more
    storage = np.maximum(storage, np.median(storage, axis=0))[known]
    mean_error = np.abs(mean[known] - true_mean[known]) / (np.sqrt(spread) + storage)
    return max(mean_error.max(initial=0), (np.abs(var[known] - true_var[known]) / spread).max(initial=0))
