"""NaN in a stack of coefficients or in the inputs is an error only where an answer would depend on it."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, first_true
from .._model.layout import Layout, Undefined


def undefined_inputs(layout: Layout, bad: Array) -> list[Undefined]:
    """From the mask (N, T, k) of inputs that are not finite."""
    undefined = []
    for name in ("state_input", "obs_input"):
        if name in layout.stacks:
            uses = (layout.stacks[name] != 0).any((0, 1))
            undefined.append(Undefined("u", name, bad @ (uses.any(0)[:, None] if name == "state_input" else uses.T)))
    return undefined


def check_defined(
    undefined: list[Undefined],
    seen: Array,
    moves: Array,
    reported: Array,
    target: str,
    describe_place: Callable[[int, int], str],
) -> None:
    """The masks broadcast to (N, T, p): the cells that are seen, the steps that lead on, and those asked for."""
    for entries in undefined:
        if entries.state_side:
            used = moves & seen if entries.coefficient == "cross_cov" else moves
        else:
            asked = target in ("observation", "obs_noise" if entries.coefficient == "obs_cov" else "signal")
            used = seen | (reported & asked)
        steps = entries.mask.shape[1]
        used = entries.mask & (used if steps == 1 else used[:, :steps])
        if used.any():
            series, step, _ = first_true(used)
            raise ValueError(
                f"{entries.argument} is NaN or infinite at {describe_place(series, step)}, where it is used"
            )


def blank_undefined(undefined: list[Undefined], cov: Array | None, var: Array | None) -> None:
    """Put NaN in the covariances (..., T, p, p) or variances of the cells whose coefficients are not known."""
    for entries in undefined:
        if entries.coefficient in ("observation", "obs_cov"):
            if var is not None:
                np.copyto(var, np.nan, where=entries.mask[0] if var.ndim == 2 else entries.mask)
            if cov is not None:
                mask = entries.mask[0] if cov.ndim == 3 else entries.mask
                np.copyto(cov, np.nan, where=mask[..., None] | mask[..., None, :])
