"""Labels and pandas indexes in a checkpoint."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._arrays import Array
from .container import Container


def label_to_json(label: Hashable, or_as_text: bool = False) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [label_to_json(part, or_as_text) for part in label]
    if label is None or isinstance(label, str | int | float):
        return label
    if or_as_text:
        return str(label)
    raise ValueError(f"only strings, numbers and tuples of them can be saved as labels, not {label!r}")


def label_from_json(label: Any) -> Any:
    return tuple(map(label_from_json, label)) if isinstance(label, list) else label


def describe_index(key: str, index: Any, arrays: dict[str, Array]) -> dict[str, Any] | None:
    if index is None:
        return None
    described = {"name": label_to_json(index.name, True)}
    if index.dtype.kind in "iuf":
        arrays[key] = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
        return described | {"kind": "numbers"}
    if index.dtype.kind not in "mM" and index.inferred_type != "period":
        return described | {"kind": "labels", "labels": label_to_json(tuple(index), True)}
    arrays[key] = index.asi8
    if index.inferred_type == "period":
        return described | {"kind": "periods", "unit": index.freqstr}
    zone = getattr(index, "tz", None)
    return described | {
        "kind": "dates" if index.dtype.kind == "M" else "durations",
        "unit": index.unit,
        "zone": zone and str(zone),
    }


def read_index(key: str, described: dict[str, Any] | None, file: Container) -> Any:
    if described is None:
        return None
    import pandas as pd

    kind = described["kind"]
    if kind in ("labels", "numbers"):
        index = pd.Index(
            list(label_from_json(described["labels"])) if kind == "labels" else file.read(key), tupleize_cols=False
        )
    elif kind == "periods":
        index = pd.PeriodIndex(pd.arrays.PeriodArray(file.read(key), dtype=pd.PeriodDtype(described["unit"])))
    else:
        index = pd.Index(file.read(key).view(f"{'M' if kind == 'dates' else 'm'}8[{described['unit']}]"))
        index = index.tz_localize("UTC").tz_convert(described["zone"]) if described["zone"] else index
    return index.rename(label_from_json(described["name"]))
