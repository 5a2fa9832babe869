"""An ARIMA model whose orders are chosen for each series, after Hyndman and Khandakar (2008)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, whole_number
from .._core.threads import run_shared, threads_for
from .._data.data import Data, count_seen
from .._learning.criteria import corrected_aic
from .._learning.flat_states import best_coefficients
from .._learning.lazy import Once
from .._learning.likelihood.climb import EXACT
from .._learning.likelihood.search import Effort, Found, Search, scant_data
from .._learning.parts import regressions_in
from .._stored import stored
from .._warnings import AccuracyWarning, muted
from ._arima import AUTOREGRESSIVE, Arima, differences_of
from ._assembly import Assembly
from ._block import ONE, Block, Entry, Values, checked_size
from ._differenced import DifferencedSearch, suits_differencing
from ._regression import Regression
from ._unit_roots import choose_differences

POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
MOST_SEASONAL = 2
# A model with a root nearer the origin than this forecasts unsteadily, and is passed over.
LEAST_ROOT = 1.01
FIRST_ORDERS = ((0, 0, 0, 0), (2, 2, 1, 1), (1, 1, 1, 1), (1, 0, 1, 0), (0, 1, 0, 1))
PAIRS = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]
MOVES = [(0, 0, *pair) for pair in PAIRS] + [(*pair, 0, 0) for pair in PAIRS]


@stored("auto arima block")
class AutoArima(Arima):
    """It stands in a sum as white noise, until a search has chosen for it."""

    def __init__(self, period: int, mean: bool | None, max_order: int, d: int | None, seasonal_d: int | None) -> None:
        if not (mean is None or isinstance(mean, bool | np.bool_)):
            raise ValueError(f"mean must be True, False, or None to choose, not {mean!r}")
        self.season, self.max_order = whole_number("period", period, 1), whole_number("max_order", max_order)
        self.mean = None if mean is None else bool(mean)
        self.d, self.seasonal_d = (
            None if own is None else whole_number(name, own) for name, own in (("d", d), ("seasonal_d", seasonal_d))
        )
        if (self.d or 0) > 2 or (self.seasonal_d or 0) > (self.season > 1):
            raise ValueError(
                f"d is at most 2, and seasonal_d at most 1 and only with a period, not {d} and {seasonal_d}"
            )
        if mean and (self.d or 0) + (self.seasonal_d or 0) > 1:
            raise ValueError("a series with two differences has no mean or drift")
        checked_size(
            f"auto_arima(period={period})", 3 * self.season + self.max_order + 3, "regress on harmonics instead"
        )
        super().__init__(dict.fromkeys(POLYNOMIALS, 0), np.ones(1), max(2, self.season), {}, "observer")

    def arguments(self) -> dict[str, Any]:
        return {
            "period": self.season,
            "mean": self.mean,
            "max_order": self.max_order,
            "d": self.d,
            "seasonal_d": self.seasonal_d,
        }


class Arimas(Arima):
    """A model for each series, in states that all share. With δ the differences' weights, y = b[0] + a[0] + constant
    and b ← shift(b) + δ y, so that the observation is the same for all."""

    def __init__(self, chosen: list[Arima]) -> None:
        orders = {name: max(own.orders[name] for own in chosen) for name in POLYNOMIALS}
        lags = np.array([own.lags for own in chosen])
        differences = np.array([np.pad(own.differences, (0, lags.max() - own.lags)) for own in chosen])
        constants = {name: any(name in own.slots for own in chosen) for name in ("mean", "drift")}
        super().__init__(orders, differences, chosen[0].period, constants, "observer")
        states = np.arange(self.lags + self.size)
        self.flat, self.observation = 1.0 * (states < lags[:, None]), 1.0 * np.isin(states, (0, self.lags))
        self.transition = np.eye(len(states), k=1) * (states != self.lags)

    def entries(self, values: Values) -> Iterator[Entry]:
        yield from super().entries(values)
        for column in {0, self.lags} if self.lags else ():
            yield "transition", (slice(0, self.lags), slice(column, column + 1)), -self.differences[:, 1:, None]

    def drift_entries(self, drift: Array) -> Iterator[Entry]:
        yield "obs_offset", (ONE,), self.span[:, None] * drift
        yield "state_offset", (slice(0, self.lags),), -self.differences[:, 1:] * self.span[:, None] * drift


class Shape(NamedTuple):
    orders: tuple[int, ...]  # of the POLYNOMIALS
    has_constant: bool


def _names_of(block: Arima, search: DifferencedSearch) -> dict[str, str]:
    """What the sum calls each of the block's parameters."""
    return next(names for own, _, names in search.assembly.members if own is block)


