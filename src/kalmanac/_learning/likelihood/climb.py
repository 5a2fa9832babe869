"""A search that goes uphill from some starts, in the free coordinates of its parameters."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data
from ..lazy import Once
from ..optimise import SHARP, Ascent, covariances, curvatures, maximise, probe
from .nesting import Nested, rise_above
from .parameters import TINY_STEP, Space
from .search import Effort, Found, Search, infinite_data, scant_data

# What a further step may promise, in log-likelihood, at a point that counts as the top.
CONVERGED = 1e-4
# Where, in its coordinate, a variance is near enough to zero to try zero itself.
NEAR_ZERO = 0.1
# A summit with this variance in some coordinate may be a ridge.
BLUNT = 100
# With no more coordinates than this, looking along all of them costs little.
FEW = 8
EXACT = "the model fits y exactly, so the likelihood grows without bound as the variances shrink"


class Climb(Search):
    starts_blindly = False  # its starts owe nothing to the data
    flat = 0  # how many flat states its models have

    def __init__(self, space: Space, data: Data, u: Any, each: bool, threads: int | None) -> None:
        super().__init__(data, u, each, threads)
        self.space, self.units = space, np.ones((self.count, space.size))
        self.flags: dict[int, str] = {}  # the problems that can be fitted, but for something that the user must know
        self.last_error = "the model rules the data out"

    @abstractmethod
    def starts(self, problems: Array) -> tuple[Array, Array]:
        """Points (B, k) for these problems, and the problem of each (B,). It also settles their `units`."""

    @abstractmethod
    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        """Log-likelihoods (B,), -inf where there is no model, and their gradients (B, k)."""

    @abstractmethod
    def loglikes_of(self, values: Array, problems: Array) -> Array:
        """The same with no gradients, and for values of the parameters."""

    @abstractmethod
    def slopes_of(self, values: Array, problems: Array) -> tuple[Array, Array]:
        """With gradients in those values."""

    def evaluate_closely(self, points: Array, problems: Array) -> tuple[Array, Array]:
        """For standard errors."""
        return self.evaluate(points, problems)

    def one_loglike(self) -> Callable[[Array], float] | None:
        """A quicker way to the log-likelihood at one vector of values, which need not be in range, if there is one."""
        return None

    def faults(self) -> dict[int, str]:
        """The problems that have no likelihood, whatever the parameters."""
        return infinite_data(self.data, self.each)

    def adopt(self, values: Array, problems: Array) -> Array:
        """The points of given values, one for each of these problems. It also settles their `units`."""
        return self.space.free(values, self.units[problems], closely=True)

    def values(self, points: Array, problems: Array) -> Array:
        """The parameters at points (B, ..., k)."""
        return self.space.values(
            points, self.units[problems].reshape(len(points), *[1] * (points.ndim - 2), self.space.size)
        )

    def loglikes(self, points: Array, problems: Array) -> Array:
        return self.loglikes_of(self.values(points, problems), problems)

    def nested(self, best: Ascent) -> Nested | None:
        """For the problems whose best point so far may be below that of a smaller model."""
        return None

    def fits_exactly(self, points: Array, problems: Array) -> Array:
        return np.zeros(len(points), bool)

    def maximise(self, starts: Ascent, effort: Effort) -> tuple[Ascent, Array]:
        return maximise(self.evaluate, starts, effort.tol, effort.max_iter, effort.report)

    def read_start(self, start: Any) -> Array:
        """(problems, k), with NaN for those that have none."""
        shape = (self.count, self.space.size)
        if start is None:
            return np.full(shape, np.nan)
        if not isinstance(start, Mapping):
            raise ValueError(f"start must be a dict of parameters, as fit.params is, not a {type(start).__name__}")
        if unknown := [name for name in start if name not in self.space.places and name not in self.fixed]:
            raise ValueError(
                f"start has a parameter {unknown[0]!r}, but the family's are {', '.join(self.space.places)}"
            )
        values = self.space.joined(start, "start")
        if values.ndim > 1 and len(values) != self.count:
            has = f"y has {self.count}" if self.each else "one set is fitted: pass each=True"
            raise ValueError(f"start is for {len(values)} series, but {has}")
        for name, inside in self.space.admitted(values).items():
            if not (inside | (np.isnan(values).all(-1) & self.each)).all():
                raise ValueError(f"start has {name}={start[name]}, which is outside its range")
        return np.broadcast_to(values, shape)

    def _first_points(self, start: Array, problems: Array) -> tuple[Ascent, Array]:
        """Those that have a likelihood, and the problems that were given no start."""
        is_given = ~np.isnan(start[problems]).any(1) & bool(self.space.size)
        given, others = problems[is_given], problems[~is_given]
        parts = [(np.zeros((0, self.space.size)), problems[:0])]
        parts += [(self.adopt(start[given], given), given)] if len(given) else []
        points, owners = map(np.concatenate, zip(*parts, *([self.starts(others)] if len(others) else []), strict=True))
        usable = ~np.isin(owners, list(self.failures))
        order = np.flatnonzero(usable)[np.argsort(owners[usable], kind="stable")]
        starts = Ascent(points[order], owners[order], *self.evaluate(points[order], owners[order])).where_finite()
        for problem in np.setdiff1d(problems, starts.problems):
            self.failures.setdefault(int(problem), f"there is no likelihood at the start: {self.last_error}")
        return starts, others

    def _settle_on_zeros(self, best: Ascent) -> None:
        near = self.space.is_variance & ((np.abs(best.points) < NEAR_ZERO) | self.starts_blindly)
        for i in np.flatnonzero(near.any(0)):
            rows = np.flatnonzero(near[:, i])
            trials = best.points[rows]
            trials[:, i] = 0
            values = self.loglikes(trials, best.problems[rows])
            kept = values >= best.values[rows] - 1e-9 - 1e-13 * np.abs(best.values[rows])
            best.points[rows[kept]], best.values[rows[kept]] = trials[kept], values[kept]

    def climb(self, effort: Effort, start: Array, problems: Array) -> tuple[Ascent, Array]:
        """The summit of each of these problems that has one, and what a further step promises there."""
        self.failures |= scant_data(self.data, self.each, self.flat, self.space.size) | self.faults()
        starts, unstarted = self._first_points(start, problems if self.each or not self.failures else problems[:0])
        if not self.space.size or not len(starts.points):
            starts.variances = np.zeros(starts.points.shape)
            return starts, np.zeros(len(starts.points))
        best, promise = self.maximise(starts, effort)
        for _ in range(3 if self.starts_blindly and effort.max_iter else 0):
            may_be_flat = self.space.is_variance | (best.variances > SHARP).any(0) | (self.space.size <= FEW)
            rows, points = probe(self.loglikes, best, may_be_flat)
            if not len(rows):
                break
            restart = Ascent(points, best.problems[rows], *self.evaluate(points, best.problems[rows]))
            better, promise[rows] = self.maximise(restart, Effort(effort.tol, effort.max_iter, lambda done: None))
            best.put(rows, better)
        if effort.max_iter and (rows := np.isin(best.problems, unstarted)).any():
            own = best.take(rows)
            own.variances = best.variances[rows]
            if nested := self.nested(own):
                rise_above(self.evaluate, self.count, nested, best, promise, effort.tol, effort.max_iter)
        self._settle_on_zeros(best)
        for problem in best.problems[self.fits_exactly(best.points, best.problems)]:
            self.flags[int(problem)] = "; ".join(filter(None, (EXACT, self.flags.get(problem))))
        return best, promise

    def covs(self, best: Ascent) -> Array:
        k = self.space.size
        covs = np.full((self.count, k, k), np.nan)
        if k and len(best.points):
            information = curvatures(self.evaluate_closely, best.points, best.problems)
            jacobians = self.values(best.points[:, None] + 1j * TINY_STEP * np.eye(k), best.problems).imag / TINY_STEP
            covs[best.problems] = covariances(information, jacobians, self.space.at_edge(best.points))
        return covs

    def explain(self, problems: Array, promise: Array, effort: Effort) -> list[str]:
        """Why each problem did not converge, or an empty string."""
        messages = [""] * self.count
        for row in (~(promise <= max(effort.tol, CONVERGED))).nonzero()[0]:
            messages[problems[row]] = (
                f"the log-likelihood was still rising (by about {promise[row]:.2g}) when the search ran out of its "
                f"max_iter={effort.max_iter} iterations or found no step that helps"
            )
        for problem, reason in self.flags.items():
            messages[problem] = "; ".join(filter(None, (messages[problem] * (EXACT not in reason), reason)))
        for problem, reason in self.failures.items():
            messages[problem] = reason
        return messages

    def solve(self, effort: Effort, start: Any, problems: Array | None = None) -> Found:
        """Of these problems, or all."""
        best, promise = self.climb(
            effort, self.read_start(start), np.arange(self.count) if problems is None else problems
        )
        values, loglike = np.full((self.count, self.space.size), np.nan), np.full(self.count, np.nan)
        edges = np.zeros(values.shape, bool)
        if len(best.problems):
            values[best.problems], loglike[best.problems] = self.values(best.points, best.problems), best.values
            edges[best.problems] = self.space.at_edge(best.points)
        messages, is_blunt = self.explain(best.problems, promise, effort), bool((best.variances > BLUNT).any())
        return Found(values, loglike, messages, edges, Once(self.covs, best), is_blunt)
