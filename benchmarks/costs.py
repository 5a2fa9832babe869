"""Time our other methods beside the plain call that each is measured against, and print that table of docs/speed.md.

python -m benchmarks.costs [WORD ...]

Each function gives the two calls, and the test that their results agree, or None where they answer different questions.
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import signal

import kalmanac as ka
from benchmarks.races import are_equal, as_high
from benchmarks.suite.problems import STREAMS, dense, feed, irregular, manoeuvring, mixture
from benchmarks.timing import figure, in_turns
from kalmanac import processes
from kalmanac.components import arima, regression
from tests.support.dense_minque import DenseMinque

SIZES = [(2, 1), (4, 2), (16, 4), (128, 16)]


def beside(call, plain, n, p):
    model, y = dense(n, p, 400_000 // n**2 + 100, gaps=0.1)  # gaps keep the gain from freezing
    return partial(call, model, y), partial(plain, model, y), None


def minque_and_definition():
    model, y = dense(2, 1, 2000)
    Q, R = model.process_cov, model.obs_cov
    return (
        lambda: ka.minque(model, y).scales,
        lambda: DenseMinque(y, model.transition, model.observation, [(Q, 0), (0, R)]).scales((Q, R)),
        are_equal,
    )


def updates(name, n, p):
    model, y = dense(n, p, 5000)
    return lambda: feed(STREAMS[name](model), y), lambda: feed(ka.Stream(model), y), None


def discretize_and_smooth():
    process, times, y = irregular(processes.matern52(1, 3, 0.1) + processes.ornstein_uhlenbeck(1, 30))
    return partial(ka.discretize, process, times), partial(ka.smooth, ka.discretize(process, times), y), None


def mixture_and_filter(steps, **changes):
    mixed, plain, y = mixture(4, 2, steps, **changes)
    return partial(ka.filter, mixed, y), partial(ka.filter, plain, y), None


def kim_and_imm():
    return *(partial(ka.filter, *manoeuvring(2000), method=method) for method in ("kim", "imm")), None


def yearly_difference():
    rng = np.random.default_rng(0)
    steps = signal.lfilter([1, 0.4, 0.2], [1, -0.5, 0.2, 0, 0.1, -0.1], rng.standard_normal(2000))
    y = signal.lfilter([1], np.r_[1, np.zeros(364), -1], steps.cumsum())

    def by_hand():  # the flat states' share of the likelihood is a constant
        fit = ka.fit(arima((5, 0, 2)), np.diff(y[365:] - y[:-365]), threads=1)
        return fit.loglike - 183 * np.log(2 * np.pi)

    return lambda: ka.fit(arima((5, 1, 2), (0, 1, 0, 365)), y, threads=1).loglike, by_hand, as_high


def weekly_autoregression():
    """By hand the seasonal term is taken as known. The merit is minus the coefficients' largest error."""
    rng = np.random.default_rng(0)
    lags, regressors = np.r_[1, np.zeros(167), -0.6], rng.standard_normal((4000, 8))
    y = regressors.sum(1) + signal.lfilter([1], np.convolve(lags, [1, -0.5]), rng.standard_normal(4000))

    def merit(family, y):
        return -np.abs(ka.fit(family, y, threads=1).coefficients.mean - 1).max()

    def by_hand():
        whitened = [own[168:] - 0.6 * own[:-168] for own in (regressors, y)]
        return merit(arima((1, 0, 0)) + regression(whitened[0]), whitened[1])

    return lambda: merit(arima((1, 0, 0), (1, 0, 0, 168)) + regression(regressors), y), by_hand, as_high


# what: (our call, the plain one)
BY_SIZE = {
    '`smooth(precision="careful")`, over `smooth`': (partial(ka.smooth, precision="careful"), ka.smooth),
    "`smooth(lag=50)`, over `smooth`": (partial(ka.smooth, lag=50), ka.smooth),
    "One draw of `sample`, over `smooth`": (partial(ka.sample, rng=0), ka.smooth),
    "`score`, over `loglike`": (ka.score, ka.loglike),
    "`minque`, over `loglike`": (ka.minque, ka.loglike),
}
# (what, against what, the two calls)
OTHERS = [
    ("`minque`, 2,000 steps", "Its definition in dense matrices", minque_and_definition),
    ("`MinqueStream.update`, 4 × 2", "`Stream.update`", partial(updates, "MinqueStream", 4, 2)),
    ("`AdaptiveFilter.update`, 4 × 4", "`Stream.update`", partial(updates, "AdaptiveFilter", 4, 4)),
    ("`discretize`, 4 states, 10⁶ steps", "`smooth` of those", discretize_and_smooth),
    ("`filter` from a mixture of 100, 100,000 steps", "From one Gaussian", partial(mixture_and_filter, 100_000)),
    ("The same, 1,000 steps", "From one Gaussian", partial(mixture_and_filter, 1000)),
    (
        "The same, 100,000 steps of a model that never forgets",
        "From one Gaussian",
        partial(mixture_and_filter, 100_000, transition=np.eye(4), process_cov=0),
    ),
    ("Kim's filter, 3 regimes", "IMM", kim_and_imm),
    ("Fit ARIMA(5, 1, 2) with a difference at lag 365", "The series differenced by hand", yearly_difference),
    ("Fit an AR term at lag 168 and 8 regressors", "The series whitened by hand", weekly_autoregression),
]


def cost(call, other, agree):
    (seconds, ours), (plain, theirs) = in_turns(call, other)
    if agree is not None and not agree(ours, theirs):
        sys.exit("the two results differ")
    return figure(seconds / plain)


def main(words):
    warnings.simplefilter("ignore")
    print("| Time of | " + " | ".join(f"{n} × {p}" for n, p in SIZES) + " |\n| --- |" + " --: |" * len(SIZES))
    for what, calls in BY_SIZE.items():
        if not words or any(word in what for word in words):
            print(f"| {what} | {' | '.join(cost(*beside(*calls, *size)) for size in SIZES)} |", flush=True)
    print("\n| Time of | Over that of | Is |\n| --- | --- | --: |")
    for what, against, make in OTHERS:
        if not words or any(word in what for word in words):
            print(f"| {what} | {against} | {cost(*make())} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
