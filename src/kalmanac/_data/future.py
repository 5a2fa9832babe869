"""The inputs or regressors that follow each series of a long table."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._model.shapes import counted
from .._tables import column_labels
from .data import read_data
from .panel import Panel
from .table import Table


def _by_position(given: Any, count: int, steps: int, width: int, name: str) -> Array:
    future = read_data(given, width, name, "column")
    if future.steps != steps or future.starts is not None or future.count not in (None, 1, count):
        raise ValueError(
            f"{name} must have {counted(steps, 'row')}, for all series or for each of the {count}, or else be a long "
            "table"
        )
    return future.cells


def _shown(time: Any) -> Any:
    return np.datetime_as_string(time, "auto") if isinstance(time, np.datetime64) else time


def read_future(
    table: Table, given: Any, columns: Sequence[Hashable] | None, width: int, steps: int, name: str
) -> Array:
    """(N or 1, steps, width), from an array or from a long table. That may have other rows too, and one with no ids
    serves all series."""
    count, present = len(table.starts) - 1, column_labels(given)
    present = None if present is None else [*present, *getattr(getattr(given, "index", None), "names", ())]
    by, is_timed = (
        tuple(own for own in table.by if own in (present or ())),
        table.grid is not None and table.time in (present or ()),
    )
    if present is None or not (by or is_timed):
        is_named = present is not None and columns is not None and set(columns) <= set(present)
        own = Panel(given, values=columns)._values if is_named else given
        return _by_position(own, count, steps, width, name)
    try:
        future = Panel(given, by, table.time if is_timed else None, columns)
    except ValueError as error:
        raise ValueError(f"in {name}, {error}") from None
    if future._values.shape[1] != width:
        raise ValueError(f"{name} has {counted(future._values.shape[1], 'column')} of values, but {width} are needed")
    order, theirs = future._order, {key: i for i, key in enumerate(future.keys.tolist())}
    ours = zip(
        *(own.tolist() for label, own in zip(table.by, table.key_columns, strict=False) if label in by), strict=True
    )
    sources = np.array([theirs.get(key if len(by) > 1 else key[0], -1) for key in ours] if by else [0] * count, int)
    firsts, ends = order.starts[sources.clip(0)], np.where(sources < 0, 0, order.starts[sources + 1])
    places, wanted = firsts[:, None] + np.arange(steps), table.future_times(steps)
    found = places < ends[:, None]
    if is_timed:
        assert table.grid is not None
        clock = order.sorted(
            future._wall if table.grid.follows_wall_clock and table.zone in (None, future._zone) else future._times
        )
        if future._zone != table.zone and None not in (future._zone, table.zone) and table.grid.follows_wall_clock:
            raise ValueError(
                f"the times of {name} are in {future._zone}, but the table's in {table.zone}: convert them"
            )
        if (clock.dtype.kind in "mM") != (wanted.dtype.kind in "mM"):
            raise ValueError(f"the times of {name} are {clock.dtype}, but the table's are {wanted.dtype}")
        # One search serves all series, by the ranks of the times.
        slack = (
            table.grid.step / 1e6
            if wanted.dtype.kind == "f"
            else np.zeros((), wanted.dtype if wanted.dtype.kind != "M" else "m8[s]")
        )
        distinct, ranks = np.unique(clock, return_inverse=True)
        ranks = np.arange(len(order.starts) - 1).repeat(np.diff(order.starts)) * (len(distinct) + 1) + ranks
        places, after = (
            np.searchsorted(ranks, sources[:, None] * (len(distinct) + 1) + np.searchsorted(distinct, edge, side))  # type: ignore[call-overload]
            for edge, side in ((wanted - slack, "left"), (wanted + slack, "right"))
        )
        found = (after - places == 1) & (sources[:, None] >= 0)
    if not found.all():
        series, step = np.argwhere(~found)[0]
        advice = "; if it has been discontinued, leave it out of the Panel" * (count > 1 and not found[series].any())
        raise ValueError(
            f"{name} must have one row for {f'{table.key(series)!r} at ' * bool(table.by)}"
            f"{_shown(wanted[series, step])}, which is {counted(step + 1, 'step')} after that series' end{advice}"
        )
    return order.sorted(future._values)[places]
