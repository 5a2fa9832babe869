"""What goes into a checkpoint."""

import json
import os
import tokenize
import zipfile
from typing import Any

import numpy as np

from .._arrays import Array, compact, whole_number
from .._learning.result import Fit
from .._model.model import Model, rebuild
from .._model.prior import Gaussian
from .._model.shapes import AXES
from .._streaming.stream import Stream, resume
from .container import Container, write_arrays
from .fits import describe_fit, read_fit
from .labels import label_from_json, label_to_json

VERSION = 1
HEADER = "kalmanac"
MOST_HEADER_BYTES = 1 << 24
# What the layers below raise on a file that is not as it was written.
DAMAGE = (
    ValueError, KeyError, TypeError, AttributeError, OverflowError, EOFError, RuntimeError, SyntaxError, OSError,
    zipfile.BadZipFile, tokenize.TokenError,
)  # fmt: skip


def _describe_model(model: Model, arrays: dict[str, Array]) -> dict[str, Any]:
    given = {name: array for name in AXES if (array := getattr(model, name)) is not None}
    arrays |= {name: compact(array, keep=len(AXES[name])) for name, array in given.items()}
    prior, tolerances = model.prior, dict(model._tolerances)
    if isinstance(prior, Gaussian):
        parts = {"prior_mean": prior.mean, "prior_cov": prior.cov, "prior_diffuse": prior.diffuse}
        arrays |= {name: part for name, part in parts.items() if part is not None}
        tolerances["prior_cov"] = prior._tolerance
    return {
        "shapes": {name: array.shape for name, array in given.items()},
        "prior": prior if isinstance(prior, str) else "gaussian",
        "states": None if model.states is None else label_to_json(model.states),
        "tolerances": tolerances,
    }


def _read_model(described: dict[str, Any], file: Container) -> Model:
    given: dict[str, Any] = dict.fromkeys(AXES) | {"prior": described["prior"]}
    tolerances = {name: min(float(value), 0.01) for name, value in described["tolerances"].items()}
    for name, shape in described["shapes"].items():
        stored, own = file.read(name), len(AXES[name])
        if stored.shape[-own:] != tuple(shape[-own:]):
            raise ValueError(f"its {name} has shape {stored.shape}, not {tuple(shape)}")
        given[name] = np.broadcast_to(stored, shape)
    if given["prior"] == "gaussian":
        diffuse = file.read("prior_diffuse") if "prior_diffuse" in file.names else None
        given["prior"] = Gaussian(file.read("prior_mean"), file.read("prior_cov"), diffuse)
        given["prior"]._tolerance = tolerances.pop("prior_cov")
    return rebuild(given | {"states": label_from_json(described["states"])}, tolerances)


def _read_stream(model: Model, settings: dict[str, Any], file: Container) -> Stream:
    memory = file.read("memory")
    series = 1 if settings["series"] is None else whole_number("series", settings["series"], 1)
    if (series if settings["series"] else model._layout.series or 1) * (
        1 + whole_number("lag", settings["lag"])
    ) * model.n_states**2 > memory.size:
        raise ValueError("its stream's memory is too small for its series and lag")
    if memory.ndim != 1 or memory.dtype != float:
        raise ValueError("its stream's memory is not a vector of floats")
    return resume(model, settings, memory)


def save(path: str | os.PathLike[str], value: Model | Stream | Fit) -> None:
    """Write a model, a stream or a fit atomically: after a crash the file is the old one or the new one, whole.

    Parameters
    ----------
    path : str or path
        Used as it is, with no suffix added. The file is an .npz with no pickle in it.
    value : Model, Stream or Fit
        A fit is saved with its data.
    """
    if not isinstance(value, Model | Stream | Fit):
        raise TypeError(f"save(path, value) takes a Model, a Stream or a Fit, not a {type(value).__name__}")
    arrays: dict[str, Array] = {}
    header: dict[str, Any] = {
        "version": VERSION,
        "kind": "model" if isinstance(value, Model) else "stream" if isinstance(value, Stream) else "fit",
    }
    header["model"] = _describe_model(value if isinstance(value, Model) else value.model, arrays)
    if isinstance(value, Stream):
        header["stream"], arrays["memory"] = value._settings(), value._save()
    if isinstance(value, Fit):
        header["fit"] = describe_fit(value, arrays)
    write_arrays(os.fsdecode(path), {HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)} | arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, with this release or any earlier one. No code in the file is ever run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Model, Stream or Fit
        A stream goes on exactly where it was.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign, or of a newer format.
    """
    name = os.fsdecode(path)
    with open(name, "rb") as raw:
        problem = "is not a kalmanac file"
        try:
            if raw.read(4) != b"PK\x03\x04":
                raise ValueError("it is empty" if raw.tell() == 0 else "it is not an .npz archive")
            problem = "is truncated or damaged"
            file = Container(zipfile.ZipFile(raw), os.fstat(raw.fileno()).st_size)
            if HEADER not in file.names:
                problem = "is not a kalmanac file"
            header = json.loads(file.read(HEADER, MOST_HEADER_BYTES).tobytes())
            if whole_number("its version", header["version"], 1) > VERSION or header["kind"] not in (
                "model",
                "stream",
                "fit",
            ):
                problem = "was written by a newer kalmanac"
                raise ValueError(
                    f"it holds a {header['kind']} of format version {header['version']}, and this release reads up to "
                    f"version {VERSION}; upgrade kalmanac"
                )
            model = _read_model(header["model"], file)
            if header["kind"] == "fit":
                return read_fit(model, header["fit"], file)
            return model if header["kind"] == "model" else _read_stream(model, header["stream"], file)
        except DAMAGE as error:
            raise ValueError(f"{name} {problem}: {error}") from None
