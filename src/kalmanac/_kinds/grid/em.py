"""Turin's 7.6.1: EM for a general hidden Markov model, on its skeleton.

The expected log-likelihood is a sum over the grid: of the log prior, transition and likelihood, weighted by the first
state's probabilities, the expected number of each move, and each row's probabilities.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice
from ..._data.data import Data, guess_width, read_data
from ..._learning.em.iteration import EVERY_MATRIX, check_limits, em, report_outcome
from ..._learning.likelihood.family import Family, FamilySearch
from ..._learning.optimise import Ascent, standard_errors
from ..._learning.progress import reporter
from ..._learning.result import Fit
from ..._verbs.by_length import groups_of
from ..._verbs.forward import loglike
from ..._verbs.kinds import serves
from ..._warnings import muted
from ..chances import logarithm
from .model import GridModel
from .passes import ForwardPass

TABLES = ("transition", "prior")


@dataclass
class Expected:
    loglike: float
    firsts: Array  # (G,)
    moves: Array  # (G, G)
    rows: Array  # (T, p) of all series
    chances: Array  # (T, G)

    def worth(self, model: GridModel) -> float:
        """The expected log-likelihood of another model on the same grid."""

        def weighted(weights: Array, logs: Array) -> float:
            return float(np.vdot(weights, np.maximum(logs, -1e4)))  # a chance that underflows has next to no weight

        total = weighted(self.firsts, logarithm(model._initial)) + weighted(self.moves, logarithm(model._chances))
        for block in model._chain.blocks(len(self.rows)):
            values = model._likelihoods(self.rows[block])
            logs = values if model._log else logarithm(values)
            total += float(np.vdot(self.chances[block], np.where(self.chances[block] > 0, logs, 0)))
        return total


def expect(model: GridModel, data: Data, threads: int | None) -> Expected:
    size, total, rows, chances = len(model._chances), 0.0, [], []
    firsts, moves = np.zeros(size), np.zeros((size, size))
    for part in [data] if data.table is None else [group.data for group in groups_of(data)]:
        run = ForwardPass(model, part, None, "auto", threads).forward()
        total += float(run.step_loglike.sum())
        for i, length in enumerate(part.lengths):
            own = run.rows[i, :length]
            for _, before, ratios in run.smooth_in_pairs(own):
                moves += before.T @ ratios
            firsts += own[:1].sum(0)
            rows.append(part.series(i))
            chances.append(own)
    return Expected(total, firsts, moves * model._chances, np.concatenate(rows), np.concatenate(chances))


def _iterate(
    start: Any, model_of: Callable[[Any], GridModel], improve: Callable[[Any, Expected], Any], data: Data, how: Any
) -> tuple[Any, dict[str, Any]]:
    """The last point, and the fields of its Fit."""
    if how["structure"] or how["u"] is not None:
        raise ValueError(f"em takes no {'structure' if how['structure'] else 'u'} for a GridModel")
    cells, max_iter, tol = int((~np.isnan(data.cells)).sum()), how["max_iter"], how["tol"]
    check_limits(max_iter, tol, cells)
    point, gain, history, report = start, np.inf, list[float](), reporter(how["progress"], "em")
    expected = expect(model_of(point), data, how["threads"])
    while len(history) < max_iter and not (tol and gain <= tol * cells):
        report(len(history) / max_iter)
        history.append(expected.loglike)
        found = expect(model_of(after := improve(point, expected)), data, how["threads"])
        if (gain := found.loglike - expected.loglike) >= 0:
            point, expected = after, found
    report(1)
    model = model_of(point)
    loglike(model, data.unlabelled())  # for its warnings
    message = report_outcome("", gain, cells, max_iter, tol)
    fields = {"model": model, "data": data, "u": None, "loglike": expected.loglike, "message": message}
    return point, fields | {"history": np.array(history)}


@serves(em, GridModel, packs=True)
def _learn_tables(model: GridModel, y: Any, learn: str | Iterable[str], **how: Any) -> Fit:
    names = ["transition"] if learn is EVERY_MATRIX else [learn] if isinstance(learn, str) else list(learn)
    for name in names or [""]:
        check_choice("each of learn, for a GridModel that is not built by a Family,", name, TABLES)

    def improve(now: GridModel, expected: Expected) -> GridModel:
        sums = expected.moves.sum(1, keepdims=True)
        chances = np.where(sums > 1e-200, expected.moves / np.maximum(sums, 1e-200), now._chances)
        initial = expected.firsts / expected.firsts.sum()
        return now._with_tables(
            chances if "transition" in names else now._chances, initial if "prior" in names else now._initial
        )

    last, fields = _iterate(model, lambda own: own, improve, read_data(y, guess_width(y)).owned(), how)
    params = {name: np.array(last._chances if name == "transition" else last._initial) for name in names}
    free = sum(int((np.count_nonzero(own, -1) - 1).clip(0).sum()) for own in params.values())
    return Fit(
        params=params, stderr={name: np.full(own.shape, np.nan) for name, own in params.items()}, free=free, **fields
    )


def _errors(search: FamilySearch, point: Array) -> dict[str, Any]:
    problems = np.zeros(1, int)
    covs = search.covs(Ascent(point[None], problems, np.zeros(1), np.zeros((1, len(point)))))
    return search.space.named(standard_errors(covs)[0], 0.0)


@serves(em, Family, packs=True)
def _learn_parameters(model: Family, y: Any, learn: Any, structure: Mapping[str, Any] | None, **how: Any) -> Fit:
    from scipy.optimize import minimize

    search = FamilySearch(model, y, None, False, how["threads"], {})
    if not isinstance(first := search.family._one_model(search.start), GridModel):
        raise TypeError(f"em takes a Family of GridModels, not of a {type(first).__name__}: use ka.fit")
    if learn is not EVERY_MATRIX:
        raise ValueError("em learns all the parameters of a Family, so it takes no learn")
    units = search.units[0]

    def model_of(point: Array) -> GridModel:
        own = model._one_model(search.space.values(point, units))
        if not np.array_equal(own.grid, first.grid):
            raise TypeError("em needs one grid for all the models of a Family: use ka.fit")
        return own

    def improve(point: Array, expected: Expected) -> Array:
        def cost(trial: Array) -> float:
            with search._trying():
                return -expected.worth(model_of(trial)) / len(expected.rows)
            return np.inf

        with np.errstate(all="ignore"), muted(Warning):
            return minimize(cost, point, method="BFGS", jac="3-point", options={"gtol": 1e-7, "maxiter": 20}).x

    start = search.space.free(search.start, units, closely=True)
    last, fields = _iterate(start, model_of, improve, search.data, how | {"structure": structure})
    params = search.space.named(search.space.values(last, units))
    return Fit(params=params, stderr=partial(_errors, search, last), free=len(last), family=model, **fields)
