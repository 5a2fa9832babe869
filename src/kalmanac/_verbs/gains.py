"""The gains of each step, which the recursions use and do not keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, compact
from .._memory import check_room
from .._model.covariance import above, beside, joint_cov, root_of
from .._model.model import Model
from .._model.shapes import STATE_SIDE
from .._stored import stored
from .kinds import AnyKind, serve, serves
from .options import Observe, Precision
from .problem import Problem
from .solve import solve


@stored("gains")
@dataclass(frozen=True)
class Gains:
    """How each step's estimates are made from its innovation e, which is ``y[t]`` less its prediction.

    A missing cell has gain 0. A step at which some state is still flat has NaN, and so has a move that the model does
    not give.

    Attributes
    ----------
    gain : ndarray, shape (..., T, n, p)
        ``P C' F⁻¹``: the filtered mean is the predicted one plus ``gain @ e``.
    predictor_gain : ndarray, shape (..., T, n, p)
        ``(A P C' + S) F⁻¹``: what e adds to the prediction of the next state.
    smoother_gain : ndarray, shape (..., T, n, n)
        That of Rauch, Tung and Striebel: the smoothed mean is the filtered one plus this times what smoothing adds to
        the next state's prediction.
    """

    gain: Array
    predictor_gain: Array
    smoother_gain: Array


def _regression(targets: Array, regressors: Array) -> Array:
    """Both are loadings on the same independent sources, so that no covariance is formed."""
    std = np.linalg.norm(regressors, axis=-1)[..., None]
    std[std == 0] = 1
    return targets @ np.linalg.pinv(regressors / std, 1e-13) / std.swapaxes(-1, -2)


def gains(
    model: AnyKind[Any, Any],
    y: Any,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> Gains:
    """Find the filter's and the smoother's gains at each step. Of the data they depend only on the gaps.

    Parameters
    ----------
    model, y, u, precision, threads
        As for `filter`.
    times, observe, unit
        As for `filter`.

    Returns
    -------
    Gains
    """
    return serve(gains, locals())


@serves(gains, Model)
def _gains(model: Model, y: Any, u: Any, precision: Precision, threads: int | None) -> Gains:
    problem, n, p = Problem(model, y, u), model.n_states, model.n_outputs
    check_room("the gains", 6 * problem.series * problem.steps * (2 * n + p) * (n + p))
    predicted = solve(problem, "predict", "state", "full", precision, threads)["cov"]
    predicted, own = compact(predicted[None] if problem.count is None else predicted, keep=3), problem.whole_stacks()
    is_flat = ~np.isfinite(predicted).all((2, 3), keepdims=True)
    root = root_of(np.where(is_flat, 0, predicted))
    noise = root_of(joint_cov(own["process_cov"], own["cross_cov"], own["obs_cov"]))
    state, later = beside(root, 0 * noise[..., :n, :]), beside(own["transition"] @ root, noise[..., :n, :])
    cells = beside(own["observation"] @ root, noise[..., n:, :]) * ~np.isnan(problem.data.padded())[..., None]
    both = above(later, cells)
    parts = _regression(state, cells), _regression(later, cells), _regression(state, both)[..., :n]
    gain, predictor_gain, smoother_gain = (
        np.where(is_flat, np.nan, np.broadcast_to(part, (problem.series, *part.shape[1:]))) for part in parts
    )
    if any(model._layout.lengths.get(name) == problem.steps - 1 for name in STATE_SIDE):
        predictor_gain[:, -1] = smoother_gain[:, -1] = np.nan
    return Gains(*map(problem.unbatched, (gain, predictor_gain, smoother_gain)))
