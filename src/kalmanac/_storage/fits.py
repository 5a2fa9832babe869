"""A fit in a checkpoint. It keeps its data, so that it can still forecast and be checked, but not its family."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._inference.data import Data
from .._inference.problem import Problem
from .._learning.em import Errors
from .._learning.family import Part
from .._learning.freedom import PRIOR, Freedom, value_of
from .._learning.result import Fit
from .._model.model import Model
from .._model.shapes import AXES
from .container import Container
from .indexes import describe_index, read_index
from .labels import label_from_json, label_to_json


def _put(prefix: str, values: dict[str, Any], arrays: dict[str, Array]) -> list[str]:
    """Users' names go in the header, never in the archive's paths."""
    arrays |= {f"{prefix}_{i}": np.asarray(value) for i, value in enumerate(values.values())}
    return list(values)


def _get(prefix: str, names: list[str], file: Container) -> dict[str, Any]:
    values = {name: file.read(f"{prefix}_{i}") for i, name in enumerate(names)}
    return {name: value if value.ndim else value.item() for name, value in values.items()}


def _describe_data(prefix: str, data: Data, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays[prefix] = data.cells.astype(np.result_type(data.cells, float), copy=False)
    indexes = data.index if isinstance(data.index, list) else [data.index]
    described = [describe_index(f"{prefix}_index_{i}", index, arrays) for i, index in enumerate(indexes)]
    labels = {
        name: None if (own := getattr(data, name)) is None else label_to_json(tuple(own))
        for name in ("names", "outputs")
    }
    lengths = None if data.starts is None else data.lengths.tolist()
    return {
        "count": data.count,
        "lengths": lengths,
        "index": described if isinstance(data.index, list) else described[0],
    } | labels


def _read_data(prefix: str, described: dict[str, Any], file: Container) -> Data:
    cells, count, lengths, index = file.read(prefix), described["count"], described["lengths"], described["index"]
    starts = None if lengths is None else np.cumsum([0, *lengths], dtype=np.int64)
    if starts is None:
        fits = cells.ndim == 3 and len(cells) == (1 if count is None else count)
    else:
        fits = (
            cells.ndim == 3
            and len(cells) == 1
            and len(lengths) == count
            and min(lengths) >= 0
            and sum(lengths) == cells.shape[1]
        )
    if not fits or type(count) not in (int, type(None)) or cells.dtype.kind not in "fc":
        raise ValueError(f"its {prefix} do not have the shape that its header gives")
    if isinstance(index, list):
        index = [read_index(f"{prefix}_index_{i}", own, file.read) for i, own in enumerate(index)]
    else:
        index = read_index(f"{prefix}_index_0", index, file.read)
    data = Data(cells, count, starts, index, label_from_json(described["names"]), label_from_json(described["outputs"]))
    indexes = index if isinstance(index, list) else [index] * len(data.lengths)
    sizes = [*zip(indexes, data.lengths, strict=True), (data.names, count), (data.outputs, cells.shape[2])]
    if any(labels is not None and (isinstance(labels, str) or len(labels) != size) for labels, size in sizes):
        raise ValueError(f"the labels of its {prefix} do not match their shape")
    return data


def describe_fit(fit: Fit, arrays: dict[str, Array]) -> dict[str, Any]:
    pending = fit._stderr if isinstance(fit._stderr, Errors) else None  # EM's may take long, and can wait
    arrays["loglike"] = np.asarray(fit.loglike)
    arrays |= {} if fit.history is None else {"history": fit.history}
    arrays |= {f"regressors_{i}": part.regressors for i, part in enumerate(fit._parts) if part.regressors is not None}
    return {
        "params": _put("param", fit.params, arrays),
        "stderr": None if pending else _put("stderr", fit._errors, arrays),
        "edges": None if fit._edges is None else _put("edge", fit._edges, arrays),
        "masks": pending and _put("mask", pending.freedom.masks, arrays),
        "tied": pending and sorted(pending.freedom.tied),
        "free": fit._free,
        "message": fit.message,
        "observations": fit._observations,
        "parts": [[part.name, part.first, part.end, part.columns, part.has_mean] for part in fit._parts],
        "data": _describe_data("data", fit._data, arrays),
        "inputs": None if fit._inputs is None else _describe_data("inputs", fit._inputs, arrays),
    }


def check_fit(fit: Fit) -> None:
    """Each part of a file may be sound, and the whole not."""
    data, leading = fit._data, np.shape(fit.loglike)
    messages = fit.message if leading else [fit.message]
    errors = fit._stderr.freedom.masks if isinstance(fit._stderr, Errors) else fit._errors
    shapes = {name: np.shape(value) for name, value in fit.params.items()}
    numbers = [
        fit.loglike,
        *fit.params.values(),
        *(errors.values() if fit._stderr is errors else ()),
        0.0 if fit.history is None else fit.history,
    ]
    checks = {
        "log-likelihood": leading in ((), (data.count or 1,)) and len(messages) == (leading or (1,))[0],
        "data": not np.isnan(fit.loglike).all() or bool(leading),
        "message": isinstance(messages, list) and all(isinstance(text, str) for text in messages),
        "parameters": all(isinstance(name, str) and shape[: len(leading)] == leading for name, shape in shapes.items())
        and all(np.asarray(value).dtype == float for value in numbers),
        "standard errors": all(
            {name: np.shape(value) for name, value in own.items()} == shapes
            for own in (errors, errors if fit._edges is None else fit._edges)
        ),
        "counts": isinstance(fit._free, int) and isinstance(fit._observations, int | None),
        "components": all(_is_part_of(part, fit.model, data) for part in fit._parts),
    }
    if isinstance(fit._stderr, Errors):
        own = (data.cells, *([fit._inputs.cells] if fit._inputs else []), *fit.model._layout.stacks.values())
        checks["masks"] = all(map(np.isrealobj, own)) and all(
            name in (*AXES, *PRIOR) and np.asarray(mask).dtype == bool and mask.shape == value_of(fit.model, name).shape
            for name, mask in errors.items()
        )
    if wrong := [name for name, sound in checks.items() if not sound]:
        raise ValueError(f"its {wrong[0]} do not fit the rest")
    if fit._observations is None:
        for model in getattr(fit.model, "_regimes", [fit.model]):
            Problem.check_sizes(model, data, fit._inputs)


def _is_part_of(part: Part, model: Model, data: Data) -> bool:
    if not (isinstance(part.name, str) and type(part.first) is type(part.end) is int):
        return False
    width, regressors = part.end - part.first, part.regressors
    if regressors is not None and not (
        regressors.dtype == float
        and regressors.shape[:-2] in ((), (1,), (data.count,))
        and regressors.ndim > 1
        and regressors.shape[-1] == width
        and len(part.columns or range(width)) == width
    ):
        return False
    return 0 <= part.first < part.end <= model.n_states and model.n_outputs == 1


def read_fit(model: Model, described: dict[str, Any], file: Container) -> Fit:
    def optional(name: str) -> Array | None:
        return file.read(name) if name in file.names else None

    data, loglike = _read_data("data", described["data"], file), file.read("loglike")
    inputs = described["inputs"] and _read_data("inputs", described["inputs"], file)
    if data.cells.shape[2] != model.n_outputs or (inputs and inputs.cells.shape[2] != model._inputs):
        raise ValueError("its data do not fit its model")
    if described["masks"]:
        stderr: Any = Errors(
            model, Freedom(_get("mask", described["masks"], file), frozenset(described["tied"])), data, inputs
        )
    else:
        stderr = _get("stderr", described["stderr"], file)
    parts = tuple(
        Part(name, first, end, optional(f"regressors_{i}"), columns and tuple(columns), has_mean)
        for i, (name, first, end, columns, has_mean) in enumerate(described["parts"])
    )
    fit = Fit(
        model=model, data=data, u=inputs, params=_get("param", described["params"], file), stderr=stderr,
        free=described["free"], loglike=loglike if loglike.ndim else float(loglike), message=described["message"],
        parts=parts, history=optional("history"), observations=described["observations"],
        edges=None if described.get("edges") is None else _get("edge", described["edges"], file),
    )  # fmt: skip
    check_fit(fit)
    return fit
