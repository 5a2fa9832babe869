"""The verbs on a GeneralizedModel. Each is the linear one, on pseudo-observations."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._data.data import Data
from ..._model.covariance import as_asked, variances
from ..._model.model import Model, rebuild
from ..._verbs import drawing, forward, smoothing
from ..._verbs.by_length import by_length
from ..._verbs.estimate import unknown_where
from ..._verbs.kinds import as_gaussian, serves
from ..._verbs.options import COV_CHOICES, USUAL_DRAWS, Covariances, Precision, Size, Target
from ..._verbs.origin import Origin
from ..._verbs.problem import Problem
from ..._verbs.solve import solve, total
from ..._warnings import IdentificationWarning, muted
from . import laws
from .estimate import GeneralizedEstimate
from .importance import reweighted
from .mode import CLOSE, CLOSEST
from .model import GeneralizedModel
from .problem import GeneralizedProblem

TARGETS = ("state", "signal", "observation")


def of_observations(found: GeneralizedEstimate, law: str, sizes: Array, shapes: Array, y: Array | None = None) -> None:
    """Turn an estimate of the signal, with its covariances, into one of the observations. Those in `y` are known."""
    is_unknown, spread = np.isnan(found.mean), np.nan_to_num(np.asarray(found.cov), posinf=0)
    parts = np.nan_to_num(found.mean), np.sqrt(variances(spread)), sizes, shapes
    found._distribution, found._laws = law, np.stack(np.broadcast_arrays(*parts), -1)
    with np.errstate(all="ignore"):
        mean, cov = unknown_where(is_unknown, *laws.moments(law, laws.Cells(*np.moveaxis(found._laws, -1, 0)), spread))
    if y is not None:
        is_seen = ~np.isnan(y)
        mean, cov = np.where(is_seen, y, mean), np.where(is_seen[..., None] | is_seen[..., None, :], 0, cov)
    found.mean, found.cov, found._origin.target = mean, cov, "observation"


def keep_only(found: GeneralizedEstimate, cov: Covariances) -> GeneralizedEstimate:
    if found.cov is not None:
        found.cov, found._var = as_asked(found.cov, cov)
    return found


def _estimate(
    problem: GeneralizedProblem,
    verb: str,
    of: Target,
    cov: Covariances,
    loglike: Array | None = None,
    first: int = 0,
    draws: int | None = None,
    rng: Any = None,
) -> GeneralizedEstimate:
    """Of the steps from `first` on. The filter's pass has a `loglike` of its own."""
    check_choice("of, for a GeneralizedModel,", of, TARGETS)
    check_choice("cov", cov, COV_CHOICES)
    target, spread = "state" if of == "state" else "signal", "full" if of == "observation" or draws else cov
    problem.check_defined(verb, of, first)
    problem.undefined = []
    out = solve(problem, verb, target, spread, problem.precision, problem.threads, first=first)
    loglike = problem.corrected(out["loglike"]) if loglike is None else loglike
    effective: Any = None
    if draws is not None:
        gain, effective, shift, covs = reweighted(problem, target, draws, rng)
        shift, covs = (problem.unbatched(own[:, first:]) for own in (shift, covs))
        loglike, effective = loglike + gain, total(problem, problem.unbatched(effective))
        out["mean"], out["cov"] = unknown_where(np.isnan(out["mean"]), out["mean"] + shift, covs)
    if problem.failed.any():
        out = {name: np.where(problem.failed, np.nan, own.T).T for name, own in out.items()}
    origin = Origin(problem.linear, problem.given, target, first)
    found = GeneralizedEstimate(
        out["mean"], out.get("cov"), out.get("var"), total(problem, problem.unbatched(loglike)), origin
    )
    found.effective_sample_size = effective
    if of == "observation":
        parts = (problem.sizes, problem.shapes[:, None], problem.y)
        sizes, shapes, y = (problem.unbatched(np.broadcast_to(own, problem.y.shape)[:, first:]) for own in parts)
        of_observations(found, problem.law, sizes, shapes, None if verb == "predict" else y)
    return keep_only(found, cov)


@serves(forward.loglike, GeneralizedModel)
def _loglike(
    model: GeneralizedModel,
    y: Any,
    per_step: bool,
    u: Any,
    precision: Precision,
    threads: int | None,
    draws: int | None,
    rng: Any,
) -> float | Array:
    problem = GeneralizedProblem(model, y, u, 0, precision, threads)
    if per_step:
        if draws is not None:
            raise ValueError("each step's share comes from the filter, which draws do not correct")
        shares = np.empty(problem.rows())
        problem.run("loglike", {"step_loglike": shares}, precision, threads, functions=model._core())
        return problem.unbatched(shares)
    problem.go_to_mode(CLOSEST)
    found = np.empty(problem.series)
    problem.run("loglike", {"loglike": found}, precision, threads)
    gain = 0 if draws is None else reweighted(problem, None, draws, rng)[0]
    return total(problem, problem.unbatched(problem.corrected(found) + gain))


