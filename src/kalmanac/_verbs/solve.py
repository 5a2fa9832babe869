"""Asking the core for moments, and wrapping them."""

import math
from typing import Any

import numpy as np

from .._arrays import Array, check_choice
from .._core._native import TARGETS
from .._memory import allocate, check_result
from .._model.circular import complex_covariances
from .destination import ANYWHERE, Destination
from .estimate import Estimate
from .options import COV_CHOICES
from .origin import Origin
from .problem import Problem

MOMENTS, SECOND_MOMENTS = ("mean", "cov", "var"), ("cov", "var", "lag_one")


def solve(
    problem: Problem,
    verb: str,
    of: str,
    cov: str | None,
    precision: str,
    threads: int | None,
    extras: tuple[str, ...] = (),
    into: Destination = ANYWHERE,
    **options: Any,
) -> dict[str, Array]:
    """The core's results by name, complex where the problem is, and with no series axis unless it has one."""
    check_choice("of", of, TARGETS)
    check_choice("cov", cov, COV_CHOICES)
    series, steps, n = problem.series, problem.steps, problem.n
    rows = (*problem.rows(options.get("first", 0)), n if of in ("state", "process_noise") else problem.p)
    shapes: dict[str, tuple[int, ...]] = {"loglike": (series,), "mean": rows}
    if cov == "full":
        shapes["cov"] = (*rows, rows[-1])
    elif cov == "diag":
        shapes["var"] = rows
    optional = {
        "lag_one": (series, max(steps - 1, 0), n, n),
        "white": (*rows[:-1], problem.p),
        "step_loglike": rows[:-1],
    }
    shapes |= {name: optional[name] for name in extras}
    if series > 1:  # before their gaps are compared
        check_result(math.prod(rows) + math.prod(shapes.get("cov", ())[1:]), "cov" in shapes)
    shared = verb != "backward" and "start" not in options and "later" not in options and problem.shares_gains()
    once = [name for name in SECOND_MOMENTS if name in shapes] if shared else []
    own_shapes = shapes | {name: (1, *shapes[name][1:]) for name in once}
    out = allocate(own_shapes) if into is ANYWHERE else _room_in(into, problem, verb, shapes, own_shapes)
    if once:
        problem.run(verb, out, precision, threads, of, series=1, **options)
    each = {name: result for name, result in out.items() if name not in once} if once else out
    problem.run(verb, each, precision, threads, of, shared=shared, **options)
    if problem.is_complex:
        out = {name: as_complex(name, result) for name, result in out.items()}
    for name in once:
        out[name] = np.broadcast_to(out[name], (series, *out[name].shape[1:]))
    if problem.is_packed:
        return {name: result if name == "loglike" else problem.of_steps(result) for name, result in out.items()}
    return out if problem.count is not None else {name: result[0] for name, result in out.items()}


def _room_in(
    into: Destination,
    problem: Problem,
    verb: str,
    shapes: dict[str, tuple[int, ...]],
    own_shapes: dict[str, tuple[int, ...]],
) -> dict[str, Array]:
    """The destination's own arrays and type, as far as the core can write them."""
    table = problem.data.table
    if problem.is_complex or verb not in ("predict", "filter", "smooth") or shapes.keys() - {"loglike", *MOMENTS}:
        return allocate(own_shapes)
    leading = (table.rows,) if table is not None and problem.is_packed else None
    into.check(
        {name: (*leading, *own[1:]) if leading else own[problem.count is None :] for name, own in shapes.items()}
    )
    dtype, out = np.float32 if into.single else float, {}
    for name, shape in own_shapes.items():
        is_in_order = shape == shapes[name] and not (leading and table is not None and table.places is not None)
        if is_in_order and (room := into.room(name, dtype, problem.cells, problem.inputs)) is not None:
            out[name] = room.reshape(shape)
    fresh = {name: shape for name, shape in own_shapes.items() if name not in (*out, "loglike")}
    return out | allocate(fresh, dtype) | {"loglike": np.empty(problem.series)}


def as_complex(name: str, result: Array) -> Array:
    if name in ("cov", "lag_one"):
        return complex_covariances(result)
    if name == "var":
        return result[..., ::2] + result[..., 1::2]
    if name == "white":
        return result.view(complex) / 2**0.5
    return result.view(complex) if name == "mean" else result


def total(problem: Problem, loglike: Array) -> float | Array:
    return float(loglike) if problem.count is None else loglike


def estimate(
    problem: Problem,
    verb: str,
    of: str,
    cov: str | None,
    precision: str,
    threads: int | None,
    lag_one: bool = False,
    **options: Any,
) -> Estimate:
    out = solve(problem, verb, of, cov, precision, threads, ("lag_one",) if lag_one else (), **options)
    origin = Origin(problem.model, problem.data, of, options.get("first", 0))
    return Estimate(
        out["mean"], out.get("cov"), out.get("var"), total(problem, out["loglike"]), origin, out.get("lag_one")
    )
