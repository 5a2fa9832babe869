"""The model, checked."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, as_numbers, check_choice
from ..._core._native import Recursion
from ..._model.model import Columns, Model
from ..._model.prior import Gaussian
from ..._model.shapes import AXES, counted
from ..._stored import stored
from ..._streams.recursion import ENDLESS
from ..._verbs.kinds import Kind, kind_of
from ..._verbs.options import MERGINGS, Merging
from ..chances import read_chances
from ..results import MixtureEstimate, RegimePath
from .sources import with_sources

OBSERVATION_SIDE = ("observation", "obs_cov", "obs_offset", "obs_input")


def _check_regime(j: int, model: Model, first: Model) -> None:
    if kind_of(model) is not Model:
        raise ValueError(f"models[{j}] must be a Model whose prior is no Mixture, not {model!r}")
    if (model.n_states, model.n_outputs) != (first.n_states, first.n_outputs):
        raise ValueError(f"the regimes must have the same sizes, but models[0] is {first!r} and models[{j}] {model!r}")
    if not np.array_equal(model._layout.stacks.get("prior_flat", 0), first._layout.stacks.get("prior_flat", 0)):
        raise ValueError(f"models[0] and models[{j}] have different flat states, so the regimes have no odds")


def _long_run(switch: Array) -> Array:
    """The average of the chain's distributions from equal chances. Staying put half of the time leaves it alone."""
    power = (switch + np.eye(len(switch))) / 2
    for _ in range(64):
        power = power @ power
        power /= power.sum(1, keepdims=True)
    return power.mean(0)


