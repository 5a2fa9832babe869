"""The textbook's filter and smoother as an expert would write them for speed: compiled by Numba for one shape, or for
many states in NumPy. They check nothing, take only gaps of whole rows, and start from N(0, I)."""

import numpy as np
from scipy import linalg

from benchmarks.by_hand import compiled


def whitened(model):
    """W with W R W' = I, and A, W C and Q. The cells of W y can then be taken one at a time."""
    W = np.linalg.inv(np.linalg.cholesky(model.obs_cov))
    return W, model.transition.copy(), W @ model.observation, model.process_cov.copy()


def constant_of(W, rows):
    return rows * (np.log(W.diagonal()).sum() - len(W) / 2 * np.log(2 * np.pi))


def passes_of(n, p, job, shares):
    """With `shares`, all series reuse the first one's gains. The backward pass is Bryson and Frazier's."""
    scores, filters, smooths = job == "loglike", job == "filter", job == "smooth"

    @compiled
    def passes(W, A, C, Q, y, means, covs):
        kept = y.shape[1] * smooths
        gains, before = np.empty((kept, p, n)), np.empty((kept, n, n))
        precisions, errors = np.empty((kept, p)), np.empty((kept, p))
        mean, moved, reach, r = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
        cov, half, N = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
        deviance, product, rows = 0.0, 1.0, 0
        for s in range(len(y)):
            reuses = shares and s > 0
            for i, j in np.ndindex(n, n):
                mean[i], cov[i, j], r[i], N[i, j] = 0, i == j, 0, 0
            for t in range(y.shape[1]):
                if smooths:
                    for i in range(n):
                        means[s, t, i] = mean[i]
                        for j in range(0 if reuses else n):
                            before[t, i, j] = cov[i, j]
                if not np.isnan(y[s, t, 0]):
                    rows += 1
                    for cell in range(p):
                        error, variance = 0.0, 1.0
                        for j in range(p):
                            error += W[cell, j] * y[s, t, j]
                        for i in range(n):
                            error -= C[cell, i] * mean[i]
                        if smooths:
                            errors[t, cell] = error
                            if reuses:
                                for i in range(n):
                                    mean[i] += gains[t, cell, i] * error
                                continue
                        for i in range(n):
                            own = 0.0
                            for j in range(n):
                                own += cov[i, j] * C[cell, j]
                            reach[i], variance = own, variance + C[cell, i] * own
                        precision = 1 / variance
                        for i in range(n):
                            gain = reach[i] * precision
                            mean[i] += gain * error
                            for j in range(n):
                                cov[i, j] -= gain * reach[j]
                            if smooths:
                                gains[t, cell, i], precisions[t, cell] = gain, precision
                        if scores:
                            deviance, product = deviance + error * error * precision, product * variance
                            if product > 1e200:  # one logarithm for many cells
                                deviance, product = deviance + np.log(product), 1.0
                for i in range(n):
                    own = 0.0
                    for k in range(n):
                        own += A[i, k] * mean[k]
                    moved[i] = own
                    if filters:
                        means[s, t, i] = mean[i]
                        for j in range(n):
                            covs[s, t, i, j] = cov[i, j]
                for i in range(n):
                    mean[i] = moved[i]
                if not (smooths and reuses):
                    for i in range(n):
                        for j in range(n):
                            own = 0.0
                            for k in range(n):
                                own += A[i, k] * cov[j, k]
                            half[i, j] = own
                    for i in range(n):
                        for j in range(i + 1):
                            own = Q[i, j]
                            for k in range(n):
                                own += half[i, k] * A[j, k]
                            cov[i, j] = cov[j, i] = own
            for t in range(kept - 1, -1, -1):
                if not np.isnan(y[s, t, 0]):
                    for cell in range(p - 1, -1, -1):
                        pull, curve = errors[t, cell] * precisions[t, cell], precisions[t, cell]
                        for i in range(n):
                            pull -= gains[t, cell, i] * r[i]
                        for i in range(n):
                            r[i] += C[cell, i] * pull
                        if reuses:
                            continue
                        for i in range(n):
                            own = 0.0
                            for j in range(n):
                                own += N[i, j] * gains[t, cell, j]
                            reach[i], curve = own, curve + gains[t, cell, i] * own
                        for i in range(n):
                            first, second = curve * C[cell, i] - reach[i], C[cell, i]
                            for j in range(n):
                                N[i, j] += first * C[cell, j] - second * reach[j]
                for i in range(n):
                    own, turned = means[s, t, i], 0.0
                    for j in range(n):
                        own, turned = own + before[t, i, j] * r[j], turned + A[j, i] * r[j]
                    means[s, t, i], reach[i] = own, turned
                for i in range(n):
                    r[i] = reach[i]
                if reuses:
                    continue
                for i in range(n):
                    for j in range(n):
                        own = 0.0
                        for k in range(n):
                            own += before[t, i, k] * N[j, k]
                        half[i, j] = own
                for i in range(n):
                    for j in range(i + 1):
                        own = before[t, i, j]
                        for k in range(n):
                            own -= half[i, k] * before[t, j, k]
                        covs[s, t, i, j] = covs[s, t, j, i] = own
                for i in range(n):
                    for j in range(n):
                        own = 0.0
                        for k in range(n):
                            own += A[k, i] * N[j, k]
                        half[i, j] = own
                for i in range(n):
                    for j in range(i + 1):
                        own = 0.0
                        for k in range(n):
                            own += half[i, k] * A[k, j]
                        N[i, j] = N[j, i] = own
        return -(deviance + np.log(product)) / 2, rows, mean.copy(), cov.copy()

    return passes


