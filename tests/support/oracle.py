"""Brute force: the joint Gaussian of the first state and all the noises, conditioned on one cell after another.

Every quantity is a linear function of those sources. With `exact`, the arithmetic has 160 digits and a flat state has
the variance 1e50, so singular and flat problems need no care. Without it, the arithmetic is NumPy's.
"""

import decimal
import math

import numpy as np
from scipy.linalg import block_diag

decimal.getcontext().prec = 160
FLAT, UNKNOWN, ZERO = 10**50, 1e35, 1e-60
to_decimal = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])


class Oracle:
    def __init__(self, case, exact=True):
        self.case, self.steps = case, len(case.y)
        self.dtype = np.result_type(case.y, case.A)
        self.convert = convert = to_decimal if exact else lambda array: np.asarray(array, self.dtype)
        n, m = case.n, case.n + case.p
        cov = convert(block_diag(case.cov, *(case.at(t)[2] for t in range(self.steps))))
        for i in np.flatnonzero(case.flat):
            cov[i, i] += FLAT
        # A quantity is a matrix over (sources, 1).
        size = len(cov)
        unit = convert(np.eye(size + 1))
        cov, mean = np.pad(cov, (0, 1)), convert(np.r_[case.mean, np.zeros(size - n), 1])
        self.maps = {of: [] for of in ("state", "signal", "observation", "process_noise", "obs_noise")}
        state = unit[:n]
        for t in range(self.steps):
            A, C, _, b, d = map(convert, case.at(t))
            w, v = unit[n + m * t :][:n], unit[2 * n + m * t :][: case.p]
            signal = C @ state + np.outer(d, unit[-1])
            for of, value in zip(self.maps, (state, signal, signal + v, w, v), strict=True):
                self.maps[of].append(value)
            state = A @ state + np.outer(b, unit[-1]) + w
        self.given = [(mean, cov)]  # given[t] is conditional on y[:t]
        self.step_loglikes, self.white = np.zeros(self.steps), np.full(case.y.shape, np.nan, self.dtype)
        for t in range(self.steps):
            for j in np.flatnonzero(~np.isnan(case.y[t])):
                mean, cov = self.observe(mean, cov, t, j)
            self.given.append((mean, cov))
        self.loglike = self.step_loglikes.sum()

    def observe(self, mean, cov, t, j):
        look = self.maps["observation"][t][j]
        spread = cov @ look.conj()
        variance, error = (look @ spread).real, self.convert(self.case.y[t])[j] - look @ mean
        if variance < ZERO:
            return mean, cov
        spent = variance > UNKNOWN
        square, log_variance = float(abs(error) ** 2 / variance), math.log(variance / (FLAT if spent else 1))
        if self.dtype == complex:
            self.step_loglikes[t] -= math.log(math.pi) + log_variance + square
        else:
            self.step_loglikes[t] -= (math.log(2 * math.pi) + log_variance + square) / 2
        self.white[t, j] = np.nan if spent else self.dtype.type(error) / math.sqrt(variance)
        return mean + spread * (error / variance), cov - np.outer(spread, spread.conj() / variance)

    def moments(self, quantity, rows):
        """Given the first `rows` of the data."""
        mean, cov = self.given[min(rows, self.steps)]
        mean, cov = (quantity @ mean).astype(self.dtype), (quantity @ cov @ quantity.conj().T).astype(self.dtype)
        unknown = cov.diagonal().real > UNKNOWN
        mean[unknown] = cov[unknown] = cov[:, unknown] = np.nan
        cov[unknown, unknown] = np.inf
        return mean, cov

    def stacked(self, pairs, of="state"):
        """Means and covariances for pairs (step, rows of data)."""
        size = self.case.n if of in ("state", "process_noise") else self.case.p
        found = [self.moments(self.maps[of][t], rows) for t, rows in pairs]
        return np.reshape([m for m, _ in found], (-1, size)), np.reshape([c for _, c in found], (-1, size, size))

    def lagged(self, lag, of="state"):
        """Given y[:t + lag + 1]: a lag of -1 predicts, and 0 filters."""
        return self.stacked([(t, t + lag + 1) for t in range(self.steps)], of)

    def smoothed(self, of="state"):
        return self.lagged(self.steps, of)

    def path(self):
        """The joint moments of all the states."""
        return self.moments(np.concatenate(self.maps["state"]), self.steps)

    def lag_one(self):
        n, cov = self.case.n, self.path()[1]
        return np.reshape([cov[n * (t + 1) :][:n, n * t : n * (t + 1)] for t in range(self.steps - 1)], (-1, n, n))


def assert_close(found, expected, tolerance=1e-8):
    """NaN and inf must match; the rest is judged against the largest entry, or 1."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    size = np.abs(expected[np.isfinite(expected)]).max(initial=1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size)


def assert_moments(estimate, expected, tolerance=1e-8):
    mean, cov = expected
    assert_close(estimate.mean, mean, tolerance)
    if estimate.cov is not None:
        assert_close(estimate.cov, cov, tolerance)
        np.testing.assert_array_equal(estimate.cov, np.swapaxes(estimate.cov, -1, -2).conj())
    if estimate.var is not None:
        assert_close(estimate.var, np.diagonal(cov, axis1=-2, axis2=-1).real, tolerance)
        assert (estimate.var >= 0).all()


def moments_of(estimate):
    return estimate.mean, estimate.cov
