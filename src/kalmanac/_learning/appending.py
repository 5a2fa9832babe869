"""A fit's data, regressors and inputs, with more rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, as_reals
from .._data.data import Data, read_data
from .._data.panel import Panel
from .._data.sequel import as_panel, end_to_end, joined, read_sequel, table_sequel
from .._tables import column_labels
from .future import by_name, read_inputs, read_regressors
from .parts import Part, regressions_in


@dataclass
class Sequel:
    """What is new, and the whole."""

    data: Data
    regressors: list[Array]
    inputs: Data | None
    whole_data: Data
    whole_parts: tuple[Part, ...]
    whole_inputs: Data | None


def apart_from_table(data: Data, inputs: Data | None) -> Data | None:
    """The `u` to give a verb: none if the table has its own."""
    return None if data.table is not None and data.table.inputs is not None else inputs


def _of_rows(panel: Panel, given: Any, columns: Any, width: int, name: str) -> Array:
    """(rows, width) for a table's new rows: from its own columns, unless they are given."""
    if given is None and columns is None:
        raise ValueError(f"the new rows need their {name}: pass an array with a row for each")
    if columns is not None and (given is None or set(columns) <= set(column_labels(given) or ())):
        return (panel if given is None else Panel(given, values=columns))._columns(columns, name).astype(float)
    if (rows := as_reals(name, given)).shape not in (
        (len(panel), width),
        (len(panel),) * (width == 1),
    ) or not rows.ndim:
        raise ValueError(f"{name} has shape {rows.shape}, but the new rows need {(len(panel), width)}")
    return rows.reshape(-1, width)


def _cut(cells: Array, like: Data) -> Data:
    """Padded cells (..., steps, k), with the lengths of some data."""
    cells = cells if cells.ndim == 3 else cells[None]
    if like.starts is None:
        return Data(cells[:, : like.steps], len(cells) if len(cells) > 1 else None)
    cells = np.broadcast_to(cells[:, : like.steps], (len(like.lengths), like.steps, cells.shape[2]))
    return Data(cells[np.arange(like.steps) < like.lengths[:, None]][None], like.count, like.starts)


def _after(past: Array, future: Array, data: Data, new: Data) -> Array:
    whole = end_to_end(_cut(past, data), _cut(future, new))
    return whole.cells[0] if whole.count is None else whole.padded()


def read_rows(
    data: Data, parts: tuple[Part, ...], inputs: Data | None, y: Any, regressors: Any, u: Any, has_equal_steps: bool
) -> Sequel:
    given, known = by_name(parts, data, regressors), [part.known for part in regressions_in(parts)]
    new_inputs = whole_inputs = None
    if data.table is not None:
        panel = as_panel(data, y)
        new = table_sequel(data, panel, has_equal_steps)
        futures = [
            _of_rows(panel, own, part.columns, past.shape[-1], "regressors")
            for part, own, past in zip(regressions_in(parts), given, known, strict=True)
        ]
        wholes = [np.concatenate(pair) for pair in zip(known, futures, strict=True)]
        if inputs is not None:
            new_inputs = Data(_of_rows(panel, u, data.table.input_names, inputs.cells.shape[2], "u")[None])
            whole_inputs = end_to_end(inputs, new_inputs)
    else:
        new, futures, wholes = read_sequel(data, y, has_equal_steps), [], []
        for part, own, past in zip(regressions_in(parts), given, known, strict=True):
            if own is not None and new.steps == 1 and np.shape(own) in ((), past.shape[-1:]):
                own = np.reshape(own, (1, -1))
            futures.append(read_regressors(part, own, data, new.steps, "y_new"))
            if own is None and data.starts is not None:
                raise ValueError("series of different lengths need the regressors of their new rows: pass regressors=")
            wholes.append(past if own is None else _after(past, futures[-1], data, new))
        if (future := read_inputs(data, inputs, u, new.steps)) is not None and inputs is not None:
            if (inputs.steps, future.shape[1]) != (data.steps, new.steps):
                raise ValueError(
                    f"u must have had a row for each of y's, and now needs one for each of y_new's {new.steps}"
                )
            new_inputs = Data(future, len(future) if len(future) > 1 else None)
            whole_inputs = replace(
                read_data(_after(inputs.padded(), future, data, new), future.shape[2]), outputs=inputs.outputs
            )
    if np.isinf(new.cells).any():
        series, step, _ = next(new.first_steps(np.isinf(new.cells)))
        raise ValueError(f"y_new is infinite at {new.place_of(series, step)}")
    rest = iter(wholes)
    whole_parts = tuple(part if part.regressors is None else replace(part, regressors=next(rest)) for part in parts)
    return Sequel(new, futures, new_inputs, joined(data, new, has_equal_steps), whole_parts, whole_inputs)
