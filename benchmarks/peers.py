"""The other libraries, each set up in every way that an expert might try.

A peer is a function of (job, model, y) that yields callables. Set-up is not timed. A callable returns the
log-likelihood (for EM the first, for a fit the last), or the means and covariances of the first series.
"""

from functools import partial

import numpy as np

import kalmanac as ka
from benchmarks import loops
from benchmarks.suite.problems import EM_ITERATIONS
from kalmanac.components import arima


def first_state(model):
    n = model.n_states
    cov = model.prior.cov * np.eye(n) if model.prior.cov.ndim == 0 else model.prior.cov
    return np.broadcast_to(model.prior.mean, n).copy(), cov


def fill_in(system, model):
    system["transition"], system["design"] = model.transition.copy(), model.observation.copy()
    system["state_cov"], system["obs_cov"] = model.process_cov.copy(), model.obs_cov.copy()
    system.initialize_known(*first_state(model))
    return system


def statsmodels(job, model, y, **options):
    from statsmodels.tsa.statespace import kalman_smoother as module

    def run(system):
        if job == "loglike":
            return system.loglike()
        filtered = system._filter()  # the private calls leave out the copies into a results object
        out, kind = (filtered, "filtered") if job == "filter" else (system._smooth(), "smoothed")
        return np.asarray(getattr(out, f"{kind}_state")).T, np.asarray(getattr(out, f"{kind}_state_cov")).T

    n, p = model.n_states, model.n_outputs
    if job in ("loglike", "filter", "smooth") and y.ndim == 2:
        for option in [{}, *[{"filter_univariate": True}] * (p > 1), *[{"filter_collapsed": True}] * (p > n)]:
            system = module.KalmanSmoother(p, n, n, **option, **options)
            system.bind(y.copy())
            system["selection"] = np.eye(n)
            system.smoother_output = module.SMOOTHER_STATE | module.SMOOTHER_STATE_COV
            yield lambda system=fill_in(system, model): run(system)  # noqa: B008


def ssfortran(job, model, y):
    import ssfortran as module

    def run(systems):
        if job == "loglike":
            return systems[0].loglike()
        out, kind = [getattr(system, job)() for system in systems][0], "filtered" if job == "filter" else "smoothed"
        return getattr(out, f"{kind}_state").T, getattr(out, f"{kind}_state_cov").T

    if job in ("loglike", "filter", "smooth"):
        for method in (module.FILTER_CONVENTIONAL, module.FILTER_UNIVARIATE)[: min(2, model.n_outputs)]:
            systems = [
                fill_in(module.Representation(series, model.n_states), model) for series in y.reshape(-1, *y.shape[-2:])
            ]
            for system in systems:
                system.filter_method = method
            yield lambda systems=systems: run(systems)


def simdkalman(job, model, y):
    from simdkalman import KalmanFilter

    def run():
        states = system.smooth(y, *first_state(model), observations=False).states
        return states.mean[0], states.cov[0]

    if job == "smooth" and y.ndim == 3:
        system = KalmanFilter(model.transition, model.process_cov, model.observation, model.obs_cov)
        yield run


def filterpy(job, model, y):
    from filterpy.kalman import KalmanFilter

    def run():
        system = KalmanFilter(model.n_states, model.n_outputs)
        system.F, system.H, system.Q, system.R = model.transition, model.observation, model.process_cov, model.obs_cov
        for row in y:
            system.update(row)
            system.predict()
        return system.x_post[:, 0], system.P_post

    if job == "online":
        yield run


def fast_kalman(job, model, y):
    from kalman import LinearKalmanFilter

    def run(rows):
        system = LinearKalmanFilter(model.n_states, model.n_outputs)
        matrices = *first_state(model), model.transition, model.observation, model.process_cov, model.obs_cov
        system.x, system.P, system.F, system.H, system.Q, system.R = (own.ravel().tolist() for own in matrices)
        system.correct(rows[0])
        if job == "block":
            system.update_many(rows[1:])
        else:
            for row in rows[1:]:
                system.update(row)
        return np.array(system.x), np.reshape(system.P, model.transition.shape)

    if job in ("online", "block"):
        yield partial(run, y.copy())
    if job == "online":
        yield partial(run, y.tolist())


def numba(job, model, y):
    if model.n_states > 32 or model.n_outputs > 8:
        return
    if job == "online":
        step = loops.step_of(model)
        yield lambda: loops.feed(step, y, model.n_states)
    if job in ("loglike", "filter", "smooth"):
        yield partial(loops.loop_of(model, job, y), y)
    if job == "block":
        loop = loops.loop_of(model, "filter", y)
        yield lambda: tuple(part[-1] for part in loop(y))
    if job == "loglike" and not np.isnan(y).any():
        yield partial(loops.frozen_loop_of(model, y), y)


