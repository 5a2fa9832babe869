"""The regressors and inputs that follow a fit's data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.columns import check_columns, columns_of
from .._data.data import Data, read_data
from .._data.future import read_future
from .._data.labels import check_future_dates
from .._model.shapes import counted
from .._tables import is_table
from .parts import Part, regressions_in


def by_name(parts: tuple[Part, ...], data: Data, given: Any) -> list[Any]:
    """What the user gave for each regression."""
    regressions = regressions_in(parts)
    if isinstance(given, Mapping) and (len(regressions) != 1 or regressions[0].name in given):
        return [given.get(part.name) for part in regressions]
    if given is not None and len(regressions) != 1 and not (regressions and data.table is not None and is_table(given)):
        raise ValueError(f"the family has {counted(len(regressions), 'regression')}; give a dict, by their names")
    return [given] * len(regressions)


def read_regressors(part: Part, given: Any, data: Data, steps: int, what: str = "the forecast") -> Array:
    """(..., steps, k) those that follow the data."""
    known, length = part.known, data.steps
    if data.table is not None:
        if given is None:
            raise ValueError(
                f"a forecast needs the future regressors of {part.name!r}: pass a table of them as regressors="
            )
        return read_future(data.table, given, part.columns, known.shape[-1], steps, "regressors")
    if given is None:
        if known.shape[-2] < length + steps:
            raise ValueError(
                f"{what} needs {steps} future rows of the regressors of {part.name!r}, on the dates that follow "
                "y's: pass regressors="
            )
        return known[..., length : length + steps, :]
    if part.columns is not None and getattr(given, "columns", None) is not None:
        labels = {str(column): column for column in given.columns}
        if missing := [name for name in part.columns if name not in labels]:
            raise ValueError(f"regressors lacks the columns {missing}")
        given = given[[labels[name] for name in part.columns]]
    future = read_data(given, known.shape[-1], "regressors", "regressor")
    check_future_dates(data.index, future.index, "regressors")
    if future.steps != steps:
        raise ValueError(f"regressors has {counted(future.steps, 'row')}, but {what} has {counted(steps, 'step')}")
    return future.padded() if future.count is not None else future.cells[0]


def read_inputs(data: Data, inputs: Data | None, u: Any, steps: int) -> Array | None:
    """(N or 1, steps, k) those that follow the data."""
    if (inputs is None) != (u is None):
        raise ValueError(
            "the model has inputs, so it needs u" if u is None else "u was given, but the model has no inputs"
        )
    if inputs is None:
        return None
    if data.table is not None:
        return read_future(data.table, u, data.table.input_names, inputs.cells.shape[2], steps, "u")
    future = read_data(u, inputs.cells.shape[2], "u", "input")
    check_future_dates(data.index, future.index, "u")
    check_columns(columns_of(data, inputs), columns_of(data, future))
    return future.padded()


@dataclass(frozen=True)
class Future:
    steps: Any
    regressors: list[Array]  # (..., steps, k) for each regression
    inputs: Array | None  # (N or 1, steps, k)

    @classmethod
    def read(
        cls, data: Data, parts: tuple[Part, ...], inputs: Data | None, steps: Any, regressors: Any, u: Any
    ) -> "Future":
        count = len(steps) if np.ndim(steps) else steps
        given = zip(regressions_in(parts), by_name(parts, data, regressors), strict=True)
        return cls(
            steps, [read_regressors(part, own, data, count) for part, own in given], read_inputs(data, inputs, u, count)
        )


def as_given(inputs: Array | None) -> Array | None:
    """With no series axis if all series share them."""
    return inputs if inputs is None or len(inputs) > 1 else inputs[0]
