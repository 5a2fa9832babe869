"""Turin's model of an ultra-wideband channel (7.7.2): its frequency response is a complex autoregression.

The responses are simulated from the terms that he reports for 2 feet. Each is short, so there are many, and they share
the terms. The plot of the delay profile goes to plots/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as ka
from kalmanac.components import arima

TERMS, NOISE = np.array([1.5025 - 0.8017j, -0.4427 + 0.7538j]), 1.36e-4  # his -a1 and -a2, with a sign mended
truth = arima((2, 0, 0)).model({"ar": TERMS, "arima_var": NOISE**2})
responses = ka.simulate(truth, 100, size=40, rng=0)[1]

fit = ka.fit(arima((2, 0, 0)), responses)
print(fit.summary())
print("poles:", np.roots([1, *-fit.params["ar"]]).round(3), "in truth", np.roots([1, *-TERMS]).round(3))

# The spectrum of a frequency response is the channel's power at each delay.
delays = np.fft.fftshift(np.fft.fftfreq(100))
tapered = responses[..., 0] * np.hanning(100) / np.linalg.norm(np.hanning(100))
measured = np.fft.fftshift((np.abs(np.fft.fft(tapered)) ** 2).mean(0))

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.semilogy(-delays, measured, ".", color="0.5", label="mean of the responses")
ax.semilogy(-delays, ka.spectrum(fit.model, delays)[:, 0, 0], label="fitted autoregression")
ax.set(xlabel="delay, in 1 / the step in frequency", ylabel="power")
ax.legend()
Path("plots").mkdir(exist_ok=True)
figure.savefig("plots/ultra_wideband.png", dpi=100)
