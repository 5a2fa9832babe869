"""Rows that follow some data, and the two as one."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._memory import check_room
from .._tables import is_table
from .columns import check_columns, columns_of
from .data import Data, read_data
from .dates import as_dates
from .labels import check_future_dates, relabel, step_of
from .panel import Panel
from .table import Table


def read_sequel(data: Data, given: Any, has_equal_steps: bool) -> Data:
    """For data that are not a table's."""
    width = data.cells.shape[2]
    if isinstance(given, Panel):
        raise ValueError("the fit was not made from a Panel, so y_new must be as y was")
    is_row = (
        not is_table(given)
        and data.count is None
        and not isinstance(given, list | tuple)
        and np.shape(given) in ((), (width,))
    )
    new = read_data(np.reshape(given, (1, -1)) if is_row else given, width, "y_new")
    if (new.count or 1) != (data.count or 1):
        raise ValueError(f"y_new has {new.count or 1} series, but y has {data.count or 1}")
    check_columns(columns_of(data), columns_of(new))
    for past, future in zip(data.indexes(), new.indexes(), strict=True) if has_equal_steps else ():
        check_future_dates(past, future, "y_new")
    return replace(new, count=data.count)


def _joined_index(past: Any, future: Any, count: int, has_equal_steps: bool) -> Any:
    if past is None:
        return None
    is_regular = (
        has_equal_steps and len(past) and step_of(past if (dates := as_dates(past)) is None else dates) is not None
    )
    if (
        future is not None
        and type(past) is type(future)
        and getattr(past, "tz", None) == getattr(future, "tz", None)
        and not (is_regular and as_dates(past) is None)
    ):
        return past.append(future)
    return relabel(past, 0, len(past) + count) if is_regular else None if future is None else past.append(future)


def end_to_end(past: Data, new: Data) -> Data:
    """Each series' new steps after its own last. It has no labels."""
    count = max(len(past.lengths), len(new.lengths))
    if past.starts is None and new.starts is None:
        cells = np.concatenate([np.broadcast_to(own.cells, (count, *own.cells.shape[1:])) for own in (past, new)], 1)
        return Data(cells, past.count or new.count)
    lengths = [np.broadcast_to(own.lengths, count) for own in (past, new)]
    rows = [
        own.cells[0]
        if own.starts is not None
        else np.broadcast_to(own.cells, (count, *own.cells.shape[1:])).reshape(-1, own.cells.shape[2])
        for own in (past, new)
    ]
    cells = np.insert(
        rows[0].astype(np.result_type(*rows), copy=False), lengths[0].cumsum().repeat(lengths[1]), rows[1], 0
    )
    return Data(cells[None], count, np.r_[0, sum(lengths).cumsum()])  # type: ignore[union-attr]


def joined(data: Data, new: Data, has_equal_steps: bool) -> Data:
    whole = end_to_end(data, new)
    if data.table is not None and new.table is not None:
        table = _joined_table(data.table, new.table, np.asarray(whole.starts))
        return replace(data, cells=whole.cells, starts=whole.starts, table=table)
    if whole.starts is None and not isinstance(data.index, list):
        index = _joined_index(data.index, new.indexes()[0], new.steps, has_equal_steps)
    else:
        index = [
            _joined_index(*own, has_equal_steps) for own in zip(data.indexes(), new.indexes(), new.lengths, strict=True)
        ]
    return replace(data, cells=whole.cells, starts=whole.starts, index=None if data.index is None else index)


def as_panel(data: Data, given: Any) -> Panel:
    """On the grid of a table's data, and from a frame with its columns."""
    table: Any = data.table
    if not isinstance(given, Panel):
        if not is_table(given) or data.outputs is None:
            raise ValueError("the fit was made from a Panel, so y_new must be one too, or a table with its columns")
        given = Panel(given, table.by, table.time, data.outputs, table.input_names)
    if (len(given._by), given._time is None) != (len(table.by), table.time is None):
        raise ValueError(f"y_new must have the Panel's by={list(table.by)} and time={table.time!r}")
    own = copy(given)
    for name in ("_grid", "_on_grid"):
        vars(own).pop(name, None)
    own._freq = table.grid or given._freq
    return own


