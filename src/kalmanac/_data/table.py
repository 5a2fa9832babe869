"""What ties the steps of series that lie end to end to the rows of the table that they came from."""

import importlib
from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._stored import stored
from .grid import Grid


def as_keys(columns: list[Array]) -> Array:
    """One label for each series: a value, or of several columns a tuple."""
    if len(columns) == 1:
        return columns[0]
    return np.fromiter(zip(*(own.tolist() for own in columns), strict=True), object, len(columns[0]))


def with_zone(times: Array, zone: str, is_wall: bool, library: str) -> Any:
    """As a series of narwhals."""
    import narwhals as nw

    own = nw.new_series("time", times, backend=importlib.import_module(library)).dt
    return own.replace_time_zone(zone) if is_wall else own.replace_time_zone("UTC").dt.convert_time_zone(zone)


@stored("table", in_files=True)
@dataclass
class Table:
    starts: Array  # (N + 1,) each series' first step
    places: Array | None  # (rows,) each row's step; None if the rows are the steps, in order
    by: tuple[Any, ...]
    key_columns: list[Array]  # (N,) for each of those, or else the series' numbers
    time: Any = None
    times: Array | None = None  # (rows,) with a zone, in UTC
    zone: str | None = None
    grid: Grid | None = None
    ends: Array | None = None  # (N,) each series' last time, by the grid's clock
    inputs: Array | None = None  # (rows, k)
    input_names: tuple[Hashable, ...] | None = None
    library: str = "pandas"
    labels: Any = field(default=None, repr=False)  # a frame of the id and time columns as they were; it is not stored

    @property
    def rows(self) -> int:
        return int(self.starts[-1]) if self.places is None else len(self.places)

    @cached_property
    def keys(self) -> Array:
        return as_keys(self.key_columns)

    @cached_property
    def row_of_step(self) -> Array:
        """-1 for a time that the table skips."""
        return self.spread(np.arange(self.rows), -1)

    @cached_property
    def longest_first(self) -> Array:
        return np.argsort(-np.diff(self.starts), kind="stable")

    def series_of_rows(self) -> Array:
        return self.of_rows(np.arange(len(self.starts) - 1).repeat(np.diff(self.starts)))

    def rows_of_series(self, series: int) -> Array:
        """In the order of their times."""
        rows = self.row_of_step[self.starts[series] : self.starts[series + 1]]
        return rows[rows >= 0]

    def key(self, series: int) -> Hashable:
        return self.keys[series : series + 1].tolist()[0]

    def describe(self, series: int, step: int) -> str:
        at = self.starts[series] + step
        row = self.row_of_step[at] if at < self.starts[series + 1] else -1
        own = f" of {self.key(series)!r}" if self.by or len(self.starts) > 2 else ""
        return f"row {row} (step {step}{own})" if row >= 0 else f"step {step}{own}, which has no row in the table"

    def spread(self, values: Array, filler: Any = np.nan) -> Array:
        """From an entry for each row to one for each step."""
        if self.places is None:
            return values
        out = np.full((self.starts[-1], *values.shape[1:]), filler, values.dtype)
        out[self.places] = values
        return out

    def of_rows(self, values: Array) -> Array:
        """The other way."""
        return values if self.places is None else np.take(values, self.places, 0)

    def with_future(self, steps: Array, future: Array) -> Array:
        """The steps of each series, each followed by its own of the future (N or 1, ahead, ...)."""
        future = np.broadcast_to(future, (len(self.starts) - 1, *future.shape[1:]))
        at = self.starts[1:].repeat(future.shape[1])
        return np.insert(
            steps.astype(np.result_type(steps, future), copy=False), at, future.reshape(-1, *steps.shape[1:]), 0
        )

    def future_times(self, count: int) -> Array:
        """(N, count) by the grid's clock, or with no grid the steps' numbers."""
        if self.grid is None or self.ends is None:
            return np.diff(self.starts)[:, None] + np.arange(count)
        future = self.grid.after(self.ends, count)
        return future.astype(np.result_type(future, self.ends))

    def _frame_of(self, series: Array, times: Array | None, is_wall: bool) -> Any:
        import narwhals as nw

        if self.labels is not None and self.by:  # its own types, such as categories
            firsts = self.row_of_step[self.starts[:-1]]
            columns = nw.maybe_reset_index(self.labels.select(*map(nw.col, self.by))[firsts[series]]).to_dict()
        else:
            named = self.by or ("series",) * (len(self.starts) > 2)
            columns = {name: own[series] for name, own in zip(named, self.key_columns, strict=False)}
        if times is not None:
            is_zoned = self.zone is not None and times.dtype.kind == "M"
            columns[self.time or "time"] = (
                with_zone(times, str(self.zone), is_wall, self.library) if is_zoned else times
            )
        return columns

    def frame(
        self,
        columns: list[tuple[Hashable, Array]],
        future: Array | None = None,
        by_grid: bool = True,
        series: Array | None = None,
        more_times: tuple[str, ...] = (),
    ) -> Any:
        """In the table's own library: a row for each of its own, or for each of the `future` times (N, ahead), or for
        each of some `series`, which those times then match. The columns `more_times` are like the time's."""
        import narwhals as nw

        names = [*self.by, *([self.time] if self.time is not None else []), *(name for name, _ in columns)]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"the frame would have two columns named {twice!r}: rename the table's, or the model's states"
            )
        backend = importlib.import_module(self.library)
        values: dict[Any, Array] = {
            name if self.library == "pandas" else str(name): own.ravel() for name, own in columns
        }
        if future is None and series is None and self.labels is not None and self.labels.columns:
            own = nw.from_dict(values, backend=backend)
            if self.library == "pandas":
                return backend.concat(
                    [self.labels.to_native(), own.to_native().set_axis(self.labels.to_native().index)], axis=1
                )
            return self.labels.with_columns(*own.iter_columns()).to_native()
        if future is None:
            labels = self._frame_of(*((self.series_of_rows(), self.times) if series is None else (series, None)), False)
        else:
            is_wall = by_grid and self.grid is not None and self.grid.follows_wall_clock
            series = np.arange(len(future)).repeat(future.shape[1]) if series is None else series
            labels = self._frame_of(series, future.ravel(), is_wall)
        frame = nw.from_dict(values, backend=backend)
        labels = {
            name: own if isinstance(own, nw.Series) else nw.new_series(name, own, backend=backend)
            for name, own in labels.items()
        }
        frame = nw.concat([*(own.alias(name).to_frame() for name, own in labels.items()), frame], how="horizontal")
        is_zoned = self.zone is not None and future is not None and future.dtype.kind == "M"
        for name in more_times if is_zoned else ():
            frame = frame.with_columns(with_zone(values[name], str(self.zone), False, self.library).alias(name))
        if (
            future is not None
            and future.dtype.kind == "M"
            and self.labels is not None
            and self.labels.schema.get(self.time) == nw.Date
            and self.library != "pandas"
        ):
            frame = frame.with_columns(nw.col(self.time, *more_times).cast(nw.Date))
        return frame.to_native()

    def _fields(self) -> dict[str, Any]:
        own = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "labels"}
        is_plain = [column.dtype.kind in "biufmM" and column.dtype != np.uint64 for column in self.key_columns]
        keys = [
            column if plain else tuple(column.tolist())
            for column, plain in zip(self.key_columns, is_plain, strict=True)
        ]
        return own | {"key_columns": keys}

    @classmethod
    def _from_fields(cls, key_columns: list[Any], **rest: Any) -> "Table":
        keys = [np.fromiter(own, object, len(own)) if isinstance(own, tuple) else own for own in key_columns]
        table = cls(key_columns=keys, **rest)
        if table.library not in ("pandas", "polars", "pyarrow"):
            raise ValueError(f"its table is of the library {table.library!r}")
        return table
