"""A Bank's methods in compiled code. Numba wants each overload's arguments repeated, with no annotations."""
# mypy: allow-untyped-defs, allow-untyped-calls, allow-untyped-decorators

import operator
from collections import namedtuple

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import overload, overload_attribute, overload_method, register_jitable, typeof_impl

from .._streams.bank import Bank
from .._streams.keys import SIGNED
from .calls import (
    ADD,
    CORRECT,
    PREDICT,
    SET,
    UPDATE,
    Held,
    call,
    clock_of,
    give_moments,
    give_move,
    give_row,
    is_absent,
)

KEYS, STATES = range(2)
BankStep = namedtuple("BankStep", "mean cov innovation innovation_cov loglike rejected late")
Moments = namedtuple("Moments", "mean cov")


class BankType(Held):
    def __init__(self) -> None:
        super().__init__("kalmanac.Bank")


@typeof_impl.register(Bank)
def _type_of(bank, _):
    if bank._functions is not None:
        raise TypingError("compiled code takes the bank of a Model or ContinuousModel")
    if len(bank) and bank._key_kind != SIGNED:
        raise TypingError(f"compiled code takes a bank whose keys fit int64, but its keys are {bank._key_kind}")
    return BankType()


def read_keys(bank, keys):
    """As an array or None, and their count."""


@overload(read_keys)
def _read_keys(bank, keys):
    if is_absent(keys):
        return lambda bank, keys: (None, call("size_of_bank", (bank, KEYS)))
    if isinstance(keys, types.Integer):
        return lambda bank, keys: (np.full(1, keys, np.int64), 1)
    if not isinstance(getattr(keys, "dtype", None), types.Integer) or getattr(keys, "ndim", 1) != 1:
        raise TypingError(f"in compiled code keys are an integer or a vector of them, not {keys}")
    return lambda bank, keys: (np.ascontiguousarray(np.asarray(keys, np.int64)), len(keys))


def read_times(time, count):
    """Their kind of clock, an array or None, and whether there is one for each event."""


@overload(read_times)
def _read_times(time, count):
    clock = clock_of(time)
    dtype = np.float64 if clock == 1 else np.int64
    if not clock:
        return lambda time, count: (0, None, 0)
    if isinstance(time, types.Number):
        return lambda time, count: (clock, np.full(1, time, dtype), 0)

    def read(time, count):
        if time.shape != (count,):
            raise ValueError("time must be one number, or one for each key")
        return clock, np.ascontiguousarray(np.asarray(time, dtype)), 1

    return read


@register_jitable
def _steer(bank, action, keys, time):
    own, count = read_keys(bank, keys)
    clock, times, per_event = read_times(time, count)
    call("steer_bank", (bank, action, own, count, clock, times, per_event, None, None, None, None, None, None, None))


@register_jitable
def _step(bank, action, keys, time):
    own, count = read_keys(bank, keys)
    clock, times, per_event = read_times(time, count)
    n, p = call("size_of_bank", (bank, STATES)), call("cells_of_call", (bank,))
    moments, errors = (np.empty((count, n)), np.empty((count, n, n))), (np.empty((count, p)), np.empty((count, p, p)))
    results = (*moments, *errors, np.empty(count), np.empty(count, np.bool_), np.empty(count, np.bool_))
    call("steer_bank", (bank, action, own, count, clock, times, per_event, *results))
    return BankStep(*results)


# fmt: off
@overload_method(BankType, "update")
def _update(bank, keys, y, time=None, u=None, transition=None, process_cov=None, state_offset=None, process_var=None,
            observation=None, obs_cov=None, obs_offset=None, obs_var=None):
    def update(bank, keys, y, time=None, u=None, transition=None, process_cov=None, state_offset=None, process_var=None,
               observation=None, obs_cov=None, obs_offset=None, obs_var=None):
        give_row(bank, y, u, observation, obs_cov, obs_offset, obs_var)
        give_move(bank, transition, process_cov, state_offset, process_var)
        return _step(bank, UPDATE, keys, time)

    return update


@overload_method(BankType, "predict")
def _predict(bank, keys=None, time=None, u=None, transition=None, process_cov=None, state_offset=None,
             process_var=None):
    def predict(bank, keys=None, time=None, u=None, transition=None, process_cov=None, state_offset=None,
                process_var=None):
        give_row(bank, None, u, None, None, None, None)
        give_move(bank, transition, process_cov, state_offset, process_var)
        _steer(bank, PREDICT, keys, time)

    return predict
# fmt: on


@overload_method(BankType, "correct")
def _correct(bank, keys, y, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
    def correct(bank, keys, y, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
        give_row(bank, y, u, observation, obs_cov, obs_offset, obs_var)
        return _step(bank, CORRECT, keys, None)

    return correct


def _add_setter(name, action):
    def replace(bank, keys, mean, cov, time=None):
        give_moments(bank, mean, cov)
        _steer(bank, action, keys, time)

    overload_method(BankType, name)(lambda bank, keys, mean, cov, time=None: replace)


_add_setter("add", ADD)
_add_setter("set", SET)


@overload_method(BankType, "remove")
def _remove(bank, keys):
    def remove(bank, keys):
        call("remove_keys", (bank, *read_keys(bank, keys)))

    return remove


@overload_method(BankType, "distances")
def _distances(bank, rows, keys=None, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
    def distances(bank, rows, keys=None, u=None, observation=None, obs_cov=None, obs_offset=None, obs_var=None):
        own, count = read_keys(bank, keys)
        out = np.empty((count, len(rows)))
        give_row(bank, rows, u, observation, obs_cov, obs_offset, obs_var)
        call("measure_bank", (bank, own, count, out))
        return out

    return distances


@register_jitable
def _means(bank, keys):
    own, count = read_keys(bank, keys)
    out = np.empty((count, call("size_of_bank", (bank, STATES))))
    call("read_bank", (bank, own, count, None, out, None, None))
    return out


@register_jitable
def _covs(bank, keys):
    (own, count), n = read_keys(bank, keys), call("size_of_bank", (bank, STATES))
    out = np.empty((count, n, n))
    call("read_bank", (bank, own, count, None, None, out, None))
    return out


def _keys(bank):
    out = np.empty(len(bank), np.int64)
    call("read_bank", (bank, None, 0, None, None, None, out))
    return out


def _contains(bank, key):
    place = np.empty(1, np.int64)
    call("read_bank", (bank, np.full(1, key, np.int64), 1, place, None, None, None))
    return place[0] >= 0


def _of_banks(function):
    return lambda bank, key: function if isinstance(bank, BankType) else None


overload_attribute(BankType, "mean")(lambda bank: lambda bank: _means(bank, None))
overload_attribute(BankType, "cov")(lambda bank: lambda bank: _covs(bank, None))
overload_attribute(BankType, "keys")(lambda bank: _keys)
overload(len)(lambda bank: (lambda bank: call("size_of_bank", (bank, KEYS))) if isinstance(bank, BankType) else None)
overload(operator.contains)(_of_banks(_contains))
overload(operator.getitem)(_of_banks(lambda bank, key: Moments(_means(bank, key), _covs(bank, key))))
