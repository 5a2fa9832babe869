# The compiled part of every stream. `update` takes plain float64 rows and coefficients straight to the core. For
# anything else it calls the Python subclass, which converts and checks.

import numpy as np

from cpython.buffer cimport PyBUF_FORMAT
from cpython.float cimport PyFloat_AsDouble, PyFloat_Check
from libc.math cimport isfinite
from libc.string cimport memcpy, memset

cdef object ndarray = np.ndarray
cdef enum:
    MOST_LISTED = 32


cdef const double *plain_numbers(value, int64_t rows, int64_t cols, double *spare, int64_t room) except? NULL:
    """The contiguous doubles of a (rows, cols) array, or of a vector or a float if rows is 0. NULL for anything else.
    Python floats are copied to `spare`."""
    cdef Py_buffer view
    cdef int64_t i
    if type(value) is ndarray:
        try:
            PyObject_GetBuffer(value, &view, PyBUF_STRIDES | PyBUF_FORMAT)
        except ValueError:  # a dtype that has no buffer
            return NULL
        i = view.ndim - 1
        fits = (
            view.format[0] == c'd' and view.format[1] == 0 and i == (rows > 0) and view.shape[i] == cols
            and (cols == 1 or view.strides[i] == 8)
            and (rows == 0 or (view.shape[0] == rows and (rows == 1 or view.strides[0] == 8 * cols)))
        )
        PyBuffer_Release(&view)
        return <const double *> view.buf if fits else NULL
    if rows <= 1 and cols == 1 and PyFloat_Check(value):
        spare[0] = PyFloat_AsDouble(value)
        return spare
    if rows == 0 and cols <= room and (type(value) is list or type(value) is tuple) and len(value) == cols:
        for i in range(cols):
            item = value[i]
            if not PyFloat_Check(item):
                return NULL
            spare[i] = PyFloat_AsDouble(item)
        return spare
    return NULL


cdef inline bint point_at(ka_array *stack, value, int64_t rows, int64_t cols, double *spare) except -1:
    if value is None:
        return True
    stack.data = plain_numbers(value, rows, cols, spare, 1)
    return stack.data != NULL


