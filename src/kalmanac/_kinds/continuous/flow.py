"""The transition and the noise of dx = A x dt + dw over steps of any length."""

import numpy as np

from ..._arrays import Array
from ..._core._native import FlowCore, fill_flows
from ..._memory import allocate
from ..._model.circular import complex_covariances, real_matrices
from ..._model.moves import Moves


def rate_of(drift: Array) -> Array:
    """The least norm that each drift has in any units of the states."""
    return np.abs(np.linalg.eigvals(np.abs(drift))).max(-1)


def _for_core(drift: Array, intensity: Array) -> tuple[bool, Array, Array]:
    if is_complex := np.iscomplexobj(drift) or np.iscomplexobj(intensity):
        drift, intensity = real_matrices(drift), real_matrices(intensity) / 2
    return is_complex, np.ascontiguousarray(drift, float), np.ascontiguousarray(intensity, float)


def _as_complex(transitions: Array, covs: Array) -> Moves:
    return Moves(transitions[..., ::2, ::2] + 1j * transitions[..., 1::2, ::2], complex_covariances(covs))


def constant_moves(drifts: Array, intensities: Array, lengths: Array) -> Moves:
    """Each step has a system of its own. What overflows is not finite."""
    is_complex, drifts, intensities = _for_core(drifts, intensities)
    moves = Moves(np.empty(drifts.shape), np.empty(drifts.shape))
    fill_flows(drifts, intensities, np.ascontiguousarray(rate_of(drifts)), np.ascontiguousarray(lengths), *moves)
    return _as_complex(*moves) if is_complex else moves


class Flow(FlowCore):
    def __init__(self, drift: Array, intensity: Array) -> None:
        self.is_complex, drift, intensity = _for_core(drift, intensity)
        self.size, self.rate = len(drift), float(rate_of(drift))
        self._open(drift, intensity, self.rate)

    def over(self, lengths: Array) -> tuple[Array, Array]:
        """Φ and W, each (..., n, n). Where all steps are alike, they are views of one."""
        alike = lengths.size > 1 and lengths.flat[0] == lengths.flat[-1] and (lengths == lengths.flat[0]).all()
        own = np.ascontiguousarray(lengths.flat[:1] if alike else lengths, float)
        shape = (*(own if alike else lengths).shape, self.size, self.size)
        transitions, covs = allocate({"transition": shape, "process_cov": shape}).values()
        if (step := self._fill(own, transitions, covs)) >= 0:
            raise ValueError(
                f"the state overflows float64 over step {step}, of length {own.flat[step]:.6g}: the drift is explosive"
            )
        if self.is_complex:
            transitions, covs = _as_complex(transitions, covs)
        if alike:
            transitions, covs = (np.broadcast_to(one, lengths.shape + one.shape[1:]) for one in (transitions, covs))
        return transitions, covs
