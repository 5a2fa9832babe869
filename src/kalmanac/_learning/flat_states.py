"""What a fit's data say of its components' flat states."""

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._model.model import Model
from .._verbs.by_length import groups_of, model_of
from .._verbs.problem import Problem
from .._verbs.solve import solve
from .._warnings import AccuracyWarning, muted
from .parts import Part

MOST_NAMES = 8


def listed(names: list[object]) -> str:
    return str(names[:MOST_NAMES]) + f" and {len(names) - MOST_NAMES} more" * (len(names) > MOST_NAMES)


@muted(AccuracyWarning)
def _state_cov(model: Model, data: Data, first: bool) -> Array:
    """(N, n, n) of the first or the last state, given all of the data."""
    if data.table is not None:
        covs = np.full((len(data.lengths), model.n_states, model.n_states), np.inf)
        for group in (group for group in groups_of(data) if group.rows.size):
            covs[group.series] = _state_cov(model_of(model, group, data.table), group.data, first)
        return covs
    problem = Problem(model, data.unlabelled(), None)
    verb, step = ("fixed-point", 0) if first else ("filter", problem.steps - 1)
    cov = solve(problem, verb, "state", "full", "auto", None, first=step)["cov"][..., -1, :, :]
    return cov.reshape(-1, *cov.shape[-2:])


def describe_undetermined(model: Model, data: Data, parts: tuple[Part, ...]) -> list[str]:
    """For each series, which states its data leave unknown; an empty string if none."""
    unknown = np.isinf(np.diagonal(_state_cov(model, data, first=False), 0, 1, 2))
    patterns, which = np.unique(unknown, axis=0, return_inverse=True)
    texts = []
    for pattern in patterns:
        names = [part.name for part in parts if pattern[part.first : part.end].any()]
        states = [label for label, own in zip(model.states or (), pattern, strict=False) if own]
        cause = (
            "they share a level or a harmonic, or a season is never seen" if len(names) > 1 else "y never shows them"
        )
        text = f"y does not determine the states {listed(states)} of {' and '.join(map(repr, names))}: {cause}"
        texts.append(text if names else "")
    return [texts[i] for i in which.ravel()]


def best_coefficients(model: Model, data: Data, parts: tuple[Part, ...]) -> tuple[Array, Array]:
    """For each series, how many regression coefficients the data determine, and what the log-likelihood gains if they
    take their best (first) values in place of a flat prior. That is -log det Cov / 2, which undoes their units."""
    own = [i for part in parts if part.regressors is not None for i in range(part.first, part.end)]
    drifts = bool(model.process_cov[..., own, own].any())
    cov = _state_cov(model, data, first=drifts)[:, own][:, :, own]
    known = np.isfinite(np.diagonal(cov, 0, 1, 2))
    cov = np.where(known[:, None] & known[..., None], cov, np.eye(len(own)))
    return known.sum(1), -np.linalg.slogdet(cov)[1] / 2