def table_sequel(data: Data, panel: Panel, on_grid: bool) -> Data:
    """With all of the table's series, and gaps from each one's end to its first new row."""
    old: Any = data.table
    new = read_data(panel._as_data(on_grid), data.cells.shape[2])
    check_columns(columns_of(data), columns_of(new))
    table: Any = new.table
    numbers = {key: i for i, key in enumerate(old.keys.tolist())}
    if unknown := [key for key in table.keys.tolist() if key not in numbers]:
        raise ValueError(f"y_new has a series {unknown[0]!r} that the fit does not know: fit it apart")
    series, skipped = np.array([numbers[key] for key in table.keys.tolist()], int), np.zeros(len(table.keys), int)
    ends = None if old.ends is None else old.ends.copy()
    if old.times is not None and len(series):
        if (old.times.dtype.kind in "mM") != (table.times.dtype.kind in "mM") or old.zone != table.zone:
            raise ValueError(
                f"y_new's times are {table.times.dtype} in zone {table.zone}, but y's {old.times.dtype} in {old.zone}"
            )
        firsts = table.row_of_step[table.starts[:-1].clip(max=table.starts[-1] - 1)]
        if old.grid is None or ends is None:
            steps, is_whole = 1 * (table.times[firsts] > old.times[old.row_of_step[old.starts[series + 1] - 1]]), True
        else:
            steps, is_whole = old.grid.steps(
                ends[series], (panel._wall if old.grid.follows_wall_clock else table.times)[firsts]
            )
            ends = ends.astype(np.result_type(ends, table.ends))
            ends[series] = np.where(new.lengths > 0, table.ends, ends[series])
        for i in np.flatnonzero(~((steps > 0) & is_whole) & (new.lengths > 0)):
            how = "is off the grid of" if steps[i] > 0 else "does not come after"
            raise ValueError(
                f"y_new's {table.describe(i, 0)}, at {panel._wall[firsts[i]]}, {how} that series' last row"
            )
        skipped = (steps - 1) * (new.lengths > 0)
    lengths = np.zeros(len(numbers), np.int64)
    lengths[series] = skipped + new.lengths
    check_room(
        "a step for each time up to y_new's", int(lengths.sum()) * (2 + new.cells.shape[2]), ": are its times right?"
    )
    starts = np.r_[0, lengths.cumsum()]
    places = table.of_rows(
        np.arange(table.starts[-1]) + (starts[series] + skipped - table.starts[:-1]).repeat(new.lengths)
    )
    own = replace(table, starts=starts, places=places, key_columns=old.key_columns, by=old.by, grid=old.grid, ends=ends)
    return Data(own.spread(table.of_rows(new.cells[0]))[None], len(lengths), starts, outputs=data.outputs, table=own)


def _joined_table(old: Table, new: Table, starts: Array) -> Table:
    """The new rows come last."""
    shifts = (starts[:-1] - old.starts[:-1], starts[:-1] + np.diff(old.starts) - new.starts[:-1])
    places = [
        own.of_rows(np.arange(own.starts[-1]) + shift.repeat(np.diff(own.starts)))
        for own, shift in zip((old, new), shifts, strict=True)
    ]
    labels = None
    if (
        old.labels is not None
        and new.labels is not None
        and old.library == new.library
        and old.labels.schema == new.labels.schema
    ):
        import narwhals as nw

        labels = nw.maybe_reset_index(nw.concat([old.labels, new.labels]))
    times, inputs = (
        None if a is None or b is None else np.concatenate([a, b])
        for a, b in ((old.times, new.times), (old.inputs, new.inputs))
    )
    return replace(
        old, starts=starts, places=np.concatenate(places), times=times, ends=new.ends, inputs=inputs, labels=labels
    )
