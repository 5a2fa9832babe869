"""Time kalmanac beside each peer that is installed, on one core, and print the table of docs/speed.md.

python -m benchmarks.compare [WORKLOAD ...]
"""

import sys
import warnings
from functools import partial

import numpy as np

import kalmanac as ka
from benchmarks.contests import print_contests
from benchmarks.jobs import print_jobs
from benchmarks.peers import PEERS
from benchmarks.suite.problems import WORKLOADS, run
from benchmarks.timing import best_time, in_turns


def peer_times(job, model, y):
    for peer in PEERS:
        try:
            calls = list(peer(job, model, y))
        except ImportError:
            print(f"{peer.__name__} is not installed", file=sys.stderr)
            continue
        for call in calls:
            yield best_time(call)[0], call, peer.__name__.removesuffix("_fits")


def agrees(job, ours, theirs, many):
    if job.startswith("fit"):
        return ours > theirs - 0.01
    if job in ("loglike", "em"):
        return np.isclose(ours, theirs, rtol=1e-7, atol=0)
    moments = (ours.mean[0], ours.cov[0]) if many else (ours.mean, ours.cov)
    return all(np.abs(a - b).max() <= 1e-6 * np.abs(a).max() for a, b in zip(moments, theirs, strict=True))


def main():
    warnings.simplefilter("ignore")
    print(f"Vector path: {ka.vector_path()}\n")
    print("| Workload | Job | n, p, steps | kalmanac, ms | Fastest peer | Its ms | Ratio | Aim | Careful / fast |")
    print("| --- | --- | --- | --: | --- | --: | --: | --: | --: |")
    sound = True
    for name in sys.argv[1:] or WORKLOADS:
        job, make, aim = WORKLOADS[name]
        model, y = make()
        _, fastest, peer = min(peer_times(job, model, y), key=lambda found: found[0])
        own = (partial(run, job, model, y, precision=precision) for precision in ("auto", "fast", "careful"))
        (peer_seconds, theirs), (seconds, ours), (fast, _), (careful, _) = in_turns(fastest, *own)
        same = agrees(job, ours, theirs, y.ndim == 3)
        sound &= same
        sizes = f"{model.n_states}, {model.n_outputs}, " + " × ".join(f"{length:,}" for length in y.shape[:-1])
        cells = [f"`{name}`", job, sizes, f"{1e3 * seconds:.4g}", peer + ("" if same else " (DIFFERS)")]
        cells += [
            f"{1e3 * peer_seconds:.4g}",
            f"**{peer_seconds / seconds:.1f}**",
            str(aim),
            "" if job.startswith("fit") else f"{careful / fast:.1f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    if not sys.argv[1:]:
        sound &= print_contests() & print_jobs()
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main())
