"""A long table's ids and times, and the order that they put its rows in."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._tables import is_pandas
from .times import as_times

ROW, SERIES = "__row__", "__series__"


def read_frame(table: Any, names: Sequence[Hashable], what: str = "the table") -> Any:
    """As a frame of narwhals that has these columns."""
    import narwhals as nw

    if is_pandas(table):
        table = table.to_frame() if table.ndim == 1 else table
        levels = [name for name in dict.fromkeys(names) if name in table.index.names and name not in table.columns]
        table = table.reset_index(levels) if levels else table
    frame: Any = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(f"a Panel takes a table of pandas, polars, pyarrow or Dask, not a {type(table).__name__}")
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if missing := [name for name in names if name not in frame.columns]:
        hint = ": was it read with the right separator?" if len(frame.columns) == 1 else ""
        lacks = "the table has no column" if what == "the table" else f"{what} needs the column"
        raise ValueError(f"{lacks} {missing[0]!r}; there are {frame.columns}{hint}")
    return frame


def _check_present(column: Any, what: str) -> None:
    missing = (
        column.is_null() | column.is_nan()
        if column.dtype.is_float()
        else column.is_null()
        if column.null_count()
        else None
    )
    if missing is not None and len(rows := missing.arg_true()):
        raise ValueError(
            f"row {rows[0]} has no {what}: its {column.name!r} is null, as in {len(rows)} of {len(column)} rows"
        )


def read_time_column(frame: Any, name: Hashable) -> tuple[Array, Array, str | None]:
    """In UTC and by the wall clock, and its zone."""
    column = frame.get_column(name)
    zone, label = getattr(column.dtype, "time_zone", None), f"the column {name!r}"
    if not column.dtype.is_float():
        _check_present(column, "time")
    if zone is not None:
        utc, wall = (own.dt.replace_time_zone(None).to_numpy() for own in (column.dt.convert_time_zone("UTC"), column))
        return utc, wall, zone
    times = as_times(column.to_native() if is_pandas(column.to_native()) else column.to_numpy(), label)
    if times.dtype.kind == "f" and not np.isfinite(times.sum()) and len(rows := np.flatnonzero(~np.isfinite(times))):
        raise ValueError(f"row {rows[0]} has no time: its {name!r} is {times[rows[0]]}")
    times = times.copy() if is_pandas(column.to_native()) else times
    return times, times, None


def _sorted_ids(distinct: Any, by: tuple[Hashable, ...]) -> tuple[list[Array], Array]:
    columns = [distinct.get_column(name).to_numpy() for name in by]
    try:
        order = np.lexsort(columns[::-1])
    except TypeError as error:
        raise ValueError(f"the ids in {list(by)} are of mixed types, so they have no order: {error}") from None
    return [column[order] for column in columns], order


def number_rows(frame: Any, numbered: Any, by: tuple[Hashable, ...]) -> Array:
    """For each row, the SERIES of its ids in the frame `numbered`, or -1."""
    joined = frame.with_row_index(ROW).join(numbered, on=list(by), how="inner")
    series = np.full(len(frame), -1)
    series[joined.get_column(ROW).to_numpy()] = joined.get_column(SERIES).to_numpy()
    return series


def read_ids(frame: Any, by: tuple[Hashable, ...]) -> tuple[list[Array], Array, Array | None]:
    """The sorted ids' columns, where each one's rows would start, and each row's series unless they come in order."""
    import narwhals as nw

    if not by:
        return [np.zeros(1, int)], np.array([0, len(frame)]), None
    for name in by:
        _check_present(frame.get_column(name), "id")
    if len(by) == 1 and (column := frame.get_column(by[0])).dtype.is_integer():
        ids = column.to_numpy()
        firsts = np.r_[0, np.flatnonzero(ids[1:] != ids[:-1]) + 1][: len(ids)]
        if (ids[firsts[1:]] > ids[firsts[:-1]]).all():
            return [ids[firsts]], np.r_[firsts, len(ids)], None
    ids = frame[:, [frame.columns.index(name) for name in by]].rename({name: f"id{i}" for i, name in enumerate(by)})
    distinct = ids.unique()
    try:
        keys, order = _sorted_ids(distinct, tuple(ids.columns))
    except ValueError as error:
        raise ValueError(str(error).replace(str(ids.columns), str(list(by)))) from None
    series = number_rows(ids, nw.maybe_reset_index(distinct[order]).with_row_index(SERIES), tuple(ids.columns))
    starts = np.r_[0, np.bincount(series, minlength=len(order)).cumsum()]
    return keys, starts, None if (series[1:] >= series[:-1]).all() else series


@dataclass
class Order:
    key_columns: list[Array]
    starts: Array  # (N + 1,) among the sorted rows
    rows: Array | None  # the row at each place; None if they came in order
    times: Array | None  # in the table's order

    def sorted(self, values: Array) -> Array:
        return values if self.rows is None else values[self.rows]

    def places(self, steps: Array) -> Array:
        """From a step for each sorted row to one for each of the table's."""
        if self.rows is None:
            return steps
        places = np.empty_like(steps)
        places[self.rows] = steps
        return places

    @cached_property
    def _lasts(self) -> Array:
        """The sorted rows that end a series, and have another after them."""
        return self.starts[(self.starts > 0) & (self.starts < self.starts[-1])] - 1

    def follows(self) -> Array:
        """(rows - 1,) whether the next sorted row is of the same series."""
        follows = np.ones(max(0, self.starts[-1] - 1), bool)
        follows[self._lasts] = False
        return follows

    def first_out_of_order(self) -> int | None:
        if self.times is None:
            return None
        times = self.sorted(self.times)
        falls = times[1:] < times[:-1]
        falls[self._lasts] = False
        return int(falls.argmax()) + 1 if falls.any() else None


def order_rows(keys: list[Array], starts: Array, series: Array | None, times: Array | None) -> Order:
    """Rows with the same time keep the table's order."""
    narrow = None if series is None else series.astype(np.min_scalar_type(len(starts)))  # short ones get a radix sort
    order = Order(keys, starts, None if narrow is None else np.argsort(narrow, kind="stable"), times)
    if times is None or order.first_out_of_order() is None:
        return order
    narrow = np.arange(len(starts) - 1).repeat(np.diff(starts)) if narrow is None else narrow
    return Order(keys, starts, np.lexsort((times, narrow)), times)
