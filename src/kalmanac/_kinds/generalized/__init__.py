"""Counts and outliers: a linear signal behind observations that are not Gaussian."""

from . import stream, verbs  # noqa: F401  (for what they register)
