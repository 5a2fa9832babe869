"""The verbs on a SwitchingModel."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._inference import drawing, smoothing
from ..._inference.estimate import Origin
from ..._inference.solve import total
from ..._memory import check_room
from ..chain import draw_chains
from ..results import MixtureEstimate, RegimePath, path_through
from ..served import by_name
from .running import Run, as_estimate, estimate_shapes

if TYPE_CHECKING:
    from .model import SwitchingModel


def _estimate(run: Run, verb: str, of: str, cov: str | None, first: int = 0) -> MixtureEstimate:
    problem = run.problem
    found = run.solve(verb, estimate_shapes(run.model, problem.steps - first, of, cov), of, first)
    out = {name: problem.unbatched(result) for name, result in found.items()}
    return as_estimate(out, total(problem, out["loglike"]), Origin(problem.model, problem.data, of, first))


def loglike(model: "SwitchingModel", y: Any, per_step: bool = False, **how: Any) -> float | Array:
    run = Run(model, y, **how)
    if per_step:
        return run.problem.unbatched(run.solve("loglike", {"step_loglike": (run.problem.steps,)})["step_loglike"])
    return total(run.problem, run.problem.unbatched(run.solve("loglike", {})["loglike"]))


def predict(model: "SwitchingModel", y: Any, *, of: str = "state", cov: Any = "full", **how: Any) -> MixtureEstimate:
    return _estimate(Run(model, y, **how), "predict", of, cov)


def filter(model: "SwitchingModel", y: Any, *, of: str = "state", cov: Any = "full", **how: Any) -> MixtureEstimate:
    return _estimate(Run(model, y, **how), "filter", of, cov)


def smooth(model: "SwitchingModel", y: Any, *, of: str = "state", cov: Any = "full", **how: Any) -> MixtureEstimate:
    if lacking := how.keys() & {"lag", "lag_one"}:
        raise TypeError(f"smooth cannot serve a SwitchingModel with {min(lacking)}")
    return _estimate(Run(model, y, **how), "smooth", of, cov)


def impute(model: "SwitchingModel", y: Any, **options: Any) -> MixtureEstimate:
    return smooth(model, y, of="observation", **options)


def forecast(
    model: "SwitchingModel", y: Any, steps: int, *, of: str = "observation", cov: Any = "full", **how: Any
) -> MixtureEstimate:
    run = Run(model, y, whole_number("steps", steps), **how)
    return _estimate(run, "predict", of, cov, run.problem.data.steps)


def viterbi(model: "SwitchingModel", y: Any, **how: Any) -> RegimePath:
    run = Run(model, y, **how)
    regimes = run.problem.unbatched(run.solve("viterbi", {"path": (run.problem.steps,)})["path"])
    if not regimes.size:
        return path_through(np.empty((*regimes.shape, model.n_states)), regimes)
    how.pop("method", None)
    return path_through(smoothing.viterbi(model.given(regimes), run.problem.data.unlabelled(), **how), regimes)


def simulate(
    model: "SwitchingModel", steps: int, size: Any = None, rng: Any = None, **how: Any
) -> tuple[RegimePath, Array]:
    steps, shape, rng = whole_number("steps", steps), drawing.read_size(size), np.random.default_rng(rng)
    count = Run(model, np.broadcast_to(np.nan, (steps, model.n_outputs)), **how).problem.count
    draws, shape = math.prod(shape), shape + (() if count is None else (count,))
    check_room("the draws", math.prod(shape) * steps * (1 + model.n_states + model.n_outputs))
    regimes = draw_chains(model.switch, model.initial, math.prod(shape), steps, rng)
    states, rows = (np.empty((len(regimes), steps, width)) for width in (model.n_states, model.n_outputs))
    if regimes.size:  # the draws can be the series of one model, unless it has series of its own
        for own in np.split(np.arange(len(regimes)), 1 if count is None else draws):
            states[own], rows[own] = drawing.simulate(model.given(regimes[own]), steps, rng=rng, **how)
    regimes, paths, observations = (part.reshape(shape + part.shape[1:]) for part in (regimes, states, rows))
    return path_through(paths, regimes), observations


VERBS = by_name(loglike, predict, filter, smooth, forecast, impute, viterbi, simulate)
