"""The components of structural time-series models."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from .._arrays import Array, as_numbers, as_reals, frozen_copy, whole_number
from .._data.panel import Panel
from .._learning.likelihood.parameters import Between, Parameter, Positive
from .._stored import stored
from .._tables import is_pandas
from ._block import ONE, Block, Entry, Slot, Values, checked_size, fixed_number, variance_slot
from ._sum import Components

DAMPING = Parameter(Between(0.0, 1.0))
SECOND, BOTH = slice(1, 2), slice(0, 2)


def _rotation(angle: Array) -> Array:
    """(..., 2, 2) from (..., 1)"""
    return np.cos(angle)[..., None] * np.eye(2) + np.sin(angle)[..., None] * [[0, 1], [-1, 0]]


@stored("noise block")
class Noise(Block):
    def __init__(self, var: float | None) -> None:
        self.name, self.labels, self.slots = "noise", (), {"noise_var": variance_slot("var", var, 0.3, 0.5)}
        self.transition, self.observation, self.flat = np.zeros((0, 0)), np.zeros(0), np.zeros(0)

    def entries(self, values: Values) -> Iterator[Entry]:
        yield "obs_cov", (ONE, ONE), values["noise_var"][..., None]

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        return {"noise_var": [1.0]}


@stored("level block")
class Level(Block):
    def __init__(self, var: float | None) -> None:
        self.name, self.labels, self.slots = "level", ("level",), {"level_var": variance_slot("var", var)}
        self.transition, self.observation, self.flat = np.eye(1), np.ones(1), np.ones(1)

    def entries(self, values: Values) -> Iterator[Entry]:
        yield "process_cov", (ONE, ONE), values["level_var"][..., None]

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        return {"level_var": [0.2, 0.01, 5.0, 3 / series.shape[1] ** 2]}


@stored("trend block")
class Trend(Block):
    ruggedness = 3

    def __init__(self, level_var: float | None, slope_var: float | None, damped: bool | float) -> None:
        self.name, self.labels = "trend", ("level", "slope")
        self.slots = {
            "level_var": variance_slot("level_var", level_var),
            "slope_var": variance_slot("slope_var", slope_var, *((100, 4) if damped is False else (1, 2))),
        }
        if damped is not False:
            self.slots["slope_damping"] = Slot(
                DAMPING, None if damped is True else fixed_number("damped", damped, 0, 1)
            )
        self.transition, self.observation = np.array([[1.0, 1], [0, damped is False]]), np.array([1.0, 0])
        self.flat = np.array([1.0, damped is False])

    def entries(self, values: Values) -> Iterator[Entry]:
        yield "process_cov", (ONE, ONE), values["level_var"][..., None]
        yield "process_cov", (SECOND, SECOND), values["slope_var"][..., None]
        if (damping := values.get("slope_damping")) is not None:
            yield "transition", (SECOND, SECOND), damping[..., None]
            yield "prior_cov", (SECOND, SECOND), (values["slope_var"] / (1 - damping**2))[..., None]

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        slopes = [1e-3, 0.1, 100 / series.shape[1] ** 4]
        return {"level_var": [0.1, 3.0, 1e-3], "slope_var": slopes, "slope_damping": [0.9, 0.5, 0.99]}


@stored("seasonal block")
class Seasonal(Block):
    def __init__(self, period: float, harmonics: int | None, var: float | None) -> None:
        self.name, self.slots = "seasonal", {"seasonal_var": variance_slot("var", var, 1)}
        if harmonics is None:  # the last period - 1 effects, whose sum with the next is noise
            size = checked_size(f"a period of {period}", int(period) - 1, "give harmonics=, such as harmonics=10")
            self.transition, self.observation, self.noisy = np.eye(size, k=-1), np.eye(1, size)[0], 1
            self.transition[0] = -1
            self.labels = ("seasonal", *(f"seasonal_lag{lag}" for lag in range(1, size)))
        else:  # a harmonic that alternates in sign has no sine
            size = self.noisy = checked_size(
                "seasonal", 2 * harmonics - (2 * harmonics == period), "take fewer harmonics"
            )
            turns = _rotation(2 * np.pi * (np.arange(1, harmonics + 1)[:, None] / period))  # a shared one is exactly so
            whole = np.einsum("kij,kl->kilj", turns, np.eye(harmonics)).reshape(2 * harmonics, -1)
            self.transition, self.observation = (
                np.where(np.abs(whole) < 1e-15, 0, whole)[:size, :size],
                1.0 - np.arange(size) % 2,
            )
            self.labels = tuple(f"seasonal_{kind}{k + 1}" for k in range(harmonics) for kind in ("cos", "sin"))[:size]
        self.flat = np.ones(size)

    def entries(self, values: Values) -> Iterator[Entry]:
        yield "process_cov", (slice(0, self.noisy),) * 2, values["seasonal_var"][..., None] * np.eye(self.noisy)

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        return {"seasonal_var": [share / self.noisy**2 for share in (0.03, 1.0)]}


@stored("cycle block")
class Cycle(Block):
    ruggedness, needs_climbing = 8, True

    def __init__(self, period: Any, damping: float | None, var: float | None) -> None:
        bounds = period if isinstance(period, tuple | list) else (2.0, 1e4)
        if len(bounds) != 2 or not 2 <= bounds[0] < bounds[1] < np.inf:
            raise ValueError(f"a range of periods must be (low, high), with 2 <= low < high, not {period!r}")
        self.name, self.labels, self.bounds = "cycle", ("cycle", "cycle_quadrature"), bounds
        self.slots = {
            "cycle_period": Slot(
                Parameter(Period(1 / bounds[1], 1 / bounds[0])),
                None if bounds is period else fixed_number("period", period, 2, np.inf),
            ),
            "cycle_damping": Slot(DAMPING, fixed_number("damping", damping, 0, 1)),
            "cycle_var": variance_slot("var", var, 1e-6),
        }
        self.transition, self.observation, self.flat = np.zeros((2, 2)), np.array([1.0, 0]), np.zeros(2)

    def entries(self, values: Values) -> Iterator[Entry]:
        damping, noise = values["cycle_damping"][..., None], values["cycle_var"][..., None] * np.eye(2)
        yield "transition", (BOTH, BOTH), damping * _rotation(2 * np.pi / values["cycle_period"])
        yield "process_cov", (BOTH, BOTH), noise
        yield "prior_cov", (BOTH, BOTH), noise / (1 - damping**2)

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        """The periodogram's highest peaks, of the data and of their differences, and then a spread of periods."""
        steps = series.shape[1]
        periods = np.geomspace(
            1.02 * self.bounds[0], max(1.03 * self.bounds[0], min(0.98 * self.bounds[1], steps / 2)), 200
        )
        size, peaks = 4 * steps, []
        for values in (
            series - np.nansum(series, 1, keepdims=True) / np.isfinite(series).sum(1, keepdims=True),
            np.diff(series),
        ):
            power = np.abs(np.fft.rfft(np.nan_to_num(values), size))[:, np.round(size / periods).astype(int)]
            peaks.append(periods[power.argmax(1), None])
        return {
            "cycle_period": [*peaks, *periods[[100, 30, 170, 65, 135, 5]]],
            "cycle_damping": [0.9],
            "cycle_var": [0.3],
        }


