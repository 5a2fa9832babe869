"""A continuous model's moves between the rows of a long table."""

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.table import Table
from ..._data.times import seconds_in, step_lengths
from ..._model.model import Model
from .model import ContinuousModel, times_of_table


def lengths_in_table(model: ContinuousModel, table: Table, times: Any, observe: str, unit: Any) -> Array:
    """Of the move out of each step, which is 0 at a series' last."""
    if times is not None or observe != "points":
        raise ValueError("a Panel's rows are points at its own times, so it takes no times= or observe=")
    own, seconds = table.spread(times_of_table(table), 0), seconds_in(model.unit if unit is None else unit)
    lengths = np.empty(len(own))
    if own.dtype == float:
        np.subtract(own[1:], own[:-1], out=lengths[:-1])
    else:
        lengths[:-1] = step_lengths(own, seconds, in_order=False)
    lengths[table.starts[table.starts > 0] - 1] = 0
    return lengths


def with_flow(model: ContinuousModel, lengths: Array) -> Model:
    """Only for the core, which finds each move when it needs it."""
    resting = model._resting._with_stacks()
    resting._layout.flow = model._flow, lengths
    return resting


def with_row_moves(model: ContinuousModel, table: Table, lengths: Array) -> Model:
    return model._resting._with_trusted(**model._moves(table.of_rows(lengths)))
