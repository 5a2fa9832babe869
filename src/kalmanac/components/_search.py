"""The likelihood of components, for a batch of parameters at a time and with no Model built on the way."""

import itertools
import math
from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import Coefficients, Job
from .._core.threads import threads_for, run_shared
from .._inference.data import read_data
from .._inference.labels import check_dates
from .._learning.family import Search, unfit_data
from .._learning.score import split_gradient, sum_shapes
from .._model.model import Model
from ._assembly import Assembly
from ._block import Entry

TINY_STEP = 1e-30
# Doubles in the matrices of one call to the core.
MOST_DOUBLES = 1 << 22
# Steps times states² that a series' search may spend on each iteration, over all of its starts.
CLIMBING_BUDGET, SCREENING_BUDGET = 1e5, 6e5


class ComponentSearch(Search):
    def __init__(self, assembly: Assembly, y: Any, each: bool, threads: int | None) -> None:
        data = read_data(y, 1)
        super().__init__(assembly.space, data, None, each, threads)
        if data.cells.dtype.kind == "c":
            raise ValueError("components model real data; for complex data write a Family")
        for index in data.index if isinstance(data.index, list) else [data.index]:
            if index is not None:
                check_dates(index, steps_are_equal=True)
        self.assembly, self.fixed, self.parts = assembly, assembly.fixed, assembly.parts
        self.cells, self.flat = np.array(data.padded(), float), int(assembly.flat.sum())
        self.failures = unfit_data(data, each, self.flat, self.space.size)
        self.cells[np.isinf(self.cells)] = np.nan
        self.weights = self._read_regressors()
        seen = ~np.isnan(self.cells[..., 0])
        self.freedom = self._pooled((seen.sum(1) - self.flat).clip(0))
        # A state in the units of y: its regressor's size is taken out.
        squares = (self.weights[:, :, 0] ** 2).mean(1)
        self.state_units = 1 / np.where((squares > 0) & (self.weights.shape[1] > 1), squares, 1)
        self.centres = np.zeros((self.count, self.space.size))

    def _pooled(self, per_series: Array) -> Array:
        return per_series if self.each else per_series.sum(keepdims=True)

    def _read_regressors(self) -> Array:
        weights, data = self.assembly.observation(self.data.steps), self.data
        if len(weights) not in (1, len(self.cells)):
            raise ValueError(f"the regressors are for {len(weights)} series, but y has {len(self.cells)}")
        for block, _, _ in self.assembly.members:
            theirs = getattr(block, "index", None)
            dated = all(
                getattr(index, "inferred_type", "") in ("datetime64", "period") for index in (data.index, theirs)
            )
            if theirs is not None and dated and not theirs[: data.steps].equals(data.index):
                raise ValueError("the regressors and y have different dates: align them first, as with reindex")
        holes = ~np.isfinite(weights)
        for series, step, state in np.argwhere(holes[:, :, 0] & ~np.isnan(self.cells)) if holes.any() else ():
            place = f"step {step}" if data.count is None else f"series {series}, step {step}"
            reason = f"the regressor {self.assembly.labels[state]!r} is NaN or infinite at {place}, where y is observed"
            self.failures.setdefault(int(series) if self.each else 0, reason)
        return np.where(holes, 0, weights)

    def values(self, points: Array, problems: Array) -> Array:
        return super().values(points, problems) + np.expand_dims(
            self.centres[problems], tuple(range(1, points.ndim - 1))
        )

    def model(self, values: Array) -> Model:
        return self.assembly.model(values, self.data.steps)

    def _run(self, entries: list[Entry], count: int, series: Array | None, verb: str) -> dict[str, Array]:
        """One call: `count` sets of entries, each for one of `series`; or one set, for all of them."""
        n, stacks = self.assembly.n, self.assembly.stacks(entries, count)

        def own(array: Array) -> Array:
            return array if series is None or len(array) == 1 else array[series]

        stacks["observation"], total = own(self.weights), len(self.cells) if series is None else count
        if self.flat:  # see with_anchored_prior
            units = own(self.state_units)
            noise = stacks["obs_cov"][:, 0, 0] + (
                np.diagonal(stacks["process_cov"][:, 0], axis1=1, axis2=2) / units
            ).sum(1, keepdims=True)
            stacks["prior_cov"] = stacks["prior_cov"] + (noise * units * self.assembly.flat)[:, None, None] * np.eye(n)
            stacks["prior_flat"] = self.assembly.flat[None, None]
        detail = "full" if any(name == "transition" for name, _, _ in entries) else "noise"
        shapes = {"score": sum_shapes(total, 2, n, 1, 0, detail), "predict": {"mean": (total, 1, n)}}.get(verb, {})
        out = {name: np.zeros(shape) for name, shape in (shapes | {"loglike": (total,)}).items()}
        model, steps = Coefficients(stacks, n, 1, 0, not stacks["obs_cov"].all(), True), self.cells.shape[1]
        cells, starts = (
            (self.data.cells, self.data.starts)
            if series is None and self.data.starts is not None
            else (own(self.cells), None)
        )
        ahead = verb == "predict"
        if ahead and self.weights.shape[1] > 1:
            stacks["observation"] = np.pad(stacks["observation"], ((0, 0), (0, 1), (0, 0), (0, 0)))
            model = Coefficients(stacks, n, 1, 0, not stacks["obs_cov"].all(), True)
        job = Job(
            model,
            cells,
            starts,
            None,
            out,
            verb,
            "state",
            "auto",
            steps + ahead,
            total,
            lambda _, step: f"step {step}",
            first=steps * ahead,
            detail=detail,
        )
        run_shared(job, total, threads_for(self.threads, total * steps, n, 1))
        return out

    def _results(self, entries: list[Entry], problems: Array, verb: str) -> dict[str, Array]:
        """The core's results for each row, summed over the series that share it. A row that fails gets -inf."""
        count, pools = len(problems), not self.each and len(self.cells) > 1
        if count == 1 or (not pools and count * self.assembly.n**2 <= MOST_DOUBLES):
            try:
                out = self._run(entries, count, None if pools else problems, verb)
                return (
                    {
                        name: (np.fmax.reduce(part) if name == "mean" else part.sum(0))[None]
                        for name, part in out.items()
                    }
                    if pools
                    else out
                )
            except ValueError as error:
                self.last_error = str(error)
                if count == 1:
                    shapes = sum_shapes(1, 2, self.assembly.n, 1, 0, "noise") | {"mean": (1, 1, self.assembly.n)}
                    return {name: np.zeros(shape) for name, shape in shapes.items()} | {"loglike": np.full(1, -np.inf)}
        halves = [
            self._results([(name, place, entry[rows]) for name, place, entry in entries], problems[rows], verb)
            for rows in (slice(count // 2), slice(count // 2, None))
        ]
        return {name: np.concatenate([half[name] for half in halves]) for name in halves[0].keys() & halves[1].keys()}

    def _loglikes_of(self, values: Array, problems: Array) -> Array:
        found = self._results(list(self.assembly.entries(values)), problems, "loglike")["loglike"]
        return np.where(np.isfinite(found), found, -np.inf)

    def loglikes(self, points: Array, problems: Array) -> Array:
        return self._loglikes_of(self.values(points, problems), problems)

    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        """A step of i TINY_STEP in each coordinate gives every entry's derivative, as its imaginary part."""
        count, k = points.shape
        if not k or not count:
            return self.loglikes(points, problems) if count else np.zeros(0), points
        if count > 1 and count * k * self.assembly.n**2 > MOST_DOUBLES:
            halves = [
                self.evaluate(points[rows], problems[rows]) for rows in (slice(count // 2), slice(count // 2, None))
            ]
            return np.concatenate([half[0] for half in halves]), np.concatenate([half[1] for half in halves])
        entries = list(self.assembly.entries(self.values(points[:, None] + 1j * TINY_STEP * np.eye(k), problems)))
        out = self._results([(name, place, entry[:, 0].real) for name, place, entry in entries], problems, "score")
        slopes, gradients = np.zeros((count, k)), split_gradient(out["sums"].sum(1, keepdims=True), out["prior"])
        for name, place, entry in entries:
            slopes += (entry.imag * gradients[name][(slice(None), slice(None), *place)]).reshape(count, k, -1).sum(-1)
        sound = np.isfinite(out["loglike"] + slopes.sum(1))
        return np.where(sound, out["loglike"], -np.inf), np.where(sound[:, None], slopes / TINY_STEP, 0)

    def _candidates(self, limit: int) -> Array:
        """(problems, candidates, k) starts, with variances as shares of a scale that is still to be found."""
        series = self.cells[..., 0] if self.each else self.cells[None, np.argmax((~np.isnan(self.cells)).sum(1)), :, 0]
        options: dict[str, list[Any]] = {}
        groups: list[list[str]] = []  # the starts of a group's parameters go together; groups combine freely
        for block, first, names in self.assembly.members:
            own = {
                names[key]: starts
                for key, starts in block.guesses(series).items()
                if names.get(key) in self.space.places
            }
            options |= own
            groups += [list(own)] if block.needs_climbing else [[name] for name in own]
        lengths = [max((len(options[name]) for name in group), default=1) for group in groups]
        choices = sorted(
            itertools.islice(itertools.product(*map(range, lengths)), 20_000),
            key=lambda c: (np.count_nonzero(c), sum(c)),
        )
        candidates = np.zeros((self.count, min(limit, len(choices)), self.space.size))
        for i, choice in enumerate(choices[:limit]):
            for group, which in zip(groups, choice, strict=True):
                for name in group:
                    candidates[:, i, self.space.places[name]] = options[name][which % len(options[name])]
        return candidates

    def _variance_units(self) -> Array:
        """(problems, k): 1, but for the variances of regression coefficients."""
        units = np.ones((self.count, self.space.size))
        for block, first, names in self.assembly.members:
            if block.observation.ndim > 1 and (name := names.get("regression_var")) in self.space.places:
                own = self.state_units[:, first : first + len(block.labels)]
                units[:, self.space.places[name]] = own if self.each else own.mean(0)
        return units

    def _first_scale(self) -> tuple[Array, Array]:
        """Each problem's mean, and a rough variance."""
        series = self.cells[..., 0]
        count = self._pooled((~np.isnan(series)).sum(1)).clip(1)
        mean = self._pooled(np.nansum(series, 1)) / count
        spread = self._pooled(np.nansum((series - mean[:, None]) ** 2, 1)) / count
        steps = self._pooled(np.nansum(np.diff(series) ** 2, 1)) / count
        return mean, np.where(steps > 0, steps, np.where(spread > 0, spread, 1))

    def _rescaled(self, values: Array, problems: Array) -> tuple[Array, Array]:
        """The best common factor for each row's variances, and the log-likelihood there.

        Times c, it is a - (freedom log c + squares / c) / 2, so two values of c determine it."""
        base = self._loglikes_of(values, problems)
        if any(
            slot.fixed is not None and name.endswith("var") and np.any(slot.fixed)
            for name, slot in self.assembly.slots.items()
        ):
            return np.ones(len(values)), base
        doubled, freedom = self._loglikes_of(values * (1 + self.space.is_variance), problems), self.freedom[problems]
        squares = 4 * (doubled - base) + 2 * math.log(2) * freedom
        factor = np.nan_to_num(squares / freedom, nan=1, posinf=1).clip(1e-8)
        return factor, np.nan_to_num(
            base - (freedom * np.log(factor) + squares / factor - squares) / 2, nan=-np.inf, neginf=-np.inf
        )

    def _flag_collinear(self, values: Array) -> None:
        regressors = [i for part in self.parts if part.regressors is not None for i in range(part.first, part.end)]
        if regressors:
            states = self._results(list(self.assembly.entries(values)), np.arange(self.count), "predict")["mean"][:, 0]
            for problem in np.flatnonzero((~np.isfinite(states[:, regressors])).any(1)):
                names = [self.assembly.labels[i] for i in np.flatnonzero(~np.isfinite(states[problem]))]
                reason = f"the regressors are collinear, with each other or with another component: y cannot tell apart {names}"
                self.failures.setdefault(int(problem), reason)

    def starts(self) -> tuple[Array, Array]:
        """Screen a spread of candidates, each at its best scale, and keep as many as the family's ruggedness calls for."""
        blocks, variance = [block for block, _, _ in self.assembly.members], self.space.is_variance
        work = self.cells.shape[1] * (1 if self.each else len(self.cells)) * (self.assembly.n + 2) ** 2
        wanted = max(block.ruggedness for block in blocks) + max(0, int(variance.sum()) - 3)
        climbs = any(block.needs_climbing for block in blocks)
        kept = int(np.clip(CLIMBING_BUDGET * (1 + 2 * climbs) // work, min(wanted, 1 + climbs), wanted))
        screened = kept if climbs and variance.sum() < 2 else int(np.clip(SCREENING_BUDGET // work, kept + 3, 60))
        (mean, self.scale), units = self._first_scale(), self._variance_units()
        self.centres[:, [self.space.places[name].start for name in self.space.places if name.endswith("mean")]] = mean[
            :, None
        ]
        candidates = (
            self._candidates(screened) * np.where(variance, self.scale[:, None] * units, 1)[:, None]
            + self.centres[:, None]
        )
        self._flag_collinear(candidates[:, 0])
        problems = np.arange(self.count).repeat(candidates.shape[1])
        values = candidates.reshape(len(problems), -1)
        for _ in range(3):
            factor, worth = self._rescaled(values, problems)
            values = values * np.where(variance, factor[:, None], 1)
            if factor.min() > 1e-7:
                break
        order = np.argsort(-worth.reshape(self.count, -1), kind="stable")[:, :kept]
        values = np.take_along_axis(values.reshape(candidates.shape), order[..., None], 1)
        total = np.where(variance, values[:, 0] / units, 0).sum(1) if variance.any() else self.scale
        for name, place in self.space.places.items():
            slot = self.assembly.slots[name]
            knee = total * slot.knee / max(1, self.cells.shape[1]) ** slot.power
            self.units[:, place] = (knee if variance[place.start] else np.sqrt(total))[:, None] * units[:, place]
        points = self.space.free(values - self.centres[:, None], self.units[:, None])
        return points.reshape(self.count * order.shape[1], -1), np.arange(self.count).repeat(order.shape[1])

    def fits_exactly(self, points: Array, problems: Array) -> Array:
        variances = self.values(points, problems) / self._variance_units()[problems]
        fixed = sum(np.sum(value) for name, value in self.fixed.items() if name.endswith("var"))
        return variances[:, self.space.is_variance].sum(1) + fixed < 1e-18 * self.scale[problems]
