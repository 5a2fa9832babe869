"""Times, for asv."""

import tempfile
from pathlib import Path

import numpy as np

import kalmanac as ka
from kalmanac.components import arima, auto_arima, factors, level, noise, varma

from .problems import STREAMS, WORKLOADS, dense, feed, irregular, manoeuvring, mixture, on_grid, run


class Workloads:
    params = (list(WORKLOADS), ["auto", "fast", "careful"])
    param_names = ("workload", "precision")

    def setup(self, workload, precision):
        self.job, make = WORKLOADS[workload]
        self.model, self.y = make()

    def time_run(self, workload, precision):
        run(self.job, self.model, self.y, precision=precision)


class LongSequences:
    params = ([10**5, 10**6, 10**7], ["loglike", "filter", "smooth"])
    param_names = ("steps", "verb")

    def setup(self, steps, verb):
        self.model, self.y = dense(2, 1, steps, gaps=0.1)

    def time_run(self, steps, verb):
        run(verb, self.model, self.y)


class ManyStates:
    params = ([8, 32, 128, 512], ["loglike", "smooth"])
    param_names = ("states", "verb")

    def setup(self, states, verb):
        self.model, self.y = dense(states, 4, 30, gaps=0.1)

    def time_run(self, states, verb):
        run(verb, self.model, self.y)


class FixedLag:
    params = [2, 20, 200, 2000]
    param_names = ("lag",)

    def setup(self, lag):
        self.model, self.y = dense(4, 2, 20_000, gaps=0.1)

    def time_smooth(self, lag):
        ka.smooth(self.model, self.y, lag=lag)


