"""The verbs on a NonlinearModel. The filter's own pass answers some, and the linear model that it leaves the others."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._data.data import Data
from ..._memory import allocate
from ..._model.covariance import as_asked
from ..._verbs import drawing, forward, smoothing
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import serves
from ..._verbs.options import COV_CHOICES, Covariances, Precision, Size, Target
from ..._verbs.origin import Origin
from ..._verbs.solve import total
from ..._warnings import AccuracyWarning, ConvergenceWarning, muted, warn
from .model import NonlinearModel
from .problem import PARTS, NonlinearProblem, Stacks

# The largest move of the smoothed path, in its deviations, at which iterations stop, and below which none is doubted.
SETTLED, SLIGHT = 1e-9, 1e-2


def _has_flat(model: NonlinearModel) -> bool:
    """Only the linear model's pass can look ahead for the best step at which to fold flat states in."""
    return "prior_flat" in model._linear._layout.stacks


def _wrapped(values: Array, angles: tuple[int, ...]) -> Array:
    for i in angles:
        values[..., i] -= 2 * np.pi * np.round(values[..., i] / (2 * np.pi))
    return values


def _signal(problem: NonlinearProblem, states: Estimate, cov: Covariances) -> Estimate:
    """The observation is linearised anew, about the estimates themselves."""
    check_choice("cov", cov, COV_CHOICES)
    spread = np.broadcast_to(np.asarray(states.cov), (*states.mean.shape, problem.n))
    found = problem.about(states.mean, spread, ("observation",), at_gaps=True)
    matrix, offset, error = (problem.unbatched(found[name]) if name in found else 0 for name in PARTS["observation"])
    states.mean = _wrapped((matrix @ states.mean[..., None])[..., 0] + offset, problem.nonlinear.angles)
    spread = matrix @ spread @ np.swapaxes(matrix, -1, -2)
    spread = (spread + spread.swapaxes(-1, -2)) / 2 + error
    states.cov, states._var = as_asked(spread, cov)
    states._origin.target = "signal"
    return states


def _with_gaps_anew(problem: NonlinearProblem, stacks: Stacks, states: Estimate) -> Stacks:
    """A missing cell moves no estimate, so it may be linearised about the best that there is."""
    spread = np.broadcast_to(np.asarray(states.cov), (*states.mean.shape, problem.n))
    gaps = np.isnan(problem.data.padded())
    masks = dict(zip(PARTS["observation"], (gaps[..., None], gaps, gaps[..., None]), strict=True))
    anew = problem.about(states.mean, spread, ("observation",), at_gaps=True)
    stacks = stacks | {name: np.where(masks[name], own, stacks[name]) for name, own in anew.items()}
    if "obs_cov" in anew:
        stacks["obs_cov"] *= gaps[..., None] == gaps[..., None, :]
    return stacks


def _estimate(
    verb: Callable[..., Any], problem: NonlinearProblem, stacks: Stacks, of: Target, cov: Covariances, **options: Any
) -> Estimate:
    def ask(stacks: Stacks, **more: Any) -> Estimate:
        own = options | more | {"precision": problem.precision, "threads": problem.threads}
        return verb(problem.as_model(stacks), problem.data, **own)

    model, knows_rows = problem.nonlinear, verb in (forward.filter, smoothing.smooth)
    if "observation" in model._functions and of == "signal":
        return _signal(problem, ask(stacks, of="state"), cov)
    if "observation" in model._functions and of == "observation" and knows_rows:
        stacks = _with_gaps_anew(problem, stacks, ask(stacks, of="state"))
    found = ask(stacks, of=of, cov=cov)
    if model.angles and of in ("signal", "observation"):
        is_kept = of == "observation" and knows_rows and ~np.isnan(problem.unbatched(problem.data.padded()))
        found.mean = np.where(is_kept, found.mean, _wrapped(found.mean.copy(), model.angles))
    return found


@serves(forward.loglike, NonlinearModel)
def _loglike(model: NonlinearModel, y: Any, per_step: bool, u: Any, precision: Precision, threads: int | None) -> Any:
    problem = NonlinearProblem(model, y, u, 0, precision, threads)
    if per_step or _has_flat(model):
        linear = problem.as_model(_along_filter(problem))
        return forward.loglike(linear, problem.data, per_step, precision=precision, threads=threads)
    found = np.empty(problem.series)
    problem.run_pass("loglike", {"loglike": found})
    return total(problem, problem.unbatched(found))


@muted(AccuracyWarning)  # the linear model's pass will have the same doubts
def _along_filter(problem: NonlinearProblem, at_gaps: bool = False) -> Stacks:
    return problem.along_filter(at_gaps)


