"""A Stream's methods in compiled code. Numba wants each overload's arguments repeated, with no annotations."""
# mypy: allow-untyped-defs, allow-untyped-calls, allow-untyped-decorators

import numpy as np
from numba.core.errors import TypingError
from numba.extending import overload, overload_attribute, overload_method, register_jitable, typeof_impl

from .._core._native import READINGS
from .._streams.stream import Stream
from .calls import CORRECT, PREDICT, SET, UPDATE, Held, call, clock_of, give_moments, give_move, give_row

SERIES, STATES, CELLS, STEPS = range(4)


class StreamType(Held):
    def __init__(self, many: bool) -> None:
        self.many = many
        super().__init__(f"kalmanac.Stream(many={many})")


@typeof_impl.register(Stream)
def _type_of(stream, _):
    if stream._recursion is not None or stream._is_complex or stream._functions is not None or stream._needs_python:
        raise TypingError("compiled code takes the stream of a real Model, or of a constant ContinuousModel's points")
    return StreamType(stream._count is not None)


def steer(stream, action, time):
    """Make the call whose arguments have been given."""


@overload(steer)
def _steer(stream, action, time):
    if not (clock := clock_of(time)):
        return lambda stream, action, time: call("steer_stream", (stream, action, 0, 0.0, 0))
    return lambda stream, action, time: call("steer_stream", (stream, action, clock, np.float64(time), np.int64(time)))


# fmt: off
@overload_method(StreamType, "update")
def _update(stream, row, u=None, time=None, transition=None, process_cov=None, state_offset=None, process_var=None,
            observation=None, obs_cov=None, obs_offset=None, obs_var=None):
    def update(stream, row, u=None, time=None, transition=None, process_cov=None, state_offset=None, process_var=None,
               observation=None, obs_cov=None, obs_offset=None, obs_var=None):
        give_row(stream, row, u, observation, obs_cov, obs_offset, obs_var)
        give_move(stream, transition, process_cov, state_offset, process_var)
        steer(stream, UPDATE, time)

    return update
# fmt: on


@overload_method(StreamType, "predict")
def _predict(stream, u=None, time=None, transition=None, process_cov=None, state_offset=None, process_var=None):
    def predict(stream, u=None, time=None, transition=None, process_cov=None, state_offset=None, process_var=None):
        give_row(stream, None, u, None, None, None, None)
        give_move(stream, transition, process_cov, state_offset, process_var)
        steer(stream, PREDICT, time)

    return predict


@overload_method(StreamType, "correct")
def _correct(stream, row, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
    def correct(stream, row, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
        give_row(stream, row, u, observation, obs_cov, obs_offset, obs_var)
        steer(stream, CORRECT, None)

    return correct


@overload_method(StreamType, "set")
def _set(stream, mean, cov, time=None):
    def set(stream, mean, cov, time=None):
        give_moments(stream, mean, cov)
        steer(stream, SET, time)

    return set


def handed_out(stream, result):
    """Without the series axis, if it has none."""


@overload(handed_out)
def _handed_out(stream, result):
    return (lambda stream, result: result) if stream.many else (lambda stream, result: result[0])


@overload_method(StreamType, "distances")
def _distances(stream, rows, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
    def distances(stream, rows, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
        out = np.empty((call("size_of_stream", (stream, SERIES)), len(rows)))
        give_row(stream, rows, u, observation, obs_cov, obs_offset, obs_var)
        call("measure_stream", (stream, out, out.size))
        return handed_out(stream, out)

    return distances


def _add_reading(name, shape_of):
    reading, shape_of = int(READINGS[name]), register_jitable(shape_of)

    def read(stream):
        n, p = call("size_of_stream", (stream, STATES)), call("size_of_stream", (stream, CELLS))
        out = np.empty((call("size_of_stream", (stream, SERIES)), *shape_of(n, p)))
        call("read_stream", (stream, reading, out, out.size))
        return handed_out(stream, out)

    overload_attribute(StreamType, name)(lambda stream: read)


_add_reading("loglike", lambda n, p: ())
_add_reading("rejected", lambda n, p: ())
_add_reading("mean", lambda n, p: (n,))
_add_reading("cov", lambda n, p: (n, n))
_add_reading("innovation", lambda n, p: (p,))
_add_reading("innovation_cov", lambda n, p: (p, p))
_add_reading("gain", lambda n, p: (n, p))
overload_attribute(StreamType, "steps")(lambda stream: lambda stream: call("size_of_stream", (stream, STEPS)))
