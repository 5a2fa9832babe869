"""A user's function: how to call it, and what to say when it fails."""

import inspect
import sys
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._core._native import Function, capsule_addresses

SIGNATURE = "int (double *, double *, double *, void *)"
# On Windows a long is an int, and ctypes calls both by the first name.
SIGNATURES = (SIGNATURE, SIGNATURE.replace("int", "long")) if sys.platform == "win32" else (SIGNATURE,)


def is_low_level(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("scipy"), "LowLevelCallable", ()))


def is_function(value: Any) -> bool:
    return callable(value) or is_low_level(value)


def _shown(vector: Array) -> str:
    return np.array2string(vector, precision=6, separator=", ", threshold=20, max_line_width=10_000)


def _lack_inputs(_: Array) -> None:
    raise ValueError("it takes inputs, so the model needs u")


@dataclass(frozen=True)
class UserFunction:
    name: str  # of the argument
    function: Any
    vectorized: bool = False

    def __post_init__(self) -> None:
        if not is_function(self.function):
            raise ValueError(f"{self.name} must be a function, not {self.function!r}")
        if is_low_level(self.function) and self.function.signature.replace("const ", "") not in SIGNATURES:
            raise ValueError(f'{self.name} has the signature "{self.function.signature}", but it must be "{SIGNATURE}"')
        if not self._counts:
            raise ValueError(f"{self.name} must take the state, or the state and the inputs, and need nothing else")

    @cached_property
    def _counts(self) -> set[int]:
        """Of the arguments that it may be called with."""
        if isinstance(self.function, np.ufunc):
            return {self.function.nin} & {1, 2}
        try:
            signature = inspect.signature(getattr(self.function, "py_func", self.function))
        except (TypeError, ValueError):  # it is not written in Python
            return {1, 2}
        return {count for count in (1, 2) if _binds(signature, count)}

    @property
    def takes_inputs(self) -> bool:
        return 2 in self._counts

    @property
    def needs_inputs(self) -> bool:
        return 1 not in self._counts

    @property
    def is_compiled(self) -> bool:
        return is_low_level(self.function) or (hasattr(self.function, "py_func") and not self.vectorized)

    def count_results(self, state: Array) -> int | None:
        """None if it cannot tell."""
        try:
            with np.errstate(all="ignore"):
                return int(np.size(self.function(state[None] if self.vectorized else state))) or None
        except Exception:  # a verb will report it, with its step
            return None

    def for_core(self, n: int, k: int, shape: tuple[int, ...]) -> Function:
        takes_inputs, function = k > 0 and self.takes_inputs, self.function
        compiled: tuple[int, int | None] = (0, None)
        if self.needs_inputs and not k:
            function = _lack_inputs
        elif is_low_level(function):
            compiled = capsule_addresses(tuple.__getitem__(function, 0))
        elif self.is_compiled:
            from .compiled import wrapped

            if (wrapper := wrapped(function, takes_inputs)) is not None:
                function, compiled = wrapper, (wrapper.address, None)
        explain = partial(self._explain, shape, takes_inputs, compiled[0] != 0)
        rows, cols = (*shape, 1)[:2]
        return Function(function, explain, n, k, rows, cols, takes_inputs, self.vectorized, *compiled)

    def _explain(
        self,
        shape: tuple[int, ...],
        takes_inputs: bool,
        is_compiled: bool,
        place: str,
        why: str,
        state: Array,
        u: Array,
        outcome: Any,
    ) -> ValueError:
        if why == "not linear":
            return ValueError(
                f"at {place} a state is still flat, which leaves no point to linearise about, and {self.name} is not "
                "linear: give that state a Gaussian prior"
            )
        where = f"at {place}, for the state {_shown(state)}" + f" and the inputs {_shown(u)}" * takes_inputs
        if why == "not finite":
            return ValueError(f"{self.name} returned NaN or infinity {where}")
        if is_low_level(self.function):
            return ValueError(f"{self.name} reported a failure {where}")
        if is_compiled:  # from Python it tells more
            try:
                outcome = self.function(state.copy(), *[u.copy()] * takes_inputs)
            except Exception as error:
                outcome = error
        if isinstance(outcome, Exception):
            failure = ValueError(f"{self.name} raised {outcome!r} {where}")
            failure.__cause__ = outcome
            return failure
        needed = f"(points, {shape[0]})" if self.vectorized else str(shape)
        hint = "; obs_cov tells the number of outputs, if it is a vector or a matrix" * (self.name == "observation")
        return ValueError(
            f"{self.name} returned {_described(outcome)} {where}, but it must be real with shape {needed}{hint}"
        )


def _binds(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _described(result: Any) -> str:
    try:
        array = np.asarray(result)
    except ValueError:
        return repr(result)
    return f"shape {array.shape}" if array.dtype.kind in "biuf" else repr(result)
