"""The verbs on a model with a Mixture prior."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._data.data import Data, read_data
from ..._model.prior import Gaussian
from ..._verbs import drawing, forward, smoothing
from ..._verbs.kinds import serves
from ..._verbs.options import Size
from ..._verbs.problem import Problem
from ..chances import from_logarithms
from ..results import MixtureEstimate
from .model import MixtureModel
from .separate import combine, highest_point
from .shared import Shared, share

Options = dict[str, Any]
HOW_TO_RUN = ("u", "precision", "threads")


def _share(model: MixtureModel, y: Any, options: Options, ahead: int = 0) -> Shared | None:
    if model._shifted is None or options.get("lag_one") or options.get("method") is not None:
        return None
    return share(model._shifted, Problem(model._first, y, options["u"], ahead), options["precision"])


def _side_by_side(values: list[Any]) -> Array:
    return np.stack(np.broadcast_arrays(*values), -1)


def _log_weights(model: MixtureModel, y: Any, options: Options, per_step: bool = False) -> Array:
    """Given all the data (..., K), or else given none and then each row more (..., 1 + T, K)."""
    how = {name: options[name] for name in HOW_TO_RUN}
    found = _side_by_side([forward.loglike(one, y, per_step, **how) for one in model._components])
    if per_step:
        found = np.insert(found, 0, 0, axis=-2).cumsum(-2)
    return found + model._log_weights


def _total(log_weights: Array) -> float | Array:
    total = from_logarithms(log_weights)[1]
    return total if total.ndim else float(total)


def _separately(
    model: MixtureModel, verb: Callable[..., Any], y: Any, options: Options, seen: Callable[[int], Any] | None = None
) -> MixtureEstimate:
    """`seen(T)` is how many rows each row of the estimate is given. The default is all of them."""
    y = read_data(y, model.n_outputs)
    estimates = (verb(one, y, **options) for one in model._components)
    if seen is not None:
        growing = _log_weights(model, y, options, per_step=True)
        return combine(estimates, growing[..., seen(y.steps), :], _total(growing[..., -1, :]))
    found = [verb(one, y, **options | {"cov": None}).loglike for one in model._components]
    final = _side_by_side(found) + model._log_weights
    return combine(estimates, final[..., None, :], _total(final))


def _estimate(shared: Shared, verb: str, options: Options) -> MixtureEstimate:
    return shared.estimate(verb, options["of"], options["cov"], options["threads"])


@serves(forward.loglike, MixtureModel)
def loglike(model: MixtureModel, y: Any, per_step: bool, **options: Any) -> float | Array:
    if not per_step:
        shared = _share(model, y, options)
        return shared.loglike(options["threads"]) if shared else _total(_log_weights(model, y, options))
    totals = from_logarithms(_log_weights(model, y, options, per_step=True))[1]
    return totals[..., 1:] - np.where(np.isinf(totals), 0, totals)[..., :-1]


@serves(forward.predict, MixtureModel)
def predict(model: MixtureModel, y: Any, **options: Any) -> MixtureEstimate:
    if shared := _share(model, y, options):
        return _estimate(shared, "predict", options)
    return _separately(model, forward.predict, y, options, np.arange)


@serves(forward.filter, MixtureModel)
def filter(model: MixtureModel, y: Any, **options: Any) -> MixtureEstimate:
    if shared := _share(model, y, options):
        return _estimate(shared, "filter", options)
    return _separately(model, forward.filter, y, options, lambda steps: 1 + np.arange(steps))


@serves(forward.forecast, MixtureModel)
def forecast(model: MixtureModel, y: Any, steps: int, **options: Any) -> MixtureEstimate:
    if shared := _share(model, y, options, whole_number("steps", steps)):
        return _estimate(shared, "forecast", options)
    return _separately(model, forward.forecast, y, options | {"steps": steps})


@serves(smoothing.smooth, MixtureModel)
def smooth(model: MixtureModel, y: Any, lag: int | None, **options: Any) -> MixtureEstimate:
    if lag is not None:
        later = 1 + min(whole_number("lag", lag), 1 << 60)
        options["lag"] = lag
        return _separately(model, smoothing.smooth, y, options, lambda T: (later + np.arange(T)).clip(max=T))
    if shared := _share(model, y, options):
        return _estimate(shared, "smooth", options)
    return _separately(model, smoothing.smooth, y, options)


@serves(smoothing.impute, MixtureModel)
def impute(model: MixtureModel, y: Any, **options: Any) -> MixtureEstimate:
    return smooth(model, y, None, of="observation", **options)


@serves(smoothing.fixed_point, MixtureModel)
def fixed_point(model: MixtureModel, y: Any, at: int, **options: Any) -> MixtureEstimate:
    lean: Options = options | {"cov": None}
    rows = smoothing.fixed_point(model._first, y, at, **lean).mean.shape[-2]
    whole = data = read_data(y, model.n_outputs)
    if at >= data.steps:  # the coefficients and inputs reach that far
        gaps = ((0, 0), (0, at + 1 - data.steps), (0, 0))
        whole = Data(np.pad(data.padded() + 0.0, gaps, constant_values=np.nan), data.count)
    growing = _log_weights(model, whole, options, per_step=True)[..., : data.steps + 1, :]
    estimates = (smoothing.fixed_point(one, data, at, **options) for one in model._components)
    return combine(estimates, growing[..., -rows:, :], _total(growing[..., -1, :]))


@serves(smoothing.bridge, MixtureModel)
def bridge(model: MixtureModel, y: Any, end: Any, **options: Any) -> MixtureEstimate:
    return _separately(model, smoothing.bridge, y, options | {"end": end})


@serves(smoothing.backward, MixtureModel)
def backward(model: MixtureModel, y: Any, **options: Any) -> smoothing.Information:
    return smoothing.backward(model._first, y, **options)


@serves(smoothing.viterbi, MixtureModel)
def viterbi(model: MixtureModel, y: Any, **options: Any) -> Array:
    """Given x[0] the path is Gaussian, with the same peak whatever x[0] is. So the best path starts at its mode."""
    log_weights, n = _log_weights(model, y, options), model.n_states
    firsts = [smoothing.smooth(one, y, **options) for one in model._components]
    paths = np.stack(np.broadcast_arrays(*(own.mean for own in firsts)), -3)
    if not paths.shape[-2]:
        return paths[..., 0, :, :]
    covs = np.stack(np.broadcast_arrays(*(np.asarray(own.cov)[..., 0, :, :] for own in firsts)), -3)
    places = list(np.ndindex(log_weights.shape[:-1]))
    modes = [highest_point(log_weights[at], paths[at][:, 0], covs[at]) for at in places]
    starts = np.reshape([np.zeros(n) if isinstance(mode, int) else mode for mode in modes], (*paths.shape[:-3], n))
    best = smoothing.viterbi(model._first.replace(prior=Gaussian(starts, 0)), y, **options)
    for at, mode in zip(places, modes, strict=True):
        best[at] = paths[at][mode] if isinstance(mode, int) else best[at]
    return best


def _drawn_from(
    model: MixtureModel, log_weights: Array, size: Any, rng: Any, draw: Callable[..., tuple[Array, ...]]
) -> list[Array]:
    """Each draw of each series picks a component. `draw(component, count, rng)` gives arrays (count, ..., T, q)."""
    shape, rng = drawing.read_size(size), np.random.default_rng(rng)
    picks = (log_weights + rng.gumbel(size=(math.prod(shape), *log_weights.shape))).argmax(-1)
    results: list[Array] = []
    for k in np.unique(picks) if picks.size else [0]:
        rows = (picks == k).any(tuple(range(1, picks.ndim)))
        found = draw(model._components[k], int(rows.sum()), rng)
        results = results or [np.empty((*picks.shape, *own.shape[-2:]), own.dtype) for own in found]
        for result, own in zip(results, found, strict=True):
            own = own if own.ndim == result.ndim else own[:, None]
            result[rows] = np.where((picks[rows] == k)[..., None, None], own, result[rows])
    return [result.reshape(shape + result.shape[1:]) for result in results]


@serves(drawing.sample, MixtureModel)
def sample(model: MixtureModel, y: Any, size: Size, rng: Any, **options: Any) -> Array:
    def draw(one: Any, count: int, rng: Any) -> tuple[Array]:
        return (drawing.sample(one, y, count, rng, **options),)

    return _drawn_from(model, _log_weights(model, y, options), size, rng, draw)[0]


@serves(drawing.simulate, MixtureModel)
def simulate(model: MixtureModel, steps: int, size: Size, rng: Any, **options: Any) -> tuple[Array, ...]:
    def draw(one: Any, count: int, rng: Any) -> tuple[Array, Array]:
        return drawing.simulate(one, steps, count, rng, **options)

    gaps = np.full((whole_number("steps", steps), model.n_outputs), np.nan)
    return tuple(_drawn_from(model, _log_weights(model, gaps, options), size, rng, draw))
