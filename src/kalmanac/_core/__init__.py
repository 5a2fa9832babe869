"""The compiled core: where its files are, and which instruction set it uses."""

import os

from . import _native

PACKAGE = os.path.dirname(os.path.dirname(__file__))


def get_include() -> str:
    """Give the directory of ``kalmanac.h`` and of its Cython declarations, ``kalmanac_api.pxd``.

    Returns
    -------
    str
    """
    return os.path.join(PACKAGE, "include")


def get_library() -> str:
    """Give the path of the static library that implements ``kalmanac.h``. It needs only the C maths library.

    Returns
    -------
    str
    """
    return os.path.join(PACKAGE, "lib", "libkalmanac.a")


def vector_path() -> str:
    """Name the instruction set that the core is using.

    Returns
    -------
    str
        The first of `vector_paths`, unless the environment variable ``KALMANAC_VECTOR_PATH`` named another when
        kalmanac was imported.
    """
    return _native.vector_path()


def vector_paths() -> tuple[str, ...]:
    """List the instruction sets that this processor and this build offer.

    Returns
    -------
    tuple of str
        Those of ``"avx512"``, ``"avx2"``, ``"baseline"``, ``"neon"`` and ``"plain"`` that can run, fastest first.
    """
    return _native.vector_paths()
