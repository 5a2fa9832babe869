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
estimate = ka.filter(ka.ConditionalModel(step, prior=ka.Gaussian(PRIOR_MEAN, PRIOR_VAR)), y)

# The theorem's closed form.
var = PRIOR_VAR / (1 + PRIOR_VAR * np.cumsum(y[:-1] ** 2) / NOISE_VAR)
mean = var * (PRIOR_MEAN / PRIOR_VAR + np.cumsum(y[:-1] * y[1:]) / NOISE_VAR)
np.testing.assert_allclose(estimate.mean[1:, 0], mean, atol=1e-12)
np.testing.assert_allclose(estimate.var[1:, 0], var, atol=1e-12)

print(f"theta = {THETA}")
for t in (5, 20, 100, 499):
    print(f"step {t:3}: {estimate.mean[t, 0]:.4f} +- {estimate.std[t, 0]:.4f}   closed form {mean[t - 1]:.4f}")
