"""A filter that takes its rows as they come."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._arrays import Array, as_numbers, check_choice, whole_number
from .._core._native import PRECISIONS, StreamCore, state_size
from .._inference import forward
from .._inference.columns import as_columns, check_columns, columns_of, row_labels
from .._inference.data import Data, read_data
from .._inference.dates import has_equal_steps
from .._inference.dispatch import OtherModel
from .._inference.doubts import warn_of_doubt
from .._inference.estimate import Estimate, Moments, Origin
from .._inference.problem import Problem, wants_inputs
from .._inference.solve import COV_CHOICES, as_complex, estimate
from .._memory import allocate, check_room
from .._model.circular import real_cells, real_vectors
from .._model.covariance import variances
from .._model.model import Model
from .._model.shapes import STATE_SIDE, counted
from .blocks import Calendar
from .overrides import for_one_row, read_overrides, to_core, usable_inputs


class Stream(StreamCore):
    """A Kalman filter in constant memory, which gives the numbers of `filter` however its rows are cut into blocks.

    Feed it with `update` and `extend`. It pickles, and `save` writes a checkpoint from which it goes on bit for bit.
    One thread may use it at a time.

    Parameters
    ----------
    model : Model, ContinuousModel or SwitchingModel
        With a ContinuousModel, `update` takes ``time=``, `extend` takes ``times=``, and `forecast` takes times.
    lag : int
        Also estimate the state this many rows back, as `lagged`. The memory grows with it, and the time does not.
    gate : float, optional
        A probability, such as 0.999. A row outside the region that has it, given the earlier rows, counts as missing.
    series : int, optional
        How many series it runs side by side. By default the model says, or else the first rows do.
    precision : {"auto", "fast", "careful"}
        As for `filter`.
    """

    def __new__(cls, model: Any = None, *args: Any, **options: Any) -> Any:
        kind: Any = model._stream_type() if cls is Stream and isinstance(model, OtherModel) else cls
        return StreamCore.__new__(kind) if issubclass(kind, cls) else kind(model, *args, **options)

    def __init__(
        self,
        model: Model | OtherModel,
        lag: int = 0,
        gate: float | None = None,
        *,
        series: int | None = None,
        precision: str = "auto",
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"a Stream takes a Model, not a {type(model).__name__}")
        if gate is not None and not (isinstance(gate, float | np.floating) and 0 < gate < 1):
            raise ValueError(f"gate must be a probability between 0 and 1, such as 0.999, not {gate!r}")
        check_choice("precision", precision, PRECISIONS)
        own = model._layout.series
        count = own if series is None else whole_number("series", series, 1)
        if own == 0 or own not in (None, 1, count):
            raise ValueError(f"the model is for {own} series, but the stream for {count or 'at least one'}")
        self._model, self._lag, self._precision = model, whole_number("lag", lag), precision
        self._probability = None if gate is None else float(gate)
        self._columns = model._columns  # and those of the first table that it takes
        self._calendar = Calendar()
        self._doubts: set[int] = set()
        self._count_is_given = series is not None or own not in (None, 1)
        self._reopen(count, model._layout.is_complex)

    def _reopen(self, count: int | None, is_complex: bool) -> None:
        layout = self._model._layout
        coefficients = layout.circular if is_complex else layout.real
        each = 2 * state_size(layout.states << is_complex) * (1 + self._lag)
        check_room(f"a stream of {count or 1} series with lag {self._lag}", (count or 1) * each)
        direct = not is_complex and not layout.holes
        self._open(coefficients, count or 1, count is not None, self._lag, self._precision, direct)
        self._count, self._is_complex = count, is_complex
        self._fit_gate(layout.outputs << is_complex)

    def _fit_gate(self, cells: int) -> None:
        if self._probability is not None and (self._gate is None or len(self._gate) <= cells):
            from scipy.special import chdtri

            self._set_gate(chdtri(np.arange(cells + 1.0).clip(1), 1 - self._probability))

    def _describe_place(self, series: int, step: int) -> str:
        return f"step {step}" if self._count is None else f"series {series}, step {step}"

    def _doubt(self, series: int, step: int, kind: int, state: int) -> None:
        if kind not in self._doubts:  # once is enough, and the next rows tend to have the same
            self._doubts.add(kind)
            warn_of_doubt(kind, self._describe_place(series, step), self._model, state >> self._is_complex)

    def _per_series(self, name: str) -> Any:
        result = self._summarise(name)
        if result is not None and self._is_complex:
            result = as_complex(name.removeprefix("lagged_"), result)
        return result if result is None or self._count is not None else result[0]

    def _prior(self, name: str) -> Array:
        gap = np.full((self._count or 1, 1, 1), np.nan)
        moments = getattr(forward.predict(self._model._prior_alone(), gap), name)[:, 0]
        return np.array(moments[0] if self._count is None else moments)

    @property
    def model(self) -> Model:
        """The model that it was made with."""
        return self._model

    @property
    def mean(self) -> Array:
        """The filtered mean at the last row, shape (n,) or (N, n). Before any row, the prior's."""
        return self._per_series("mean") if self.steps else self._prior("mean")

    @property
    def cov(self) -> Array:
        """Its covariance, shape (n, n) or (N, n, n)."""
        return self._per_series("cov") if self.steps else self._prior("cov")

    @property
    def loglike(self) -> float | Array:
        """The log-likelihood of the rows so far, one for each series."""
        total = self._per_series("loglike")
        return float(total) if self._count is None else total

    @property
    def rejected(self) -> int | Array:
        """How many rows the gate has turned away, for each series."""
        count = self._per_series("rejected")
        return int(count) if self._count is None else count.astype(int)

    @property
    def lagged(self) -> Moments | None:
        """The state `lag` rows before the last, given all rows so far. None until there is such a row."""
        mean = self._per_series("lagged_mean")
        return None if mean is None else Moments(mean, self._per_series("lagged_cov"))

    def _read_row(self, name: str, value: Any, width: int) -> Data:
        row = as_numbers(name, np.full(width, np.nan) if value is None and name == "row" else value)
        if row.ndim == 0 and width == 1 or row.shape == (width,):
            return replace(read_data(row.reshape(1, width), width, name), outputs=row_labels(value))
        if (row.ndim == 2 and row.shape[1] == width) or (row.ndim == 1 and width == 1 and self._count == len(row)):
            return replace(read_data(row.reshape(-1, 1, width), width, name), outputs=row_labels(value))
        hint = f"; for {len(row)} series pass {name}[:, None], or series={len(row)}" if row.ndim == width == 1 else ""
        raise ValueError(f"{name} has shape {row.shape}, but it must be ({width},), or (N, {width}) for N series{hint}")

    def _update_in_python(self, row: Any, u: Any, given: dict[str, Any]) -> None:
        layout = self._model._layout
        arrays, cells = read_overrides(layout, given)
        inputs = self._read_row("u", u, layout.inputs) if wants_inputs(layout.inputs, u) else None
        data = self._read_row("row", row, cells)
        if row is None:
            data.count = self._count
        self._take(data, inputs, {name: for_one_row(name, array) for name, array in arrays.items()}, report=False)

    def _check_rows(self, data: Data, inputs: Data | None, own: dict[str, Array]) -> None:
        layout, first, steps = self._model._layout, self.steps, data.steps
        if data.count != self._count and (first or self._count_is_given):
            has, needs = (
                "one series, with no series axis" if n is None else f"{n} series" for n in (data.count, self._count)
            )
            raise ValueError(f"the rows are of {has}, but the stream runs {needs}")
        if data.count == 0:
            raise ValueError("the rows are of no series at all")
        if inputs is not None and (inputs.steps != steps or inputs.count not in (None, 1, data.count)):
            raise ValueError(f"u has shape {inputs.padded().shape}, but the rows have {data.padded().shape}")
        for hole in (hole for hole in layout.holes if hole.coefficient not in own):
            lead = hole.coefficient in STATE_SIDE
            used = hole.mask if hole.mask.shape[1] == 1 else hole.mask[:, max(0, first - lead) : first + steps - lead]
            if not lead and data.cells.shape[2] == layout.outputs:
                used = used & ~np.isnan(data.padded()[:, : None if hole.mask.shape[1] == 1 else used.shape[1]])
            if used.any():
                raise ValueError(f"{hole.argument} is NaN or infinite where the rows from step {first} on use it")

    def _take(self, data: Data, inputs: Data | None, own: dict[str, Array], report: bool) -> dict[str, Array]:
        self._check_rows(data, inputs, own)
        columns = {} if "observation" in own else columns_of(data, inputs)
        check_columns(self._columns, columns)
        layout, rows = self._model._layout, data.padded()
        arrays = [rows, *own.values(), *([] if inputs is None else [inputs.cells])]
        is_complex = self._is_complex or any(array.dtype.kind == "c" for array in arrays)
        if self.steps and is_complex != self._is_complex:
            raise ValueError("the stream began with real numbers, so it cannot take complex ones")
        series, n = data.count or 1, layout.states << is_complex
        coefficients = to_core(layout, own, rows, self.steps, series, is_complex) if own else None
        u = None
        if inputs is not None:
            u = usable_inputs(layout, inputs.padded(), rows, self.steps, own)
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
            self._extend(real_cells(rows) if is_complex else rows, u, coefficients, out)
        except BaseException:
            if before != (self._count, self._is_complex):
                self._reopen(*before)
            raise
        self._columns = columns | self._columns
        return out

    def extend(self, block: Any, u: Any = None, *, cov: str | None = "full", **coefficients: Any) -> Estimate:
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
        check_choice("cov", cov, COV_CHOICES)
        layout, first, before = self._model._layout, self.steps, self.loglike
        own, cells = read_overrides(layout, coefficients)
        data = read_data(block, cells, "block")
        data.offsets = (0, first)
        calendar = self._calendar.after(data, first, has_equal_steps(layout.lengths.keys() | own.keys()))
        inputs = read_data(u, layout.inputs, "u", "input") if wants_inputs(layout.inputs, u) else None
        out = self._take(data, inputs, own, report=True)
        self._calendar = calendar
        out = {name: as_complex(name, part) if self._is_complex else part for name, part in out.items()}
        out = {name: part[0] if self._count is None else part for name, part in out.items()}
        share = np.where(np.isinf(before), -np.inf, self.loglike - np.nan_to_num(before))
        result = Estimate(
            out["mean"],
            out["cov"] if cov == "full" else None,
            variances(out["cov"]).copy() if cov == "diag" else None,
            float(share) if self._count is None else share,
            Origin(self._model, data, "state", 0),
        )
        result.rejected = out["rejected"]
        return result

    def forecast(self, steps: int, *, u: Any = None, of: str = "observation", cov: str | None = "full") -> Estimate:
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

    def _settings(self) -> dict[str, Any]:
        return {
            "lag": self._lag,
            "gate": self._probability,
            "series": self._count if self.steps or self._count_is_given else None,
            "precision": self._precision,
            "complex": self._is_complex,
            "columns": self._columns,
        }

    @classmethod
    def _resume(cls, model: Any, settings: dict[str, Any], saved: Array) -> Self:
        series = 1 if settings["series"] is None else whole_number("series", settings["series"], 1)
        if series * (1 + whole_number("lag", settings["lag"])) * model.n_states**2 > saved.size:
            raise ValueError("its stream's memory is too small for its series and lag")
        if saved.ndim != 1 or saved.dtype != float:
            raise ValueError("its stream's memory is not a vector of floats")
        stream = cls(
            model, settings["lag"], settings["gate"], series=settings["series"], precision=settings["precision"]
        )
        if settings["complex"] and not stream._is_complex:
            stream._reopen(stream._count, True)
        stream._columns = as_columns(**settings.get("columns", {}))
        stream._restore(np.ascontiguousarray(saved))
        return stream

    def __reduce__(self) -> tuple[Any, ...]:
        return resume, (self._model, self._settings(), self._save())

    def __repr__(self) -> str:
        return f"<Stream of {self._model!r} after {counted(self.steps, 'row')}>"


def resume(model: Model, settings: dict[str, Any], saved: Array) -> Stream:
    return Stream._resume(model, settings, saved)
