"""What the estimating verbs return."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._data.labels import relabel
from .._data.times import read_times
from .._model.covariance import variances
from .._stored import fill, stored
from .origin import Origin
from .plotting import plot_estimate, position_of


@stored("moments")
class Moments:
    """The mean (..., q) and covariance (..., q, q) of some Gaussian quantities."""

    def __init__(self, mean: Array, cov: Array | None, var: Array | None = None) -> None:
        self.mean, self.cov, self._var = mean, cov, var

    def __repr__(self) -> str:
        return f"Moments(mean={self.mean!r}, std={self.std!r})"

    @property
    def var(self) -> Array | None:
        """The variances, shape (..., q); None if ``cov=None``."""
        return self._var if self.cov is None else variances(self.cov)

    @property
    def std(self) -> Array | None:
        """The standard deviations, shape (..., q); None if ``cov=None``."""
        var = self.var
        return None if var is None else np.sqrt(var)

    def interval(self, probability: float = 0.95) -> tuple[Array, Array]:
        """Give the central interval that holds each quantity with this probability.

        Parameters
        ----------
        probability : float
            Between 0 and 1.

        Returns
        -------
        lower, upper : ndarray, shape (..., q)
            Infinite where the quantity is unknown. For a complex one, the corners of a square whose sides are the
            intervals of the real and the imaginary part.
        """
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, as 0.95 does, not {probability!r}")
        std = self.std
        if std is None:
            raise ValueError('this estimate has no variances: ask for cov="diag" or "full"')
        return self._tails((1 - probability) / 2, std)

    def _tails(self, level: float, std: Array) -> tuple[Array, Array]:
        """The points with this probability below, and above."""
        from statistics import NormalDist

        reach, centre = -NormalDist().inv_cdf(level) * std, np.where(np.isinf(std), 0, self.mean)
        if np.iscomplexobj(centre):
            reach = np.repeat(reach / np.sqrt(2), 2, axis=-1).view(complex)
        return centre - reach, centre + reach


@stored("estimate")
class Estimate(Moments):
    """Gaussian estimates of q quantities at T steps. With many series, each array has a series axis first.

    A quantity that the data do not determine, under a flat prior, has mean NaN, variance inf and covariances NaN.

    Attributes
    ----------
    mean : ndarray, shape (..., T, q)
    cov : ndarray, shape (..., T, q, q), or None
        None unless ``cov="full"``. Where all series have the same, it is a read-only view of one copy.
    loglike : float or ndarray, shape (N,)
        The log-likelihood of the data.
    lag_one_cov : ndarray, shape (..., T - 1, n, n), or None
        ``Cov(x[t+1], x[t])`` given all the data, from ``smooth(lag_one=True)``.
    rejected : ndarray of bool, shape (..., T), or None
        From `Stream.extend`: the rows that its gate turned away.
    guarded : ndarray of bool, shape (T,), or None
        From `AdaptiveFilter.extend`: the steps at which it had no sound estimates.
    """

    guarded: Array | None = None

    def __init__(
        self,
        mean: Array,
        cov: Array | None,
        var: Array | None,
        loglike: float | Array,
        origin: Origin,
        lag_one_cov: Array | None = None,
    ) -> None:
        super().__init__(mean, cov, var)
        self.loglike, self.lag_one_cov, self._origin = loglike, lag_one_cov, origin
        self.rejected: Array | None = None

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The labels of the last axis: the model's states or the data's columns, or else x0, x1, ... or y0, y1, ..."""
        origin = self._origin
        of_states = origin.target in ("state", "process_noise")
        labels = origin.model.states if of_states else origin.data.outputs
        if labels is None:
            return tuple(f"{'x' if of_states else 'y'}{i}" for i in range(self.mean.shape[-1]))
        return tuple(labels)

    @property
    def index(self) -> Any:
        """The labels of the time axis: a pandas index if the data had one, and otherwise the step numbers.

        For a list of pandas series whose dates differ it is a list, with an index for each. For a Panel it is
        an array: each row's time, or those (N, steps) of a forecast.
        """
        if self._origin.labels is not None:
            return self._origin.labels
        if (table := self._origin.data.table) is not None:
            if self.mean.ndim == 3:
                return table.future_times(self.mean.shape[1])
            steps = np.arange(table.starts[-1]) - table.starts[:-1].repeat(np.diff(table.starts))
            return table.of_rows(steps) if table.times is None else table.times
        index, first = self._origin.data.index, self._origin.first
        end = first + self.mean.shape[-2]
        if index is None:
            return np.arange(first, end) + self._origin.data.offsets[1]
        if not isinstance(index, list):
            return relabel(index, first, end)
        if all(own is not None for own in index):
            longest = max(index, key=len)
            if all(own.equals(longest[: len(own)]) for own in index):
                return relabel(longest, first, end)
        return [relabel(own, first, end if first else _rows(own, end)) for own in index]

    def _columns(self) -> list[tuple[Hashable, Array]]:
        columns = [(name, self.mean[..., i]) for i, name in enumerate(self.names)]
        if (std := self.std) is not None:
            columns += [(f"{name}_std", std[..., i]) for i, name in enumerate(self.names)]
        return columns

    def _series_names(self) -> Sequence[Hashable]:
        data = self._origin.data
        return range(len(self.mean)) if data.names is None and data.table is None else data.labels()

    def to_frame(self) -> Any:
        """Put the estimate in a pandas DataFrame, or for a Panel in a table of its own library.

        Returns
        -------
        DataFrame
            A row for each step; with many series, for each (series, step). Each quantity's mean is in a column with its
            name, and its standard deviation in ``<name>_std``. Those of a Panel follow its id and time columns.
        """
        if (table := self._origin.data.table) is not None:
            if self.mean.ndim == 2:
                return table.frame(self._columns())
            by_grid = self._origin.labels is None
            times = self.index if by_grid else np.broadcast_to(read_times(self.index), self.mean.shape[:2])
            return table.frame(self._columns(), times, by_grid)
        import pandas as pd

        index, columns = self.index, self._columns()
        rows: Any = slice(None)
        if self.mean.ndim == 3:
            names = pd.Index(self._series_names(), tupleize_cols=False)
            if isinstance(index, list):
                lengths = np.array([len(own) for own in index])
                rows = (np.arange(self.mean.shape[1]) < lengths[:, None]).ravel()
                times = index[0].append(index[1:])
                index = pd.MultiIndex.from_arrays([names.repeat(lengths), times])
            else:
                times = pd.Index(index)
                index = pd.MultiIndex.from_product([names, times])
            index.names = ["series", "time" if times.name is None else times.name]
        frame = pd.DataFrame({i: values.ravel()[rows] for i, (_, values) in enumerate(columns)}, index=index)
        return frame.set_axis([name for name, _ in columns], axis=1)

    def plot(self, names: Any = None, *, series: Hashable = 0, probability: float = 0.95, ax: Any = None) -> Any:
        """Draw each quantity's mean and band, and the data where they measure it. This needs matplotlib.

        Parameters
        ----------
        names : label or position, or a list of them, optional
            The quantities to draw. The default is all of them, up to twelve.
        series : label or position
            Which of many series to draw.
        probability : float
            That of the band.
        ax : Axes, or one for each quantity, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Axes, or an array of them for several quantities
        """
        if self._origin.data.table is not None:
            return self._of_one_series(position_of("series", series, self._series_names())).plot(
                names, probability=probability, ax=ax
            )
        return plot_estimate(self, names, series, probability, ax)

    def _of_one_series(self, series: int) -> "Estimate":
        """Of a Panel's, as a Gaussian estimate at that series' times."""
        origin, table = self._origin, self._origin.data.table
        assert table is not None
        steps = np.arange(table.starts[series], table.starts[series + 1])
        steps, rows = steps[table.row_of_step[steps] >= 0], table.row_of_step[steps][table.row_of_step[steps] >= 0]
        times = steps - table.starts[series] if table.times is None else table.times[rows]
        data = Data(origin.data.cells[:, steps], index=times, outputs=origin.data.outputs)
        own: Any = rows if self.mean.ndim == 2 else series
        labels = times if self.mean.ndim == 2 else self.index[series] if origin.labels is None else origin.labels
        var = None if self.var is None else self.var[own]
        return Estimate(self.mean[own], None, var, np.nan, Origin(origin.model, data, origin.target, 0, labels))

    def _fields(self) -> dict[str, Any]:
        """Pickling would copy a shared covariance for each series."""
        fields, shapes = dict(vars(self)), {}
        for name in ("cov", "_var", "lag_one_cov"):
            if isinstance(array := fields[name], np.ndarray) and array.size and array.strides[0] == 0:
                fields[name], shapes[name] = array[0], array.shape
        return fields | {"shared": shapes}

    @classmethod
    def _from_fields(cls, shared: dict[str, tuple[int, ...]], **fields: Any) -> Self:
        views = {name: np.broadcast_to(fields[name], shape) for name, shape in shared.items()}
        return fill(object.__new__(cls), fields | views)

    def __repr__(self) -> str:
        kept = "covariances" if self.cov is not None else "variances" if self._var is not None else "no variances"
        return f"<{type(self).__name__} of {self._origin.target}: mean of shape {self.mean.shape}, {kept}>"


@stored("innovations")
class Innovations(Estimate):
    """One-step prediction errors, in `mean`, and their covariances.

    Attributes
    ----------
    standardized : ndarray, shape (..., T, p)
        Each cell's error given the past and the earlier cells of its row, over its deviation: independent standard
        normal numbers if the model is right. NaN where the cell is missing, is determined by earlier cells, or is
        spent on a flat state.
    """

    standardized: Array

    @property
    def errors(self) -> Array:
        """``y[t]`` less its prediction from ``y[:t]``, shape (..., T, p). The same as `mean`."""
        return self.mean

    def _columns(self) -> list[tuple[Hashable, Array]]:
        standardized = [(f"{name}_standardized", self.standardized[..., i]) for i, name in enumerate(self.names)]
        return [*super()._columns(), *standardized]


def unknown_where(is_unknown: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Moments with these quantities (..., q) marked as the core marks them."""
    marks = np.where(np.eye(mean.shape[-1]), np.inf, np.nan)
    return np.where(is_unknown, np.nan, mean), np.where(is_unknown[..., None] | is_unknown[..., None, :], marks, cov)


def _rows(index: Any, steps: int) -> int:
    return steps if index is None else len(index)
