"""Streams and banks as arguments of functions that Numba compiles. Numba calls `register` through an entry point."""


def register() -> None:
    from . import bank, stream  # noqa: F401  (for what they register)
