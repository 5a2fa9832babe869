"""An ARIMA model, alone or with regressions, is fitted in the core: the series is differenced, and the scale, the mean
and the coefficients are concentrated out. A series that this does not suit is left to the general search."""

import math
from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import ArimaJob
from .._core.threads import run_shared, threads_for
from .._learning.lazy import Once
from .._learning.likelihood.climb import BLUNT
from .._learning.likelihood.nesting import Nested
from .._learning.likelihood.search import Effort, Found
from .._learning.optimise import Ascent, covariances
from .._learning.parts import regressions_in, states_of
from ._arima import Arima
from ._assembly import Assembly
from ._regression import Regression
from ._search import ComponentSearch

# About how many likelihoods a fit takes, and in how many pieces its progress is shown.
LIKELIHOODS, PIECES = 100, 20


def suits_differencing(assembly: Assembly) -> bool:
    others = [
        block for block, _ in assembly.blocks if not isinstance(block, Regression) or "regression_var" in block.slots
    ]
    return (
        len(others) == 1
        and type(others[0]) is Arima
        and all(others[0].fixed(name) is None for name in ("mean", "drift", "arima_var"))
    )


class DifferencedSearch(ComponentSearch):
    """For one series, or with `each`."""

    is_hasty = False  # a few starts will do, and no nested models

    def __init__(self, assembly: Assembly, y: Any, each: bool, threads: int | None) -> None:
        super().__init__(assembly, y, each, threads)
        self.block, names = next((own, names) for own, _, names in assembly.members if isinstance(own, Arima))
        numbers, places = range(self.space.size), self.space.places
        own = {key: [*numbers[places[name]]] for key, name in names.items() if name in places}
        # The coordinates of its parameters, and of the coefficients that are parameters.
        self.terms = [i for key in self.block.orders for i in own.get(key, ())]
        self.constant, self.variance = own.get("mean") or own.get("drift", []), own["arima_var"]
        self.coefficients = [i for part in self.parts if part.parameter for i in numbers[places[part.parameter]]]

    def nested(self, best: Ascent) -> Nested | None:
        return None if self.is_hasty else super().nested(best)

    @property
    def _is_flat(self) -> Array:
        return np.array(
            [not own.parameter for own in regressions_in(self.parts) for _ in range(own.first, own.end)], bool
        )

    def _regressors(self) -> tuple[Array | None, Array | None, int]:
        """Their rows, with the flat ones first; where each series' rows begin; and how many are flat."""
        if not regressions_in(self.parts):
            return None, None, 0
        is_flat = self._is_flat
        own = self.regressors[..., np.argsort(~is_flat, kind="stable")]
        rows = self.data.starts if self.data.table is not None else np.arange(self.count) % len(own) * own.shape[1]
        return np.ascontiguousarray(own.reshape(-1, own.shape[-1])), np.asarray(rows, np.int64), int(is_flat.sum())

    def _run_core(self, effort: Effort, start: Any) -> ArimaJob:
        block, data, fixed, (weights, rows, flats) = self.block, self.data, self.block.all_terms(), self._regressors()
        if start is not None:  # NaN, for a series that has none, leads to the core's own starts
            start = self.read_start(start)
            start = np.ascontiguousarray(self.space.free(start, np.ones(start.shape), closely=True)[:, self.terms])
        starts = np.arange(self.count + 1, dtype=np.int64) * data.steps if data.starts is None else data.starts
        job = ArimaJob(
            tuple(block.orders.values()), block.period, fixed, len(self.terms), block.differences, bool(self.constant),
            weights, rows, flats, np.ascontiguousarray(data.cells), starts, start, effort.tol, effort.max_iter,
            self.is_hasty,
        )  # fmt: skip
        threads = (
            threads_for(self.threads, LIKELIHOODS * data.cells.size * (4 + block.size) // 12, 1, 1)
            if self.count > 1
            else 1
        )
        size = max(-(-self.count // PIECES), 100 * threads)
        for first in range(0, self.count, size):
            run_shared(job, min(size, self.count - first), threads, first=first)
            effort.report(0.8 * min(1, (first + size) / self.count))
        return job

    def _values(self, estimates: Array) -> Array:
        """(..., k) from the core's."""
        fixed, width = self.block.all_terms().tolist(), estimates.shape[-1]
        others = self.coefficients + self.constant + self.variance
        values = np.empty((*estimates.shape[:-1], self.space.size))
        found = [i for i, term in enumerate(fixed) if math.isnan(term)] + [*range(width - len(others), width)]
        values[..., self.terms + others] = estimates.take(found, -1)
        if "drift" in self.block.slots:
            values[..., self.constant] /= self.block.span
        return values

    def _errors(self, job: ArimaJob) -> tuple[Array, Array]:
        found = job.turn_to_errors()
        job.run(0, self.count)
        return found

    def _coefficients(self, job: ArimaJob, errors: Once) -> tuple[list[str], Array, Array]:
        """Their names, means and covariances, given the ARMA terms."""
        places = len(self.block.all_terms()) + np.argsort(np.argsort(~self._is_flat, kind="stable"))
        rates = errors()[1][:, len(self.terms) :, places]
        names = [str(self.assembly.labels[state]) for state in states_of(regressions_in(self.parts))]
        return names, job.estimates[:, places], rates.swapaxes(1, 2) @ rates

    def _covs(self, job: ArimaJob, errors: Once, edges: Array, rest: Found | None) -> Array:
        (curvatures, rates), k = errors(), len(self.terms)
        rates = np.delete(rates, np.s_[k : k + self._is_flat.sum()], 1)
        information = np.tile(np.eye(self.space.size), (self.count, 1, 1))
        information[:, :k, :k] = np.nan_to_num(
            np.tril(curvatures) + np.tril(curvatures, -1).swapaxes(1, 2), posinf=0, neginf=0
        )
        at_edge = np.pad(edges[:, self.terms], ((0, 0), (0, self.space.size - k)))
        covs = covariances(information, self._values(np.nan_to_num(rates)), at_edge, edges)
        return covs if rest is None else np.where(np.isnan(job.notes[:, 0, None, None]), rest.covs(), covs)

    def solve(self, effort: Effort, start: Any, problems: Array | None = None) -> Found:
        job = self._run_core(effort, start)
        values = self._values(job.estimates)
        loglike, gains, promise, bluntness = job.notes.T
        is_left, points = np.isnan(loglike), np.zeros(values.shape) + 1
        points[:, self.terms] = job.points
        done, rest = (~is_left).nonzero()[0], None
        messages, edges = self.explain(done, promise[done], effort), self.space.at_edge(points)
        if len(done) < self.count:
            rest = super().solve(effort, start, is_left.nonzero()[0])
            values[is_left], edges[is_left] = rest.values[is_left], rest.edges[is_left]
            loglike, gains = np.where(is_left, rest.loglike, loglike), None
            # So near a unit root, a complex step rounds the stationary prior otherwise than the fitted model does.
            if len(fitted := np.flatnonzero(is_left & np.isfinite(loglike))):
                again = self.loglikes_of(values[fitted], fitted)
                loglike[fitted] = np.where(np.isfinite(again), again, loglike[fitted])
            messages = [
                other if left else own for own, other, left in zip(messages, rest.messages, is_left, strict=True)
            ]
        effort.report(1)
        is_blunt = max(bluntness.tolist()) > BLUNT or (rest is not None and rest.is_blunt)
        errors = Once(self._errors, job)
        covs, coefficients = Once(self._covs, job, errors, edges, rest), Once(self._coefficients, job, errors)
        return Found(values, loglike.copy(), messages, edges, covs, is_blunt, gains, None if rest else coefficients)
