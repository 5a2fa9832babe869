"""Which path a call takes, and why."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._model.shapes import counted

TALLIES: ContextVar[list[Any] | None] = ContextVar("tallies", default=None)

MODAL = "The transition is dense and the gain would not freeze, so the steps were taken in its modal basis."

# In the order of ka_path and ka_reason.
PATHS = {
    "careful": "square roots, for flat states, exact cells and wherever digits are at risk",
    "fast": "covariances, with a gain that freezes once it has converged",
    "lanes": "covariances, with a series or a stretch of time in each vector lane",
    "increments": "the changes in the covariance, since the model is constant and its prior is flat or stationary",
}
REASONS = (
    "",
    "another path was asked for",
    "with so few states the covariances are as fast",
    "they do not give these results",
    "the model varies in time, other than by regressors",
    "the prior is neither flat nor stationary",
    "the outputs are more than a quarter of the states",
    "there are too many gaps and regressors",
    "the data leave a flat state, a regressor or a gap undetermined, or nearly so",
    "their workspace would pass 1 GB",
    "their watch found digits at risk",
)


def keep_modal_run(tallies: list[Any]) -> bool:
    """Whether it kept off the careful path, which could not undo the basis's own rounding. If so, it is noted."""
    if any(steps[0] or alarms for steps, _, alarms in tallies):
        return False
    if (noted := TALLIES.get()) is not None:
        noted += [*tallies, MODAL]
    return True


def explain(verb: Callable[..., Any], /, *arguments: Any, **options: Any) -> str:
    """Make a call, and say which paths took its steps and why.

    The paths depend on the numbers, so it takes as long as the call does. The text is for people, and may change.

    Parameters
    ----------
    verb : callable
        Such as `loglike`, `smooth` or `fit`, or a function of your own that calls them.
    *arguments, **options
        Its own.

    Returns
    -------
    str
        A line for each path, with its forward steps over all series and passes. The reasons follow.
    """
    tallies: list[Any] = []
    token = TALLIES.set(tallies)
    try:
        verb(*arguments, **options)
    finally:
        TALLIES.reset(token)
    if not tallies:
        return "The call ran no Kalman filter over a whole series."
    steps, series, alarms = (
        np.sum(part, 0) for part in zip(*(own for own in tallies if own is not MODAL), strict=True)
    )
    lines = [
        f"{name}: {count:,} step{'s' * int(count > 1)} by {how}"
        for (name, how), count in zip(PATHS.items(), steps, strict=True)
        if count
    ]
    if MODAL in tallies:
        lines.append(MODAL)
    if alarms:
        lines.append(f"The fast path handed over {counted(alarms, 'time')}, as it was about to lose digits.")
    lines += [
        f"No increments for {count:,} series: {why}."
        for why, count in zip(REASONS, series, strict=True)
        if count and why
    ]
    return "\n".join(lines)
