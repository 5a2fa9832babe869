"""Room for results. Memory is handed out lazily, so a result that cannot fit must be refused here, not midway."""

import math
import os
import sys
from decimal import Decimal

import numpy as np
from numpy.typing import DTypeLike

from ._arrays import Array

# Below this many bytes it is not worth asking.
SMALL = 1 << 26
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in CONTAINER_LIMITS:
        try:
            with open(path, encoding="ascii") as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_room(what: str, doubles: int, advice: str = "") -> None:
    size = 8 * doubles
    if size >= SMALL and size > min(memory_limit(), sys.maxsize):
        gibibytes = Decimal(size) / 2**30  # it may be beyond any float
        raise MemoryError(f"{what} needs {gibibytes:,.1f} GiB ({size:,} bytes), more than there is{advice}")


def check_result(doubles: int, has_cov: bool) -> None:
    if 8 * doubles < SMALL:
        return
    advice = 'pass cov="diag" for variances alone or cov=None for means alone, or ' if has_cov else ""
    check_room("the result", doubles, f": {advice}take the data in parts")


def allocate(shapes: dict[str, tuple[int, ...]], dtype: DTypeLike = float) -> dict[str, Array]:
    check_result(sum(map(math.prod, shapes.values())) >> (dtype is np.float32), "cov" in shapes)
    return {name: np.empty(shape, dtype) for name, shape in shapes.items()}
