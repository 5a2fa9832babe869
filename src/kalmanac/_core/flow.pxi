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
