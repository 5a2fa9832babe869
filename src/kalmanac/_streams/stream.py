"""A filter that takes its rows as they come."""

from functools import partial
from typing import Any, Self

import numpy as np

from .._arrays import Array, as_numbers, check_choice, read_only, whole_number
from .._core._native import PRECISIONS, Functions, StreamCore, state_size
from .._data.columns import as_columns
from .._data.data import Data
from .._data.dates import has_equal_steps
from .._memory import allocate, check_room
from .._model.circular import real_cells, real_stack, real_vectors
from .._model.covariance import variances
from .._model.model import Model
from .._model.shapes import STATE_SIDE, counted
from .._stored import stored
from .._verbs import forward
from .._verbs.doubts import warn_of_doubt
from .._verbs.estimate import Estimate, Moments
from .._verbs.kinds import AnyKind, find_answer, serves
from .._verbs.options import COV_CHOICES, Covariances, Merging, Observe, Precision, Target
from .._verbs.origin import Origin
from .._verbs.problem import Problem, wants_inputs
from .._verbs.solve import as_complex, estimate
from .base import BaseStream, Rows
from .checkpoint import StreamSizes, core_memory, name_stream
from .gate import gate_limits, read_gate
from .overrides import check_no_move, for_one_row, read_moments, read_overrides, to_core, usable_inputs

# What each reading is like, where it is complex.
LIKE = {"innovation": "mean", "innovation_cov": "cov"}