@stored("period transform")
class Period(Between):
    """Searched as a frequency."""

    def value(self, free: Array, unit: Any) -> Array:
        return 1 / super().value(free, unit)

    def free(self, value: Array, unit: Any) -> Array:
        return super().free(1 / value, unit)


@stored("regression block")
class Regression(Block):
    is_named = False  # its regressors are columns of a Panel that it has not seen yet

    def __init__(self, regressors: Any, drifting: bool, var: Any) -> None:
        names = (regressors,) if isinstance(regressors, str) else regressors
        self.is_named = isinstance(names, list | tuple) and bool(names) and all(isinstance(name, str) for name in names)
        array = np.empty((0, len(names))) if self.is_named else as_numbers("the regressors", regressors)
        if array.ndim not in (1, 2, 3) or array.dtype.kind == "c" or not (array.size or self.is_named):
            raise ValueError(f"the regressors must be real, with shape (T,), (T, k) or (N, T, k), not {array.shape}")
        self.observation = frozen_copy(array[:, None] if array.ndim == 1 else array)
        size = checked_size(
            "the regression", self.observation.shape[-1], "its rows are steps, and its columns regressors"
        )
        self.index = regressors.index if is_pandas(regressors) else None
        self.columns = tuple(map(str, regressors.columns)) if hasattr(regressors, "columns") else None
        self.columns = tuple(names) if self.is_named else self.columns
        named = size == 1 and getattr(regressors, "name", None) is not None
        self.labels = self.columns or (
            (str(regressors.name),) if named else tuple(f"regression{i}" for i in range(size))
        )
        self.name, self.transition, self.flat, self.slots = "regression", np.eye(size), np.ones(size), {}
        if drifting or var is not None:
            fixed = None if var is None else np.broadcast_to(as_reals("var", var), size)
            if fixed is not None and not (np.isfinite(fixed) & (fixed >= 0)).all():
                raise ValueError(f"var must be finite and not negative, not {var!r}")
            self.slots = {"regression_var": Slot(Parameter(Positive(), (size,)), fixed)}

    def entries(self, values: Values) -> Iterator[Entry]:
        if self.slots:
            size = len(self.labels)
            yield "process_cov", (slice(0, size),) * 2, values["regression_var"][..., None] * np.eye(size)

    def given(self, y: Any) -> Block:
        if not self.is_named:
            return self
        if not isinstance(y, Panel):
            raise ValueError(
                f"the regression names the columns {list(self.labels)}, so the data must be a Panel that has them"
            )
        own = copy(self)
        own.is_named, own.observation = False, frozen_copy(y._columns(self.labels, "the regression"))
        return own

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        return {"regression_var": [0.01, 1.0]}


