"""The likelihood of components and its gradient, for many points and series in one call of the core."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import Coefficients, Job
from .._core.threads import run_shared, threads_for
from .._data.data import Data, count_seen, read_data
from .._data.dates import check_dates, check_same_dates
from .._data.labels import find_stray_date
from .._learning.likelihood.climb import Climb
from .._learning.likelihood.parameters import TINY_STEP
from .._learning.likelihood.search import sound_only
from .._learning.parts import Part, regressions_in
from .._learning.score import WANTS_ALL, split_gradient, sum_shapes
from .._model.covariance import is_diagonal, variances
from .._verbs.explanation import TALLIES
from ._assembly import EVERY_AXES, Assembly
from ._block import Block, Entry

# Doubles in the matrices of one call to the core.
MOST_DOUBLES = 1 << 22


def _describe_step(series: int, step: int) -> str:
    return f"step {step}"


class ComponentLikelihood(Climb):
    """Nothing that costs time is done before it is needed, since a small fit may need none of it."""

    def __init__(self, assembly: Assembly, y: Any, each: bool, threads: int | None) -> None:
        data = read_data(y, assembly.p)
        super().__init__(assembly.space, data, None, each, threads)
        check_dates(data.index, steps_are_equal=True)
        self.assembly, self.fixed, self.total = assembly, assembly.fixed, 1 if data.count is None else data.count
        self.parts = tuple(map(self._up_to_stray_date, assembly.parts, (b for b, _, _ in assembly.members if b.labels)))
        self.rows = data.steps if data.table is None else data.table.rows  # that the regressors must have
        self.centres = np.zeros((self.count, self.space.size))
        self._check_regressors()

    def _up_to_stray_date(self, part: Part, block: Block) -> Part:
        """Regressors that go on past the data serve a forecast only while their dates are its own."""
        index, steps = getattr(block, "index", None), self.data.steps
        if part.regressors is None or index is None or not (stray := find_stray_date(self.data.index, index[steps:])):
            return part
        return replace(part, regressors=part.regressors[..., : steps + stray[0], :])

    def _check_regressors(self) -> None:
        for part in regressions_in(self.parts):
            shape = part.known.shape
            if self.data.table is not None and shape[:-1] != (self.rows,):
                raise ValueError(
                    f"the regressors of {part.name!r} have shape {shape}, but a Panel needs a row for each of its "
                    f"{self.rows}, or the names of its columns"
                )
            if shape[:-2] not in ((), (1,), (self.total,)):
                raise ValueError(f"the regressors are for {shape[0]} series, but y has {self.total}")
        self.assembly.regressor_rows(self.rows)
        for block, _ in self.assembly.blocks:
            check_same_dates(self.data.index, getattr(block, "index", None), "regressors")

    def as_steps(self, regressors: Array) -> Array:
        """(series or 1, steps, ...), or for a Panel (1, the steps of all, ...)."""
        table = self.data.table
        return regressors if table is None or regressors.shape[1] == 1 else table.spread(regressors[0])[None]

    @cached_property
    def regressors(self) -> Array:
        """All of them side by side, as steps."""
        own = [part.known[..., : self.rows, :] for part in regressions_in(self.parts)]
        leading = np.broadcast_shapes((1, self.rows), *(one.shape[:-1] for one in own))
        return self.as_steps(np.concatenate([np.broadcast_to(one, (*leading, one.shape[-1])) for one in own], -1))

    @cached_property
    def flat(self) -> int:  # type: ignore[override]
        return int(self.assembly.flat.sum())

    @cached_property
    def series(self) -> Data:
        cells = self.data.cells
        return Data(np.where(np.isinf(cells), np.nan, cells), self.data.count, self.data.starts)

    @cached_property
    def weights(self) -> Array:
        """The stack of the observation, as steps."""
        own = self.as_steps(self.assembly.observation(self.rows))
        return np.where(np.isfinite(own), own, 0)

    @cached_property
    def learned(self) -> Array:
        """(problems,) the cells that are not spent on flat states."""
        return self.pooled((self.series.per_series(count_seen) - self.flat).clip(0))

    @cached_property
    def state_units(self) -> Array:
        """(series or 1, n) the variance of a state over that which it gives y: its regressor's size is taken out."""
        if not (parts := regressions_in(self.parts)):
            return np.ones((1, self.assembly.n))
        known = np.where(np.isfinite(self.regressors), self.regressors, np.nan)
        squares = self.of_weights(lambda own: np.nansum(own**2, 1) / np.isfinite(own).sum(1).clip(1), known)
        units = np.ones((len(squares), self.assembly.n))
        for part in parts:
            own, squares = np.split(squares, [part.width], 1)
            units[:, part.first : part.end] = np.tile(1 / np.where(own > 0, own, 1), self.assembly.p)
        return units

    def pooled(self, per_series: Array) -> Array:
        return per_series if self.each else per_series.sum(keepdims=True)

    @property
    def is_packed(self) -> bool:
        """Whether the weights lie end to end, as the series do."""
        return self.data.table is not None and self.rows > 1 and bool(regressions_in(self.parts))

    def of_weights(self, measure: Callable[[Array], Array], values: Array) -> Array:
        """For each series or for all, from values that are laid out as the weights are."""
        return Data(values, self.total, self.data.starts).per_series(measure) if self.is_packed else measure(values)

    def seen(self) -> Any:
        """Laid out as the weights are: whether any cell of a row is."""
        return ~np.isnan(self.series.cells if self.is_packed else self.series.padded()).all(-1, keepdims=True)

    def faults(self) -> dict[int, str]:
        faults, data = super().faults(), self.data
        parts = regressions_in(self.parts)
        if parts and (undefined := ~np.isfinite(self.regressors)).any():
            labels = [label for part in parts for label in self.assembly.labels[part.first :][: part.width]]
            for series, step, column in (data if self.is_packed else replace(data, starts=None)).first_steps(
                undefined & self.seen()
            ):
                place = data.place_of(series, step)
                reason = f"the regressor {labels[column]!r} is NaN or infinite at {place}, where y is observed"
                faults.setdefault(series if self.each else 0, reason)
        return faults

    def values(self, points: Array, problems: Array) -> Array:
        centres = self.centres[problems].reshape(len(points), *[1] * (points.ndim - 2), self.space.size)
        return super().values(points, problems) + centres

    def fitted_model(self, values: Array) -> Any:
        return partial(self.assembly.model, values, self.rows, self.data.table)

    def core_stacks(self, entries: list[Entry], count: int, series: Array | None, ahead: bool) -> dict[str, Array]:
        """For `count` sets of entries, each for one of `series`; or one set, for all of them."""

        def own(array: Array) -> Array:
            return array if series is None or len(array) == 1 else array[series]

        stacks, weights = self.assembly.stacks(entries, count), own(self.weights)
        learned = stacks.get("observation")
        if self.is_packed:
            steps, starts = (
                (slice(None), np.asarray(self.data.starts)) if series is None else self.series.steps_of(series)
            )
            weights = (np.insert(weights[0, steps], starts[1:], 0, 0) if ahead else weights[0, steps])[None]
            learned = learned if learned is None or count == 1 else learned[:, 0].repeat(np.diff(starts) + ahead, 0)
        stacks["observation"] = weights if learned is None else weights + learned
        if self.flat:  # see with_anchored_prior
            units = own(self.state_units)
            noise = variances(stacks["obs_cov"][:, 0]) + (variances(stacks["process_cov"]) / units[:, None]).sum(-1)
            anchors = self.noise_of_states(noise, series) * units * self.assembly.flat
            stacks["prior_cov"] = stacks["prior_cov"] + anchors[:, None, None] * np.eye(self.assembly.n)
            stacks["prior_flat"] = self.assembly.flat[None, None]
        return stacks

    def noise_of_states(self, noise: Array, series: Array | None) -> Array:
        """(count, n or 1) about the noise of the output that each flat state is seen in."""
        return noise

    def job(
        self, stacks: dict[str, Array], data: Data, verb: str, wanted: Array | None = None
    ) -> tuple[Job, dict[str, Array]]:
        """With the results that it will write."""
        n, p, steps, ahead = self.assembly.n, self.assembly.p, self.data.steps, verb == "predict"
        total, noise = 1 if data.count is None else data.count, stacks["obs_cov"]
        out, is_independent = (
            self._blank_results(total, verb),
            "cross_cov" not in stacks and (p == 1 or is_diagonal(noise)),
        )
        model = Coefficients(stacks, n, p, 0, not variances(noise).all(), is_independent)
        job = Job(
            model, data.cells, data.starts, None, out, verb, "state", "auto", steps + ahead, total, _describe_step,
            first=steps * ahead, detail="full" if wanted is not None and (wanted & 2).any() else "noise", wanted=wanted,
        )  # fmt: skip
        job.tallies = TALLIES.get()
        if self.data.table is not None:
            job.pack(ahead, None, None, None)
        return job, out

    def run(
        self, entries: list[Entry], count: int, series: Array | None, verb: str, wanted: Array | None = None
    ) -> dict[str, Array]:
        data = self.series if series is None else self.series.take(series)
        job, out = self.job(self.core_stacks(entries, count, series, verb == "predict"), data, verb, wanted)
        total, n, p = len(out["loglike"]), self.assembly.n, self.assembly.p
        run_shared(
            job,
            total,
            threads_for(self.threads, total * self.data.steps if data.starts is None else data.cells.shape[1], n, p),
        )
        return out

    def _blank_results(self, count: int, verb: str) -> dict[str, Array]:
        n, steps = self.assembly.n, self.data.steps
        shapes: dict[str, tuple[int, ...]] = {"loglike": (count,)}
        if verb == "score":
            shapes = sum_shapes(count, 2, n, self.assembly.p, 0, "noise")
        elif verb != "loglike":
            shapes |= (
                {"mean": (count, steps, n), "cov": (count, steps, n, n)}
                if verb == "smooth"
                else {"mean": (count, 1, n)}
            )
        return {name: np.zeros(shape) for name, shape in shapes.items()}

    def _results(
        self, entries: list[Entry], problems: Array, verb: str, wanted: Array | None = None
    ) -> dict[str, Array]:
        """The core's results for each row, over the series that share it. A row that fails gets -inf."""
        count, pools = len(problems), not self.each and self.total > 1
        if count == 1 or (not pools and count * self._doubles <= MOST_DOUBLES):
            try:
                out = self.run(entries, count, None if pools else problems, verb, wanted)
            except ValueError as error:
                self.last_error = str(error)
                if count == 1:
                    return self._blank_results(1, verb) | {"loglike": np.full(1, -np.inf)}
            else:
                merge: dict[str, Any] = {"mean": np.fmax}  # a state is known if any series shows it
                return (
                    {name: merge.get(name, np.add).reduce(part)[None] for name, part in out.items()} if pools else out
                )
        halves = [
            self._results([(name, place, entry[rows]) for name, place, entry in entries], problems[rows], verb, wanted)
            for rows in (slice(count // 2), slice(count // 2, None))
        ]
        return {name: np.concatenate([half[name] for half in halves]) for name in halves[0]}

    @cached_property
    def _doubles(self) -> int:
        """In the stacks of one point."""
        n, p = self.assembly.n, self.assembly.p
        return n * n if p == 1 else (n + p) ** 2 + self.data.steps * p * n * bool(regressions_in(self.parts))

    def loglikes_of(self, values: Array, problems: Array) -> Array:
        found = self._results(list(self.assembly.entries(values)), problems, "loglike")["loglike"]
        return np.where(np.isfinite(found), found, -np.inf)

    @cached_property
    def _steps(self) -> Array:
        """(directions, k)"""
        directions = self.assembly.directions[0]
        return 1j * TINY_STEP * (np.arange(directions.max(initial=-1) + 1)[:, None] == directions)

    def _differentiate(
        self, to_values: Callable[[Array, Array], Array], at: Array, problems: Array
    ) -> tuple[Array, Array]:
        """A step of i TINY_STEP in a coordinate gives every entry's derivative, as its imaginary part."""
        count, n, steps = len(at), self.assembly.n, self._steps
        if not len(steps) or not count:
            return self.loglikes_of(at, problems) if count else np.zeros(0), at
        if count > 1 and count * len(steps) * (n + self.assembly.p) ** 2 > MOST_DOUBLES:
            halves = [
                self._differentiate(to_values, at[rows], problems[rows])
                for rows in (slice(count // 2), slice(count // 2, None))
            ]
            return np.concatenate([half[0] for half in halves]), np.concatenate([half[1] for half in halves])
        entries = list(self.assembly.entries(to_values(at[:, None] + steps, problems)))
        out = self._results(
            [(name, place, entry[:, 0].real) for name, place, entry in entries], problems, "score", self.wanted(entries)
        )
        gradients = split_gradient(out["sums"].sum(1, keepdims=True), out["prior"])
        rows = np.zeros((count, len(steps), n + self.assembly.p))  # what each state, and then each output, adds
        for name, place, entry in entries:
            terms = entry.imag * gradients[name][(slice(None), slice(None), *place)]
            rows[..., n * (EVERY_AXES[name][0] == "p") :][..., place[0]] += terms if terms.ndim == 3 else terms.sum(-1)
        directions, outputs = self.assembly.directions
        slopes = rows.sum(-1)[:, directions]
        if self.assembly.p > 1:
            slopes = np.where(outputs < 0, slopes, (rows @ self.assembly.owners)[:, directions, outputs])
        return sound_only(out["loglike"], slopes / TINY_STEP)

    def wanted(self, entries: list[Entry]) -> Array:
        """What the gradient reads of each state's sums, given entries with their complex steps: see ka_extras."""
        return np.full(self.assembly.n, WANTS_ALL, np.uint8)

    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        return self._differentiate(self.values, points, problems)

    def slopes_of(self, values: Array, problems: Array) -> tuple[Array, Array]:
        return self._differentiate(lambda own, _: own, values, problems)

    def undetermined(self, values: Array, problems: Array) -> Array:
        """(problems, n): the flat states that the data leave unknown."""
        return ~np.isfinite(self._results(list(self.assembly.entries(values)), problems, "predict")["mean"][:, 0])
