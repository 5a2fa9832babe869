"""EM's maximisation: regress (x⁺, y) on z = (x, u, 1), under what the data say of them.

The core sums the gradient, and the noise's moments follow from that with no inverse and no cancellation: given the
data, E noise z' = Ω Σ ρ z', and E noise noise' = T Ω + Ω Σ (ρρ' - Ν) Ω. A missing cell needs no case of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._model.covariance import clipped, variances
from ..._model.model import Model
from .entries import SIDES, FreeEntries, value_of


@dataclass
class Step:
    """New values, and the natural size of each entry."""

    values: dict[str, Array]
    units: dict[str, Array]


def pooled(sums: Array, centres: Array) -> tuple[Array, Array]:
    """The sums (2, z, z) of all series, and their mean (x, u), which they are then about."""
    if len(sums) == 1 and not sums[0, :, -1, :-1].any():
        return sums[0], centres[0]
    counts = sums[:, :, -1, -1].sum(1)
    deviations = sums[:, :, -1, -1 - centres.shape[1] : -1].sum((0, 1))
    centre = (counts @ centres + deviations) / (counts.sum() or 1)
    shifts = np.zeros((len(sums), 1, 1, sums.shape[-1]))
    shifts[:, 0, 0, -1 - len(centre) : -1] = centres - centre
    sums = sums + sums[..., -1:] * shifts
    return (sums + shifts.swapaxes(-1, -2) * sums[..., -1:, :]).sum(0), centre


def _solve(matrix: Array, right: Array) -> Array:
    """For a semidefinite matrix, in units of its own diagonal. Directions that it lacks get zero."""
    scale = np.sqrt(np.where(variances(matrix) > 0, variances(matrix), 1))[:, None]
    return np.linalg.lstsq(matrix / scale / scale.T, right / scale, rcond=1e-13)[0] / scale


def _regressors(free: Array, centre: Array) -> Array:
    """A row's free regressors in terms of the centred z. With its offset free they may stay centred."""
    basis = np.eye(len(free))
    basis[:-1, -1] = 0 if free[-1] else centre
    return basis[free]


def _change_of_means(free: Array, noise: Array, cross: Array, second: Array, centre: Array) -> Array:
    """Generalised least squares for the free entries, in terms of the centred z."""
    change = np.zeros(cross.shape)
    if not free.any():
        return change
    if (free == free[0]).all() or np.count_nonzero(noise) == np.count_nonzero(variances(noise)):  # the rows separate
        for pattern in np.unique(free[free.any(1)], axis=0):
            basis, rows = _regressors(pattern, centre), (free == pattern).all(1)
            change[rows] = _solve(basis @ second @ basis.T, basis @ cross[rows].T).T @ basis
        return change
    free = free & (variances(noise) > 0)[:, None]  # a row with no noise cannot move
    precision = _solve(noise + 1e-10 * np.diag(variances(noise)), np.eye(len(noise)))
    basis, rows = np.concatenate([_regressors(pattern, centre) for pattern in free]), np.nonzero(free)[0]
    normal = precision[np.ix_(rows, rows)] * (basis @ second @ basis.T)
    np.add.at(change, rows, _solve(normal, ((precision @ cross)[rows] * basis).sum(1, keepdims=True)) * basis)
    return change


def _by_scoring(cov: Array, sample: Array, directions: Array) -> Array:
    """Raise -log det cov - trace(cov⁻¹ sample) along the directions, where there is no closed form."""

    def worth(trial: Array) -> float:
        try:
            return float(
                -2 * np.log(variances(np.linalg.cholesky(trial))).sum() - np.linalg.solve(trial, sample).trace()
            )
        except np.linalg.LinAlgError:
            return -np.inf

    if not (noisy := variances(cov) > 0).all():  # what has no noise keeps none
        own, best = np.ix_(noisy, noisy), cov.copy()
        best[own] = _by_scoring(cov[own], sample[own], directions[:, noisy][:, :, noisy])
        return best
    if worth(cov) == -np.inf:
        raise ValueError(
            "to learn only part of a covariance whose entries are correlated, it must be positive definite"
        )
    for _ in range(3):
        whitened = np.linalg.solve(cov, directions)
        slopes = np.einsum("aij,ji->a", whitened, np.linalg.solve(cov, sample - cov))
        step = np.tensordot(_solve(np.einsum("aij,bji->ab", whitened, whitened), slopes[:, None])[:, 0], directions, 1)
        cov = next((cov + step / 2**k for k in range(30) if worth(cov + step / 2**k) >= worth(cov)), cov)
    return cov


def _best_cov(cov: Array, sample: Array, learned: FreeEntries, places: dict[str, tuple[slice, slice]]) -> Array:
    """The covariance that best fits the sample's. `places` has those of its parts that are learned."""

    def placed(name: str, mask: Array) -> Array:
        whole = np.zeros(cov.shape, bool)
        whole[places[name]] = mask
        return whole | whole.T

    if any(learned.masks[name].sum() == cov.size for name in places):
        return sample
    free = np.any([placed(name, learned.masks[name]) for name in places], axis=0)
    touched = free.any(0) | free.any(0)[:, None]
    if (free == (free.astype(float) @ free > 0)).all() and not cov[touched & ~free].any():  # independent blocks
        best = np.where(free, sample, cov)
        for name in learned.tied & places.keys():
            own = placed(name, learned.masks[name])
            best[own] = sample[own].mean()
        if not learned.tied & places.keys() or "cross_cov" not in places:
            return best
    return _by_scoring(
        cov, sample, np.array([placed(name, one) for name in places for one in learned.directions(name)], float)
    )


