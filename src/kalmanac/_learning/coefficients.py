"""A fit's regression coefficients."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.shapes import AXES, as_stack
from .._stored import stored
from .._verbs.estimate import Moments
from .flat_states import state_moments
from .parts import Part, regressions_in, states_of, with_states


@stored("coefficients")
class Coefficients(Moments):
    """The k coefficients of a fit's regressors. Where each series has its own, the arrays have a series axis first.

    Attributes
    ----------
    names : tuple of str
    mean : ndarray, shape (..., k)
        The estimates. One that drifts has its last value, and one that the data do not determine is NaN.
    cov : ndarray, shape (..., k, k)
    """

    def __init__(self, names: Sequence[Hashable], mean: Array, cov: Array, data: Data) -> None:
        super().__init__(mean, cov)
        self.names, self._data = tuple(names), data

    def to_frame(self) -> Any:
        """Put them in a pandas DataFrame, or for a Panel in a table of its own library.

        Returns
        -------
        DataFrame
            With the columns ``mean`` and ``std``, and a row for each regressor, or for each (series, regressor).
        """
        columns = [("mean", self.mean), ("std", np.asarray(self.std))]
        if (table := self._data.table) is not None and self.mean.ndim > 1:
            names = np.tile(np.array(self.names), len(self.mean))
            return table.frame(
                [("regressor", names), *columns], series=np.arange(len(self.mean)).repeat(len(self.names))
            )
        import pandas as pd

        index = pd.Index(self.names, name="regressor")
        if self.mean.ndim > 1:
            index = pd.MultiIndex.from_product(
                [pd.Index(self._data.labels(), tupleize_cols=False, name="series"), index]
            )
        return pd.DataFrame({name: own.ravel() for name, own in columns}, index)

    def __repr__(self) -> str:
        if self.mean.ndim > 1:
            return f"<Coefficients of {', '.join(map(str, self.names))} for {len(self.mean)} series>"
        terms = zip(self.names, self.mean, np.asarray(self.std), strict=True)
        return f"<Coefficients: {', '.join(f'{name} {mean:.6g} ± {std:.3g}' for name, mean, std in terms)}>"


def _with_flat_constants(model: Model, regressors: list[int], learns_mean: bool) -> Model:
    """The errors of a mean, a drift or other coefficients that were learned add to those of the flat ones."""
    n, p, prior = model.n_states, model.n_outputs, model._layout.gaussian_prior()
    flat, more = np.asarray(prior.diffuse) | np.isin(np.arange(n), regressors), p * learns_mean

    def padded(array: Array, axes: str) -> Array:
        return np.pad(array, [(0, 0)] * (array.ndim - len(axes)) + [(0, more * (axis == "n")) for axis in axes])

    own = {name: padded(array, axes) for name, axes in AXES.items() if (array := getattr(model, name)) is not None}
    if learns_mean:
        offset = as_stack(model._layout.stacks.get("obs_offset", np.zeros(p)), 1)
        moves = (
            as_stack(own.get("state_offset", np.zeros(n + more)), 1)[..., None]
            / np.where(offset == 0, 1, offset)[..., None, :]
        )
        own["transition"] = own["transition"] + np.pad(
            moves + np.eye(n + more, more, -n), ((0, 0), (0, 0), (0, 0), (n, 0))
        )
        own["observation"] = own["observation"] + np.eye(p, n + more, n)
        has_constant = offset[:, 0] != 0  # auto_arima gives some series none
        flat = np.concatenate(
            [
                np.broadcast_to(part, (max(len(offset), len(np.atleast_2d(flat))), part.shape[-1]))
                for part in (flat, has_constant)
            ],
            1,
        )
    return Model._trusted(**own, prior=Gaussian(padded(prior.mean, "n"), padded(prior.cov, "nn"), flat))


def coefficients_of(fit: Any) -> Coefficients:
    parts: list[Part] = regressions_in(with_states(fit._parts))
    if not parts:
        raise ValueError("this fit has no regression, so no coefficients; its parameters are in params")
    data, each = fit._usable_data(), np.ndim(fit.loglike) > 0
    has_series = each or data.count is not None
    if fit._known_coefficients is not None and not all(part.parameter for part in parts):
        names, mean, cov = fit._known_coefficients()
        return Coefficients(names, mean if has_series else mean[0], cov if has_series else cov[0], data)
    states, (model, gaussian, _) = states_of(parts), fit._gaussian
    names = [str(model.states[state]) for state in states]
    if all(part.parameter for part in parts) and not model.process_cov[..., states, states].any():
        cov, has_series = fit._errors_of_coefficients, each
        mean = np.concatenate([np.reshape(fit.params[part.parameter], (len(cov), -1)) for part in parts], 1)
    else:
        is_shared = not each and (data.count or 1) > 1
        learned = not is_shared and any(part.learns_mean or part.parameter for part in fit._parts)
        own = _with_flat_constants(model, states, any(part.learns_mean for part in fit._parts)) if learned else model
        mean, cov = state_moments(own, gaussian, first=False)
        mean, cov = mean[:, states], cov[:, states][:, :, states]
        mean[fit._failed], cov[fit._failed] = np.nan, np.nan
    return Coefficients(names, mean if has_series else mean[0], cov if has_series else cov[0], data)
