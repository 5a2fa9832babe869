"""Liptser and Shiryaev's Theorem 8.2: how the forecast of one step changes as the data come in.

That step's target is linear in each earlier state, plus noise that no row so far has seen. So it is one more output,
which is never observed, and the filter predicts it.
"""

import numpy as np

from .._arrays import Array, check_choice
from .._core._native import TARGETS
from .._data.data import Data
from .._memory import check_room
from .._model.covariance import above, beside
from .._model.model import Model
from .._model.moves import Moves, join_to_end
from .estimate import Estimate
from .origin import Origin
from .problem import Problem
from .solve import estimate


def _readout(stacks: dict[str, Array], of: str) -> tuple[Array, Array]:
    """The target from (x, 1) at the last step, and its own noise."""
    last = {name: stack[:, -1] for name, stack in stacks.items()}
    n = last["transition"].shape[-1]
    if of in ("state", "process_noise"):
        return np.eye(n, n + 1)[None] * (of == "state"), last["process_cov"] * (of != "state")
    signal = beside(last["observation"], last["obs_offset"][..., None])
    return signal * (of != "obs_noise"), last["obs_cov"] * (of != "signal")


def _to_target(stacks: dict[str, Array], of: str, steps: int) -> tuple[Array, Array, Array]:
    """The matrices, offsets and covariances (N, steps, ...) that lead there from each state."""
    (readout, noise), n = _readout(stacks, of), stacks["transition"].shape[-1]
    q, count = noise.shape[-1], max(map(len, stacks.values()))
    shape = (steps, count, *(max(n, q) + 1,) * 2)
    check_room(f"a forecast of step {steps - 1}", 4 * int(np.prod(shape, dtype=object)))
    moves = Moves(*np.zeros((2, *shape), np.result_type(float, *stacks.values())))
    A, Q, b = (stacks[name].swapaxes(0, 1) for name in ("transition", "process_cov", "state_offset"))
    moves.transitions[..., :n, :n], moves.transitions[..., :n, -1], moves.covs[..., :n, :n] = A, b, Q
    moves.transitions[..., -1, -1], moves.transitions[-1], moves.covs[-1] = 1, 0, 0
    moves.transitions[-1, :, :q, :n], moves.transitions[-1, :, :q, -1] = readout[..., :n], readout[..., n]
    moves.covs[-1, :, :q, :q] = noise
    with np.errstate(over="ignore", invalid="ignore"):
        join_to_end(moves)
    maps, covs = (part.swapaxes(0, 1)[..., :q, :] for part in moves)
    if not (np.isfinite(maps).all() and np.isfinite(covs).all()):
        raise ValueError(f"the forecast of step {steps - 1} overflows float64: the transition is explosive")
    return maps[..., :n], maps[..., -1], covs[..., :q]


def extrapolate(problem: Problem, of: str, cov: str | None, precision: str, threads: int | None) -> Estimate:
    """Of the problem's last step, which is beyond the data."""
    check_choice("of", of, TARGETS)
    problem.check_defined("predict", of, problem.steps - 1)
    layout, data, p = problem.model._layout, problem.data, problem.model.n_outputs
    if of == "process_noise" and layout.lengths.get("process_cov") == problem.steps - 1:
        raise ValueError(f"process_cov has no entry for step {problem.steps - 1}")
    stacks, rows = problem.whole_stacks(), data.steps + 1
    matrices, offsets, covs = (part[:, :rows] for part in _to_target(stacks, of, problem.steps))
    own, q = {name: stack[:, :rows] for name, stack in stacks.items()}, offsets.shape[-1]
    wider = Model._trusted(
        transition=own["transition"],
        process_cov=own["process_cov"],
        state_offset=own["state_offset"],
        observation=above(own["observation"], matrices),
        obs_offset=beside(own["obs_offset"][:, :, None], offsets[:, :, None])[:, :, 0],
        obs_cov=np.pad(own["obs_cov"], [(0, 0)] * 2 + [(0, q)] * 2) + np.pad(covs, [(0, 0)] * 2 + [(p, 0)] * 2),
        cross_cov=np.pad(own["cross_cov"], [(0, 0)] * 3 + [(0, q)]),
        prior=layout.gaussian_prior(),
    )
    cells = np.pad(data.padded() + 0.0, ((0, 0), (0, 1), (0, q)), constant_values=np.nan)
    found = estimate(Problem(wider, Data(cells, len(cells)), None), "predict", "observation", cov, precision, threads)
    mean, var = (None if part is None else problem.unbatched(part[:, 1:, p:]) for part in (found.mean, found._var))
    full = None if found.cov is None else problem.unbatched(found.cov[:, 1:, p:, p:])
    loglike = found.loglike if problem.count is not None else float(np.sum(found.loglike))
    return Estimate(np.asarray(mean), full, var, loglike, Origin(problem.model, data, of, 0))
