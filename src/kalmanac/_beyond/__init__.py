"""Models that are not plainly linear and Gaussian, built on top of those that are."""
