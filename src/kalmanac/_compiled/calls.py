"""Holding a stream or a bank in compiled code, and calling the functions of _core/compiled.pxi."""
# mypy: allow-untyped-defs, allow-untyped-calls, allow-untyped-decorators, allow-subclassing-any

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import NativeValue, box, intrinsic, models, overload, register_jitable, register_model, unbox

from .._core._native import ACTIONS, ARGUMENT_NAMES, compiled_functions

UPDATE, PREDICT, CORRECT, SET, ADD = ACTIONS.values()
ROW, INPUTS, MEAN, COV = (ARGUMENT_NAMES.index(name) for name in ("row", "u", "mean", "cov"))

# By name and not by address, so that compiled functions can be cached.
for _name, _address in compiled_functions().items():
    binding.add_symbol(f"kalmanac_{_name}", _address)


class Held(types.Type):
    """The object's address. The caller's reference keeps it alive."""

    @classmethod
    def __init_subclass__(cls) -> None:
        register_model(cls)(models.OpaqueModel)
        unbox(cls)(lambda _, value, context: NativeValue(value))
        box(cls)(_boxed)


def _boxed(_: Any, value: Any, context: Any) -> Any:
    context.pyapi.incref(value)
    return value


def is_absent(value: Any) -> bool:
    return value is None or isinstance(value, types.NoneType | types.Omitted)


def _as_c(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array is its address, None is NULL, and a number is a double or an int64."""
    if isinstance(kind, types.Array):
        return builder.bitcast(context.make_array(kind)(context, builder, value).data, cgutils.voidptr_t)
    if isinstance(kind, Held):
        return value
    if is_absent(kind):
        return cgutils.voidptr_t(None)
    return context.cast(builder, value, kind, types.float64 if isinstance(kind, types.Float) else types.int64)


@intrinsic(prefer_literal=True)
def call(_: Any, name: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        given = [_as_c(context, builder, kind, value) for kind, value in zip(arguments, given, strict=True)]
        prototype = ir.FunctionType(ir.IntType(64), [value.type for value in given])
        result = builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, f"kalmanac_{name.literal_value}"), given
        )
        with cgutils.if_unlikely(builder, builder.icmp_signed("<", result, result.type(0))):
            context.call_conv.return_exc(builder)
        return result

    return (types.int64(name, arguments), generate) if isinstance(name, types.StringLiteral) else None


def give(owner: Any, which: int, value: Any) -> None:
    """One argument of a call, if it is not None."""


@overload(give)
def _give(owner, which, value):
    if is_absent(value):
        return lambda owner, which, value: None
    if isinstance(getattr(value, "dtype", value), types.Complex) or getattr(value, "ndim", 0) > 3:
        raise TypingError(f"kalmanac takes real numbers with up to three axes here, not {value}")
    if isinstance(value, types.Number):
        return lambda owner, which, value: call("give_number", (owner, which, np.float64(value)))

    def give_array(owner, which, value):
        array = np.ascontiguousarray(np.asarray(value, np.float64))
        shape = (*array.shape, 0, 0)
        call("give", (owner, which, array, array.ndim, shape[0], shape[1], shape[2]))

    return give_array


@register_jitable
def give_move(owner: Any, transition: Any, process_cov: Any, state_offset: Any, process_var: Any) -> None:
    give(owner, 0, transition)
    give(owner, 2, process_cov)
    give(owner, 5, state_offset)
    give(owner, 9, process_var)


@register_jitable
def give_row(owner: Any, row: Any, u: Any, observation: Any, obs_cov: Any, obs_offset: Any, obs_var: Any) -> None:
    """It starts the call."""
    call("start", (owner,))
    give(owner, ROW, row)
    give(owner, INPUTS, u)
    give(owner, 1, observation)
    give(owner, 3, obs_cov)
    give(owner, 6, obs_offset)
    give(owner, 10, obs_var)


@register_jitable
def give_moments(owner: Any, mean: Any, cov: Any) -> None:
    """It starts the call."""
    call("start", (owner,))
    give(owner, MEAN, mean)
    give(owner, COV, cov)


def clock_of(time: Any) -> int:
    """As in stream.pxi: none, real or whole."""
    kind = getattr(time, "dtype", time)
    if not (is_absent(time) or isinstance(kind, types.Float | types.Integer)):
        raise TypingError(f"in compiled code times are numbers, not {time}")
    return 0 if is_absent(time) else 1 if isinstance(kind, types.Float) else 2
