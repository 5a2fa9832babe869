"""The search for components' parameters: its starts, and the smaller models that it must not fall below."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._learning.likelihood.nesting import Nested
from .._learning.optimise import Ascent
from ._block import LONG, Entry
from ._nesting import has_nested, nested_assemblies
from ._starts import ScreenedStarts
from ._variances import quick_loglike


class ComponentSearch(ScreenedStarts):
    def one_loglike(self) -> Callable[[Array], float] | None:
        return quick_loglike(self)

    def wanted(self, entries: list[Entry]) -> Array:
        wanted = np.zeros(self.assembly.n, np.uint8)
        for name, place, entry in entries:
            if name.startswith("obs"):
                continue
            moves = entry.imag.any((0, 1)).reshape(place[0].stop - place[0].start, -1)
            wanted[place[0]] |= moves.any(1) * np.uint8(4 if name.startswith("prior") else 1)
            if name == "transition":
                wanted[place[1]] |= moves.any(0) * np.uint8(2)
        return wanted

    def _settled(self, best: Ascent) -> Array:
        """The rows whose one component plainly needs all of its parameters."""
        (block, _, names), *others = self.assembly.members
        if others or self.total > self.count or self.data.steps < LONG:
            return np.zeros(len(best.points), bool)
        errors, values = np.sqrt(best.variances), self.values(best.points, best.problems)
        places = {key: self.space.places[name] for key, name in names.items() if name in self.space.places}
        settled = []
        for row, problem in enumerate(best.problems):
            estimates = ({key: own[row, place] for key, place in places.items()} for own in (values, errors))
            settled.append(
                len(series := self.series.series(problem)[:, 0]) >= LONG and block.is_plainly_needed(series, *estimates)
            )
        return np.array(settled)

    def nested(self, best: Ascent) -> Nested | None:
        if not has_nested(self.assembly, self.work) or (settled := self._settled(best)).all():
            return None
        bar = np.full(self.count, np.inf)
        bar[best.problems[~settled]] = best.values[~settled]
        masks, starts = [], []
        for model, assembly in enumerate(nested_assemblies(self.assembly, self.work)):
            inner = ComponentSearch(assembly, self.data.unlabelled(), self.each, self.threads)
            points, problems = inner.starts(best.problems[~settled])
            kept = np.ones(len(points), bool)
            if not any(block.needs_climbing for block, _ in assembly.blocks):  # so a start is near its summit
                kept &= inner.loglikes(points, problems) > bar[problems] - 5 - 0.05 * self.learned[problems]
            mask = np.zeros(self.space.size, bool)
            for name, place in inner.space.places.items():
                mask[self.space.places[name]][: place.stop - place.start] = True
            values = np.zeros((len(points), self.space.size))
            values[:, mask] = inner.values(points, problems)
            points = self.space.free(values - self.centres[problems], self.units[problems])
            masks.append(mask)
            starts.append((points[kept], np.full(kept.sum(), model), problems[kept]))
        return Nested(np.array(masks), *map(np.concatenate, zip(*starts, strict=True))) if masks else None

    def fits_exactly(self, points: Array, problems: Array) -> Array:
        shares = (self.values(points, problems) / self.variance_units[problems])[:, self.space.is_variance]
        return (shares.sum(1) < 1e-18 * self.moments[1][problems]) & (not self.assembly.has_fixed_noise)
