"""Columns count by position. So what was learned from a table refuses the same columns in another order."""

from collections.abc import Iterable
from typing import Any

from .._model.model import Columns
from .._tables import column_labels, is_pandas
from .._warnings import warn
from .data import Data


def as_columns(**labels: Iterable[Any] | None) -> Columns:
    return {name: tuple(map(str, own)) for name, own in labels.items() if own is not None}


def columns_of(y: Data, u: Data | None = None, with_series: bool = True) -> Columns:
    """Where each column of y is a series, their order matters only `with_series` that have something of their own."""
    return as_columns(
        y=y.names if with_series and y.names is not None else y.outputs, u=None if u is None else u.outputs
    )


def row_labels(row: Any) -> Any:
    """Those of one row of a table, or of a table with that row of each series."""
    return row.axes[-1] if is_pandas(row) else column_labels(row)


def check_columns(known: Columns, found: Columns) -> None:
    for name in known.keys() & found.keys():
        before, now = known[name], found[name]
        if before == now or len(before) != len(now):
            continue
        places = {label: i for i, label in enumerate(before)}
        if moved := [(label, i) for i, label in enumerate(now) if label in places and before[i] != label]:
            label, place = moved[0]
            message = f"{name}'s columns are in another order than before: {label!r} was number {places[label]}"
            message += f", and is now {place}"
            if sorted(before) != sorted(now):
                warn(f"{message}; they count by position")
            else:
                order = list(before) if len(before) <= 12 else "the earlier columns"
                raise ValueError(f"{message}; pass {name}[{order}], or an array to go by position")
