"""ARIMA models, with signs as in R:  (1 - ar B - ...)(1 - B)^d (y - mean) = (1 + ma B + ...) noise.

The states are the past values that undo the differences, which are flat, and then the ARMA part a. Its transition has
ar as its first column, and then a shift. In the observer form a[0] is the differenced series, and the noise enters by
(1, ma). In the innovation form of Liptser and Shiryaev and of Turin, a[0] is its prediction: the noise is the
observation's, and it enters the next state by ar + ma.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._arrays import Array
from .._core._native import arma_stationary_covs
from .._learning.likelihood.parameters import Between, Parameter, Pattern, Plain, Real, Stable
from .._model.covariance import semidefinite
from .._model.stationary import solve_lyapunov
from .._stored import stored
from ._block import ONE, Block, Entry, Slot, Values, checked_size, fixed_number, variance_slot
from ._matrices import regress_on_lags

AUTOREGRESSIVE, MOVING_AVERAGE = Stable(1, Between(-1, 1)), Stable(-1, Between(-1, 1, reachable=True))
CONSTANT = Parameter(Real())
RANDOM_STARTS = 14
# A stationary variance this many times the noise's is mostly rounding, so a search does not go there.
MOST_INFLATION = 1e13
# Rounding that grows less than this leaves a covariance semidefinite, as far as any check can tell.
HARMLESS_GROWTH = 1e5
MOST_DIFFERENCES = 50


@lru_cache(64)
def _labels(lags: int, size: int) -> tuple[str, ...]:
    return (*(f"arima_lag{k + 1}" for k in range(lags)), "arima", *(f"arima_{k}" for k in range(1, size)))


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


def _circular_cov(ar: Array, shock: Array) -> Array:
    """The same for complex terms (N, n)."""
    n = ar.shape[-1]
    transitions, noise = np.eye(n, k=1) + ar[..., None] * np.eye(1, n), shock[..., None] * shock[:, None].conj()
    return semidefinite(solve_lyapunov(transitions, noise, np.ones((1, n))))


def _regress(values: Array, columns: list[tuple[Array, int]]) -> tuple[Array, Array]:
    weights, errors = regress_on_lags(values[:, None], [(source[:, None], lag) for source, lag in columns])
    return weights.ravel(), errors[:, 0]


def differences_of(d: int, seasonal_d: int, period: int) -> Array:
    """The polynomial (1 - B)^d (1 - B^period)^D."""
    terms, degree = np.zeros(1 + d + period * seasonal_d), 0
    terms[0] = 1
    for lag in [1] * d + [period] * seasonal_d:
        terms[lag : lag + degree + 1] -= terms[: degree + 1].copy()
        degree += lag
    return terms


def _polynomial_slot(name: str, order: int, fixed: Any) -> Slot:
    """Its fixed terms have NaN for those that are free."""
    transform = AUTOREGRESSIVE if name.endswith("ar") else MOVING_AVERAGE
    if fixed is None:
        return Slot(Parameter(transform, (order,)))
    if np.shape(fixed) != (order,) or np.isinf(fixed).any():
        raise ValueError(f"{name} must have {order} finite terms, as its order says, or None for some, not {fixed}")
    if not (is_free := np.isnan(fixed)).any():
        transform.check(name, fixed)
        return Slot(Parameter(transform, (order,)), fixed)
    return Slot(
        Parameter(
            *((transform, (order,)) if is_free.all() else (Plain(), (order,), None, 1.0, Pattern.where(is_free, fixed)))
        )
    )


@stored("arima block")
class Arima(Block):
    is_circular = False  # its values are complex numbers, and not complex steps

    def __init__(
        self, orders: dict[str, int], differences: Array, period: int, fixed: dict[str, Any], form: str
    ) -> None:
        self.is_innovation = form == "innovation"
        self.name, self.orders, self.differences, self.period = "arima", orders, differences, period
        self.slots = {
            name: _polynomial_slot(name, order, fixed.get(name))
            for name, order in orders.items()
            if order or fixed.get(name) is not None
        }
        for name in ("mean", "drift"):
            if (given := fixed.get(name, False)) is not False:
                self.slots[name] = Slot(CONSTANT, None if given is True else fixed_number(name, given, -np.inf, np.inf))
        self.slots["arima_var"] = variance_slot("var", fixed.get("var"), 0.01, 1)
        lags = self.lags = differences.shape[-1] - 1
        ar_lags, ma_lags = (orders[kind] + period * orders[f"seasonal_{kind}"] for kind in ("ar", "ma"))
        size = self.size = checked_size(
            "arima", max(1, ar_lags, ma_lags + (not self.is_innovation)), "take lower orders"
        )
        self.labels, self.flat = _labels(lags, size), 1.0 * (np.arange(lags + size) < lags)
        p, q = orders["ar"] + orders["seasonal_ar"], orders["ma"] + orders["seasonal_ma"]
        self.ruggedness, self.needs_climbing = (2 + 3 * min(p + q, 4) if p and q else 1 + min(q, 3)), True

    @cached_property
    def observation(self) -> Array:  # type: ignore[override]
        return np.concatenate([-self.differences[1:], np.eye(1, self.size)[0]])

    @cached_property
    def transition(self) -> Array:  # type: ignore[override]
        lags, whole = self.lags, np.zeros((self.lags + self.size,) * 2)
        whole[:lags, :lags], whole[lags:, lags:] = np.eye(lags, k=-1), np.eye(self.size, k=1)
        whole[: min(lags, 1)] = self.observation
        return whole

    @property
    def span(self) -> Any:
        """The differences of a line that rises by 1 a step."""
        return -self.differences @ np.arange(self.lags + 1)

    def all_orders(self) -> Array:
        """(p, d, q, P, D, Q, period). The differences have d + D roots at 1, and the degree d + D period."""
        roots, terms = 0, [int(term) for term in self.differences.tolist()]
        while len(terms) > 1 and not sum(terms):
            roots, terms = roots + 1, [*itertools.accumulate(terms)][:-1]
        seasonal_d, (p, q, big_p, big_q) = (self.lags - roots) // (self.period - 1), self.orders.values()
        return np.array(
            [p, roots - seasonal_d, q, big_p, seasonal_d, big_q, self.period * bool(big_p + seasonal_d + big_q)]
        )

    def terms(self, name: str) -> Array | None:
        """The fixed ones of a polynomial, with NaN for the others."""
        if name in self.slots and (pattern := self.slots[name].parameter._pattern) is not None:
            return pattern.fixed
        return self.fixed(name)

    def all_terms(self) -> Array:
        """The same of all four, end to end."""
        own = [(self.terms(name), order) for name, order in self.orders.items() if order]
        return np.array(
            [term for terms, order in own for term in ([np.nan] * order if terms is None else terms)], float
        )

    def arguments(self) -> dict[str, Any]:
        fixed = {name: self.terms(name) for name in self.orders} | {"var": self.fixed("arima_var")}
        fixed |= {
            name: True if (own := self.fixed(name)) is None else own for name in self.slots.keys() & {"mean", "drift"}
        }
        form = "innovation" if self.is_innovation else "observer"
        return {
            "orders": self.orders,
            "differences": self.differences,
            "period": self.period,
            "fixed": fixed,
            "form": form,
        }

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
        yield (
            "process_cov",
            (moved, moved),
            var[..., None] * (gain * (gain.conj() if self.is_circular else gain).swapaxes(-1, -2)),
        )
        yield (
            "prior_cov",
            (own, own),
            var[..., None] * (_circular_cov if self.is_circular else _stationary_cov)(ar, shock),
        )
        if "mean" in values:
            yield "obs_offset", (ONE,), values["mean"]
        if "drift" in values:
            yield from self.drift_entries(values["drift"])

    def drift_entries(self, drift: Array) -> Iterator[Entry]:
        yield "obs_offset", (ONE,), self.span * drift
        yield "state_offset", (ONE,), self.span * drift

    def _differenced(self, series: Array) -> tuple[Array, Array]:
        """The differences about their mean, with zeros for gaps, and the errors of a long autoregression on them."""
        values = np.convolve(series, self.differences, "valid") if len(series) > self.lags else series[:0]
        seen = np.isfinite(values)
        values = np.where(seen, values - values[seen].sum() / max(1, seen.sum()), 0)
        return values, _regress(values, [(values, lag + 1) for lag in range(min(self.size + 12, len(values) // 4))])[1]

    def orders_within(self, alone: bool) -> list[tuple[int, ...]]:
        if alone and not self.orders["ma"] + self.orders["seasonal_ma"]:  # an autoregression has one summit
            return [tuple(self.orders.values())]
        choices = [range(order, -1, -1) if self.terms(name) is None else [order] for name, order in self.orders.items()]
        return [orders for orders in itertools.islice(itertools.product(*choices), 10_000) if any(orders) or not alone]

    def of_orders(self, orders: tuple[int, ...]) -> Block:
        given = self.arguments()
        given["orders"] = dict(zip(self.orders, orders, strict=True))
        return Arima(**given)

    def is_plainly_needed(self, series: Array, values: Values, errors: Values) -> bool:
        """It predicts the series as well as a long autoregression does, and its last terms are far from zero."""
        if "arima_var" not in values or any(self.terms(name) is not None for name in self.orders):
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

    def circular(self) -> "Arima":
        own = Arima(**self.arguments())
        own.is_circular = True
        return own

    def circular_starts(self, series: Array) -> dict[str, list[Any]]:
        """Two for each slot, from one complex series."""
        fitted, (values, errors) = self._regression_starts(series), self._differenced(series)
        seen = series[~np.isnan(series)]
        var = np.mean(np.abs(errors) ** 2) if errors.any() else np.mean(np.abs(values) ** 2) if values.any() else 1.0
        constants = {"arima_var": [var], "mean": [seen.sum() / max(1, len(seen)) * (not self.lags)], "drift": [0.0]}
        return constants | {name: [own[name] for own in fitted] for name in self.orders}

    def guesses(self, series: Array) -> dict[str, list[Any]]:
        fitted, rng = [self._regression_starts(own) for own in series], np.random.default_rng(0)
        starts: dict[str, list[Any]] = {"arima_var": [1.0], "mean": [0.0], "drift": [0.0]}
        for name, order in self.orders.items():
            if order:
                own = self.slots[name].parameter
                drawn = own._transform.value(rng.uniform(-1.3, 1.3, (RANDOM_STARTS, 1, own._size)), 1)
                starts[name] = [own._learned(np.array([each[i][name] for each in fitted])) for i in (0, 1)]
                starts[name] = (
                    [*starts[name], *drawn] if own._pattern is None else _beside_fixed(name, own, starts[name], rng)
                )
        return starts


def _beside_fixed(name: str, own: Parameter, fitted: list[Array], rng: np.random.Generator) -> list[Any]:
    """Starts for the free terms of a polynomial, which no transform keeps stationary or invertible."""
    transform = AUTOREGRESSIVE if name.endswith("ar") else MOVING_AVERAGE
    drawn = rng.uniform(-1, 1, (2000, own._size)) * np.linspace(0, 2, 2000)[:, None] / own._size
    sound = drawn[transform.admits(own._whole(drawn))]
    sound = sound[:: 1 + len(sound) // RANDOM_STARTS] if len(sound) else drawn[:1]
    return [*(np.where(transform.admits(own._whole(one))[:, None], one, sound[0]) for one in fitted), *sound]
