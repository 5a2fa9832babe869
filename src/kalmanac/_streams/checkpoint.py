"""The filter's memory as named arrays, and back. docs/format.md says what each means.

This is the only Python that knows how the core lays that memory out. A hint keeps a resumed filter on the path that it
was on, so that it goes on bit for bit. Without its hints it gives the same answers, to rounding.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array, whole_number
from .._core._native import state_size
from .._model.covariance import variances
from .._model.shapes import AXES

Shapes: TypeAlias = dict[str, tuple[int, ...]]
Named: TypeAlias = dict[str, Array]

HEADING: Shapes = dict.fromkeys(
    ("step", "hold", "patience", "has_root", "frozen", "flat_count", "flat_rank", "deviance", "deviance_factor"), ()
)
# What the last call left, in the core's order: a row, a step with none, and one whose move the next row need not make.
AFTER = ("row", "set", "predict")
# With what stands in for each if it is missing. That hold keeps a root for good.
HINTS = {"hold": 2.0**62, "patience": 1.0} | dict.fromkeys(
    ("frozen", "highest", "lowest", "scale", "flat_images", "flat_free", "flat_missed", "widest", "error", "faded"), 0.0
)


def split(memory: Array, shapes: Shapes) -> Named:
    """Cut the last axis into named parts. One length may be -1 in the last, for all that is left."""
    parts, at = {}, 0
    for name, shape in shapes.items():
        end = memory.shape[-1] if -1 in shape else at + math.prod(shape)
        parts[name], at = memory[..., at:end].reshape(memory.shape[:-1] + shape), end
    return parts


def checked(parts: Named, name: str, shape: tuple[int, ...]) -> Array:
    if not math.prod(shape):
        return np.empty(shape)
    part = np.asarray(parts[name])
    if part.dtype.kind not in "bif" or (part.shape != shape and (shape != (-1,) or part.ndim != 1)):
        raise ValueError(f"its {name} has shape {part.shape} and type {part.dtype}, but must be real with {shape}")
    return part


def join(parts: Named, shapes: Shapes, leading: tuple[int, ...] = ()) -> Array:
    """The inverse of `split`."""
    rows = [checked(parts, name, leading + shape) for name, shape in shapes.items()]
    return np.concatenate([row.reshape(*leading, row.size // math.prod(leading)) for row in rows], -1, dtype=float)


def _covariance_form(n: int) -> Shapes:
    return {"mean": (n,), "cov": (n, n), "highest": (n,), "lowest": (n,)}


def _root_form(n: int, d: int) -> Shapes:
    return {
        "mean": (n,), "flat_effects": (d, n), "root": (n, n), "root_shift": (n,), "scale": (n,),
        "flat_effect_sizes": (d, n), "flat_equations": (d, 1 + d), "flat_equation_sizes": (d, 1 + d),
        "flat_exact": (d,), "flat_images": (n, d), "flat_free": (d, d), "flat_missed": (d,),
        "widest": (n,), "error": (n,), "faded": (n,),
    }  # fmt: skip


def _forms(heading: Named, n: int) -> list[tuple[Array, Shapes, Shapes, Array]]:
    """For each form of state: the series that have it, its shapes, the room for those, and the series that share that
    room. Roots with fewer flat states than others are padded."""
    has_root, flat = heading["has_root"] != 0, heading["flat_count"]
    if not np.isin(flat, range(n + 1)).all():
        raise ValueError(f"its flat_count is not from 0 to {n}")
    counts = [int(d) for d in np.unique(flat[has_root])]
    forms = [(has_root & (flat == d), _root_form(n, d), _root_form(n, counts[-1]), has_root) for d in counts]
    return forms + [(~has_root, _covariance_form(n), _covariance_form(n), ~has_root)] * (not has_root.all())


def _corner(rows: Array, shape: tuple[int, ...]) -> Any:
    return (rows, *map(slice, shape))


def name_states(states: Array, n: int) -> dict[str, Any]:
    """From the core's states (N, size)."""
    named = split(states, HEADING)
    for series, shapes, room, sharing in _forms(named, n):
        for name, part in split(states[series, len(HEADING) :], shapes).items():
            rows = series if name == "mean" else series[sharing]
            if name not in named:
                named[name] = np.zeros((len(rows), *room[name]))
            named[name][_corner(rows, shapes[name])] = part
    del named["flat_rank"]
    named["has_root"] = named["has_root"] != 0
    named = {name: part for name, part in named.items() if part.size}
    return {name: part for name, part in named.items() if name not in HINTS} | {
        "hints": {name: part for name, part in named.items() if name in HINTS}
    }


