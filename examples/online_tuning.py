"""Tune a tracker while it runs, from noise levels that are both wrong. Simulated data; the plot goes to plots/."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as ka

guess = ka.Model(transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=[[1 / 3, 1 / 2], [1 / 2, 1]], obs_cov=1)
true_scales = np.array([0.3, 6])
truth = guess.replace(process_cov=0.3 * guess.process_cov, obs_cov=6, prior=ka.Gaussian(0, 1))
states, fixes = ka.simulate(truth, 3000, rng=1)

learner, tracker, history = ka.MinqueStream(guess, cov=True), ka.Stream(guess), []
for fix in fixes:
    learner.update(fix)
    # Until a scale is clear of zero, its standard error is the safer guess.
    q, r = np.fmax(learner.constrained, learner.stderr) if learner.steps > 10 else (1, 1)
    tracker.update(fix, process_cov=q * guess.process_cov, obs_cov=r * guess.obs_cov)
    history.append([*learner.scales, *learner.stderr, tracker.mean[0]])
history = np.array(history)

figure, panels = plt.subplots(3, sharex=True, figsize=(9, 7), layout="constrained")
steps = np.arange(20, len(fixes))
for k, name in enumerate(learner.names):
    scale, reach = history[steps, k], 1.96 * history[steps, 2 + k]
    panels[k].plot(steps, scale, label="estimate")
    panels[k].fill_between(steps, scale - reach, scale + reach, alpha=0.25, label="95% band")
    panels[k].axhline(true_scales[k], color="black", linewidth=0.8, label="truth")
    panels[k].set(ylabel=f"scale of {name}", ylim=true_scales[k] + 5 * reach[len(steps) // 4] * np.array([-1, 1]))
tracks = {
    "wrong levels": ka.filter(guess, fixes).mean[:, 0],
    "tuned": history[:, 4],
    "true levels": ka.filter(truth, fixes).mean[:, 0],
}
for name, track in tracks.items():
    squares = (track - states[:, 0]) ** 2
    panels[2].plot(np.arange(199, len(fixes)), np.sqrt(np.convolve(squares, np.ones(200) / 200, "valid")), label=name)
    print(f"{name:>12}: position error {np.sqrt(squares[1000:].mean()):.3f}")
panels[2].set(xlabel="step", ylabel="error over 200 steps")
panels[0].legend(), panels[2].legend()
Path("plots").mkdir(exist_ok=True)
figure.savefig("plots/online_tuning.png", dpi=110)
print("scales", learner.scales.round(3), "±", learner.stderr.round(3), " truth", true_scales)
