"""The one preparation step: a model and its data, checked against each other and ready for the core."""

from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, check_choice, whole_number
from .._core._native import PRECISIONS, Coefficients, Job
from .._core.threads import BLAS_STATES, run_shared, run_stretches, threads_for
from .._data.columns import check_columns, columns_of
from .._data.data import Data, guess_width, read_data
from .._data.dates import check_dates, check_same_dates, has_equal_steps
from .._model.circular import real_cells, real_vectors
from .._model.modal import in_modal_basis
from .._model.model import Model
from .._model.shapes import AXES, STATE_SIDE, counted
from .._stored import stored
from .doubts import warn_of_doubt
from .explanation import TALLIES, keep_modal_run
from .packed import packed_inputs, packed_layout
from .undefined import check_defined, undefined_inputs

MOST_STEPS = 1 << 53
PLAIN_VERBS = ("loglike", "predict", "filter", "smooth")


def wants_inputs(count: int, u: Any) -> bool:
    if count and u is None:
        raise ValueError(f"the model has {counted(count, 'input')}, so it needs u")
    if not count and u is not None:
        raise ValueError("u was given, but the model has no state_input or obs_input")
    return count > 0


def inputs_of(model: Any) -> int:
    """0 too for one that takes any number."""
    return getattr(model, "_inputs", 0) or 0


def owned_inputs(model: Any, u: Any) -> Data | None:
    return None if u is None else read_data(u, inputs_of(model) or guess_width(u), "u", "input").owned()


