"""How often a series should be differenced."""

import numpy as np

from .._arrays import Array
from .._core._native import split_season

# Wang, Smith and Hyndman's threshold, and the 5% point of Kwiatkowski, Phillips, Schmidt and Shin's test.
STRONG_SEASON, KPSS_LIMIT = 0.64, 0.463


def seasonal_strength(series: Array, period: int) -> float:
    """The season's share of what the trend leaves."""
    season, trend = split_season(np.ascontiguousarray(series), period)
    return float(1 - np.var(series - trend - season) / np.var(series - trend))


def kpss(series: Array) -> float:
    """The statistic against a series that is stationary about a level. Its long-run variance has Bartlett's weights."""
    errors, count = series - series.mean(), len(series)
    lags = int(3 * np.sqrt(count) / 13)
    windows = np.convolve(errors, np.ones(lags + 1))
    return float(np.sum(errors.cumsum() ** 2) / count / (windows @ windows / (lags + 1)))


def choose_differences(
    y: Array, regressors: Array, period: int, d: int | None, seasonal_d: int | None, most: int
) -> tuple[int, int]:
    """(d, D), with at most `most` in all, for a series (T,) less its regressors (T, k). Those that are given stay."""
    steps = np.flatnonzero(~np.isnan(y))
    values = y[steps] / np.abs(y[steps]).max()
    if regressors.size:
        design = np.c_[np.ones(len(steps)), regressors[steps] - regressors[steps].mean(0)]
        design /= np.abs(design).max(0).clip(1e-300)
        values = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    filled, series = np.interp(np.arange(steps[0], steps[-1] + 1), steps, values), np.full(steps[-1] + 1, np.nan)
    series[steps] = values

    def varies(own: Array) -> bool:
        return len(own) > 2 and np.ptp(own) > 1e-12

    if seasonal_d is None:
        can = period > 1 and len(filled) > 2 * period and (d or 0) < most and varies(np.diff(filled))
        seasonal_d = int(can and seasonal_strength(filled, period) > STRONG_SEASON)
    if d is None:
        d, series = 0, series[period:] - series[:-period] if seasonal_d else series
        while d < min(2, most - seasonal_d) and varies(seen := series[~np.isnan(series)]) and kpss(seen) > KPSS_LIMIT:
            d, series = d + 1, np.diff(series)
    return d, seasonal_d
