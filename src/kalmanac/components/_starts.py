"""Where the search for components' parameters begins: a spread of candidates is screened, each at its best scale."""

import itertools
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import count_seen
from .._learning.flat_states import listed
from .._learning.likelihood.parameters import Real
from ._likelihood import ComponentLikelihood

# Steps times states² that a series may cost over all of its starts: at each iteration, and once for screening.
CLIMBING_BUDGET, SCREENING_BUDGET = 1e5, 6e5


def variance_units(search: ComponentLikelihood) -> Array:
    """(problems, k): 1, but for the variances of regression coefficients."""
    units = np.ones((search.count, search.space.size))
    for block, first, names in search.assembly.members:
        if (name := names.get("regression_var")) in search.space.places:
            own = search.state_units[:, first : first + len(block.labels)]
            units[:, search.space.places[name]] = own if search.each else own.mean(0)
    return units


def rough_moments(search: ComponentLikelihood) -> tuple[Array, Array]:
    """Each problem's mean, and a variance of the right size."""
    data = search.series
    seen, sums = data.per_series(count_seen), data.per_series(lambda own: np.nansum(own, (1, 2)))
    count = search.pooled(seen).clip(1)
    mean = search.pooled(sums) / count

    def about_own_mean(own: Array) -> Array:
        return np.nansum((own - np.nansum(own, 1, keepdims=True) / count_seen(own).clip(1)[:, None, None]) ** 2, (1, 2))

    spread = search.pooled(data.per_series(about_own_mean) + seen * (sums / seen.clip(1) - mean) ** 2) / count
    steps = search.pooled(data.per_series(lambda own: np.nansum(np.diff(own, axis=1) ** 2, (1, 2)))) / count
    return mean, np.where(steps > 0, steps, np.where(spread > 0, spread, 1))


