# A nonlinear model's functions, as the core calls them.

import threading

from cpython.pycapsule cimport PyCapsule_GetContext

ctypedef int compiled_function(double *state, double *inputs, double *out, void *data) noexcept nogil

BLAMES = {KA_REFUSED: "refused", KA_NOT_FINITE: "not finite", KA_NOT_LINEAR: "not linear"}
# What a Python function last raised or wrongly returned, as `outcome`; and what the core then `blamed`.
cdef object failure = threading.local()


def capsule_addresses(capsule):
    """Of a LowLevelCallable's function and data."""
    return <size_t> PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)), <size_t> PyCapsule_GetContext(capsule)


cdef class Function:
    """One in Python, or the `address` of a compiled one. That gets `data`, or else the sizes of its three arrays.

    ``explain(place, why, state, inputs, outcome)`` makes the exception for a failure.
    """

    cdef object function, explain
    cdef compiled_function *compiled
    cdef void *data
    cdef int64_t sizes[3]
    cdef int64_t rows, cols
    cdef bint takes_inputs, vectorized
    cdef Call call

    def __init__(self, function, explain, int64_t states, int64_t inputs, int64_t rows, int64_t cols, bint takes_inputs,
                 bint vectorized, size_t address=0, data=None):
        self.function, self.explain, self.takes_inputs, self.vectorized = function, explain, takes_inputs, vectorized
        self.sizes[0], self.sizes[1], self.sizes[2], self.rows, self.cols = states, inputs, rows * cols, rows, cols
        self.compiled = <compiled_function *> address
        self.data = <void *> self.sizes if data is None else <void *> <size_t> data

    def __dealloc__(self):
        free_call(&self.call)

    cdef ka_function for_core(self) noexcept:
        if self.compiled == NULL:
            return ka_function(apply_in_python, <void *> self)
        return ka_function(apply_compiled, <void *> self)

    @cython.critical_section
    cdef bint write(self, result, int64_t rows, int64_t cols, double *out) except -1:
        """Whether it has that shape, but for axes of length 1."""
        cdef const Numbers *own = self.call.arguments
        if result is None:
            return False
        numbers = result
        if not read_given(&self.call, 0, numbers):
            numbers = np.asarray(result)
            if numbers.dtype.kind not in "biuf" or not read_given(&self.call, 0, numbers := numbers.astype(float)):
                return False
        if size_of(own) != rows * cols or (rows > 1 and cols > 1 and not has_shape(own, 2, rows, cols, 0)):
            return False
        memcpy(out, own.at, 8 * rows * cols)
        return True


cdef object empty = np.empty


cdef object array_of(const double *numbers, int64_t size):
    array = empty(size)
    memcpy(doubles(array), numbers, 8 * size)
    return array


cdef int64_t apply_compiled(void *self, int64_t count, double *points, double *inputs, double *out) noexcept nogil:
    cdef int64_t i
    cdef const int64_t *sizes = (<Function> self).sizes
    for i in range(count):
        if (<Function> self).compiled(points + i * sizes[0], inputs, out + i * sizes[2], (<Function> self).data):
            return i
    return count


cdef int64_t apply_in_python(void *self, int64_t count, double *points, double *inputs, double *out) noexcept with gil:
    cdef Function own = <Function> self
    cdef int64_t i = 0, n = own.sizes[0]
    try:
        function = own.function
        u = array_of(inputs, own.sizes[1]) if own.takes_inputs else None
        if u is not None:
            u.setflags(False)
        if own.vectorized:
            states = array_of(points, count * n).reshape(count, n)
            result = function(states) if u is None else function(states, u)
            result = np.stack(np.broadcast_arrays(*result), -1) if type(result) is tuple else result
            if own.write(result, count, own.rows, out):
                return count
        while i < count and not own.vectorized:
            state = array_of(points + i * n, n)
            result = function(state) if u is None else function(state, u)
            if not own.write(result, own.rows, own.cols, out + i * own.sizes[2]):
                break
            i += 1
        if i < count:
            failure.outcome = result
    except BaseException as error:
        failure.outcome = error
        if not isinstance(error, Exception):
            failure.interruption = error
            return -1
    return i


cdef void note_blame(void *self, ka_blame why, const double *point, const double *inputs) noexcept with gil:
    cdef Function own = <Function> self
    failure.blamed = own.explain, BLAMES[why], array_of(point, own.sizes[0]), array_of(inputs, own.sizes[1])


cdef int raise_for_function(ka_status status, describe_place) except -1:
    """If one of them stopped the call that this thread has just made."""
    if status.code != KA_BAD_FUNCTION and status.code != KA_INTERRUPTED:
        return 0
    noted = dict(vars(failure))
    vars(failure).clear()
    if "interruption" in noted:
        raise noted["interruption"]
    if status.code == KA_BAD_FUNCTION:
        explain, *details = noted["blamed"]
        raise explain(describe_place(status.series, status.step), *details, noted.get("outcome"))


cdef class Functions:
    """See ka_nonlinear. Each side is its function, its Jacobian and the mask of its angles, or None for any of them."""

    cdef ka_nonlinear nonlinear
    cdef object owners

    def __init__(self, sides=(), double reach=0, double excess=0, law=None, shapes=None):
        cdef ka_map *own
        self.owners = sides, shapes
        self.nonlinear.reach, self.nonlinear.excess, self.nonlinear.blame = reach, excess, note_blame
        if law is not None:
            self.nonlinear.law, self.nonlinear.shapes = LAWS[law], doubles(shapes)
            self.nonlinear.shapes_per_series = shapes.shape[1] * (len(shapes) > 1)
        for side, (value, jacobian, angles) in enumerate(sides):
            own = &self.nonlinear.maps[<int> side]
            own.angles = <const unsigned char *> address(angles)
            if value is not None:
                own.value = (<Function> value).for_core()
            if jacobian is not None:
                own.jacobian = (<Function> jacobian).for_core()


cdef const ka_nonlinear *nonlinear_of(Functions functions) noexcept:
    return NULL if functions is None else &functions.nonlinear