def noise(var: float | None = None, *, name: str | None = None) -> Components:
    """White noise on the observations.

    Parameters
    ----------
    var : float, optional
        ``noise_var``.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Noise(var), name)


def level(var: float | None = None, *, name: str | None = None) -> Components:
    """A random walk. With ``var=0`` it is an unknown constant.

    Parameters
    ----------
    var : float, optional
        ``level_var``, the variance of a step.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Level(var), name)


def trend(
    level_var: float | None = None,
    slope_var: float | None = None,
    *,
    damped: bool | float = False,
    smooth: bool = False,
    name: str | None = None,
) -> Components:
    """A level that moves by a slope, each with noise of its own.

    Parameters
    ----------
    level_var, slope_var : float, optional
    damped : bool or float
        Let the slope decay by the factor ``slope_damping`` at each step: True learns it, and a number fixes it.
        The slope then starts from its stationary distribution.
    smooth : bool
        Fix `level_var` at 0.
    name : str, optional

    Returns
    -------
    Components
    """
    if smooth and level_var:
        raise ValueError(f"a smooth trend has no level_var, but it was given {level_var!r}")
    damping = bool(damped) if isinstance(damped, bool | np.bool_) else damped
    return Components._of(Trend(0.0 if smooth else level_var, slope_var, damping), name)


def seasonal(
    period: float, harmonics: int | None = None, var: float | None = None, *, name: str | None = None
) -> Components:
    """A pattern that repeats, and may change slowly.

    Parameters
    ----------
    period : float
        In steps; at least 2.
    harmonics : int, optional
        Use so many pairs of sines and cosines, up to half the period. Without it each season has an effect of its own
        (the dummy form), and the period must be whole.
    var : float, optional
        ``seasonal_var``.
    name : str, optional

    Returns
    -------
    Components
    """
    if not (isinstance(period, int | float | np.integer | np.floating) and 2 <= period < np.inf):
        raise ValueError(f"period must be a number of steps, at least 2, not {period!r}")
    if harmonics is None and period != int(period):
        raise ValueError(f"a period of {period} is not whole, so it needs harmonics=, such as harmonics=3")
    if harmonics is not None and 2 * whole_number("harmonics", harmonics, 1) > period:
        raise ValueError(f"a period of {period} has at most {int(period // 2)} harmonics, not {harmonics}")
    return Components._of(Seasonal(period, harmonics, var), name)


def cycle(
    period: float | tuple[float, float] | None = None,
    damping: float | None = None,
    var: float | None = None,
    *,
    name: str | None = None,
) -> Components:
    """A damped oscillation that noise keeps going. It starts from its stationary distribution.

    Parameters
    ----------
    period : float or (low, high), optional
        ``cycle_period``, in steps, or the range in which to learn it. The default is from 2 to 10,000.
    damping : float, optional
        ``cycle_damping``, between 0 and 1.
    var : float, optional
        ``cycle_var``, the variance of the noise.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Cycle(period, damping, var), name)


def regression(regressors: Any, drifting: bool = False, var: Any = None, *, name: str | None = None) -> Components:
    """A linear effect of known series. Its coefficients are flat states, which `smooth` estimates.

    Parameters
    ----------
    regressors : array_like, shape (T,), (T, k) or (N, T, k), or names
        Names are columns of the `Panel` that is fitted. A DataFrame's columns label the states. Rows beyond
        the data's serve `Fit.forecast`. NaN is allowed where the observation is missing.
    drifting : bool
        Let each coefficient be a random walk, and learn their variances, ``regression_var`` (k,).
    var : float or array_like of shape (k,), optional
        Fix those variances instead.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Regression(regressors, drifting, var), name)
