"""Warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("kalmanac."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a maximum. The message says why."""


class AccuracyWarning(UserWarning):
    """An answer hangs on rounding, and may have fewer than six correct digits. The message names the state."""