@dataclass
class Trial:
    block: Arima
    search: DifferencedSearch
    found: Found
    aicc: float

    def params(self) -> dict[str, Array] | None:
        """Those of the ARIMA model, as a start."""
        names = _names_of(self.block, self.search).values()
        values = self.search.space.named(self.found.values[0])
        return {name: values[name] for name in names if name in values} if self.aicc < np.inf else None


class Choice:
    """The search among the models of one series."""

    def __init__(
        self,
        auto: AutoArima,
        blocks: list[tuple[Block, str | None]],
        data: Data,
        differences: tuple[int, int],
        effort: Effort,
    ) -> None:
        self.auto, self.blocks, self.data, self.effort = auto, blocks, data, effort
        self.differences, self.count = differences_of(*differences, auto.period), sum(differences)
        self.seen = int(count_seen(data.cells)[0])
        most, cycles = self.seen // 3, min(MOST_SEASONAL, self.seen // (3 * auto.season)) * (auto.season > 1)
        most = min(most, auto.season - 1) if auto.season > 1 and cycles else most  # or lags would coincide
        self.limits, self.trials = (most, most, cycles, cycles), dict[Shape, Trial]()

    def _has_firm_roots(self, block: Arima, search: DifferencedSearch, values: Array) -> bool:
        names = _names_of(block, search)
        for key, order in block.orders.items():
            lags = np.arange(1, order + 1) * (block.period if "seasonal" in key else 1)
            if order and not AUTOREGRESSIVE.admits(
                values[search.space.places[names[key]]] * LEAST_ROOT**lags * (1 if key.endswith("ar") else -1)
            ):
                return False
        return True

    def fit(self, shape: Shape, is_hasty: bool, bar: float, start: Any = None) -> Trial:
        """Only a model below the `bar` has its roots checked."""
        constant = {"drift" if self.count else "mean": shape.has_constant}
        block = Arima(
            dict(zip(POLYNOMIALS, shape.orders, strict=True)), self.differences, self.auto.period, constant, "observer"
        )
        assembly = Assembly(tuple((block if own is self.auto else own, name) for own, name in self.blocks))
        search = DifferencedSearch(assembly, self.data, False, 1)
        search.is_hasty = is_hasty
        found = search.solve(self.effort, start)
        flat = sum(part.end - part.first for part in regressions_in(search.parts) if not part.parameter)
        aicc = corrected_aic(
            found.loglike[0] + (0 if found.gains is None else found.gains[0]),
            search.space.size + flat,
            self.seen - block.lags,
        )
        if flat and found.gains is None and not search.failures:
            count, gain = best_coefficients(assembly.model(found.values[0], search.rows), self.data, search.parts)
            aicc = corrected_aic(found.loglike[0] + gain[0], search.space.size + count[0], self.seen - block.lags)
        is_sound = aicc < np.inf and (aicc >= bar or self._has_firm_roots(block, search, found.values[0]))
        return Trial(block, search, found, float(aicc) if is_sound else np.inf)

    def _allows(self, shape: Shape) -> bool:
        fits = all(0 <= order <= limit for order, limit in zip(shape.orders, self.limits, strict=True))
        return fits and sum(shape.orders) <= self.auto.max_order and shape not in self.trials

    def _improves(self, shape: Shape) -> bool:
        if not self._allows(shape):
            return False
        bar = min((own.aicc for own in self.trials.values()), default=np.inf)
        self.trials[shape] = self.fit(shape, True, bar)
        return self.trials[shape].aicc < bar

    def best(self) -> Shape:
        return min(self.trials, key=lambda shape: self.trials[shape].aicc)

    def choose(self) -> Trial:
        constants = [False] if self.count > 1 else [True, False] if self.auto.mean is None else [self.auto.mean]
        for constant in constants:
            self._improves(Shape(FIRST_ORDERS[0], constant))
        if exact := [own for own in self.trials.values() if EXACT in own.found.messages[0]]:
            return exact[-1]
        constants = [shape.has_constant for shape, own in self.trials.items() if own.aicc < np.inf]
        for orders in FIRST_ORDERS if constants else ():
            self._improves(Shape(tuple(map(min, orders, self.limits)), constants[0]))
        while constants:
            now = self.best()
            moved = (now._replace(orders=tuple(map(sum, zip(now.orders, move, strict=True)))) for move in MOVES)
            if not any(map(self._improves, itertools.chain(moved, (Shape(now.orders, other) for other in constants)))):
                break
        if constants and (best := self.best()).orders[1] + best.orders[3]:  # a moving average may have a higher summit
            again = self.fit(best, False, np.inf)
            self.trials[best] = min(again, self.trials[best], key=lambda own: own.aicc)
        return self.trials[self.best()]

    def table(self) -> Array:
        """A row for each candidate: see Fit.candidates."""
        return np.array([[*own.block.all_orders(), shape.has_constant, own.aicc] for shape, own in self.trials.items()])


