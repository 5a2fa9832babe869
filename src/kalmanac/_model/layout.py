"""A model's arrays as the core reads them, and what a verb must still check against its data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, compact, first_true, subscript
from .._core._native import Coefficients, is_plain
from .._stored import stored
from .circular import real_stack
from .covariance import checked_covariance, is_diagonal, joint_cov, may_be_singular
from .prior import Gaussian, expand_prior
from .shapes import AXES, STATE_SIDE, as_stack, common_steps
from .stationary import stationary_moments

GAIN_MAKERS = ("transition", "observation", "process_cov", "obs_cov", "cross_cov", "prior_cov", "prior_flat")


@stored("undefined entries")
@dataclass(frozen=True)
class Undefined:
    """Where a stack was not finite."""

    argument: str
    coefficient: str  # the one whose rules of use apply
    mask: Array  # (series, steps, outputs), or (series, steps, 1) for whole steps

    @property
    def state_side(self) -> bool:
        return self.coefficient in STATE_SIDE


def patched(name: str, stack: Array, bad: Any) -> tuple[Array, Array]:
    """The stack with harmless values for each cell or step that has a `bad` entry, and the mask of those."""
    if name == "obs_cov":
        mask = np.diagonal(bad, axis1=2, axis2=3)
        mask = mask | (bad & ~mask[..., None] & ~mask[..., None, :]).any(-1)
        return np.where(mask[..., None] | mask[..., None, :], np.eye(stack.shape[-1]), stack), mask
    if name == "cross_cov":
        return np.where(bad.any(2, keepdims=True), 0, stack), bad.any(2)
    mask = bad if bad.ndim == 3 else bad.any(-1)
    mask = mask.any(-1, keepdims=True) if name in STATE_SIDE else mask
    if name == "observation":  # the fast path's watch looks ahead by a missing cell's row, so it borrows the next
        steps = np.where(mask, mask.shape[1] - 1, np.arange(mask.shape[1])[:, None])
        later = np.minimum.accumulate(steps[:, ::-1], 1)[:, ::-1, :, None]
        return np.take_along_axis(np.where(mask[..., None], 0, stack), later, 1), mask
    return np.where(mask if bad.ndim == 3 else mask[..., None], 0, stack), mask


class Layout:
    """Contiguous stacks of shape (series or 1, steps or 1, ...), with every check that needs no data done.

    A stack may have NaN where it will not be used, as a regressor at a missing observation. Those entries are
    replaced here and remembered in `undefined`.
    """

    # For series that lie end to end: a continuous model's flow, and the length of the move out of each step.
    flow: tuple[Any, Array] | None = None

    def __init__(
        self,
        arrays: dict[str, Array],
        sizes: dict[str, int],
        prior: Gaussian | str,
        tolerances: dict[str, float],
        trusted: bool,
    ) -> None:
        self.states, self.outputs, self.inputs = sizes["n"], sizes["p"], sizes.get("k", 0)
        self.stacks: dict[str, Array] = {}
        self.undefined: list[Undefined] = []
        self.lengths: dict[str, int] = {}
        self.series: int | None = None
        self.series_named_by = ""
        for name, array in arrays.items():
            self._add(name, array)
        if not trusted:
            for name in ("process_cov", "obs_cov"):
                leading = arrays[name].ndim - 2
                self.stacks[name] = checked_covariance(name, self.stacks[name], tolerances[name], leading)
            if "cross_cov" in self.stacks:
                self._check_joint_noise(max(tolerances.values()))
        self._add_prior(prior, trusted)
        self.is_complex = "c" in [stack.dtype.kind for stack in (*arrays.values(), *self.stacks.values())]
        self.exact = may_be_singular(self.stacks["obs_cov"])
        self.same_matrices = self.series is None or all(
            len(self.stacks[name]) == 1 for name in GAIN_MAKERS if name in self.stacks
        )
        self.independent = "cross_cov" not in self.stacks and is_diagonal(self.stacks["obs_cov"])

    def _count_series(self, name: str, count: int) -> None:
        if self.series not in (None, 1) and count not in (1, self.series):
            raise ValueError(f"{name} is for {count} series, but {self.series_named_by} is for {self.series}")
        if self.series in (None, 1):
            self.series, self.series_named_by = count, name

    def _measure(self, name: str, array: Array) -> Array:
        """Note its series and steps, and return its stack."""
        own_axes = len(AXES[name])
        if array.ndim == own_axes:
            return array[None, None]
        stack = as_stack(array, own_axes)
        if array.ndim == stack.ndim:
            self._count_series(name, len(stack))
        if stack.shape[1] != 1:
            self.lengths[name] = stack.shape[1]
        return compact(stack, keep=own_axes)

    def _add(self, name: str, array: Array) -> None:
        stack = self._measure(name, array)
        if not is_plain(stack) and not (finite := np.isfinite(stack)).all():
            if stack.shape[:2] == (1, 1) or (name in STATE_SIDE and stack.shape[1] == 1):
                place = first_true(~np.isfinite(array))
                raise ValueError(f"{name}{subscript(place)} is {array[place]}: coefficients must be finite")
            stack, mask = patched(name, stack, ~finite)
            self.undefined.append(Undefined(name, name, mask))
        if name in ("cross_cov", "state_offset", "obs_offset") and not np.count_nonzero(stack):
            return
        self.stacks[name] = stack

    def _check_joint_noise(self, tolerance: float) -> None:
        parts = [self.stacks[name] for name in ("process_cov", "cross_cov", "obs_cov")]
        steps = common_steps(parts)
        leading = (max(map(len, parts)), steps)
        Q, S, R = (np.broadcast_to(part[:, :steps], leading + part.shape[2:]) for part in parts)
        masks = [entries.mask for entries in self.undefined if entries.coefficient in ("process_cov", "obs_cov")]
        for mask in masks:
            S = np.where(mask[:, :steps, None], 0, S)
        name = "cross_cov is too large for process_cov and obs_cov: their joint covariance"
        checked_covariance(name, joint_cov(Q, S, R), tolerance, 2 if leading[0] > 1 else int(steps > 1))
        if masks or parts[0].shape[1] != 1:  # it must vanish, and end, where the variances do
            self.stacks["cross_cov"] = S

    def _add_prior(self, prior: Gaussian | str, trusted: bool) -> None:
        n = self.states
        if isinstance(prior, Gaussian):
            mean, cov, flat = expand_prior(prior, n, trusted)
            for counts in (mean.shape[:-1], cov.shape[:-2], flat.shape[:-1]):
                if counts:
                    self._count_series("the prior", counts[0])
        elif prior == "stationary":
            (mean, cov), flat = stationary_moments(self.stacks), np.zeros(n)
        else:
            mean, cov, flat = np.zeros(n), np.zeros((n, n)), np.zeros(n) + 1
        self.stacks["prior_mean"], self.stacks["prior_cov"] = mean.reshape(-1, 1, n), cov.reshape(-1, 1, n, n)
        if np.count_nonzero(flat):
            self.stacks["prior_flat"] = flat.reshape(-1, 1, n)

    def with_stacks(self, stacks: dict[str, Array]) -> "Layout":
        twin = object.__new__(Layout)
        twin.__dict__ = {name: value for name, value in self.__dict__.items() if name not in ("real", "circular")}
        twin.stacks = self.stacks | stacks
        return twin

    def with_trusted(self, arrays: dict[str, Array]) -> "Layout":
        """With other coefficients on the state side, which need no checks."""
        twin = self.with_stacks({})
        twin.lengths = dict(self.lengths)
        for name, array in arrays.items():
            twin.stacks[name] = stack = twin._measure(name, array)
            twin.same_matrices &= len(stack) == 1
            twin.is_complex |= stack.dtype.kind == "c"
        return twin

    def constant(self, name: str) -> Array:
        """A constant coefficient or part of the prior; zeros where the model has none."""
        if name in self.stacks:
            return self.stacks[name][0, 0]
        sizes = {"n": self.states, "p": self.outputs, "k": self.inputs}
        return np.zeros([sizes[axis] for axis in AXES[name]])

    def gaussian_prior(self, series: slice | Array = slice(None)) -> Gaussian:
        """The prior in full, whatever name it was given by."""
        parts = [
            self.stacks.get(name, np.zeros((1, 1, self.states)))[:, 0]
            for name in ("prior_mean", "prior_cov", "prior_flat")
        ]
        return Gaussian(*(part[0] if len(part) == 1 else part[series] for part in parts))

    @cached_property
    def real(self) -> Coefficients:
        stacks = {name: np.ascontiguousarray(stack, float) for name, stack in self.stacks.items()}
        return Coefficients(stacks, self.states, self.outputs, self.inputs, self.exact, self.independent)

    @cached_property
    def circular(self) -> Coefficients:
        """For complex coefficients or data."""
        stacks = {name: real_stack(name, stack) for name, stack in self.stacks.items()}
        return Coefficients(stacks, 2 * self.states, 2 * self.outputs, 2 * self.inputs, self.exact, self.independent)
