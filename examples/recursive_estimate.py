"""Liptser and Shiryaev's recursive estimate of a parameter (their Theorem 4.1).

In y[t] = theta y[t-1] + noise the unknown theta is a state that never moves, and it is observed with a weight that is
the last observation. That is not a Gaussian model, but it is conditionally Gaussian, so the filter is exact.
"""

import numpy as np

import kalmanac as ka

PRIOR_MEAN, PRIOR_VAR, NOISE_VAR, THETA = 0.0, 1.0, 1.0, 0.7


def step(t, past):
    return {"transition": 1, "process_cov": 0, "observation": past[-1] if t else 0, "obs_cov": NOISE_VAR}


y = ka.simulate(ka.ConditionalModel(step, prior=ka.Gaussian(THETA, 0)), 500, rng=0)[1][:, 0]

# The stream keeps the last row and two numbers, however long it runs.
stream = ka.Stream(ka.ConditionalModel(step, prior=ka.Gaussian(PRIOR_MEAN, PRIOR_VAR), memory=1))
print(f"theta = {THETA}")
for t, row in enumerate(y):
    stream.update(row)
    if t in (5, 20, 100, 499):
        var = PRIOR_VAR / (1 + PRIOR_VAR * y[:t] @ y[:t] / NOISE_VAR)  # the theorem's closed form
        mean = var * (PRIOR_MEAN / PRIOR_VAR + y[:t] @ y[1 : t + 1] / NOISE_VAR)
        np.testing.assert_allclose([stream.mean[0], stream.cov[0, 0]], [mean, var], atol=1e-12)
        print(f"step {t:3}: {stream.mean[0]:.4f} +- {stream.cov[0, 0] ** 0.5:.4f}   closed form {mean:.4f}")
