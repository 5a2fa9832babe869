"""Kubáček and Kubáčková's estimator of the noise levels, and its iteration to the restricted maximum likelihood."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, as_numbers, whole_number
from ..._data.columns import columns_of
from ..._model.model import Columns, Model
from ..._stored import stored
from ..._streams.recursion import check_real, run_recursion
from ..._verbs.problem import Problem
from ..._warnings import ConvergenceWarning, warn
from .noise import Equations, Noise


@stored("minque pass")
class Pass:
    """The data, ready for any weights."""

    def __init__(self, noise: Noise, y: Any, u: Any, threads: int | None) -> None:
        self.noise, self.threads, self.problem = noise, threads, Problem(noise.model, y, u)
        self.columns = columns_of(self.problem.data, with_series=False)
        check_real("MINQUE", self.problem.is_complex)
        self.problem.check_defined()
        for name, part in () if noise.is_own else zip(noise.names, noise.parts, strict=True):
            try:
                own = Problem(part, self.problem.data.unlabelled(), None)
                own.check_defined()
            except ValueError as error:
                raise ValueError(f"component {name!r}: {error}") from None
            if own.series not in (1, self.problem.series):
                raise ValueError(f"component {name!r} is for {own.series} series, but y has {self.problem.series}")

    def __call__(self, weights: Model, truths: Sequence[Model] = ()) -> Equations:
        size = sum(int(np.prod(shape)) for shape in self.noise.report_shapes(len(truths)).values())
        last = np.zeros((self.problem.series, size))
        run_recursion(self.problem, partial(self.noise.plan, weights=weights, truths=truths), self.threads, last=last)
        return Equations.read(self.noise, last.sum(0), len(truths))

    def cov(self, weights: Model, scales: Array) -> Array:
        found = self(weights, [self.noise.truth(scales)])
        return found.cov(found.report["sandwich"][:, :, 0, 0])

    def information_cov(self, scales: Array) -> Array:
        found = self(self.noise.at(scales))
        return found.cov(2 * found.matrix)


@stored("scales")
class Scales:
    """What `minque` and `reml` find: the multiple of each of K variance components that the noise has.

    Attributes
    ----------
    names : tuple
        Of the components.
    scales : ndarray, shape (K,)
        From `minque` they are unbiased, and so may be negative.
    constrained : ndarray, shape (K,)
        The nearest scales, in the metric of the equations, of which none is negative.
    matrix, vector : ndarray, shapes (F, F) and (F,)
        S and q of the equations ``S θ = q`` for the F scales that are not known.
    loglike : float or None
        From `reml`: the restricted log-likelihood, which leaves out the cells that the first state uses up.
    converged : bool
    """

    def __init__(self, equations: Equations, cov_at: Callable[[Array], Array], columns: Columns) -> None:
        self._noise, self._cov_at, self._columns = equations.noise, cov_at, columns
        self.names: tuple[Hashable, ...] = self._noise.names
        self.scales, self.constrained = map(self._noise.whole, (equations.solution, equations.constrained))
        self.matrix, self.vector = equations.matrix, equations.vector
        self.loglike: float | None = None
        self.converged = True

    @property
    def negative(self) -> bool:
        """Whether any of the scales is, other than that of a `cross_cov` alone."""
        return bool((self.scales < 0)[~self._noise.signed].any())

    @cached_property
    def model(self) -> Model:
        """The model with its noise rescaled by the `constrained` scales."""
        return self._noise.at(self.constrained)._with_columns(self._columns)

    @cached_property
    def cov(self) -> Array:
        """The covariance (K, K) of `scales` under Gaussian noise, with the `constrained` ones taken as true. For
        `minque` it takes a second pass over the data, when first asked for."""
        return self._cov_at(self.constrained)

    @property
    def stderr(self) -> Array:
        """The standard errors, shape (K,)."""
        return np.sqrt(np.diagonal(self.cov).clip(0))

    def cov_at(self, scales: ArrayLike) -> Array:
        """Find the covariance that this estimator has if the true scales are these.

        Parameters
        ----------
        scales : array_like, shape (K,)

        Returns
        -------
        ndarray, shape (K, K)
        """
        given = as_numbers("scales", scales)
        if given.shape != self.scales.shape or not (np.isfinite(given) & ((given >= 0) | self._noise.signed)).all():
            raise ValueError(f"scales must be {len(self.names)} finite numbers that are not negative, not {scales!r}")
        return self._cov_at(given)

    def __repr__(self) -> str:
        scales = ", ".join(f"{name}: {scale:.6g}" for name, scale in zip(self.names, self.scales, strict=True))
        return f"<Scales {scales}{' (negative: .model uses the constrained ones)' if self.negative else ''}>"


def minque(
    model: Model,
    y: Any,
    weights: str = "model",
    *,
    components: Any = None,
    known: Mapping[Any, float] | None = None,
    prior: Literal["flat", "model"] = "flat",
    u: Any = None,
    threads: int | None = None,
) -> Scales:
    """Estimate the noise levels without bias, in one pass and in memory that does not grow with the data.

    Several series are pooled.

    Parameters
    ----------
    model : Model
        Real.
    y, u, threads
        As for `filter`.
    weights : {"model", "identity"}
        The working covariances: the model's own, which is best if their ratios are near the truth; or the paper's,
        which need no guess but are inconsistent under a unit root.
    components : list or dict, optional
        The noise is the sum of these, each times its scale. One is a pair ``(process_cov, obs_cov)`` with None or 0
        for no part, a dict with those keys, or one of those names for the model's own. A `cross_cov` may come
        third, and the scale of one by itself may be negative. A dict of components gives them names. A covariance that
        none of them touches stays as the model has it. The default is the model's `process_cov` and `obs_cov`.
    known : dict, optional
        Scales to hold fixed, by name or position.
    prior : {"flat", "model"}
        The first state counts as unknown, whatever the model's prior; or that prior is used too. A Gaussian one is
        known, and a stationary one scales with the process noise.

    Returns
    -------
    Scales

    Raises
    ------
    ValueError
        If the data cannot tell some components apart. It names them.
    """
    noise = Noise(model, components, known, prior)
    working = noise.weights(weights)
    run = Pass(noise, y, u, threads)
    equations = run(working).check()
    if weights == "model" and noise.is_own and not known:
        equations.check_rounding(np.ones(2))
    return Scales(equations, partial(run.cov, working), run.columns)


def _at(run: Pass, free_scales: Array) -> Equations | None:
    """None where the scales leave a cell no variance."""
    try:
        found = run(run.noise.at(run.noise.whole(free_scales)))
    except ValueError:
        return None
    return None if found.obstacle else found


def _damped(run: Pass, scales: Array, now: Equations, step: Array) -> tuple[Array, Equations] | None:
    """Shorten the step until the likelihood holds and it overshoots little. Near the top only the slope can tell."""
    slope, length = (now.vector - now.matrix @ scales) @ step, 1.0
    while length > 1e-12:
        trial = run.noise.clipped(scales + length * step)
        found, shorter = _at(run, trial), 0.5
        if found is not None and found.loglike >= now.loglike - 1e-10 * (1 + abs(now.loglike)):
            left = (found.vector - found.matrix @ trial) @ step
            if left >= -abs(slope) / 2:
                return trial, found
            shorter = max(0.1, abs(slope) / (abs(slope) - left))
        length *= shorter
    return None


def reml(
    model: Model,
    y: Any,
    *,
    components: Any = None,
    known: Mapping[Any, float] | None = None,
    prior: Literal["flat", "model"] = "flat",
    u: Any = None,
    max_iter: int = 500,
    tol: float = 1e-9,
    threads: int | None = None,
) -> Scales:
    """Find the noise levels of greatest restricted likelihood, by repeating `minque` at its own estimate.

    Parameters
    ----------
    model, y, components, known, prior, u, threads
        As for `minque`. The model's own noise is the start.
    max_iter : int
    tol : float
        Stop when a step is shorter than this many standard errors.

    Returns
    -------
    Scales
        None is negative. Their `cov` is the inverse of the information, which does not hold for a scale of zero.

    Warns
    -----
    ConvergenceWarning
        If it did not converge.
    """
    max_iter = whole_number("max_iter", max_iter)
    if not tol >= 0:
        raise ValueError(f"tol must not be negative, but it is {tol!r}")
    noise = Noise(model, components, known, prior)
    run = Pass(noise, y, u, threads)
    scales, now = np.ones(noise.free.sum()), None
    if not noise.is_own and all(getattr(model, side).any() for side in ("process_cov", "obs_cov")):
        guess = run(model).check().constrained
        scales = guess if (now := _at(run, guess)) else scales
    now = now or run(noise.at(noise.whole(scales))).check()
    if now.report["squares"] == 0 and not noise.has_fixed:
        raise ValueError("the first state alone explains y exactly, so the likelihood has no maximum")
    for iteration in range(max_iter + 1):
        step = now.constrained - scales
        left = np.sqrt(abs(step @ now.matrix @ step) / 2)
        moved = _damped(run, scales, now, step) if left > tol and iteration < max_iter else None
        # Rounding has the last word once a step no longer changes the scales.
        if moved is None or np.allclose(moved[0], scales, rtol=1e-14 * np.sqrt(now.report["count"]), atol=0):
            break
        scales, now = moved
    now.check_rounding(scales)
    result = Scales(now, run.information_cov, run.columns)
    result.scales = result.constrained = noise.whole(now.constrained if left <= tol else scales)
    result.loglike, result.converged = now.loglike, bool(left <= max(tol, 1e-5))
    if not result.converged:
        warn(f"reml did not converge: its next step was still {left:.2g} standard errors long", ConvergenceWarning)
    return result
