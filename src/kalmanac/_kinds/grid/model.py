"""Turin's skeleton: the hidden Markov chain that a continuous state becomes on a grid."""

from collections.abc import Callable, Hashable, Iterable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array, as_numbers, first_true
from ..._memory import allocate, check_room
from ..._model.model import Model
from ..._model.shapes import counted
from ..._stored import stored
from ..._verbs.kinds import Kind
from ..._warnings import warn
from ..chain import Chain
from ..chances import logarithm
from ..results import row_blocks
from .cells import Cells
from .estimate import GridEstimate

# The share of the probability that the outcomes may miss, or count twice.
MISSED = 0.005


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
    outcomes : array_like of shape (M,), or a tuple of p such axes, optional
        A grid for the rows, which `simulate` and estimates of the observation need. On an axis of integers the
        likelihood is a probability, and on one of floats a density.
    """

    _outcomes: Cells | None = None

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
        outcomes: Any = None,
    ) -> None:
        for name, function in (("transition", transition), ("likelihood", likelihood), ("prior", prior)):
            if not callable(function) and (name, function is None) != ("prior", True):
                raise ValueError(f"{name} must be a function, not {function!r}")
        self._cells = cells = Cells(grid)
        self._likelihood, self._log = likelihood, bool(log)
        self._outcomes = None if outcomes is None else Cells(outcomes, "outcomes")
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

    @cached_property
    def _concentrations(self) -> dict[int, tuple[float, Array]]:
        """For each axis that stands for a continuum: that of the prior, and that of the move from each point. A state
        that never moves has none."""
        cells, found = self._cells, {}
        is_bounded = not np.isin(np.flatnonzero(cells.outermost), self._edge).all()
        for i, axis in enumerate(cells.axes):
            if not (is_bounded and (axis == axis.round()).all()):
                stays = not self._chances[cells.points[:, None, i] != cells.points[:, i]].any()
                found[i] = (
                    cells.concentration(self._initial[None], i)[0],
                    cells.concentration(self._chances, i) * (not stays),
                )
        return found

    def _with_tables(self, chances: Array, initial: Array) -> "GridModel":
        twin = copy(self)
        twin._chances, twin._initial = chances, initial
        for name in ("_chain", "_concentrations"):
            vars(twin).pop(name, None)
        return twin

    @cached_property
    def _masses(self) -> Array:
        """(G, M): the probability of each outcome's cell, given each point."""
        assert self._outcomes is not None
        masses = allocate({"outcomes": (len(self._chances), len(self._outcomes.points))})["outcomes"]
        for block in row_blocks(*masses.shape[::-1]):
            values = self._likelihoods(self._outcomes.points[block])
            masses[:, block] = (np.exp(values) if self._log else values).T * self._outcomes.volumes[block]
        return masses

    def _outcome_table(self, who: str) -> tuple[Cells, Array]:
        if self._outcomes is None:
            raise TypeError(
                f"a GridModel has only a likelihood, so {who} needs the values that a row can take: give it outcomes=, "
                'or ask for of="state"'
            )
        return self._outcomes, self._masses

    def _outcomes_given(self, chances: Array, who: str) -> tuple[Cells, Array]:
        """From the probabilities (..., G) of the states, those (..., M) of the rows."""
        outcomes, masses = self._outcome_table(who)
        check_room("the probabilities of the outcomes", chances.size // len(masses) * masses.shape[1])
        found = chances @ masses
        if not (sums := found.sum(-1, keepdims=True)).all():
            raise ValueError("the outcomes have no probability: they must cover the values that a row can take")
        if (error := (chances @ np.abs(masses.sum(1) - 1)).max(initial=0)) > MISSED:
            warn(
                f"the likelihood's sum over the outcomes is off from 1 by {error:.2g}, so the results are distorted: "
                "widen the outcomes or make them finer, and give the likelihood its constants"
            )
        return outcomes, found / sums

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
