# What kalmanac.numba calls: plain C functions of a stream or a bank, which need no GIL until Python has to look.
# A call is `start`, then `give` for each argument, then the rest. A negative result means that an exception is set.


cdef int64_t start(PyObject *owner) except -1 nogil:
    return (<Driven> owner).begin()


cdef int64_t give(PyObject *owner, int64_t which, const double *at, int64_t ndim, int64_t first, int64_t second,
                  int64_t third) except -1 nogil:
    cdef Call *call = &(<Driven> owner).call
    cdef Numbers *own = call.arguments + which
    own.ndim, own.shape[0], own.shape[1], own.shape[2] = ndim, first, second, third
    own.at = <double *> memcpy(reserve(call, call.converted + which, size_of(own)), at, 8 * size_of(own))
    call.given |= 1 << which


cdef int64_t give_number(PyObject *owner, int64_t which, double value) except -1 nogil:
    return give(owner, which, &value, 0, 0, 0, 0)


cdef int steer_in_python(PyObject *owner, int64_t action, Time time) except -1 with gil:
    stream, given = <StreamCore> owner, arguments_of(&(<Driven> owner).call)
    if action == KA_SET:
        stream._set_in_python(given.get("mean"), given.get("cov"), time_as_object(time))
    else:
        stream._steer_in_python(list(ACTIONS)[action], given.pop("row", None), given.pop("u", None), time_as_object(time), given)


cdef int64_t steer_stream(PyObject *owner, int64_t action, int64_t clock, double real, int64_t ticks) except -1 nogil:
    cdef Time time = Time(<Clock> clock, real, ticks)
    if not (<StreamCore> owner).drive(<ka_action> action, time, False):
        steer_in_python(owner, action, time)


cdef int copy_result(result, double *out, int64_t size) except -1:
    array = np.ascontiguousarray(result, float)
    if array.size != size:
        raise ValueError("the stream's series have changed within a compiled function: make it with series=")
    memcpy(out, doubles(array), 8 * size)


cdef int read_in_python(PyObject *owner, int64_t reading, double *out, int64_t size) except -1 with gil:
    copy_result(getattr(<object> owner, list(READINGS)[reading]), out, size)


cdef int64_t read_stream(PyObject *owner, int64_t reading, double *out, int64_t size) except -1 nogil:
    cdef ka_stream *stream = (<StreamCore> owner).stream
    (<Driven> owner).check_ready()
    if size and size != core.stream_read(stream, <ka_reading> reading, NULL) * (<StreamCore> owner).series:
        read_in_python(owner, reading, out, size)
    elif size and core.stream_read(stream, <ka_reading> reading, out) < 0:
        no_memory()


cdef int64_t size_of_stream(PyObject *owner, int64_t which) except -1 nogil:
    """Its series, states, last row's cells, or steps."""
    cdef ka_stream *stream = (<StreamCore> owner).stream
    (<Driven> owner).check_ready()
    return (
        (<StreamCore> owner).series if which == 0 else (<Driven> owner).coefficients.model.states if which == 1
        else core.stream_read(stream, KA_READ_INNOVATION, NULL) if which == 2 else core.stream_summary(stream, 0).steps
    )


cdef int measure_in_python(PyObject *owner, double *out, int64_t size) except -1 with gil:
    given = arguments_of(&(<Driven> owner).call)
    copy_result((<object> owner).distances(given.pop("row"), **given), out, size)


cdef int64_t measure_stream(PyObject *owner, double *out, int64_t size) except -1 nogil:
    cdef Call *call = &(<Driven> owner).call
    cdef const ka_model *model = &(<Driven> owner).coefficients.model
    cdef int64_t series = (<StreamCore> owner).series
    cdef ka_model own
    cdef bint is_plain = (
        (<StreamCore> owner).direct and (<StreamCore> owner).begun and not has(call, INPUTS)
        and fit_coefficients(call, model, series if (<StreamCore> owner).many else -1, &own) == FITS
        and count_candidates(call, own.outputs) * series == size
    )
    if not is_plain:
        return measure_in_python(owner, out, size)
    (<StreamCore> owner).measure(
        call.arguments[<int> ROW].at, size // series, &own if call.given & COEFFICIENT_BITS else NULL, NULL, out
    )


cdef int approve(PyObject *owner, int64_t action, int64_t clock) except -1 with gil:
    (<object> owner)._approve(list(ACTIONS)[action], (None, 0.0, 0)[clock], arguments_of(&(<Driven> owner).call))


cdef object copy_of_words(const void *words, int64_t count, dtype):
    if words == NULL:
        return None
    array = np.empty(count, dtype)
    memcpy(address(array), words, 8 * count)
    return array


