"""MINQUE by its definition, on the stacked data. No filter is used."""

import numpy as np
from scipy.linalg import block_diag


class DenseMinque:
    """`components` are pairs (Q, R). Every matrix may have a time axis."""

    def __init__(self, y, A, C, components):
        y = np.reshape(y, (len(y), -1))
        (T, p), n = y.shape, np.shape(A)[-1]
        self.shapes, self.seen = ((T, n, n), (T, p, p)), ~np.isnan(y.ravel())
        reach, rows = np.eye(n, n * (T + 1)), []  # how x[0] and each w move the state
        for t, (transition, observation) in enumerate(
            zip(*map(np.broadcast_to, (A, C), ((T, n, n), (T, p, n))), strict=True)
        ):
            rows.append(observation @ reach)
            reach = transition @ reach
            reach[:, n * (t + 1) : n * (t + 2)] += np.eye(n)
        design = np.concatenate(rows)[self.seen]
        left, sizes, _ = np.linalg.svd(design[:, :n])
        self.contrasts, self.loadings = left[:, (sizes > 1e-11 * sizes.max(initial=0)).sum() :].T, design[:, n:]
        self.z = self.contrasts @ y.ravel()[self.seen]
        self.parts = np.array([self.covariance(*pair) for pair in components])

    def covariance(self, Q, R):
        Q, R = (block_diag(*np.broadcast_to(cov, shape)) for cov, shape in zip((Q, R), self.shapes, strict=True))
        return self.contrasts @ (self.loadings @ Q @ self.loadings.T + R[self.seen][:, self.seen]) @ self.contrasts.T

    def equations(self, weights):
        """S and q, for a pair (Q, R) of weights."""
        inverse = np.linalg.inv(self.covariance(*weights))
        weighted, residual = inverse @ self.parts, inverse @ self.z
        return np.einsum("kij,lji->kl", weighted, weighted), self.parts @ residual @ residual

    def scales(self, weights):
        return np.linalg.solve(*self.equations(weights))

    def cov(self, weights, truth):
        inverse = np.linalg.inv(self.covariance(*weights))
        forms = inverse @ self.parts @ inverse @ np.tensordot(truth, self.parts, 1)
        bread = np.linalg.inv(self.equations(weights)[0])
        return 2 * bread @ np.einsum("kij,lji->kl", forms, forms) @ bread
