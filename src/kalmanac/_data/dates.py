"""Checking that rows with dates are the model's steps. Only pandas data get here."""

import re
from collections.abc import Set
from typing import Any

import numpy as np

from .._warnings import warn

DAY = np.timedelta64(1, "D")
# Text with a year in it, or like 3/4/25 or Mar-25.
DATE_LIKE = re.compile(r"(?<!\d)[12]\d{3}(?!\d)|\b\d\d?([-/.])\d\d?\1\d\d\b|^[A-Z][a-z]{2}[- ]\d\d$")
# Whole numbers that count as years; and those that may spell a month or a day, as 202401 does.
YEARS, SPELT_DATES = range(1000, 2300), range(100_001, 23_000_000)


def _may_be_date(label: Any) -> bool:
    return isinstance(label, str) and not label.isdigit() and bool(DATE_LIKE.search(label))


def as_dates(index: Any) -> Any:
    """A DatetimeIndex, PeriodIndex or TimedeltaIndex of what the index holds in any form, or None."""
    if index is None:
        return None
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if isinstance(index, pd.MultiIndex):  # the long form, with several series one after another
        levels = (as_dates(index.get_level_values(i)) for i in range(index.nlevels))
        return next((level for level in levels if level is not None), None)
    if index.dtype.kind in "biufc" or not len(index):
        return None
    if index.dtype.kind == "m" or index.inferred_type == "timedelta":
        return pd.TimedeltaIndex(index.astype(object))
    if not (_may_be_date(index[0]) or hasattr(index[0], "toordinal")):
        return None
    dates = pd.DatetimeIndex(pd.to_datetime(index.astype(object), utc=True, format="ISO8601", errors="coerce"))
    if dates.isna().mean() > 0.1:  # below that a stray label, such as a total's, is a missing date
        return None
    return dates.tz_convert(pd.Timestamp(index[np.argmin(dates.isna())]).tz)  # offsets may change with the season


def has_equal_steps(varying: Set[str]) -> bool:
    """Of a model in which these coefficients vary in time."""
    return varying.isdisjoint({"transition", "process_cov"})


def check_dates(index: Any, steps_are_equal: bool, name: str = "y") -> None:
    """Of one index, None, or a list of those."""
    checked = None
    for own in index if isinstance(index, list) else [index]:
        if own is not None and len(own) > 1 and not (checked is not None and own.equals(checked)):
            _check_index(checked := own, steps_are_equal, name)


def _are_years(numbers: Any) -> bool:
    return bool(numbers.dtype.kind in "iuf" and YEARS.start <= numbers.min() and numbers.max() < YEARS.stop)


def _check_levels(index: Any, steps_are_equal: bool, name: str) -> None:
    """Of several levels with no dates. Years with their months or quarters are one series."""
    varying = [level for level in map(index.get_level_values, range(index.nlevels)) if level.nunique() > 1]
    if len(varying) == 1:
        _check_labels(varying[0], steps_are_equal, name)
    elif varying and _are_years(varying[0]) and len(varying) == 2:
        _check_labels(varying[0], False, name)
    elif varying:
        message = (
            f"{name}'s index has the levels {list(index.names)}, so its rows seem to be of several series, and not the "
            f"steps of one: give each series a column with {name}.unstack(...), or if they are one, drop the index"
        )
        if any(level.dtype.kind not in "iuf" for level in varying):
            raise ValueError(message)
        warn(message)


def _check_labels(index: Any, steps_are_equal: bool, name: str) -> None:
    """Of an index that is not dates. Numbers that have no name, and are not years, only count the rows."""
    import pandas as pd

    if index.dtype.kind not in "iuf":
        if _may_be_date(index[0]):
            warn(f"{name}'s index has dates as text, such as {index[0]!r}, so they go unchecked: use pd.to_datetime")
            return
        if pd.isna(pd.to_numeric(index[:1].astype(object), errors="coerce")[0]):
            return
        index = pd.Index(pd.to_numeric(index.astype(object), errors="coerce"), name=index.name)
    if (isinstance(index, pd.RangeIndex) and index.step > 0) or index.hasnans:
        return
    if index.name is None and index.dtype.kind != "f" and not _are_years(index):
        return
    gaps = np.diff(index.to_numpy(float))
    step, is_spelt = gaps.min(), SPELT_DATES.start <= index[0] < SPELT_DATES.stop
    if step < 0:
        row = int(np.argmax(gaps < 0))
        warn(
            f"{name}'s index is not in order: {index[row + 1]} comes after {index[row]}; "
            f"if it is the time, use {name}.sort_index()"
        )
    elif steps_are_equal and (step == 0 or (gaps.max() > 1.9 * np.median(gaps) and not is_spelt)):
        row = int(np.argmin(gaps) if step == 0 else np.argmax(gaps > 1.9 * np.median(gaps)))
        what = f"repeats {index[row]}" if step == 0 else f"skips from {index[row]} to {index[row + 1]}"
        warn(
            f"{name}'s index {what}, but the model takes an equal step after each row: give each step one row, as "
            f"{name}.reindex(...) does with gaps, or if each row is one step, drop the index"
        )


