"""Priors that are mixtures of Gaussians."""

from . import stream, verbs  # noqa: F401  (for what they register)
