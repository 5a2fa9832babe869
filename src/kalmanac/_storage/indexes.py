"""A pandas index in a checkpoint."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .labels import label_from_json, label_to_json, zone_from_json, zone_from_text, zone_to_json

Reader = Callable[[str], Array]


def _describe_frequency(offset: Any) -> Any:
    """By its class and arguments, since its short name leaves out holidays and changes with pandas."""
    if offset is None:
        return None
    arguments = {name: label_to_json(value) for name, value in offset.kwds.items() if name != "calendar"}
    return [type(offset).__name__, arguments | {"n": offset.n, "normalize": offset.normalize}]


def _read_frequency(described: Any) -> Any:
    import pandas as pd

    if described is None:
        return None
    if not issubclass(maker := getattr(pd.offsets, described[0]), pd.offsets.BaseOffset):
        raise ValueError(f"{described[0]} is not a frequency")
    return maker(**{name: label_from_json(value) for name, value in described[1].items()})


def _describe(key: str, index: Any, arrays: dict[str, Array]) -> dict[str, Any]:
    import pandas as pd

    def part(name: Any, own: Any) -> dict[str, Any]:
        return _describe(f"{key}.{name}", own, arrays)

    described = {"name": label_to_json(index.name)}
    if isinstance(index, pd.MultiIndex):
        return described | {
            "kind": "levels",
            "levels": [part(i, index.get_level_values(i)) for i in range(index.nlevels)],
        }
    if isinstance(index, pd.RangeIndex):
        return described | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        arrays[key] = index.codes.astype(np.int64)
        return described | {"kind": "categories", "categories": part("all", index.categories), "ordered": index.ordered}
    if isinstance(index, pd.PeriodIndex):
        arrays[key] = index.asi8
        return described | {"kind": "periods", "unit": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        arrays[key] = index.asi8
        kind = "dates" if isinstance(index, pd.DatetimeIndex) else "durations"
        zone, frequency = zone_to_json(getattr(index, "tz", None)), _describe_frequency(index.freq)
        return described | {"kind": kind, "unit": index.unit, "time zone": zone, "frequency": frequency}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        arrays[key] = index.to_numpy().astype(float if index.dtype.kind == "f" else np.int64)
        return described | {"kind": "numbers", "dtype": str(index.dtype)}
    return described | {
        "kind": "labels",
        "labels": label_to_json(tuple(index.astype(object))),
        "dtype": str(index.dtype),
    }


def describe_index(key: str, index: Any, arrays: dict[str, Array]) -> dict[str, Any] | None:
    """It is read back at once, so that nothing is saved that would not load."""
    if index is None:
        return None
    described = _describe(key, index, arrays)
    try:
        again = read_index(key, described, arrays.__getitem__)
        same = np.array_equal(again.asi8, index.asi8) if described["kind"] == "dates" else again.equals(index)
        whole = same and getattr(again, "freq", None) == getattr(index, "freq", None)
    except (ValueError, TypeError, AttributeError, LookupError, NotImplementedError):
        whole = False
    if not whole:
        raise ValueError(f"this index cannot be saved whole; give the data a plainer one: {index[:3]!r}")
    return described


def _vector(array: Array, kinds: str) -> Array:
    if array.ndim != 1 or array.dtype.kind not in kinds:
        raise ValueError(f"its index has the shape {array.shape} and the type {array.dtype}")
    return array


def _read_times(ticks: Array, described: dict[str, Any]) -> Any:
    import pandas as pd

    if described["unit"] not in ("s", "ms", "us", "ns"):
        raise ValueError(f"its index has the unit {described['unit']!r}")
    index = pd.Index(ticks.view(f"{'M' if described['kind'] == 'dates' else 'm'}8[{described['unit']}]"))
    zone = zone_from_text(described["zone"]) if described.get("zone") else zone_from_json(described.get("time zone"))
    # By its name, so that each version of pandas makes its own kind of zone.
    index = index if zone is None else index.tz_localize("UTC").tz_convert(getattr(zone, "key", zone))
    frequency = _read_frequency(described.get("frequency"))
    return index if frequency is None else type(index)(index, freq=frequency)


def read_index(key: str, described: dict[str, Any] | None, read: Reader) -> Any:
    if described is None:
        return None
    import pandas as pd

    match described["kind"]:
        case "levels":
            levels = [read_index(f"{key}.{i}", own, read) for i, own in enumerate(described["levels"])]
            return pd.MultiIndex.from_arrays(levels)
        case "range":
            index = pd.RangeIndex(*described["range"])
        case "categories":
            categories = read_index(f"{key}.all", described["categories"], read)
            index = pd.Index(pd.Categorical.from_codes(_vector(read(key), "i"), categories, described["ordered"]))
        case "periods":
            dtype = pd.PeriodDtype(described["unit"])
            index = pd.PeriodIndex(pd.arrays.PeriodArray(_vector(read(key), "i"), dtype=dtype))
        case "dates" | "durations":
            index = _read_times(_vector(read(key), "i"), described)
        case "numbers":
            numbers = _vector(read(key), "if")
            index = pd.Index(numbers.astype(described.get("dtype", numbers.dtype)))
        case "labels":
            labels = list(label_from_json(described["labels"]))
            index = pd.Index(labels, dtype=described.get("dtype"), tupleize_cols=False)
        case kind:
            raise ValueError(f"its index is of the kind {kind!r}")
    return index.rename(label_from_json(described["name"]))
