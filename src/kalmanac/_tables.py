"""The one reader of tables: those of pandas, polars and pyarrow, through narwhals."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_table(value: object) -> bool:
    """A frame, or one column."""
    library = type(value).__module__.partition(".")[0]
    return is_pandas(value) or (library in ("polars", "pyarrow") and hasattr(value, "to_pandas"))


def column_labels(table: Any) -> Any:
    """None for anything but a frame."""
    if is_pandas(table):
        return table.columns if table.ndim == 2 else None
    return getattr(table, "column_names", getattr(table, "columns", None)) if is_table(table) else None


def is_numpy_already(table: Any) -> bool:
    """Then it can be read with no copy, however many columns it has."""
    if not is_pandas(table):
        return False
    dtypes = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iufc" for dtype in dtypes)


def _cells(name: str, column: Any) -> NDArray[Any]:
    import narwhals as nw

    dtype = column.dtype
    if dtype.is_temporal():
        advice = "make it the index, with set_index" if column.implementation.is_pandas() else "sort by it, and drop it"
        raise ValueError(f"{name} holds dates or durations, not numbers: {advice}")
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Array):
        return column.to_numpy()
    return np.fromiter(column.to_list(), object, len(column))


def read_columns(name: str, table: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """What to call each column, and its cells: numbers with NaN for a null, or else Python's objects."""
    import narwhals as nw

    labels = column_labels(table)
    places = [str(place) for place in range(0 if labels is None else len(labels))]  # labels may repeat
    if type(table).__module__.startswith("pyarrow"):  # narwhals takes the chunked forms
        arrow = sys.modules["pyarrow"]
        table = (
            arrow.table(table.columns, places)
            if places
            else arrow.chunked_array(getattr(table, "chunks", [table]), table.type)
        )
    elif is_pandas(table) and places:
        table = table.set_axis(places, axis=1)
    read = nw.from_native(table, eager_only=True, allow_series=True)
    if labels is None:
        yield name, _cells(name, read)
        return
    for label, column in zip(labels, read.iter_columns(), strict=True):
        yield (own := f"{name}[{label!r}]"), _cells(own, column)
