"""The model of what follows a fit's data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.columns import check_columns, columns_of
from .._data.data import Data, count_seen, read_data
from .._data.future import read_future
from .._data.labels import check_future_dates
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.shapes import AXES, as_stack, counted
from .._tables import is_table
from .._verbs import forward
from .._verbs.estimate import Estimate
from .._warnings import AccuracyWarning, muted
from .flat_states import state_moments
from .parts import Part, regressions_in


def by_name(parts: tuple[Part, ...], data: Data, given: Any) -> list[Any]:
    """What the user gave for each regression."""
    regressions = regressions_in(parts)
    if isinstance(given, Mapping) and (len(regressions) != 1 or regressions[0].name in given):
        return [given.get(part.name) for part in regressions]
    if given is not None and len(regressions) != 1 and not (regressions and data.table is not None and is_table(given)):
        raise ValueError(f"the family has {counted(len(regressions), 'regression')}; give a dict, by their names")
    return [given] * len(regressions)


def read_regressors(part: Part, given: Any, data: Data, steps: int, what: str = "the forecast") -> Array:
    """(..., steps, k) those that follow the data."""
    known, length = part.known, data.steps
    if data.table is not None:
        if given is None:
            raise ValueError(
                f"a forecast needs the future regressors of {part.name!r}: pass a table of them as regressors="
            )
        return read_future(data.table, given, part.columns, known.shape[-1], steps, "regressors")
    if given is None:
        if known.shape[-2] < length + steps:
            raise ValueError(
                f"{what} needs {steps} future rows of the regressors of {part.name!r}, on the dates that follow "
                "y's: pass regressors="
            )
        return known[..., length : length + steps, :]
    if part.columns is not None and getattr(given, "columns", None) is not None:
        labels = {str(column): column for column in given.columns}
        if missing := [name for name in part.columns if name not in labels]:
            raise ValueError(f"regressors lacks the columns {missing}")
        given = given[[labels[name] for name in part.columns]]
    future = read_data(given, known.shape[-1], "regressors", "regressor")
    check_future_dates(data.index, future.index, "regressors")
    if future.steps != steps:
        raise ValueError(f"regressors has {counted(future.steps, 'row')}, but {what} has {counted(steps, 'step')}")
    return future.padded() if future.count is not None else future.cells[0]


def read_inputs(data: Data, inputs: Data | None, u: Any, steps: int) -> Array | None:
    """(N or 1, steps, k) those that follow the data."""
    if (inputs is None) != (u is None):
        raise ValueError(
            "the model has inputs, so it needs u" if u is None else "u was given, but the model has no inputs"
        )
    if inputs is None:
        return None
    if data.table is not None:
        return read_future(data.table, u, data.table.input_names, inputs.cells.shape[2], steps, "u")
    future = read_data(u, inputs.cells.shape[2], "u", "input")
    check_future_dates(data.index, future.index, "u")
    check_columns(columns_of(data, inputs), columns_of(data, future))
    return future.padded()


def without_regressors(model: Model, parts: tuple[Part, ...], data: Data) -> Model:
    """A constant model, whose regressors are zero."""
    if not (regressions := regressions_in(parts)):
        return model
    stack, table = as_stack(model.observation, 2), data.table
    rows = (
        stack[:, :1]
        if table is None or stack.shape[1] == 1
        else stack[0, table.row_of_step[table.starts[:-1].clip(max=table.starts[-1] - 1)], None]
    )
    rows = np.array(rows)
    for part in regressions:
        rows[..., part.first : part.end] = 0
    return Model._trusted(**model._arguments() | {"observation": rows[0, 0] if (rows == rows[:1]).all() else rows})


def with_regressors(
    still: Model, parts: tuple[Part, ...], regressors: list[Array], series: Array | None = None, **changes: Any
) -> Model:
    """For regressors (..., steps, k). Those of a table's rows come with the `series` of each."""
    if regressors:
        base = as_stack(still.observation, 2)
        base = base[0, 0] if len(base) == 1 else base if series is None else base[series, 0]
        rows = np.array(
            np.broadcast_to(base, np.broadcast_shapes(base.shape, *((*own.shape[:-1], 1, 1) for own in regressors)))
        )
        for part, own in zip(regressions_in(parts), regressors, strict=True):
            part.write(rows, own)
        changes["observation"] = rows
    return Model._trusted(**still._arguments() | changes) if changes else still


def forecast_after(
    still: Model,
    parts: tuple[Part, ...],
    data: Data,
    inputs: Data | None,
    regressors: list[Array],
    u: Array | None,
    steps: int,
    **options: Any,
) -> Estimate:
    """By a pass over all of the data."""
    count, table, series = len(data.lengths), data.table, None
    pasts = [
        part.known[..., : data.steps if table is None else table.rows, :]
        for part in regressions_in(parts)
    ]
    if table is not None:  # each series' future follows the table's rows
        regressors = [
            np.broadcast_to(own, (count, steps, own.shape[-1])).reshape(-1, own.shape[-1]) for own in regressors
        ]
        series = np.r_[table.series_of_rows(), np.arange(count).repeat(steps)]
        data = data if inputs is None else replace(data, table=replace(table, inputs=inputs.cells[0]))
    elif inputs is not None and u is not None:
        u = _followed(
            np.pad(inputs.padded(), ((0, 0), (0, data.steps - inputs.steps), (0, 0)), constant_values=np.nan), u
        )
    model = with_regressors(still, parts, list(map(_followed, pasts, regressors)), series)
    return forward.forecast(model, data, steps, u=u if u is None or len(u) > 1 else u[0], **options)


