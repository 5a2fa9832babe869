"""The transition and the noise of dx = A(t) x dt + dw: Φ' = A Φ and W' = A W + W A' + Q.

Each step is cut at the breaks, and then into pieces on which A and Q are polynomials to rounding. A piece on which they
are constant is a `Flow`'s. On the others Picard's iteration runs at Chebyshev's points, for all pieces at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._arrays import Array
from ..._memory import check_room
from ..._model.covariance import adjoint, semidefinite
from ..._model.moves import Moves, joined_in_runs
from .flow import constant_moves, rate_of

# A and Q, each (*times.shape, n, n), at some times.
System = Callable[[Array], tuple[Array, Array]]

NODES = (1 - np.cos(np.linspace(0, np.pi, 14))) / 2
TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, len(NODES) - 1))
INTEGRAL = chebyshev.chebvander(2 * NODES - 1, len(NODES)) @ chebyshev.chebint(TO_SERIES, lbnd=-1, scl=0.5)
# What a piece may get wrong, as a share of its whole step.
TOLERANCE = 1e-11
MOST_PIECES = 1 << 16  # of one step, beyond its breaks
STEPS_AT_ONCE, NUMBERS_AT_ONCE = 512, 1 << 18


class Pieces(NamedTuple):
    steps: Array
    offsets: Array  # from the start of that step
    lengths: Array

    def part(self, which: slice | Array) -> "Pieces":
        return Pieces(*(field[which] for field in self))

    def split(self, counts: Array) -> "Pieces":
        which, ranks = _ranks(counts)
        lengths = (self.lengths / counts)[which]
        return Pieces(self.steps[which], self.offsets[which] + ranks * lengths, lengths)


def _ranks(counts: Array) -> tuple[Array, Array]:
    """Of each item of groups of these sizes: its group, and its place in it."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]


def _between_cuts(cuts: Array, starts: Array, lengths: Array) -> Pieces:
    first = np.searchsorted(cuts, starts, "right")
    inside = (np.searchsorted(cuts, starts + lengths, "left") - first).clip(0)
    steps, ranks = _ranks(inside + 1)
    borders = np.r_[-np.inf, cuts, np.inf]
    begin, end = ((borders[first[steps] + ranks + side] - starts[steps]).clip(0, lengths[steps]) for side in (0, 1))
    return Pieces(steps, begin, np.where(ranks == inside[steps], lengths[steps], end) - begin)


def _is_resolved(values: Array, allowance: Array, blur: Array) -> Array:
    """Whether the series of each entry (pieces, nodes, n, n) has died away, but for the rounding of it and of t."""
    entries = values.reshape(*values.shape[:2], -1)
    tail, size = np.abs(TO_SERIES[-3:] @ entries).max(1), np.abs(entries).max(1)
    spread = np.abs(entries - entries[:, :1]).max(1)
    return np.all(tail <= allowance[:, None] * size + blur[:, None] * spread + 1e-14 * size.max(1, keepdims=True), 1)


def _by_picard(drifts: Array, intensities: Array, lengths: Array) -> Moves:
    def integral(slopes: Array) -> Array:
        return (INTEGRAL @ slopes.reshape(*slopes.shape[:2], -1)).reshape(slopes.shape)

    n, lengths = drifts.shape[-1], lengths[:, None, None, None]
    drifts = drifts * lengths
    change, spread = integral(drifts), integral(intensities * lengths)
    transitions, covs = np.eye(n) + change[:, -1], spread[:, -1]
    for _ in range(2 * n + 30):  # an entry's first term may be as late as the (2 n - 1)th
        half = drifts @ spread
        change, spread = integral(drifts @ change), integral(half + adjoint(half))
        before, transitions, covs = (transitions, covs), transitions + change[:, -1], covs + spread[:, -1]
        if (before[0] == transitions).all() and (before[1] == covs).all():
            break
    return Moves(transitions, covs)


