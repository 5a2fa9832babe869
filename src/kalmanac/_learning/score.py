"""The gradient of the log-likelihood."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._memory import allocate
from .._model.anchor import with_anchored_prior
from .._model.covariance import adjoint, variances
from .._model.model import Model
from .._model.shapes import AXES
from .._model.stationary import solve_lyapunov
from .._verbs.kinds import AnyKind, serve, serves
from .._verbs.options import Observe, Precision
from .._verbs.problem import Problem

WANTS_ALL = 7  # see KA_WANTS_ROW


def sum_shapes(series: int, slots: int, n: int, p: int, k: int, detail: str) -> dict[str, tuple[int, ...]]:
    """The core's results; kalmanac.h describes them."""
    width = 2 * n + p + k + 1
    rows = width if detail == "moments" else n + p
    return {
        "loglike": (series,),
        "sums": (series, slots, rows, width),
        "centre": (series, n + k),
        "prior": (series, 1 + n, n),
    }


def run_sums(problem: Problem, detail: str, precision: str, threads: int | None, **options: Any) -> dict[str, Array]:
    k = problem.model._layout.inputs << problem.is_complex
    shapes = sum_shapes(problem.series, 2, problem.n, problem.p, k, detail)
    out = allocate(shapes | ({"sums": (*problem.rows(), *shapes["sums"][2:])} if options.get("per_step") else {}))
    for part in out.values():
        part.fill(0)
    problem.run("score", out, precision, threads, detail=detail, **options)
    return out


def split_gradient(sums: Array, prior: Array) -> dict[str, Array]:
    """By name, from the rows for ρ (N, slots, n + p, z) and the prior's part (N, 1 + n, n)."""
    n, m = prior.shape[-1], sums.shape[-2]
    of_state, of_cells = sums[..., :n, :], sums[..., n:, :]
    return {
        "transition": of_state[..., m : m + n],
        "observation": of_cells[..., m : m + n],
        "process_cov": of_state[..., :n] / 2,
        "obs_cov": of_cells[..., n:m] / 2,
        "cross_cov": of_state[..., n:m],
        "state_offset": of_state[..., -1],
        "obs_offset": of_cells[..., -1],
        "state_input": of_state[..., m + n : -1],
        "obs_input": of_cells[..., m + n : -1],
        "prior_mean": prior[:, None, 0],
        "prior_cov": prior[:, None, 1:],
    }


def _as_complex(name: str, gradient: Array) -> Array:
    """The gradient in the real parts, plus i times that in the imaginary parts."""
    if gradient.ndim == 3:
        return np.ascontiguousarray(gradient).view(complex)
    real = gradient[..., ::2, ::2] + gradient[..., 1::2, 1::2]
    return (real + 1j * (gradient[..., 1::2, ::2] - gradient[..., ::2, 1::2])) / (2 if name.endswith("cov") else 1)


def stack_gradients(problem: Problem, precision: str, threads: int | None) -> tuple[Array, dict[str, Array]]:
    """The log-likelihoods (N,), and the gradient in each of the layout's stacks, (N, its steps, ...). That in a
    Panel's stack for each row is (1, rows, ...)."""
    lengths = problem.model._layout.lengths
    problem.model = with_anchored_prior(problem.model)
    is_plain = not lengths and problem.inputs is None
    wanted = np.full(problem.n, WANTS_ALL, np.uint8) if is_plain else None
    out = run_sums(
        problem,
        "full",
        precision,
        threads,
        per_step=bool(lengths),
        wanted=wanted,
        shared=is_plain and problem.shares_gains(),
    )
    sums, data = out["sums"] if lengths else out["sums"].sum(1, keepdims=True), problem.data
    is_packed, gradients = problem.is_packed and bool(lengths), {}
    for name, part in split_gradient(sums[None] if is_packed else sums, out["prior"]).items():
        if not is_packed or name.startswith("prior"):
            part = part[:, : lengths[name]] if name in lengths else part.sum(1, keepdims=True)
        elif name in lengths:
            part = problem.of_steps(part[0])[None]
        else:
            steps = Data(part.reshape(1, part.shape[1], -1), data.count, data.starts)
            part = steps.per_series(lambda own: np.nansum(own, 1)).reshape(problem.series, 1, *part.shape[2:])
        gradients[name] = _as_complex(name, part) if problem.is_complex else part
    return out["loglike"], gradients


