"""Simulated series for many families, and statsmodels' optimum for each."""

import warnings

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kalmanac as ka
from kalmanac.components import arima, cycle, level, noise, regression, seasonal, trend

REGRESSORS = np.random.default_rng(0).standard_normal((500, 2))
OUR_NAMES = {
    "sigma2.irregular": "noise_var", "sigma2.level": "level_var", "sigma2.trend": "slope_var", "sigma2": "arima_var",
    "sigma2.seasonal": "seasonal_var", "sigma2.freq_seasonal_12(2)": "seasonal_var", "sigma2.cycle": "cycle_var",
    "damping.cycle": "cycle_damping", "const": "mean",
}  # fmt: skip


def structural(family, **options):
    def peer(y):
        exog = {"exog": REGRESSORS[: len(y)], "mle_regression": False} if "regression" in repr(family) else {}
        return UnobservedComponents(y, use_exact_diffuse=True, **options, **exog)

    return family, peer


def box_jenkins(order, seasons=(0, 0, 0, 0), mean=False):
    def peer(y):
        return SARIMAX(y, np.ones(len(y)) if mean else None, order, seasons)

    return arima(order, seasons, mean), peer


FAMILIES = {
    "level": structural(level() + noise(), level="llevel"),
    "trend": structural(trend() + noise(), level="lltrend"),
    "smooth trend": structural(trend(smooth=True) + noise(), level="strend"),
    "quarterly": structural(trend() + seasonal(4) + noise(), level="lltrend", seasonal=4),
    "monthly": structural(trend() + seasonal(12) + noise(), level="lltrend", seasonal=12),
    "harmonic": structural(
        level() + seasonal(12, 2) + noise(), level="llevel", freq_seasonal=[{"period": 12, "harmonics": 2}]
    ),
    "cycle": structural(
        level() + cycle() + noise(), level="llevel", cycle=True, stochastic_cycle=True, damped_cycle=True
    ),
    "regression": structural(level() + regression(REGRESSORS) + noise(), level="llevel"),
    **{f"arima{order}": box_jenkins(order, mean=order[1] == 0) for order in [
        (1, 0, 0), (3, 0, 0), (0, 0, 2), (1, 0, 1), (2, 0, 1), (2, 0, 2), (0, 1, 1), (1, 1, 1), (2, 1, 2), (0, 2, 2),
    ]},
    "airline": box_jenkins((0, 1, 1), (0, 1, 1, 12)),
    "seasonal arma": box_jenkins((1, 0, 1), (1, 0, 1, 4)),
}  # fmt: skip


def random_params(family, rng):
    params = {}
    for name, parameter in family._assembly.space.parameters.items():
        if name.endswith("var"):
            params[name] = 10 ** rng.uniform(*{"slope_var": (-5, -1), "noise_var": (-1, 0.5)}.get(name, (-2.5, 0.3)))
        elif name.endswith(("ar", "ma")):
            params[name] = parameter._transform.value(rng.uniform(-1.2, 1.2, parameter._shape), 1)
        else:
            params[name] = {"mean": 5.0, "cycle_period": rng.uniform(4, 12), "cycle_damping": rng.uniform(0.7, 0.98)}[
                name
            ]
    return params


def simulated(family, params, steps, rng, size=None):
    model = family.model(params)._part(slice(None), slice(steps))
    cov = 1.0 if isinstance(model.prior, str) else model.prior.cov + np.diag(model.prior.diffuse)
    return ka.simulate(model.replace(prior=ka.Gaussian(0, cov)), steps, size, rng)[1]


def in_our_names(result):
    params = {}
    for name, value in zip(result.model.param_names, result.params, strict=True):
        if name.startswith(("ar.", "ma.")):
            params.setdefault(("seasonal_" if ".S." in name else "") + name[:2], []).append(value)
        else:
            params |= {"cycle_period": 2 * np.pi / value} if name == "frequency.cycle" else {OUR_NAMES[name]: value}
    return params


def lead_over_statsmodels(name, seed):
    """Our maximum, less our log-likelihood at statsmodels' estimate."""
    (family, peer), rng = FAMILIES[name], np.random.default_rng([seed, len(name), ord(name[-2])])
    y = simulated(family, random_params(family, rng), rng.choice([60, 120, 250, 500]), rng)[:, 0]
    y[rng.random(len(y)) < 0.05 * (seed % 3 == 2)] = np.nan
    with warnings.catch_warnings(action="ignore"):
        ours = ka.fit(family, y).loglike
        try:
            theirs = in_our_names(peer(y).fit(disp=0, cov_type="none", maxiter=200))
            return ours - ka.loglike(family.model(theirs)._part(slice(None), slice(len(y))), y)
        except (np.linalg.LinAlgError, ValueError):  # statsmodels failed, or ended where there is no model
            return np.inf


def coverage(count):
    """How often an estimate is within 1.96 standard errors of the truth."""
    shares = {}
    for family, params in (
        (level() + noise(), {"level_var": 0.3, "noise_var": 1.0}),
        (arima((1, 0, 1), mean=True), {"ar": [0.7], "ma": [0.3], "mean": 5.0, "arima_var": 2.0}),
    ):
        fit = ka.fit(family, simulated(family, params, 500, np.random.default_rng(1), count), each=True)
        shares |= {
            name: np.mean(np.abs(fit.params[name] - value) < 1.96 * fit.stderr[name]) for name, value in params.items()
        }
    return shares
