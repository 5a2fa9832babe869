"""Time every size beside the fastest peer, to find losses and the cliffs where one kernel hands over to the next.

python -m benchmarks.sweep [PLOT]
"""

import sys
import warnings
from functools import partial
from itertools import product

import numpy as np

from benchmarks import peers
from benchmarks.races.calls import agrees
from benchmarks.suite.problems import dense, run
from benchmarks.timing import best_time, in_turns

# Round sizes, and those on either side of a handover.
STATES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 16, 17, 24, 25, 32, 33, 48, 64, 96, 128, 160, 249, 256, 512]
OUTPUTS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 16, 20, 21, 32, 40, 41, 64, 65, 128, 256]
JOBS = ("loglike", "smooth")
PEERS = (peers.statsmodels, peers.ssfortran)  # the others are slower at every size, or take no gaps
ROUNDS = 3  # spread over the run, so that a slow spell of the machine passes for no cliff
NOISE = 1.1
brief_time = partial(best_time, budget=0.005, patience=0.08)


def problem(n, p):
    """Every tenth row is missing, so that no gain freezes for long."""
    model, y = dense(n, p, 10 * int(np.clip(1e7 / (n + p + 10) ** 3, 2, 100)))
    y[5::10] = np.nan
    return model, y


def peer_ways(job, model, y):
    return [call for peer in PEERS for call in peer(job, model, y)]


def measure():
    """Our seconds for a step and the peer's, each (job, n, p). The first round finds the peers' fastest way."""
    problems = [problem(n, p) for n, p in product(STATES, OUTPUTS)]
    cases = [(job, *own) for job in JOBS for own in problems]
    ours, theirs = np.full((2, len(cases)), np.inf)
    fastest = {}
    for _, (i, (job, model, y)) in product(range(ROUNDS), enumerate(cases)):
        seconds, result = brief_time(partial(run, job, model, y))
        ours[i] = min(ours[i], seconds / len(y))
        ways = peer_ways(job, model, y)
        for way in [fastest[i]] if i in fastest else range(len(ways)):
            seconds, other = brief_time(ways[way])
            if seconds / len(y) < theirs[i] and agrees(job, result, other):
                theirs[i], fastest[i] = seconds / len(y), way
    return (part.reshape(len(JOBS), len(STATES), len(OUTPUTS)) for part in (ours, theirs))


def side_by_side(job, *sizes):
    """Our time for a step at one size over that at another. In turns, both meet the same spells of the machine."""
    problems = [problem(*size) for size in sizes]
    timed = in_turns(*(partial(run, job, *own) for own in problems))
    first, second = (seconds / len(y) for (seconds, _), (_, y) in zip(timed, problems, strict=True))
    return first / second


def report(job, ours, ratios):
    shown = [OUTPUTS.index(p) for p in (1, 4, 16, 64, 256)]
    print(f"\n| `{job}` | " + " | ".join(f"p = {OUTPUTS[j]}" for j in shown) + " |\n| --: |" + " --: |" * len(shown))
    for i in map(STATES.index, (1, 4, 8, 16, 32, 64, 128, 256, 512)):
        print(f"| n = {STATES[i]} | " + " | ".join(f"{ratios[i, j]:.1f}" for j in shown) + " |")
    i, j = np.unravel_index(ratios.argmin(), ratios.shape)
    print(f"\nThe least ratio is {ratios[i, j]:.2f}, at {STATES[i]} × {OUTPUTS[j]}.")
    for i, j in np.ndindex(ours.shape):
        size, larger = f"{STATES[i]} × {OUTPUTS[j]}", ours[i:, j:]
        k, l = np.unravel_index(larger.argmin(), larger.shape)
        if not 1 <= ratios[i, j] < np.inf:
            print(f"- {size}: " + (f"a loss, of {ratios[i, j]:.2f}" if ratios[i, j] < 1 else "no peer agrees"))
        n, p = STATES[i + k], OUTPUTS[j + l]
        if ours[i, j] > NOISE * larger[k, l] and (cliff := side_by_side(job, (STATES[i], OUTPUTS[j]), (n, p))) > NOISE:
            print(f"- {size} takes {cliff:.2f} times as long as {n} × {p}")


def plot(ours, ratios, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey="row", layout="constrained")
    for job, times, gains, (above, below) in zip(JOBS, ours, ratios, axes.T, strict=True):
        for j in map(OUTPUTS.index, (1, 4, 16, 64, 256)):
            above.loglog(STATES, 1e6 * times[:, j], ".-", label=f"p = {OUTPUTS[j]}")
            below.loglog(STATES, gains[:, j], ".-")
        above.set_title(job)
        below.axhline(1, color="black", linewidth=1)
        below.set_xlabel("states, n")
    axes[0, 0].set_ylabel("µs a step")
    axes[1, 0].set_ylabel("times as fast as the fastest peer")
    axes[0, 0].legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ours, theirs = measure()
    for job, own, other in zip(JOBS, ours, theirs, strict=True):
        report(job, own, other / own)
    if sys.argv[1:]:
        plot(ours, theirs / ours, sys.argv[1])
