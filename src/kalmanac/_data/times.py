"""Times as numbers, dates or durations, and the lengths of the steps between them."""

import datetime
import sys
from typing import Any

import numpy as np

from .._arrays import Array, as_numbers, first_true, subscript
from .dates import as_dates

UNITS = {"W": 7 * 86400, "D": 86400, "h": 3600, "min": 60, "m": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
UNITS |= {"week": UNITS["W"], "day": 86400, "hour": 3600, "minute": 60, "second": 1, "year": 365.25 * 86400}
SECOND = np.timedelta64(1, "s")


def seconds_in(unit: Any) -> float | None:
    if unit is None:
        return None
    if isinstance(unit, str):
        seconds = UNITS.get(unit, UNITS.get(unit.removesuffix("s"), 0) if len(unit) > 3 else 0)
    elif isinstance(unit, np.timedelta64):
        seconds = float(unit / SECOND) if np.datetime_data(unit.dtype)[0] not in ("Y", "M", "generic") else 0
    else:
        seconds = unit / datetime.timedelta(seconds=1) if isinstance(unit, datetime.timedelta) else 0
    if not seconds > 0:
        raise ValueError(f"unit must be a positive timedelta or one of {', '.join(map(repr, UNITS))}, not {unit!r}")
    return float(seconds)


def _naive(moment: Any) -> Any:
    if hasattr(moment, "to_numpy"):  # a Timestamp or a Timedelta, which may have nanoseconds
        return moment.to_numpy()
    if isinstance(moment, datetime.datetime) and moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.timedelta64(moment) if isinstance(moment, datetime.timedelta) else np.datetime64(moment)


def as_times(times: Any, name: str) -> Array:
    """As floats, integers, datetime64 or timedelta64. Dates with a zone are taken in UTC."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(times, pandas.Index | pandas.Series):
        index = times if isinstance(times, pandas.Index) else pandas.Index(times)
        index = index if index.inferred_type == "string" or (dates := as_dates(index)) is None else dates
        index = index.to_timestamp() if isinstance(index, pandas.PeriodIndex) else index
        times = index.tz_convert(None) if getattr(index, "tz", None) is not None else index
    array = np.asarray(times)
    if array.dtype.kind == "O" and all(isinstance(t, datetime.date | datetime.timedelta) for t in array.flat):
        array = np.array([_naive(t) for t in array.flat]).reshape(array.shape)
    if array.dtype.kind in "US" or (array.dtype.kind == "O" and any(isinstance(t, str) for t in array.flat)):
        raise ValueError(f"{name} holds text: make it numbers or dates first, as with pandas.to_datetime")
    if array.dtype.kind not in "mM":
        array = as_numbers(name, array)
        if array.dtype.kind == "c":
            raise ValueError(f"{name} must be real")
        array = array.astype(float if array.dtype.kind == "f" else np.int64, copy=False)
    elif np.datetime_data(array.dtype)[0] in ("Y", "M") and array.dtype.kind == "M":
        array = array.astype("M8[D]")
    return array


def read_times(times: Any, name: str = "times") -> Array:
    array = as_times(times, name)
    if not np.isfinite(array).all():
        place = first_true(~np.isfinite(array))
        raise ValueError(f"{name}{subscript(place)} is {array[place]}: times must be finite")
    return array


def read_series_times(times: Any) -> Array:
    """(T,) or (N, T). Of series with different lengths, the shorter stand still at their end."""
    if isinstance(times, list | tuple) and len(times) and all(np.ndim(own) == 1 for own in times):
        parts = [read_times(own, f"times[{i}]") for i, own in enumerate(times)]
        longest = max(parts, key=len)
        return np.stack([np.pad(own, (0, len(longest) - len(own)), "edge") if len(own) else longest for own in parts])
    array = read_times(times)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"times must have the shape (T,) or (N, T), and not be empty, but it has {array.shape}")
    return array


def join_times(earlier: Array, later: Array) -> Array:
    """Along the last axis."""
    if len({kind if kind in "mM" else "" for kind in (earlier.dtype.kind, later.dtype.kind)}) > 1:
        raise ValueError(f"times must be all numbers or all dates, but they are {earlier.dtype} and {later.dtype}")
    leading = np.broadcast_shapes(earlier.shape[:-1], later.shape[:-1])
    return np.concatenate([np.broadcast_to(part, leading + part.shape[-1:]) for part in (earlier, later)], -1)


def step_lengths(times: Array, seconds: float | None, in_order: bool = True) -> Array:
    """(..., T - 1) in the model's unit. Whole numbers and dates are subtracted before they are rounded."""
    lengths = np.diff(times)
    if times.dtype.kind in "mM":
        if seconds is None:
            raise ValueError('the times are dates or durations, so say what the drift is per: unit="s", "h", "D", ...')
        lengths = lengths / SECOND / seconds
    if in_order and lengths.size and lengths.min() < 0:
        *series, step = first_true(lengths < 0)
        own = times[tuple(series)]
        raise ValueError(f"times must be in order, but {own[step + 1]} comes after {own[step]}: sort the rows by time")
    return lengths.astype(float, copy=False)
