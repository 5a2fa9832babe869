"""What `backtest` returns."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._data.data import Data
from ..._stored import stored
from ..._verbs.estimate import Moments
from ..._verbs.plotting import as_text, label_dates, plottable, position_of


@stored("backtest")
class Backtest(Moments):
    """Forecasts of H steps from each of K origins. With many series, each array has a series axis first.

    Attributes
    ----------
    errors : ndarray, shape (..., K, H, p)
        What came, less its forecast. NaN where either is lacking.
    actual, mean, std : ndarray, shape (..., K, H, p)
        What came, the forecasts, and their standard deviations.
    origins : ndarray, shape (..., K)
        The step of each origin's last row; negative for a series that has none.
    message : str or list of str
        Why a series has no forecasts, or its fit did not converge; empty if all is well.
    """

    def __init__(
        self, data: Data, seen: Array, actual: Array, mean: Array, var: Array, messages: list[str], training: Data
    ) -> None:
        own: Any = 0 if data.count is None else slice(None)
        super().__init__(mean[own], None, var[own])
        self.actual, self.errors, self.origins, self.message = (
            actual[own],
            (actual - mean)[own],
            seen[own] - 1,
            messages[own],
        )
        self._data, self._training = data, training.unlabelled()

    def _of_each(self, array: Any) -> Array:
        return array[None] if self._data.count is None else array

    def scores(self, by: str | None = None, *, period: int = 1, probability: float = 0.95) -> dict[str, Any]:
        """Average the errors.

        Parameters
        ----------
        by : {None, "horizon", "series", "origin"}
            Keep this axis. The default averages over all three.
        period : int
            The MASE divides a series' errors by its mean absolute change over so many steps, before the first origin.
        probability : float
            That of the intervals whose coverage is counted.

        Returns
        -------
        dict
            ``mae``, ``rmse``, ``bias``, ``mase`` and ``coverage``. With several outputs each has a last axis for them.
        """
        check_choice("by", by, (None, "horizon", "series", "origin"))
        lag, errors = whole_number("period", period, 1), self._of_each(self.errors)
        axes = tuple(axis for axis, name in enumerate(("series", "origin", "horizon")) if name != by)

        def average(values: Array, axis: Any) -> Array:
            return np.where(is_known := np.isfinite(values), values, 0).sum(axis) / is_known.sum(axis)

        lower, upper = self.interval(probability)
        with np.errstate(all="ignore"):  # a series may have no errors, or no changes
            changes = self._training.per_series(lambda own: average(np.abs(own[:, lag:] - own[:, :-lag]), 1))
            found = {
                "mae": average(np.abs(errors), axes),
                "rmse": np.sqrt(average(errors**2, axes)),
                "bias": average(errors, axes),
                "mase": average(np.abs(errors) / changes[:, None, None], axes),
                "coverage": average(((lower <= self.actual) & (self.actual <= upper)) + 0 * errors, axes),
            }
        return {name: own if own.shape[-1] > 1 else own[..., 0] if by else own.item() for name, own in found.items()}

    def _names(self) -> list[Hashable]:
        return [f"y{i}" for i in range(self.mean.shape[-1])] if self._data.outputs is None else list(self._data.outputs)

    def _times_of(self, series: int) -> tuple[Any, Array]:
        """The labels of a series' rows, and their steps."""
        data, table = self._data, self._data.table
        if table is None:
            steps, index = np.arange(len(data.series(series))), data.indexes()[series]
            return steps if index is None else index, steps
        steps = np.flatnonzero(table.row_of_step[table.starts[series] : table.starts[series + 1]] >= 0)
        return steps if table.times is None else table.times[table.rows_of_series(series)], steps

    def to_frame(self) -> Any:
        """Put it in a pandas DataFrame, or for a Panel in a table of its own library.

        Returns
        -------
        DataFrame
            A row for each forecast of a row of y, with its series, ``time``, ``origin``, ``horizon``, ``actual``,
            ``mean``, ``std`` and ``error``. With several outputs the last four are there for each, as ``<name>_mean``.
        """
        data, table, origins = self._data, self._data.table, self._of_each(self.origins)[..., None]
        steps = origins + 1 + np.arange(self.mean.shape[-2])
        firsts = np.r_[0, data.lengths.cumsum()][:-1, None, None]
        is_kept = (origins >= 0) & (steps < data.lengths[:, None, None])
        if table is not None:
            is_kept &= table.row_of_step[np.where(is_kept, firsts + steps, 0)] >= 0
        series, origin, ahead = np.nonzero(is_kept)
        columns: list[tuple[Hashable, Array]] = [("horizon", ahead + 1)]
        for i, name in enumerate(names := self._names()):
            for key, own in {"actual": self.actual, "mean": self.mean, "std": self.std, "error": self.errors}.items():
                columns.append((f"{name}_{key}" if len(names) > 1 else key, self._of_each(own)[is_kept][:, i]))
        last, target = origins[series, origin, 0], steps[is_kept]
        if table is not None:
            if table.times is not None:
                latest = np.maximum.accumulate(np.where(table.row_of_step >= 0, np.arange(table.starts[-1]), 0))
                last, target = (
                    table.times[table.row_of_step[latest[table.starts[series] + own]]] for own in (last, target)
                )
            return table.frame([("origin", last), *columns], target, False, series, more_times=("origin",))
        import pandas as pd

        labels = [
            pd.Index(self._times_of(i)[0]) for i in range(len(data.lengths) if isinstance(data.index, list) else 1)
        ]
        labels = labels if isinstance(data.index, list) or data.starts is None else [pd.RangeIndex(data.steps)]
        every, shift = labels[0].append(labels[1:]), firsts[series, 0, 0] * (len(labels) > 1)
        named = {} if data.count is None else {"series": pd.Index(data.labels(), tupleize_cols=False)[series]}
        return pd.DataFrame(named | {"time": every[shift + target], "origin": every[shift + last]} | dict(columns))

    def plot(self, output: Hashable = 0, *, series: Hashable = 0, ax: Any = None) -> Any:
        """Draw the data, and the forecast from each origin. This needs matplotlib.

        Parameters
        ----------
        output, series : label or position
            Which to draw.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        import matplotlib.pyplot as plt

        column, own = position_of("output", output, self._names()), position_of("series", series, self._data.labels())
        labels, steps = self._times_of(own)
        times = steps if (found := plottable(labels)) is None else found
        ax = plt.subplots(figsize=(9, 3.6), layout="constrained")[1] if ax is None else ax
        origins, horizon = self._of_each(self.origins)[own], self.mean.shape[-2]
        shown = steps >= origins[0] - 2 * max(origins[-1] - origins[0] + horizon, 12)
        ax.plot(times[shown], self._data.series(own)[steps[shown], column], color="0.25", linewidth=1.2, label="data")
        for k, (origin, means) in enumerate(zip(origins, self._of_each(self.mean)[own], strict=True)):
            ahead = (steps > origin) & (steps <= origin + horizon) & (origin >= 0)
            style = {"color": "C0", "alpha": 0.6, "linewidth": 1, "markersize": 2, "label": None if k else "forecasts"}
            ax.plot(times[ahead], means[steps[ahead] - origin - 1, column], ".-", **style)
        ax.set_ylabel(as_text(self._names()[column]))
        ax.legend(fontsize="small")
        label_dates(ax)
        return ax

    def __repr__(self) -> str:
        origins, horizon = self.errors.shape[-3:-1]
        series = "" if self._data.count is None else f", for {self._data.count} series"
        return f"<Backtest of {origins} origins and {horizon} steps{series}>"
