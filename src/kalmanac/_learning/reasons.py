"""Why some of a fit's results are NaN, and the warnings that say so."""

from typing import Any

import numpy as np

from .._arrays import subscript
from .._warnings import IdentificationWarning, warn
from .flat_states import listed

CONSTANT = "y is constant, so it says nothing of the noise"


def warn_of(fit: Any, what: str, texts: list[str]) -> None:
    """From a text for each series, which is empty where all is well."""
    if some := [i for i, text in enumerate(texts) if text]:
        which = f"in {len(some)} of {len(texts)} series, such as series {fit._data.label_of(some[0])!r}, "
        warn(which * (len(texts) > 1) + what + texts[some[0]], IdentificationWarning)


def lacking_errors(fit: Any, series: Any, at_edges: bool = True) -> list[str]:
    """Why some standard errors are NaN; `series` is () unless each has its own."""
    if fit._observations is not None:
        return ["a fit from a Dask array has no standard errors"]
    if np.isnan(np.asarray(fit.loglike)[series]):
        return [f"it has no parameters: {fit.message[series]}"] * at_edges
    edge: list[object] = []
    loose: list[object] = []
    for name, errors in fit._errors.items():
        for place in map(tuple, np.argwhere(np.isnan(np.asarray(errors)[series]))):
            at_edge = fit._edges is not None and np.asarray(fit._edges[name])[series][place]
            (edge if at_edge else loose).append(name + subscript(place))
    unsure = ", or they are at the edge of their range" * (fit._edges is None)
    return [f"{listed(edge)} ended at the edge of the range, so there is no standard error"] * (
        at_edges and bool(edge)
    ) + [f"y does not determine {listed(loose)}{unsure}, so there is no standard error"] * bool(loose)


def warn_of_errors(fit: Any, at_edges: bool) -> None:
    if not np.ndim(fit.loglike):
        warn_of(fit, "", ["; ".join(lacking_errors(fit, (), at_edges))])
        return
    lacking = np.any([np.isnan(own).reshape(len(own), -1).any(1) for own in fit._errors.values()], axis=0)
    texts = ["; ".join(lacking_errors(fit, i, at_edges)) if own else "" for i, own in enumerate(np.ravel(lacking))]
    warn_of(fit, "", texts)


def warn_of_states(fit: Any) -> None:
    flagged = fit.message if np.ndim(fit.loglike) else [fit.message] * len(fit._unknown_states)
    warn_of(fit, "", ["" if said else text for text, said in zip(fit._unknown_states, flagged, strict=True)])


def explained(fit: Any, estimate: Any, what: str) -> Any:
    """With NaN for the series that could not be fitted, unless the answer is plain, and a reason for any NaN."""
    table = fit._data.table
    series = table.series_of_rows() if table is not None and estimate.mean.ndim == 2 else np.arange(len(fit._failed))
    if fit._failed.any():
        spread = "_var" if estimate.cov is None else "cov"
        vars(estimate)[spread] = own = np.array(getattr(estimate, spread))
        estimate.mean[fit._failed[series]] = own[fit._failed[series]] = np.nan
        for i in np.flatnonzero(fit._failed) if estimate._origin.target in ("observation", "signal") else ():
            cells = fit._data.series(int(i))  # which may have grown
            if fit.message[i] == CONSTANT and (np.fmin.reduce(cells) == (constant := np.fmax.reduce(cells))).all():
                estimate.mean[i], own[i] = constant, 0
    lacking = np.bincount(series, np.isnan(estimate.mean).reshape(len(series), -1).any(1), len(fit._failed)) > 0
    if lacking.any():
        other = "it depends on a flat state that y does not determine, or on a regressor that is NaN"
        reasons = [fit.message[i] if fit._failed[i] else own or other for i, own in enumerate(fit._unknown_states)]
        warn_of(fit, f"{what} NaN: ", [reason if own else "" for reason, own in zip(reasons, lacking, strict=True)])
    return estimate
