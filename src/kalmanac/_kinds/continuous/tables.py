"""A continuous model's moves between the rows of a long table."""

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.table import Table
from ..._data.times import step_lengths
from ..._model.model import Model
from .model import ContinuousModel, times_of_table
from .sampling import moves_of, of_points


def lengths_in_table(model: ContinuousModel, table: Table, times: Any, observe: str, unit: Any) -> Array:
    """Of the move out of each step, which is 0 at a series' last."""
    if times is not None or observe != "points":
        raise ValueError("a Panel's rows are points at its own times, so it takes no times= or observe=")
    own = table.spread(times_of_table(table), 0)
    lengths = np.empty(len(own))
    if own.dtype == float:
        np.subtract(own[1:], own[:-1], out=lengths[:-1])
    else:
        lengths[:-1] = step_lengths(own, model._seconds(unit), in_order=False)
    lengths[table.starts[table.starts > 0] - 1] = 0
    return lengths


def with_flow(model: ContinuousModel, lengths: Array) -> Model:
    """Only for the core, which finds each move when it needs it."""
    resting = model._resting._with_stacks()
    resting._layout.flow = model._flow, lengths
    return resting


def with_row_moves(model: ContinuousModel, times: Array, lengths: Array, unit: Any) -> Model:
    """With a stack for rows at these times, and steps of these lengths out of them."""
    clock = model._clock(times, model._seconds(unit))
    return of_points(model, clock, moves_of(model, clock, lengths))
