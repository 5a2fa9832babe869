"""Georgiou and Lindquist: balanced coordinates, the all-pass extension, and the same process backwards in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._data.data import Data
from .._kinds.continuous.model import ContinuousModel
from .._model.covariance import adjoint, beside, narrow_root, root_of, variances
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.reversal import balancing, complete, definite_root, reversed_step
from .._stored import stored
from .._verbs.balanced import Unseen, apply, unstacked
from .._verbs.problem import Problem
from .._warnings import warn
from .process import AnyModel, Process
from .span import Span, balanced_drift, balanced_span, reversed_span


def _over(model: Any, steps: int, u: Any, who: str) -> Unseen:
    if not isinstance(model, Model):
        raise TypeError(f"{who} takes a Model or a ContinuousModel, not a {type(model).__name__}")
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
    offset = model._layout.stacks.get("state_offset", np.zeros((1, 1, model.n_states)))  # without the inputs' effects
    offset = np.pad(offset, ((0, 0), (0, int(1 < offset.shape[1] < steps)), (0, 0)))
    first, whitening = balancing(roots[:, 0]), balancing(roots[:, 1:])
    noise = whitening @ root_of(stacks["process_cov"])
    changed = {
        "transition": whitening @ stacks["transition"] @ roots[:, :-1],
        "observation": stacks["observation"] @ roots[:, :-1],
        "process_cov": noise @ adjoint(noise),
        "cross_cov": whitening @ stacks["cross_cov"],
        "state_offset": apply(whitening, offset),
        "state_input": whitening @ stacks["state_input"],
    }
    kept = {name: unstacked(stack) for name, stack in changed.items() if getattr(model, name) is not None}
    return model.replace(**kept, prior=Gaussian(unstacked(apply(first, unseen.mean[:, 0])), 1), states=None)


def balance(model: AnyModel, steps: Any = None, *, u: Any = None) -> Any:
    """Change the state's coordinates so that its covariance before any data is the identity. The outputs do not change.

    The new state is ``L⁻¹ x``, where L is the Cholesky factor of that covariance.

    Parameters
    ----------
    model : Model or ContinuousModel
    steps : int, or for a ContinuousModel array_like of times, optional
        Balance each of these steps of a Model, or every instant from the first of these times to the last, from the
        prior. By default the model must be constant and stable, and it is the stationary covariance that becomes the
        identity.
    u : array_like, optional
        With `steps`, the inputs of a model that has them.

    Returns
    -------
    Model or ContinuousModel
        A diffuse prior stays so, which moves the log-likelihood by a constant.
    """
    if steps is not None:
        return balanced_span(model, steps) if isinstance(model, ContinuousModel) else _balanced_over(model, steps, u)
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


@stored("all-pass")
@dataclass(frozen=True)
class AllPass:
    """An all-pass system at each of T steps or times, with m noises. Each array has a series axis first if the model
    has one.

    Attributes
    ----------
    A, B, C, D : ndarray, shapes (T, n, n), (T, n, m), (T, m, n) and (T, m, m)
    """

    A: Array
    B: Array
    C: Array
    D: Array


def _noise_roots(covs: Array) -> Array:
    """Only a constant one has a rank that all share."""
    first = covs.reshape(-1, *covs.shape[-2:])[0]
    return narrow_root(first) if (covs == first).all() else root_of(covs)


def _extension(F: Array, G: Array, is_continuous: bool) -> tuple[Array, ...]:
    n, m = G.shape[-2:]
    if is_continuous:
        return F, G, -adjoint(G), np.broadcast_to(np.eye(m), (*G.shape[:-2], m, m))
    rest = complete(beside(F, G))[..., n:, :]
    return F, G, rest[..., :n], rest[..., n:]


def _allpass_over(model: AnyModel, steps: Any) -> AllPass:
    if isinstance(model, ContinuousModel):
        own = (span := Span(model, steps, None, "allpass")).at(span.times)
        return AllPass(*_extension(balanced_drift(own), own["whitening"] @ _noise_roots(own["process_cov"]), True))
    unmoved = model.replace(state_input=None, obs_input=None) if isinstance(model, Model) else model
    unseen = _over(unmoved, steps, None, "allpass")
    roots, A = definite_root(unseen.cov, "allpass", 0), unseen.stacks["transition"]
    whitening = balancing(roots[:, 1:])
    parts = _extension(whitening @ A @ roots[:, :-1], whitening @ _noise_roots(unseen.stacks["process_cov"]), False)
    return AllPass(*map(unstacked, parts))


def allpass(model: AnyModel, steps: Any = None) -> Any:
    """Make the all-pass system that turns the process's forward noise into its backward noise.

    Parameters
    ----------
    model : Model or ContinuousModel
        Its process noise is ``G w``, for as many unit white noises w as its rank, or n if it changes with time.
    steps : int, or for a ContinuousModel array_like of times, optional
        As for `balance`. By default the model must be constant and stable.

    Returns
    -------
    scipy.signal.StateSpace, or with `steps` an AllPass
        In the coordinates of `balance`. In discrete time ``[[A, B], [C, D]]`` is orthogonal; in continuous time C is
        ``-B'`` and D the identity.
    """
    if steps is not None:
        return _allpass_over(model, steps)
    from scipy.signal import StateSpace

    own = Process(model, "allpass")
    whitening = balancing(own.root)
    F, G = whitening @ own.A @ own.root, whitening @ narrow_root(own.Q)
    return StateSpace(*_extension(F, G, own.is_continuous), **({} if own.is_continuous else {"dt": 1}))


def _check_start(own: Process) -> None:
    if isinstance(own.model.prior, str):
        return
    (mean, cov), prior = own.moments, own.layout.gaussian_prior()
    std = np.sqrt(variances(cov))
    errors = (prior.mean - mean) / (std + np.abs(mean)), (prior.cov - cov) / std / std[:, None]
    if max(np.abs(error).max() for error in errors) > 1e-6:
        warn("this reverses the stationary process, which does not start from the model's prior; see reverse's steps=")


def reverse(model: AnyModel, steps: Any = None, *, u: Any = None) -> Any:
    """Make the model of the same process backwards in time, under which ``y[::-1]`` has the likelihood that y had.

    Parameters
    ----------
    model : Model or ContinuousModel
    steps : int, or for a ContinuousModel array_like of times, optional
        T, to reverse so many steps of any Model with a proper prior; or the times, to reverse from the first to the
        last. By default the model must be constant and stable, and its stationary process is reversed.
    u : array_like, optional
        With `steps`, the inputs of a model that has them. They become offsets.

    Returns
    -------
    Model or ContinuousModel
        A Model's state k is ``x[T - k]``, and its row k is ``y[T - 1 - k]``. A ContinuousModel's state at time s is
        ``x(-s)``, where dates count as its functions take them.
    """
    if steps is not None and isinstance(model, ContinuousModel):
        return reversed_span(model, steps, u)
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
