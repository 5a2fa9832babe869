"""Track objects that come and go through a video's detections, with misses and clutter. Simulated data."""

import itertools
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import kalmanac as ka

FRAMES, SIZE, GATE = 150, np.array([960, 540]), chi2.ppf(0.999, 2)
MOST_MISSES, FEWEST_HITS = 5, 6
model = ka.discretize(ka.processes.constant_velocity(0.02, obs_cov=4, axes=2), [0, 1])


def film(rng, count=14):
    """Each frame's detections: nine in ten of the objects in view, and some that are nothing."""
    frames = [[*rng.uniform(0, SIZE, (rng.poisson(2), 2))] for _ in range(FRAMES)]
    for birth in rng.integers(FRAMES - 50, size=count):
        place = rng.uniform(0.2 * SIZE, 0.8 * SIZE)
        start = ka.Gaussian([*place, 0, 0], [0, 0, 6, 6])
        for frame, row in enumerate(ka.simulate(model.replace(prior=start), 50, rng=rng)[1], birth):
            frames[frame] += [row] * (rng.random() < 0.9)
    return [np.reshape(rows, (-1, 2)) for rows in frames], count


def track(frames):
    """Each track's positions, at the frames that saw it."""
    bank, paths, names = ka.Bank(model), defaultdict(list), itertools.count()
    for frame, detections in enumerate(frames):
        bank.predict()
        distances = bank.distances(detections)
        tracks, seen = linear_sum_assignment(np.minimum(distances, GATE))
        near = distances[tracks, seen] < GATE
        keys, seen = bank.keys[tracks[near]], seen[near]
        for key, mean in zip(keys, bank.correct(keys, detections[seen]).mean, strict=True):
            paths[key].append((frame, *mean[:2]))

        strangers = np.delete(detections, seen, 0)
        born = [next(names) for _ in strangers]
        bank.add(born, np.c_[strangers, 0 * strangers], [4, 4, 9, 9])
        paths.update({key: [(frame, *place)] for key, place in zip(born, strangers, strict=True)})
        bank.remove([key for key in bank if frame - paths[key][-1][0] >= min(MOST_MISSES, 2 * len(paths[key]))])
    return [np.array(path) for path in paths.values() if len(path) >= FEWEST_HITS]


frames, count = film(np.random.default_rng(1))
paths = track(frames)
print(f"{sum(map(len, frames))} detections of {count} objects gave {len(paths)} tracks")
assert abs(len(paths) - count) <= 1

_, ax = plt.subplots(figsize=(8, 4.8), layout="constrained")
ax.plot(*np.concatenate(frames).T, ".", color="0.7", markersize=3, label="detections")
for path in paths:
    (line,) = ax.plot(*path[:, 1:].T)
    ax.plot(*path[0, 1:], "o", color=line.get_color(), markersize=4)
ax.set(xlim=(0, SIZE[0]), ylim=(SIZE[1], 0), aspect="equal", title="Tracks, each with a dot at its birth")
ax.legend(loc="lower right")
Path("plots").mkdir(exist_ok=True)
plt.savefig("plots/objects.png", dpi=90)
