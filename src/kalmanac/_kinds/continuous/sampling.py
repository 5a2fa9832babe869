"""The exact discrete model of a continuous one."""

from typing import Any

import numpy as np

from ..._arrays import Array, check_choice
from ..._data.times import read_series_times, seconds_in, step_lengths
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._verbs.options import OBSERVED, Observe
from .flow import Flow
from .model import ContinuousModel


def _with_outputs(model: ContinuousModel, lengths: Array) -> tuple[Array, Array, Array]:
    """The transition, offset and noise of (x, Y)."""
    n, m = model.n_states, model.n_states + model.n_outputs
    offsets = np.r_[model._value("state_offset"), model._value("obs_offset")]
    drift = np.zeros((m + 1, m + 1), np.result_type(model.drift, model.observation, offsets))
    drift[:n, :n], drift[n:m, :n], drift[:m, m] = model.drift, model.observation, offsets
    transitions, covs = Flow(drift, np.pad(model._joint_noise(), (0, 1))).over(lengths)
    return transitions[..., :m, :m], transitions[..., :m, m], covs[..., :m, :m]


def _of_increments(model: ContinuousModel, lengths: Array) -> Model:
    n, (G, offsets, noise) = model.n_states, _with_outputs(model, lengths)
    return model._still.replace(
        transition=G[..., :n, :n],
        observation=G[..., n:, :n],
        process_cov=noise[..., :n, :n],
        obs_cov=noise[..., n:, n:],
        cross_cov=noise[..., :n, n:],
        state_offset=offsets[..., :n] if offsets.any() else None,
        obs_offset=offsets[..., n:] if offsets.any() else None,
    )


def _of_path(model: ContinuousModel, lengths: Array) -> Model:
    n, p, (transitions, offsets, noise) = model.n_states, model.n_outputs, _with_outputs(model, lengths)
    prior: Any = model._still._layout.gaussian_prior()
    mean, cov, flat = (
        np.pad(part, [(0, 0)] * (part.ndim - axes) + [(0, p)] * axes)
        for part, axes in ((prior.mean, 1), (prior.cov, 2), (prior.diffuse, 1))
    )
    return Model(
        transition=transitions,
        observation=np.eye(p, n + p, n),
        process_cov=noise,
        obs_cov=0,
        state_offset=offsets if offsets.any() else None,
        prior=Gaussian(mean, cov, flat),
        states=model.states and (*model.states, *(f"Y{i}" for i in range(p))),
    )


def discretize(continuous: ContinuousModel, times: Any, observe: Observe = "points", *, unit: Any = None) -> Model:
    """Make the exact model of a continuous one at some times.

    Parameters
    ----------
    continuous : ContinuousModel
    times : array_like, shape (T,) or (N, T)
        Numbers, dates or durations, in order. They may repeat, and the steps may have any length.
    observe : {"points", "increments", "path"}
        Row k sees ``C x(t[k]) + d + v``; or ``Y(t[k+1]) - Y(t[k])``, so that there are T - 1 rows; or
        ``Y(t[k]) - Y(t[0])``, with Y as p more states. A gap in increments loses the change of Y across it, and a gap
        in the path does not.
    unit : str or timedelta, optional
        In place of the model's.

    Returns
    -------
    Model
        Its ``x[k]`` is ``x(t[k])``.
    """
    if not isinstance(continuous, ContinuousModel):
        raise TypeError(f"discretize takes a ContinuousModel, not a {type(continuous).__name__}")
    check_choice("observe", observe, OBSERVED)
    lengths = step_lengths(read_series_times(times), seconds_in(continuous.unit if unit is None else unit))
    if not lengths.shape[-1]:
        if observe == "increments":
            raise ValueError("an increment needs two times, but there is one")
        lengths = np.zeros((*lengths.shape[:-1], 1))
    if observe == "points":
        return continuous._resting._with_trusted(**continuous._moves(lengths))
    continuous._check_constant(f"observe={observe!r}")
    return (_of_increments if observe == "increments" else _of_path)(continuous, lengths)
