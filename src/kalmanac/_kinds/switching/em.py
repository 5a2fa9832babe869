"""EM for regimes: each is a regression weighted by its smoothed probability, and the switch matrix counts moves."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, read_data
from ..._learning.em.entries import FreeEntries, read_free_entries, value_of, warn_of_frozen, with_values
from ..._learning.em.iteration import EVERY_MATRIX, check_limits, em, report_outcome
from ..._learning.em.reestimate import Step, pooled, regress_on_moments
from ..._learning.optimise import covariances, standard_errors
from ..._learning.progress import reporter
from ..._learning.result import Fit
from ..._verbs.by_length import groups_of
from ..._verbs.forward import loglike
from ..._verbs.kinds import serves
from ..._verbs.packed import table_inputs
from ..._verbs.problem import owned_inputs
from .model import SwitchingModel
from .problem import RegimeProblem

CHAIN = ("switch", "initial")
# The approximate smoother can lead a little past the peak: by this much for each observation, it has still converged.
OVERSHOOT = 1e-4


class Learner:
    def __init__(self, learned_by_regime: list[FreeEntries], chain: list[str], data: Data, how: dict[str, Any]) -> None:
        self.learned_by_regime, self.chain, self.data, self.how = learned_by_regime, chain, data, how

    def _of_each_length(self, model: SwitchingModel) -> list[tuple[Data, Any]]:
        """A Panel's series and inputs, so that none is padded."""
        if (table := self.data.table) is None:
            return [(self.data, self.how["u"])]
        inputs = table_inputs(table, self.how["u"], model._inputs, 0)
        return [(group.data, None if inputs is None else group.of_rows(inputs)) for group in groups_of(self.data)]

    def expect(self, model: SwitchingModel) -> dict[str, Array]:
        count, regressors = len(model.models), model.n_states + model._inputs
        width = model.n_states + model.n_outputs + regressors + 1
        shapes = {"sums": (count, 2, width, width), "centre": (regressors,), "switches": (count, count)}
        parts = [
            RegimeProblem(model, data, None, **self.how | {"u": u}).solve("smooth", shapes | {"initial": (count,)})
            for data, u in self._of_each_length(model)
        ]
        out = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if not np.isfinite(out["loglike"].sum()):
            raise ValueError("the model rules out the data (the log-likelihood is -inf), so em cannot start from it")
        return out

    def steps(self, model: SwitchingModel, expected: dict[str, Array]) -> list[Step]:
        return [
            regress_on_moments(regime, learned, *pooled(expected["sums"][:, j], expected["centre"]))
            for j, (regime, learned) in enumerate(zip(model.models, self.learned_by_regime, strict=True))
        ]

    def maximise(self, model: SwitchingModel, expected: dict[str, Array]) -> SwitchingModel:
        steps = self.steps(model, expected)
        changes: dict[str, Any] = {"models": map(with_values, model.models, (step.values for step in steps))}
        for name in self.chain:
            counts = expected["switches" if name == "switch" else name].sum(0)
            sums = counts.sum(-1, keepdims=True)
            changes[name] = np.where(sums > 0, counts / np.where(sums > 0, sums, 1), getattr(model, name))
        return model.replace(**changes)

    def values(self, model: SwitchingModel) -> dict[str, Array]:
        own = {
            name: np.array([value_of(regime, name) for regime in model.models])
            for name in self.learned_by_regime[0].masks
        }
        return own | {name: np.array(getattr(model, name)) for name in self.chain}

    def directions(self, model: SwitchingModel) -> Iterator[tuple[str, Array]]:
        """A change of natural size for each free parameter. A chance moves at the cost of the largest in its row."""
        values = self.values(model)
        for j, (step, learned) in enumerate(
            zip(self.steps(model, self.expect(model)), self.learned_by_regime, strict=True)
        ):
            for name in learned.masks:
                for one in learned.directions(name):
                    change = np.zeros(values[name].shape)
                    change[j] = one * np.mean(np.broadcast_to(step.units[name], one.shape)[one])
                    yield name, change
        for name in self.chain:
            for place in map(tuple, np.argwhere(values[name] > 0)):
                if (largest := np.argmax(values[name][place[:-1]])) != place[-1]:
                    change = np.zeros(values[name].shape)
                    change[place], change[(*place[:-1], largest)] = 1, -1
                    yield name, change * np.sqrt(values[name][place])


