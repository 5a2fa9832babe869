"""Liptser and Shiryaev's (8.5) and (8.6): offsets that are linear in past observations."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, as_numbers
from .._kinds.mixture.model import Mixture
from .._model.covariance import above, adjoint, beside
from .._model.model import Model
from .._model.prior import Gaussian, expand_prior, with_known_states
from .._model.shapes import AXES, counted, read_coefficient


def _above(*blocks: Array) -> Array:
    """On the state side T - 1 steps are enough, so all are cut to the shortest."""
    steps = min((block.shape[-3] for block in blocks if block.ndim > 2 and block.shape[-3] > 1), default=None)
    return above(*(block[..., :steps, :, :] if block.ndim > 2 else block for block in blocks))


def _side_by_side(*blocks: Array) -> Array:
    return adjoint(_above(*map(adjoint, blocks)))


def _read_gains(model: Model, state_gain: Any, obs_gain: Any) -> tuple[Array, Array]:
    sizes, found = {"n": model.n_states, "p": model.n_outputs}, dict[str, Array]()
    for side, given in {"state": state_gain, "obs": obs_gain}.items():
        try:
            found |= {} if given is None else {side: read_coefficient(f"{side}_input", given, sizes)}
        except ValueError as error:
            raise ValueError(str(error).replace("_input", "_gain").replace("input", "past cell")) from None
    if not found:
        raise ValueError("feedback needs a state_gain or an obs_gain")
    if sizes["k"] % sizes["p"]:
        raise ValueError(f"the gains have {counted(sizes['k'], 'column')}, but they need {sizes['p']} for each lag")
    return found.get("state", np.zeros((sizes["n"], sizes["k"]))), found.get("obs", np.zeros((sizes["p"], sizes["k"])))


def _prior(model: Model, before: ArrayLike | None, lags: int) -> Any:
    n, p, prior = model.n_states, model.n_outputs, model.prior
    if isinstance(prior, str) and prior == "stationary":
        if before is not None:
            raise ValueError('with prior="stationary" the earlier rows are stationary too, so before cannot be given')
        return prior
    rows = as_numbers("before", 0.0 if before is None else before)
    rows = rows[:, None] if rows.ndim == p == 1 else rows
    if rows.shape not in ((), (lags, p), (p,) * (lags == 1)) or not np.isfinite(rows).all():
        raise ValueError(f"before must be finite, with shape ({lags}, {p}), but it is {before!r}")
    newest_first = np.broadcast_to(rows, (lags, p))[::-1].ravel()
    if isinstance(prior, Mixture):
        parts = (with_known_states(Gaussian(*expand_prior(one, n)), newest_first) for one in prior.gaussians)
        return Mixture(prior.weights, parts)
    return with_known_states(model._layout.gaussian_prior(), newest_first)


def feedback(
    model: Model, state_gain: ArrayLike | None = None, obs_gain: ArrayLike | None = None, *, before: Any = None
) -> Model:
    """Make the model in which past observations drive the state and the next observation::

        x[t+1] = A x[t] + state_gain @ past + ... + w[t]
        y[t]   = C x[t] + obs_gain @ past + ... + v[t]        past = (y[t-1], ..., y[t-L])

    Every verb is exact for it, through gaps and at any distance ahead.

    Parameters
    ----------
    model : Model
    state_gain, obs_gain : array_like, shapes (..., n, L p) and (..., p, L p), optional
        They may have leading axes, as a coefficient may.
    before : array_like, shape (L, p), optional
        The L rows before the first, in order. The default is zeros.

    Returns
    -------
    Model
        Its first n states are x, and the other L p are `past`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"feedback takes a Model, not a {type(model).__name__}")
    (to_state, to_row), n, p = _read_gains(model, state_gain, obs_gain), model.n_states, model.n_outputs
    width, sizes = to_row.shape[-1], {"n": n, "p": p, "k": model._inputs}
    own = {
        name: np.zeros([sizes[axis] for axis in axes]) if (given := getattr(model, name)) is None else given
        for name, axes in AXES.items()
    }

    def of_next_state(of_x: Array, of_row: Array) -> Array:
        return _above(of_x, of_row, np.zeros((width - p, of_x.shape[-1])))

    observation = beside(own["observation"], to_row)
    with_row = of_next_state(own["cross_cov"], own["obs_cov"])
    with_move = of_next_state(own["process_cov"], adjoint(own["cross_cov"]))
    labels = [f"y{i if p > 1 else ''}[t-{lag + 1}]" for lag in range(width // p) for i in range(p)]
    return model.replace(
        transition=_above(_side_by_side(own["transition"], to_state), observation, np.eye(width - p, n + width, n)),
        observation=observation,
        process_cov=_side_by_side(with_move, with_row, np.zeros((n + width, width - p))),
        cross_cov=with_row,
        state_offset=of_next_state(own["state_offset"][..., None], own["obs_offset"][..., None])[..., 0],
        state_input=of_next_state(own["state_input"], own["obs_input"]) if model._inputs else None,
        prior=_prior(model, before, width // p),
        states=[*(model.states or (f"x{i}" for i in range(n))), *labels],
    )