def core_states(belief: dict[str, Any], count: int, n: int) -> Array:
    """The inverse of `name_states`."""
    checked(belief, "mean", (count, n))
    given = dict.fromkeys(("highest", "lowest"), variances(belief["cov"])) if "cov" in belief else {}
    given |= belief | belief.get("hints", {})

    def part(name: str, shape: tuple[int, ...]) -> Array:
        spare = (HINTS | {"flat_rank": 0.0}).get(name)
        return np.full(shape, spare) if name not in given and spare is not None else checked(given, name, shape)

    heading = {name: part(name, (count,)) for name in HEADING}
    found = []
    for series, shapes, room, sharing in _forms(heading, n):
        parts = {}
        for name, shape in shapes.items():
            rows = series if name == "mean" else series[sharing]
            parts[name] = part(name, (len(rows), *room[name]))[_corner(rows, shape)]
        found.append((series, join(parts, shapes, (int(series.sum()),))))
    states = np.zeros((count, state_size(n)))
    states[:, : len(HEADING)] = np.column_stack([*heading.values()])
    for series, rest in found:
        states[series, len(HEADING) : len(HEADING) + rest.shape[1]] = rest
    return states


class StreamSizes(NamedTuple):
    """As the core sees them: twice the model's for complex numbers."""

    series: int
    n: int
    p: int
    k: int
    flat: int  # n if the prior has flat states, or else 0
    lag: int

    def last_row(self, own_cells: int, is_early: bool = False) -> Shapes:
        """With `own_cells`, rows have brought their coefficients, and there is room for so many cells."""
        sizes = {"n": self.n, "p": own_cells or self.p, "k": self.k}
        shapes: Shapes = {"rejected": (), "is_exact": (), "row": (sizes["p"],), "u": (self.k,)}
        shapes |= {} if is_early else {"run": (), "given": (sizes["p"],)}
        return shapes | {name: tuple(sizes[axis] for axis in axes) for name, axes in AXES.items() if own_cells}

    def link(self) -> Shapes:
        sources = self.flat + self.n
        return {"sizes": (3,), "numbers": ((1 + 3 * sources) * (sources + self.n),)}

    def slot(self) -> Shapes:
        reach = (self.flat, self.n)
        return self.link() | {"flat_effects": reach, "flat_effect_sizes": reach, "flat_images": reach[::-1]}


def size_of(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def name_records(records: Array, shapes: Shapes, n: int) -> dict[str, Any]:
    last = split(records, shapes)
    states = np.pad(last.pop("state"), ((0, 0), (0, state_size(n) - shapes["state"][0])))
    return {"belief": name_states(states, n), "last": _with_numbers(last)}


def core_records(named: dict[str, Any], sizes: StreamSizes, own_cells: int) -> Array:
    """The inverse of `name_records`."""
    states, last = core_states(named["belief"], sizes.series, sizes.n), named["last"]
    last = {"run": np.zeros(sizes.series), "given": last["row"]} | last
    return np.hstack([states, join(last, sizes.last_row(own_cells), (sizes.series,))])


def name_stream(
    memory: Array, sizes: StreamSizes, state: int | None = None, slot: Shapes | None = None
) -> dict[str, Any]:
    """From what the core saves. An earlier core's `state` and `slot` were the first parts of today's."""
    is_early, state, slot, count = state is not None, state or state_size(sizes.n), slot or sizes.slot(), sizes.series
    own_cells = whole_number("its number of cells", int(memory[1]))
    record: Shapes = {"state": (state,)} | sizes.last_row(own_cells, is_early)
    queue: Shapes = {"steps": (3,), "recent": (size_of(sizes.link()),), "links": (sizes.lag + 1, size_of(slot))}
    whole: Shapes = {
        "header": (3 if is_early else 5,),
        "records": (count, size_of(record)),
        "queues": (count, size_of(queue) * (sizes.lag > 0)),
    }
    if len(memory) != size_of(whole):
        small = len(memory) < size_of(whole)
        raise ValueError(f"its stream's memory is too {'small' if small else 'large'} for its series and lag")
    parts = split(memory, whole)
    named = {"steps": int(memory[0])} | name_records(parts["records"], record, sizes.n)
    if not is_early:
        named |= {"after": AFTER[int(memory[3])], "cells": int(memory[4])}
    if sizes.lag:
        own = split(parts["queues"], queue)
        links = _with_numbers(split(own["links"], slot))
        named["lagged"] = {"steps": own["steps"], "recent": split(own["recent"], sizes.link()), "links": links}
    return named


def _with_numbers(parts: Named) -> Named:
    return {name: part for name, part in parts.items() if part.size}


def core_memory(named: dict[str, Any], sizes: StreamSizes, gated: bool) -> Array:
    """The inverse of `name_stream`."""
    count, last, steps = (sizes.series,), named["last"], whole_number("its steps", named["steps"])
    own_cells = last["row"].shape[-1] if "transition" in last else 0
    records = core_records(named, sizes, own_cells)
    after, cells = AFTER.index(named.get("after", "row")), named.get("cells", last["row"].shape[-1] * (steps > 0))
    parts = [np.array([steps, own_cells, gated and steps > 0, after, cells], float), records.ravel()]
    if sizes.lag:
        lagged, slots = named["lagged"], (*count, sizes.lag + 1)
        checked(lagged["links"], "sizes", (*slots, 3))
        links = {"flat_images": np.ones((*slots, sizes.n, sizes.flat))} | lagged["links"]
        queue = checked(lagged, "steps", (*count, 3)), join(lagged["recent"], sizes.link(), count)
        parts.append(np.hstack([*queue, join(links, sizes.slot(), slots).reshape(*count, -1)]).ravel())
    return np.concatenate(parts)
