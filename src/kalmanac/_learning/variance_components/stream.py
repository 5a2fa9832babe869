"""MINQUE on rows as they come."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from ..._arrays import Array
from ..._model.model import Model
from ..._model.shapes import counted
from ..._stored import stored
from ..._streams.checkpoint import Shapes
from ..._streams.recursion import RecursionStream, steps_covered
from .noise import SIDES, Equations, Noise


@stored("minque stream", in_files=True)
class MinqueStream(RecursionStream):
    """The estimate of `minque` on the rows so far, in constant memory, with the state that its filter finds.

    Feed it one series with `update` and `extend`. It pickles, and works with `save`.

    Parameters
    ----------
    model, weights, components, known, prior
        As for `minque`.
    cov : bool
        Also follow the covariance of the scales, which makes each row ten to twenty times dearer.
    """

    def __init__(
        self,
        model: Model,
        weights: str = "model",
        *,
        components: Any = None,
        known: Mapping[Any, float] | None = None,
        prior: Literal["flat", "model"] = "flat",
        cov: bool = False,
    ) -> None:
        self._noise = noise = Noise(model, components, known, prior)
        self._weights, self._truths = weights, noise.directions if cov else []
        self._columns, steps = model._columns, steps_covered([model, *noise.parts])
        self._working = noise.weights(weights)
        plan = partial(noise.plan, weights=self._working, truths=self._truths, steps=steps)
        self._start(plan, model.n_outputs, model._inputs)
        self._solved: tuple[int, Equations] | None = None

    def extend(self, block: Any, u: Any = None) -> None:
        """Take a block of rows. If one is refused, the stream stays as it was before them all.

        Parameters
        ----------
        block : array_like, shape (T,) or (T, p)
        u : array_like, shape (T,) or (T, k), optional
        """
        self._admit(self._read_block(block, u), self._take)

    @property
    def _equations(self) -> Equations:
        if self._solved is None or self._solved[0] != self.steps:
            self._solved = self.steps, Equations.read(self._noise, self._recursion._report(), len(self._truths))
        return self._solved[1]

    def _free_scales(self, name: str) -> Array:
        equations = self._equations
        return np.full(len(equations.vector), np.nan) if equations.obstacle else getattr(equations, name)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """Of the K components."""
        return self._noise.names

    @property
    def scales(self) -> Array:
        """The unbiased estimates, shape (K,). NaN while the rows cannot tell the components apart."""
        return self._noise.whole(self._free_scales("solution"))

    @property
    def negative(self) -> bool:
        """Whether any of them is."""
        return bool((self.scales < 0)[~self._noise.signed].any())

    @property
    def constrained(self) -> Array:
        """The nearest scales of which none is negative, shape (K,)."""
        return self._noise.whole(self._free_scales("constrained"))

    @property
    def model(self) -> Model:
        """The model rescaled by those. While there are none, it raises a ValueError that says why."""
        self._equations.check()
        return self._noise.at(self.constrained)

    @property
    def cov(self) -> Array | None:
        """The covariance (K, K) of the scales, as from `minque`; None unless ``cov=True``."""
        if not self._truths:
            return None
        if self._equations.obstacle:
            return np.full((len(self.names),) * 2, np.nan)
        along = self._noise.along(self._equations.constrained)
        return self._equations.cov(self._equations.report["sandwich"] @ along @ along)

    @property
    def stderr(self) -> Array | None:
        """The standard errors of the scales, shape (K,); None unless ``cov=True``."""
        cov = self.cov
        return None if cov is None else np.sqrt(np.diagonal(cov).clip(0))

    @property
    def mean(self) -> Array:
        """The state at the last row, filtered at the weights, shape (n,). NaN where the rows do not determine it."""
        return self._equations.report["mean"].copy()

    @property
    def state_cov(self) -> Array:
        """The covariance (n, n) of that mean's error, if the `constrained` scales are the true ones."""
        cov = np.tensordot(self._noise.along(self._free_scales("constrained")), self._equations.report["errors"], 1)
        unknown = np.isnan(self.mean)
        cov[unknown] = cov[:, unknown] = np.nan
        cov[unknown, unknown] = np.inf
        return cov

    def _arguments(self) -> dict[str, Any]:
        noise = self._noise
        parts = {
            name: [getattr(part, side) for side in SIDES] for name, part in zip(noise.names, noise.parts, strict=True)
        }
        return {
            "model": noise.model,
            "weights": self._weights,
            "components": parts,
            "known": {name: float(noise.known[i]) for i, name in enumerate(noise.names) if not noise.free[i]},
            "prior": noise.prior,
            "cov": bool(self._truths),
        }

    def _memory_shapes(self) -> Shapes:
        """Each value comes with its derivatives in the K scales: `first` orders, or `both` with the second."""
        K, n, truths = len(self._noise.directions), self._noise.model.n_states, len(self._truths)
        is_correlated = any("cross_cov" in own._layout.stacks for own in (self._working, *self._noise.directions))
        m = 2 * n + self._sizes[0] if is_correlated else n  # with the last row's noises
        first, both = 1 + K, 1 + K + K * (K + 1) // 2
        return {
            "count": (), "log_det": (), "log_det_factor": (), "sums": (both,), "gross": (first,), "intercept": (n,),
            "mean": (first, m), "cov": (both, m, m), "is_flat": (), "flat_effects": (both, n, m),
            "flat_equations": (both, n, n), "flat_pivots": (n, both), "flat_squares": (n,), "flat_peaks": (n,),
            "flat_right_sides": (n, first), "sandwich": (K, K, truths, truths), "sandwich_terms": (-1,),
        }  # fmt: skip

    def __repr__(self) -> str:
        return f"<MinqueStream of {self._noise.model!r} after {counted(self.steps, 'row')}>"
