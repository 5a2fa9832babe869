# A row or a coefficient in any ordinary spelling, as the core reads it, with no Python run. The shorthands are those of
# _model/shapes.py, where a leading axis counts a stream's series or a bank's events.

import numpy as np

from cpython.buffer cimport PyBUF_FORMAT
from cpython.float cimport PyFloat_AsDouble
from cpython.list cimport PyList_GetItem, PyList_Size
from cpython.object cimport PyObject, PyTypeObject
from cpython.tuple cimport PyTuple_GetItem, PyTuple_Size
from libc.math cimport NAN, isfinite
from libc.stdint cimport int8_t, int16_t, int32_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

cdef object ndarray = np.ndarray, numpy_floating = np.floating, numpy_integer = np.integer

cdef enum:  # the coefficients in the order of ka_model, and then the rest
    TRANSITION, OBSERVATION, PROCESS_COV, OBS_COV, CROSS_COV, STATE_OFFSET, OBS_OFFSET, STATE_INPUT, OBS_INPUT
    PROCESS_VAR, OBS_VAR, ROW, INPUTS, MEAN, COV, ARGUMENTS
cdef enum:
    FITS = -1
    COEFFICIENT_BITS = (1 << ROW) - 1
    MOVE_BITS = 1 << TRANSITION | 1 << PROCESS_COV | 1 << STATE_OFFSET | 1 << PROCESS_VAR
    KEPT_DOUBLES = 1 << 20

ARGUMENT_NAMES = (
    "transition", "observation", "process_cov", "obs_cov", "cross_cov", "state_offset", "obs_offset", "state_input",
    "obs_input", "process_var", "obs_var", "row", "u", "mean", "cov",
)


cdef struct Numbers:
    const double *at
    int64_t ndim
    int64_t shape[3]


cdef struct Room:
    double *at
    int64_t size


cdef struct Call:
    int given  # a bit for each argument
    Numbers arguments[<int> ARGUMENTS]
    Room converted[<int> ARGUMENTS]
    Room expanded[<int> ARGUMENTS]
    bint is_large


cdef int no_memory() except -1 with gil:
    raise MemoryError(NO_MEMORY)


cdef inline double *reserve(Call *call, Room *room, int64_t size) except NULL nogil:
    if size >= room.size:
        free(room.at)
        room.at = <double *> malloc(8 * (size + 1))
        room.size = size + 1 if room.at != NULL else 0
        call.is_large |= size > KEPT_DOUBLES
        if room.at == NULL:
            no_memory()
    return room.at


cdef void free_call(Call *call) noexcept nogil:
    for i in range(ARGUMENTS):
        free(call.converted[i].at)
        free(call.expanded[i].at)
    memset(call, 0, sizeof(Call))


cdef inline int64_t size_of(const Numbers *own) noexcept nogil:
    cdef int64_t size = 1
    for i in range(own.ndim):
        size *= own.shape[i]
    return size


cdef inline bint read_number(value, double *out) except -1:
    if type(value) is float or type(value) is int or isinstance(value, numpy_floating) or isinstance(value, numpy_integer):
        out[0] = PyFloat_AsDouble(value)
    elif value is None:
        out[0] = NAN
    else:
        return False
    return True


cdef inline bint is_listed(value) noexcept:
    return type(value) is list or type(value) is tuple


cdef bint read_list(value, const Numbers *own, int64_t axis, double *out) except -1:
    cdef int64_t i, count = own.shape[axis], each = 1 if axis + 1 == own.ndim else own.shape[axis + 1]
    cdef bint is_list = type(value) is list
    if not is_listed(value) or (PyList_Size(value) if is_list else PyTuple_Size(value)) != count:
        return False
    for i in range(count):
        item = <object> (PyList_GetItem(value, i) if is_list else PyTuple_GetItem(value, i))
        if not (read_number(item, out + i) if axis + 1 == own.ndim else read_list(item, own, axis + 1, out + i * each)):
            return False
    return True


