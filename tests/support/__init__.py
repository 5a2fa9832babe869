"""Oracles and generators of problems. They share no code with the library."""