def _errors(learner: Learner, model: SwitchingModel) -> dict[str, Array]:
    """From the outer products of each step's score, by differences."""
    values, directions = learner.values(model), list(learner.directions(model))

    def step_loglikes(name: str, change: Array) -> Any:
        value = values[name] + change
        try:
            changes = (
                {name: value}
                if name in CHAIN
                else {"models": map(with_values, model.models, ({name: own} for own in value))}
            )
            return np.ravel(loglike(model.replace(**changes), learner.data, True, **learner.how))
        except ValueError:
            return np.full(len(learner.data.lengths) * learner.data.steps, np.nan)

    scores = np.array([step_loglikes(name, 1e-5 * one) - step_loglikes(name, -1e-5 * one) for name, one in directions])
    at_edge, scores = ~np.isfinite(scores).all(1), np.nan_to_num(scores / 2e-5, posinf=0, neginf=0)
    moves = np.array(
        [
            np.concatenate([np.ravel(one) if own == name else np.zeros(value.size) for own, value in values.items()])
            for name, one in directions
        ]
    )
    flat = standard_errors(
        covariances((scores @ scores.T)[None], moves[None], at_edge[None], moves[at_edge].any(0)[None])[0]
    )
    parts = np.split(flat, np.cumsum([value.size for value in values.values()]))
    return {name: part.reshape(value.shape) for (name, value), part in zip(values.items(), parts, strict=False)}


def _read_free_entries(
    model: SwitchingModel, learn: str | Iterable[str], structure: Mapping[str, Any] | None
) -> tuple[list[FreeEntries], list[str], SwitchingModel]:
    names = [*learn, "switch"] if learn is EVERY_MATRIX else [learn] if isinstance(learn, str) else list(learn)
    own, chain = [name for name in names if name not in CHAIN], [name for name in CHAIN if name in names]
    if fixed := [name for name in own if str(name).startswith(("prior", "cross"))]:
        raise ValueError(f"em cannot learn the {fixed[0]} of a SwitchingModel")
    if chain and not own and not structure:
        return [FreeEntries({}, frozenset())] * len(model.models), chain, model
    learned_by_regime, starts = zip(
        *(read_free_entries(regime, own, structure) for regime in model._regimes), strict=True
    )
    return list(learned_by_regime), chain, model.replace(models=starts)


@serves(em, SwitchingModel, packs=True)
def switching_em(
    model: SwitchingModel,
    y: Any,
    learn: str | Iterable[str],
    structure: Mapping[str, Any] | None,
    max_iter: int,
    tol: float,
    progress: Any,
    **how: Any,
) -> Fit:
    learned_by_regime, chain, model = _read_free_entries(model, learn, structure)
    data = read_data(y, model.n_outputs)
    if data.table is None:
        RegimeProblem(model, data, None, **how)
    data, report = data.owned(), reporter(progress, "em")
    how["u"] = owned_inputs(model, how["u"])
    for regime, learned in zip(model._regimes, learned_by_regime, strict=True):
        warn_of_frozen(regime, learned)
    cells, learner = int((~np.isnan(data.cells)).sum()), Learner(learned_by_regime, chain, data.unlabelled(), how)
    check_limits(max_iter, tol, cells)
    expected, gain, stuck = learner.expect(model), np.inf, ""
    history: list[float] = []
    while len(history) < max_iter and not (tol and (gain <= tol * cells or stuck)):
        report(len(history) / max_iter)
        history.append(expected["loglike"].sum())
        try:
            after = learner.maximise(model, expected)
            found = learner.expect(after)
        except ValueError as error:
            stuck = f"a regime became degenerate, as when too few rows belong to it ({error})"
            continue
        gain = found["loglike"].sum() - history[-1]
        if gain >= 0:
            model, expected = after, found
        elif gain < -OVERSHOOT * cells:
            stuck = f"the approximate smoother led to a model whose log-likelihood is lower by {-gain:.2g}"
    report(1)
    chances = sum(np.count_nonzero(own) - own.size // len(own) for own in (getattr(model, name) for name in chain))
    return Fit(
        model=model,
        data=data,
        u=how["u"],
        params=learner.values(model),
        stderr=partial(_errors, learner, model),
        free=sum(learned.count for learned in learned_by_regime) + int(chances),
        loglike=float(expected["loglike"].sum()),
        message=report_outcome(stuck, gain, cells, max_iter, tol),
        history=np.array(history),
    )
