"""One of each thing that can be stored. This writes them, or those that are named, with the installed release:

python -m tests.storage.samples tests/storage/version-N.zip [NAME ...]
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import kalmanac as ka
from kalmanac.components import (
    arima,
    auto_arima,
    cycle,
    factors,
    level,
    noise,
    poisson,
    regression,
    seasonal,
    student,
    trend,
    varma,
)

TRACKER = ka.Model(
    transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=[0.5, 0.25], obs_cov=2, states=("x", ("v", 1))
)
KNOWN = TRACKER.replace(prior=ka.Gaussian(0, 9))
CORRELATED = TRACKER.replace(cross_cov=[0.3, 0])
REGIMES = ka.SwitchingModel([KNOWN, KNOWN.replace(obs_cov=9)], [[0.9, 0.1], [0.5, 0.5]])
MOVING = ka.processes.constant_velocity(0.5, 2)
ROWS = np.array([np.nan, 1.0, 3, 2, 5, 4, 6, np.nan, 9, 8, 12, 13])
MIXED = KNOWN.replace(prior=ka.Mixture([0.25, 0.75], [ka.Gaussian(0, 1), ka.Gaussian([1, 2], 4)]))


def fed(stream, rows, **options):
    stream.extend(rows, **options)
    return stream


def with_own_rows():
    stream = fed(ka.Stream(TRACKER), ROWS[:4])
    stream.update([1.0, 0.5], observation=np.eye(2), obs_cov=[1, 3], transition=np.eye(2))
    return stream


def settled():
    return fed(ka.Stream(KNOWN), np.sin(np.arange(300.0)))


def predicted():
    stream = fed(ka.Stream(TRACKER, gate=0.999, recover=3), np.r_[ROWS, 400, 400])
    stream.predict(process_var=[3, 4])
    return stream


def bank_of(model, keys, **options):
    """The last key has one row, too few for a flat prior."""
    bank = ka.Bank(model, **options)
    bank.update(np.array(keys)[[0, 1] * 5 + [0, 2]], ROWS, time=np.arange(12.0))
    return bank


def panel():
    return ka.Panel.from_offsets(np.r_[ROWS, ROWS[:7] ** 2], [0, 12, 19])


def columns():
    """Three that share a factor."""
    steps = np.arange(1.0, 61)[:, None]
    return np.sin(steps / 3) * [1, 2, -1] + np.sin(steps**2 * [1, 2, 3]) / 2


SAMPLES = {
    "model": lambda: TRACKER.replace(prior=ka.Gaussian([1, 2], [3, 4], diffuse=[True, False])),
    "continuous model": lambda: MOVING,
    "mixture model": lambda: MIXED,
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
    "fit": lambda: ka.fit(level() + regression(np.arange(14.0) ** 2) + noise(), ROWS),
    "em fit": lambda: ka.em(TRACKER, ROWS, "obs_cov"),
    "switching fit": lambda: ka.em(REGIMES, ROWS, "switch", max_iter=3, tol=0),
    "predicted stream": predicted,
    "bank": lambda: bank_of(TRACKER, [5, -2, 2**62], gate=0.999, recover=2),
    "continuous bank": lambda: bank_of(MOVING, ["a", "", "Zürich"], late="drop"),
    "panel fit": lambda: ka.fit(level() + noise(), panel()),
    "chosen fit": lambda: ka.fit(auto_arima() + regression(np.arange(62.0) % 5, estimate="ml"), columns()[:, 0]),
    "appended fit": lambda: ka.fit(arima((3, 1, 0), drift=True, ar=[None, 0, None]), columns()[:50, 0]).append(ROWS),
    "varma fit": lambda: ka.fit(varma(1, 0, mean=True), columns()),
    "generalized model": lambda: ka.GeneralizedModel(KNOWN, "binomial", trials=np.arange(14, 26)),
    "generalized stream": lambda: fed(
        ka.Stream(ka.GeneralizedModel(TRACKER, "negative_binomial", dispersion=0.1)), ROWS
    ),
    "count fit": lambda: ka.fit(level() + poisson(1 + np.arange(14) % 2), ROWS),
    "stepwise model": lambda: MOVING.replace(process_cov=[np.eye(2), 2 * np.eye(2)], breaks=[5]),
    "increment stream": lambda: fed(ka.Stream(MOVING, observe="increments"), ROWS, times=np.arange(13.0) ** 1.5),
    "mixture stream": lambda: fed(ka.Stream(MIXED, lag=1), ROWS),
    "correlated regime stream": lambda: fed(ka.Stream(REGIMES.replace(models=[CORRELATED, TRACKER])), ROWS[:2]),
    "correlated minque stream": lambda: fed(ka.MinqueStream(CORRELATED, prior="model"), ROWS),
    "running filter": lambda: fed(ka.AdaptiveFilter(1, running=True), np.sin(np.arange(60.0)) + np.arange(60) % 2),
    "complex fit": lambda: ka.fit(arima((1, 0, 0), mean=True), columns()[:, :2] @ [1, 1j]),
    "complex em fit": lambda: ka.em(TRACKER, ROWS * (1 + 2j), "obs_cov"),
    "factor fit": lambda: ka.fit(factors(1), columns()),
}


def with_variance(r):
    return KNOWN.replace(obs_cov=r)


def step_of(t, past):
    return {"transition": 0.5, "observation": 1, "process_cov": 1 + np.nansum(past), "obs_cov": 1}


def closeness(a, b):
    return 1 / (1 + (a - b) ** 2) ** 4


def bent():
    return ka.NonlinearModel(transition=np.tanh, observation=np.sinh, process_cov=1, obs_cov=2, prior=ka.Gaussian(0, 1))


def used_grid():
    model = ka.GridModel(np.arange(15.0), transition=closeness, likelihood=closeness, bounded=True)
    ka.loglike(model, ROWS)
    return model


def used_components():
    family = (
        trend(damped=True) + cycle(5, 0.5) + arima((1, 0, 1), ar=0.5) + seasonal(3) + regression(np.arange(30) ** 2)
    )
    ka.fit(family, np.sin(np.arange(30.0) ** 2), max_iter=1)
    return family


# What only pickle takes.
PICKLED = {
    "bank step": lambda: ka.Bank(KNOWN).update([1, 2, 1], ROWS[:3]),
    "panel estimate": lambda: ka.smooth(TRACKER, panel()),
    "gaussian": lambda: ka.Gaussian([1, 2], np.float32([3, 4]), diffuse=[True, False]),
    "conditional model": lambda: ka.ConditionalModel(step_of, outputs=1),
    "conditional stream": lambda: fed(ka.Stream(ka.ConditionalModel(step_of, outputs=1, memory=2)), ROWS),
    "gains": lambda: ka.gains(TRACKER, ROWS),
    "kernel": lambda: ka.segment(TRACKER, ROWS).kernel,
    "all-pass": lambda: ka.allpass(KNOWN, 3),
    "grid information": lambda: ka.backward(used_grid(), ROWS),
    "grid model": used_grid,
    "estimate": lambda: ka.smooth(TRACKER, np.stack([ROWS, 2 * ROWS])[..., None], lag_one=True),
    "innovations": lambda: ka.innovations(TRACKER, ROWS),
    "mixture estimate": lambda: ka.filter(MIXED, ROWS),
    "shared mixture estimate": lambda: ka.filter(
        KNOWN.replace(prior=ka.Mixture([0.5, 0.5], [ka.Gaussian(0, 1), ka.Gaussian(3, 1)])), ROWS
    ),
    "regime estimate": lambda: ka.smooth(REGIMES, ROWS),
    "grid estimate": lambda: ka.smooth(used_grid(), ROWS),
    "regime path": lambda: ka.viterbi(REGIMES, ROWS),
    "moments": lambda: fed(ka.Stream(TRACKER, lag=3), ROWS).lagged,
    "information": lambda: ka.backward(TRACKER, ROWS),
    "segment": lambda: ka.segment(TRACKER, ROWS),
    "short segment": lambda: ka.segment(TRACKER, ROWS[:2]),
    "steady state": lambda: ka.steady_state(TRACKER),
    "scales": lambda: ka.minque(TRACKER, ROWS),
    "lag moments": lambda: ka.identify(np.sin(np.arange(60.0)) + np.arange(60) % 2, raw=True),
    "diagnostics": lambda: ka.fit(level() + noise(), ROWS).diagnostics(2),
    "components": lambda: arima((1, 0, 1), mean=True) + noise(1),
    "used components": used_components,
    "nonlinear model": bent,
    "nonlinear stream": lambda: fed(ka.Stream(bent()), ROWS),
    "nonlinear bank": lambda: bank_of(bent(), [5, -2, 7]),
    "count forecast": lambda: ka.forecast(ka.GeneralizedModel(KNOWN, "poisson"), ROWS, 2),
    "robust components": lambda: level() + noise() + student(var=1),
    "backtest": lambda: ka.backtest(TRACKER, ROWS, 2, 3),
    "news": lambda: ka.news(TRACKER, ROWS[:9], ROWS),
    "coefficients": lambda: SAMPLES["fit"]().coefficients,
    "shares": lambda: ka.fit(level() + regression(columns()[:, 1:]) + noise(), columns()[:, 0]).components(),
    "likelihood": lambda: ka.Likelihood(level() + noise(), ROWS),
    "family": lambda: ka.Family(with_variance, r=ka.bounded(1, 0.1, 9)),
}

if __name__ == "__main__":
    from tests.storage import samples  # so that pickles find the functions under this name

    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive, tempfile.TemporaryDirectory() as folder:
        makers = samples.SAMPLES | samples.PICKLED
        for name in sys.argv[2:] or makers:
            make = makers[name]
            archive.writestr(f"{name}.pickle", pickle.dumps(make(), 4))
            if name in SAMPLES:
                ka.save(Path(folder, "file"), make())
                archive.write(Path(folder, "file"), f"{name}.npz")
