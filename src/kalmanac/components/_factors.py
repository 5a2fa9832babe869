"""Dynamic factors:  y = mean + loadings f + errors, where f is an autoregression with standard white noise.

A quarterly column is Mariano and Murasawa's (2003) sum of the last five months of such a series.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, whole_number
from .._learning.likelihood.parameters import Between, Parameter, Pattern, Positive, Real
from .._stored import stored
from .._verbs.plotting import position_of
from ._block import Block, Entry, Slot, Values, checked_size
from ._matrices import StableMatrices, companion, regress_on_lags, stationary_covs
from ._varma import mean_slots

QUARTER = np.array([1.0, 2, 3, 2, 1])


def _is_quarterly(quarterly: Sequence[Hashable], outputs: Sequence[Hashable] | None) -> Array:
    """(p,)"""
    found = np.zeros(1 if outputs is None else len(outputs), bool)
    found[[position_of("column of y, for quarterly=,", own, outputs) for own in quarterly if outputs]] = True
    return found


def principal_factors(series: Array, count: int, is_quarterly: Array) -> tuple[Array, Array, Array]:
    """Of a standardised series (T, p): factors (T, count) of variance 1, the loadings (p, count), and what is left."""
    from scipy.linalg import eigh

    seen, cells = ~np.isnan(series), np.nan_to_num(series)
    own = cells[:, ~is_quarterly] if (~is_quarterly).sum() >= count else cells
    gram = own.T @ own if own.shape[1] < len(own) else own @ own.T
    axes = eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1][:, ::-1]
    paths = own @ axes if own.shape[1] < len(own) else axes
    paths /= np.sqrt(np.mean(paths**2, 0)).clip(1e-12)
    loadings, left = np.zeros((len(is_quarterly), count)), series.copy()
    for columns, weights in ((~is_quarterly, [1]), (is_quarterly, QUARTER)):
        sums = np.column_stack([np.convolve(path, weights)[: len(path)] for path in paths.T])
        grams = (seen[:, columns].T @ (sums[:, :, None] * sums[:, None]).reshape(len(sums), -1)).reshape(
            -1, count, count
        )
        loadings[columns] = np.linalg.solve(grams + 0.01 * np.eye(count), (cells[:, columns].T @ sums)[..., None])[
            ..., 0
        ]
        left[:, columns] -= sums @ loadings[columns].T
    return paths, loadings, left


@stored("factors block")
class Factors(Block):
    is_joint = True

    def __init__(
        self,
        count: int,
        order: int,
        quarterly: Sequence[Hashable],
        mean: bool,
        outputs: Sequence[Hashable] | None = None,
        lags: int = 1,
    ) -> None:
        self.name, self.quarterly, self.is_quarterly = "factors", tuple(quarterly), _is_quarterly(quarterly, outputs)
        self.count, self.order, self.outputs = (
            whole_number("count", count, 1),
            whole_number("order", order),
            len(self.is_quarterly),
        )
        if outputs is not None and count > len(outputs):
            raise ValueError(f"y has {len(outputs)} columns, too few for {count} factors")
        self.lags = max(order, lags, len(QUARTER) * bool(quarterly))
        n = checked_size("factors", count * self.lags, "take fewer")
        self.slots = {"factors_ar": Slot(Parameter(StableMatrices(count), (order, count, count)))} if order else {}
        self.slots |= mean_slots(mean, self.outputs)
        self.free_loadings(np.tri(self.outputs, count, dtype=bool))  # any rotation of the factors would fit as well
        self.labels = tuple(f"factor{i + 1}" + f"_lag{k}" * bool(k) for k in range(self.lags) for i in range(count))
        self.transition, self.observation, self.flat = np.eye(n, k=-count), np.zeros((self.outputs, n)), np.zeros(n)

    def free_loadings(self, is_free: Any) -> None:
        """The others are zero."""
        pattern = Pattern.where(np.broadcast_to(is_free, (self.outputs, self.count)))
        self.slots = self.slots | {
            "loadings": Slot(Parameter(Real(), (self.outputs, self.count), _pattern=pattern), is_for_each_output=True)
        }

    def arguments(self) -> dict[str, Any]:
        return {"count": self.count, "order": self.order, "quarterly": self.quarterly, "mean": "mean" in self.slots}

    def widened(self, outputs: Sequence[Hashable]) -> Block:
        return Factors(**self.arguments(), outputs=outputs)

    def entries(self, values: Values) -> Iterator[Entry]:
        r, n, loadings = self.count, len(self.labels), values["loadings"]
        leading, own, every = loadings.shape[:-1], slice(0, r), slice(0, n)
        weights = np.where(
            self.is_quarterly[:, None], np.r_[QUARTER, np.zeros(self.lags)][: self.lags], np.eye(1, self.lags)
        )
        weighted = weights[:, :, None] * loadings.reshape(*leading, -1, 1, r)
        yield "observation", (slice(0, self.outputs), every), weighted.reshape(*leading, -1, n)
        transition = companion(
            values.get("factors_ar", loadings[..., :0]).reshape(*leading, self.order, r, r), self.lags
        )
        noise = np.zeros_like(transition) + np.diag(np.arange(n) < r)
        yield "transition", (own, every), transition[..., :r, :]
        yield "process_cov", (own, own), noise[..., :r, :r]
        yield "prior_cov", (every, every), stationary_covs(transition, noise)
        if "mean" in values:
            yield "obs_offset", (slice(0, self.outputs),), values["mean"]

    def conventional(self, values: Values) -> Values:
        turn, triangle = np.linalg.qr(values["loadings"][: self.count].T)
        turn = turn * np.where(np.diag(triangle) < 0, -1, 1)
        turned = {"factors_ar": turn.T @ values["factors_ar"] @ turn} if self.order else {}
        return turned | {"loadings": values["loadings"] @ turn}

    def joint_starts(self, series: Array, scales: Array) -> dict[str, tuple[list[Any], Any]]:
        paths, loadings, left = principal_factors(series / scales, self.count, self.is_quarterly)
        terms, errors = regress_on_lags(paths, [(paths, k + 1) for k in range(self.order)])
        root = np.linalg.cholesky(errors.T @ errors / len(errors) + 1e-3 * np.eye(self.count))
        spread = np.sqrt(np.nanmean(left**2, 0).clip(0.05)) * scales
        units = spread[:, None] * np.diag(root) / np.where(self.is_quarterly, 4, 1)[:, None]
        return {
            "factors_ar": ([np.linalg.solve(root, terms @ root)], 1.0),
            "loadings": ([scales[:, None] * loadings @ root], units),
            "mean": ([0 * scales], spread),
        }


@stored("idiosyncratic block")
class Idiosyncratic(Block):
    """Each column's own error. Those that are white and monthly need no state."""

    is_joint = True

    def __init__(
        self,
        count: int,
        is_white: bool,
        quarterly: Sequence[Hashable],
        outputs: Sequence[Hashable] | None = None,
        skipped: int = 0,
    ) -> None:
        """The first `skipped` outputs have none."""
        self.name, self.count, self.is_white, self.quarterly = "idiosyncratic", count, bool(is_white), tuple(quarterly)
        self.is_quarterly = _is_quarterly(quarterly, outputs)
        p = self.outputs = len(self.is_quarterly)
        sizes = np.where(self.is_quarterly, len(QUARTER), not is_white) * (np.arange(p) >= skipped)
        n = checked_size("the errors of these factors", int(sizes.sum()), 'take idiosyncratic="white"')
        self.owners = owners = np.arange(p).repeat(sizes)
        self.lags = np.arange(n) - (sizes.cumsum() - sizes)[owners]
        self.labels = tuple(
            f"idiosyncratic_{(outputs or [0])[int(i)]}" + f"_lag{k}" * bool(k)
            for i, k in zip(owners, self.lags, strict=True)
        )
        pattern = Pattern.where(np.arange(p) >= skipped)
        transforms = {"idiosyncratic_var": Positive()} | ({} if is_white else {"idiosyncratic_ar": Between(-1.0, 1.0)})
        self.slots = {
            name: Slot(Parameter(own, (p,), _pattern=pattern), is_for_each_output=True)
            for name, own in transforms.items()
        }
        self.transition, self.flat = np.eye(n, k=-1) * (self.lags > 0)[:, None], np.zeros(n)
        self.observation = (np.arange(p)[:, None] == owners) * QUARTER[self.lags]

    def arguments(self) -> dict[str, Any]:
        return {"count": self.count, "is_white": self.is_white, "quarterly": self.quarterly}

    def widened(self, outputs: Sequence[Hashable]) -> Block:
        return Idiosyncratic(**self.arguments(), outputs=outputs)

    def entries(self, values: Values) -> Iterator[Entry]:
        var, owners = values["idiosyncratic_var"], np.asarray(self.owners)
        if self.is_white:
            yield "obs_cov", (slice(0, self.outputs),) * 2, var[..., None] * np.diag(~self.is_quarterly)
        if not len(owners):
            return
        every, newest = (slice(0, len(owners)),) * 2, np.diag(self.lags == 0)
        var, ar = var[..., owners, None], values.get("idiosyncratic_ar", 0 * var)[..., owners, None]
        yield "process_cov", every, var * newest
        if not self.is_white:
            yield "transition", every, ar * newest
        covs, prior = var / (1 - ar * ar), 0
        for lag in range(self.lags.max() + 1):
            prior, covs = (
                prior + covs * ((owners[:, None] == owners) & (np.abs(self.lags[:, None] - self.lags) == lag)),
                covs * ar,
            )
        yield "prior_cov", every, np.asarray(prior)

    def joint_starts(self, series: Array, scales: Array) -> dict[str, tuple[list[Any], Any]]:
        left = principal_factors(series / scales, self.count, self.is_quarterly)[2]
        var, left = (
            np.nanmean(left**2, 0).clip(0.05) * scales**2 / np.where(self.is_quarterly, QUARTER @ QUARTER, 1),
            np.nan_to_num(left),
        )
        ar = ((left[1:] * left[:-1]).sum(0) / (left**2).sum(0).clip(1e-300)).clip(-0.9, 0.9) * (not self.is_white)
        return {"idiosyncratic_var": ([var * (1 - ar**2)], 0.03 * var * (1 - ar**2)), "idiosyncratic_ar": ([ar], 1.0)}
