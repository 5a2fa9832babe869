"""The components of structural time-series models."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._learning.likelihood.parameters import Between, Parameter, Positive
from .._stored import stored
from ._block import ONE, Block, Entry, Slot, Values, checked_size, fixed_number, variance_slot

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
        yield "obs_cov", (slice(0, self.outputs),) * 2, values["noise_var"][..., None] * np.eye(self.outputs)

    def arguments(self) -> dict[str, Any]:
        return {"var": self.fixed("noise_var")}

    def widened(self, outputs: Sequence[Hashable]) -> Block:
        fixed = self.fixed("noise_var")
        return Noise.of_outputs(len(outputs), None if fixed is None else np.full(len(outputs), fixed))

    @staticmethod
    def of_outputs(count: int, fixed: Array | None) -> Block:
        own = Noise(None)
        own.outputs, own.slots = (
            count,
            {"noise_var": Slot(Parameter(Positive(), (count,)), fixed, is_for_each_output=True)},
        )
        return own

    def joint_starts(self, series: Array, scales: Array) -> dict[str, tuple[list[Any], Any]]:
        return {"noise_var": ([0.1 * scales**2], 1e-3 * scales**2)}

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

    def arguments(self) -> dict[str, Any]:
        return {"var": self.fixed("level_var")}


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

    def arguments(self) -> dict[str, Any]:
        damped = self.fixed("slope_damping") or "slope_damping" in self.slots
        return {"level_var": self.fixed("level_var"), "slope_var": self.fixed("slope_var"), "damped": damped}


@stored("seasonal block")
class Seasonal(Block):
    def __init__(self, period: float, harmonics: int | None, var: float | None) -> None:
        if not (isinstance(period, int | float | np.integer | np.floating) and 2 <= period < np.inf):
            raise ValueError(f"period must be a number of steps, at least 2, not {period!r}")
        if harmonics is None and period != int(period):
            raise ValueError(f"a period of {period} is not whole, so it needs harmonics=, such as harmonics=3")
        if harmonics is not None and 2 * whole_number("harmonics", harmonics, 1) > period:
            raise ValueError(f"a period of {period} has at most {int(period // 2)} harmonics, not {harmonics}")
        self.name, self.slots, self.period = "seasonal", {"seasonal_var": variance_slot("var", var, 1)}, float(period)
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

    @cached_property
    def period(self) -> float:
        """A pickle of format version 1 has only its matrices."""
        if self.labels[0] == "seasonal" or len(self.labels) == 1:
            return len(self.labels) + 1
        return float(f"{2 * np.pi / np.arctan2(*self.transition[0, 1::-1]):.14g}")

    def arguments(self) -> dict[str, Any]:
        harmonics = None if self.labels[0] == "seasonal" else (len(self.labels) + 1) // 2
        return {"period": self.period, "harmonics": harmonics, "var": self.fixed("seasonal_var")}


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

    def arguments(self) -> dict[str, Any]:
        period = self.fixed("cycle_period") or [float(end) for end in self.bounds]
        return {"period": period, "damping": self.fixed("cycle_damping"), "var": self.fixed("cycle_var")}


@stored("period transform")
class Period(Between):
    """Searched as a frequency."""

    def value(self, free: Array, unit: Any) -> Array:
        return 1 / super().value(free, unit)

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        return super().free(1 / value, unit, closely)

    def admits(self, value: Array) -> Array:
        return super().admits(1 / np.where(value > 0, value, np.nan))
