# The compiled part of the recursions in private.h: whole series for a batch, and rows for a stream.

from cpython.mem cimport PyMem_Free, PyMem_Malloc

METHODS = {"minque": KA_MINQUE, "lag moments": KA_LAG_MOMENTS, "adaptive": KA_ADAPTIVE, "imm": KA_IMM, "kim": KA_KIM}
REGIME_VERBS = {
    "loglike": KA_REGIMES_LOGLIKE, "predict": KA_REGIMES_PREDICT, "filter": KA_REGIMES_FILTER,
    "smooth": KA_REGIMES_SMOOTH, "viterbi": KA_REGIMES_VITERBI,
}


cdef class Recursion(Interruptible):
    cdef ka_recursion *recursion
    cdef ka_model *models
    cdef object owners
    cdef bint busy, heavy

    def __dealloc__(self):
        whole.recursion_close(self.recursion)
        PyMem_Free(self.models)

    def _open(self, method, list models, table=None, int64_t truths=0, double forgetting=1, int64_t most_steps=1 << 53,
              bint late=False, int64_t hidden=0, bint running=False):
        """Once only."""
        if self.models != NULL:
            raise RuntimeError("it has been opened already")
        self.owners = tuple(models), table
        self.models = <ka_model *> PyMem_Malloc(len(models) * sizeof(ka_model))
        if self.models == NULL:
            raise MemoryError
        for i, model in enumerate(models):
            self.models[i] = (<Coefficients?> model).model
        cdef ka_plan plan = ka_plan(
            METHODS[method], self.models, len(models), truths, doubles(table), forgetting, late, hidden, running,
            most_steps, (<Coefficients> models[0]).gemm, ask_whether_to_stop, <void *> self,
        )
        self.recursion = whole.recursion_open(&plan)
        if self.recursion == NULL:
            raise MemoryError(NO_MEMORY)
        self.heavy = len(models) * (self.models.states + self.models.outputs) ** 3 > 100_000

    cdef inline int check_ready(self) except -1:
        if self.busy or self.recursion == NULL:
            raise RuntimeError("the stream was never opened" if self.recursion == NULL else "the stream is in use by another thread")

    cdef int settle(self, ka_status status, describe_place) except -1:
        self.busy = False
        self.raise_if_cancelled()
        if status.code != KA_OK:
            raise_for(status, describe_place or (lambda series, step: f"step {step}"))

    @cython.critical_section
    cdef bint take_plain(self, Call *call, row, u) except -1:
        """Returns False, and takes nothing, for a row that Python must look at."""
        cdef ka_feed feed
        cdef int64_t k = self.models.inputs
        self.check_ready()
        memset(&feed, 0, sizeof(feed))
        call.given = 0
        if self.heavy or row is None or (u is None) != (k == 0) or not (read(call, ROW, row) and read(call, INPUTS, u)):
            return False
        if not fit_rows(call, self.models.outputs, -1) or (k and not fit_inputs(call, k, -1, &feed.data.inputs)):
            return False
        feed.data.cells, feed.data.per_cell, feed.data.steps = <const char *> call.arguments[<int> ROW].at, 8, 1
        self.busy = True
        self.settle(whole.recursion_take(self.recursion, &feed), None)
        return True

    @cython.critical_section
    def _take(self, cells, inputs, reports=None):
        """Go on with some rows, and write a report (rows, size) after each."""
        cdef ka_feed feed = ka_feed(describe_data(cells, None, inputs), 0, False, doubles(reports))
        cdef ka_status status
        self.check_ready()
        self.busy = True
        with nogil:
            status = whole.recursion_take(self.recursion, &feed)
        self.settle(status, None)

    @cython.critical_section
    def _run(self, cells, starts, inputs, int64_t begin, int64_t end, describe_place, last=None, reports=None):
        """Take whole series, and write the last report (series, size) or all of them (series, steps, size)."""
        cdef ka_feed feed = ka_feed(describe_data(cells, starts, inputs), 0, True, NULL)
        cdef ka_status status
        status.code = KA_OK
        cdef double *finals = doubles(last)
        cdef double *each = doubles(reports)
        cdef int64_t i, size = self._report_size
        self.busy = True
        with nogil:
            for i in range(begin, end):
                feed.series = i
                feed.reports = each + i * feed.data.steps * size if each != NULL else NULL
                status = whole.recursion_take(self.recursion, &feed)
                if status.code != KA_OK:
                    break
                if finals != NULL and whole.recursion_steps(self.recursion):
                    whole.recursion_report(self.recursion, finals + i * size)
        self.settle(status, describe_place)

    @cython.critical_section
    def _solve(self, cells, inputs, int64_t series, bint restarts, verb, target, int64_t first, dict out, describe_place):
        """For regimes: one series, whose results `out` has by their names in private.h."""
        cdef ka_feed feed = ka_feed(describe_data(cells, None, inputs), series, restarts, NULL)
        get = out.get
        cdef ka_regime_job job = ka_regime_job(
            REGIME_VERBS[verb], TARGETS[target], first, doubles(get("loglike")), doubles(get("step_loglike")),
            doubles(get("mean")), doubles(get("regimes")), doubles(get("cov")), doubles(get("var")),
            doubles(get("parts")), <int64_t *> address(get("path")), doubles(get("sums")), doubles(get("centre")),
            doubles(get("switches")), doubles(get("initial")),
        )
        cdef ka_status status
        self.check_ready()
        self.busy = True
        with nogil:
            status = whole.switching_solve(self.recursion, &feed, &job)
        self.settle(status, describe_place)

    @property
    @cython.critical_section
    def steps(self):
        """How many rows it has taken."""
        self.check_ready()
        return whole.recursion_steps(self.recursion)

    @property
    @cython.critical_section
    def _report_size(self):
        self.check_ready()
        return whole.recursion_report(self.recursion, NULL)

    @cython.critical_section
    def _report(self):
        report = np.zeros(self._report_size)
        whole.recursion_report(self.recursion, doubles(report))
        return report

    @cython.critical_section
    def _save(self):
        self.check_ready()
        saved = np.zeros(whole.recursion_save(self.recursion, NULL))
        whole.recursion_save(self.recursion, doubles(saved))
        return saved

    @cython.critical_section
    def _restore(self, saved):
        self.check_ready()
        self.settle(whole.recursion_restore(self.recursion, doubles(saved), len(saved)), None)
