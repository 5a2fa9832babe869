"""Quantiles of distributions that are not Gaussian."""

import numpy as np

from .._arrays import Array


def mixture_quantile(level: float, weights: Array, means: Array, stds: Array) -> Array:
    """Of mixtures of K normal laws, all (..., K), by Newton's method within a bracket. A law may be a point."""
    from scipy.special import ndtr, ndtri

    shape = means.shape[:-1]
    weights, means, stds = (part.reshape(-1, means.shape[-1]) for part in np.broadcast_arrays(weights, means, stds))
    own = means + ndtri(level) * stds
    low, high = np.where(weights > 0, own, np.inf).min(1), np.where(weights > 0, own, -np.inf).max(1)
    at = (weights * own).sum(1).clip(low, high)
    fine = 1e-13 * ((weights * stds).sum(1) + 1e-3 * (high - low)) + 2 * np.spacing(np.abs(at))
    open_ = np.flatnonzero(high - low > fine)
    for attempt in range(200):
        if not len(open_):
            break
        x, std = at[open_], stds[open_]
        with np.errstate(all="ignore"):
            z = np.nan_to_num((x[:, None] - means[open_]) / std, nan=np.inf)
            excess = (weights[open_] * ndtr(z)).sum(1) - level
            density = np.where(std > 0, weights[open_] * np.exp(-z * z / 2) / std, 0).sum(1) / np.sqrt(2 * np.pi)
            step = -excess / density
        below, above = np.where(excess < 0, x, low[open_]), np.where(excess < 0, high[open_], x)
        trusted = (below <= x + step) & (x + step <= above) & (attempt < 12 or attempt % 2 == 0)
        low[open_], high[open_], at[open_] = below, above, np.where(trusted, x + step, (below + above) / 2)
        open_ = open_[(above - below > fine[open_]) & ~(trusted & (np.abs(step) <= fine[open_]))]
    return at.reshape(shape)


def cell_quantile(level: float, chances: Array, lower: Array, upper: Array) -> Array:
    """Of chances (T, G), each spread evenly over its cell. The cells are in order, rising or falling."""
    sums = chances.cumsum(1)
    cell = (sums < level).sum(1, keepdims=True).clip(max=len(lower) - 1)
    beyond = (np.take_along_axis(sums, cell, 1) - level) / np.take_along_axis(chances, cell, 1)
    return (upper[cell] - beyond * (upper - lower)[cell])[:, 0]
