"""The distribution that a stable model's state settles into."""

import numpy as np

from .._arrays import Array
from .covariance import adjoint, variances

# Rounding can put a unit root this far inside the circle.
MARGIN = 1e-12
# Powers of a transition that grow beyond this, in the states' own units, lose digits as they are squared.
MOST_GROWTH = 4
STATIONARY_PRIOR = 'prior="stationary"'


def noise_scales(transition: Array, process_cov: Array) -> Array:
    """The deviation (..., n) that n or more steps of noise give each state: a unit of its own, or 0 if it gets none."""
    power, cov = transition, process_cov
    for _ in range((transition.shape[-1] - 1).bit_length()):
        power, cov = power @ power, cov + power @ cov @ adjoint(power)
    return np.asarray(np.sqrt(np.abs(variances(cov))))


def _summed(power: Array, total: Array, most_growth: float = np.inf) -> tuple[Array, Array]:
    """Q + A Q A' + A² Q A²' + ... by doubling, for stacks (N, n, n); and which powers stayed below `most_growth`."""
    sound, total = np.ones(len(power), bool), total.astype(np.result_type(power, total))
    for _ in range(64):
        size = np.abs(power).max(initial=0)
        if size < 1e-10:
            break
        if size > most_growth:
            sound &= np.abs(power).max((1, 2)) <= most_growth
            power = power * sound[:, None, None]
        power, total = power @ power, total + power @ total @ np.ascontiguousarray(adjoint(power))
    return total, sound


def solve_lyapunov(transitions: Array, sources: Array, scales: Array, symmetric: bool = True) -> Array:
    """P = A P A' + Q for stacks (N or 1, n, n), in the units `scales` (N or 1, n). States of scale 0 are left out."""
    units = scales[:, :, None] * scales[:, None]
    per_scale = (scales > 0) / np.where(scales > 0, scales, 1)
    A, Q = transitions * per_scale[:, :, None] * scales[:, None], sources * per_scale[:, :, None] * per_scale[:, None]
    P, sound = _summed(A, Q, MOST_GROWTH)
    for i in np.flatnonzero(~sound):  # squaring would move close eigenvalues, but those of a triangle stay put
        from scipy.linalg import schur

        triangle, basis = schur(A[i])
        own = slice(i, i + 1) if len(A) > 1 else slice(None)
        P[own] = basis @ _summed(triangle[None], adjoint(basis) @ Q[own] @ basis)[0] @ adjoint(basis)
    return ((P + adjoint(P)) / 2 if symmetric else P) * units


def stationary_cov(transitions: Array, process_covs: Array) -> Array:
    """For stacks (N, n, n)."""
    return solve_lyapunov(transitions, process_covs, noise_scales(transitions, process_covs))


def stationary_moments(stacks: dict[str, Array], who: str = STATIONARY_PRIOR) -> tuple[Array, Array]:
    """The mean (N, n) and covariance (N, n, n), from coefficients with series and time axes. N may be 1."""
    for name in ("transition", "process_cov", "state_offset"):
        if name in stacks and stacks[name].shape[1] != 1:
            raise ValueError(
                f'prior="stationary" needs a constant {name}, but it varies in time: give a Gaussian prior'
            )
    transitions, covs = np.broadcast_arrays(stacks["transition"][:, 0], stacks["process_cov"][:, 0])
    n = transitions.shape[-1]
    radii = np.abs(np.linalg.eigvals(stacks["transition"][:, 0]) if n > 1 else stacks["transition"][:, 0, 0]).max(-1)
    if (radii >= 1 - MARGIN).any():
        which = f" of series {np.argmax(radii)}" if len(radii) > 1 else ""
        advice = ': use prior="diffuse", or mark the states that are not stationary as diffuse'
        raise ValueError(
            f"{who} needs a stable transition, but the transition{which} has an eigenvalue of modulus "
            f"{radii.max():.6g}{advice if who == STATIONARY_PRIOR else ''}"
        )
    mean: Array = np.zeros((1, n))
    if "state_offset" in stacks:
        mean = np.linalg.solve(np.eye(n) - stacks["transition"][:, 0], stacks["state_offset"][:, 0, :, None])[..., 0]
    if n == 1:
        return mean, covs / ((1 - radii) * (1 + radii))[:, None, None]
    return mean, stationary_cov(transitions, covs)
