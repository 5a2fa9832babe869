"""What `fit` needs to know of a family of models and its data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, count_seen
from ..optimise import Ascent
from ..parts import Part
from ..result import CONSTANT
from .parameters import Space


@dataclass(frozen=True)
class Nested:
    """Models inside a family's, each with the coordinates that it leaves free (M, k), and starts for them."""

    masks: Array
    points: Array  # (B, k)
    models: Array  # (B,)
    problems: Array  # (B,)


class Search(ABC):
    """A family and its data: one problem, or with `each` one for every series."""

    starts_blindly = False  # its starts owe nothing to the data
    hides_states = False  # the data leave some flat states unknown

    def __init__(self, space: Space, data: Data, u: Any, each: bool, threads: int | None) -> None:
        self.space, self.data, self.u, self.each, self.threads = space, data.owned(), u, each, threads
        self.count = (data.count or 1) if each else 1
        self.units = np.ones((self.count, space.size))
        self.failures: dict[int, str] = {}  # the problems that cannot be fitted, and why
        self.flags: dict[int, str] = {}  # those that can, but for something that the user must know
        self.fixed: dict[str, Any] = {}  # values to report beside the free ones
        self.parts: tuple[Part, ...] = ()
        self.last_error = "the model rules the data out"

    @abstractmethod
    def starts(self) -> tuple[Array, Array]:
        """Points (B, k), and the problem of each (B,). It also settles the `units`."""

    @abstractmethod
    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        """Log-likelihoods (B,), -inf where there is no model, and their gradients (B, k)."""

    @abstractmethod
    def model(self, values: Array) -> Any:
        """For values (k,) or (N, k)."""

    def loglikes(self, points: Array, problems: Array) -> Array:
        return self.evaluate(points, problems)[0]

    def any_values(self) -> Array:
        """Parameters (k,) that make a model."""
        return self.space.values(np.full(self.space.size, 0.5), np.ones(self.space.size))

    def nested(self, best: Ascent) -> Nested | None:
        """For the problems whose best point so far may be below that of a smaller model."""
        return None

    def check_result(self, model: Any) -> None:
        """Give the warnings that were kept back at the trial points, if the fitted model has them too."""
        return

    def fits_exactly(self, points: Array, problems: Array) -> Array:
        return np.zeros(len(points), bool)

    def values(self, points: Array, problems: Array) -> Array:
        """The parameters at points (B, ..., k)."""
        return self.space.values(points, np.expand_dims(self.units[problems], tuple(range(1, points.ndim - 1))))


class Fittable(ABC):
    @abstractmethod
    def _search(self, y: Any, u: Any, each: bool, threads: int | None, options: dict[str, Any]) -> Search:
        """The `options` are those of the verbs that only some kinds of model take."""


def sound_only(values: Array, gradients: Array) -> tuple[Array, Array]:
    """A point at which anything is not finite has no likelihood."""
    sound = np.isfinite(values + gradients.sum(1))
    return np.where(sound, values, -np.inf), np.where(sound[:, None], gradients, 0)


def unfit_data(data: Data, each: bool, flat: int, free: int) -> dict[int, str]:
    """The problems whose data cannot determine any parameters, and why."""
    failures: dict[int, str] = {}
    for series, step, _ in data.first_steps(np.isinf(data.cells)):
        failures.setdefault(series if each else 0, f"y is infinite at {data.place_of(series, step, not each)}")
    seen = data.per_series(count_seen)
    varies = data.per_series(
        lambda cells: (np.fmax.reduce(cells, 1, initial=-np.inf) > np.fmin.reduce(cells, 1, initial=np.inf)).sum(1)
    )
    counts = np.array([seen, (seen - flat).clip(0), varies])
    seen, spare, varies = counts if each else counts.sum(1, keepdims=True)
    for i in np.flatnonzero((varies == 0) & (seen > data.cells.shape[2]) & (seen > flat)) if free else ():
        failures.setdefault(int(i), CONSTANT)
    for i in np.flatnonzero((spare < free) | (varies == 0) & (free > 0)):
        failures.setdefault(
            int(i), f"y has {seen[i]} observations, too few for {flat} flat states and {free} parameters"
        )
    return failures
