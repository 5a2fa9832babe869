"""A mixture, row by row: each component is a series of one stream."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._arrays import Array, read_only
from ..._data.columns import as_columns
from ..._data.data import Data
from ..._model.model import Model
from ..._model.prior import Gaussian, expand_prior
from ..._stored import stored
from ..._streams.base import BaseStream, Rows
from ..._streams.restricted import RowsOnlyStream
from ..._streams.stream import Stream
from ..._verbs.estimate import Estimate, Moments
from ..._verbs.kinds import serves
from ..._verbs.options import Covariances, Target
from ..._verbs.origin import Origin
from ..._verbs.problem import Problem
from ..._verbs.solve import solve
from ..chances import from_logarithms
from ..results import MixtureEstimate
from .model import MixtureModel
from .separate import combine


@serves(Stream, MixtureModel)
@stored("mixture stream", in_files=True)
class MixtureStream(RowsOnlyStream):
    """What `Stream` makes of a model with a `Mixture` prior: the numbers of `filter` for one series, with no gate."""

    _needs_python = True
    _read_own, _steer_in_python = BaseStream._read_own, BaseStream._steer_in_python

    def __init__(self, model: MixtureModel, lag: int = 0, gate: float | None = None, **options: Any) -> None:
        mixture: Any = model.prior
        means, covs, flats = zip(*(expand_prior(one, model.n_states) for one in mixture.gaussians), strict=True)
        has_series = model._first._layout.series or any(np.ndim(own) > 1 for own in (*means, *map(np.diagonal, covs)))
        for name, given in {"a gate": gate, "a series axis": options.pop("series", None) or has_series or None}.items():
            if given is not None:
                raise TypeError(f"a Stream cannot run a model with a Mixture prior with {name}")
        self._parts = Stream(
            model._first.replace(prior=Gaussian(means, covs, flats[0])), lag, series=len(means), **options
        )
        self._mixture, self._model, self._sizes = model, model._first, self._parts._sizes

    @property
    def model(self) -> Model:
        """The model that it was made with."""
        return self._mixture

    @property
    def steps(self) -> int:
        """How many rows it has taken."""
        return self._parts.steps

    @property
    def _is_complex(self) -> bool:  # type: ignore[override]
        return self._parts._is_complex

    @property
    def _log_weights(self) -> Array:
        return self._mixture._log_weights + self._parts.loglike

    @property
    def weights(self) -> Array:
        """The probability of each component, given the rows so far: shape (K,)."""
        return read_only(from_logarithms(self._log_weights)[0])

    def _mixed(self, parts: Estimate, log_weights: Array, loglike: Any, data: Data) -> MixtureEstimate:
        """From an estimate whose series are the components."""
        origin = Origin(self._model, data, parts._origin.target, 0)
        covs, spreads = ([None] * len(parts.mean) if own is None else own for own in (parts.cov, parts._var))
        each = (Estimate(mean, cov, var, 0, origin) for mean, cov, var in zip(parts.mean, covs, spreads, strict=True))
        return combine(each, log_weights, loglike)

    def _matched(self, parts: Any) -> Moments:
        nothing = Data(np.empty((1, 0, self._sizes[0])))
        each = Estimate(parts.mean[:, None], parts.cov[:, None], None, 0, Origin(self._model, nothing, "state", 0))
        mixed: Any = self._mixed(each, self._log_weights[None], 0, nothing)
        return Moments(read_only(mixed.mean[0]), read_only(mixed.cov[0]))

    def _per_series(self, name: str) -> Any:
        if name in ("mean", "cov"):
            return getattr(self._matched(self._parts), name)
        return {"loglike": from_logarithms(self._log_weights)[1], "rejected": 0}.get(name)  # each has its own gain

    @property
    def lagged(self) -> Moments | None:
        """The state `lag` steps before the last, given all rows so far. None until there is such a step."""
        return None if (parts := self._parts.lagged) is None else self._matched(parts)

    def _for_each(self, rows: Rows) -> Rows:
        count = len(self._mixture._log_weights)
        return rows._replace(data=Data(rows.data.cells.repeat(count, 0), count, offsets=rows.data.offsets))

    def _take(self, given: Rows, report: bool = False) -> dict[str, Array]:
        return self._parts._take(self._for_each(given), report)

    def _estimate_block(self, rows: Rows, cov: Covariances) -> MixtureEstimate:
        def take(rows: Rows) -> MixtureEstimate:
            first, before, parts, each = self.steps, self._log_weights, self._parts, self._for_each(rows)
            start: dict[str, Any] = {"start": parts._state()} if first else {}
            found = parts._estimate_block(each, cov)
            stretch = parts._model._part(slice(None), slice(first, self.steps))
            data = replace(each.data, cells=each.data.cells.astype(complex if self._is_complex else float))
            problem = Problem(stretch, data, rows.inputs)
            shares = solve(problem, "filter", "state", None, parts._precision, None, ("step_loglike",), **start)
            total = self.loglike - float(from_logarithms(before)[1])
            return self._mixed(found, before + shares["step_loglike"].T.cumsum(0), total, rows.data)

        return self._admit(rows, take)

    def forecast(
        self, steps: int, *, u: Any = None, of: Target = "observation", cov: Covariances = "full"
    ) -> MixtureEstimate:
        """As `Stream.forecast`. The estimate's intervals are the mixture's own."""
        nothing = Data(np.empty((1, 0, self._sizes[0])), offsets=(0, self.steps))
        return self._mixed(
            self._parts.forecast(steps, u=u, of=of, cov=cov), self._log_weights[None], self.loglike, nothing
        )

    def _fields(self) -> dict[str, Any]:
        return {"model": self._mixture, "parts": self._parts, "columns": self._columns}

    @classmethod
    def _from_fields(cls, model: Any, **fields: Any) -> Self:
        stream, parts = cls(model), fields["parts"]
        if type(parts) is not Stream or (parts._count, parts._sizes) != (stream._parts._count, stream._sizes):
            raise ValueError("its parts are not a stream of the mixture's components")
        stream._parts, stream._columns = parts, as_columns(**fields["columns"])
        return stream
