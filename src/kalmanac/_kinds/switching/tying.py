"""EM's maximisation where the regimes share some coefficients."""

from collections.abc import Collection

import numpy as np

from ..._arrays import Array
from ..._learning.em.reestimate import Regression, normal_equations, regressors, solve_semidefinite
from ..._model.covariance import variances

# A regime with less than this many rows keeps its own covariances.
UNVISITED = 1e-8


def _move_means(regressions: list[Regression], tied: Collection[str]) -> None:
    """One generalised least squares for all regimes, each weighted by its own noise."""
    is_tied = np.zeros(regressions[0].free.shape, bool)
    for name, place in regressions[0].means.items():
        is_tied[place] = name in tied
    noisy = np.array([variances(own.noise) > 0 for own in regressions])[..., None]  # a row with no noise cannot move
    free = np.array([own.free for own in regressions]) & np.where(is_tied, noisy.all(0), noisy)
    owners = np.where(is_tied, 0, np.arange(len(free))[:, None, None]) * is_tied.size
    labels, unknowns = np.unique((owners + np.arange(is_tied.size).reshape(is_tied.shape))[free], return_inverse=True)
    dtype = np.result_type(*(own.cross for own in regressions))
    normal, right, parts = np.zeros((len(labels),) * 2, dtype), np.zeros((len(labels), 1), dtype), []
    for own, mask, which in zip(regressions, free, np.split(unknowns, free.sum((1, 2)).cumsum()), strict=False):
        bases = [
            regressors(row, own.centre, row[-1] and not shared[-1]) for row, shared in zip(mask, is_tied, strict=True)
        ]
        basis, rows = np.concatenate(bases), np.nonzero(mask)[0]
        matrix, vector = normal_equations(own.noise, own.cross, own.second, basis, rows)
        normal[np.ix_(which, which)] += matrix
        right[which] += vector
        parts.append((which, basis, rows))
    solution = solve_semidefinite(normal, right) if len(labels) else right
    for own, (which, basis, rows) in zip(regressions, parts, strict=True):
        change = np.zeros(own.cross.shape, dtype)
        np.add.at(change, rows, solution[which] * basis)
        own.move_means(change)


def regress_together(regressions: list[Regression], tied: Collection[str]) -> None:
    """Those of each regime for the same sides."""
    visited = [own for own in regressions if own.count > UNVISITED]
    if regressions[0].means.keys() & set(tied):
        _move_means(regressions, tied)
    else:
        for own in visited:
            own.move_means(own.best_change())
    if visited and regressions[0].places.keys() & set(tied):
        sample: Array = np.average([own.sample() for own in visited], 0, [own.count for own in visited])
        for own in regressions:
            own.move_covs(sample)
    else:
        for own in visited:
            own.move_covs(own.sample())
