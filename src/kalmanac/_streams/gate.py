"""The options of a gate, and the limits that the core holds rows to."""

from typing import Any

import numpy as np

from .._arrays import Array, whole_number


def read_gate(gate: Any, recover: Any) -> tuple[float | None, int | None]:
    if gate is not None and not (isinstance(gate, float | np.floating) and 0 < gate < 1):
        raise ValueError(f"gate must be a probability between 0 and 1, such as 0.999, not {gate!r}")
    if recover is not None and gate is None:
        raise ValueError("recover counts a gate's rejections, so it needs one, such as gate=0.999")
    return None if gate is None else float(gate), None if recover is None else min(
        whole_number("recover", recover, 1), 2**31
    )


def gate_limits(probability: float, cells: int) -> Array:
    """The chi-squared quantile for each number of cells from 0 on."""
    from scipy.special import chdtri

    return chdtri(np.arange(cells + 1.0).clip(1), 1 - probability)
