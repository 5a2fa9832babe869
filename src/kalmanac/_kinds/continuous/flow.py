"""The transition and the noise of dx = A x dt + dw over steps of any length. The core sums two series found here."""

import math

import numpy as np

from ..._arrays import Array
from ..._core._native import FlowCore
from ..._memory import allocate
from ..._model.circular import complex_covariances, real_matrices

# The longest step that is summed directly, in units of 1 / rate, and the terms that rounding then leaves a part to.
REACH, TERMS = 0.25, 13


class Flow(FlowCore):
    def __init__(self, drift: Array, intensity: Array) -> None:
        self.is_complex = np.iscomplexobj(drift) or np.iscomplexobj(intensity)
        if self.is_complex:
            drift, intensity = real_matrices(drift), real_matrices(intensity) / 2
        self.size = n = len(drift)
        # The least norm that the drift has in any units of the states.
        rate = float(np.abs(np.linalg.eigvals(np.abs(drift))).max())
        A = drift / (rate or 1)
        powers, spreads = [A], [intensity / (rate or 1)]
        # An entry's first term may be as late as the (2 n - 1)th.
        for j in range(2, TERMS + 2 * n):
            half = A @ spreads[-1] / j
            power, spread = A @ powers[-1] / j, half + half.T
            if not (power.any() or spread.any()):
                break
            powers.append(power)
            spreads.append(spread)
        self._open(np.array(powers), np.array(spreads), rate or 1, REACH if rate else math.inf)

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
            transitions, covs = transitions[..., ::2, ::2] + 1j * transitions[..., 1::2, ::2], complex_covariances(covs)
        if alike:
            transitions, covs = (np.broadcast_to(one, lengths.shape + one.shape[1:]) for one in (transitions, covs))
        return transitions, covs
