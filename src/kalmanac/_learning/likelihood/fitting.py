"""Maximum likelihood."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._tables import is_pandas
from ..._verbs.options import Observe
from ..._warnings import AccuracyWarning, ConvergenceWarning, muted, warn
from ..lazy import Once
from ..optimise import standard_errors
from ..parts import Part
from ..progress import reporter
from ..reasons import CONSTANT, warn_of_errors, warn_of_states
from ..result import Fit
from .search import Effort, Found, Search


class Fittable(ABC):
    @abstractmethod
    def _search(self, y: Any, u: Any, each: bool, threads: int | None, options: dict[str, Any]) -> Search:
        """The `options` are those of the verbs that only some kinds of model take."""

    def _with_regressors(self, parts: tuple[Part, ...]) -> "Fittable":
        """With those that a fit's parts hold."""
        return self

    def _recipe(self) -> Any:
        """What a stored fit keeps of it, which comes back as the family itself."""
        return None

    def _refit(self, y: Any, parts: tuple[Part, ...], **options: Any) -> Fit:
        again = fit(self._with_regressors(parts), y, **options)
        again.family = self
        return again


def _owned_times(times: Any) -> Any:
    """As arrays or pandas indexes, which keep a zone, so that the fit can be saved."""
    if is_pandas(times) or hasattr(times, "get_indexer"):
        return sys.modules["pandas"].Index(times, copy=True)
    if isinstance(times, list | tuple) and any(np.ndim(own) for own in times[:1]):
        return [_owned_times(own) for own in times]
    return array.tolist() if (array := np.array(times)).dtype.kind == "O" else array


def open_search(
    verb: str, family: Any, y: Any, u: Any, each: bool, threads: int | None, times: Any, observe: Observe, unit: Any
) -> tuple[Search, dict[str, Any]]:
    """A family's search, and the options that its models' verbs need."""
    if not isinstance(family, Fittable):
        raise TypeError(
            f"{verb} takes components or a Family first, not a {type(family).__name__}"
            + "; for a Model, see ka.em" * (verb == "fit")
        )
    given = {
        "times": None if times is None else _owned_times(times),
        "observe": None if observe == "points" else observe,
        "unit": unit,
    }
    options = {name: value for name, value in given.items() if value is not None}
    search = family._search(y, u, each, None if threads is None else whole_number("threads", threads, 1), options)
    if search.data.count == 0:
        raise ValueError("y has no series")
    return search, options


def _named(search: Search, vectors: Array, filler: Any = None) -> dict[str, Any]:
    """From (N, k), with the parameters that are fixed. A `filler` stands for those."""
    named = search.space.named(vectors if search.each else vectors[0], filler)
    for name, value in search.fixed.items():
        own = value if filler is None else 0 * value
        named[name] = np.tile(own, (search.count,) + (1,) * np.ndim(own)) if search.each else own
    return named


def _stderr(search: Search, found: Found) -> dict[str, Any]:
    return _named(search, standard_errors(found.covs()), 0.0)


def _coefficient_cov(search: Search, found: Found) -> Array:
    own = np.r_[tuple(search.space.places[part.parameter] for part in search.parts if part.parameter)]
    return found.covs()[:, own][:, :, own]


def _report_failures(search: Search, messages: list[str]) -> None:
    if len(search.failures) == search.count and not (search.each and CONSTANT in search.failures.values()):
        raise ValueError("no series can be fitted; the first: " * search.each + search.failures[0])
    if failed := [i for i, message in enumerate(messages) if message]:
        which = f"{len(failed)} of {search.count} series did not converge; series {search.data.label_of(failed[0])!r}"
        warn(f"{which if search.each else 'it did not converge'}: {messages[failed[0]]}", ConvergenceWarning)


def fit(
    family: Fittable,
    y: Any,
    *,
    each: bool = False,
    u: Any = None,
    start: Mapping[str, Any] | None = None,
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
    start : dict, optional
        Parameters as in `Fit.params`. The search then climbs from there alone.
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
    if not tol >= 0:
        raise ValueError(f"tol must not be negative, but it is {tol!r}")
    effort, each = Effort(tol, whole_number("max_iter", max_iter), reporter(progress, "fit")), bool(each)
    search, options = open_search("fit", family, y, u, each, threads, times, observe, unit)
    with np.errstate(all="ignore"), muted(AccuracyWarning):  # a trial point may be absurd
        found = search.solve(effort, start)
    _report_failures(search, found.messages)
    values = found.values
    if search.failures:  # a series with no fit borrows another's coefficients, so that the model serves all the rest
        failed = np.isnan(found.loglike)
        values = np.where(failed[:, None], search.any_values() if failed.all() else values[failed.argmin()], values)
    result = Fit(
        model=search.fitted_model(values if each else values[0]),
        data=search.data,
        u=search.u,
        params=_named(search, found.values),
        stderr=Once(_stderr, search, found),
        free=search.free_count(),
        loglike=found.loglike if each else float(found.loglike[0]),
        message=found.messages if each else found.messages[0],
        parts=search.kept_parts(),
        edges=_named(search, found.edges, False),
        options=options,
        family=family,
        choices=search.choices,
        coefficient_cov=Once(_coefficient_cov, search, found) if any(part.parameter for part in search.parts) else None,
    )
    result._gains, result._known_coefficients = found.gains, found.coefficients
    if search.hides_states:
        warn_of_states(result)
    if found.is_blunt:
        warn_of_errors(result, at_edges=False)
    return result
