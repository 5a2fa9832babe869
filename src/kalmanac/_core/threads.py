"""Sharing a job among threads. They last for one call, so there is no pool to break in a forked child."""

import os
import threading
from collections.abc import Iterator
from typing import Protocol

from ._native import BLAS_SIZE, vector_path

# Multiplications that repay the start of a thread.
WORK_PER_THREAD = 2e6
# Each thread takes several pieces, so that a slow piece does not leave the others idle.
PIECES_PER_THREAD = 8
# Pieces are whole vectors of series, whatever the instruction set.
ALIGNMENT = 16
MOST_THREADS = 1024
# From this many states the core hands its products to BLAS: see BLAS_WORK.
BLAS_STATES = 250 if vector_path() in ("avx2", "avx512") else BLAS_SIZE


class Shareable(Protocol):
    _cancelled: bool

    def run(self, begin: int, end: int) -> None: ...


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(asked: int | None, steps: int, n: int, p: int) -> int:
    """For so many steps in all, of a model of these sizes."""
    if n >= BLAS_STATES:  # BLAS has threads of its own
        return 1
    worth = int(steps * (n + p) ** 2 * (n + 2) / WORK_PER_THREAD)
    return asked or (1 if worth < 2 else min(usable_cores(), worth))


def run_shared(job: Shareable, count: int, threads: int, evenly: bool = False, first: int = 0) -> None:
    """Run `count` series from `first` on, and raise the earliest failure. `evenly` gives each thread one piece."""
    threads = min(threads, count, MOST_THREADS)
    if threads <= 1:
        job.run(first, first + count)
        return
    size = -(-count // (threads * (1 if evenly else PIECES_PER_THREAD)))
    if count >= threads * ALIGNMENT and not evenly:
        size += -size % ALIGNMENT
    pieces: Iterator[int] = iter(range(0, count, size))
    failures: dict[int, BaseException] = {}
    lock = threading.Lock()

    def work() -> None:
        while not failures and not job._cancelled:
            with lock:
                begin = next(pieces, None)
            if begin is None:
                return
            try:
                job.run(first + begin, first + min(begin + size, count))
            except Exception as error:
                failures[begin] = error
            except BaseException as error:
                failures[-1] = error
                job._cancelled = True

    helpers = [threading.Thread(target=work, name="kalmanac") for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    except BaseException:
        job._cancelled = True
        raise
    if failures:
        raise failures[min(failures)]


def run_stretches(asked: int | None, steps: int, n: int, p: int, tasks: Shareable, count: int) -> None:
    """One long series takes steps that cost about a third of the usual: its gain freezes, or they are in lanes."""
    run_shared(tasks, count, threads_for(asked, steps // 3, n, p), evenly=True)
