"""Turin's re-estimation: the EM algorithm, accelerated by SQUAREM."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._data.data import Data
from ..._model.anchor import with_anchored_prior
from ..._model.model import Model
from ..._stored import stored
from ..._verbs.kinds import AnyKind, serve, serves
from ..._verbs.options import Precision
from ..._verbs.problem import Problem, owned_inputs
from ..._warnings import AccuracyWarning, ConvergenceWarning, muted, warn
from ..likelihood.fitting import Fittable
from ..optimise import covariances, standard_errors
from ..progress import reporter
from ..result import Fit
from ..score import run_sums, stack_gradients
from .entries import FreeEntries, read_free_entries, sized, value_of, warn_of_frozen, with_sound_values, with_values
from .reestimate import Step, pooled, reestimate

EVERY_MATRIX = ("transition", "observation", "process_cov", "obs_cov")
# The core's results for a model, as in `run_sums`.
Expectation = Callable[[Model], dict[str, Array]]


class Point:
    """A model, with what the data say under it."""

    def __init__(self, model: Model, learned: FreeEntries, expect: Expectation) -> None:
        with muted(AccuracyWarning):  # it is only on the way
            self.model, self.learned, self.expected = model, learned, expect(model)
        self.loglike = float(self.expected["loglike"].sum())
        if not (np.isfinite(self.loglike) and np.isfinite(self.expected["sums"]).all()):
            raise ValueError("the model rules out the data (the log-likelihood is -inf), so em cannot start from it")

    @cached_property
    def step(self) -> Step:
        """Where plain EM leads from here."""
        out = self.expected
        return reestimate(self.model, self.learned, *pooled(out["sums"], out["centre"]), out["prior"].mean(0))


def _leap(before: Point, now: Point, longest: float) -> tuple[Model | None, float]:
    """SQUAREM's model from two plain steps, if a valid one lies beyond the second, and how far it is."""
    start = {name: value_of(before.model, name) for name in now.step.values}
    first = {name: before.step.values[name] - value for name, value in start.items()}
    bend = {name: now.step.values[name] - value - 2 * first[name] for name, value in start.items()}
    weights = {name: 1 / np.where(unit > 0, unit, np.inf) for name, unit in now.step.units.items()}
    moved, bent = (sum((np.abs(part[name] * weights[name]) ** 2).sum() for name in start) for part in (first, bend))
    length = min(longest, np.sqrt(moved / bent)) if bent > 0 else 1
    while length > 1.1:
        try:
            return with_values(
                now.model, {name: start[name] + 2 * length * first[name] + length**2 * bend[name] for name in start}
            ), length
        except ValueError:
            length = (1 + length) / 2
    return None, 1


def check_limits(max_iter: int, tol: float, cells: int) -> None:
    whole_number("max_iter", max_iter)
    if not tol >= 0:
        raise ValueError(f"tol must not be negative, but it is {tol!r}")
    if not cells:
        raise ValueError("y has no observations to learn from")


def report_outcome(stuck: str, gain: float, cells: int, max_iter: int, tol: float) -> str:
    """Why it did not converge, with a warning."""
    rising = f"the log-likelihood was still rising, by {gain:.2g} a step, after max_iter={max_iter} iterations"
    message = stuck or ("" if gain <= tol * cells else rising)
    if message and (tol or stuck):
        warn(f"em did not converge: {message}", ConvergenceWarning)
    return message


def iterate(
    model: Model, learned: FreeEntries, expect: Expectation, cells: int, max_iter: int, tol: float, progress: Any
) -> tuple[Point, Array, str]:
    """The last point, the log-likelihood before each iteration, and why it did not converge."""
    check_limits(max_iter, tol, cells)
    warn_of_frozen(model, learned)
    report = reporter(progress, "em")
    before = now = Point(model, learned, expect)
    plain_steps, longest, gain, stuck = 0, 4.0, np.inf, ""
    history: list[float] = []
    while len(history) < max_iter and not (tol and (gain <= tol * cells or stuck)):
        report(len(history) / max_iter)
        history.append(now.loglike)
        if plain_steps == 2:
            far, length = _leap(before, now, longest)
            plain_steps = 0
            try:
                leapt = far and Point(far, learned, expect)
            except ValueError:
                leapt = None
            if leapt and leapt.loglike >= now.loglike + gain / 2:  # so the log-likelihood never falls
                now, longest = leapt, longest * (4 if length == longest else 1)
                continue
            longest = max(4, length / 2)
        values = now.step.values
        try:
            after = Point(with_sound_values(now.model, values), learned, expect)
        except ValueError as error:
            stuck = f"the model became degenerate, as when y is constant or too short for it ({error})"
            continue
        gain = after.loglike - now.loglike
        if gain >= 0:
            before, now, plain_steps = now, after, plain_steps + 1
        elif gain < -1e-6 * cells:
            stuck = "rounding took over, as when a variance collapses because y is constant or too short for the model"
    report(1)
    now.model = with_values(now.model, {name: value_of(now.model, name) for name in learned.masks})
    return now, np.array(history), report_outcome(stuck, gain, cells, max_iter, tol)