@stored("problem")
class Problem:
    """`ahead` more steps follow the data. Sizes are the core's: twice the model's, where anything is complex."""

    __slots__ = ("ahead", "cells", "count", "data", "undefined", "inputs", "is_complex", "model", "n", "p", "steps")

    count: int | None  # None if nothing that was given has a series axis

    def __init__(self, model: Model, y: Any, u: Any, ahead: int = 0) -> None:
        inputs = self._read(model, y, u, ahead)
        data, layout = self.data, self.model._layout
        self.undefined = layout.undefined
        if data.index is not None:
            check_dates(data.index, has_equal_steps(layout.lengths.keys()))
        if model._columns:
            check_columns(model._columns, columns_of(data, inputs))
        self.inputs = None if inputs is None else self._usable_inputs(inputs)
        self.cells = data.cells
        self.is_complex = layout.is_complex or data.cells.dtype.kind == "c"
        self.is_complex |= self.inputs is not None and self.inputs.dtype.kind == "c"
        self.n, self.p = layout.states << self.is_complex, layout.outputs << self.is_complex
        if self.is_complex:
            self.cells = real_cells(data.cells)
            self.inputs = None if self.inputs is None else real_vectors(self.inputs)

    @classmethod
    def check_sizes(cls, model: Model, y: Any, u: Any) -> int | None:
        """Look at no number. Returns the count of series."""
        problem = cls.__new__(cls)
        problem._read(model, y, u, 0)
        return problem.count

    @property
    def series(self) -> int:
        return 1 if self.count is None else self.count

    def count_series(self, name: str, count: int) -> None:
        if self.count in (None, 1):
            self.count = count
        elif count not in (1, self.count):
            other = "y has" if self.data.count == self.count else "the model is for"
            raise ValueError(f"{name} is for {count} series, but {other} {self.count}")

    def _check_length(self, name: str, length: int, state_side: bool) -> None:
        if length == self.steps or (state_side and length == self.steps - 1):
            return
        has = f"y has {counted(self.steps - self.ahead, 'step')}"
        has += f" and the forecast {self.ahead} more, so it needs {self.steps}" if self.ahead else ""
        also = f" ({self.steps - 1} would do too)" if state_side and self.steps else ""
        raise ValueError(f"{name} has {counted(length, 'step')}, but {has}{also}")

    def _read(self, model: Model, y: Any, u: Any, ahead: int) -> Data | None:
        """Settle the sizes, and return the inputs."""
        layout = model._layout
        self.model, self.ahead = model, ahead
        self.data = read_data(y, layout.outputs)
        self.steps = self.data.steps + ahead
        if self.steps > MOST_STEPS:
            raise ValueError(f"{self.steps:,} steps are too many: the limit is {MOST_STEPS:,}")
        self.count = self.data.count
        if layout.series is not None:
            self.count_series(layout.series_named_by, layout.series)
        if (table := self.data.table) is not None:
            if self.count != self.data.count:
                raise ValueError(f"{layout.series_named_by} is for {layout.series} series, but the table has 1")
            if (packed := packed_layout(layout, table, ahead)) is not layout:
                self.model = model._twin(_layout=packed)
            cells = packed_inputs(table, u, layout.inputs, ahead)
            return None if cells is None else Data(cells, outputs=table.input_names)
        for name, length in layout.lengths.items():
            self._check_length(name, length, name in STATE_SIDE)
        if not wants_inputs(layout.inputs, u):
            return None
        inputs = read_data(u, layout.inputs, "u", "input")
        if inputs.count is not None:
            self.count_series("u", inputs.count)
        self._check_length("u", inputs.steps, state_side="obs_input" not in layout.stacks)
        return inputs

    def _padded_inputs(self, given: Data) -> Array:
        check_same_dates(self.data.index, given.index, "u")
        inputs = np.ascontiguousarray(given.padded(), np.result_type(given.cells, float))
        if given.starts is not None and not self.ahead:  # past its own end a series has no input
            needed = self.data.lengths - ("obs_input" not in self.model._layout.stacks)
            inputs[np.arange(given.steps) >= np.maximum(given.lengths, needed)[:, None]] = 0
        return inputs

    def _usable_inputs(self, given: Data) -> Array:
        inputs = self._padded_inputs(given)
        if np.isfinite(inputs.sum()):
            return inputs
        bad = ~np.isfinite(inputs)
        self.undefined = self.undefined + undefined_inputs(self.model._layout, bad)
        return np.where(bad, 0, inputs)

    def _to_last_step(self, stack: Array) -> Array:
        missing = 0 if stack.shape[1] == 1 else self.steps - stack.shape[1]
        return np.pad(stack, [(0, 0), (0, missing)] + [(0, 0)] * (stack.ndim - 2))

    def whole_stacks(self) -> dict[str, Array]:
        """Every coefficient (series or 1, steps or 1, ...), with zeros for what the model lacks, and with the inputs'
        effects in the offsets."""
        layout = self.model._layout
        stacks = {name: self._to_last_step(layout.stacks.get(name, layout.constant(name)[None, None])) for name in AXES}
        if self.inputs is not None:
            inputs = self._to_last_step(self.inputs.view(complex) if self.is_complex else self.inputs)[..., None]
            for side in ("state", "obs"):
                stacks[f"{side}_offset"] = stacks[f"{side}_offset"] + (stacks[f"{side}_input"] @ inputs)[..., 0]
        return stacks

    def describe_place(self, series: int, step: int) -> str:
        if step < 0:  # a join has no rows of its own
            return "the end of the joined data"
        if self.data.table is not None:
            return self.data.table.describe(series, step)
        series, step = series + self.data.offsets[0], step + self.data.offsets[1]
        if self.count is None:
            return f"step {step}"
        names = self.data.names
        return f"series {series}{'' if names is None else f' ({list(names)[series]!r})'}, step {step}"

    def check_defined(self, verb: str = "loglike", target: str = "state", first: int = 0, of_gaps: bool = True) -> None:
        if not self.undefined:
            return
        if self.data.table is not None:
            self._check_packed(target, of_gaps)
            return
        steps = np.arange(self.steps)[None, :, None]
        seen = np.pad(~np.isnan(self.data.padded()), ((0, 0), (0, self.ahead), (0, 0)))
        ends = self.data.lengths[:, None, None] if verb in ("loglike", "score") else self.steps
        reported = steps == first if verb == "fixed-point" else (steps >= first) & of_gaps
        check_defined(
            self.undefined, seen, steps < ends - (target != "process_noise"), reported, target, self.describe_place
        )

    def _check_packed(self, target: str, of_gaps: bool) -> None:
        table: Any = self.data.table
        seen, reported = ~np.isnan(self.data.cells[0]), (table.row_of_step[:, None] >= 0) & of_gaps & (not self.ahead)
        if self.ahead:
            seen = table.with_future(seen, np.zeros((1, self.ahead, seen.shape[1]), bool))
            reported = table.with_future(reported, np.ones((1, self.ahead, 1), bool))
        starts, moves = table.starts + self.ahead * np.arange(self.series + 1), np.ones(reported.shape, bool)
        moves[starts[starts > 0] - 1] = target == "process_noise"

        def describe_place(_: int, step: int) -> str:
            series = int(np.searchsorted(starts, step, "right")) - 1
            return self.describe_place(series, step - starts[series])

        check_defined(self.undefined, seen[None], moves[None], reported[None], target, describe_place)

    @property
    def is_packed(self) -> bool:
        """Whether its results for each step lie end to end."""
        return self.data.table is not None and not self.ahead

    def rows(self, first: int = 0) -> tuple[int, ...]:
        """The leading shape of the core's results for the steps from `first` on."""
        return (self.data.cells.shape[1],) if self.is_packed else (self.series, self.steps - first)

    def of_steps(self, result: Array) -> Array:
        """Such a result as the user gets it."""
        return (
            self.data.table.of_rows(result)
            if self.data.table is not None and self.is_packed
            else self.unbatched(result)
        )

    def shares_gains(self) -> bool:
        """Whether there are several series, all with the same gaps and matrices, and so the same covariances."""
        return (
            self.series > 1 and not self.undefined and self.model._layout.same_matrices and self.data.has_one_pattern()
        )

    def run(
        self,
        verb: str,
        out: dict[str, Array],
        precision: str,
        threads: int | None,
        target: str = "state",
        series: int | None = None,
        **options: Any,
    ) -> None:
        """Have the core fill `out` for the first `series`, or all. The `options` are those of a Job."""
        check_choice("precision", precision, PRECISIONS)
        if threads is not None:
            threads = whole_number("threads", threads, 1)
        self.check_defined(verb, target, options.get("first", 0), of_gaps=not ("white" in out or "origins" in options))
        layout, count = self.model._layout, self.series if series is None else series
        asked = verb, out, precision, threads, target, count, options
        is_of_outputs = verb == "loglike" or (target in ("signal", "observation") and verb in PLAIN_VERBS)
        # To turn covariances of the states back would cost what the basis saves.
        is_of_means = target == "state" and verb in PLAIN_VERBS and out.keys() == {"loglike", "mean"}
        if (is_of_outputs or (is_of_means and out["mean"].dtype == float)) and not (
            precision == "careful" or self.is_complex or layout.flow or options.keys() & {"start", "later", "functions"}
        ):
            tallies: list[Any] = []
            if (modal := in_modal_basis(layout, self.cells)) is not None:
                turned, back = modal
                self._run_job(*asked, turned.real, tallies)
                if keep_modal_run(tallies):
                    if is_of_means:
                        out["mean"][...] = out["mean"] @ back.T
                    return
        job = self._run_job(*asked, layout.circular if self.is_complex else layout.real, TALLIES.get())
        if job.doubts:
            series, step, kind, state = min(job.doubts)
            warn_of_doubt(kind, self.describe_place(series, step), self.model, state, self.is_complex)

    def _run_job(
        self,
        verb: str,
        out: dict[str, Array],
        precision: str,
        threads: int | None,
        target: str,
        count: int,
        options: dict[str, Any],
        model: Coefficients,
        tallies: list[Any] | None,
    ) -> Job:
        arrays = (self.cells, self.data.starts, self.inputs, out)
        job = Job(model, *arrays, verb, target, precision, self.steps, count, self.describe_place, **options)
        if (table := self.data.table) is not None:
            order = table.longest_first if verb in PLAIN_VERBS else None
            job.pack(self.ahead, order, *(self.model._layout.flow or (None, None)))
        job.tallies = tallies
        if count == 1:
            if self.n < BLAS_STATES:
                job.share_time(partial(run_stretches, threads, self.steps, self.n, self.p))
            job.run(0, 1)
        else:
            is_unpadded = self.data.starts is not None and (verb == "loglike" or table is not None)
            cells = self.cells.shape[1] + self.ahead * count if is_unpadded else self.steps * count
            run_shared(job, count, threads_for(threads, cells, self.n, self.p))
        return job

    def unbatched(self, result: Array) -> Array:
        """Without the series axis, if nothing that was given had one."""
        return result[0] if self.count is None else result
