"""Models in continuous time."""

from . import bank, integrating_stream, verbs  # noqa: F401  (for what they register)
