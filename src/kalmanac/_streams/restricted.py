"""Streams of the kinds whose state is more than one Gaussian with known coefficients, and which so take fewer calls."""

from typing import Any

from .._arrays import Array
from .stream import Stream


class UnmeasuredStream(Stream):
    def distances(self, rows: Any, u: Any = None, **coefficients: Any) -> Array:
        """Not for this kind."""
        raise TypeError("this stream only takes rows, so it has no distances")


class RowsOnlyStream(UnmeasuredStream):
    def set(self, mean: Any, cov: Any, *, time: Any = None) -> None:
        """Not for this kind."""
        raise TypeError("this stream only takes rows, so it has no set")
