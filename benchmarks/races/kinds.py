"""Gaussian processes, regimes and grids, against the library that is made for each."""

from functools import partial

import numpy as np

import kalmanac as ka
from benchmarks.races import Race
from benchmarks.suite.problems import irregular, manoeuvring, on_grid
from kalmanac import processes


def matern(job, rng):
    from celerite2 import GaussianProcess, terms

    _, times, y = irregular(processes.matern32(1, 3, 0.1))

    def ours():
        model = ka.discretize(processes.matern32(1, 3, 0.1), times)
        return ka.loglike(model, y) if job == "loglike" else ka.smooth(model, y, cov=None).mean[:, 0]

    def theirs():
        process = GaussianProcess(terms.Matern32Term(sigma=1, rho=3, eps=1e-4))  # its term is exact as eps vanishes
        process.compute(times, diag=0.1, check_sorted=False)
        return process.log_likelihood(y) if job == "loglike" else process.predict(y)

    return ours, {"celerite2": [theirs]}


def regimes(rng):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    model, y = manoeuvring(2000)

    def theirs():
        filters, means = [KalmanFilter(4, 2) for _ in model.models], []
        for one, own in zip(filters, model.models, strict=True):
            one.F, one.H, one.Q, one.R = own.transition, own.observation, own.process_cov, own.obs_cov
            one.x, one.P = np.zeros(4), 100 * np.eye(4)
        imm = IMMEstimator(filters, model.initial, model.switch)
        for row in y:
            imm.update(row)
            means.append(imm.x.copy())
            imm.predict()
        return np.array(means)[100:]  # it chooses the regime of the first move afresh

    return lambda: ka.filter(model, y, method="imm").mean[100:], {"filterpy": [theirs]}


def grid(rng):
    from hmmlearn.hmm import GaussianHMM

    model, y, chances = on_grid(200, 5000)
    peer = GaussianHMM(200, implementation="scaling")  # many times as fast as its default
    peer.startprob_, peer.transmat_ = np.full(200, 1 / 200), chances
    peer.means_, peer.covars_ = model.grid[:, None], np.ones((200, 1))
    return lambda: ka.smooth(model, y).probabilities, {"hmmlearn": [partial(peer.predict_proba, y)]}


RACES = {
    "matern-loglike": Race("Likelihood of a Matérn 3/2 process at 10⁶ times", partial(matern, "loglike")),
    "matern-mean": Race("Its smoothed mean", partial(matern, "mean")),
    "imm": Race("IMM, 3 regimes of a manoeuvring target, 2,000 steps", regimes),
    "grid": Race("Smooth 5,000 steps on a grid of 200 points", grid),
}
