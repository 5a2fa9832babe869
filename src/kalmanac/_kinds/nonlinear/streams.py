"""The stream and the bank of a NonlinearModel. They learn the number of inputs from the first that they are given."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from ..._arrays import as_numbers, whole_number
from ..._data.columns import as_columns
from ..._data.data import guess_width
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._stored import stored
from ..._streams.bank import Bank
from ..._streams.base import Rows
from ..._streams.checkpoint import core_memory
from ..._streams.keys import is_one_key
from ..._streams.stream import Stream, sizes_for
from ..._verbs import forward
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import serves
from .model import NonlinearModel


def _check_coefficients(given: dict[str, Any]) -> None:
    for name in ("cross_cov", "state_input", "obs_input"):
        if given.get(name) is not None:
            raise TypeError(f"a NonlinearModel has no {name}; inputs go to its functions")


def _width_of(u: Any, count: int | None) -> int:
    """Of the first inputs, for `count` series or keys."""
    shape = as_numbers("u", u).shape
    if shape == (count,) and count != 1:
        raise ValueError(
            f"u has shape {shape}, which may be one input for each or {count} for all: this first time give it the "
            f"shape ({count}, 1) or ({count}, {count})"
        )
    return shape[-1] if shape else 1


def _with_inputs(named: dict[str, Any], count: int) -> dict[str, Any]:
    """A checkpoint that had none, with zeros for them."""
    if "last" in named:
        last = named["last"]
        zeros = {"u": last["run"], "state_input": last["state_offset"], "obs_input": last["obs_offset"]}
        return named | {"last": last | {name: np.zeros((*like.shape, count)) for name, like in zeros.items()}}
    return named | ({"own_roots": _with_inputs(named["own_roots"], count)} if "own_roots" in named else {})


def _still(model: NonlinearModel) -> Model:
    """For a forecast of one step from the core's own state, which needs no coefficient."""
    n, p = model.n_states, model.n_outputs
    return Model(transition=np.eye(n), observation=np.zeros((p, n)), process_cov=0, obs_cov=1, prior=Gaussian(0, 0))


def _forecast(model: NonlinearModel, linear: Model, start: Estimate, steps: int, **options: Any) -> Estimate:
    """From the `start`, an estimate of the first step."""
    prior = Gaussian(start.mean[..., 0, :], np.asarray(start.cov)[..., 0, :, :])
    found = forward.forecast(model._with_linear(linear.replace(prior=prior)), start._origin.data, steps, **options)
    found.loglike = start.loglike
    return found


@serves(Stream, NonlinearModel)
@stored("nonlinear stream", in_files=True)
class NonlinearStream(Stream):
    """What `Stream` makes of a `NonlinearModel`. A matrix that comes with a row stands in for the function there."""

    _HOLDS_CODE = True

    def __init__(self, model: NonlinearModel, lag: int = 0, gate: float | None = None, **options: Any) -> None:
        if lag:
            raise ValueError("the stream of a NonlinearModel takes no lag; smooth(..., lag=) does")
        self._nonlinear, self._functions, self._knows_inputs = model, model._core(0), not model._needs_inputs
        super().__init__(model._linear, 0, gate, **options)

    @property
    def model(self) -> NonlinearModel:
        """The model that it was made with."""
        return self._nonlinear

    def _take_inputs(self, count: int, named: dict[str, Any]) -> None:
        model = self._nonlinear._with_inputs(count)
        memory = core_memory(named, sizes_for(model, self._count, False, 0), self._probability is not None)
        self._functions, self._model, self._sizes = self._nonlinear._core(count), model, (model.n_outputs, count)
        self._knows_inputs = count > 0 or self._knows_inputs
        self._reopen(self._count, False)
        self._restore(memory, named["after"] == "predict")

    def _meet(self, u: Any, measure: Callable[[Any], int], coefficients: dict[str, Any]) -> None:
        """Before a call. Until it knows the inputs that it needs, only `set` can have been called."""
        _check_coefficients(coefficients)
        if u is None and not self._knows_inputs:
            raise ValueError("the model's functions take inputs, so it needs u")
        if u is not None and not self._sizes[1]:
            self._nonlinear._core(width := measure(u))
            if self.steps and self._knows_inputs:
                raise ValueError("u was given, but the stream began without inputs")
            self._take_inputs(width, _with_inputs(self._fields(), width))

    def _steer_in_python(self, action: str, row: Any, u: Any, time: Any, coefficients: dict[str, Any]) -> None:
        count = len(row) if np.ndim(row) == 2 else self._count
        self._meet(u, partial(_width_of, count=count), coefficients)
        super()._steer_in_python(action, row, u, time, coefficients)

    def _read_block(self, block: Any, u: Any, **coefficients: Any) -> Rows:
        self._meet(u, guess_width, coefficients)
        return super()._read_block(block, u, **coefficients)

    def distances(self, rows: Any, u: Any = None, **coefficients: Any) -> Any:
        self._meet(u, partial(_width_of, count=self._count), coefficients)
        return super().distances(rows, u, **coefficients)

    def _usable_inputs(self, inputs: Any, rows: Any, first: int, own: dict[str, Any]) -> Any:
        """The functions get NaN as it is."""
        return inputs

    def _reopen(self, count: int | None, is_complex: bool) -> None:
        if is_complex:
            raise ValueError("a NonlinearModel takes real data and inputs, not complex ones")
        super()._reopen(count, is_complex)

    def _ahead(self, model: Model, steps: int, u: Any, of: str, cov: str | None) -> Estimate:
        start = super()._ahead(_still(self._nonlinear), 1, None, "state", "full")
        return _forecast(self._nonlinear, model, start, steps, u=u, of=of, cov=cov, precision=self._precision)

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"inputs": self._sizes[1]}

    @classmethod
    def _from_fields(cls, model: Any, **fields: Any) -> Self:
        """The arrays are checked before the stream takes any memory."""
        inputs = whole_number("its inputs", fields["inputs"])
        core_memory(fields, sizes_for(model._with_inputs(inputs), fields["series"], False, 0), False)
        options = {name: fields[name] for name in ("series", "precision", "recover")}
        stream = cls(model, 0, fields["gate"], **options)
        stream._columns = as_columns(**fields["columns"])
        stream._take_inputs(inputs, fields)
        return stream


