"""The law of the observations, where it is not Gaussian, as a component with no states."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from .._arrays import Array, as_reals, frozen_copy
from .._data.dates import as_dates
from .._data.panel import named_columns
from .._kinds.generalized.model import SHAPES, SIZES, GeneralizedModel, check_sizes
from .._learning.likelihood.parameters import Between, Parameter
from .._learning.parts import Part
from .._model.model import Model
from .._stored import stored
from .._tables import is_pandas
from ._block import ONE, Block, Entry, Slot, Values, fixed_number, variance_slot


@stored("reciprocal transform")
class Reciprocal(Between):
    """Its bounds are those of 1 / value."""

    def value(self, free: Array, unit: Any) -> Array:
        return 1 / super().value(free, unit)

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        return super().free(1 / value, unit, closely)

    def admits(self, value: Array) -> Any:
        return super().admits(1 / value)


# From Cauchy's law to one that no data could tell from the Gaussian.
DEGREES = Parameter(Reciprocal(1e-3, 1.0, reachable=True))


@stored("density block")
class Density(Block):
    is_named = False  # its sizes are a column of a Panel that it has not seen yet

    def __init__(self, law: str, sizes: Any = None, shape: Any = None, var: Any = None, **described: Any) -> None:
        """An array's `column` and `index` may be `described`."""
        self.name, self.labels, self.slots, self.size_name = law, (), {}, SIZES[law] or ""
        self.transition, self.observation, self.flat = np.zeros((0, 0)), np.zeros(0), np.zeros(0)
        if law == "student":
            self.slots["student_var"] = variance_slot("var", fixed_number("var", var, 0, np.inf), 0.3, 0.5)
            self.slots["df"] = Slot(DEGREES, fixed_number("df", shape, 0, np.inf))
        elif law == "negative_binomial":
            self.slots["dispersion"] = variance_slot("dispersion", shape)
        self.is_named = isinstance(sizes, str)
        self.column = sizes if self.is_named else described.get("column")
        self.index = sizes.index if is_pandas(sizes) else described.get("index")
        given = as_reals(self.size_name, 1 if sizes is None or self.is_named else sizes)
        check_sizes(self.size_name, given)
        if given.ndim and (given.ndim == 1 or given.shape[-1] != 1):
            given = given[..., None]
        if given.ndim > 3:
            raise ValueError(f"{self.size_name} must be a number, or have shape (T,) or (N, T), not {np.shape(sizes)}")
        self.sizes = frozen_copy(given)  # (), (T, 1) or (N, T, 1)

    def arguments(self) -> dict[str, Any]:
        return {
            "law": self.name,
            "sizes": self.column if self.is_named else self.sizes,
            "shape": self.fixed(SHAPES.get(self.name, "")),
            "var": self.fixed("student_var"),
            "column": self.column,
            "index": as_dates(self.index),
        }

    def with_regressors(self, sizes: Array) -> "Density":
        own = copy(self)
        check_sizes(self.size_name, sizes)
        own.is_named, own.sizes, own.index = False, sizes, None
        return own

    def given(self, y: Any) -> Block:
        return self.with_regressors(named_columns(y, (self.column,), self.size_name)) if self.is_named else self

    def size_parts(self) -> tuple[Part, ...]:
        """Sizes that vary go with a fit as its regressors do."""
        return (Part(self.size_name, 0, 0, self.sizes, self.column and (self.column,)),) if self.sizes.ndim else ()

    def entries(self, values: Values) -> Iterator[Entry]:
        if "student_var" in values:
            yield "obs_cov", (ONE, ONE), values["student_var"][..., None]

    def around(self, signal: Model, shapes: Array | None, steps: int | None) -> GeneralizedModel:
        """The model, given that of the other components and its shapes, () or (N,)."""
        own: dict[str, Any] = {} if shapes is None else {SHAPES[self.name]: shapes[:, None] if shapes.ndim else shapes}
        if self.size_name:
            own[self.size_name] = self.sizes[..., :steps, :] if self.sizes.ndim else self.sizes
        return GeneralizedModel(signal, self.name, **own)  # type: ignore[arg-type]


@stored("signal noise block")
class SignalNoise(Block):
    """What `noise` is beside such a law: a part of the signal, and so a state."""

    def __init__(self, var: float | None) -> None:
        self.name, self.labels, self.slots = "noise", ("noise",), {"noise_var": variance_slot("var", var, 0.3, 0.5)}
        self.transition, self.observation, self.flat = np.zeros((1, 1)), np.ones(1), np.zeros(1)

    def entries(self, values: Values) -> Iterator[Entry]:
        for name in ("process_cov", "prior_cov"):
            yield name, (ONE, ONE), values["noise_var"][..., None]

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        return {"noise_var": [0.3]}

    def arguments(self) -> dict[str, Any]:
        return {"var": self.fixed("noise_var")}
