"""The verbs on a continuous model: at the data's own times, or at others."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array, is_pandas
from .._inference import forward
from .._inference.data import Data, read_data
from .._inference.estimate import Estimate
from .._model.shapes import AXES, counted
from .sampling import at_times
from .times import join_times, read_series_times, read_times

if TYPE_CHECKING:
    from .model import ContinuousModel

AT_ANY_TIME = ("predict", "filter", "smooth", "impute", "sample", "forecast", "viterbi")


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


def _times_of(data: Data, times: Any, observe: str) -> Array:
    if times is None:
        indexes = data.index if isinstance(data.index, list) else [data.index]
        if observe == "increments" or any(own is None or type(own).__name__ == "RangeIndex" for own in indexes):
            raise ValueError("a ContinuousModel needs the rows' times: pass times=, or make them y's index")
        times = data.index
    own = read_series_times(times)
    if own.shape[-1] != data.steps + (observe == "increments"):
        more = ", and increments need one time more" if observe == "increments" else ""
        raise ValueError(f"times has {counted(own.shape[-1], 'time')}, but y has {counted(data.steps, 'row')}{more}")
    return own


def _merged(
    model: "ContinuousModel", data: Data, times: Array, at: Array, verb: str
) -> tuple["ContinuousModel", Data, Array, Array]:
    """With a gap at each of `at`, and the rows of those. One at a row's own time is after that row, unless it
    predicts."""
    if times.ndim > 1 or at.ndim != 1:
        raise ValueError("for estimates at other times, times and at must each have one axis")
    asked, seen = np.arange(len(at)), np.arange(len(times))
    if len(at) and join_times(at, times[:1]).argmin() < len(at) and at.min() != times[0] and not model._forgets_start():
        raise ValueError(
            f"at has the time {at.min()}, but the prior is for the first row's, {times[0]}: add a row of gaps before it"
        )
    if verb == "predict":
        joined, seen = join_times(at, times), seen + len(at)
    else:
        joined, asked = join_times(times, at), asked + len(times)
    order = np.argsort(joined, kind="stable")
    places = np.argsort(order)

    def spread(stack: Array, axis: int) -> Array:
        out = np.full((*stack.shape[:axis], len(order), *stack.shape[axis + 1 :]), np.nan, np.result_type(stack, float))
        out[(slice(None),) * axis + (places[seen],)] = stack
        return out

    varying = {
        name: spread(stack, stack.ndim - len(AXES[name]) - 1)
        for name in ("observation", "obs_cov", "obs_offset")
        if np.ndim(stack := getattr(model, name)) > len(AXES[name])
        and stack.shape[-len(AXES[name]) - 1] == len(times) > 1
    }
    merged = Data(spread(data.padded(), 1), data.count, names=data.names, outputs=data.outputs)
    return model.replace(**varying) if varying else model, merged, joined[order], places[asked]


def serve(model: "ContinuousModel", verb: Callable[..., Any], *args: Any, **options: Any) -> Any:
    name, rest = verb.__name__, list(args)
    times, observe, unit = options.pop("times", None), options.pop("observe", "points"), options.pop("unit", None)
    if name == "simulate":
        times = rest.pop(0) if times is None and rest else options.pop("steps", times)
        if np.ndim(times) == 0:
            raise ValueError(f"a ContinuousModel is simulated at given times, such as np.arange(100), not at {times!r}")
        rows = read_series_times(times).shape[-1] - (observe == "increments")
        return verb(at_times(model, times, observe, unit), rows, *rest, **options)
    data = read_data(rest.pop(0) if rest else options.pop("y"), model.n_outputs)
    own = _times_of(data, times, observe)
    if data.index is None and own.ndim == 1 and "at" in options:
        data = replace(data, index=as_index(times))
    at = options.pop("at", None) if name in AT_ANY_TIME else None
    if name == "forecast":
        at = rest.pop(0) if rest else options.pop("steps", at)
        if np.ndim(at) != 1 or (join_times(own[..., -1:], read_times(at, "steps")).argmin(-1) != 0).any():
            raise ValueError(f"a ContinuousModel is forecast at given times, none before the last row's, not at {at!r}")
        verb, options = forward.filter, {"of": "observation"} | options
    if at is None:
        return verb(at_times(model, own, observe, unit), data, *rest, **options)
    if observe == "increments" or options.get("lag_one") or options.get("lag") is not None:
        raise ValueError('estimates at other times cannot be combined with lag, lag_one or observe="increments"')
    at = at if np.ndim(at) else [at]
    widened, merged, joined, rows = _merged(model, data, own, read_times(at, "at"), name)
    result = verb(at_times(widened, joined, observe, unit), merged, *rest, **options)
    if not isinstance(result, Estimate):
        return result[..., rows, :]
    result._origin = replace(result._origin, data=data)
    return rows_of(result, rows, as_index(at))
