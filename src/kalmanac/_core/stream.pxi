# The compiled part of every stream. Rows and coefficients in any ordinary spelling go straight to the core. For anything
# else it calls the Python subclass, which converts and checks.

from libc.math cimport INFINITY

ACTIONS = {"update": KA_UPDATE, "predict": KA_MOVE, "correct": KA_CORRECT, "set": KA_SET, "add": KA_ADD}
READINGS = {
    "loglike": KA_READ_LOGLIKE, "rejected": KA_READ_REJECTED, "mean": KA_READ_MEAN, "cov": KA_READ_COV,
    "innovation": KA_READ_INNOVATION, "innovation_cov": KA_READ_INNOVATION_COV, "gain": KA_READ_GAIN,
}

cdef enum Clock:
    NO_TIME, REAL_TIME, WHOLE_TIME, OTHER_TIME


cdef struct Time:
    Clock kind
    double real
    int64_t ticks


cdef inline Time read_time(value) except *:
    if value is None:
        return Time(NO_TIME, 0, 0)
    if isinstance(value, float):
        return Time(REAL_TIME, value, 0)
    if (type(value) is int and -2**62 < value < 2**62) or type(value) is np.int64:
        return Time(WHOLE_TIME, value, value)
    return Time(OTHER_TIME, 0, 0)


cdef inline object time_as_object(Time time):
    return None if time.kind == NO_TIME else time.real if time.kind == REAL_TIME else <object> time.ticks


