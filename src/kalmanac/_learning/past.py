"""A fitted model with its data, and what can be said from there of the steps that follow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data, count_seen
from .._model.model import Model, linear_of
from .._model.prior import Gaussian
from .._model.shapes import as_stack
from .._model.totals import with_totals
from .._verbs import forward
from .._verbs.drawing import simulate
from .._verbs.estimate import Estimate
from .._verbs.kinds import as_gaussian, is_served, kind_of, name_of
from .._verbs.options import Size, Target
from .._verbs.origin import Origin
from .._warnings import AccuracyWarning, muted
from .appending import Sequel
from .flat_states import state_moments
from .future import Future, as_given
from .parts import Part, regressions_in, with_states


def without_regressors(model: Any, parts: tuple[Part, ...], data: Data) -> Any:
    """A constant model, whose regressors are zero."""
    if any(part.first == part.end for part in parts):
        model = changed(model, obs_cov=1)
    if not (regressions := regressions_in(with_states(parts))):
        return model
    stack, table = as_stack(linear_of(model).observation, 2), data.table
    if table is None or stack.shape[1] == 1:
        rows = stack[:, :1].copy()
    else:
        rows = stack[0, table.row_of_step[table.starts[:-1].clip(max=table.starts[-1] - 1)], None]
    for part in regressions:
        rows[..., part.first : part.end] = 0
    return changed(model, observation=rows[0, 0] if (rows == rows[:1]).all() else rows)


def changed(model: Any, **changes: Any) -> Any:
    linear = Model._trusted(**linear_of(model)._arguments() | changes)
    return linear if isinstance(model, Model) else model._with_linear(linear)


def _followed(past: Array, future: Array) -> Array:
    leading = np.broadcast_shapes(past.shape[:-2], future.shape[:-2])
    return np.concatenate([np.broadcast_to(own, (*leading, *own.shape[-2:])) for own in (past, future)], -2)


@dataclass(frozen=True)
class End:
    """The state after the last row, given all of the data."""

    state: Gaussian
    loglike: Any
    is_whole: bool  # else it is right only for what the data determine


@dataclass
class Past:
    still: Any  # the model, as from `without_regressors`
    parts: tuple[Part, ...]
    data: Data
    inputs: Data | None
    known_end: End | None = None  # if it is, the data need no pass

    @property
    def _regressors(self) -> list[Array]:
        rows = self.data.steps if self.data.table is None else self.data.table.rows
        return [part.known[..., :rows, :] for part in regressions_in(self.parts)]

    def _with(self, regressors: list[Array], series: Array | None = None, **changes: Any) -> Any:
        """The model for regressors (..., steps, k). Those of a table's rows come with the `series` of each."""
        pairs = list(zip(regressions_in(self.parts), regressors, strict=True))
        for sizes in (own for part, own in pairs if part.first == part.end):
            changes["obs_cov"] = sizes[..., None]
        if pairs := [(part, own) for part, own in pairs if part.first < part.end]:
            base = as_stack(linear_of(self.still).observation, 2)
            base = base[0, 0] if len(base) == 1 else base if series is None else base[series, 0]
            shape = np.broadcast_shapes(base.shape, *((*own.shape[:-1], 1, 1) for _, own in pairs))
            changes["observation"] = rows = np.array(np.broadcast_to(base, shape))
            for part, own in pairs:
                part.write(rows, own)
        return changed(self.still, **changes) if changes else self.still

    def model(self) -> Any:
        return self._with(self._regressors, None if self.data.table is None else self.data.table.series_of_rows())

    def forecast(self, future: Future, of: Target, **options: Any) -> Estimate:
        if self.known_end is not None:
            return self._from_end(self._model_of(future), future, of)
        data, inputs, regressors, u, series = self.data, self.inputs, future.regressors, future.inputs, None
        if (table := data.table) is not None:
            data = data if inputs is None else replace(data, table=replace(table, inputs=inputs.cells[0]))
            if regressors:  # each series' future follows the table's rows
                each = (len(data.lengths), future.steps)
                regressors = [
                    np.broadcast_to(own, (*each, own.shape[-1])).reshape(-1, own.shape[-1]) for own in regressors
                ]
                series = np.r_[table.series_of_rows(), np.arange(each[0]).repeat(each[1])]
        elif inputs is not None and u is not None:
            u = _followed(
                np.pad(inputs.padded(), ((0, 0), (0, data.steps - inputs.steps), (0, 0)), constant_values=np.nan), u
            )
        model = self._with(list(map(_followed, self._regressors, regressors)), series)
        return forward.forecast(model, data, future.steps, u=as_given(u), of=of, **options)

    def _with_flat(self, flat: Array) -> "Past":
        prior = linear_of(self.still)._layout.gaussian_prior()
        own = Gaussian(prior.mean, prior.cov, flat if self.data.count is not None else flat[0])
        return replace(self, still=changed(self.still, prior=own))

    @cached_property
    @muted(AccuracyWarning)
    def end(self) -> End:
        """Flat states that the data leave unknown are fixed at zero one by one. That changes nothing that is known."""
        if self.known_end is not None:
            return self.known_end
        if not is_served(as_gaussian, self.still):
            raise TypeError(f"this needs the fit of a Model or of components, not of a {name_of(type(self.still))}")
        layout = linear_of(self.still)._layout
        if varying := list(layout.lengths):
            raise ValueError(f"the model's {varying[0]} varies in time, and does not go on past the data")
        u = None if self.inputs is None else np.zeros((1, 1, self.inputs.cells.shape[2]))
        one_step = Future(1, [np.zeros((1, part.width)) for part in regressions_in(self.parts)], u)
        # A series with no data is one that could not be fitted.
        flat = layout.gaussian_prior().diffuse & (self.data.per_series(count_seen) > 0)[:, None]
        own, is_whole = (
            self._with_flat(flat) if not flat.any(1).all() and "prior_flat" in layout.stacks else self,
            True,
        )
        while (lacking := np.isnan((state := own.forecast(one_step, "state")).mean).any((-1, -2))).any():
            unknown = (
                flat
                & np.isnan(state_moments(*as_gaussian(own.model(), self.data), True, self.inputs, None)[0])
                & lacking.reshape(-1, 1)
            )
            if not unknown.any():
                raise ValueError("the state after the data is too uncertain to go on from")
            flat = flat & ~(unknown & (unknown.cumsum(1) == 1))
            own, is_whole = self._with_flat(flat), False
        return End(Gaussian(state.mean[..., 0, :], np.asarray(state.cov)[..., 0, :, :]), state.loglike, is_whole)

    def _model_of(self, future: Future) -> Model:
        return self._with(future.regressors, prior=self.end.state)

    def _from_end(self, model: Model, future: Future, of: Target) -> Estimate:
        nothing = Data(np.empty((len(self.data.lengths), 0, model.n_outputs)), self.data.count)
        found = forward.forecast(model, nothing, future.steps, u=as_given(future.inputs), of=of)
        found.loglike, found._origin = self.end.loglike, Origin(self.still, self.data, of, self.data.steps)
        return found

    def total_covs(self, future: Future, of: Target) -> Array:
        """Of the running totals. Like the paths, they hold wherever the forecast is known."""
        if kind_of(self.still) is not Model and is_served(as_gaussian, self.still):
            raise TypeError("totals that are not Gaussian have no bands of their own: add up the paths of simulate")
        return np.asarray(self._from_end(with_totals(self._model_of(future), of), future, of).cov)

    def paths(self, future: Future, size: Size, rng: Any) -> Array:
        return simulate(self._model_of(future), future.steps, size, rng, u=as_given(future.inputs))[1]

    def then(self, new: Sequel) -> "Past":
        """With more rows. The end of a list of unequal series is the longest one's, which is not where they grow."""
        whole = Past(self.still, new.whole_parts, new.whole_data, new.whole_inputs)
        if (
            kind_of(self.still) is Model
            and (self.data.table is not None or self.data.starts is None)
            and self.end.is_whole
        ):
            parts = tuple(
                replace(part, regressors=own)
                for part, own in zip(regressions_in(self.parts), new.regressors, strict=True)
            )
            end = Past(changed(self.still, prior=self.end.state), parts, new.data, new.inputs).end
            whole.known_end = replace(end, loglike=self.end.loglike + end.loglike)
        return whole
