"""The filter that a constant model settles into."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._kinds.continuous.flow import Flow, rate_of
from .._kinds.continuous.model import ContinuousModel
from .._model.covariance import adjoint, clipped_root, may_be_singular, variances
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.reversal import balancing
from .._model.stationary import noise_scales
from .._stored import stored
from .._verbs import forward
from .process import AnyModel, Process

TOLERANCE = 1e-11
MOST_STEPS = 2**21
MOST_WORK = 2e10
NO_LIMIT = (
    "the model has no steady state: the filter's covariance does not converge at a geometric rate, because a state "
    "that is not stable is never observed, or one with a unit root gets no noise"
)


@stored("steady state")
@dataclass(frozen=True)
class SteadyState:
    """The limits of the filter's gains and covariances. Each has a series axis first if the model has one.

    Attributes
    ----------
    gain : ndarray, shape (n, p)
        ``P C' F⁻¹``: how an innovation moves the estimate of the present state.
    predictor_gain : ndarray, shape (n, p)
        ``(A P C' + S) F⁻¹``: how it moves that of the next state.
    predicted_cov, filtered_cov : ndarray, shape (n, n)
        P, before a row is seen, and what is left of it after.
    innovation_cov : ndarray, shape (p, p)
        ``F = C P C' + R``.
    """

    gain: Array
    predictor_gain: Array
    predicted_cov: Array
    filtered_cov: Array
    innovation_cov: Array


def _riccati_solution(model: Model, scales: Array) -> Array | None:
    """SciPy's stabilising solution, found in the states' and outputs' own units, if it finds one."""
    from scipy.linalg import solve_discrete_are

    C = model.observation * scales
    units = np.sqrt((np.abs(C) ** 2).sum(1) + variances(model.obs_cov))
    units[units == 0] = 1
    A, C = model.transition * scales / scales[:, None], C / units[:, None]
    Q, R = model.process_cov / np.outer(scales, scales), model.obs_cov / np.outer(units, units)
    S = None if model.cross_cov is None else model.cross_cov / np.outer(scales, units)
    try:
        with np.errstate(all="ignore"):
            solution = solve_discrete_are(adjoint(A), adjoint(C), Q, R, s=S)
        root = clipped_root(solution * np.outer(scales, scales), scales)[0]
    except (ValueError, Warning):
        return None
    return np.asarray(root @ adjoint(root))


def _after(model: Model, cov: Array, steps: int) -> Array:
    """The predicted covariance after so many complete rows."""
    zeros = np.broadcast_to(0.0, (steps, model.n_outputs))
    result = forward.forecast(model.replace(prior=Gaussian(0, cov)), zeros, 1, of="state").cov
    return np.asarray(result)[..., 0, :, :]


def _limit(model: Model) -> Array:
    """The filter itself has the last word: it handles the singular problems, and it shows a limit to be one."""
    noise = noise_scales(model.transition, model.process_cov)
    scales = np.where(noise > 0, noise, 1)
    guess, start = _riccati_solution(model, scales), np.diag(scales**2)
    # With no solution to check, two starts must reach the same one.
    covs = np.stack([start, 4 * start] if guess is None else [guess, guess])
    steps = 16
    while steps <= MOST_STEPS and steps * (model.n_states + model.n_outputs) ** 3 <= MOST_WORK:
        try:
            before, covs = covs[0], _after(model, covs, steps)
        except ValueError:
            break
        size = np.sqrt(np.maximum(variances(covs[0]), 1e-4 * noise**2))
        if (np.abs(covs - before) <= TOLERANCE * np.outer(size, size)).all():
            return np.asarray(covs[0])
        steps *= 4
    raise ValueError(NO_LIMIT)


def _of_one(model: Model) -> tuple[Array, ...]:
    P, p = _limit(model), model.n_outputs
    model = model.replace(prior=Gaussian(0, P))
    impulses = np.eye(p)[:, None]  # p series of one row: their estimates are the gains' columns
    filtered: Any = forward.filter(model, impulses)
    predicted = forward.forecast(model, impulses, 1, of="state", cov=None)
    outputs: Any = forward.predict(model, impulses[0], of="observation")
    return filtered.mean[:, 0].T, predicted.mean[:, 0].T, P, filtered.cov[0, 0].copy(), outputs.cov[0]


def _of_kalman_bucy(own: Process) -> SteadyState:
    """SciPy's solution of A P + P A' + Q = K R K', after Newton's steps have shown it to be one."""
    from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

    if may_be_singular(own.R):
        raise ValueError("the steady state of a ContinuousModel needs a positive definite obs_cov")
    whitening = balancing(np.linalg.cholesky(own.R))
    noise = noise_scales(*Flow(own.A, own.Q).over(np.array(1 / (rate_of(own.A) or 1))))
    scales = np.where(noise > 0, noise, 1)
    A, C, S = own.A * scales / scales[:, None], whitening @ own.C * scales, own.S @ adjoint(whitening) / scales[:, None]
    Q = own.Q / np.outer(scales, scales)
    with np.errstate(all="ignore"), suppress(ValueError):
        P = solve_continuous_are(adjoint(A), adjoint(C), Q, np.eye(own.p), s=S)
        for _ in range(5):
            K = P @ adjoint(C) + S
            if np.linalg.eigvals(A - K @ C).real.max() >= 0:
                break
            change = solve_continuous_lyapunov(A - K @ C, K @ adjoint(K) - A @ P - P @ adjoint(A) - Q)
            P, size = P + change, np.sqrt(np.maximum(variances(P), 1e-4 * variances(P).max() + TOLERANCE))
            if (np.abs(change) <= 100 * TOLERANCE * np.outer(size, size)).all():
                root = clipped_root(P * np.outer(scales, scales), scales)[0]
                gain, P = scales[:, None] * (P @ adjoint(C) + S) @ whitening, root @ adjoint(root)
                return SteadyState(gain, gain.copy(), P, P.copy(), own.R.copy())
    raise ValueError(NO_LIMIT)


def steady_state(model: AnyModel) -> SteadyState:
    """Find the gain and the covariances that the filter converges to on data with no gaps.

    Parameters
    ----------
    model : Model or ContinuousModel
        Its matrices must be constant in time. The prior, offsets and inputs play no part. A ContinuousModel's filter
        is Kalman and Bucy's, which sees all of Y: both gains are ``(P C' + S) R⁻¹``, both covariances are P, and the
        innovations have the intensity R.

    Returns
    -------
    SteadyState

    Raises
    ------
    ValueError
        If the filter has no such limit.
    """
    if isinstance(model, ContinuousModel):
        unforced = model.replace(state_offset=None, obs_offset=None, state_input=None, obs_input=None, prior="diffuse")
        return _of_kalman_bucy(Process(unforced, "a steady state"))
    if not isinstance(model, Model):
        raise TypeError(f"steady_state takes a Model or a ContinuousModel, not a {type(model).__name__}")
    names = ("transition", "observation", "process_cov", "obs_cov", "cross_cov")
    stacks = {name: stack for name, stack in model._layout.stacks.items() if name in names}
    for name, stack in stacks.items():
        if stack.shape[1] != 1 or any(entries.coefficient == name for entries in model._layout.undefined):
            raise ValueError(f"a steady state needs a constant, finite {name}, but this one varies in time or has NaN")
    count = max(map(len, stacks.values()))
    results = []
    for i in range(count):
        own: dict[str, Any] = {name: stack[i % len(stack), 0] for name, stack in stacks.items()}
        try:
            results.append(_of_one(Model(**own)))
        except ValueError as error:
            raise ValueError(f"series {i}: {error}" if count > 1 else str(error)) from None
    if all(np.ndim(getattr(model, name)) < 4 for name in stacks):
        return SteadyState(*results[0])
    return SteadyState(*map(np.stack, zip(*results, strict=True)))
