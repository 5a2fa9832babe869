"""A circular complex Gaussian model is a real one of twice the size. Real and imaginary parts alternate, as they do
in memory, so vectors need no conversion."""

import numpy as np

from .._arrays import Array


def real_vectors(vectors: Array) -> Array:
    return np.ascontiguousarray(vectors, complex).view(float)


def real_cells(cells: Array) -> Array:
    """A cell that lacks one part is missing altogether."""
    return real_vectors(np.where(np.isnan(cells), complex(np.nan, np.nan), cells))


def real_matrices(matrices: Array) -> Array:
    """Each entry a + ib becomes [[a, -b], [b, a]]."""
    *leading, rows, cols = matrices.shape
    out = np.empty((*leading, 2 * rows, 2 * cols))
    out[..., ::2, ::2] = out[..., 1::2, 1::2] = matrices.real
    out[..., 1::2, ::2] = matrices.imag
    out[..., ::2, 1::2] = -matrices.imag
    return out


def real_stack(name: str, stack: Array) -> Array:
    if name == "prior_flat":  # each part has half of the flat variance
        return np.repeat(stack, 2, axis=-1) * np.sqrt(0.5)
    if stack.ndim == 3:
        return real_vectors(stack)
    return real_matrices(stack) / 2 if name.endswith("cov") else real_matrices(stack)


def complex_covariances(cov: Array) -> Array:
    """E z w^H, from the covariances of the parts."""
    out = np.empty((*cov.shape[:-2], cov.shape[-2] // 2, cov.shape[-1] // 2), complex)
    out.real = cov[..., ::2, ::2] + cov[..., 1::2, 1::2]
    out.imag = cov[..., 1::2, ::2] - cov[..., ::2, 1::2]
    out.imag[np.isinf(out.real)] = 0
    return out
