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
    if dtype.is_numeric() or dtype == nw.Boolean:
        return column.to_numpy() if dtype.is_float() and not column.null_count() else column.cast(nw.Float64).to_numpy()
    return column.to_numpy() if dtype == nw.Array else np.fromiter(column.to_list(), object, len(column))


def read_columns(name: str, table: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """What to call each column, and its cells: floats with NaN for a null, or else Python's objects."""
    import narwhals as nw

    labels = column_labels(table)
    if is_pandas(table) and labels is not None:  # its labels may repeat
        table = table.set_axis(list(map(str, range(len(labels)))), axis=1)
    elif type(table).__module__.startswith("pyarrow"):  # narwhals takes the chunked forms
        arrow = sys.modules["pyarrow"]
        table = (
            arrow.chunked_array(table if hasattr(table, "chunks") else [table])
            if labels is None
            else arrow.table(table)
        )
    read = nw.from_native(table, eager_only=True, allow_series=True)
    if labels is None:
        yield name, _cells(name, read)
        return
    for label, column in zip(labels, read.iter_columns(), strict=True):
        yield (own := f"{name}[{label!r}]"), _cells(own, column)
