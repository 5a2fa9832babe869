"""Feeding the core's other recursions: whole series, or rows as they come."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, as_numbers, whole_number
from .._core._native import Recursion
from .._core.threads import run_shared, threads_for
from .._inference.columns import as_columns, check_columns, columns_of, row_labels
from .._inference.data import Data, read_data
from .._inference.problem import Problem, wants_inputs
from .._model.model import Columns, Model
from .._model.shapes import STATE_SIDE
from .._warnings import muted
from .blocks import Calendar

ENDLESS = 1 << 53


def split_report(report: Array, **shapes: tuple[int, ...]) -> dict[str, Array]:
    """Cut the last axis into named parts."""
    parts, at = {}, 0
    for name, shape in shapes.items():
        size = int(np.prod(shape))
        parts[name], at = report[..., at : at + size].reshape(report.shape[:-1] + shape), at + size
    return parts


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
        if layout.holes:
            raise ValueError(f"this stream needs finite coefficients, but {layout.holes[0].argument} has NaN")
        check_real("this stream", layout.is_complex)
    lengths = (length + (name in STATE_SIDE) for model in models for name, length in model._layout.lengths.items())
    return min(lengths, default=ENDLESS)


class RowStream(Recursion):
    """A recursion over one real series."""

    _sizes: tuple[int, int]  # outputs and inputs
    _columns: Columns = {}  # of the first table that it takes
    _calendar = Calendar()

    def _read_rows(self, block: Any, u: Any) -> tuple[Data, Array | None]:
        outputs, inputs = self._sizes
        data = read_data(block, outputs, "block")
        given = read_data(u, inputs, "u", "input") if wants_inputs(inputs, u) else None
        for name, own in (("the rows are", data), ("u is", given)):
            if own is not None and own.count is not None:
                raise ValueError(f"{name} of {own.count} series, but this stream runs one, with no series axis")
            check_real("this stream", own is not None and own.cells.dtype.kind == "c")
        if given is not None and (given.steps != data.steps or not np.isfinite(given.cells).all()):
            raise ValueError(f"u must be finite, with a row for each of the {data.steps} from step {self.steps} on")
        check_columns(self._columns, columns := columns_of(data, given))
        self._calendar = self._calendar.after(data, self.steps, steps_are_equal=True)
        self._columns = columns | self._columns
        data.offsets = (0, self.steps)
        return data, None if given is None else np.array(given.cells, float, order="C")

    def _take_rows(self, block: Any, u: Any, report: bool = False) -> tuple[Data, Array]:
        data, inputs = self._read_rows(block, u)
        reports = np.zeros((data.steps if report else 0, self._report_size))
        self._take(data.cells, inputs, reports if report else None)
        return data, reports

    def _update_in_python(self, row: Any, u: Any) -> None:
        row = np.full(self._sizes[0], np.nan) if row is None else row
        self._take_rows(_one_row("row", row, self._sizes[0]), None if u is None else _one_row("u", u, self._sizes[1]))

    def _arguments(self) -> dict[str, Any]:
        """Those that make it anew."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return resume, (type(self), self._arguments(), self._save(), self._columns)


def resume(
    maker: Callable[..., Any], arguments: dict[str, Any], memory: Array | None, columns: Columns | None = None
) -> Any:
    with muted(Warning):  # they were given when it was first made
        made = maker(**arguments)
    if memory is not None:
        if memory.ndim != 1:
            raise ValueError("its stream's memory is not a vector")
        made._restore(np.ascontiguousarray(memory, float))
    if columns:
        made._columns = as_columns(**columns)
    return made


def _one_row(name: str, value: Any, width: int) -> Data:
    row = as_numbers(name, value)
    if width and row.shape != (width,) and (row.ndim, width) != (0, 1):
        raise ValueError(f"{name} has shape {row.shape}, but it must be ({width},)")
    return replace(read_data(row.reshape(1, -1), row.size, name), outputs=row_labels(value))
