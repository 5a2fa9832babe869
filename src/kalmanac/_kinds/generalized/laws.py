"""An observation whose signal is Gaussian: its moments and quantiles. And draws of it, given the signal."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._model.covariance import variances

# The edges of the panels of a quadrature, in deviations of the signal and in widths of the law's own rise.
EDGES = np.array([-7.5, -3, 0, 3, 7.5])
NODES, TERMS, BLOCK = 8, 24, 4096


class Cells(NamedTuple):
    """Each is an array of one shape."""

    mean: Array  # of the signal
    std: Array
    size: Array
    shape: Array

    def take(self, rows: Array) -> "Cells":
        return Cells(*(own[rows] for own in self))


def _quadrature(cells: Cells, centre: Array, width: Array) -> tuple[Array, Array]:
    """Standardised signals and their weights (..., nodes), for a function that turns within some widths of a centre."""
    with np.errstate(all="ignore"):
        turns = np.nan_to_num(
            (centre[..., None] + width[..., None] * EDGES - cells.mean[..., None]) / cells.std[..., None]
        )
    edges = np.sort(np.concatenate([turns.clip(EDGES[0], EDGES[-1]), EDGES + 0 * turns], -1))
    (nodes, weights), half = np.polynomial.legendre.leggauss(NODES), np.diff(edges)[..., None] / 2
    points = edges[..., :-1, None] + half * (1 + nodes)
    masses = (half * weights * np.exp(-(points**2) / 2)).reshape(*centre.shape, half.shape[-2] * NODES)
    return points.reshape(masses.shape), masses / masses.sum(-1, keepdims=True)


def _binomial_moments(cells: Cells, cov: Array) -> tuple[Array, Array]:
    """Two cells' covariance is Mehler's series in the correlation of their signals."""
    from scipy.special import expit

    points, weights = _quadrature(cells, np.zeros_like(cells.mean), np.ones_like(cells.mean))
    chances = expit(cells.mean[..., None] + cells.std[..., None] * points)
    chance, std = (weights * chances).sum(-1), np.where(cells.std > 0, cells.std, 1)
    correlation, joint = cov / std[..., None] / std[..., None, :], np.zeros(cov.shape)
    earlier, hermite = np.ones_like(points), points
    for order in range(1, TERMS * (cov.shape[-1] > 1)):
        term = cells.size * (weights * chances * hermite).sum(-1)
        joint += term[..., None] * term[..., None, :] * correlation**order
        earlier, hermite = hermite, (points * hermite - order**0.5 * earlier) / (order + 1) ** 0.5
    spread = (weights * (chances - chance[..., None]) ** 2).sum(-1)
    var = cells.size * (chance * (1 - chance) + (cells.size - 1) * spread)
    return cells.size * chance, np.where(np.eye(cov.shape[-1]), var[..., None], joint)


def moments(law: str, cells: Cells, cov: Array) -> tuple[Array, Array]:
    """Means (..., p) and covariances (..., p, p), given the signals' covariances. Student's mean is its centre."""
    if law == "binomial":
        return _binomial_moments(cells, cov)
    if law == "student":
        mean, own = cells.mean, np.where(cells.shape > 2, cells.size * cells.shape / (cells.shape - 2), np.inf)
    else:
        mean = cells.size * np.exp(cells.mean + variances(cov) / 2)
        cov, own = (
            mean[..., None] * mean[..., None, :] * np.expm1(cov),
            mean + cells.shape * mean**2 * np.exp(variances(cov)),
        )
    return mean, cov + np.where(np.eye(cov.shape[-1]), own[..., None], 0)


def chance_up_to(law: str, cells: Cells, value: Array) -> Array:
    """P(y <= value), for arrays (m,)."""
    from scipy import special

    if law == "student":
        centre, width = value, np.sqrt(cells.size)
    elif law == "binomial":
        successes, failures = value + 1, np.maximum(cells.size - value, 1)
        centre, width = np.log(successes / failures), np.sqrt(1 / successes + 1 / failures)
    else:
        centre, width = np.log((value + 1) / cells.size), np.sqrt(1 / (value + 1) + cells.shape)
    points, weights = _quadrature(cells, centre, width)
    mean, std, size, shape, y = (own[:, None] for own in (*cells, value))
    signal = mean + std * points
    if law == "student":
        chances = special.stdtr(shape, (y - signal) / np.sqrt(size))
    elif law == "binomial":
        chances = np.where(y < size, special.betainc(np.maximum(size - y, 1), y + 1, special.expit(-signal)), 1)
    elif law == "poisson":
        chances = special.pdtr(y, size * np.exp(signal))
    else:
        shape = np.maximum(shape, 1e-12)
        chances = 1 - special.betainc(y + 1, 1 / shape, special.expit(signal + np.log(size * shape)))
    return (weights * chances).sum(1)


def _quantile(law: str, cells: Cells, level: float) -> Array:
    """By doubling a bracket and then halving it. That of a count is the least whose chance reaches the level."""
    if law == "student":
        reach, rows = np.sqrt(cells.std**2 + cells.size), np.arange(len(cells.mean))
        low, high, fine = cells.mean - reach, cells.mean + reach, 1e-6 * reach
    else:
        rows, low, high, fine = np.arange(len(cells.mean)), np.full(len(cells.mean), -1.0), np.zeros(len(cells.mean)), 1
    for end, sign in ((high, 1), (low, -1))[: 1 + (law == "student")]:
        own = rows
        while len(
            own := own[(sign * (chance_up_to(law, cells.take(own), end[own]) - level) < 0) & np.isfinite(end[own])]
        ):
            end[own] += sign * (high - low)[own]
    while len(rows := np.flatnonzero(high - low > fine + 1e-12 * np.abs(high))):
        middle = (low[rows] + high[rows]) / 2
        middle = middle if law == "student" else np.floor(middle)
        is_enough = chance_up_to(law, cells.take(rows), middle) >= level
        low[rows], high[rows] = np.where(is_enough, low[rows], middle), np.where(is_enough, middle, high[rows])
    return high


def quantile(law: str, cells: Cells, level: float) -> Array:
    """For arrays (m,)."""
    blocks = np.array_split(np.arange(len(cells.mean)), 1 + len(cells.mean) // BLOCK)
    with np.errstate(all="ignore"):
        return np.concatenate([_quantile(law, cells.take(rows), level) for rows in blocks])


def draw(law: str, signal: Array, size: Array, shape: Array, rng: np.random.Generator) -> Array:
    from scipy.special import expit

    if law == "student":
        return signal + np.sqrt(size) * rng.standard_t(shape, signal.shape)
    if law == "binomial":
        return rng.binomial(size.astype(np.int64), expit(signal)).astype(float)
    with np.errstate(over="ignore"):
        mean = size * np.exp(signal)
    if law == "negative_binomial":
        mean *= rng.gamma(1 / (shape := np.maximum(shape, 1e-30)), shape, signal.shape)
    if not mean.max(initial=0) < 1e18:
        raise ValueError(f"the signal reaches {signal.max():.3g}, the log of a mean too large to draw counts from")
    return rng.poisson(mean).astype(float)
