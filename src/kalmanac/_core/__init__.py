"""The compiled core, and the choice of its instruction set."""

from . import _native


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
