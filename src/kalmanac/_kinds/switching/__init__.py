"""Regimes in a Markov chain."""

from . import em, stream, verbs  # noqa: F401  (for what they register)
