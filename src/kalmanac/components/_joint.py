"""The search for components of several outputs. Each has a scale of its own, so there is no common one to screen."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._learning.likelihood.search import Effort
from .._learning.optimise import Ascent
from .._learning.parts import regressions_in
from .._warnings import warn
from ._factors import Factors, Idiosyncratic
from ._likelihood import ComponentLikelihood
from ._starts import best_linear, flag_collinear, linear_coordinates


class JointSearch(ComponentLikelihood):
    def column(self, output: Any) -> str:
        return f"y's column {int(output) if self.data.outputs is None else [*self.data.outputs][output]!r}"

    def members(self, problem: int) -> list[int]:
        return [problem] if self.each else list(range(self.total))

    def _rows(self, problem: int) -> tuple[Array, Array]:
        """Those of a problem's series end to end, and their regressors."""
        series = [self.series.series(i) for i in self.members(problem)]
        if not regressions_in(self.parts):
            return np.concatenate(series), np.zeros((sum(map(len, series)), 0))
        known = Data(self.regressors, self.total, self.data.starts if self.is_packed else None)
        rows = [known.series(i)[: len(own)] for i, own in zip(self.members(problem), series, strict=True)]
        return np.concatenate(series), np.nan_to_num(np.concatenate(rows), posinf=0, neginf=0)

    def residuals(self, problem: int) -> Array:
        """(T, p) what least squares on the regressors and any mean leave."""
        cells, design = self._rows(problem)
        if any(part.has_mean for part in self.parts):
            cells, design = cells - np.nanmean(cells, 0), np.c_[np.ones(len(cells)), design]
        design = design / np.abs(design).max(0).clip(1e-300)
        for column in cells.T if design.shape[1] > any(part.has_mean for part in self.parts) else ():
            seen = ~np.isnan(column)
            column -= design @ np.linalg.lstsq(design[seen], column[seen], rcond=None)[0]
        return cells

    def _quarterly_steps(self) -> Iterator[tuple[int, int, Array]]:
        """Each quarterly output of each series, with the steps at which it is seen."""
        for block, _ in self.assembly.blocks:
            for output in np.flatnonzero(getattr(block, "is_quarterly", False)).tolist():
                for series in range(self.total):
                    yield output, series, np.flatnonzero(~np.isnan(self.series.series(series)[:, output]))

    def faults(self) -> dict[int, str]:
        faults, misdated, indexes = {}, {}, self.data.indexes()
        for output, series, steps in self._quarterly_steps():
            if len(off := np.flatnonzero(np.diff(steps) % 3)):
                faults[series * self.each] = (
                    f"{self.column(output)} is quarterly, but it has values at "
                    f"{self.data.place_of(series, steps[off[0]])} and "
                    f"{self.data.place_of(series, steps[off[0] + 1])}: keep only each quarter's last month"
                )
            elif len(steps) and hasattr(indexes[series], "month") and (first := indexes[series][steps[0]]).month % 3:
                misdated[output] = first
        for output, date in misdated.items():
            warn(
                f"{self.column(output)} is quarterly, so its value at {date} is taken for the quarter that ends in "
                "that month: if it is dated by the quarter's start, shift it by two months"
            )
        self._warn_of_means()
        return faults | super().faults()

    def _warn_of_means(self) -> None:
        """Other libraries centre the columns of a factor model unasked."""
        is_plain = all(isinstance(block, Factors | Idiosyncratic) for block, _ in self.assembly.blocks)
        if not is_plain or any(part.has_mean for part in self.parts):
            return
        cells = np.ma.masked_invalid(self._rows(0)[0])
        spread = cells.std(0)
        for output in np.flatnonzero(((abs(cells.mean(0)) > 2 * spread) & (spread > 0)).filled(False))[:1]:
            warn(f"{self.column(output)} lies far from zero, but the model has no mean: pass mean=True, or centre it")

    def _flaw(self, problem: int) -> str | None:
        """What would let the likelihood grow without bound."""
        cells = self._rows(problem)[0]
        seen, spread = (
            (~np.isnan(cells)).sum(0),
            np.fmax.reduce(cells, 0, initial=-np.inf) - np.fmin.reduce(cells, 0, initial=np.inf),
        )
        for output in np.flatnonzero(~(spread > 0)):
            return f"{self.column(output)} is {'constant' if seen[output] > 1 else 'all but empty'}: drop it"
        left = self.residuals(problem)
        for output in np.flatnonzero(np.nanmax(np.abs(left), 0) < 1e-10 * spread):
            return f"the regressors fit {self.column(output)} exactly: drop it"
        whole = left[~np.isnan(left).any(1)]
        if len(whole) > 2 * whole.shape[1] and any(block.name == "varma" for block, _ in self.assembly.blocks):
            pivots = np.abs(np.diag(np.linalg.qr(whole / np.linalg.norm(whole, axis=0).clip(1e-300), "r")))
            for output in np.flatnonzero(pivots < 1e-7):
                return f"{self.column(output)} is a combination of those before it: drop it"
        return None

    @cached_property
    def scales(self) -> Array:
        """(problems, p), once the starts are known."""
        return np.ones((self.count, self.assembly.p))

    def noise_of_states(self, noise: Array, series: Array | None) -> Array:
        own = np.zeros((len(scales := self.scales if series is None else self.scales[series]), self.assembly.n))
        for part in regressions_in(self.parts):
            own[:, part.first : part.end] = (scales**2).repeat(part.width, 1)
        return own

    def _first_values(self, problem: int) -> Array:
        """(starts, k). It settles the problem's units."""
        space, series = self.space, self.residuals(problem)
        self.scales[problem] = np.sqrt(np.nanmean(series**2, 0))
        starts: dict[str, tuple[list[Any], Any]] = {}
        for block, _, names in self.assembly.members:
            found = block.joint_starts(series, self.scales[problem])
            starts |= {name: found[key] for key, name in names.items() if name in space.places}
        values = np.zeros((max(len(own) for own, _ in starts.values()), space.size))
        for name, (own, unit) in starts.items():
            parameter, place = space.parameters[name], space.places[name]
            self.units[problem, place] = parameter._learned(np.broadcast_to(unit, parameter._shape).ravel())
            values[:, place] = parameter._learned(np.reshape(own, (len(own), -1)))
            if name.endswith("mean"):
                values[:, place] = np.nanmean(self._rows(problem)[0], 0)
        return values

    def _points(self, problems: Array, given: Array | None) -> tuple[Array, Array]:
        space, points, owners = self.space, [np.zeros((0, self.space.size))], [problems[:0]]
        is_linear = linear_coordinates(self)
        is_centred = is_linear | [label.startswith("loadings") for label in space.labels()]
        for row, problem in enumerate(problems.tolist()):
            if problem in self.failures or (flaw := self._flaw(problem)) and self.failures.setdefault(problem, flaw):
                continue
            values, own = self._first_values(problem), problems[row : row + 1]
            values = (
                space.values(space.free(values, self.units[own]), self.units[own])
                if given is None
                else given[row : row + 1]
            )
            flag_collinear(self, values[:1], own)
            if is_linear.any() and regressions_in(self.parts):
                best = best_linear(self, values[:1], self.units[own], own)
                values = values if given is not None else np.where(is_linear, best, values)
            self.centres[problem] = values[0] * is_centred
            points.append(space.free(values - self.centres[problem], self.units[own], closely=given is not None))
            owners.append(own.repeat(len(values)))
        return np.concatenate(points), np.concatenate(owners)

    def starts(self, problems: Array) -> tuple[Array, Array]:
        return self._points(problems, None)

    def adopt(self, values: Array, problems: Array) -> Array:
        points, (found, owners) = np.zeros(values.shape), self._points(problems, values)
        points[np.isin(problems, owners)] = found
        return points

    def climber(self) -> "JointSearch":
        """The search in whose coordinates to climb."""
        return self

    def climb(self, effort: Effort, start: Array, problems: Array) -> tuple[Ascent, Array]:
        own = self.climber()
        best, promise = ComponentLikelihood.climb(own, effort, own.space.joined(self.space.named(start)), problems)
        self.failures, self.flags, self.hides_states = own.failures, own.flags, own.hides_states
        values = np.zeros((len(best.problems), self.space.size))
        for row, found in enumerate(own.values(best.points, best.problems)):
            named = own.space.named(found)
            for block, _, names in self.assembly.members:
                changed = block.conventional({key: named[name] for key, name in names.items() if name in named})
                named |= {names[key]: value for key, value in changed.items()}
            values[row] = self.space.joined(named)
        best.points = self.adopt(values, best.problems)
        return best, promise
