"""A filter for each of any number of keys."""

from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np

from .._arrays import Array, check_choice, read_only, whole_number
from .._core._native import PRECISIONS, BankCore, Functions, Keys
from .._data.data import Data
from .._model.layout import Layout
from .._model.model import Model
from .._model.shapes import counted
from .._stored import stored
from .._verbs.estimate import Estimate, Moments
from .._verbs.kinds import AnyKind, find_answer, serves
from .._verbs.options import COV_CHOICES, Covariances, Precision, Target
from .._verbs.problem import Problem, wants_inputs
from .._verbs.solve import estimate
from .bank_checkpoint import core_bank, name_bank
from .bank_errors import ExplainedBank
from .gate import gate_limits, read_gate
from .keys import SIGNED, TEXT, UNSIGNED, Times, is_one_key, read_keys
from .overrides import check_names, check_no_move

SPREADS = {"full": "cov", "diag": "var", None: None}


@stored("bank step")
class BankStep(Moments):
    """What a bank made of B events, with a row for each. That of a late event is NaN.

    Attributes
    ----------
    mean, cov : ndarray, shapes (B, n) and (B, n, n)
        The key's filtered moments after the event. `var`, `std` and `interval` are as for any `Moments`.
    innovation, innovation_cov : ndarray, shapes (B, p) and (B, p, p)
        The row less its prediction, even if it was rejected, and the covariance of that.
    loglike : ndarray, shape (B,)
        The row's share of its key's log-likelihood.
    rejected, late : ndarray of bool, shape (B,)
        The events that the gate turned away, and those that were dropped for coming late.
    """

    def __init__(
        self,
        mean: Array,
        innovation: Array,
        innovation_cov: Array,
        loglike: Array,
        rejected: Array,
        late: Array,
        cov: Array | None = None,
        var: Array | None = None,
    ) -> None:
        self.mean, self.cov, self._var, self.loglike = mean, cov, var, loglike
        self.innovation, self.innovation_cov, self.rejected, self.late = innovation, innovation_cov, rejected, late

    def __repr__(self) -> str:
        return f"<BankStep of {counted(np.size(self.loglike), 'event')}>"