def numpy(job, model, y):
    if job in ("loglike", "smooth") and model.n_states > 32:
        yield partial(loops.with_blas, model, y, job)


def pykalman(job, model, y):
    from pykalman import KalmanFilter

    if job == "smooth" and model.n_states > 50:  # its loop is in Python, so only BLAS can make it competitive
        mean, cov = first_state(model)
        matrices = (model.transition, model.observation, model.process_cov, model.obs_cov)
        system = KalmanFilter(*matrices, initial_state_mean=mean, initial_state_covariance=cov)
        yield lambda: system.smooth(np.ma.masked_invalid(y))


def dynamax(job, model, y):
    import jax
    from dynamax.linear_gaussian_ssm import inference

    def one_series(series):
        if job == "loglike":
            return inference.lgssm_filter(parameters, series).marginal_loglik
        out = inference.lgssm_smoother(parameters, series)
        return out.smoothed_means, out.smoothed_covariances

    def run():
        out = jax.block_until_ready(compiled(data))
        return out if y.ndim == 2 else tuple(np.asarray(part)[0] for part in out)

    if job in ("loglike", "smooth") and not np.isnan(y).any():  # it takes no gaps
        jax.config.update("jax_enable_x64", True)
        arrays = (*first_state(model), model.transition, model.process_cov, model.observation, model.obs_cov)
        parameters, data = inference.make_lgssm_params(*map(jax.numpy.asarray, arrays)), jax.numpy.asarray(y)
        compiled = jax.jit(one_series if y.ndim == 2 else jax.vmap(one_series))
        yield run


def statsmodels_fits(job, model, y):
    from statsmodels.api import tsa

    if job == "fit arma":
        yield lambda: tsa.SARIMAX(y, order=(2, 0, 2)).fit(disp=0, cov_type="none").llf
    if job == "fit seasonal":
        system = tsa.UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
        yield lambda: system.fit(disp=0, cov_type="none").llf


def ssfortran_fits(job, model, y):
    import ssfortran as ss

    def total():
        systems = [ss.StructuralModel(series, [ss.Irregular(), ss.Level()]) for series in y]
        return sum(fit.llf for fit in ss.fit_many(systems, compute_cov=False))

    parts = {
        "fit arma": lambda: [ss.ARIMA((2, 0, 2))],
        "fit seasonal": lambda: [ss.Irregular(), ss.Trend(), ss.Seasonal(12)],
    }
    if job in parts:
        yield lambda: ss.StructuralModel(y, parts[job]()).fit(compute_cov=False).llf
    if job == "fit levels":
        yield total
    if job == "em":
        yield lambda: fill_in(ss.Representation(y, model.n_states), model).em(maxiter=EM_ITERATIONS, tol=0)[2][0]


def arma_loglike(y, coefficients):
    """The peers for ARIMA are judged by our likelihood, at the coefficients that they found."""
    return ka.fit(arima((2, 0, 2), ar=coefficients[:2], ma=coefficients[2:4]), y).loglike


def rustima(job, model, y):
    from rustima import sarimax_fit

    if job == "fit arma":
        fit = partial(sarimax_fit, y[:, 0].copy(), (2, 0, 2), (0, 0, 0, 0), concentrate_scale=True)
        yield lambda: partial(arma_loglike, y, fit()["params"])


def statsforecast(job, model, y):
    from statsforecast.arima import arima as fit_arima

    if job == "fit arma":
        fit = partial(fit_arima, y[:, 0].copy(), (2, 0, 2), include_mean=False, method="CSS-ML")
        yield lambda: partial(arma_loglike, y, list(fit()["coef"].values()))


PEERS = {
    "statsmodels": (statsmodels, statsmodels_fits),
    "ssfortran": (ssfortran, ssfortran_fits),
    "simdkalman": (simdkalman,),
    "filterpy": (filterpy,),
    "fast-kalman": (fast_kalman,),
    "pykalman": (pykalman,),
    "dynamax": (dynamax,),
    "rustima": (rustima,),
    "statsforecast": (statsforecast,),
    "Numba loop": (numba,),
    "NumPy loop": (numpy,),
}


def ways(job, model, y):
    return {name: [way for peer in own for way in peer(job, model, y)] for name, own in PEERS.items()}
