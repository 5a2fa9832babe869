"""A model whose outputs are the running totals of another's."""

import numpy as np

from .._arrays import Array
from .covariance import above, adjoint, beside
from .model import Model
from .prior import with_known_states
from .shapes import AXES, as_stack


def with_totals(model: Model, of: str) -> Model:
    """With p more states: the sum of the outputs before this step. Its outputs are the sums with this step's."""
    n, p, given = model.n_states, model.n_outputs, model._arguments()
    own = {name: model._layout.constant(name) if given[name] is None else given[name] for name in AXES}
    A, C, Q, R, S = (
        as_stack(own[name], 2) for name in ("transition", "observation", "process_cov", "obs_cov", "cross_cov")
    )
    R, S = (R, S) if of == "observation" else (0 * R, 0 * S)

    def block(rows: list[list[Array]]) -> Array:
        whole = above(*(beside(*row) for row in rows))
        return whole[0] if len(whole) == 1 else whole

    eye = np.eye(p)
    offsets = block([[as_stack(own[name], 1)[..., None]] for name in ("state_offset", "obs_offset")])[..., 0]
    return Model._trusted(
        transition=block([[A, np.zeros((n, p))], [C, eye]]),
        observation=block([[C, eye]]),
        process_cov=block([[Q, S], [adjoint(S), R]]),
        obs_cov=block([[R]]),
        cross_cov=block([[S], [R]]),
        state_offset=offsets,
        obs_offset=given["obs_offset"],
        state_input=block([[as_stack(own[name], 2)] for name in ("state_input", "obs_input")])
        if model._inputs
        else None,
        obs_input=given["obs_input"],
        prior=with_known_states(model._layout.gaussian_prior(), np.zeros(p)),
    )
