"""Probabilities of finitely many things."""

from typing import Any

import numpy as np

from .._arrays import Array, as_numbers, first_true, frozen_copy, subscript
from .._model.covariance import tolerance_for


def read_chances(name: str, given: Any, shape: tuple[int, ...], why: str) -> Array:
    """Rows that add up to one. `why` explains the shape."""
    chances = as_numbers(name, given)
    if chances.shape != shape or chances.dtype.kind == "c":
        raise ValueError(f"{name} must be real with shape {shape}, as {why}, but it has shape {chances.shape}")
    if not (chances >= 0).all():
        place = first_true(~(chances >= 0))
        raise ValueError(f"{name}{subscript(place)} is {chances[place]}, but a probability is not negative or NaN")
    sums = chances.sum(-1, dtype=float)
    if (wrong := ~(np.abs(sums - 1) <= 10 * tolerance_for(chances))).any():
        which = f"row {np.argmax(wrong)} of {name}" if chances.ndim == 2 else name
        hint = f"; {name}[i, j] is the chance of going from i to j" if chances.ndim == 2 else ""
        raise ValueError(f"{which} must sum to 1, but the sum is {sums[first_true(wrong)]:.10g}{hint}")
    return frozen_copy(chances if (np.abs(sums - 1) < 1e-14).all() else chances / sums[..., None])


def logarithm(chances: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(chances)


def from_logarithms(logs: Array) -> tuple[Array, Array]:
    """Weights that sum to one along the last axis, and the log of the old sum. If that is -inf, they are equal."""
    top = logs.max(-1, keepdims=True)
    possible = top > -np.inf
    weights = np.exp(np.where(possible, logs, 0) - np.where(possible, top, 0))
    sums = weights.sum(-1, keepdims=True)
    return weights / sums, (top + np.log(sums))[..., 0]
