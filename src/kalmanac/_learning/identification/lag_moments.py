"""Anderson, Kleindorfer, Kleindorfer and Woodroofe's estimates of A, Q and R, from three successive rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, as_numbers
from ..._core._native import Recursion
from ..._data.columns import columns_of
from ..._data.data import guess_width
from ..._model.circular import complex_covariances, real_cells, real_matrices
from ..._model.covariance import clipped
from ..._model.model import Model
from ..._stored import stored
from ..._streams.checkpoint import Shapes, split
from ..._streams.recursion import check_real
from ..._verbs.problem import Problem
from ..._warnings import warn

UNAVAILABLE, INDEFINITE, SOUND = range(3)
# How many standard errors the weakest correlation with the instrument should have.
STRONG = 3


@stored("lag moments")
@dataclass(frozen=True)
class LagMoments:
    """The raw estimates from lag moments. They are consistent, but the covariances may be indefinite.

    Attributes
    ----------
    transition, process_cov : ndarray, shape (n, n)
    obs_cov : ndarray, shape (p, p)
    triples : float
        How many runs of three complete rows they rest on, less what has been forgotten.
    definite : bool
        Whether `process_cov` is positive definite and `obs_cov` positive semidefinite.
    """

    transition: Array
    process_cov: Array
    obs_cov: Array
    triples: float
    definite: bool


def _observed_through(observation: ArrayLike) -> Model:
    """A model of which only the observation matrix counts."""
    given = np.atleast_2d(as_numbers("observation", observation))
    if given.ndim != 2:
        raise ValueError(f"observation must be one constant matrix, but it has shape {given.shape}")
    return Model(transition=np.eye(given.shape[1]), observation=given, process_cov=0, obs_cov=0)


class Sensors:
    """A known observation matrix C, completed to a basis [C N] of the outputs."""

    def __init__(self, observation: ArrayLike) -> None:
        self.model = _observed_through(observation)
        p, n = self.model.n_outputs, self.model.n_states
        check_real("identification by lag moments", self.model._layout.is_complex)
        C = self.model.observation
        lengths = np.linalg.norm(C, axis=0)
        left, sizes, _ = np.linalg.svd(C / np.where(lengths > 0, lengths, 1))
        if (rank := (sizes > 1e-13 * sizes[0]).sum()) < n:
            raise ValueError(
                f"lag moments need every state to show in each row, but observation has rank {rank} for {n} states; "
                "see ka.subspace and ka.em"
            )
        self.basis = np.hstack([C, left[:, n:]])
        self.estimate_shapes: Shapes = {
            "triples": (),
            "quality": (),
            "transition_t": (n, n),
            "process": (n, n),
            "noise": (p, p),
        }
        # The triangular factor of three successive rows, in blocks that end at its diagonal.
        self.factor_shapes: Shapes = {"oldest": (n, n), "middle": (2 * n, n), "last": (2 * n + p, p)}
        self.is_identity = p == n and (np.eye(n) == C).all()

    def plan(self, recursion: Recursion, method: str, forgetting: float = 1, running: bool = False) -> None:
        table = None if self.is_identity else np.stack([self.basis, np.linalg.inv(self.basis)])
        recursion._open(method, [self.model._layout.real], table, forgetting=forgetting, running=running)

    def sum_shapes(self, running: bool) -> Shapes:
        p, n = self.model.observation.shape
        return {"one_step_squares": (p, p), "two_step_squares": (n, n)} if running else {}

    def split(self, report: Array, **more: tuple[int, ...]) -> dict[str, Array]:
        return split(report, self.estimate_shapes | more)

    def estimates(self, parts: dict[str, Array]) -> LagMoments | None:
        if parts["quality"] == UNAVAILABLE:
            return None
        Q, R = parts["process"], self.basis @ parts["noise"] @ self.basis.T
        definite = bool(parts["quality"] == SOUND)
        return LagMoments(
            parts["transition_t"].T.copy(), (Q + Q.T) / 2, (R + R.T) / 2, float(parts["triples"]), definite
        )


def as_model(sensors: Model, raw: LagMoments) -> Model:
    return sensors.replace(
        transition=raw.transition, process_cov=clipped(raw.process_cov), obs_cov=clipped(raw.obs_cov)
    )


def _weakest_correlation(later: Array, triples: float) -> float:
    """In standard errors, of a later row with y[t-2]. The first n rows of its block of the factor are what that
    explains."""
    n = later.shape[1]
    share = np.linalg.svd(np.linalg.qr(later)[0][:n], compute_uv=False)[-1] ** 2
    return float(np.sqrt(triples * share / max(1 - share, 1e-16)))


def _doubts(raw: LagMoments, weakest: float) -> list[str]:
    doubts = []
    if weakest < STRONG:
        doubts.append(
            f"in some direction y[t] is barely correlated with y[t-2] ({weakest:.2g} standard errors), so the "
            "estimates may be far off"
        )
    if (radius := np.abs(np.linalg.eigvals(raw.transition)).max()) >= 1:
        doubts.append(f"the method is for a stable transition, but the estimate has an eigenvalue of size {radius:.6g}")
    return doubts


def identify(y: Any, observation: ArrayLike | None = None, *, raw: bool = False, running: bool = False) -> Any:
    """Estimate the transition and both noises from lag moments, in one pass with no iteration.

    The transition must be stable and invertible, and y must have mean zero: there is no offset.

    Parameters
    ----------
    y : array_like, shape (T,), (T, p) or (N, T, p)
        Or any other form that `filter` takes. Only runs of three complete rows are used. Series are pooled. Complex
        data give a complex model.
    observation : array_like, shape (p, n), optional
        The known C, of rank n. The default is the identity.
    raw : bool
        Give the estimates as they are, not as a model.
    running : bool
        Estimate the noises by the paper's (2.2), whose every term has the transition that was estimated at its own row.
        By default all have the last, which is far steadier. It takes real data.

    Returns
    -------
    Model, or LagMoments if `raw`

    Raises
    ------
    ValueError
        If the data do not determine the estimates.

    Warns
    -----
    UserWarning
        If the data say little, the estimate is not stable, or a covariance had to be made semidefinite.
    """
    model = _observed_through(np.eye(guess_width(y)) if observation is None else observation)
    problem, recursion = Problem(model, y, None), Recursion()
    check_real("the running form", running and problem.is_complex)
    sensors, cells, starts = (
        Sensors(real_matrices(model.observation) if problem.is_complex else model.observation),
        problem.cells,
        problem.data.starts,
    )
    if problem.is_complex:  # the moments of y and of i y together are those of a circular process
        cells = np.concatenate([cells, real_cells(1j * problem.data.cells)], int(starts is not None))
        starts = None if starts is None else np.r_[starts, starts[-1] + starts[1:]]
    sensors.plan(recursion, "lag moments", running=bool(running))
    recursion._run(cells, starts, None, 0, problem.series << problem.is_complex, problem.describe_place)
    n, parts = sensors.model.n_states, sensors.split(recursion._report(), **sensors.factor_shapes)
    found, copies = sensors.estimates(parts), 1 + problem.is_complex
    if found is None:
        raise ValueError(
            f"y has {parts['triples'] / copies:.0f} runs of three complete rows, but {n // copies} states "
            f"need more than {n // copies}"
            if parts["triples"] <= n
            else "the lag moments of y are singular, so they do not determine the transition: a column is zero, "
            "columns depend on one another, or the transition is not invertible"
        )
    doubts = _doubts(found, min(_weakest_correlation(parts[name][:, :n], found.triples) for name in ("middle", "last")))
    if not (raw or found.definite):
        doubts.append("an estimated covariance is not positive; the model has its negative eigenvalues set to zero")
    if doubts:
        warn("; ".join(doubts))
    if problem.is_complex:
        A, Q, R = map(complex_covariances, (found.transition / 2, found.process_cov, found.obs_cov))
        found = LagMoments(A, Q, R, found.triples / 2, found.definite)
    return found if raw else as_model(model, found)._with_columns(columns_of(problem.data, with_series=False))
