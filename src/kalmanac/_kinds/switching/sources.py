"""A regime with a cross_cov, as one that has none: the row's noise is made of p standard normal states e.

    y = C x + L e        x⁺ = A x + G e + w'        with L L' = R and G L' = S

Every regime draws the next e alike, so the chain may choose among them after the move.
"""

import numpy as np

from ..._arrays import Array
from ..._model.covariance import adjoint, beside, joint_cov, root_of
from ..._model.model import Model
from ..._model.prior import Gaussian, with_known_states
from ..._model.shapes import AXES, common_steps


def _cut(*stacks: Array) -> list[Array]:
    return [stack[:, : common_steps(stacks)] for stack in stacks]


def with_sources(regime: Model) -> Model:
    layout, n, p = regime._layout, regime.n_states, regime.n_outputs
    own = {name: layout.stacks.get(name, layout.constant(name)[None, None]) for name in AXES}
    root = root_of(own["obs_cov"])
    A, Q, S, R, L = _cut(own["transition"], own["process_cov"], own["cross_cov"], own["obs_cov"], root)
    joint, std = root_of(joint_cov(Q, S, R)), np.linalg.norm(L, axis=-1, keepdims=True)
    std[std == 0] = 1
    sources = np.linalg.pinv(L / std, 1e-12) @ (joint[..., n:, :] / std)  # e, from the joint root's own
    gain = joint[..., :n, :] @ adjoint(sources)
    rest = joint[..., :n, :] - gain @ sources
    rest[np.abs(rest) < 1e-13 * np.linalg.norm(joint[..., :n, :], axis=-1, keepdims=True)] = 0
    below, fresh = [(0, 0), (0, 0), (0, p), (0, 0)], np.diag(np.arange(n + p) >= n)
    prior = with_known_states(layout.gaussian_prior(), np.zeros(p))
    inputs = {"state_input": np.pad(own["state_input"], below), "obs_input": own["obs_input"]} if layout.inputs else {}
    return Model._trusted(
        transition=np.pad(beside(A, gain), below),
        observation=beside(own["observation"], root),
        process_cov=np.pad(rest @ adjoint(rest), [*below[:3], (0, p)]) + fresh,
        obs_cov=0,
        state_offset=np.pad(own["state_offset"], below[:3]),
        obs_offset=own["obs_offset"],
        prior=Gaussian(prior.mean, prior.cov + fresh, prior.diffuse),
        **inputs,
    )


def own_sums(wider: Model, n: int, sums: Array, centre: Array) -> tuple[Array, Array]:
    """From EM's sums over the moves and over the rows, those of the regime itself. The second has both noises."""
    layout, (moves, rows) = wider._layout, sums
    size, p, width = layout.states, layout.outputs, len(moves)
    both = rows.copy()
    both[:size], both[:, :size] = moves[:size], moves[:, :size]
    both[:size, :size] += (rows[-1, -1] - moves[-1, -1]) * layout.constant("process_cov")  # no row sees the last w'
    unit = np.eye(width)
    sources = unit[size + p + n :][:p] + np.outer(centre[n:size], unit[-1])
    w = unit[:n] + layout.constant("transition")[:n, n:] @ sources
    turn = np.vstack([w, layout.constant("observation")[:, n:] @ sources, unit[size + p :][:n], unit[2 * size + p :]])
    return turn @ np.stack([moves, both]) @ adjoint(turn), np.delete(centre, slice(n, size))
