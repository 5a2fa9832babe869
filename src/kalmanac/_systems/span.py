"""Georgiou and Lindquist's section IV: a continuous model over a span of time, balanced or reversed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import read_data
from .._data.times import read_times, step_lengths
from .._kinds.continuous.model import ContinuousModel
from .._kinds.continuous.sampling import moves_of
from .._kinds.continuous.schedule import Curve, clock_of, public_name
from .._model.covariance import adjoint, root_of
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.reversal import balancing, definite_root
from .._model.shapes import AXES
from .._verbs.balanced import apply
from .._verbs.forward import forecast
from .._verbs.problem import wants_inputs

Values = dict[str, Array]
KNOTS = 256  # at least, at which the moments are kept


class Span:
    """The state's moments before any data, at any time from the first of `times` to the last. Each row of `u` holds
    from its time on."""

    def __init__(self, model: ContinuousModel, times: Any, u: Any, who: str) -> None:
        self.model, self.who, layout = model, who, model._still._layout
        given = read_times(times, "steps")
        if given.ndim != 1 or len(given) < 2:
            raise ValueError(f"{who} takes the times of a ContinuousModel, from the first to the last, not {times!r}")
        model._check_not_by_row(who)
        if "prior_flat" in layout.stacks or layout.series is not None:
            raise ValueError(f"{who} needs one prior with a finite covariance, and not a diffuse one")
        step_lengths(given, seconds := model._seconds(None))
        model._clock(given, seconds)
        self.times = clock_of(given, seconds)
        self.inputs = np.zeros((len(given), model._inputs)) if u is None else self._read_inputs(u)
        self.knots = np.union1d(self.times, np.linspace(self.times[0], self.times[-1], KNOTS))
        moves: Any = self._moves(self.knots[:-1], np.diff(self.knots))
        unseen = Model(**moves, observation=np.zeros(model.n_states), obs_cov=1, prior=layout.gaussian_prior())
        found = forecast(unseen, np.empty(0), len(self.knots), of="state")
        self.means, self.covs = found.mean, np.asarray(found.cov)
        definite_root(self.covs, who, 0, self.knots)

    def _read_inputs(self, u: Any) -> Array:
        wants_inputs(self.model._inputs, u)
        rows = read_data(u, self.model._inputs, "u", "input")
        if rows.count is not None or rows.steps != len(self.times) or not np.isfinite(rows.cells).all():
            raise ValueError(f"u must be one finite series, with a row for each of the {len(self.times)} times")
        return np.array(rows.cells[0])

    def _held(self, times: Array) -> Array:
        return self.inputs[(np.searchsorted(self.times, times, "right") - 1).clip(0)]

    def _moves(self, starts: Array, lengths: Array) -> Values:
        moves = moves_of(self.model, starts, lengths)
        pushes = apply(moves.pop("state_input"), self._held(starts)) if "state_input" in moves else 0
        return moves | {"state_offset": np.zeros(self.model.n_states) + moves.get("state_offset", 0) + pushes}

    def at(self, times: Array) -> Values:
        """The coefficients; `u`; the state's `mean`; and the `root` L of its covariance, with its inverse."""
        first, last = self.knots[[0, -1]]
        slack = 1e-9 * (last - first) + 4 * np.spacing(max(abs(first), abs(last)))
        if not ((times >= first - slack) & (times <= last + slack)).all():
            raise ValueError(f"{self.who} was given a span of {last - first:.10g}, and this time is outside it")
        knots = (np.searchsorted(self.knots, times, "right") - 1).clip(0)
        moves = self._moves(self.knots[knots], (times - self.knots[knots]).clip(0))
        A = moves["transition"]
        root = definite_root(A @ self.covs[knots] @ adjoint(A) + moves["process_cov"], self.who, 0, times)
        mean = apply(A, self.means[knots]) + moves["state_offset"]
        own = {"u": self._held(times), "mean": mean, "root": root, "whitening": balancing(root)}
        return self.model._values(AXES, times) | own


def balanced_drift(own: Values) -> Array:
    """L⁻¹ A L - L⁻¹ L', where L⁻¹ L' is the lower half of L⁻¹ P' L⁻ᵀ. So F + F' + G G' = 0, their (61)."""
    F = own["whitening"] @ own["transition"] @ own["root"]
    growth = F + adjoint(F) + own["whitening"] @ own["process_cov"] @ adjoint(own["whitening"])
    return F - np.tril(growth) * (1 - np.eye(F.shape[-1]) / 2)


def _balanced(own: Values) -> Values:
    whitening = own["whitening"]
    noise = whitening @ root_of(own["process_cov"])
    return {
        "transition": balanced_drift(own),
        "observation": own["observation"] @ own["root"],
        "process_cov": noise @ adjoint(noise),
        "cross_cov": whitening @ own["cross_cov"],
        "state_offset": apply(whitening, own["state_offset"]),
        "state_input": whitening @ own["state_input"],
    }


def _reversed(own: Values) -> Values:
    """Their (74) and (78), for x itself in place of P⁻¹ x."""
    precision, mean = adjoint(own["whitening"]) @ own["whitening"], own["mean"]
    pull, lead = own["process_cov"] @ precision, adjoint(own["cross_cov"]) @ precision
    return own | {
        "transition": -own["transition"] - pull,
        "observation": own["observation"] + lead,
        "cross_cov": -own["cross_cov"],
        "state_offset": apply(pull, mean) - own["state_offset"] - apply(own["state_input"], own["u"]),
        "obs_offset": own["obs_offset"] + apply(own["obs_input"], own["u"]) - apply(lead, mean),
    }


@dataclass
class Recast:
    """A span's coefficients by some rule. They are asked for one by one at the same times, so it keeps the last."""

    span: Span
    rule: Callable[[Values], Values]
    direction: int
    last: tuple[Array, Values] = (np.full(1, np.nan), {})

    def at(self, times: Array) -> Values:
        if not np.array_equal((last := self.last)[0], times):
            self.last = last = times.copy(), self.rule(self.span.at(self.direction * times))
        return last[1]

    def curves(self, names: list[str]) -> dict[str, Curve]:
        return {public_name(name): RecastCurve(self, name) for name in names}


class RecastCurve(Curve):
    def __init__(self, recast: Recast, name: str) -> None:
        self.recast, self.name = recast, name
        self.shape = recast.span.model._still._layout.constant(name).shape

    def at(self, times: Array) -> Array:
        return np.broadcast_to(self.recast.at(times)[self.name], times.shape + self.shape)


def balanced_span(model: ContinuousModel, times: Any) -> ContinuousModel:
    span = Span(model, times, None, "balance")
    names = ["transition", "observation", "process_cov", "cross_cov", "state_offset", "state_input"]
    curves = Recast(span, _balanced, 1).curves(
        [name for name in names if getattr(model, public_name(name)) is not None]
    )
    prior = Gaussian(span.at(span.times[:1])["whitening"][0] @ span.means[0], 1)
    return model.replace(**curves, prior=prior, states=None)


def reversed_span(model: ContinuousModel, times: Any, u: Any) -> ContinuousModel:
    span = Span(model, times, u if wants_inputs(model._inputs, u) else None, "reverse")
    names = [
        name for name in AXES if not name.endswith("input") and (name != "cross_cov" or model.cross_cov is not None)
    ]
    jumps = np.union1d(model._schedule.cuts, span.times if model._inputs else [])
    curves: dict[str, Any] = Recast(span, _reversed, -1).curves(names)
    prior = Gaussian(span.means[-1], span.covs[-1])
    return ContinuousModel(**curves, breaks=-jumps[::-1], prior=prior, states=model.states)
