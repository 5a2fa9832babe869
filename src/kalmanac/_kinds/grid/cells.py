"""A quantised state: points, and the cell that each stands for."""

from typing import Any

import numpy as np

from ..._arrays import Array, as_numbers, frozen_copy
from ..._stored import stored


def _read_axis(name: str, given: Any) -> Array:
    axis = as_numbers(name, given)
    if axis.ndim != 1 or len(axis) < 2 or axis.dtype.kind == "c" or not np.isfinite(axis).all():
        raise ValueError(f"{name} must be at least 2 finite real numbers, or a tuple of such axes, not {axis!r}")
    if (steps := np.diff(axis.astype(float))).min() <= 0:
        at = int(np.argmax(steps <= 0))
        raise ValueError(f"{name} must increase, but {axis[at + 1]} comes after {axis[at]}")
    return frozen_copy(axis)


@stored("grid cells")
class Cells:
    """The product of some axes, flattened in C order. A cell reaches halfway to its neighbours."""

    counts: tuple[bool, ...] = ()  # for each axis of some outcomes: whether it has counts, whose cells are points

    def __init__(self, grid: Any, name: str = "grid") -> None:
        self.is_product = isinstance(grid, tuple | list) and len(grid) > 0 and np.ndim(grid[0]) > 0
        given = {f"{name}[{i}]": axis for i, axis in enumerate(grid)} if self.is_product else {name: grid}
        self.axes = tuple(_read_axis(name, axis) for name, axis in given.items())
        self.shape = tuple(map(len, self.axes))
        self.points = frozen_copy(self._product(self.axes))
        self.counts = tuple(name != "grid" and np.asarray(axis).dtype.kind in "iub" for axis in given.values())
        widths = [
            np.ones(len(axis)) if own else np.gradient(axis) for axis, own in zip(self.axes, self.counts, strict=True)
        ]
        self.volumes = self._product(widths).prod(1)
        self.outermost = self._product([np.isin(axis, axis[[0, -1]]) for axis in self.axes]).any(1)

    @staticmethod
    def _product(values: Any) -> Array:
        return np.stack(np.meshgrid(*values, indexing="ij"), -1).reshape(-1, len(values))

    @property
    def arguments(self) -> Array:
        """The points as the user's functions take them."""
        return self.points if self.is_product else self.points[:, 0]

    def borders(self, i: int) -> tuple[Array, Array]:
        """Where each cell begins and ends along one axis."""
        axis = self.axes[i]
        if self.counts and self.counts[i]:
            return axis, axis
        own = np.r_[1.5 * axis[0] - axis[1] / 2, (axis[1:] + axis[:-1]) / 2, 1.5 * axis[-1] - axis[-2] / 2]
        return own[:-1], own[1:]

    def marginal(self, chances: Array, i: int) -> Array:
        """From (T, G), along one axis."""
        return chances.reshape(-1, *self.shape).sum(tuple(1 + j for j in range(len(self.shape)) if j != i))

    def concentration(self, chances: Array, i: int) -> Array:
        """From (T, G): the sum of the squared probabilities along one axis: 1 over the cells that they fill."""
        own = chances if len(self.shape) == 1 else self.marginal(chances, i)
        return np.einsum("tg,tg->t", own, own)

    def moments(self, chances: Array) -> tuple[Array, Array]:
        """From (T, G): the means (T, n) and covariances (T, n, n)."""
        mean = chances @ self.points
        apart = self.points.T - mean[..., None]
        return mean, np.einsum("tig,tjg,tg->tij", apart, apart, chances)