@stored("switching model", in_files=True)
class SwitchingModel(Kind[MixtureEstimate, RegimePath]):
    """A model that follows one of K regimes at each step, chosen by a hidden Markov chain.

    Regime t gives step t's coefficients: those of ``y[t]``, and those that take ``x[t]`` to ``x[t+1]``. The first gives
    the prior too. Its estimates are a `MixtureEstimate` with `regimes`. They are approximate, as the exact ones are
    mixtures of K^T Gaussians. A model is immutable, and gives each argument back as the attribute of that name.

    Parameters
    ----------
    models : sequence of K Model
        Of the same sizes, and with the same flat states. Until the data determine those, the regimes must leave the
        same directions unknown.
    switch : array_like, shape (K, K)
        ``switch[i, j]`` is the probability that regime j follows regime i.
    initial : array_like, shape (K,), optional
        The probabilities of the first regime. The default is the chain's stationary distribution.
    method : {"kim", "imm"}
        How K² Gaussians become K at each step. Kim's filter merges them after it has seen the row. The filter of
        interacting multiple models merges them before, which is quicker and less exact. The verbs take it too.
    """

    models: tuple[Model, ...]
    switch: Array
    initial: Array
    method: str
    _inputs: int
    _regimes: list[Model]  # all with that many inputs, and complex if one is

    def __init__(
        self, models: Iterable[Model], switch: ArrayLike, initial: ArrayLike | None = None, *, method: Merging = "kim"
    ) -> None:
        own = tuple(models) if isinstance(models, Iterable) else ()
        if not own:
            raise ValueError(f"models must be a sequence with a Model for each regime, not {models!r}")
        check_choice("method", method, MERGINGS)
        for j, model in enumerate(own):
            _check_regime(j, model, own[0])
        for what, counts in (
            ("inputs", {model._layout.inputs for model in own} - {0}),
            ("series", {model._layout.series or 1 for model in own} - {1}),
        ):
            if len(counts) > 1:
                raise ValueError(f"the regimes have different numbers of {what}: {sorted(counts)}")
        why, inputs = f"the model has {counted(len(own), 'regime')}", max(model._layout.inputs for model in own)
        switch = read_chances("switch", switch, (len(own), len(own)), why)
        initial = read_chances("initial", _long_run(switch) if initial is None else initial, (len(own),), why)
        unmoved = np.zeros((own[0].n_states, inputs))
        regimes = [model if model._layout.inputs == inputs else model.replace(state_input=unmoved) for model in own]
        if any(model._layout.is_complex for model in own):
            regimes = [model.replace(transition=model.transition + 0j) for model in regimes]
        vars(self).update(models=own, switch=switch, initial=initial, method=method, _inputs=inputs, _regimes=regimes)

    @property
    def n_states(self) -> int:
        """n."""
        return self.models[0].n_states

    @property
    def n_outputs(self) -> int:
        """p."""
        return self.models[0].n_outputs

    @property
    def states(self) -> tuple[Hashable, ...] | None:
        """The first regime's labels."""
        return self.models[0].states

    def _arguments(self) -> dict[str, Any]:
        return {"models": list(self.models), "switch": self.switch, "initial": self.initial, "method": self.method}

    def replace(self, **changes: Any) -> "SwitchingModel":
        """Make a model that differs from this one in the given arguments.

        Parameters
        ----------
        **changes
            Any arguments of `SwitchingModel`.

        Returns
        -------
        SwitchingModel
        """
        return SwitchingModel(**self._arguments() | changes)

    def _with_columns(self, columns: Columns) -> "SwitchingModel":
        return self.replace(models=[model._with_columns(columns) for model in self.models])

    def given(self, regimes: ArrayLike) -> Model:
        """Make the linear Gaussian model that follows some regimes.

        Parameters
        ----------
        regimes : array_like of int, shape (T,) or (N, T)

        Returns
        -------
        Model
        """
        path = as_numbers("regimes", regimes)
        if path.ndim not in (1, 2) or not path.size or not np.isin(path, range(len(self.models))).all():
            raise ValueError(f"regimes must be (T,) or (N, T) numbers from 0 to {len(self.models) - 1}, not {path!r}")
        path = np.atleast_2d(path)
        many = np.ndim(regimes) == 2 or any(model._layout.series for model in self.models)
        chosen = {name: self._choose(name, path) for name in AXES}
        prior = (self._choose(name, path[:, :1]) for name in ("prior_mean", "prior_cov"))
        mean, cov = (np.asarray(part)[:, 0] if many else np.asarray(part)[0, 0] for part in prior)
        flat = self.models[0]._layout.gaussian_prior().diffuse
        if many and len(mean) == 1:  # each path is a series, even if the regimes are all alike
            mean = mean.repeat(len(path), 0)
        stacks: dict[str, Any] = {name: own if many else own[0] for name, own in chosen.items() if own is not None}
        return Model(**stacks, prior=Gaussian(mean, cov, flat), states=self.states)

    def _choose(self, name: str, path: Array) -> Array | None:
        """The stack (N or 1, T or 1, ...) of a coefficient along some paths (N, T)."""
        layouts, steps = [model._layout for model in self._regimes], path.shape[1]
        if not any(name in layout.stacks for layout in layouts):
            return None
        stacks = [one.stacks[name] if name in one.stacks else one.constant(name)[None, None] for one in layouts]
        for j, stack in enumerate(stacks):
            if stack.shape[1] not in (1, steps - 1, steps):
                raise ValueError(f"models[{j}].{name} has {stack.shape[1]} steps, but there are {steps} regimes")
            if 1 < stack.shape[1] < steps:  # the move out of the last step is never used
                stacks[j] = np.concatenate([stack, stack[:, -1:]], 1)
        if all(np.array_equal(stack, stacks[0]) for stack in stacks):
            return stacks[0]
        return np.select(
            [(path == j).reshape(path.shape + (1,) * (stacks[0].ndim - 2)) for j in range(len(stacks))], stacks
        )

    @cached_property
    def _wider(self) -> list[Model]:
        return [with_sources(regime) for regime in self._regimes]

    @cached_property
    def _is_correlated(self) -> bool:
        return any("cross_cov" in regime._layout.stacks for regime in self._regimes)

    def _plan(
        self,
        recursion: Recursion,
        method: str | None,
        most_steps: int = ENDLESS,
        is_complex: bool = False,
        is_wider: bool = False,
    ) -> None:
        check_choice("method", method, (None, *MERGINGS))
        first, *others = layouts = [model._layout for model in (self._wider if is_wider else self._regimes)]
        late = all(
            np.array_equal(first.stacks.get(name, 0), other.stacks.get(name, 0))
            for name in OBSERVATION_SIDE
            for other in others
        )
        table, hidden = np.vstack([self.switch, self.initial]), (first.states - self.n_states) << is_complex
        models = [one.circular if is_complex else one.real for one in layouts]
        recursion._open(method or self.method, models, table, most_steps=most_steps, late=late, hidden=hidden)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a SwitchingModel is immutable: use model.replace({name}=...)")

    def __repr__(self) -> str:
        sizes = ((len(self.models), "regime"), (self.n_states, "state"), (self.n_outputs, "output"))
        return f"<SwitchingModel: {', '.join(counted(*size) for size in sizes)}>"
