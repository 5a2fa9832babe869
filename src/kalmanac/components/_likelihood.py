"""The likelihood of components and its gradient, for many points and series in one call of the core."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import Coefficients, Job
from .._core.threads import run_shared, threads_for
from .._data.data import Data, count_seen, read_data
from .._data.dates import check_dates, check_same_dates
from .._data.labels import find_stray_date
from .._learning.likelihood.parameters import TINY_STEP
from .._learning.likelihood.search import Search, sound_only, unfit_data
from .._learning.parts import Part
from .._learning.score import split_gradient, sum_shapes
from .._model.covariance import variances
from .._model.model import Model
from .._verbs.explanation import TALLIES
from ._assembly import Assembly
from ._block import Block, Entry

# Doubles in the matrices of one call to the core.
MOST_DOUBLES = 1 << 22


def _wanted(entries: list[Entry], n: int) -> Array:
    """What the gradient reads of each state's sums, given entries with their complex steps: see ka_extras."""
    wanted = np.zeros(n, np.uint8)
    for name, place, entry in entries:
        if name.startswith("obs"):
            continue
        moves = entry.imag.any((0, 1)).reshape(place[0].stop - place[0].start, -1)
        wanted[place[0]] |= moves.any(1) * np.uint8(4 if name == "prior_cov" else 1)
        if name == "transition":
            wanted[place[1]] |= moves.any(0) * np.uint8(2)
    return wanted