ctypedef fused element:
    double
    float
    int64_t
    int32_t
    int16_t
    int8_t
    uint64_t
    uint32_t
    uint16_t
    uint8_t


cdef bint convert(const element *first, const Py_buffer *view, double *out) noexcept nogil:
    cdef int64_t[3] shape = [1, 1, 1], strides = [0, 0, 0]
    cdef int64_t i, j, k
    cdef element own
    for i in range(view.ndim):
        shape[3 - view.ndim + i], strides[3 - view.ndim + i] = view.shape[i], view.strides[i]
    for i in range(shape[0]):
        for j in range(shape[1]):
            for k in range(shape[2]):
                memcpy(&own, <const char *> first + i * strides[0] + j * strides[1] + k * strides[2], sizeof(own))
                out[k] = own
            out += shape[2]
    return True


cdef bint read_array(Call *call, int which, value) except -1:
    cdef Py_buffer view
    cdef Numbers *own = call.arguments + which
    try:
        PyObject_GetBuffer(value, &view, PyBUF_STRIDES | PyBUF_FORMAT)
    except ValueError:  # a dtype that has no buffer
        return False
    cdef char kind = view.format[0] if view.format[1] == 0 and view.ndim <= 3 else 0
    cdef int64_t i, size = 1, width = view.itemsize
    cdef bint as_it_is = kind == c'd'
    cdef double *out
    try:
        if kind == 0:
            return False
        own.ndim, own.at = view.ndim, <const double *> view.buf
        for i in range(view.ndim - 1, -1, -1):
            as_it_is &= view.shape[i] == 1 or view.strides[i] == 8 * size
            own.shape[i] = view.shape[i]
            size *= view.shape[i]
        if as_it_is and size:
            return True
        own.at = out = reserve(call, call.converted + which, size)
        if kind in b"df":
            return convert(<const double *> view.buf, &view, out) if kind == c'd' else convert(<const float *> view.buf, &view, out)
        if kind in b"bhilq":
            return (
                convert(<const int64_t *> view.buf, &view, out) if width == 8
                else convert(<const int32_t *> view.buf, &view, out) if width == 4
                else convert(<const int16_t *> view.buf, &view, out) if width == 2
                else convert(<const int8_t *> view.buf, &view, out)
            )
        return kind in b"BHILQ?" and (
            convert(<const uint64_t *> view.buf, &view, out) if width == 8
            else convert(<const uint32_t *> view.buf, &view, out) if width == 4
            else convert(<const uint16_t *> view.buf, &view, out) if width == 2
            else convert(<const uint8_t *> view.buf, &view, out)
        )
    finally:
        PyBuffer_Release(&view)


cdef bint read_given(Call *call, int which, value) except -1:
    cdef Numbers *own = call.arguments + which
    call.given |= 1 << which
    if type(value) is ndarray:
        return read_array(call, which, value)
    own.ndim = 0
    if is_listed(value):
        own.ndim, own.shape[0] = 1, len(value)
        if own.shape[0] and is_listed(value[0]):
            own.ndim, own.shape[1] = 2, len(value[0])
    cdef double *out = reserve(call, call.converted + which, size_of(own))
    own.at = out
    return read_list(value, own, 0, out) if own.ndim else read_number(value, out)


cdef inline bint read(Call *call, int which, value) except -1:
    """False for a spelling that only Python can read. The numbers last as long as `value`, up to the next call."""
    return value is None or read_given(call, which, value)


cdef inline bint has(const Call *call, int which) noexcept nogil:
    return call.given >> which & 1


cdef inline bint has_shape(const Numbers *own, int64_t ndim, int64_t first, int64_t second, int64_t third) noexcept nogil:
    return (
        own.ndim == ndim and (ndim < 1 or own.shape[0] == first) and (ndim < 2 or own.shape[1] == second)
        and (ndim < 3 or own.shape[2] == third)
    )


