# The compiled part of a bank. Python hands it keys and times that are plain, and says what is wrong with a call.

from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8


cdef class Keys:
    """From None, a contiguous array of int64, a list of str, or with `are_places`, an array of places."""

    cdef ka_keys keys
    cdef object owners
    cdef readonly object given

    def __init__(self, given, bint are_places=False):
        self.given = given
        if given is None:
            return
        self.keys.count = len(given)
        if are_places:
            self.keys.places = <const int64_t *> address(given)
        elif type(given) is list:
            self.read_text(given)
        else:
            self.keys.numbers = <const int64_t *> address(given)

    cdef int read_text(self, list texts) except -1:
        cdef Py_ssize_t i, length
        offsets = np.empty(len(texts) + 1, np.int64)
        cdef int64_t *starts = <int64_t *> address(offsets)
        starts[0] = 0
        for i in range(len(texts)):
            PyUnicode_AsUTF8AndSize(texts[i], &length)
            starts[i + 1] = starts[i] + length
        room = np.empty(starts[len(texts)] + 1, np.uint8)
        cdef char *text = <char *> address(room)
        for i in range(len(texts)):
            memcpy(text + starts[i], PyUnicode_AsUTF8AndSize(texts[i], &length), starts[i + 1] - starts[i])
        self.owners, self.keys.text, self.keys.starts = (offsets, room), text, starts


cdef inline ka_times describe_times(times, double tick) except *:
    """From None, or a contiguous array of shape () or (B,)."""
    return ka_times(address(times), times is not None and times.ndim, tick)


