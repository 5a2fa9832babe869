"""The search for components whose observations are not Gaussian. It climbs Laplace's approximation, by differences."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import AT_MODE, NO_MODE, Coefficients, Job, PseudoCells
from .._core.threads import run_shared, threads_for
from .._data.data import Data
from .._data.dates import check_same_dates
from .._kinds.generalized.mode import CLOSEST, NO_MODE_THERE, find_mode, impossible_cells, signal_of
from .._kinds.generalized.model import SHAPES, GeneralizedModel
from .._learning.likelihood.search import sound_only
from .._learning.parts import Part
from ._assembly import Assembly
from ._block import Block
from ._density import Density, SignalNoise
from ._likelihood import MOST_DOUBLES, ComponentLikelihood
from ._search import ComponentSearch
from ._structural import Noise

STEP = 1e-4


def with_density(blocks: tuple[tuple[Block, str | None], ...]) -> tuple[tuple[Block, str | None], ...]:
    """The blocks as they are assembled."""
    if not (laws := [block.name for block, _ in blocks if isinstance(block, Density)]):
        return blocks
    if len(laws) > 1:
        raise ValueError(f"the observations have one law, but the sum has {' and '.join(laws)}")
    for block, _ in blocks:
        if getattr(block, "form", None) == "innovation" or block.is_joint or block.name == "auto_arima":
            raise ValueError(
                f'{laws[0]} adds to no auto_arima, varma or factors, and to no arima with form="innovation"'
            )
    return tuple((SignalNoise(own.fixed("noise_var")) if type(own) is Noise else own, name) for own, name in blocks)


def density_of(assembly: Assembly) -> tuple[Density, dict[str, str]] | None:
    return next(((block, names) for block, _, names in assembly.members if isinstance(block, Density)), None)


def shapes_at(assembly: Assembly, values: Array) -> Array | None:
    """(...) for parameters (..., k)."""
    density, names = density_of(assembly)  # type: ignore[misc]
    if (name := names.get(SHAPES.get(density.name, ""))) is None:
        return None
    return (
        values[..., assembly.space.places[name].start]
        if name in assembly.space.places
        else np.asarray(assembly.fixed[name])
    )


def generalized_model(
    assembly: Assembly, values: Array, steps: int | None = None, table: Any = None
) -> GeneralizedModel:
    density, _ = density_of(assembly)  # type: ignore[misc]
    if steps is None and density.sizes.ndim:
        steps = min(density.sizes.shape[-2], assembly.regressor_rows() or density.sizes.shape[-2])
    return density.around(assembly.model(values, steps, table), shapes_at(assembly, values), steps)


class LaplaceSearch(ComponentLikelihood):
    def __init__(self, assembly: Assembly, y: Any, each: bool, threads: int | None) -> None:
        super().__init__(assembly, y, each, threads)
        self.density, self.names = density_of(assembly)  # type: ignore[misc]
        shape, name = self.density.sizes.shape, self.density.size_name
        is_short = shape and (shape[-2] < self.rows or (self.data.table is not None and shape[:-1] != (self.rows,)))
        if is_short or shape[:-2] not in ((), (1,), (self.total,)):
            raise ValueError(f"{name} has shape {shape[:-1]}, but y has {self.total} series of {self.rows} rows")
        check_same_dates(self.data.index, self.density.index, name)

    def kept_parts(self) -> tuple[Part, ...]:
        return self.parts + tuple(self._up_to_stray_date(part, self.density) for part in self.density.size_parts())

    def fitted_model(self, values: Array) -> Any:
        return partial(generalized_model, self.assembly, values, self.rows, self.data.table)

    @cached_property
    def counts(self) -> Data:
        """Padded, unless they are a Panel's."""
        return self.series if self.data.table is not None else Data(self.series.padded(), self.total)

    @cached_property
    def sizes(self) -> Data:
        own = self.density.sizes[..., : self.rows, :] if self.density.sizes.ndim else self.density.sizes
        own = self.as_steps(own.reshape(-1, *own.shape[-2:])) if own.ndim else own
        return replace(self.counts, cells=np.broadcast_to(own, self.counts.cells.shape))

    def faults(self) -> dict[int, str]:
        faults, y, sizes = super().faults(), self.counts.cells, self.sizes.cells
        masks = {f"y {reason}": own for reason, own in impossible_cells(self.density.name, y, sizes).items()}
        masks[f"{self.density.size_name} is NaN, though y is observed,"] = np.isnan(sizes) & ~np.isnan(y)
        for reason, mask in masks.items():
            for series, step, _ in self.counts.first_steps(mask):
                faults.setdefault(
                    series if self.each else 0, f"{reason} at {self.data.place_of(series, step, not self.each)}"
                )
        is_zero = self.pooled(self.counts.per_series(lambda own: np.nansum(np.abs(own), (1, 2)))) == 0
        for problem in np.flatnonzero(is_zero & (self.learned > 0) & (self.density.name != "student")):
            faults.setdefault(int(problem), "y is zero throughout, so its log mean has no estimate")
        return faults

    def _laplace(self, values: Array, series: Array, start: Array | None) -> tuple[Array, Array]:
        """For a row of values for each of these series, or one for all: their log-likelihoods, and the mode."""
        counts, law, count = self.counts.take(series), self.density.name, len(series)
        stacks = self.core_stacks(list(self.assembly.entries(values)), len(values), series, False)
        y = np.ascontiguousarray(
            np.broadcast_to(counts.cells, (count if counts.starts is None else 1, *counts.cells.shape[1:]))
        )
        starts = self.data.steps * np.arange(count + 1, dtype=np.int64) if counts.starts is None else counts.starts
        scales = np.broadcast_to(stacks["obs_cov"].ravel(), count).repeat(np.diff(starts))
        sizes = scales.reshape(y.shape) if law == "student" else np.broadcast_to(self.sizes.take(series).cells, y.shape)
        shapes = np.zeros(count) + (0 if (own := shapes_at(self.assembly, values)) is None else own)
        signal = np.full(y.shape, np.nan) if start is None else start.copy()
        pseudo = PseudoCells(law, y, starts, np.ascontiguousarray(sizes), shapes, signal)
        model = Coefficients(stacks | {"obs_cov": pseudo.covs}, self.assembly.n, 1, 0, False, True)

        def run(verb: str, of: str) -> Array:
            width = self.assembly.n if of == "state" else 1
            out = {"loglike": np.empty(count)} if verb == "loglike" else {"mean": np.empty((*y.shape[:2], width))}
            job = Job(
                model,
                pseudo.cells,
                counts.starts,
                None,
                out,
                verb,
                of,
                "auto",
                self.data.steps,
                count,
                "step {1}".format,
            )
            if counts.starts is not None:
                job.pack(0, None, None, None)
            run_shared(job, count, threads_for(self.threads, y.size, self.assembly.n, 1))
            return next(iter(out.values()))

        readout = {name: own for name, own in stacks.items() if name in ("observation", "obs_offset")}
        if counts.starts is not None:  # what each series has of its own is spread over its steps
            readout = {
                name: own if len(own) == 1 else own[:, 0].repeat(np.diff(starts), 0)[None]
                for name, own in readout.items()
            }
        find_mode(pseudo, partial(run, "smooth"), partial(signal_of, readout), law, CLOSEST)
        if (pseudo.progress == NO_MODE).any():
            self.last_error = NO_MODE_THERE
        found = run("loglike", "state") + pseudo.corrections()
        return np.where((pseudo.progress == AT_MODE) & np.isfinite(found), found, -np.inf), signal

    def _around(self, values: Array, problems: Array) -> Array:
        """The log-likelihoods (B, m) at values (B, m, k). Each row's first is where its others start from."""
        pools, rows = not self.each and self.total > 1, len(values)
        if rows == 1 or (not pools and rows * self.data.steps * (8 + self.assembly.n) <= MOST_DOUBLES):
            series, found, start = np.arange(self.total) if pools else problems, [], None
            try:
                for own in values.swapaxes(0, 1) if rows else ():
                    loglikes, signal = self._laplace(own, series, start)
                    found.append(loglikes.sum(keepdims=True) if pools else loglikes)
                    start = signal if start is None else start
                return np.reshape(found, values.shape[1::-1]).T
            except ValueError as error:
                self.last_error = str(error)
                if rows == 1:
                    return np.full(values.shape[:2], -np.inf)
        if not rows:
            return np.zeros(values.shape[:2])
        return np.concatenate([self._around(values[own], problems[own]) for own in np.array_split(np.arange(rows), 2)])

    def loglikes_of(self, values: Array, problems: Array) -> Array:
        return self._around(values[:, None], problems)[:, 0]

    def _differenced(self, values: Array, steps: Any, problems: Array) -> tuple[Array, Array]:
        found, k = self._around(values, problems), self.space.size
        return sound_only(found[:, 0], (found[:, 1 : 1 + k] - found[:, 1 + k :]) / steps)

    @cached_property
    def _sides(self) -> Array:
        return np.vstack([np.zeros(self.space.size), np.eye(self.space.size), -np.eye(self.space.size)])

    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        return self._differenced(self.values(points[:, None] + STEP * self._sides, problems), 2 * STEP, problems)

    def slopes_of(self, values: Array, problems: Array) -> tuple[Array, Array]:
        steps = STEP * np.maximum(np.abs(values), np.where(self.space.is_variance, 1e-6, 1e-2))
        near = values[:, None] + steps[:, None] * self._sides
        near, k = np.where(self.space.is_variance, near.clip(0), near), self.space.size
        return self._differenced(near, np.diagonal(near[:, 1 : 1 + k] - near[:, 1 + k :], 0, 1, 2), problems)

    @cached_property
    def _stand_in(self) -> ComponentSearch:
        """The same components with Gaussian noise, for the signal at which each cell alone is likeliest."""
        y, law = self.counts.cells, self.density.name
        with np.errstate(all="ignore"):
            rest = self.sizes.cells - y + 0.5 if law == "binomial" else self.sizes.cells
            signal = y if law == "student" else np.where(self.sizes.cells > 0, np.log((y + 0.5) / rest), np.nan)
        blocks = [
            (Noise(None), "stand-in") if block is self.density else (block, name)
            for block, name in self.assembly.blocks
        ]
        data = replace(self.data.unlabelled(), cells=signal, starts=self.counts.starts)
        search = ComponentSearch(Assembly(tuple(blocks)), data, self.each, self.threads)
        search.failures, search.flags = self.failures, self.flags
        return search

    def starts(self, problems: Array) -> tuple[Array, Array]:
        """The stand-in's best, and the same with quieter states. A binary cell's own signal understates the swings."""
        inner, space = self._stand_in, self.space
        points, owners = inner.starts(problems)
        theirs, steps = inner.values(points, owners), np.maximum(1, self.learned[problems])
        noise, values = theirs[:, inner.space.places["stand-in_var"].start], np.zeros((len(points), space.size))
        self.hides_states = inner.hides_states
        for name, place in space.places.items():
            if (
                own := inner.space.places.get("stand-in_var" if name == self.names.get("student_var") else name)
            ) is not None:
                values[:, place] = theirs[:, own]
                self.units[problems, place], self.centres[problems, place] = (
                    inner.units[problems, own],
                    inner.centres[problems, own],
                )
            elif name == self.names.get("df"):
                values[:, place] = 5
            else:
                values[:, place], self.units[problems, place] = (
                    noise.clip(0.01, 4)[:, None] / 2,
                    steps[:, None] ** -0.5 / 10,
                )
        firsts = np.unique(owners, return_index=True)[1]
        values, owners = (
            np.r_[values, values[firsts] * np.where(space.is_variance, 0.03, 1)],
            np.r_[owners, owners[firsts]],
        )
        return space.free(values - self.centres[owners], self.units[owners]), owners

    def adopt(self, values: Array, problems: Array) -> Array:
        self.starts(problems)
        return super().adopt(values - self.centres[problems], problems)
