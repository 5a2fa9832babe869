"""Two common factors behind seven US quarterly series, by EM.

The data (FRED and BLS, 1959 to 2009) ship with statsmodels.
"""

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import kalmanac as ka

macro = macrodata.load_pandas().data.set_index(pd.period_range("1959Q1", "2009Q3", freq="Q"))
growth = 400 * np.log(macro[["realgdp", "realcons", "realinv", "realdpi", "cpi"]]).diff()
y = growth.join(macro[["unemp", "tbilrate"]].diff()).iloc[1:]

# Hide the last five years of GDP, to see how well the other series stand in for it.
hidden = y["realgdp"].iloc[-20:].copy()
y.loc[hidden.index, "realgdp"] = np.nan

learn = ("transition", "observation", "process_cov", "obs_cov", "obs_offset")
fit = ka.em(ka.subspace(y, states=2), y, learn, structure={"obs_cov": "diagonal"}, max_iter=500, tol=1e-6)
print(f"log-likelihood {fit.history[0]:.1f} -> {fit.loglike:.1f} in {len(fit.history)} iterations")
print("share of each series' variance that the factors explain:")
print((1 - fit.model.obs_cov.diagonal() / y.var()).round(2).to_string())

filled = ka.impute(fit.model, y).to_frame()["realgdp"][hidden.index]
errors = [np.sqrt(np.mean((guess - hidden) ** 2)) for guess in (filled, y["realgdp"].mean())]
print("error in the hidden GDP growth: {:.2f} from the factors, {:.2f} from its mean".format(*errors))
assert fit.converged
assert errors[0] < errors[1]
