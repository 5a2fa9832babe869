"""A function that Numba has compiled, behind the signature that the core calls."""
# mypy: allow-untyped-defs, allow-untyped-calls, allow-untyped-decorators

from functools import lru_cache
from typing import Any

from numba import carray, cfunc, types
from numba.core.errors import NumbaError
from numba.extending import overload

DOUBLES = types.CPointer(types.float64)
SIGNATURE = types.intc(DOUBLES, DOUBLES, DOUBLES, types.CPointer(types.int64))


def _write(result, out, at):
    """Put the numbers in `out` from `at` on, as far as they fit, and return where they would end."""


@overload(_write)
def _write_any(result, out, at):
    def of_number(result, out, at):
        if at < len(out):
            out[at] = result
        return at + 1

    def of_array(result, out, at):
        for entry in result.flat:
            at = _write(entry, out, at)
        return at

    def of_sequence(result, out, at):
        for entry in result:
            at = _write(entry, out, at)
        return at

    def of_mixed(result, out, at):
        return _write(result[1:], out, _write(result[0], out, at))

    if isinstance(result, types.Float | types.Integer | types.Boolean):
        return of_number
    if isinstance(result, types.Array):
        return of_array
    if isinstance(result, types.UniTuple | types.List | types.ListType):
        return of_sequence
    return of_mixed if isinstance(result, types.Tuple) else None


def _has_columns(result, count):
    """Whether it is no matrix, or one with so many columns."""


@overload(_has_columns)
def _has_columns_any(result, count):
    if isinstance(result, types.Array) and result.ndim == 2:
        return lambda result, count: min(result.shape) == 1 or result.shape[1] == count
    return lambda result, count: True


@lru_cache(maxsize=256)
def wrapped(function: Any, takes_inputs: bool) -> Any:
    """None if Numba cannot read its result, so that Python must call it."""

    def call(state, inputs, out, sizes):
        try:
            if takes_inputs:
                result = function(carray(state, sizes[0]), carray(inputs, sizes[1]))
            else:
                result = function(carray(state, sizes[0]))
            return _write(result, carray(out, sizes[2]), 0) != sizes[2] or not _has_columns(result, sizes[0])
        except Exception:
            return True

    try:
        return cfunc(SIGNATURE)(call)
    except NumbaError:
        return None
