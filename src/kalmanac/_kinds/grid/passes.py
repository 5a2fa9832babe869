"""The passes over a GridModel's series, and the watch on its grid."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, first_true, whole_number
from ..._core._native import PRECISIONS
from ..._core.threads import run_shared
from ..._data.data import guess_width, read_data
from ..._data.dates import check_dates
from ..._memory import allocate
from ..._verbs.origin import Origin
from ..._warnings import AccuracyWarning, warn
from ..chain import Chain
from ..chances import logarithm
from .estimate import GridEstimate
from .model import GridModel

# The density at the edge, over that at the peak, from which on the grid is too short: a normal's at 2.8 deviations.
PILED_UP = 0.02
# The sum of the squared probabilities along an axis from which on it is too coarse: a normal's of 0.6 cells' deviation.
NARROW = 0.47


class ForwardPass:
    """The forward pass over each series. The user's function runs in several threads only if they are asked for."""

    _cancelled = False

    def __init__(self, model: GridModel, y: Any, u: Any, precision: str, threads: int | None) -> None:
        if u is not None:
            raise ValueError("a GridModel takes no u: make the inputs columns of y, for its likelihood to read")
        check_choice("precision", precision, PRECISIONS)
        self.model, self.threads = model, 1 if threads is None else whole_number("threads", threads, 1)
        self.data = data = read_data(y, guess_width(y))
        check_dates(data.index, steps_are_equal=True)
        self.series = len(data.lengths)
        self.piled: list[tuple[int, int]] = []
        self.narrow: list[tuple[int, int, str]] = []
        self.impossible: list[tuple[int, int]] = []

    def place(self, series: int, step: int) -> str:
        return f"step {step}" if self.data.count is None else f"series {series}, step {step}"

    def unbatched(self, result: Array) -> Any:
        return result if self.data.count is not None else result[0] if result.ndim > 1 else float(result[0])

    def forward(self, keeps: bool = True, chain: Chain | None = None) -> "ForwardPass":
        """Fill `step_loglike`, and if it `keeps` them, `rows`: the filtered chances, or the best paths' worth."""
        self.chain, shape = chain or self.model._chain, (self.series, self.data.steps)
        out = allocate({"step_loglike": shape} | ({"rows": (*shape, self.chain.size)} if keeps else {}))
        self.step_loglike, self.rows, self.keeps = out["step_loglike"], out.get("rows", np.empty(0)), keeps
        run_shared(self, self.series, self.threads)
        if self.impossible:
            message = self.impossibility(*min(self.impossible))
            if keeps:
                raise ValueError(message)
            warn(message)
        return self

    def impossibility(self, series: int, step: int) -> str:
        return (
            f"the row at {self.place(series, step)} has no probability at any point of the grid that the state can "
            "reach: widen the grid, or if a density underflowed, return logarithms and pass log=True"
        )

    def checked_rows(self, series: int) -> Array:
        if np.isinf(cells := self.data.padded_series(series)).any():
            where = self.place(series, first_true(np.isinf(cells))[0])
            raise ValueError(f"y is infinite at {where}: data must be finite, or NaN where they are missing")
        return cells

    def run(self, begin: int, end: int) -> None:
        model, chain = self.model, self.chain
        for i in range(begin, end):
            cells, length = self.checked_rows(i), len(self.data.series(i))
            carried = chain.start(model._initial)
            for block in chain.blocks(len(cells)):
                values, each = model._likelihoods(cells[block]), self.step_loglike[i, block]
                rows = self.rows[i, block] if self.keeps else np.empty(values.shape)
                if chain.in_logarithms:  # the best path is that of the highest density, not of the largest cells
                    rows[:] = (values if model._log else logarithm(values)) - np.log(model._cells.volumes)
                    done = chain.forward(carried, rows, each)
                else:
                    scales = model._scaled(values, out=rows)[1]
                    done = chain.forward(carried, rows, each)
                    each[:done] = np.log(each[:done]) + scales[:done]
                    self.watch_edge(i, block.start, seen := rows[:done][: max(length - block.start, 0)])
                    self.watch_spacing(i, block.start, seen)
                if done < len(rows):
                    self.impossible.append((i, block.start + done))
                    self.step_loglike[i, block.start + done :] = -np.inf
                    break

    def watch_edge(self, series: int, first: int, chances: Array) -> None:
        edge, volumes = self.model._edge, self.model._cells.volumes
        if self.piled or not len(edge):
            return
        densities = (chances[:, edge] / volumes[edge]).max(1)
        suspects = np.flatnonzero(densities * volumes.sum() > PILED_UP)  # no peak is below the mean
        piled = suspects[densities[suspects] > PILED_UP * (chances[suspects] / volumes).max(1)]
        self.piled += [(series, first + int(step)) for step in piled[:1]]

    def watch_spacing(self, series: int, first: int, chances: Array) -> None:
        """A known first state is no fault of the grid's."""
        model = self.model
        for axis, (of_prior, of_moves) in model._concentrations.items():
            of_states = model._cells.concentration(chances, axis)
            of_states[: int(first == 0 and of_prior > NARROW)] = 0
            for what, own in {"the state's distribution": of_states, "the transition": chances @ of_moves}.items():
                if len(steps := np.flatnonzero(own > NARROW)) and len(self.narrow) < 100:
                    self.narrow.append((series, first + int(steps[0]), what))

    def smooth_in_pairs(self, rows: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Smooth one series' filtered rows in place, and give for each block of steps t two factors: the probability of
        i at t and j at t + 1 is the first at i, times the chance of that move, times the second at j."""
        filtered = rows[:-1].copy()
        self.chain.smooth(rows)
        for block in self.chain.blocks(len(filtered)):
            predicted = filtered[block] @ self.model._chances
            yield block, filtered[block], rows[1:][block] / np.where(predicted > 1e-290, predicted, np.inf)

    def warn_of_grid(self) -> None:
        if self.narrow:
            *place, what = min(self.narrow)
            warn(
                f"the grid is too coarse: at {self.place(*place)} {what} lies within a cell or two, so the results are "
                "distorted; use a finer grid, or if the states are discrete, whole numbers with bounded=True",
                AccuracyWarning,
            )
        if self.piled:
            warn(
                f"probability piles up at the edge of the grid at {self.place(*min(self.piled))}, so the results are "
                "distorted: widen the grid, or pass bounded=True if the state cannot leave it"
            )

    def estimate(self, chances: Array, of: str, cov: str | None, first: int = 0) -> GridEstimate:
        for series, own in enumerate(chances):
            self.watch_edge(series, first, own)
        self.warn_of_grid()
        total, origin = self.unbatched(self.step_loglike.sum(1)), Origin(self.model._labels, self.data, of, first)
        if of == "state":
            return GridEstimate(self.unbatched(chances), self.model._cells, cov, total, origin)
        outcomes, chances = self.model._outcomes_given(chances, f"of={of!r}")
        return GridEstimate(self.unbatched(chances), outcomes, cov, total, origin)
