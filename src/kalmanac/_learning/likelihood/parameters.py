"""Parameters, and the free coordinates in which they are optimised.

Each map from coordinates to values is analytic and takes complex numbers, so that a complex step differentiates it.
Coordinates have the entries of a parameter on their last axis.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, as_numbers, as_reals, subscript
from ..._stored import stored

# How near the edge of stationarity or invertibility a value may come.
INSIDE = 1 - 1e-8
# The complex step: f(x + i h) has the imaginary part h f'(x), with no difference to round.
TINY_STEP = 1e-30


class Transform(ABC):
    """`unit` is the parameter's own scale, for those that have one."""

    @abstractmethod
    def value(self, free: Array, unit: Any) -> Array: ...

    @abstractmethod
    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        """A value near an edge is drawn in, as a rough start should be; `closely`, only as far as it must be."""

    def admits(self, value: Array) -> Any:
        """Whether the values (..., entries) are in its range, as an array (...)."""
        return np.isfinite(value).all(-1)

    def at_edge(self, free: Array) -> Array:
        return np.zeros(free.shape, bool)

    def check(self, name: str, value: Array) -> None:
        """Refuse a value from which no model can be made."""
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, not {value.squeeze()}")


@stored("positive transform")
class Positive(Transform):
    """Logarithmic above its unit and quadratic below, so that any size is near and zero is an ordinary point."""

    def value(self, free: Array, unit: Any) -> Array:
        return unit * np.sinh(free) ** 2

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        return np.arcsinh(np.sqrt(value / unit))

    def admits(self, value: Array) -> Any:
        return ((value >= 0) & (value < np.inf)).all(-1)

    def at_edge(self, free: Array) -> Array:
        return free == 0


@stored("real transform")
class Real(Transform):
    def value(self, free: Array, unit: Any) -> Array:
        return unit * np.sinh(free)

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        return np.arcsinh(value / unit)


@stored("plain transform")
class Plain(Transform):
    def value(self, free: Array, unit: Any) -> Array:
        return free

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        return value


@stored("between transform")
@dataclass(frozen=True)
class Between(Transform):
    """With `reachable` ends, an optimum there is an ordinary point. Otherwise they are infinitely far."""

    low: Any
    high: Any
    reachable: bool = False

    def value(self, free: Array, unit: Any) -> Array:
        return (
            self.low + self.high + (self.high - self.low) * INSIDE * (np.sin if self.reachable else np.tanh)(free)
        ) / 2

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        place = (2 * value - self.low - self.high) / (self.high - self.low)
        place, limit = (place / INSIDE, 1 - 1e-12) if closely and not self.reachable else (place, 0.999)
        return (np.arcsin if self.reachable else np.arctanh)(np.clip(place, -limit, limit))

    def admits(self, value: Array) -> Any:
        inside = np.less_equal if self.reachable else np.less
        return (inside(self.low, value) & inside(value, self.high)).all(-1)

    def at_edge(self, free: Array) -> Array:
        return np.abs((np.sin if self.reachable else np.tanh)(free)) > 1 - 1e-6


def partial_autocorrelations(terms: Array, limit: float) -> Array:
    """In place, from an autoregression's terms, by the Durbin-Levinson recursion backwards."""
    for k in range(terms.shape[-1] - 1, -1, -1):
        last, size = terms[..., k, None], np.abs(terms[..., k, None])
        last[...] = np.where(size > limit, min(limit, 1) * (last / np.where(size > limit, size, 1)), last)
        if k:
            terms[..., :k] = (terms[..., :k] + last * terms[..., k - 1 :: -1].conj()) / (1 - np.abs(last) ** 2)
    return terms


@stored("stable transform")
@dataclass(frozen=True)
class Stable(Transform):
    """The c of a polynomial 1 - sign (c[0] z + c[1] z² + ...) with no root inside the unit circle, through its partial
    autocorrelations and the Durbin-Levinson recursion."""

    sign: int
    partial: Between

    def value(self, free: Array, unit: Any) -> Array:
        terms = self.partial.value(free, unit)
        for k in range(1, free.shape[-1]):
            terms[..., :k] -= terms[..., k, None] * terms[..., k - 1 :: -1]
        return self.sign * terms

    def partials(self, value: Array, limit: float = np.inf) -> Array:
        return partial_autocorrelations(self.sign * np.array(value, float), limit)

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        return self.partial.free(self.partials(value, INSIDE if closely else 0.98), unit, closely)

    def admits(self, value: Array) -> Any:
        with np.errstate(all="ignore"):  # a root on the circle is moved just off it
            shrunk = value * INSIDE ** (self.partial.reachable * np.arange(1, value.shape[-1] + 1))
            return (np.abs(self.partials(shrunk)) < 1).all(-1)

    def check(self, name: str, value: Array) -> None:
        super().check(name, value)
        if not self.partial.reachable and not self.admits(value).all():
            raise ValueError(f"{name}={value.squeeze()} is not stationary: give a unit root as a difference")


