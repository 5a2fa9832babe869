"""Ready models in continuous time. Add them to make their sum.

Each takes `obs_cov`, which is 0 by default, and by keyword any other argument of `ContinuousModel`, such as `prior`,
`obs_offset` or `unit`.
"""

import math
import numbers
from typing import Any

import numpy as np

from ._arrays import whole_number
from ._kinds.continuous.model import ContinuousModel
from ._memory import check_room

__all__ = [
    "constant_acceleration",
    "constant_velocity",
    "integrated_wiener",
    "matern32",
    "matern52",
    "ornstein_uhlenbeck",
    "oscillator",
]

DERIVATIVES = ("position", "velocity", "acceleration")

MOST_ORDER = 100


def _size(name: str, value: Any, zero: bool = False) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value) and (float(value) > 0 or (zero and value == 0))):
        raise ValueError(
            f"{name} must be a finite number {'that is not negative' if zero else 'above 0'}, not {value!r}"
        )
    return float(value)


def _driven(
    coefficients: list[float], intensity: float, obs_cov: Any, options: dict[str, Any], axes: int = 1
) -> ContinuousModel:
    """The n-th derivative of x, plus these multiples of the lower ones, is white noise."""
    n = len(coefficients)
    drift = np.eye(n, k=1)
    drift[-1] -= coefficients
    names = [DERIVATIVES[i] if i < 3 else f"derivative{i}" for i in range(n)]
    arguments: dict[str, Any] = {
        "drift": np.kron(drift, np.eye(axes)),
        "observation": np.eye(axes, n * axes),
        "process_cov": np.repeat(intensity * np.eye(n)[-1], axes),
        "prior": "stationary" if all(coefficients) else "diffuse",
        "states": names if axes == 1 else [f"{name}{axis}" for name in names for axis in range(axes)],
    }
    return ContinuousModel(obs_cov=obs_cov, **arguments | options)


def _matern(n: int, var: float, scale: float, obs_cov: Any, options: dict[str, Any]) -> ContinuousModel:
    """(d/dt + rate)^n x is white noise."""
    rate = math.sqrt(2 * n - 1) / _size("scale", scale)
    intensity = _size("var", var, True) * (2 * rate) ** (2 * n - 1) / math.comb(2 * n - 2, n - 1)
    return _driven([math.comb(n, i) * rate ** (n - i) for i in range(n)], intensity, obs_cov, options)


def ornstein_uhlenbeck(var: float, scale: float, obs_cov: Any = 0, **options: Any) -> ContinuousModel:
    """Make the stationary process with autocovariance ``var exp(-|t| / scale)``.

    Parameters
    ----------
    var, scale : float
    obs_cov : float or array_like, shape (T,)

    Returns
    -------
    ContinuousModel
        With 1 state.
    """
    return _matern(1, var, scale, obs_cov, options)


def matern32(var: float, scale: float, obs_cov: Any = 0, **options: Any) -> ContinuousModel:
    """Make the Matérn 3/2 process, with autocovariance ``var (1 + r) exp(-r)`` for ``r = √3 |t| / scale``.

    Parameters
    ----------
    var, scale : float
    obs_cov : float or array_like, shape (T,)

    Returns
    -------
    ContinuousModel
        With 2 states: the process and its derivative.
    """
    return _matern(2, var, scale, obs_cov, options)


def matern52(var: float, scale: float, obs_cov: Any = 0, **options: Any) -> ContinuousModel:
    """Make the Matérn 5/2 process, with autocovariance ``var (1 + r + r²/3) exp(-r)`` for ``r = √5 |t| / scale``.

    Parameters
    ----------
    var, scale : float
    obs_cov : float or array_like, shape (T,)

    Returns
    -------
    ContinuousModel
        With 3 states: the process and two derivatives.
    """
    return _matern(3, var, scale, obs_cov, options)


def oscillator(var: float, frequency: float, damping: float, obs_cov: Any = 0, **options: Any) -> ContinuousModel:
    """Make the stationary oscillator ``x'' + 2 damping ω x' + ω² x = noise``, where ``ω = 2π frequency``.

    Parameters
    ----------
    var : float
        Of x.
    frequency : float
        Without damping, in cycles per unit of time.
    damping : float
        1 is critical.
    obs_cov : float or array_like, shape (T,)

    Returns
    -------
    ContinuousModel
        With 2 states: x and its derivative.
    """
    omega = 2 * math.pi * _size("frequency", frequency)
    friction = 2 * _size("damping", damping) * omega
    return _driven([omega**2, friction], 2 * friction * omega**2 * _size("var", var, True), obs_cov, options)


def integrated_wiener(
    order: int, intensity: float, obs_cov: Any = 0, *, axes: int = 1, **options: Any
) -> ContinuousModel:
    """Make a Wiener process that is integrated `order` times, with a flat prior.

    Parameters
    ----------
    order : int
    intensity : float
        The variance that the highest derivative gains in a unit of time.
    obs_cov : array_like, shape (..., axes, axes)
    axes : int
        How many independent copies, such as 2 for a plane.

    Returns
    -------
    ContinuousModel
        With ``(order + 1) axes`` states: all positions, then all velocities, and so on. It observes the positions.
    """
    if whole_number("order", order) > MOST_ORDER:
        raise ValueError(f"order must be at most {MOST_ORDER}, not {order}")
    check_room("the model", 8 * ((order + 1) * whole_number("axes", axes, 1)) ** 2)
    still = [0.0] * (order + 1)
    return _driven(still, _size("intensity", intensity, True), obs_cov, options, axes)


def constant_velocity(intensity: float, obs_cov: Any = 0, *, axes: int = 1, **options: Any) -> ContinuousModel:
    """Make the `integrated_wiener` process of order 1, whose velocity is a random walk.

    Parameters
    ----------
    intensity, obs_cov, axes
        As for `integrated_wiener`.

    Returns
    -------
    ContinuousModel
    """
    return integrated_wiener(1, intensity, obs_cov, axes=axes, **options)


def constant_acceleration(intensity: float, obs_cov: Any = 0, *, axes: int = 1, **options: Any) -> ContinuousModel:
    """Make the `integrated_wiener` process of order 2, whose acceleration is a random walk.

    Parameters
    ----------
    intensity, obs_cov, axes
        As for `integrated_wiener`.

    Returns
    -------
    ContinuousModel
    """
    return integrated_wiener(2, intensity, obs_cov, axes=axes, **options)
