"""The verbs that look only at the past."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays import Array, whole_number
from .._memory import allocate
from .._model.model import Model
from .destination import Destination
from .estimate import Estimate, Innovations
from .kinds import AnyKind, E, serve, serves
from .options import NOT_GIVEN, USUAL_DRAWS, Covariances, Merging, Observe, Precision, Target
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
    draws: int | None = None,
    rng: Any = None,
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
    draws, rng
        As for `smooth`.

    Returns
    -------
    float, or ndarray of shape (N,), (T,) or (N, T)
    """
    return serve(loglike, locals())


@serves(loglike, Model, packs=True)
def _loglike(model: Model, y: Any, per_step: bool, u: Any, precision: Precision, threads: int | None) -> float | Array:
    problem = Problem(model, y, u)
    if not per_step:
        result = np.empty(problem.series)
        problem.run("loglike", {"loglike": result}, precision, threads, shared=problem.shares_gains())
        return total(problem, problem.unbatched(result))
    out = allocate({"step_loglike": problem.rows()})
    if problem.data.starts is not None:
        out["step_loglike"].fill(0)
    problem.run("loglike", out, precision, threads)
    return problem.of_steps(out["step_loglike"])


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
    out: Estimate | None = None,
    dtype: DTypeLike | None = None,
) -> E:
    """Estimate each ``x[t]`` from the data up to and including ``y[t]``.

    Parameters
    ----------
    model : a model of any kind
    y : array_like of shape (T,), (T, p) or (N, T, p), Series, DataFrame, list of series, or Panel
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
        How many threads share the series, or one long one. The default is all usable cores, or one for a small job.
    times : array_like of shape (T,) or (N, T), optional
        For a `ContinuousModel`: the rows' times, as numbers or dates. The default is y's index.
    at : array_like of shape (K,), optional
        For a `ContinuousModel`: give the estimates at these times, and not at the rows'.
    observe, unit
        For a `ContinuousModel`: as for `discretize`.
    method : {"kim", "imm"}, optional
        For a `SwitchingModel`: in place of its own.
    out : Estimate, optional
        An earlier result of the same shapes, which is overwritten and returned.
    dtype : np.float32 or np.float64, optional
        Of the means and covariances. The arithmetic stays in float64.

    Returns
    -------
    Estimate
        With means of shape (..., T, n), or (..., T, p) for quantities of the outputs.
    """
    return serve(filter, locals())


@serves(filter, Model, packs=True)
def _filter(
    model: Model,
    y: Any,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
    out: Any,
    dtype: Any,
) -> Estimate:
    return estimate(Problem(model, y, u), "filter", of, cov, precision, threads, into=Destination.read(out, dtype))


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
    out: Estimate | None = None,
    dtype: DTypeLike | None = None,
    ahead: int = 1,
) -> E:
    """Estimate each ``x[t]`` from the data before ``y[t]``. The first row is the prior.

    Parameters
    ----------
    model, y, u, of, cov, precision, threads
        As for `filter`.
    times, at, observe, unit, method
        As for `filter`.
    out, dtype
        As for `filter`.
    ahead : int
        Estimate ``x[t]`` from ``y[:t + 1 - ahead]`` instead. It takes about so many times as long.

    Returns
    -------
    Estimate
        With means of shape (..., T, n), or (..., T, p) for quantities of the outputs.
    """
    return serve(predict, locals())


@serves(predict, Model, packs=True)
def _predict(
    model: Model,
    y: Any,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
    out: Any,
    dtype: Any,
    ahead: int,
) -> Estimate:
    problem = Problem(model, y, u)
    if whole_number("ahead", ahead, 1) > 1:
        return estimate(problem, "predict", of, cov, precision, threads, horizon=min(ahead, problem.steps + 1))
    return estimate(problem, "predict", of, cov, precision, threads, into=Destination.read(out, dtype))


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
    draws: int = USUAL_DRAWS,
    rng: Any = None,
    out: Estimate | None = None,
    dtype: DTypeLike | None = None,
) -> E:
    """Estimate the observations that come after the data.

    Parameters
    ----------
    model, y, of, cov, precision, threads
        As for `filter`. Coefficients that vary in time must cover the T + `steps` steps. Series of different lengths
        are padded first, so all are forecast from the end of the longest. Those of a Panel go on from their own ends.
    steps : int
        How many. For a `ContinuousModel`, the times.
    u : array_like of shape (T + steps,), (T + steps, k) or (N, T + steps, k), optional
        The past and the future inputs. For a Panel, the future ones alone, which may be a long table.
    times, at, observe, unit, method
        As for `filter`.
    draws, rng
        For a `ConditionalModel`: how many paths to simulate, and a Generator or seed. For a `GeneralizedModel`: as for
        `smooth`, where they are given.
    out, dtype
        As for `filter`.

    Returns
    -------
    Estimate
        With means of shape (..., steps, p). Its index continues the data's.
    """
    return serve(forecast, locals())


@serves(forecast, Model, packs=lambda given: bool(np.any(given["steps"])))
def _forecast(
    model: Model,
    y: Any,
    steps: int,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
    out: Any,
    dtype: Any,
) -> Estimate:
    ahead = whole_number("steps", steps)
    problem = Problem(model, y, u, ahead)
    return estimate(
        problem, "predict", of, cov, precision, threads, into=Destination.read(out, dtype), first=problem.steps - ahead
    )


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
    out: Estimate | None = None,
    dtype: DTypeLike | None = None,
) -> Innovations:
    """Compute the one-step prediction errors, to check a model or to find outliers.

    Parameters
    ----------
    model, y, u, cov, precision, threads
        As for `filter`.
    times, observe, unit
        As for `filter`.
    out, dtype
        As for `filter`.

    Returns
    -------
    Innovations
        The errors in ``.mean`` (..., T, p), NaN at gaps; their covariances in ``.cov`` (..., T, p, p); and
        ``.standardized`` (..., T, p).
    """
    return serve(innovations, locals())


@serves(innovations, Model, packs=True)
def _innovations(
    model: Model, y: Any, u: Any, cov: Covariances, precision: Precision, threads: int | None
) -> Innovations:
    problem = Problem(model, y, u)
    out = solve(problem, "predict", "observation", cov, precision, threads, extras=("white",))
    errors = np.subtract(
        problem.of_steps(problem.data.cells[0] if problem.is_packed else problem.data.padded()),
        out["mean"],
        out=out["mean"],
    )
    origin = Origin(model, problem.data, "innovations", 0)
    result = Innovations(errors, out.get("cov"), out.get("var"), total(problem, out["loglike"]), origin)
    result.standardized = out["white"]
    blank_undefined(model._layout.undefined if problem.is_packed else problem.undefined, result.cov, result._var)
    return result