def _followed(past: Array, future: Array) -> Array:
    leading = np.broadcast_shapes(past.shape[:-2], future.shape[:-2])
    return np.concatenate([np.broadcast_to(own, (*leading, *own.shape[-2:])) for own in (past, future)], -2)


@dataclass(frozen=True)
class End:
    """The state after the last row, given all of the data."""

    mean: Array  # (n,) or (N, n)
    cov: Array
    loglike: Any
    is_whole: bool  # else it is right only for what the data determine

    @classmethod
    def of(cls, estimate: Estimate, is_whole: bool = True) -> "End":
        return cls(estimate.mean[..., 0, :], np.asarray(estimate.cov)[..., 0, :, :], estimate.loglike, is_whole)

    def model(self, still: Model, parts: tuple[Part, ...], regressors: list[Array]) -> Model:
        return with_regressors(still, parts, regressors, prior=Gaussian(self.mean, self.cov))

    def after(
        self, still: Model, parts: tuple[Part, ...], data: Data, regressors: list[Array], inputs: Data | None
    ) -> "End":
        """That of some more rows."""
        own = tuple(
            replace(part, regressors=rows) for part, rows in zip(regressions_in(parts), regressors, strict=True)
        )
        end = end_of(self.model(still, (), []), own, data, inputs)
        return replace(end, loglike=self.loglike + end.loglike)


@muted(AccuracyWarning)
def end_of(still: Model, parts: tuple[Part, ...], data: Data, inputs: Data | None) -> End:
    """A flat state that the data leave unknown is fixed at zero, one at a time, which changes nothing that they know."""
    if varying := [name for name in still._layout.lengths if name in AXES]:
        raise ValueError(f"the model's {varying[0]} varies in time, and does not go on past the data")
    zeros = [np.zeros((1, part.width)) for part in regressions_in(parts)]
    u, is_whole = None if inputs is None else np.zeros((1, 1, inputs.cells.shape[2])), True
    for _ in range(still.n_states):
        state = forecast_after(still, parts, data, inputs, zeros, u, 1, of="state")
        if not (lacking := np.isnan(state.mean).any((-1, -2)).ravel()).any():
            return End.of(state, is_whole)
        series = None if data.table is None else data.table.series_of_rows()
        model = with_regressors(
            still,
            parts,
            [
                part.known[..., : data.steps if series is None else len(series), :]
                for part in regressions_in(parts)
            ],
            series,
        )
        prior, unknown = still._layout.gaussian_prior(), np.isnan(state_moments(model, data, True, inputs)[0])
        flat = np.array(np.broadcast_to(np.asarray(prior.diffuse), unknown.shape))
        unknown &= flat
        # A series with no data at all would take a pass for each state.
        flat &= ~(
            unknown
            & (
                (unknown.cumsum(1) == 1)
                | (unknown == flat).all(1, keepdims=True) & (data.per_series(count_seen) == 0)[:, None]
            )
            & lacking[:, None]
        )
        still = Model._trusted(
            **still._arguments() | {"prior": Gaussian(prior.mean, prior.cov, flat if state.mean.ndim > 2 else flat[0])}
        )
        is_whole = False
    return End.of(forecast_after(still, parts, data, inputs, zeros, u, 1, of="state"), False)


def with_totals(model: Model, of: str) -> Model:
    """With p more states: the sum of the outputs before this step. Its outputs are the sums with this step's."""
    n, p, given = model.n_states, model.n_outputs, model._arguments()
    own = {name: model._layout.constant(name) if given[name] is None else given[name] for name in AXES}
    A, C, Q, R, S = (
        as_stack(own[name], 2) for name in ("transition", "observation", "process_cov", "obs_cov", "cross_cov")
    )
    R, S = (R, S) if of == "observation" else (0 * R, 0 * S)

    def block(rows: list[list[Array]]) -> Array:
        leading = np.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row))
        whole = np.block([[np.broadcast_to(part, (*leading, *part.shape[-2:])) for part in row] for row in rows])
        return whole[0] if len(whole) == 1 else whole

    prior, eye, turned = model._layout.gaussian_prior(), np.eye(p), np.conj(S.swapaxes(-1, -2))
    offsets = block([[as_stack(own[name], 1)[..., None]] for name in ("state_offset", "obs_offset")])[..., 0]
    return Model._trusted(
        transition=block([[A, np.zeros((n, p))], [C, eye]]),
        observation=block([[C, eye]]),
        process_cov=block([[Q, S], [turned, R]]),
        obs_cov=block([[R]]),
        cross_cov=block([[S], [R]]),
        state_offset=offsets,
        obs_offset=given["obs_offset"],
        state_input=block([[as_stack(own[name], 2)] for name in ("state_input", "obs_input")])
        if model._inputs
        else None,
        obs_input=given["obs_input"],
        prior=Gaussian(
            *(
                np.pad(one, [(0, 0)] * (one.ndim - axes) + [(0, p)] * axes)
                for one, axes in ((prior.mean, 1), (prior.cov, 2))
            )
        ),
    )
