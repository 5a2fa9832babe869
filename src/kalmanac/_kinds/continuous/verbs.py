"""The verbs on a continuous model: at the data's own times, or at others."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, read_data
from ..._data.times import join_times, read_series_times, read_times, seconds_in, step_lengths
from ..._model.model import Model
from ..._model.shapes import AXES, counted
from ..._tables import is_pandas
from ..._verbs import drawing, forward
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import as_model, serves
from ..._verbs.options import NOT_GIVEN, Observe
from ..._verbs.smoothing import fixed_point, impute, is_plain_smoothing, smooth, viterbi
from ..through_model import VERBS_OF_DATA
from .model import ContinuousModel
from .sampling import discretize
from .tables import lengths_in_table, with_flow, with_row_moves

# With a Panel the core finds their moves as it goes. The others get a stack of them.
VERBS_THAT_FLOW = (forward.loglike, forward.predict, forward.filter, forward.innovations, smooth, viterbi, impute)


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
    model: ContinuousModel, data: Data, times: Array, at: Array, predicts: bool
) -> tuple[ContinuousModel, Data, Array, Array]:
    """With a gap at each of `at`, and the rows of those. One at a row's own time is after that row, unless it
    predicts."""
    if times.ndim > 1 or at.ndim != 1:
        raise ValueError("for estimates at other times, times and at must each have one axis")
    asked, seen = np.arange(len(at)), np.arange(len(times))
    if len(at) and join_times(at, times[:1]).argmin() < len(at) and at.min() != times[0] and not model._forgets_start():
        raise ValueError(
            f"at has the time {at.min()}, but the prior is for the first row's, {times[0]}: add a row of gaps before it"
        )
    if predicts:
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


@serves(as_model, ContinuousModel, packs=True)
def _as_model(model: ContinuousModel, y: Any, times: Any, observe: Observe, unit: Any) -> tuple[Model, Data]:
    data = read_data(y, model.n_outputs)
    if data.table is not None:
        return with_row_moves(model, data.table, lengths_in_table(model, data.table, times, observe, unit)), data
    return discretize(model, _times_of(data, times, observe), observe, unit=unit), data


def _through_model(
    verb: Callable[..., Any],
    model: ContinuousModel,
    y: Any,
    times: Any,
    observe: Observe,
    unit: Any,
    at: Any = None,
    out: Any = None,
    dtype: Any = None,
    ahead: int = 1,
    **options: Any,
) -> Any:
    if ahead != 1:
        if at is not None:
            raise ValueError("ahead counts rows, so it cannot be combined with estimates at other times")
        options["ahead"] = ahead
    if at is None and (out is not None or dtype is not None):
        options |= {"out": out, "dtype": dtype}
    data = read_data(y, model.n_outputs)
    if data.table is not None:
        lengths = lengths_in_table(model, data.table, times, observe, unit)
        is_complex = model._still._layout.is_complex or data.cells.dtype.kind == "c"
        needs_stacks = is_complex or verb not in VERBS_THAT_FLOW or not is_plain_smoothing(options)
        needs_stacks |= options.get("of") == "process_noise"
        options |= {"at": at} if verb is fixed_point else {}
        return verb(
            with_row_moves(model, data.table, lengths) if needs_stacks else with_flow(model, lengths), data, **options
        )
    own = _times_of(data, times, observe)
    if data.index is None and own.ndim == 1 and at is not None:
        data = replace(data, index=as_index(times))
    if verb is fixed_point:  # its `at` is a step
        at, options["at"] = None, at
    if at is None:
        return verb(discretize(model, own, observe, unit=unit), data, **options)
    if observe == "increments" or options.get("lag_one") or options.get("lag") is not None:
        raise ValueError('estimates at other times cannot be combined with lag, lag_one or observe="increments"')
    at = at if np.ndim(at) else [at]
    widened, merged, joined, rows = _merged(model, data, own, read_times(at, "at"), verb is forward.predict)
    result = verb(discretize(widened, joined, observe, unit=unit), merged, **options)
    if not isinstance(result, Estimate):
        return result[..., rows, :]
    result._origin = replace(result._origin, data=data)
    return rows_of(result, rows, as_index(at))


def _is_at_rows(given: dict[str, Any]) -> bool:
    return given.get("at") is None


for verb in VERBS_OF_DATA:
    serves(verb, ContinuousModel, packs=verb is fixed_point or _is_at_rows)(partial(_through_model, verb))


@serves(forward.forecast, ContinuousModel, packs=True)
def _forecast(
    model: ContinuousModel, y: Any, steps: Any, times: Any, at: Any, observe: Observe, unit: Any, **options: Any
) -> Any:
    data, at = read_data(y, model.n_outputs), at if steps is NOT_GIVEN else steps
    if data.table is not None:
        return _forecast_table(
            model, data, at, lengths_in_table(model, data.table, times, observe, unit), unit, options
        )
    last = _times_of(data, times, observe)[..., -1:]
    if np.ndim(at) != 1 or (join_times(last, read_times(at, "steps")).argmin(-1) != 0).any():
        raise ValueError(f"a ContinuousModel is forecast at given times, none before the last row's, not at {at!r}")
    return _through_model(forward.filter, model, data, times, observe, unit, at, **options)


def _forecast_table(
    model: ContinuousModel, data: Data, at: Any, lengths: Array, unit: Any, options: dict[str, Any]
) -> Estimate:
    table: Any = data.table
    if np.ndim(at) != 1 or not len(at):
        raise ValueError(f"a ContinuousModel is forecast at given times, none before a series' last, not at {at!r}")
    if (np.diff(table.starts) == 0).any():
        raise ValueError(f"series {np.diff(table.starts).argmin()} has no rows, so it has no time to be forecast from")
    lasts = table.times[table.row_of_step[table.starts[1:] - 1], None]
    future = step_lengths(join_times(lasts, read_times(at, "steps")), seconds_in(model.unit if unit is None else unit))
    lengths[table.starts[1:] - 1] = future[:, 0]
    lengths = table.with_future(lengths, np.pad(future[:, 1:], ((0, 0), (0, 1))))
    if model._still._layout.is_complex or data.cells.dtype.kind == "c":
        raise ValueError("a Panel is forecast in continuous time only under a real model")
    result = forward.forecast(with_flow(model, lengths), data, len(at), **options)
    result._origin = replace(result._origin, labels=read_times(at) if (index := as_index(at)) is None else index)
    return result


@serves(drawing.simulate, ContinuousModel)
def _simulate(
    model: ContinuousModel, steps: Any, size: Any, rng: Any, times: Any, observe: Observe, unit: Any, **options: Any
) -> tuple[Array, Array]:
    if times is None:
        times = steps
    elif steps is not NOT_GIVEN:  # with the times given by name, the other arguments move up one place
        size, rng = steps, size if rng is None else rng
    if np.ndim(times) == 0:
        raise ValueError(f"a ContinuousModel is simulated at given times, such as np.arange(100), not at {times!r}")
    rows = read_series_times(times).shape[-1] - (observe == "increments")
    return drawing.simulate(discretize(model, times, observe, unit=unit), rows, size, rng, **options)
