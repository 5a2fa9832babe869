"""Each component's share of a fitted signal."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._model.model import Model
from .._stored import stored
from .._verbs import smoothing
from .._verbs.estimate import Estimate, unknown_where
from .._verbs.options import Covariances
from .._verbs.origin import Origin
from .parts import Part, regressions_in, states_of


@stored("shares")
class Shares(Estimate):
    """The components' shares of the signal, which add up to it.

    Attributes
    ----------
    regressors : Estimate or None
        Each regressor's own share. `to_frame` has them after the components', and `plot` takes their names.
    """

    regressors: Estimate | None = None

    def _columns(self) -> list[tuple[Hashable, Array]]:
        return super()._columns() + ([] if self.regressors is None else self.regressors._columns())

    def plot(self, names: Any = None, **options: Any) -> Any:
        """Draw the components, or the regressors that are named, as `Estimate.plot` does."""
        wanted = names if isinstance(names, list) else [names]
        if self.regressors is None or not set(wanted) & set(self.regressors.names):
            return super().plot(names, **options)
        origin = replace(self._origin, data=replace(self._origin.data, outputs=[*self.names, *self.regressors.names]))
        mean, var = (
            np.concatenate([getattr(own, name) for own in (self, self.regressors)], -1) for name in ("mean", "var")
        )
        return Estimate(mean, None, var, self.loglike, origin).plot(names, **options)


def _smooth_sums(model: Model, data: Data, weights: Array, offsets: Array, cov: Covariances) -> Estimate:
    """Of some sums of the states (..., q, n) and of the offsets (q, p), as more outputs that are never observed."""
    more = (0, weights.shape[-2])
    offset = np.zeros(model.n_outputs) if model.obs_offset is None else model.obs_offset

    def padded(array: Array, axes: int) -> Array:
        return np.pad(array, [(0, 0)] * (array.ndim - axes) + [more] * axes)

    changes = {
        "observation": np.concatenate([np.nan_to_num(model.observation), weights], -2),
        "obs_cov": padded(model.obs_cov, 2),
        "cross_cov": None if model.cross_cov is None else padded(model.cross_cov, 1),
        "obs_offset": np.concatenate([offset, offset @ offsets.T], -1),
    }
    longer = replace(data.unlabelled(), cells=np.pad(data.cells, ((0, 0), (0, 0), more), constant_values=np.nan))
    return smoothing.smooth(Model._trusted(**model._arguments() | changes), longer, of="signal", cov=cov)


def _combined(weights: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The moments of weights (..., q, k) times some quantities, of which an unknown one counts only where weighted."""
    is_unknown = ((weights != 0) & np.isnan(mean)[..., None, :]).any(-1) | np.isnan(weights).any(-1)
    weights, cov = np.nan_to_num(weights), np.nan_to_num(cov, posinf=0)
    mean = (weights @ np.nan_to_num(mean)[..., None])[..., 0]
    return unknown_where(is_unknown, mean, weights @ cov @ weights.swapaxes(-1, -2))


def _regressor_names(model: Model, data: Data, regressions: list[Part], taken: list[str]) -> dict[int, str]:
    """By state. A lone regressor with no name has none, since its share is its component's."""
    taken = taken + ([] if data.table is None else [*data.table.by, data.table.time])
    names: dict[int, str] = {}
    for part in regressions:
        labels = [str(label) for label in (model.states or ())[part.first : part.end]]
        if part.width > 1 or not labels[0].endswith(f"{part.name}0"):
            names |= {part.first + i: f"{part.name}_" * (label in taken) + label for i, label in enumerate(labels)}
    return names


def shares_of(model: Model, data: Data, parts: tuple[Part, ...]) -> Shares:
    """A regression's are its smoothed coefficients times its regressors, since a regressor near zero would leave a
    smoothed share's variance to rounding."""
    p, states, regressions = model.n_outputs, np.arange(model.n_states), regressions_in(parts)
    outputs = [f"y{i}" for i in range(p)] if data.outputs is None else list(data.outputs)
    shares = [(part, i) for part in parts for i in range(p)]
    names = [f"{outputs[i]}_" * (p > 1) + part.name for part, i in shares]
    masks = np.array([(part.first <= states) & (states < part.end) for part, _ in shares])
    weights = np.where(masks, model.observation[..., [i for _, i in shares], :], 0)

    # What is smoothed is each share without its regressors, and then each coefficient.
    coefficients, count = states_of(regressions), len(shares)
    alone = np.broadcast_to(np.eye(len(states))[coefficients], (*weights.shape[:-2], len(coefficients), len(states)))
    sums = np.concatenate([np.where(np.isin(states, coefficients), 0, weights), alone], -2)
    owner = next((part for part in parts if part.has_mean), None)
    offsets = np.pad([(part is owner) * np.eye(p)[i] for part, i in shares], ((0, len(coefficients)), (0, 0)))
    found = _smooth_sums(model, data, sums, offsets, "full" if p == 1 or coefficients else "diag")

    def estimate(kind: type[Estimate], labels: list[str], mean: Array, cov: Array | None) -> Any:
        var = np.asarray(found.var)[..., p:] if cov is None else None
        return kind(mean, cov, var, found.loglike, Origin(model, replace(data, outputs=labels), "components", 0))

    mean, cov = found.mean[..., p:], None if found.cov is None else found.cov[..., p:, p:]
    if cov is None or not coefficients:
        return estimate(Shares, names, mean, cov)
    regressors = weights[..., coefficients]
    regressors = regressors if data.table is None else regressors.reshape(-1, count, len(coefficients))
    of_share, of_coefficient = np.split(np.eye(count + len(coefficients)), [count])
    whole = estimate(Shares, names, *_combined(of_share + regressors @ of_coefficient, mean, cov))
    if named := _regressor_names(model, data, regressions, names):
        places = [coefficients.index(state) for state in named]
        apart = regressors.sum(-2)[..., places, None] * of_coefficient[places]
        whole.regressors = estimate(Estimate, list(named.values()), *_combined(apart, mean, cov))
    return whole
