"""A model is never left below one that is nested in it.

Each nested model is the whole one with some coordinates held at zero, so all of them climb in one batch. A model that
ends below one inside it then climbs again from there.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..optimise import Ascent, Objective, maximise


@dataclass(frozen=True)
class Nested:
    """Models inside a family's, each with the coordinates that it leaves free (M, k), and starts for them."""

    masks: Array
    points: Array  # (B, k)
    models: Array  # (B,)
    problems: Array  # (B,)


def rise_above(
    evaluate: Objective, count: int, nested: Nested, best: Ascent, promise: Array, tol: float, max_iter: int
) -> None:
    """Improve `best` and its `promise` in place. There are `count` problems."""
    size = best.points.shape[1]
    masks = np.vstack([np.ones(size, bool), nested.masks])  # model 0 is the whole
    values, points = np.full((len(masks), count), -np.inf), np.zeros((len(masks), count, size))
    values[0, best.problems], points[0, best.problems] = best.values, best.points

    def objective(trials: Array, ids: Array) -> tuple[Array, Array]:
        found, gradients = evaluate(trials * masks[ids // count], ids % count)
        return found, gradients * masks[ids // count]

    def climb(trials: Array, ids: Array) -> None:
        starts = Ascent(trials, ids, *objective(trials, ids)).where_finite()
        if not len(starts.points):
            return
        top, left = maximise(objective, starts, tol, max_iter, lambda done: None)
        models, problems = np.divmod(top.problems, count)
        values[models, problems], points[models, problems] = top.values, top.points * masks[models]
        rows = np.searchsorted(best.problems, problems[models == 0])
        best.put(rows, top.take(models == 0))
        promise[rows] = left[models == 0]

    climb(nested.points, (1 + nested.models) * count + nested.problems)
    contains = ~(masks[None] & ~masks[:, None]).any(-1)
    for _ in range(len(masks)):
        rivals = np.where(contains[..., None], values, -np.inf)
        models, problems = np.nonzero(rivals.max(1) > values + 1e-6)
        if not len(models):
            return
        climb(points[rivals.argmax(1)[models, problems], problems], models * count + problems)
