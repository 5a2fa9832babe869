"""The verbs that look at later data too."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays import Array, as_numbers, check_choice, whole_number
from .._data.data import read_data
from .._model.model import Model
from .._model.shapes import counted
from .._stored import stored
from .balanced import smooth_balanced
from .destination import Destination
from .estimate import Estimate
from .extrapolation import extrapolate
from .kinds import AnyKind, E, P, serve, serves
from .options import SMOOTHERS, Covariances, Merging, Observe, Precision, Smoother, Target
from .origin import Origin
from .problem import Problem
from .solve import estimate, solve


def smooth(
    model: AnyKind[E, Any],
    y: Any,
    *,
    u: Any = None,
    of: Target = "state",
    cov: Covariances = "full",
    lag: int | None = None,
    lag_one: bool = False,
    method: Smoother | Merging | None = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    at: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    out: Estimate | None = None,
    dtype: DTypeLike | None = None,
    iterations: int = 0,
    draws: int | None = None,
    rng: Any = None,
) -> E:
    """Estimate each ``x[t]`` from all of the data.

    Parameters
    ----------
    model, y, u, of, cov, precision, threads
        As for `filter`.
    lag : int, optional
        Use only the data up to ``y[t + lag]``. The cost of a step does not depend on the lag.
    lag_one : bool
        Also give ``Cov(x[t+1], x[t])``, as ``.lag_one_cov`` of shape (..., T - 1, n, n).
    method : {None, "rts", "two-filter", "balanced"}
        All give the same answer. The default is the fastest. "rts" is the Rauch-Tung-Striebel recursion, and
        "two-filter" joins the filter with `backward`. Both turn to square roots where they would lose digits.
        "balanced" joins the filter with that of the `reverse` model. It estimates states only, and needs their
        covariance before any data to be finite and positive definite. For a `SwitchingModel`: "kim" or "imm".
    times, at, observe, unit
        As for `filter`.
    out, dtype
        As for `filter`.
    iterations : int
        For a `NonlinearModel`: linearise again about the smoothed path, up to so many times.
    draws, rng
        For a `GeneralizedModel`: correct the mode and curvature by importance sampling, with so many paths; and a
        Generator or seed.

    Returns
    -------
    Estimate
        With means of shape (..., T, n), or (..., T, p) for quantities of the outputs.
    """
    return serve(smooth, locals())


def is_plain_smoothing(given: dict[str, Any]) -> bool:
    return given.get("lag") is None and not given.get("lag_one") and given.get("method") in (None, "rts")


@serves(smooth, Model, packs=is_plain_smoothing)
def _smooth(
    model: Model,
    y: Any,
    u: Any,
    of: Target,
    cov: Covariances,
    lag: int | None,
    lag_one: bool,
    method: str | None,
    precision: Precision,
    threads: int | None,
    out: Any,
    dtype: Any,
) -> Estimate:
    check_choice("method", method, (None, *SMOOTHERS))
    if lag_one and of != "state":
        raise ValueError(f'lag_one=True gives covariances of states, so it needs of="state", not {of!r}')
    problem = Problem(model, y, u)
    if method == "balanced":
        if lag_one or lag is not None:
            raise ValueError('method="balanced" cannot be combined with lag or lag_one')
        return smooth_balanced(problem, of, cov, precision, threads)
    if lag is not None:
        lag = whole_number("lag", lag)
        if lag_one or method == "two-filter":
            raise ValueError(f"lag cannot be combined with {'lag_one' if lag_one else 'method=two-filter'}")
        if lag < problem.steps - 1:
            return estimate(problem, "fixed-lag" if lag else "filter", of, cov, precision, threads, lag=lag)
    if method == "rts" and lag_one and precision in ("auto", "fast"):
        precision = "careful"
    recursion = "two-filter" if method == "two-filter" else "smooth"
    return estimate(
        problem,
        recursion,
        of,
        cov,
        precision,
        threads,
        lag_one=lag_one,
        into=Destination.read(out, dtype),
        smoother="rts" if method == "rts" else None,
    )


def viterbi(
    model: AnyKind[Any, P],
    y: Any,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    at: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    method: Merging | None = None,
) -> P:
    """Find the most probable path of the state. For a linear Gaussian model it is the smoothed mean.

    Parameters
    ----------
    model, y, u, precision, threads
        As for `filter`.
    times, at, observe, unit, method
        As for `filter`.

    Returns
    -------
    ndarray, shape (..., T, n)
        For a `SwitchingModel` it is a `RegimePath`: the best path through the best `regimes` that a search finds.
    """
    return serve(viterbi, locals())


@serves(viterbi, Model, packs=True)
def _viterbi(model: Model, y: Any, u: Any, precision: Precision, threads: int | None) -> Array:
    return solve(Problem(model, y, u), "smooth", "state", None, precision, threads)["mean"]


def impute(
    model: AnyKind[E, Any],
    y: Any,
    *,
    u: Any = None,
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
    """Fill the gaps: estimate each missing cell from all of the data.

    Parameters
    ----------
    model, y, u, cov, precision, threads
        As for `filter`.
    times, at, observe, unit, method
        As for `filter`.
    out, dtype
        As for `filter`.

    Returns
    -------
    Estimate
        With means of shape (..., T, p). A cell that was seen keeps its value, with variance 0.
    """
    return serve(impute, locals())


@serves(impute, Model, packs=True)
def _impute(
    model: Model, y: Any, u: Any, cov: Covariances, precision: Precision, threads: int | None, out: Any, dtype: Any
) -> Estimate:
    return estimate(
        Problem(model, y, u), "smooth", "observation", cov, precision, threads, into=Destination.read(out, dtype)
    )


def fixed_point(
    model: AnyKind[E, Any],
    y: Any,
    at: int,
    *,
    u: Any = None,
    of: Target = "state",
    cov: Covariances = "full",
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    out: Estimate | None = None,
    dtype: DTypeLike | None = None,
) -> E:
    """Follow the estimate of one state, ``x[at]``, as the data arrive.

    Parameters
    ----------
    model, y, u, of, cov, precision, threads
        As for `filter`.
    at : int
        The step. A negative one counts from the end. For one beyond the data, the coefficients and `u` must reach it,
        as for `forecast`.
    times, observe, unit
        As for `filter`.
    out, dtype
        As for `filter`.

    Returns
    -------
    Estimate
        With means of shape (..., T - at, n). Row i uses the data up to ``y[at + i]``. Beyond the data the shape is
        (..., T, n), and row i is the forecast from the data up to ``y[i]``.
    """
    return serve(fixed_point, locals())


@serves(fixed_point, Model)
def _fixed_point(
    model: Model, y: Any, at: int, u: Any, of: Target, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    data = read_data(y, model.n_outputs)
    if not hasattr(at, "__index__") or not data.steps or operator.index(at) < -data.steps:
        raise ValueError(
            f"at must be the number of one of y's {counted(data.steps, 'step')} or a later one, not {at!r}"
        )
    if (ahead := operator.index(at) + 1 - data.steps) > 0:
        return extrapolate(Problem(model, data, u, ahead), of, cov, precision, threads)
    first = operator.index(at) % data.steps
    return estimate(Problem(model, data, u), "fixed-point", of, cov, precision, threads, first=first)


def check_inside(at: Any, steps: int, why: str) -> None:
    if hasattr(at, "__index__") and operator.index(at) >= steps:
        raise ValueError(f"at must be the number of one of y's {counted(steps, 'step')}, not {at!r}, as {why}")


def _with_exact_sensors(model: Model) -> Model:
    """The model with n more outputs, which are the states themselves."""
    n = model.n_states

    def extended(array: Array | None, *amounts: int) -> Array | None:
        if array is None:
            return None
        return np.pad(array, [(0, 0)] * (array.ndim - len(amounts)) + [(0, amount) for amount in amounts])

    identities = np.broadcast_to(np.eye(n), (*model.observation.shape[:-2], n, n))
    return model.replace(
        observation=np.concatenate([model.observation, identities], axis=-2),
        obs_cov=extended(model.obs_cov, n, n),
        cross_cov=extended(model.cross_cov, 0, n),
        obs_offset=extended(model.obs_offset, n),
        obs_input=extended(model.obs_input, n, 0),
    )


def bridge(
    model: AnyKind[E, Any],
    y: Any,
    end: ArrayLike,
    *,
    u: Any = None,
    of: Target = "state",
    cov: Covariances = "full",
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
    out: Estimate | None = None,
    dtype: DTypeLike | None = None,
) -> E:
    """Estimate the path from the data and from a known last state, ``x[T-1] = end``.

    Parameters
    ----------
    model, y, u, of, cov, precision, threads
        As for `filter`.
    end : array_like, shape (n,) or (N, n)
        NaN leaves that state free.
    times, observe, unit
        As for `filter`.
    out, dtype
        As for `filter`.

    Returns
    -------
    Estimate
        With means of shape (..., T, n). Its `loglike` is the joint log density of `y` and `end`: -inf if the model
        cannot get there.
    """
    return serve(bridge, locals())


@serves(bridge, Model)
def _bridge(
    model: Model,
    y: Any,
    end: ArrayLike,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
) -> Estimate:
    n, p, plain = model.n_states, model.n_outputs, Problem(model, y, u)
    last = np.atleast_1d(as_numbers("end", end))
    if last.shape[-1] != n or last.ndim > 2 or np.isinf(last).any():
        raise ValueError(f"end must be finite, with shape ({n},) or (N, {n}), but it is {last!r}")
    if plain.steps == 0:
        raise ValueError("y has no steps, so there is no last state for end to fix")
    if last.ndim == 2:
        plain.count_series("end", len(last))
    rows = plain.data.padded()
    cells = np.full((plain.series, plain.steps, p + n), np.nan, np.result_type(rows, last, float))
    cells[..., :p], cells[:, -1, p:] = rows, last
    data = replace(plain.data, cells=cells, count=plain.count, starts=None, index=None)
    result = estimate(Problem(_with_exact_sensors(model), data, u), "smooth", of, cov, precision, threads)
    own = slice(n if of in ("state", "process_noise") else p)
    return Estimate(
        result.mean[..., own],
        None if result.cov is None else result.cov[..., own, own],
        None if result._var is None else result._var[..., own],
        result.loglike,
        Origin(model, plain.data, of, 0),
    )


@stored("information")
@dataclass(frozen=True)
class Information:
    """The density of ``y[t:]`` given ``x[t] = x``, which is ``exp(log_scale + vector'x - x'matrix x / 2)``.

    For a complex model the prime conjugates, and the linear term is its real part.

    Attributes
    ----------
    matrix : ndarray, shape (..., T, n, n)
    vector : ndarray, shape (..., T, n)
    log_scale : ndarray, shape (..., T)
    """

    matrix: Array
    vector: Array
    log_scale: Array


def backward(
    model: AnyKind[Any, Any],
    y: Any,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> Any:
    """Run the backward information filter: what the data from each step on say of the state there.

    Parameters
    ----------
    model, y, u, precision, threads
        As for `filter`. The prior plays no part.
    times, observe, unit
        As for `filter`.

    Returns
    -------
    Information, or for a `GridModel` a GridInformation

    Raises
    ------
    ValueError
        Where the data observe the state exactly, so that the information is infinite.
    """
    return serve(backward, locals())


@serves(backward, Model)
def _backward(model: Model, y: Any, u: Any, precision: Precision, threads: int | None) -> Information:
    problem = Problem(model, y, u)
    out = solve(problem, "backward", "state", "full", precision, threads, extras=("step_loglike",))
    # Unlike a covariance, the matrix of a quadratic form is not the sum of its two real blocks but their mean.
    return Information(out["cov"] / 2 if problem.is_complex else out["cov"], out["mean"], out["step_loglike"])
