"""Fitting before some origins, and forecasting from each."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._data.data import Data, read_data
from ..._data.times import read_times
from ..._memory import allocate
from ..._model.model import Model, linear_of
from ..._verbs import forward
from ..._verbs.kinds import is_served, kind_of
from ..._verbs.problem import Problem, owned_inputs
from ..._verbs.smoothing import impute
from ..._warnings import ConvergenceWarning, muted, warn
from ..appending import apart_from_table
from ..likelihood.fitting import Fittable, fit, open_search
from ..past import changed
from .result import Backtest


def _step_numbers(data: Data) -> Array:
    """Of each cell in its series, shaped to broadcast with the cells."""
    if data.starts is None:
        return np.arange(data.steps)[None, :, None]
    return (np.arange(data.starts[-1]) - data.starts[:-1].repeat(data.lengths))[None, :, None]


def _before(data: Data, ends: Array) -> Data:
    """With gaps from each series' end on, so that its regressors and inputs still match."""
    limits = ends[:, None, None] if data.starts is None else ends.repeat(data.lengths)[None, :, None]
    return replace(data, cells=np.where(_step_numbers(data) < limits, data.cells, np.nan))


def _steps_up_to(data: Data, when: Any) -> Array:
    """(N,) how many steps of each series have been seen by a time, label or step."""
    if (table := data.table) is not None and table.times is not None:
        if table.zone is not None and getattr(when, "tzinfo", None) is None and not isinstance(when, np.datetime64):
            raise ValueError(f"the origin {when!r} needs a time zone, since the table's times have one")
        time = np.datetime64(when) if isinstance(when, str) else read_times([when], "origins")[0]
        if (time.dtype.kind in "mM") != (table.times.dtype.kind in "mM"):
            raise ValueError(f"the origin {when!r} is not a time of the table's kind, {table.times.dtype}")
        seen = np.where(table.spread(table.times <= time, False)[None, :, None], _step_numbers(data) + 1.0, 0)
        return (
            Data(seen, data.count, data.starts)
            .per_series(lambda own: np.fmax.reduce(own, (1, 2), initial=0))
            .astype(int)
        )
    if isinstance(when, int | np.integer) and not any(
        getattr(own, "dtype", np.dtype(bool)).kind in "iu" for own in data.indexes()
    ):
        return np.full(len(data.lengths), max(0, when + 1))
    try:
        return np.array([len(index[: index.get_slice_bound(when, "right")]) for index in data.indexes()])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"the origin {when!r} is neither a step number nor a label of y's index") from None


def _read_origins(data: Data, origins: Any, horizon: int, step: int) -> tuple[Array, list[str]]:
    """(N, K) how many steps each has seen, or -1; and why a series has none."""
    lengths = data.lengths[:, None]
    if isinstance(origins, str) or not np.ndim(origins) and not isinstance(origins, int | np.integer):
        origins = [origins]
    if np.ndim(origins):
        if not len(origins):
            raise ValueError("origins is empty")
        found = np.column_stack([_steps_up_to(data, when) for when in origins])
        if (np.diff(found) < 0).any():
            raise ValueError("the origins must be in order")
        early, late = (
            f"the origin {[*origins][0]!r} is before the data",
            f"no row follows the origin {[*origins][-1]!r}",
        )
        reasons = np.where(found[:, 0] < 1, early, np.where(found[:, -1] >= lengths[:, 0], late, "")).tolist()
    else:
        count = whole_number("origins", origins, 1)
        reach = horizon + step * (count - 1)
        reasons = [
            f"the first of {count} origins is before the data: they reach back {reach} steps, and y has {own}"
            * (own <= reach)
            for own in data.lengths.tolist()
        ]
        found = lengths - horizon - step * np.arange(count)[::-1] if not all(reasons) else lengths
    if all(reasons):
        raise ValueError("no series can be tested; the first: " * (len(reasons) > 1) + reasons[0])
    return np.where(np.array(reasons)[:, None] == "", found, -1), reasons


