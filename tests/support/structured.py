"""Models as people write them, with zeros, repeats and singular noise, sent through every route of the library.

A model is a few textbook blocks, to which some of the things that happen in practice are then done. Noise has short
binary roots, so a covariance that is meant to be singular is exactly so.

    python -m tests.support.structured FIRST COUNT
"""

import pickle
import sys
import warnings
from dataclasses import dataclass

import dask.array as da
import numpy as np
from scipy.linalg import block_diag

import kalmanac as ka
import kalmanac.dask
from tests.support import enlarged
from tests.support.precise import likelihood_error, solve_precisely
from tests.support.problems import Case, rotation

TOLERANCE = 1e-6
STEPPED = {
    "transition": 1,
    "process_cov": 1,
    "observation": 0,
    "obs_cov": 0,
    "cross_cov": 0,
}  # how many rows it lags by
BLOCKS = [
    [[1]],
    [[0]],
    [[-0.5]],
    [[1.125]],
    [[1, 1], [0, 1]],
    [[1, 1], [0, 0.8]],
    [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]],
    [[-1, -1, -1], [1, 0, 0], [0, 1, 0]],
    [[0, 1], [0, 0]],
    [[0.6, 1], [-0.3, 0]],
    [[1, 0], [1, 0]],
    rotation(1.0),
    0.9 * rotation(0.4),
]


@dataclass
class Draft:
    """Each has a time axis. The noise is (w, v) = root times standard normal numbers."""

    A: np.ndarray
    C: np.ndarray
    root: np.ndarray
    seen: np.ndarray
    rng: np.random.Generator

    def any(self, what):
        return self.rng.integers({"step": len(self.A), "state": self.A.shape[-1], "output": self.C.shape[1]}[what])

    @property
    def n(self):
        return self.A.shape[-1]


def sensor_is_logged_twice(d):
    factor = d.rng.choice([1, -1, 4])
    d.C[:, -1], d.root[:, -1] = factor * d.C[:, 0], factor * d.root[:, d.n]


def second_sensor_sees_the_same(d):
    d.C[:, -1] = d.C[:, 0]


def sensor_is_exact(d):
    d.root[:, d.n + d.any("output")] = 0


def state_has_no_noise(d):
    d.root[:, d.any("state")] = 0


def one_shock_drives_two(d):
    i, j = d.rng.integers(d.root.shape[1], size=2)
    d.root[:, i] = d.rng.choice([0, 1]) * d.root[:, i] + d.root[:, j] / 2


def state_is_never_seen(d):
    d.C[:, :, d.any("state")] = 0


def regressor_starts_late(d):
    d.C[: d.any("step"), :, d.any("state")] = 0


def blocks_are_coupled(d):
    d.A[:, 0, -1] += 0.25


def noise_pauses(d):
    d.root[d.any("step"), : d.n] = 0


def state_is_reset(d):
    d.A[d.any("step"), d.any("state")] = 0


def cells_are_missing(d):
    d.seen &= d.rng.random(d.seen.shape) < 0.7