@stored("circular stable transform")
@dataclass(frozen=True)
class CircularStable(Transform):
    """`Stable` for complex terms, whose real and imaginary parts alternate. It computes with those parts, so that it
    too takes a complex step."""

    sign: int

    def value(self, free: Array, unit: Any) -> Array:
        shrink = INSIDE / np.sqrt(1 + free[..., ::2] ** 2 + free[..., 1::2] ** 2)
        real, imag = free[..., ::2] * shrink, free[..., 1::2] * shrink
        for k in range(1, real.shape[-1]):
            a, b, c, d = real[..., k, None], imag[..., k, None], real[..., k - 1 :: -1], imag[..., k - 1 :: -1]
            real[..., :k], imag[..., :k] = real[..., :k] - a * c - b * d, imag[..., :k] - b * c + a * d
        return self.sign * np.stack([real, imag], -1).reshape(free.shape)

    def partials(self, value: Array, limit: float = np.inf) -> Array:
        return partial_autocorrelations(self.sign * np.array(value, float, order="C").view(complex), limit)

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        partials = self.partials(value, INSIDE**2 if closely else 0.9999) / INSIDE
        return (partials / np.sqrt(1 - np.abs(partials) ** 2)).view(float)

    def admits(self, value: Array) -> Any:
        with np.errstate(all="ignore"):
            return (np.abs(self.partials(value)) < 1).all(-1)

    def at_edge(self, free: Array) -> Array:
        return (free[..., ::2] ** 2 + free[..., 1::2] ** 2 > 1e6).repeat(2, -1)


@stored("pattern")
@dataclass(frozen=True)
class Pattern:
    """How a parameter's entries, in a row, follow from those that are learned."""

    sources: Array  # the number of each one's, or -1 if it is fixed
    fixed: Any = 0.0

    @classmethod
    def where(cls, is_free: Array, fixed: Any = 0.0) -> "Pattern":
        return cls(np.where(is_free.ravel(), is_free.cumsum() - 1, -1), fixed)

    @cached_property
    def firsts(self) -> Array:
        """The first entry that each learned one sets."""
        sources, firsts = np.unique(self.sources, return_index=True)
        return firsts[sources >= 0]


@stored("parameter")
@dataclass(frozen=True)
class Parameter:
    """One argument of a `Family`'s function. Make it with `positive`, `bounded` or `real`."""

    _transform: Transform
    _shape: tuple[int, ...] = ()
    _start: Any = None
    _unit: Any = 1.0
    _pattern: Pattern | None = None
    _is_complex: bool = False  # each entry is then two coordinates

    @property
    def _size(self) -> int:
        """How many of its entries are learned."""
        return math.prod(self._shape) << self._is_complex if self._pattern is None else len(self._pattern.firsts)

    def _whole(self, learned: Array, filler: Any = None) -> Array:
        """All of its entries, on a last axis. The fixed ones have their values, or the `filler`."""
        if (pattern := self._pattern) is None:
            return learned
        own = learned[..., pattern.sources] if learned.shape[-1] else learned.sum(-1, keepdims=True)
        return np.where(pattern.sources < 0, pattern.fixed if filler is None else filler, own)

    def _as_numbers(self, entries: Array) -> Array:
        if not self._is_complex:
            return entries
        return entries[..., ::2] if entries.dtype == bool else np.array(entries, float, order="C").view(complex)

    def _learned(self, whole: Array) -> Array:
        return whole if self._pattern is None else whole[..., self._pattern.firsts]


def _read_start(start: ArrayLike) -> Array:
    array = as_numbers("a parameter's start", start)
    if array.dtype.kind == "c" or not np.isfinite(array).all():
        raise ValueError(f"a parameter's start must be real and finite, not {start!r}")
    return array.astype(float)


