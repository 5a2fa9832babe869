"""Where an estimate goes: into an earlier one, or into arrays of a narrower type."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .estimate import Estimate

# The attributes that it applies to, by the core's names.
ARRAYS = {"mean": "mean", "cov": "cov", "var": "_var", "lag_one": "lag_one_cov", "white": "standardized"}


@dataclass(frozen=True)
class Destination:
    out: Estimate | None = None
    single: bool = False

    @classmethod
    def read(cls, out: Any, dtype: Any) -> "Destination":
        if out is None and dtype is None:
            return ANYWHERE
        if out is not None and not (isinstance(out, Estimate) and isinstance(out.mean, np.ndarray)):
            raise TypeError(f"out must be an earlier result of this verb, not a {type(out).__name__}")
        try:
            kind = np.dtype(out.mean.dtype if out is not None and dtype is None else dtype)
        except TypeError:
            kind = np.dtype(object)
        if kind not in (np.float32, np.float64, np.complex64, np.complex128):
            raise ValueError(f"dtype must be np.float32 or np.float64, not {dtype!r}")
        if out is not None and np.finfo(out.mean.dtype).bits != np.finfo(kind).bits:
            raise ValueError(f"dtype is {kind}, but out holds {out.mean.dtype}")
        if out is not None and not out.mean.flags.writeable:
            raise ValueError("out's arrays are read-only")
        return cls(out, np.finfo(kind).bits == 32)

    def check(self, shapes: dict[str, tuple[int, ...]]) -> None:
        """Against those that the result will have, by the core's names."""
        for name, attribute in ARRAYS.items() if self.out is not None else ():
            has = getattr(getattr(self.out, attribute, None), "shape", None)
            if has != shapes.get(name):
                label = attribute.lstrip("_")
                ours, theirs = (
                    f"no {label}" if own is None else f"a {label} of shape {own}" for own in (shapes.get(name), has)
                )
                raise ValueError(f"out has {theirs}, but the result has {ours}")

    def room(self, name: str, dtype: Any, *inputs: Array | None) -> Array | None:
        """Its array of that name, if the core can write straight into it."""
        array = getattr(self.out, ARRAYS.get(name, ""), None)
        fits = (
            array is not None
            and array.dtype == dtype
            and array.flags.c_contiguous
            and array.flags.writeable
            and array.flags.aligned
        )
        return (
            array if fits and not any(own is not None and np.may_share_memory(array, own) for own in inputs) else None
        )

    def deliver(self, result: Estimate) -> Estimate:
        """Move what is not there yet."""
        arrays = {name: array for name, own in ARRAYS.items() if (array := getattr(result, own, None)) is not None}
        if self.out is not None and (
            type(self.out) is not type(result) or np.iscomplexobj(self.out.mean) != np.iscomplexobj(result.mean)
        ):
            raise ValueError(
                f"out is {self.out!r} of {self.out.mean.dtype}, but the result is {result!r} of {result.mean.dtype}"
            )
        self.check({name: array.shape for name, array in arrays.items()})
        for name, array in arrays.items():
            own, is_shared = getattr(self.out, ARRAYS[name], None), array.ndim and array.size and array.strides[0] == 0
            if own is not None and own.flags.writeable:
                if not np.may_share_memory(own, array):
                    own[...] = array
            else:
                dtype = array.dtype if not self.single else np.complex64 if np.iscomplexobj(array) else np.float32
                own = (
                    np.broadcast_to(array[0].astype(dtype), array.shape)
                    if is_shared
                    else array.astype(dtype, copy=False)
                )
            setattr(result, ARRAYS[name], own)
        if self.out is None:
            return result
        vars(self.out).update(vars(result))
        return self.out


ANYWHERE = Destination()
