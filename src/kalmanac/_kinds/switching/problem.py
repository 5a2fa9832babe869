"""Asking the core about regimes."""

from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._core._native import PRECISIONS, TARGETS, Recursion
from ..._core.threads import run_shared, threads_for
from ..._memory import allocate
from ..._model.circular import real_cells
from ..._streams.checkpoint import Shapes
from ..._verbs.options import COV_CHOICES
from ..._verbs.origin import Origin
from ..._verbs.problem import Problem
from ..._verbs.solve import as_complex
from ..results import ListedParts, MixtureEstimate
from .model import SwitchingModel


def estimate_shapes(model: SwitchingModel, rows: int, of: str, cov: str | None, is_complex: bool = False) -> Shapes:
    check_choice("of", of, TARGETS)
    check_choice("cov", cov, COV_CHOICES)
    if of.endswith("noise"):
        raise TypeError(f"a SwitchingModel estimates the state, the signal or the observation, not the {of}")
    count, size = len(model.models), (model.n_states if of == "state" else model.n_outputs) << is_complex
    shapes: Shapes = {"mean": (rows, size), "regimes": (rows, count)}
    shapes |= {"cov": (rows, size, size)} if cov == "full" else {"var": (rows, size)} if cov else {}
    return shapes | ({"parts": (rows, count, 1 + 2 * size)} if cov else {})


def as_estimate(out: dict[str, Array], loglike: Any, origin: Origin, is_complex: bool = False) -> MixtureEstimate:
    parts, out = None, dict(out)
    if (listed := out.get("parts")) is not None:
        out["part_mean"], out["part_var"] = np.split(listed[..., 1:], 2, axis=-1)
    if is_complex:
        out = {name: as_complex(name.removeprefix("part_"), np.ascontiguousarray(own)) for name, own in out.items()}
    if listed is not None:
        parts = ListedParts(listed[..., 0], out["part_mean"], out["part_var"])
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
        self.is_wider = model._is_correlated
        self.cells = problem.data.padded()
        if ahead:
            self.cells = np.pad(self.cells, ((0, 0), (0, ahead), (0, 0)), constant_values=np.nan)
        if problem.is_complex:
            self.cells = real_cells(self.cells)

    def solve(self, verb: str, shapes: Shapes, of: str = "state", first: int = 0) -> dict[str, Array]:
        """The results of those shapes, and the log-likelihood, with a series axis."""
        problem = self.problem
        for one in (problem, *self.others):
            one.check_defined(verb, of, first)
        self.request = (verb, of, first)
        self.out = allocate({name: (problem.series, *shape) for name, shape in (shapes | {"loglike": (1,)}).items()})
        if "path" in shapes:
            self.out["path"] = self.out["path"].view(np.int64)
        if "switches" in shapes:  # a series with no rows leaves them alone
            self.out["switches"].fill(0)
        work = 20 * len(self.model.models) * problem.steps * problem.series  # in steps of a plain filter
        run_shared(self, problem.series, threads_for(self.threads, work, problem.n, problem.p))
        return self.out | {"loglike": self.out["loglike"][:, 0]}

    def run(self, begin: int, end: int) -> None:
        recursion, problem = Recursion(), self.problem
        self.model._plan(recursion, self.method, is_complex=problem.is_complex, is_wider=self.is_wider)
        for i in range(begin, end):
            own = {name: result[i] for name, result in self.out.items()}
            recursion._solve(self.cells, problem.inputs, i, True, *self.request, own, problem.describe_place)
            if "path" in own and (length := len(problem.data.series(i))) < problem.steps:  # padding must not sway it
                cells = self.cells[:, :length]
                recursion._solve(cells, problem.inputs, i, True, *self.request, own, problem.describe_place)
