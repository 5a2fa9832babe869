"""A model whose offsets and prior mean have a draw of its own noise in them.

Its smoothed mean is a draw from the first model's posterior (Durbin and Koopman's simulation smoother, in one pass).
"""

import numpy as np

from .._arrays import Array
from .covariance import is_diagonal, joint_cov, quick_root, variances
from .layout import Layout


def _for_steps(stack: Array, steps: int) -> Array:
    """A stack on the state side may lack its last step."""
    missing = 0 if stack.shape[1] == 1 else steps - stack.shape[1]
    return np.pad(stack, [(0, 0), (0, missing)] + [(0, 0)] * (stack.ndim - 2)) if missing else stack


def _noise(cov: Array, series: int, steps: int, is_complex: bool, generator: np.random.Generator) -> Array:
    normals = generator.standard_normal((series, steps, cov.shape[-1] << is_complex))
    if is_complex:
        normals = normals.view(complex) / 2**0.5
    if cov.shape[1] == 1 and cov.shape[-1] > 1:
        return normals @ quick_root(cov[:, 0]).swapaxes(-1, -2)
    if is_diagonal(cov):
        return np.multiply(normals, np.sqrt(variances(cov)), out=normals)
    return np.einsum("...ij,...j->...i", quick_root(cov), normals)


def shaken(layout: Layout, series: int, steps: int, is_complex: bool, generator: np.random.Generator) -> Layout:
    stacks, drawing = layout.stacks, (is_complex, generator)
    Q, R = _for_steps(stacks["process_cov"], steps), stacks["obs_cov"]
    if "cross_cov" in stacks:
        joint = _noise(joint_cov(Q, _for_steps(stacks["cross_cov"], steps), R), series, steps, *drawing)
        w, v = np.split(joint, [layout.states], -1)
    else:
        w, v = (_noise(cov, series, steps, *drawing) for cov in (Q, R))
    noises = {"state_offset": w, "obs_offset": v, "prior_mean": _noise(stacks["prior_cov"], series, 1, *drawing)}
    for name in noises.keys() & stacks.keys():
        noises[name] += _for_steps(stacks[name], noises[name].shape[1])
    return layout.with_stacks(noises)
