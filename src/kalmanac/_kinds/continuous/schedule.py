"""The coefficients of a continuous model that change with time: functions of it, or constants between breaks."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._arrays import Array, as_numbers, first_true, frozen_copy
from ..._data.times import join_times, read_times, step_lengths
from ..._model.covariance import checked_covariance
from ..._model.model import Model
from ..._model.shapes import AXES, counted, read_coefficient


class Curve(ABC):
    """A function of time that is much cheaper for many times at once."""

    shape: tuple[int, ...]

    @abstractmethod
    def at(self, times: Array) -> Array: ...

    def __call__(self, time: float) -> Array:
        return self.at(np.array([time], float))[0]


def clock_of(times: Array, seconds: float | None) -> Array:
    """Dates count the model's units from the start of 1970, in UTC."""
    if times.dtype.kind not in "mM":
        return times.astype(float)
    return step_lengths(np.stack([np.zeros_like(times), times], -1), seconds, in_order=False)[..., 0]


def public_name(name: str) -> str:
    return name.replace("transition", "drift")


def check_covariances(name: str, covs: Array, times: Array) -> Array:
    """An error names the first time."""
    try:
        return checked_covariance(name, covs)
    except ValueError:
        for cov, time in zip(covs, times, strict=True):
            checked_covariance(f"at t={time:.10g}, {name}", cov)
        raise


def _read_breaks(breaks: Any) -> Array:
    own = np.atleast_1d(read_times(breaks, "breaks"))
    if own.ndim != 1 or (own[1:] <= own[:-1]).any():
        raise ValueError(f"breaks must be a list of increasing times, not {breaks!r}")
    return own.copy()


