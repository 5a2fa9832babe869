"""Turin's operator for a stretch of data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import state_size
from .._data.data import Data
from .._model.anchor import with_anchored_prior
from .._model.circular import complex_covariances
from .._model.covariance import adjoint
from .._model.model import Model
from .._model.shapes import counted
from .._stored import stored
from .._verbs.kinds import AnyKind, serve, serves
from .._verbs.options import Observe, Precision
from .._verbs.problem import Problem
from .._verbs.smoothing import Information
from .checkpoint import core_states, name_states


@stored("kernel")
@dataclass(frozen=True)
class Kernel:
    """Turin's kernel of a stretch: the density of its data and of the state after it, given the state x at its start.

    It is the density of the data, times the Gaussian with mean ``transition @ x + offset`` and covariance `cov`. With
    many series, each array has a series axis first.

    Attributes
    ----------
    information : Information
        The density of the data, with no time axis.
    transition, cov : ndarray, shape (n, n)
    offset : ndarray, shape (n,)
        These three are NaN if the model does not give the move out of the last row.
    """

    information: Information
    transition: Array
    offset: Array
    cov: Array


@stored("segment")
class Segment:
    """All that a stretch of data says: how likely it is given the state at its start, and where the state goes next.

    Its size does not depend on the stretch's length. ``left @ right`` is the segment of one stretch followed by the
    other, and the operation is associative, so stretches can be summarised apart and joined in any grouping.
    Make one with `segment`.
    """

    def __init__(
        self, head: Model, state: Array, count: int | None, steps: int, is_complex: bool, leads_on: bool
    ) -> None:
        self._head = head  # a model with nothing but the prior
        self._state, self._count, self._steps = state, count, steps
        self._is_complex, self._leads_on = is_complex, leads_on

    @property
    def steps(self) -> int:
        """The length of the stretch."""
        return self._steps

    @property
    def loglike(self) -> float | Array:
        """The log-likelihood of its data under the prior of its (first) model, one for each series."""
        total = self._after(None)["loglike"]
        return float(total[0]) if self._count is None else total

    @property
    def kernel(self) -> Kernel:
        """What it holds, as a function of the state at its start. It raises a ValueError if the data fix part of that
        state exactly, so that they have no density."""
        own = name_states(self._state, self._head.n_states << self._is_complex)
        if own["flat_exact"].any():
            raise ValueError("the stretch observes part of its first state exactly, so its information is infinite")
        shift, root = own["flat_equations"][..., 0], own["flat_equations"][..., 1:]
        deviance = own["deviance"] + np.log(own["deviance_factor"]) + (shift**2).sum(-1)
        matrix, vector = adjoint(root) @ root, -(shift[:, None] @ root)[:, 0]
        transition, cov = adjoint(own["flat_effects"]), adjoint(own["root"]) @ own["root"]
        offset = own["mean"] + (own["root_shift"][:, None] @ own["root"])[:, 0]
        if self._is_complex:
            matrix, transition = (complex_covariances(part) / 2 for part in (matrix, transition))
            vector, offset, cov = vector.view(complex), offset.view(complex), complex_covariances(cov)
        series = 0 if self._count is None else slice(None)
        move = (part[series] * (1 if self._leads_on else np.nan) for part in (transition, offset, cov))
        return Kernel(Information(matrix[series], vector[series], -deviance[series] / 2), *move)

    def _after(self, start: Array | None) -> dict[str, Array]:
        """The filter's state and log-likelihood after this stretch, from `start` or else from the prior."""
        series = len(self._state) if start is None or len(self._state) > 1 else len(start)
        shape = (series, self._state.shape[1])
        arrays = {"later": self._state} | ({} if start is None else {"start": start})
        options: dict[str, Any] = {
            name: np.ascontiguousarray(np.broadcast_to(part, shape)) for name, part in arrays.items()
        }
        nothing = Data(np.empty((series, 0, 1), complex if self._is_complex else float), series)
        out = {"state": np.zeros(shape), "loglike": np.empty(series)}
        Problem(self._head, nothing, None).run("join", out, "careful", None, **options)
        return out

    def _with_states(self, states: Array) -> "Segment":
        return Segment(self._head, states, len(states), self._steps, self._is_complex, self._leads_on)

    def __matmul__(self, right: "Segment") -> "Segment":
        if not isinstance(right, Segment):
            return NotImplemented
        if (self._head.n_states, self._is_complex) != (right._head.n_states, right._is_complex):
            ours, theirs = (
                counted(s._head.n_states, "complex state" if s._is_complex else "state") for s in (self, right)
            )
            raise ValueError(f"the left segment has {ours}, but the right one has {theirs}")
        if len({self._count, right._count} - {None, 1}) > 1:
            raise ValueError(f"the left segment is of {self._count} series, but the right one of {right._count}")
        if not self._leads_on and right._steps:
            raise ValueError(
                "the left segment's model does not say how the state moves after its last row: "
                f"give its state-side stacks and inputs all {self._steps} steps"
            )
        count = self._count if right._count is None or self._count not in (None, 1) else right._count
        state, leads_on = right._after(self._state)["state"], self._leads_on and right._leads_on
        return Segment(self._head, state, count, self._steps + right._steps, self._is_complex, leads_on)

    def _fields(self) -> dict[str, Any]:
        belief = name_states(self._state, self._head.n_states << self._is_complex)
        settings = {name: getattr(self, f"_{name}") for name in ("head", "count", "steps", "is_complex", "leads_on")}
        return settings | {"belief": belief}

    @staticmethod
    def _from_fields(
        head: Model, belief: dict[str, Any], count: int | None, is_complex: bool, **rest: Any
    ) -> "Segment":
        state = core_states(belief, 1 if count is None else count, head.n_states << is_complex)
        return Segment(head, state, count, is_complex=is_complex, **rest)

    def __repr__(self) -> str:
        return (
            f"<Segment of {counted(self._steps, 'step')}{'' if self._count is None else f' and {self._count} series'}>"
        )


def segment(
    model: AnyKind[Any, Any],
    y: Any,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> Segment:
    """Summarise a stretch of data as an operator that can be joined to its neighbours.

    Parameters
    ----------
    model, y, u, precision, threads
        As for `filter`. Coefficients that vary in time are those of this stretch.
    times, observe, unit
        As for `filter`.

    Returns
    -------
    Segment
    """
    return serve(segment, locals())


@serves(segment, Model, packs=True)
def _segment(model: Model, y: Any, u: Any, precision: Precision, threads: int | None) -> Segment:
    problem = Problem(model, y, u)
    state = np.zeros((problem.series, state_size(problem.n)))
    problem.run("segment", {"state": state}, precision, threads)
    lengths = [*model._layout.lengths.values(), *([] if problem.inputs is None else [problem.inputs.shape[1]])]
    leads_on = problem.is_packed or all(length == problem.steps for length in lengths)
    lasts = -1 if problem.data.table is None else problem.data.table.starts[1:] - 1
    leads_on &= not any(entries.state_side and entries.mask[:, lasts].any() for entries in problem.undefined)
    return Segment(
        with_anchored_prior(model)._prior_alone(), state, problem.count, problem.steps, problem.is_complex, leads_on
    )
