"""A proper variance beside each flat one. It changes no answer, and keeps what is found given the flat states tame."""

import numpy as np

from .._arrays import Array
from .covariance import variances
from .model import Model


def _typical(stack: Array) -> Array:
    """Of a stack that varies in time, each entry where it is largest."""
    if stack.shape[1] <= 1:
        return stack.sum(1)
    return np.take_along_axis(stack, np.abs(stack).argmax(1, keepdims=True), 1)[:, 0]


def own_variances(stacks: dict[str, Array]) -> Array:
    """(N or 1, n): for each state, the variance at which it moves the outputs by about as much as their noise does."""
    A, C, Q, R = (_typical(stacks[name]) for name in ("transition", "observation", "process_cov", "obs_cov"))
    noise, effects = variances(R), []
    for _ in range(A.shape[-1]):
        effects.append(np.abs(C) ** 2)
        noise, C = noise + np.abs((C @ Q * C.conj()).sum(-1)) / A.shape[-1], C @ A
    effect = np.max(np.broadcast_arrays(*effects), axis=0) / np.where(noise > 0, noise, 1)[..., None]
    is_seen = effect.any(-2)
    return np.where(is_seen, 1 / np.where(is_seen, effect.max(-2), 1), variances(Q))


def with_anchored_prior(model: Model) -> Model:
    """Without it, a precise first observation would cancel all of a gradient."""
    stacks = model._layout.stacks
    if "prior_flat" not in stacks:
        return model
    added = (own_variances(stacks) * stacks["prior_flat"][:, 0])[:, None, :, None] * np.eye(model.n_states)
    return model._with_stacks(prior_cov=stacks["prior_cov"] + added)
