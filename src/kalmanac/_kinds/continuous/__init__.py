"""Models in continuous time."""

from . import bank, stream, verbs  # noqa: F401  (for what they register)
