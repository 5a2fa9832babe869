"""What `fit` and `em` return."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, check_choice, whole_number
from .._data.columns import columns_of
from .._data.data import Data, count_seen, read_data
from .._model.model import Model, linear_of
from .._model.shapes import counted
from .._stored import fill, stored
from .._verbs import forward
from .._verbs.estimate import Estimate, unknown_where
from .._verbs.kinds import as_gaussian, as_model, is_served, kind_of, name_of
from .._verbs.options import Size, Target
from .._verbs.plotting import position_of
from .._verbs.problem import inputs_of
from .._warnings import AccuracyWarning, IdentificationWarning, muted
from .appending import apart_from_table, read_rows
from .coefficients import Coefficients, coefficients_of
from .criteria import corrected_aic
from .diagnostics import Diagnostics, diagnose
from .flat_states import best_coefficients, describe_undetermined
from .future import Future
from .lazy import Once
from .parts import Part, regressions_in, states_of, with_states
from .past import Past, without_regressors
from .reasons import explained, warn_of_errors
from .residuals import auxiliary_residuals
from .shares import Shares, shares_of
from .summary import summarise


class Candidate(NamedTuple):
    """A model that `auto_arima` tried. Its `aicc` is infinite if it could not be fitted, or was passed over."""

    order: tuple[int, ...]
    seasonal_order: tuple[int, ...]
    mean: bool
    aicc: float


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
    family : components, Family or None
        What was fitted. A stored fit keeps components, but not a Family, which holds a function.
    """

    family: Any = None
    _model: Any = None  # or a function for it
    _choices: dict[str, Array] = {}  # "orders" (N, 7); and "candidates", each with its series, orders, mean and AICc
    _coefficient_cov: Any = None  # (N, k, k) of the regression coefficients that are parameters, or a function for it
    # What a search may know already of the regression coefficients: see Found.
    _gains: Array | None = None
    _known_coefficients: Callable[[], tuple[list[str], Array, Array]] | None = None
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
        free: int | Array,
        loglike: float | Array,
        message: str | list[str],
        parts: Iterable[Part] = (),
        history: Array | None = None,
        observations: int | None = None,
        edges: dict[str, Any] | None = None,
        options: dict[str, Any] | None = None,
        family: Any = None,
        choices: dict[str, Array] | None = None,
        coefficient_cov: Any = None,
    ) -> None:
        self.params, self.loglike, self.message, self.history = params, loglike, message, history
        self._data, self._stderr, self._free, self._parts = data, stderr, free, tuple(parts)
        self._inputs = None if u is None else read_data(u, inputs_of(model), "u", "input")
        self._observations = observations  # given where the data are not at hand
        self._edges, self._options, self.family, self._choices = edges, options or {}, family, choices or {}
        self._coefficient_cov, self._model = coefficient_cov, model

    @cached_property
    def model(self) -> Any:
        model = self._model() if isinstance(self._model, partial) else self._model
        columns = columns_of(self._data, self._inputs, with_series=np.ndim(self.loglike) > 0)
        return model._with_columns(columns) if hasattr(model, "_with_columns") else model

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors from the observed information, computed when first asked for. They are 0 for a fixed
        parameter. One at the edge of its range, or that the data do not determine, is NaN, and a warning says so."""
        warn_of_errors(self, at_edges=True)
        return self._errors

    @property
    def _errors(self) -> dict[str, Any]:
        if callable(self._stderr):
            with np.errstate(all="ignore"), muted(AccuracyWarning):
                self._stderr = self._stderr()
        return self._stderr

    @property
    def _errors_of_coefficients(self) -> Array:
        return self._coefficient_cov() if callable(self._coefficient_cov) else self._coefficient_cov

    @cached_property
    def _unknown_states(self) -> list[str]:
        """For each series, which states its data leave unknown."""
        if not self._parts or "prior_flat" not in linear_of(self.model)._layout.stacks:
            return [""] * (self._data.count or 1)
        texts = describe_undetermined(*self._gaussian)
        return ["" if failed else text for text, failed in zip(texts, self._failed, strict=True)]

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
        if not (flat := states_of([part for part in regressions_in(self._parts) if not part.parameter])):
            return self._free, self.loglike
        if (gains := self._gains) is None:
            counts, gains = best_coefficients(*self._gaussian)
        else:
            counts = np.full(len(gains), len(flat))
        if np.ndim(self.loglike):
            return self._free + counts, self.loglike + gains
        return self._free + int(counts.sum()), self.loglike + float(gains.sum())

    @property
    def bic(self) -> float | Array:
        """-2 loglike + k log(nobs), with both as for `aic`."""
        count, loglike = self._profile
        return count * np.log(np.maximum(self.nobs, 1)) - 2 * loglike

    @property
    def aicc(self) -> float | Array:
        """`aic` + 2 k (k + 1) / (n - k - 1), where n is `nobs` less the flat states that k does not count."""
        (count, loglike), spent = self._profile, np.zeros(self._data.count or 1, int)
        linear = linear_of(self.model)
        if kind_of(linear) is Model and (flat := linear._layout.stacks.get("prior_flat")) is not None:
            spent += np.delete(flat[:, 0], states_of(regressions_in(self._parts)), 1).sum(1, int)
        found = corrected_aic(loglike, count, self.nobs - (spent if np.ndim(loglike) else spent.sum()))
        return found if np.ndim(loglike) else float(found)

    def _orders(self, name: str, columns: slice) -> Any:
        if "orders" not in self._choices:
            raise AttributeError(f"only a fit with one arima or auto_arima has an {name}")
        own = self._choices["orders"][:, columns].astype(int)
        return own if np.ndim(self.loglike) else tuple(own[0].tolist())

    @property
    def order(self) -> tuple[int, int, int] | Array:
        """The (p, d, q) of its ARIMA component."""
        return self._orders("order", slice(3))

    @property
    def seasonal_order(self) -> tuple[int, int, int, int] | Array:
        """Its (P, D, Q, period); all zero if it has no seasonal part."""
        return self._orders("seasonal_order", slice(3, 7))

    @property
    def candidates(self) -> list[Any]:
        """The models that `auto_arima` tried, the best first: tuples of ``order``, ``seasonal_order``, ``mean`` and
        ``aicc``. After ``each=True``, a list of them for each series."""
        if "candidates" not in self._choices:
            raise AttributeError("only a fit of auto_arima has candidates")
        found: list[list[Candidate]] = [[] for _ in self._choices["orders"]]
        for *whole, aicc in sorted(self._choices["candidates"].tolist(), key=lambda row: row[-1]):
            series, *orders, mean = map(int, whole)
            found[series].append(Candidate(tuple(orders[:3]), tuple(orders[3:]), bool(mean), aicc))
        return found if np.ndim(self.loglike) else found[0]

    @cached_property
    def coefficients(self) -> Coefficients:
        """The regressors' coefficients: ``names``, ``mean``, ``std``, ``cov``, ``interval()`` and ``to_frame()``."""
        return coefficients_of(self)

    def _own_data(self) -> Data:
        if self._observations is not None:
            raise ValueError("this fit was made from a Dask array and does not hold its data: use fit.model with them")
        if isinstance(vars(self).get("model", self._model), list):
            raise ValueError("this fit has a model of its own for each series: use fit.model[i] with series i")
        return self._data

    def _usable_data(self) -> Data:
        """With gaps for the series that could not be fitted, whose cells may be infinite."""
        data = self._own_data()
        if not (np.ndim(self.loglike) and np.isnan(self.loglike).any()):
            return data
        failed = self._failed[:, None, None] if data.starts is None else self._failed.repeat(data.lengths)[:, None]
        return replace(data, cells=np.where(failed, np.nan, data.cells))

    @cached_property
    def _gaussian(self) -> tuple[Model, Data, tuple[Part, ...]]:
        """Of components: what has the posterior of their states."""
        return *as_gaussian(self.model, self._usable_data()), with_states(self._parts)

    @cached_property
    def _past(self) -> Past:
        return Past(
            without_regressors(self.model, self._parts, self._own_data()),
            self._parts,
            self._usable_data(),
            self._inputs,
        )

    def _future(self, steps: Any, regressors: Any, u: Any) -> Future:
        steps = steps if np.ndim(steps) and not self._parts else whole_number("steps", steps)
        return Future.read(self._own_data(), self._parts, self._inputs, steps, regressors, u)

    def forecast(
        self, steps: Any, regressors: Any = None, *, u: Any = None, of: Target = "observation", cumulative: bool = False
    ) -> Estimate:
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
        cumulative : bool
            Forecast the running totals of the observations, or of the signal, from the first future step on. Their
            bands allow for the errors' correlation.

        Returns
        -------
        Estimate
            With means of shape (..., steps, p).
        """
        future = self._future(steps, regressors, u)
        found = explained(self, self._past.forecast(future, of, **self._options), "the forecast has")
        if not cumulative:
            return found
        check_choice("of, for a cumulative forecast,", of, ("observation", "signal"))
        mean = found.mean.cumsum(-2)  # which is NaN from the first step that is unknown
        cov = np.where(self._failed.reshape(*mean.shape[:-2], 1, 1, 1), found.cov, self._past.total_covs(future, of))
        mean, cov = unknown_where(np.isnan(mean), mean, cov)
        return Estimate(mean, cov, None, found.loglike, replace(found._origin, target="totals"))

    def simulate(
        self, steps: int, size: Size = None, rng: Any = None, *, regressors: Any = None, u: Any = None
    ) -> Array:
        """Draw paths of the observations that follow the data.

        Parameters
        ----------
        steps : int
        size : int or tuple of int, optional
            How many independent paths. Their axes come first, before any series axis.
        rng : Generator or seed, optional
        regressors, u
            As for `forecast`.

        Returns
        -------
        ndarray, shape (..., steps, p)
            NaN where the forecast is.
        """
        future = self._future(steps, regressors, u)
        paths = self._past.paths(future, size, rng)
        expected = explained(self, self._past.forecast(future, "observation"), "the paths have").mean
        return np.where(np.isnan(expected) | self._failed.reshape(*expected.shape[:-2], 1, 1), expected, paths)

    def append(
        self, y_new: Any, regressors: Any = None, refit: bool = False, *, u: Any = None, times: Any = None
    ) -> "Fit":
        """Make the fit of these data and the rows that follow them. This one stays as it is.

        Parameters
        ----------
        y_new : array_like, or for a Panel a table or Panel
            The new rows, in the form that y had. A table may leave out some series, or skip times.
        regressors : array_like, or a dict of them by component name, optional
            Those of the new rows. Not needed if the family's went on past the data, or if the table has them.
        refit : bool
            Learn the parameters again, from the present ones. Otherwise they and their errors stay, and the filter
            goes on from where it stopped.
        u, times : array_like, optional
            Those of the new rows, if the fit had any.

        Returns
        -------
        Fit
        """
        if refit and self.family is None:
            raise ValueError(
                "this fit does not hold its family, so it cannot refit: call ka.fit or ka.em on all of the data"
            )
        if (times is None) == ("times" in self._options):
            raise ValueError("y_new needs its times" if times is None else "times were given, but the fit had none")
        is_timed = not self._parts and getattr(self.model, "_TAKES_TIMES", False)
        new = read_rows(self._own_data(), self._parts, self._inputs, y_new, regressors, u, not is_timed)
        each, inputs = np.ndim(self.loglike) > 0, apart_from_table(new.whole_data, new.whole_inputs)
        options = self._options | ({} if times is None else {"times": np.append(self._options["times"], times, -1)})
        if refit:
            return self.family._refit(
                new.whole_data, new.whole_parts, each=each, u=inputs, start=self.params, **options
            )
        whole = fill(
            object.__new__(Fit),
            {name: own for name, own in vars(self).items() if not isinstance(vars(Fit).get(name), cached_property)},
        )
        whole._data, whole._parts, whole._inputs, whole._options = (
            new.whole_data,
            new.whole_parts,
            new.whole_inputs,
            options,
        )
        whole._past = past = self._past.then(replace(new, whole_data=whole._usable_data()))
        whole._model, whole._gains, whole._known_coefficients = partial(past.model), None, None
        if past.known_end is None:
            found = forward.loglike(whole.model, past.data, u=inputs, **options)
        else:
            found = past.known_end.loglike
        whole.loglike = np.where(self._failed, np.nan, found) if each else float(np.sum(found))
        return whole

    def residuals(self, of: str = "observation") -> Array:
        """Give standardised residuals, which are standard normal if the model is right.

        Parameters
        ----------
        of : {"observation", "obs_noise", "process_noise"}
            The one-step errors, or the smoothed noises (Harvey and Koopman's auxiliary residuals). A large one of the
            observation's noise is an outlier, and one of a state's noise is a break between that step and the next.

        Returns
        -------
        ndarray, shape (..., T, p) or (..., T, n)
            For a Panel, with a row for each of its own. NaN where the data say nothing, or there is no such noise.
        """
        check_choice("of", of, ("observation", "obs_noise", "process_noise"))
        data, u = self._usable_data(), apart_from_table(self._data, self._inputs)
        if of == "observation":
            with muted(AccuracyWarning):  # the first predictions may hang on rounding, but they are not wanted
                return forward.innovations(self.model, data, u=u, cov=None, **self._options).standardized
        if not is_served(as_model, self.model):
            raise TypeError(f"a {name_of(type(self.model))} has no auxiliary residuals")
        return auxiliary_residuals(*as_model(self.model, data, **self._options), u, of)

    def components(self) -> Shares:
        """Estimate each component's share of the signal, from all of the data.

        Returns
        -------
        Estimate
            With means of shape (..., T, components), which add up to the signal. Use its `to_frame` and `plot`.
            They, and its ``regressors``, also have each regressor's own share. With several outputs there
            is a share for each (component, output), and unless there is a regression only their variances are kept.
        """
        if not with_states(self._parts):
            raise ValueError(
                "this fit has no components with states; ka.smooth(fit.model, y) estimates any model's states"
            )
        shares = shares_of(*self._gaussian)
        if shares.regressors is not None:
            with muted(IdentificationWarning):
                explained(self, shares.regressors, "")
        return explained(self, shares, "the components have")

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
        # Neither the scale nor a coefficient counts, and with several outputs no parameter is one output's.
        others = sum(part.end - part.first for part in self._parts if part.parameter)
        fitted = np.maximum(0, self._free - 1 - others) if self._parts and self.model.n_outputs == 1 else 0
        return diagnose(self.residuals(), self._data, lags, fitted)

    def summary(self, series: Hashable = None) -> str:
        """Describe the fit in a table.

        Parameters
        ----------
        series : label or position, optional
            Of many, the series to describe. The default describes the spread over all of them.

        Returns
        -------
        str
        """
        has_many = series is not None and self._data.count is not None
        return summarise(self, position_of("series", series, self._data.labels()) if has_many else None)

    def _arguments(self) -> dict[str, Any]:
        # Computing the errors later would need the family, whose function may not be stored. Those of EM can wait.
        stderr = self._errors if isinstance(self._stderr, Once | partial) else self._stderr
        own = {
            name: getattr(self, f"_{name}") for name in ("data", "free", "observations", "edges", "options", "choices")
        }
        public = {name: getattr(self, name) for name in ("model", "params", "loglike", "message", "history")}
        public |= {"family": self.family and self.family._recipe(), "coefficient_cov": self._errors_of_coefficients}
        return public | own | {"u": self._inputs, "stderr": stderr, "parts": list(self._parts)}

    def __repr__(self) -> str:
        state = "converged" if np.all(self.converged) else "not converged"
        if np.ndim(self.loglike) and not np.all(self.converged):
            state = f"{np.sum(self.converged)} of {len(self.message)} series converged"
        count = counted(int(np.max(self._free)), "parameter")
        return f"<Fit of {count}, log-likelihood {np.nansum(self.loglike):.6g}, {state}>"
