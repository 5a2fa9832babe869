"""One of each thing that can be stored."""

import numpy as np
import pandas as pd

import kalmanac as ka
from kalmanac.components import arima, level, noise, regression, seasonal

TRACKER = ka.Model(
    transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=[0.5, 0.25], obs_cov=2, states=("x", ("v", 1))
)
KNOWN = TRACKER.replace(prior=ka.Gaussian(0, 9))
REGIMES = ka.SwitchingModel([KNOWN, KNOWN.replace(obs_cov=9)], [[0.9, 0.1], [0.5, 0.5]])
MOVING = ka.processes.constant_velocity(0.5, 2)
Y = pd.Series([np.nan, 1.0, 3, 2, 5, 4, 6, np.nan, 9, 8, 12, 13], pd.period_range("2020-01", periods=12, freq="M"))
ROWS = Y.to_numpy()


def fed(stream, rows, **options):
    stream.extend(rows, **options)
    return stream


def with_own_rows():
    stream = fed(ka.Stream(TRACKER), ROWS[:4])
    stream.update([1.0, 0.5], observation=np.eye(2), obs_cov=[1, 3], transition=np.eye(2))
    return stream


def settled():
    return fed(ka.Stream(KNOWN), np.sin(np.arange(300.0)))


SAMPLES = {
    "model": lambda: TRACKER.replace(prior=ka.Gaussian([1, 2], [3, 4], diffuse=[True, False])),
    "continuous model": lambda: MOVING,
    "mixture model": lambda: KNOWN.replace(prior=ka.Mixture([0.25, 0.75], [ka.Gaussian(0, 1), ka.Gaussian([1, 2], 4)])),
    "switching model": lambda: REGIMES,
    "new stream": lambda: ka.Stream(TRACKER),
    "opening stream": lambda: fed(ka.Stream(seasonal(4, var=1).model().replace(obs_cov=1)), ROWS[:3]),
    "settled stream": settled,
    "gated stream": lambda: fed(ka.Stream(TRACKER, gate=0.999), np.r_[ROWS, 400]),
    "lagged stream": lambda: fed(ka.Stream(TRACKER, lag=3), ROWS[:5]),
    "many streams": lambda: fed(ka.Stream(TRACKER), np.stack([ROWS, ROWS[::-1], ROWS * np.nan])[..., None]),
    "steered stream": with_own_rows,
    "exact stream": lambda: fed(ka.Stream(arima((1, 1, 1), ar=0.5, ma=0.3, var=1).model()), ROWS),
    "complex stream": lambda: fed(ka.Stream(TRACKER), ROWS * (1 + 2j)),
    "continuous stream": lambda: fed(ka.Stream(MOVING), ROWS, times=np.arange(12.0) ** 1.5),
    "switching stream": lambda: fed(ka.Stream(REGIMES), ROWS),
    "imm stream": lambda: fed(ka.Stream(REGIMES, method="imm"), ROWS),
    "minque stream": lambda: fed(ka.MinqueStream(TRACKER, cov=True), ROWS),
    "adaptive filter": lambda: fed(ka.AdaptiveFilter(1), np.sin(np.arange(60.0)) + np.arange(60) % 2),
    "fit": lambda: ka.fit(level() + regression(np.arange(14.0) ** 2) + noise(), Y),
    "em fit": lambda: ka.em(TRACKER, Y, "obs_cov"),
    "switching fit": lambda: ka.em(REGIMES, Y, "switch", max_iter=3, tol=0),
}
