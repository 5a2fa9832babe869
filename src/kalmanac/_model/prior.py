"""What is known of the first state."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, as_numbers, first_true, frozen_copy, subscript
from .._core._native import is_plain
from .._stored import stored
from .covariance import MOST_TOLERANCE, checked_covariance, tolerance_for
from .shapes import counted, expand_covariance


@stored("gaussian", in_files=True)
class Gaussian:
    """A Gaussian prior on the first state, some of whose entries may be flat.

    Parameters
    ----------
    mean : array_like, shape (), (n,) or (N, n)
    cov : array_like, shape (), (n,), (n, n) or (N, n, n)
        A scalar is that multiple of the identity, and a vector is the diagonal. It may be singular.
    diffuse : array_like of bool, shape (), (n,) or (N, n), optional
        True for each state about which nothing is known. Its entries in `mean` and `cov` are ignored.
    """

    __slots__ = ("_cov", "_diffuse", "_mean", "_tolerance")

    def __init__(self, mean: ArrayLike, cov: ArrayLike, diffuse: ArrayLike | None = None) -> None:
        given = as_numbers("the prior's cov", cov)
        self._mean = frozen_copy(as_numbers("the prior's mean", mean))
        self._cov, self._tolerance = frozen_copy(given), tolerance_for(given)
        self._diffuse = None
        if diffuse is not None:
            mask = as_numbers("diffuse", diffuse)
            if mask.dtype != bool and not ((mask == 0) | (mask == 1)).all():
                raise ValueError(f"diffuse must be a mask with True or False for each state, not {diffuse!r}")
            self._diffuse = mask.astype(bool)
            self._diffuse.flags.writeable = False

    @property
    def mean(self) -> Array:
        """The mean, as it was given."""
        return self._mean

    @property
    def cov(self) -> Array:
        """The covariance, as it was given."""
        return self._cov

    @property
    def diffuse(self) -> Array | None:
        """The mask of flat states, as it was given."""
        return self._diffuse

    def _fields(self) -> dict[str, Any]:
        return {"mean": self._mean, "cov": self._cov, "diffuse": self._diffuse, "tolerance": self._tolerance}

    @staticmethod
    def _from_fields(mean: Array, cov: Array, diffuse: Array | None, tolerance: float) -> "Gaussian":
        made = Gaussian(mean, cov, diffuse)
        made._tolerance = min(float(tolerance), MOST_TOLERANCE)
        return made

    def __repr__(self) -> str:
        flat = "" if self._diffuse is None else f", diffuse={self._diffuse!r}"
        return f"Gaussian({self._mean!r}, {self._cov!r}{flat})"


def _per_series(name: str, array: Array, own: tuple[int, ...]) -> Array:
    if array.shape[-len(own) :] != own or array.ndim > len(own) + 1:
        raise ValueError(
            f"the prior's {name} has shape {array.shape}, but the model has {counted(own[0], 'state')}: "
            f"it must be {own}, after an optional series axis"
        )
    return array


def expand_prior(prior: Gaussian, n: int, trusted: bool = False) -> tuple[Array, Array, Array]:
    """The mean (..., n), covariance (..., n, n) and mask (..., n), with zeros in the first two for flat states."""
    mask = np.asarray(False) if prior.diffuse is None else prior.diffuse
    flat = _per_series("diffuse mask", np.full(n, mask) if mask.ndim == 0 else mask, (n,))
    mean = _per_series("mean", np.full(n, prior.mean) if prior.mean.ndim == 0 else prior.mean, (n,))
    is_shorthand = prior.cov.shape in ((), (n,))
    cov = _per_series("cov", expand_covariance(prior.cov, n) if is_shorthand else prior.cov, (n, n))
    counts = {*mean.shape[:-1], *cov.shape[:-2], *flat.shape[:-1]} - {1}
    if len(counts) > 1:
        raise ValueError(
            f"the prior's mean, cov and diffuse mask are for different numbers of series: {sorted(counts)}"
        )
    if np.count_nonzero(flat):
        mean, cov = np.where(flat, 0, mean), np.where(flat[..., None] | flat[..., None, :], 0, cov)
    for name, array in (("mean", mean), ("cov", cov)):
        if not is_plain(array) and not np.isfinite(array).all():
            place = first_true(~np.isfinite(array))
            raise ValueError(
                f"the prior's {name}{subscript(place)} is {array[place]}: it must be finite unless marked diffuse"
            )
    return mean, cov if trusted else checked_covariance("the prior's cov", cov, prior._tolerance), flat


def with_known_states(prior: Gaussian, values: Array) -> Gaussian:
    """A prior in full, with more states after its own. They have these values (..., m)."""
    more, leading = (0, values.shape[-1]), np.broadcast_shapes(prior.mean.shape[:-1], values.shape[:-1])
    mean = np.concatenate([np.broadcast_to(part, leading + part.shape[-1:]) for part in (prior.mean, values)], -1)
    cov, flat = (
        np.pad(part, [(0, 0)] * (part.ndim - axes) + [more] * axes)
        for part, axes in ((prior.cov, 2), (np.asarray(prior.diffuse), 1))
    )
    return Gaussian(mean, cov, flat)
