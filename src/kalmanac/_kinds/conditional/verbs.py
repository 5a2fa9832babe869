"""The verbs on a ConditionalModel. Only questions about data that are not known yet need more than its Model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice, whole_number
from ..._data.data import Data, read_data
from ..._model.covariance import as_asked
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._model.shapes import AXES
from ..._verbs import drawing, forward
from ..._verbs.estimate import Estimate, Moments
from ..._verbs.kinds import as_model, serves
from ..._verbs.options import COV_CHOICES, Covariances, Size, Target
from ..._verbs.origin import Origin
from ..._verbs.smoothing import check_inside, fixed_point
from ..through_model import VERBS_OF_DATA
from .model import Coefficients, ConditionalModel, stacked


@serves(as_model, ConditionalModel)
def _as_model(model: ConditionalModel, y: Any) -> tuple[Model, Data]:
    data = model._read(y)
    return model._along(data), data


def _through_model(verb: Callable[..., Any], model: ConditionalModel, y: Any, **options: Any) -> Any:
    linear, data = _as_model(model, y)
    if verb is fixed_point:
        check_inside(options["at"], data.steps, "later coefficients depend on unseen data: see ka.feedback")
    return verb(linear, data, **options)


for verb in VERBS_OF_DATA:
    serves(verb, ConditionalModel)(partial(_through_model, verb))


def _next_rows(model: ConditionalModel, t: int, states: Array, rows: Array) -> Model:
    """A model of one step for each path, from its state (paths, n) and its past (paths, rows, p)."""
    stacks = stacked([model._coefficients(t, past) for past in rows], (len(rows), 1))
    try:
        return Model(**stacks, prior=Gaussian(states, 0))
    except ValueError as error:
        raise ValueError(f"step({t}, past): {error}") from None


@serves(drawing.simulate, ConditionalModel)
def _simulate(model: ConditionalModel, steps: int, size: Size, rng: Any, u: Any, **options: Any) -> Any:
    steps, shape, rng = whole_number("steps", steps), drawing.read_size(size), np.random.default_rng(rng)
    first, paths = model._first(), math.prod(shape)
    start = Model(**_without_inputs(first), prior=model.prior)
    if start._layout.series is not None:
        raise ValueError("a ConditionalModel simulates from one prior, with no series axis: use size= for more paths")
    state, row = (drawn[:, 0] for drawn in drawing.simulate(start, 1, paths, rng))
    inputs = read_inputs(u, first, steps)
    states, rows = (np.empty((paths, steps, like.shape[-1]), like.dtype) for like in (state, row))
    for t in range(steps if paths else 0):
        linear = _next_rows(model, t, state, rows[:, :t])
        moved, seen = drawing.simulate(linear, 2, rng=rng, u=_twice(inputs, t), **options)
        if np.iscomplexobj(seen) and not np.iscomplexobj(rows):
            states, rows = states.astype(complex), rows.astype(complex)
        states[:, t], rows[:, t], state = state, seen[:, 0], moved[:, 1]
    return states.reshape(shape + states.shape[1:]), rows.reshape(shape + rows.shape[1:])


@serves(forward.forecast, ConditionalModel)
def _forecast(
    model: ConditionalModel,
    y: Any,
    steps: int,
    u: Any,
    of: Target,
    cov: Covariances,
    draws: int,
    rng: Any,
    **options: Any,
) -> Estimate:
    data, steps = model._read(y), whole_number("steps", steps)
    check_choice("cov", cov, COV_CHOICES)
    linear = model._along(data, 1)
    inputs = read_inputs(u, model._first(linear.n_outputs), data.steps + steps)
    so_far = None if inputs is None else np.resize(inputs, (data.steps + 1, inputs.shape[1]))
    start: Any = forward.forecast(linear, data, 1, u=so_far, of="state", **options)
    future, now = (
        None if inputs is None else inputs[data.steps :],
        Moments(start.mean[..., 0, :], start.cov[..., 0, :, :]),
    )
    found = forecast_from(model, data.steps, data.padded(), now, steps, future, of, cov, draws, rng)
    return Estimate(*found, start.loglike, Origin(linear, data, of, data.steps))


def forecast_from(
    model: ConditionalModel,
    first: int,
    pasts: Array,
    start: Any,
    steps: int,
    inputs: Array | None,
    of: Target,
    cov: Covariances,
    draws: int,
    rng: Any,
) -> tuple[Array, Array | None, Array | None]:
    """The means, covariances and variances, from the moments `start` of the state at step `first`. The default seed is
    fixed, so that a forecast is the same each time."""
    draws, rng, n = (
        whole_number("draws", draws, 2),
        np.random.default_rng(0 if rng is None else rng),
        start.mean.shape[-1],
    )
    if not np.isfinite(start.mean).all():
        raise ValueError("the data do not yet determine every flat state, so the future cannot be simulated")
    priors = zip(start.mean.reshape(-1, n), start.cov.reshape(-1, n, n), strict=True)
    found = [
        _forecast_one(model, first, past, Gaussian(*prior), steps, inputs, of, draws, rng)
        for past, prior in zip(pasts, priors, strict=True)
    ]
    mean, full = (np.stack(part) if start.mean.ndim > 1 else part[0] for part in zip(*found, strict=True))
    return mean, *as_asked(full, cov)


def _forecast_one(
    model: ConditionalModel,
    first: int,
    past: Array,
    prior: Gaussian,
    steps: int,
    inputs: Array | None,
    of: Target,
    draws: int,
    rng: Any,
) -> tuple[Array, Array]:
    past = past[model._remembered(len(past))]
    known, p = past.shape
    start = Model(**_without_inputs(model._coefficients(first, past)), prior=prior)
    state = drawing.simulate(start, 1, draws, rng)[0][:, 0]
    rows = np.pad(past.astype(state.dtype), ((0, steps), (0, 0)))[None].repeat(draws, 0)
    gap, means, covs, shared = np.full((1, p), np.nan), [], [], True
    for t in range(steps):
        linear, u = _next_rows(model, first + t, state, rows[:, : known + t]), _twice(inputs, t)
        arrays = {name: array for name in AXES if (array := getattr(linear, name)) is not None}
        shared = shared and all((array == array[0]).all() for array in arrays.values())
        if shared:  # every path has met the same coefficients, so the distribution is still Gaussian
            exact = linear.replace(**{name: array[0, 0] for name, array in arrays.items()}, prior=prior)
            later: Any = forward.forecast(exact, gap, 1, u=u, of="state")
            prior = Gaussian(later.mean[0], later.cov[0])
        parts: Any = forward.predict(exact if shared else linear, gap[None], u=None if u is None else u[:1], of=of)
        deviations = parts.mean[:, 0] - parts.mean.mean((0, 1))
        means.append(parts.mean.mean((0, 1)))
        covs.append(parts.cov.mean((0, 1)) + deviations.T @ deviations.conj() / max(1, len(deviations) - 1))
        moved, seen = drawing.simulate(linear, 2, rng=rng, u=u)
        rows[:, known + t], state = seen[:, 0], moved[:, 1]
    size = start.n_states if of in ("state", "process_noise") else p
    return np.reshape(means, (steps, size)), np.reshape(covs, (steps, size, size))


def _without_inputs(coefficients: Coefficients) -> dict[str, Any]:
    return {name: array for name, array in coefficients.items() if not name.endswith("input")}


def read_inputs(u: Any, first: Coefficients, steps: int) -> Array | None:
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
