"""What a bank says when its core refuses or doubts an event."""

from typing import Any, NoReturn

import numpy as np

from .._arrays import Array, as_reals
from .._core._native import BankCore
from .._model.model import Model
from .._model.shapes import AXES
from .._verbs.doubts import warn_of_doubt
from .._verbs.problem import wants_inputs
from .keys import TEXT, UNSIGNED
from .overrides import DIAGONALS, read_moments, read_overrides, to_core

ARGUMENT_AXES = AXES | {"mean": "n", "cov": "nn", "process_var": "n", "obs_var": "p"}
REFUSALS = {
    "known": "{place} is in the bank already, or comes twice: use set to replace a key's moments",
    "infinite": "y is infinite at {place}: data must be finite, or NaN where they are missing",
    "overflow": "the state overflows float64 at {place}: the move is explosive, or the numbers are too large",
    "coefficient": "at {place}, cross_cov is too large for process_cov and obs_cov, or a coefficient is not finite",
    "correlated": "at {place} a row with a cross_cov is followed by another before the move: give both in one row",
}


class ExplainedBank(BankCore):
    _model: Model
    _doubts: set[int]  # the kinds that it has warned of
    _kind_in_call: str  # of the keys
    _time_kind: str

    @property
    def keys(self) -> Array:
        raise NotImplementedError

    def _key_of(self, event: int, given: Any, kind: str) -> Any:
        key = self.keys[event] if given is None else given[event]
        return key if kind == TEXT else int(key) % 2**64 if kind == UNSIGNED else int(key)

    # The core calls these.

    def _as_numbers(self, name: str, value: Any) -> Array:
        name = "y" if name == "row" else name
        array = as_reals(name, value)
        if array.ndim > 3:
            raise ValueError(f"{name} has shape {array.shape}: it may have one leading axis, for the keys")
        return array

    def _place(self, event: int, keys: Any) -> str:
        return f"event {event} (key {self._key_of(event, keys, self._kind_in_call)!r})"

    def _doubt(self, event: int, keys: Any, kind: int, state: int) -> None:
        if kind not in self._doubts:
            self._doubts.add(kind)
            warn_of_doubt(kind, self._place(event, keys), self._model, state)

    def _refuse_shape(self, name: str, given: dict[str, Array], count: int, cells: int) -> NoReturn:
        if name not in given:
            raise ValueError(f"{name} is required, but it is None")
        if name == "u":
            wants_inputs(self._model._inputs, given[name])
        if name == "observation":
            read_overrides(self._model._layout, {name: given[name]})
        sizes = {"n": self._model.n_states, "p": cells, "k": self._model._inputs}
        axes = (ARGUMENT_AXES | {"row": "p", "u": "k"})[name]
        own, shape = tuple(sizes[axis] for axis in axes), given[name].shape
        if name == "row":
            label, rows = ("rows", "M") if count < 0 else ("y", count)
            raise ValueError(f"{label} has shape {shape}, but it must be ({rows}, {cells})")
        if name == "u" and shape in (own, (count, *own), (count,), ()) and not np.isfinite(given[name]).all():
            raise ValueError(
                f"u must be finite, but row {np.argwhere(~np.isfinite(np.atleast_1d(given[name])))[0, 0]} is not"
            )
        raise ValueError(f"{name} has shape {shape}, but it must be {own} for all keys, or {(count, *own)} for each")

    def _refuse(self, why: str, event: int, keys: Any, times: Array | None, given: dict[str, Array]) -> NoReturn:
        place = self._place(event, keys)
        if why == "unknown":
            raise KeyError(f"the bank has no such key, or it goes twice: {place}")
        if why == "late":
            time = np.broadcast_to(times, len(self) if keys is None else len(keys))[event]  # type: ignore[arg-type]
            if not np.isfinite(time) or time == np.iinfo(np.int64).min:
                raise ValueError(f"the time of {place} is missing or infinite")
            if self._time_kind in ("dates", "durations"):
                time = time.view("M8[ns]" if self._time_kind == "dates" else "m8[ns]")
            raise ValueError(
                f'{place} is late: its time, {time}, is before the key\'s last. Sort the events, or pass late="drop"'
            )
        if why == "coefficient":
            self._check_event(event, len(self) if keys is None else len(keys), place, given)
        raise ValueError(REFUSALS[why].format(place=place))

    def _check_event(self, event: int, count: int, place: str, given: dict[str, Array]) -> None:
        """Say what is wrong with its coefficients or its moments."""
        layout, own, axes = self._model._layout, {}, ARGUMENT_AXES
        for name in given.keys() & axes.keys():
            is_each = given[name].ndim > len(axes[name]) or (
                given[name].shape == (count,)
                and name != "observation"
                and (layout.states if axes[name][0] == "n" else given.get("row", np.empty(count)).size // count) == 1
            )
            own[name] = given[name][event] if is_each else given[name]
        try:
            if "mean" in own:
                read_moments(own["mean"], own["cov"], layout.states, None)
            else:
                arrays, cells = read_overrides(layout, own)
                to_core(layout, arrays, np.zeros((1, 1, cells)), 1, 1, False)
        except ValueError as error:
            message = str(error)
            for name in own.keys() & DIAGONALS.keys():
                message = message.replace(DIAGONALS[name], name)
            raise ValueError(f"at {place}, {message}") from None
