"""Georgiou and Lindquist's oscillator, seen through outages: their figures 5 to 8. The plot goes to plots/.

The output Y is known at both ends of an outage, and so is its change across it. Data are simulated.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as ka

oscillator = ka.ContinuousModel(
    drift=[[0, 1], [-0.3, -0.7]], observation=[1, 0], process_cov=[0, 1], obs_cov=1, prior="stationary"
)
times = np.linspace(0, 45, 2251)
edges = np.cumsum(np.arange(10))  # intervals of length 1, 2, ..., 9; the even ones are outages
outages = list(zip(edges[1:-1:2], edges[2::2], strict=True))
lost = np.any([(times > start + 1e-9) & (times < end - 1e-9) for start, end in outages], axis=0)

model = ka.discretize(oscillator, times, observe="path")
states, path = ka.simulate(model, len(times), rng=3)
y = np.where(lost, np.nan, path[:, 0])

forward = ka.filter(model, y)
backward = ka.filter(ka.reverse(model, len(times)), y[::-1])  # its state k is x[T - k]
joined = ka.smooth(model, y, method="balanced")
estimates = {
    "forward filter": (times, forward.mean, forward.std),
    "backward filter": (times[1:], backward.mean[:0:-1], backward.std[:0:-1]),
    "both joined": (times, joined.mean, joined.std),
}

figure, panels = plt.subplots(4, 2, sharex=True, figsize=(12, 8), layout="constrained")
panels[0, 0].plot(times, path, linewidth=1), panels[0, 0].set_ylabel("Y")
panels[0, 1].plot(times[1:], np.diff(path[:, 0]), linewidth=0.3), panels[0, 1].set_ylabel("dY")
for row, (name, (own, mean, std)) in zip(panels[1:], estimates.items(), strict=True):
    for i, panel in enumerate(row):
        panel.plot(times, states[:, i], color="black", linewidth=0.7, label="truth")
        panel.plot(own, mean[:, i], label="estimate")
        panel.fill_between(
            own, mean[:, i] - 1.96 * std[:, i], mean[:, i] + 1.96 * std[:, i], alpha=0.2, label="95% band"
        )
        panel.set_ylabel(f"{('position', 'velocity')[i]}\n{name}")
for panel in panels.flat:
    for start, end in outages:
        panel.axvspan(start, end, color="0.9", zorder=0)
panels[1, 0].legend(ncols=3), panels[3, 0].set_xlabel("time"), panels[3, 1].set_xlabel("time")
Path("plots").mkdir(exist_ok=True)
figure.savefig("plots/outages.png", dpi=100)

increments = ka.smooth(oscillator, np.diff(y), times=times, observe="increments", method="balanced")
print(f"balanced less default smoother: {np.abs(joined.mean - ka.smooth(model, y).mean).max():.1e}")
print(f"mean variance of the position in the outages, knowing the path:  {joined.var[lost, 0].mean():.3f}")
print(f"                                  knowing only other increments: {increments.var[lost[:-1], 0].mean():.3f}")
