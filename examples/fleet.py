"""A fleet of sensors, each with its own noise and its own outages, smoothed in one call. The data are simulated."""

import time

import numpy as np
import pandas as pd

import kalmanac as ka

SENSORS, HOURS = 5000, 24 * 7
rng = np.random.default_rng(0)

noise = rng.uniform(0.1, 1, SENSORS) ** 2
model = ka.Model(
    transition=[[1, 1], [0, 0.9]],
    observation=[1, 0],
    process_cov=[0, 0.002],
    obs_cov=noise.reshape(SENSORS, 1, 1, 1),  # (series, time, p, p)
    states=("temperature", "drift"),
)
truth, readings = ka.simulate(model.replace(prior=ka.Gaussian([20, 0], [4, 0.01])), HOURS, rng=rng)
readings[rng.random(readings.shape) < 0.15] = np.nan
frame = pd.DataFrame(readings[..., 0].T, pd.date_range("2024-01-01", periods=HOURS, freq="h")).add_prefix("sensor")

start = time.perf_counter()
smoothed = ka.smooth(model, frame, cov="diag")  # each column is a series; the prior is flat
print(f"{SENSORS} sensors of {HOURS} hours in {1e3 * (time.perf_counter() - start):.0f} ms")
print(smoothed.to_frame().head(3))

lower, upper = smoothed.interval(0.95)
print(f"error of the readings  {np.sqrt(np.nanmean((readings - truth[..., :1]) ** 2)):.3f}")
print(f"error after smoothing  {np.sqrt(np.mean((smoothed.mean - truth)[..., 0] ** 2)):.3f}")
print(f"the 95% bands hold the truth {np.mean((lower < truth) & (truth < upper)):.1%} of the time")