@stored("stream", in_files=True)
class Stream(BaseStream):
    """A Kalman filter in constant memory, which gives the numbers of `filter` however its rows are cut into blocks.

    Feed it with `update` and `extend`, or steer it with `predict`, `correct` and `set`. The arrays that it hands out
    are read-only copies. It pickles, and `save` writes a checkpoint from which it goes on bit for bit.
    One thread may use it at a time.

    Parameters
    ----------
    model : a model of any kind but a GridModel
        With a ContinuousModel, `update` takes ``time=``, `extend` takes ``times=``, and `forecast` takes times.
    lag : int
        Also estimate the state this many rows back, as `lagged`. The memory grows with it, and the time does not.
    gate : float, optional
        A probability, such as 0.999. A row outside the region that has it, given the earlier rows, counts as missing.
    recover : int, optional
        After so many rejections on end it doubts itself: it widens its covariance until the next row fits, and takes
        it.
    series : int, optional
        How many series it runs side by side. By default the model says, or else the first rows do.
    precision : {"auto", "fast", "careful"}
        As for `filter`.
    method : {"kim", "imm"}, optional
        For a SwitchingModel, which runs one series with no lag and no gate: in place of its own.
    observe : {"points", "increments", "path"}
        For a ContinuousModel: as for `discretize`. An increment comes with the time of its end, and the state is that
        at its end.
    """

    _functions: Functions | None = None  # of a nonlinear model
    _knows_inputs = True  # how many there are
    _needs_python = False  # to find each row's coefficients
    _OWN_OPTIONS: tuple[str, ...] = ()  # of a subclass's constructor and of its `_linear`

    def __new__(cls, model: Any = None, *args: Any, **options: Any) -> Any:
        """A kind's answer is its class of stream, or a function that chooses one."""
        own: Any = find_answer(Stream, model).function if cls is Stream else cls
        return StreamCore.__new__(own if isinstance(own, type) else own(model, **options))

    def __init__(
        self,
        model: AnyKind[Any, Any],
        lag: int = 0,
        gate: float | None = None,
        *,
        series: int | None = None,
        precision: Precision = "auto",
        method: Merging | None = None,
        recover: int | None = None,
        observe: Observe = "points",
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"a Stream takes a Model, not a {type(model).__name__}")
        if method is not None:
            raise TypeError("a Stream takes a method only for a SwitchingModel")
        if observe != "points":
            raise TypeError("a Stream takes observe only for a ContinuousModel")
        self._probability, self._recover = read_gate(gate, recover)
        check_choice("precision", precision, PRECISIONS)
        own = model._layout.series
        count = own if series is None else whole_number("series", series, 1)
        if own == 0 or own not in (None, 1, count):
            raise ValueError(f"the model is for {own} series, but the stream for {count or 'at least one'}")
        self._model, self._lag, self._precision = model, whole_number("lag", lag), precision
        self._columns = model._columns  # and those of the first table that it takes
        self._sizes = model.n_outputs, model._inputs
        self._doubts: set[int] = set()
        self._count_is_given = series is not None or own not in (None, 1)
        self._reopen(count, model._layout.is_complex)

    def _reopen(self, count: int | None, is_complex: bool) -> None:
        layout = self._model._layout
        coefficients = layout.circular if is_complex else layout.real
        each = 2 * state_size(layout.states << is_complex) * (1 + self._lag)
        check_room(f"a stream of {count or 1} series with lag {self._lag}", (count or 1) * each)
        direct = not is_complex and not layout.undefined and self._knows_inputs and not self._needs_python
        settings = self._lag, self._precision, self._recover or 0, direct, self._functions
        self._open(coefficients, count or 1, count is not None, *settings)
        self._count, self._is_complex = count, is_complex
        self._fit_gate(layout.outputs << is_complex)

    def _fit_gate(self, cells: int) -> None:
        if self._probability is not None and (self._gate is None or len(self._gate) <= cells):
            self._set_gate(gate_limits(self._probability, cells))

    def _describe_place(self, series: int, step: int) -> str:
        return f"step {step}" if self._count is None else f"series {series}, step {step}"

    def _doubt(self, series: int, step: int, kind: int, state: int) -> None:
        if kind not in self._doubts:  # once is enough, and the next rows tend to have the same
            self._doubts.add(kind)
            warn_of_doubt(kind, self._describe_place(series, step), self._model, state, self._is_complex)

    def _handed_out(self, name: str, result: Array) -> Any:
        if self._is_complex:
            is_gain = name == "gain"
            result = (
                result[..., ::2, ::2] + 1j * result[..., 1::2, ::2]
                if is_gain
                else as_complex(LIKE.get(name, name), result)
            )
        return read_only(result)[0 if self._count is None else slice(None)]

    def _per_series(self, name: str) -> Any:
        result = self._read(name)
        if result is None and name in ("loglike", "rejected"):
            result = np.zeros(self._count or 1)
        if result is None and name in ("mean", "cov"):
            gap = np.full((self._count or 1, 1, 1), np.nan)
            moments = getattr(forward.predict(self._model._prior_alone(), gap), name)[:, 0]
            return read_only(np.array(moments[0] if self._count is None else moments))
        return None if result is None else self._handed_out(name, result)

    @property
    def model(self) -> Any:
        """The model that it was made with."""
        return self._model

    @property
    def mean(self) -> Array:
        """The present mean, shape (n,) or (N, n): filtered after a row, and the prior's before any."""
        return self._per_series("mean")

    @property
    def cov(self) -> Array:
        """Its covariance, shape (n, n) or (N, n, n)."""
        return self._per_series("cov")

    @property
    def loglike(self) -> float | Array:
        """The log-likelihood of the rows so far, one for each series."""
        total = self._per_series("loglike")
        return float(total) if self._count is None else total

    @property
    def rejected(self) -> int | Array:
        """How many rows the gate has turned away, for each series."""
        count = self._per_series("rejected")
        return int(count) if self._count is None else read_only(count.astype(int))

    @property
    def innovation(self) -> Array | None:
        """The last row less its prediction, shape (p,) or (N, p), even if it was rejected. None before any row."""
        return self._per_series("innovation")

    @property
    def innovation_cov(self) -> Array | None:
        """Its covariance, shape (p, p) or (N, p, p)."""
        return self._per_series("innovation_cov")

    @property
    def gain(self) -> Array | None:
        """What each cell of that innovation added to the mean, shape (n, p) or (N, n, p). Zero if it was not used."""
        return self._per_series("gain")

    @property
    def lagged(self) -> Moments | None:
        """The state `lag` steps before the last, given all rows so far. None until there is such a step."""
        moments = self._lagged()
        return moments and Moments(*map(self._handed_out, ("mean", "cov"), moments))

    def _holds_inputs(self, action: str) -> bool:
        """Whether the last inputs serve, if none are given."""
        is_moved = self._is_ready and "obs_input" not in self._model._layout.stacks
        return self.steps > 0 and (action != "update" or is_moved)

    def _check_timeless(self, time: Any) -> None:
        if time is not None:
            raise TypeError("time is for the stream of a ContinuousModel")

    def _steer_in_python(self, action: str, row: Any, u: Any, time: Any, coefficients: dict[str, Any]) -> None:
        self._check_timeless(time)
        if action == "update" and self._is_ready:
            check_no_move(coefficients, "predict() has made this row's: give it to predict()")
        rows = self._read_step(row, u, coefficients, self._holds_inputs(action))
        self._admit(rows._replace(action=action, is_empty=action == "predict"), self._take)

    def set(self, mean: Any, cov: Any, *, time: Any = None) -> None:
        """Replace the present moments, as for a constraint, a reset or a state from elsewhere.

        Parameters
        ----------
        mean : array_like, shape (n,) or (N, n)
        cov : array_like, shape (n, n) or (N, n, n)
            A number is that multiple of the identity, and a vector is the diagonal.
        time : number or date, optional
            For a ContinuousModel: that of the moments. The default is the stream's.
        """
        if not self._set(mean, cov, time):
            self._set_in_python(mean, cov, time)

    def _set_in_python(self, mean: Any, cov: Any, time: Any) -> None:
        self._check_timeless(time)
        stacks = dict(zip(("mean", "cov"), read_moments(mean, cov, self._model.n_states, self._count), strict=True))
        mean, cov = (self._for_core(name, stack) for name, stack in stacks.items())
        self._extend("set", None, None, None, {}, mean, cov)

    def _for_core(self, name: str, stack: Array) -> Array:
        if stack.dtype.kind == "c" and not self._is_complex:
            raise ValueError(f"the stream is of real numbers, so its {name} cannot be complex")
        return real_stack(name, stack) if self._is_complex else np.ascontiguousarray(stack, float)

    def distances(self, rows: Any, u: Any = None, **coefficients: Any) -> Array:
        """Measure how far candidate rows lie from what the present state expects. The stream does not change.

        Parameters
        ----------
        rows : array_like, shape (M, p), or (M,) for one output
            A missing cell adds nothing, and nor does one that would only settle a flat state.
        u, **coefficients
            As for `correct`.

        Returns
        -------
        ndarray, shape (M,) or (N, M)
            The squared Mahalanobis distances, which are chi-squared under the model.
        """
        check_no_move(coefficients, "distances are from the present state: call predict() first")
        own, cells = self._read_own(coefficients)
        given = as_numbers("rows", rows)
        if given.shape[1:] != (cells,) and not (given.ndim == 1 and (cells == 1 or not given.size)):
            raise ValueError(f"rows has shape {given.shape}, but it must be (M, {cells})")
        given, series, inputs = given.reshape(1, -1, cells), self._count or 1, None
        probe = Data(np.zeros((1, 1, cells)))
        self._check_defined(probe, own, max(0, self.steps - 1), leads=False)
        if (u is not None or not self.steps) and wants_inputs(self._sizes[1], u):
            inputs = np.broadcast_to(self._read_row("u", u, self._sizes[1]).cells, (series, 1, self._sizes[1]))
            inputs = self._for_core("u", self._usable_inputs(inputs, probe.cells, self.steps, {}))
        own = {name: for_one_row(name, array) for name, array in own.items()}
        core = to_core(self._model._layout, own, probe.cells, self.steps, series, self._is_complex) if own else None
        given = real_cells(given) if self._is_complex else self._for_core("rows", given)
        found = self._distances(given[0], inputs, core) / (1 + self._is_complex)
        return found[0] if self._count is None else found

    def _read_own(self, coefficients: dict[str, Any]) -> tuple[dict[str, Array], int]:
        return read_overrides(self._model._layout, coefficients)

    def _usable_inputs(self, inputs: Array, rows: Array, first: int, own: dict[str, Array]) -> Array:
        return usable_inputs(self._model._layout, inputs, rows, first, own)

    def _has_equal_steps(self, own: dict[str, Array]) -> bool:
        return has_equal_steps(self._model._layout.lengths.keys() | own.keys())

    def _check_defined(self, data: Data, own: dict[str, Array], first: int, leads: bool) -> None:
        """Of rows from step `first` on. With `leads`, a move leads into that step."""
        layout, steps = self._model._layout, data.steps
        for entries in (entries for entries in layout.undefined if entries.coefficient not in own):
            lead = entries.coefficient in STATE_SIDE
            used = (
                entries.mask
                if entries.mask.shape[1] == 1
                else entries.mask[:, max(0, first - (lead and leads)) : first + steps - lead]
            )
            if not lead and data.cells.shape[2] == layout.outputs:
                used = used & ~np.isnan(data.padded()[:, : None if entries.mask.shape[1] == 1 else used.shape[1]])
            if used.any():
                raise ValueError(f"{entries.argument} is NaN or infinite where the rows from step {first} on use it")

    def _take(self, given: Rows, report: bool = False) -> dict[str, Array]:
        data, inputs, own, action, is_empty = given
        leads = action == "predict" or (action == "update" and not self._is_ready)
        first = max(self.steps, action == "predict") if leads else max(0, self.steps - 1)
        self._check_defined(data, own, first, leads)
        layout, rows = self._model._layout, data.padded()
        arrays = [rows, *own.values(), *([] if inputs is None else [inputs.cells])]
        is_complex = self._is_complex or any(array.dtype.kind == "c" for array in arrays)
        if self.steps and is_complex != self._is_complex:
            raise ValueError("the stream began with real numbers, so it cannot take complex ones")
        series, n = data.count or 1, layout.states << is_complex
        coefficients = to_core(layout, own, rows, first, series, is_complex) if own else None
        u = None
        if inputs is not None:
            u = self._usable_inputs(inputs.padded(), rows, first, own)
            u = real_vectors(u) if is_complex else np.array(u, float, order="C")
        out: dict[str, Array] = {}
        if report:
            out = allocate({"mean": (series, data.steps, n), "cov": (series, data.steps, n, n)})
            out["rejected"] = np.empty((series, data.steps), bool)
        before = self._count, self._is_complex
        if before != (data.count, is_complex):
            self._reopen(data.count, is_complex)
        try:
            self._fit_gate(rows.shape[2] << is_complex)
            self._extend(action, None if is_empty else real_cells(rows) if is_complex else rows, u, coefficients, out)
        except BaseException:
            if before != (self._count, self._is_complex):
                self._reopen(*before)
            raise
        return out

    def extend(self, block: Any, u: Any = None, *, cov: Covariances = "full", **coefficients: Any) -> Estimate:
        """Take a block of rows. If one is refused, the stream stays as it was before them all.

        Parameters
        ----------
        block : array_like, shape (T,), (T, p) or (N, T, p)
            Or any other form that `filter` takes.
        u : array_like, shape (T,), (T, k) or (N, T, k), optional
        cov : {"full", "diag", None}
        **coefficients
            As for `update`, with leading series and time axes as in a Model.

        Returns
        -------
        Estimate
            The filtered states (..., T, n), with the block's own share of the log-likelihood. Its `rejected` (..., T)
            marks the rows that the gate turned away.
        """
        return self._estimate_block(self._read_block(block, u, **coefficients), cov)

    def _estimate_block(self, rows: Rows, cov: Covariances) -> Estimate:
        check_choice("cov", cov, COV_CHOICES)
        before = self.loglike
        out = self._admit(rows, partial(self._take, report=True))
        out = {name: as_complex(name, part) if self._is_complex else part for name, part in out.items()}
        out = {name: part[0] if self._count is None else part for name, part in out.items()}
        share = np.where(np.isinf(before), -np.inf, self.loglike - np.nan_to_num(before))
        result = Estimate(
            out["mean"],
            out["cov"] if cov == "full" else None,
            variances(out["cov"]).copy() if cov == "diag" else None,
            float(share) if self._count is None else share,
            Origin(self._model, rows.data, "state", 0),
        )
        result.rejected = out["rejected"]
        return result

    def forecast(self, steps: int, *, u: Any = None, of: Target = "observation", cov: Covariances = "full") -> Estimate:
        """Estimate what comes after the last row, by the model's own coefficients. The stream does not move.

        Parameters
        ----------
        steps : int
        u : array_like, shape (steps,), (steps, k) or (N, steps, k), optional
            The future inputs.
        of, cov
            As for `forecast`.

        Returns
        -------
        Estimate
            With means of shape (..., steps, p).
        """
        first, end = self.steps, self.steps + whole_number("steps", steps)
        for name, length in self._model._layout.lengths.items():
            if length < end - (name in STATE_SIDE):
                raise ValueError(
                    f"{name} has {length} steps, but the stream's {first} and the forecast's {steps} need {end}"
                )
        return self._ahead(self._model._part(slice(None), slice(first, end)), steps, u, of, cov)

    def _ahead(self, model: Model, steps: int, u: Any, of: str, cov: str | None) -> Estimate:
        """By a model whose step 0 comes after the last row."""
        shape = (self._count or 1, 0, self._model.n_outputs)
        nothing = Data(np.empty(shape, complex if self._is_complex else float), self._count, offsets=(0, self.steps))
        problem = Problem(model, nothing, u, steps)
        if problem.count != self._count or problem.is_complex != self._is_complex:
            raise ValueError("u must be for the stream's own series, and real if the stream is")
        return estimate(problem, "predict", of, cov, self._precision, None, start=self._state())

    def _fields(self) -> dict[str, Any]:
        settings = {
            "model": self.model,
            "lag": self._lag,
            "gate": self._probability,
            "recover": self._recover,
            "series": self._count if self.steps or self._count_is_given else None,
            "precision": self._precision,
            "complex": self._is_complex,
            "columns": self._columns,
        }
        return settings | name_stream(self._save(), sizes_for(self._model, self._count, self._is_complex, self._lag))

    @classmethod
    def _from_fields(cls, model: Any, **fields: Any) -> Self:
        """The arrays are checked before the stream takes any memory."""
        own = {name: fields[name] for name in cls._OWN_OPTIONS}
        sizes = sizes_for(
            cls._linear(model, **own), fields["series"], fields["complex"], whole_number("lag", fields["lag"])
        )
        memory = core_memory(fields, sizes, fields["gate"] is not None)
        options = {name: fields[name] for name in ("series", "precision")}
        stream = cls(model, fields["lag"], fields["gate"], recover=fields.get("recover"), **options, **own)
        if fields["complex"] and not stream._is_complex:
            stream._reopen(stream._count, True)
        stream._columns = as_columns(**fields["columns"])
        stream._restore(memory, fields.get("after") == "predict")
        return stream

    @staticmethod
    def _linear(model: Any) -> Model:
        """The Model that the core runs."""
        return model

    def __repr__(self) -> str:
        return f"<Stream of {self.model!r} after {counted(self.steps, 'row')}>"


def sizes_for(model: Model, series: int | None, is_complex: bool, lag: int) -> StreamSizes:
    layout = model._layout
    n, p, k = (
        size << (bool(is_complex) or layout.is_complex) for size in (layout.states, layout.outputs, layout.inputs)
    )
    count = 1 if series is None else whole_number("series", series, 1)
    return StreamSizes(count, n, p, k, n * ("prior_flat" in layout.stacks), lag)


serves(Stream, Model)(Stream)
