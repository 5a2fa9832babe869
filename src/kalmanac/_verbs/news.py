"""Which cells of a new release of the data moved an estimate (Bańbura and Modugno, 2014)."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import Array, check_choice
from .._data.columns import check_columns, columns_of
from .._data.data import Data, read_data
from .._data.dates import as_dates
from .._data.labels import relabel
from .._model.model import Model
from .._model.prior import Gaussian
from .._stored import stored
from .kinds import kind_of
from .options import Target
from .smoothing import smooth

# The cells of one batch of responses.
MOST_CELLS = 1 << 22
# How far past the data a date is looked for.
FARTHEST = 10_000


@stored("news")
@dataclass(frozen=True)
class News:
    """The change in an estimate of q quantities, split among the M cells that differ between two releases.

    Attributes
    ----------
    before, after : ndarray, shape (q,)
        The estimate from each release. The impacts add up to the difference.
    names : tuple
        Of the quantities.
    steps, outputs : ndarray of int, shape (M,)
        Where each cell is.
    kinds : ndarray of str, shape (M,)
        "release" for a new cell, "revision" for one that changed, and "withdrawal" for one that is gone.
    values, expected : ndarray, shape (M,)
        A new cell and its forecast from the revised earlier cells; or a cell's new and old value. For one that is
        gone, its forecast from the cells that stay, and its old value.
    weights : ndarray, shape (M, q)
    """

    before: Array
    after: Array
    names: tuple[Hashable, ...]
    steps: Array
    outputs: Array
    kinds: Array
    values: Array
    expected: Array
    weights: Array
    _data: Data = field(repr=False)

    @property
    def news(self) -> Array:
        """`values` less `expected`, shape (M,)."""
        return self.values - self.expected

    @property
    def impacts(self) -> Array:
        """Each cell's news times its weights, shape (M, q)."""
        return self.news[:, None] * self.weights

    def to_frame(self) -> Any:
        """Put it in a pandas DataFrame.

        Returns
        -------
        DataFrame
            A row for each (time, output), with its ``kind``, ``value``, ``expected`` and ``news``, and then its
            impact on each quantity, as ``<name>_impact``.
        """
        import pandas as pd

        data = self._data
        times = self.steps if data.index is None else data.index[self.steps]
        outputs = [f"y{i}" if data.outputs is None else data.outputs[int(i)] for i in self.outputs]
        columns = {"kind": self.kinds, "value": self.values, "expected": self.expected, "news": self.news}
        columns |= {f"{name}_impact": own for name, own in zip(self.names, self.impacts.T, strict=True)}
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays([times, outputs], names=["time", "output"]))


def _one_series(y: Any, model: Model, name: str) -> Data:
    data = read_data(y, model.n_outputs, name)
    if (data.count or 1) != 1 or model._layout.series not in (None, 1):
        raise ValueError(f"news is for one series, but {name} or the model has several")
    if (table := data.table) is not None and table.times is not None and table.grid is not None:
        import pandas as pd

        first = table.times[table.row_of_step[:1]]
        return Data(
            data.cells, index=pd.Index(np.r_[first, table.grid.after(first, data.steps - 1)[0]]), outputs=data.outputs
        )
    return Data(data.padded(), index=data.indexes()[0], outputs=data.outputs)


def _step_at(index: Any, steps: int, at: Any) -> int:
    if isinstance(at, int | np.integer) and (index is None or index.dtype.kind not in "iu" or at < 0):
        if at < -steps:
            raise ValueError(f"at={at} is before the data, which have {steps} steps")
        return int(at + steps * (at < 0))
    for more in (0, 100, FARTHEST) if index is not None else ():
        try:
            own = relabel(index, 0, steps + more)
            found = (own if (dates := as_dates(own)) is None else dates).get_loc(at)
        except (KeyError, TypeError, ValueError, OverflowError):
            continue
        return int(np.arange(len(own))[found].max())
    raise ValueError(f"at={at!r} is neither a step number nor a time of the data, or one that follows them")


