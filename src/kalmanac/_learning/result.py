"""What `fit` and `em` return."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._arrays import Array, subscript, whole_number
from .._data.columns import check_columns, columns_of
from .._data.data import Data, count_seen, read_data
from .._data.future import read_future
from .._data.labels import check_future_dates
from .._model.model import Model
from .._model.shapes import counted
from .._stored import stored
from .._tables import is_table
from .._verbs import forward, smoothing
from .._verbs.estimate import Estimate
from .._verbs.options import Target
from .._verbs.origin import Origin
from .._verbs.problem import inputs_of
from .._warnings import AccuracyWarning, IdentificationWarning, muted, warn
from .diagnostics import Diagnostics, diagnose, diagnose_table
from .flat_states import best_coefficients, describe_undetermined, listed
from .parts import Part
from .summary import summarise

CONSTANT = "y is constant, so it says nothing of the noise"


@stored("fit", in_files=True)
class Fit:
    """A learned model, with the data that it was learned from. After ``each=True`` every value has a series axis first.

    Attributes
    ----------
    model : a model of any kind
        After ``each=True``, any kind but a Model comes as a list with one for each series.
    params : dict
        Floats and arrays by name, fixed ones too. From `em`, the coefficients that it learned; those of
        regimes have a regime axis first.
    loglike : float or ndarray, shape (N,)
        Where series share their parameters, the sum over them.
    message : str or list of str
        Why it did not converge, or lacks a coefficient; empty if all is well.
    history : ndarray or None
        From `em`: the log-likelihood before each iteration.
    """

    _edges: dict[str, Any] | None = None  # True for each parameter at the edge of its range, where that is known
    _options: dict[str, Any] = {}  # of the verbs, for a continuous model

    def __init__(
        self,
        *,
        model: Any,
        data: Data,
        u: Any,
        params: dict[str, Any],
        stderr: Callable[[], dict[str, Any]] | dict[str, Any],
        free: int,
        loglike: float | Array,
        message: str | list[str],
        parts: Iterable[Part] = (),
        history: Array | None = None,
        observations: int | None = None,
        edges: dict[str, Any] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.params, self.loglike, self.message, self.history = params, loglike, message, history
        self._data, self._stderr, self._free, self._parts = data, stderr, free, tuple(parts)
        self._inputs = None if u is None else read_data(u, inputs_of(model), "u", "input")
        columns = columns_of(data, self._inputs, with_series=np.ndim(loglike) > 0)
        self.model: Any = model._with_columns(columns) if hasattr(model, "_with_columns") else model
        self._observations = observations  # given where the data are not at hand
        self._edges, self._options = edges, options or {}

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors from the observed information, computed when first asked for. They are 0 for a fixed
        parameter. One at the edge of its range, or that the data do not determine, is NaN, and a warning says so."""
        self._warn_of_errors(at_edges=True)
        return self._errors

    @property
    def _errors(self) -> dict[str, Any]:
        if callable(self._stderr):
            with np.errstate(all="ignore"), muted(AccuracyWarning):
                self._stderr = self._stderr()
        return self._stderr

    def _lacking_errors(self, series: Any, at_edges: bool = True) -> list[str]:
        """Why some standard errors are NaN; `series` is () unless each has its own."""
        if self._observations is not None:
            return ["a fit from a Dask array has no standard errors"]
        if np.isnan(np.asarray(self.loglike)[series]):
            return [f"it has no parameters: {self.message[series]}"] * at_edges
        edge: list[object] = []
        loose: list[object] = []
        for name, errors in self._errors.items():
            for place in map(tuple, np.argwhere(np.isnan(np.asarray(errors)[series]))):
                at_edge = self._edges is not None and np.asarray(self._edges[name])[series][place]
                (edge if at_edge else loose).append(name + subscript(place))
        unsure = ", or they are at the edge of their range" * (self._edges is None)
        return [f"{listed(edge)} ended at the edge of the range, so there is no standard error"] * (
            at_edges and bool(edge)
        ) + [f"y does not determine {listed(loose)}{unsure}, so there is no standard error"] * bool(loose)

    def _warn_of_errors(self, at_edges: bool) -> None:
        if not np.ndim(self.loglike):
            _warn_of("", ["; ".join(self._lacking_errors((), at_edges))])
            return
        lacking = np.any([np.isnan(own).reshape(len(own), -1).any(1) for own in self._errors.values()], axis=0)
        texts = ["; ".join(self._lacking_errors(i, at_edges)) if own else "" for i, own in enumerate(np.ravel(lacking))]
        _warn_of("", texts)

    @cached_property
    def _unknown_states(self) -> list[str]:
        """For each series, which states its data leave unknown."""
        if not self._parts or "prior_flat" not in self.model._layout.stacks:
            return [""] * (self._data.count or 1)
        texts = describe_undetermined(self.model, self._usable_data(), self._parts)
        return ["" if failed else text for text, failed in zip(texts, self._failed, strict=True)]

    def _warn_of_states(self) -> None:
        flagged = self.message if np.ndim(self.loglike) else [self.message] * len(self._unknown_states)
        _warn_of("", ["" if said else text for text, said in zip(self._unknown_states, flagged, strict=True)])

    @property
    def _failed(self) -> Array:
        """(N,) the series that could not be fitted."""
        return np.broadcast_to(np.isnan(self.loglike), self._data.count or 1)

    @property
    def converged(self) -> bool | Array:
        """Whether the search reached a maximum."""
        return not self.message if isinstance(self.message, str) else np.array([not text for text in self.message])

    @property
    def nobs(self) -> int | Array:
        """The number of cells that were observed."""
        if self._observations is not None:
            return self._observations
        seen = self._data.per_series(count_seen)
        return seen if np.ndim(self.loglike) else int(seen.sum())

    @property
    def aic(self) -> float | Array:
        """-2 loglike + 2 k, for k free parameters. A regression coefficient is one of them, and takes its best value.
        Other flat states do not count, so compare only models that have the same."""
        count, loglike = self._profile
        return 2 * count - 2 * loglike

    @cached_property
    def _profile(self) -> tuple[Any, Any]:
        """The number of parameters and the log-likelihood, with the regression coefficients among them."""
        if all(part.regressors is None for part in self._parts):
            return self._free, self.loglike
        counts, gains = best_coefficients(self.model, self._usable_data(), self._parts)
        if np.ndim(self.loglike):
            return self._free + counts, self.loglike + gains
        return self._free + int(counts.sum()), self.loglike + float(gains.sum())

    @property
    def bic(self) -> float | Array:
        """-2 loglike + k log(nobs), with both as for `aic`."""
        count, loglike = self._profile
        return count * np.log(np.maximum(self.nobs, 1)) - 2 * loglike

    def _own_data(self) -> Data:
        if self._observations is not None:
            raise ValueError("this fit was made from a Dask array and does not hold its data: use fit.model with them")
        if isinstance(self.model, list):
            raise ValueError("this fit has a model of its own for each series: use fit.model[i] with series i")
        return self._data

    def _explained(self, estimate: Estimate, what: str) -> Estimate:
        """With NaN for the series that could not be fitted, unless the answer is plain, and a reason for any NaN."""
        table = self._data.table
        series = (
            table.series_of_rows() if table is not None and estimate.mean.ndim == 2 else np.arange(len(self._failed))
        )
        if self._failed.any():
            estimate.mean[self._failed[series]], estimate.cov = np.nan, np.array(estimate.cov)
            estimate.cov[self._failed[series]] = np.nan
            for i in np.flatnonzero(self._failed) if estimate._origin.target in ("observation", "signal") else ():
                if self.message[i] == CONSTANT:
                    estimate.mean[i], estimate.cov[i] = np.fmax.reduce(self._data.series(int(i))), 0
        lacking = np.bincount(series, np.isnan(estimate.mean).reshape(len(series), -1).any(1), len(self._failed)) > 0
        if lacking.any():
            other = "it depends on a flat state that y does not determine, or on a regressor that is NaN"
            reasons = [
                self.message[i] if self._failed[i] else own or other for i, own in enumerate(self._unknown_states)
            ]
            _warn_of(f"{what} NaN: ", [reason if own else "" for reason, own in zip(reasons, lacking, strict=True)])
        return estimate

    def _usable_data(self) -> Data:
        """With gaps for the series that could not be fitted, whose cells may be infinite."""
        data = self._own_data()
        if not (np.ndim(self.loglike) and np.isnan(self.loglike).any()):
            return data
        failed = self._failed[:, None, None] if data.starts is None else self._failed.repeat(data.lengths)[:, None]
        return replace(data, cells=np.where(failed, np.nan, data.cells))

    def forecast(self, steps: Any, regressors: Any = None, *, u: Any = None, of: Target = "observation") -> Estimate:
        """Forecast the data that were fitted.

        Parameters
        ----------
        steps : int
            For a continuous model, the times.
        regressors : array_like, shape (steps, k) or (N, steps, k), or a dict of them by component name
            The future values, for a family with a regression. Not needed if its regressors went on past the data.
            For a Panel they may be a long table, like the inputs, and each series goes on from its own end.
        u : array_like, shape (steps, k) or (N, steps, k), optional
            The future inputs.
        of : str
            As for `forecast`.

        Returns
        -------
        Estimate
            With means of shape (..., steps, p).
        """
        data, steps = self._usable_data(), steps if np.ndim(steps) and not self._parts else whole_number("steps", steps)
        if data.table is not None and self._inputs is not None:
            data = replace(data, table=replace(data.table, inputs=self._inputs.cells[0]))
        elif self._inputs is not None and u is not None:
            future = read_data(u, self._inputs.cells.shape[2], "u", "input")
            check_future_dates(data.index, future.index, "u")
            check_columns(columns_of(data, self._inputs), columns_of(data, future))
            count = self._inputs.count or future.count
            past = np.pad(
                self._inputs.padded(), ((0, 0), (0, data.steps - self._inputs.steps), (0, 0)), constant_values=np.nan
            )
            u = Data(
                np.concatenate([np.broadcast_to(a, (count or 1, *a.shape[1:])) for a in (past, future.padded())], 1),
                count,
            )
        return self._explained(
            forward.forecast(self._extended(steps, regressors), data, steps, u=u, of=of, **self._options),
            "the forecast has",
        )

    def _extended(self, steps: int, given: Any) -> Model:
        regressions = [part for part in self._parts if part.regressors is not None]
        if not isinstance(given, Mapping) or len(regressions) == 1 and regressions[0].name not in given:
            if (
                given is not None
                and len(regressions) != 1
                and not (regressions and self._data.table is not None and is_table(given))
            ):
                raise ValueError(
                    f"the family has {counted(len(regressions), 'regression')}; give a dict, by their names"
                )
            given = {part.name: given for part in regressions}
        if not regressions:
            return self.model
        past, length = self.model.observation, self._data.steps
        futures = [_future_of(part, given.get(part.name), self._data, steps) for part in regressions]
        if (table := self._data.table) is not None:  # each series' future follows the table's rows
            length, each = table.rows, (len(self._failed), steps)
            futures = [np.broadcast_to(own, (*each, own.shape[-1])).reshape(-1, own.shape[-1]) for own in futures]
            steps *= len(self._failed)
        leading = np.broadcast_shapes(past.shape[:-3], *(future.shape[:-2] for future in futures))
        rows = np.empty((*leading, length + steps, *past.shape[-2:]))
        rows[..., :length, :, :], rows[..., length:, :, :] = past, past[..., :1, :, :]
        for part, future in zip(regressions, futures, strict=True):
            rows[..., length:, 0, part.first : part.end] = future
        return self.model.replace(observation=rows)

    def components(self) -> Estimate:
        """Estimate each component's share of the signal, from all of the data.

        Returns
        -------
        Estimate
            With means of shape (..., T, components), which add up to the signal. Use its `to_frame` and `plot`.
        """
        if not self._parts:
            raise ValueError(
                "this fit has no components with states; ka.smooth(fit.model, y) estimates any model's states"
            )
        data, model, count = self._usable_data(), self.model, len(self._parts)
        states = np.arange(model.n_states)
        masks = np.array([states >= 0, *((part.first <= states) & (states < part.end) for part in self._parts)])
        offset = np.zeros(1) if model.obs_offset is None else model.obs_offset
        # Each share is one more output, which is never observed.
        widened = model.replace(
            observation=np.where(masks, np.nan_to_num(model.observation), 0),
            obs_cov=model.obs_cov * np.eye(1 + count),
            cross_cov=None if model.cross_cov is None else model.cross_cov * np.eye(1 + count)[0],
            obs_offset=offset * [True, *(part.name == self._owner_of_mean() for part in self._parts)],
        )
        cells = np.pad(data.cells, ((0, 0), (0, 0), (0, count)), constant_values=np.nan)
        found: Any = smoothing.smooth(widened, replace(data.unlabelled(), cells=cells), of="signal")
        for i, part in enumerate(self._parts, 1):
            if (
                part.regressors is not None
                and np.isnan(weights := model.observation[..., 0, part.first : part.end]).any()
            ):
                found.mean[..., i] += 0 * weights.sum(-1)
        labelled = replace(data, outputs=[part.name for part in self._parts])
        shares = Estimate(
            found.mean[..., 1:], found.cov[..., 1:, 1:], None, found.loglike, Origin(model, labelled, "components", 0)
        )
        return self._explained(shares, "the components have")

    def _owner_of_mean(self) -> str | None:
        return next((part.name for part in self._parts if part.has_mean), None)

    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """Test whether the standardised one-step errors are independent and normal, as they are if the model is right.

        Parameters
        ----------
        lags : int, optional
            For the Ljung-Box test. The default is a fifth of the steps, up to 24.

        Returns
        -------
        Diagnostics
        """
        with muted(AccuracyWarning):  # the first predictions may hang on rounding, but they are not wanted
            errors = forward.innovations(
                self.model, self._usable_data(), u=self._inputs, cov=None, **self._options
            ).standardized
        fitted = max(0, self._free - 1) if self._parts else 0
        return (
            diagnose(errors, lags, fitted)
            if self._data.table is None
            else diagnose_table(errors, self._data.table, lags, fitted)
        )

    def summary(self, series: int | None = None) -> str:
        """Describe the fit in a table.

        Parameters
        ----------
        series : int, optional
            After ``each=True``, the series to describe. The default describes the spread over all of them.

        Returns
        -------
        str
        """
        return summarise(self, series)

    def _arguments(self) -> dict[str, Any]:
        # Computing the errors later would need the family, whose function may not be stored. Those of EM can wait.
        stderr = self._errors if isinstance(self._stderr, partial) else self._stderr
        own = {name: getattr(self, f"_{name}") for name in ("data", "free", "observations", "edges", "options")}
        public = {name: getattr(self, name) for name in ("model", "params", "loglike", "message", "history")}
        return public | own | {"u": self._inputs, "stderr": stderr, "parts": list(self._parts)}

    def __repr__(self) -> str:
        state = "converged" if np.all(self.converged) else "not converged"
        return f"<Fit of {counted(self._free, 'parameter')}, log-likelihood {np.nansum(self.loglike):.6g}, {state}>"


