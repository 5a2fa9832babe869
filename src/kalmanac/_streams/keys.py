"""A bank's keys and times, from any spelling to those that the core reads."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._data.times import as_times

SIGNED, UNSIGNED, TEXT = "integers", "unsigned integers", "strings"
NANOSECOND = 1e-9


def _from_objects(keys: list[Any]) -> Array | list[str]:
    kinds = set(map(type, keys))
    if all(issubclass(kind, str) for kind in kinds) and keys:
        return keys
    if all(issubclass(kind, numbers.Integral) for kind in kinds) and bool not in kinds:
        low, high = min(keys, default=0), max(keys, default=0)
        if low < -(2**63) or high >= 2 ** (63 if low < 0 else 64):
            raise ValueError(f"keys run from {low} to {high}, which 64 bits cannot hold: make them strings")
        return np.array(keys, np.uint64 if high >= 2**63 else np.int64)
    like = str if any(isinstance(key, str) for key in keys[:1]) else numbers.Integral
    event = next(i for i, key in enumerate(keys) if not isinstance(key, like) or isinstance(key, bool))
    raise TypeError(f"keys must be all integers or all strings, but that of event {event} is {keys[event]!r}")


def is_one_key(keys: Any) -> bool:
    return keys is not None and (
        isinstance(keys, str | bytes) or not hasattr(keys, "__iter__") or getattr(keys, "ndim", 1) == 0
    )


def read_keys(keys: Any) -> tuple[Array | list[str], str]:
    """As contiguous int64 or a list of str, and their kind. Those that only fit uint64 keep their bits."""
    if type(keys) is np.ndarray and keys.dtype == np.int64 and keys.ndim == 1:
        return np.ascontiguousarray(keys), SIGNED
    if is_one_key(keys):
        keys = [keys.item() if isinstance(keys, np.ndarray) else keys]
    if hasattr(keys, "__array__"):
        keys = np.asarray(keys)
        if keys.ndim != 1:
            raise ValueError(f"keys has shape {keys.shape}, but it must have one axis")
        if keys.dtype.kind == "f" and np.isnan(keys).any():
            raise ValueError(f"the key of event {np.isnan(keys).argmax()} is missing")
    if not isinstance(keys, np.ndarray) or keys.dtype.kind not in "iu":
        keys = _from_objects(keys.tolist() if isinstance(keys, np.ndarray) else list(keys))
    if isinstance(keys, list):
        return keys, TEXT
    is_huge = keys.dtype.kind == "u" and keys.max(initial=0) >= 2**63
    return np.ascontiguousarray(keys, np.int64), UNSIGNED if is_huge else SIGNED


class Times(NamedTuple):
    words: Array  # of shape () or (B,): doubles, whole numbers or nanoseconds
    kind: str  # "numbers", "dates" or "durations"

    @classmethod
    def read(cls, given: Any, name: str = "time") -> "Times":
        array = given if type(given) is np.ndarray and given.dtype == float else as_times(given, name)
        if array.ndim > 1:
            raise ValueError(f"{name} has shape {array.shape}, but it must be one time, or one for each key")
        if array.dtype.kind not in "mM":
            return cls(np.asarray(array, order="C"), "numbers")
        years = np.abs((array - np.zeros((), array.dtype)) / np.timedelta64(365, "D"))
        if (years > 292).any():
            raise ValueError(
                f"{name} has {array[years > 292][0]}, but a bank counts nanoseconds, which reach 292 years from 1970"
            )
        words = np.asarray(array, f"{array.dtype.kind}8[ns]", order="C")
        return cls(words, "dates" if array.dtype.kind == "M" else "durations")

    def for_core(self, seconds: float | None) -> tuple[Array, float]:
        """With the length of a tick, or 0 for doubles."""
        if self.kind == "numbers":
            return self.words, float(self.words.dtype.kind == "i")
        if seconds is None:
            raise ValueError('the times are dates or durations, so say what the drift is per: unit="s", "h", "D", ...')
        return self.words.view(np.int64), NANOSECOND / seconds