def add_stationary_terms(stacks: dict[str, Array], gradients: dict[str, Array]) -> None:
    """The prior depends on A, Q and b, through P = A P A' + Q and m = A m + b."""
    slope = gradients["prior_cov"][:, 0]
    A, P, n = stacks["transition"][:, 0], stacks["prior_cov"][:, 0], slope.shape[-1]
    scales = 1 / np.sqrt(np.where(variances(P) > 0, variances(P), 1))
    if len(A) == len(P) == 1 and len(slope) > n * n:  # one linear map serves all series
        each = solve_lyapunov(adjoint(A), np.eye(n * n).reshape(-1, n, n), scales, symmetric=False)
        of_noise, of_move = (
            (slope.reshape(-1, n * n) @ own.reshape(n * n, -1)).reshape(slope.shape) for own in (each, each @ A @ P)
        )
    else:
        of_noise = solve_lyapunov(adjoint(A), slope, scales)
        of_move = of_noise @ (A @ P)
    of_offset = np.einsum("...ij,...j->...i", np.linalg.inv(np.eye(n) - adjoint(A)), gradients["prior_mean"][:, 0])
    gradients["process_cov"][:, 0] += of_noise
    gradients["state_offset"][:, 0] += of_offset
    gradients["transition"][:, 0] += 2 * of_move + of_offset[..., None] * stacks["prior_mean"].conj()


def score(
    model: AnyKind[Any, Any],
    y: Any,
    *,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    times: Any = None,
    observe: Observe = "points",
    unit: Any = None,
) -> dict[str, Array]:
    """Compute the exact gradient of the log-likelihood, by one backward pass.

    Parameters
    ----------
    model, y, u, precision, threads
        As for `filter`.
    times, observe, unit
        As for `filter`.

    Returns
    -------
    dict of ndarray
        For each coefficient, also `cross_cov` and the offsets where the model has none, and for ``"prior_mean"`` and
        ``"prior_cov"``. Each has its coefficient's shape; with many series, each series has its own, on a first axis.
        A change dX moves the log-likelihood by ``sum(gradient * dX)``, where a covariance's dX is symmetric, or for
        complex numbers by the real part of ``sum(conj(gradient) * dX)``. A stationary prior's dependence on the
        coefficients is included in theirs.

    Raises
    ------
    ValueError
        If the model rules the data out.
    """
    return serve(score, locals())


@serves(score, Model, packs=True)
def _score(model: Model, y: Any, u: Any, precision: Precision, threads: int | None) -> dict[str, Array]:
    problem = Problem(model, y, u)
    loglike, gradients = stack_gradients(problem, precision, threads)
    if np.isinf(loglike).any():
        which = "" if problem.count is None else f" of series {np.argmin(loglike)}"
        raise ValueError(f"the model rules out the data{which} (the log-likelihood is -inf), so there is no gradient")
    if isinstance(model.prior, str) and model.prior == "stationary":
        add_stationary_terms(model._layout.stacks, gradients)
    result = {}
    for name, part in gradients.items():
        given = getattr(model, name, None)
        if given is None and name.endswith("input"):
            continue
        part = (part + adjoint(part)) / 2 if name.endswith("cov") and name != "cross_cov" else np.array(part)
        if problem.is_packed and name in model._layout.lengths:
            result[name] = part[0]
            continue
        result[name] = problem.unbatched(part if given is not None and given.ndim > len(AXES[name]) else part[:, 0])
    return result
