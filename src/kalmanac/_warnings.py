"""Warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if issubclass(category, _muted.get()):
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("kalmanac."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def muted(category: type[Warning]) -> Iterator[None]:
    """Keep back our own warnings, in this thread alone. The standard filters belong to the whole process."""
    token = _muted.set((*_muted.get(), category))
    try:
        yield
    finally:
        _muted.reset(token)


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a maximum. The message says why."""


class AccuracyWarning(UserWarning):
    """An answer hangs on rounding, and may have fewer than six correct digits. The message names the state."""


class IdentificationWarning(UserWarning):
    """The data do not determine something that a fit reports, so it is NaN or stays put. The message names it."""
