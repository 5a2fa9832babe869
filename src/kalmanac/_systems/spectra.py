"""Turin's second-order theory of the stationary outputs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, as_numbers, whole_number
from .._kinds.continuous.flow import Flow
from .._memory import check_room
from .._model.covariance import adjoint, clipped_root, root_of, variances
from .._model.model import Model
from .._model.prior import Gaussian
from .._warnings import warn
from .process import AnyModel, Process
from .steady_state import steady_state

# How many entries a temporary may have.
PIECE = 1 << 20


def powers_times(matrix: Array, start: Array, count: int) -> Array:
    """(count, n, q): `start` times the powers 0, 1, ... of the matrix, by doubling."""
    terms = start[None]
    while len(terms) < count:
        terms, matrix = np.concatenate([terms, matrix @ terms[: count - len(terms)]]), matrix @ matrix
    return terms[:count]


def _real_numbers(name: str, value: ArrayLike) -> Array:
    numbers = as_numbers(name, value)
    if numbers.dtype.kind == "c" or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite real numbers")
    return numbers.astype(float)


def autocovariance(model: AnyModel, lags: Any) -> Array:
    """Compute ``Cov(y[t + k], y[t])`` for the stationary process of a model. Its prior plays no part.

    Parameters
    ----------
    model : Model or ContinuousModel
        Constant and stable.
    lags : int, or for a ContinuousModel array_like of shape (K,)
        The largest k; or the spans of time. In continuous time the outputs' own white noise is left out.

    Returns
    -------
    ndarray, shape (lags + 1, p, p) or (K, p, p)
    """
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


def _prior_of_prediction(model: Model, error_cov: Array) -> Gaussian | str:
    """The new state is the steady prediction of the old one, so its prior lacks that prediction's error."""
    if isinstance(model.prior, str):
        return model.prior
    prior: Any = model._layout.gaussian_prior()
    proper = ~prior.diffuse[..., None] & ~prior.diffuse[..., None, :]
    cov, std = proper * (prior.cov - error_cov), np.sqrt(variances(prior.cov) + variances(error_cov))
    std[std == 0] = 1
    root, sizes = clipped_root(cov, std)
    if sizes.min() < -1e-8:
        warn("the prior is tighter than the steady filter, so the innovation form agrees only after its first steps")
    return Gaussian(prior.mean, root @ adjoint(root), prior.diffuse)


def innovation_form(model: Model) -> Model:
    """Make the model of the same outputs whose only noise is the steady filter's innovation: their spectral factor.

    ``x[t+1] = A x[t] + K e[t]`` and ``y[t] = C x[t] + e[t]``, with ``Cov(e) = F``.

    Parameters
    ----------
    model : Model
        Constant, with a steady state.

    Returns
    -------
    Model
        With ``K F K'``, F and ``K F`` as `process_cov`, `obs_cov` and `cross_cov`, and the same likelihood.
    """
    if Process(model, "innovation_form").is_continuous:
        raise TypeError("innovation_form takes a Model: use ka.discretize first")
    steady = steady_state(model)
    n, p = model.n_states, model.n_outputs
    v = root_of(steady.innovation_cov.reshape(p, p))
    w = steady.predictor_gain.reshape(n, p) @ v
    prior = _prior_of_prediction(model, steady.predicted_cov.reshape(n, n))
    return model.replace(process_cov=w @ adjoint(w), obs_cov=v @ adjoint(v), cross_cov=w @ adjoint(v), prior=prior)