def _warn_of(what: str, texts: list[str]) -> None:
    """From a text for each series, which is empty where all is well."""
    if some := [i for i, text in enumerate(texts) if text]:
        which = f"in {len(some)} of {len(texts)} series, such as series {some[0]}, " if len(texts) > 1 else ""
        warn(which + what + texts[some[0]], IdentificationWarning)


def _future_of(part: Part, given: Any, data: Data, steps: int) -> Array:
    known, length = np.asarray(part.regressors), data.steps
    if data.table is not None:
        if given is None:
            raise ValueError(
                f"a forecast needs the future regressors of {part.name!r}: pass a table of them as regressors="
            )
        return read_future(data.table, given, part.columns, known.shape[-1], steps, "regressors")
    if given is None:
        if known.shape[-2] < length + steps:
            raise ValueError(
                f"a forecast needs {steps} future rows of the regressors of {part.name!r}, on the dates that follow "
                "y's: pass regressors="
            )
        return known[..., length : length + steps, :]
    if part.columns is not None and getattr(given, "columns", None) is not None:
        by_name = {str(column): column for column in given.columns}
        if missing := [name for name in part.columns if name not in by_name]:
            raise ValueError(f"regressors lacks the columns {missing}")
        given = given[[by_name[name] for name in part.columns]]
    future = read_data(given, known.shape[-1], "regressors", "regressor")
    check_future_dates(data.index, future.index, "regressors")
    if future.steps != steps:
        raise ValueError(
            f"regressors has {counted(future.steps, 'row')}, but the forecast has {counted(steps, 'step')}"
        )
    return future.padded() if future.count is not None else future.cells[0]
