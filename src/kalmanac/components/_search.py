"""The search for components' parameters: its starts, and the smaller models that it must not fall below."""

import numpy as np

from .._arrays import Array
from .._learning.likelihood.parameters import Real
from .._learning.likelihood.search import Nested
from .._learning.optimise import Ascent
from ._block import LONG
from ._likelihood import ComponentLikelihood
from ._nesting import has_nested, nested_assemblies
from ._starts import choose_starts, rough_moments, variance_units, work_of


class ComponentSearch(ComponentLikelihood):
    def starts(self) -> tuple[Array, Array]:
        self.variance_units = variance_units(self)
        self.mean, self.scale = rough_moments(self)
        for name, place in self.space.places.items():
            if isinstance(self.space.parameters[name]._transform, Real):
                self.centres[:, place] = self.mean[:, None]
        return choose_starts(self)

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
        if not has_nested(self.assembly, work_of(self)) or (settled := self._settled(best)).all():
            return None
        bar = np.full(self.count, np.inf)
        bar[best.problems[~settled]] = best.values[~settled]
        masks, starts = [], []
        for model, assembly in enumerate(nested_assemblies(self.assembly, work_of(self))):
            inner = ComponentSearch(assembly, self.data.unlabelled(), self.each, self.threads)
            points, problems = inner.starts()
            kept = np.isfinite(bar[problems])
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
        return (shares.sum(1) < 1e-18 * self.scale[problems]) & (not self.assembly.has_fixed_noise)
