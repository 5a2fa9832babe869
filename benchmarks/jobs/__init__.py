"""Time whole jobs, from the data to the answer, beside what an expert would use for just that job.

python -m benchmarks.jobs [JOB ...]

A job gives our call and then the peer's, in each way that may be its fastest. Their results must agree.
"""

import numpy as np

from benchmarks.jobs import pipelines, structure
from benchmarks.timing import in_turns

# For each: its maker, what it is, the peer, and the ratio that is aimed at.
JOBS = pipelines.JOBS | structure.JOBS


def print_jobs(names=()):
    print("\n| Job | Is | kalmanac, ms | Peer | Its ms | Ratio | Aim |\n| --- | --- | --: | --- | --: | --: | --: |")
    sound = True
    for name in names or JOBS:
        make, what, peer, aim = JOBS[name]
        calls = make(np.random.default_rng(0))
        calls[1]()  # it may compile
        (seconds, ours), *ways = in_turns(*calls)
        peer_seconds, theirs = min(ways, key=lambda timed: timed[0])
        same = np.abs(ours - theirs).max() <= 1e-6 * np.abs(theirs).max()
        cells = f"`{name}`", what, f"{1e3 * seconds:.3g}", peer + " (DIFFERS)" * (not same), f"{1e3 * peer_seconds:.4g}"
        print(f"| {' | '.join(cells)} | **{peer_seconds / seconds:.3g}** | {aim} |", flush=True)
        sound &= same
    return sound
