"""Random draws from the model and from the posterior."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, whole_number
from .._data.data import Data
from .._memory import allocate
from .._model.model import Model
from .._model.shaking import shaken
from .kinds import AnyKind, P, serve, serves
from .options import NOT_GIVEN, Observe, Precision, Size
from .problem import Problem
from .solve import solve

# For more draws than this, one pass with square roots costs less than a smooth for each.
MOST_SMOOTHS = 8


def read_size(size: Size) -> tuple[int, ...]:
    return () if size is None else tuple(whole_number("size", n) for n in (size if isinstance(size, tuple) else [size]))


def _draw(
    problem: Problem, verb: str, widths: dict[str, int], size: Any, rng: Any, precision: str, threads: int | None
) -> list[Array]:
    shape, generator = read_size(size), np.random.default_rng(rng)
    leading = (problem.series, math.prod(shape))
    shapes: dict[str, tuple[int, ...]] = {name: (*leading, problem.steps, width) for name, width in widths.items()}
    out = allocate(shapes | {"seeds": (*leading, 2 * problem.n), "loglike": (problem.series,)})
    for name in (*widths, "seeds"):
        generator.standard_normal(out=out[name])
    problem.run(verb, out, precision, threads, "state" if verb == "sample" else "observation", draws=leading[1])
    if verb == "sample" and np.isneginf(out["loglike"]).any():
        which = "" if problem.count is None else f" of series {np.argmin(out['loglike'])}"
        raise ValueError(f"the model rules out the data{which} (the log-likelihood is -inf), so there is no posterior")
    draws = [np.moveaxis(out[name].view(complex) if problem.is_complex else out[name], 0, 1) for name in widths]
    return [array.reshape(shape + array.shape[1 + (problem.count is None) :]) for array in draws]


def simulate(
    model: AnyKind[Any, P],
    steps: int | ArrayLike = NOT_GIVEN,
    size: Size = None,
    rng: Any = None,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> tuple[P, Array]:
    """Draw states and observations from the model.

    Parameters
    ----------
    model : a model of any kind
        Its prior must not be flat.
    steps : int
        T. For a `ContinuousModel`, the times.
    size : int or tuple of int, optional
        How many independent draws. Their axes come first, before any series axis of the model.
    rng : Generator or seed, optional
    u, precision, threads
        As for `filter`.
    times, observe, unit
        As for `filter`.

    Returns
    -------
    states : ndarray, shape (..., T, n)
    observations : ndarray, shape (..., T, p)
    """
    return serve(simulate, locals())


@serves(simulate, Model)
def _simulate(
    model: Model, steps: int, size: Size, rng: Any, u: Any, precision: Precision, threads: int | None
) -> tuple[Array, Array]:
    if "prior_flat" in model._layout.stacks:
        raise ValueError(
            "a diffuse prior is flat, so no first state can be drawn from it: "
            'use model.replace(prior=ka.Gaussian(mean, cov)) or prior="stationary"'
        )
    zeros = Data(np.broadcast_to(0.0, (1, whole_number("steps", steps), model.n_outputs)))
    problem = Problem(model, zeros, u)
    widths = {"paths": problem.n, "observations": problem.p}
    states, observations = _draw(problem, "simulate", widths, size, rng, precision, threads)
    return states, observations


def sample(
    model: AnyKind[Any, Any],
    y: Any,
    size: Size = None,
    rng: Any = None,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    at: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> Array:
    """Draw whole state paths from their distribution given the data.

    Parameters
    ----------
    model, y, u, precision, threads
        As for `filter`.
    size : int or tuple of int, optional
        How many independent draws. Their axes come first, before any series axis.
    rng : Generator or seed, optional
    times, at, observe, unit
        As for `filter`.

    Returns
    -------
    ndarray, shape (..., T, n)
        NaN for a flat state that the data do not determine.
    """
    return serve(sample, locals())


def _smooth_shaken(problem: Problem, rng: np.random.Generator, precision: str, threads: int | None) -> dict[str, Array]:
    own = copy.copy(problem)
    layout = shaken(problem.model._layout, problem.series, problem.steps, problem.is_complex, rng)
    own.model = problem.model._twin(_layout=layout)
    return solve(own, "smooth", "state", None, precision, threads)


@serves(sample, Model)
def _sample(model: Model, y: Any, size: Size, rng: Any, u: Any, precision: Precision, threads: int | None) -> Array:
    problem = Problem(model, y, u)
    shape, rng = read_size(size), np.random.default_rng(rng)
    if precision != "careful" and problem.steps and 0 < math.prod(shape) <= MOST_SMOOTHS:
        draws = [_smooth_shaken(problem, rng, precision, threads) for _ in range(math.prod(shape))]
        if all(np.isfinite(draw["loglike"]).all() for draw in draws):
            paths = np.stack([draw["mean"] for draw in draws]) if len(draws) > 1 else draws[0]["mean"]
            return paths.reshape(shape + draws[0]["mean"].shape)
    return _draw(problem, "sample", {"paths": problem.n}, size, rng, precision, threads)[0]
