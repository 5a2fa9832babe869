# ARMA processes. learning/arma/ has the shapes; all arrays are contiguous.


def arma_stationary_covs(ar, shock):
    """For stacks (N, n), real or under a complex step: the covariances (N, n, n), and their growth of rounding (N,)."""
    cdef int64_t k, count = ar.shape[0], n = ar.shape[1], parts = ar.itemsize // 8
    covs, growths, work = np.empty((count, n, n), ar.dtype), np.empty(count), np.empty(80 * (n + 1))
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


def split_season(y, int64_t period):
    """The season and the trend (2, T)."""
    cdef int64_t steps = len(y)
    parts, work = np.empty((2, steps)), np.empty(3 * (steps + 2 * period))
    cdef double *cells = doubles(y)
    cdef double *out = doubles(parts)
    cdef double *room = doubles(work)
    with nogil:
        whole.split_season(steps, period, cells, out, room)
    return parts


cdef class ArimaJob(Interruptible):
    """See ka_arima_job. Threads may run different series of it at once."""

    cdef ka_arima_job job
    cdef object owners
    cdef readonly object points, notes, estimates

    def __init__(self, orders, int64_t period, fixed, int64_t size, differences, bint has_constant, weights,
                 weight_rows, int64_t flats, cells, starts, start, double tolerance, int64_t most_steps,
                 bint is_hasty):
        cdef ka_arima_job *job = &self.job
        self.owners, count = (fixed, differences, weights, weight_rows, cells, starts, start), len(starts) - 1
        job.orders[0], job.orders[1], job.orders[2], job.orders[3] = orders
        job.period, job.fixed, job.has_constant = period, doubles(fixed), has_constant
        job.lags, job.differences = len(differences) - 1, doubles(differences)
        job.regressors, job.flats = 0 if weights is None else weights.shape[1], flats
        job.weights, job.weight_rows = doubles(weights), <const int64_t *> address(weight_rows)
        job.cells, job.starts, job.start = doubles(cells), <const int64_t *> address(starts), doubles(start)
        job.tolerance, job.most_steps, job.is_hasty = tolerance, most_steps, is_hasty
        self.points, self.notes = np.zeros((count, size)), np.zeros((count, KA_ARIMA_NOTES))
        self.estimates = np.zeros((count, len(fixed) + job.regressors + has_constant + 1))
        job.points, job.notes, job.estimates = doubles(self.points), doubles(self.notes), doubles(self.estimates)
        job.interrupted, job.context = ask_whether_to_stop, <void *> self

    def turn_to_errors(self):
        """Have it find, at the summits that it has, the curvatures and rates that it returns."""
        (count, size), errors = self.points.shape, self.job.regressors + self.job.has_constant + 1
        found = np.zeros((count, size, size)), np.zeros((count, size + errors, self.estimates.shape[1]))
        notes = self.notes.copy()
        self.owners += found, notes
        self.job.curvatures, self.job.rates = doubles(found[0]), doubles(found[1])
        self.job.start, self.job.notes = doubles(self.points), doubles(notes)
        return found

    def run(self, int64_t begin, int64_t end):
        cdef ka_status status
        with nogil:
            status = whole.fit_arimas(&self.job, begin, end)
        if self.interruption is not None:
            raise self.interruption
        if status.code == KA_NO_MEMORY:
            raise MemoryError(NO_MEMORY)
