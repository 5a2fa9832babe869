"""Tests on a model's standardised one-step errors."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._data.data import Data
from .._stored import stored
from .._verbs.plotting import label_dates, plottable, position_of


@stored("diagnostics")
@dataclass(frozen=True)
class Diagnostics:
    """Tests of the standardised one-step errors. Each array has an entry for each output, after any series axis.
    A small p-value speaks against the model. Complex errors count as their real and imaginary parts.

    Attributes
    ----------
    standardized : ndarray, shape (..., T, p)
        For a Panel, (rows, p).
    autocorrelation : ndarray, shape (..., lags, p)
        From lag 1 on.
    ljung_box, ljung_box_p : ndarray, shape (..., p)
        The test of independence.
    jarque_bera, jarque_bera_p : ndarray, shape (..., p)
        The test of normality.
    """

    standardized: Array
    autocorrelation: Array
    ljung_box: Array
    ljung_box_p: Array
    jarque_bera: Array
    jarque_bera_p: Array
    _data: Data | None = field(default=None, repr=False)  # for its labels

    def plot(self, output: Hashable = 0, *, series: Hashable = 0) -> Any:
        """Draw the errors, their histogram, their quantiles and their autocorrelations. This needs matplotlib.

        Parameters
        ----------
        output, series : label or position
            Which to draw.

        Returns
        -------
        ndarray of Axes, shape (2, 2)
        """
        import matplotlib.pyplot as plt
        from scipy.special import ndtri

        data = self._data or Data(self.standardized.reshape(-1, *self.standardized.shape[-2:]))
        outputs, count = self.standardized.shape[-1], len(self.ljung_box.reshape(-1, self.standardized.shape[-1]))
        column = position_of(
            "output",
            output,
            range(outputs) if data.outputs is None or len(data.outputs) != outputs else [*data.outputs],
        )
        own = position_of("series", series, data.labels() if len(data.lengths) == count else range(count))
        which = (own, slice(None), column)[3 - self.autocorrelation.ndim :]
        if data.table is None:
            index = data.index[own] if isinstance(data.index, list) else data.index
            times = None if index is None else plottable(index)
            errors = self.standardized[which][: None if times is None else len(times)]
        else:
            rows = data.table.rows_of_series(own)
            errors, times = (
                self.standardized[rows, column],
                None if data.table.times is None else data.table.times[rows],
            )
        correlations = self.autocorrelation[which]
        seen, grid = np.sort(errors[np.isfinite(errors)]), np.linspace(-4, 4, 200)
        axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")[1]
        over_time, histogram, quantiles, lags = axes.flat
        over_time.plot(np.arange(len(errors)) if times is None else times, errors, linewidth=0.8)
        label_dates(over_time)
        over_time.set(title="Standardised errors", xlabel="step" if times is None else "time")
        histogram.hist(seen, bins="auto", density=True, alpha=0.6)
        histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi))
        histogram.set(title=f"Normality: p = {self.jarque_bera_p[which[:-2] + which[-1:]]:.2g}")
        quantiles.plot(ndtri((np.arange(len(seen)) + 0.5) / len(seen)), seen, ".", grid[25:-25], grid[25:-25])
        quantiles.set(title="Quantiles", xlabel="normal", ylabel="errors")
        lags.bar(np.arange(1, len(correlations) + 1), correlations, width=0.5)
        lags.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(max(1, len(seen))), color="0.5", alpha=0.2)
        lags.set(title=f"Autocorrelation: p = {self.ljung_box_p[which[:-2] + which[-1:]]:.2g}", xlabel="lag")
        return axes


def diagnose(errors: Array, data: Data, lags: int | None, fitted: Any) -> Diagnostics:
    """From standardised errors (..., T, p), or those of a table's rows. `fitted` degrees of freedom, for all series or
    for each, are taken from the Ljung-Box test."""
    longest, table = errors.shape[-2] if data.table is None else data.steps, data.table
    if lags is not None and whole_number("lags", lags, 1) >= longest:
        raise ValueError(f"lags must be fewer than the {longest} steps, not {lags}")
    typical = longest if table is None else int(np.median(data.lengths))
    lags = max(int(np.max(fitted)) + 1, min(24, typical // 5)) if lags is None else lags
    if table is None:
        return Diagnostics(
            errors.view(float) * 2**0.5 if np.iscomplexobj(errors) else errors, *_test(errors, lags, fitted), data
        )
    steps, fitted = (
        Data(table.spread(errors)[None], len(table.keys), table.starts),
        np.broadcast_to(fitted, len(table.keys)),
    )
    bands = [(series, _test(cells, lags, fitted[series])) for series, cells in steps.bands()]
    order = np.argsort(np.concatenate([series for series, _ in bands]))
    tests = (np.concatenate(parts)[order] for parts in zip(*(own for _, own in bands), strict=True))
    return Diagnostics(errors, *tests, data)  # type: ignore[call-arg, arg-type]


def _test(errors: Array, lags: int, fitted: Any) -> tuple[Array, Array, Array, Array, Array]:
    from scipy.special import chdtrc

    errors = errors.view(float) * 2**0.5 if np.iscomplexobj(errors) else errors
    seen = np.isfinite(errors)
    steps = errors.shape[-2]
    with np.errstate(all="ignore"):  # too few errors give NaN
        count = seen.sum(-2)
        centred = np.where(seen, errors - (np.where(seen, errors, 0).sum(-2) / count)[..., None, :], 0)
        second, third, fourth = ((centred**power).sum(-2) / count for power in (2, 3, 4))

        def lagged_sums(values: Array) -> Array:
            size = 1 << (steps + lags).bit_length()
            return np.fft.irfft(np.abs(np.fft.rfft(values, size, -2)) ** 2, size, -2)[..., 1 : lags + 1, :]

        correlations = lagged_sums(centred) / (count * second)[..., None, :]
        ljung_box = count * (count + 2) * (correlations**2 / lagged_sums(seen).round().clip(1)).sum(-2)
        jarque_bera = count * (third**2 / second**3 / 6 + (fourth / second**2 - 3) ** 2 / 24)
    p_values = chdtrc(np.maximum(1, lags - np.asarray(fitted))[..., None], ljung_box), chdtrc(2, jarque_bera)
    return correlations, ljung_box, p_values[0], jarque_bera, p_values[1]
