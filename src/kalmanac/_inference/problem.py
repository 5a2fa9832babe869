"""The one preparation step: a model and its data, checked against each other and ready for the core."""

from typing import Any

import numpy as np

from .._arrays import Array, check_choice, whole_number
from .._core._native import BLAS_SIZE, PRECISIONS, Job
from .._core.threads import default_threads, run_shared
from .._model.circular import real_vectors
from .._model.model import Model
from .._model.shapes import STATE_SIDE, counted
from .data import read_data
from .holes import check_holes, input_holes
from .labels import check_dates


class Problem:
    """`ahead` more steps follow the data. Sizes are the core's: twice the model's, where anything is complex."""

    __slots__ = ("ahead", "cells", "count", "data", "holes", "inputs", "is_complex", "model", "n", "p", "steps")

    def __init__(self, model: Model, y: Any, u: Any, ahead: int = 0) -> None:
        layout = model._layout
        self.model, self.ahead, self.holes = model, ahead, layout.holes
        self.data = data = read_data(y, layout.outputs)
        self.steps = data.steps + ahead
        self.count = data.count
        if layout.series is not None:
            self.count_series(layout.series_named_by, layout.series)
        for name, length in layout.lengths.items():
            self._check_length(name, length, name in STATE_SIDE)
        if data.index is not None:
            equal_steps = not layout.lengths.keys() & {"transition", "process_cov"}
            for index in data.index if isinstance(data.index, list) else [data.index]:
                check_dates(index, equal_steps)
        self.inputs = self._read_inputs(u) if layout.inputs or u is not None else None
        self.cells = data.cells
        self.is_complex = layout.is_complex or data.cells.dtype.kind == "c"
        self.is_complex |= self.inputs is not None and self.inputs.dtype.kind == "c"
        self.n, self.p = layout.states << self.is_complex, layout.outputs << self.is_complex
        if self.is_complex:
            self.cells = real_vectors(np.where(np.isnan(data.cells), complex(np.nan, np.nan), data.cells))
            self.inputs = None if self.inputs is None else real_vectors(self.inputs)

    @property
    def series(self) -> int:
        return 1 if self.count is None else self.count

    def count_series(self, name: str, count: int) -> None:
        if self.count in (None, 1):
            self.count = count
        elif count not in (1, self.count):
            other = "y has" if self.data.count == self.count else "the model is for"
            raise ValueError(f"{name} is for {count} series, but {other} {self.count}")

    def _check_length(self, name: str, length: int, state_side: bool) -> None:
        if length == self.steps or (state_side and length == self.steps - 1):
            return
        has = f"y has {counted(self.steps - self.ahead, 'step')}"
        has += f" and the forecast {self.ahead} more, so it needs {self.steps}" if self.ahead else ""
        also = f" ({self.steps - 1} would do too)" if state_side and self.steps else ""
        raise ValueError(f"{name} has {counted(length, 'step')}, but {has}{also}")

    def _read_inputs(self, u: Any) -> Array:
        layout = self.model._layout
        if not layout.inputs:
            raise ValueError("u was given, but the model has no state_input or obs_input")
        if u is None:
            raise ValueError(f"the model has {counted(layout.inputs, 'input')}, so it needs u")
        given = read_data(u, layout.inputs, "u", "input")
        if given.count is not None:
            self.count_series("u", given.count)
        state_side = "obs_input" not in layout.stacks
        self._check_length("u", given.steps, state_side)
        ours, theirs = self.data.index, given.index
        if all(getattr(index, "inferred_type", "") in ("datetime64", "period") for index in (ours, theirs)):
            shared = min(len(ours), len(theirs))
            if not ours[:shared].equals(theirs[:shared]):
                raise ValueError("u and y have different dates: align them first, as with u.reindex(y.index)")
        inputs = np.ascontiguousarray(given.padded(), np.result_type(given.cells, float))
        if np.isfinite(inputs.sum()):
            return inputs
        bad = ~np.isfinite(inputs)
        self.holes = self.holes + input_holes(layout, bad)
        return np.where(bad, 0, inputs)

    def describe_place(self, series: int, step: int) -> str:
        if self.count is None:
            return f"step {step}"
        names = self.data.names
        return f"series {series}{'' if names is None else f' ({list(names)[series]!r})'}, step {step}"

    def _check_holes(self, verb: str, target: str, first: int, of_gaps: bool) -> None:
        steps = np.arange(self.steps)[None, :, None]
        seen = np.pad(~np.isnan(self.data.padded()), ((0, 0), (0, self.ahead), (0, 0)))
        ends = self.data.lengths[:, None, None] if verb == "loglike" else self.steps
        reported = steps == first if verb == "fixed-point" else (steps >= first) & of_gaps
        check_holes(self.holes, seen, steps < ends - (target != "process_noise"), reported, target, self.describe_place)

    def run(
        self,
        verb: str,
        out: dict[str, Array],
        precision: str,
        threads: int | None,
        target: str = "state",
        first: int = 0,
        lag: int = 0,
        draws: int = 0,
    ) -> None:
        """Have the core fill `out`, whose arrays start with an axis of `series`."""
        check_choice("precision", precision, PRECISIONS)
        if threads is not None:
            threads = whole_number("threads", threads, 1)
        if self.holes:
            self._check_holes(verb, target, first, of_gaps="white" not in out)
        layout = self.model._layout
        model = layout.circular if self.is_complex else layout.real
        job = Job(
            model, self.cells, self.data.starts, self.inputs, out, verb, target, precision, first, self.steps, lag,
            draws, self.describe_place,
        )  # fmt: skip
        if self.series == 1:
            job.run(0, 1)
            return
        size = self.n + self.p
        if self.n >= 2 * BLAS_SIZE:  # BLAS has threads of its own
            threads = 1
        run_shared(job, self.series, threads or default_threads(self.series * self.steps * size * size * self.n))

    def unbatched(self, result: Array) -> Array:
        """Without the series axis, if nothing that was given had one."""
        return result[0] if self.count is None else result
