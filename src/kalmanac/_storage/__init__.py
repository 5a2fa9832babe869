"""Checkpoints. docs/storage.md describes the format."""
