# cython: language_level=3, auto_pickle=False, binding=False, freethreading_compatible=True
"""The bridge to the C core: unpack arrays, release the GIL, and turn a status into an exception.

Shapes are the caller's business. Every object here keeps the arrays that its pointers lead into.
Where Python has no GIL, a method that uses an object's scratch or its `busy` mark holds that object's own lock. Like the
GIL, it is let go while the core works.
"""

import os

cimport cython
from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int64_t
from libc.string cimport memset

from .c_api cimport *
from .private cimport *

VERBS = {
    "loglike": KA_LOGLIKE, "predict": KA_PREDICT, "filter": KA_FILTER, "smooth": KA_SMOOTH,
    "two-filter": KA_TWO_FILTER, "fixed-lag": KA_FIXED_LAG, "fixed-point": KA_FIXED_POINT, "backward": KA_BACKWARD,
    "sample": KA_SAMPLE, "simulate": KA_SIMULATE, "segment": KA_SEGMENT, "join": KA_JOIN,
    "score": KA_SCORE,
}
TARGETS = {
    "state": KA_STATE, "signal": KA_SIGNAL, "observation": KA_OBSERVATION, "process_noise": KA_PROCESS_NOISE,
    "obs_noise": KA_OBS_NOISE,
}
DETAILS = {"noise": KA_NOISE_GRADIENT, "full": KA_FULL_GRADIENT, "moments": KA_MOMENTS}
SMOOTHERS = {None: KA_ANY_SMOOTHER, "rts": KA_RTS, "balanced": KA_BALANCED}
PRECISIONS = {"auto": KA_AUTO, "fast": KA_FAST, "careful": KA_CAREFUL}

# From this many states and outputs on, a product may be worth handing to BLAS.
BLAS_SIZE = 64


def vector_paths():
    names = []
    while ka_available_core(len(names)) != NULL:
        names.append(ka_available_core(len(names)).name.decode())
    return tuple(names)


cdef const ka_core *choose_core() except NULL:
    offered = vector_paths()
    if not offered:
        raise ImportError("kalmanac was built for another processor alone: build it again here")
    wanted = os.environ.get("KALMANAC_VECTOR_PATH") or offered[0]
    if wanted not in offered:
        raise ValueError(f"KALMANAC_VECTOR_PATH is {wanted!r}, but this processor and build offer {', '.join(offered)}")
    return ka_available_core(offered.index(wanted))


cdef const ka_core *core = choose_core()
cdef const ka_whole_core *whole = <const ka_whole_core *> core


def state_size(int64_t states):
    return KA_STATE_SIZE(states)


def vector_path():
    return core.name.decode()


cdef ka_gemm *find_gemm() except? NULL:
    from scipy.linalg import cython_blas  # only now: it is slow to import

    capsule = cython_blas.__pyx_capi__["dgemm"]
    cdef const char *signature = PyCapsule_GetName(capsule)
    if not signature.startswith(b"void (char *, char *, int *, int *, int *,"):  # a BLAS with other integers
        return NULL
    return <ka_gemm *> PyCapsule_GetPointer(capsule, signature)


cdef void *address(array) except? NULL:
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    cdef void *start = view.buf
    PyBuffer_Release(&view)
    return start


cdef double *doubles(array) except? NULL:
    return <double *> address(array)


cdef ka_array stack(array) except *:
    """From a contiguous array of shape (series or 1, steps or 1, ...)."""
    if array is None:
        return ka_array(NULL, 0, 0, 0, 0)
    shape = array.shape
    cdef int64_t size = 1, steps = shape[1]
    for length in shape[2:]:
        size *= length
    return ka_array(<const double *> address(array), 0 if shape[0] == 1 else steps * size, 0 if steps == 1 else size, 0, steps)


cdef class Coefficients:
    """A model as the core reads it."""

    cdef ka_model model
    cdef ka_gemm *gemm
    cdef dict arrays

    def __init__(self, dict arrays, int64_t states, int64_t outputs, int64_t inputs, bint exact, bint independent):
        self.arrays = arrays
        get = arrays.get
        self.model = ka_model(
            states, outputs, inputs,
            stack(get("transition")), stack(get("observation")), stack(get("process_cov")), stack(get("obs_cov")),
            stack(get("cross_cov")), stack(get("state_offset")), stack(get("obs_offset")), stack(get("state_input")),
            stack(get("obs_input")), stack(get("prior_mean")), stack(get("prior_cov")), stack(get("prior_flat")),
            exact, independent,
        )
        if max(states, outputs) >= BLAS_SIZE:
            self.gemm = find_gemm()


