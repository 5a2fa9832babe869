"""The shorthands that a coefficient may be given in, expanded to (series, time, rows, columns) or its tail."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arrays import Array, as_numbers

# Each coefficient's own axes: n states, p outputs, k inputs.
AXES = {
    "transition": "nn",
    "observation": "pn",
    "process_cov": "nn",
    "obs_cov": "pp",
    "cross_cov": "np",
    "state_offset": "n",
    "obs_offset": "p",
    "state_input": "nk",
    "obs_input": "pk",
}
REQUIRED = ("transition", "observation", "process_cov", "obs_cov")
COVARIANCES = ("process_cov", "obs_cov", "cross_cov")
# These lead out of a step, so the last step needs none.
STATE_SIDE = frozenset(("transition", "process_cov", "cross_cov", "state_offset", "state_input"))
AXIS_NAMES = {"n": "state", "p": "output", "k": "input"}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def expand_covariance(array: Array, size: int) -> Array:
    if array.ndim == 0:
        whole = np.zeros((size, size), array.dtype)
        whole.flat[:: size + 1] = array
        return whole
    if array.ndim == 1 and len(array) == size:
        return np.diag(array)
    return array[:, None, None] if array.ndim == 1 and size == 1 else array


def _expand(name: str, array: Array, sizes: dict[str, int]) -> Array:
    if array.ndim > 1:
        return array
    axes = AXES[name]
    rows = sizes.get(axes[0])
    if name in ("process_cov", "obs_cov"):
        return expand_covariance(array, sizes[axes[0]])
    if len(axes) == 1:
        if array.ndim == 0:
            return np.full(sizes[axes], array)
        return array[:, None] if array.ndim == 1 and rows == 1 and len(array) != 1 else array
    if array.ndim == 0:
        return np.zeros((sizes["n"], sizes["p"])) if name == "cross_cov" and array == 0 else array.reshape(1, 1)
    if array.ndim == 1:
        return array[None] if name == "observation" or rows == 1 else array[:, None]
    return array


def read_coefficient(name: str, value: Any, sizes: dict[str, int]) -> Array:
    """Expand and check one coefficient. Sizes that it is the first to show are added to `sizes`."""
    given = as_numbers(name, value)
    array, axes = _expand(name, given, sizes), AXES[name]
    if array.ndim == len(axes) and array.size and array.shape == tuple(map(sizes.setdefault, axes, array.shape)):
        return array
    if array.ndim > len(axes) + 2:
        raise ValueError(f"{name} has shape {given.shape}: it may have at most two leading axes, series and time")
    if name == "transition" and array.shape[-1] != array.shape[-2]:
        hint = "; for one number a step pass transition[:, None, None]" if given.ndim == 1 else ""
        raise ValueError(f"transition has shape {given.shape}, but its last two axes must make a square{hint}")
    own = array.shape[-len(axes) :]
    for axis, length in zip(axes, own, strict=False):
        sizes.setdefault(axis, length)
    expected = tuple(sizes[axis] for axis in axes)
    if own != expected:
        has = " and ".join(counted(sizes[axis], AXIS_NAMES[axis]) for axis in dict.fromkeys(axes))
        raise ValueError(f"{name} has shape {given.shape}, but the model has {has}: its shape must end in {expected}")
    if 0 in own:
        raise ValueError(f"{name} has shape {given.shape}: a model needs at least one {AXIS_NAMES[axes[own.index(0)]]}")
    return array


def read_coefficients(given: dict[str, Any]) -> tuple[dict[str, Array], dict[str, int]]:
    sizes: dict[str, int] = {}
    for name in REQUIRED:
        if given[name] is None:
            raise ValueError(f"{name} is required, but it is None")
    return {name: read_coefficient(name, given[name], sizes) for name in AXES if given[name] is not None}, sizes


def as_stack(array: Array, own_axes: int) -> Array:
    """With both leading axes, series and time."""
    return array.reshape((1,) * (own_axes + 2 - array.ndim) + array.shape)


def common_steps(stacks: Iterable[Array]) -> int:
    """The steps that all have which vary in time, or 1. On the state side T - 1 are enough."""
    return min((stack.shape[1] for stack in stacks if stack.shape[1] != 1), default=1)
