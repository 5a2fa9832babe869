"""The verbs that look only at the past."""

from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._memory import allocate
from .._model.model import Model
from .dispatch import verb
from .estimate import Estimate, Innovations, Origin
from .holes import blank_holes
from .problem import Problem
from .solve import estimate, solve, total


@verb
def loglike(
    model: Model, y: Any, per_step: bool = False, *, u: Any = None, precision: str = "auto", threads: int | None = None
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

    Returns
    -------
    float, or ndarray of shape (N,), (T,) or (N, T)
    """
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


@verb
def filter(
    model: Model,
    y: Any,
    *,
    u: Any = None,
    of: str = "state",
    cov: str | None = "full",
    precision: str = "auto",
    threads: int | None = None,
) -> Estimate:
    """Estimate each ``x[t]`` from the data up to and including ``y[t]``.

    Parameters
    ----------
    model : Model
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

    Returns
    -------
    Estimate
        With means of shape (..., T, n), or (..., T, p) for quantities of the outputs.
    """
    return estimate(Problem(model, y, u), "filter", of, cov, precision, threads)


@verb
def predict(
    model: Model,
    y: Any,
    *,
    u: Any = None,
    of: str = "state",
    cov: str | None = "full",
    precision: str = "auto",
    threads: int | None = None,
) -> Estimate:
    """Estimate each ``x[t]`` from the data before ``y[t]``. The first row is the prior.

    Parameters
    ----------
    model, y, u, of, cov, precision, threads
        As for `filter`.

    Returns
    -------
    Estimate
        With means of shape (..., T, n), or (..., T, p) for quantities of the outputs.
    """
    return estimate(Problem(model, y, u), "predict", of, cov, precision, threads)


@verb
def forecast(
    model: Model,
    y: Any,
    steps: int,
    *,
    u: Any = None,
    of: str = "observation",
    cov: str | None = "full",
    precision: str = "auto",
    threads: int | None = None,
) -> Estimate:
    """Estimate the observations that come after the data.

    Parameters
    ----------
    model, y, of, cov, precision, threads
        As for `filter`. Coefficients that vary in time must cover the T + `steps` steps. Series of different lengths
        are padded first, so all are forecast from the end of the longest.
    steps : int
        How many.
    u : array_like of shape (T + steps,), (T + steps, k) or (N, T + steps, k), optional
        The past and the future inputs.

    Returns
    -------
    Estimate
        With means of shape (..., steps, p). Its index continues the data's.
    """
    ahead = whole_number("steps", steps)
    problem = Problem(model, y, u, ahead)
    return estimate(problem, "predict", of, cov, precision, threads, first=problem.steps - ahead)


@verb
def innovations(
    model: Model,
    y: Any,
    *,
    u: Any = None,
    cov: str | None = "full",
    precision: str = "auto",
    threads: int | None = None,
) -> Innovations:
    """Compute the one-step prediction errors, to check a model or to find outliers.

    Parameters
    ----------
    model, y, u, cov, precision, threads
        As for `filter`.

    Returns
    -------
    Innovations
        The errors in ``.mean`` (..., T, p), NaN at gaps; their covariances in ``.cov`` (..., T, p, p); and
        ``.standardized`` (..., T, p).
    """
    problem = Problem(model, y, u)
    out = solve(problem, "predict", "observation", cov, precision, threads, extras=("white",))
    errors = np.subtract(problem.unbatched(problem.data.padded()), out["mean"], out=out["mean"])
    origin = Origin(model, problem.data, "innovations", 0)
    result = Innovations(errors, out.get("cov"), out.get("var"), total(problem, out["loglike"]), origin)
    result.standardized = out["white"]
    blank_holes(problem.holes, result.cov, result._var)
    return result