cdef inline bint point(ka_array *stack, const double *at, int64_t per_item) noexcept nogil:
    stack[0] = ka_array(at, per_item, 0, 0, 0)
    return True


cdef bint fit_vector(Call *call, int which, int64_t size, int64_t count, bint spreads, ka_array *stack) except -1 nogil:
    """`count` is that of the items, or -1 where there is no axis for them. With `spreads` one number serves all."""
    cdef const Numbers *own = call.arguments + which
    cdef double *out
    if has_shape(own, 1, size, 0, 0) or (own.ndim == 0 and size == 1):
        return point(stack, own.at, 0)
    if has_shape(own, 2, count, size, 0) or (size == 1 and has_shape(own, 1, count, 0, 0)):
        return point(stack, own.at, size)
    if own.ndim or not spreads:
        return False
    out = reserve(call, call.expanded + which, size)
    for i in range(size):
        out[i] = own.at[0]
    return point(stack, out, 0)


cdef bint fit_matrix(Call *call, int which, int64_t rows, int64_t cols, int64_t count, ka_array *stack) noexcept nogil:
    cdef const Numbers *own = call.arguments + which
    if has_shape(own, 2, rows, cols, 0) or (own.ndim == 0 and rows * cols == 1):
        return point(stack, own.at, 0)
    if has_shape(own, 1, rows * cols, 0, 0) and (rows == 1 or (cols == 1 and which != OBSERVATION)):
        return point(stack, own.at, 0)
    return has_shape(own, 3, count, rows, cols) and point(stack, own.at, rows * cols)


cdef bint fit_variances(Call *call, int which, int64_t size, int64_t count, ka_array *stack) except -1 nogil:
    cdef const Numbers *own = call.arguments + which
    cdef int64_t i, j, items, step = own.ndim > 0
    if own.ndim == 0:
        point(stack, own.at, 0)
    elif not fit_vector(call, which, size, count, False, stack):
        return False
    if size == 1:
        return True
    items = count if stack.per_series else 1
    cdef double *out = reserve(call, call.expanded + which, items * size * size)
    memset(out, 0, 8 * items * size * size)
    for i in range(items):
        for j in range(size):
            out[(i * size + j) * size + j] = own.at[(i * size + j) * step]
    return point(stack, out, stack.per_series * size)


cdef bint fit_cov(Call *call, int which, int64_t size, int64_t count, ka_array *stack) except -1 nogil:
    if call.arguments[which].ndim < 2:
        return fit_variances(call, which, size, count, stack)
    return fit_matrix(call, which, size, size, count, stack)


cdef int fit_coefficients(Call *call, const ka_model *model, int64_t count, ka_model *own) except -2 nogil:
    """Returns FITS, or the first argument that does not."""
    cdef int64_t n = model.states, p = model.outputs, k = model.inputs
    cdef const Numbers *C = call.arguments + <int> OBSERVATION
    cdef bint fits
    cdef int which
    memset(own, 0, sizeof(ka_model))
    if has(call, OBSERVATION):
        p = C.shape[C.ndim - 2] if C.ndim >= 2 else 1
        if p == 0 or (p != model.outputs and not has(call, OBS_COV) and not has(call, OBS_VAR)):
            own.outputs = model.outputs
            return OBSERVATION
    own.outputs = p
    for which in range(ROW):
        if not has(call, which):
            continue
        if which == TRANSITION:
            fits = fit_matrix(call, which, n, n, count, &own.transition)
        elif which == OBSERVATION:
            fits = fit_matrix(call, which, p, n, count, &own.observation)
        elif which == PROCESS_COV:
            fits = fit_cov(call, which, n, count, &own.process_cov)
        elif which == OBS_COV:
            fits = fit_cov(call, which, p, count, &own.obs_cov)
        elif which == CROSS_COV:
            fits = fit_matrix(call, which, n, p, count, &own.cross_cov)
        elif which == STATE_OFFSET:
            fits = fit_vector(call, which, n, count, True, &own.state_offset)
        elif which == OBS_OFFSET:
            fits = fit_vector(call, which, p, count, True, &own.obs_offset)
        elif which == STATE_INPUT:
            fits = k > 0 and fit_matrix(call, which, n, k, count, &own.state_input)
        elif which == OBS_INPUT:
            fits = k > 0 and fit_matrix(call, which, p, k, count, &own.obs_input)
        elif which == PROCESS_VAR:
            fits = not has(call, PROCESS_COV) and fit_variances(call, which, n, count, &own.process_cov)
        else:
            fits = not has(call, OBS_COV) and fit_variances(call, which, p, count, &own.obs_cov)
        if not fits:
            return which
    return FITS


