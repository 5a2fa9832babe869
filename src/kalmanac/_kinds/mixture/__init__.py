"""Priors that are mixtures of Gaussians."""

from . import verbs  # noqa: F401  (for what they register)
