"""Turin's skeleton: the hidden Markov chain that a continuous state becomes on a grid."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array, as_numbers, first_true
from ..._memory import allocate
from ..._model.model import Model
from ..._model.shapes import counted
from ..._stored import stored
from ..._verbs.kinds import Kind
from ..chain import Chain
from ..chances import logarithm
from ..results import row_blocks
from .cells import Cells
from .estimate import GridEstimate


@stored("grid model")
class GridModel(Kind[GridEstimate, Array]):
    """A model with any densities, whose state is rounded to the G points of a grid. It gives a `GridEstimate`.

    The functions get arrays that broadcast against each other. A state has a last axis of length n if `grid` is a
    tuple, and a row has one of length p if the data have several columns.

    Parameters
    ----------
    grid : array_like of shape (G,), or a tuple of n such axes
        Increasing points, evenly spaced or not. A step costs G².
    transition : callable
        ``transition(next, x)``: the density of ``x[t+1]`` given ``x[t]``. It is scaled to sum to 1 on the grid.
    likelihood : callable
        ``likelihood(y, x)``: the density or the probability of ``y[t]`` given ``x[t]``. It never gets a row that is
        wholly missing, and gets NaN for the missing cells of other rows.
    prior : callable, optional
        ``prior(x)``: the density of ``x[0]``, which is scaled too. The default is uniform.
    log : bool
        The functions return logarithms, so that no outlier underflows.
    bounded : bool
        The state cannot leave the grid, so probability at its edge needs no warning.
    states : sequence of n labels, optional
    """

    def __init__(
        self,
        grid: Any,
        *,
        transition: Callable[[Array, Array], Any],
        likelihood: Callable[[Array, Array], Any],
        prior: Callable[[Array], Any] | None = None,
        log: bool = False,
        bounded: bool = False,
        states: Iterable[Hashable] | None = None,
    ) -> None:
        for name, function in (("transition", transition), ("likelihood", likelihood), ("prior", prior)):
            if not callable(function) and (name, function is None) != ("prior", True):
                raise ValueError(f"{name} must be a function, not {function!r}")
        self._cells = cells = Cells(grid)
        self._likelihood, self._log = likelihood, bool(log)
        n, points, size = len(cells.shape), cells.arguments, len(cells.points)
        # Estimates take their labels from a Model.
        self._labels = Model(transition=np.eye(n), observation=np.zeros(n), process_cov=0, obs_cov=1, states=states)
        self._chances = allocate({"chances": (size, size)})["chances"]
        for block in row_blocks(size, size):
            starts = points[block]
            values = self._read("transition", transition(points[None], starts[:, None]), starts, "x", "next")
            self._chances[block] = self._as_chances(values)
        values = self._read("prior", 1.0 if prior is None else prior(points), np.zeros(1), "", "x")
        self._initial = self._as_chances(values)[0]
        stays = self._chances.any(1)
        if not stays.any() or not self._initial.any():
            raise ValueError(f"{'prior' if stays.any() else 'transition'} is zero all over the grid")
        self._edge = np.flatnonzero(~stays | (cells.outermost & (not bounded)))

    def _read(self, name: str, returned: Any, rows: Array, row_name: str, column_name: str) -> Array:
        """A function's values (rows, G), checked."""
        values, shape = as_numbers(f"what {name} returns", returned), (len(rows), len(self._cells.points))
        try:
            values = np.broadcast_to(values.astype(float, casting="same_kind", copy=False), shape)
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} must return real numbers of shape {shape}, a value for each pair of its arguments, but it "
                f"returned {values.dtype} of shape {values.shape}"
            ) from None
        least = -np.inf if self._log else 0
        if not (values.min() >= least and values.max() < np.inf):
            i, j = first_true(~((values >= least) & (values < np.inf)))
            where = f"{row_name}={rows[i]}, " * bool(row_name) + f"{column_name}={self._cells.arguments[j]}"
            rule = "a log density is below inf" if self._log else "a density is finite and not negative"
            raise ValueError(f"{name} is {values[i, j]} at {where}, but {rule}")
        return values

    def _scaled(self, values: Array, out: Array | None = None) -> tuple[Array, Array]:
        """Densities over the largest of their row, and the logarithm of that."""
        top = values.max(1, keepdims=True)
        if self._log:
            return np.exp(values - np.where(top > -np.inf, top, 0), out=out), top[:, 0]
        return np.divide(values, np.where(top > 0, top, 1), out=out), logarithm(top[:, 0])

    def _as_chances(self, values: Array) -> Array:
        masses = self._scaled(values)[0] * self._cells.volumes
        sums = masses.sum(1, keepdims=True)
        return masses / np.where(sums > 0, sums, 1)

    def _likelihoods(self, rows: Array) -> Array:
        """(T, G), as the function gives them."""
        seen = ~np.isnan(rows).all(1)
        if not seen.all():
            values = np.full((len(rows), len(self._chances)), 0.0 if self._log else 1.0)
            if seen.any():
                values[seen] = self._likelihoods(rows[seen])
            return values
        rows = np.array(rows[:, 0] if rows.shape[1] == 1 else rows, np.result_type(rows, float))
        return self._read("likelihood", self._likelihood(rows[:, None], self._cells.arguments[None]), rows, "y", "x")

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self._chances)

    @property
    def grid(self) -> Array:
        """The points, shape (G,), or (G, n) for the product of several axes in C order."""
        return self._cells.arguments

    @property
    def n_states(self) -> int:
        """n."""
        return len(self._cells.shape)

    def __repr__(self) -> str:
        return f"<GridModel: {counted(self.n_states, 'state')} on {' x '.join(map(str, self._cells.shape))} points>"
