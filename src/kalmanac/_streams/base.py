"""What every stream does: read rows, check them against the earlier ones, and change only if all are taken."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, as_numbers
from .._core._native import StreamCore
from .._data.columns import check_columns, columns_of, row_labels
from .._data.data import Data, read_data
from .._model.model import Columns
from .._verbs.problem import wants_inputs
from .calendar import Calendar
from .overrides import for_one_row

Result = TypeVar("Result")


class Rows(NamedTuple):
    data: Data
    inputs: Data | None
    own: dict[str, Array]  # the coefficients that come with them
    action: str = "update"  # of the core, for the first
    is_empty: bool = False  # a step with no row, whose data are a gap


class BaseStream(StreamCore):
    """`update` takes plain rows straight to the core, and comes here with all others."""

    _sizes: tuple[int, int]  # outputs and inputs
    _count: int | None = None  # of series; None for one with no series axis
    _count_is_given = True  # or else the first rows settle it
    _columns: Columns = {}  # of the first table that it takes
    _calendar = Calendar()

    def _take(self, rows: Rows) -> Any:
        """Give the core rows that have been checked."""
        raise NotImplementedError

    def _read_own(self, coefficients: dict[str, Any]) -> tuple[dict[str, Array], int]:
        """The coefficients that come with some rows, and the number of cells that they are for."""
        if given := [name for name, value in coefficients.items() if value is not None]:
            raise TypeError(f"this stream's rows bring no coefficients, so it cannot take {given[0]}")
        return {}, self._sizes[0]

    def _has_equal_steps(self, own: dict[str, Array]) -> bool:
        return True

    def _read_row(self, name: str, value: Any, width: int) -> Data:
        row = as_numbers(name, np.full(width, np.nan) if value is None and name == "row" else value)
        may_be_many = self._count is not None or not self._count_is_given
        if row.ndim == 0 and width == 1 or row.shape == (width,):
            return replace(read_data(row.reshape(1, width), width, name), outputs=row_labels(value))
        if may_be_many and (row.shape[1:] == (width,) or (row.ndim == width == 1 and self._count == len(row))):
            return replace(read_data(row.reshape(-1, 1, width), width, name), outputs=row_labels(value))
        message = f"{name} has shape {row.shape}, but it must be ({width},)"
        if may_be_many:
            message += f", or (N, {width}) for N series"
            if row.ndim == width == 1:
                message += f"; for {len(row)} series pass {name}[:, None], or series={len(row)}"
        raise ValueError(message)

    def _read_step(self, row: Any, u: Any, coefficients: dict[str, Any], holds_inputs: bool = False) -> Rows:
        own, cells = self._read_own(coefficients)
        has_inputs = not (holds_inputs and u is None) and wants_inputs(self._sizes[1], u)
        inputs = self._read_row("u", u, self._sizes[1]) if has_inputs else None
        data = self._read_row("row", row, cells)
        if row is None:
            data.count = self._count
        return Rows(data, inputs, {name: for_one_row(name, array) for name, array in own.items()})

    def _steer_in_python(self, action: str, row: Any, u: Any, time: Any, coefficients: dict[str, Any]) -> None:
        if action != "update" or time is not None:
            raise TypeError(f"this stream only takes rows, so it has no {'time' if action == 'update' else action}")
        self._admit(self._read_step(row, u, coefficients), self._take)

    def _read_block(self, block: Any, u: Any, **coefficients: Any) -> Rows:
        own, cells = self._read_own(coefficients)
        data = read_data(block, cells, "block")
        data.offsets = (0, self.steps - self._is_ready)
        return Rows(data, read_data(u, self._sizes[1], "u", "input") if wants_inputs(self._sizes[1], u) else None, own)

    def _check_sizes(self, rows: Rows) -> None:
        data, inputs = rows.data, rows.inputs
        if data.count != self._count and (self.steps or self._count_is_given):
            has, needs = (
                "one series, with no series axis" if n is None else f"{n} series" for n in (data.count, self._count)
            )
            raise ValueError(f"the rows are of {has}, but the stream runs {needs}")
        if data.count == 0:
            raise ValueError("the rows are of no series at all")
        if inputs is not None and (inputs.steps != data.steps or inputs.count not in (None, 1, data.count)):
            raise ValueError(f"u has shape {inputs.padded().shape}, but the rows have {data.padded().shape}")

    def _admit(self, rows: Rows, take: Callable[[Rows], Result]) -> Result:
        """Check the rows, and have them taken. Only then are their columns and dates remembered."""
        data, inputs, own = rows.data, rows.inputs, rows.own
        self._check_sizes(rows)
        is_bare = data.index is None and data.outputs is None and data.names is None
        if is_bare and (inputs is None or inputs.outputs is None):  # plain arrays have no labels to check
            return take(rows)
        columns = {} if "observation" in own else columns_of(data, inputs)
        check_columns(self._columns, columns)
        calendar = self._calendar.after(data, self.steps, self._has_equal_steps(own))
        result = take(rows)
        self._columns, self._calendar = columns | self._columns, calendar
        return result
