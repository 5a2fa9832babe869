"""Georgiou and Lindquist's reversal of one step, by the orthogonal completion of its balanced form."""

import numpy as np

from .._arrays import Array, first_true
from .covariance import adjoint, beside, correlations, variances

# A state covariance whose correlations have a smaller eigenvalue would leave fewer than seven digits.
DEFINITE = 1e-9


def definite_root(cov: Array, who: str, first_step: int | None = None, times: Array | None = None) -> Array:
    """The lower triangular L with L L' = cov. With `first_step`, the last leading axis is time."""
    scaled = correlations(cov)
    if (bad := ~(np.linalg.eigvalsh(scaled)[..., 0] > DEFINITE)).any():
        where = "" if first_step is None else f" at step {first_true(bad)[-1] + first_step}"
        where = where if times is None else f" at t={times[first_true(bad)[-1]]:.10g}"
        raise ValueError(
            f"{who} needs a positive definite state covariance, but{where or ' the stationary one'}"
            f"{' it' if where else ''} is singular, or nearly: the noise does not reach every direction of the state"
        )
    return np.sqrt(variances(cov))[..., None] * np.linalg.cholesky(scaled)


def balancing(root: Array) -> Array:
    """L⁻¹, found in the states' own units."""
    std = np.linalg.norm(root, axis=-1)
    return np.linalg.inv(root / std[..., None]) / std[..., None, :]


def complete(rows: Array) -> Array:
    """An orthogonal matrix (m, m) whose first n rows are L⁻¹ `rows` (n, m), for the triangular root L of their
    squares."""
    basis, triangle = np.linalg.qr(adjoint(rows), mode="complete")
    pivots = np.diagonal(triangle, axis1=-2, axis2=-1)
    basis[..., : pivots.shape[-1]] *= (pivots / np.abs(pivots))[..., None, :]
    return adjoint(basis)


def reversed_step(A: Array, C: Array, noise_root: Array, root: Array, next_root: Array) -> dict[str, Array]:
    """Regress (x, y) on the next state. The roots are of the joint noise and of the two states' covariances.

    The sources of x and of the noise are turned so that the first n make the next state. The rest are the backward
    noise, so nothing is subtracted.
    """
    n = A.shape[-1]
    turn = adjoint(complete(beside(A @ root, noise_root[..., :n, :])))
    state, cells = beside(root, 0 * noise_root[..., :n, :]) @ turn, beside(C @ root, noise_root[..., n:, :]) @ turn
    whitening, w, v = balancing(next_root), state[..., n:], cells[..., n:]
    return {
        "transition": state[..., :n] @ whitening,
        "observation": cells[..., :n] @ whitening,
        "process_cov": w @ adjoint(w),
        "obs_cov": v @ adjoint(v),
        "cross_cov": w @ adjoint(v),
    }
