"""Which states of a fitted model belong to which component."""

from dataclasses import dataclass

from .._arrays import Array
from .._stored import stored


@stored("part", in_files=True)
@dataclass(frozen=True)
class Part:
    """The states of one component, and its regressors (..., rows, states) if it is a regression."""

    name: str
    first: int
    end: int
    regressors: Array | None = None
    columns: tuple[str, ...] | None = None
    has_mean: bool = False
