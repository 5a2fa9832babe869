# ARMA processes. learning/arma/ has the shapes; all arrays are contiguous.


def arma_stationary_covs(ar, shock):
    """For stacks (N, n), real or under a complex step: the covariances (N, n, n), and their growth of rounding (N,)."""
    cdef int64_t k, count = ar.shape[0], n = ar.shape[1], parts = ar.itemsize // 8
    covs, growths, work = np.empty((count, n, n), ar.dtype), np.empty(count), np.empty(6 * (n + 1))
    owners = [array.view(float) for array in (ar, shock, covs)]
    cdef double *terms = doubles(owners[0])
    cdef double *gains = doubles(owners[1])
    cdef double *out = doubles(owners[2])
    cdef double *growth = doubles(growths)
    cdef double *room = doubles(work)
    with nogil:
        for k in range(count):
            growth[k] = whole.arma_stationary_cov(
                n, parts, terms + k * n * parts, gains + k * n * parts, out + k * n * n * parts, room
            )
    return covs, growths
