"""The search for a factor model, whose parameters are too many for a dense curvature.

Most columns need no cell of their own in the filter. Less ρ times its last value, such a column is white noise about
λ (f[t] - ρ f[t-1]), so all of them collapse into one cell for each such factor (Jungbacker and Koopman, 2015).
Their gradient comes from the smoothed factors, by Fisher's identity. The cost is then linear in the columns.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._learning.likelihood.parameters import TINY_STEP
from .._learning.likelihood.search import Effort, sound_only
from .._learning.optimise import Ascent
from ._assembly import Assembly
from ._factors import Factors, Idiosyncratic
from ._joint import JointSearch
from ._structural import Noise

# A column whose error has a smaller share of its variance would cost the collapse its digits.
LEAST_SHARE = 1e-7
# So many parameters take longer to settle than the tolerance of a small fit is worth.
LEAST_TOLERANCE, MEMORY = 1e-6, 30


class Collapse:
    """The likelihood of one series under factors alone."""

    def __init__(self, search: JointSearch, cells: Array) -> None:
        factors = next(own for own, _ in search.assembly.blocks if isinstance(own, Factors))
        errors = next(own for own, _ in search.assembly.blocks if isinstance(own, Idiosyncratic))
        seen, self.space, self.r, self.is_white = ~np.isnan(cells), search.space, factors.count, errors.is_white
        follows = seen & np.pad(seen[:-1], ((1, 0), (0, 0))) & (not self.is_white)
        self.is_plain = plain = ~factors.is_quarterly & (self.is_white | ((seen & ~follows).sum(0) <= 1))
        self.cells, self.others = np.nan_to_num(cells[:, plain]), cells[:, ~plain]
        self.sizes = (self.cells**2).sum(0) / seen[:, plain].sum(0)
        # The cells that stand alone, and those that follow another.
        self.kinds = [1.0 * own[:, plain] for own in (seen & ~follows, follows)][: 2 - self.is_white]
        _, rows, self.pattern_of = np.unique(np.packbits(np.hstack(self.kinds) > 0, 1), True, True, axis=0)
        self.patterns, m = [kind[rows] for kind in self.kinds], self.r * len(self.kinds)
        outputs, quarterly = (
            range(m + self.others.shape[1]),
            (m + np.flatnonzero(factors.is_quarterly[~plain])).tolist(),
        )
        common = Factors(self.r, factors.order, quarterly, "mean" in factors.slots, outputs, len(self.kinds))
        common.free_loadings(np.arange(len(outputs))[:, None] >= m)
        blocks: list[Any] = [common, Noise.of_outputs(len(outputs), 1.0 * (np.array(outputs) < m))]
        blocks += [Idiosyncratic(self.r, self.is_white, quarterly, outputs, m)] * (not plain.all())
        self.inner = JointSearch(
            Assembly(tuple((own, None) for own in blocks)), np.zeros((len(cells), len(outputs))), False, 1
        )
        self.known = self.inner.weights.repeat(len(cells), 1)
        # Where each of the inner model's parameters is among the whole's; -1 for the means of the collapsed cells.
        self.sources = np.full(self.inner.space.size, -1)
        numbers = self.space.named(np.arange(self.space.size), -1)
        for name, place in self.inner.space.places.items():
            own = (numbers[name] if name == "factors_ar" else numbers[name][~plain]).ravel()
            self.sources[place.stop - len(own) : place.stop] = own
        self.numbers = {name: own[plain] for name, own in numbers.items() if name != "factors_ar"}

    def _terms(self, named: dict[str, Array]) -> list[tuple[Array, Array, Array]]:
        """For each kind of cell: its values (T, p), their loadings (p, m) and their precisions (p,)."""
        loadings, var, centred = named["loadings"], named["idiosyncratic_var"], self.cells - named.get("mean", 0)
        if self.is_white:
            return [(centred * self.kinds[0], loadings, 1 / var)]
        ar = named["idiosyncratic_ar"]
        self.before = np.r_[0 * centred[:1], centred[:-1]]
        return [
            (centred * self.kinds[0], np.c_[loadings, 0 * loadings], (1 - ar**2) / var),
            ((centred - ar * self.before) * self.kinds[1], np.c_[loadings, -ar[:, None] * loadings], 1 / var),
        ]

    def _collapse(self, terms: list[tuple[Array, Array, Array]]) -> float:
        """Give the inner model its cells and their weights. Returns the log-likelihood of what they leave."""
        m, deviance, matrices, vectors = terms[0][1].shape[1], 0.0, 0, 0
        for (cells, loadings, precisions), kind, patterns in zip(terms, self.kinds, self.patterns, strict=True):
            weighted = precisions[:, None] * loadings
            matrices = matrices + patterns @ (weighted[:, :, None] * loadings[:, None]).reshape(-1, m * m)
            vectors = vectors + cells @ weighted
            deviance += np.einsum("ti,ti->i", cells, cells) @ precisions + kind.sum(0) @ np.log(2 * np.pi / precisions)
        sizes, axes = np.linalg.eigh(np.reshape(matrices, (-1, m, m)))
        roots = np.sqrt(np.where(sizes > 1e-13 * sizes[:, -1:], sizes, np.nan))[self.pattern_of.ravel()]
        axes = axes[self.pattern_of.ravel()].swapaxes(1, 2)
        cells = (axes @ np.asarray(vectors)[..., None])[..., 0] / roots
        self.known[0, :, :m, :m] = np.nan_to_num(roots)[..., None] * axes
        self.inner.weights, self.inner.series = self.known, Data(np.c_[cells, self.others][None])
        return float(np.nansum(cells**2 + np.log(2 * np.pi)) - deviance) / 2

    def slopes(self, values: Array) -> tuple[float, Array] | None:
        """The log-likelihood and its gradient in the values, or None if a column's error is too small."""
        named = {name: np.where(own < 0, 0, values[own]) for name, own in self.numbers.items()}
        if not (named["idiosyncratic_var"] > LEAST_SHARE * self.sizes).all() or not self.is_plain.any():
            return None
        terms, own, problem = (
            self._terms(named),
            np.where(self.sources < 0, 0, values[self.sources])[None],
            np.zeros(1, int),
        )
        rest, gradient, r = self._collapse(terms), np.zeros(len(values) + 1), self.r
        loglike, slopes = self.inner.slopes_of(own, problem)
        if not np.isfinite(loglike[0]):
            return None
        gradient[self.sources], m = slopes[0], terms[0][1].shape[1]
        smoothed = self.inner.run(list(self.inner.assembly.entries(own)), 1, None, "smooth")
        means, covs = smoothed["mean"][0, :, :m], smoothed["cov"][0, :, :m, :m].reshape(-1, m * m)
        errors, of_loadings, of_precisions = [], [], []
        for (cells, loadings, precisions), kind in zip(terms, self.kinds, strict=True):
            errors.append(cells - (means @ loadings.T) * kind)
            spread = ((kind.T @ covs).reshape(-1, m, m) @ loadings[..., None])[..., 0]
            squares = np.einsum("ti,ti->i", errors[-1], errors[-1]) + (spread * loadings).sum(1)
            of_loadings.append(precisions[:, None] * (errors[-1].T @ means - spread))
            of_precisions.append((kind.sum(0) / precisions - squares) / 2)
        var, ar = named["idiosyncratic_var"], named.get("idiosyncratic_ar", 0)
        found = {
            "loadings": sum(one[:, :r] for one in of_loadings),
            "idiosyncratic_var": -sum(one * term[2] for one, term in zip(of_precisions, terms, strict=True)) / var,
            "mean": errors[0].sum(0) * terms[0][2],
        }
        if not self.is_white:
            found["loadings"] -= np.reshape(ar, (-1, 1)) * of_loadings[1][:, r:]
            found["mean"] += errors[1].sum(0) * (1 - ar) / var
            of_cells = np.einsum("ti,ti->i", errors[1], self.before) - 2 * ar * of_precisions[0]
            found["idiosyncratic_ar"] = of_cells / var - (of_loadings[1][:, r:] * named["loadings"]).sum(1)
        for name, numbers in self.numbers.items():
            gradient[numbers] = found[name]
        return rest + loglike[0], gradient[:-1]


