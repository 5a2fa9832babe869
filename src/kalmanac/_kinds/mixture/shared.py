"""Components that differ only in their means share every gain, and so one filter.

Each estimate is linear in the prior's mean. What a change of that adds comes from the same model with no data and no
offsets, and it is needed only for as long as the filter remembers its start.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._core._native import blend
from ..._data.data import Data
from ..._model.covariance import variances
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._stored import stored
from ..._verbs.origin import Origin
from ..._verbs.problem import Problem
from ..._verbs.solve import solve, total
from ..chances import from_logarithms
from ..results import MixtureEstimate, Piece, row_blocks

# In standard deviations. Whatever follows, the components' estimates come no further apart than they then are.
FORGOTTEN = 1e-17
FIRST_OPENING = 128


@dataclass
class ShiftedMeans:
    """Component k has the mean of `first`'s prior, plus shifts[:, k] @ basis. Those from `count` on are padding."""

    first: Model
    count: int
    means: Array  # (count, n)
    log_weights: Array  # (K,)
    shifts: Array  # (r, K), at most 1 in size
    basis: Array  # (r, n)

    def without_data(self, model: Model) -> Model:
        """With each vector of the basis as the prior's mean of a series."""
        prior = self.first._layout.gaussian_prior()
        known = dict.fromkeys(("state_offset", "obs_offset", "state_input", "obs_input"))
        return model.replace(prior=Gaussian(self.basis, prior.cov, prior.diffuse), **known)

    @cached_property
    def first_without_data(self) -> Model:
        return self.without_data(self.first)


def shifted_means(first: Model, log_weights: Array, priors: list[tuple[Array, Array, Array]]) -> ShiftedMeans | None:
    """From each component's mean, covariance and flat states."""
    alike = all(mean.ndim == flat.ndim == 1 and np.array_equal(cov, priors[0][1]) for mean, cov, flat in priors)
    if not alike or priors[0][1].ndim > 2 or np.iscomplexobj(means := np.array([prior[0] for prior in priors])):
        return None
    apart, count = means - means[0], len(means)
    widths = np.abs(apart).max(0)
    if np.count_nonzero(widths) >= count or not widths.any():
        basis, shifts = apart, np.eye(count)
    else:
        basis, shifts = np.diag(widths)[widths > 0], (apart[:, widths > 0] / widths[widths > 0]).T
    log_weights = np.pad(log_weights, (0, -count % 8), constant_values=-np.inf)
    return ShiftedMeans(first, count, means, log_weights, np.pad(shifts, ((0, 0), (0, -count % 8))).copy(), basis)


@stored("mixture opening")
class Opening:
    """One series until it has forgotten its start, as seen from its most probable component."""

    def __init__(self, shifted: ShiftedMeans, problem: Problem, series: int, precision: str) -> None:
        self.steps = min(FIRST_OPENING, problem.steps)
        while True:
            rows = problem.data.series(series)[: self.steps]
            if len(rows) < self.steps:
                rows = np.pad(rows, ((0, self.steps - len(rows)), (0, 0)), constant_values=np.nan)
            model = shifted.first._part(slice(series, series + 1), slice(self.steps))
            columns = shifted.first_without_data if model is shifted.first else shifted.without_data(model)
            zeros = Data(np.broadcast_to(0.0 * rows, (len(shifted.basis), *rows.shape)), len(shifted.basis))
            self.columns = Problem(columns, zeros, None)
            found = solve(self.columns, "predict", "state", "diag", precision, 1, ("white",))
            needed = _steps_to_forget(found["mean"], found["var"][0])
            if needed <= self.steps or self.steps == problem.steps:
                break
            self.steps = int(min(max(needed, 2 * self.steps), problem.steps))
        inputs = (
            None if problem.inputs is None else Data(problem.inputs[series % len(problem.inputs), None, : self.steps])
        )
        own = solve(Problem(model, Data(rows[None]), inputs), "predict", "state", None, precision, 1, ("white",))
        self.effects, white = found["white"], own["white"].reshape(rows.shape)
        # A cell with no variance rules components out, which no standardised error can tell.
        self.is_sound = not model._layout.exact or bool((np.isnan(white) == np.isnan(rows)).all())
        self.final = shifted.log_weights.copy()
        blend(shifted.shifts, self.final, self.steps, white, self.effects)
        self.best = int(np.argmax(self.final))
        self.shifts = shifted.shifts - shifted.shifts[:, self.best, None]
        self.white = white + (shifted.shifts[:, self.best] @ self.effects.reshape(len(self.effects), -1)).reshape(
            rows.shape
        )
        if self.best:  # once more, with no large error left to cancel
            self.final = shifted.log_weights.copy()
            blend(self.shifts, self.final, self.steps, self.white, self.effects)
        self.weights, log_sum = from_logarithms(self.final - self.final[self.best])
        self.excess = shifted.log_weights[self.best] + log_sum  # of the log-likelihood over the best component's


