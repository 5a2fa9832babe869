# Observations that are not Gaussian: see ka_pseudo. All arrays are contiguous.

LAWS = {"poisson": KA_POISSON, "negative_binomial": KA_NEGATIVE_BINOMIAL, "binomial": KA_BINOMIAL, "student": KA_STUDENT}
MOVING, AT_MODE, STUCK, NO_MODE = KA_MOVING, KA_AT_MODE, KA_STUCK, KA_NO_MODE


cdef class PseudoCells:
    """For y (..., p), whose rows from starts[i] on are series i. A `signal` that is NaN starts from y."""

    cdef ka_pseudo all
    cdef ka_pseudo_series series
    cdef object owners
    cdef readonly object signal, cells, vars, covs, progress

    def __init__(self, law, y, starts, sizes, shapes, signal):
        cdef int64_t p = y.shape[y.ndim - 1]
        self.signal, (self.cells, self.vars, pull) = signal, np.empty((3, *y.shape))
        self.covs = self.vars[..., None] if p == 1 else np.zeros((*y.shape, p))
        self.progress, self.owners = np.empty(len(starts) - 1, np.int32), (y, starts, sizes, shapes, pull)
        self.all = ka_pseudo(
            LAWS[law], y.size, p, sizes.size > 1, doubles(y), doubles(sizes), doubles(shapes), doubles(signal),
            doubles(pull), doubles(self.cells), doubles(self.vars), doubles(self.covs),
        )
        self.series.count, self.series.starts = len(starts) - 1, <const int64_t *> address(starts)
        self.series.progress = <int32_t *> address(self.progress)
        self.run(KA_BEGIN, None, None)

    cdef object run(self, ka_pseudo_stage stage, signals, sums):
        self.series.signals, self.series.sums = doubles(signals), doubles(sums)
        with nogil:
            whole.pseudo_stage(&self.all, stage, &self.series)
        return sums

    def step(self, smoothed, double tolerance):
        self.series.tolerance = tolerance
        self.run(KA_STEP, smoothed, None)

    def corrections(self):
        return self.run(KA_CORRECT_LOGLIKE, None, np.empty(self.series.count))

    def log_ratios(self, signals):
        """(draws, N) from signals (draws, ..., p)."""
        self.series.draws = len(signals)
        return self.run(KA_WEIGH, signals, np.empty((len(signals), self.series.count)))
