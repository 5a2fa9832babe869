"""The times at which a discrete model takes its steps."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._stored import stored

DAY = np.timedelta64(1, "D")
# The spellings of pandas and of polars.
LENGTHS = {
    "ns": "ns",
    "us": "us",
    "ms": "ms",
    "s": "s",
    "min": "m",
    "m": "m",
    "h": "h",
    "H": "h",
    "d": "D",
    "D": "D",
    "w": "W",
    "W": "W",
}
MONTHS = {"mo": 1, "q": 3, "y": 12} | {
    f"{unit}{end}": count for unit, count in (("M", 1), ("Q", 3), ("Y", 12)) for end in ("", "S", "E")
}
# How far a number may lie from the grid, in steps.
ROUNDING = 1e-6
SAMPLE = 100_000


def _in_month(dates: Array) -> tuple[Array, Array, Array]:
    """Each one's month, how far into it it is, and whether it is on its last day."""
    months = dates.astype("M8[M]")
    return months, dates - months, (dates + DAY).astype("M8[M]") != months


@stored("grid of times", in_files=True)
@dataclass(frozen=True)
class Grid:
    """Each series may have it in a phase of its own."""

    unit: str  # "numbers", "duration", "months" or "weekdays"
    step: Any
    at_month_ends: bool = False

    @property
    def follows_wall_clock(self) -> bool:
        """Days follow the local clock, and hours the universal one."""
        return self.unit != "duration" or not self.step % DAY

    def __str__(self) -> str:
        return (
            f"{self.step} {self.unit}"
            if self.unit in ("months", "weekdays")
            else str(self.step.astype("m8[us]").item() if self.unit == "duration" else self.step)
        )

    def steps(self, before: Array, after: Array) -> tuple[Array, Array]:
        """How many lead from each time to the other, and where that is a whole number."""
        on_grid: Any = True
        if self.unit == "months":
            (first, into, ends), (last, later, closes) = _in_month(before), _in_month(after)
            gaps, on_grid = (
                (last - first).astype(np.int64),
                (into == later) | (ends & (into < later)) | (closes & (later < into)),
            )
        elif self.unit == "weekdays":
            first, last = before.astype("M8[D]"), after.astype("M8[D]")
            gaps, on_grid = (
                np.busday_count(first, last),
                np.is_busday(first) & np.is_busday(last) & (before - first == after - last),
            )
        else:
            gaps = after - before
        if self.unit == "numbers" and (gaps.dtype.kind == "f" or self.step != int(self.step)):
            counts = np.rint(gaps / self.step)
            slack = ROUNDING * self.step + 4 * np.spacing(np.abs(after).astype(float))
            return counts.clip(-(2**62), 2**62).astype(np.int64), np.abs(gaps - counts * self.step) <= slack * (
                1 + ROUNDING * np.abs(counts)
            )
        step = int(self.step) if self.unit == "numbers" else self.step
        counts = gaps // step
        return counts, on_grid & (counts * step == gaps)

    def after(self, times: Array, count: int) -> Array:
        """The next so many (N, count) after each of the times (N,)."""
        times, moves = times[:, None], self.step * np.arange(1, count + 1)
        if self.unit == "weekdays":
            days = times.astype("M8[D]")
            return np.busday_offset(days, moves, "backward") + (times - days)
        if self.unit != "months":
            return times + moves
        months, into, _ = _in_month(times)
        last_days = (months + moves + 1).astype("M8[D]") - DAY + into % DAY
        return last_days if self.at_month_ends else np.minimum(months + moves + into, last_days)


def read_grid(freq: Any, times: Array) -> Grid:
    if times.dtype.kind not in "mM":
        if (
            isinstance(freq, bool)
            or not isinstance(freq, int | float | np.integer | np.floating)
            or not 0 < freq < np.inf
        ):
            raise ValueError(f"the times are numbers, so freq must be a positive number, not {freq!r}")
        return Grid("numbers", np.asarray(freq).item())
    if isinstance(freq, datetime.timedelta | np.timedelta64):
        step = np.asarray(getattr(freq, "asm8", freq), "m8")[()]
        if step > np.timedelta64(0) and np.datetime_data(step.dtype)[0] not in ("M", "Y", "generic"):
            return Grid("duration", step)
    elif spelt := re.fullmatch(r"([1-9]\d*)?([A-Za-z]+)(-[A-Z]{3})?", str(getattr(freq, "freqstr", freq))):
        count, unit = int(spelt[1] or 1), spelt[2]
        if unit in LENGTHS:
            return Grid("duration", np.timedelta64(count, LENGTHS[unit]))  # type: ignore[call-overload]
        if times.dtype.kind == "M" and (unit in MONTHS or unit == "B"):
            return Grid("weekdays", count) if unit == "B" else _monthly(count * MONTHS[unit], times)
    raise ValueError(f'freq must be a timedelta, or a string such as "15min", "D", "B", "W", "MS" or "Q", not {freq!r}')


def _monthly(months: int, dates: Array) -> Grid:
    return Grid("months", months, bool(_in_month(dates)[2].all()))


def _commonest(gaps: Array) -> Any:
    """Not the least, which one stray row would settle."""
    gaps = np.sort(gaps)
    groups = np.round(np.log(gaps) / ROUNDING**0.75) if gaps.dtype.kind == "f" else gaps
    _, firsts, counts = np.unique(groups, return_index=True, return_counts=True)
    return gaps[firsts[counts.argmax()] + counts.max() // 2]


def infer_grid(times: Array, wall: Array, follows: Array) -> Grid | None:
    """From times in order, where `follows` (rows - 1) marks those after the first that go on a series. None if no
    series has two."""
    pairs = np.flatnonzero(follows & (times[1:] > times[:-1]))
    if not len(pairs):
        return None
    pairs = pairs[np.random.default_rng(0).integers(len(pairs), size=SAMPLE)] if len(pairs) > SAMPLE else pairs
    step = _commonest(wall[pairs + 1] - wall[pairs])
    if times.dtype.kind not in "mM":
        return Grid("numbers", float(f"{step:.12g}") if times.dtype.kind == "f" else int(step))
    if times.dtype.kind == "m" or step < DAY or step % DAY:
        return Grid("duration", _commonest(times[pairs + 1] - times[pairs]))
    if step >= 28 * DAY:
        months, whole = Grid("months", 1).steps(wall[pairs], wall[pairs + 1])
        if whole.mean() > 0.5:
            return _monthly(int(_commonest(months[whole])), wall)
    if step == DAY and wall.max() - wall.min() >= 14 * DAY and np.is_busday(wall.astype("M8[D]")).all():
        return Grid("weekdays", 1)
    return Grid("duration", step)
