"""Objects that are stored as the arguments that make them again, with a stream's memory beside those."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._learning.adaptive import AdaptiveFilter
from .._learning.minque_stream import MinqueStream
from .._model.model import Model
from .._streaming.recursion import resume
from .container import Container
from .labels import label_from_json, label_to_json
from .models import describe_model, read_model

KINDS: dict[str, Callable[..., Any]] = {"minque stream": MinqueStream, "adaptive filter": AdaptiveFilter}


def kind_of(value: object) -> str | None:
    return next((kind for kind, maker in KINDS.items() if type(value) is maker), None)


def describe_value(key: str, value: Any, arrays: dict[str, Array]) -> dict[str, Any]:
    """JSON for the header. Arrays go into `arrays`, under names that start with `key`."""
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"array": key}
    if isinstance(value, Model):
        return {"model": describe_model(value, arrays, f"{key}."), "key": key}
    if isinstance(value, dict):
        items = enumerate(value.items())
        return {
            "dict": [[label_to_json(name), describe_value(f"{key}.{i}", item, arrays)] for i, (name, item) in items]
        }
    if isinstance(value, list):
        return {"list": [describe_value(f"{key}.{i}", item, arrays) for i, item in enumerate(value)]}
    if (kind := kind_of(value)) is not None:
        memory = value._save() if hasattr(value, "_save") else None
        return {"object": kind, "parts": describe_value(key, [value._arguments(), memory], arrays)}
    return {"plain": label_to_json(value)}


def read_value(described: dict[str, Any], file: Container) -> Any:
    if "array" in described:
        return file.read(described["array"])
    if "model" in described:
        return read_model(described["model"], file, f"{described['key']}.")
    if "dict" in described:
        return {label_from_json(name): read_value(item, file) for name, item in described["dict"]}
    if "list" in described:
        return [read_value(item, file) for item in described["list"]]
    if "object" in described:
        return resume(KINDS[described["object"]], *read_value(described["parts"], file))
    return label_from_json(described["plain"])
