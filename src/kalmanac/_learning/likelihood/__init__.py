"""Maximum likelihood over a family of models."""