@stored("em errors", in_files=True)
@dataclass
class Errors:
    """Standard errors of the learned entries, by differences of the score."""

    model: Model
    learned: FreeEntries
    data: Data
    u: Any

    def __call__(self) -> dict[str, Any]:
        model, data = self.model, self.data.unlabelled()
        units = Point(model, self.learned, expectation(data, self.u, self.learned, "auto", None)).step.units
        directions = [
            (name, sized(one, units[name])) for name in self.learned.masks for one in self.learned.directions(name)
        ]

        def slopes(name: str, change: Array) -> Array:
            try:
                moved = with_values(model, {name: value_of(model, name) + change})
            except ValueError:
                return np.full(len(directions), np.nan)
            gradients = stack_gradients(Problem(moved, data, self.u), "auto", None)[1]
            return np.array([(gradients[other] * one.conj()).real.sum() for other, one in directions])

        information = np.array(
            [(slopes(name, -1e-5 * one) - slopes(name, 1e-5 * one)) / 2e-5 for name, one in directions]
        )
        at_edge = np.isnan(information).any(1)
        information = np.nan_to_num(information + information.T) / 2
        errors = standard_errors(covariances(information[None], np.eye(len(directions))[None], at_edge[None])[0])
        result = {
            name: np.zeros(mask.shape, complex if self.learned.is_complex else float)
            for name, mask in self.learned.masks.items()
        }
        for (name, one), error in zip(directions, errors, strict=True):
            result[name] += np.where(one != 0, error * np.abs(one) * (1j if one.imag.any() else 1), 0)
        return result


def expectation(data: Data, u: Any, learned: FreeEntries, precision: str, threads: int | None) -> Expectation:
    def with_moments(model: Model) -> dict[str, Array]:
        return run_sums(Problem(with_anchored_prior(model), data, u), "moments", precision, threads)

    def of_noise_alone(model: Model) -> dict[str, Array]:
        """With no regression to do, all that is needed of the states' moments is the number of steps."""
        out = run_sums(Problem(with_anchored_prior(model), data, u), "noise", precision, threads)
        *leading, rows, width = out["sums"].shape
        sums, lengths = np.zeros((*leading, width, width)), data.lengths
        sums[..., :rows, :rows] = out["sums"][..., :rows]
        sums[:, 0, -1, -1], sums[:, 1, -1, -1] = lengths - (lengths > 0), lengths > 0
        return out | {"sums": sums}

    return of_noise_alone if all(name.endswith("cov") for name in learned.masks) else with_moments


def as_fit(last: Point, history: Array, message: str, learned: FreeEntries, **rest: Any) -> Fit:
    params = {name: np.array(value_of(last.model, name)) for name in learned.masks}
    return Fit(
        model=last.model,
        params=params,
        free=learned.count,
        loglike=last.loglike,
        message=message,
        history=history,
        **rest,
    )


def em(
    model: AnyKind[Any, Any] | Fittable,
    y: Any,
    learn: str | Iterable[str] = EVERY_MATRIX,
    structure: Mapping[str, Any] | None = None,
    max_iter: int = 100,
    tol: float = 1e-8,
    *,
    tied: str | Iterable[str] | None = None,
    u: Any = None,
    precision: Precision = "auto",
    threads: int | None = None,
    progress: bool | Callable[[float], object] = False,
) -> Fit:
    """Learn whole coefficients by expectation and maximisation. The log-likelihood never falls.

    Parameters
    ----------
    model : Model, SwitchingModel, GridModel, or a Family of GridModels
        The start; `subspace` finds one. A stationary prior is fixed at the start's. For complex data, what is learned
        is complex. Of a Family it learns all the parameters.
    y, u, precision, threads
        As for `filter`. Several series, of any lengths, share what is learned.
    learn : names
        Any of the model's coefficients, ``"prior_mean"``, ``"prior_cov"``, or ``"prior"`` for both. They, and the
        noise of their equation, must be constant. EM cannot move a variance away from exactly zero.
        Each regime of a SwitchingModel learns its own. It has ``"switch"``, which the default includes, and
        ``"initial"``, and cannot learn its priors. A GridModel has the tables ``"transition"``, which is the default,
        and ``"prior"``.
    structure : dict, optional
        For each name ``"diagonal"``; for a covariance ``"scalar"``; or a mask, True for the entries to learn.
        The others keep their values.
    max_iter : int
    tol : float
        Stop when a step raises the log-likelihood by less than this for each observation. 0 runs every iteration.
    tied : names, optional
        For a SwitchingModel: those of `learn` that all regimes share. They start at the regimes' mean.
    progress : bool or callable
        As for `fit`.

    Returns
    -------
    Fit
        With `history`, the log-likelihood before each iteration.
    """
    return serve(em, locals())


@serves(em, Model, packs=True)
def _em(
    model: Model,
    y: Any,
    learn: Any,
    structure: Any,
    max_iter: int,
    tol: float,
    u: Any,
    precision: str,
    threads: int | None,
    progress: Any,
) -> Fit:
    learned, model = read_free_entries(model, learn, structure)
    problem = Problem(model, y, u)
    learned = replace(learned, is_complex=problem.is_complex)
    data, u = problem.data.owned(), owned_inputs(model, u)
    cells = int((~np.isnan(data.cells)).sum())
    last, history, message = iterate(
        model, learned, expectation(data.unlabelled(), u, learned, precision, threads), cells, max_iter, tol, progress
    )
    return as_fit(last, history, message, learned, data=data, u=u, stderr=Errors(last.model, learned, data, u))
