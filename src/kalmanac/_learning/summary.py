"""A fit as a table of text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import subscript
from .._verbs.forward import innovations
from .._verbs.kinds import is_served

MOST_ROWS = 60


class Text(str):
    """Shown as it reads, in a notebook too."""

    def __repr__(self) -> str:
        return str(self)


def _entries(values: dict[str, Any], leading: int) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        for place in np.ndindex(np.shape(value)[leading:]):
            yield name + subscript(place), np.asarray(value)[(..., *place)]


def _table(header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> list[str]:
    width = max([len(header[0]), *(len(row[0]) for row in rows)])
    lines = [
        f"{name:{width}}" + "".join(f"{cell:>14}" if isinstance(cell, str) else f"{cell:14.6g}" for cell in cells)
        for name, *cells in [header, *rows[:MOST_ROWS]]
    ]
    return lines + [f"... and {len(rows) - MOST_ROWS} more"] * (len(rows) > MOST_ROWS)


def _spread(fit: Any) -> list[str]:
    rows = [(name, *np.nanquantile(values, [0.05, 0.5, 0.95])) for name, values in _entries(fit.params, 1)]
    failed = [f"series {i}: {text}" for i, text in enumerate(fit.message) if text]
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

    pairs = zip(_entries(fit.params, each), _entries(fit._errors, each), strict=True)
    rows = [
        (name, own(value)[()], "fixed" if own(error) == 0 else "n/a" if np.isnan(own(error)) else own(error)[()])
        for (name, value), (_, error) in pairs
    ]
    lines = [
        f"{own(fit.nobs)} observations; " + (f"NOT CONVERGED: {own(fit.message)}" if own(fit.message) else "converged"),
        f"log-likelihood {own(fit.loglike):.4f}   AIC {own(fit.aic):.3f}   BIC {own(fit.bic):.3f}",
        "",
        *_table(("", "estimate", "std. error"), rows),
        *fit._lacking_errors(series if each else ()),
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
