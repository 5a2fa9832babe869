"""Any densities, on a quantised state."""

from . import em, verbs  # noqa: F401  (for what they register)
