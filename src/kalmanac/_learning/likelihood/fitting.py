"""Maximum likelihood."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._tables import is_pandas
from ..._verbs.options import Observe
from ..._warnings import AccuracyWarning, ConvergenceWarning, muted, warn
from ..optimise import Ascent, curvatures, maximise, probe, standard_errors
from ..progress import reporter
from ..result import CONSTANT, Fit
from .nesting import rise_above
from .parameters import TINY_STEP
from .search import Fittable, Search

# What a further step may promise, in log-likelihood, at a point that counts as the top.
CONVERGED = 1e-4
# Where, in its coordinate, a variance is near enough to zero to try zero itself.
NEAR_ZERO = 0.1
# A summit with this variance in some coordinate may be a ridge.
BLUNT = 100


def _settle_on_zeros(search: Search, best: Ascent) -> None:
    near = search.space.is_variance & ((np.abs(best.points) < NEAR_ZERO) | search.starts_blindly)
    for i in np.flatnonzero(near.any(0)):
        rows = np.flatnonzero(near[:, i])
        trials = best.points[rows]
        trials[:, i] = 0
        values = search.loglikes(trials, best.problems[rows])
        kept = values >= best.values[rows] - 1e-9 - 1e-13 * np.abs(best.values[rows])
        best.points[rows[kept]], best.values[rows[kept]] = trials[kept], values[kept]


def _stderr(search: Search, best: Ascent) -> dict[str, Any]:
    k = search.space.size
    errors = np.full((search.count, k), np.nan)
    if k and len(best.points):
        information = curvatures(search.evaluate, best.points, best.problems)
        jacobians = search.values(best.points[:, None] + 1j * TINY_STEP * np.eye(k), best.problems).imag / TINY_STEP
        errors[best.problems] = standard_errors(information, jacobians, search.space.at_edge(best.points))
    named = search.space.named(errors if search.each else errors[0])
    return named | _zeros_for_fixed(search)


def _fixed(search: Search) -> dict[str, Any]:
    shape = (search.count,) if search.each else ()
    return {
        name: np.tile(value, shape + (1,) * np.ndim(value)) if shape else value for name, value in search.fixed.items()
    }


def _zeros_for_fixed(search: Search) -> dict[str, Any]:
    return {name: 0 * value for name, value in _fixed(search).items()}


def _climb(search: Search, tol: float, max_iter: int, report: Callable[[float], None]) -> tuple[Ascent, Array]:
    points, problems = search.starts()
    usable = ~np.isin(problems, list(search.failures))
    starts = Ascent(points[usable], problems[usable], *search.evaluate(points[usable], problems[usable]))
    starts = starts.where_finite()
    for problem in np.setdiff1d(np.arange(search.count), starts.problems):
        search.failures.setdefault(int(problem), f"there is no likelihood at the start: {search.last_error}")
    if not search.space.size or not len(starts.points):
        return starts, np.zeros(len(starts.points))
    best, promise = maximise(search.evaluate, starts, tol, max_iter, report)
    for _ in range(3 if search.starts_blindly and max_iter else 0):
        rows, points = probe(search.loglikes, best)
        if not len(rows):
            break
        restart = Ascent(points, best.problems[rows], *search.evaluate(points, best.problems[rows]))
        better, promise[rows] = maximise(search.evaluate, restart, tol, max_iter, lambda done: None)
        best.put(rows, better)
    if max_iter and (nested := search.nested(best)):
        rise_above(search, nested, best, promise, tol, max_iter)
    _settle_on_zeros(search, best)
    return best, promise


def _explain(search: Search, best: Ascent, promise: Array, max_iter: int, tol: float) -> Array:
    """Why each problem did not converge, or an empty string."""
    messages = np.full(search.count, "", object)
    rising = ~(promise <= max(tol, CONVERGED))
    for problem, left in zip(best.problems[rising], promise[rising], strict=True):
        messages[problem] = (
            f"the log-likelihood was still rising (by about {left:.2g}) when the search ran out of its "
            f"max_iter={max_iter} iterations or found no step that helps"
        )
    for problem in best.problems[search.fits_exactly(best.points, best.problems)]:
        messages[problem] = "the model fits y exactly, so the likelihood grows without bound as the variances shrink"
    for problem, reason in search.flags.items():
        messages[problem] = "; ".join(filter(None, (messages[problem], reason)))
    for problem, reason in search.failures.items():
        messages[problem] = reason
    return messages


def _owned_times(times: Any) -> Any:
    """As arrays or pandas indexes, which keep a zone, so that the fit can be saved."""
    if is_pandas(times) or hasattr(times, "get_indexer"):
        return sys.modules["pandas"].Index(times, copy=True)
    if isinstance(times, list | tuple) and any(np.ndim(own) for own in times[:1]):
        return [_owned_times(own) for own in times]
    return array.tolist() if (array := np.array(times)).dtype.kind == "O" else array


def fit(
    family: Fittable,
    y: Any,
    *,
    each: bool = False,
    u: Any = None,
    max_iter: int = 200,
    tol: float = 1e-9,
    threads: int | None = None,
    progress: bool | Callable[[float], object] = False,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> Fit:
    """Find the parameters of greatest exact likelihood.

    Parameters
    ----------
    family : components or Family
        Such as ``trend() + seasonal(12) + noise()``, from `kalmanac.components`.
    y, u, threads
        As for `filter`.
    each : bool
        Give each series its own parameters; by default they share one set. A series that cannot be fitted then has NaN
        for them, and its reason in `Fit.message`.
    max_iter : int
        The most steps of each stage of the search.
    tol : float
        Stop when a step promises to raise the log-likelihood by less.
    progress : bool or callable
        Draw a bar on standard error, or call this with the share that is done.
    times, observe, unit
        For a family of continuous models: as for `filter`.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        With the reason, if it did not converge.
    IdentificationWarning
        If the data do not determine some states or parameters.
    """
    if not isinstance(family, Fittable):
        raise TypeError(
            f"fit takes components or a Family first, not a {type(family).__name__}; for a Model, see ka.em"
        )
    if not tol >= 0:
        raise ValueError(f"tol must not be negative, but it is {tol!r}")
    max_iter = whole_number("max_iter", max_iter)
    given = {
        "times": None if times is None else _owned_times(times),
        "observe": None if observe == "points" else observe,
        "unit": unit,
    }
    options = {name: value for name, value in given.items() if value is not None}
    search = family._search(y, u, each, None if threads is None else whole_number("threads", threads, 1), options)
    if search.data.count == 0:
        raise ValueError("y has no series")
    if each or not search.failures:
        with np.errstate(all="ignore"), muted(AccuracyWarning):  # a trial point may be absurd
            best, promise = _climb(search, tol, max_iter, reporter(progress, "fit"))
    if len(search.failures) == search.count and not (each and CONSTANT in search.failures.values()):
        raise ValueError(
            ("no series can be fitted; the first: " if each else "") + search.failures[min(search.failures)]
        )

    values, loglike = np.full((search.count, search.space.size), np.nan), np.full(search.count, np.nan)
    values[best.problems], loglike[best.problems] = search.values(best.points, best.problems), best.values
    messages = _explain(search, best, promise, max_iter, tol)
    if len(failed := np.flatnonzero(messages != "")):
        which = (
            f"{len(failed)} of {search.count} series did not converge; series {failed[0]}"
            if each
            else "it did not converge"
        )
        warn(f"{which}: {messages[failed[0]]}", ConvergenceWarning)
    # A series with no fit borrows another's coefficients, so that the model serves all the rest.
    spare = values[best.problems[0]] if len(best.problems) else search.any_values()
    model = search.model(np.where(np.isnan(values), spare, values) if each else values[0])
    edges = np.zeros(values.shape, bool)
    edges[best.problems] = search.space.at_edge(best.points)
    result = Fit(
        model=model,
        data=search.data,
        u=search.u,
        params=search.space.named(values if each else values[0]) | _fixed(search),
        stderr=partial(_stderr, search, best),
        free=search.space.size,
        loglike=loglike if each else float(loglike[0]),
        message=list(messages) if each else messages[0],
        parts=search.parts,
        edges=search.space.named(edges if each else edges[0]) | _zeros_for_fixed(search),
        options=options,
    )
    search.check_result(model)
    if search.hides_states:
        result._warn_of_states()
    if (best.variances > BLUNT).any():
        result._warn_of_errors(at_edges=False)
    return result