def _check_index(index: Any, steps_are_equal: bool, name: str) -> None:
    dates = as_dates(index)
    if dates is None:
        (_check_levels if index.nlevels > 1 else _check_labels)(index, steps_are_equal, name)
        return
    if dates.hasnans:
        raise ValueError(f"the index of {name} has no date at row {np.argmax(dates.isna())}")
    long_form = f"; if it holds several series, give each a column with {name}.unstack(...)" * (index.nlevels > 1)
    if not dates.is_monotonic_increasing:
        row = int(np.argmax(dates[1:] < dates[:-1])) + 1
        advice = long_form or f"; use {name}.sort_index()"
        raise ValueError(f"the dates of {name} are not in order: {dates[row]} comes after {dates[row - 1]}{advice}")
    if not steps_are_equal:
        return
    if not dates.is_unique:
        raise ValueError(
            f"{name}'s index repeats {dates[dates.duplicated()][0]}, but the model takes an equal step after each row"
            + (long_form or ": combine the repeated rows")
        )
    if len(dates) < 3 or date_step(dates) is not None:
        return
    advice = f"with {name}.asfreq(...) or {name}.reindex(...), or if each row is one step, drop the index"
    if (last := _first_skip(dates)) is not None:
        raise ValueError(
            f"{name}'s dates skip from {dates[last]} to {dates[last + 1]}, but the model takes an equal step after "
            f"each row: put the missing dates back as gaps {advice}"
        )
    warn(
        f"{name}'s dates are unevenly spaced, but the model takes an equal step after each row; if dates were skipped, "
        f"put them back as gaps {advice}"
    )


def _month_numbers(dates: Any) -> Any:
    """If the dates are all the same day of their months."""
    is_monthly = hasattr(dates, "tz") and (len(set(dates.day)) == 1 or dates.is_month_end.all())
    return np.asarray(12 * dates.year + dates.month) if is_monthly and dates.normalize().is_unique else None


def _first_skip(dates: Any) -> int | None:
    """The row after which a regular run of dates lacks some. Times that are always left out, such as weekends, make a
    calendar of its own, whose rows may well be steps."""
    if (months := _month_numbers(dates)) is not None:
        clocks = [(months, [12])]
    elif hasattr(dates, "to_timestamp"):
        clocks = [(dates.asi8, [7] if dates.freqstr == "D" else [])]
    else:  # days follow the local clock, and hours the universal one
        periods = [int(DAY // np.timedelta64(1, dates.unit)) * days for days in (1, 7)]
        clocks = [
            (own.asi8, periods) for own in ([dates, dates.tz_localize(None)] if hasattr(dates, "tz") else [dates])
        ]
    for ticks, periods in clocks:
        gaps = np.diff(ticks)
        step = gaps.min()
        if step <= 0 or (gaps % step).any() or not 0.5 <= np.mean(gaps == step) < 1:
            continue
        whole = [period for period in periods if period % step == 0 and ticks[-1] - ticks[0] >= 2 * period]
        if all(len(np.unique(ticks % period)) == period // step for period in whole):
            return int(np.argmax(gaps > step))
    return None


def date_step(dates: Any) -> Any:
    """What leads from each date to the next, or None if that is not always the same."""
    import pandas as pd

    if isinstance(dates, pd.PeriodIndex):
        gaps = set(np.diff(dates.asi8).tolist())
        return dates.freq if not gaps else dates.freq.base * gaps.pop() if len(gaps) == 1 else None
    frequency = dates.freq
    if frequency is None and len(dates) > 2:
        frequency = type(dates)(dates, freq="infer").freq
    if frequency is not None:
        return pd.tseries.frequencies.to_offset(frequency)
    if isinstance(dates, pd.DatetimeIndex) and len(set(dates.day)) == 1:  # as the 15th of each month
        numbers = _month_numbers(dates)
        months = set() if numbers is None else set(np.diff(numbers).tolist())
        if len(months) == 1:
            return pd.DateOffset(months=months.pop())
    if len(set(np.diff(dates.asi8).tolist())) != 1 or not dates.is_unique:
        return None
    hours, rest = divmod(dates[1] - dates[0], pd.Timedelta(hours=1))
    return dates[1] - dates[0] if rest else pd.offsets.Hour(hours)  # 24 hours are not always a day


def check_same_dates(index: Any, other: Any, name: str) -> None:
    """As far as both go, where both have dates. `other` may go on into the future."""
    ours, theirs = (None if isinstance(own, list) else as_dates(own) for own in (index, other))
    if ours is not None and theirs is not None:
        shared = min(len(ours), len(theirs))
        if not ours[:shared].equals(theirs[:shared]):
            raise ValueError(f"{name} and y have different dates: align them first, as with reindex(y.index)")
    check_dates(theirs, False, name)
