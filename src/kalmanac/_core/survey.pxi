# What the checks of a model ask of its arrays, in one pass. NumPy would take a microsecond or more for each question.

from libc.math cimport isfinite


def is_plain(array):
    """Whether an array is real, finite and contiguous."""
    cdef int64_t i, size = array.size
    if array.dtype is not FLOAT64 or not array.flags.c_contiguous:
        return False
    cdef const double *at = doubles(array)
    for i in range(size):
        if not isfinite(at[i]):
            return False
    return True


def least_of_diagonal(array):
    """Of a contiguous real stack of diagonal matrices, the least entry on a diagonal. NaN for any other stack."""
    cdef int64_t first, i, j, n = array.shape[array.ndim - 1], size = array.size
    cdef double least = float("inf")
    if array.dtype is not FLOAT64 or not array.flags.c_contiguous:
        return float("nan")
    cdef const double *at = doubles(array)
    for first in range(size // (n * n)):
        for i in range(n):
            least = min(least, at[i])
            for j in range(n):
                if at[j] != 0 and j != i:
                    return float("nan")
            at += n
    return least


cdef object FLOAT64 = np.dtype(float)
