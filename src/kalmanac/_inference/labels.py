"""Time labels: checking that rows are steps, and carrying an index on into the future. Only pandas data get here."""

import warnings
from typing import Any

import numpy as np

from .._warnings import warn


def check_dates(index: Any, steps_are_equal: bool) -> None:
    import pandas as pd

    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) or len(index) < 2:
        return
    if index.hasnans:
        raise ValueError(f"y's index has no date at row {np.argmax(index.isna())}")
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(f"y's dates are not in order: {index[row]} comes after {index[row - 1]}; use y.sort_index()")
    if not steps_are_equal:
        return
    if not index.is_unique:
        raise ValueError(
            f"y's index repeats {index[index.duplicated()][0]}, but the model takes an equal step after each row: "
            "combine the repeated rows"
        )
    if len(index) > 2 and _step_of(index) is None:
        warn(
            "y's dates are unevenly spaced, but the model takes an equal step after each row; if dates were skipped, "
            "put them back as gaps with y.asfreq(...) or y.reindex(...)"
        )


def _step_of(index: Any) -> Any:
    """What leads from each label to the next, or None if that is not always the same."""
    import pandas as pd

    if isinstance(index, pd.RangeIndex):
        return index.step
    if isinstance(index, pd.PeriodIndex):
        gaps = set(np.diff(index.asi8).tolist())
        return index.freq if not gaps else index.freq.base * gaps.pop() if len(gaps) == 1 else None
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frequency = index.freq
        if frequency is None and len(index) > 2:
            with warnings.catch_warnings(action="ignore"):  # of a change in the result's type; either will do
                frequency = index.inferred_freq
        if frequency is not None:
            return pd.tseries.frequencies.to_offset(frequency)
        if isinstance(index, pd.DatetimeIndex) and len(set(index.day)) == 1:  # as the 15th of each month
            months = set(np.diff(12 * index.year + index.month).tolist())
            if len(months) == 1 and 0 not in months:
                return pd.DateOffset(months=months.pop())
        return index[1] - index[0] if len(index) == 2 else None
    if index.dtype.kind not in "iuf" or len(index) < 2:
        return None
    gaps = np.diff(index.to_numpy(float))
    step = (index[-1] - index[0]) / len(gaps)
    if step == 0 or not np.allclose(gaps, step, rtol=1e-9, atol=0):
        return None
    return step if index.dtype.kind == "f" else int(step)


def relabel(index: Any, first: int, end: int) -> Any:
    """The labels of the steps from `first` up to `end`. Past its end the index is continued if it is regular, and
    otherwise the steps are numbered."""
    import pandas as pd

    if index is not None and end <= len(index):
        return index if (first, end) == (0, len(index)) else index[first:end]
    step = None if index is None or len(index) == 0 else _step_of(index)
    if step is None:
        return pd.RangeIndex(first, end)
    count = end - len(index) + 1
    if isinstance(index, pd.DatetimeIndex):
        future = pd.date_range(index[-1], periods=count, freq=step, name=index.name, unit=index.unit)
    elif isinstance(index, pd.TimedeltaIndex):
        future = pd.timedelta_range(index[-1], periods=count, freq=step, name=index.name)
    else:
        future = pd.Index([index[-1] + k * step for k in range(count)], name=index.name)
    return future[first - len(index) + 1 :] if first >= len(index) else index[first:].append(future[1:])
