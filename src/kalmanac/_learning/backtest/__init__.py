"""Forecasts from origins in the past, and their errors."""