cdef ka_data describe_data(cells, starts, inputs) except *:
    """From cells of shape (series or 1, steps, outputs), with any strides."""
    cdef Py_buffer view
    PyObject_GetBuffer(cells, &view, PyBUF_STRIDES)
    cdef ka_data data = ka_data(
        <const char *> view.buf, 0 if view.shape[0] == 1 else view.strides[0], view.strides[1], view.strides[2],
        0, view.shape[1], NULL, view.itemsize == 4, ka_array(NULL, 0, 0, 0, 0),
    )
    PyBuffer_Release(&view)
    data.starts = <const int64_t *> address(starts)
    data.inputs = stack(inputs)
    return data


NO_MEMORY = "there is not enough memory for the recursion's workspace"


cdef raise_for(ka_status status, describe_place):
    raise_for_function(status, describe_place)
    if status.code == KA_NO_MEMORY:
        raise MemoryError(NO_MEMORY)
    if status.code == KA_BAD_STATE:
        raise ValueError("the filter's stored state is damaged")
    if status.code == KA_OUT_OF_STEPS:
        raise ValueError(f"the model's coefficients vary in time and cover {status.step} steps, but the stream needs more")
    place = describe_place(status.series, status.step)
    if status.code == KA_INFINITE_DATA:
        raise ValueError(f"y is infinite at {place}: data must be finite, or NaN where they are missing")
    if status.code == KA_BAD_COEFFICIENT:
        raise ValueError(f"at {place}, cross_cov is too large for process_cov and obs_cov, or a coefficient is not valid")
    if status.code == KA_IMPOSSIBLE_CELL:
        raise ValueError(
            f"y is impossible at {place}: it must be finite, and a count must be whole, not negative, no more than its "
            "trials, and 0 where there is no exposure"
        )
    if status.code == KA_CORRELATED:
        raise ValueError(
            f"at {place} a row with a cross_cov is followed by another with no move between them: its noise is "
            "correlated with the next move's, so give both in one row"
        )
    if status.code == KA_FLAT_CLASH:
        raise ValueError(
            f"at {place} the regimes have moved or observed the flat states differently, and the data do not yet determine "
            'those, so the regimes have no odds: give them prior=ka.Gaussian(mean, cov) or prior="stationary"'
        )
    if status.code == KA_NO_VARIANCE:
        raise ValueError(f"the weights leave the cell at {place} no variance: give the model a positive obs_cov")
    if status.code == KA_OVERFLOW:
        raise ValueError(
            f"the state overflows float64 at {place}: the transition is explosive for longer than the data hold it in "
            "check, or the numbers are too large"
        )
    raise ValueError(
        f"the information form does not exist at {place}: the data there observe the state exactly, as when obs_cov is "
        "singular, or so nearly that it overflows; the default smoother has no such limit"
    )


cdef class Interruptible:
    cdef object interruption
    cdef public bint _cancelled

    cdef bint should_stop(self) noexcept:
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            self.interruption, self._cancelled = error, True
        return self._cancelled

    cdef int raise_if_cancelled(self) except -1:
        if self._cancelled:
            error, self.interruption, self._cancelled = self.interruption, None, False
            raise error


cdef int ask_whether_to_stop(void *context) noexcept nogil:
    with gil:
        return (<Interruptible> context).should_stop()


