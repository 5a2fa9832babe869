"""Smooth and forecast two real records, and time the smoother beside statsmodels'.

The data ship with statsmodels: the Nile's annual flow at Aswan (Cobb, 1978), and weekly CO2 at Mauna Loa (Keeling and
Whorf, 2004). Plots go to the directory that is given, or to plots/.
"""

import sys
import timeit
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag
from statsmodels.datasets import co2, nile
from statsmodels.tsa.statespace import kalman_smoother

import kalmanac as ka


def co2_model():
    """A local linear trend and three yearly harmonics. Nothing is known of the first state."""
    angles = 2 * np.pi * np.array([1, 2, 3]) * 7 / 365.25
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    return ka.Model(
        transition=block_diag([[1, 1], [0, 1]], *turns),
        observation=[1, 0] * 4,
        process_cov=[0.012, 4e-8] + [1.2e-5] * 6,
        obs_cov=0.092,
        states=("level", "slope", "cos1", "sin1", "cos2", "sin2", "cos3", "sin3"),
    )


def statsmodels_smoother(model, y):
    peer = kalman_smoother.KalmanSmoother(1, model.n_states)
    peer.bind(y.to_numpy(float, copy=True))
    peer["transition"], peer["design"], peer["selection"] = model.transition, model.observation, np.eye(model.n_states)
    peer["state_cov"], peer["obs_cov"] = model.process_cov, model.obs_cov
    peer.initialize_diffuse()
    peer.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    return peer.smooth


def milliseconds(run):
    return 1e3 * min(timeit.repeat(run, number=1, repeat=20))


def show(title, model, y, ahead, path):
    smoothed, future = ka.smooth(model, y), ka.forecast(model, y, ahead)
    peer = statsmodels_smoother(model, y)
    theirs, ours_ms, theirs_ms = peer(), milliseconds(lambda: ka.smooth(model, y)), milliseconds(peer)
    print(f"\n{title}: {len(y)} steps, {y.isna().sum()} missing")
    print(f"  {'':12}{'log-likelihood':>18}{'first level':>18}{'its variance':>18}{'ms':>9}")
    for name, *values, ms in (
        ("kalmanac", smoothed.loglike, smoothed.mean[0, 0], smoothed.var[0, 0], ours_ms),
        ("statsmodels", theirs.llf, theirs.smoothed_state[0, 0], theirs.smoothed_state_cov[0, 0, 0], theirs_ms),
    ):
        print(f"  {name:12}" + "".join(f"{value:18.11g}" for value in values) + f"{ms:9.3f}")
    print(f"  kalmanac is {theirs_ms / ours_ms:.1f} times as fast")
    print(f"  forecast for {future.index[-1]}: {future.mean[-1, 0]:.1f} +- {1.96 * future.std[-1, 0]:.1f}")

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
    smoothed.plot("level", ax=top).set_title(f"{title}: smoothed level")
    future.plot(ax=bottom).set_title("Forecast")
    figure.savefig(path, dpi=110)
    print(f"  wrote {path}")


def main():
    plots = Path(sys.argv[1] if len(sys.argv) > 1 else "plots")
    plots.mkdir(parents=True, exist_ok=True)
    print(f"kalmanac {ka.__version__}, vector path: {ka.vector_path()}")

    flows = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
    level = ka.Model(transition=1, observation=1, process_cov=1469.1, obs_cov=15099, states=["level"])
    show("Nile", level, flows, 20, plots / "nile.png")
    show("Mauna Loa CO2", co2_model(), co2.load_pandas().data["co2"], 520, plots / "co2.png")
    print("\nWhere the two differ, kalmanac agrees with high-precision arithmetic: see docs/accuracy.md.")


if __name__ == "__main__":
    main()