cdef bint fit_rows(const Call *call, int64_t cells, int64_t count) noexcept nogil:
    """Exactly `count` rows, or with -1 a single one."""
    cdef const Numbers *own = call.arguments + <int> ROW
    if count < 0:
        return has_shape(own, 1, cells, 0, 0) or (own.ndim == 0 and cells == 1)
    return has_shape(own, 2, count, cells, 0) or ((cells == 1 or count == 0) and has_shape(own, 1, count, 0, 0))


cdef int64_t count_candidates(const Call *call, int64_t cells) noexcept nogil:
    """-1 if they are no rows of so many cells."""
    cdef const Numbers *own = call.arguments + <int> ROW
    return own.shape[0] if has(call, ROW) and own.ndim and fit_rows(call, cells, own.shape[0]) else -1


cdef bint all_finite(const double *values, int64_t count) noexcept nogil:
    for i in range(count):
        if not isfinite(values[i]):
            return False
    return True


cdef bint fit_inputs(Call *call, int64_t size, int64_t count, ka_array *stack) except -1 nogil:
    cdef const Numbers *own = call.arguments + <int> INPUTS
    return size > 0 and fit_vector(call, INPUTS, size, count, False, stack) and all_finite(own.at, size_of(own))


cdef int fit_moments(Call *call, int64_t n, int64_t count, ka_array *mean, ka_array *cov) except -2 nogil:
    if not has(call, MEAN) or not fit_vector(call, MEAN, n, count, True, mean):
        return MEAN
    return FITS if has(call, COV) and fit_cov(call, COV, n, count, cov) else COV


cdef object copy_of(const Call *call, int which):
    """As an array, so that Python can say what is wrong with it."""
    cdef const Numbers *own = call.arguments + which
    array = np.empty([own.shape[i] for i in range(own.ndim)])
    memcpy(doubles(array), own.at, 8 * size_of(own))
    return array


cdef dict arguments_of(const Call *call):
    return {name: copy_of(call, which) for which, name in enumerate(ARGUMENT_NAMES) if has(call, which)}


cdef class Driven(Interruptible):
    """What takes calls in that way, one thread at a time."""

    cdef Call call
    cdef Coefficients coefficients
    cdef Functions functions  # of a nonlinear model
    cdef bint busy
    cdef readonly object _gate
    cdef const double *gate
    cdef int64_t gate_cells

    def __dealloc__(self):
        free_call(&self.call)

    cdef int refuse_use(self) except -1 with gil:
        raise RuntimeError(f"the {self._NOUN} {'was never opened' if self.coefficients is None else 'is in use by another thread'}")

    cdef inline int check_ready(self) except -1 nogil:
        if self.busy or self.coefficients is None:
            self.refuse_use()

    cdef inline int begin(self) except -1 nogil:
        self.check_ready()
        if self.call.is_large:
            free_call(&self.call)
        self.call.given = 0

    @cython.critical_section
    def _set_gate(self, limits):
        self.check_ready()
        self._gate, self.gate, self.gate_cells = limits, doubles(limits), len(limits) - 1
