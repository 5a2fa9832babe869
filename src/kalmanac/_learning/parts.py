"""Which states of a fitted model belong to which component."""

from dataclasses import dataclass

from .._arrays import Array
from .._stored import stored


@stored("part", in_files=True)
@dataclass(frozen=True)
class Part:
    """The states of one component, and its regressors (..., rows, k) if it is a regression. The exposure or trials
    of counts are the one regressor of a part with no states."""

    name: str
    first: int
    end: int
    regressors: Array | None = None
    columns: tuple[str, ...] | None = None
    has_mean: bool = False
    learns_mean: bool = False
    parameter: str | None = None  # that holds a regression's coefficients, if they are not flat

    @property
    def known(self) -> Array:
        """The regressors of a part that has them."""
        assert self.regressors is not None
        return self.regressors

    @property
    def width(self) -> int:
        return int(self.known.shape[-1])

    def write(self, observation: Array, regressors: Array) -> None:
        """Into a stack (..., rows, p, n). Each output has k states of its own."""
        k = regressors.shape[-1]
        for output, first in enumerate(range(self.first, self.end, k)):
            observation[..., output, first : first + k] = regressors


def regressions_in(parts: tuple[Part, ...]) -> list[Part]:
    return [part for part in parts if part.regressors is not None]


def states_of(parts: list[Part]) -> list[int]:
    return [state for part in parts for state in range(part.first, part.end)]


def with_states(parts: tuple[Part, ...]) -> tuple[Part, ...]:
    return tuple(part for part in parts if part.first < part.end)
