"""Stochastic volatility of the S&P 500's daily returns, on a grid. The data are Yahoo Finance's, as arch ships them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import kalmanac as ka

closes = sp500.load()["Adj Close"]
returns = 100 * np.log(closes).diff().dropna()
y = (returns - returns.mean()).to_numpy()  # a step is a trading day, so the dates are left out


def volatility_model(mean, persistence, shock):
    """The state is the log of the return's variance."""
    return ka.GridModel(
        np.linspace(-4.5, 5, 70),
        transition=lambda after, x: -(((after - mean - persistence * (x - mean)) / shock) ** 2) / 2,
        likelihood=lambda y, x: -(np.log(2 * np.pi) + x + y**2 * np.exp(-x)) / 2,
        prior=lambda x: -((x - mean) ** 2) * (1 - persistence**2) / shock**2 / 2,
        log=True,
    )


family = ka.Family(
    volatility_model, mean=ka.real(0), persistence=ka.bounded(0.95, -1, 1), shock=ka.bounded(0.2, 0.1, 1)
)
fit = ka.fit(family, y, tol=1e-5)
print(fit.summary())
print(f"a constant variance has the log-likelihood {-len(y) * (np.log(2 * np.pi * y.var()) + 1) / 2:.0f}")

smoothed = ka.smooth(fit.model, y)
deviation = smoothed.probabilities @ np.exp(smoothed.grid / 2)
lower, upper = np.exp(np.divide(smoothed.interval(0.9), 2))[..., 0]
print(f"volatility peaks at {deviation.max():.1f}% a day on {returns.index[deviation.argmax()]:%Y-%m-%d}")

figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
ax.plot(returns.index, np.abs(y), ".", color="0.7", markersize=2, label="size of the return")
ax.fill_between(returns.index, lower, upper, alpha=0.3, label="90% interval")
ax.plot(returns.index, deviation, linewidth=1, label="volatility")
ax.set(ylabel="% a day", title="S&P 500")
ax.legend()
Path("plots").mkdir(exist_ok=True)
figure.savefig("plots/volatility.png")
