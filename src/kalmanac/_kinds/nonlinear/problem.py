"""A nonlinear model with its data, and the linear models that the core makes of it."""

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, guess_width
from ..._memory import allocate
from ..._model.model import Model
from ..._verbs.options import Precision
from ..._verbs.problem import Problem
from ..._warnings import warn
from .model import NonlinearModel

# What stands for each function: its matrix, its offset and the covariance of its error.
PARTS = {
    "transition": ("transition", "state_offset", "process_cov"),
    "observation": ("observation", "obs_offset", "obs_cov"),
}
Stacks = dict[str, Array]  # (N, T, ...) by those names


class NonlinearProblem(Problem):
    def __init__(
        self, model: NonlinearModel, y: Any, u: Any, ahead: int, precision: Precision, threads: int | None
    ) -> None:
        count = 0 if u is None else guess_width(u)
        if model._needs_inputs and not count:
            raise ValueError("the model's functions take inputs, so it needs u")
        self.nonlinear, self.functions, self.precision, self.threads = model, model._core(count), precision, threads
        # With this the last row needs its inputs too.
        reads = count and "observation" in model._functions and model._functions["observation"].takes_inputs
        last: Stacks = {"obs_input": np.zeros((1, 1, model.n_outputs, count))} if reads else {}
        super().__init__(model._with_inputs(count, **last), y, u, ahead)
        if self.is_complex:
            raise ValueError("a NonlinearModel takes real data and inputs, not complex ones")
        self.model = model._with_inputs(count)
        for output in model.angles:
            cells = self.cells[..., output]
            if not (np.abs(cells) > 365).any() and (np.abs(np.diff(cells)) > 300).any():
                warn(f"output {output} wraps as if it were in degrees, but angles= takes radians")

    def _usable_inputs(self, given: Data) -> Array:
        """The functions get NaN as it is."""
        return self._padded_inputs(given)

    def run_pass(self, verb: str, out: dict[str, Array], target: str = "state", **options: Any) -> None:
        """See csrc/kinds/nonlinear/passes.h. Threads would only wait for the GIL of a function in Python."""
        is_compiled = all(own.is_compiled for own in self.nonlinear._functions.values())
        self.run(
            verb, out, self.precision, self.threads if is_compiled else 1, target, functions=self.functions, **options
        )

    def _room(self, sides: tuple[str, ...], first: int = 0) -> Stacks:
        model, leading = self.nonlinear, (self.series, self.steps - first)
        shapes: dict[str, tuple[int, ...]] = {}
        for side in sides:
            size, (matrix, offset, cov) = self.n if side == "transition" else self.p, PARTS[side]
            if side in model._functions:
                shapes |= {matrix: (*leading, size, self.n), offset: (*leading, size)}
                shapes |= {cov: (*leading, size, size)} if model.method == "unscented" else {}
            elif side == "observation" and model.angles:
                shapes[offset] = (*leading, size)
        stacks = allocate(shapes)
        for stack in stacks.values():
            stack.fill(0)
        return stacks

    def along_filter(self, at_gaps: bool = False) -> Stacks:
        """Each step is linearised about what the filter knows there. `at_gaps` includes the rows with no cell."""
        stacks = self._room(tuple(PARTS))
        if stacks:
            self.run_pass("loglike", stacks, "observation" if at_gaps else "state")
        return stacks

    def about(self, mean: Array, cov: Array, sides: tuple[str, ...], at_gaps: bool) -> Stacks:
        """The same about the moments of the last steps."""
        first = self.steps - mean.shape[-2]
        stacks, moments = (
            self._room(sides, first),
            {"mean": np.ascontiguousarray(mean), "cov": np.ascontiguousarray(cov)},
        )
        self.run_pass("smooth", stacks | moments, "observation" if at_gaps else "state", first=first)
        return stacks

    def as_model(self, stacks: Stacks) -> Model:
        linear, changes = self.nonlinear._linear, {name: self.unbatched(stack) for name, stack in stacks.items()}
        for name in changes.keys() & {"process_cov", "obs_cov"}:
            own = getattr(linear, name)
            steps = own.shape[-3] if own.ndim > 2 and own.shape[-3] != 1 else None
            changes[name] = own + changes[name][..., :steps, :, :]
        return Model._trusted(**linear._arguments() | changes) if changes and self.steps else linear
