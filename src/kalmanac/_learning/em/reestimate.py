"""EM's maximisation: regress (x⁺, y) on z = (x, u, 1), under what the data say of them.

The core sums the gradient, and the noise's moments follow from that with no inverse and no cancellation: given the
data, E noise z' = Ω Σ ρ z', and E noise noise' = T Ω + Ω Σ (ρρ' - Ν) Ω. A missing cell needs no case of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._model.circular import complex_covariances
from ..._model.covariance import adjoint, clipped, variances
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


def circular_sums(sums: Array, centre: Array, noises: int = 0) -> tuple[Array, Array]:
    """Those of complex numbers, from those of their parts. The gradient in each of the first `noises` is halved, as
    each part has half of the variance."""
    whole = complex_covariances(np.pad(sums, ((0, 0), (0, 1), (0, 1))))
    halves = np.where(np.arange(whole.shape[-1]) < noises, 0.5, 1)
    return whole * halves * halves[:, None], np.ascontiguousarray(centre).view(complex)


def solve_semidefinite(matrix: Array, right: Array) -> Array:
    """In units of the matrix's own diagonal. Directions that it lacks get zero."""
    scale = np.sqrt(np.where(variances(matrix) > 0, variances(matrix), 1))[:, None]
    return np.linalg.lstsq(matrix / scale / scale.T, right / scale, rcond=1e-13)[0] / scale


def regressors(free: Array, centre: Array, stay_centred: bool) -> Array:
    """A row's free regressors in terms of the centred z. They may stay centred if its offset can make up for that."""
    basis = np.eye(len(free), dtype=centre.dtype)
    basis[:-1, -1] = 0 if stay_centred else centre
    return basis[free]


def normal_equations(noise: Array, cross: Array, second: Array, basis: Array, rows: Array) -> tuple[Array, Array]:
    """Of generalised least squares, for the weight of each regressor of the `basis` in its row."""
    precision = solve_semidefinite(noise + 1e-10 * np.diag(variances(noise)), np.eye(len(noise)))
    normal = precision[np.ix_(rows, rows)] * (basis @ second @ adjoint(basis)).T
    return normal, ((precision @ cross)[rows] * basis.conj()).sum(1, keepdims=True)


def _change_of_means(free: Array, noise: Array, cross: Array, second: Array, centre: Array) -> Array:
    """Generalised least squares for the free entries, in terms of the centred z."""
    change = np.zeros(cross.shape, cross.dtype)
    if not free.any():
        return change
    if (free == free[0]).all() or np.count_nonzero(noise) == np.count_nonzero(variances(noise)):  # the rows separate
        for pattern in np.unique(free[free.any(1)], axis=0):
            basis, rows = regressors(pattern, centre, pattern[-1]), (free == pattern).all(1)
            weights = solve_semidefinite(basis @ second @ adjoint(basis), basis @ adjoint(cross[rows]))
            change[rows] = adjoint(weights) @ basis
        return change
    free = free & (variances(noise) > 0)[:, None]  # a row with no noise cannot move
    basis, rows = np.concatenate([regressors(pattern, centre, pattern[-1]) for pattern in free]), np.nonzero(free)[0]
    np.add.at(change, rows, solve_semidefinite(*normal_equations(noise, cross, second, basis, rows)) * basis)
    return change


def _by_scoring(cov: Array, sample: Array, directions: Array) -> Array:
    """Raise -log det cov - trace(cov⁻¹ sample) along the directions, where there is no closed form."""

    def worth(trial: Array) -> float:
        try:
            return float(
                -2 * np.log(variances(np.linalg.cholesky(trial))).sum() - np.linalg.solve(trial, sample).trace().real
            )
        except np.linalg.LinAlgError:
            return -np.inf

    if not (noisy := variances(cov) > 0).all():  # what has no noise keeps none
        own, best = np.ix_(noisy, noisy), cov.astype(sample.dtype)
        best[own] = _by_scoring(cov[own], sample[own], directions[:, noisy][:, :, noisy])
        return best
    if worth(cov) == -np.inf:
        raise ValueError(
            "to learn only part of a covariance whose entries are correlated, it must be positive definite"
        )
    for _ in range(3):
        whitened = np.linalg.solve(cov, directions)
        slopes = np.einsum("aij,ji->a", whitened, np.linalg.solve(cov, sample - cov)).real
        information = np.einsum("aij,bji->ab", whitened, whitened).real
        step = np.tensordot(solve_semidefinite(information, slopes[:, None])[:, 0], directions, 1)
        cov = next((cov + step / 2**k for k in range(30) if worth(cov + step / 2**k) >= worth(cov)), cov)
    return cov


def _best_cov(cov: Array, sample: Array, learned: FreeEntries, places: dict[str, tuple[slice, slice]]) -> Array:
    """The covariance that best fits the sample's. `places` has those of its parts that are learned."""

    def placed(name: str, mask: Array) -> Array:
        whole = np.zeros(cov.shape, mask.dtype)
        whole[places[name][::-1]], whole[places[name]] = adjoint(mask), mask
        return whole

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
        cov, sample, np.array([placed(name, one) for name in places for one in learned.directions(name)]) + 0.0
    )


def _semidefinite(cov: Array) -> Array:
    """Remove what rounding has left below zero, and keep the zeros."""
    noisy = variances(cov) > 0
    kept = (cov != 0) & noisy & noisy[:, None]
    return clipped(cov * kept) * (kept | kept.T)


