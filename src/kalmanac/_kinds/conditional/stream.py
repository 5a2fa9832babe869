"""A stream whose rows' coefficients follow from the rows before them."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._data.data import Data
from ..._model.model import Model
from ..._stored import stored
from ..._streams.base import BaseStream, Rows
from ..._streams.overrides import LEADING_IN
from ..._streams.restricted import UnmeasuredStream
from ..._streams.stream import Stream
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import serves
from ..._verbs.options import COV_CHOICES, USUAL_DRAWS, Covariances, Target
from ..._verbs.origin import Origin
from .model import Coefficients, ConditionalModel, stacked
from .verbs import forecast_from, read_inputs

ROOMY = 1e100


@serves(Stream, ConditionalModel)
@stored("conditional stream", in_files=True)
class ConditionalStream(UnmeasuredStream):
    """What `Stream` makes of a `ConditionalModel`. It keeps the rows that `step` may look at, rejected ones too."""

    _HOLDS_CODE = _needs_python = True
    _read_own, _steer_in_python = BaseStream._read_own, BaseStream._steer_in_python

    def __init__(self, model: ConditionalModel, lag: int = 0, gate: float | None = None, **options: Any) -> None:
        super().__init__(self._linear(model), lag, gate, **options)
        self._conditional = model
        self._rows, self._kept = np.empty((1, 0, self._sizes[0])), 0  # with room to grow
        self._leading: Coefficients = {}  # (N, 1, ...) the move out of the last row

    @staticmethod
    def _linear(model: Any) -> Model:
        first: Any = {name: own for name, own in model._first().items() if name != "cross_cov"}
        # The core judges a row's cross_cov by this until the next row brings the real one.
        return Model(**first | {"process_cov": ROOMY}, prior=model.prior, states=model.states)

    @property
    def model(self) -> ConditionalModel:
        """The model that it was made with."""
        return self._conditional

    def _past(self) -> Array:
        return self._rows[:, self._conditional._remembered(self._kept)]

    def _with_rows(self, block: Array) -> tuple[Array, int]:
        """The store with the block after its own rows, and the block's place. The own rows stay as they are."""
        rows, first, steps = self._rows, self._kept, block.shape[1]
        if first + steps > rows.shape[1] or len(rows) != len(block) or not np.can_cast(block.dtype, rows.dtype):
            first = (past := self._past()).shape[1]
            rows = np.empty((len(block), 2 * first + steps + 16, block.shape[2]), np.result_type(rows, block))
            rows[:, :first] = past[: len(block) if first else 1]
        rows[:, first : first + steps] = block
        return rows, first

    def _take(self, given: Rows, report: bool = False) -> dict[str, Array]:
        if not (steps := given.data.steps):
            return super()._take(given, report)
        (rows, first), step, layout = self._with_rows(given.data.padded()), self.steps, self._model._layout
        found = [self._conditional._coefficients(step + t, own[: first + t]) for own in rows for t in range(steps)]
        own, leading = stacked(found, (len(rows), steps)), {}
        for name in own.keys() | self._leading.keys() | {name for name in layout.stacks if "prior" not in name}:
            zeros = np.zeros((len(rows), 1, *layout.constant(name).shape))
            own[name] = own.get(name, zeros.repeat(steps, 1))
            if own[name].shape[2:] != zeros.shape[2:]:
                raise ValueError(f"step must always give {name} the shape {zeros.shape[2:]}, not {own[name].shape[2:]}")
            if name in LEADING_IN:
                leading[name] = own[name][:, -1:].copy()
                own[name] = np.concatenate([self._leading.get(name, zeros), own[name][:, :-1]], 1)
        out = super()._take(given._replace(own=own), report)
        self._rows, self._kept, self._leading = rows, first + steps, leading
        return out

    def forecast(
        self,
        steps: int,
        *,
        u: Any = None,
        of: Target = "observation",
        cov: Covariances = "full",
        draws: int = USUAL_DRAWS,
        rng: Any = None,
    ) -> Estimate:
        """As `Stream.forecast`, with the `draws` and `rng` of `forecast`."""
        check_choice("cov", cov, COV_CHOICES)
        steps, count, (p, k) = whole_number("steps", steps), self._count, self._sizes
        inputs = read_inputs(u, self._conditional._first(p), steps)
        gap = Data(np.full((count or 1, 1, p), np.nan, complex if self._is_complex else float), count)
        twin = copy.copy(self)
        twin._take(Rows(gap, Data(np.zeros((1, 1, k))) if k else None, {}))
        pasts = np.broadcast_to(self._past(), (count or 1, *self._past().shape[1:]))
        found = forecast_from(self._conditional, self.steps, pasts, twin, steps, inputs, of, cov, draws, rng)
        nothing = replace(gap, cells=gap.cells[:, :0], offsets=(0, self.steps))
        return Estimate(*found, self.loglike, Origin(self._model, nothing, of, 0))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"past": self._past().copy(), "leading": self._leading}

    @classmethod
    def _from_fields(cls, model: Any, **fields: Any) -> Self:
        stream = super()._from_fields(model, **fields)
        past = np.array(fields["past"])
        if past.shape[1:] != (
            min(stream.steps, stream.steps if model.memory is None else model.memory),
            stream._sizes[0],
        ):
            raise ValueError(f"its past has shape {past.shape}, which does not fit the model's memory")
        stream._rows, stream._kept, stream._leading = past, past.shape[1], dict(fields["leading"])
        return stream
