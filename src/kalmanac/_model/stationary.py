"""The distribution that a stable model's state settles into."""

import numpy as np

from .._arrays import Array
from .covariance import adjoint, variances

# Rounding can put a unit root this far inside the circle.
MARGIN = 1e-12
STATIONARY_PRIOR = 'prior="stationary"'


def noise_scales(transition: Array, process_cov: Array) -> Array:
    """The deviation (n,) that n or more steps of noise give each state: a unit of its own, or 0 if it gets none."""
    power, cov = transition, process_cov
    for _ in range((len(transition) - 1).bit_length()):
        power, cov = power @ power, cov + power @ cov @ adjoint(power)
    return np.asarray(np.sqrt(np.abs(variances(cov))))


def stationary_cov(transition: Array, process_cov: Array) -> Array:
    """The solution of P = A P A' + Q, found in the states' own units."""
    from scipy.linalg import solve_discrete_lyapunov

    scales = noise_scales(transition, process_cov)
    moved = np.ix_(scales > 0, scales > 0)
    cov, scales = np.zeros(process_cov.shape, np.result_type(transition, process_cov)), scales[scales > 0]
    if len(scales):
        units = np.outer(scales, scales)
        solution = solve_discrete_lyapunov(transition[moved] * scales / scales[:, None], process_cov[moved] / units)
        cov[moved] = (solution + adjoint(solution)) / 2 * units
    return cov


def stationary_moments(stacks: dict[str, Array], who: str = STATIONARY_PRIOR) -> tuple[Array, Array]:
    """The mean (N, n) and covariance (N, n, n), from coefficients with series and time axes. N may be 1."""
    for name in ("transition", "process_cov", "state_offset"):
        if name in stacks and stacks[name].shape[1] != 1:
            raise ValueError(
                f'prior="stationary" needs a constant {name}, but it varies in time: give a Gaussian prior'
            )
    transitions, covs = np.broadcast_arrays(stacks["transition"][:, 0], stacks["process_cov"][:, 0])
    radii = np.abs(np.linalg.eigvals(stacks["transition"][:, 0])).max(-1)
    if (radii >= 1 - MARGIN).any():
        which = f" of series {np.argmax(radii)}" if len(radii) > 1 else ""
        advice = ': use prior="diffuse", or mark the states that are not stationary as diffuse'
        raise ValueError(
            f"{who} needs a stable transition, but the transition{which} has an eigenvalue of modulus "
            f"{radii.max():.6g}{advice if who == STATIONARY_PRIOR else ''}"
        )
    n = transitions.shape[-1]
    offsets = stacks["state_offset"][:, 0] if "state_offset" in stacks else np.zeros((1, n))
    mean = np.linalg.solve(np.eye(n) - stacks["transition"][:, 0], offsets[..., None])[..., 0]
    return mean, np.array([stationary_cov(*pair) for pair in zip(transitions, covs, strict=True)]).reshape(-1, n, n)