@stored("bank", in_files=True)
class Bank(ExplainedBank):
    """A Kalman filter for each key, which gives the numbers of `filter` on that key's own rows.

    Keys are all integers or all strings, and come and go. A call costs its own events, whatever the bank's size, and if
    it is refused the bank stays as it was. ``keys=None`` is all of them in the bank's order: that of arrival, until a
    removal. Each call takes coefficients by keyword, one for all or one for each key, and `process_var` (B, n) and
    `obs_var` (B, p) for diagonals. It pickles and saves. One thread may use it at a time.

    Parameters
    ----------
    model : Model, ContinuousModel or NonlinearModel
        Real, and the same for all keys and steps.
    gate, recover
        As for a `Stream`.
    late : {"raise", "drop"}
        What becomes of an event whose time is before its key's last.
    precision : {"auto", "fast", "careful"}
        As for `filter`.
    """

    _seconds: float | None = 1.0  # in the unit of time
    _functions: Functions | None = None  # of a nonlinear model

    def __new__(cls, model: Any = None, *args: Any, **options: Any) -> Any:
        return BankCore.__new__(find_answer(Bank, model).function if cls is Bank else cls)  # type: ignore[arg-type]

    def __init__(
        self,
        model: AnyKind[Any, Any],
        gate: float | None = None,
        recover: int | None = None,
        late: Literal["raise", "drop"] = "raise",
        *,
        precision: Precision = "auto",
    ) -> None:
        self._probability, self._recover = read_gate(gate, recover)
        check_choice("late", late, ("raise", "drop"))
        check_choice("precision", precision, PRECISIONS)
        self._given_model, self._late, self._precision = model, late, precision
        self._model, coefficients, drift_rate = self._linear(model)
        layout = coefficients._layout
        if layout.lengths or layout.series not in (None, 1):
            name = next(iter(layout.lengths), layout.series_named_by)
            raise ValueError(
                f"a Bank's model must be the same for all keys and steps, but {name} varies: give it with each call"
            )
        if layout.is_complex:
            raise ValueError("a Bank takes real models, not complex ones")
        self._reopen(layout, drift_rate)
        self._key_kind, self._time_kind, self._has_real_times = SIGNED, "", False
        self._doubts = set()
        self._fit_gate(layout.outputs)

    def _reopen(self, layout: Layout, drift_rate: float | None = None) -> None:
        settings = self._late == "drop", self._recover or 0, self._precision, self._functions
        self._open(layout.real, drift_rate is not None, drift_rate or 0, *settings)

    @staticmethod
    def _linear(model: Any) -> tuple[Model, Model, float | None]:
        """The Model of a step, that whose coefficients the core reads, and the rate of a continuous one's drift."""
        return model, model, None

    def _fit_gate(self, cells: int) -> None:
        if self._probability is not None:
            self._set_gate(gate_limits(self._probability, cells))

    def _read_keys(self, keys: Any) -> tuple[Keys, str]:
        """With the kind that the bank's keys have once it takes these."""
        if keys is None:
            return Keys(None), self._key_kind
        given, kind = read_keys(keys)
        if not len(self) or not len(given) or kind == self._key_kind:
            return Keys(given), kind if len(given) else self._key_kind
        if TEXT in (kind, self._key_kind):
            raise TypeError(
                f"the bank's keys are {self._key_kind}, but these are {kind}, such as {self._key_of(0, given, kind)!r}"
            )
        if (self.keys if kind == UNSIGNED else np.asarray(given)).min() < 0:
            raise ValueError("keys cannot be both negative and over 2**63: make them strings")
        return Keys(given), UNSIGNED

    def _read_times(self, time: Any) -> Times:
        times = Times.read(time)
        if self._time_kind not in ("", times.kind):
            raise ValueError(f"the bank's times are {self._time_kind}, but these are {times.kind}")
        return times

    def _call(self, action: str, keys: Any, time: Any, arguments: dict[str, Any], spread: Any = False) -> Any:
        own, self._kind_in_call = self._read_keys(keys)
        if own.given is not None and not len(own.given):  # an empty list has lost its other axes
            arguments = {name: self._with_no_rows(name, value) for name, value in arguments.items()}
        times = None if time is None else self._read_times(time)
        words, tick = (None, 0.0) if times is None else times.for_core(self._seconds)
        results = self._take(action, own, words, tick, arguments, spread)
        self._key_kind = self._kind_in_call
        if times is not None and (len(self) if own.given is None else len(own.given)):
            self._note_times(times)
        return results

    def _with_no_rows(self, name: str, value: Any) -> Any:
        if name == "row" or not isinstance(value, list | np.ndarray) or len(np.atleast_1d(value)):
            return value
        return {"mean": np.zeros(self._model.n_states), "cov": 0, "u": value}.get(name)

    def _note_times(self, times: Times) -> None:
        self._time_kind, self._has_real_times = times.kind, self._has_real_times or times.words.dtype.kind == "f"

    def _step(
        self, action: str, keys: Any, y: Any, time: Any, cov: Covariances, u: Any, own: dict[str, Any]
    ) -> BankStep:
        check_choice("cov", cov, COV_CHOICES)
        if own:
            check_names(own)
        if y is None:
            raise ValueError("y is None: for a step with no row use predict, and for a missing cell NaN")
        results = self._call(action, keys, time, own | {"row": y, "u": u}, SPREADS[cov])
        return BankStep(**({name: part[0] for name, part in results.items()} if is_one_key(keys) else results))

    def update(
        self, keys: Any, y: Any, *, time: Any = None, cov: Covariances = "full", u: Any = None, **coefficients: Any
    ) -> BankStep:
        """Take B events, each as `Stream.update` would for its key. A new key starts from the prior.

        Parameters
        ----------
        keys : array_like, shape (B,), or one key, or None
            A key may repeat, and its events are taken in order.
        y : array_like, shape (B, p), or (B,) for one output
        time : number or date, or one for each event
            A ContinuousModel moves up to it. Under a Model it is optional, and only tells what is late or stale.
        cov : {"full", "diag", None}
            Which covariances to report.
        u : array_like, shape (k,) or (B, k), optional
        **coefficients

        Returns
        -------
        BankStep
        """
        self._check_move(time, coefficients)
        wants_inputs(self._model._inputs, u)
        return self._step("update", keys, y, time, cov, u, coefficients)

    def correct(self, keys: Any, y: Any, *, cov: Covariances = "full", u: Any = None, **coefficients: Any) -> BankStep:
        """Take a row for each of some keys that it has, without moving.

        Parameters
        ----------
        keys, y, cov, u, **coefficients
            As for `update`. The default inputs are each key's last.

        Returns
        -------
        BankStep
        """
        check_no_move(coefficients, "correct() makes none")
        return self._step("correct", keys, y, None, cov, u, coefficients)

    def predict(self, keys: Any = None, *, time: Any = None, u: Any = None, **coefficients: Any) -> None:
        """Move some keys on a step, with no row. The next `update` of each then makes no move of its own.

        Parameters
        ----------
        keys, time, **coefficients
            As for `update`.
        u : array_like, shape (k,) or (B, k), optional
            The inputs that act on this move. The default is each key's last.
        """
        check_names(coefficients)
        self._check_move(time, coefficients)
        if others := coefficients.keys() - {"transition", "process_cov", "process_var", "state_offset"}:
            raise TypeError(f"{min(others)} belongs to a row, but predict() takes none")
        self._call("predict", keys, time, coefficients | {"u": u})

    def _check_move(self, time: Any, coefficients: dict[str, Any]) -> None:
        """Of a call that moves."""

    def add(self, keys: Any, mean: Any, cov: Any, *, time: Any = None) -> None:
        """Start new keys from these moments, in place of the prior. The next `update` of each moves first.

        Parameters
        ----------
        keys : array_like, shape (B,), or one key
        mean : array_like, shape (n,) or (B, n)
        cov : array_like, shape (n, n) or (B, n, n)
            A number is that multiple of the identity, and a vector is the diagonal.
        time : number or date, or one for each key, optional
            That of the moments. Without it they are for the time of the key's next event.
        """
        self._call("add", keys, time, {"mean": mean, "cov": cov})

    def set(self, keys: Any, mean: Any, cov: Any, *, time: Any = None) -> None:
        """Replace the moments of some keys that it has.

        Parameters
        ----------
        keys, mean, cov, time
            As for `add`. The default time is each key's own.
        """
        self._call("set", keys, time, {"mean": mean, "cov": cov})

    def remove(self, keys: Any) -> None:
        """Forget some keys that it has. The last in its order takes the place of each.

        Parameters
        ----------
        keys : array_like, shape (B,), or one key, or None
        """
        self._remove(self._find(keys))

    def expire(self, before: Any) -> Array:
        """Forget the keys whose last event was before this time. It looks at every key.

        Parameters
        ----------
        before : number or date

        Returns
        -------
        ndarray
            Those keys.
        """
        times = self._read_times(before)
        if times.words.ndim or not np.isfinite(times.words) and not np.isinf(times.words):
            raise ValueError(f"before must be one time, not {before!r}")
        if len(self) and not self._time_kind:
            raise ValueError("the bank has been given no times, so no key can expire: pass time= to update")
        stale = Keys(self._find_stale(*times.for_core(self._seconds)), are_places=True)
        keys = self._keys_at(stale)
        self._remove(stale)
        return keys

    def distances(self, rows: Any, keys: Any = None, *, u: Any = None, **coefficients: Any) -> Array:
        """Measure how far each candidate row lies from what each key's present state expects.

        Parameters
        ----------
        rows : array_like, shape (M, p), or (M,) for one output
        keys : array_like, shape (N,), or one key, optional
        u, **coefficients
            As for `correct`, with one for all or one for each key.

        Returns
        -------
        ndarray, shape (N, M)
            As from `Stream.distances`.
        """
        check_names(coefficients)
        check_no_move(coefficients, "distances are from the present state: call predict() first")
        found = self._distances(self._find(keys), coefficients | {"row": rows, "u": u})
        return found[0] if is_one_key(keys) else found

    def forecast(
        self, keys: Any, steps: Any, *, u: Any = None, of: Target = "observation", cov: Covariances = "full"
    ) -> Estimate:
        """Estimate what comes after each key's present step, by the model's own coefficients. The bank does not move.

        Parameters
        ----------
        keys : array_like, shape (N,), or one key, or None
        steps : int
            For a ContinuousModel, the times (h,).
        u, of, cov
            As for `Stream.forecast`.

        Returns
        -------
        Estimate
            With means of shape (N, steps, p). The bank keeps no log-likelihood, so that is NaN.
        """
        return self._ahead(self._model, keys, whole_number("steps", steps), u, of, cov)

    def _ahead(self, model: Model, keys: Any, steps: int, u: Any, of: str, cov: str | None) -> Estimate:
        own = self._find(keys)
        names, start = self._keys_at(own), self._read(own, "state")
        count = None if is_one_key(keys) else len(names)
        problem = Problem(
            model, Data(np.empty((len(names), 0, model.n_outputs)), count, names=count and names), u, steps
        )
        if problem.count != count or problem.is_complex:
            raise ValueError("u must be real, and for all keys or for each")
        result = estimate(problem, "predict", of, cov, self._precision, None, start=start)
        result.loglike = result.loglike * np.nan
        return result

    def _find(self, keys: Any) -> Keys:
        own, self._kind_in_call = self._read_keys(keys)
        return own

    def _keys_at(self, keys: Keys) -> Array:
        if self._key_kind == TEXT:
            return self._texts(keys)
        return self._read(keys, "keys").view(np.uint64 if self._key_kind == UNSIGNED else np.int64)

    def _times_at(self, keys: Keys) -> Array:
        if not self._time_kind:
            return self._read(keys, "places") * np.nan
        dtype = {"dates": "M8[ns]", "durations": "m8[ns]"}.get(
            self._time_kind, float if self._has_real_times else np.int64
        )
        return self._read(keys, "times").view(dtype)

    @property
    def model(self) -> Any:
        """The model that it was made with."""
        return self._given_model

    @property
    def keys(self) -> Array:
        """All of its keys, shape (N,)."""
        return read_only(self._keys_at(Keys(None)))

    @property
    def mean(self) -> Array:
        """Their present means, shape (N, n)."""
        return read_only(self._read(Keys(None), "mean"))

    @property
    def cov(self) -> Array:
        """Their covariances, shape (N, n, n)."""
        return read_only(self._read(Keys(None), "cov"))

    @property
    def time(self) -> Array:
        """The times of their last events, shape (N,). For none: NaN, NaT, or among integers the least."""
        return read_only(self._times_at(Keys(None)))

    def __getitem__(self, keys: Any) -> Moments:
        own = self._find(keys)
        mean, cov = (
            read_only(self._read(own, name))[0 if is_one_key(keys) else slice(None)] for name in ("mean", "cov")
        )
        return Moments(mean, cov)

    def __contains__(self, key: Any) -> bool:
        try:
            return is_one_key(key) and bool(self._read(self._find(key), "places")[0] >= 0)
        except (TypeError, ValueError):
            return False

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys.tolist())

    def _approve(self, action: str, time: Any, given: dict[str, Array]) -> None:
        """Of a call from compiled code, with a time of this type."""
        if action in ("update", "predict"):
            self._check_move(time, given)
        if action == "update":
            wants_inputs(self._model._inputs, given.get("u"))
        self._key_kind = SIGNED
        if time is not None:
            self._note_times(self._read_times(time))

    def _fields(self) -> dict[str, Any]:
        settings = {"model": self.model, "gate": self._probability, "recover": self._recover, "late": self._late}
        settings |= {"precision": self._precision, "key_kind": self._key_kind, "time_kind": self._time_kind}
        return settings | name_bank(self._save(), self._model._layout)

    @classmethod
    def _from_fields(cls, model: Any, **fields: Any) -> Self:
        bank = cls(model, fields["gate"], fields["recover"], fields["late"], precision=fields["precision"])
        check_choice("its key_kind", fields["key_kind"], (SIGNED, UNSIGNED, TEXT))
        check_choice("its time_kind", fields["time_kind"], ("", "numbers", "dates", "durations"))
        bank._key_kind = bank._kind_in_call = fields["key_kind"]
        bank._time_kind, bank._has_real_times = fields["time_kind"], bool(fields["time_kind"]) and not fields["tick"]
        bank._restore_fields(fields)
        return bank

    def _restore_fields(self, fields: dict[str, Any]) -> None:
        self._restore(core_bank(fields, self._model._layout, self._key_kind == TEXT, bool(self._time_kind)))

    def __repr__(self) -> str:
        return f"<Bank of {self.model!r} with {counted(len(self), 'key')}>"


serves(Bank, Model)(Bank)
