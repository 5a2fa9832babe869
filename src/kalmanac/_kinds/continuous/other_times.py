"""Estimates at times that have no row: each becomes a row of gaps."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, read_data
from ..._data.times import join_times
from ..._model.model import Model
from ..._model.shapes import AXES, counted
from ..._tables import is_pandas
from ..._verbs.estimate import Estimate
from .model import OF_POINTS, ContinuousModel
from .sampling import sampled


def as_index(times: Any) -> Any:
    """Labels for results. A pandas index keeps its zone."""
    if hasattr(times, "get_indexer") or (not is_pandas(times) and np.ndim(times) != 1):
        return times if np.ndim(times) == 1 else None
    try:
        import pandas as pd
    except ImportError:
        return None
    return pd.Index(times)


def rows_of(estimate: Estimate, rows: Any, index: Any) -> Estimate:
    """Some of its rows, under new labels."""
    own = (slice(None),) * (estimate.mean.ndim - 2) + (rows,)
    cov, var = (None if part is None else part[own] for part in (estimate.cov, estimate._var))
    return Estimate(estimate.mean[own], cov, var, estimate.loglike, replace(estimate._origin, labels=index, first=0))


def without_sums(model: ContinuousModel, estimate: Estimate) -> Estimate:
    """Of x alone, where the state also held the increment so far."""
    if estimate._origin.target in ("state", "process_noise"):
        own, cov, var = slice(model.n_states), estimate.cov, estimate._var
        estimate.mean, estimate._origin = estimate.mean[..., own], replace(estimate._origin, model=model._still)
        estimate.cov, estimate._var = (
            None if cov is None else cov[..., own, own],
            None if var is None else var[..., own],
        )
    return estimate


class Merged(NamedTuple):
    model: Model
    data: Data
    u: Array | None
    asked: Array  # the rows of the other times


def _held_inputs(model: ContinuousModel, u: Any, times: Array, at: Array, observe: str) -> tuple[Array, Array]:
    """(N, T, k) at the rows' times, and (N, K, k) at the others. Before the first row there are none."""
    given, rows = read_data(u, model._inputs, "u", "input"), len(times) - (observe == "increments")
    if given.steps not in (rows, rows + len(at)):
        raise ValueError(
            f"u has {counted(given.steps, 'row')}, but it needs one for each of y's {rows}, and may have one more for "
            f"each of the other {counted(len(at), 'time')}"
        )
    own = given.padded()[:, np.arange(len(times)).clip(max=rows - 1)]
    if given.steps > rows and observe != "increments":
        return own, given.padded()[:, rows:]
    latest = np.searchsorted(times, at, "right") - 1
    return own, np.where(latest[:, None] < 0, 0, own[:, latest])


def merged(
    model: ContinuousModel, data: Data, u: Any, times: Array, at: Array, observe: str, unit: Any, predicts: bool
) -> Merged:
    """One of `at` at a row's own time comes after that row, unless it predicts."""
    if times.ndim > 1 or at.ndim != 1:
        raise ValueError("for estimates at other times, times and at must each have one axis")
    asked, seen = np.arange(len(at)), np.arange(len(times))
    if len(at) and join_times(at, times[:1]).argmin() < len(at) and at.min() != times[0]:
        if observe != "points":
            raise ValueError(f"at has the time {at.min()}, but the outputs are counted from {times[0]} on")
        if not model._forgets_start():
            raise ValueError(
                f"at has the time {at.min()}, but the prior is for the first row's, {times[0]}: add a row of gaps "
                "before it"
            )
    if predicts:
        joined, seen = join_times(at, times), seen + len(at)
    else:
        joined, asked = join_times(times, at), asked + len(times)
    order = np.argsort(joined, kind="stable")
    seen, asked = (np.argsort(order)[own] for own in (seen, asked))

    def spread(stack: Array, axis: int) -> Array:
        out = np.full((*stack.shape[:axis], len(order), *stack.shape[axis + 1 :]), np.nan, np.result_type(stack, float))
        out[(slice(None),) * axis + (seen[len(seen) - stack.shape[axis] :],)] = stack
        return out

    by_row = {
        name: spread(stack, stack.ndim - len(AXES[name]) - 1)
        for name in OF_POINTS
        if np.ndim(stack := getattr(model._still, name)) > len(AXES[name])
        and stack.shape[-len(AXES[name]) - 1] == len(times) > 1
    }
    if u is not None and model._inputs:
        own, others = _held_inputs(model, u, times, at, observe)
        u = spread(own, 1)
        u[:, asked] = others
        u = u[0] if len(u) == 1 else u
    restarts = np.isin(np.arange(len(order) - 1), seen) if observe == "increments" else None
    linear = sampled(
        model.replace(**by_row) if by_row else model, joined[order], model._seconds(unit), observe, restarts
    )
    return Merged(linear, Data(spread(data.padded(), 1), data.count, names=data.names, outputs=data.outputs), u, asked)
