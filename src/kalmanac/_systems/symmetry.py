"""Georgiou and Lindquist: balanced coordinates, the all-pass extension, and the same process backwards in time."""

from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._data.data import Data
from .._model.covariance import adjoint, narrow_root, root_of, variances
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.reversal import balancing, complete, definite_root, reversed_step
from .._verbs.balanced import Unseen, apply, unstacked
from .._verbs.problem import Problem
from .._warnings import warn
from .process import AnyModel, Process


def _over(model: Any, steps: int, u: Any, who: str) -> Unseen:
    if not isinstance(model, Model):
        raise TypeError(f"with steps, {who} takes a Model, not a {type(model).__name__}; ka.discretize makes one")
    problem = Problem(model, Data(np.broadcast_to(0.0, (1, whole_number("steps", steps, 1), model.n_outputs))), u)
    problem.check_defined()
    return Unseen(problem, who)


def _balanced_prior(own: Process, whitening: Array) -> Gaussian | str:
    if isinstance(own.model.prior, str):
        return own.model.prior
    prior: Any = own.layout.gaussian_prior()
    if prior.diffuse.any() and not prior.diffuse.all():
        raise ValueError("balance mixes the states, so their prior must be flat in all of them or in none")
    root = whitening @ root_of(prior.cov)
    return Gaussian(apply(whitening, prior.mean), root @ adjoint(root), prior.diffuse)


def _balanced_over(model: Model, steps: int, u: Any) -> Model:
    unseen = _over(model, steps, u, "balance")
    roots, stacks = definite_root(unseen.cov, "balance", 0), unseen.stacks
    first, whitening = balancing(roots[:, 0]), balancing(roots[:, 1:])
    noise = whitening @ root_of(stacks["process_cov"])
    changed = {
        "transition": whitening @ stacks["transition"] @ roots[:, :-1],
        "observation": stacks["observation"] @ roots[:, :-1],
        "process_cov": noise @ adjoint(noise),
        "cross_cov": whitening @ stacks["cross_cov"],
        "state_offset": apply(whitening, stacks["state_offset"]),
        "state_input": whitening @ stacks["state_input"],
    }
    kept = {name: unstacked(stack) for name, stack in changed.items() if getattr(model, name) is not None}
    return model.replace(**kept, prior=Gaussian(unstacked(apply(first, unseen.mean[:, 0])), 1), states=None)


def balance(model: AnyModel, steps: int | None = None, *, u: Any = None) -> Any:
    """Change the state's coordinates so that its covariance before any data is the identity. The outputs do not change.

    The new state is ``L⁻¹ x``, where L is the Cholesky factor of that covariance.

    Parameters
    ----------
    model : Model or ContinuousModel
    steps : int, optional
        Balance each of these steps of a Model, from its prior. By default the model must be constant and stable, and it
        is the stationary covariance that becomes the identity.
    u : array_like, optional
        With `steps`, the inputs of a model that has them.

    Returns
    -------
    Model or ContinuousModel
        A diffuse prior stays so, which moves the log-likelihood by a constant.
    """
    if steps is not None:
        return _balanced_over(model, steps, u)  # type: ignore[arg-type]
    own = Process(model, "balance")
    whitening = balancing(own.root)
    noise = whitening @ root_of(own.Q)
    optional = {"cross_cov": own.S, "state_offset": own.b, "state_input": own.B}
    return own.changed(
        whitening @ own.A @ own.root,
        observation=own.C @ own.root,
        process_cov=noise @ adjoint(noise),
        prior=_balanced_prior(own, whitening),
        states=None,
        **{name: whitening @ value for name, value in optional.items() if getattr(model, name, None) is not None},
    )


def allpass(model: AnyModel) -> Any:
    """Make the all-pass system that turns the process's forward noise into its backward noise.

    Parameters
    ----------
    model : Model or ContinuousModel
        Constant and stable. Its process noise is ``G w``, for as many unit white noises w as its rank.

    Returns
    -------
    scipy.signal.StateSpace
        In the coordinates of `balance`. In discrete time ``[[A, B], [C, D]]`` is orthogonal; in continuous time C is
        ``-B'`` and D the identity.
    """
    from scipy.signal import StateSpace

    own = Process(model, "allpass")
    whitening = balancing(own.root)
    F, G = whitening @ own.A @ own.root, whitening @ narrow_root(own.Q)
    if own.is_continuous:
        return StateSpace(F, G, -adjoint(G), np.eye(G.shape[1]))
    rest = complete(np.hstack([F, G]))[own.n :]
    return StateSpace(F, G, rest[:, : own.n], rest[:, own.n :], dt=1)


def _check_start(own: Process) -> None:
    if isinstance(own.model.prior, str):
        return
    (mean, cov), prior = own.moments, own.layout.gaussian_prior()
    std = np.sqrt(variances(cov))
    errors = (prior.mean - mean) / (std + np.abs(mean)), (prior.cov - cov) / std / std[:, None]
    if max(np.abs(error).max() for error in errors) > 1e-6:
        warn("this reverses the stationary process, which does not start from the model's prior; see reverse's steps=")


def reverse(model: AnyModel, steps: int | None = None, *, u: Any = None) -> Any:
    """Make the model of the same process backwards in time, under which ``y[::-1]`` has the likelihood that y had.

    Parameters
    ----------
    model : Model or ContinuousModel
    steps : int, optional
        T, to reverse so many steps of any Model with a proper prior. By default the model must be constant and stable,
        and its stationary process is reversed.
    u : array_like, optional
        With `steps`, the inputs of a model that has them. They become offsets.

    Returns
    -------
    Model or ContinuousModel
        A Model's state k is ``x[T - k]``, and its row k is ``y[T - 1 - k]``. A ContinuousModel's state at time s is
        ``x(-s)``.
    """
    if steps is not None:
        return _over(model, steps, u, "reverse").reversed_model()
    own = Process(model, "reverse without steps")
    if own.layout.inputs:
        raise ValueError("a model with inputs is not stationary: give reverse the steps and u")
    mean, root = own.moments[0], own.root
    _check_start(own)
    if own.is_continuous:
        whitening = balancing(root)
        A, C = root @ adjoint(whitening @ own.A @ root) @ whitening, own.C + adjoint(whitening @ own.S) @ whitening
        back: dict[str, Any] = {"transition": A, "observation": C, "cross_cov": own.unless_zero(-own.S)}
    else:
        back = reversed_step(own.A, own.C, root_of(own.noise), root, root)
    return own.changed(
        **back,
        state_offset=own.unless_zero((0 if own.is_continuous else mean) - back["transition"] @ mean),
        obs_offset=own.unless_zero(own.d + (own.C - back["observation"]) @ mean),
        prior="stationary",
    )