def work_of(search: ComponentLikelihood) -> int:
    return max(1, search.series.cells.size // search.count) * (search.assembly.n + 2) ** 2


def _effort(search: ComponentLikelihood) -> tuple[int, int]:
    """How many candidates to screen, and how many of them to climb from."""
    blocks, variances = [block for block, _, _ in search.assembly.members], int(search.space.is_variance.sum())
    work = work_of(search)
    wanted = max(block.ruggedness for block in blocks) + max(0, variances - 3)
    climbs = any(block.needs_climbing for block in blocks)
    kept = int(np.clip(CLIMBING_BUDGET * (1 + 2 * climbs) // work, min(wanted, 1 + climbs), wanted))
    return kept if climbs and variances < 2 else int(np.clip(SCREENING_BUDGET // work, kept + 3, 60)), kept


def _candidates(search: ComponentLikelihood, limit: int) -> Array:
    """(problems, candidates, k), the likeliest first."""
    data = search.series
    if search.each:
        candidates = data.per_series(lambda cells: _guessed(search, cells[..., 0], limit))
    else:
        candidates = _guessed(search, data.series(int(np.argmax(data.per_series(count_seen)))).T, limit)
    scales = np.where(search.space.is_variance, search.scale[:, None] * search.variance_units, 1)
    return candidates * scales[:, None] + search.centres[:, None]


def _guessed(search: ComponentLikelihood, series: Array, limit: int) -> Array:
    """The same for series (N, T), before their scales and centres."""
    space, series = search.space, series if series.shape[1] else np.full((len(series), 1), np.nan)
    options: dict[str, list[Any]] = {}
    groups: list[list[str]] = []  # the starts of a group's parameters go together; groups combine freely
    for block, _, names in search.assembly.members:
        own = {names[key]: starts for key, starts in block.guesses(series).items() if names.get(key) in space.places}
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


def _best_scale(search: ComponentLikelihood, values: Array, problems: Array) -> tuple[Array, Array]:
    """The best common factor for each row's variances, and the log-likelihood there.

    Under a factor c it is a - (learned log c + squares / c) / 2, so two values of c determine it.
    """
    base = search.loglikes_of(values, problems)
    if search.assembly.has_fixed_noise:
        return np.ones(len(values)), base
    doubled, learned = search.loglikes_of(values * (1 + search.space.is_variance), problems), search.learned[problems]
    squares = 4 * (doubled - base) + 2 * np.log(2) * learned
    factor = np.nan_to_num(squares / learned, nan=1, posinf=1).clip(1e-8)
    best = base - (learned * np.log(factor) + squares / factor - squares) / 2
    return factor, np.where(np.isfinite(best), best, -np.inf)


def _flag_collinear(search: ComponentLikelihood, values: Array) -> None:
    regressors = [i for part in search.parts if part.regressors is not None for i in range(part.first, part.end)]
    if not regressors and sum(bool(block.flat.any()) for block, _ in search.assembly.blocks) < 2:
        return
    unknown, labels = search.undetermined(values), np.array(search.assembly.labels, object)
    idle = np.zeros(unknown.shape, bool)
    if regressors:
        acts = search.of_weights(
            lambda own: np.nansum(own, 1) > 0, 1.0 * ((search.weights[:, :, 0, regressors] != 0) & search.seen())
        )
        idle[:, regressors] = ~(acts if search.each else acts.any(0))
    for problem in np.flatnonzero(idle.any(1)):
        search.flags[int(problem)] = (
            f"the regressors {listed([*labels[idle[problem]]])} are zero wherever y is observed, so their coefficients "
            "are unknown; a forecast holds as long as they stay zero"
        )
    unknown &= ~idle
    search.hides_states = bool(unknown.any())
    for problem in np.flatnonzero(unknown[:, regressors].any(1)):
        names = listed([*labels[unknown[problem]]])
        reason = f"the regressors are collinear, with each other or another component: y cannot tell apart {names}"
        search.failures.setdefault(int(problem), reason)


def _flag_idle_mean(search: ComponentLikelihood, values: Array) -> None:
    """Flat states that can make a constant leave the likelihood the same whatever the mean."""
    problems = np.arange(search.count)
    for name, place in search.space.places.items():
        if not (search.flat and isinstance(search.space.parameters[name]._transform, Real)):
            continue
        shift = np.zeros(values.shape)
        shift[:, place] = np.sqrt(search.scale)[:, None] * 100
        low, middle, high = (search.loglikes_of(values + sign * shift, problems) for sign in (-1, 0, 1))
        for problem in np.flatnonzero(np.abs(2 * middle - low - high) < 1e-6):
            others = [part.name for part in search.parts if search.assembly.flat[part.first : part.end].any()]
            reason = f"{name!r} is collinear with {listed([*others])}, which can make a constant too: drop it"
            search.failures.setdefault(int(problem), reason)


def choose_starts(search: ComponentLikelihood) -> tuple[Array, Array]:
    """Points and their problems. It sets the search's units, from the scale of each problem's best."""
    space, (screened, kept) = search.space, _effort(search)
    candidates = _candidates(search, screened)
    _flag_collinear(search, candidates[:, 0])
    _flag_idle_mean(search, candidates[:, 0])
    problems = np.arange(search.count).repeat(candidates.shape[1])
    values = candidates.reshape(len(problems), space.size)
    for _ in range(3):  # a scale far too large is found only roughly
        factor, worth = _best_scale(search, values, problems)
        values = values * np.where(space.is_variance, factor[:, None], 1)
        if not (factor <= 1e-7).any():
            break
    order = np.argsort(-worth.reshape(search.count, -1), kind="stable")[:, :kept]
    values = np.take_along_axis(values.reshape(candidates.shape), order[..., None], 1)
    total = (values[:, 0] / search.variance_units) @ space.is_variance if space.is_variance.any() else search.scale
    for name, place in space.places.items():
        slot = search.assembly.slots[name]
        knee = (
            total * slot.knee / np.maximum(1.0, search.data.lengths if search.each else search.data.steps) ** slot.power
        )
        unit = knee if space.is_variance[place.start] else np.sqrt(total)
        search.units[:, place] = unit[:, None] * search.variance_units[:, place]
    points = space.free(values - search.centres[:, None], search.units[:, None])
    return points.reshape(order.size, space.size), np.arange(search.count).repeat(order.shape[1])