def loop_of(model, job, like):
    """A function of data with the same gaps as `like`. It gives the log-likelihood, or the first series' moments."""
    n, (W, A, C, Q) = model.n_states, whitened(model)
    shares = job == "smooth" and like.ndim == 3 and not np.isnan(like).any()
    passes = passes_of(n, model.n_outputs, job, shares)

    def loop(y, wants_state=False):
        y = y.reshape(-1, *y.shape[-2:])
        steps = y.shape[1] * (job != "loglike")
        means, covs = np.empty((len(y), steps, n)), np.empty((1 if shares else len(y), steps, n, n))
        loglike, rows, *state = passes(W, A, C, Q, y, means, covs)
        if job != "loglike":
            return means[0], covs[0]
        loglike += constant_of(W, rows)
        return (loglike, *state) if wants_state else loglike

    return loop


def frozen_loop_of(model, like, opening=300):
    """The log-likelihood of data with no gaps, with a gain that is held from when it has converged."""
    n, p, loop = model.n_states, model.n_outputs, loop_of(model, "loglike", like)

    @compiled
    def squares(closed, K, W, WC, y, mean):
        total, moved = 0.0, np.empty(n)
        for t in range(len(y)):
            for cell in range(p):
                error = 0.0
                for j in range(p):
                    error += W[cell, j] * y[t, j]
                for j in range(n):
                    error -= WC[cell, j] * mean[j]
                total += error * error
            for i in range(n):
                own = 0.0
                for j in range(p):
                    own += K[i, j] * y[t, j]
                for j in range(n):
                    own += closed[i, j] * mean[j]
                moved[i] = own
            for i in range(n):
                mean[i] = moved[i]
        return total

    def frozen(y):
        (loglike, mean, P), A, C = loop(y[:opening], True), model.transition, model.observation
        W = np.linalg.inv(np.linalg.cholesky(C @ P @ C.T + model.obs_cov))
        K = A @ P @ C.T @ W.T @ W
        return loglike + constant_of(W, len(y) - opening) - squares(A - K @ C, K, W, W @ C, y[opening:], mean) / 2

    return frozen


def step_of(model):
    """A row and then a move, with the model compiled in. `state` has the covariance, the mean, and room to work."""
    n, p, (W, A, C, Q) = model.n_states, model.n_outputs, whitened(model)

    @compiled
    def step(state, row, moves):
        cov, half, mean, reach = state[:n], state[n : 2 * n], state[2 * n], state[2 * n + 1]
        if moves:
            for i in range(n):
                reach[i] = 0
                for j in range(n):
                    reach[i] += A[i, j] * mean[j]
                    own = 0.0
                    for k in range(n):
                        own += A[i, k] * cov[j, k]
                    half[i, j] = own
            for i in range(n):
                mean[i] = reach[i]
                for j in range(i + 1):
                    own = Q[i, j]
                    for k in range(n):
                        own += half[i, k] * A[j, k]
                    cov[i, j] = cov[j, i] = own
        for cell in range(p):
            error, variance = 0.0, 1.0
            for j in range(p):
                error += W[cell, j] * row[j]
            for i in range(n):
                own = 0.0
                for j in range(n):
                    own += cov[i, j] * C[cell, j]
                reach[i], error, variance = own, error - C[cell, i] * mean[i], variance + C[cell, i] * own
            for i in range(n):
                gain = reach[i] / variance
                mean[i] += gain * error
                for j in range(n):
                    cov[i, j] -= gain * reach[j]

    return step


def feed(step, y, n):
    state, moves = np.eye(2 * n + 2, n), False
    for row in y:
        step(state, row, moves)
        moves = True
    return state[2 * n], state[:n]


def with_blas(model, y, job):
    A, C, Q, R = model.transition, model.observation, model.process_cov, model.obs_cov
    n, kept = len(A), len(y) * (job == "smooth")
    mean, P, loglike, seen = np.zeros(n), np.eye(n), 0.0, {}
    means, covs = np.empty((kept, n)), np.empty((kept, n, n))
    for t, row in enumerate(y):
        if kept:
            means[t], covs[t] = mean, P
        if not np.isnan(row[0]):
            reach = C @ P
            W = linalg.lapack.dtrtri(np.linalg.cholesky(reach @ C.T + R), lower=1)[0]
            gain, error = W @ reach, W @ (row - C @ mean)
            mean, P, loglike = mean + error @ gain, P - gain.T @ gain, loglike + constant_of(W, 1) - error @ error / 2
            seen[t] = W, gain, error
        mean, P = A @ mean, A @ P @ A.T + Q
    r, N = np.zeros(n), np.zeros((n, n))
    for t in reversed(range(kept)):
        if t in seen:
            W, gain, error = seen[t]
            white, pulled = W @ C, gain @ N
            r = r + (error - gain @ r) @ white
            half = white.T @ ((pulled @ gain.T + np.eye(len(C))) @ white / 2 - pulled)
            N += half + half.T
        means[t] += covs[t] @ r
        covs[t] -= covs[t] @ N @ covs[t]
        r, N = r @ A, A.T @ N @ A
    return (means, covs) if kept else loglike