cdef class StreamCore(Driven):
    cdef ka_stream *stream
    cdef int64_t series, recover
    cdef bint many, direct, heavy, begun
    cdef readonly bint _is_ready  # predict() has made the next row's move
    cdef readonly Recursion _recursion  # in place of `stream`, for a filter other than Kalman's
    cdef FlowCore flow  # of a continuous model
    cdef Time time
    cdef object other_time

    _NOUN = "stream"

    def __dealloc__(self):
        if self.stream != NULL:
            core.stream_close(self.stream)

    @cython.critical_section
    def _open(self, Coefficients model, int64_t series, bint many, int64_t lag, precision, int64_t recover, bint direct,
              Functions functions):
        """With `direct`, plain rows need no look from Python."""
        if self.busy:
            self.refuse_use()
        cdef ka_stream_options options = ka_stream_options(
            series, lag, PRECISIONS[precision], model.gemm, ask_whether_to_stop, <void *> self
        )
        cdef ka_stream *stream = whole.stream_open_with(&model.model, &options, nonlinear_of(functions))
        if stream == NULL:
            raise MemoryError(f"there is not enough memory for a stream of {series} series with lag {lag}")
        core.stream_close(self.stream)
        self.stream, self.coefficients, self.series, self.many, self.direct = stream, model, series, many, direct
        self.functions, self.recover, self.begun, self._is_ready = functions, recover, False, False
        self.heavy = series * (model.model.states + model.model.outputs) ** 3 > 100_000

    def _attach(self, Recursion recursion):
        self._recursion = recursion

    def _set_flow(self, FlowCore flow):
        self.flow = flow

    @property
    @cython.critical_section
    def _time(self):
        """Of a continuous model's last row: None, a number, or an array of shape () or (N,)."""
        return self.other_time if self.time.kind == OTHER_TIME else time_as_object(self.time)

    @_time.setter
    @cython.critical_section
    def _time(self, value):
        self.other_time = value
        is_number = isinstance(value, ndarray) and not value.ndim and value.dtype.kind in "if"
        self.time = read_time(value.item() if is_number else value)

    cdef ka_status take(self, ka_rows *rows) noexcept nogil:
        rows.gate, rows.recover = self.gate, self.recover
        cdef ka_status status = core.stream_extend(self.stream, rows)
        if status.code == KA_OK and rows.data.steps:
            self.begun = True
            self._is_ready = self._is_ready if rows.action == KA_SET else rows.data.cells == NULL
        return status

    cdef int settle(self, ka_status status) except -1 with gil:
        self.raise_if_cancelled()
        if status.code != KA_OK:
            raise_for(status, self._describe_place)
        if status.doubt.kind:
            self._doubt(status.doubt.series, status.doubt.step, <int> status.doubt.kind, status.doubt.state)

    cdef bint add_move(self, Time time, ka_rows *rows, ka_model *own) except -1 nogil:
        """That of a continuous model, up to this time."""
        cdef int64_t n = self.coefficients.model.states
        cdef double elapsed = time.real - self.time.real
        if time.kind == NO_TIME or not isfinite(time.real) or self.call.given & MOVE_BITS:
            return False
        if time.kind == WHOLE_TIME and self.time.kind == WHOLE_TIME:
            elapsed = time.ticks - self.time.ticks
        rows.action = KA_MOVE if self.time.kind != NO_TIME and elapsed > 0 else KA_UPDATE
        if self.time.kind == NO_TIME:
            rows.action = KA_CORRECT if self.begun and rows.data.cells != NULL else KA_UPDATE
            return True
        cdef double *moves = reserve(&self.call, self.call.expanded + <int> TRANSITION, n * (2 * n + 1))
        if rows.coefficients == NULL:
            fit_coefficients(&self.call, &self.coefficients.model, -1, own)
        rows.coefficients, own.transition.data, own.process_cov.data = own, moves, moves + n * n
        own.state_offset.data = moves + 2 * n * n if self.flow.flow.states > n else NULL
        return elapsed >= 0 and whole.flow_over(
            &self.flow.flow, n, 1, &elapsed, moves, moves + n * n, moves + 2 * n * n
        ).code == KA_OK

    cdef bint describe(self, ka_action action, Time time, ka_rows *rows, ka_model *own) except -1 nogil:
        """From the call's arguments. False if Python must look at them."""
        cdef Call *call = &self.call
        cdef const ka_model *model = &self.coefficients.model
        cdef int64_t i, p = model.outputs, count = self.series if self.many else -1
        cdef double *gaps
        memset(rows, 0, sizeof(ka_rows))
        rows.action, rows.data.steps = action, 1
        if not self.direct or time.kind == OTHER_TIME or self.time.kind == OTHER_TIME:
            return False
        if time.kind != NO_TIME and (self.flow is None or action == KA_CORRECT or not isfinite(time.real)):
            return False
        if action == KA_SET:
            return fit_moments(call, model.states, count, &rows.set_mean, &rows.set_cov) == FITS
        if call.given & COEFFICIENT_BITS:
            # A move that is not made is refused, or at the first row ignored, but checked all the same.
            if call.given & MOVE_BITS and action != KA_MOVE and (action == KA_CORRECT or self._is_ready or not self.begun):
                return False
            if fit_coefficients(call, model, count, own) != FITS or (self.gate != NULL and own.outputs > self.gate_cells):
                return False
            rows.coefficients, p = own, own.outputs
        if has(call, INPUTS):
            if not fit_inputs(call, model.inputs, count, &rows.data.inputs):
                return False
        elif model.inputs and (not self.begun or (action == KA_UPDATE and (not self._is_ready or model.obs_input.data != NULL))):
            return False
        if has(call, ROW):
            if not fit_rows(call, p, count):
                return False
            rows.data.cells, rows.data.per_series, rows.data.per_cell = <const char *> call.arguments[<int> ROW].at, 8 * p, 8
        elif action != KA_MOVE:
            rows.data.cells = <const char *> &GAP
        elif call.given & COEFFICIENT_BITS & ~MOVE_BITS:
            return False
        return self.flow is None or action == KA_CORRECT or self.add_move(time, rows, own)

    cdef bint drive(self, ka_action action, Time time, bint has_gil) except -1 nogil:
        """Make the call whose arguments have been read. False if Python must."""
        cdef ka_rows rows
        cdef ka_model own
        cdef ka_status status
        if not self.describe(action, time, &rows, &own):
            return False
        self.busy = True
        status = self.take_without_gil(&rows) if self.heavy and has_gil else self.take(&rows)
        self.busy = False
        if status.code == KA_BAD_COEFFICIENT:  # Python can say which, and why
            return False
        if status.code == KA_OK and time.kind != NO_TIME:
            self.time = time
        if status.code != KA_OK or status.doubt.kind:
            self.settle(status)
        return True

    cdef ka_status take_without_gil(self, ka_rows *rows) noexcept with gil:
        with nogil:
            return self.take(rows)

    @cython.critical_section
    cdef int steer(self, ka_action action, row, u, time, transition, observation, process_cov, obs_cov, cross_cov,
                   state_offset, obs_offset, state_input, obs_input, process_var, obs_var) except -1:
        cdef Call *call = &self.call
        if self.direct:
            self.begin()
            if (
                read(call, ROW, row) and read(call, INPUTS, u) and read(call, TRANSITION, transition)
                and read(call, OBSERVATION, observation) and read(call, PROCESS_COV, process_cov)
                and read(call, OBS_COV, obs_cov) and read(call, CROSS_COV, cross_cov)
                and read(call, STATE_OFFSET, state_offset) and read(call, OBS_OFFSET, obs_offset)
                and read(call, STATE_INPUT, state_input) and read(call, OBS_INPUT, obs_input)
                and read(call, PROCESS_VAR, process_var) and read(call, OBS_VAR, obs_var)
                and self.drive(action, read_time(time), True)
            ):
                return 0
        elif (
            self._recursion is not None and action == KA_UPDATE and time is None and transition is None
            and observation is None and process_cov is None and obs_cov is None and cross_cov is None
            and state_offset is None and obs_offset is None and state_input is None and obs_input is None
            and process_var is None and obs_var is None and self._recursion.take_plain(call, row, u)
        ):
            return 0
        given = (
            transition, observation, process_cov, obs_cov, cross_cov, state_offset, obs_offset, state_input, obs_input,
            process_var, obs_var,
        )
        coefficients = {name: value for name, value in zip(ARGUMENT_NAMES, given) if value is not None}
        self._steer_in_python(list(ACTIONS)[action], row, u, time, coefficients)

    def update(self, row, u=None, *, time=None, transition=None, observation=None, process_cov=None, obs_cov=None,
               cross_cov=None, state_offset=None, obs_offset=None, state_input=None, obs_input=None, process_var=None,
               obs_var=None):
        """update(row, u=None, *, time=None, **coefficients)

        Move on a step and take a row. The very first call makes no move, nor does one after `predict`. If the row is
        refused, the stream stays as it was.

        Parameters
        ----------
        row : array_like, shape (p,) or (N, p)
            NaN or None is missing.
        u : array_like, shape (k,) or (N, k), optional
            This row's inputs. As in the model, `state_input` applies them on the way to the next row.
        time : number or date, or one for each series
            For a ContinuousModel, which moves up to it.
        **coefficients
            Any of a Model's own, for this row alone, or `process_var` and `obs_var` for diagonals. With many series each
            may have a leading series axis. `transition`, `process_cov` and `state_offset` lead *into* this row, so the
            first row, which the prior describes, ignores them. An `observation` with its `obs_cov` may have any number
            of rows.
        """
        self.steer(KA_UPDATE, row, u, time, transition, observation, process_cov, obs_cov, cross_cov, state_offset,
                   obs_offset, state_input, obs_input, process_var, obs_var)

    def predict(self, u=None, *, time=None, transition=None, process_cov=None, state_offset=None, process_var=None):
        """predict(u=None, *, time=None, **coefficients)

        Move on a step, with no row. The next `update` then makes no move of its own.

        Parameters
        ----------
        u : array_like, shape (k,) or (N, k), optional
            The inputs that act on this move. The default is the last that were given.
        time : number or date, or one for each series
            For a ContinuousModel, which moves up to it.
        **coefficients
            `transition`, `process_cov` or `process_var`, and `state_offset`, for this move alone.
        """
        self.steer(KA_MOVE, None, u, time, transition, None, process_cov, None, None, state_offset, None, None, None,
                   process_var, None)

    def correct(self, row, u=None, *, observation=None, obs_cov=None, cross_cov=None, obs_offset=None, state_input=None,
                obs_input=None, obs_var=None):
        """correct(row, u=None, **coefficients)

        Take a row without moving, as from a second sensor at the same instant.

        Parameters
        ----------
        row, **coefficients
            As for `update`, with none that belong to a move.
        u : array_like, shape (k,) or (N, k), optional
            The default is the last that were given.
        """
        self.steer(KA_CORRECT, row, u, None, None, observation, None, obs_cov, cross_cov, None, obs_offset, state_input,
                   obs_input, None, obs_var)

    @cython.critical_section
    def _set(self, mean, cov, time):
        """Returns False if it cannot read them."""
        self.begin()
        return read(&self.call, MEAN, mean) and read(&self.call, COV, cov) and self.drive(KA_SET, read_time(time), True)

    @cython.critical_section
    def _extend(self, action, cells, inputs, Coefficients own, dict out, mean=None, cov=None):
        cdef ka_rows rows
        memset(&rows, 0, sizeof(rows))
        if cells is None:
            rows.data.steps, rows.data.inputs = 1, stack(inputs)
        else:
            rows.data = describe_data(cells, None, inputs)
        rows.mean, rows.cov, rows.rejected = doubles(out.get("mean")), doubles(out.get("cov")), <c_bool *> address(out.get("rejected"))
        rows.action, rows.set_mean, rows.set_cov = ACTIONS[action], stack(mean), stack(cov)
        if own is not None:
            rows.coefficients = &own.model
        self.check_ready()
        self.busy = True
        cdef ka_status status = self.take_without_gil(&rows)
        self.busy = False
        self.settle(status)

    cdef int measure(self, const double *rows, int64_t count, const ka_model *own, const double *inputs, double *out) except -1 nogil:
        cdef ka_candidates candidates = ka_candidates(rows, count, own, out)
        self.busy = True
        cdef ka_status status = core.stream_distances(self.stream, inputs, &candidates)
        self.busy = False
        if status.code != KA_OK:
            refuse_candidates(status, <PyObject *> self)

    @cython.critical_section
    def _distances(self, rows, inputs, Coefficients own):
        """From contiguous rows (M, p) and inputs (series, k), as (series, M)."""
        self.check_ready()
        out = np.empty((self.series, len(rows)))
        self.measure(doubles(rows), len(rows), NULL if own is None else &own.model, doubles(inputs), doubles(out))
        return out

    @property
    @cython.critical_section
    def steps(self):
        """How many steps it has been at: one for each row, but that a `predict` and the row after it share theirs."""
        if self._recursion is not None:
            return self._recursion.steps
        self.check_ready()
        return core.stream_summary(self.stream, 0).steps

    @cython.critical_section
    def _read(self, name):
        """One of READINGS, with a series axis; None if it is not there yet."""
        self.check_ready()
        cdef ka_reading reading = READINGS[name]
        cdef int64_t size = core.stream_read(self.stream, reading, NULL)
        if size == 0:
            return None
        cdef int64_t n = self.coefficients.model.states, p = core.stream_read(self.stream, KA_READ_INNOVATION, NULL)
        result = np.empty((self.series, *((), (), (n,), (n, n), (p,), (p, p), (n, p))[reading]))
        if core.stream_read(self.stream, reading, doubles(result)) < 0:
            no_memory()
        return result

    @cython.critical_section
    def _lagged(self):
        """The means and covariances, or None."""
        self.check_ready()
        cdef int64_t i, n = self.coefficients.model.states
        cdef ka_summary summary
        if core.stream_summary(self.stream, 0).lagged_mean == NULL:
            return None
        means, covs = np.empty((self.series, n)), np.empty((self.series, n, n))
        cdef double *mean = doubles(means)
        cdef double *cov = doubles(covs)
        for i in range(self.series):
            summary = core.stream_summary(self.stream, i)
            memcpy(mean + i * n, summary.lagged_mean, 8 * n)
            memcpy(cov + i * n * n, summary.lagged_cov, 8 * n * n)
        return means, covs

    @cython.critical_section
    def _state(self):
        self.check_ready()
        state = np.zeros((self.series, KA_STATE_SIZE(self.coefficients.model.states)))
        self.settle(core.stream_state(self.stream, doubles(state)))
        return state

    @cython.critical_section
    def _save(self):
        self.check_ready()
        saved = np.empty(core.stream_save(self.stream, NULL))
        core.stream_save(self.stream, doubles(saved))
        return saved

    @cython.critical_section
    def _restore(self, saved, bint is_ready):
        self.check_ready()
        self.settle(core.stream_restore(self.stream, doubles(saved), len(saved)))
        self.begun, self._is_ready = self.steps > 0, is_ready


cdef double GAP = NAN


cdef int refuse_candidates(ka_status status, PyObject *owner) except -1 with gil:
    if status.code == KA_INFINITE_DATA:
        raise ValueError(f"rows[{status.step}] is infinite: rows must be finite, or NaN where they are missing")
    raise_for(status, (<object> owner)._describe_place)
