"""The posterior of the Nile's two variances by NumPyro's NUTS, with the level integrated out exactly.

The record (Cobb, 1978) ships with statsmodels. This needs the jax extra, and NumPyro.
"""

import jax
import numpy as np
import numpyro
from numpyro.distributions import HalfNormal
from numpyro.infer import MCMC, NUTS
from statsmodels.datasets import nile

import kalmanac as ka
import kalmanac.jax
from kalmanac.components import level, noise

y = nile.load_pandas().data["volume"].to_numpy()


def model():
    level_std, noise_std = (numpyro.sample(name, HalfNormal(200)) for name in ("level_std", "noise_std"))
    loglike = kalmanac.jax.loglike(y, transition=1, observation=1, process_cov=level_std**2, obs_cov=noise_std**2)
    numpyro.factor("y", loglike)


chain = MCMC(NUTS(model), num_warmup=100, num_samples=200, progress_bar=False)
chain.run(jax.random.key(0))
chain.print_summary()

# One path of the level for each draw of the variances is a draw from the joint posterior.
draws = {name: np.asarray(stds, float)[:, None, None, None] ** 2 for name, stds in chain.get_samples().items()}
models = ka.Model(transition=1, observation=1, process_cov=draws["level_std"], obs_cov=draws["noise_std"])
paths = ka.sample(models, np.tile(y[:, None], (len(draws["level_std"]), 1, 1)), rng=0)[..., 0]
low, high = np.percentile(paths[:, 24] - paths[:, 34], [5, 95])
print(f"from 1895 to 1905 the level fell by {low:.0f} to {high:.0f}, with probability 0.9")

best = ka.fit(level() + noise(), y).params
for name in ("level", "noise"):
    assert np.percentile(draws[f"{name}_std"], 5) < best[f"{name}_var"] < np.percentile(draws[f"{name}_std"], 95)
