"""Showing how far a long job has come."""

import sys
from collections.abc import Callable

WIDTH = 30


def reporter(progress: bool | Callable[[float], object], title: str) -> Callable[[float], None]:
    """A function of the share that is done. It never goes backwards, and says nothing twice."""
    shown = -1

    def report(done: float) -> None:
        nonlocal shown
        percent = int(100 * done)
        if not progress or percent <= shown:
            return
        shown = percent
        if callable(progress):
            progress(done)
        else:
            bar = "#" * int(WIDTH * done)
            print(f"\r{title} [{bar:{WIDTH}}] {percent:3}%", end="\n" if done >= 1 else "", file=sys.stderr, flush=True)

    return report