@serves(forward.filter, NonlinearModel)
def _filter(
    model: NonlinearModel, y: Any, u: Any, of: Target, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    problem = NonlinearProblem(model, y, u, 0, precision, threads)
    if of != "state" or _has_flat(model):
        return _estimate(forward.filter, problem, _along_filter(problem), of, cov)
    check_choice("cov", cov, COV_CHOICES)
    rows = (*problem.rows(), problem.n)
    spreads = {"full": {"cov": (*rows, problem.n)}, "diag": {"var": rows}, None: {}}[cov]
    out = allocate({"loglike": (problem.series,), "mean": rows} | spreads)
    problem.run_pass("filter", out)
    out, origin = (
        {name: problem.unbatched(own) for name, own in out.items()},
        Origin(model._linear, problem.data, of, 0),
    )
    return Estimate(out["mean"], out.get("cov"), out.get("var"), total(problem, out["loglike"]), origin)


@serves(forward.predict, NonlinearModel)
def _predict(
    model: NonlinearModel, y: Any, u: Any, of: Target, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    problem = NonlinearProblem(model, y, u, 0, precision, threads)
    return _estimate(forward.predict, problem, _along_filter(problem, of == "observation"), of, cov)


@serves(forward.forecast, NonlinearModel)
def _forecast(
    model: NonlinearModel,
    y: Any,
    steps: int,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
) -> Estimate:
    problem = NonlinearProblem(model, y, u, whole_number("steps", steps), precision, threads)
    return _estimate(forward.forecast, problem, _along_filter(problem, of == "observation"), of, cov, steps=steps)


@serves(forward.innovations, NonlinearModel)
def _innovations(
    model: NonlinearModel, y: Any, u: Any, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    problem = NonlinearProblem(model, y, u, 0, precision, threads)
    linear = problem.as_model(_along_filter(problem, at_gaps=True))
    return forward.innovations(linear, problem.data, cov=cov, precision=precision, threads=threads)


def _iterated(problem: NonlinearProblem, stacks: Stacks, iterations: int) -> Stacks:
    """Gauss and Newton's method, or with sigma points that of posterior linearisation. A series whose moves do not
    shrink takes half as much of each from then on."""
    mean, share, moves = None, np.ones((problem.series, 1, 1)), [np.full(problem.series, np.inf)]
    for _ in range(iterations * bool(stacks and problem.steps)):
        with muted(AccuracyWarning):
            found = smoothing.smooth(
                problem.as_model(stacks), problem.data, precision=problem.precision, threads=problem.threads
            )
        new, std = (np.reshape(own, (problem.series, -1, problem.n)) for own in (found.mean, np.asarray(found.std)))
        if mean is not None:
            moves.append(np.nan_to_num(np.abs(new - mean) / np.where(std > 0, std, np.inf)).max((1, 2)))
            if moves[-1].max(initial=0) < SETTLED:
                break
            share[moves[-1] >= moves[-2]] /= 2
        mean = new if mean is None else mean + share * (new - mean)
        stacks = problem.about(
            mean, np.broadcast_to(np.asarray(found.cov), (*mean.shape, problem.n)), tuple(PARTS), False
        )
    if len(moves) > 2 and (growing := np.flatnonzero((moves[-1] > moves[1]) & (moves[-1] > SLIGHT))).size:
        which = "" if problem.count is None else f" of series {problem.data.label_of(growing[0])!r}"
        size = moves[-1][growing[0]]
        warn(f"the smoothed path{which} has not settled: it still moves by {size:.3g} deviations", ConvergenceWarning)
    return stacks


@serves(smoothing.smooth, NonlinearModel)
def _smooth(
    model: NonlinearModel,
    y: Any,
    u: Any,
    of: Target,
    cov: Covariances,
    lag: int | None,
    lag_one: bool,
    precision: Precision,
    threads: int | None,
    iterations: int,
) -> Estimate:
    if whole_number("iterations", iterations) and lag is not None:
        raise ValueError("iterations look at all of the data, so they cannot be combined with lag")
    if lag_one and of != "state":
        raise ValueError(f'lag_one=True gives covariances of states, so it needs of="state", not {of!r}')
    problem = NonlinearProblem(model, y, u, 0, precision, threads)
    stacks = _iterated(problem, _along_filter(problem), iterations)
    return _estimate(smoothing.smooth, problem, stacks, of, cov, lag=lag, lag_one=lag_one)


@serves(smoothing.impute, NonlinearModel)
def _impute(
    model: NonlinearModel, y: Any, u: Any, cov: Covariances, precision: Precision, threads: int | None
) -> Estimate:
    return _smooth(model, y, u, "observation", cov, None, False, precision, threads, 0)


@serves(drawing.simulate, NonlinearModel)
def _simulate(
    model: NonlinearModel, steps: int, size: Size, rng: Any, u: Any, precision: Precision, threads: int | None
) -> tuple[Array, Array]:
    n, p, shape = model.n_states, model.n_outputs, drawing.read_size(size)
    zeros = Data(np.broadcast_to(0.0, (1, whole_number("steps", steps), p)))
    problem = NonlinearProblem(model, zeros, u, 0, precision, threads)
    noise_alone = model._linear.replace(transition=np.zeros((n, n)), observation=np.zeros((p, n)))
    copies = problem.series // (model._linear._layout.series or 1)  # where u alone has the series
    drawn = drawing.simulate(noise_alone, steps, (math.prod(shape), copies), rng, precision=precision, threads=threads)
    paths, observations = (
        np.ascontiguousarray(own.reshape(math.prod(shape), problem.series, steps, width).swapaxes(0, 1))
        for own, width in zip(drawn, (n, p), strict=True)
    )
    problem.run_pass("simulate", {"paths": paths, "observations": observations}, draws=math.prod(shape))
    leading = shape if problem.count is None else (*shape, problem.count)
    states, rows = (own.swapaxes(0, 1).reshape(*leading, *own.shape[2:]) for own in (paths, observations))
    return _wrapped(states, model.state_angles), _wrapped(rows, model.angles)
