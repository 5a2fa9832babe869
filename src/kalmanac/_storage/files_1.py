"""Reading the files of format version 1."""

from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._data.data import Data
from .._learning.em.entries import FreeEntries
from .._learning.em.iteration import Errors
from .._learning.parts import Part
from .._learning.result import Fit
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.shapes import AXES
from .._stored import KINDS
from .container import Container
from .indexes import read_index
from .labels import label_from_json
from .pickles_1 import resume_continuous, resume_recursion, resume_stream
from .values import Reader

OBJECTS = (
    "minque stream", "adaptive filter", "continuous model", "continuous stream", "mixture", "mixture model",
    "switching model", "switching stream",
)  # fmt: skip
KINDS_1 = ("model", "stream", "fit", "other fit", *OBJECTS)


def _read_model(described: dict[str, Any], file: Container, prefix: str = "") -> Model:
    fields = {name: file.read(prefix + name) for name in described["shapes"] if name in AXES}
    prior, tolerances = described["prior"], dict(described["tolerances"])
    if prior == "gaussian":
        diffuse = file.read(prefix + "prior_diffuse") if prefix + "prior_diffuse" in file.names else None
        moments = file.read(prefix + "prior_mean"), file.read(prefix + "prior_cov")
        prior = Gaussian._from_fields(*moments, diffuse, tolerances.pop("prior_cov"))
    states, columns = label_from_json(described["states"]), described.get("columns", {})
    return Model._from_fields(described["shapes"], prior, states, tolerances, columns, **fields)


class Reader1(Reader):
    def read(self, node: dict[str, Any]) -> Any:
        if "gaussian" in node:
            return Gaussian(*self.read(node["gaussian"]))
        if "model" in node:
            return _read_model(node["model"], self.file, f"{node['key']}.")
        if "mixed" in node:
            first, mixture = self.read(node["mixed"])
            return first.replace(prior=mixture)
        if node.get("object") in OBJECTS:
            maker = resume_continuous if node["object"] == "continuous stream" else KINDS[node["object"]]
            return resume_recursion(maker, *self.read(node["parts"]))
        return super().read(node)


def _get(prefix: str, names: list[str], file: Container) -> dict[str, Any]:
    values = {name: file.read(f"{prefix}_{i}") for i, name in enumerate(names)}
    return {name: value if value.ndim else value.item() for name, value in values.items()}


def _read_data(prefix: str, described: dict[str, Any], file: Container) -> Data:
    lengths, index = described["lengths"], described["index"]
    starts = (
        None if lengths is None else np.cumsum([0, *(whole_number("a length", n) for n in lengths)], dtype=np.int64)
    )
    if isinstance(index, list):
        index = [read_index(f"{prefix}_index_{i}", own, file.read) for i, own in enumerate(index)]
    else:
        index = read_index(f"{prefix}_index_0", index, file.read)
    labels = (label_from_json(described[name]) for name in ("names", "outputs"))
    return Data(file.read(prefix), described["count"], starts, index, *labels)


def _read_fit(model: Model, described: dict[str, Any], file: Container) -> Fit:
    def optional(name: str) -> Array | None:
        return file.read(name) if name in file.names else None

    data, loglike = _read_data("data", described["data"], file), file.read("loglike")
    inputs = described["inputs"] and _read_data("inputs", described["inputs"], file)
    if described["masks"]:
        stderr: Any = Errors(
            model, FreeEntries(_get("mask", described["masks"], file), frozenset(described["tied"])), data, inputs
        )
    else:
        stderr = _get("stderr", described["stderr"], file)
    parts = tuple(
        Part(name, first, end, optional(f"regressors_{i}"), columns and tuple(columns), has_mean)
        for i, (name, first, end, columns, has_mean) in enumerate(described["parts"])
    )
    return Fit(
        model=model, data=data, u=inputs, params=_get("param", described["params"], file), stderr=stderr,
        free=described["free"], loglike=loglike if loglike.ndim else float(loglike), message=described["message"],
        parts=parts, history=optional("history"), observations=described["observations"],
    )  # fmt: skip


def read_version_1(header: dict[str, Any], file: Container) -> Any:
    kind = header["kind"]
    value = Reader1(file).read(header["value"]) if "value" in header else _read_model(header["model"], file)
    if kind in ("fit", "other fit"):
        return _read_fit(value, header["fit"], file)
    return resume_stream(value, header["stream"], file.read("memory")) if kind == "stream" else value