def _training_ends(data: Data, origins: Array, is_shared: bool) -> Array:
    """(N,) for one origin of each series. Parameters that series share must not know what follows any one's."""
    table, tested = data.table, np.flatnonzero(origins >= 0)
    if not is_shared or len(origins) == 1:
        return origins.clip(0)
    if table is not None and table.times is not None:
        rows = np.maximum.accumulate(np.where(table.row_of_step >= 0, np.arange(len(table.row_of_step)), 0))
        earliest = table.times[table.row_of_step[rows[table.starts[tested] + origins[tested] - 1]]].min()
        return _steps_up_to(data, earliest)
    if isinstance(data.index, list) and all(own is not None and own.dtype.kind not in "iu" for own in data.index):
        return _steps_up_to(data, min(data.index[i][origins[i] - 1] for i in tested))
    return origins.clip(0)


def _forecasts(
    model: Any, data: Data, u: Data | None, origins: Array, horizon: int, threads: int | None
) -> tuple[Array, Array]:
    """Means and variances (N, K, horizon, p)."""
    out = allocate(dict.fromkeys(("mean", "var"), (*origins.shape, horizon, data.cells.shape[2])))
    for own in out.values():
        own.fill(np.nan)
    if kind_of(model) is Model:
        problem = Problem(model, data, apart_from_table(data, u))
        if problem.is_complex or problem.series != len(origins):
            raise ValueError("backtest takes real data, and a model for no more series than y has")
        problem.run(
            "predict",
            out,
            "auto",
            threads,
            "observation",
            horizon=horizon,
            origins=np.ascontiguousarray(origins, np.int64),
        )
        if problem.undefined:  # a regressor may be NaN where y is
            _blank_unseen(out, data, origins, horizon)
        return out["mean"], out["var"]
    if linear_of(model) is not model:  # its coefficients may be for these very rows, so the later ones become gaps
        weights = linear_of(model).observation
        has_nan = np.isnan(weights).any()
        if has_nan:  # a regressor may be NaN where y is, and the likelihood refuses it elsewhere
            forward.loglike(model, data, u=apart_from_table(data, u), threads=threads)
            model = changed(model, observation=np.nan_to_num(weights))
        for k, own in enumerate(origins.T):
            found = impute(model, _before(data, own), u=apart_from_table(data, u), cov="diag", threads=threads)
            for name, result in out.items():
                result[:, k] = _outcomes(_like(data, getattr(found, name)), own[:, None], horizon)[:, 0]
        if has_nan:
            _blank_unseen(out, data, origins, horizon)
        return out["mean"], out["var"]
    if data.table is not None or getattr(model[0] if isinstance(model, list) else model, "_TAKES_TIMES", False):
        raise TypeError(
            "backtest counts steps, so it takes no continuous model, and for a Panel only a Model or components"
        )
    for series, k in np.argwhere(origins >= 0):
        own, origin = model[series] if isinstance(model, list) else model, origins[series, k]
        steps = min(horizon, data.lengths[series] - origin)
        inputs = None if u is None else u.series(series)[: origin + steps]
        found = forward.forecast(own, data.series(series)[:origin], steps, u=inputs, threads=threads)
        out["mean"][series, k, :steps], out["var"][series, k, :steps] = found.mean, found.var
    return out["mean"], out["var"]


def _blank_unseen(out: dict[str, Array], data: Data, origins: Array, horizon: int) -> None:
    lacking = np.isnan(_outcomes(data, origins, horizon))
    out["mean"][lacking] = out["var"][lacking] = np.nan


def _like(data: Data, result: Array) -> Data:
    """A verb's result, laid out as its data are."""
    if data.table is not None:
        return replace(data, cells=data.table.spread(result)[None])
    if data.starts is not None:
        return replace(data, cells=result[np.arange(data.steps) < data.lengths[:, None]][None])
    return replace(data, cells=result.reshape(data.cells.shape))