class FactorSearch(JointSearch):
    @cached_property
    def _collapses(self) -> dict[int, Collapse]:
        return {}

    def _collapsed(self, values: Array, problem: int) -> tuple[float, Array] | None:
        if len(self.assembly.blocks) > 2 or len(members := self.members(problem)) > 1:
            return None
        if problem not in self._collapses:
            self._collapses.clear()
            self._collapses[problem] = Collapse(self, self.series.series(members[0]))
        return self._collapses[problem].slopes(values)

    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        loglikes, gradients, directions = np.zeros(len(points)), np.zeros(points.shape), self.assembly.directions[0]
        shared = self.space.places.get("factors_ar", slice(0))
        for row, problem in enumerate(problems):
            stepped = self.values(points[row : row + 1, None] + self._steps, problems[row : row + 1])[0]
            if (found := self._collapsed(stepped[0].real, problem)) is None:
                loglikes[row : row + 1], gradients[row] = super().evaluate(
                    points[row : row + 1], problems[row : row + 1]
                )
                continue
            rates = stepped.imag / TINY_STEP
            loglikes[row], gradients[row] = found[0], found[1] * rates[directions, np.arange(len(directions))]
            gradients[row, shared] = rates[directions[shared], shared] @ found[1][shared]
        return sound_only(loglikes, gradients)

    def _ascend(self, start: Ascent, effort: Effort) -> tuple[Array, float, float]:
        """By L-BFGS, from one point. In these coordinates each curvature is about the number of rows."""
        from scipy.optimize import minimize

        scale, tolerance = np.sqrt(self.learned[start.problems[0]] / self.assembly.p), max(effort.tol, LEAST_TOLERANCE)

        def objective(point: Array) -> tuple[float, Array]:
            loglike, gradient = self.evaluate(point[None] / scale, start.problems)
            return min(start.values[0] - loglike[0], 1e10), -gradient[0] / scale

        if not effort.max_iter:
            return start.points[0], start.values[0], float(np.sum((start.gradients / scale) ** 2) / 2)
        gains = [0.0]

        def watch(intermediate_result: Any) -> None:
            gains.append(-intermediate_result.fun)
            if len(gains) > 5 and gains[-1] - gains[-6] < 10 * tolerance:
                raise StopIteration

        options = {"maxiter": 10 * effort.max_iter, "maxcor": MEMORY, "ftol": 0, "gtol": 1e-7}
        found = minimize(
            objective, start.points[0] * scale, jac=True, method="L-BFGS-B", callback=watch, options=options
        )
        return found.x / scale, start.values[0] - found.fun, float(found.jac @ found.jac / 2)

    def maximise(self, starts: Ascent, effort: Effort) -> tuple[Ascent, Array]:
        promise, starts.variances = np.zeros(len(starts.points)), np.zeros(starts.points.shape)
        for row in range(len(promise)):
            starts.points[row], starts.values[row], promise[row] = self._ascend(starts.take(np.array([row])), effort)
            effort.report((row + 1) / len(promise))
        return starts, promise

    def climber(self) -> JointSearch:
        """With all loadings free, which is better conditioned."""
        blocks = tuple((copy(block), name) for block, name in self.assembly.blocks)
        next(block for block, _ in blocks if isinstance(block, Factors)).free_loadings(True)
        return FactorSearch(Assembly(blocks), self.data, self.each, self.threads)
