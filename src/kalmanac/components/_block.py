"""What one component is: a block of states, with the entries that its parameters set."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, as_numbers
from .._learning.likelihood.parameters import Parameter, Positive
from .._learning.parts import Part
from .._stored import stored

# A stack's name, the block's own rows and columns in it, and their values with any leading axes.
Entry: TypeAlias = tuple[str, tuple[slice, ...], Array]
# Each parameter has its entries on a last axis. They may be complex.
Values: TypeAlias = dict[str, Array]

# Beyond this one step of a flat start takes a minute.
MOST_STATES = 5000
# From this many steps on, a fit can be seen to need all of its terms.
LONG = 1000
ONE = slice(0, 1)
VARIANCE = Parameter(Positive())


@stored("slot")
@dataclass(frozen=True)
class Slot:
    """A parameter, with its value if it is fixed."""

    parameter: Parameter
    fixed: Any = None
    # For a variance: in T steps it starts to show at about (its share of all the noise) = knee / T**power.
    knee: float = 10
    power: float = 2
    # Its first axis is that of the outputs, and each entry has a coordinate of its own.
    is_for_each_output: bool = False


def checked_size(what: str, states: int, advice: str) -> int:
    if states > MOST_STATES:
        raise ValueError(f"{what} needs {states:,} states, and the limit is {MOST_STATES:,}: {advice}")
    return states


def variance_slot(name: str, fixed: Any, knee: float = 10, power: float = 2) -> Slot:
    return Slot(VARIANCE, fixed_number(name, fixed, 0, np.inf, closed=True), knee, power)


def fixed_number(name: str, value: Any, low: float, high: float, closed: bool = False) -> float | None:
    if value is None:
        return None
    number = as_numbers(name, value)
    if number.ndim or number.dtype.kind == "c" or not (low < number < high or (closed and number == low)):
        raise ValueError(
            f"{name} must be None, to learn it, or a number in {'[' if closed else '('}{low}, {high}), not {value!r}"
        )
    return float(number)


class Block(ABC):
    """Its states are flat, except where `entries` give them a prior covariance."""

    name: str
    slots: dict[str, Slot]
    labels: tuple[str, ...]
    transition: Array  # (n, n), where no parameter enters
    observation: Array  # (n,) or (p, n), where no parameter enters; for a regression, the regressors
    flat: Array  # (n,)
    outputs = 1
    is_joint = False  # it is a model of several outputs, and takes their number from the data
    owners: Array | None = None  # (n,) the output that each state belongs to, if it belongs to one
    # How many starts its likelihood's local maxima call for, and whether a start's own likelihood tells its worth.
    ruggedness = 1
    needs_climbing = False

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Those of its class that make it again, before it has seen any data."""

    def fixed(self, name: str) -> Any:
        return self.slots[name].fixed if name in self.slots else None

    def part(self, name: str, first: int, names: dict[str, str]) -> Part:
        """What a fit keeps of it, given its name, its first state and its parameters' names."""
        constants = [self.slots[key] for key in ("mean", "drift") if key in self.slots]
        learns = any(slot.fixed is None for slot in constants)
        return Part(name, first, first + len(self.labels), has_mean=bool(constants), learns_mean=learns)

    def given(self, y: Any) -> "Block":
        """With what it takes from the data."""
        return self

    def widened(self, outputs: Sequence[Hashable]) -> "Block":
        """For a sum with a joint component, and outputs of these names."""
        raise ValueError(f"{self.name} models one output: varma and factors add only to regression and noise")

    def conventional(self, values: Values) -> Values:
        """Once widened: of the parameters that make the same process as these, each in its shape, those to report."""
        return {}

    def joint_starts(self, series: Array, scales: Array) -> dict[str, tuple[list[Any], Any]]:
        """Once widened: for each slot some starts and its unit, from a series (T, p) less its means and regressions,
        and the deviations (p,) of that."""
        return {}

    def orders_within(self, alone: bool) -> list[tuple[int, ...]]:
        """Its own orders, and then the lower ones that may have a higher summit than it finds."""
        return [()]

    def of_orders(self, orders: tuple[int, ...]) -> "Block":
        """Its parameters are the first entries of this one's."""
        return self

    def is_plainly_needed(self, series: Array, values: Values, errors: Values) -> bool:
        """Whether no nested block could come near this fit of a long series, given its coordinates' errors."""
        return False

    @abstractmethod
    def entries(self, values: Values) -> Iterator[Entry]: ...

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        """For series (N, T): some starts for each slot, the likeliest first. Variances are shares of a common scale.
        A start is a number, or has shape (N, entries)."""
        return {}
