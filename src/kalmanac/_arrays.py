"""Turning what users hand in into arrays of numbers, and checking plain arguments."""

import numbers
import operator
import re
import sys
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._tables import column_labels, is_numpy_already, is_pandas, is_table, read_columns

Array: TypeAlias = NDArray[Any]
NUMERAL = re.compile(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?\s*")


def is_missing_marker(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def as_numbers(name: str, value: Any) -> Array:
    """An array of real or complex numbers with NaN for every kind of missing. It may share memory with `value`."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if isinstance(value, float) or (type(value) is int and abs(value) < 1 << 63):
        return np.array(value)
    if hasattr(value, "__dask_graph__"):  # NumPy's own conversion would drop its mask
        value = value.compute()
    if is_table(value):
        return _from_table(name, value)
    if isinstance(value, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(value)
        return np.where(mask, np.nan, as_numbers(name, np.where(mask, 0, value.data)))
    if isinstance(value, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in value):
        value = [as_numbers(name, item) for item in value]
    elif hasattr(value, "toarray"):  # scipy.sparse
        value = value.toarray()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, but its dtype is {array.dtype}")
    return array


def as_reals(name: str, value: Any) -> Array:
    array = as_numbers(name, value)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, not complex")
    return array.astype(float)


def _from_objects(name: str, array: Array) -> Array:
    cells = [np.nan if is_missing_marker(cell) else cell for cell in array.flat]
    if wrong := [place for place, cell in enumerate(cells) if not isinstance(cell, numbers.Number | np.bool_)]:
        # One stray word makes a reader take a whole column for text, so it is the one to show.
        place = next((place for place in wrong if not NUMERAL.fullmatch(str(cells[place]))), wrong[0])
        where = subscript(np.unravel_index(place, array.shape))
        raise ValueError(f"{name} must hold numbers, but {name}{where} is {cells[place]!r}")
    is_complex = any(isinstance(cell, complex | np.complexfloating) for cell in cells)
    return np.array(cells, complex if is_complex else float).reshape(array.shape)


def _from_table(name: str, table: Any) -> Array:
    labels = column_labels(table)
    if labels is not None and not len(labels):
        if len(table):
            raise ValueError(f"{name} has rows but no columns: was it read with the right separator?")
        return np.empty((0, 0))
    if is_numpy_already(table):
        return np.asarray(table.to_numpy())
    columns = []
    for own, cells in read_columns(name, table):
        try:
            columns.append(_from_objects(own, cells) if cells.dtype.kind == "O" else cells)
        except ValueError as error:
            how = (
                "convert it with pd.to_numeric, or make it the index or"
                if is_pandas(table)
                else "cast it to numbers, or"
            )
            raise ValueError(f"{error}: {how} drop it") from None
    return columns[0] if labels is None else np.column_stack(columns)


def frozen_copy(array: Array) -> Array:
    """A read-only float64 or complex128 copy. Axes that were broadcast stay so."""
    own = np.array(compact(array), complex if array.dtype.kind == "c" else float, order="C")
    own.setflags(write=False)
    return own if own.shape == array.shape else np.broadcast_to(own, array.shape)


def read_only(array: Array) -> Array:
    """For a copy of some state, so that a write is an error and is not silently lost."""
    array.flags.writeable = False
    return array


def compact(array: Array, keep: int = 0) -> Array:
    """Shorten each broadcast axis to length 1, but for the last `keep` axes."""
    if 0 not in array.strides or array.size == 0:
        return array
    return array[tuple(slice(None if stride else 1) for stride in array.strides[: array.ndim - keep])]


def subscript(place: Collection[Any]) -> str:
    return f"[{', '.join(str(int(i)) for i in place)}]" if len(place) else ""


def first_true(mask: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def whole_number(name: str, value: Any, least: int = 0) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return number


def check_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
