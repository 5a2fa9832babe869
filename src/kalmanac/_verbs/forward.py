"""The verbs that look only at the past."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, whole_number
from .._memory import allocate
from .._model.model import Model
from .estimate import Estimate, Innovations
from .kinds import AnyKind, E, serve, serves
from .options import NOT_GIVEN, Covariances, Merging, Observe, Precision, Target
from .origin import Origin
from .problem import Problem
from .solve import estimate, solve, total
from .undefined import blank_undefined


def loglike(
    model: AnyKind[Any, Any],
    y: Any,
    per_step: bool = False,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    method: Merging | None = None,
) -> float | Array:
    """Compute the log-likelihood of the data, in memory that does not grow with their length.

    With d flat states it is the limit of ``loglike + (d/2) log(kappa)`` as their prior variance kappa grows, where d
    counts those that the data determine. Data that a singular model rules out give -inf.

    Parameters
    ----------
    model, y, u, precision, threads
        As for `filter`.
    per_step : bool
        Give each step's share, ``log p(y[t] | y[:t])``, instead of their sum.
    times, observe, unit, method
        As for `filter`.

    Returns
    -------
    float, or ndarray of shape (N,), (T,) or (N, T)
    """
    return serve(loglike, locals())


@serves(loglike, Model)
def _loglike(model: Model, y: Any, per_step: bool, u: Any, precision: Precision, threads: int | None) -> float | Array:
    problem = Problem(model, y, u)
    if not per_step:
        result = np.empty(problem.series)
        problem.run("loglike", {"loglike": result}, precision, threads, shared=problem.shares_gains())
        return total(problem, problem.unbatched(result))
    out = allocate({"step_loglike": (problem.series, problem.steps)})
    if problem.data.starts is not None:
        out["step_loglike"].fill(0)
    problem.run("loglike", out, precision, threads)
    return problem.unbatched(out["step_loglike"])


def filter(
    model: AnyKind[E, Any],
    y: Any,
    *,
    u: Any = None,
    of: Target = "state",
    cov: Covariances = "full",
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    at: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    method: Merging | None = None,
) -> E:
    """Estimate each ``x[t]`` from the data up to and including ``y[t]``.

    Parameters
    ----------
    model : a model of any kind
    y : array_like of shape (T,), (T, p) or (N, T, p), Series, DataFrame, or list of series
        NaN, None, ``pd.NA`` and a mask all mean missing, cell by cell. For a model with one output, each column of a
        DataFrame is a series. Series of different lengths are padded at the end with gaps.
    u : array_like of shape (T,), (T, k) or (N, T, k), optional
        The inputs, for a model that has them.
    of : {"state", "signal", "observation", "process_noise", "obs_noise"}
        What to estimate: x, y less its noise, y itself, w or v.
    cov : {"full", "diag", None}
        Keep whole covariances, only variances, or neither.
    precision : {"auto", "fast", "careful"}
        "auto" uses covariances where they keep their digits, and square roots elsewhere. The others insist on one.
    threads : int, optional
        How many threads share the series. The default is all usable cores, or one for a small job.
    times : array_like of shape (T,) or (N, T), optional
        For a `ContinuousModel`: the rows' times, as numbers or dates. The default is y's index.
    at : array_like of shape (K,), optional
        For a `ContinuousModel`: give the estimates at these times, and not at the rows'.
    observe, unit
        For a `ContinuousModel`: as for `discretize`.
    method : {"kim", "imm"}, optional
        For a `SwitchingModel`: in place of its own.

    Returns
    -------
    Estimate
        With means of shape (..., T, n), or (..., T, p) for quantities of the outputs.
    """
    return serve(filter, locals())


@serves(filter, Model)
def _filter(
    model: Model, y: Any, u: Any, of: Target, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    return estimate(Problem(model, y, u), "filter", of, cov, precision, threads)


def predict(
    model: AnyKind[E, Any],
    y: Any,
    *,
    u: Any = None,
    of: Target = "state",
    cov: Covariances = "full",
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    at: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    method: Merging | None = None,
) -> E:
    """Estimate each ``x[t]`` from the data before ``y[t]``. The first row is the prior.

    Parameters
    ----------
    model, y, u, of, cov, precision, threads
        As for `filter`.
    times, at, observe, unit, method
        As for `filter`.

    Returns
    -------
    Estimate
        With means of shape (..., T, n), or (..., T, p) for quantities of the outputs.
    """
    return serve(predict, locals())


@serves(predict, Model)
def _predict(
    model: Model, y: Any, u: Any, of: Target, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    return estimate(Problem(model, y, u), "predict", of, cov, precision, threads)


def forecast(
    model: AnyKind[E, Any],
    y: Any,
    steps: int | ArrayLike = NOT_GIVEN,
    *,
    u: Any = None,
    of: Target = "observation",
    cov: Covariances = "full",
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    at: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    method: Merging | None = None,
    draws: int = 2000,
    rng: Any = None,
) -> E:
    """Estimate the observations that come after the data.

    Parameters
    ----------
    model, y, of, cov, precision, threads
        As for `filter`. Coefficients that vary in time must cover the T + `steps` steps. Series of different lengths
        are padded first, so all are forecast from the end of the longest.
    steps : int
        How many. For a `ContinuousModel`, the times.
    u : array_like of shape (T + steps,), (T + steps, k) or (N, T + steps, k), optional
        The past and the future inputs.
    times, at, observe, unit, method
        As for `filter`.
    draws, rng
        For a `ConditionalModel`: how many paths to simulate, and a Generator or seed.

    Returns
    -------
    Estimate
        With means of shape (..., steps, p). Its index continues the data's.
    """
    return serve(forecast, locals())


@serves(forecast, Model)
def _forecast(
    model: Model, y: Any, steps: int, u: Any, of: Target, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    ahead = whole_number("steps", steps)
    problem = Problem(model, y, u, ahead)
    return estimate(problem, "predict", of, cov, precision, threads, first=problem.steps - ahead)


def innovations(
    model: AnyKind[Any, Any],
    y: Any,
    *,
    u: Any = None,
    cov: Covariances = "full",
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> Innovations:
    """Compute the one-step prediction errors, to check a model or to find outliers.

    Parameters
    ----------
    model, y, u, cov, precision, threads
        As for `filter`.
    times, observe, unit
        As for `filter`.

    Returns
    -------
    Innovations
        The errors in ``.mean`` (..., T, p), NaN at gaps; their covariances in ``.cov`` (..., T, p, p); and
        ``.standardized`` (..., T, p).
    """
    return serve(innovations, locals())


@serves(innovations, Model)
def _innovations(
    model: Model, y: Any, u: Any, cov: Covariances, precision: Precision, threads: int | None
) -> Innovations:
    problem = Problem(model, y, u)
    out = solve(problem, "predict", "observation", cov, precision, threads, extras=("white",))
    errors = np.subtract(problem.unbatched(problem.data.padded()), out["mean"], out=out["mean"])
    origin = Origin(model, problem.data, "innovations", 0)
    result = Innovations(errors, out.get("cov"), out.get("var"), total(problem, out["loglike"]), origin)
    result.standardized = out["white"]
    blank_undefined(problem.undefined, result.cov, result._var)
    return result
