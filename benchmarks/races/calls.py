"""One call on a model that is already built, against every peer that can make it."""

from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.races import Race, are_equal, as_high
from benchmarks.suite.problems import WORKLOADS, run

WHAT = {
    "scalar": "Likelihood, 1 × 1, 500,000 steps",
    "small": "Likelihood, 4 × 2, 200,000 steps",
    "small-gaps": "The same with gaps",
    "small-filter": "Filter those",
    "small-smooth": "Smooth those",
    "long": "Filter 2 × 1, 200,000 steps with gaps",
    "short": "Smooth 2 × 1, 100 steps",
    "medium": "Smooth 16 × 4, 20,000 steps with gaps",
    "large": "Smooth 128 × 16, 300 steps with gaps",
    "huge": "Likelihood, 512 × 32, 40 steps",
    "seasonal": "Smooth a trend and 52 seasons, 3,000 steps",
    "wide": "Smooth 8 × 200, 1,000 steps",
    "fleet-gaps": "Smooth 10,000 series, 2 × 1, 200 steps with gaps",
    "fleet": "The same with no gaps",
    "fleet-8x4": "Filter 200 series, 8 × 4, 100 steps with gaps",
    "stubs": "Filter 40,000 series, 2 × 1, 5 steps with gaps",
    "online": "A stream, 4 × 2, given 10,000 rows one by one from Python",
    "block": "The same rows in one block",
    "em": "Five iterations of EM, 8 × 4, 5,000 steps",
    "fit-arma": "Fit an ARMA(2, 2) to 5,000 steps",
    "fit-seasonal": "Fit a trend and 12 seasons to 500 steps",
    "fit-fleet": "Fit a level to each of 1,000 series of 200 steps",
}


def agrees(job, ours, theirs):
    if job.startswith("fit"):
        return as_high(ours, theirs)
    if job in ("loglike", "em"):
        return are_equal(ours, np.asarray(theirs), 1e-7)
    is_many = np.ndim(ours.mean) == 3
    return are_equal((ours.mean[0], ours.cov[0]) if is_many else (ours.mean, ours.cov), theirs)


def call(job, make, rng):
    model, y = make()
    return partial(run, job, model, y), peers.ways(job, model, y)


RACES = {
    name: Race(WHAT[name], partial(call, job, make), partial(agrees, job)) for name, (job, make) in WORKLOADS.items()
}