cdef class Job(Interruptible):
    """One call of a verb. Threads may run different series of it at once."""

    cdef ka_job job
    cdef ka_extras extras
    cdef object owners, describe_place, sharer
    cdef public list tallies  # if it is a list, each run adds its steps by path, its series by reason, and its alarms
    cdef readonly list doubts  # (series, step, kind, state), from each run that had one

    def __init__(self, Coefficients model, cells, starts, inputs, dict out, verb, target, precision, int64_t steps,
                 int64_t series, describe_place, int64_t first=0, int64_t lag=0, int64_t draws=0, bint shared=False,
                 start=None, later=None, detail="noise", bint per_step=False, wanted=None, smoother=None,
                 int64_t horizon=0, origins=None, Functions functions=None):
        self.owners = model, cells, starts, inputs, tuple(out.values()), start, later, wanted, origins, functions
        self.extras.horizon, self.extras.origins = horizon, <const int64_t *> address(origins)
        self.extras.origin_count = 0 if origins is None else origins.shape[1]
        self.extras.wanted, self.extras.smoother = <const unsigned char *> address(wanted), SMOOTHERS[smoother]
        self.describe_place, self.doubts = describe_place, []
        get = out.get
        self.job = ka_job(
            VERBS[verb], TARGETS[target], PRECISIONS[precision], model.model, describe_data(cells, starts, inputs),
            ka_results(
                doubles(get("loglike")), doubles(get("step_loglike")),
                doubles(get("white")), doubles(get("mean")), doubles(get("cov")),
                doubles(get("var")), doubles(get("lag_one")), doubles(get("paths")),
                doubles(get("observations")), doubles(get("seeds")),
                doubles(get("state")), doubles(get("sums")), doubles(get("centre")),
                doubles(get("prior")),
            ),
            first, steps, lag, draws, series, shared, doubles(start), doubles(later),
            DETAILS[detail], per_step, model.gemm, ask_whether_to_stop, <void *> self,
        )
        if functions is not None:
            self.extras.nonlinear, self.extras.linearised = &functions.nonlinear, [
                ka_affine(doubles(get("transition")), doubles(get("state_offset")), doubles(get("process_cov"))),
                ka_affine(doubles(get("observation")), doubles(get("obs_offset")), doubles(get("obs_cov"))),
            ]
        self.extras.single = get("mean") is not None and get("mean").itemsize == 4

    def pack(self, int64_t ahead, order, FlowCore flow, lengths):
        """Have no series padded: see ka_extras."""
        self.owners += order, flow, lengths
        self.extras.packed, self.extras.ahead, self.extras.order = True, ahead, <const int64_t *> address(order)
        if flow is not None:
            self.extras.flow, self.extras.lengths = &flow.flow, doubles(lengths)

    def share_time(self, sharer):
        """Let a long series be cut into stretches. ``sharer(tasks, count)`` runs them, as it would a job's series."""
        self.sharer, self.extras.share = sharer, share_tasks

    def run(self, int64_t begin, int64_t end):
        cdef ka_status status
        cdef ka_extras extras = self.extras
        cdef ka_tally tally
        memset(&tally, 0, sizeof(tally))
        extras.tally = &tally
        with nogil:
            status = whole.run_with(&self.job, &extras, begin, end)
        if self.tallies is not None:
            steps, series = [tally.steps[i] for i in range(KA_PATHS)], [tally.series[i] for i in range(KA_REASONS)]
            self.tallies.append((steps, series, tally.alarms))
        if self.interruption is not None:
            raise self.interruption
        raise_for_function(status, self.describe_place)
        if status.code != KA_OK and status.code != KA_INTERRUPTED:
            raise_for(status, self.describe_place)
        if status.doubt.kind:
            self.doubts.append((status.doubt.series, status.doubt.step, <int> status.doubt.kind, status.doubt.state))


cdef class Tasks:
    """The stretches of one series, for as long as the core waits for them."""

    cdef Job job
    cdef ka_tasks *tasks
    cdef void *plan
    cdef list running

    @property
    def _cancelled(self):
        return self.job._cancelled

    @_cancelled.setter
    def _cancelled(self, value):
        self.job._cancelled = value

    def run(self, int64_t begin, int64_t end):
        self.running.append(None)
        if not self.job._cancelled:
            with nogil:
                self.tasks(self.plan, begin, end)
        self.running.pop()


cdef void share_tasks(void *context, int64_t count, ka_tasks *tasks, void *plan) noexcept nogil:
    with gil:
        job, own = <Job> context, Tasks()
        own.job, own.tasks, own.plan, own.running = job, tasks, plan, []
        try:
            job.sharer(own, count)
        except BaseException as error:
            job.interruption, job._cancelled = error, True
        while own.running:  # Ctrl-C may have cut the wait for a thread short, and the plan must outlive it
            with nogil:
                pass


include "spelling.pxi"
include "pseudo.pxi"
include "nonlinear.pxi"
include "stream.pxi"
include "bank.pxi"
include "compiled.pxi"
include "recursion.pxi"
include "flow.pxi"
include "chain.pxi"
include "blend.pxi"
include "arma.pxi"
include "survey.pxi"
