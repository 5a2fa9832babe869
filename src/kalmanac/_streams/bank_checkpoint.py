"""A bank's memory as named arrays, and back. docs/format.md says what each means."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import state_size
from .._model.layout import Layout
from .checkpoint import Shapes, StreamSizes, checked, core_records, name_records, size_of, split

SECTIONS = ("moments", "openings", "roots", "own_roots")
HEADING = ("keys", "times", "has_time", "run", "after", "form")
HEADER_SIZE, OPENING_ROWS = 6 + len(SECTIONS), 4


def _shapes(layout: Layout, own_cells: int) -> list[Shapes]:
    """Of one key in each section."""
    n, p, k = layout.states, layout.outputs, layout.inputs
    ranges = n if n > 1 else 0
    record = {"state": (state_size(n),)}
    sizes = StreamSizes(1, n, p, k, 0, 0)
    return [
        {"mean": (n,), "cov": (n * (n + 1) // 2,), "highest": (ranges,), "lowest": (ranges,), "u": (k,)},
        {"count": (), "rows": (OPENING_ROWS, 1 + p)},
        record | sizes.last_row(0),
        record | sizes.last_row(own_cells),
    ]


def name_bank(memory: Array, layout: Layout) -> dict[str, Any]:
    """The arrays are views, so that a large bank is not in memory a third time."""
    words = memory.view(np.int64)
    count, has_text, text_bytes, _, _, own_cells, *counts = words[:HEADER_SIZE].tolist()
    at = HEADER_SIZE + count * len(HEADING)
    named: dict[str, Any] = dict(zip(HEADING, words[HEADER_SIZE:at].reshape(count, len(HEADING)).T, strict=True))
    named |= {"tick": float(memory[4]), "has_time": named["has_time"] != 0}
    if not named["tick"]:
        named["times"] = named["times"].view(float)
    for name, keys, shapes in zip(SECTIONS, counts, _shapes(layout, own_cells), strict=True):
        part, at = memory[at : (end := at + keys * size_of(shapes))].reshape(keys, size_of(shapes)), end
        if keys:
            named[name] = name_records(part, shapes, layout.states) if "state" in shapes else split(part, shapes)
    return named | ({"text": memory[at:].view(np.uint8)[:text_bytes]} if has_text else {})


def core_bank(named: dict[str, Any], layout: Layout, has_text: bool, has_clock: bool) -> Array:
    """The inverse of `name_bank`."""
    count = len(checked(named, "keys", (-1,)))
    counts = [int((checked(named, "form", (count,)) == form).sum()) for form in range(len(SECTIONS))]
    own_cells = named["own_roots"]["last"]["row"].shape[-1] if counts[-1] else layout.outputs
    text = np.asarray(named["text"], np.uint8) if has_text and count else np.empty(0, np.uint8)
    sections = list(zip(SECTIONS, counts, _shapes(layout, own_cells), strict=True))
    at = HEADER_SIZE + count * len(HEADING)
    memory = np.zeros(at + sum(keys * size_of(shapes) for _, keys, shapes in sections) + -(-text.size // 8))
    words = memory.view(np.int64)
    words[:HEADER_SIZE], memory[4] = [count, has_text, text.size, has_clock, 0, own_cells, *counts], named["tick"]
    for name, column in zip(HEADING, words[HEADER_SIZE:at].reshape(count, len(HEADING)).T, strict=True):
        (column.view(float) if name == "times" and not named["tick"] else column)[:] = checked(named, name, (count,))
    for name, keys, shapes in sections:
        part, at = memory[at : (end := at + keys * size_of(shapes))].reshape(keys, size_of(shapes)), end
        if keys and "state" in shapes:
            sizes = StreamSizes(keys, layout.states, layout.outputs, layout.inputs, 0, 0)
            part[:] = core_records(named[name], sizes, own_cells if name == "own_roots" else 0)
        elif keys:
            for field, columns in split(part, shapes).items():
                columns[:] = checked(named[name], field, columns.shape)
    memory[at:].view(np.uint8)[: text.size] = text.ravel()
    return memory