cdef class BankCore(Driven):
    cdef ka_bank *bank
    cdef int64_t approved[5]  # for each action, the kind of compiled call that Python last looked at

    _NOUN = "bank"

    def __dealloc__(self):
        core.bank_close(self.bank)

    @cython.critical_section
    def _open(self, Coefficients model, bint continuous, double drift_rate, bint drops_late, int64_t recover, precision,
              Functions functions):
        if self.busy:
            self.refuse_use()
        cdef ka_bank_options options = ka_bank_options(
            continuous, drift_rate, drops_late, recover, PRECISIONS[precision], model.gemm, ask_whether_to_stop, <void *> self
        )
        cdef ka_bank *bank = whole.bank_open_with(&model.model, &options, nonlinear_of(functions))
        if bank == NULL:
            no_memory()
        core.bank_close(self.bank)
        self.bank, self.coefficients, self.functions = bank, model, functions

    @cython.critical_section
    def __len__(self):
        self.check_ready()
        return core.bank_size(self.bank)

    cdef inline int64_t count_of(self, const ka_keys *keys) noexcept nogil:
        return keys.count if keys.numbers != NULL or keys.starts != NULL or keys.places != NULL else core.bank_size(self.bank)

    cdef int read_all(self, dict arguments) except -1:
        self.begin()
        for name, value in arguments.items():
            if value is not None and not read_given(&self.call, ARGUMENT_NAMES.index(name), value):
                arguments[name] = value = self._as_numbers(name, value)
                read_given(&self.call, ARGUMENT_NAMES.index(name), value)

    cdef int refuse_shape(self, int which, int64_t count, int64_t cells) except -1 with gil:
        self._refuse_shape(ARGUMENT_NAMES[which], arguments_of(&self.call), count, cells)

    cdef int widen_gate(self, int64_t cells) except -1 with gil:
        self._fit_gate(cells)

    cdef int describe(self, ka_events *events, ka_model *own) except -1 nogil:
        """Fill in the call's coefficients and inputs. Returns the number of cells."""
        cdef Call *call = &self.call
        cdef const ka_model *model = &self.coefficients.model
        cdef int64_t count = self.count_of(&events.keys), cells = model.outputs
        cdef int misfit = FITS
        cdef int given = call.given
        if has(call, PROCESS_VAR) and fit_vector(call, PROCESS_VAR, model.states, count, True, &events.process_var):
            call.given ^= 1 << PROCESS_VAR  # so that it is not spread over a matrix
        if call.given & COEFFICIENT_BITS:
            misfit, events.coefficients = fit_coefficients(call, model, count, own), own
            cells = own.outputs
        call.given = given
        if misfit == FITS and has(call, INPUTS) and not fit_inputs(call, model.inputs, count, &events.inputs):
            misfit = INPUTS
        if misfit == FITS and events.action >= KA_SET:
            misfit = fit_moments(call, model.states, count, &events.set_mean, &events.set_cov)
        if misfit != FITS:
            self.refuse_shape(misfit, count, cells)
        return cells

    cdef int describe_rows(self, ka_events *events, ka_model *own) except -1 nogil:
        cdef int64_t cells = self.describe(events, own), count = self.count_of(&events.keys)
        if has(&self.call, ROW):
            if not fit_rows(&self.call, cells, count) and not (count == 1 and fit_rows(&self.call, cells, -1)):
                self.refuse_shape(ROW, count, cells)
            events.rows = self.call.arguments[<int> ROW].at
        if self.gate != NULL and cells > self.gate_cells:
            self.widen_gate(cells)
        events.gate = self.gate
        return cells

    cdef ka_status take(self, const ka_events *events) noexcept nogil:
        cdef ka_status status = core.bank_take(self.bank, events)
        self.busy = False
        return status

    cdef int settle(self, ka_status status, keys, times) except -1:
        self.raise_if_cancelled()
        if self.functions is not None and status.code != KA_OK:
            raise_for_function(status, lambda event, _: self._place(event, keys))
        if status.code == KA_NO_MEMORY or status.code == KA_BAD_STATE:
            raise_for(status, None)
        if status.code != KA_OK:
            self._refuse(REFUSALS.get(status.code), status.series, keys, times, arguments_of(&self.call))
        if status.doubt.kind:
            self._doubt(status.doubt.series, keys, <int> status.doubt.kind, status.doubt.state)

    @cython.critical_section
    def _take(self, action, Keys keys, times, double tick, dict arguments, spread=False):
        """Returns the results by name, unless `spread` is False. It is "cov", "var" or None."""
        cdef ka_events events
        cdef ka_model own
        cdef ka_status status
        self.read_all(arguments)
        memset(self.approved, 0, sizeof(self.approved))
        memset(&events, 0, sizeof(events))
        events.action, events.keys, events.times = ACTIONS[action], keys.keys, describe_times(times, tick)
        cdef int64_t p = self.describe_rows(&events, &own), n = self.coefficients.model.states, count = self.count_of(&events.keys)
        if times is not None and times.ndim and len(times) != count:
            raise ValueError(f"time has {len(times)} entries, but there are {count} keys")
        out = None
        if spread is not False:
            out = {
                "mean": np.empty((count, n)), "innovation": np.empty((count, p)), "innovation_cov": np.empty((count, p, p)),
                "loglike": np.empty(count), "rejected": np.empty(count, bool), "late": np.empty(count, bool),
            }
            if spread is not None:
                out[spread] = np.empty((count, n, n)) if spread == "cov" else np.empty((count, n))
            events.mean, events.cov, events.var = doubles(out["mean"]), doubles(out.get("cov")), doubles(out.get("var"))
            events.innovation, events.innovation_cov = doubles(out["innovation"]), doubles(out["innovation_cov"])
            events.loglike = doubles(out["loglike"])
            events.rejected, events.late = <c_bool *> address(out["rejected"]), <c_bool *> address(out["late"])
        self.check_ready()
        self.busy = True
        with nogil:
            status = self.take(&events)
        self.settle(status, keys.given, times)
        return out

    cdef ka_status measure(self, const ka_events *events, double *out) noexcept nogil:
        cdef const Numbers *rows = self.call.arguments + <int> ROW
        cdef ka_candidates candidates = ka_candidates(rows.at, rows.shape[0], events.coefficients, out)
        cdef ka_status status = core.bank_distances(self.bank, &events.keys, events.inputs, &candidates)
        self.busy = False
        return status

    cdef int64_t describe_candidates(self, ka_events *events, ka_model *own) except -1 nogil:
        cdef int64_t cells = self.describe(events, own), count = count_candidates(&self.call, cells)
        if count < 0:
            self.refuse_shape(ROW, -1, cells)
        return count

    @cython.critical_section
    def _distances(self, Keys keys, dict arguments):
        cdef ka_events events
        cdef ka_model own
        cdef ka_status status
        self.read_all(arguments)
        memset(&events, 0, sizeof(events))
        events.keys = keys.keys
        out = np.empty((self.count_of(&events.keys), self.describe_candidates(&events, &own)))
        cdef double *distances = doubles(out)
        self.check_ready()
        self.busy = True
        with nogil:
            status = self.measure(&events, distances)
        if status.code == KA_INFINITE_DATA:
            refuse_candidates(status, <PyObject *> self)
        self.settle(status, keys.given, None)
        return out

    @cython.critical_section
    def _read(self, Keys keys, str name):
        """One field of ka_holdings. Times are words of 8 bytes, and keys are numbers."""
        cdef ka_holdings out
        cdef ka_status status
        self.begin()
        cdef int64_t count = self.count_of(&keys.keys), n = self.coefficients.model.states
        memset(&out, 0, sizeof(out))
        if name == "mean":
            out.mean = doubles(result := np.empty((count, n)))
        elif name == "cov":
            out.cov = doubles(result := np.empty((count, n, n)))
        elif name == "state":
            out.state = doubles(result := np.zeros((count, KA_STATE_SIZE(n))))
        elif name == "places":
            out.places = <int64_t *> address(result := np.empty(count, np.int64))
        elif name == "times":
            out.times = address(result := np.empty(count, np.int64))
        else:
            out.keys = <int64_t *> address(result := np.empty(count, np.int64))
        self.settle(core.bank_read(self.bank, &keys.keys, &out), keys.given, None)
        return result

    @cython.critical_section
    def _texts(self, Keys keys):
        cdef ka_holdings out
        self.begin()
        cdef int64_t i, count = self.count_of(&keys.keys)
        memset(&out, 0, sizeof(out))
        lengths, addresses, texts = np.empty(count, np.int64), np.empty(count, np.intp), np.empty(count, object)
        out.keys, out.texts = <int64_t *> address(lengths), <const char **> address(addresses)
        self.settle(core.bank_read(self.bank, &keys.keys, &out), keys.given, None)
        for i in range(count):
            texts[i] = PyUnicode_DecodeUTF8(out.texts[i], out.keys[i], NULL)
        return texts

    @cython.critical_section
    def _remove(self, Keys keys):
        self.begin()
        self.settle(core.bank_remove(self.bank, &keys.keys), keys.given, None)

    @cython.critical_section
    def _find_stale(self, before, double tick):
        """The places of the keys."""
        self.check_ready()
        places = np.empty(core.bank_find_stale(self.bank, describe_times(before, tick), NULL), np.int64)
        core.bank_find_stale(self.bank, describe_times(before, tick), <int64_t *> address(places))
        return places

    @cython.critical_section
    def _save(self):
        self.check_ready()
        saved = np.empty(core.bank_save(self.bank, NULL))
        core.bank_save(self.bank, address(saved))
        return saved

    @cython.critical_section
    def _restore(self, saved):
        self.begin()
        self.settle(core.bank_restore(self.bank, address(saved), len(saved)), None, None)


REFUSALS = {
    KA_UNKNOWN_KEY: "unknown", KA_KNOWN_KEY: "known", KA_LATE: "late", KA_INFINITE_DATA: "infinite",
    KA_OVERFLOW: "overflow", KA_BAD_COEFFICIENT: "coefficient", KA_CORRELATED: "correlated",
}
