"""Race every peer on one core, and print the table of docs/speed.md.

python -m benchmarks.compare [RACE ...]

A peer whose result is not ours is marked. If that is the strongest, the exit status is 1.
"""

import sys
import warnings

import numpy as np

import kalmanac as ka
from benchmarks.races import calls, fitting, kinds, nonlinear, pipelines, structure
from benchmarks.timing import best_time, figure, in_turns

GROUPS = {
    "Single calls": calls.RACES,
    "Models with structure": structure.RACES,
    "Pipelines": pipelines.RACES,
    "Fits": fitting.RACES,
    "Nonlinear filters": nonlinear.RACES,
    "Other kinds of model": kinds.RACES,
}
COMPILERS = ("Numba loop", "dynamax")  # their first call is slow


def run(race):
    """Our seconds; each peer's seconds and name, the fastest first; and the peers that disagree.

    The two fastest peers are timed again, in turns with us. The others, which may be very slow, are timed once.
    """
    ours, peers = race.make(np.random.default_rng(0))
    expected, found, differing = ours(), [], []
    for peer, ways in peers.items():
        for way in ways if peer in COMPILERS else ():
            way()
        timed = [(*best_time(way, 0.1, patience=1), way) for way in ways]
        if timed:
            seconds, result, way = min(timed, key=lambda each: each[0])
            found.append((seconds, peer, way))
            differing += [peer] * (not race.agree(expected, result))
    found.sort(key=lambda each: each[0])
    close = [way for seconds, _, way in found[:2] if seconds < 3]
    (seconds, _), *again = in_turns(ours, *close)
    times = [own for own, _ in again] + [own for own, *_ in found[len(close) :]]
    return seconds, sorted(zip(times, (peer for _, peer, _ in found), strict=True)), differing


def main(names):
    if unknown := set(names).difference(*GROUPS.values()):
        sys.exit(f"there is no race {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    print(f"Vector path: {ka.vector_path()}\n")
    print("| Race | Job | Our ms | Strongest peer | Ratio | Other peers |\n| --- | --- | --: | --- | --: | --- |")
    sound = True
    for group, races in GROUPS.items():
        if not names:
            print(f"| **{group}** | | | | | |")
        for name in [name for name in races if name in names or not names]:
            seconds, ((least, strongest), *others), differing = run(races[name])
            ratio = f"**{figure(least / seconds)}**" + " (loss)" * (round(least / seconds, 2) < 1)
            marked = {peer: f"{peer} (differs)" for peer in differing}
            rest = ", ".join(f"{marked.get(peer, peer)} {figure(own / seconds)}" for own, peer in others)
            cells = (
                f"`{name}`",
                races[name].what,
                figure(1e3 * seconds, 3),
                marked.get(strongest, strongest),
                ratio,
                rest,
            )
            print(f"| {' | '.join(cells)} |", flush=True)
            sound &= strongest not in differing
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
