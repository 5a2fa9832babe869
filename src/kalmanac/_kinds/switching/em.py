"""EM for regimes: each is a regression weighted by its smoothed probability, and the switch matrix counts moves."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, read_data
from ..._learning.em.entries import FreeEntries, read_free_entries, sized, value_of, warn_of_frozen, with_values
from ..._learning.em.iteration import EVERY_MATRIX, check_limits, em, report_outcome
from ..._learning.em.reestimate import Regression, Step, circular_sums, pooled, standing_still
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
from .sources import own_sums
from .tying import regress_together

CHAIN = ("switch", "initial")
# The approximate smoother can lead a little past the peak: by this much for each observation, it has still converged.
OVERSHOOT = 1e-4


@dataclass
class Learner:
    learned: FreeEntries  # in each regime
    tied: frozenset[str]
    chain: list[str]
    data: Data
    how: dict[str, Any]

    def is_wider(self, model: SwitchingModel) -> bool:
        return model._is_correlated or "cross_cov" in self.learned.masks

    def _of_each_length(self, model: SwitchingModel) -> list[tuple[Data, Any]]:
        """A Panel's series and inputs, so that none is padded."""
        if (table := self.data.table) is None:
            return [(self.data, self.how["u"])]
        inputs = table_inputs(table, self.how["u"], model._inputs, 0)
        return [(group.data, None if inputs is None else group.of_rows(inputs)) for group in groups_of(self.data)]

    def expect(self, model: SwitchingModel) -> dict[str, Array]:
        n, p, k = (size << self.learned.is_complex for size in (model.n_states, model.n_outputs, model._inputs))
        count, n, parts = len(model.models), n + p * self.is_wider(model), []
        width = 2 * n + p + k + 1
        shapes = {"sums": (count, 2, width, width), "centre": (n + k,), "switches": (count, count), "initial": (count,)}
        for data, u in self._of_each_length(model):
            run = RegimeProblem(model, data, None, **self.how | {"u": u})
            run.is_wider = self.is_wider(model)
            parts.append(run.solve("smooth", shapes))
        out = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if not np.isfinite(out["loglike"].sum()):
            raise ValueError("the model rules out the data (the log-likelihood is -inf), so em cannot start from it")
        return out

    def _sums(self, model: SwitchingModel, expected: dict[str, Array], j: int) -> tuple[Array, Array]:
        sums = pooled(expected["sums"][:, j], expected["centre"])
        sums = circular_sums(*sums) if self.learned.is_complex else sums
        return own_sums(model._wider[j], model.n_states, *sums) if self.is_wider(model) else sums

    def steps(self, model: SwitchingModel, expected: dict[str, Array]) -> list[Step]:
        steps = [standing_still(regime, self.learned) for regime in model._regimes]
        moments = [self._sums(model, expected, j) for j in range(len(steps))]
        for sides in [[0, 1]] if self.is_wider(model) else [[0], [1]]:
            regressions = [
                Regression(step, regime, self.learned, sides, sums[sides[-1]], centre, of_noise=True)
                for step, regime, (sums, centre) in zip(steps, model._regimes, moments, strict=True)
            ]
            if regressions[0].means or regressions[0].places:
                regress_together(regressions, self.tied)
        for name in self.tied:  # to the last digit
            for step in steps:
                step.values[name] = steps[0].values[name]
        return steps

    def maximise(self, model: SwitchingModel, expected: dict[str, Array]) -> SwitchingModel:
        steps = self.steps(model, expected)
        changes: dict[str, Any] = {"models": map(with_values, model.models, (step.values for step in steps))}
        for name in self.chain:
            counts = expected["switches" if name == "switch" else name].sum(0)
            sums = counts.sum(-1, keepdims=True)
            changes[name] = np.where(sums > 0, counts / np.where(sums > 0, sums, 1), getattr(model, name))
        return model.replace(**changes)

    def values(self, model: SwitchingModel) -> dict[str, Array]:
        own = {name: np.array([value_of(regime, name) for regime in model.models]) for name in self.learned.masks}
        return own | {name: np.array(getattr(model, name)) for name in self.chain}

    def directions(self, model: SwitchingModel) -> Iterator[tuple[str, Array]]:
        """A change of natural size for each free parameter. A chance moves at the cost of the largest in its row."""
        values = self.values(model)
        for j, step in enumerate(self.steps(model, self.expect(model))):
            for name in (name for name in self.learned.masks if j == 0 or name not in self.tied):
                for one in self.learned.directions(name):
                    change = np.zeros(values[name].shape, complex if self.learned.is_complex else float)
                    change[slice(None) if name in self.tied else j] = sized(one, step.units[name])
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
    parts = moves.view(float)  # of complex numbers
    covs = covariances((scores @ scores.T)[None], parts[None], at_edge[None], parts[at_edge].any(0)[None])
    flat = np.split(standard_errors(covs[0]).view(moves.dtype), np.cumsum([value.size for value in values.values()]))
    errors = {name: part.reshape(value.shape) for (name, value), part in zip(values.items(), flat, strict=False)}
    return errors | {name: errors[name].real for name in learner.chain}