class Score:
    params = ([1, 4, 16, 64], [0, 0.1], ["loglike", "score"])
    param_names = ("states", "gaps", "verb")

    def setup(self, states, gaps, verb):
        self.model, self.y = dense(states, max(1, states // 4), 200_000 // states**2 + 500, gaps=gaps)

    def time_run(self, states, gaps, verb):
        run(verb, self.model, self.y)


class Draws:
    params = [1, 1000]
    param_names = ("draws",)

    def setup(self, draws):
        self.model, self.y = dense(4, 2, 1000, gaps=0.1)

    def time_sample(self, draws):
        ka.sample(self.model, self.y, draws, rng=0)


class Threads:
    params = [1, 2]
    param_names = ("threads",)

    def setup(self, threads):
        self.model, self.y = dense(2, 1, 200, series=10_000, gaps=0.1)

    def time_smooth(self, threads):
        ka.smooth(self.model, self.y, threads=threads)


class Pipelines:
    def setup(self):
        self.model, self.y = dense(4, 2, 100_000, gaps=0.1)
        self.ragged = [self.y] + [self.y[:20]] * 1000
        self.directory = tempfile.TemporaryDirectory()

    def teardown(self):
        self.directory.cleanup()

    def time_ragged_loglike(self):
        ka.loglike(self.model, self.ragged, threads=1)

    def time_stream_extend(self):
        stream = ka.Stream(self.model)
        for block in np.split(self.y, 100):
            stream.extend(block)

    def time_segment(self):
        ka.segment(self.model, self.y)

    def time_checkpoint(self):
        path = Path(self.directory.name) / "stream.npz"
        ka.save(path, ka.Stream(self.model))
        ka.load(path)


class Banks:
    params = [10**3, 10**6]
    param_names = ("keys",)

    def setup(self, keys):
        rng = np.random.default_rng(0)
        self.bank = ka.Bank(dense(2, 1, 1)[0])
        self.bank.add(np.arange(keys), [0, 0], 1)
        self.keys, self.rows = rng.integers(keys, size=5000), rng.standard_normal(5000)

    def time_5000_events(self, keys):
        self.bank.update(self.keys, self.rows, cov=None)


class Tables:
    params = ["loglike", "filter", "smooth"]
    param_names = ("verb",)

    def setup(self, verb):
        self.model, y = dense(2, 1, 310_000, gaps=0.1)
        self.panel = ka.Panel.from_offsets(y, np.r_[0, 10_000 + 100 * np.arange(3001)])

    def time_one_long_series_among_short(self, verb):
        getattr(ka, verb)(self.model, self.panel, threads=1)


class Frames:
    def setup(self):
        self.model, y = dense(1, 1, 1, series=250_000, gaps=0.1)
        self.stream, self.frame = ka.Stream(self.model, series=250_000), y[:, 0]

    def time_update(self):
        self.stream.update(self.frame)


class Forecasters:
    def setup(self):
        self.airline = arima((0, 1, 1), (0, 1, 1, 12))
        self.y = np.random.default_rng(0).standard_normal((12, 12)).cumsum(0).cumsum() / 10
        self.wide, self.likelihood = dense(2, 30, 300, gaps=0.1)[1], ka.Likelihood(level() + noise(), self.y)

    def time_airline(self):
        ka.fit(self.airline, self.y)

    def time_auto_arima(self):
        ka.fit(auto_arima(12), self.y)

    def time_backtest(self):
        ka.backtest(self.airline, self.y, horizon=12, origins=24)

    def time_varma(self):
        ka.fit(varma(1, 1), self.wide[:, :3])

    def time_factors(self):
        ka.fit(factors(2), self.wide)

    def time_likelihood_with_gradient(self):
        self.likelihood.with_gradient([1.0, 2.0])


class NoiseLevels:
    params = ([10**5, 10**6, 10**7], ["loglike", "minque"])
    param_names = ("steps", "verb")

    def setup(self, steps, verb):
        self.model, self.y = dense(2, 1, steps, gaps=0.1)

    def time_run(self, steps, verb):
        run(verb, self.model, self.y)


class Updates:
    params = ([1, 2, 4], list(STREAMS))
    param_names = ("states", "stream")

    def setup(self, states, stream):
        self.model, self.y = dense(states, states, 5000)

    def time_update(self, states, stream):
        feed(STREAMS[stream](self.model), self.y)


class ContinuousTime:
    def setup(self):
        self.process, self.times, self.y = irregular(ka.processes.matern32(1, 3, 0.1))
        self.lags = ka.autocovariance(dense(6, 1, 1)[0], 200)

    def time_discretize(self):
        ka.discretize(self.process, self.times)

    def time_regression(self):
        ka.smooth(self.process, self.y, times=self.times, cov=None)

    def time_balanced(self):
        ka.smooth(self.process, self.y[:10_000], times=self.times[:10_000], method="balanced")

    def time_stream(self):
        stream = ka.Stream(self.process)
        for time, row in zip(self.times[:10_000], self.y, strict=False):
            stream.update(row, time=time)

    def time_approximate(self):
        ka.approximate(self.lags, 4)


class BeyondOneGaussian:
    params = (["mixture", "kim", "imm", "grid"], ["loglike", "filter", "smooth", "viterbi"])
    param_names = ("kind", "verb")

    def setup(self, kind, verb):
        if kind == "mixture":
            self.model, _, self.y = mixture(4, 2, 10_000)
        elif kind == "grid":
            self.model, self.y, _ = on_grid(200, 5000)
        else:
            model, self.y = manoeuvring(10_000)
            self.model = model.replace(method=kind)

    def time_run(self, kind, verb):
        run(verb, self.model, self.y)


class Nonlinear:
    params = (["extended", "unscented"], ["python", "numba"], ["filter", "smooth"])
    param_names = ("method", "function", "verb")

    def setup(self, method, function, verb):
        import numba

        def seen(x):
            return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])

        self.model = ka.NonlinearModel(
            transition=np.eye(4) + np.eye(4, k=2),
            observation=seen if function == "python" else numba.njit(seen),
            process_cov=0.01,
            obs_cov=[25, 1e-4],
            prior=ka.Gaussian([20_000, 5000, 5, 2], 100),
            method=method,
        )
        self.y = ka.simulate(self.model, 5000, rng=0)[1]

    def time_run(self, method, function, verb):
        run(verb, self.model, self.y)


class CountsAndOutliers:
    SHAPES = {"poisson": {}, "negative_binomial": {"dispersion": 0.2}, "binomial": {}, "student": {"df": 4}}
    params = (list(SHAPES), [10**4, 10**6], ["loglike", "filter", "smooth"])
    param_names = ("law", "steps", "verb")

    def setup(self, law, steps, verb):
        signal = ka.Model(transition=0.9, observation=1, process_cov=0.1, obs_cov=1, prior="stationary")
        self.model = ka.GeneralizedModel(signal, law, **self.SHAPES[law])
        self.y = ka.simulate(self.model, steps, rng=0)[1]

    def time_run(self, law, steps, verb):
        run(verb, self.model, self.y)


def timeraw_import():
    return "import kalmanac"