cdef class StreamCore(Interruptible):
    cdef ka_stream *stream
    cdef Coefficients coefficients
    cdef int64_t series
    cdef bint many, direct, busy, heavy
    cdef readonly Recursion _recursion  # in place of `stream`, for a filter other than Kalman's
    cdef readonly object _gate
    cdef const double *gate

    def __dealloc__(self):
        if self.stream != NULL:
            core.stream_close(self.stream)

    def _open(self, Coefficients model, int64_t series, bint many, int64_t lag, precision, bint direct):
        """With `direct`, plain rows need no look from Python."""
        if self.busy:
            raise RuntimeError("the stream is in use by another thread")
        cdef ka_stream_options options = ka_stream_options(
            series, lag, PRECISIONS[precision], model.gemm, ask_whether_to_stop, <void *> self
        )
        cdef ka_stream *stream = core.stream_open(&model.model, &options)
        if stream == NULL:
            raise MemoryError(f"there is not enough memory for a stream of {series} series with lag {lag}")
        core.stream_close(self.stream)
        self.stream, self.coefficients, self.series, self.many, self.direct = stream, model, series, many, direct
        self.heavy = series * (model.model.states + model.model.outputs) ** 3 > 100_000

    def _attach(self, Recursion recursion):
        self._recursion = recursion

    def _set_gate(self, limits):
        self.check_ready()
        self._gate, self.gate = limits, doubles(limits)

    cdef inline int check_ready(self) except -1:
        if self.busy or self.stream == NULL:
            raise RuntimeError("the stream is in use by another thread" if self.busy else "the stream was never opened")

    cdef ka_status take(self, ka_rows *rows, bint heavy) except *:
        cdef ka_status status
        self.check_ready()
        rows.gate = self.gate
        self.busy = True
        if heavy:
            with nogil:
                status = core.stream_extend(self.stream, rows)
        else:
            status = core.stream_extend(self.stream, rows)
        self.busy = False
        self.raise_if_cancelled()
        return status

    cdef int check(self, ka_status status) except -1:
        if status.code != KA_OK:
            raise_for(status, self._describe_place)
        if status.doubt.kind:
            self._doubt(status.doubt.series, status.doubt.step, <int> status.doubt.kind, status.doubt.state)

    def update(self, row, u=None, *, transition=None, observation=None, process_cov=None, obs_cov=None, cross_cov=None,
               state_offset=None, obs_offset=None, state_input=None, obs_input=None):
        """update(row, u=None, **coefficients)

        Take one row. If it is refused, the stream stays as it was.

        Parameters
        ----------
        row : array_like, shape (p,) or (N, p)
            NaN or None is missing.
        u : array_like, shape (k,) or (N, k), optional
            This row's inputs. As in the model, `state_input` applies them on the way to the next row.
        **coefficients
            For the stream of a Model: any of its own, for this row alone. With many
            series each may have a leading series axis.
            `transition`, `process_cov` and `state_offset` lead *into* this row, so the first row, which the prior
            describes, ignores them. An `observation` with its `obs_cov` may have any number of rows.
        """
        cdef double cells[MOST_LISTED]
        cdef double inputs[MOST_LISTED]
        cdef double scalars[9]
        cdef ka_model own
        cdef ka_rows rows
        cdef ka_status status
        cdef int64_t n, p, k, count = self.series if self.many else 0
        cdef bint plain = self.direct
        cdef bint bare = (
            transition is None and observation is None and process_cov is None and obs_cov is None and cross_cov is None
            and state_offset is None and obs_offset is None and state_input is None and obs_input is None
        )
        if self._recursion is not None and bare and self._recursion.take_plain(row, u):
            return
        if plain:
            n, p, k = self.coefficients.model.states, self.coefficients.model.outputs, self.coefficients.model.inputs
            memset(&rows, 0, sizeof(rows))
            rows.data.cells = <const char *> plain_numbers(row, count, p, cells, MOST_LISTED)
            if rows.data.cells == NULL and count and p == 1:
                rows.data.cells = <const char *> plain_numbers(row, 0, count, cells, MOST_LISTED)
            rows.data.per_series, rows.data.per_cell, rows.data.steps = 8 * p, 8, 1
            plain = rows.data.cells != NULL and (u is None) == (k == 0)
        if plain and k:
            rows.data.inputs.data = plain_numbers(u, 0, k, inputs, MOST_LISTED)
            plain = rows.data.inputs.data != NULL and all_finite(rows.data.inputs.data, k)
        if plain and not bare:
            memset(&own, 0, sizeof(own))
            own.outputs, rows.coefficients = p, &own
            plain = (
                point_at(&own.transition, transition, n, n, scalars)
                and point_at(&own.observation, observation, p, n, scalars + 1)
                and point_at(&own.process_cov, process_cov, n, n, scalars + 2)
                and point_at(&own.obs_cov, obs_cov, p, p, scalars + 3)
                and point_at(&own.cross_cov, cross_cov, n, p, scalars + 4)
                and point_at(&own.state_offset, state_offset, 0, n, scalars + 5)
                and point_at(&own.obs_offset, obs_offset, 0, p, scalars + 6)
                and point_at(&own.state_input, state_input, n, k, scalars + 7)
                and point_at(&own.obs_input, obs_input, p, k, scalars + 8)
                and self.steps > 0  # the first row ignores some, and they should be checked all the same
            )
        if plain:
            status = self.take(&rows, self.heavy)
            if status.code != KA_BAD_COEFFICIENT:  # Python can say which, and why
                self.check(status)
                return
        self._update_in_python(row, u, {
            "transition": transition, "observation": observation, "process_cov": process_cov, "obs_cov": obs_cov,
            "cross_cov": cross_cov, "state_offset": state_offset, "obs_offset": obs_offset, "state_input": state_input,
            "obs_input": obs_input,
        })

    def _extend(self, cells, inputs, Coefficients own, dict out):
        cdef ka_rows rows = ka_rows(
            describe_data(cells, None, inputs), NULL, NULL, doubles(out.get("mean")),
            doubles(out.get("cov")), <c_bool *> address(out.get("rejected")),
        )
        if own is not None:
            rows.coefficients = &own.model
        self.check(self.take(&rows, True))

    @property
    def steps(self):
        """How many rows it has taken."""
        if self._recursion is not None:
            return self._recursion.steps
        self.check_ready()
        return core.stream_summary(self.stream, 0).steps

    def _summarise(self, str name):
        """One field of each series' summary, with a series axis; None if it is not there yet."""
        self.check_ready()
        cdef int64_t i, n = self.coefficients.model.states
        cdef int which = ("loglike", "rejected", "mean", "lagged_mean", "cov", "lagged_cov").index(name)
        cdef int64_t size = 1 if which < 2 else n if which < 4 else n * n
        cdef ka_summary summary
        cdef const double *fields[6]
        cdef double rejected
        result = np.empty((self.series,) + (n,) * (which // 2))
        cdef double *out = doubles(result)
        for i in range(self.series):
            summary = core.stream_summary(self.stream, i)
            rejected = summary.rejected
            fields[:] = [&summary.loglike, &rejected, summary.mean, summary.lagged_mean, summary.cov, summary.lagged_cov]
            if fields[which] == NULL:
                return None
            memcpy(out + i * size, fields[which], 8 * size)
        return result

    def _state(self):
        self.check_ready()
        state = np.zeros((self.series, KA_STATE_SIZE(self.coefficients.model.states)))
        self.check(core.stream_state(self.stream, doubles(state)))
        return state

    def _save(self):
        self.check_ready()
        saved = np.empty(core.stream_save(self.stream, NULL))
        core.stream_save(self.stream, doubles(saved))
        return saved

    def _restore(self, saved):
        self.check_ready()
        self.check(core.stream_restore(self.stream, doubles(saved), len(saved)))


cdef bint all_finite(const double *values, int64_t count) noexcept:
    for i in range(count):
        if not isfinite(values[i]):
            return False
    return True