def _semidefinite(cov: Array) -> Array:
    """Remove what rounding has left below zero, and keep the zeros."""
    noisy = variances(cov) > 0
    kept = (cov != 0) & noisy & noisy[:, None]
    return clipped(cov * kept) * (kept | kept.T)


def _learn_sides(
    step: Step, model: Model, learned: FreeEntries, sides: list[int], sums: Array, centre: Array, of_noise: bool = False
) -> None:
    """The sums are of the gradient, or else `of_noise` itself."""
    n, m = model.n_states, model.n_states + model.n_outputs
    start = n * sides[0]
    rows = {side: slice(n * side - start, (m if side else n) - start) for side in sides}
    means: dict[str, tuple[slice, Any]] = {
        name: (rows[side], columns)
        for side in sides
        for name, columns in zip(SIDES[side], (slice(n), slice(n, -1), -1), strict=False)
        if name in learned.masks
    }
    covs = {SIDES[side][-1]: (rows[side], rows[side]) for side in sides}
    covs |= {"cross_cov": (rows[0], rows[1])} if len(sides) == 2 else {}
    places, count = {name: place for name, place in covs.items() if name in learned.masks}, sums[-1, -1]
    if not (means or places) or not count:
        return
    own = slice(start, m if sides[-1] else n)
    noise = np.zeros((own.stop - start,) * 2)
    for name, place in covs.items():
        noise[place], noise[place[::-1]] = value_of(model, name), value_of(model, name).T
    excess = sums[own, own] - count * noise if of_noise else noise @ sums[own, own] @ noise
    std = np.sqrt(variances(noise))
    if means:
        cross = sums[own, m:] if of_noise else noise @ sums[own, m:]
        second, free = sums[m:, m:], np.zeros((len(noise), len(sums) - m), bool)
        for name, (row, columns) in means.items():
            free[row, columns] = learned.masks[name]
        change = _change_of_means(free, noise, cross, second, centre)
        excess = excess - change @ cross.T - cross @ change.T + change @ second @ change.T
        change[:, -1] -= change[:, :-1] @ centre
        for name, (row, columns) in means.items():
            step.values[name] = value_of(model, name) + np.where(free, change, 0)[row, columns]
            step.units[name] = (std[:, None] * np.sqrt(count / variances(second).clip(1e-300)))[row, columns]
    best = _best_cov(noise, _semidefinite(noise + excess / count), learned, places) if places else noise
    for name, place in places.items():
        step.values[name], step.units[name] = best[place], (std * std[:, None])[place]


def _learn_prior(step: Step, model: Model, learned: FreeEntries, gradient: Array) -> None:
    cov, n = value_of(model, "prior_cov"), model.n_states
    deviation = cov @ gradient[0]
    free = learned.masks.get("prior_mean", np.zeros(n, bool))[:, None]
    change = _change_of_means(free, cov, deviation[:, None], np.ones((1, 1)), np.zeros(0))[:, 0]
    sample = (
        cov
        + 2 * cov @ gradient[1:] @ cov
        + np.outer(deviation - change, deviation - change)
        - np.outer(deviation, deviation)
    )
    std = np.sqrt(variances(cov))
    if "prior_mean" in learned.masks:
        step.values["prior_mean"], step.units["prior_mean"] = value_of(model, "prior_mean") + change, std
    if "prior_cov" in learned.masks:
        step.values["prior_cov"] = _best_cov(cov, _semidefinite(sample), learned, {"prior_cov": (slice(n), slice(n))})
        step.units["prior_cov"] = np.outer(std, std)


def _standing_still(model: Model, learned: FreeEntries) -> Step:
    return Step({name: value_of(model, name) for name in learned.masks}, {name: np.zeros(()) for name in learned.masks})


def regress_on_moments(model: Model, learned: FreeEntries, sums: Array, centre: Array) -> Step:
    """From weighted sums (2, z, z) with the noise in the gradient's place: over the moves, and over the rows."""
    step = _standing_still(model, learned)
    for side in (0, 1):
        if sums[side, -1, -1] > 1e-8:
            _learn_sides(step, model, learned, [side], sums[side], centre, of_noise=True)
    return step


def reestimate(model: Model, learned: FreeEntries, sums: Array, centre: Array, prior_gradient: Array) -> Step:
    """From the pooled sums (2, z, z), and the mean over series of the prior's gradient (1 + n, n)."""
    step = _standing_still(model, learned)
    if learned.joins_sides(model):
        _learn_sides(step, model, learned, [0, 1], sums.sum(0), centre)
    else:  # the move out of the last step is then of no concern
        _learn_sides(step, model, learned, [0], sums[0], centre)
        _learn_sides(step, model, learned, [1], sums.sum(0), centre)
    if any(name.startswith("prior") for name in learned.masks):
        _learn_prior(step, model, learned, prior_gradient)
    return step
