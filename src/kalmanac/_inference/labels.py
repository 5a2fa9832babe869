"""Carrying a pandas index on into the future."""

from typing import Any

import numpy as np

from .dates import as_dates, date_step


def _step_of(index: Any) -> Any:
    """What leads from each label to the next, or None if that is not always the same."""
    import pandas as pd

    if isinstance(index, pd.RangeIndex):
        return index.step
    if as_dates(index) is index:
        return date_step(index)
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
    index = index if (dates := as_dates(index)) is None else dates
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
