"""The verbs on a SwitchingModel."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._memory import check_room
from ..._verbs import drawing, forward, smoothing
from ..._verbs.kinds import serves
from ..._verbs.options import Covariances, Size, Target
from ..._verbs.origin import Origin
from ..._verbs.solve import total
from ..chain import draw_chains
from ..results import MixtureEstimate, RegimePath, path_through
from .model import SwitchingModel
from .problem import RegimeProblem, as_estimate, estimate_shapes


def _estimate(run: RegimeProblem, verb: str, of: str, cov: str | None, first: int = 0) -> MixtureEstimate:
    problem = run.problem
    found = run.solve(verb, estimate_shapes(run.model, problem.steps - first, of, cov, problem.is_complex), of, first)
    out = {name: problem.unbatched(result) for name, result in found.items()}
    return as_estimate(
        out, total(problem, out["loglike"]), Origin(problem.model, problem.data, of, first), problem.is_complex
    )


@serves(forward.loglike, SwitchingModel)
def loglike(model: SwitchingModel, y: Any, per_step: bool, method: str | None, **how: Any) -> float | Array:
    run = RegimeProblem(model, y, method, **how)
    if per_step:
        return run.problem.unbatched(run.solve("loglike", {"step_loglike": (run.problem.steps,)})["step_loglike"])
    return total(run.problem, run.problem.unbatched(run.solve("loglike", {})["loglike"]))


@serves(forward.predict, SwitchingModel)
def predict(
    model: SwitchingModel, y: Any, of: Target, cov: Covariances, method: str | None, **how: Any
) -> MixtureEstimate:
    return _estimate(RegimeProblem(model, y, method, **how), "predict", of, cov)


@serves(forward.filter, SwitchingModel)
def filter(
    model: SwitchingModel, y: Any, of: Target, cov: Covariances, method: str | None, **how: Any
) -> MixtureEstimate:
    return _estimate(RegimeProblem(model, y, method, **how), "filter", of, cov)


@serves(smoothing.smooth, SwitchingModel, lacks=("lag", "lag_one"))
def smooth(
    model: SwitchingModel, y: Any, of: Target, cov: Covariances, method: str | None, **how: Any
) -> MixtureEstimate:
    return _estimate(RegimeProblem(model, y, method, **how), "smooth", of, cov)


@serves(smoothing.impute, SwitchingModel)
def impute(model: SwitchingModel, y: Any, method: str | None, **options: Any) -> MixtureEstimate:
    return smooth(model, y, "observation", method=method, **options)


@serves(forward.forecast, SwitchingModel)
def forecast(
    model: SwitchingModel, y: Any, steps: int, of: Target, cov: Covariances, method: str | None, **how: Any
) -> MixtureEstimate:
    run = RegimeProblem(model, y, method, whole_number("steps", steps), **how)
    return _estimate(run, "predict", of, cov, run.problem.data.steps)


@serves(smoothing.viterbi, SwitchingModel)
def viterbi(model: SwitchingModel, y: Any, method: str | None, **how: Any) -> RegimePath:
    run = RegimeProblem(model, y, method, **how)
    regimes = run.problem.unbatched(run.solve("viterbi", {"path": (run.problem.steps,)})["path"])
    if not regimes.size:
        return path_through(np.empty((*regimes.shape, model.n_states)), regimes)
    return path_through(smoothing.viterbi(model.given(regimes), run.problem.data.unlabelled(), **how), regimes)


@serves(drawing.simulate, SwitchingModel)
def simulate(model: SwitchingModel, steps: int, size: Size, rng: Any, **how: Any) -> tuple[RegimePath, Array]:
    steps, shape, rng = whole_number("steps", steps), drawing.read_size(size), np.random.default_rng(rng)
    problem = RegimeProblem(model, np.broadcast_to(np.nan, (steps, model.n_outputs)), None, **how).problem
    count, dtype = problem.count, complex if problem.is_complex else float
    draws, shape = math.prod(shape), shape + (() if count is None else (count,))
    check_room("the draws", math.prod(shape) * steps * (1 + model.n_states + model.n_outputs))
    regimes = draw_chains(model.switch, model.initial, math.prod(shape), steps, rng)
    states, rows = (np.empty((len(regimes), steps, width), dtype) for width in (model.n_states, model.n_outputs))
    if regimes.size:  # the draws can be the series of one model, unless it has series of its own
        for own in np.split(np.arange(len(regimes)), 1 if count is None else draws):
            states[own], rows[own] = drawing.simulate(model.given(regimes[own]), steps, rng=rng, **how)
    regimes, paths, observations = (part.reshape(shape + part.shape[1:]) for part in (regimes, states, rows))
    return path_through(paths, regimes), observations
