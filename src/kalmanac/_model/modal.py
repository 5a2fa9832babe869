"""A dense transition in its real modal basis, where it has blocks of one and two states and a step costs O(n² p)."""

import numpy as np

from .._arrays import Array
from .covariance import variances
from .layout import Layout

FEWEST_STATES = 48
# The basis costs about as much as 150 dense steps.
FEWEST_STEPS = 400
# Covariances lose digits as its square.
MOST_CONDITION = 3000
# The transition is rounded by the condition, and so are the means, in proportion to their size.
MOST_CONDITION_TIMES_SIZE = 1e7


def _would_pay(layout: Layout, cells: Array) -> bool:
    """Not where the gain freezes, or the increments serve: those need few gaps and constant matrices."""
    stacks, n = layout.stacks, layout.states
    if (
        n < max(FEWEST_STATES, 4 * layout.outputs)
        or cells.shape[1] < FEWEST_STEPS
        or layout.exact
        or "prior_flat" in stacks
    ):
        return False
    if not cells.size or any(stacks[name].shape[:2] != (1, 1) for name in ("transition", "process_cov")):
        return False
    is_restless = layout.lengths.keys() & {"observation", "obs_cov"} or np.isnan(cells[0]).any(-1).mean() > 0.02
    return bool(is_restless and 6 * np.count_nonzero(stacks["transition"]) > n * n)


def in_modal_basis(layout: Layout, cells: Array) -> tuple[Layout, Array] | None:
    """The same distribution of the outputs, and the matrix that takes its states back to the model's. None if that
    would not pay for these cells (N, T, p), or would lose digits."""
    if not _would_pay(layout, cells) or not (units := np.sqrt(variances(layout.constant("process_cov")))).all():
        return None
    stacks = layout.stacks
    roots, vectors = np.linalg.eig(layout.constant("transition") / units[:, None] * units)
    basis = np.where(roots.imag < 0, -vectors.imag, vectors.real)  # LAPACK puts each root before its conjugate
    condition = np.linalg.cond(basis)
    size = max(np.fmax.reduce(cells, None), -np.fmin.reduce(cells, None)) / np.sqrt(variances(stacks["obs_cov"]).min())
    if not (np.abs(roots).max() < 1 and condition < MOST_CONDITION and condition * size < MOST_CONDITION_TIMES_SIZE):
        return None
    into, back, turns = np.linalg.inv(basis) / units, units[:, None] * basis, roots.imag.clip(0)[:-1]
    changed = {
        "transition": (np.diag(roots.real) + np.diag(turns, 1) - np.diag(turns, -1))[None, None],
        "observation": stacks["observation"] @ back,
    }
    for name in ("process_cov", "prior_cov"):
        cov = into @ stacks[name] @ into.T
        changed[name] = (cov + cov.swapaxes(-1, -2)) / 2
    changed |= {name: into @ stacks[name] for name in ("cross_cov", "state_input") if name in stacks}
    changed |= {name: stacks[name] @ into.T for name in ("prior_mean", "state_offset") if name in stacks}
    return layout.with_stacks(changed), back
