"""The mode of the signal's posterior, by Durbin and Koopman's iterated smoother."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..._core._native import MOVING, PseudoCells

# The signal's last step, for counts and for Student's t. The first leaves about its square, and the second a tenth of
# itself. One pair is for estimates, whose own pass takes a further step; the other for a likelihood to be differenced.
CLOSE, CLOSEST = (1e-3, 1e-4), (1e-5, 3e-9)
PATIENCE, MOST_STEPS = 30, 200
NO_MODE_THERE = (
    "the posterior has no mode: some flat state sees only counts of zero, or only successes, so its estimate runs off "
    "to infinity. Give it a Gaussian prior, or make those cells gaps"
)


def signal_of(stacks: dict[str, Array], states: Array, inputs: Array | None = None) -> Array:
    """(..., N, T, p) from states (..., N, T, n)."""
    signal = np.zeros(0)
    for weights, values in ((stacks["observation"], states), (stacks.get("obs_input"), inputs)):
        if weights is None or values is None:
            continue
        if weights.shape[:2] == (1, 1):
            term = (
                values.reshape(-1, values.shape[-1]).dot(weights[0, 0].T).reshape(*values.shape[:-1], weights.shape[2])
            )
        else:
            term = np.einsum("...pn,...n->...p", weights, values)
        signal = term if values is states else signal + term
    return np.add(signal, stacks["obs_offset"], out=signal) if "obs_offset" in stacks else signal


def find_mode(
    pseudo: PseudoCells,
    smooth: Callable[[str], Array],
    readout: Callable[[Array], Array],
    law: str,
    tolerances: tuple[float, float],
) -> None:
    """`smooth` gives the means of the "state" or the "signal" under the pseudo-observations as they stand. The first
    is several times as fast, and its `readout` serves unless a flat state is unknown."""
    by_states = True
    for taken in range(MOST_STEPS):
        if not (pseudo.progress <= MOVING).any():
            return
        by_states = by_states and not np.isnan((signal := readout(smooth("state"))).sum())
        roughest = min(
            1e-3, tolerances[law == "student"] * 2.0 ** max(0, taken - PATIENCE)
        )  # what goes on so long may be rounding
        pseudo.step(signal if by_states else smooth("signal"), roughest)


def impossible_cells(law: str, y: Array, sizes: Array) -> dict[str, Array]:
    """For each reason that there is, the mask of the cells that have it."""
    if law == "student":
        return {}
    masks = {"is negative": y < 0, "is not a whole number": np.floor(y) < y}
    if law == "binomial":
        masks["is more than its trials"] = y > sizes
    elif not sizes.all():
        masks["is not 0, though its exposure is"] = (y > 0) & (sizes == 0)
    return {reason: mask for reason, mask in masks.items() if mask.any()}
