"""Where the search for components' parameters begins: a spread of candidates is screened, each at its best scale."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import count_seen
from .._learning.flat_states import listed
from .._learning.likelihood.parameters import Real
from .._learning.parts import regressions_in, states_of
from ._likelihood import ComponentLikelihood

# Steps times states² that a series may cost over all of its starts: at each iteration, and once for screening.
CLIMBING_BUDGET, SCREENING_BUDGET = 1e5, 6e5
# The least curvature that a combination of means and coefficients has, in units of the noise.
LEAST_CURVATURE = 1e-10


def _are_idle(search: ComponentLikelihood, regressors: list[int], problems: Array) -> Array:
    """(problems or 1, regressors) whether each is zero wherever y is observed."""
    acts = search.of_weights(
        lambda own: np.nansum(own, 1) > 0, 1.0 * ((search.weights[..., regressors] != 0).any(2) & search.seen())
    )
    return ~(acts[problems] if search.each else np.atleast_2d(acts.any(0)))


def flag_collinear(search: ComponentLikelihood, values: Array, problems: Array) -> None:
    """Among the flat states."""
    regressors = states_of([part for part in regressions_in(search.parts) if not part.parameter])
    if not regressors and sum(bool(block.flat.any()) for block, _ in search.assembly.blocks) < 2:
        return
    unknown, labels = search.undetermined(values, problems), np.array(search.assembly.labels, object)
    idle = np.zeros(unknown.shape, bool)
    if regressors:
        idle[:, regressors] = _are_idle(search, regressors, problems)
    for row in np.flatnonzero(idle.any(1)):
        search.flags[int(problems[row])] = (
            f"the regressors {listed([*labels[idle[row]]])} are zero wherever y is observed, so their coefficients "
            "are unknown; a forecast holds as long as they stay zero"
        )
    unknown &= ~idle
    search.hides_states |= bool(unknown.any())
    for row in np.flatnonzero(unknown[:, regressors].any(1)):
        names = listed([*labels[unknown[row]]])
        reason = f"the regressors are collinear, with each other or another component: y cannot tell apart {names}"
        search.failures.setdefault(int(problems[row]), reason)


def linear_coordinates(search: ComponentLikelihood) -> Array:
    """(k,) True for means, drifts and coefficients, in which the log-likelihood is quadratic."""
    is_linear = np.zeros(search.space.size, bool)
    for name, place in search.space.places.items():
        is_linear[place] = isinstance(search.space.parameters[name]._transform, Real) and "loadings" not in name
    return is_linear


def best_linear(search: ComponentLikelihood, values: Array, units: Array, problems: Array) -> Array:
    """With the best means and coefficients for the other values, by Newton's step. It flags any that are collinear."""
    own, values = np.flatnonzero(linear_coordinates(search)), values.copy()
    steps = np.eye(search.space.size)[own] * units[:, None]
    slopes = search.slopes_of(values, problems)[1]
    moved = search.slopes_of((values[:, None] + 100 * steps).reshape(-1, values.shape[1]), problems.repeat(len(own)))[1]
    curvature = ((slopes[:, None] - moved.reshape(steps.shape)) * units[:, None])[..., own] / 100
    sizes, axes = np.linalg.eigh((curvature + curvature.swapaxes(1, 2)) / 2)
    is_idle = sizes < LEAST_CURVATURE * sizes[:, -1:].clip(1)
    for row in np.flatnonzero(
        is_idle.any(1) & slopes.any(1) | is_idle.all(1) & np.isfinite(search.loglikes_of(values, problems))
    ):
        coordinates = own[(axes[row] ** 2 @ is_idle[row]) > 1e-4]
        search.failures.setdefault(int(problems[row]), _collinear(search, coordinates, problems[[row]]))
    inverse = (axes / np.where(is_idle, np.inf, sizes)[:, None]) @ axes.swapaxes(1, 2)
    values[:, own] += units[:, own] * (inverse @ (slopes * units)[:, own, None])[..., 0]
    return values


