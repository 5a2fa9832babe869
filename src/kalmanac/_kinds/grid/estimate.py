"""Estimates that hold their whole distribution."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._model.covariance import variances
from ..._stored import stored
from ..._verbs.estimate import Estimate
from ..._verbs.origin import Origin
from ..quantiles import cell_quantile
from ..results import row_blocks
from .cells import Cells


@stored("grid estimate")
class GridEstimate(Estimate):
    """An `Estimate` with the distribution at each step on the G points of a grid. Its `interval` comes from that.

    Attributes
    ----------
    probabilities : ndarray, shape (..., T, G)
        Of each point's cell. With several axes, the points are their product in C order.
    grid : ndarray, shape (G,) or (G, n)
        The points. For an observation they are the model's `outcomes`.
    """

    def __init__(self, chances: Array, cells: Cells, cov: str | None, loglike: float | Array, origin: Origin) -> None:
        self.probabilities, self.grid, self._cells = chances, cells.arguments, cells
        n, rows = len(cells.shape), chances.reshape(-1, chances.shape[-1])
        mean, spread = np.empty((len(rows), n)), np.empty((len(rows) if cov else 0, n, n))
        for block in row_blocks(len(rows), cells.points.size):
            if cov:
                mean[block], spread[block] = cells.moments(rows[block])
            else:
                mean[block] = rows[block] @ cells.points
        full = spread.reshape(*chances.shape[:-1], n, n) if cov else None
        var = variances(np.asarray(full)).copy() if cov == "diag" else None
        super().__init__(mean.reshape(*chances.shape[:-1], n), full if cov == "full" else None, var, loglike, origin)

    @property
    def density(self) -> Array:
        """The probabilities over their cells' sizes, shape (..., T, G)."""
        return self.probabilities / self._cells.volumes

    def _tails(self, level: float, std: Array) -> tuple[Array, Array]:
        rows = self.probabilities.reshape(-1, len(self.grid))
        lower, upper = np.empty((2, len(rows), std.shape[-1]))
        for i in range(std.shape[-1]):
            begins, ends = self._cells.borders(i)
            for block in row_blocks(*rows.shape):
                chances = self._cells.marginal(rows[block], i)
                lower[block, i] = cell_quantile(level, chances, begins, ends)
                upper[block, i] = cell_quantile(level, chances[:, ::-1], ends[::-1], begins[::-1])
        return lower.reshape(std.shape), upper.reshape(std.shape)


@stored("grid information")
@dataclass(frozen=True)
class GridInformation:
    """What `backward` gives for a `GridModel`: the density of ``y[t:]`` given that ``x[t]`` is point g of the grid is
    ``exp(log_scale[t]) * likelihood[t, g]``.

    Attributes
    ----------
    likelihood : ndarray, shape (..., T, G)
    log_scale : ndarray, shape (..., T)
    """

    likelihood: Array
    log_scale: Array
