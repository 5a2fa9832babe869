"""A Model in a checkpoint."""

from typing import Any

import numpy as np

from .._arrays import Array, compact
from .._inference.columns import as_columns
from .._model.model import Model, rebuild
from .._model.prior import Gaussian
from .._model.shapes import AXES
from .container import Container
from .labels import label_from_json, label_to_json


def describe_model(model: Model, arrays: dict[str, Array], prefix: str = "") -> dict[str, Any]:
    given = {name: array for name in AXES if (array := getattr(model, name)) is not None}
    arrays |= {prefix + name: compact(array, keep=len(AXES[name])) for name, array in given.items()}
    prior, tolerances = model.prior, dict(model._tolerances)
    if isinstance(prior, Gaussian):
        parts = {"prior_mean": prior.mean, "prior_cov": prior.cov, "prior_diffuse": prior.diffuse}
        arrays |= {prefix + name: part for name, part in parts.items() if part is not None}
        tolerances["prior_cov"] = prior._tolerance
    return {
        "shapes": {name: array.shape for name, array in given.items()},
        "prior": prior if isinstance(prior, str) else "gaussian",
        "states": None if model.states is None else label_to_json(model.states),
        "tolerances": tolerances,
        "columns": model._columns,
    }


def read_model(described: dict[str, Any], file: Container, prefix: str = "") -> Model:
    given: dict[str, Any] = dict.fromkeys(AXES) | {"prior": described["prior"]}
    tolerances = {name: min(float(value), 0.01) for name, value in described["tolerances"].items()}
    for name, shape in described["shapes"].items():
        stored, own = file.read(prefix + name), len(AXES[name])
        if stored.shape[-own:] != tuple(shape[-own:]):
            raise ValueError(f"its {name} has shape {stored.shape}, not {tuple(shape)}")
        given[name] = np.broadcast_to(stored, shape)
    if given["prior"] == "gaussian":
        diffuse = file.read(prefix + "prior_diffuse") if prefix + "prior_diffuse" in file.names else None
        given["prior"] = Gaussian(file.read(prefix + "prior_mean"), file.read(prefix + "prior_cov"), diffuse)
        given["prior"]._tolerance = tolerances.pop("prior_cov")
    columns = as_columns(**described.get("columns", {}))
    return rebuild(given | {"states": label_from_json(described["states"])}, tolerances, columns)
