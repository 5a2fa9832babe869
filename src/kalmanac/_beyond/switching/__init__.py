"""Regimes in a Markov chain."""
