"""Checkpoints. docs/format.md describes the format."""
