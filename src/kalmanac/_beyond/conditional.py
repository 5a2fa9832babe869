"""Liptser and Shiryaev's conditionally Gaussian model: coefficients that depend on the past observations.

Once the data are known, so are the coefficients, and the ordinary recursions are exact. Only questions about data
that are not known yet need more.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from .._arrays import Array, check_choice, whole_number
from .._inference import drawing, forward
from .._inference.data import Data, guess_width, read_data
from .._inference.dispatch import OtherModel
from .._inference.estimate import Estimate, Origin
from .._inference.solve import COV_CHOICES
from .._model.covariance import variances
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.shapes import AXES, REQUIRED, read_coefficients

Coefficients = dict[str, Array]


class ConditionalModel(OtherModel):
    """A model whose coefficients at each step are a function of the observations before it.

    Every verb that takes data is exact for it. `simulate` works too. `forecast` is exact for as long as the
    coefficients do not depend on the unseen data, and beyond that gives the moments of simulated paths; it takes
    ``draws=2000`` and ``rng=``.

    Parameters
    ----------
    step : callable
        ``step(t, past)`` returns a dict of step t's coefficients, named and shaped as for a constant `Model`.
        `past` is ``y[:t]``, a read-only array of shape (t, p) with NaN at the gaps.
    prior : Gaussian or "diffuse"
    states : sequence of n labels, optional
    outputs : int, optional
        p. It is needed only to simulate with a `step` that looks at the columns of an empty `past`.
    """

    def __init__(
        self,
        step: Callable[[int, Array], Mapping[str, Any]],
        prior: Gaussian | str = "diffuse",
        *,
        states: Iterable[Hashable] | None = None,
        outputs: int | None = None,
    ) -> None:
        if not callable(step):
            raise ValueError(f"step must be a function of (t, past), not {step!r}")
        if not (isinstance(prior, Gaussian) or (isinstance(prior, str) and prior == "diffuse")):
            raise ValueError(f'the prior of a ConditionalModel must be a Gaussian or "diffuse", not {prior!r}')
        self.step, self.prior = step, prior
        self.states = None if states is None else tuple(states)
        self._outputs = None if outputs is None else whole_number("outputs", outputs, 1)

    def given(self, y: Any) -> Model:
        """Make the time-varying model that these data lead to.

        Parameters
        ----------
        y : array_like, shape (T,), (T, p) or (N, T, p)
            Or any other form that `filter` takes.

        Returns
        -------
        Model
        """
        return self._along(self._read(y))

    def _coefficients(self, t: int, past: Array) -> Coefficients:
        past = past.view()
        past.flags.writeable = False
        given = self.step(t, past)
        if not isinstance(given, Mapping) or given.keys() - AXES.keys() or not given.keys() >= set(REQUIRED):
            found = list(given) if isinstance(given, Mapping) else given
            raise ValueError(
                f"step({t}, past) must return a dict with {', '.join(REQUIRED)}, and perhaps other coefficients of a "
                f"Model, but it returned {found!r}"
            )
        try:
            arrays = read_coefficients(dict.fromkeys(AXES) | dict(given))[0]
            return {name: array.reshape(array.shape[-len(AXES[name]) :]).copy() for name, array in arrays.items()}
        except ValueError as error:
            raise ValueError(f"step({t}, past): {error}") from None

    def _first(self, guess: int = 1) -> Coefficients:
        return self._coefficients(0, np.empty((0, self._outputs or guess)))

    def _read(self, y: Any) -> Data:
        return read_data(y, len(self._first(guess_width(y))["observation"]))

    def _along(self, data: Data, ahead: int = 0) -> Model:
        rows, steps = data.padded(), data.steps + ahead
        found = [self._coefficients(t, series[:t]) for series in rows for t in range(max(steps, 1))]
        leading = (max(steps, 1),) if data.count is None else (len(rows), max(steps, 1))
        return Model(**_stacked(found, leading), prior=self.prior, states=self.states)

    def _serve(self, verb: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if verb.__name__ == "simulate":
            return self._simulate(*args, **options)
        if verb.__name__ == "forecast":
            return self._forecast(*args, **options)
        data = self._read(args[0] if args else options.pop("y"))
        return verb(self._along(data), data, *args[1:], **options)

    def _next_rows(self, t: int, states: Array, rows: Array) -> Model:
        """A model of one step for each path, from its state (paths, n) and its past (paths, t or more, p)."""
        stacks = _stacked([self._coefficients(t, past[:t]) for past in rows], (len(rows), 1))
        try:
            return Model(**stacks, prior=Gaussian(states, 0))
        except ValueError as error:
            raise ValueError(f"step({t}, past): {error}") from None

    def _simulate(self, steps: int, size: Any = None, rng: Any = None, *, u: Any = None, **options: Any) -> Any:
        steps, shape, rng = whole_number("steps", steps), drawing.read_size(size), np.random.default_rng(rng)
        first, paths = self._first(), math.prod(shape)
        start = Model(**_without_inputs(first), prior=self.prior)
        if start._layout.series is not None:
            raise ValueError(
                "a ConditionalModel simulates from one prior, with no series axis: use size= for more paths"
            )
        state, row = (drawn[:, 0] for drawn in drawing.simulate(start, 1, paths, rng))
        inputs = _read_inputs(u, first, steps)
        states, rows = (np.empty((paths, steps, like.shape[-1]), like.dtype) for like in (state, row))
        for t in range(steps if paths else 0):
            model = self._next_rows(t, state, rows)
            moved, seen = drawing.simulate(model, 2, rng=rng, u=_twice(inputs, t), **options)
            if np.iscomplexobj(seen) and not np.iscomplexobj(rows):
                states, rows = states.astype(complex), rows.astype(complex)
            states[:, t], rows[:, t], state = state, seen[:, 0], moved[:, 1]
        return states.reshape(shape + states.shape[1:]), rows.reshape(shape + rows.shape[1:])

    def _forecast(
        self,
        y: Any,
        steps: int,
        *,
        u: Any = None,
        of: str = "observation",
        cov: str | None = "full",
        draws: int = 2000,
        rng: Any = None,
        **options: Any,
    ) -> Estimate:
        data, steps, draws = self._read(y), whole_number("steps", steps), whole_number("draws", draws, 2)
        check_choice("cov", cov, COV_CHOICES)
        model, rng = self._along(data, 1), np.random.default_rng(rng)
        inputs = _read_inputs(u, self._first(model.n_outputs), data.steps + steps)
        so_far = None if inputs is None else np.resize(inputs, (data.steps + 1, inputs.shape[1]))
        start: Any = forward.forecast(model, data, 1, u=so_far, of="state", **options)
        if not np.isfinite(start.mean).all():
            raise ValueError("the data do not yet determine every flat state, so the future cannot be simulated")
        priors = zip(start.mean.reshape(-1, model.n_states), start.cov.reshape(-1, *start.cov.shape[-2:]), strict=True)
        found = [
            self._forecast_one(past, Gaussian(*prior), steps, inputs, of, draws, rng)
            for past, prior in zip(data.padded(), priors, strict=True)
        ]
        mean, full = (np.stack(part) if data.count is not None else part[0] for part in zip(*found, strict=True))
        var = variances(full).copy() if cov == "diag" else None
        return Estimate(mean, full if cov == "full" else None, var, start.loglike, Origin(model, data, of, data.steps))

    def _forecast_one(
        self, past: Array, prior: Gaussian, steps: int, inputs: Array | None, of: str, draws: int, rng: Any
    ) -> tuple[Array, Array]:
        first, p = past.shape
        start = Model(**_without_inputs(self._coefficients(first, past)), prior=prior)
        state = drawing.simulate(start, 1, draws, rng)[0][:, 0]
        rows = np.pad(past.astype(state.dtype), ((0, steps), (0, 0)))[None].repeat(draws, 0)
        gap, means, covs, shared = np.full((1, p), np.nan), [], [], True
        for t in range(first, first + steps):
            model, u = self._next_rows(t, state, rows), _twice(inputs, t)
            arrays = {name: array for name in AXES if (array := getattr(model, name)) is not None}
            shared = shared and all((array == array[0]).all() for array in arrays.values())
            if shared:  # every path has met the same coefficients, so the distribution is still Gaussian
                exact = model.replace(**{name: array[0, 0] for name, array in arrays.items()}, prior=prior)
                later: Any = forward.forecast(exact, gap, 1, u=u, of="state")
                prior = Gaussian(later.mean[0], later.cov[0])
            parts: Any = forward.predict(exact if shared else model, gap[None], u=None if u is None else u[:1], of=of)
            deviations = parts.mean[:, 0] - parts.mean.mean((0, 1))
            means.append(parts.mean.mean((0, 1)))
            covs.append(parts.cov.mean((0, 1)) + deviations.T @ deviations.conj() / max(1, len(deviations) - 1))
            moved, seen = drawing.simulate(model, 2, rng=rng, u=u)
            rows[:, t], state = seen[:, 0], moved[:, 1]
        size = start.n_states if of in ("state", "process_noise") else p
        return np.reshape(means, (steps, size)), np.reshape(covs, (steps, size, size))


def _stacked(found: list[Coefficients], leading: tuple[int, ...]) -> dict[str, Any]:
    """A coefficient that some steps leave out is zero there."""
    stacks = {}
    for name in AXES:
        shapes = {step[name].shape for step in found if name in step}
        if len(shapes) > 1:
            raise ValueError(f"step must always give {name} the same shape, but it gave {sorted(shapes)}")
        if shapes:
            zero = np.zeros(shapes.pop())
            stacks[name] = np.reshape([step.get(name, zero) for step in found], leading + zero.shape)
    return stacks


def _without_inputs(coefficients: Coefficients) -> dict[str, Any]:
    return {name: array for name, array in coefficients.items() if not name.endswith("input")}


def _read_inputs(u: Any, first: Coefficients, steps: int) -> Array | None:
    if u is None:
        return None
    widths = [array.shape[-1] for name, array in first.items() if name.endswith("input")]
    if not widths:
        raise ValueError("u was given, but step returns no state_input or obs_input")
    inputs = read_data(u, widths[0], "u", "input")
    if inputs.count is not None or inputs.steps != steps:
        raise ValueError(f"u must be one series of {steps} steps, but it has shape {inputs.cells.shape[1:]}")
    return np.asarray(inputs.cells[0])


def _twice(inputs: Array | None, t: int) -> Array | None:
    return None if inputs is None else inputs[[t, t]]