class Regression:
    """That of some sides, which writes its results into the step. The sums are of the gradient, or else `of_noise`
    itself."""

    def __init__(
        self,
        step: Step,
        model: Model,
        learned: FreeEntries,
        sides: list[int],
        sums: Array,
        centre: Array,
        of_noise: bool = False,
    ) -> None:
        self.step, self.model, self.learned, self.centre, self.count = step, model, learned, centre, sums[-1, -1].real
        n, m = model.n_states, model.n_states + model.n_outputs
        start = n * sides[0]
        rows = {side: slice(n * side - start, (m if side else n) - start) for side in sides}
        self.means: dict[str, Any] = {
            name: (rows[side], columns)
            for side in sides
            for name, columns in zip(SIDES[side], (slice(n), slice(n, -1), -1), strict=False)
            if name in learned.masks
        }
        covs = {SIDES[side][-1]: (rows[side], rows[side]) for side in sides}
        covs |= {"cross_cov": (rows[0], rows[1])} if len(sides) == 2 else {}
        self.places = {name: place for name, place in covs.items() if name in learned.masks}
        if not (self.means or self.places):
            return
        own = slice(start, m if sides[-1] else n)
        self.noise = noise = np.zeros((own.stop - start,) * 2, sums.dtype)
        for name, place in covs.items():
            noise[place], noise[place[::-1]] = value_of(model, name), adjoint(value_of(model, name))
        self.excess = sums[own, own] - self.count * noise if of_noise else noise @ sums[own, own] @ noise
        self.cross, self.second = sums[own, m:] if of_noise else noise @ sums[own, m:], sums[m:, m:]
        self.free, self.std = np.zeros(self.cross.shape, bool), np.sqrt(variances(noise))
        for name in self.means:
            self.free[self.means[name]] = learned.masks[name]

    def best_change(self) -> Array:
        return _change_of_means(self.free, self.noise, self.cross, self.second, self.centre)

    def move_means(self, change: Array) -> None:
        if not self.means:
            return
        lost = change @ adjoint(self.cross)
        self.excess = self.excess - lost - adjoint(lost) + change @ self.second @ adjoint(change)
        change[:, -1] -= change[:, :-1] @ self.centre
        units = self.std[:, None] * np.sqrt(self.count / variances(self.second).clip(1e-300))
        for name, place in self.means.items():
            self.step.values[name] = value_of(self.model, name) + np.where(self.free, change, 0)[place]
            self.step.units[name] = units[place]

    def sample(self) -> Array:
        """The noise's mean square."""
        return _semidefinite(self.noise + self.excess / self.count) if self.places else self.noise

    def move_covs(self, sample: Array) -> None:
        best = _best_cov(self.noise, sample, self.learned, self.places) if self.places else self.noise
        for name, place in self.places.items():
            self.step.values[name], self.step.units[name] = best[place], (self.std * self.std[:, None])[place]


def _learn_sides(step: Step, model: Model, learned: FreeEntries, sides: list[int], sums: Array, centre: Array) -> None:
    own = Regression(step, model, learned, sides, sums, centre)
    if (own.means or own.places) and own.count:
        own.move_means(own.best_change())
        own.move_covs(own.sample())


def _learn_prior(step: Step, model: Model, learned: FreeEntries, gradient: Array) -> None:
    cov, n = value_of(model, "prior_cov"), model.n_states
    deviation = cov @ gradient[0]
    free = learned.masks.get("prior_mean", np.zeros(n, bool))[:, None]
    change = _change_of_means(free, cov, deviation[:, None], np.ones((1, 1)), np.zeros(0))[:, 0]
    sample = (
        cov
        + 2 * cov @ gradient[1:] @ cov
        + np.outer(deviation - change, (deviation - change).conj())
        - np.outer(deviation, deviation.conj())
    )
    std = np.sqrt(variances(cov))
    if "prior_mean" in learned.masks:
        step.values["prior_mean"], step.units["prior_mean"] = value_of(model, "prior_mean") + change, std
    if "prior_cov" in learned.masks:
        step.values["prior_cov"] = _best_cov(cov, _semidefinite(sample), learned, {"prior_cov": (slice(n), slice(n))})
        step.units["prior_cov"] = np.outer(std, std)


def standing_still(model: Model, learned: FreeEntries) -> Step:
    return Step({name: value_of(model, name) for name in learned.masks}, {name: np.zeros(()) for name in learned.masks})


def reestimate(model: Model, learned: FreeEntries, sums: Array, centre: Array, prior_gradient: Array) -> Step:
    """From the pooled sums (2, z, z), and the mean over series of the prior's gradient (1 + n, n)."""
    step = standing_still(model, learned)
    if learned.is_complex:
        sums, centre = circular_sums(sums, centre, model.n_states + model.n_outputs)
        slope = np.ascontiguousarray(prior_gradient[:1]).view(complex)
        prior_gradient = np.r_[slope / 2, complex_covariances(prior_gradient[1:]) / 4]
    if learned.joins_sides(model):
        _learn_sides(step, model, learned, [0, 1], sums.sum(0), centre)
    else:  # the move out of the last step is then of no concern
        _learn_sides(step, model, learned, [0], sums[0], centre)
        _learn_sides(step, model, learned, [1], sums.sum(0), centre)
    if any(name.startswith("prior") for name in learned.masks):
        _learn_prior(step, model, learned, prior_gradient)
    return step
