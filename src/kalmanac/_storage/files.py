"""What goes into a checkpoint."""

import json
import os
import tokenize
import zipfile
from typing import Any

import numpy as np

from .._arrays import whole_number
from .._learning.result import Fit
from .._stored import IN_FILES, VERSION
from .container import Container, write_arrays
from .files_1 import KINDS_1, read_version_1
from .fits import check_fit
from .labels import label_to_json
from .values import NotForFiles, Reader, Writer, WrongModel, kind_in_files

HEADER = "kalmanac"
# What the layers below raise on a file that is not as it was written.
DAMAGE = (
    ValueError, LookupError, TypeError, AttributeError, ArithmeticError, EOFError, RuntimeError, SyntaxError, OSError,
    zipfile.BadZipFile, tokenize.TokenError,
)  # fmt: skip


def _check_plain(value: Any) -> None:
    if isinstance(value, dict | list):
        for own in value.values() if isinstance(value, dict) else value:
            _check_plain(own)
        return
    try:
        label_to_json(value)
    except ValueError:
        raise NotForFiles(f"dict with a {type(value).__name__} in it") from None


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a model, a stream, a bank or a fit atomically: after a crash the file is the old one or the new one, whole.

    Parameters
    ----------
    path : str or path
        Used as it is, with no suffix added. The file is an .npz with no pickle in it.
    value : a model, a stream, a Bank or a Fit
        Of any kind but the models that hold functions. A fit is saved with its data. The stream or bank of a
        model that holds functions is saved without it. A dict keeps one or more of these together with numbers,
        text and dates, as in ``{"bank": bank, "offsets": {0: 120, 1: 97}}``.
    """
    writer = Writer()
    try:
        if isinstance(value, dict) and any(map(kind_in_files, value.values())):
            _check_plain([own for own in value.values() if kind_in_files(own) is None])
            header = {"version": VERSION, "kind": "dict"} | writer.describe("entries", value)
        elif kind_in_files(value) is not None:
            header = {"version": VERSION} | writer.describe("", value)
        else:
            raise NotForFiles(type(value).__name__)
    except NotForFiles as error:
        raise TypeError(f"save(path, value) takes a Model, a Stream or a Fit, or their kin, not a {error}") from None
    write_arrays(os.fsdecode(path), {HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)} | writer.arrays)


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Read what `save` wrote, with this release or any earlier one. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
    model : a model that holds functions, optional
        For the stream or bank of one, whose file leaves it out.

    Returns
    -------
    a model, a stream, a Bank, a Fit, or a dict with some of them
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
            version = whole_number("its version", header["version"], 1)
            if version > VERSION or header["kind"] not in (KINDS_1 if version == 1 else {*IN_FILES, "dict"}):
                problem = "was written by a newer kalmanac"
                raise ValueError(
                    f"it holds a {header['kind']} of format version {header['version']}, and this release reads up to "
                    f"version {VERSION}; upgrade kalmanac"
                )
            if model is not None and all("left out" not in node for _, node in header.get("dict", [("", header)])):
                raise WrongModel("holds its own model, so load takes none")
            value = read_version_1(header, file) if version == 1 else Reader(file, model).read(header)
            for own in value.values() if isinstance(value, dict) else [value]:
                if isinstance(own, Fit):
                    check_fit(own)
            return value
        except WrongModel as error:
            raise ValueError(f"{name} {error}") from None
        except DAMAGE as error:
            raise ValueError(f"{name} {problem}: {error}") from None
