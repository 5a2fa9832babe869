"""A fit as a table of text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import subscript
from .._verbs.forward import innovations
from .._verbs.kinds import is_served
from .parts import regressions_in, with_states
from .reasons import lacking_errors

MOST_ROWS = 60


class Text(str):
    """Shown as it reads, in a notebook too."""

    def __repr__(self) -> str:
        return str(self)


def _entries(values: dict[str, Any], leading: int) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        for place in np.ndindex(np.shape(value)[leading:]):
            entry = np.asarray(value)[(..., *place)]
            for part in ("real", "imag") if np.iscomplexobj(entry) else ("",):
                yield f"{name}{subscript(place)}.{part}".rstrip("."), getattr(entry, part, entry)


def _table(header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> list[str]:
    width = max([len(header[0]), *(len(row[0]) for row in rows)])
    lines = [
        f"{name:{width}}" + "".join(f"{cell:>14}" if isinstance(cell, str) else f"{cell:14.6g}" for cell in cells)
        for name, *cells in [header, *rows[:MOST_ROWS]]
    ]
    return lines + [f"... and {len(rows) - MOST_ROWS} more"] * (len(rows) > MOST_ROWS)


def _learned(fit: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The coefficients have rows of their own."""
    return {name: own for name, own in values.items() if all(name != part.parameter for part in fit._parts)}


def _coefficient_spread(fit: Any) -> list[tuple[Any, ...]]:
    if not regressions_in(with_states(fit._parts)):
        return []
    pairs = zip(fit.coefficients.names, fit.coefficients.mean.T, strict=True)
    return [
        (name, *(np.nanquantile(own, [0.05, 0.5, 0.95]) if np.isfinite(own).any() else ["n/a"] * 3))
        for name, own in pairs
    ]


def _coefficient_rows(fit: Any, series: int | None) -> list[str]:
    if not regressions_in(with_states(fit._parts)):
        return []
    found = fit.coefficients
    if found.mean.ndim > 1 and len(found.mean) > 1 and series is None:
        return ["", *_table(("coefficient", "5%", "median", "95%"), _coefficient_spread(fit))]
    mean, std = (np.atleast_2d(own)[series or 0 if found.mean.ndim > 1 else 0] for own in (found.mean, found.std))
    rows = [
        (name, *(own if np.isfinite(own) else "n/a" for own in pair))
        for name, *pair in zip(found.names, mean, std, strict=True)
    ]
    return ["", *_table(("coefficient", "estimate", "std. error"), rows)]


def _title(fit: Any, series: int | None) -> list[str]:
    if "orders" not in fit._choices:
        return []
    p, d, q, *seasonal, period = fit._choices["orders"][series or 0 if np.ndim(fit.loglike) else 0].astype(int).tolist()
    return [f"ARIMA{p, d, q}" + f"{tuple(seasonal)}[{period}]" * bool(period)]


def _spread(fit: Any) -> list[str]:
    rows = [
        (name, *np.nanquantile(values, [0.05, 0.5, 0.95])) for name, values in _entries(_learned(fit, fit.params), 1)
    ]
    rows += _coefficient_spread(fit)
    labels = fit._data.labels()
    failed = [f"series {labels[i]!r}: {text}" for i, text in enumerate(fit.message) if text]
    head = f"{len(fit.message)} series, of which {len(fit.message) - len(failed)} converged"
    return [
        head,
        f"log-likelihood {np.nansum(fit.loglike):.4f}",
        "",
        *_table(("", "5%", "median", "95%"), rows),
        *failed[:5],
    ]


def summarise(fit: Any, series: int | None) -> str:
    each = not isinstance(fit.message, str)
    if each and series is None:
        return Text("\n".join(_spread(fit)))

    def own(value: Any) -> Any:
        return value[series] if each else value

    pairs = zip(*(_entries(_learned(fit, values), each) for values in (fit.params, fit._errors)), strict=True)
    rows = [
        (name, own(value)[()], "fixed" if own(error) == 0 else "n/a" if np.isnan(own(error)) else own(error)[()])
        for (name, value), (_, error) in pairs
        if own(error) != 0 or "candidates" not in fit._choices  # other series have higher orders
    ]
    lines = [
        *_title(fit, series),
        f"{own(fit.nobs)} observations; " + (f"NOT CONVERGED: {own(fit.message)}" if own(fit.message) else "converged"),
        f"log-likelihood {own(fit.loglike):.4f}   AIC {own(fit.aic):.3f}   BIC {own(fit.bic):.3f}"
        f"   AICc {own(fit.aicc):.3f}",
        "",
        *_table(("", "estimate", "std. error"), rows),
        *_coefficient_rows(fit, series),
        *lacking_errors(fit, series if each else ()),
        *filter(None, [fit._unknown_states[series or 0]]),
    ]
    if (
        fit._observations is None
        and is_served(innovations, fit.model)
        and (tests := fit.diagnostics())
        and own(tests.ljung_box).size == 1
    ):
        lines.append("")
        for title, statistic, p in (
            (f"Ljung-Box, {tests.autocorrelation.shape[-2]} lags", tests.ljung_box, tests.ljung_box_p),
            ("Jarque-Bera normality", tests.jarque_bera, tests.jarque_bera_p),
        ):
            lines.append(f"{title}: {own(statistic).item():.2f} (p = {own(p).item():.3f})")
    return Text("\n".join(lines))
