"""A filter for each component. By Bayes' rule, its weight is its prior weight times its likelihood."""

from collections.abc import Iterable

import numpy as np

from ..._arrays import Array
from ..._memory import allocate
from ..._verbs.estimate import Estimate
from ..chances import from_logarithms
from ..results import ListedParts, MixtureEstimate


def _weighted(weights: Array, values: Array) -> Array:
    """A component with no weight has no say, even if its values are not finite."""
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    with np.errstate(invalid="ignore"):
        return np.where(weights > 0, weights * values, 0)


def combine(estimates: Iterable[Estimate], log_weights: Array, loglike: float | Array) -> MixtureEstimate:
    """From the components' estimates, one at a time, and their log weights (..., T or 1, K)."""
    weights, count = from_logarithms(log_weights)[0], log_weights.shape[-1]
    sums: dict[str, Array] = {}
    for k, own in enumerate(estimates):
        if k == 0:
            shape = (*own.mean.shape[:-1], count, own.mean.shape[-1])
            weights = np.broadcast_to(weights, shape[:-1])
            means, spreads = allocate({"means": shape, "variances": shape}).values()
            means = means.astype(own.mean.dtype, copy=False)
        means[..., k, :], spreads[..., k, :] = own.mean, 0 if own.var is None else own.var
        for name in ("cov", "_var", "lag_one_cov"):
            if (moments := getattr(own, name)) is not None:
                rows = moments.shape[own.mean.ndim - 2]
                sums[name] = sums.get(name, 0) + _weighted(weights[..., :rows, k], moments)
    heaviest = np.take_along_axis(means, weights.argmax(-1)[..., None, None], -2)
    means[weights == 0], spreads[weights == 0] = np.broadcast_to(heaviest, shape)[weights == 0], 0
    mean = heaviest[..., 0, :] + _weighted(weights, means - heaviest).sum(-2)
    apart = np.nan_to_num(means - mean[..., None, :]) * np.sqrt(weights)[..., None]
    if "cov" in sums:
        spread = apart.swapaxes(-1, -2) @ apart.conj()
        sums["cov"] += (spread + spread.swapaxes(-1, -2).conj()) / 2
    if "_var" in sums:
        sums["_var"] += (np.abs(apart) ** 2).sum(-2)
    parts = ListedParts(weights, means, spreads)
    result = MixtureEstimate(mean, sums.get("cov"), sums.get("_var"), loglike, own._origin, parts)
    if "lag_one_cov" in sums:
        result.lag_one_cov = sums["lag_one_cov"] + apart[..., 1:, :, :].swapaxes(-1, -2) @ apart[..., :-1, :, :].conj()
    return result


def highest_point(log_weights: Array, means: Array, covs: Array) -> Array | int:
    """The mode of a mixture; or if some of its Gaussians are singular, the number of the one with the highest peak."""
    half = 1 if np.iscomplexobj(means) else 0.5
    if not np.isfinite(covs).all():
        return int(np.argmax(log_weights))
    scale = np.sqrt(np.abs(np.diagonal(covs, axis1=1, axis2=2)).max(0))
    scale[scale == 0] = 1
    covs, means = covs / scale / scale[:, None], means / scale
    sizes = np.linalg.eigvalsh(covs)
    counts = sizes > 1e-13 * sizes[:, -1:]
    peaks = log_weights - half * np.log(np.where(counts, sizes, 1)).sum(1)
    if not counts.all():
        return int(np.lexsort((-peaks, counts.sum(1), np.isinf(peaks)))[0])
    precisions, points = np.linalg.inv(covs), means
    for _ in range(10_000):  # each round climbs, from every component's mean at once
        apart = means - points[:, None]
        pulls = np.einsum("kij,skj->ski", precisions, apart)
        shares, heights = from_logarithms(peaks - half * (apart.conj() * pulls).sum(-1).real)
        moves = np.linalg.solve(np.tensordot(shares, precisions, 1), (shares[..., None] * pulls).sum(1)[..., None])
        points = points + moves[..., 0]
        if (np.abs(moves[..., 0]) <= 1e-12 + 4e-16 * np.abs(points)).all():
            break
    return points[np.argmax(heights)] * scale
