"""Opening the pickles of format version 1. They name classes and functions by where those then were."""

import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import components
from .._arrays import Array, whole_number
from .._core._native import state_size
from .._data.columns import as_columns
from .._kinds.continuous.model import ContinuousModel
from .._kinds.continuous.stream import ContinuousStream
from .._kinds.results import path_through
from .._learning.variance_components.minque import Pass
from .._model.layout import Undefined
from .._model.model import Columns
from .._stored import KINDS, attributes, fill
from .._streams.checkpoint import name_stream
from .._streams.stream import Stream, sizes_for
from .._warnings import muted

Fields = dict[str, Any]


def _vector(memory: Array) -> Array:
    if memory.ndim != 1 or memory.dtype != float:
        raise ValueError("its stream's memory is not a vector of floats")
    return np.ascontiguousarray(memory)


def _stream_fields(model: Any, settings: Fields, memory: Array) -> Fields:
    sizes = sizes_for(model, settings["series"], settings["complex"], whole_number("lag", settings["lag"]))
    slot = {name: shape for name, shape in sizes.slot().items() if name != "flat_images"}
    return {"columns": {}} | settings | name_stream(_vector(memory), sizes, 9 + 5 * sizes.n**2 + 6 * sizes.n, slot)


def resume_stream(model: Any, settings: Fields, saved: Array) -> Stream:
    return Stream._from_fields(model, **_stream_fields(model, settings, saved))


def resume_continuous(model: Any, settings: Fields, time: Any, memory: Array) -> Stream:
    return ContinuousStream._from_fields(model, time=time, **_stream_fields(model._resting, settings, memory))


def resume_recursion(maker: Any, arguments: Fields, memory: Array | None, columns: Columns | None = None) -> Any:
    with muted(Warning):  # they were given when it was first made
        made = maker(**arguments)
    if memory is not None:
        made._recursion._restore(_vector(memory))
        made._columns = as_columns(**columns or {})
    return made


def _migrating(kind: str, change: Callable[[Fields], Fields]) -> type:
    """A stand-in for a class, which turns into it once it has its attributes."""

    def set_state(self: Any, state: Any) -> None:
        object.__setattr__(self, "__class__", KINDS[kind])
        fill(self, change(attributes(state)))

    return type(kind, (KINDS[kind],), {"__slots__": (), "__setstate__": set_state})


def _renaming(kind: str, **new_names: str) -> type:
    return _migrating(kind, lambda fields: {new_names.get(name, name): own for name, own in fields.items()})


def _with_views(fields: Fields) -> Fields:
    """A covariance that all series share came as one copy and a shape."""
    return {name: np.broadcast_to(*own) if type(own) is tuple else own for name, own in fields.items()}


def _with_residues(fields: Fields) -> Fields:
    """A segment's state ended before its residues."""
    missing = state_size(fields["_head"].n_states << fields["_is_complex"]) - fields["_state"].shape[1]
    return fields | {"_state": np.pad(fields["_state"], ((0, 0), (0, missing)))}


def _old_modules() -> dict[str, Fields]:
    """What each held: the name of a kind, or the thing itself. Public names that have not changed need no entry."""

    def estimates(**kinds: str) -> Fields:
        return {name: _migrating(kind, _with_views) for name, kind in kinds.items()}

    return {
        "_beyond.chain": {"Chain": "chain"},
        "_beyond.conditional": {},
        "_beyond.grid.cells": {"Cells": "grid cells"},
        "_beyond.grid.estimate": estimates(GridEstimate="grid estimate"),
        "_beyond.grid.model": {},
        "_beyond.mixture.model": {},
        "_beyond.mixture.shared": {
            "Blended": "blended series",
            "Opening": "mixture opening",
            "SharedParts": "shared parts",
        },
        "_beyond.results": {"ListedParts": "listed parts", "path_through": path_through}
        | estimates(MixtureEstimate="mixture estimate"),
        "_beyond.switching.model": {},
        "_beyond.switching.stream": {"SwitchingStream": "switching stream"},
        "_continuous.model": {"_from_arguments": lambda arguments: ContinuousModel(**arguments)},
        "_continuous.stream": {"resume_continuous": resume_continuous},
        "_inference.data": {"Data": _migrating("data", lambda fields: {"table": None} | fields)},
        "_inference.drawing": {},
        "_inference.estimate": {"Origin": "origin"} | estimates(Estimate="estimate", Innovations="innovations"),
        "_inference.forward": {},
        "_inference.problem": {"Problem": _renaming("problem", holes="undefined")},
        "_inference.smoothing": {},
        "_learning.adaptive": {},
        "_learning.approximate": {},
        "_learning.em": {"Errors": _renaming("em errors", freedom="learned"), "em": sys.modules["kalmanac"].em},
        "_learning.family": {"Part": "part"},
        "_learning.fitting": {},
        "_learning.freedom": {"Freedom": "free entries"},
        "_learning.lag_moments": {},
        "_learning.minque": {"_Pass": Pass, "_information_cov": Pass.information_cov},
        "_learning.minque_stream": {},
        "_learning.parameters": {
            name: f"{name.lower()} transform" for name in ("Between", "Positive", "Real", "Stable")
        }
        | {"Space": "parameter space"},
        "_learning.subspace": {},
        "_learning.variance_components": {"Noise": _renaming("variance components", rest="untouched")},
        "_model.layout": {"Hole": type("Hole", (), {"__new__": lambda _, *parts: Undefined(*parts)})},
        "_streaming.recursion": {"resume": resume_recursion},
        "_streaming.segment": {"Segment": _migrating("segment", _with_residues)},
        "_streaming.stream": {"resume": resume_stream},
        "components._structural": {"Regression": "regression block"}
        | {name: getattr(components, name) for name in ("cycle", "level", "noise", "regression", "seasonal", "trend")},
        "components._arima": {"arima": components.arima},
    }


def _public(name: str) -> Any:
    if name not in (package := sys.modules["kalmanac"]).__all__:
        raise AttributeError(name)
    return getattr(package, name)


def restore_old_modules() -> None:
    for path, held in _old_modules().items():
        parts = path.split(".")
        for end in range(1, len(parts) + 1):
            if (name := ".".join(["kalmanac", *parts[:end]])) not in sys.modules:
                sys.modules[name] = types.ModuleType(name)
                vars(sys.modules[name])["__getattr__"] = _public
        vars(sys.modules[name]).update({old: KINDS[own] if isinstance(own, str) else own for old, own in held.items()})
