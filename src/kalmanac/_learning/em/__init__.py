"""Expectation and maximisation."""
