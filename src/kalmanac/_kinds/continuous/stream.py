"""A stream whose rows come with their times."""

from typing import Any, Self

import numpy as np

from ..._arrays import Array, read_only
from ..._data.data import read_data
from ..._data.times import join_times, read_times, seconds_in, step_lengths
from ..._model.model import Model
from ..._stored import stored
from ..._streams.overrides import check_no_move
from ..._streams.stream import Stream
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import serves
from ..._verbs.options import Covariances, Target
from .model import ContinuousModel
from .verbs import as_index, rows_of

MOVES_BY_TIME = "a ContinuousModel's moves follow from the times"


@serves(Stream, ContinuousModel)
@stored("continuous stream", in_files=True)
class ContinuousStream(Stream):
    """What `Stream` makes of a `ContinuousModel`. Its rows are points, and its prior is for the first row's time."""

    def __init__(self, model: ContinuousModel, lag: int = 0, gate: float | None = None, **options: Any) -> None:
        super().__init__(model._resting, lag, gate, **options)
        self._continuous, self._seconds = model, seconds_in(model.unit)
        self._set_flow(model._flow)

    @property
    def model(self) -> ContinuousModel:
        """The model that it was made with."""
        return self._continuous

    @property
    def time(self) -> Any:
        """That of the last row, or None."""
        return read_only(self._time)[()] if isinstance(self._time, np.ndarray) else self._time

    def _lengths(self, times: Array) -> Array:
        """Of the steps into these times (..., T)."""
        before = times[..., :1] if self._time is None else np.asarray(self._time)[..., None]
        return step_lengths(join_times(before, times), self._seconds)

    def _into(self, times: Array) -> tuple[str, dict[str, Array]]:
        """The core's action for rows at these times (..., T), and the moves that lead to them."""
        lengths = self._lengths(times)
        action = "predict" if lengths[..., :1].any() else "correct" if self._time is None and self.steps else "update"
        return action, self._continuous._moves(lengths)

    def _steer_in_python(self, action: str, row: Any, u: Any, time: Any, coefficients: dict[str, Any]) -> None:
        check_no_move(coefficients, MOVES_BY_TIME)
        if action == "correct":
            super()._steer_in_python(action, row, u, time, coefficients)
            return
        if time is None:
            example = "predict(time=t)" if action == "predict" else "update(row, time=t)"
            raise ValueError(f"a stream of a ContinuousModel needs each row's time: {example}")
        given = read_times(time, "time")
        first, moves = self._into(given[..., None])
        rows = self._read_step(
            row,
            u,
            coefficients
            | {
                name: np.squeeze(stack, given.ndim + (np.ndim(self._time) > given.ndim))
                for name, stack in moves.items()
            },
        )
        is_empty = action == "predict"
        self._admit(
            rows._replace(action="update" if is_empty and first == "correct" else first, is_empty=is_empty), self._take
        )
        self._time = given.copy()

    def _set_in_python(self, mean: Any, cov: Any, time: Any) -> None:
        given = self._time if time is None else read_times(time, "time").copy()
        if np.shape(given) not in ((), (self._count,)):
            raise ValueError(f"time has shape {np.shape(given)}, but it must be one time, or one for each series")
        super()._set_in_python(mean, cov, None)
        self._time = given

    def extend(
        self, block: Any, u: Any = None, *, cov: Covariances = "full", times: Any = None, **coefficients: Any
    ) -> Estimate:
        """Take a block of rows, as `Stream.extend` does.

        Parameters
        ----------
        block, cov, **coefficients
        times : array_like, shape (T,) or (N, T)
            The default is the block's index.

        Returns
        -------
        Estimate
        """
        if times is None:
            times = read_data(block, self._model.n_outputs, "block").index
            if times is None or type(times).__name__ == "RangeIndex":
                raise ValueError("a stream of a ContinuousModel needs the rows' times: extend(block, times=...)")
        given = np.atleast_1d(read_times(times))
        if given.shape[-1] == 1 and read_data(block, self._model.n_outputs, "block").steps != 1:
            raise ValueError("times has one time, but the block has another number of rows")
        check_no_move(coefficients, MOVES_BY_TIME)
        action, moves = self._into(given)
        result = self._estimate_block(self._read_block(block, u, **moves, **coefficients)._replace(action=action), cov)
        self._time = given[..., -1].copy() if given.size else self._time
        return result

    def forecast(self, steps: Any, *, u: Any = None, of: Target = "observation", cov: Covariances = "full") -> Estimate:
        """Estimate what comes at later times. The stream does not move.

        Parameters
        ----------
        steps : array_like, shape (h,)
            The times, in order.
        of, cov
            As for `forecast`.

        Returns
        -------
        Estimate
            With means of shape (..., h, p).
        """
        if np.ndim(steps) != 1 or not len(steps):
            raise ValueError(f"a ContinuousModel is forecast at given times, not at {steps!r}")
        self._continuous._check_constant("a stream's forecast")
        ahead = self._model._with_trusted(**self._continuous._moves(self._lengths(read_times(steps, "steps"))))
        return rows_of(self._ahead(ahead, 1 + len(steps), u, of, cov), slice(1, None), as_index(steps))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"time": self._time}

    @classmethod
    def _from_fields(cls, model: Any, **fields: Any) -> Self:
        stream = super()._from_fields(model, **fields)
        stream._time = fields["time"]
        return stream

    @staticmethod
    def _linear(model: Any) -> Model:
        return model._resting

    def __repr__(self) -> str:
        return f"<Stream of {self._continuous!r} at time {self.time}>"
