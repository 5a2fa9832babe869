"""Any densities, on a quantised state."""

from . import verbs  # noqa: F401  (for what they register)
