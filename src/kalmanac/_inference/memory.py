"""Room for results. Memory is handed out lazily, so a result that cannot fit must be refused here, not midway."""

import math
import os

import numpy as np

from .._arrays import Array

# Below this many bytes it is not worth asking.
SMALL = 1 << 26
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    limits = [math.inf]
    if hasattr(os, "sysconf"):  # where it is missing, Windows, an allocation that cannot be met fails at once
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in CONTAINER_LIMITS:
        try:
            with open(path, encoding="ascii") as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            continue
    return min(limits)


def allocate(shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    size = 8 * sum(map(math.prod, shapes.values()))
    try:
        if size < SMALL or size <= memory_limit():
            return {name: np.empty(shape) for name, shape in shapes.items()}
    except (MemoryError, ValueError):
        pass
    advice = 'pass cov="diag" for variances alone or cov=None for means alone, or ' if "cov" in shapes else ""
    raise MemoryError(
        f"the result needs {size / 2**30:,.1f} GiB ({size:,} bytes), more than there is: {advice}take the data in parts"
    )
