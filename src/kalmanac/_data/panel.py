"""A long table as many series."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._arrays import Array, as_numbers, frozen_copy, read_only
from .._memory import check_room
from .._model.shapes import counted
from .._tables import is_pandas
from .data import Data, LongTable, readable
from .grid import Grid, infer_grid, read_grid
from .ordering import Order, order_rows, read_frame, read_ids, read_time_column
from .table import Table, as_keys
from .times import read_times

Names = Hashable | Sequence[Hashable] | None


def as_names(names: Names) -> tuple[Hashable, ...]:
    return () if names is None else tuple(names) if np.ndim(names) else (names,)  # type: ignore[arg-type]


class Panel(LongTable):
    """A long table, with a row for each (series, time), as the data of any verb, of `fit` and of `em`.

    No series is padded. A result for each step has a row for each of the table's, in the table's order, and its
    `to_frame` is in the table's own library. A result for each series follows `keys`. A model's coefficients may be for
    each series, or with a time axis of the table's length, for each row.

    Parameters
    ----------
    table : a DataFrame of pandas, polars or Dask, or a Table of pyarrow
        Its rows may come in any order.
    by : label or list of labels, optional
        The columns that name a row's series. Without it there is one.
    time : label, optional
        The column of numbers, dates or durations. Without it a series' rows are its steps, in the table's order.
    values : label or list of labels, optional
        The outputs. The default is all other columns.
    inputs : label or list of labels, optional
        The model's ``u``.
    freq : number, timedelta or str, optional
        The step of a discrete model, such as "15min", "D", "B" or "MS". The default is the commonest in the table. A
        time that is skipped is a gap. A continuous model takes the times as they are.
    """

    _dask: Any  # the frame, if it is Dask's
    _times: Any  # (rows,) in UTC, or None
    _wall: Any  # the same by the local clock
    _zone: str | None

    def __init__(
        self,
        table: Any,
        by: Names = None,
        time: Hashable = None,
        values: Names = None,
        inputs: Names = None,
        freq: Any = None,
    ) -> None:
        self._by, self._time, self._input_names, self._freq = as_names(by), time, as_names(inputs), freq
        labels = (*self._by, *as_names(time))
        self._dask = table if hasattr(table, "__dask_graph__") and hasattr(table, "columns") else None
        if self._dask is not None and any(
            name in (*labels, *as_names(values)) for name in {table.index.name} - {None, *table.columns}
        ):
            self._dask = table.reset_index()
        table = table if self._dask is None else self._dask._meta
        self._frame = frame = read_frame(table, (*labels, *as_names(values), *self._input_names))
        others = (name for name in frame.columns if name not in (*labels, *self._input_names))
        self._outputs: tuple[Hashable, ...] | None = as_names(values) or tuple(others)
        if not self._outputs:
            raise ValueError(f"the table has no column left for the values: it has {frame.columns}")
        if len({*labels, *self._outputs}) < len(labels) + len(self._outputs):
            raise ValueError("by, time and values must name different columns")
        if time is None and freq is not None:
            raise ValueError("freq is the step between times, so it needs time=")
        if self._dask is None:
            self._read()

    @property
    def _is_lazy(self) -> bool:
        return self._dask is not None and "_order" not in vars(self)

    def _read(self) -> None:
        if self._is_lazy:
            self._frame = read_frame(self._dask.compute(), ())
        frame = self._frame
        self._times, self._wall, self._zone = (
            (None, None, None) if self._time is None else read_time_column(frame, self._time)
        )
        self._order = order_rows(*read_ids(frame, self._by), self._times)
        self._values = self._columns(self._outputs or (), "values")
        self._inputs = self._columns(self._input_names, "inputs") if self._input_names else None

    def __getattr__(self, name: str) -> Any:
        if name not in ("_order", "_times", "_wall", "_zone", "_values", "_inputs") or not self._is_lazy:
            raise AttributeError(f"a Panel has no attribute {name!r}")
        self._read()  # a Dask frame, outside kalmanac.dask
        return vars(self)[name]

    @classmethod
    def from_offsets(cls, values: Any, offsets: Any, times: Any = None, *, freq: Any = None) -> Self:
        """Take series that lie end to end, as in an Arrow list, with no copy.

        Parameters
        ----------
        values : array_like, shape (rows,) or (rows, p)
        offsets : array_like of int, shape (N + 1,)
            Series i is the rows from ``offsets[i]`` up to ``offsets[i + 1]``. Its key is i.
        times : array_like, shape (rows,), optional
            In order within each series.
        freq
            As for `Panel`.

        Returns
        -------
        Panel
        """
        cells, starts, panel = as_numbers("values", values), np.asarray(offsets), cls.__new__(cls)
        if cells.ndim not in (1, 2):
            raise ValueError(f"values has shape {cells.shape}, but it must be (rows,) or (rows, p)")
        if starts.ndim != 1 or not len(starts) or starts.dtype.kind not in "iu":
            raise ValueError(
                f"offsets must be N + 1 whole numbers, but it has shape {starts.shape} and type {starts.dtype}"
            )
        starts = starts.astype(np.int64)
        if starts[0] < 0 or starts[-1] > len(cells) or (np.diff(starts) < 0).any():
            raise ValueError(f"offsets must not fall, and must lie between 0 and the {len(cells)} rows of values")
        own = None if times is None else read_times(times)
        if own is not None and own.shape != (len(cells),):
            raise ValueError(f"times has shape {own.shape}, but values has {counted(len(cells), 'row')}")
        used, starts = slice(starts[0], starts[-1]), starts - starts[0]
        panel._times = panel._wall = None if own is None else own[used]
        panel._order = Order([np.arange(len(starts) - 1)], starts, None, panel._times)
        if (row := panel._order.first_out_of_order()) is not None:
            raise ValueError(
                f"times must be in order within a series, but that of row {row + used.start} is before the last"
            )
        panel._values = readable(cells[used] if cells.ndim == 2 else cells[used, None])
        panel._by, panel._time, panel._input_names, panel._freq = (), None if own is None else "time", (), freq
        panel._frame = panel._dask = panel._outputs = panel._inputs = panel._zone = None
        return panel

    @property
    def keys(self) -> Array:
        """The label of each series, shape (N,), sorted. With several columns each is a tuple."""
        return read_only(as_keys(self._order.key_columns).view())

    def __len__(self) -> int:
        """The number of rows."""
        return len(self._values)

    def _columns(self, names: Sequence[Hashable], what: str) -> Array:
        """(rows, len(names)) in the table's order."""
        if self._frame is None:
            raise ValueError(f"{what} names columns, but a Panel from offsets has none")
        if self._is_lazy:
            self._read()
        frame = read_frame(self._frame, names, what)
        advice = ", or name the others in values=" * (what == "values")
        columns = [self._cells(frame, name, advice) for name in names]
        return readable(np.column_stack(columns) if len(columns) > 1 else columns[0][:, None])

    @staticmethod
    def _cells(frame: Any, name: Hashable, advice: str) -> Array:
        column = frame.get_column(name)
        if column.dtype.is_temporal():
            raise ValueError(
                f"the column {name!r} holds dates or durations, not numbers: pass it as time=, or name the others in "
                "values="
            )
        try:
            cells = as_numbers(f"the column {name!r}", column.to_native())
        except ValueError as error:
            raise ValueError(f"{str(error).partition(': ')[0]}: convert it to numbers{advice}") from None
        return cells.copy() if is_pandas(column.to_native()) else cells

    def _data(self, starts: Array, places: Array | None, grid: Grid | None, ends: Array | None) -> Data:
        frame, names = self._frame, (*self._by, *as_names(self._time))
        table = Table(
            starts,
            places,
            self._by,
            self._order.key_columns,
            self._time,
            self._times,
            self._zone,
            grid,
            ends,
            self._inputs,
            self._input_names or None,
            "pandas" if frame is None else frame.implementation.to_native_namespace().__name__,
            None if frame is None else frame[:, [frame.columns.index(name) for name in names]],
        )
        return Data(table.spread(self._values)[None], len(starts) - 1, starts, outputs=self._outputs, table=table)

    @cached_property
    def _as_it_is(self) -> Data:
        """Each row is a step."""
        order = self._order
        return self._data(
            order.starts, order.places(np.arange(len(self))) if order.rows is not None else None, None, None
        )

    @cached_property
    def _grid(self) -> Grid | None:
        order = self._order
        if isinstance(self._freq, Grid) or self._times is None:
            return self._freq
        if self._freq is not None:
            return read_grid(self._freq, self._wall)
        return infer_grid(order.sorted(self._times), order.sorted(self._wall), order.follows())

    @cached_property
    def _on_grid(self) -> Data:
        """Each time of the grid is a step."""
        order, grid = self._order, self._grid
        if self._times is None or not len(self):
            return self._as_it_is
        clock, follows = (
            order.sorted(self._wall if grid is None or grid.follows_wall_clock else self._times),
            order.follows(),
        )
        steps, whole = (np.zeros(len(follows), int), True) if grid is None else grid.steps(clock[:-1], clock[1:])
        if len(wrong := np.flatnonzero(follows & ~(whole & (steps > 0)))):
            self._refuse_row(int(wrong[0]) + 1, bool(np.all(whole) or whole[wrong[0]]))  # type: ignore[index]
        steps = np.where(follows, steps, 1)
        total = 1 + steps.sum(dtype=float)
        check_room(
            f"a step of {grid} for each time that the table spans",
            int(total) * (2 + self._values.shape[1]),
            ": are freq and the times right?",
        )
        places, ends = np.r_[0, steps.cumsum(), int(total)], clock[np.maximum(order.starts[1:] - 1, 0)]
        is_plain = order.rows is None and total == len(self)
        return self._data(places[order.starts], None if is_plain else order.places(places[:-1]), grid, ends)

    def _refuse_row(self, place: int, repeats: bool) -> None:
        order = self._order
        before, row = (at if order.rows is None else order.rows[at] for at in (place - 1, place))
        key = as_keys(order.key_columns).tolist()[np.searchsorted(order.starts, place, "right") - 1]
        own = f"row {row} ({f'{key!r}, ' if self._by or self._frame is None else ''}{self._wall[row]})"
        if repeats:
            advice = "combine them" + (", name the column of the series with by=" if not self._by else "")
            raise ValueError(
                f"{own} repeats the time of row {before}, but a discrete model takes one row a step: {advice}, or use "
                "a ContinuousModel"
            )
        raise ValueError(
            f"{own} is off the grid: it is no whole number of steps of {self._grid} after row {before} "
            f"({self._wall[before]}). "
            "Round the times, pass freq=, or use a ContinuousModel"
        )

    def _as_data(self, on_grid: bool = True) -> Data:
        return self._on_grid if on_grid else self._as_it_is

    def __repr__(self) -> str:
        size = (
            "a Dask frame" if self._is_lazy else f"{counted(len(self), 'row')} in {len(self._order.starts) - 1} series"
        )
        return f"<Panel of {size}>"


def named_columns(y: Any, names: Sequence[Hashable], what: str) -> Array:
    """(rows, len(names)) a copy of the columns that a component names."""
    if not isinstance(y, Panel):
        raise ValueError(f"{what} names the columns {list(names)}, so the data must be a Panel that has them")
    return frozen_copy(y._columns(names, what))
