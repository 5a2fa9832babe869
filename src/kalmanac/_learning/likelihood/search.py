"""What `fit` needs to know of a family of models and its data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, count_seen
from ..parts import Part
from ..reasons import CONSTANT
from .parameters import Space


@dataclass(frozen=True)
class Effort:
    tol: float
    max_iter: int
    report: Callable[[float], None]


@dataclass
class Found:
    """The best parameters of each of N problems. One that cannot be fitted has NaN."""

    values: Array  # (N, k)
    loglike: Array  # (N,)
    messages: list[str]
    edges: Array  # (N, k) True at the edge of a range
    covs: Callable[[], Array]  # (N, k, k)
    is_blunt: bool  # some summit may be a ridge
    gains: Array | None = None  # (N,) as from `best_coefficients`, where the search has them
    coefficients: Callable[[], tuple[list[str], Array, Array]] | None = None  # likewise: names, means and covariances


class Search(ABC):
    """A family and its data: one problem, or with `each` one for every series."""

    space: Space
    hides_states = False  # the data leave some flat states unknown

    def __init__(self, data: Data, u: Any, each: bool, threads: int | None) -> None:
        self.data, self.u, self.each, self.threads = data.owned(), u, each, threads
        self.count = (data.count or 1) if each else 1
        self.failures: dict[int, str] = {}  # the problems that cannot be fitted, and why
        self.fixed: dict[str, Any] = {}  # values to report beside the free ones
        self.parts: tuple[Part, ...] = ()
        self.choices: dict[str, Array] = {}  # see Fit.order

    @abstractmethod
    def solve(self, effort: Effort, start: Any) -> Found:
        """From the parameters `start`, by name, if there are any."""

    @abstractmethod
    def fitted_model(self, values: Array) -> Any:
        """For values (k,) or (N, k): the model, or a function that builds it when it is wanted."""

    def kept_parts(self) -> tuple[Part, ...]:
        """Those of a Fit."""
        return self.parts

    def free_count(self) -> int | Array:
        return self.space.size

    def any_values(self) -> Array:
        """Parameters (k,) that make a model."""
        return self.space.values(np.full(self.space.size, 0.1), np.ones(self.space.size))


def sound_only(values: Array, gradients: Array) -> tuple[Array, Array]:
    """A point at which anything is not finite has no likelihood."""
    sound = np.isfinite(values + gradients.sum(1))
    return np.where(sound, values, -np.inf), np.where(sound[:, None], gradients, 0)


def infinite_data(data: Data, each: bool) -> dict[int, str]:
    failures: dict[int, str] = {}
    for series, step, _ in data.first_steps(np.isinf(data.cells)):
        failures.setdefault(series if each else 0, f"y is infinite at {data.place_of(series, step, not each)}")
    return failures


def scant_data(data: Data, each: bool, flat: int, free: int) -> dict[int, str]:
    """The problems whose data cannot determine any parameters, and why."""
    failures: dict[int, str] = {}
    seen = data.per_series(count_seen)
    varies = data.per_series(
        lambda cells: (np.fmax.reduce(cells, 1, initial=-np.inf) > np.fmin.reduce(cells, 1, initial=np.inf)).sum(1)
    )
    counts = np.array([seen, (seen - flat).clip(0), varies])
    seen, spare, varies = counts if each else counts.sum(1, keepdims=True)
    for i in np.flatnonzero((varies == 0) & (seen > data.cells.shape[2]) & (seen > flat)) if free else ():
        failures[int(i)] = CONSTANT
    for i in np.flatnonzero((spare < free) | (varies == 0) & (free > 0)):
        failures.setdefault(
            int(i), f"y has {seen[i]} observations, too few for {flat} flat states and {free} parameters"
        )
    return failures
