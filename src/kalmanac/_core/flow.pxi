# Discretisation.


cdef class FlowCore:
    cdef ka_flow flow
    cdef object owners

    def _open(self, drift, intensity, double rate):
        """From contiguous real matrices; see flow_open."""
        self.owners = np.empty(whole.flow_room(len(drift)))
        self.flow = whole.flow_open(len(drift), doubles(drift), doubles(intensity), rate, doubles(self.owners))

    def _fill(self, lengths, transitions, covs):
        """From contiguous arrays. Returns the first step that overflows, or -1."""
        cdef const double *given = doubles(lengths)
        cdef double *out = doubles(transitions)
        cdef double *spread = doubles(covs)
        cdef int64_t first = 0, count = lengths.size, n = self.flow.states, piece = 8 + 8 * (200_000 // (n * n * n))
        cdef ka_status status
        while first < count:
            with nogil:
                status = whole.flow_over(
                    &self.flow, n, min(piece, count - first), given + first, out + first * n * n, spread + first * n * n, NULL
                )
            if status.code == KA_OVERFLOW:
                return first + status.step
            if status.code != KA_OK:
                raise_for(status, None)
            PyErr_CheckSignals()
            first += piece
        return -1


def fill_flows(drifts, intensities, const double[::1] rates, const double[::1] lengths, transitions, covs):
    """A step of each of many systems, from contiguous arrays (count, n, n)."""
    cdef int64_t i, n = drifts.shape[1]
    cdef double[::1] room = np.empty(whole.flow_room(n))
    cdef const double *drift = doubles(drifts)
    cdef const double *intensity = doubles(intensities)
    cdef double *out = doubles(transitions)
    cdef double *spread = doubles(covs)
    cdef ka_flow flow
    with nogil:
        for i in range(lengths.shape[0]):
            flow = whole.flow_open(n, drift + i * n * n, intensity + i * n * n, rates[i], &room[0])
            if whole.flow_over(&flow, n, 1, &lengths[i], out + i * n * n, spread + i * n * n, NULL).code == KA_NO_MEMORY:
                with gil:
                    no_memory()