@serves(Bank, NonlinearModel)
@stored("nonlinear bank", in_files=True)
class NonlinearBank(Bank):
    """What `Bank` makes of a `NonlinearModel`."""

    _HOLDS_CODE = True

    def __init__(self, model: NonlinearModel, *arguments: Any, **options: Any) -> None:
        self._functions = model._core(0)
        super().__init__(model, *arguments, **options)

    @staticmethod
    def _linear(model: Any) -> tuple[Model, Model, None]:
        return model._linear, model._linear, None

    def _take_inputs(self, count: int, named: dict[str, Any]) -> None:
        self._functions, self._model = self.model._core(count), self.model._with_inputs(count)
        self._reopen(self._model._layout)
        super()._restore_fields(named)

    def _meet(self, u: Any, keys: Any, coefficients: dict[str, Any]) -> None:
        _check_coefficients(coefficients)
        if self._model._inputs or not (u is not None or self.model._needs_inputs):
            return
        if u is None:
            raise ValueError("the model's functions take inputs, so it needs u")
        width = _width_of(u, len(self) if keys is None else 1 if is_one_key(keys) else len(keys))
        self.model._core(width)
        if len(self) and not self.model._needs_inputs:
            raise ValueError("u was given, but the bank began without inputs")
        self._take_inputs(width, _with_inputs(self._fields(), width))

    def update(self, keys: Any, y: Any, *, u: Any = None, **options: Any) -> Any:
        self._meet(u, keys, options)
        return super().update(keys, y, u=u, **options)

    def correct(self, keys: Any, y: Any, *, u: Any = None, **options: Any) -> Any:
        self._meet(u, keys, options)
        return super().correct(keys, y, u=u, **options)

    def predict(self, keys: Any = None, *, u: Any = None, **options: Any) -> None:
        self._meet(u, keys, options)
        super().predict(keys, u=u, **options)

    def distances(self, rows: Any, keys: Any = None, *, u: Any = None, **coefficients: Any) -> Any:
        self._meet(u, keys, coefficients)
        return super().distances(rows, keys, u=u, **coefficients)

    def _ahead(self, model: Model, keys: Any, steps: int, u: Any, of: str, cov: str | None) -> Estimate:
        start = super()._ahead(_still(self.model), keys, 1, None, "state", "full")
        return _forecast(self.model, self.model._linear, start, steps, u=u, of=of, cov=cov, precision=self._precision)

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"inputs": self._model._inputs}

    def _restore_fields(self, fields: dict[str, Any]) -> None:
        self._take_inputs(whole_number("its inputs", fields["inputs"]), fields)