class AutoSearch(Search):
    def __init__(self, auto: AutoArima, assembly: Assembly, y: Any, each: bool, threads: int | None) -> None:
        others = tuple((Arima(**Arima.arguments(auto)) if own is auto else own, name) for own, name in assembly.blocks)
        self.plain = DifferencedSearch(Assembly(others), y, each, threads)
        if not suits_differencing(self.plain.assembly):
            raise ValueError("auto_arima adds only to regressions whose coefficients do not drift")
        if self.plain.total > 1 and not each:
            raise ValueError(f"auto_arima chooses a model for one series, but y has {self.plain.total}: pass each=True")
        super().__init__(self.plain.data, None, each, threads)
        self.auto, self.blocks, self.parts, self._cancelled = auto, assembly.blocks, self.plain.parts, False

    def _regressors_of(self, series: int) -> Array:
        if not regressions_in(self.parts):
            return np.zeros((len(self.data.series(series)), 0))
        own = self.plain.regressors
        if self.data.table is not None:
            return Data(own, self.count, self.data.starts).series(series)
        return own[series % len(own), : len(self.data.series(series))]

    def _blocks_with(self, regressors: Array, is_kept: Array) -> list[tuple[Block, str | None]]:
        blocks, first = list[tuple[Block, str | None]](), 0
        for block, name in self.blocks:
            if not isinstance(block, Regression):
                blocks.append((block, name))
                continue
            own = slice(first, first := first + len(block.labels))
            if is_kept[own].all():
                blocks.append((block.with_regressors(regressors[:, own]), name))
            elif is_kept[own].any():
                blocks.append((block.of_columns(regressors[:, own], is_kept[own]), name))
        return blocks

    def _choose_for(self, series: int) -> None:
        cells, regressors, auto = self.data.series(series), self._regressors_of(series), self.auto
        differences = choose_differences(
            cells[:, 0], regressors, auto.season, auto.d, auto.seasonal_d, 1 if auto.mean else 3
        )
        # A regressor that is zero wherever y is seen changes no choice, but would make each candidate slow.
        is_used = (regressors[~np.isnan(cells[:, 0])] != 0).any(0)
        effort = replace(self.effort, report=lambda done: None)
        choice = Choice(auto, self._blocks_with(regressors, is_used), Data(cells[None]), differences, effort)
        trial = choice.choose()
        if not is_used.all():
            shape = next(shape for shape, own in choice.trials.items() if own is trial)
            choice.blocks = self._blocks_with(regressors, np.ones_like(is_used))
            start = None if any(part.parameter for part in self.parts) else trial.params()
            trial = replace(choice.fit(shape, True, -np.inf, start), aicc=trial.aicc)
        if trial.aicc < np.inf or EXACT in trial.found.messages[0]:
            self.trials[series], self.tables[series] = trial, choice.table()
        else:
            too_few = f"y has {choice.seen} observations, too few for any candidate"
            self.failures[series] = too_few if "too few" in (said := trial.found.messages[0]) or not said else said

    def run(self, begin: int, end: int) -> None:
        with np.errstate(all="ignore"), muted(AccuracyWarning):
            for series in range(begin, end):
                if series not in self.failures and not self._cancelled:
                    self._choose_for(series)
                    self.effort.report(len(self.trials) / (self.count + 1))

    def solve(self, effort: Effort, start: Any) -> Found:
        """A `start` is of no use, since each candidate has its own."""
        self.effort, self.trials, self.tables = effort, dict[int, Trial](), dict[int, Array]()
        self.failures = {
            series: reason.partition(" for ")[0] + " for any candidate" if "too few" in reason else reason
            for series, reason in scant_data(self.data, self.each, 0, 1).items()
        } | self.plain.faults()
        run_shared(self, self.count, threads_for(self.threads, 10_000 * self.data.cells.size, 1, 1))
        effort.report(1)
        spare = self.trials[min(self.trials)].block if self.trials else self.plain.block
        chosen = [self.trials[i].block if i in self.trials else spare for i in range(self.count)]
        block = Arimas(chosen) if self.each else chosen[0]
        self.assembly = Assembly(tuple((block if own is self.auto else own, name) for own, name in self.blocks))
        self.space = self.assembly.space
        self.parts = tuple(
            replace(own, regressors=old.regressors) for own, old in zip(self.assembly.parts, self.parts, strict=True)
        )
        tables = [np.c_[np.full(len(own), i), own] for i, own in sorted(self.tables.items())]
        self.choices = {
            "orders": np.array([own.all_orders() * (i in self.trials) for i, own in enumerate(chosen)]),
            "candidates": np.concatenate([np.zeros((0, 10)), *tables]),
        }
        return self._joined()

    def _places(self, trial: Trial) -> Array:
        """Of its parameters, among those of all series."""
        return np.r_[
            tuple(
                self.space.places[name].start + np.arange(own._size)
                for name, own in trial.search.space.parameters.items()
            )
        ]

    def _joined(self) -> Found:
        values, loglike = np.full((self.count, self.space.size), np.nan), np.full(self.count, np.nan)
        edges, messages = np.zeros(values.shape, bool), [self.failures.get(i, "") for i in range(self.count)]
        for i, trial in self.trials.items():
            values[i], own, found = 0, self._places(trial), trial.found
            values[i, own], edges[i, own], loglike[i], messages[i] = (
                found.values[0],
                found.edges[0],
                found.loglike[0],
                found.messages[0],
            )
        return Found(values, loglike, messages, edges, Once(self._covs), False)

    def _covs(self) -> Array:
        covs = np.full((self.count, self.space.size, self.space.size), np.nan)
        for i, trial in self.trials.items():
            covs[i] = 0
            covs[i][np.ix_(*[self._places(trial)] * 2)] = trial.found.covs()[0]
        return covs

    def free_count(self) -> int | Array:
        counts = np.array([self.trials[i].search.space.size if i in self.trials else 0 for i in range(self.count)])
        return counts if self.each else int(counts[0])

    def fitted_model(self, values: Array) -> Any:
        return partial(self.assembly.model, values, self.plain.rows, self.data.table)
