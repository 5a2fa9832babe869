"""One view of a constant model, in discrete or continuous time, for the theory of stationary processes."""

from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._kinds.continuous.model import ContinuousModel
from .._model.covariance import joint_cov
from .._model.model import Model
from .._model.reversal import definite_root
from .._model.shapes import AXES
from .._model.stationary import stationary_moments

AnyModel = Model | ContinuousModel


class Process:
    """A, C, Q, R, S, b and d, with zeros for those that the model lacks. Errors name `who` is asking."""

    def __init__(self, model: Any, who: str) -> None:
        if not isinstance(model, Model | ContinuousModel):
            raise TypeError(f"{who} takes a Model or a ContinuousModel, not a {type(model).__name__}")
        self.model, self.who, self.is_continuous = model, who, isinstance(model, ContinuousModel)
        if isinstance(model, ContinuousModel):
            model._check_constant(who)
        self.layout = layout = (model._still if isinstance(model, ContinuousModel) else model)._layout
        for name, stack in layout.stacks.items():
            if name in AXES and (
                stack.shape[:2] != (1, 1) or any(entries.coefficient == name for entries in layout.undefined)
            ):
                raise ValueError(f"{who} needs a constant {name}, but this one varies in time or by series")
        self.n, self.p = layout.states, layout.outputs
        self.A, self.C, self.Q, self.R, self.S, self.b, self.d, self.B, self.D = map(layout.constant, AXES)

    @property
    def noise(self) -> Array:
        return joint_cov(self.Q, self.S, self.R)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The stationary mean and covariance of the state."""
        if isinstance(self.model, ContinuousModel):
            return self.model._stationary(self.who)
        mean, cov = stationary_moments(self.layout.stacks, self.who)
        return mean[0], cov[0]

    @cached_property
    def root(self) -> Array:
        return definite_root(self.moments[1], self.who)

    def changed(self, transition: Array, **changes: Any) -> Any:
        """The same kind of model, with other coefficients."""
        return self.model.replace(**{"drift" if self.is_continuous else "transition": transition}, **changes)

    def unless_zero(self, value: Array) -> Array | None:
        return value if np.any(value) else None
