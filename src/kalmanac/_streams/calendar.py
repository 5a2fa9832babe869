"""A stream's blocks must follow one another, as the rows within each must."""

from typing import Any, NamedTuple

from .._data.data import Data
from .._data.dates import as_dates, check_dates, date_step
from .._warnings import warn

# Enough to tell business days from days.
KEPT = 8


class Calendar(NamedTuple):
    """The dates of the last rows before step `end`."""

    end: int = 0
    dates: Any = None

    def after(self, block: Data, first: int, steps_are_equal: bool) -> "Calendar":
        """Check the dates of a block that starts at step `first`, and take them in."""
        check_dates(block.index, steps_are_equal)
        dates = None if isinstance(block.index, list) else as_dates(block.index)
        if dates is None or not len(dates):
            return self
        if first == self.end and self.dates is not None and self.dates.dtype == dates.dtype:
            if _follows(self.dates, dates, steps_are_equal):
                dates = self.dates.append(dates[-KEPT:]) if len(dates) < KEPT else dates
            else:
                warn(
                    f"the block's dates start at {dates[0]}, which does not follow the last row's {self.dates[-1]}; "
                    "the stream takes its rows as the next steps, so put any skipped dates back as gaps"
                )
        return Calendar(first + block.steps, dates[-KEPT:])


def _follows(earlier: Any, later: Any, steps_are_equal: bool) -> bool:
    if not steps_are_equal:
        return bool(later[0] >= earlier[-1])
    if later[0] <= earlier[-1]:
        return False
    return date_step(earlier) is None or date_step(earlier.append(later[:1])) is not None
