"""A first model from data alone: the states are the combinations of the past that best predict the future."""

from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._data.columns import columns_of
from ..._data.data import guess_width, read_data
from ..._data.dates import check_dates
from ..._model.covariance import adjoint
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._verbs.smoothing import impute

RIDGE = 1e-6
# The share of its variance that each noise keeps at least, since EM could not leave zero.
LEAST_NOISE = 0.01


def _whitener(values: Array) -> Array:
    """With few rows for the columns, shrinking keeps chance correlations from looking perfect."""
    sizes, axes = np.linalg.eigh(adjoint(values) @ values / len(values))
    return axes / np.sqrt(sizes.clip(0) + RIDGE + (values.shape[1] / len(values)) ** 2)


def _regress(inputs: Array, outputs: Array) -> tuple[Array, Array]:
    """The coefficients, and the covariance of what they leave."""
    weights = np.linalg.lstsq(inputs, outputs, rcond=1e-10)[0]
    errors = outputs - inputs @ weights
    return weights.T, errors.T @ errors.conj() / len(errors)


def _standard_model(series: list[Array], n: int, horizon: int) -> Model:
    """For complete series of mean 0 and variance 1, by canonical variate analysis."""
    p = series[0].shape[1]
    windows = [
        np.lib.stride_tricks.sliding_window_view(own, (2 * horizon, p))[:, 0]
        for own in series
        if len(own) > 2 * horizon
    ]
    past, future = np.split(np.concatenate(windows).reshape(-1, 2 * horizon * p), 2, axis=1)
    of_past = _whitener(past)
    directions = np.linalg.svd(adjoint(past @ of_past) @ (future @ _whitener(future)), full_matrices=False)[0][:, :n]
    states = past @ of_past @ directions
    follows = np.ones(len(states) - 1, bool)
    follows[np.cumsum([len(own) for own in windows])[:-1] - 1] = False
    A, Q = _regress(states[:-1][follows], states[1:][follows])
    C, R = _regress(states, future[:, :p])
    radius = np.abs(np.linalg.eigvals(A)).max()
    spread = states.T @ states.conj() / len(states) + LEAST_NOISE * np.eye(n)
    return Model(
        transition=A / max(1, radius / 0.999),
        observation=C,
        process_cov=Q + LEAST_NOISE * (np.diag(Q.diagonal()) + RIDGE * np.eye(n)),
        obs_cov=(R + np.diag(R.diagonal())) / 4 + RIDGE * np.eye(p),  # the one-step error is part state, part noise
        prior=Gaussian(0, spread),
    )


def subspace(y: Any, states: int, *, horizon: int | None = None) -> Model:
    """Find a stable model for the data with no iteration to speak of, as a start for `em`.

    Parameters
    ----------
    y : array_like, shape (T,), (T, p) or (N, T, p), DataFrame, or list of series
        Each column of a DataFrame is an output. Gaps are first filled with the mean, and then by the model so far.
    states : int
        n.
    horizon : int, optional
        How many rows of past and of future to relate. The default follows from n, p and T.

    Returns
    -------
    Model
        With the data's mean as its `obs_offset`, and a Gaussian prior.
    """
    n, data = whole_number("states", states, 1), read_data(y, guess_width(y))
    check_dates(data.index, steps_are_equal=True)
    cells, p = data.cells.reshape(-1, data.cells.shape[2]), data.cells.shape[2]
    if np.isinf(cells).any():
        raise ValueError("y must be finite, or NaN where it is missing")
    lengths, least = data.lengths, -(-n // p)
    usual = min(2 * least + 2 + 8 // p, int(lengths.sum()) // (8 * p), (int(lengths.max(initial=0)) - 1) // 3)
    horizon = max(least, usual) if horizon is None else whole_number("horizon", horizon, least)
    if horizon > data.steps or (lengths - 2 * horizon).clip(0).sum() < 2 * n + 2:
        raise ValueError(f"y is too short for {n} states: a series needs {2 * horizon + 2 * n + 2} steps")
    varies = np.fmax.reduce(cells) > np.fmin.reduce(cells)
    if not varies.all():
        which = np.argmin(varies) if data.outputs is None else repr(list(data.outputs)[np.argmin(varies)])
        raise ValueError(f"output {which} of y is constant or never observed")
    mean, std = np.nanmean(cells, 0, dtype := np.result_type(cells, float)), np.nanstd(cells, 0, dtype).real
    series = [(data.series(i) - mean) / std for i in range(len(lengths))]
    model = _standard_model([np.where(np.isnan(own), 0, own) for own in series], n, horizon)
    for _ in range(3 if np.isnan(cells).any() else 0):
        independent = model.replace(obs_cov=model.obs_cov.diagonal().real)
        model = _standard_model([impute(independent, own, cov=None).mean for own in series], n, horizon)
    return model.replace(
        observation=std[:, None] * model.observation, obs_cov=model.obs_cov * np.outer(std, std), obs_offset=mean
    )._with_columns(columns_of(data, with_series=False))
