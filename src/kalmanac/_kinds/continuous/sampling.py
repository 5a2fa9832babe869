"""The exact discrete model of a continuous one."""

from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice
from ..._data.times import read_series_times, step_lengths
from ..._model.covariance import joint_cov
from ..._model.model import Model
from ..._model.shapes import AXES
from ..._verbs.options import OBSERVED, Observe
from .flow import Flow
from .integration import integrate
from .model import OF_MOVES, OF_POINTS, ContinuousModel
from .schedule import check_covariances


def _system(model: ContinuousModel, with_outputs: bool, times: Array) -> tuple[Array, Array]:
    """The drift and the intensity of (x, Y, u, 1), or without Y."""
    names = AXES if with_outputs else OF_MOVES
    own, n = model._values(names, times), model.n_states
    size = n + model.n_outputs * with_outputs
    drift = np.zeros((*times.shape, *(size + model._inputs + 1,) * 2), np.result_type(float, *own.values()))
    intensity = np.zeros_like(drift)
    sides = [(slice(n), "transition", "state"), (slice(n, size), "observation", "obs")]
    for rows, matrix, side in sides[: 1 + with_outputs]:
        drift[..., rows, :n], drift[..., rows, size:-1] = own[matrix], own[f"{side}_input"]
        drift[..., rows, -1] = own[f"{side}_offset"]
    noise = joint_cov(own["process_cov"], own["cross_cov"], own["obs_cov"]) if with_outputs else own["process_cov"]
    if with_outputs and "cross_cov" in model._schedule.changing:
        name = "cross_cov is too large for process_cov and obs_cov: their joint covariance"
        check_covariances(name, noise.reshape(-1, size, size), times.ravel())
    intensity[..., :size, :size] = noise
    return drift, intensity


def moves_of(model: ContinuousModel, starts: Any, lengths: Array, with_outputs: bool = False) -> dict[str, Array]:
    """The state side's coefficients over some steps, of x or of (x, Y). The `starts` are from `model._clock`."""
    names, schedule = AXES.keys() if with_outputs else set(OF_MOVES), model._schedule
    size, system = model.n_states + model.n_outputs * with_outputs, partial(_system, model, with_outputs)
    has_inputs = model._inputs if with_outputs else model.state_input is not None
    if names & schedule.changing.keys():
        whole, is_stepwise = size + model._inputs + 1, not schedule.holds_code(names)
        transitions, covs = integrate(system, whole, schedule.cuts, is_stepwise, starts, lengths)
    elif with_outputs or has_inputs:
        transitions, covs = Flow(*system(np.zeros(()))).over(lengths)
    else:
        return model._moves(lengths)
    moves = {"transition": transitions[..., :size, :size], "process_cov": covs[..., :size, :size]}
    moves |= {"state_input": transitions[..., :size, size:-1]} if has_inputs else {}
    return moves | ({"state_offset": offsets} if (offsets := transitions[..., :size, -1]).any() else {})


def of_points(model: ContinuousModel, clock: Any, moves: dict[str, Array]) -> Model:
    seen = model._schedule.values(OF_POINTS, clock)
    return (model._resting.replace(**seen) if seen else model._resting)._with_trusted(**moves)


def _of_increments(model: ContinuousModel, moves: dict[str, Array]) -> Model:
    n, G, noise = model.n_states, moves["transition"], moves["process_cov"]
    offsets, inputs = moves.get("state_offset"), moves.get("state_input")
    return model._still.replace(
        transition=G[..., :n, :n],
        observation=G[..., n:, :n],
        process_cov=noise[..., :n, :n],
        obs_cov=noise[..., n:, n:],
        cross_cov=noise[..., :n, n:],
        state_offset=None if offsets is None else offsets[..., :n],
        obs_offset=None if offsets is None else offsets[..., n:],
        state_input=None if inputs is None else inputs[..., :n, :],
        obs_input=None if inputs is None else inputs[..., n:, :],
    )


def with_restarts(moves: dict[str, Array], n: int, restarts: Any) -> dict[str, Array]:
    """Moves of (x, Y), with Y counted anew from 0 over the steps that `restarts` marks."""
    is_cleared = np.asarray(restarts)[..., None, None] & (np.arange(moves["transition"].shape[-1]) >= n)
    return moves | {"transition": np.where(is_cleared, 0, moves["transition"])}


def sampled(model: ContinuousModel, times: Array, seconds: float | None, observe: str, restarts: Any = None) -> Model:
    """With `restarts`, an increment is seen at its end, as a path that starts anew after each row. So there may be
    other times inside it."""
    lengths, clock = step_lengths(times, seconds), model._clock(times, seconds)
    starts = None if clock is None else clock[..., : max(1, lengths.shape[-1])]
    if not lengths.shape[-1]:
        if observe == "increments":
            raise ValueError("an increment needs two times, but there is one")
        lengths = np.zeros((*lengths.shape[:-1], 1))
    if observe == "points":
        return of_points(model, clock, moves_of(model, starts, lengths))
    model._check_not_by_row(f"observe={observe!r}")
    moves: dict[str, Any] = moves_of(model, starts, lengths, with_outputs=True)
    if restarts is not None:
        return model._resting_path.replace(**with_restarts(moves, model.n_states, restarts))
    return _of_increments(model, moves) if observe == "increments" else model._resting_path.replace(**moves)


def discretize(continuous: ContinuousModel, times: Any, observe: Observe = "points", *, unit: Any = None) -> Model:
    """Make the exact model of a continuous one at some times.

    Parameters
    ----------
    continuous : ContinuousModel
    times : array_like, shape (T,) or (N, T)
        Numbers, dates or durations, in order. They may repeat, and the steps may have any length.
    observe : {"points", "increments", "path"}
        Row k sees ``C x(t[k]) + d + v``; or ``Y(t[k+1]) - Y(t[k])``, so that there are T - 1 rows; or
        ``Y(t[k]) - Y(t[0])``, with Y as p more states. A gap in increments loses the change of Y across it, and a gap
        in the path does not.
    unit : str or timedelta, optional
        In place of the model's.

    Returns
    -------
    Model
        Its ``x[k]`` is ``x(t[k])``.
    """
    if not isinstance(continuous, ContinuousModel):
        raise TypeError(f"discretize takes a ContinuousModel, not a {type(continuous).__name__}")
    check_choice("observe", observe, OBSERVED)
    return sampled(continuous, read_series_times(times), continuous._seconds(unit), observe)