@serves(smoothing.smooth, GeneralizedModel)
def _smooth(
    model: GeneralizedModel,
    y: Any,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
    draws: int | None,
    rng: Any,
) -> GeneralizedEstimate:
    problem = GeneralizedProblem(model, y, u, 0, precision, threads)
    problem.go_to_mode(CLOSE)
    return _estimate(problem, "smooth", of, cov, draws=draws, rng=rng)


@serves(smoothing.impute, GeneralizedModel)
def _impute(
    model: GeneralizedModel, y: Any, u: Any, cov: Covariances, precision: Precision, threads: int | None
) -> GeneralizedEstimate:
    return _smooth(model, y, u, "observation", cov, precision, threads, None, None)


@serves(smoothing.viterbi, GeneralizedModel)
def _viterbi(model: GeneralizedModel, y: Any, u: Any, precision: Precision, threads: int | None) -> Array:
    return _smooth(model, y, u, "state", None, precision, threads, None, None).mean


@serves(forward.forecast, GeneralizedModel)
def _forecast(
    model: GeneralizedModel,
    y: Any,
    steps: int,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
    draws: int,
    rng: Any,
) -> GeneralizedEstimate:
    problem = GeneralizedProblem(model, y, u, whole_number("steps", steps), precision, threads)
    problem.go_to_mode(CLOSE)
    first = problem.steps - steps
    return _estimate(problem, "predict", of, cov, first=first, draws=None if draws is USUAL_DRAWS else draws, rng=rng)


def _one_step(
    verb: str,
    model: GeneralizedModel,
    y: Any,
    u: Any,
    of: Target,
    cov: Covariances,
    precision: Precision,
    threads: int | None,
) -> GeneralizedEstimate:
    problem = GeneralizedProblem(model, y, u, 0, precision, threads)
    return _estimate(problem, verb, of, cov, problem.go_along_filter(model))


for own in (forward.filter, forward.predict):
    serves(own, GeneralizedModel)(partial(_one_step, own.__name__))


@serves(drawing.simulate, GeneralizedModel)
def _simulate(
    model: GeneralizedModel, steps: int, size: Size, rng: Any, u: Any, precision: Precision, threads: int | None
) -> tuple[Array, Array]:
    linear, rng = model._linear, np.random.default_rng(rng)
    problem = Problem(linear, Data(np.broadcast_to(0.0, (1, whole_number("steps", steps), model.n_outputs))), u)
    problem.check_defined()
    silent = linear._with_stacks(obs_cov=np.zeros((1, 1, model.n_outputs, model.n_outputs)))
    states, signal = drawing.simulate(silent, steps, size, rng, u=u, precision=precision, threads=threads)
    sizes, shapes = variances(linear._layout.stacks["obs_cov"]), model._shapes(problem.series)[:, None]
    return states, laws.draw(model.distribution, signal, problem.unbatched(sizes), problem.unbatched(shapes), rng)


def _pseudo_observations(arguments: dict[str, Any]) -> GeneralizedEstimate:
    """As means and variances, so that those of a table's groups can be joined."""
    problem = GeneralizedProblem(arguments["model"], arguments["y"], arguments.get("u"), 0, "auto", None)
    problem.go_to_mode(CLOSE)
    origin = Origin(problem.linear, problem.given, "observation", 0)
    return GeneralizedEstimate(problem.cells, None, problem.pseudo.vars, np.zeros(problem.series), origin)


@serves(as_gaussian, GeneralizedModel)
@muted(IdentificationWarning)
def _as_gaussian(model: GeneralizedModel, y: Data) -> tuple[Model, Data]:
    arguments, linear = {"model": model, "y": y}, model._linear
    found = _pseudo_observations(arguments) if y.table is None else by_length(_pseudo_observations, arguments)
    cells, covs = found.mean, np.asarray(found.var)[..., None] * np.eye(model.n_outputs)
    data = replace(y, cells=cells, starts=None) if y.table is None else replace(y, cells=y.table.spread(cells)[None])
    return rebuild(linear._arguments() | {"obs_cov": covs[0] if y.count is None else covs}, linear._tolerances), data
