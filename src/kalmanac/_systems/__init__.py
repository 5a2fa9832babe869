"""Properties of a model that need no data."""
