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
from .._verbs.estimate import Estimate
from .._verbs.origin import Origin
from .parts import Part, regressions_in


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


def shares_of(model: Model, data: Data, parts: tuple[Part, ...]) -> Shares:
    """Each share is one more output, which is never observed."""
    p, states = model.n_outputs, np.arange(model.n_states)
    outputs = [f"y{i}" for i in range(p)] if data.outputs is None else list(data.outputs)
    # The name of each share, its output, its states, and whether the mean is its own.
    shares = [
        (
            f"{outputs[i]}_" * (p > 1) + part.name,
            i,
            (part.first <= states) & (states < part.end),
            part is next((own for own in parts if own.has_mean), None),
        )
        for part in parts
        for i in range(p)
    ]
    count = len(shares)
    taken = {name for name, *_ in shares} | ({*data.table.by, data.table.time} if data.table is not None else set())
    for part in regressions_in(parts):
        k, labels = part.width, (model.states or ())[part.first : part.end]
        for j, label in enumerate(labels if k > 1 or not str(labels[0]).endswith(f"{part.name}0") else ()):
            shares.append(
                (f"{part.name}_{label}" if label in taken else str(label), j // k, states == part.first + j, False)
            )
    names, rows, masks, has_means = map(list, zip(*shares, strict=True))
    weights, more = np.where(masks, model.observation[..., rows, :], 0), (0, len(shares))
    offset = np.zeros(p) if model.obs_offset is None else model.obs_offset

    def padded(array: Array, axes: int) -> Array:
        return np.pad(array, [(0, 0)] * (array.ndim - axes) + [more] * axes)

    widened = Model._trusted(
        **model._arguments()
        | {
            "observation": np.nan_to_num(np.concatenate([model.observation, weights], -2)),
            "obs_cov": padded(model.obs_cov, 2),
            "cross_cov": None if model.cross_cov is None else padded(model.cross_cov, 1),
            "obs_offset": np.concatenate([offset, offset[..., rows] * has_means], -1),
        }
    )
    cells = np.pad(data.cells, ((0, 0), (0, 0), more), constant_values=np.nan)
    found = smoothing.smooth(
        widened, replace(data.unlabelled(), cells=cells), of="signal", cov="full" if p == 1 else "diag"
    )
    mean, var = found.mean[..., p:] + 0 * weights.sum(-1), np.asarray(found.var)[..., p:]  # NaN where a regressor is

    def estimate(kind: type[Estimate], own: slice) -> Any:
        cov = None if found.cov is None else found.cov[..., p:, p:][..., own, own]
        origin = Origin(model, replace(data, outputs=names[own]), "components", 0)
        return kind(mean[..., own], cov, var[..., own] if cov is None else None, found.loglike, origin)

    whole = estimate(Shares, slice(count))
    whole.regressors = estimate(Estimate, slice(count, None)) if len(shares) > count else None
    return whole
