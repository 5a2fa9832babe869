"""The stream of a continuous model whose steps the core cannot find from their lengths: one that changes with time,
has inputs, or is seen by its increments or its path."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._arrays import Array, check_choice
from ..._data.data import read_data
from ..._data.times import read_times, step_lengths
from ..._model.model import Model
from ..._model.shapes import counted
from ..._stored import stored
from ..._streams.base import Rows
from ..._streams.overrides import DIAGONALS, check_no_move, read_moments
from ..._streams.stream import Stream
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import serves
from ..._verbs.options import OBSERVED, Covariances, Observe, Target
from ..._verbs.problem import wants_inputs
from .model import OF_POINTS, ContinuousModel
from .other_times import without_sums
from .sampling import moves_of, sampled, with_restarts
from .stream import MOVES_BY_TIME, ContinuousStream, check_has_time


@stored("integrating stream", in_files=True)
class IntegratingStream(ContinuousStream):
    """For increments the state also holds the increment so far, which a row sees exactly and then clears."""

    _needs_python = True
    _OWN_OPTIONS = ("observe",)

    def __init__(
        self,
        model: ContinuousModel,
        lag: int = 0,
        gate: float | None = None,
        *,
        observe: Observe = "points",
        **how: Any,
    ) -> None:
        Stream.__init__(self, self._linear(model, observe), lag, gate, **how)
        self._continuous, self._seconds, self._observe = model, model._seconds(None), observe
        self._HOLDS_CODE = model._schedule.holds_code()
        self._held = np.zeros((1, 1, model._inputs))  # the inputs that act from the stream's time on
        self._restarts = False  # the last call took a row

    @staticmethod
    def _linear(model: Any, observe: str = "points") -> Model:
        check_choice("observe", observe, OBSERVED)
        if observe != "points":
            model._check_not_by_row(f"observe={observe!r}")
        return model._resting if observe == "points" else model._resting_path

    def _seen_at(self, times: Any, given: Any) -> dict[str, Array]:
        """The points' coefficients that change, but for those that come with the row."""
        names = set(OF_POINTS) - {DIAGONALS.get(name, name) for name in given}
        if self._observe != "points" or not names & self._continuous._schedule.changing.keys():
            return {}
        check_has_time("update", times)
        return self._continuous._schedule.values(names, self._continuous._clock(np.asarray(times), self._seconds))

    def _acting(self, given: Array, is_ahead: bool) -> Array:
        """(N, T + 1, k): the inputs that act from the present on, and from each of T times on."""
        if not np.isfinite(given).all():
            raise ValueError(f"u must be finite in each of the rows from step {self.steps} on")
        count = max(len(given), len(self._held))
        given, held = (np.broadcast_to(own, (count, *own.shape[1:])) for own in (given, self._held))
        return np.concatenate([given, given[:, -1:]] if is_ahead else [held, given], 1)

    def _advance(self, rows: Rows, times: Array, take: Any) -> Any:
        """Have the rows at these times (..., T) taken, with the moves that lead to them."""
        self._check_sizes(rows)
        if "state_input" in rows.own or (rows.own and self._observe != "points"):
            raise TypeError(f"this stream finds its own {min(rows.own)} from the model and the times")
        model, all_times, held = self._continuous, self._with_present(times), self._held
        lengths, clock = step_lengths(all_times, self._seconds), model._clock(all_times, self._seconds)
        moves = moves_of(model, None if clock is None else clock[..., :-1], lengths, self._observe != "points")
        if self._observe == "increments":
            moves = with_restarts(moves, model.n_states, (np.arange(lengths.shape[-1]) > 0) | self._restarts)
        if rows.inputs is not None:
            acting = self._acting(rows.inputs.padded(), rows.is_empty or self._observe == "increments")
            held = acting[:, -1:].copy()
            if "state_input" in moves:
                pushes = (moves.pop("state_input") @ acting[:, :-1, :, None])[..., 0]
                moves["state_offset"] = moves.get("state_offset", 0) + pushes
        own = moves | rows.own | ({} if rows.is_empty else self._seen_at(times, rows.own))
        result = take(rows._replace(own=own, action=self._action(lengths, rows.is_empty)))
        if times.size:
            self._time, self._held, self._restarts = times[..., -1].copy(), held, not rows.is_empty
        return result

    def _check_start(self) -> None:
        if self._observe == "increments" and self._time is None:
            raise ValueError(
                "an increment needs the time of its start: call predict(time=t) first, or give extend one time more"
            )

    def _steer_in_python(self, action: str, row: Any, u: Any, time: Any, coefficients: dict[str, Any]) -> None:
        check_no_move(coefficients, MOVES_BY_TIME)
        if u is None and self._sizes[1] and action != "update":
            u = self._held[0, 0] if len(self._held) == 1 else self._held[:, 0]
        if action == "correct":
            if self._observe != "points":
                raise TypeError(f"a stream with observe={self._observe!r} has no correct: use update")
            Stream._steer_in_python(self, action, row, u, time, self._seen_at(self._time, coefficients) | coefficients)
            self._held = self._held if u is None else np.array(self._read_row("u", u, self._sizes[1]).cells)
            return
        check_has_time(action, time)
        if action == "update":
            self._check_start()
        rows = self._read_step(row, u, coefficients)._replace(is_empty=action == "predict")
        self._advance(rows, read_times(time, "time")[..., None], lambda own: self._admit(own, self._take))

    def _extend_at(self, rows: Rows, times: Array, cov: Covariances) -> Estimate:
        starts = self._observe == "increments" and self._time is None and times.shape[-1] == rows.data.steps + 1
        if times.shape[-1] != rows.data.steps + starts:
            raise ValueError(f"times has {counted(times.shape[-1], 'time')}, but the block has {rows.data.steps} rows")
        if starts:
            self._check_sizes(rows)
            gap = replace(rows.data, cells=np.full_like(rows.data.padded()[:, :1], np.nan), starts=None, index=None)
            inputs = None if rows.inputs is None else read_data(self._held[0], self._sizes[1], "u", "input")
            self._advance(Rows(gap, inputs, {}, is_empty=True), times[..., :1], self._take)
        self._check_start()
        result = self._advance(rows, times[..., starts:], lambda own: self._estimate_block(own, cov))
        return without_sums(self._continuous, result) if self._observe == "increments" else result

    def _handed_out(self, name: str, result: Array) -> Any:
        return self._of_x(name, super()._handed_out(name, result))

    def _per_series(self, name: str) -> Any:
        return self._of_x(name, super()._per_series(name))

    def _of_x(self, name: str, result: Any) -> Any:
        own = slice(self._continuous.n_states)
        places = {"mean": (..., own), "cov": (..., own, own), "gain": (..., own, slice(None))}
        return (
            result[places[name]] if self._observe == "increments" and name in places and result is not None else result
        )

    def _set_in_python(self, mean: Any, cov: Any, time: Any) -> None:
        """An increment then counts from here."""
        if self._observe == "increments":
            mean, cov = read_moments(mean, cov, self._continuous.n_states, self._count)
            more = (0, self._continuous.n_outputs)
            mean, cov = np.pad(mean[:, 0], ((0, 0), more)), np.pad(cov[:, 0], ((0, 0), more, more))
        super()._set_in_python(mean, cov, time)

    def distances(self, rows: Any, u: Any = None, **coefficients: Any) -> Array:
        return super().distances(rows, u, **self._seen_at(self._time, coefficients) | coefficients)

    def _forecast_at(self, times: Array, u: Any, of: Target, cov: Covariances) -> Estimate:
        is_summed, count = self._observe == "increments", len(times)
        self._check_start()
        if wants_inputs(self._sizes[1], u):
            given = read_data(u, self._sizes[1], "u", "input")
            if given.steps != count:
                raise ValueError(f"u has {counted(given.steps, 'row')}, but there are {counted(count, 'time')}")
            u = self._acting(given.padded(), is_summed)
            u = u[0] if self._count is None else u
        restarts = (np.arange(count) > 0) | self._restarts if is_summed else None
        ahead = sampled(self._continuous, self._with_present(times), self._seconds, self._observe, restarts)
        result = self._ahead(ahead, 1 + count, u, of, cov)
        return without_sums(self._continuous, result) if is_summed else result

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"observe": self._observe, "held": self._held, "restarts": self._restarts}

    @classmethod
    def _from_fields(cls, model: Any, **fields: Any) -> Self:
        stream = super()._from_fields(model, **fields)
        stream._held = np.reshape(fields["held"], (len(fields["held"]), 1, model._inputs))
        stream._restarts = bool(fields["restarts"])
        return stream


@serves(Stream, ContinuousModel)
def _stream_class(model: ContinuousModel, observe: str = "points", **_: Any) -> type:
    return ContinuousStream if model._is_plain and observe == "points" else IntegratingStream
