"""Importance sampling, with the Gaussian posterior at the mode as its proposal."""

from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._verbs.drawing import sample
from ..._verbs.solve import solve
from ..._warnings import AccuracyWarning, muted
from .mode import signal_of
from .problem import GeneralizedProblem

# The numbers that one batch of paths may have, and the least effective sample that passes without a warning.
BATCH, FEWEST, LEAST_SHARE = 1 << 22, 30, 0.05


def reweighted(problem: GeneralizedProblem, of: str | None, draws: int, rng: Any) -> tuple[Array, Array, Array, Array]:
    """For each series, what the log-likelihood gains and the effective sample size. Then, `of` "state" or "signal", how
    far the posterior's mean lies from the mode, and its covariance. Each path is paired with its mirror image."""
    pairs, rng, pseudo = -(-whole_number("draws", draws, 2) // 2), np.random.default_rng(rng), problem.pseudo
    (model, data, u), options = problem.as_gaussian(), {"precision": problem.precision, "threads": problem.threads}
    shape, width = (problem.series, problem.steps), {"state": problem.n, "signal": problem.p, None: 0}[of]
    centre = solve(problem, "smooth", "state", None, **options)["mean"].reshape(*shape, problem.n)  # type: ignore[arg-type]
    at_mode, top = pseudo.log_ratios(pseudo.signal[None])[0], np.full(problem.series, -np.inf)
    sums = [np.zeros(own) for own in (shape[:1], shape[:1], (*shape, width), (*shape, width, width))]
    readout = {"observation": model._layout.stacks["observation"]}
    size = max(1, BATCH // max(1, centre.size + pseudo.signal.size))
    for first in range(0, pairs, size):
        with muted(AccuracyWarning):
            paths = sample(model, data, min(size, pairs - first), rng, u=u, **options)  # type: ignore[arg-type]
        states = paths.reshape(len(paths), *centre.shape) - centre
        signals = signal_of(readout, np.nan_to_num(states))
        logs = np.stack([pseudo.log_ratios(pseudo.signal + sign * signals) for sign in (1, -1)]) - at_mode
        shrink, top = np.exp(top - (higher := np.maximum(top, logs.max((0, 1))))), higher
        weights, own = np.exp(logs - top), (states if of == "state" else signals)[..., :width]
        terms = (
            weights.sum((0, 1)),
            (weights**2).sum((0, 1)),
            np.einsum("ds,dsti->sti", weights[0] - weights[1], own),
            (own * weights.sum(0)[..., None, None]).transpose(1, 2, 3, 0) @ own.transpose(1, 2, 0, 3),
        )
        for total, term, power in zip(sums, terms, (1, 2, 1, 1), strict=True):
            total.T[...] = total.T * shrink**power + term.T
    mass, squares = sums[:2]
    shift, second = ((total.T / mass).T for total in sums[2:])
    effective = mass**2 / squares
    is_poor = (effective < max(min(FEWEST, pairs), LEAST_SHARE * 2 * pairs)) & ~problem.failed
    problem.warn_of(
        is_poor,
        f"the {2 * pairs} draws are worth only {effective[is_poor.argmax()]:.1f}, so their correction is not to be "
        "trusted: the posterior is too far from Gaussian over so many steps",
        AccuracyWarning,
    )
    cov = second - shift[..., None] * shift[..., None, :]
    return top + np.log(mass / (2 * pairs)), effective, shift, (cov + cov.swapaxes(-1, -2)) / 2