class Schedule:
    """`changing` has each function, and each stack with an entry for every piece between the breaks. `stand_ins` has
    all the coefficients, with a harmless constant for those."""

    def __init__(self, given: dict[str, Any], breaks: Any, seconds: float | None) -> None:
        self.breaks = None if breaks is None else _read_breaks(breaks)
        self.cuts = np.empty(0) if self.breaks is None else clock_of(self.breaks, seconds)
        self.seconds, self.sizes = seconds, dict[str, int]()
        self.changing: dict[str, Any] = {name: value for name, value in given.items() if callable(value)}
        if self.breaks is not None or self.changing:
            self._measure({name: value for name, value in given.items() if value is not None})
        self.stand_ins = given | {name: np.zeros(self.shape_of(name)) for name in self.changing}
        if self.changing.keys() & {"process_cov", "obs_cov"} and given["cross_cov"] is not None:
            constant = read_coefficient("cross_cov", self.stand_ins["cross_cov"], self.sizes)
            self.changing.setdefault("cross_cov", np.broadcast_to(constant, (len(self.cuts) + 1, *constant.shape)))
            self.stand_ins["cross_cov"] = 0 * constant  # it is too large for their zeros

    def shape_of(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in AXES[name])

    def _measure(self, given: dict[str, Any]) -> None:
        """A function is called only if the constants leave a size open."""
        for name in ("transition", "observation", "state_input", "obs_input"):
            value = given.get(name)
            if value is None or (callable(value) and (name == "transition" or self.sizes.keys() >= set(AXES[name]))):
                continue
            read_coefficient(name, self._probe(name) if callable(value) else self._as_stack(name, value), self.sizes)
        for name in () if self.breaks is None else given.keys() - self.changing.keys():
            array, pieces = read_coefficient(name, self._as_stack(name, given[name]), self.sizes), len(self.cuts) + 1
            if array.ndim == len(AXES[name]):
                continue
            if array.shape[: -len(AXES[name])] != (pieces,) or not np.isfinite(array).all():
                raise ValueError(
                    f"{name} has shape {array.shape}, but with {counted(pieces - 1, 'break')} it must be finite, and "
                    f"constant or with a first axis of {pieces}"
                )
            self.changing[name] = frozen_copy(array)
        if stacks := {name: value for name, value in self.changing.items() if not callable(value)}:
            covs: dict[str, Any] = {name: stacks.get(name, 0) for name in ("process_cov", "obs_cov")}
            Model(transition=np.eye(self.sizes["n"]), observation=np.zeros(self.shape_of("observation")), **covs)

    def _as_stack(self, name: str, value: Any) -> Any:
        """With one state, a drift or an observation may be a number for each piece."""
        is_short = self.breaks is not None and np.shape(value) == (len(self.cuts) + 1,)
        has_one_state = name == "transition" or (name == "observation" and self.sizes.get("n") == 1)
        return np.reshape(value, (-1, 1, 1)) if is_short and has_one_state else value

    def _probe(self, name: str) -> Any:
        function, time = self.changing[name], np.append(self.cuts, 0.0)[0]
        if isinstance(function, Curve):
            return np.zeros(function.shape)
        try:
            with np.errstate(all="ignore"):
                return function(time)
        except Exception as error:
            raise ValueError(
                f"{name}({time}) raised {error!r}. It is called there to find its shape: give breaks=[t] with a time "
                "at which it is defined"
            ) from error

    def clock(self, times: Array, seconds: float | None) -> Array:
        if self.breaks is not None and len(self.breaks):
            join_times(self.breaks[:1], times.ravel()[:1])
            if self.breaks.dtype.kind in "mM" and seconds != self.seconds:
                raise ValueError("a model whose breaks are dates takes no other unit than its own")
        return clock_of(times, seconds)

    def _expanded(self, name: str, values: list[Any]) -> Array:
        """Each value may be in any shorthand. Where all are in the same one, only the first need be read."""
        shape, first = self.shape_of(name), read_coefficient(name, values[0], dict(self.sizes))
        if first.shape != shape:
            raise ValueError(f"{name} has shape {first.shape}, but it must be {shape}")
        try:
            stack = as_numbers(name, values)
        except ValueError:
            return np.stack([self._expanded(name, [value])[0] for value in values])
        if stack[0].size == first.size:
            return stack.reshape(-1, *shape)
        if name.endswith("cov") and name != "cross_cov":
            return np.where(np.eye(shape[0], dtype=bool), stack.reshape(len(stack), 1, -1), 0)
        return np.broadcast_to(stack.reshape(-1, *(1,) * len(shape)), (len(stack), *shape))

    def _call(self, name: str, times: Array) -> Array:
        function, values = self.changing[name], list[Any]()
        if isinstance(function, Curve):
            return function.at(times)
        try:
            for time in times.tolist():
                value = function(time)
                values.append(value.copy() if isinstance(value, np.ndarray) else value)
        except Exception as error:
            raise ValueError(f"{public_name(name)}({times[len(values)]:.10g}) raised {error!r}") from error
        try:
            stack = self._expanded(name, values) + 0.0
        except ValueError as error:
            raise ValueError(public_name(f"as a function returns it, {error}")) from None
        if not np.isfinite(stack).all():
            place = first_true(~np.isfinite(stack))
            raise ValueError(f"{public_name(name)}({times[place[0]]:.10g}) has {stack[place]}: it must be finite")
        return check_covariances(name, stack, times) if name in ("process_cov", "obs_cov") else stack

    def values(self, names: Any, times: Array) -> dict[str, Array]:
        """Of those coefficients that change, (*times.shape, ...). At a break the later piece holds."""
        found = {}
        for name in (name for name in names if name in self.changing):
            own = self.changing[name]
            if not callable(own):
                found[name] = own[np.searchsorted(self.cuts, times, "right")]
            else:
                stack = self._call(name, times.ravel()) if times.size else np.empty(0)
                found[name] = stack.reshape(times.shape + self.shape_of(name))
        return found

    def holds_code(self, names: Any = AXES) -> bool:
        return any(callable(self.changing.get(name)) for name in names)
