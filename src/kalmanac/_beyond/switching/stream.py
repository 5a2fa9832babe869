"""Regimes, row by row."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._core._native import PRECISIONS, Recursion
from ..._inference.estimate import Origin
from ..._memory import allocate
from ..._model.shapes import counted
from ..._streaming.recursion import RowStream, split_report, steps_covered
from ..results import MixtureEstimate
from .running import as_estimate, estimate_shapes

if TYPE_CHECKING:
    from .model import SwitchingModel


class SwitchingStream(RowStream):
    """What `Stream` makes of a `SwitchingModel`: the numbers of `filter` for one series, with no lag and no gate."""

    def __init__(
        self,
        model: "SwitchingModel",
        lag: int = 0,
        gate: float | None = None,
        *,
        method: str | None = None,
        precision: str = "auto",
    ) -> None:
        if lag or gate is not None:
            raise TypeError(f"a Stream cannot run a SwitchingModel with a {'lag' if lag else 'gate'}")
        check_choice("precision", precision, PRECISIONS)
        self._model, self._method, self._sizes = model, method, (model.n_outputs, model._inputs)
        self._columns = model.models[0]._columns
        self._prepare(self)

    def _prepare(self, recursion: Recursion) -> None:
        self._model._plan(recursion, self._method, steps_covered(self._model._regimes))

    def _now(self, name: str) -> Array:
        model, n = self._model, self._model.n_states
        if self.steps:
            return split_report(self._report(), loglike=(), regimes=model.initial.shape, mean=(n,), cov=(n, n))[name]
        inputs = np.zeros((1, model._inputs)) if model._inputs else None
        return getattr(self.forecast(1, u=inputs, of="state"), name)[0]

    @property
    def model(self) -> "SwitchingModel":
        """The model that it was made with."""
        return self._model

    @property
    def mean(self) -> Array:
        """The filtered mean at the last row, shape (n,). Before any row, the prior's."""
        return self._now("mean")

    @property
    def cov(self) -> Array:
        """Its covariance, shape (n, n)."""
        return self._now("cov")

    @property
    def regimes(self) -> Array:
        """The probability of each regime at the last row, shape (K,)."""
        return self._now("regimes")

    @property
    def loglike(self) -> float:
        """The log-likelihood of the rows so far."""
        return float(self._now("loglike")) if self.steps else 0.0

    def _estimate(self, recursion: Recursion, verb: str, rows: Any, u: Any, of: str, cov: Any) -> MixtureEstimate:
        data, inputs = self._read_rows(rows, u)
        out = allocate(estimate_shapes(self._model, data.steps, of, cov) | {"step_loglike": (data.steps,)})
        recursion._solve(data.cells, inputs, 0, False, verb, of, 0, out | {"loglike": np.empty(1)}, None)
        loglike = float(out["step_loglike"].sum()) if verb == "filter" else self.loglike
        return as_estimate(out, loglike, Origin(self._model.models[0], data, of, 0))

    def extend(self, block: Any, u: Any = None, *, cov: str | None = "full") -> MixtureEstimate:
        """Take a block of rows. If one is refused, the stream stays as it was before them all.

        Parameters
        ----------
        block : array_like, shape (T,) or (T, p)
        u : array_like, shape (T,) or (T, k), optional
        cov : {"full", "diag", None}

        Returns
        -------
        MixtureEstimate
            The filtered states (T, n) and regimes (T, K), with the block's own share of the log-likelihood.
        """
        return self._estimate(self, "filter", block, u, "state", cov)

    def forecast(
        self, steps: int, *, u: Any = None, of: str = "observation", cov: str | None = "full"
    ) -> MixtureEstimate:
        """Estimate what comes after the last row. The stream does not move.

        Parameters
        ----------
        steps : int
        u : array_like, shape (steps,) or (steps, k), optional
            The future inputs.
        of, cov
            As for `forecast`.

        Returns
        -------
        MixtureEstimate
            With means of shape (steps, p).
        """
        twin = Recursion()
        self._prepare(twin)
        twin._restore(self._save())
        return self._estimate(
            twin, "predict", np.full((whole_number("steps", steps), self._sizes[0]), np.nan), u, of, cov
        )

    def _arguments(self) -> dict[str, Any]:
        return {"model": self._model, "method": self._method}

    def __repr__(self) -> str:
        return f"<Stream of {self._model!r} after {counted(self.steps, 'row')}>"
