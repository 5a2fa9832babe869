"""Data that come in pieces: streams, and the operators that join stretches of a series."""
