"""A model over given steps run backwards, and the smoother that joins its filter with the forward one."""

from typing import Any

import numpy as np

from .._arrays import Array, check_choice, compact
from .._data.data import Data
from .._model.covariance import adjoint, joint_cov, root_of, variances
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.reversal import balancing, definite_root, reversed_step
from .._model.shapes import AXES, STATE_SIDE
from .estimate import Estimate
from .options import COV_CHOICES
from .origin import Origin
from .problem import Problem
from .solve import solve, total

LOST_DIGITS = (
    'method="balanced" would lose its digits: before any data the state grows too large beside the noise; the default '
    "smoother has no such limit"
)


def apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Unseen:
    """The states 0 to T before any data, and each step's coefficients. All have the axes (series or 1, steps, ...).

    Where the model stops at the last row, the state after it is new noise.
    """

    def __init__(self, problem: Problem, who: str, threads: int | None = None) -> None:
        layout, T = problem.model._layout, problem.steps
        if "prior_flat" in layout.stacks:
            raise ValueError(f"{who} needs a positive definite state covariance, but a diffuse prior has no finite one")
        if not T:
            raise ValueError(f"{who} needs at least one step")
        self.problem = problem
        self.stacks = {name: self._whole(name) for name in AXES}
        inputs = self._inputs()
        offset = self.stacks["state_offset"] + apply(self.stacks["state_input"], inputs)
        self.obs_offset = self.stacks["obs_offset"] + apply(self.stacks["obs_input"], inputs)
        A, Q = self.stacks["transition"], self.stacks["process_cov"]
        moves = problem.model._prior_alone().replace(transition=A, process_cov=Q, state_offset=offset)
        found = solve(
            Problem(moves, Data(np.empty((1, 0, 1)), 1), None, T + 1), "predict", "state", "full", "auto", threads
        )
        self.mean, self.cov = found["mean"], np.array(compact(found["cov"], keep=3))
        if any(layout.lengths.get(name) == T - 1 for name in STATE_SIDE):
            self.stacks["process_cov"] = np.array(np.broadcast_to(Q, (len(self.cov), T, *Q.shape[2:])), self.cov.dtype)
            self.stacks["transition"] = np.where(np.arange(T)[:, None, None] < T - 1, A, 0)
            self.stacks["cross_cov"] = np.where(np.arange(T)[:, None, None] < T - 1, self.stacks["cross_cov"], 0)
            self.cov[:, T] = self.stacks["process_cov"][:, -1] = self.cov[:, T - 1] if T > 1 else np.eye(layout.states)
            self.mean[:, T] = 0
        self.roots = np.concatenate([root_of(self.cov[:, :1]), definite_root(self.cov[:, 1:], who, 1)], 1)

    def _padded(self, stack: Array) -> Array:
        missing = 0 if stack.shape[1] == 1 else self.problem.steps - stack.shape[1]
        return np.pad(stack, [(0, 0), (0, missing)] + [(0, 0)] * (stack.ndim - 2))

    def _whole(self, name: str) -> Array:
        layout = self.problem.model._layout
        sizes = {"n": layout.states, "p": layout.outputs, "k": layout.inputs}
        return self._padded(layout.stacks.get(name, np.zeros((1, 1, *(sizes[axis] for axis in AXES[name])))))

    def _inputs(self) -> Array:
        inputs = self.problem.inputs
        if inputs is None:
            return np.zeros((1, 1, 0))
        return self._padded(inputs.view(complex) if self.problem.is_complex else inputs)

    def reversed_model(self) -> Model:
        """Its state k is x[T - k], and its row k is y[T - 1 - k]."""
        stacks, now, later = self.stacks, self.mean[:, :-1], self.mean[:, 1:]
        noise = root_of(joint_cov(stacks["process_cov"], stacks["cross_cov"], stacks["obs_cov"]))
        back = reversed_step(stacks["transition"], stacks["observation"], noise, self.roots[:, :-1], self.roots[:, 1:])
        offsets = {
            "state_offset": now - apply(back["transition"], later),
            "obs_offset": apply(stacks["observation"], now) + self.obs_offset - apply(back["observation"], later),
        }
        back |= offsets if any(offset.any() for offset in offsets.values()) else {}
        arguments: dict[str, Any] = {name: unstacked(stack[:, ::-1]) for name, stack in back.items()}
        prior = Gaussian(unstacked(self.mean[:, -1]), unstacked(self.cov[:, -1]))
        return Model(**arguments, prior=prior, states=self.problem.model.states)


def unstacked(stack: Array) -> Array:
    return stack[0] if len(stack) == 1 else stack


def smooth_balanced(problem: Problem, of: str, cov: str | None, precision: str, threads: int | None) -> Estimate:
    """With unit state covariance, V⁻¹ = Q₋⁻¹ + Q₊⁻¹ - I. It is V = Q₊ M⁻¹ Q₋ for M = Q₋ + Q₊ - Q₋ Q₊, which lets either
    filter be exact."""
    check_choice("cov", cov, COV_CHOICES)
    check_choice('with method="balanced", of', of, ("state",))
    past = solve(problem, "predict", "state", "full", precision, threads)
    unseen = Unseen(problem, 'method="balanced"', threads)
    backwards = Problem(unseen.reversed_model(), Data(problem.data.padded()[:, ::-1], problem.count), None)
    backwards.steps += 1  # to x[0], which follows the last of these rows
    future = solve(backwards, "predict", "state", "full", precision, threads, first=1)
    if not np.allclose(future["loglike"], past["loglike"], rtol=1e-7, atol=1e-6 * problem.steps):
        raise ValueError(LOST_DIGITS)
    # At step 0 the past says nothing, so the future's estimate stands, and the prior may be singular.
    mean, full = np.array(future["mean"][..., ::-1, :]), np.array(future["cov"][..., ::-1, :, :])
    roots, centre = unstacked(unseen.roots[:, 1:-1]), unstacked(unseen.mean[:, 1:-1])
    whitening = balancing(roots)
    minus, plus = (whitening @ own[..., 1:, :, :] @ adjoint(whitening) for own in (past["cov"], full))
    early, late = (apply(whitening, own[..., 1:, :] - centre) for own in (past["mean"], mean))
    try:
        inverse = np.linalg.inv(minus + plus - minus @ plus)
    except np.linalg.LinAlgError:
        raise ValueError(
            'method="balanced" fails where the past and the future both determine a state exactly'
        ) from None
    mean[..., 1:, :] = centre + apply(roots, apply(plus @ inverse, early) + apply(minus @ adjoint(inverse), late))
    joined = roots @ plus @ inverse @ minus @ adjoint(roots)
    full[..., 1:, :, :] = (joined + adjoint(joined)) / 2
    np.einsum("...ii->...i", full)[...] = var = variances(full).clip(0)
    if (np.abs(centre) > 1e8 * (np.abs(mean) + np.sqrt(var))[..., 1:, :]).any():
        raise ValueError(LOST_DIGITS)
    origin = Origin(problem.model, problem.data, of, 0)
    return Estimate(
        mean, full if cov == "full" else None, var if cov == "diag" else None, total(problem, past["loglike"]), origin
    )
