"""Every accepted form of data, read into one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, as_numbers, compact, frozen_copy, is_missing_marker
from .._memory import check_room
from .._model.shapes import counted
from .._stored import stored
from .._tables import column_labels, is_pandas
from .._warnings import warn
from .table import Table

# The core reads these in place.
NATIVE = (np.dtype(np.float64), np.dtype(np.float32))
# How many cells to look at in one go, so that no temporary is as large as the data.
PIECE = 1 << 17


@stored("data", in_files=True)
@dataclass(slots=True)
class Data:
    """Observations, with their labels where they had any."""

    cells: Array  # (N, T, p); series of different lengths lie end to end in (1, total, p)
    count: int | None = None  # None for one series that was given with no series axis
    starts: Array | None = None  # (N + 1,), for different lengths
    index: Any = None  # a pandas index, or a list with one (or None) for each series
    names: Any = None  # of the series
    outputs: Any = None
    offsets: tuple[int, int] = (0, 0)  # the numbers of the first series and step, where these are part of more data
    table: Table | None = None  # of a Panel, whose series are never padded

    @property
    def lengths(self) -> Array:
        return np.full(len(self.cells), self.cells.shape[1]) if self.starts is None else np.diff(self.starts)

    @property
    def steps(self) -> int:
        return int(self.cells.shape[1] if self.starts is None else self.lengths.max(initial=0))

    def series(self, i: int) -> Array:
        """(its own length, p)"""
        if self.starts is None:
            return np.asarray(self.cells[i if len(self.cells) > 1 else 0])
        return self.cells[0, self.starts[i] : self.starts[i + 1]]

    def padded_series(self, i: int) -> Array:
        """(T, p)"""
        own = self.series(i)
        return own if self.starts is None else np.pad(own, ((0, self.steps - len(own)), (0, 0)), constant_values=np.nan)

    def unlabelled(self) -> "Data":
        """For repeated calls, which need not check the dates again."""
        return Data(self.cells, self.count, self.starts, offsets=self.offsets, table=self.table)

    def owned(self) -> "Data":
        """With cells that nobody else can change."""
        check_room("a copy of the data", compact(self.cells).size)
        return replace(self, cells=frozen_copy(self.cells))

    def has_one_pattern(self) -> bool:
        """Whether all series have their gaps in the same places."""
        if self.starts is not None:
            return False
        _, steps, width = self.cells.shape
        rows = max(1, min(steps, PIECE // width))
        for t in range(0, steps, rows):
            part, begin, count = self.cells[:, t : t + rows], 1, 1
            gaps = np.isnan(part[0])
            while begin < len(part):  # in growing pieces: most data that differ show it at once
                found = np.isnan(part[begin : begin + count])
                if (found != gaps).any() if gaps.any() else found.any():
                    return False
                begin, count = begin + count, min(8 * count, max(1, PIECE // gaps.size))
        return True

    def bands(self) -> Iterator[tuple[Any, Array]]:
        """Series of about one length, and their padded cells. That is at most twice their own."""
        if self.starts is None:
            yield slice(None), self.cells
            return
        bands = np.frexp(self.lengths)[1]
        for series in (np.flatnonzero(bands == band) for band in np.unique(bands)):
            yield series, self.take(series).padded()

    def per_series(self, measure: Callable[[Array], Array]) -> Array:
        """(N, ...) from a measure of padded cells (N, T, p) that gaps do not change."""
        parts = [(series, measure(cells)) for series, cells in self.bands()] or [(slice(None), measure(self.padded()))]
        out = np.empty((len(self.lengths), *parts[0][1].shape[1:]), parts[0][1].dtype)
        for series, part in parts:
            out[series] = part
        return out

    def steps_of(self, series: Array) -> tuple[Array, Array]:
        """Where some series of different lengths have their steps, end to end, and where each then starts."""
        assert self.starts is not None
        lengths = self.starts[series + 1] - self.starts[series]
        starts = np.r_[0, lengths.cumsum()]
        return np.arange(starts[-1]) + (self.starts[series] - starts[:-1]).repeat(lengths), starts

    def take(self, series: Array) -> "Data":
        """With no labels."""
        if self.starts is None:
            return Data(self.cells if len(self.cells) == 1 else self.cells[series], len(series))
        steps, starts = self.steps_of(series)
        return Data(self.cells[:, steps], len(series), starts)

    def labels(self) -> Sequence[Hashable]:
        """Of the series: their keys or names, or else their numbers."""
        names = self.names if self.table is None else self.table.keys.tolist()
        return range(len(self.lengths)) if names is None else list(names)

    def indexes(self) -> list[Any]:
        """One for each series, or None."""
        return self.index if isinstance(self.index, list) else [self.index] * len(self.lengths)

    def label_of(self, series: int) -> Hashable:
        return self.labels()[series]

    def place_of(self, series: int, step: int, with_series: bool = True) -> str:
        if self.table is not None:
            return self.table.describe(series, step)
        return f"series {series}, step {step}" if with_series and self.count is not None else f"step {step}"

    def first_steps(self, marked: Array) -> Iterator[tuple[int, int, int]]:
        """For each series with a cell marked: the series, and the step and column of the first."""
        series, steps, columns = np.nonzero(marked)
        if self.starts is not None:
            series = np.searchsorted(self.starts, steps, "right") - 1
            steps = steps - self.starts[series]
        firsts = np.unique(series, return_index=True)[1]
        return zip(series[firsts].tolist(), steps[firsts].tolist(), columns[firsts].tolist(), strict=True)

    def padded(self) -> Array:
        """(N, T, p), with gaps after each series' end."""
        if self.starts is None:
            return self.cells
        out = np.full((len(self.starts) - 1, self.steps, self.cells.shape[2]), np.nan, self.cells.dtype)
        out[np.arange(self.steps) < self.lengths[:, None]] = self.cells[0]
        return out


