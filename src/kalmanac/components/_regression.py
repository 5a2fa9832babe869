"""The linear effect of known series."""

from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, as_numbers, as_reals, check_choice, frozen_copy
from .._data.dates import as_dates
from .._data.panel import named_columns
from .._learning.likelihood.parameters import Parameter, Positive, Real
from .._learning.parts import Part
from .._stored import stored
from .._tables import is_pandas
from ._block import Block, Entry, Slot, Values, checked_size


@stored("regression block")
class Regression(Block):
    """Its coefficients are flat states, or else known ones whose first values are parameters."""

    is_named = False  # its regressors are columns of a Panel that it has not seen yet

    def __init__(self, regressors: Any, drifting: bool, var: Any, estimate: str = "reml", **described: Any) -> None:
        """An array's `labels`, `columns` and `index` may be `described`."""
        check_choice("estimate", estimate, ("reml", "ml"))
        names = (regressors,) if isinstance(regressors, str) else regressors
        self.is_named = isinstance(names, list | tuple) and bool(names) and all(isinstance(name, str) for name in names)
        array = np.empty((0, len(names))) if self.is_named else as_numbers("the regressors", regressors)
        if array.ndim not in (1, 2, 3) or array.dtype.kind == "c" or not (array.size or self.is_named):
            raise ValueError(f"the regressors must be real, with shape (T,), (T, k) or (N, T, k), not {array.shape}")
        self.observation = frozen_copy(array[:, None] if array.ndim == 1 else array)
        size = checked_size(
            "the regression", self.observation.shape[-1], "its rows are steps, and its columns regressors"
        )
        self.index = regressors.index if is_pandas(regressors) else described.get("index")
        columns = names if self.is_named else getattr(regressors, "columns", described.get("columns"))
        self.columns = None if columns is None else tuple(map(str, columns))
        own = getattr(regressors, "name", None) if size == 1 else None
        labels = described.get("labels") or ([f"regression{i}" for i in range(size)] if own is None else [own])
        self.labels = self.columns or tuple(map(str, labels))
        if len(self.labels) != size:
            raise ValueError(f"the {size} regressors have {len(self.labels)} names")
        self.name, self.transition, self.flat = "regression", np.eye(size), np.full(size, 1.0 * (estimate == "reml"))
        self.slots = {"regression_coef": Slot(Parameter(Real(), (size,)))} if estimate == "ml" else {}
        if drifting or var is not None:
            fixed = None if var is None else np.broadcast_to(as_reals("var", var), size)
            if fixed is not None and not (np.isfinite(fixed) & (fixed >= 0)).all():
                raise ValueError(f"var must be finite and not negative, not {var!r}")
            self.slots["regression_var"] = Slot(Parameter(Positive(), (size,)), fixed)

    def arguments(self) -> dict[str, Any]:
        return {
            "regressors": self.labels if self.is_named else self.observation,
            "drifting": "regression_var" in self.slots,
            "var": self.fixed("regression_var"),
            "estimate": "ml" if "regression_coef" in self.slots else "reml",
            "labels": self.labels,
            "columns": self.columns,
            "index": as_dates(self.index),
        }

    def part(self, name: str, first: int, names: dict[str, str]) -> Part:
        end = first + len(self.labels)
        return Part(name, first, end, self.observation, self.columns, parameter=names.get("regression_coef"))

    def entries(self, values: Values) -> Iterator[Entry]:
        own = slice(0, len(self.labels))
        if "regression_var" in values:
            yield "process_cov", (own, own), values["regression_var"][..., None] * np.eye(own.stop)
        if "regression_coef" in values:
            yield "prior_mean", (own,), values["regression_coef"]

    def with_regressors(self, regressors: Array) -> "Regression":
        own = copy(self)
        own.is_named, own.observation, own.index = False, regressors, None
        return own

    def of_columns(self, regressors: Array, is_kept: Array) -> "Regression":
        """With some of its own columns. They must not drift."""
        labels = [label for label, kept in zip(self.labels, is_kept, strict=True) if kept]
        return Regression(regressors[:, is_kept], False, None, self.arguments()["estimate"], labels=labels)

    def given(self, y: Any) -> Block:
        return self.with_regressors(named_columns(y, self.labels, "the regression")) if self.is_named else self

    def widened(self, outputs: Sequence[Hashable]) -> Block:
        own, shape = copy(self), (len(outputs), len(self.labels))
        size = checked_size("a regression for each output", shape[0] * shape[1], "take fewer regressors")
        own.outputs, own.labels = shape[0], tuple(f"{output}_{label}" for output in outputs for label in self.labels)
        own.transition, own.flat = np.eye(size), np.tile(self.flat, shape[0])
        own.slots = {
            name: Slot(
                replace(slot.parameter, _shape=shape),
                None if slot.fixed is None else np.broadcast_to(slot.fixed, shape),
            )
            for name, slot in self.slots.items()
        }
        return own

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        return {"regression_var": [0.01, 1.0], "regression_coef": [0.0]}

    def joint_starts(self, series: Array, scales: Array) -> dict[str, tuple[list[Any], Any]]:
        sizes = np.sqrt(np.nanmean(self.observation.reshape(-1, self.observation.shape[-1]) ** 2, 0))
        units = scales[:, None] / np.where(sizes > 0, sizes, 1)
        return {"regression_var": ([0.01 * units**2], 1e-5 * units**2), "regression_coef": ([0 * units], units)}