def data_start_late(d):
    d.seen[: d.any("step") // 2] = False


EVENTS = [
    sensor_is_logged_twice, second_sensor_sees_the_same, sensor_is_exact, state_has_no_noise, one_shock_drives_two,
    state_is_never_seen, regressor_starts_late, blocks_are_coupled, noise_pauses, state_is_reset, cells_are_missing,
    data_start_late,
]  # fmt: skip


def structured_case(seed):
    rng = np.random.default_rng(seed)
    blocks = [np.array(BLOCKS[i], float) for i in rng.integers(len(BLOCKS), size=rng.integers(1, 4))]
    A, steps, p = block_diag(*blocks), rng.choice([2, 4, 7, 12, 20]), rng.choice([1, 1, 2, 3, 6])
    n, firsts = len(A), np.concatenate([np.eye(len(block))[0] for block in blocks])
    C = np.vstack([firsts, rng.choice([0, 0, 0, 1, -0.75, 0.3], (p - 1, n))])
    root = np.diag(2.0 ** rng.integers(-3, 3, n + p))
    draft = Draft(*(np.repeat(m[None], steps, 0) for m in (A, C, root)), np.ones((steps, p), bool), rng)
    for i in rng.integers(len(EVENTS), size=rng.integers(1, 6)):
        EVENTS[i](draft)
    flat = rng.random(n) < rng.choice([0, 0.5, 1, 1])
    prior_root = np.diag(rng.choice([0, 1, 1, 32], n) * ~flat)
    x, y = prior_root @ rng.standard_normal(n) + 10 * flat * rng.standard_normal(n), np.empty((steps, p))
    for t in range(steps):
        noise = draft.root[t] @ rng.standard_normal(n + p)
        x, y[t] = draft.A[t] @ x + noise[:n], draft.C[t] @ x + noise[n:]
    joint = draft.root @ draft.root.swapaxes(1, 2)
    parts = draft.A, draft.C, joint[:, :n, :n], joint[:, n:, n:], joint[:, :n, n:]
    A, C, Q, R, S = (m[0] if (m == m[0]).all() else m for m in parts)
    return Case(A, C, Q, R, np.where(draft.seen, y, np.nan), S, cov=prior_root**2, flat=flat)


def moment_error(mean, var, truth):
    """As in precise.py, with a floor for what exact observations determine."""
    known = np.isfinite(truth[1])
    if not (np.array_equal(known, np.isfinite(mean)) and np.array_equal(known, np.isfinite(var))):
        return np.inf
    spread = truth[1][known] + 1e-5
    errors = np.abs(mean[known] - truth[0][known]) / np.sqrt(spread), np.abs(var[known] - truth[1][known]) / spread
    return np.max(errors, initial=0)


def routes(case, truth):
    """By name, functions that give the error of one way to an answer."""
    model, y, steps = case.model(), case.y, len(case.y)
    cut = max(1, steps // 3)
    fleet = np.repeat(y[None], 9, 0)
    fleet[0, 0] = np.nan

    def likelihood(value):
        return likelihood_error(value, truth.loglike, steps)

    def moments(estimate, expected, series=..., rows=slice(None)):
        return moment_error(estimate.mean[series], estimate.var[series], [part[rows] for part in expected])

    def verbs(data, series=..., library=ka, finish=lambda result: result, **options):
        filtered, smoothed = (finish(verb(model, data, **options)) for verb in (library.filter, library.smooth))
        total = np.asarray(finish(library.loglike(model, data, **options)))[series]
        return max(
            likelihood(total), moments(filtered, truth.filtered, series), moments(smoothed, truth.smoothed, series)
        )

    def stream():
        first = ka.Stream(model)
        first.extend(y[:cut])
        resumed = pickle.loads(pickle.dumps(first))
        return max(moments(resumed.extend(y[cut:]), truth.filtered, rows=slice(cut, None)), likelihood(resumed.loglike))

    def bank():
        """The first key misses a row, so its lane is out of step with the others'."""
        stacks = {name: getattr(model, name) for name in STEPPED if getattr(model, name).ndim == 3}
        # A row's cross_cov must fit the model's own process_cov.
        own = ka.Bank(
            model.replace(**{name: m.sum(0) if name == "process_cov" else m[0] for name, m in stacks.items()})
        )
        taken = []
        for t in range(steps):
            now = {name: stack[max(0, t - STEPPED[name])] for name, stack in stacks.items()}
            taken.append(own.update(np.arange(9), fleet[:, t], **now))
        mean, var, shares = (
            np.array([getattr(step, name)[4] for step in taken]) for name in ("mean", "var", "loglike")
        )
        return max(moment_error(mean, var, truth.filtered), likelihood(shares.sum()))

    def panel():
        rows = np.concatenate([y[:cut], y, y[:1], y])
        table = ka.Panel.from_offsets(rows, np.cumsum([0, cut, steps, 1, steps]))
        stacks = {name: getattr(model, name) for name in STEPPED if getattr(model, name).ndim == 3}
        own = model.replace(**{name: np.concatenate([m[:cut], m, m[:1], m]) for name, m in stacks.items()})
        return max(
            likelihood(ka.loglike(own, table)[1]),
            moments(ka.filter(own, table), truth.filtered, slice(cut, cut + steps)),
            moments(ka.smooth(own, table), truth.smoothed, slice(-steps, None)),
        )

    def two_filters():
        try:
            return moments(ka.smooth(model, y, method="two-filter"), truth.smoothed)
        except ValueError as error:
            if "information form does not exist" in str(error):
                return 0
            raise

    def balanced():
        try:
            return moments(ka.smooth(model, y, method="balanced"), truth.smoothed)
        except ValueError as error:
            if 'method="balanced"' in str(error):
                return 0
            raise

    def lag():
        found, careful = (ka.smooth(model, y, lag=cut, precision=own) for own in ("auto", "careful"))
        last = slice(-1 - cut, None)
        return max(moments(found, (careful.mean, careful.var)), moments(found, truth.smoothed, last, last))

    def chunks():
        chunked = da.from_array(y, (cut, -1))
        return verbs(chunked, library=kalmanac.dask, finish=lambda lazy: lazy.compute(scheduler="synchronous"))

    return {
        "default": lambda: verbs(y),
        "careful": lambda: verbs(y, precision="careful"),
        "shared gains": lambda: verbs(fleet[1:], 4),
        "lanes": lambda: verbs(fleet, 4),
        "predict": lambda: moments(ka.predict(model, y), truth.predicted),
        "signal": lambda: moments(ka.smooth(model, y, of="signal"), truth.signal),
        "fixed point": lambda: moments(ka.fixed_point(model, y, cut), truth.smoothed, slice(-1, None), [cut]),
        "two filters": two_filters,
        "rts": lambda: moments(ka.smooth(model, y, method="rts"), truth.smoothed),
        "balanced": balanced,
        "lag": lag,
        "draw": lambda: float(moment_error(ka.sample(model, y, rng=0), truth.smoothed[1], truth.smoothed) > 6),
        "stream": stream,
        "bank": bank,
        "increments": lambda: enlarged.by_increments(case, truth, moment_error),
        "modal basis": lambda: enlarged.in_a_modal_basis(case, truth, moment_error),
        "stretches": lambda: enlarged.in_stretches(case, moment_error),
        "panel": panel,
        "chunks": chunks,
    }


def judge(seed):
    """The routes that are wrong without a word, and whether any gave a warning."""
    case, wrong, warned = structured_case(seed), {}, False
    for name, route in routes(case, solve_precisely(case)).items():
        try:
            with warnings.catch_warnings(action="error"):
                if not (error := route()) <= TOLERANCE:
                    wrong[name] = error
        except ka.AccuracyWarning:
            warned = True
    return wrong, warned


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    verdicts = {seed: judge(seed) for seed in range(first, first + count)}
    print("wrong:", {seed: wrong for seed, (wrong, _) in verdicts.items() if wrong})
    print("warned:", [seed for seed, (_, warned) in verdicts.items() if warned])
