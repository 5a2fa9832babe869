"""Work that is put off until its result is wanted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._warnings import AccuracyWarning, muted


class Once:
    """A call that is made at most once, and then lets go of its arguments. Its trial points may be absurd."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call: tuple[Any, ...] | None = (function, *arguments)

    def __call__(self) -> Any:
        if (call := self._call) is not None:
            with np.errstate(all="ignore"), muted(AccuracyWarning):
                self._result = call[0](*call[1:])
            self._call = None
        return self._result
