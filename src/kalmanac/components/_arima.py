"""ARIMA models, with signs as in R:  (1 - ar B - ...)(1 - B)^d (y - mean) = (1 + ma B + ...) noise.

The states are the past values that undo the differences, which are flat, and then the ARMA part a. Its transition has
ar as its first column, and then a shift. In the observer form a[0] is the differenced series, and the noise enters by
(1, ma). In the innovation form of Liptser and Shiryaev and of Turin, a[0] is its prediction: the noise is the
observation's, and it enters the next state by ar + ma.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array, as_reals, check_choice, whole_number
from .._core._native import arma_stationary_covs
from .._learning.likelihood.parameters import Between, Parameter, Real, Stable
from .._model.covariance import semidefinite
from .._stored import stored
from ._block import ONE, Block, Entry, Slot, Values, checked_size, fixed_number, variance_slot
from ._sum import Components

AUTOREGRESSIVE, MOVING_AVERAGE = Stable(1, Between(-1, 1)), Stable(-1, Between(-1, 1, reachable=True))
RANDOM_STARTS = 14
# A stationary variance this many times the noise's is mostly rounding, so a search does not go there.
MOST_INFLATION = 1e13
# Rounding that grows less than this leaves a covariance semidefinite, as far as any check can tell.
HARMLESS_GROWTH = 1e5
MOST_DIFFERENCES = 50


def _multiplied(short: Array | None, seasonal: Array | None, period: int, sign: int, size: int, like: Array) -> Array:
    """The first `size` terms after the 1 of (1 + sign short(B)) (1 + sign seasonal(B^period)), times sign."""
    terms = np.zeros((*like.shape[:-1], size + 1), like.dtype)
    order = 0 if short is None else short.shape[-1]
    if order:
        terms[..., :order] = short
    for k in range(0 if seasonal is None else seasonal.shape[-1]):
        weight, lag = np.asarray(seasonal)[..., k, None], (k + 1) * period
        terms[..., lag - 1 : lag] += weight
        if order:
            terms[..., lag : lag + order] += sign * weight * short
    return terms[..., :size]


def _stationary_cov(ar: Array, shock: Array) -> Array:
    """For noise of variance 1. NaN where there is none."""
    n = ar.shape[-1]
    covs, growths = arma_stationary_covs(*(np.ascontiguousarray(terms.reshape(-1, n)) for terms in (ar, shock)))
    if np.iscomplexobj(covs):  # a step of the search
        covs[~((covs[:, 0, 0].real >= 0) & (covs[:, 0, 0].real < MOST_INFLATION))] = np.nan
    elif (doubtful := growths > HARMLESS_GROWTH).any():
        repaired = semidefinite(covs[doubtful])
        covs[doubtful] = (repaired + repaired.swapaxes(1, 2)) / 2
    return covs.reshape(*ar.shape, n)


def _regress(values: Array, columns: list[tuple[Array, int]]) -> tuple[Array, Array]:
    """On some series, each at a lag: the weights and the errors."""
    design = np.zeros((len(columns), len(values)))
    for row, (source, lag) in zip(design, columns, strict=True):
        row[lag:] = source[: max(0, len(values) - lag)]
    gram = design @ design.T
    weights = np.linalg.solve(gram + (1e-9 * gram.trace() + 1e-300) * np.eye(len(gram)), design @ values)
    return weights, values - weights @ design


@stored("arima block")
class Arima(Block):
    def __init__(
        self, orders: dict[str, int], differences: Array, period: int, fixed: dict[str, Any], form: str
    ) -> None:
        self.is_innovation = form == "innovation"
        self.name, self.orders, self.differences, self.period = "arima", orders, differences, period
        self.slots = {
            name: Slot(Parameter(transform, (order,)), _fixed_polynomial(name, fixed[name], order, transform))
            for name, order in orders.items()
            if (transform := AUTOREGRESSIVE if name.endswith("ar") else MOVING_AVERAGE)
            and (order or fixed[name] is not None)
        }
        if fixed["mean"] is not False:
            value = None if fixed["mean"] is True else fixed_number("mean", fixed["mean"], -np.inf, np.inf)
            self.slots["mean"] = Slot(Parameter(Real()), value)
        self.slots["arima_var"] = variance_slot("var", fixed["var"], 0.01, 1)
        lags = self.lags = len(differences) - 1
        ar_lags, ma_lags = (orders[kind] + period * orders[f"seasonal_{kind}"] for kind in ("ar", "ma"))
        size = self.size = max(1, ar_lags, ma_lags + (not self.is_innovation))
        self.labels = (*(f"arima_lag{k + 1}" for k in range(lags)), "arima", *(f"arima_{k}" for k in range(1, size)))
        self.observation, self.flat = (
            np.r_[-differences[1:], 1, np.zeros(size - 1)],
            1.0 * (np.arange(lags + size) < lags),
        )
        self.transition = np.zeros((lags + size, lags + size))
        self.transition[:lags, :lags], self.transition[lags:, lags:] = np.eye(lags, k=-1), np.eye(size, k=1)
        self.transition[: min(lags, 1)] = self.observation
        p, q = orders["ar"] + orders["seasonal_ar"], orders["ma"] + orders["seasonal_ma"]
        self.ruggedness, self.needs_climbing = (2 + 3 * min(p + q, 4) if p and q else 1 + min(q, 3)), True

    def entries(self, values: Values) -> Iterator[Entry]:
        var, own = values["arima_var"], slice(self.lags, self.lags + self.size)
        ar = _multiplied(values.get("ar"), values.get("seasonal_ar"), self.period, -1, self.size, var)
        ma = _multiplied(values.get("ma"), values.get("seasonal_ma"), self.period, 1, self.size, var)
        shock = ar + ma if self.is_innovation else np.concatenate([np.ones_like(var), ma[..., :-1]], -1)
        if "ar" in values or "seasonal_ar" in values:
            yield "transition", (own, slice(self.lags, self.lags + 1)), ar[..., None]
        gain, moved = shock[..., None], own
        if self.is_innovation:  # the latest lag is the observation itself, noise and all
            of_lags = np.broadcast_to(np.arange(self.lags) == 0, (*var.shape[:-1], self.lags))
            gain, moved = np.concatenate([of_lags, shock], -1)[..., None], slice(0, own.stop)
            yield "obs_cov", (ONE, ONE), var[..., None]
            yield "cross_cov", (moved, ONE), var[..., None] * gain
        yield "process_cov", (moved, moved), var[..., None] * (gain * gain.swapaxes(-1, -2))
        yield "prior_cov", (own, own), var[..., None] * _stationary_cov(ar, shock)
        if "mean" in values:
            yield "obs_offset", (ONE,), values["mean"]

    def _differenced(self, series: Array) -> tuple[Array, Array]:
        """The differences about their mean, with zeros for gaps, and the errors of a long autoregression on them."""
        values = np.convolve(series, self.differences, "valid") if len(series) > self.lags else series[:0]
        seen = np.isfinite(values)
        values = np.where(seen, values - values[seen].sum() / max(1, seen.sum()), 0)
        return values, _regress(values, [(values, lag + 1) for lag in range(min(self.size + 12, len(values) // 4))])[1]

    def orders_within(self, alone: bool) -> list[tuple[int, ...]]:
        if alone and not self.orders["ma"] + self.orders["seasonal_ma"]:  # an autoregression has one summit
            return [tuple(self.orders.values())]
        choices = [
            range(order, -1, -1) if self._fixed(name) is None else [order] for name, order in self.orders.items()
        ]
        return [orders for orders in itertools.islice(itertools.product(*choices), 10_000) if any(orders) or not alone]

    def of_orders(self, orders: tuple[int, ...]) -> Block:
        mean = "mean" in self.slots and (True if self._fixed("mean") is None else self._fixed("mean"))
        fixed = {name: self._fixed(name) for name in self.orders} | {"mean": mean, "var": self._fixed("arima_var")}
        form = "innovation" if self.is_innovation else "observer"
        return Arima(dict(zip(self.orders, orders, strict=True)), self.differences, self.period, fixed, form)

    def _fixed(self, name: str) -> Any:
        return self.slots[name].fixed if name in self.slots else None

    def is_plainly_needed(self, series: Array, values: Values, errors: Values) -> bool:
        """It predicts the series as well as a long autoregression does, and its last terms are far from zero."""
        if "arima_var" not in values:
            return False
        ma = _multiplied(values.get("ma"), values.get("seasonal_ma"), self.period, 1, self.size, values["arima_var"])
        if np.abs(np.roots([1, *ma])).max(initial=0) ** (2 * (self.size + 12)) * len(series) > 10:
            return False  # no autoregression of that length is a match for it
        least = np.mean(self._differenced(series)[1] ** 2) * (1 + 3 * (self.size + 12) / len(series))
        lasts = [abs(values[name][-1]) > 5 * errors[name][-1] for name in self.orders if name in values]
        return bool(values["arima_var"][0] < least and all(lasts))

    def _regression_starts(self, series: Array) -> list[dict[str, Array]]:
        """Hannan and Rissanen's, which regresses on past values and a long autoregression's errors; and a pure AR."""
        values, errors = self._differenced(series)
        starts = []
        for noise in (errors, 0 * errors):
            terms = [
                (values if name.endswith("ar") else noise, (k + 1) * (self.period if "seasonal" in name else 1))
                for name, order in self.orders.items()
                for k in range(order)
            ]
            weights = np.split(_regress(values, terms)[0], np.cumsum([*self.orders.values()]))
            starts.append(dict(zip(self.orders, weights, strict=False)))
        return starts

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        fitted, rng = [self._regression_starts(own) for own in series], np.random.default_rng(0)
        starts: dict[str, list[Any]] = {"arima_var": [1.0], "mean": [0.0]}
        for name, order in self.orders.items():
            if order:
                drawn = self.slots[name].parameter._transform.value(
                    rng.uniform(-1.3, 1.3, (RANDOM_STARTS, 1, order)), 1
                )
                starts[name] = [*(np.array([own[i][name] for own in fitted]) for i in (0, 1)), *drawn]
        return starts


def _fixed_polynomial(name: str, value: Any, order: int, transform: Stable) -> Array | None:
    if value is None:
        return None
    terms = np.atleast_1d(as_reals(name, value))
    if terms.shape != (order,) or not np.isfinite(terms).all():
        raise ValueError(f"{name} must have {order} finite terms, as its order says, not {value!r}")
    transform.check(name, terms)
    return terms


def arima(
    order: tuple[int, int, int],
    seasonal: tuple[int, int, int, int] | None = None,
    mean: bool | float = False,
    *,
    ar: Any = None,
    ma: Any = None,
    seasonal_ar: Any = None,
    seasonal_ma: Any = None,
    var: float | None = None,
    form: str = "observer",
    name: str | None = None,
) -> Components:
    """An ARIMA process, with signs as in R. What is learned is stationary and invertible.

    Parameters
    ----------
    order : (p, d, q)
        The numbers of autoregressive terms, differences and moving-average terms.
    seasonal : (P, D, Q, period), optional
        The same at multiples of the period.
    mean : bool or float
        True learns ``mean``, and a number fixes it. A differenced series has none; for a drift, regress on time.
    ar, ma, seasonal_ar, seasonal_ma : array_like, optional
        Fix the parameters of those names.
    var : float, optional
        ``arima_var``, the variance of the noise.
    form : {"observer", "innovation"}
        Both are the same process. The first state of the ARMA part is the (differenced) series itself, or else its
        one-step prediction, with the noise on the observation: the form of Liptser and Shiryaev, and of Turin.
    name : str, optional

    Returns
    -------
    Components
    """
    check_choice("form", form, ("observer", "innovation"))
    if np.shape(order) != (3,) or (seasonal is not None and np.shape(seasonal) != (4,)):
        raise ValueError(f"order must be (p, d, q) and seasonal (P, D, Q, period), not {order!r} and {seasonal!r}")
    p, d, q, big_p, big_d, big_q = (whole_number("an order", n) for n in (*order, *(seasonal or (0, 0, 0))[:3]))
    period = 2 if seasonal is None or not big_p + big_d + big_q else whole_number("the seasonal period", seasonal[3], 2)
    mean = bool(mean) if isinstance(mean, bool | np.bool_) else mean
    if mean is not False and d + big_d:
        raise ValueError("a differenced series has no mean; for a drift add regression(np.arange(len(y)))")
    size = d + period * big_d + max(p + period * big_p, q + period * big_q)
    checked_size(f"arima({order}, {seasonal})", size, "for a long season add seasonal(period, harmonics=...)")
    if d + big_d > MOST_DIFFERENCES:
        raise ValueError(f"{d + big_d} differences would leave nothing but rounding; the limit is {MOST_DIFFERENCES}")
    differences = np.ones(1)
    for lag in [1] * d + [period] * big_d:
        differences = np.convolve(differences, np.r_[1, np.zeros(lag - 1), -1])
    orders = {"ar": p, "ma": q, "seasonal_ar": big_p, "seasonal_ma": big_q}
    fixed = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma, "mean": mean, "var": var}
    return Components._of(Arima(orders, differences, period, fixed, form), name)
