"""A model whose outputs are the running totals of another's."""

import numpy as np

from .._arrays import Array
from .model import Model
from .prior import Gaussian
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
        leading = np.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row))
        whole = np.block([[np.broadcast_to(part, (*leading, *part.shape[-2:])) for part in row] for row in rows])
        return whole[0] if len(whole) == 1 else whole

    prior, eye, turned = model._layout.gaussian_prior(), np.eye(p), np.conj(S.swapaxes(-1, -2))
    offsets = block([[as_stack(own[name], 1)[..., None]] for name in ("state_offset", "obs_offset")])[..., 0]
    return Model._trusted(
        transition=block([[A, np.zeros((n, p))], [C, eye]]),
        observation=block([[C, eye]]),
        process_cov=block([[Q, S], [turned, R]]),
        obs_cov=block([[R]]),
        cross_cov=block([[S], [R]]),
        state_offset=offsets,
        obs_offset=given["obs_offset"],
        state_input=block([[as_stack(own[name], 2)] for name in ("state_input", "obs_input")])
        if model._inputs
        else None,
        obs_input=given["obs_input"],
        prior=Gaussian(
            *(
                np.pad(one, [(0, 0)] * (one.ndim - axes) + [(0, p)] * axes)
                for one, axes in ((prior.mean, 1), (prior.cov, 2))
            )
        ),
    )
