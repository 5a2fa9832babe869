"""Moves x → Φ x + w with Cov(w) = W, joined two at a time, so that no loop runs over the steps."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .covariance import adjoint


class Moves(NamedTuple):
    transitions: Array  # (steps, ..., n, n)
    covs: Array

    def part(self, steps: slice | Array) -> "Moves":
        return Moves(self.transitions[steps], self.covs[steps])

    def put(self, steps: slice | Array, moves: "Moves") -> None:
        self.transitions[steps], self.covs[steps] = moves

    def then(self, later: "Moves") -> "Moves":
        cov = later.transitions @ self.covs @ adjoint(later.transitions) + later.covs
        return Moves(later.transitions @ self.transitions, (cov + adjoint(cov)) / 2)


def joined_in_runs(moves: Moves, owners: Array) -> Moves:
    """One move for each run of equal `owners`, which are sorted. This spoils the moves."""
    while (has_next := np.diff(owners) == 0).any():
        is_even = (np.arange(len(owners)) - np.searchsorted(owners, owners)) % 2 == 0
        firsts = np.flatnonzero(is_even[:-1] & has_next)
        moves.put(firsts, moves.part(firsts).then(moves.part(firsts + 1)))
        moves, owners = moves.part(is_even), owners[is_even]
    return moves


def join_to_end(moves: Moves) -> None:
    """In place, make each move lead on through all the later ones."""
    count = len(moves.transitions)
    if count > 1:
        moves.put(slice(0, count - 1, 2), moves.part(slice(0, count - 1, 2)).then(moves.part(slice(1, None, 2))))
        join_to_end(moves.part(slice(0, None, 2)))
        moves.put(slice(1, count - 1, 2), moves.part(slice(1, count - 1, 2)).then(moves.part(slice(2, None, 2))))
