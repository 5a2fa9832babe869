"""Any stored value as a tree of JSON, with its arrays beside it."""

import datetime
import re
import sys
from typing import Any

import numpy as np

from .._arrays import Array
from .._stored import IN_FILES, NAMES, VERSION, fields_of, restore
from .container import Container
from .indexes import describe_index, read_index
from .labels import label_from_json, label_to_json

# Any other key is a user's, and stays out of the archive's paths.
PLAIN_NAME = re.compile(r"[a-z][a-z_]{0,40}")
WIDEST = {"b": bool, "i": np.int64, "u": np.int64, "f": float, "c": complex}


class NotForFiles(TypeError):
    pass


class WrongModel(ValueError):
    """`load` was not given the model that a file leaves out."""


def kind_in_files(value: object) -> str | None:
    kind = next((NAMES[cls] for cls in type(value).__mro__ if cls in NAMES), None)
    return kind if kind in IN_FILES else None


class Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._seen: dict[int, tuple[str, Array]] = {}

    def _array(self, key: str, array: Array) -> dict[str, Any]:
        """One that occurs twice is written once."""
        key, is_time = self._seen.setdefault(id(array), (key, array))[0], array.dtype.kind in "mM"
        self.arrays[key] = array.view(np.int64) if is_time else array.astype(WIDEST[array.dtype.kind], copy=False)
        return {"array": key} | ({"times": array.dtype.name} if is_time else {})

    def _items(self, key: str, items: dict[Any, Any]) -> list[Any]:
        names = (name if isinstance(name, str) and PLAIN_NAME.fullmatch(name) else i for i, name in enumerate(items))
        keys = (f"{key}.{name}".lstrip(".") for name in names)
        return [[label_to_json(name), self.describe(own, items[name])] for own, name in zip(keys, items, strict=True)]

    def describe(self, key: str, value: Any) -> dict[str, Any]:
        """The names of its arrays start with `key`."""
        if isinstance(value, datetime.timedelta | np.timedelta64):
            value = np.array(getattr(value, "asm8", value), "m8")
        if isinstance(value, np.ndarray):
            return self._array(key, value)
        if isinstance(value, float):  # JSON has no NaN
            return {"number": repr(float(value))}
        if isinstance(value, dict):
            return {"dict": self._items(key, value)}
        if isinstance(value, list):
            return {"list": [self.describe(f"{key}.{i}", item) for i, item in enumerate(value)]}
        if isinstance(value, getattr(sys.modules.get("pandas"), "Index", ())):
            return {"index": describe_index(key, value, self.arrays), "key": key}
        if (kind := kind_in_files(value)) is not None:
            fields = fields_of(value)
            if getattr(value, "_HOLDS_CODE", False):
                outline = fields.pop("model")._outline()
                return {"kind": kind, "fields": self._items(key, fields), "left out": outline}
            return {"kind": kind, "fields": self._items(key, fields)}
        if type(value) in NAMES:
            raise NotForFiles(type(value).__name__)
        if callable(value):
            raise NotForFiles(f"model whose {key.rpartition('.')[2]} is a function")
        return {"plain": label_to_json(value)}


class Reader:
    def __init__(self, file: Container, model: Any = None) -> None:
        self.file, self.model = file, model
        self._arrays: dict[str, Array] = {}

    def _array(self, node: dict[str, Any]) -> Any:
        if (key := node["array"]) not in self._arrays:
            self._arrays[key] = self.file.read(key)
        if "times" not in node:
            return self._arrays[key]
        if np.dtype(node["times"]).kind not in "mM":
            raise ValueError(f"its times have the type {node['times']}")
        return self._arrays[key].view(node["times"])[()]

    def _items(self, items: list[Any]) -> dict[Any, Any]:
        return {label_from_json(name): self.read(item) for name, item in items}

    def _left_out(self, node: dict[str, Any]) -> dict[str, Any]:
        if "left out" not in node:
            return {}
        given = self.model._outline() if hasattr(self.model, "_outline") else self.model
        if given != node["left out"]:
            other = "pass it to load as model=" if given is None else f"model= is {given}"
            raise WrongModel(f"holds no code, so it leaves out its model, {node['left out']}: {other}")
        return {"model": self.model}

    def read(self, node: dict[str, Any]) -> Any:
        if "array" in node:
            return self._array(node)
        if "number" in node:
            return float(node["number"])
        if "dict" in node:
            return self._items(node["dict"])
        if "list" in node:
            return [self.read(item) for item in node["list"]]
        if "index" in node:
            return read_index(node["key"], node["index"], self.file.read)
        if "kind" in node:
            if node["kind"] not in IN_FILES:
                raise ValueError(f"it holds a {node['kind']}, which no file can")
            return restore(node["kind"], VERSION, self._items(node["fields"]) | self._left_out(node))
        return label_from_json(node["plain"])
