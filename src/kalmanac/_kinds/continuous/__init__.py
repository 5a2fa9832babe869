"""Models in continuous time."""

from . import stream, verbs  # noqa: F401  (for what they register)
