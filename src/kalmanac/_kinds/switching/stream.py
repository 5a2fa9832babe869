"""Regimes, row by row."""

from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, read_only, whole_number
from ..._core._native import PRECISIONS, Recursion
from ..._memory import allocate
from ..._stored import stored
from ..._streams.base import BaseStream, Rows
from ..._streams.checkpoint import Shapes, split
from ..._streams.recursion import RecursionStream, steps_covered
from ..._streams.restricted import RowsOnlyStream
from ..._streams.stream import Stream
from ..._verbs.estimate import Moments
from ..._verbs.kinds import serves
from ..._verbs.options import Covariances, Merging, Precision, Target
from ..._verbs.origin import Origin
from ..results import MixtureEstimate
from .model import SwitchingModel
from .problem import as_estimate, estimate_shapes


@serves(Stream, SwitchingModel)
@stored("switching stream", in_files=True)
class SwitchingStream(RecursionStream, RowsOnlyStream):
    """What `Stream` makes of a `SwitchingModel`: the numbers of `filter` for one series, with no lag and no gate."""

    _is_complex = False
    _read_own, _steer_in_python = BaseStream._read_own, BaseStream._steer_in_python

    def __init__(
        self,
        model: SwitchingModel,
        lag: int = 0,
        gate: float | None = None,
        *,
        series: None = None,
        precision: Precision = "auto",
        method: Merging | None = None,
        recover: None = None,
        observe: str = "points",
    ) -> None:
        if observe != "points":
            raise TypeError("a Stream takes observe only for a ContinuousModel")
        for name, given in {"a lag": lag or None, "a gate": gate or recover, "a series axis": series}.items():
            if given is not None:
                raise TypeError(f"a Stream cannot run a SwitchingModel with {name}")
        check_choice("precision", precision, PRECISIONS)
        self._switching, self._method, self._model = model, method, model.models[0]
        self._columns = self._model._columns
        self._start(self._plan, model.n_outputs, model._inputs)

    def _plan(self, recursion: Recursion) -> None:
        model = self._switching
        model._plan(recursion, self._method, steps_covered(model._regimes), is_wider=model._is_correlated)

    def _per_series(self, name: str) -> Any:
        if name in ("innovation", "innovation_cov", "gain"):
            return None  # each regime has its own
        if name == "rejected" or (name == "loglike" and not self.steps):
            return 0
        if not self.steps:
            inputs = np.zeros((1, self._sizes[1])) if self._sizes[1] else None
            return read_only(getattr(self.forecast(1, u=inputs, of="state"), name)[0])
        n = self._model.n_states
        shapes: Shapes = {"loglike": (), "regimes": self._switching.initial.shape, "mean": (n,), "cov": (n, n)}
        return split(read_only(self._recursion._report()), shapes)[name]

    @property
    def lagged(self) -> Moments | None:
        """The present moments, as it has no lag. None before any row."""
        return Moments(self.mean, self.cov) if self.steps else None

    @property
    def model(self) -> SwitchingModel:
        """The model that it was made with."""
        return self._switching

    @property
    def regimes(self) -> Array:
        """The probability of each regime at the last row, shape (K,)."""
        return self._per_series("regimes")

    def _estimate(self, recursion: Recursion, verb: str, rows: Rows, of: Target, cov: Covariances) -> MixtureEstimate:
        data, inputs = rows.data, self._core_inputs(rows)
        out = allocate(estimate_shapes(self._switching, data.steps, of, cov) | {"step_loglike": (data.steps,)})
        recursion._solve(data.cells, inputs, 0, False, verb, of, 0, out | {"loglike": np.empty(1)}, None)
        loglike = float(out["step_loglike"].sum()) if verb == "filter" else self.loglike
        return as_estimate(out, loglike, Origin(self._model, data, of, 0))

    def extend(self, block: Any, u: Any = None, *, cov: Covariances = "full", **coefficients: Any) -> MixtureEstimate:
        """As `Stream.extend`, with no coefficients. The estimate has the regimes (T, K) too."""
        take = partial(self._estimate, self._recursion, "filter", of="state", cov=cov)
        return self._admit(self._read_block(block, u, **coefficients), take)

    def forecast(
        self, steps: int, *, u: Any = None, of: Target = "observation", cov: Covariances = "full"
    ) -> MixtureEstimate:
        """As `Stream.forecast`. The estimate has the regimes (steps, K) too."""
        self._check_sizes(gaps := self._read_block(np.full((whole_number("steps", steps), self._sizes[0]), np.nan), u))
        twin = Recursion()
        self._plan(twin)
        twin._restore(self._recursion._save())
        return self._estimate(twin, "predict", gaps, of, cov)

    def _arguments(self) -> dict[str, Any]:
        return {"model": self._switching, "method": self._method}

    def _memory_shapes(self) -> Shapes:
        count, layout = len(self._switching.models), self._model._layout
        n = layout.states + layout.outputs * self._switching._is_correlated
        rows = 2 + n * (1 + ("prior_flat" in layout.stacks))
        return {"loglike": (), "log_weights": (count,), "means_roots_intercepts": (count, rows, n)}
