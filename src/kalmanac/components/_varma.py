"""Vector ARMA models:  (I - ar B - ...)(y - mean) = (I + ma B + ...) noise.

The states are blocks of p, of which the first is the series itself. The transition has ar as its first column of
blocks, and then a shift; the noise enters by (I, ma).
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._learning.likelihood.parameters import Parameter, Real
from .._stored import stored
from ._block import Block, Entry, Slot, Values, checked_size
from ._matrices import MovingMatrices, StableMatrices, covariance_parameter, inverted, regress_on_lags, stationary_covs

# Beyond this the search's curvatures take minutes.
MOST_PARAMETERS = 1000


def mean_slots(mean: Any, outputs: int) -> dict[str, Slot]:
    if not isinstance(mean, bool | np.bool_):
        raise ValueError(f"mean must be True or False, not {mean!r}")
    return {"mean": Slot(Parameter(Real(), (outputs,)), is_for_each_output=True)} if mean else {}


@stored("varma block")
class Varma(Block):
    is_joint = True

    def __init__(self, p: int, q: int, mean: bool, outputs: Sequence[Hashable] = ("y0",)) -> None:
        self.name, self.orders, m = "varma", {"ar": whole_number("p", p), "ma": whole_number("q", q)}, len(outputs)
        self.outputs, n = m, checked_size("varma", m * max(p, q + 1), "take lower orders")
        if (count := m * m * (p + q) + m * (m + 1) // 2) > MOST_PARAMETERS:
            raise ValueError(
                f"varma({p}, {q}) of {m} outputs has {count:,} parameters, and the limit is "
                f"{MOST_PARAMETERS:,}: see factors"
            )
        self.slots = {
            name: Slot(Parameter(kind(m), (order, m, m)))
            for (name, order), kind in zip(self.orders.items(), (StableMatrices, MovingMatrices), strict=True)
            if order
        }
        self.slots |= mean_slots(mean, m) | {"varma_cov": Slot(covariance_parameter(m))}
        self.labels = tuple(f"varma{k or ''}_{output}" for k in range(n // m) for output in outputs)
        self.transition, self.observation, self.flat = np.eye(n, k=m), np.eye(m, n), np.zeros(n)

    def arguments(self) -> dict[str, Any]:
        return {"p": self.orders["ar"], "q": self.orders["ma"], "mean": "mean" in self.slots}

    def widened(self, outputs: Sequence[Hashable]) -> Block:
        return Varma(**self.arguments(), outputs=outputs)

    def entries(self, values: Values) -> Iterator[Entry]:
        m, n, cov = self.outputs, len(self.labels), values["varma_cov"]
        leading, every = cov.shape[:-1], slice(0, n)
        ar, gain = np.zeros((2, *leading, n, m), cov.dtype)
        gain[..., :m, :] = np.eye(m)
        if "ar" in values:
            ar[..., : m * self.orders["ar"], :] = values["ar"].reshape(*leading, -1, m)
            yield "transition", (every, slice(0, m)), ar
        if "ma" in values:
            gain[..., m : m + m * self.orders["ma"], :] = values["ma"].reshape(*leading, -1, m)
        noise = gain @ cov.reshape(*leading, m, m) @ gain.swapaxes(-1, -2)
        noise = (noise + noise.swapaxes(-1, -2)) / 2
        yield "process_cov", (every, every), noise
        transition = np.zeros_like(noise) + self.transition
        transition[..., :m] = ar
        yield "prior_cov", (every, every), stationary_covs(transition, noise)
        if "mean" in values:
            yield "obs_offset", (slice(0, m),), values["mean"]

    def conventional(self, values: Values) -> Values:
        if "ma" not in values:
            return {}
        return dict(zip(("ma", "varma_cov"), inverted(values["ma"], values["varma_cov"]), strict=True))

    def joint_starts(self, series: Array, scales: Array) -> dict[str, tuple[list[Any], Any]]:
        """Hannan and Rissanen's, which regresses on past values and a long autoregression's errors; and a pure AR."""
        (p, q), own, m = self.orders.values(), np.nan_to_num(series / scales), self.outputs
        errors = regress_on_lags(own, [(own, k + 1) for k in range(min(p + q + 4, len(own) // (4 * m)))])[1]
        ratios, sizes = scales[:, None] / scales, scales[:, None] * scales
        starts: dict[str, tuple[list[Any], Any]] = {"ar": ([], ratios), "ma": ([], ratios), "varma_cov": ([], sizes)}
        for noise in (errors, 0 * errors)[: 1 + (q > 0)]:
            terms, left = regress_on_lags(own, [(own, k + 1) for k in range(p)] + [(noise, k + 1) for k in range(q)])
            for (found, unit), value in zip(
                starts.values(), (terms[:p], terms[p:], left.T @ left / len(left) + 1e-8 * np.eye(m)), strict=True
            ):
                found.append(value * unit)
            if q:
                starts["ma"][0][-1] = inverted(starts["ma"][0][-1], starts["varma_cov"][0][-1])[0]
        return starts | {"mean": ([0 * scales], scales)}
