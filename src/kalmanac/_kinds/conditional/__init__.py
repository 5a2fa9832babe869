"""Coefficients that depend on the past observations."""

from . import stream, verbs  # noqa: F401  (for what they register)
