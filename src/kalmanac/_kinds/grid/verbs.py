"""The verbs on a GridModel."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, first_true, whole_number
from ..._core._native import PRECISIONS, TARGETS
from ..._core.threads import run_shared
from ..._data.data import guess_width, read_data
from ..._data.dates import check_dates
from ..._memory import allocate
from ..._verbs import drawing, forward, smoothing
from ..._verbs.drawing import read_size
from ..._verbs.kinds import serves
from ..._verbs.options import COV_CHOICES, Covariances, Size, Target
from ..._verbs.origin import Origin
from ..._warnings import warn
from ..chain import Chain
from ..chances import logarithm
from .estimate import GridEstimate
from .model import GridModel

# The density at the edge, over that at the peak, from which on the grid is too short: a normal's at 2.8 deviations.
PILED_UP = 0.02


class ForwardPass:
    """The forward pass over each series. The user's function runs in several threads only if they are asked for."""

    _cancelled = False

    def __init__(self, model: GridModel, y: Any, u: Any, precision: str, threads: int | None) -> None:
        if u is not None:
            raise ValueError("a GridModel takes no u: make the inputs columns of y, for its likelihood to read")
        check_choice("precision", precision, PRECISIONS)
        self.model, self.threads = model, 1 if threads is None else whole_number("threads", threads, 1)
        self.data = data = read_data(y, guess_width(y))
        check_dates(data.index, steps_are_equal=True)
        self.series = len(data.lengths)
        self.piled: list[tuple[int, int]] = []
        self.impossible: list[tuple[int, int]] = []

    def place(self, series: int, step: int) -> str:
        return f"step {step}" if self.data.count is None else f"series {series}, step {step}"

    def unbatched(self, result: Array) -> Any:
        return result if self.data.count is not None else result[0] if result.ndim > 1 else float(result[0])

    def forward(self, keeps: bool = True, chain: Chain | None = None) -> "ForwardPass":
        """Fill `step_loglike`, and if it `keeps` them, `rows`: the filtered chances, or the best paths' worth."""
        self.chain, shape = chain or self.model._chain, (self.series, self.data.steps)
        out = allocate({"step_loglike": shape} | ({"rows": (*shape, self.chain.size)} if keeps else {}))
        self.step_loglike, self.rows, self.keeps = out["step_loglike"], out.get("rows", np.empty(0)), keeps
        run_shared(self, self.series, self.threads)
        if self.impossible:
            message = (
                f"the row at {self.place(*min(self.impossible))} has no probability at any point of the grid that the "
                "state can reach: widen the grid, or if a density underflowed, return logarithms and pass log=True"
            )
            if keeps:
                raise ValueError(message)
            warn(message)
        return self

    def run(self, begin: int, end: int) -> None:
        model, chain = self.model, self.chain
        for i in range(begin, end):
            cells, length = self.data.padded_series(i), len(self.data.series(i))
            carried = chain.start(model._initial)
            for block in chain.blocks(len(cells)):
                if np.isinf(own := cells[block]).any():
                    where = self.place(i, block.start + first_true(np.isinf(own))[0])
                    raise ValueError(f"y is infinite at {where}: data must be finite, or NaN where they are missing")
                values, each = model._likelihoods(own), self.step_loglike[i, block]
                rows = self.rows[i, block] if self.keeps else np.empty(values.shape)
                if chain.in_logarithms:  # the best path is that of the highest density, not of the largest cells
                    rows[:] = (values if model._log else logarithm(values)) - np.log(model._cells.volumes)
                    done = chain.forward(carried, rows, each)
                else:
                    scales = model._scaled(values, out=rows)[1]
                    done = chain.forward(carried, rows, each)
                    each[:done] = np.log(each[:done]) + scales[:done]
                    self.watch_edge(i, block.start, rows[:done][: max(length - block.start, 0)])
                if done < len(rows):
                    self.impossible.append((i, block.start + done))
                    self.step_loglike[i, block.start + done :] = -np.inf
                    break

    def watch_edge(self, series: int, first: int, chances: Array) -> None:
        edge, volumes = self.model._edge, self.model._cells.volumes
        if self.piled or not len(edge):
            return
        densities = (chances[:, edge] / volumes[edge]).max(1)
        suspects = np.flatnonzero(densities * volumes.sum() > PILED_UP)  # no peak is below the mean
        piled = suspects[densities[suspects] > PILED_UP * (chances[suspects] / volumes).max(1)]
        self.piled += [(series, first + int(step)) for step in piled[:1]]

    def warn_of_edge(self) -> None:
        if self.piled:
            warn(
                f"probability piles up at the edge of the grid at {self.place(*min(self.piled))}, so the results are "
                "distorted: widen the grid, or pass bounded=True if the state cannot leave it"
            )

    def estimate(self, chances: Array, of: str, cov: str | None, first: int = 0) -> GridEstimate:
        for series, own in enumerate(chances):
            self.watch_edge(series, first, own)
        self.warn_of_edge()
        total, origin = self.unbatched(self.step_loglike.sum(1)), Origin(self.model._labels, self.data, of, first)
        return GridEstimate(self.unbatched(chances), self.model._cells, cov, total, origin)