def positive(start: ArrayLike = 1.0) -> Parameter:
    """Declare a parameter that cannot be negative, such as a variance. It may end at exactly zero.

    Parameters
    ----------
    start : float or array_like
        Where the search begins; above zero. An array declares one parameter for each entry.

    Returns
    -------
    Parameter
    """
    value = _read_start(start)
    if not (value > 0).all():
        raise ValueError(f"a positive parameter must start above 0, not at {start!r}")
    return Parameter(Positive(), value.shape, value, 1e-6 * value.ravel())


def bounded(start: ArrayLike, low: float, high: float) -> Parameter:
    """Declare a parameter that lies strictly between two bounds.

    Parameters
    ----------
    start : float or array_like
    low, high : float

    Returns
    -------
    Parameter
    """
    value = _read_start(start)
    if not (np.isfinite([low, high]).all() and (low < value).all() and (value < high).all()):
        raise ValueError(
            f"a bounded parameter must start between its finite bounds, but {low} < {value} < {high} fails"
        )
    return Parameter(Between(float(low), float(high)), value.shape, value)


def real(start: ArrayLike = 0.0) -> Parameter:
    """Declare a parameter that may be any real number.

    Parameters
    ----------
    start : float or array_like

    Returns
    -------
    Parameter
    """
    value = _read_start(start)
    return Parameter(Real(), value.shape, value, np.where(value == 0, 1, np.abs(value)).ravel())


@stored("parameter space")
class Space:
    """Named parameters, laid end to end in one vector of coordinates."""

    def __init__(self, parameters: dict[str, Parameter]) -> None:
        self.parameters, self.places, self.size = parameters, {}, 0
        for name, parameter in parameters.items():
            count = parameter._size
            self.places[name], self.size = slice(self.size, self.size + count), self.size + count
        self.is_variance = np.zeros(self.size, bool)
        for name, place in self.places.items():
            self.is_variance[place] = isinstance(parameters[name]._transform, Positive)

    def _each(self, method: str, vectors: Array, *units: Array, **options: bool) -> Array:
        parts = [
            getattr(self.parameters[name]._transform, method)(
                vectors[..., place], *(unit[..., place] for unit in units), **options
            )
            for name, place in self.places.items()
        ]
        return np.concatenate(parts, -1) if parts else vectors

    def values(self, free: Array, units: Array) -> Array:
        return self._each("value", free, units)

    def free(self, values: Array, units: Array, closely: bool = False) -> Array:
        return self._each("free", values, units, closely=closely)

    def admitted(self, values: Array) -> dict[str, Array]:
        """Whether each parameter is in its range."""
        return {name: self.parameters[name]._transform.admits(values[..., own]) for name, own in self.places.items()}

    def at_edge(self, free: Array) -> Array:
        return self._each("at_edge", free).astype(bool)

    def labels(self) -> list[str]:
        """Of the entries that are learned, such as ar[0]."""
        return [
            name + subscript(np.unravel_index(entry, own._shape)) + part
            for name, own in self.parameters.items()
            for entry in own._learned(np.arange(math.prod(own._shape)))
            for part in ((".real", ".imag") if own._is_complex else ("",))
        ]

    def named(self, vectors: Array, filler: Any = None) -> dict[str, Any]:
        """Each in its own shape, after the leading axes. A `filler` stands for the entries that are fixed."""
        shaped = {
            name: own._as_numbers(own._whole(vectors[..., self.places[name]], filler)).reshape(
                vectors.shape[:-1] + own._shape
            )
            for name, own in self.parameters.items()
        }
        return {name: value if value.ndim else value.item() for name, value in shaped.items()}

    def joined(self, params: Any, what: str = "params") -> Array:
        """The vector (size,), or (N, size), of a dict of values."""
        if missing := [name for name in self.parameters if name not in params]:
            raise ValueError(f"{what} lacks {', '.join(missing)}")
        parts = []
        for name, parameter in self.parameters.items():
            value, shape = (as_numbers if parameter._is_complex else as_reals)(name, params[name]), parameter._shape
            value = value.reshape(shape) if value.ndim == 0 and shape == (1,) else value
            if value.shape[value.ndim - len(shape) :] != shape or value.ndim > len(shape) + 1:
                raise ValueError(
                    f"{name} has shape {value.shape}, but it must be {shape}, after an optional series axis"
                )
            value = value.reshape(*value.shape[: value.ndim - len(shape)], math.prod(shape))
            parts.append(
                np.array(value, complex, order="C").view(float) if parameter._is_complex else parameter._learned(value)
            )
        leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate(
            [np.empty((*leading, 0)), *(np.broadcast_to(p, (*leading, p.shape[-1])) for p in parts)], -1
        )