cdef int settle_bank(PyObject *owner, ka_status status, const ka_keys *keys, ka_times times) except -1 with gil:
    bank = <BankCore> owner
    bank._kind_in_call = bank._key_kind
    own = copy_of_words(times.data, bank.count_of(keys) if times.per_event else 1, np.int64 if times.tick else float)
    bank.settle(status, copy_of_words(keys.numbers, keys.count, np.int64), own)


cdef inline int check_bank(PyObject *owner, ka_status status, const ka_keys *keys, ka_times times) except -1 nogil:
    if status.code != KA_OK or status.doubt.kind:
        settle_bank(owner, status, keys, times)


cdef inline ka_keys numbered(const int64_t *numbers, int64_t count) noexcept nogil:
    return ka_keys(count, numbers, NULL, NULL, NULL)


cdef int64_t cells_of_call(PyObject *owner) except -1 nogil:
    cdef const Numbers *C = (<Driven> owner).call.arguments + <int> OBSERVATION
    if not has(&(<Driven> owner).call, OBSERVATION):
        return (<Driven> owner).coefficients.model.outputs
    return C.shape[C.ndim - 2] if C.ndim >= 2 else 1


cdef int64_t steer_bank(
    PyObject *owner, int64_t action, const int64_t *keys, int64_t count, int64_t clock, const void *times,
    int64_t per_event, double *mean, double *cov, double *innovation, double *innovation_cov, double *loglike,
    c_bool *rejected, c_bool *late,
) except -1 nogil:
    cdef ka_events events
    cdef ka_model own
    cdef int64_t kind = 1 + clock + 4 * (<Driven> owner).call.given
    if (<BankCore> owner).approved[action] != kind:
        approve(owner, action, clock)
        (<BankCore> owner).approved[action] = kind
    memset(&events, 0, sizeof(events))
    events.action, events.keys, events.times = <ka_action> action, numbered(keys, count), ka_times(times, per_event, clock == WHOLE_TIME)
    (<BankCore> owner).describe_rows(&events, &own)
    events.mean, events.cov, events.innovation, events.innovation_cov = mean, cov, innovation, innovation_cov
    events.loglike, events.rejected, events.late = loglike, rejected, late
    (<Driven> owner).busy = True
    check_bank(owner, (<BankCore> owner).take(&events), &events.keys, events.times)


cdef int64_t measure_bank(PyObject *owner, const int64_t *keys, int64_t count, double *out) except -1 nogil:
    cdef ka_events events
    cdef ka_model own
    memset(&events, 0, sizeof(events))
    events.keys = numbered(keys, count)
    (<BankCore> owner).describe_candidates(&events, &own)
    (<Driven> owner).busy = True
    cdef ka_status status = (<BankCore> owner).measure(&events, out)
    if status.code == KA_INFINITE_DATA:
        refuse_candidates(status, owner)
    check_bank(owner, status, &events.keys, events.times)


cdef int64_t read_bank(PyObject *owner, const int64_t *keys, int64_t count, int64_t *places, double *mean, double *cov,
                       int64_t *numbers) except -1 nogil:
    cdef ka_keys own = numbered(keys, count)
    cdef ka_holdings out = ka_holdings(places, mean, cov, NULL, NULL, numbers, NULL)
    (<Driven> owner).begin()
    check_bank(owner, core.bank_read((<BankCore> owner).bank, &own, &out), &own, ka_times(NULL, 0, 0))


cdef int64_t remove_keys(PyObject *owner, const int64_t *keys, int64_t count) except -1 nogil:
    cdef ka_keys own = numbered(keys, count)
    (<Driven> owner).begin()
    check_bank(owner, core.bank_remove((<BankCore> owner).bank, &own), &own, ka_times(NULL, 0, 0))


cdef int64_t size_of_bank(PyObject *owner, int64_t which) except -1 nogil:
    """Its keys, or its states."""
    (<Driven> owner).check_ready()
    return (<Driven> owner).coefficients.model.states if which else core.bank_size((<BankCore> owner).bank)


def compiled_functions():
    """Their addresses, by name."""
    return {
        "start": <size_t> start, "give": <size_t> give, "give_number": <size_t> give_number,
        "steer_stream": <size_t> steer_stream, "read_stream": <size_t> read_stream,
        "size_of_stream": <size_t> size_of_stream, "measure_stream": <size_t> measure_stream,
        "cells_of_call": <size_t> cells_of_call, "steer_bank": <size_t> steer_bank,
        "measure_bank": <size_t> measure_bank, "read_bank": <size_t> read_bank, "remove_keys": <size_t> remove_keys,
        "size_of_bank": <size_t> size_of_bank,
    }
