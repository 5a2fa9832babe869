"""Asking the core about regimes."""

from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._core._native import PRECISIONS, TARGETS, Recursion
from ..._core.threads import run_shared, threads_for
from ..._memory import allocate
from ..._streams.checkpoint import Shapes
from ..._streams.recursion import check_real
from ..._verbs.options import COV_CHOICES
from ..._verbs.origin import Origin
from ..._verbs.problem import Problem
from ..results import ListedParts, MixtureEstimate
from .model import SwitchingModel


def estimate_shapes(model: SwitchingModel, rows: int, of: str, cov: str | None) -> Shapes:
    check_choice("of", of, TARGETS)
    check_choice("cov", cov, COV_CHOICES)
    if of.endswith("noise"):
        raise TypeError(f"a SwitchingModel estimates the state, the signal or the observation, not the {of}")
    count, size = len(model.models), model.n_states if of == "state" else model.n_outputs
    shapes: Shapes = {"mean": (rows, size), "regimes": (rows, count)}
    shapes |= {"cov": (rows, size, size)} if cov == "full" else {"var": (rows, size)} if cov else {}
    return shapes | ({"parts": (rows, count, 1 + 2 * size)} if cov else {})


def as_estimate(out: dict[str, Array], loglike: float | Array, origin: Origin) -> MixtureEstimate:
    parts = None
    if (listed := out.get("parts")) is not None:
        parts = ListedParts(listed[..., 0], *np.split(listed[..., 1:], 2, axis=-1))
    return MixtureEstimate(out["mean"], out.get("cov"), out.get("var"), loglike, origin, parts, out["regimes"])


class RegimeProblem:
    """Data that are checked against each regime, and padded with gaps to one length. It always uses square roots."""

    _cancelled = False

    def __init__(
        self,
        model: SwitchingModel,
        y: Any,
        method: str | None,
        ahead: int = 0,
        *,
        u: Any,
        precision: str,
        threads: int | None,
    ) -> None:
        check_choice("precision", precision, PRECISIONS)
        self.model, self.method = model, method
        self.threads = None if threads is None else whole_number("threads", threads, 1)
        self.problem = problem = Problem(model._regimes[0], y, u, ahead)
        self.others = [Problem(regime, problem.data.unlabelled(), u, ahead) for regime in model._regimes[1:]]
        for other in self.others:
            if other.count is not None:
                problem.count_series("a regime", other.count)
        check_real("a SwitchingModel", problem.is_complex)
        self.cells = problem.data.padded()
        if ahead:
            self.cells = np.pad(self.cells, ((0, 0), (0, ahead), (0, 0)), constant_values=np.nan)

    def solve(self, verb: str, shapes: Shapes, of: str = "state", first: int = 0) -> dict[str, Array]:
        """The results of those shapes, and the log-likelihood, with a series axis."""
        problem = self.problem
        for one in (problem, *self.others):
            one.check_defined(verb, of, first)
        self.request = (verb, of, first)
        self.out = allocate({name: (problem.series, *shape) for name, shape in (shapes | {"loglike": (1,)}).items()})
        if "path" in shapes:
            self.out["path"] = self.out["path"].view(np.int64)
        if "switches" in shapes:
            self.out["switches"].fill(0)
        work = 20 * len(self.model.models) * problem.steps * problem.series  # in steps of a plain filter
        run_shared(self, problem.series, threads_for(self.threads, work, problem.n, problem.p))
        return self.out | {"loglike": self.out["loglike"][:, 0]}

    def run(self, begin: int, end: int) -> None:
        recursion, problem = Recursion(), self.problem
        self.model._plan(recursion, self.method)
        for i in range(begin, end):
            own = {name: result[i] for name, result in self.out.items()}
            recursion._solve(self.cells, problem.inputs, i, True, *self.request, own, problem.describe_place)
            if "path" in own and (length := len(problem.data.series(i))) < problem.steps:  # padding must not sway it
                cells = self.cells[:, :length]
                recursion._solve(cells, problem.inputs, i, True, *self.request, own, problem.describe_place)
