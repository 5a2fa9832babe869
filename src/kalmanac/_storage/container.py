"""An .npz file of plain arrays: written so that a crash leaves the old file or the new, and read with distrust."""

import contextlib
import math
import os
import stat
import zipfile

import numpy as np

from .._arrays import Array

DTYPES = frozenset(map(np.dtype, ("<f8", "<c16", "<i8", "?", "u1")))


def _sync_directory(directory: str) -> None:
    with contextlib.suppress(OSError):  # Windows and some file systems cannot
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_arrays(path: str, arrays: dict[str, Array]) -> None:
    target = os.path.realpath(path)
    directory, name = os.path.split(target)
    draft = os.path.join(directory, f".{name[:100]}.{os.urandom(6).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for key, array in arrays.items():
                    with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                        little_endian = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
                        np.lib.format.write_array(member, little_endian, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(draft)
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    _sync_directory(directory)


class Container:
    """Reads one array at a time, and never more bytes than the file has."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive, self._size = archive, size
        self.names = {name.removesuffix(".npy") for name in archive.namelist()}

    def read(self, name: str) -> Array:
        if name not in self.names:
            raise ValueError(f"it has no array {name!r}")
        entry = self._archive.getinfo(f"{name}.npy")
        if entry.compress_type != zipfile.ZIP_STORED or entry.file_size > self._size:
            raise ValueError(f"its array {name!r} is compressed or too large: it claims {entry.file_size:,} bytes")
        with self._archive.open(entry) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"its array {name!r} has a header of another kind")
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype not in DTYPES:
                raise ValueError(f"its array {name!r} has dtype {dtype}")
            size = math.prod(shape) * dtype.itemsize
            if size != entry.file_size - member.tell():
                raise ValueError(f"its array {name!r} claims the shape {shape}, which is not the size that it has")
            return np.frombuffer(member.read(), dtype).reshape(shape, order="F" if by_columns else "C").copy()
