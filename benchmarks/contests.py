"""Time the methods beyond the Kalman filter beside what each is measured against, and print their table.

python -m benchmarks.contests [WORD ...]

A contest gives our call, the other call, and whether their results agree, or None where they answer different
questions.
"""

import sys
import warnings
from functools import partial

import numpy as np

import kalmanac as ka
from benchmarks import peers
from benchmarks.suite.problems import STREAMS, dense, factors, feed, irregular, manoeuvring, mixture, on_grid
from benchmarks.timing import best_time, in_turns
from kalmanac import processes
from tests.support.dense_minque import DenseMinque


def close(ours, theirs):
    return np.allclose(ours, theirs, rtol=1e-6, atol=1e-6 * np.abs(theirs).max())


def score_and_smoother(gaps):
    """The peer has no exact gradient, and its smoother is the least that an iteration of its EM costs."""
    model, y = factors(8, 200, 300, gaps)
    theirs = min(peers.statsmodels("smooth", model, y), key=lambda way: best_time(way)[0])
    return partial(ka.score, model, y), theirs, None


def minque_and_loglike(n, p, steps):
    model, y = dense(n, p, steps, gaps=0.1)  # gaps keep the gain from freezing
    return partial(ka.minque, model, y), partial(ka.loglike, model, y), None


