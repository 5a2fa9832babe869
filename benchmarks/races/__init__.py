"""Each module has some RACES, by name. `benchmarks.compare` runs them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


def are_equal(ours, theirs, tolerance=1e-6):
    pairs = zip(ours, theirs, strict=True) if isinstance(ours, tuple) else [(ours, theirs)]
    return all(np.abs(a - b).max() <= tolerance * np.abs(b).max() for a, b in pairs)


def as_high(ours, theirs):
    """Of merits, such as maximised log-likelihoods. One that is a function is worked out here, off the clock."""
    ours, theirs = (merit() if callable(merit) else merit for merit in (ours, theirs))
    return ours > theirs - 0.01


class Race(NamedTuple):
    """`make(rng)` gives our call, and a dict that has for each peer the ways in which an expert might call it."""

    what: str
    make: Callable
    agree: Callable = are_equal
