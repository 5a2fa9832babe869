"""Time whole jobs, from the data to the answer, beside what an expert would use for just that job.

python -m benchmarks.jobs [JOB ...]

A job gives our call and then the peer's, in each way that may be its fastest. Their results must agree.
"""

import os

import numpy as np

from benchmarks.jobs import fitting, nonlinear, pipelines, structure
from benchmarks.timing import in_turns

# For each: its maker, what it is, the peer, the ratio that is aimed at, and any test in place of `are_equal`.
JOBS = pipelines.JOBS | structure.JOBS | fitting.JOBS | nonlinear.JOBS


def are_equal(ours, theirs):
    return np.abs(ours - theirs).max() <= 1e-6 * np.abs(theirs).max()


def print_jobs(names=()):
    os.environ["RAYON_NUM_THREADS"] = "1"  # rustima's
    print("\n| Job | Is | kalmanac, ms | Peer | Its ms | Ratio | Aim |\n| --- | --- | --: | --- | --: | --: | --: |")
    sound = True
    for name in names or JOBS:
        make, what, peer, aim, agree = (*JOBS[name], are_equal)[:5]
        calls = make(np.random.default_rng(0))
        calls[1]()  # it may compile
        (seconds, ours), *ways = in_turns(*calls)
        peer_seconds, theirs = min(ways, key=lambda timed: timed[0])
        same = agree(ours, theirs)
        cells = f"`{name}`", what, f"{1e3 * seconds:.3g}", peer + " (DIFFERS)" * (not same), f"{1e3 * peer_seconds:.4g}"
        print(f"| {' | '.join(cells)} | **{peer_seconds / seconds:.3g}** | {aim} |", flush=True)
        sound &= same
    return sound
