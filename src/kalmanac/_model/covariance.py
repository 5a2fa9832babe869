"""Checks on stacks of covariances. They look at correlations, so units do not matter."""

from typing import Any

import numpy as np

from .._arrays import Array, first_true, subscript
from .._core._native import least_of_diagonal

# What rounding in the user's own arithmetic may have done to a correlation.
TOLERANCE = 1e-9
MOST_TOLERANCE = 0.01  # that a file may ask for
# A correlation matrix with an eigenvalue below this may be singular.
SINGULAR = 1e-12


def adjoint(matrices: Array) -> Array:
    return np.conj(matrices.swapaxes(-1, -2))


def beside(*blocks: Array) -> Array:
    """Stacks of matrices side by side, with their leading axes broadcast."""
    leading = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return np.concatenate([np.broadcast_to(block, leading + block.shape[-2:]) for block in blocks], -1)


def above(*blocks: Array) -> Array:
    """Stacks of matrices one above another, with their leading axes broadcast."""
    return beside(*(block.swapaxes(-1, -2) for block in blocks)).swapaxes(-1, -2)


def variances(cov: Array) -> Array:
    return np.diagonal(cov, 0, -2, -1).real


def is_diagonal(cov: Array) -> bool:
    return least_of_diagonal(cov) >= 0 or bool(np.count_nonzero(cov) == np.count_nonzero(variances(cov)))


def tolerance_for(given: Array) -> float:
    is_coarse = given.dtype.char in "efF"
    return max(TOLERANCE, 8 * float(np.finfo(given.dtype).eps)) if is_coarse else TOLERANCE


def correlations(cov: Array) -> Array:
    std = np.sqrt(np.abs(variances(cov)))
    std[std == 0] = 1
    return np.asarray(cov / std[..., None] / std[..., None, :])


def is_definite(cov: Array) -> bool:
    """A factorisation is much quicker than finding the eigenvalues."""
    try:
        np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return False
    return True


def _exceeds(scaled: Array, bound: float) -> bool:
    """Whether all eigenvalues do."""
    return is_definite(scaled - bound * np.eye(scaled.shape[-1]))


def clipped(cov: Array) -> Array:
    """One matrix, made symmetric and with no negative eigenvalue in the units of its own variances."""
    cov = (cov + adjoint(cov)) / 2
    return cov if is_definite(cov) else (root := root_of(cov)) @ adjoint(root)


def semidefinite(cov: Array) -> Array:
    """A stack that was computed, without what rounding has left below zero."""
    return (
        cov
        if is_diagonal(cov) or _exceeds(correlations(cov), -TOLERANCE / 2)
        else (root := root_of(cov)) @ adjoint(root)
    )


def checked_covariance(name: str, cov: Array, tolerance: float = TOLERANCE, leading: int | None = None) -> Array:
    """The stack made exactly symmetric. An error names an entry by its last `leading` indices."""

    if least_of_diagonal(cov) >= 0:
        return cov

    def entry(bad: Any) -> tuple[str, Array]:
        place = first_true(bad)
        return name + subscript(place if leading is None else place[len(place) - leading :]), cov[place]

    diagonal = variances(cov)
    bad = (diagonal < 0).any(-1)
    if not is_diagonal(cov) or cov.dtype.kind == "c":
        if (cov == adjoint(cov)).all() and is_definite(cov):
            return cov
        scaled = correlations(cov)
        skew = np.abs(scaled - adjoint(scaled)) > 10 * tolerance
        if skew.any():
            (where, matrix), (i, j) = entry(skew.any((-1, -2))), first_true(skew)[-2:]
            kind = "Hermitian" if cov.dtype.kind == "c" else "symmetric"
            raise ValueError(
                f"{where} is not {kind}: entry [{i}, {j}] is {matrix[i, j]} and [{j}, {i}] is {matrix[j, i]}"
            )
        cov = cov / 2 + adjoint(cov) / 2
        bad = bad | ((diagonal == 0)[..., None] & (cov != 0)).any((-1, -2))
        if not _exceeds(scaled, -tolerance):
            bad = bad | ~(np.linalg.eigvalsh(scaled)[..., 0] >= -tolerance)
    if bad.any():
        where, matrix = entry(bad)
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(f"{where} is not positive semidefinite: its smallest eigenvalue is {smallest:.6g}")
    return cov


def may_be_singular(cov: Array) -> bool:
    if (least := least_of_diagonal(cov)) >= 0:
        return least == 0
    return not variances(cov).all() or not (is_diagonal(cov) or _exceeds(correlations(cov), SINGULAR))


def root_of(cov: Array) -> Array:
    """A square G with G G' = cov, found in the variables' own units. Eigenvalues up to rounding count as zero."""
    sizes, axes = np.linalg.eigh(correlations(cov))
    sizes[sizes < 4 * cov.shape[-1] * np.finfo(float).eps] = 0
    return np.sqrt(np.abs(variances(cov)))[..., None] * axes * np.sqrt(sizes)[..., None, :]


def quick_root(cov: Array) -> Array:
    """The same for a stack, by Cholesky's method if all are clearly definite."""
    if is_diagonal(cov):
        return np.sqrt(cov)
    return np.linalg.cholesky(cov) if _exceeds(correlations(cov), TOLERANCE) else root_of(cov)


def narrow_root(cov: Array) -> Array:
    """Of one matrix, with as many columns as its rank."""
    root = root_of(cov)[:, ::-1]
    return root[:, root.any(0)]


def joint_cov(Q: Array, S: Array, R: Array) -> Array:
    leading = np.broadcast_shapes(Q.shape[:-2], S.shape[:-2], R.shape[:-2])
    Q, S, R = (np.broadcast_to(part, leading + part.shape[-2:]) for part in (Q, S, R))
    return np.block([[Q, S], [adjoint(S), R]])


def clipped_root(cov: Array, units: Array) -> tuple[Array, Array]:
    """The root of a stack that may be indefinite, less its negative part; and its eigenvalues in those units."""
    sizes, axes = np.linalg.eigh(cov / units[..., None] / units[..., None, :])
    return units[..., None] * axes * np.sqrt(sizes.clip(0))[..., None, :], sizes


def as_asked(covs: Array, cov: str | None) -> tuple[Array | None, Array | None]:
    """The covariances and the variances that an estimate keeps under this `cov=`."""
    return covs if cov == "full" else None, variances(covs).copy() if cov == "diag" else None
