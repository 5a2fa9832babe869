"""Objects that are stored as the arguments that make them again, with a stream's memory beside those."""

import datetime
from typing import Any

import numpy as np

from .._arrays import Array
from .._beyond.mixture.model import Mixture, MixtureModel
from .._beyond.switching.model import SwitchingModel
from .._beyond.switching.stream import SwitchingStream
from .._continuous.model import ContinuousModel
from .._continuous.stream import ContinuousStream, resume_continuous
from .._learning.adaptive import AdaptiveFilter
from .._learning.minque_stream import MinqueStream
from .._model.model import Model
from .._model.prior import Gaussian
from .._streaming.recursion import RowStream, resume
from .container import Container
from .labels import label_from_json, label_to_json
from .models import describe_model, read_model

KINDS: dict[str, type] = {
    "minque stream": MinqueStream,
    "adaptive filter": AdaptiveFilter,
    "continuous model": ContinuousModel,
    "continuous stream": ContinuousStream,
    "mixture": Mixture,
    "mixture model": MixtureModel,
    "switching model": SwitchingModel,
    "switching stream": SwitchingStream,
}


def kind_of(value: object) -> str | None:
    return next((kind for kind, maker in KINDS.items() if type(value) is maker), None)


def describe_value(key: str, value: Any, arrays: dict[str, Array]) -> dict[str, Any]:
    """JSON for the header. Arrays go into `arrays`, under names that start with `key`."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = np.array(getattr(value, "asm8", value), "m8")
    if isinstance(value, np.ndarray):
        is_time = value.dtype.kind in "mM"
        arrays[key] = value.view(np.int64) if is_time else value
        return {"array": key} | ({"times": value.dtype.name} if is_time else {})
    if isinstance(value, Gaussian):
        return {"gaussian": describe_value(key, [value.mean, value.cov, value.diffuse], arrays)}
    if isinstance(value, MixtureModel):
        return {"mixed": describe_value(key, [value._first, value.prior], arrays)}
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
        state = [value._save(), value._columns] if isinstance(value, RowStream) else [None]
        return {"object": kind, "parts": describe_value(key, [value._arguments(), *state], arrays)}
    return {"plain": label_to_json(value)}


def read_value(described: dict[str, Any], file: Container) -> Any:
    if "array" in described:
        array = file.read(described["array"])
        if "times" not in described:
            return array
        if np.dtype(described["times"]).kind not in "mM":
            raise ValueError(f"its times have the type {described['times']}")
        return array.view(described["times"])[()]
    if "gaussian" in described:
        return Gaussian(*read_value(described["gaussian"], file))
    if "model" in described:
        return read_model(described["model"], file, f"{described['key']}.")
    if "mixed" in described:
        first, mixture = read_value(described["mixed"], file)
        return first.replace(prior=mixture)
    if "dict" in described:
        return {label_from_json(name): read_value(item, file) for name, item in described["dict"]}
    if "list" in described:
        return [read_value(item, file) for item in described["list"]]
    if "object" in described:
        kind = KINDS[described["object"]]
        return resume(resume_continuous if kind is ContinuousStream else kind, *read_value(described["parts"], file))
    return label_from_json(described["plain"])