def _try(system: System, starts: Array, wholes: Array, pieces: Pieces) -> tuple[Array, Moves]:
    """The number of parts that each piece needs, and the moves of those that need one."""
    begin, lengths = (starts[pieces.steps] + pieces.offsets)[:, None], pieces.lengths[:, None]
    grain = np.minimum(4 * np.spacing(np.abs(begin) + lengths), lengths / 2)  # a jump at an end is not this piece's
    drifts, intensities = system(begin + (lengths * NODES).clip(grain, lengths - grain))
    allowance, blur = TOLERANCE * wholes[pieces.steps] / pieces.lengths, 2 * (grain / lengths)[:, 0]
    is_constant = ((drifts == drifts[:, :1]) & (intensities == intensities[:, :1])).all((1, 2, 3))
    is_smooth = _is_resolved(drifts, allowance, blur) & _is_resolved(intensities, allowance, blur)
    reach = rate_of(np.abs(drifts).max(1)) * pieces.lengths
    parts = np.where(is_constant, 1, np.where(is_smooth, np.ceil(reach.clip(1, 2 * MOST_PIECES)), 2)).astype(int)
    shape, dtype = (np.count_nonzero(parts == 1), *drifts.shape[2:]), np.result_type(drifts, intensities)
    moves = Moves(np.empty(shape, dtype), np.empty(shape, dtype))
    if is_constant.any():
        own = drifts[is_constant, 0], intensities[is_constant, 0], pieces.lengths[is_constant]
        moves.put(is_constant[parts == 1], constant_moves(*own))
    if (varies := (parts == 1) & ~is_constant).any():
        moves.put(varies[parts == 1], _by_picard(drifts[varies], intensities[varies], pieces.lengths[varies]))
    return parts, moves


def _refined(system: System, size: int, starts: Array, lengths: Array, pieces: Pieces) -> tuple[Array, Moves]:
    """The last pieces go first, so that a step that needs too many shows soon."""
    waiting, done, counts = [pieces], [], np.zeros(len(starts), int)
    most = 1 + NUMBERS_AT_ONCE // (len(NODES) * max(size, 4) ** 2)
    while waiting:
        if len((pieces := waiting.pop()).steps) > most:
            waiting += [pieces.part(slice(-most)), pieces.part(slice(-most, None))]
            continue
        parts, moves = _try(system, starts, lengths, pieces)
        np.add.at(counts, pieces.steps, parts - 1)
        if counts.max() > MOST_PIECES:
            start, length = starts[counts.argmax()], lengths[counts.argmax()]
            raise ValueError(
                f"the step from t={start:.10g} to {start + length:.10g} needs more than {MOST_PIECES:,} pieces: a "
                "coefficient is not smooth there, or the step is longer than so many of the drift's time constants"
            )
        done.append((*pieces.part(parts == 1)[:2], *moves))
        waiting += [pieces.part(parts > 1).split(parts[parts > 1])] if (parts > 1).any() else []
    steps, offsets, *found = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((offsets, steps))
    return steps[order], Moves(*found).part(order)


def integrate(system: System, size: int, cuts: Array, is_stepwise: bool, starts: Array, lengths: Array) -> Moves:
    """Over steps (...). The system may jump at the `cuts`, and if it `is_stepwise` it is constant between them."""
    shape, (starts, lengths) = (*lengths.shape, size, size), (np.broadcast_to(starts, lengths.shape), lengths)
    check_room("the model's moves", 2 * lengths.size * size * size)
    starts, lengths = starts.ravel(), lengths.ravel()
    result = Moves(np.tile(np.eye(size), (len(lengths), 1, 1)), np.zeros((len(lengths), size, size)))
    moving = np.flatnonzero(lengths > 0)
    for block in np.array_split(moving, -(-len(moving) // STEPS_AT_ONCE)) if len(moving) else ():
        pieces = _between_cuts(cuts, starts[block], lengths[block])
        pieces = pieces.part(pieces.lengths > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            if is_stepwise:
                middles = starts[block][pieces.steps] + pieces.offsets + pieces.lengths / 2
                steps, moves = pieces.steps, constant_moves(*system(middles), pieces.lengths)
            else:
                steps, moves = _refined(system, size, starts[block], lengths[block], pieces)
            moves = joined_in_runs(moves, steps)
        if not (finite := np.isfinite(moves.transitions + moves.covs).all((1, 2))).all():
            start = starts[block][finite.argmin()]
            raise ValueError(f"the state overflows float64 over the step from t={start:.10g}: the drift is explosive")
        result = Moves(*(whole.astype(np.result_type(whole, moves.covs), copy=False) for whole in result))
        result.put(block, Moves(moves.transitions, semidefinite(moves.covs)))
    return Moves(result.transitions.reshape(shape), result.covs.reshape(shape))
