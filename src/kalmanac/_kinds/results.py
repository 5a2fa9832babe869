"""Estimates that are mixtures of Gaussians, and paths through regimes."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._arrays import Array
from .._stored import stored
from .._verbs.estimate import Estimate
from .._verbs.origin import Origin
from .quantiles import mixture_quantile

# Some rows of an estimate: their place in it, and the weights (m, K), means and variances (m, K, q) of their Gaussians.
Piece = tuple[Any, Array, Array, Array]
PIECE_SIZE = 1 << 16


class Parts(Protocol):
    @property
    def weights(self) -> Array: ...

    def pieces(self) -> Iterator[Piece]:
        """Of all rows that are not a single Gaussian."""


def row_blocks(rows: int, numbers_per_row: int) -> Iterator[slice]:
    length = 1 + PIECE_SIZE // numbers_per_row
    return (slice(first, min(first + length, rows)) for first in range(0, rows, length))


@stored("listed parts")
@dataclass
class ListedParts:
    weights: Array  # (..., T, K)
    means: Array  # (..., T, K, q)
    variances: Array

    def pieces(self) -> Iterator[Piece]:
        *leading, rows, count, size = self.means.shape
        for series in np.ndindex(*leading):
            for block in row_blocks(rows, count * size):
                place = (*series, block)
                yield place, self.weights[place], self.means[place], self.variances[place]


@stored("mixture estimate")
class MixtureEstimate(Estimate):
    """An `Estimate` whose distribution at each step is a mixture of K Gaussians. Its `interval` is the mixture's own.

    Attributes
    ----------
    regimes : ndarray, shape (..., T, K), or None
        For a `SwitchingModel`: the probability of each regime, given the same data as that row's estimate.
    """

    def __init__(
        self,
        mean: Array,
        cov: Array | None,
        var: Array | None,
        loglike: float | Array,
        origin: Origin,
        parts: Parts | None,
        regimes: Array | None = None,
    ) -> None:
        super().__init__(mean, cov, var, loglike, origin)
        self._parts, self.regimes = parts, regimes

    @property
    def weights(self) -> Array:
        """The probability of each component of the prior, or regime, given each row's data: shape (..., T, K)."""
        if self.regimes is not None:
            return self.regimes
        assert self._parts is not None
        return self._parts.weights

    def _tails(self, level: float, std: Array) -> tuple[Array, Array]:
        assert self._parts is not None
        lower, upper = super()._tails(level, std)
        for place, weights, means, variances in self._parts.pieces():
            if np.iscomplexobj(means):
                means, variances = np.ascontiguousarray(means).view(float), np.repeat(variances / 2, 2, axis=-1)
            known = np.asarray(np.isfinite(variances).all(1))
            means, stds = (np.where(known[..., None], part.swapaxes(1, 2), 0) for part in (means, np.sqrt(variances)))
            for edge, sign in ((lower.view(float), 1), (upper.view(float), -1)):
                found = sign * mixture_quantile(level, weights[:, None], sign * means, stds)
                edge[place] = np.where(known, found, edge[place])
        return lower, upper

    def _columns(self) -> list[tuple[Hashable, Array]]:
        regimes: Any = [] if self.regimes is None else np.moveaxis(self.regimes, -1, 0)
        return [*super()._columns(), *((f"regime_{j}", chances) for j, chances in enumerate(regimes))]


@stored("regime path")
class RegimePath(np.ndarray[Any, np.dtype[np.float64]]):
    """An array of states (..., T, n), with the regimes that it went through. What is derived from it has none.

    Attributes
    ----------
    regimes : ndarray of int, shape (..., T)
    """

    regimes: Array | None = None

    def _fields(self) -> dict[str, Any]:
        return {"states": np.asarray(self), "regimes": self.regimes}

    @staticmethod
    def _from_fields(states: Array, regimes: Array | None) -> "RegimePath":
        return path_through(states, regimes)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array) if array.ndim else array[()]


def path_through(states: Array, regimes: Array | None) -> RegimePath:
    path = states.view(RegimePath)
    path.regimes = regimes
    return path
