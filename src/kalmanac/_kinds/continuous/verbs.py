"""The verbs on a continuous model: at the data's own times, or at others."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, read_data
from ..._data.times import join_times, read_series_times, read_times, step_lengths
from ..._model.model import Model
from ..._model.shapes import counted
from ..._verbs import drawing, forward
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import as_model, serves
from ..._verbs.options import NOT_GIVEN, Observe
from ..._verbs.smoothing import check_inside, fixed_point, impute, is_plain_smoothing, smooth, viterbi
from ..through_model import VERBS_OF_DATA
from .model import ContinuousModel, times_of_table
from .other_times import as_index, merged, rows_of, without_sums
from .sampling import discretize, sampled
from .tables import lengths_in_table, with_flow, with_row_moves

# With a Panel the core finds their moves as it goes. The others get a stack of them.
VERBS_THAT_FLOW = (forward.loglike, forward.predict, forward.filter, forward.innovations, smooth, viterbi, impute)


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


@serves(as_model, ContinuousModel, packs=True)
def _as_model(model: ContinuousModel, y: Any, times: Any, observe: Observe, unit: Any) -> tuple[Model, Data]:
    data = read_data(y, model.n_outputs)
    if data.table is not None:
        lengths = lengths_in_table(model, data.table, times, observe, unit)
        return with_row_moves(model, times_of_table(data.table), data.table.of_rows(lengths), unit), data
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
    if verb is fixed_point:  # its `at` is a step
        at, options["at"] = None, at
        check_inside(
            options["at"],
            data.steps if data.table is None else data.lengths.min(),
            "a ContinuousModel has no time for a later one: add rows of gaps",
        )
    if data.table is not None:
        needs_stacks = verb not in VERBS_THAT_FLOW or not is_plain_smoothing(options) or not _flows(model, data)
        if needs_stacks or options.get("of") == "process_noise":
            return verb(*_as_model(model, data, times, observe, unit), **options)
        return verb(with_flow(model, lengths_in_table(model, data.table, times, observe, unit)), data, **options)
    own = _times_of(data, times, observe)
    if data.index is None and own.ndim == 1 and observe != "increments" and (at is not None or verb is fixed_point):
        data = replace(data, index=as_index(times))
    if at is None:
        return verb(discretize(model, own, observe, unit=unit), data, **options)
    if options.get("lag_one") or options.get("lag") is not None:
        raise ValueError("estimates at other times cannot be combined with lag or lag_one")
    if observe == "increments" and (verb is impute or options.get("of", "state") != "state"):
        raise ValueError('with observe="increments" only the state is estimated at other times')
    at = at if np.ndim(at) else [at]
    whole = merged(model, data, options["u"], own, read_times(at, "at"), observe, unit, verb is forward.predict)
    result = verb(whole.model, whole.data, **options | {"u": whole.u})
    if not isinstance(result, Estimate):
        return result[..., whole.asked, : model.n_states if observe == "increments" else None]
    result._origin = replace(result._origin, data=data)
    result = rows_of(result, whole.asked, as_index(at))
    return without_sums(model, result) if observe == "increments" else result


def _flows(model: ContinuousModel, data: Data) -> bool:
    return model._is_plain and not (model._still._layout.is_complex or data.cells.dtype.kind == "c")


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
    if observe == "increments":
        return _forecast_increments(model, data, _times_of(data, times, observe), at, unit, options)
    return _through_model(forward.filter, model, data, times, observe, unit, at, **options)


def _forecast_increments(
    model: ContinuousModel, data: Data, times: Array, at: Any, unit: Any, options: dict[str, Any]
) -> Estimate:
    """Each of the times ends an increment."""
    joined = join_times(times, read_times(at, "steps"))
    linear = sampled(model, joined, model._seconds(unit), "increments", restarts=True)
    cells = np.pad(data.padded() + 0.0, ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)  # nothing ends at the start
    result = forward.forecast(
        linear, Data(cells, data.count, names=data.names, outputs=data.outputs), len(at), **options
    )
    result._origin = replace(result._origin, data=data)
    return without_sums(model, rows_of(result, slice(None), as_index(at)))


def _forecast_table(
    model: ContinuousModel, data: Data, at: Any, lengths: Array, unit: Any, options: dict[str, Any]
) -> Estimate:
    table: Any = data.table
    if np.ndim(at) != 1 or not len(at):
        raise ValueError(f"a ContinuousModel is forecast at given times, none before a series' last, not at {at!r}")
    if (np.diff(table.starts) == 0).any():
        raise ValueError(f"series {np.diff(table.starts).argmin()} has no rows, so it has no time to be forecast from")
    lasts = table.times[table.row_of_step[table.starts[1:] - 1], None]
    later = join_times(lasts, read_times(at, "steps"))
    future = np.pad(step_lengths(later, model._seconds(unit)), ((0, 0), (0, 1)))
    lengths[table.starts[1:] - 1] = future[:, 0]
    if _flows(model, data):
        linear = with_flow(model, table.with_future(lengths, future[:, 1:]))
    else:
        times = join_times(table.times, later[:, 1:].ravel())
        linear = with_row_moves(model, times, np.r_[table.of_rows(lengths), future[:, 1:].ravel()], unit)
    result = forward.forecast(linear, data, len(at), **options)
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