def _check_request(of: str, cov: str | None) -> None:
    check_choice("of", of, TARGETS)
    check_choice("cov", cov, COV_CHOICES)
    if of != "state":
        raise TypeError(f'a GridModel has only a likelihood, so it cannot estimate the {of}: pass of="state"')


def _moved_on(model: GridModel, chances: Array) -> Array:
    moved = chances @ model._chances
    return moved / moved.sum(-1, keepdims=True)


@serves(forward.loglike, GridModel)
def loglike(model: GridModel, y: Any, per_step: bool, **how: Any) -> float | Array:
    run = ForwardPass(model, y, **how).forward(keeps=False)
    run.warn_of_edge()
    return run.unbatched(run.step_loglike if per_step else run.step_loglike.sum(1))


@serves(forward.filter, GridModel)
def filter(model: GridModel, y: Any, of: Target, cov: Covariances, **how: Any) -> GridEstimate:
    _check_request(of, cov)
    run = ForwardPass(model, y, **how).forward()
    return run.estimate(run.rows, of, cov)


@serves(forward.predict, GridModel)
def predict(model: GridModel, y: Any, of: Target, cov: Covariances, **how: Any) -> GridEstimate:
    _check_request(of, cov)
    run = ForwardPass(model, y, **how).forward()
    run.rows[:, 1:], run.rows[:, :1] = _moved_on(model, run.rows[:, :-1]), model._initial
    return run.estimate(run.rows, of, cov)


@serves(smoothing.smooth, GridModel, lacks=("lag", "lag_one", "method"))
def smooth(model: GridModel, y: Any, of: Target, cov: Covariances, **how: Any) -> GridEstimate:
    _check_request(of, cov)
    run = ForwardPass(model, y, **how).forward()
    for rows in run.rows:
        run.chain.smooth(rows)
    return run.estimate(run.rows, of, cov)


@serves(forward.forecast, GridModel)
def forecast(model: GridModel, y: Any, steps: int, of: Target, cov: Covariances, **how: Any) -> GridEstimate:
    _check_request(of, cov)
    steps, run = whole_number("steps", steps), ForwardPass(model, y, **how).forward()
    ahead = np.ones((run.series, steps, run.chain.size))
    for past, rows in zip(run.rows, ahead, strict=True):
        carried = run.chain.start(_moved_on(model, past[-1]) if len(past) else model._initial)
        for block in run.chain.blocks(steps):
            if run.chain.forward(carried, rows[block], np.empty(len(rows[block]))) < len(rows[block]):
                raise ValueError("the forecast leaves the grid altogether: widen it")
    return run.estimate(ahead, of, cov, run.data.steps)


@serves(drawing.sample, GridModel)
def sample(model: GridModel, y: Any, size: Size, rng: Any, **how: Any) -> Array:
    shape, rng, run = read_size(size), np.random.default_rng(rng), ForwardPass(model, y, **how).forward()
    run.warn_of_edge()
    paths = np.array([run.chain.path(rows, rng) for _ in range(math.prod(shape)) for rows in run.rows], np.int64)
    return model._cells.points[paths.reshape(shape + run.unbatched(run.step_loglike).shape)]


@serves(smoothing.viterbi, GridModel)
def viterbi(model: GridModel, y: Any, **how: Any) -> Array:
    run = ForwardPass(model, y, **how).forward(chain=Chain(model._chances, in_logarithms=True))
    paths = np.array([run.chain.path(rows) for rows in run.rows], np.int64).reshape(run.step_loglike.shape)
    for path, rows, length in zip(paths, run.rows, run.data.lengths, strict=True):
        if length < len(rows):  # padding must not sway it
            path[:length] = run.chain.path(rows[:length])
    run.piled = [(int(i), int(t)) for i, t in np.argwhere(np.isin(paths, model._edge))[:1]]
    run.warn_of_edge()
    return run.unbatched(model._cells.points[paths])