def _weights(model: Model, cells: Array, places: tuple[Array, ...], step: int, of: Target, width: int) -> Array:
    """(M, q): the estimate is linear in the data, so a cell's weight is the response to a 1 there."""
    prior, blank = model._layout.gaussian_prior(), 0 * cells
    known = dict.fromkeys(("state_offset", "obs_offset", "state_input", "obs_input"))
    bare = model.replace(**known, prior=Gaussian(0, prior.cov, prior.diffuse))
    weights = np.zeros((len(places[0]), width), np.result_type(cells, complex if model._layout.is_complex else float))
    size = max(1, MOST_CELLS // (len(cells) * max(cells.shape[1], width)))
    for own in (slice(first, first + size) for first in range(0, len(weights), size)):
        ones = np.repeat(blank[None], len(weights[own]), 0)
        ones[np.arange(len(ones)), places[0][own], places[1][own]] = 1
        weights[own] = smooth(bare, ones, of=of, cov=None).mean[:, step]
    return weights


def news(model: Model, before: Any, after: Any, at: Any = -1, *, of: Target = "signal", u: Any = None) -> News:
    """Split the change in an estimate among the cells that were released or revised.

    Parameters
    ----------
    model : Model
    before, after : array_like of shape (T, p), DataFrame or Panel
        Two releases of one series. They start together, and `after` may be longer.
    at : int or label
        The step, or time, of the estimate. It may lie beyond the data; the default is their last.
    of : {"signal", "observation", "state"}
        What is estimated, as for `smooth`.
    u : array_like, optional
        The inputs, for all steps up to the last of the data and `at`.

    Returns
    -------
    News
    """
    if kind_of(model) is not Model:
        raise TypeError(f"news takes a Model first, such as fit.model, not a {type(model).__name__}")
    check_choice("of", of, ("signal", "observation", "state"))
    old, new = _one_series(before, model, "before"), _one_series(after, model, "after")
    check_columns(columns_of(old), columns_of(new))
    check_columns(model._columns, columns_of(new))
    longer, shorter = (new, old) if new.steps >= old.steps else (old, new)
    if old.index is not None and new.index is not None and not shorter.index.equals(longer.index[: shorter.steps]):
        raise ValueError(
            f"before and after must have the same times from their first on, but they start "
            f"{[*old.index[:2]]} and {[*new.index[:2]]}"
        )
    step = _step_at(longer.index, longer.steps, at)
    steps = max(longer.steps, step + 1, *model._layout.lengths.values())
    first, last = (
        np.pad(own.cells[0], ((0, steps - own.steps), (0, 0)), constant_values=np.nan) + np.float64(0)
        for own in (old, new)
    )
    kept, revised = np.where(np.isnan(last), np.nan, first), np.where(np.isnan(first), np.nan, last)
    start, end = (smooth(model, Data(own[None], outputs=longer.outputs), u=u, of=of, cov=None) for own in (first, last))
    parts = []
    # Each kind of change: its cells, the data that give their weights, and the cells' values and what was expected.
    for kind, changed, weighed, value, expected in (
        ("withdrawal", np.isnan(last) & ~np.isnan(first), first, kept, first),
        ("revision", (kept != revised) & ~np.isnan(kept), revised, revised, first),
        ("release", np.isnan(first) & ~np.isnan(last), last, last, revised),
    ):
        places = np.nonzero(changed)
        value, expected = (
            (smooth(model, own, u=u, of="observation", cov=None).mean if np.isnan(own[places]).any() else own)[places]
            for own in (value, expected)
        )
        parts.append(
            (
                *places,
                np.full(len(value), kind),
                value,
                expected,
                _weights(model, weighed, places, step, of, len(end.names)),
            )
        )
    cells = map(np.concatenate, zip(*parts, strict=True))
    return News(start.mean[step], end.mean[step], end.names, *cells, replace(longer, cells=longer.cells[:, :0]))  # type: ignore[call-arg, arg-type]
