"""A model's stacks and inputs, from the rows of a long table to the steps of its series."""

from typing import Any

import numpy as np

from .._arrays import Array, as_numbers
from .._data.future import read_future
from .._data.table import Table
from .._model.layout import Layout, Undefined
from .._model.shapes import counted


def check_row_count(name: str, leading: tuple[int, ...], table: Table, ahead: int) -> None:
    """Of a coefficient that varies in time."""
    future = (len(table.starts) - 1) * ahead
    if leading[:-1] not in ((), (1,)) or leading[-1] != table.rows + future:
        more = f", and then {ahead} for each series' future" if ahead else ""
        raise ValueError(
            f"{name} varies in time with the leading shape {leading}, but for a Panel it needs an entry for each of "
            "the "
            f"table's {counted(table.rows, 'row')}{more}"
        )


def _as_steps(table: Table, stack: Array, ahead: int, filler: Any) -> Array:
    steps = table.spread(stack[: table.rows], filler)
    return (table.with_future(steps, stack[table.rows :].reshape(-1, ahead, *stack.shape[1:])) if ahead else steps)[
        None
    ]


def packed_layout(layout: Layout, table: Table, ahead: int) -> Layout:
    """At a time that the table skips, a coefficient for each row is undefined."""
    for name, length in layout.lengths.items():
        check_row_count(name, (len(layout.stacks.get(name, [0])), length), table, ahead)
    varying = {name: stack for name, stack in layout.stacks.items() if stack.shape[1] > 1}
    if not varying and not layout.undefined:
        return layout
    packed = layout.with_stacks(
        {name: _as_steps(table, stack[0], ahead, stack[0, 0]) for name, stack in varying.items()}
    )
    lengths = np.diff(table.starts) + ahead
    packed.undefined = [
        Undefined(
            own.argument,
            own.coefficient,
            _as_steps(table, own.mask[0], ahead, False)
            if own.mask.shape[1] > 1
            else own.mask[:, 0].repeat(lengths, 0)[None],
        )
        for own in layout.undefined
    ]
    if table.rows < table.starts[-1]:
        skipped = _as_steps(table, np.zeros((table.rows + len(lengths) * ahead, 1), bool), ahead, True)
        packed.undefined += [Undefined(name, name, skipped) for name in varying]
    return packed


def table_inputs(table: Table, u: Any, count: int | None, ahead: int) -> Array | None:
    """(rows, k): the table's own, or else `u`. In a forecast `u` is only what follows. A `count` of None takes any."""
    if u is not None and table.inputs is not None and not ahead:
        raise ValueError("u was given, but the Panel has inputs of its own")
    given = table.inputs if u is None or ahead else u.cells[0] if hasattr(u, "cells") else as_numbers("u", u)
    if count is None and given is not None:
        count = given.shape[1] if given.ndim > 1 else 1
    if not count:
        if given is not None or u is not None:
            raise ValueError("there are inputs, but the model has no state_input or obs_input")
        return None
    if given is None:
        raise ValueError(f"the model has {counted(count, 'input')}, so name their columns with Panel(..., inputs=)")
    if ahead and u is None:
        raise ValueError("a forecast needs the future inputs: pass a table of them as u")
    if given.shape not in ((table.rows, count), (table.rows,) * (count == 1)) or not given.ndim:
        raise ValueError(
            f"the inputs have shape {given.shape}, but the table and the model need ({table.rows}, {count})"
        )
    return given.reshape(table.rows, count)


def packed_inputs(table: Table, u: Any, count: int, ahead: int) -> Array | None:
    """(1, steps, k)"""
    if (rows := table_inputs(table, u, count, ahead)) is None:
        return None
    steps = table.spread(rows.astype(np.result_type(rows, float), copy=False))
    return (table.with_future(steps, read_future(table, u, table.input_names, count, ahead, "u")) if ahead else steps)[
        None
    ]
