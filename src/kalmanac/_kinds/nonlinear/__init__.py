"""The extended and the unscented filter."""

from . import streams, verbs  # noqa: F401  (for what they register)
