"""Bayes' rule over some brute-force Gaussians: the components of a prior, or all the paths of regimes."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, softmax

from tests.support.oracle import Oracle


class MixtureOracle:
    def __init__(self, weights, cases, exact=False):
        self.oracles, self.steps = [Oracle(case, exact) for case in cases], len(cases[0].y)
        # logs[t, k] is the log of the chance of both k and y[:t]
        self.logs = np.log(weights) + np.transpose([np.r_[0, one.step_loglikes.cumsum()] for one in self.oracles])
        self.step_loglikes = np.diff(logsumexp(self.logs, 1))
        self.loglike = self.step_loglikes.sum()

    def weights(self, lag):
        return softmax(self.logs[np.minimum(np.arange(self.steps) + lag + 1, self.steps)], 1)

    def parts(self, lag, of="state"):
        """Weights (T, K), means (T, K, q) and covariances (T, K, q, q)."""
        means, covs = zip(*(one.lagged(lag, of) for one in self.oracles), strict=True)
        return self.weights(lag), np.stack(means, 1), np.stack(covs, 1)

    def lagged(self, lag, of="state"):
        weights, means, covs = self.parts(lag, of)
        mean = np.einsum("tk,tki->ti", weights, means)
        apart = np.nan_to_num(means - mean[:, None])
        return mean, (weights[..., None, None] * (covs + apart[..., None] * apart[..., None, :].conj())).sum(1)

    def quantile(self, level, lag, of="state"):
        weights, means, covs = self.parts(lag, of)
        stds = np.sqrt(np.diagonal(covs, axis1=2, axis2=3))

        def excess(x, t, i):
            return weights[t] @ ndtr((x - means[t, :, i]) / stds[t, :, i]) - level

        places = np.ndindex(means[:, 0].shape)
        return np.reshape([brentq(excess, -1e4, 1e4, place, xtol=1e-13) for place in places], means[:, 0].shape)


class PathOracle(MixtureOracle):
    """Every path that the regimes can take."""

    def __init__(self, cases, switch, initial, y, exact=False):
        paths = np.array(list(product(range(len(cases)), repeat=len(y))))
        chances = np.asarray(initial)[paths[:, 0]] * np.asarray(switch)[paths[:, :-1], paths[:, 1:]].prod(1)
        self.paths, self.count = paths[chances > 0], len(cases)
        super().__init__(chances[chances > 0], [self.along(cases, path, y) for path in self.paths], exact)

    @staticmethod
    def along(cases, path, y):
        def at(name, j, t):
            value = getattr(cases[j], name)
            return value[t] if value.ndim > 1 + name.isupper() else value

        chosen = {name: np.array([at(name, j, t) for t, j in enumerate(path)]) for name in "ACQRSbd"}
        return replace(cases[path[0]], y=y, **chosen)

    def regimes(self, lag):
        return np.einsum("tk,ktj->tj", self.weights(lag), np.eye(self.count)[self.paths])
