"""Turin's second-order theory of the stationary outputs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, as_numbers, whole_number
from .._data.data import Data
from .._kinds.continuous.flow import Flow
from .._memory import check_room
from .._model.covariance import adjoint, clipped_root, root_of, variances
from .._model.model import Model
from .._model.prior import Gaussian
from .._verbs.problem import Problem
from .._verbs.solve import solve
from .._warnings import warn
from .process import AnyModel, Process
from .steady_state import steady_state

# How many entries a temporary may have.
PIECE = 1 << 20


def powers_times(matrix: Array, start: Array, count: int) -> Array:
    """(count, n, q): `start` times the powers 0, 1, ... of the matrix, by doubling."""
    (n, q), done = start.shape, 1
    # Transposed, so that each round is one product.
    rows = np.empty((max(count, 1) * q, n), np.result_type(matrix, start))
    rows[:q] = start.T
    while done < count:
        more = min(done, count - done)
        np.matmul(rows[: more * q], matrix.T, out=rows[done * q : (done + more) * q])
        done, matrix = done + more, matrix @ matrix
    return rows.reshape(-1, q, n)[:count].swapaxes(1, 2)


def _real_numbers(name: str, value: ArrayLike) -> Array:
    numbers = as_numbers(name, value)
    if numbers.dtype.kind == "c" or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite real numbers")
    return numbers.astype(float)


def _from_prior(model: Any, lags: int, steps: int) -> Array:
    """Turin's 7.4.1: C[t+k] A[t+k-1] ... A[t+1] (A[t] P[t] C[t]' + S[t])."""
    if not isinstance(model, Model):
        raise TypeError(f"with steps, autocovariance takes a Model, not a {type(model).__name__}")
    if "prior_flat" in model._layout.stacks:
        raise ValueError("autocovariance needs a finite state covariance, but a diffuse prior has none")
    n, p, unmoved = model.n_states, model.n_outputs, model.replace(state_input=None, obs_input=None)
    problem = Problem(unmoved, Data(np.empty((1, 0, p))), None, steps)
    check_room("the autocovariance", 2 * problem.series * steps * (lags + 1) * p * p, ": ask for fewer lags")
    problem.check_defined("predict", "observation")
    cov = solve(problem, "predict", "state", "full", "auto", None)["cov"].reshape(problem.series, steps, n, n)
    own = {
        name: np.broadcast_to(one, (len(one), steps, *one.shape[2:])) for name, one in problem.whole_stacks().items()
    }
    A, C = own["transition"], own["observation"]
    found = np.full((problem.series, steps, lags + 1, p, p), np.nan, np.result_type(cov, *own.values()))
    found[:, :, 0], carried = C @ cov @ adjoint(C) + own["obs_cov"], A @ cov @ adjoint(C) + own["cross_cov"]
    for k in range(1, min(lags + 1, steps)):
        found[:, :-k, k], carried = C[:, k:] @ carried[:, :-1], A[:, k:] @ carried[:, :-1]
    return problem.unbatched(found)


def autocovariance(model: AnyModel, lags: Any, steps: int | None = None) -> Array:
    """Compute ``Cov(y[t + k], y[t])``: of a model's stationary process, or at each step from its prior on.

    Parameters
    ----------
    model : Model or ContinuousModel
    lags : int, or for a ContinuousModel array_like of shape (K,)
        The largest k; or the spans of time. In continuous time the outputs' own white noise is left out.
    steps : int, optional
        T, for any Model with a proper prior. By default the model must be constant and stable.

    Returns
    -------
    ndarray, shape (lags + 1, p, p) or (K, p, p)
        With `steps`, the shape is (..., T, lags + 1, p, p), with NaN where t + k is past the last step.
    """
    if steps is not None:
        return _from_prior(model, whole_number("lags", lags), whole_number("steps", steps, 1))
    own = Process(model, "autocovariance")
    cov = own.moments[1]
    if own.is_continuous:
        spans = _real_numbers("lags", lags)
        found = own.C @ Flow(own.A, 0 * own.Q).over(np.abs(spans))[0] @ (cov @ adjoint(own.C) + own.S)
        return np.where((spans < 0)[..., None, None], adjoint(found), found)
    check_room("the autocovariance", 2 * whole_number("lags", lags) * (own.n + own.p) * own.p, ": ask for fewer lags")
    later = own.C @ powers_times(own.A, own.A @ cov @ adjoint(own.C) + own.S, lags)
    return np.concatenate([[own.C @ cov @ adjoint(own.C) + own.R], later])


def spectrum(model: AnyModel, freqs: ArrayLike) -> Array:
    """Compute the spectral density of the stationary process: the sum over all k of its autocovariance times
    ``exp(-2πi f k)``.

    Parameters
    ----------
    model : Model or ContinuousModel
        Constant and stable. In continuous time it is the density of ``dY / dt``.
    freqs : array_like, shape (F,)
        In cycles per step, or per unit of time.

    Returns
    -------
    ndarray, shape (F, p, p)
        Hermitian; real if p is 1. Its integral from -1/2 to 1/2 is the variance.
    """
    own, freqs = Process(model, "spectrum"), _real_numbers("freqs", freqs)
    std = np.sqrt(variances(own.moments[1]))
    std[std == 0] = 1
    A, C, root = own.A * std / std[:, None], own.C * std, root_of(own.noise)
    points = 2j * np.pi * freqs.ravel() if own.is_continuous else np.exp(2j * np.pi * freqs.ravel())
    density = np.empty((len(points), own.p, own.p), complex)
    for first in range(0, len(points), size := max(1, PIECE // len(root) ** 2)):
        resolvents = points[first : first + size, None, None] * np.eye(own.n) - A
        response = C @ np.linalg.solve(resolvents, (root[: own.n] / std[:, None])[None]) + root[own.n :]
        density[first : first + size] = response @ adjoint(response)
    return (density.real.copy() if own.p == 1 else density).reshape(*freqs.shape, own.p, own.p)


def _prior_of_prediction(own: Process, error_cov: Array) -> Gaussian | str:
    """The new state is the steady prediction of the old one, so its prior lacks that prediction's error."""
    if isinstance(own.model.prior, str):
        return own.model.prior
    prior: Any = own.layout.gaussian_prior()
    proper = ~prior.diffuse[..., None] & ~prior.diffuse[..., None, :]
    cov, std = proper * (prior.cov - error_cov), np.sqrt(variances(prior.cov) + variances(error_cov))
    std[std == 0] = 1
    root, sizes = clipped_root(cov, std)
    if sizes.min() < -1e-8:
        warn("the prior is tighter than the steady filter, so the innovation form agrees only after its first steps")
    return Gaussian(prior.mean, root @ adjoint(root), prior.diffuse)


def innovation_form(model: AnyModel) -> Any:
    """Make the model of the same outputs whose only noise is the steady filter's innovation: their spectral factor.

    ``x[t+1] = A x[t] + K e[t]`` and ``y[t] = C x[t] + e[t]``, with ``Cov(e) = F``. In continuous time,
    ``dx = A x dt + K de`` and ``dY = C x dt + de``.

    Parameters
    ----------
    model : Model or ContinuousModel
        Constant, with a steady state.

    Returns
    -------
    Model or ContinuousModel
        With ``K F K'``, F and ``K F`` as `process_cov`, `obs_cov` and `cross_cov`, and the same likelihood.
    """
    own, steady = Process(model, "innovation_form"), steady_state(model)
    n, p = model.n_states, model.n_outputs
    v = root_of(steady.innovation_cov.reshape(p, p))
    w = steady.predictor_gain.reshape(n, p) @ v
    prior = _prior_of_prediction(own, steady.predicted_cov.reshape(n, n))
    return model.replace(process_cov=w @ adjoint(w), obs_cov=v @ adjoint(v), cross_cov=w @ adjoint(v), prior=prior)