class ComponentLikelihood(Search):
    # Found with the starts: (problems, k), and each problem's rough mean and variance.
    variance_units: Array
    mean: Array
    scale: Array
    wanted: Array | None = None  # of the gradient that is being found

    def __init__(self, assembly: Assembly, y: Any, each: bool, threads: int | None) -> None:
        data = read_data(y, 1)
        super().__init__(assembly.space, data, None, each, threads)
        if data.cells.dtype.kind == "c":
            raise ValueError("components model real data; for complex data write a Family")
        check_dates(data.index, steps_are_equal=True)
        self.assembly, self.fixed = assembly, assembly.fixed
        self.parts = tuple(map(self._up_to_stray_date, assembly.parts, (b for b, _, _ in assembly.members if b.labels)))
        self.flat = int(assembly.flat.sum())
        self.failures = unfit_data(data, each, self.flat, self.space.size)
        self.series = Data(
            np.where(np.isinf(data.cells), np.nan, data.cells).astype(float, copy=False), data.count, data.starts
        )
        self.total = len(data.lengths)
        self.rows = data.steps if data.table is None else data.table.rows  # that the regressors must have
        self.weights = self._read_regressors()
        self.learned = self.pooled((self.series.per_series(count_seen) - self.flat).clip(0))
        # A state in the units of y: its regressor's size is taken out.
        squares = self.of_weights(
            lambda own: np.nansum(own**2, 1) / np.isfinite(own).sum(1).clip(1), self.weights[:, :, 0]
        )
        self.state_units = 1 / np.where((squares > 0) & (self.weights.shape[1] > 1), squares, 1)
        self.centres = np.zeros((self.count, self.space.size))

    def _up_to_stray_date(self, part: Part, block: Block) -> Part:
        """Regressors that go on past the data serve a forecast only while their dates are its own."""
        index, steps = getattr(block, "index", None), self.data.steps
        if part.regressors is None or index is None or not (stray := find_stray_date(self.data.index, index[steps:])):
            return part
        return replace(part, regressors=part.regressors[..., : steps + stray[0], :])

    def pooled(self, per_series: Array) -> Array:
        return per_series if self.each else per_series.sum(keepdims=True)

    @property
    def is_packed(self) -> bool:
        """Whether the weights lie end to end, as the series do."""
        return self.data.table is not None and self.weights.shape[1] > 1

    def of_weights(self, measure: Callable[[Array], Array], values: Array) -> Array:
        """For each series or for all, from values that are laid out as the weights are."""
        return Data(values, self.total, self.data.starts).per_series(measure) if self.is_packed else measure(values)

    def seen(self) -> Array:
        """Laid out as the weights are."""
        return ~np.isnan(self.series.cells if self.is_packed else self.series.padded())

    def _read_regressors(self) -> Array:
        data, table = self.data, self.data.table
        for part in self.parts if table is not None else ():
            if part.regressors is not None and part.regressors.shape[:-1] != (self.rows,):
                raise ValueError(
                    f"the regressors of {part.name!r} have shape {part.regressors.shape}, but a Panel needs a row for "
                    "each "
                    f"of its {self.rows}, or the names of its columns"
                )
        weights = self.assembly.observation(self.rows)
        if len(weights) not in (1, self.total):
            raise ValueError(f"the regressors are for {len(weights)} series, but y has {self.total}")
        for block, _, _ in self.assembly.members:
            check_same_dates(data.index, getattr(block, "index", None), "regressors")
        self.weights = weights = weights if table is None or weights.shape[1] == 1 else table.spread(weights[0])[None]
        undefined = ~np.isfinite(weights)
        laid_out = data if self.is_packed else replace(data, starts=None)
        for series, step, state in laid_out.first_steps(undefined[:, :, 0] & self.seen()) if undefined.any() else ():
            place = data.place_of(series, step)
            reason = f"the regressor {self.assembly.labels[state]!r} is NaN or infinite at {place}, where y is observed"
            self.failures.setdefault(series if self.each else 0, reason)
        return np.where(undefined, 0, weights)

    def values(self, points: Array, problems: Array) -> Array:
        return super().values(points, problems) + np.expand_dims(
            self.centres[problems], tuple(range(1, points.ndim - 1))
        )

    def model(self, values: Array) -> Model:
        return self.assembly.model(values, self.rows)

    def _run(self, entries: list[Entry], count: int, series: Array | None, verb: str) -> dict[str, Array]:
        """One call: `count` sets of entries, each for one of `series`; or one set, for all of them."""
        n, steps, ahead = self.assembly.n, self.data.steps, verb == "predict"
        stacks, total = self.assembly.stacks(entries, count), self.total if series is None else count

        def own(array: Array) -> Array:
            return array if series is None or len(array) == 1 else array[series]

        data, packs = self.series if series is None else self.series.take(series), self.data.table is not None
        stacks["observation"] = own(self.weights)
        if self.is_packed:
            weights = self.weights[0] if series is None else self.weights[0, self.series.steps_of(series)[0]]
            stacks["observation"] = (np.insert(weights, np.asarray(data.starts)[1:], 0, 0) if ahead else weights)[None]
        if self.flat:  # see with_anchored_prior
            units = own(self.state_units)
            noise = stacks["obs_cov"][:, 0, 0] + (variances(stacks["process_cov"]) / units[:, None]).sum(-1)
            anchors = noise * units * self.assembly.flat
            stacks["prior_cov"] = stacks["prior_cov"] + anchors[:, None, None] * np.eye(n)
            stacks["prior_flat"] = self.assembly.flat[None, None]
        detail = "full" if any(name == "transition" for name, _, _ in entries) else "noise"
        out = self._blank_results(total, verb)
        model = Coefficients(stacks, n, 1, 0, not stacks["obs_cov"].all(), "cross_cov" not in stacks)
        job = Job(
            model, data.cells, data.starts, None, out, verb, "state", "auto", steps + ahead, total,
            lambda _, step: f"step {step}", first=steps * ahead, detail=detail, wanted=self.wanted,
        )  # fmt: skip
        job.tallies = TALLIES.get()
        if packs:
            job.pack(ahead, None, None, None)
        run_shared(
            job, total, threads_for(self.threads, total * steps if data.starts is None else data.cells.size, n, 1)
        )
        return out

    def _blank_results(self, count: int, verb: str) -> dict[str, Array]:
        n = self.assembly.n
        shapes = sum_shapes(count, 2, n, 1, 0, "noise") if verb == "score" else {"loglike": (count,)}
        return {name: np.zeros(shape) for name, shape in shapes.items()} | (
            {"mean": np.zeros((count, 1, n))} if verb == "predict" else {}
        )

    def _results(self, entries: list[Entry], problems: Array, verb: str) -> dict[str, Array]:
        """The core's results for each row, over the series that share it. A row that fails gets -inf."""
        count, pools = len(problems), not self.each and self.total > 1
        if count == 1 or (not pools and count * self.assembly.n**2 <= MOST_DOUBLES):
            try:
                out = self._run(entries, count, None if pools else problems, verb)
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
            self._results([(name, place, entry[rows]) for name, place, entry in entries], problems[rows], verb)
            for rows in (slice(count // 2), slice(count // 2, None))
        ]
        return {name: np.concatenate([half[name] for half in halves]) for name in halves[0]}

    def loglikes_of(self, values: Array, problems: Array) -> Array:
        found = self._results(list(self.assembly.entries(values)), problems, "loglike")["loglike"]
        return np.where(np.isfinite(found), found, -np.inf)

    def loglikes(self, points: Array, problems: Array) -> Array:
        return self.loglikes_of(self.values(points, problems), problems)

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
        self.wanted = _wanted(entries, self.assembly.n)
        out = self._results([(name, place, entry[:, 0].real) for name, place, entry in entries], problems, "score")
        slopes, gradients = np.zeros((count, k)), split_gradient(out["sums"].sum(1, keepdims=True), out["prior"])
        for name, place, entry in entries:
            slopes += (entry.imag * gradients[name][(slice(None), slice(None), *place)]).reshape(count, k, -1).sum(-1)
        return sound_only(out["loglike"], slopes / TINY_STEP)

    def undetermined(self, values: Array) -> Array:
        """(problems, n): the flat states that the data leave unknown."""
        states = self._results(list(self.assembly.entries(values)), np.arange(self.count), "predict")["mean"][:, 0]
        return ~np.isfinite(states)
