"""Carrying a pandas index on into the future."""

from typing import Any

import numpy as np

from .dates import as_dates, check_dates, date_step


def step_of(index: Any) -> Any:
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


def _dates_from(index: Any, count: int, step: Any) -> Any:
    """From its last on. Where the clocks skip or repeat one, it is the first moment at which they show it or more."""
    import pandas as pd

    options = {"periods": count, "freq": step, "name": index.name, "unit": index.unit}
    if index.tz is None or isinstance(step, pd.Timedelta | pd.offsets.Tick) and not isinstance(step, pd.offsets.Day):
        return pd.date_range(index[-1], **options)
    clock = pd.date_range(index[-1].tz_localize(None), **options)
    dates = clock.tz_localize(index.tz, nonexistent="shift_forward", ambiguous=np.ones(count, bool))
    return pd.DatetimeIndex(dates, freq="infer")


def relabel(index: Any, first: int, end: int) -> Any:
    """The labels of the steps from `first` up to `end`. Past its end the index is continued if it is regular, and
    otherwise the steps are numbered."""
    import pandas as pd

    if index is not None and end <= len(index):
        return index if (first, end) == (0, len(index)) else index[first:end]
    index = index if (dates := as_dates(index)) is None else dates
    step = None if index is None or len(index) == 0 else step_of(index)
    if step is None:
        return pd.RangeIndex(first, end)
    count = end - len(index) + 1
    if isinstance(index, pd.DatetimeIndex):
        future = _dates_from(index, count, step)
    elif isinstance(index, pd.TimedeltaIndex):
        future = pd.timedelta_range(index[-1], periods=count, freq=step, name=index.name)
    else:
        future = pd.Index([index[-1] + k * step for k in range(count)], name=index.name)
    return future[first - len(index) + 1 :] if first >= len(index) else index[first:].append(future[1:])


def _first_difference(ours: Any, theirs: Any) -> int | None:
    """Of two runs of dates that are equally long. A period matches any date in it, and a date with no zone any clock
    that shows it."""
    for _ in range(2):
        if hasattr(ours, "to_timestamp") and hasattr(theirs, "tz"):
            theirs = theirs.tz_localize(None).to_period(ours.freq)
        elif hasattr(ours, "tz") and ours.tz is None and hasattr(theirs, "tz"):
            theirs = theirs.tz_localize(None)
        ours, theirs = theirs, ours
    differs = np.asarray(ours != theirs)
    return int(np.argmax(differs)) if differs.any() else None


def find_stray_date(index: Any, future: Any) -> tuple[int, str] | None:
    """The first row of `future` whose date is not that of the step after `index`, and what it should be."""
    past, future = (None if isinstance(own, list) else as_dates(own) for own in (index, future))
    if past is None or future is None or not len(past) or not len(future):
        return None
    expected = relabel(past, len(past), len(past) + len(future))
    if as_dates(expected) is None:  # the past is not regular
        comparable = type(past) is type(future) and (getattr(past, "tz", 0) is None) == (
            getattr(future, "tz", 0) is None
        )
        return (0, f"after {past[-1]}") if comparable and future[0] <= past[-1] else None
    row = _first_difference(expected, future)
    return None if row is None else (row, str(expected[row]))


def check_future_dates(index: Any, future: Any, name: str) -> None:
    check_dates(future, False, name)
    if stray := find_stray_date(index, future):
        raise ValueError(
            f"row {stray[0]} of {name} has the date {future[stray[0]]}, but the forecast's is {stray[1]}: "
            "give the rows that follow y, or an array to go by position"
        )