def _outcomes(data: Data, origins: Array, horizon: int) -> Array:
    steps = origins[..., None] + np.arange(horizon)
    exists = (origins[..., None] >= 0) & (steps < data.lengths[:, None, None])
    firsts = np.arange(len(origins)) * data.steps if data.starts is None else data.starts[:-1]
    cells = data.cells.reshape(-1, data.cells.shape[2])[np.where(exists, firsts[:, None, None] + steps, 0)]
    return np.where(exists[..., None], cells, np.nan)


def backtest(
    family: Any,
    y: Any,
    horizon: int = 1,
    origins: Any = 10,
    refit: bool | int = False,
    *,
    step: int = 1,
    each: bool = False,
    u: Any = None,
    max_iter: int = 200,
    tol: float = 1e-9,
    threads: int | None = None,
) -> Backtest:
    """Forecast from origins in the past, as one would have then, and compare with what followed.

    No parameter and no forecast uses a row of y that comes after its origin. Regressors and inputs count as known.

    Parameters
    ----------
    family : components, Family, or a model
        A model is taken as it is.
    y, each, u, max_iter, tol, threads
        As for `fit`.
    horizon : int
        How many steps to forecast from each origin.
    origins : int, or a list of times, labels or step numbers
        How many origins, of which the last is `horizon` steps before each series' end. Or each one's last row.
    refit : bool or int
        False learns the parameters once, from the rows up to the first origin, and makes all forecasts in one pass.
        True learns them again at each origin, and a number at every so many.
    step : int
        The steps between origins that are counted.

    Returns
    -------
    Backtest

    Warns
    -----
    ConvergenceWarning
        If some fit did not converge, or some series has no forecasts.
    """
    horizon, step = whole_number("horizon", horizon, 1), whole_number("step", step, 1)
    every = int(refit) if isinstance(refit, bool | np.bool_) else whole_number("refit", refit)
    if isinstance(family, Fittable):
        search = open_search("backtest", family, y, u, bool(each), threads, None, "points", None)[0]
        family, data, inputs = family._with_regressors(search.kept_parts()), search.data, search.u
    elif is_served(forward.forecast, family):
        data, inputs, every = read_data(y, family.n_outputs).owned(), owned_inputs(family, u), 0
    else:
        raise TypeError(f"backtest takes components, a Family or a model first, not a {type(family).__name__}")
    seen, messages = _read_origins(data, origins, horizon, step)
    means, variances = allocate({"both": (2, *seen.shape, horizon, data.cells.shape[2])})["both"]
    for first in range(0, seen.shape[1], every or seen.shape[1]):
        model, usable, own = family, data, np.s_[:, first : first + (every or seen.shape[1])]
        failed = np.zeros(len(seen), bool)
        if isinstance(family, Fittable):
            training = _before(data, _training_ends(data, seen[:, first], not each))
            try:
                with muted(ConvergenceWarning):
                    found = fit(family, training, each=each, u=inputs, max_iter=max_iter, tol=tol, threads=threads)
            except ValueError as error:
                raise ValueError(f"up to origin {first + 1} of {seen.shape[1]}, {error}") from None
            said = found.message if isinstance(found.message, list) else [found.message] * len(messages)
            model, messages, failed = (
                found.model,
                [old or new for old, new in zip(messages, said, strict=True)],
                found._failed,
            )
            usable = _before(data, np.where(failed, 0, data.lengths)) if failed.any() else data
        means[own], variances[own] = _forecasts(
            model, usable, inputs, np.where(failed[:, None], -1, seen[own]), horizon, threads
        )
    if flagged := [i for i, message in enumerate(messages) if message]:
        which = f"in {len(flagged)} of {len(messages)} series, such as {data.label_of(flagged[0])!r}, "
        warn(which * (len(messages) > 1) + messages[flagged[0]], ConvergenceWarning)
    return Backtest(data, seen, _outcomes(data, seen, horizon), means, variances, messages, _before(data, seen[:, 0]))
