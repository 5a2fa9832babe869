"""A Markov chain on finitely many states, as the core reads it."""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._core._native import LIFT, chain_pass
from .._stored import stored
from .chances import logarithm

# Long series go by in blocks of about this many numbers, so that they stay in the cache and Ctrl-C is heard.
BLOCK = 1 << 15


@stored("chain")
class Chain:
    """`chances[i, j]` is that of going from i to j."""

    def __init__(self, chances: Array, in_logarithms: bool = False) -> None:
        self.size, self.in_logarithms = len(chances), in_logarithms
        both = np.pad(np.vstack([chances, chances.T, np.ones(self.size)]), ((0, 0), (0, -self.size % 8)))
        both = logarithm(both) if in_logarithms else np.where(both > 1e-300, both, 0) * LIFT
        self.forth, self.back = both[: self.size], both[self.size :]

    def blocks(self, steps: int) -> Iterator[slice]:
        length = 1 + BLOCK // self.size
        return (slice(first, min(first + length, steps)) for first in range(0, steps, length))

    def start(self, chances: Array) -> Array:
        """What `forward` carries from block to block."""
        padded = np.pad(chances, (0, -self.size % 8))
        return logarithm(padded) if self.in_logarithms else padded

    def forward(self, carried: Array, rows: Array, likelihoods: Array) -> int:
        """Filter, or in logarithms maximise, in place. Returns the number of rows before one that is impossible."""
        name = "maximise" if self.in_logarithms else "filter"
        return chain_pass(name, self.forth, self.back, carried, len(rows), rows, likelihoods)

    def _backward(self, name: str, steps: int, rows: Array, each: Array) -> None:
        room = np.zeros(self.forth.shape[1])
        for block in reversed([*self.blocks(steps)]):
            chain_pass(name, self.forth, self.back, room, block.stop - block.start, rows[block], each[block])

    def smooth(self, rows: Array) -> None:
        self._backward("smooth", len(rows) - 1, rows, rows)

    def path(self, rows: Array, rng: np.random.Generator | None = None) -> Array:
        """Through the rows that `forward` left: a draw, or in logarithms the best."""
        path = np.append(np.zeros(len(rows)) if rng is None else rng.random(len(rows)), self.size)
        self._backward("retrace" if self.in_logarithms else "draw", len(rows), rows, path)
        return path[:-1].astype(np.int64)


def draw_chains(chances: Array, initial: Array, count: int, steps: int, rng: np.random.Generator) -> Array:
    """(count, steps). To draw backwards through the transposed matrix is to draw forwards through the matrix."""
    chain, rows = Chain(chances.T), np.ones((steps, len(chances)))
    rows[-1:] = initial
    return np.array([chain.path(rows, rng)[::-1] for _ in range(count)], np.int64).reshape(count, steps)
