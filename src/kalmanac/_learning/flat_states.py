"""What a fit's data say of its components' flat states."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._model.model import Model
from .._verbs.by_length import groups_of, model_of
from .._verbs.forward import forecast
from .._verbs.problem import Problem
from .._verbs.solve import solve
from .._warnings import AccuracyWarning, muted
from .parts import Part, regressions_in, states_of

MOST_NAMES = 8


def listed(names: list[object]) -> str:
    return str(names[:MOST_NAMES]) + f" and {len(names) - MOST_NAMES} more" * (len(names) > MOST_NAMES)


@muted(AccuracyWarning)
def state_moments(
    model: Model, data: Data, first: bool, inputs: Data | None = None, cov: str | None = "full"
) -> tuple[Array, Any]:
    """The mean (N, n) and covariance (N, n, n) of the first or the last state, given all of the data."""
    if data.table is not None:
        shape = (len(data.lengths), model.n_states)
        means, covs = np.full(shape, np.nan), np.full((*shape, shape[1]), np.inf)
        for group in (group for group in groups_of(data) if group.rows.size):
            own = None if inputs is None else Data(group.of_rows(inputs.cells[0]), len(group.series))
            means[group.series], covs[group.series] = state_moments(
                model_of(model, group, data.table), group.data, first, own, cov
            )
        return means, covs
    problem = Problem(model, data.unlabelled(), inputs)
    verb, step = ("fixed-point", 0) if first else ("filter", problem.steps - 1)
    found, n = solve(problem, verb, "state", cov, "auto", None, first=step), model.n_states
    return found["mean"][..., -1, :].reshape(-1, n), found["cov"][..., -1, :, :].reshape(-1, n, n) if cov else np.nan


def describe_undetermined(model: Model, data: Data, parts: tuple[Part, ...]) -> list[str]:
    """For each series, which states its data leave unknown; an empty string if none."""
    if model._layout.lengths:
        unknown = np.isnan(state_moments(model, data, first=False, cov=None)[0])
    else:  # a forecast can go by increments
        with muted(AccuracyWarning):
            unknown = np.isnan(forecast(model, data.unlabelled(), 1, of="state", cov=None).mean).reshape(
                -1, model.n_states
            )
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
    """For each series, how many flat coefficients the data determine, and what the log-likelihood gains if they
    take their best (first) values in place of a flat prior. That is -log det Cov / 2, which undoes their units."""
    own = states_of([part for part in regressions_in(parts) if not part.parameter])
    drifts = bool(model.process_cov[..., own, own].any())
    cov = state_moments(model, data, first=drifts)[1][:, own][:, :, own]
    known = np.isfinite(np.diagonal(cov, 0, 1, 2))
    cov = np.where(known[:, None] & known[..., None], cov, np.eye(len(own)))
    return known.sum(1), -np.linalg.slogdet(cov)[1] / 2
