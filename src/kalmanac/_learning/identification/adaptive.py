"""Anderson et al.'s adaptive filter."""

import numbers
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, whole_number
from ..._model.model import Model
from ..._model.shapes import counted
from ..._stored import stored
from ..._streams.checkpoint import Shapes
from ..._streams.recursion import RecursionStream
from ..._verbs.estimate import Estimate
from ..._verbs.origin import Origin
from .lag_moments import SOUND, LagMoments, Sensors, as_model


@stored("adaptive filter", in_files=True)
class AdaptiveFilter(RecursionStream):
    """A filter that learns its transition and noises from the rows that it filters, as `identify` would.

    Each row first updates the estimates. While those are missing or not positive the filter is `guarded`: its state is
    the row itself. Feed it one series with `update` and `extend`. It pickles, and works with `save`.

    Parameters
    ----------
    n : int
        The number of states.
    observation : array_like, shape (p, n), optional
        The known C, of rank n. The default is the identity.
    forgetting : float
        For a drifting system: each new run of three rows leaves this share of the earlier ones' weight, so that about
        ``1 / (1 - forgetting)`` of them count.
    running : bool
        As for `identify`: the paper's own form.
    """

    def __init__(
        self, n: int, observation: ArrayLike | None = None, *, forgetting: float = 1.0, running: bool = False
    ) -> None:
        n = whole_number("n", n, 1)
        self._sensors = Sensors(np.eye(n) if observation is None else observation)
        if self._sensors.model.n_states != n:
            raise ValueError(f"observation has {counted(self._sensors.model.n_states, 'column')}, but n is {n}")
        if not (isinstance(forgetting, numbers.Real) and n / (n + 1) < float(forgetting) <= 1):
            raise ValueError(
                f"forgetting must be at most 1, and above {n / (n + 1):.3g} to remember enough for "
                f"{counted(n, 'state')}, not {forgetting!r}"
            )
        self._forgetting: float = float(forgetting)
        self._running: bool = bool(running)
        plan = partial(self._sensors.plan, method="adaptive", forgetting=self._forgetting, running=self._running)
        self._start(plan, self._sensors.model.n_outputs, 0)

    def _split(self, report: Array) -> dict[str, Array]:
        n = self._sensors.model.n_states
        return self._sensors.split(report, mean=(n,), cov=(n, n), predicted=(n, n))

    def extend(self, block: Any) -> Estimate:
        """Take a block of rows. If one is refused, the filter stays as it was before them all.

        Parameters
        ----------
        block : array_like, shape (T,) or (T, p)

        Returns
        -------
        Estimate
            The filtered states (T, n). Its `guarded` (T,) marks the guarded steps, and its `loglike` is NaN.
        """
        rows = self._read_block(block, None)
        parts = self._split(self._admit(rows, partial(self._take, report=True)))
        origin = Origin(self._sensors.model, rows.data, "state", 0)
        result = Estimate(parts["mean"].copy(), parts["cov"].copy(), None, np.nan, origin)
        result.guarded = parts["quality"] != SOUND
        return result

    @property
    def mean(self) -> Array:
        """The filtered state at the last row, shape (n,). NaN before the first complete row."""
        return self._split(self._recursion._report())["mean"]

    @property
    def cov(self) -> Array:
        """Its covariance (n, n), were the estimates exact. It is zero while there are none."""
        return self._split(self._recursion._report())["cov"]

    @property
    def guarded(self) -> bool:
        """Whether the estimates are missing or not positive, so that the filter does not use them."""
        return bool(self._split(self._recursion._report())["quality"] != SOUND)

    @property
    def estimates(self) -> LagMoments | None:
        """The raw estimates, or None while the rows do not determine them."""
        return self._sensors.estimates(self._split(self._recursion._report()))

    @property
    def model(self) -> Model | None:
        """The model of those, with any negative eigenvalue of a covariance set to zero."""
        raw = self.estimates
        return None if raw is None else as_model(self._sensors.model, raw)

    @property
    def gain(self) -> Array:
        """How the last row, if it was complete, moved the state: shape (n, p). While guarded it is C⁺."""
        raw, C = self.estimates, self._sensors.model.observation
        if raw is None or not raw.definite:
            return np.linalg.pinv(C)
        predicted = self._split(self._recursion._report())["predicted"]
        return np.linalg.solve(C @ predicted @ C.T + raw.obs_cov, C @ predicted).T

    def _arguments(self) -> dict[str, Any]:
        model = self._sensors.model
        return {
            "n": model.n_states,
            "observation": model.observation,
            "forgetting": self._forgetting,
            "running": self._running,
        }

    def _memory_shapes(self) -> Shapes:
        p, n = self._sensors.model.observation.shape
        state: Shapes = {"mean": (n,), "cov": (n, n), "predicted_cov": (n, n), "recent_rows": (2 * n + p,)}
        return (
            {"run": (), "unclipped": ()}
            | self._sensors.estimate_shapes
            | state
            | self._sensors.factor_shapes
            | self._sensors.sum_shapes(self._running)
        )

    def __repr__(self) -> str:
        return (
            f"<AdaptiveFilter of {counted(self._sensors.model.n_states, 'state')} after {counted(self.steps, 'row')}>"
        )