def _read_free_entries(
    model: SwitchingModel, learn: str | Iterable[str], structure: Mapping[str, Any] | None
) -> tuple[FreeEntries, list[str], SwitchingModel]:
    names = [*learn, "switch"] if learn is EVERY_MATRIX else [learn] if isinstance(learn, str) else list(learn)
    own, chain = [name for name in names if name not in CHAIN], [name for name in CHAIN if name in names]
    if fixed := [name for name in own if str(name).startswith("prior")]:
        raise ValueError(f"em cannot learn the {fixed[0]} of a SwitchingModel")
    if chain and not own and not structure:
        return FreeEntries({}, frozenset()), chain, model
    found = [read_free_entries(regime, own, structure, model._is_correlated) for regime in model._regimes]
    return found[0][0], chain, model.replace(models=[start for _, start in found])


def _read_ties(model: SwitchingModel, learned: FreeEntries, tied: Any) -> tuple[frozenset[str], SwitchingModel]:
    names = frozenset([tied] if isinstance(tied, str) else tied or ())
    if unknown := names - learned.masks.keys():
        raise ValueError(f"tied has {min(unknown)!r}, but the regimes learn {', '.join(learned.masks) or 'nothing'}")
    covs = {"process_cov", "obs_cov", "cross_cov"}
    if (model._is_correlated or "cross_cov" in learned.masks) and names & covs and not names >= covs:
        raise ValueError("with a cross_cov the noises are one: tie all of process_cov, obs_cov and cross_cov, or none")
    shared = {name: np.mean([value_of(regime, name) for regime in model._regimes], 0) for name in names}
    return names, model.replace(models=[with_values(regime, shared) for regime in model.models]) if names else model


@serves(em, SwitchingModel, packs=True)
def switching_em(
    model: SwitchingModel,
    y: Any,
    learn: str | Iterable[str],
    structure: Mapping[str, Any] | None,
    max_iter: int,
    tol: float,
    tied: Any,
    progress: Any,
    **how: Any,
) -> Fit:
    learned, chain, model = _read_free_entries(model, learn, structure)
    (tied, model), data = _read_ties(model, learned, tied), read_data(y, model.n_outputs)
    is_complex = model._regimes[0]._layout.is_complex or data.cells.dtype.kind == "c"
    if data.table is None:
        is_complex = RegimeProblem(model, data, None, **how).problem.is_complex
    data, report, learned = data.owned(), reporter(progress, "em"), replace(learned, is_complex=is_complex)
    how["u"] = owned_inputs(model, how["u"])
    for regime in model._regimes:
        warn_of_frozen(regime, learned)
    cells, learner = int((~np.isnan(data.cells)).sum()), Learner(learned, tied, chain, data.unlabelled(), how)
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
        free=sum(learned.count_of(name) * (1 if name in tied else len(model.models)) for name in learned.masks)
        + int(chances),
        loglike=float(expected["loglike"].sum()),
        message=report_outcome(stuck, gain, cells, max_iter, tol),
        history=np.array(history),
    )
