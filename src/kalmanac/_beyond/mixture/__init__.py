"""Priors that are mixtures of Gaussians."""
