"""Feeding the core's other recursions: whole series, or rows as they come."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._arrays import Array, whole_number
from .._core._native import Recursion
from .._core.threads import run_shared, threads_for
from .._data.columns import as_columns
from .._model.model import Model
from .._model.shapes import STATE_SIDE
from .._verbs.problem import Problem
from .._warnings import muted
from .base import BaseStream, Rows
from .checkpoint import Shapes, join, split

ENDLESS = 1 << 53


def check_real(what: str, is_complex: bool) -> None:
    if is_complex:
        raise ValueError(f"{what} takes real models and data, not complex ones")


class _Pieces:
    """Each piece of the series gets a recursion of its own, so that threads can share them."""

    _cancelled = False

    def __init__(self, problem: Problem, plan: Callable[[Recursion], None], out: dict[str, Array]) -> None:
        self.problem, self.plan, self.out = problem, plan, out

    def run(self, begin: int, end: int) -> None:
        recursion, problem = Recursion(), self.problem
        self.plan(recursion)
        recursion._run(
            problem.cells, problem.data.starts, problem.inputs, begin, end, problem.describe_place, **self.out
        )


def run_recursion(problem: Problem, plan: Callable[[Recursion], None], threads: int | None, **out: Array) -> None:
    """`plan` opens a recursion. `out` may have `last` (series, size) and `reports` (series, steps, size)."""
    threads = None if threads is None else whole_number("threads", threads, 1)
    cells = 8 * problem.steps * problem.series  # each step is the work of several filters
    run_shared(_Pieces(problem, plan, out), problem.series, threads_for(threads, cells, problem.n, problem.p))


def steps_covered(models: list[Model]) -> int:
    """For a stream of one series, which cannot look ahead to see whether a NaN will be used."""
    for layout in (model._layout for model in models):
        if layout.series not in (None, 1):
            raise ValueError(f"this stream runs one series, but the model is for {layout.series}")
        if layout.undefined:
            raise ValueError(f"this stream needs finite coefficients, but {layout.undefined[0].argument} has NaN")
        check_real("this stream", layout.is_complex)
    lengths = (length + (name in STATE_SIDE) for model in models for name, length in model._layout.lengths.items())
    return min(lengths, default=ENDLESS)


class RecursionStream(BaseStream):
    """A stream of one real series, whose rows go to one of those recursions."""

    def _start(self, plan: Callable[[Recursion], None], outputs: int, inputs: int) -> None:
        recursion = Recursion()
        plan(recursion)
        self._sizes = outputs, inputs
        self._attach(recursion)

    def _core_inputs(self, rows: Rows) -> Array | None:
        data, inputs = rows.data, rows.inputs
        check_real("this stream", any(own is not None and own.cells.dtype.kind == "c" for own in (data, inputs)))
        if inputs is not None and not np.isfinite(inputs.cells).all():
            raise ValueError(f"u must be finite in each of the {data.steps} rows from step {self.steps} on")
        return None if inputs is None else np.array(inputs.cells, float, order="C")

    def _take(self, rows: Rows, report: bool = False) -> Any:
        """With a report after each row, if that is asked for."""
        reports = np.zeros((rows.data.steps, self._recursion._report_size)) if report else None
        self._recursion._take(rows.data.cells, self._core_inputs(rows), reports)
        return reports

    def _arguments(self) -> dict[str, Any]:
        """Those that make it anew."""
        raise NotImplementedError

    def _memory_shapes(self) -> Shapes:
        """The names and shapes of what the recursion's `walk` lists."""
        raise NotImplementedError

    def _fields(self) -> dict[str, Any]:
        state = split(self._recursion._save(), {"steps": ()} | self._memory_shapes())
        return self._arguments() | {"columns": self._columns, "state": state}

    @classmethod
    def _from_fields(cls, *_: Any, **fields: Any) -> Self:
        columns, state = fields.pop("columns"), fields.pop("state")
        with muted(Warning):  # they were given when it was first made
            made = cls(**fields)
        made._recursion._restore(join(state, {"steps": ()} | made._memory_shapes()))
        made._columns = as_columns(**columns)
        return made
