"""Approximate Clarke's fading channel by a small model, and track it through noise. The plot goes to plots/."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import j0

import kalmanac as ka

DOPPLER, NOISE = 0.02, 0.05  # in cycles per symbol; the variance beside a channel of 1
lags = j0(2 * np.pi * DOPPLER * np.arange(400))
lags[0] += 1e-4  # no model has a spectrum that is zero outside a band, so say how low is low enough
models = {n: ka.approximate(lags, states=n) for n in (2, 6)}

# The channel itself is no model: it is a sum of waves from all directions.
rng, steps = np.random.default_rng(0), np.arange(3000)
angles, phases = rng.uniform(0, 2 * np.pi, (2, 500, 1))
channel = np.exp(1j * (2 * np.pi * DOPPLER * np.cos(angles) * steps + phases)).sum(0) / np.sqrt(500)
pilots = 1j ** rng.integers(0, 4, len(steps))
received = channel * pilots + np.sqrt(NOISE / 2) * (rng.standard_normal((len(steps), 2)) @ [1, 1j])

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
freqs = np.linspace(-3 * DOPPLER, 3 * DOPPLER, 1200)
inside = np.abs(freqs) < DOPPLER
left.semilogy(freqs, 1e-4 + inside / np.pi / np.sqrt(np.abs(DOPPLER**2 - freqs**2)), color="black", label="Clarke")
right.plot(channel.real[:400], color="black", label="channel")
right.plot((received / pilots).real[:400], ".", color="0.6", markersize=3, label="received")
for n, model in models.items():
    tracked = ka.filter(model.replace(obs_cov=model.obs_cov + NOISE), received / pilots, of="signal").mean[:, 0]
    left.semilogy(freqs, ka.spectrum(model, freqs)[:, 0, 0], label=f"{n} states")
    right.plot(tracked.real[:400], linewidth=1, label=f"{n} states")
    print(
        f"{n} states: mean squared error {np.mean(np.abs(tracked - channel) ** 2):.4f}, from {NOISE} without a filter"
    )
left.set(xlabel="cycles per symbol", ylabel="spectrum"), right.set(xlabel="symbol", ylabel="real part")
left.legend(), right.legend()
Path("plots").mkdir(exist_ok=True)
figure.savefig("plots/fading_channel.png", dpi=100)
