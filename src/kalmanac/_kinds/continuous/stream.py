"""A stream whose rows come with their times."""

from typing import Any, Self

import numpy as np

from ..._arrays import Array, read_only
from ..._data.data import read_data
from ..._data.times import join_times, read_times, seconds_in, step_lengths
from ..._model.model import Model
from ..._stored import stored
from ..._streams.base import Rows
from ..._streams.overrides import check_no_move
from ..._streams.stream import Stream
from ..._verbs.estimate import Estimate
from ..._verbs.options import Covariances, Target
from .model import ContinuousModel
from .other_times import as_index, rows_of

MOVES_BY_TIME = "a ContinuousModel's moves follow from the times"


def check_has_time(action: str, time: Any) -> None:
    if time is None:
        example = "predict(time=t)" if action == "predict" else "update(row, time=t)"
        raise ValueError(f"a stream of a ContinuousModel needs each row's time: {example}")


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

    def _with_present(self, times: Array) -> Array:
        return join_times(times[..., :1] if self._time is None else np.asarray(self._time)[..., None], times)

    def _lengths(self, times: Array) -> Array:
        """Of the steps into these times (..., T)."""
        return step_lengths(self._with_present(times), self._seconds)

    def _action(self, lengths: Array, is_empty: bool = False) -> str:
        """The core's, for rows after steps of these lengths."""
        if lengths[..., :1].any():
            return "predict"
        return "correct" if self._time is None and self.steps and not is_empty else "update"

    def _steer_in_python(self, action: str, row: Any, u: Any, time: Any, coefficients: dict[str, Any]) -> None:
        check_no_move(coefficients, MOVES_BY_TIME)
        if action == "correct":
            super()._steer_in_python(action, row, u, time, coefficients)
            return
        check_has_time(action, time)
        given = read_times(time, "time")
        moves = self._continuous._moves(lengths := self._lengths(given[..., None]))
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
        self._admit(rows._replace(action=self._action(lengths, is_empty), is_empty=is_empty), self._take)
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
            The default is the block's index. An increment's time is that of its end, and the first block may have one
            time more, for the start.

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
        return self._extend_at(self._read_block(block, u, **coefficients), given, cov)

    def _extend_at(self, rows: Rows, times: Array, cov: Covariances) -> Estimate:
        lengths = self._lengths(times)
        own = self._continuous._moves(lengths) | rows.own
        result = self._estimate_block(rows._replace(own=own, action=self._action(lengths)), cov)
        self._time = times[..., -1].copy() if times.size else self._time
        return result

    def forecast(self, steps: Any, *, u: Any = None, of: Target = "observation", cov: Covariances = "full") -> Estimate:
        """Estimate what comes at later times. The stream does not move.

        Parameters
        ----------
        steps : array_like, shape (h,)
            The times, in order.
        u : array_like, shape (h, k), optional
            The future inputs.
        of, cov
            As for `forecast`.

        Returns
        -------
        Estimate
            With means of shape (..., h, p).
        """
        if np.ndim(steps) != 1 or not len(steps):
            raise ValueError(f"a ContinuousModel is forecast at given times, as a list, not at {steps!r}")
        self._continuous._check_not_by_row("a stream's forecast")
        return rows_of(self._forecast_at(read_times(steps, "steps"), u, of, cov), slice(1, None), as_index(steps))

    def _forecast_at(self, times: Array, u: Any, of: Target, cov: Covariances) -> Estimate:
        """With the present for its first row."""
        ahead = self._model._with_trusted(**self._continuous._moves(self._lengths(times)))
        return self._ahead(ahead, 1 + len(times), u, of, cov)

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