def count_seen(cells: Array) -> Array:
    return (~np.isnan(cells)).sum((1, 2))


class LongTable(ABC):
    @abstractmethod
    def _as_data(self, on_grid: bool = True) -> Data:
        """With a step for each time of its grid, or else for each row."""


def readable(array: Array) -> Array:
    if array.dtype in NATIVE and array.flags.aligned:
        return array
    return array.astype(complex if array.dtype.kind == "c" else float)


def check_width(name: str, array: Array, width: int, noun: str) -> None:
    if array.ndim not in (1, 2, 3):
        raise ValueError(f"{name} has shape {array.shape}, but it must be (T,), (T, {width}) or (N, T, {width})")
    columns = 1 if array.ndim == 1 else array.shape[-1]
    if columns == width or array.shape == (0,):
        return
    message = f"{name} has {counted(columns, 'column')} but the model has {counted(width, noun)}"
    if array.ndim == 2 and width == 1:
        message += f": it has shape {array.shape}; for {len(array)} series of one {noun} pass {name}[..., None]"
    elif array.ndim == 2 and len(array) == width:
        message += f": it has shape {array.shape}; time goes first, so perhaps pass {name}.T"
    raise ValueError(message)


def _is_row(item: Any, width: int) -> bool:
    if isinstance(item, list | tuple):
        return len(item) == width and not any(hasattr(cell, "__len__") and np.ndim(cell) for cell in item)
    return is_missing_marker(item) or np.shape(item) in ((), (width,))


def _read_list(name: str, items: Any, width: int, noun: str) -> Data:
    parts = []
    for i, item in enumerate(items):
        array = as_numbers(f"{name}[{i}]", item)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name}[{i}] has shape {array.shape}, but a series must be (T,) or (T, {width})")
        check_width(f"{name}[{i}]", array, width, noun)
        parts.append(array.reshape(-1, width))
    data = Data(readable(np.concatenate(parts))[None], len(parts))
    if len({len(part) for part in parts}) == 1:
        data.cells = data.cells.reshape(len(parts), len(parts[0]), width)
    else:
        data.starts = np.cumsum([0, *map(len, parts)], dtype=np.int64)
    if width > 1 and (labels := [own for own in map(column_labels, items) if own is not None]):
        data.outputs = labels[0]
        for other in labels:
            if [*other] != [*data.outputs] and set(other) == set(data.outputs):
                raise ValueError(f"the frames in {name} order their columns differently: {[*data.outputs]}, {[*other]}")
    if any(map(is_pandas, items)):
        data.index = [item.index if is_pandas(item) else None for item in items]
        names = [item.name if is_pandas(item) and item.ndim == 1 else None for item in items]
        data.names = names if None not in names and len(set(names)) == len(names) else None
    return data


def guess_width(value: Any) -> int:
    """The number of outputs, where no model says. A list of lists is taken for one series."""
    if isinstance(value, LongTable | Data):
        return (value if isinstance(value, Data) else value._as_data(False)).cells.shape[2]
    if isinstance(value, list | tuple) and len(value):
        shape = np.shape(value[0])
        return shape[-1] if len(shape) == 2 or (len(shape) == 1 and isinstance(value[0], list | tuple)) else 1
    shape = np.shape(value)
    return shape[-1] if len(shape) > 1 else 1


def _name_empty_columns(name: str, cells: Array, labels: Any, width: int) -> None:
    """A separator at the end of each line leaves one."""
    suspects: Any = np.flatnonzero(np.isnan(cells[:1]).all(0) & np.isnan(cells[-1:]).all(0)) if len(cells) > 1 else []
    empty = [labels[int(j)] for j in suspects if np.isnan(cells[:, j]).all()]
    if 0 < len(empty) < len(labels):
        more = f", and so are {len(empty) - 1} more" * (len(empty) > 1)
        message = f"{name}'s column {empty[0]!r} is empty{more}: drop it if it is not data"
        if width > 1 and width == len(labels) - len(empty):
            raise ValueError(f"{message}; it has {len(labels)} columns, and the model takes {width}")
        warn(message)


def read_data(value: Any, width: int, name: str = "y", noun: str = "output") -> Data:
    if type(value) is not np.ndarray and isinstance(value, LongTable):
        value = value._as_data()
    if isinstance(value, Data):
        if value.table is not None and value.cells.shape[2] != width:
            has = counted(value.cells.shape[2], "column") + (
                "" if value.outputs is None else f", {list(value.outputs)},"
            )
            raise ValueError(
                f"the Panel has {has} for its values, but the model has {counted(width, noun)}: name them with values="
            )
        return value
    if isinstance(value, list | tuple):
        if not all(type(item) is float or _is_row(item, width) for item in value):
            return _read_list(name, value, width, noun)
        if width > 1:
            value = [[None] * width if is_missing_marker(item) else item for item in value]
    array = readable(as_numbers(name, value))
    index = columns = None
    if type(value) is not np.ndarray:
        index = value.index if is_pandas(value) else None
        columns = getattr(value, "column_names", getattr(value, "columns", None)) if array.ndim == 2 else None
        if columns is not None and name != "block":  # a sensor may well be silent for one block
            _name_empty_columns(name, array, columns, width)
        if columns is not None and width == 1 and array.shape[1] > 1:
            return Data(array.T[..., None], array.shape[1], index=index, names=columns)
        if index is not None and array.ndim == 1 and value.name is not None:
            columns = [value.name]
    check_width(name, array, width, noun)
    if array.ndim == 3:
        return Data(array, len(array))
    return Data(array.reshape(1, -1, width) if array.ndim == 1 else array[None], index=index, outputs=columns)