def _steps_to_forget(reach: Array, variance: Array) -> float:
    """From what the basis adds to the predictions (r, T, n), and their variances. Beyond T it extrapolates."""
    steps = len(variance)
    with np.errstate(all="ignore"):
        sizes = np.abs(reach[:, [steps // 2, -1]]).sum(0)
        middle, last = np.where(sizes == 0, 0, sizes / np.sqrt(variance[[steps // 2, -1]])).max(1)
        if last <= FORGOTTEN:
            return steps
        return steps * (1.1 + np.log(FORGOTTEN / last) / np.log(last / middle) / 2) if last < middle else 8 * steps


@stored("blended series")
@dataclass
class Blended:
    """What is kept of a series, to give its weights and intervals when they are asked for."""

    opening: Opening
    log_weights: Array  # before the first row that is reported
    moving: dict[str, Any]  # what `blend` needs for weights that change from row to row
    reach: Array  # (r, rows, q)
    mean: Array  # (rows, q) of the best component
    variance: Array | None

    def run(self, **out: Any) -> None:
        blend(self.opening.shifts, self.log_weights.copy(), len(self.mean), reach=self.reach, **self.moving, **out)

    def weights(self) -> Array:
        weights = np.empty((len(self.mean), len(self.log_weights)))
        self.run(weights=weights)
        return weights


@stored("shared parts")
@dataclass
class SharedParts:
    series: list[Blended]
    shape: tuple[int, ...]  # (..., T, K)

    @cached_property
    def weights(self) -> Array:
        weights, count = np.empty((len(self.series), *self.shape[-2:])), self.shape[-1]
        for own, blended in zip(weights, self.series, strict=True):
            own[:], own[: len(blended.mean)] = blended.opening.weights[:count], blended.weights()[:, :count]
        return weights.reshape(self.shape)

    def pieces(self) -> Iterator[Piece]:
        for i, blended in enumerate(self.series):
            assert blended.variance is not None
            weights, shifts = blended.weights(), blended.opening.shifts
            for rows in row_blocks(len(weights), weights.shape[1] * blended.mean.shape[1]):
                means = blended.mean[rows, None] + np.einsum("rk,rtq->tkq", shifts, blended.reach[:, rows])
                place = (i, rows) if len(self.shape) == 3 else rows
                yield place, weights[rows], means, np.broadcast_to(blended.variance[rows, None], means.shape)


class Shared:
    """The verbs that one filter can serve."""

    def __init__(self, shifted: ShiftedMeans, problem: Problem, openings: list[Opening], precision: str) -> None:
        self.shifted, self.problem, self.openings, self.precision = shifted, problem, openings, precision
        problem.model = shifted.first._with_stacks(prior_mean=shifted.means[[one.best for one in openings], None])
        self.excess = problem.unbatched(np.array([one.excess for one in openings]))

    def loglike(self, threads: int | None) -> float | Array:
        own = np.empty(self.problem.series)
        self.problem.run("loglike", {"loglike": own}, self.precision, threads)
        return total(self.problem, self.problem.unbatched(own) + self.excess)

    def estimate(self, verb: str, of: str, cov: str | None, threads: int | None) -> MixtureEstimate:
        problem, first = self.problem, self.problem.steps - self.problem.ahead if verb == "forecast" else 0
        recursion = "predict" if verb == "forecast" else verb
        found = solve(problem, recursion, of, cov, self.precision, threads, first=first)
        loglike = total(problem, found.pop("loglike") + self.excess)
        found = {name: part if part.flags.writeable else part.copy() for name, part in found.items()}
        series = []
        for i, opening in enumerate(self.openings):
            reach = solve(opening.columns, recursion, of, None, self.precision, 1)["mean"][:, first:]
            reach = np.where(np.isnan(reach), 0, reach)
            out = {name: (part if problem.count is None else part[i])[: reach.shape[1]] for name, part in found.items()}
            variance = None if cov is None else np.array(variances(out["cov"]) if cov == "full" else out["var"])
            blended = Blended(opening, opening.final, {}, reach, out["mean"].copy(), variance)
            if verb in ("predict", "filter"):
                moving = {"white": opening.white, "effects": opening.effects, "predicts": verb == "predict"}
                blended = replace(blended, log_weights=self.shifted.log_weights, moving=moving)
            blended.run(**out)
            series.append(blended)
            del opening.columns  # it is large, and the rest is kept
        parts = SharedParts(series, (*found["mean"].shape[:-1], self.shifted.count))
        origin = Origin(self.shifted.first, problem.data, of, first)
        return MixtureEstimate(found["mean"], found.get("cov"), found.get("var"), loglike, origin, parts)


def share(shifted: ShiftedMeans, problem: Problem, precision: str) -> Shared | None:
    """None where the components need filters of their own after all."""
    if problem.is_complex or problem.undefined or not problem.steps or not problem.series:
        return None
    openings = [Opening(shifted, problem, series, precision) for series in range(problem.series)]
    return Shared(shifted, problem, openings, precision) if all(one.is_sound for one in openings) else None
