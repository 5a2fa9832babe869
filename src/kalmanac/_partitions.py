"""A Panel of a Dask DataFrame, as lazy Panels of whole series. Every task is pure, so a lost one is run again."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import numpy as np

from ._arrays import Array
from ._data.grid import Grid
from ._data.panel import Panel, as_names
from ._data.table import as_keys
from ._verbs.estimate import Estimate

ROW = "__row__"


class Partition(NamedTuple):
    panel: Panel
    rows: Array  # its rows' numbers in the whole table


def _in_table(rows: Array, task: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """So that an error names the table's row, and not the partition's."""
    try:
        return task(*arguments, **options)
    except ValueError as error:
        raise ValueError(re.sub(r"\brow (\d+)", lambda found: f"row {rows[int(found[1])]}", str(error))) from None


def _read(frame: Any, options: dict[str, Any]) -> Partition | None:
    frame = frame.sort_values(ROW)
    rows = frame[ROW].to_numpy()
    return Partition(_in_table(rows, Panel, frame.drop(columns=ROW), **options), rows) if len(rows) else None


def _own_grid(part: Partition | None) -> tuple[Grid | None, int]:
    return (None, 0) if part is None else (_in_table(part.rows, lambda: part.panel._grid), len(part.rows))


def _common_grid(grids: list[tuple[Grid | None, int]]) -> Grid | None:
    """That of most rows. Weekends count if any partition has them, and months end if all do."""
    votes: Counter[Grid] = Counter()
    for grid, rows in grids:
        if grid is not None:
            votes[grid] += rows
    best, daily = max(votes, key=votes.__getitem__, default=None), Grid("duration", np.timedelta64(1, "D"))
    if best is not None and best.unit == "weekdays" and any(own.unit == "duration" and own == daily for own in votes):
        return daily
    return best and replace(best, at_month_ends=all(own.at_month_ends for own in votes))


def _run(part: Partition | None, grid: Grid | None, task: Callable[..., Any], *arguments: Any) -> Any:
    if part is None:
        return None
    panel = object.__new__(Panel)
    vars(panel).update(vars(part.panel), _grid=grid)
    return _in_table(part.rows, task, panel, *arguments)


class Partitions:
    def __init__(self, panel: Panel, on_grid: bool) -> None:
        names = [*panel._by, *as_names(panel._time), *(panel._outputs or ()), *panel._input_names]
        frame = panel._dask[list(dict.fromkeys(names))].assign(**{ROW: 1})
        frame = frame.assign(**{ROW: frame[ROW].cumsum() - 1})
        whole = frame.shuffle(on=list(panel._by)) if panel._by else frame.repartition(npartitions=1)
        self.options: dict[str, Any] = {
            "by": panel._by,
            "time": panel._time,
            "values": panel._outputs,
            "inputs": panel._input_names,
        }
        self.empty = frame._meta.drop(columns=ROW)
        self.parts = [dask.delayed(_read)(part, self.options | {"freq": panel._freq}) for part in whole.to_delayed()]
        self.grid = (
            dask.delayed(_common_grid)([dask.delayed(_own_grid)(part) for part in self.parts]) if on_grid else None
        )

    def map(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        """``task(panel, *arguments)`` for each, or None for one with no rows."""
        arguments = tuple(dask.delayed(own, traverse=False) for own in arguments)
        return [dask.delayed(_run)(part, self.grid, task, *arguments) for part in self.parts]

    def of_series(self, results: list[Any]) -> Any:
        """From each one's values for its keys, those of all keys in order."""
        keys = [dask.delayed(_key_columns)(part) for part in self.parts]
        return dask.delayed(_by_key)(keys, results)

    def of_rows(self, results: list[Any]) -> Any:
        """The same for rows."""
        return dask.delayed(_by_row)([dask.delayed(_row_numbers)(part) for part in self.parts], results)

    def labels(self) -> Any:
        """A Panel with all of the ids, times and values."""
        frames = [dask.delayed(_frame)(part) for part in self.parts]
        return dask.delayed(_whole_panel)(
            frames, [dask.delayed(_row_numbers)(part) for part in self.parts], self.options
        )


def _key_columns(part: Partition | None) -> list[Array] | None:
    return part and part.panel._order.key_columns


def _row_numbers(part: Partition | None) -> Array | None:
    return part and part.rows


def _frame(part: Partition | None) -> Any:
    return part and part.panel._frame.to_native()


def _present(parts: list[Any]) -> list[Any]:
    if not (own := [part for part in parts if part is not None]):
        raise ValueError("the table has no rows")
    return own


def _by_key(keys: list[Any], results: list[Any]) -> Array:
    columns = [np.concatenate(own) for own in zip(*_present(keys), strict=True)]
    return np.concatenate(_present(results))[np.argsort(as_keys(columns), kind="stable")]


def _by_row(rows: list[Any], results: list[Any]) -> Array:
    return np.concatenate(_present(results))[np.argsort(np.concatenate(_present(rows)))]


def _whole_panel(frames: list[Any], rows: list[Any], options: dict[str, Any]) -> Panel:
    import pandas as pd

    return Panel(pd.concat(_present(frames)).iloc[np.argsort(np.concatenate(_present(rows)))], **options)


def part_of(estimate: Estimate | None, name: str) -> Any:
    return estimate and getattr(estimate, name)


def frame_of(estimate: Estimate | None, empty: Any) -> Any:
    return empty if estimate is None else estimate.to_frame()