def minque_and_tenth(steps):
    model, y = dense(2, 1, steps, gaps=0.1)
    return partial(ka.minque, model, y), partial(ka.minque, model, y[: steps // 10]), None


def minque_and_definition():
    model, y = dense(2, 1, 2000)
    Q, R = model.process_cov, model.obs_cov
    return (
        lambda: ka.minque(model, y).scales,
        lambda: DenseMinque(y, model.transition, model.observation, [(Q, 0), (0, R)]).scales((Q, R)),
        close,
    )


def updates(name, n, p):
    model, y = dense(n, p, 5000)
    return lambda: feed(STREAMS[name](model), y), lambda: feed(ka.Stream(model), y), None


def discretize_and_smooth():
    process, times, y = irregular(processes.matern52(1, 3, 0.1) + processes.ornstein_uhlenbeck(1, 30))
    return partial(ka.discretize, process, times), partial(ka.smooth, ka.discretize(process, times), y), None


def matern_and_celerite(job):
    from celerite2 import GaussianProcess, terms

    _, times, y = irregular(processes.matern32(1, 3, 0.1))

    def ours():
        model = ka.discretize(processes.matern32(1, 3, 0.1), times)
        return ka.loglike(model, y) if job == "loglike" else ka.smooth(model, y, cov=None).mean[:, 0]

    def theirs():
        process = GaussianProcess(terms.Matern32Term(sigma=1, rho=3, eps=1e-4))  # its term is exact as eps vanishes
        process.compute(times, diag=0.1, check_sorted=False)
        return process.log_likelihood(y) if job == "loglike" else process.predict(y)

    return ours, theirs, close


def mixture_and_filter(steps, **changes):
    mixed, plain, y = mixture(4, 2, steps, **changes)
    return partial(ka.filter, mixed, y), partial(ka.filter, plain, y), None


def switching_and_filterpy(method):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    model, y = manoeuvring(2000)

    def theirs():
        filters, means = [KalmanFilter(4, 2) for _ in model.models], []
        for one, own in zip(filters, model.models, strict=True):
            one.F, one.H, one.Q, one.R = own.transition, own.observation, own.process_cov, own.obs_cov
            one.x, one.P = np.zeros(4), 100 * np.eye(4)
        imm = IMMEstimator(filters, model.initial, model.switch)
        for row in y:
            imm.update(row)
            means.append(imm.x.copy())
            imm.predict()
        return np.array(means)[100:]  # it chooses the regime of the first move afresh

    return lambda: ka.filter(model, y, method=method).mean[100:], theirs, close if method == "imm" else None


def grid_and_hmmlearn():
    from hmmlearn.hmm import GaussianHMM

    model, y, chances = on_grid(200, 5000)
    peer = GaussianHMM(200, implementation="scaling")  # many times as fast as its default
    peer.startprob_, peer.transmat_ = np.full(200, 1 / 200), chances
    peer.means_, peer.covars_ = model.grid[:, None], np.ones((200, 1))
    return lambda: ka.smooth(model, y).probabilities, partial(peer.predict_proba, y), close


# (what, against what, contest, the most that ours may cost beside it)
CONTESTS = [
    ("`score`, 8 × 200", "statsmodels' smoother", partial(score_and_smoother, 0), 1),
    (
        "`score`, the same with a tenth of the cells missing",
        "statsmodels' smoother",
        partial(score_and_smoother, 0.1),
        1,
    ),
    *(
        (f"`minque`, {n} × {p}", "`loglike`", partial(minque_and_loglike, n, p, 400_000 // n**2 + 100), 10)
        for n, p in [(1, 1), (4, 2), (16, 4), (4, 64), (128, 16)]
    ),
    ("`minque`, 10⁷ steps", "10⁶ steps", partial(minque_and_tenth, 10**7), 11),
    ("`minque`, 2,000 steps", "the dense definition", minque_and_definition, 1 / 1000),
    *(
        (f"`MinqueStream.update`, {n} × {p}", "`Stream.update`", partial(updates, "MinqueStream", n, p), 3)
        for n, p in [(1, 1), (4, 2), (4, 4)]
    ),
    *(
        (f"`AdaptiveFilter.update`, {n} × {n}", "`Stream.update`", partial(updates, "AdaptiveFilter", n, n), 3)
        for n in (1, 4)
    ),
    ("`discretize`, 4 states, 10⁶ steps", "`smooth`", discretize_and_smooth, 5),
    ("Matérn 3/2 at 10⁶ times, likelihood", "celerite2", partial(matern_and_celerite, "loglike"), 1),
    ("Matérn 3/2 at 10⁶ times, mean", "celerite2", partial(matern_and_celerite, "mean"), 1),
    ("`filter`, 100 components, 100,000 steps", "one component", partial(mixture_and_filter, 100_000), 5),
    ("`filter`, 100 components, 1,000 steps", "one component", partial(mixture_and_filter, 1000), 5),
    (
        "`filter`, 100 components that are never forgotten",
        "one component",
        partial(mixture_and_filter, 100_000, transition=np.eye(4), process_cov=0),
        5,
    ),
    ("IMM, 3 regimes of a manoeuvring target", "filterpy's IMM", partial(switching_and_filterpy, "imm"), 1 / 50),
    ("Kim's filter, the same", "filterpy's IMM", partial(switching_and_filterpy, "kim"), 1 / 50),
    ("`smooth` on a grid of 200", "hmmlearn", grid_and_hmmlearn, 1),
]


def as_ratio(cost):
    return f"{cost:.1f}" if cost >= 1 else f"1 / {1 / cost:,.{1 if cost > 0.01 else 0}f}"


def print_contests(words=()):
    print("\n| Job | Its ms | Against | Its ms | Our cost | Aim |\n| --- | --: | --- | --: | --: | --: |")
    sound = True
    for name, against, make, aim in CONTESTS:
        if words and not any(word in name for word in words):
            continue
        *calls, agree = make()
        (seconds, ours), (other, theirs) = in_turns(*calls)
        same = agree is None or agree(ours, theirs)
        sound &= same
        cells = [name, f"{1e3 * seconds:.4g}", against + ("" if same else " (DIFFERS)"), f"{1e3 * other:.4g}"]
        print(
            f"| {' | '.join(cells)} | **{as_ratio(seconds / other)}** | {as_ratio(aim).removesuffix('.0')} |",
            flush=True,
        )
    return sound


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(not print_contests(sys.argv[1:]))
