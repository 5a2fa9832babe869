"""What goes into a checkpoint."""

import json
import os
import tokenize
import zipfile
from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._learning.result import Fit
from .._model.model import Model
from .._streaming.stream import Stream, resume
from .container import Container, write_arrays
from .fits import describe_fit, read_fit
from .models import describe_model, read_model
from .values import KINDS, describe_value, kind_of, read_value

VERSION = 2
HEADER = "kalmanac"
# What the layers below raise on a file that is not as it was written.
DAMAGE = (
    ValueError, LookupError, TypeError, AttributeError, ArithmeticError, EOFError, RuntimeError, SyntaxError, OSError,
    zipfile.BadZipFile, tokenize.TokenError,
)  # fmt: skip


def _describe(value: Any, arrays: dict[str, Array]) -> dict[str, Any]:
    if (kind := kind_of(value)) is not None:
        return {"kind": kind, "value": describe_value("value", value, arrays)}
    if isinstance(value, Model):
        return {"kind": "model", "model": describe_model(value, arrays)}
    if isinstance(value, Stream):
        arrays["memory"] = value._save()
        return {"kind": "stream", "model": describe_model(value.model, arrays), "stream": value._settings()}
    if isinstance(value, Fit) and not isinstance(value.model, Model):
        return {
            "kind": "other fit",
            "value": describe_value("value", value.model, arrays),
            "fit": describe_fit(value, arrays),
        }
    if isinstance(value, Fit):
        return {"kind": "fit", "model": describe_model(value.model, arrays), "fit": describe_fit(value, arrays)}
    raise TypeError(f"save(path, value) takes a Model, a Stream or a Fit, or their kin, not a {type(value).__name__}")


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a model, a stream or a fit atomically: after a crash the file is the old one or the new one, whole.

    Parameters
    ----------
    path : str or path
        Used as it is, with no suffix added. The file is an .npz with no pickle in it.
    value : a model, a stream or a Fit
        Of any kind but the models that hold functions. A fit is saved with its data.
    """
    arrays: dict[str, Array] = {}
    header = {"version": VERSION} | _describe(value, arrays)
    write_arrays(os.fsdecode(path), {HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)} | arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, with this release or any earlier one. No code in the file is ever run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    a model, a stream or a Fit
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
            header = json.loads(file.read(HEADER).tobytes())
            kinds = ("model", "stream", "fit", "other fit", *KINDS)
            if whole_number("its version", header["version"], 1) > VERSION or header["kind"] not in kinds:
                problem = "was written by a newer kalmanac"
                raise ValueError(
                    f"it holds a {header['kind']} of format version {header['version']}, and this release reads up to "
                    f"version {VERSION}; upgrade kalmanac"
                )
            if header["kind"] in KINDS:
                return read_value(header["value"], file)
            if header["kind"] == "other fit":
                return read_fit(read_value(header["value"], file), header["fit"], file)
            model = read_model(header["model"], file)
            if header["kind"] == "fit":
                return read_fit(model, header["fit"], file)
            return model if header["kind"] == "model" else resume(model, header["stream"], file.read("memory"))
        except DAMAGE as error:
            raise ValueError(f"{name} {problem}: {error}") from None
