"""Quasi-Newton ascent of many small problems at once, so that the core gets a whole batch in each call."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array

# From points (B, k) and the problem that each belongs to (B,): values (B,) and gradients (B, k).
Objective = Callable[[Array, Array], tuple[Array, Array]]

LONGEST_STEP = 2.0
LEAST_CURVATURE = 1e-3
DIFFERENCE = 1e-5
SAME_SUMMIT = 0.1
# A summit whose coordinates all have less variance than this is no plateau and no saddle.
SHARP = 0.1


@dataclass
class Ascent:
    points: Array
    problems: Array
    values: Array
    gradients: Array
    # After `maximise`: the variances (B, k) that each summit's curvature gives.
    variances: Array = field(default_factory=lambda: np.zeros(0))

    def take(self, rows: Array) -> "Ascent":
        return Ascent(self.points[rows], self.problems[rows], self.values[rows], self.gradients[rows])

    def where_finite(self) -> "Ascent":
        return self.take(np.isfinite(self.values))

    def put(self, rows: Array, other: "Ascent") -> None:
        self.points[rows], self.values[rows], self.gradients[rows] = other.points, other.values, other.gradients


def curvatures(objective: Objective, points: Array, problems: Array, gradients: Array | None = None) -> Array:
    """Minus the Hessians (B, k, k), by differences of the gradient: forward from `gradients`, or else central."""
    count, k = points.shape

    def shifted(step: float) -> Array:
        return objective((points[:, None] + step * np.eye(k)).reshape(-1, k), problems.repeat(k))[1].reshape(
            count, k, k
        )

    if gradients is None:
        slopes = (shifted(-10 * DIFFERENCE) - shifted(10 * DIFFERENCE)) / (20 * DIFFERENCE)
    else:
        slopes = (gradients[:, None] - shifted(DIFFERENCE)) / DIFFERENCE
    return np.nan_to_num(slopes + slopes.swapaxes(1, 2), posinf=0, neginf=0) / 2


def covariances(information: Array, jacobians: Array, at_edge: Array, held: Array | None = None) -> Array:
    """Of some values, from the curvature (B, k, k) in some coordinates and the derivatives (B, coordinates, values).

    NaN for a value at the edge of its range, and for one that moves along a direction with no curvature.
    `held` marks the former, where the values are not one for each coordinate.
    """
    inside = ~at_edge[..., None] & ~at_edge[:, None]
    information = np.where(inside, information, np.eye(at_edge.shape[1]))
    scale = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)))
    scale[scale == 0] = 1
    sizes, axes = np.linalg.eigh(information / scale[..., None] / scale[:, None])
    shares = axes.swapaxes(1, 2) @ (jacobians * ~at_edge[..., None] / scale[..., None])
    flat = (sizes < 1e-7)[..., None]
    roots = shares / np.sqrt(np.where(flat, np.inf, sizes[..., None]))
    lacking = (at_edge if held is None else held) | ((shares**2 * flat).sum(1) > 1e-6 * (shares**2).sum(1))
    return np.where(lacking[..., None] | lacking[:, None], np.nan, roots.swapaxes(1, 2) @ roots)


def standard_errors(covs: Array) -> Array:
    return np.sqrt(np.diagonal(covs, 0, -2, -1))


def _first_steps(objective: Objective, at: Ascent, least: float) -> tuple[Array, Array]:
    """Inverse curvatures that are positive definite, and a way off any saddle."""
    sizes, axes = np.linalg.eigh(curvatures(objective, at.points, at.problems, at.gradients))
    slopes = (at.gradients[:, None] @ axes)[:, 0]
    # No direction's own Newton step may be so long that the others would be cut to nothing with it.
    bounded = np.maximum(np.maximum(np.abs(sizes), least), np.abs(slopes) / LONGEST_STEP)
    escape = (sizes[:, :1] < -10 * least) * np.copysign(0.5, slopes[:, :1]) * axes[:, :, 0]
    return (axes / bounded[:, None]) @ axes.swapaxes(1, 2), escape


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """BFGS. Where the surface was not concave along the step, be bolder instead."""
    along = (step * change).sum(1)[:, None, None]
    concave = along > 0
    along = np.where(concave, along, 1)
    moved = inverse @ change[..., None]
    mixed = moved * step[:, None]
    weight = 1 + (change[:, None] @ moved) / along
    update = (weight * step[..., None] * step[:, None] - mixed - mixed.swapaxes(1, 2)) / along
    return np.where(concave & np.isfinite(update).all((1, 2), keepdims=True), inverse + update, 2 * inverse)


def _newton(inverse: Array, gradients: Array) -> tuple[Array, Array]:
    """The steps to the top of each quadratic, and what they promise to gain."""
    steps = (inverse @ gradients[..., None])[..., 0]
    return steps, (steps * gradients).sum(1) / 2


def _is_redundant(at: Ascent, rows: Array) -> Array:
    """Whether each row is close behind a better one of its problem, and so bound for the same summit."""
    leaders = best_of_each(at)
    own = np.searchsorted(leaders.problems, at.problems[rows])
    return (at.values[rows] < leaders.values[own]) & (
        np.abs(at.points[rows] - leaders.points[own]).max(1) < SAME_SUMMIT
    )


def ascend(
    objective: Objective, at: Ascent, tolerance: float, most_steps: int, report: Callable[[float], None]
) -> Array:
    """Move each row uphill, in place, until a step promises less than `tolerance`.

    Returns each row's inverse curvature (B, k, k).
    """
    has_rivals = len(np.unique(at.problems)) < len(at.problems)
    inverse, escape = _first_steps(objective, at, LEAST_CURVATURE)
    shrink = np.ones(len(at.points))
    rows: Array = np.arange(len(at.points))
    for taken in range(most_steps + 1):
        gradients, values = at.gradients[rows], at.values[rows]
        steps, promise = _newton(inverse[rows], gradients)
        steps += escape[rows]
        noise = 1e-14 * np.abs(values)
        going = ((promise > tolerance + noise) | escape[rows].any(1)) & (shrink[rows] > 1e-7)
        if has_rivals and taken % 2:
            going &= ~_is_redundant(at, rows)
        if not going.all():
            rows, steps, gradients, values, noise = (part[going] for part in (rows, steps, gradients, values, noise))
        report(1 - len(rows) / len(shrink))
        if not len(rows) or taken == most_steps:
            break
        steps *= (shrink[rows] / np.maximum(1, np.abs(steps).max(1) / LONGEST_STEP))[:, None]
        trials = at.points[rows] + steps
        found, slopes = objective(trials, at.problems[rows])
        expected = (steps * gradients).sum(1)
        better = found >= values + 1e-4 * expected - noise
        if not better.all():  # go to the top of the parabola through what is known
            worse = rows[~better]
            shortfall = np.maximum(expected - (found - values), 1e-300)[~better]
            shrink[worse] *= (expected[~better] / (2 * shortfall)).clip(0.1, 0.5)
            escape[worse[shrink[worse] < 0.01]] = 0
            rows_up, steps, trials, found, slopes, gradients = (
                part[better] for part in (rows, steps, trials, found, slopes, gradients)
            )
        else:
            rows_up = rows
        inverse[rows_up] = _updated(inverse[rows_up], steps, gradients - slopes)
        at.points[rows_up], at.values[rows_up], at.gradients[rows_up] = trials, found, slopes
        shrink[rows_up], escape[rows_up] = 1, 0
    return inverse


def best_of_each(at: Ascent) -> Ascent:
    order = np.lexsort((-at.values, at.problems))
    return at.take(order[np.unique(at.problems[order], return_index=True)[1]])


def probe(loglikes: Callable[[Array, Array], Array], best: Ascent, along: Array) -> tuple[Array, Array]:
    """Look far along some coordinates (k,), for a way off a plateau. Returns the rows that have one, and where to."""
    count, k = best.points.shape
    jumps = (np.array([-8, -4, -2, 2, 4, 8])[:, None, None] * np.eye(k)[along]).reshape(-1, k)
    trials = best.points[:, None] + jumps
    values = loglikes(trials.reshape(-1, k), best.problems.repeat(len(jumps))).reshape(count, len(jumps))
    rows = np.flatnonzero(values.max(1, initial=-np.inf) > best.values + 1e-4)
    return rows, trials[rows, values[rows].argmax(1) if len(rows) else rows]


def maximise(
    objective: Objective, starts: Ascent, tolerance: float, most_steps: int, report: Callable[[float], None]
) -> tuple[Ascent, Array]:
    """The best point of each problem, and what one more step would still gain there.

    Rival starts climb roughly. The best is then finished with fresh curvatures, which also shows up a false summit.
    """
    alone = len(np.unique(starts.problems)) == len(starts.problems)
    rough = tolerance if alone else max(tolerance, 1e-3)
    inverse = ascend(objective, starts, rough, most_steps, lambda done: report(0.8 * done))
    best = starts if alone else best_of_each(starts)
    steps, promise = np.zeros(best.points.shape), np.zeros(len(best.points))
    best.variances = np.zeros(best.points.shape)
    rows: Array = np.arange(len(best.points))
    if alone:
        steps, promise = _newton(inverse, best.gradients)
        best.variances[:] = np.diagonal(inverse, 0, 1, 2)
        rows = np.flatnonzero((best.variances.max(1) > SHARP) | (promise > 1e-6))
    for _ in range(4 if most_steps >= 20 else 1):
        if not len(rows):
            break
        part = best.take(rows)
        inverse = ascend(objective, part, tolerance, most_steps, lambda _: None)
        steps[rows], promise[rows] = _newton(inverse, part.gradients)
        best.variances[rows] = np.diagonal(inverse, 0, 1, 2)
        gained = part.values - best.values[rows]
        best.put(rows, part)
        rows = rows[((gained > 0.02) | (promise[rows] > 1e-4)) & (gained > 0)]
    # What is left is too small a step to need checking.
    best.points += np.where((promise[:, None] < 1e-7) & (np.abs(steps) < 1e-3), steps, 0)
    report(1)
    return best, promise
