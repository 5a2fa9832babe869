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
from .values import NotForFiles, Reader, Writer, WrongModel, kind_in_files

HEADER = "kalmanac"
# What the layers below raise on a file that is not as it was written.
DAMAGE = (
    ValueError, LookupError, TypeError, AttributeError, ArithmeticError, EOFError, RuntimeError, SyntaxError, OSError,
    zipfile.BadZipFile, tokenize.TokenError,
)  # fmt: skip


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a model, a stream, a bank or a fit atomically: after a crash the file is the old one or the new one, whole.

    Parameters
    ----------
    path : str or path
        Used as it is, with no suffix added. The file is an .npz with no pickle in it.
    value : a model, a stream, a Bank or a Fit
        Of any kind but the models that hold functions. A fit is saved with its data. The stream or bank of a
        model that holds functions is saved without it.
    """
    writer = Writer()
    try:
        if kind_in_files(value) is None:
            raise NotForFiles(type(value).__name__)
        header = {"version": VERSION} | writer.describe("", value)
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
    a model, a stream, a Bank or a Fit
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
            if version > VERSION or header["kind"] not in (KINDS_1 if version == 1 else IN_FILES):
                problem = "was written by a newer kalmanac"
                raise ValueError(
                    f"it holds a {header['kind']} of format version {header['version']}, and this release reads up to "
                    f"version {VERSION}; upgrade kalmanac"
                )
            if model is not None and "left out" not in header:
                raise WrongModel("holds its own model, so load takes none")
            value = read_version_1(header, file) if version == 1 else Reader(file, model).read(header)
            if isinstance(value, Fit):
                check_fit(value)
            return value
        except WrongModel as error:
            raise ValueError(f"{name} {error}") from None
        except DAMAGE as error:
            raise ValueError(f"{name} {problem}: {error}") from None
