"""A model over given steps run backwards, and the smoother that joins its filter with the forward one."""

from typing import Any

import numpy as np

from .._arrays import Array, check_choice, compact
from .._data.data import Data
from .._model.covariance import joint_cov, root_of
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.reversal import definite_root, reversed_step
from .._model.shapes import STATE_SIDE
from .estimate import Estimate
from .problem import Problem
from .solve import estimate, solve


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
        self.stacks = problem.whole_stacks()
        A, Q = self.stacks["transition"], self.stacks["process_cov"]
        moves = problem.model._prior_alone().replace(
            transition=A, process_cov=Q, state_offset=self.stacks["state_offset"]
        )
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

    def reversed_model(self) -> Model:
        """Its state k is x[T - k], and its row k is y[T - 1 - k]."""
        stacks, now, later = self.stacks, self.mean[:, :-1], self.mean[:, 1:]
        noise = root_of(joint_cov(stacks["process_cov"], stacks["cross_cov"], stacks["obs_cov"]))
        back = reversed_step(stacks["transition"], stacks["observation"], noise, self.roots[:, :-1], self.roots[:, 1:])
        offsets = {
            "state_offset": now - apply(back["transition"], later),
            "obs_offset": apply(stacks["observation"], now) + stacks["obs_offset"] - apply(back["observation"], later),
        }
        back |= offsets if any(offset.any() for offset in offsets.values()) else {}
        arguments: dict[str, Any] = {name: unstacked(stack[:, ::-1]) for name, stack in back.items()}
        prior = Gaussian(unstacked(self.mean[:, -1]), unstacked(self.cov[:, -1]))
        return Model(**arguments, prior=prior, states=self.problem.model.states)


def unstacked(stack: Array) -> Array:
    return stack[0] if len(stack) == 1 else stack


def smooth_balanced(problem: Problem, of: str, cov: str | None, precision: str, threads: int | None) -> Estimate:
    check_choice('with method="balanced", of', of, ("state",))
    if precision != "careful" and "prior_flat" not in problem.model._layout.stacks:
        result = estimate(problem, "smooth", of, cov, precision, threads, smoother="balanced")
        if not np.isnan(result.loglike).any():
            return result
    Unseen(problem, 'method="balanced"', threads)  # a model that has no reverse is refused
    return estimate(problem, "smooth", of, cov, "careful", threads)
