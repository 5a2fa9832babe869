"""The verbs on a GridModel."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._core._native import TARGETS
from ..._memory import allocate, check_room
from ..._verbs import drawing, forward, smoothing
from ..._verbs.drawing import read_size
from ..._verbs.kinds import serves
from ..._verbs.options import COV_CHOICES, Covariances, Size, Target
from ..chain import Chain, draw_chains
from ..results import row_blocks
from .estimate import GridEstimate, GridInformation
from .model import GridModel
from .passes import ForwardPass


def _check_request(of: str, cov: str | None, is_ahead: bool = False) -> None:
    check_choice("of", of, TARGETS)
    check_choice("cov", cov, COV_CHOICES)
    if of != "state" and not (is_ahead and of == "observation"):
        raise TypeError(
            f'a GridModel has only a likelihood, so it cannot estimate the {of}: pass of="state", or in predict and '
            'forecast of="observation"'
        )


def _moved_on(model: GridModel, chances: Array) -> Array:
    moved = chances @ model._chances
    return moved / moved.sum(-1, keepdims=True)


@serves(forward.loglike, GridModel)
def loglike(model: GridModel, y: Any, per_step: bool, **how: Any) -> float | Array:
    run = ForwardPass(model, y, **how).forward(keeps=False)
    run.warn_of_grid()
    return run.unbatched(run.step_loglike if per_step else run.step_loglike.sum(1))


@serves(forward.filter, GridModel)
def filter(model: GridModel, y: Any, of: Target, cov: Covariances, **how: Any) -> GridEstimate:
    _check_request(of, cov)
    run = ForwardPass(model, y, **how).forward()
    return run.estimate(run.rows, of, cov)


@serves(forward.predict, GridModel)
def predict(model: GridModel, y: Any, of: Target, cov: Covariances, **how: Any) -> GridEstimate:
    _check_request(of, cov, is_ahead=True)
    run = ForwardPass(model, y, **how).forward()
    run.rows[:, 1:], run.rows[:, :1] = _moved_on(model, run.rows[:, :-1]), model._initial
    return run.estimate(run.rows, of, cov)


def _lag_one(run: ForwardPass, rows: Array, out: Array) -> None:
    """It smooths the rows too."""
    points = run.model._cells.points
    for block, before, ratios in run.smooth_in_pairs(rows):
        now, later = (points - (own[block] @ points)[:, None] for own in (rows[:-1], rows[1:]))
        moved = (before[:, None] * now.swapaxes(1, 2)).reshape(-1, len(points)) @ run.model._chances
        out[block] = np.einsum("tjg,tg,tgi->tij", moved.reshape(len(before), -1, len(points)), ratios, later)


@serves(smoothing.smooth, GridModel, lacks=("lag", "method"))
def smooth(model: GridModel, y: Any, of: Target, cov: Covariances, lag_one: bool, **how: Any) -> GridEstimate:
    _check_request(of, cov)
    run, n = ForwardPass(model, y, **how).forward(), model.n_states
    pairs = np.empty((run.series, max(run.data.steps - 1, 0) * bool(lag_one), n, n))
    for rows, out in zip(run.rows, pairs, strict=True):
        _lag_one(run, rows, out) if lag_one else run.chain.smooth(rows)
    result = run.estimate(run.rows, of, cov)
    result.lag_one_cov = run.unbatched(pairs) if lag_one else None
    return result


@serves(smoothing.backward, GridModel)
def backward(model: GridModel, y: Any, **how: Any) -> GridInformation:
    """The filter of the transposed chain, on the rows from the last to the first."""
    run, chain = ForwardPass(model, y, **how), Chain(model._chances.T)
    shape = (run.series, run.data.steps)
    rows, scales = allocate({"likelihood": (*shape, chain.size), "log_scale": shape}).values()
    for i in range(run.series):
        carried, cells = chain.start(np.ones(chain.size)), run.checked_rows(i)
        for block in reversed([*chain.blocks(len(cells))]):
            own, shifts = model._scaled(model._likelihoods(cells[block][::-1]))
            own, sums = np.ascontiguousarray(own), np.empty(len(own))
            if (done := chain.forward(carried, own, sums)) < len(own):
                raise ValueError(run.impossibility(i, block.stop - 1 - done))
            rows[i, block], scales[i, block] = own[::-1], (np.log(sums) + shifts)[::-1]
    return GridInformation(run.unbatched(rows), run.unbatched(scales[:, ::-1].cumsum(1)[:, ::-1]))


@serves(drawing.simulate, GridModel)
def simulate(model: GridModel, steps: int, size: Size, rng: Any, **how: Any) -> tuple[Array, Array]:
    steps, shape, rng = whole_number("steps", steps), read_size(size), np.random.default_rng(rng)
    ForwardPass(model, np.empty(0), **how)  # it checks the options
    check_room("the draws", math.prod(shape) * steps * (3 + model.n_states))
    outcomes, masses = model._outcome_table("simulate")
    paths = draw_chains(model._chances, model._initial, math.prod(shape), steps, rng).reshape(*shape, steps)
    if paths.size:  # it warns if the outcomes do not cover the states that were drawn
        model._outcomes_given(np.bincount(paths.ravel(), minlength=len(masses)) / paths.size, "simulate")
    below, picks = masses.cumsum(1), np.empty(paths.size, np.int64)
    for block in row_blocks(paths.size, below.shape[1]):
        own = below[paths.ravel()[block]]
        picks[block] = (own < (1 - rng.random((len(own), 1))) * own[:, -1:]).sum(1)
    return model._cells.points[paths], outcomes.points[picks.reshape(paths.shape)]


@serves(forward.forecast, GridModel)
def forecast(model: GridModel, y: Any, steps: int, of: Target, cov: Covariances, **how: Any) -> GridEstimate:
    _check_request(of, cov, is_ahead=True)
    steps, run = whole_number("steps", steps), ForwardPass(model, y, **how).forward()
    ahead = np.ones((run.series, steps, run.chain.size))
    for past, rows in zip(run.rows, ahead, strict=True):
        carried = run.chain.start(_moved_on(model, past[-1]) if len(past) else model._initial)
        for block in run.chain.blocks(steps):
            if run.chain.forward(carried, rows[block], np.empty(len(rows[block]))) < len(rows[block]):
                raise ValueError("the forecast leaves the grid altogether: widen it")
    return run.estimate(ahead, of, cov, run.data.steps)


@serves(drawing.sample, GridModel)
def sample(model: GridModel, y: Any, size: Size, rng: Any, **how: Any) -> Array:
    shape, rng, run = read_size(size), np.random.default_rng(rng), ForwardPass(model, y, **how).forward()
    run.warn_of_grid()
    paths = np.array([run.chain.path(rows, rng) for _ in range(math.prod(shape)) for rows in run.rows], np.int64)
    return model._cells.points[paths.reshape(shape + run.unbatched(run.step_loglike).shape)]


@serves(smoothing.viterbi, GridModel)
def viterbi(model: GridModel, y: Any, **how: Any) -> Array:
    run = ForwardPass(model, y, **how).forward(chain=Chain(model._chances, in_logarithms=True))
    paths = np.array([run.chain.path(rows) for rows in run.rows], np.int64).reshape(run.step_loglike.shape)
    for path, rows, length in zip(paths, run.rows, run.data.lengths, strict=True):
        if length < len(rows):  # padding must not sway it
            path[:length] = run.chain.path(rows[:length])
    run.piled = [(int(i), int(t)) for i, t in np.argwhere(np.isin(paths, model._edge))[:1]]
    run.warn_of_grid()
    return run.unbatched(model._cells.points[paths])