def _collinear(search: ComponentLikelihood, coordinates: Array, problem: Array) -> str:
    labels = np.array(search.space.labels(), object)
    for part in (part for part in search.parts if part.parameter):
        labels[search.space.places[str(part.parameter)]] = search.assembly.labels[part.first : part.end]
    names, others = (
        [*labels[coordinates]],
        [part.name for part in search.parts if search.assembly.flat[part.first : part.end].any()],
    )
    if len(names) > 1:
        return (
            f"the regressors are collinear, with each other or another component: y cannot tell apart {listed(names)}"
        )
    states = [state for state in states_of(regressions_in(search.parts)) if search.assembly.labels[state] == names[0]]
    if not others or (states and _are_idle(search, states, problem).all()):
        return f"the regressor {names[0]!r} is zero wherever y is observed: drop it"
    what = "a constant" if "mean" in names[0] else "it"
    return f"{names[0]!r} is collinear with {listed([*others])}, which can make {what} too: drop it"


class ScreenedStarts(ComponentLikelihood):
    """For components of one output."""

    @cached_property
    def variance_units(self) -> Array:
        """(problems, k): 1, but for what belongs to a regression coefficient."""
        units = np.ones((self.count, self.space.size))
        for block, first, names in self.assembly.members:
            for name in (names.get(key) for key in ("regression_var", "regression_coef")):
                if name in self.space.places:
                    own = self.state_units[:, first : first + len(block.labels)]
                    units[:, self.space.places[name]] = own if self.each else own.mean(0)
        return units

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Each problem's mean, and a variance of the right size."""
        data = self.series
        seen, sums = data.per_series(count_seen), data.per_series(lambda own: np.nansum(own, (1, 2)))
        count = self.pooled(seen).clip(1)
        mean = self.pooled(sums) / count

        def about_own_mean(own: Array) -> Array:
            return np.nansum(
                (own - np.nansum(own, 1, keepdims=True) / count_seen(own).clip(1)[:, None, None]) ** 2, (1, 2)
            )

        spread = self.pooled(data.per_series(about_own_mean) + seen * (sums / seen.clip(1) - mean) ** 2) / count
        steps = self.pooled(data.per_series(lambda own: np.nansum(np.diff(own, axis=1) ** 2, (1, 2)))) / count
        return mean, np.where(steps > 0, steps, np.where(spread > 0, spread, 1))

    @property
    def work(self) -> int:
        return max(1, self.series.cells.size // self.count) * (self.assembly.n + 2) ** 2

    def _effort(self) -> tuple[int, int]:
        """How many candidates to screen, and how many of them to climb from."""
        blocks, variances = [block for block, _, _ in self.assembly.members], int(self.space.is_variance.sum())
        wanted = max(block.ruggedness for block in blocks) + max(0, variances - 3)
        climbs = any(block.needs_climbing for block in blocks)
        kept = int(np.clip(CLIMBING_BUDGET * (1 + 2 * climbs) // self.work, min(wanted, 1 + climbs), wanted))
        return kept if climbs and variances < 2 else int(np.clip(SCREENING_BUDGET // self.work, kept + 3, 60)), kept

    def _guessed(self, series: Array, limit: int) -> Array:
        """(N, candidates, k) for series (N, T), the likeliest first, before their scales and centres."""
        space, series = self.space, series if series.shape[1] else np.full((len(series), 1), np.nan)
        options: dict[str, list[Any]] = {}
        groups: list[list[str]] = []  # the starts of a group's parameters go together; groups combine freely
        for block, _, names in self.assembly.members:
            own = {
                names[key]: starts for key, starts in block.guesses(series).items() if names.get(key) in space.places
            }
            options |= own
            groups += [list(own)] if block.needs_climbing else [[name] for name in own]
        lengths = [max((len(options[name]) for name in group), default=1) for group in groups]
        choices = list(itertools.islice(itertools.product(*map(range, lengths)), 20_000))
        choices = sorted(choices, key=lambda choice: (len(choice) - choice.count(0), sum(choice)))[:limit]
        candidates = np.zeros((len(series), len(choices), space.size))
        for i, choice in enumerate(choices):
            for group, which in zip(groups, choice, strict=True):
                for name in group:
                    candidates[:, i, space.places[name]] = options[name][which % len(options[name])]
        return candidates

    def _candidates(self, problems: Array, limit: int) -> Array:
        """(problems, candidates, k). It settles the centres."""
        data, (mean, scale), space = self.series, (own[problems, None] for own in self.moments), self.space
        if self.each:
            candidates = data.take(problems).per_series(lambda cells: self._guessed(cells[..., 0], limit))
        else:
            candidates = self._guessed(data.series(int(np.argmax(data.per_series(count_seen)))).T, limit)
        sizes = scale * self.variance_units[problems]
        candidates *= np.where(space.is_variance, sizes, 1)[:, None]
        if (is_linear := linear_coordinates(self)).any():
            first = space.values(space.free(candidates[:, 0], np.ones(space.size)), np.ones(space.size))  # in range
            first[:, is_linear] = (mean * [label.endswith("mean") for label in space.labels()])[:, is_linear]
            self.centres[problems] = best_linear(self, first, np.sqrt(sizes), problems) * is_linear
        return candidates + self.centres[problems, None]

    def _best_scale(self, values: Array, problems: Array) -> tuple[Array, Array]:
        """The best common factor for each row's variances, and the log-likelihood there.

        Under a factor c it is a - (learned log c + squares / c) / 2, so two values of c determine it.
        """
        base = self.loglikes_of(values, problems)
        if self.assembly.has_fixed_noise:
            return np.ones(len(values)), base
        doubled, learned = self.loglikes_of(values * (1 + self.space.is_variance), problems), self.learned[problems]
        squares = 4 * (doubled - base) + 2 * np.log(2) * learned
        factor = np.nan_to_num(squares / learned, nan=1, posinf=1).clip(1e-8)
        best = base - (learned * np.log(factor) + squares / factor - squares) / 2
        return factor, np.where(np.isfinite(best), best, -np.inf)

    def settle_units(self, values: Array, problems: Array) -> None:
        """From the scale of some values, one for each problem."""
        space, own = self.space, self.variance_units[problems]
        total = (values / own) @ space.is_variance
        if not (total > 0).all():
            total = np.where(total > 0, total, self.moments[1][problems])
        steps = np.maximum(1.0, self.data.lengths[problems] if self.each else self.data.steps)
        for name, place in space.places.items():
            slot, is_variance = self.assembly.slots[name], space.is_variance[place.start]
            sizes = own[:, place] * (total * slot.knee / steps**slot.power if is_variance else total)[:, None]
            self.units[problems, place] = sizes if is_variance else np.sqrt(sizes)

    def adopt(self, values: Array, problems: Array) -> Array:
        flag_collinear(self, values, problems)
        self.settle_units(values, problems)
        if (is_linear := linear_coordinates(self)).any():
            best_linear(self, values, self.units[problems], problems)
        self.centres[problems] = values * is_linear
        return super().adopt(values * ~is_linear, problems)

    def starts(self, problems: Array) -> tuple[Array, Array]:
        space, (screened, kept) = self.space, self._effort()
        candidates = self._candidates(problems, screened)
        flag_collinear(self, candidates[:, 0], problems)
        owners = problems.repeat(candidates.shape[1])
        values = candidates.reshape(len(owners), space.size)
        for _ in range(3):  # a scale far too large is found only roughly
            factor, worth = self._best_scale(values, owners)
            values = values * np.where(space.is_variance, factor[:, None], 1)
            if not (factor <= 1e-7).any():
                break
        order = np.argsort(-worth.reshape(len(problems), -1), kind="stable")[:, :kept]
        values = np.take_along_axis(values.reshape(candidates.shape), order[..., None], 1)
        self.settle_units(values[:, 0], problems)
        points = space.free(values - self.centres[problems, None], self.units[problems, None])
        return points.reshape(order.size, space.size), problems.repeat(order.shape[1])
