"""Seeded models, with data drawn from them. The prior is N(0, I)."""

import numpy as np
from scipy.linalg import expm

import kalmanac as ka
from kalmanac import components as parts


def with_data(model, steps, series, gaps, rng):
    y = ka.simulate(model, steps, series, rng)[1]
    y[rng.random(y.shape[:-1]) < gaps] = np.nan
    return model, y


def dense(n, p, steps, series=None, gaps=0.0, diagonal=False):
    rng = np.random.default_rng(0)
    Q, R = (np.cov(rng.standard_normal((size, 2 * size + 2))) for size in (n, p))
    model = ka.Model(
        transition=0.95 * np.linalg.qr(rng.standard_normal((n, n)))[0],
        observation=rng.standard_normal((p, n)),
        process_cov=Q,
        obs_cov=R * np.eye(p) if diagonal else R,
        prior=ka.Gaussian(0, 1),
    )
    return with_data(model, steps, series, gaps, rng)


def factors(n, p, steps, gaps):
    """Many outputs with independent noise, whose cells go missing one by one."""
    model, y = dense(n, p, steps, diagonal=True)
    return model, np.where(np.random.default_rng(0).random(y.shape) < gaps, np.nan, y)


def seasonal(period, steps):
    """A local linear trend and a dummy seasonal."""
    transition = np.eye(period + 1, k=-1)
    transition[:3] = 0
    transition[0, :2] = transition[1, 1] = 1
    transition[2, 2:] = -1
    first = np.eye(period + 1)
    noise = 0.1 * first[0] + 0.001 * first[1] + 0.05 * first[2]
    model = ka.Model(
        transition=transition, observation=first[0] + first[2], process_cov=noise, obs_cov=1, prior=ka.Gaussian(0, 1)
    )
    return with_data(model, steps, None, 0, np.random.default_rng(0))


def irregular(process, steps=10**6):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.exponential(1, steps))
    return process, times, ka.simulate(process, times, rng=rng)[1][:, 0]


def mixture(n, p, steps, count=100, **changes):
    """A model whose prior has many means and one covariance, and the same with only one of them."""
    model, y = dense(n, p, steps, gaps=0.1)
    model, means = model.replace(**changes), 3 * np.random.default_rng(0).standard_normal((count, n))
    return model.replace(prior=ka.Mixture(np.full(count, 1 / count), [ka.Gaussian(m, 1) for m in means])), model, y


def manoeuvring(steps):
    """A target in the plane that goes straight or turns either way, with its position seen."""

    def regime(turn):
        drift = np.eye(4, k=2) + turn * np.pad([[0, -1], [1, 0]], (2, 0))
        noise = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)) * (0.01 + abs(turn))
        return ka.Model(
            transition=expm(drift), observation=np.eye(2, 4), process_cov=noise, obs_cov=4, prior=ka.Gaussian(0, 100)
        )

    model = ka.SwitchingModel([regime(turn) for turn in (0, 0.1, -0.1)], 0.02 + 0.94 * np.eye(3))
    return model, ka.simulate(model, steps, rng=0)[1]


def on_grid(points, steps):
    """An autoregression in unit noise, its data, and the chances of its chain."""
    grid = np.linspace(-12, 12, points)

    def transition(after, x):
        return np.exp(-((after - 0.9 * x) ** 2) / 2)

    def likelihood(y, x):
        return np.exp(-((y - x) ** 2) / 2) / np.sqrt(2 * np.pi)

    linear = ka.Model(transition=0.9, observation=1, process_cov=1, obs_cov=1, prior="stationary")
    chances = transition(grid, grid[:, None])
    model = ka.GridModel(grid, transition=transition, likelihood=likelihood)
    return model, ka.simulate(linear, steps, rng=0)[1], chances / chances.sum(1, keepdims=True)


def drawn_from(family, params, steps, series=None):
    return with_data(family.model(params).replace(prior=ka.Gaussian(0, 1)), steps, series, 0, np.random.default_rng(0))


FAMILIES = {
    "fit arma": parts.arima((2, 0, 2)),
    "fit seasonal": parts.trend() + parts.seasonal(12) + parts.noise(),
    "fit levels": parts.level() + parts.noise(),
}
ARMA = {"ar": [0.7, -0.2], "ma": [0.4, 0.3], "arima_var": 1}
LEVELS = {"level_var": 0.3, "noise_var": 1}
EM_ITERATIONS = 5

# name: (job, problem)
WORKLOADS = {
    "scalar": ("loglike", lambda: dense(1, 1, 500_000)),
    "small": ("loglike", lambda: dense(4, 2, 200_000)),
    "small-gaps": ("loglike", lambda: dense(4, 2, 200_000, gaps=0.1)),
    "small-filter": ("filter", lambda: dense(4, 2, 200_000, gaps=0.1)),
    "small-smooth": ("smooth", lambda: dense(4, 2, 200_000, gaps=0.1)),
    "long": ("filter", lambda: dense(2, 1, 200_000, gaps=0.1)),
    "short": ("smooth", lambda: dense(2, 1, 100)),
    "medium": ("smooth", lambda: dense(16, 4, 20_000, gaps=0.1)),
    "large": ("smooth", lambda: dense(128, 16, 300, gaps=0.1)),
    "huge": ("loglike", lambda: dense(512, 32, 40)),
    "seasonal": ("smooth", lambda: seasonal(52, 3000)),
    "wide": ("smooth", lambda: dense(8, 200, 1000, diagonal=True)),
    "fleet-gaps": ("smooth", lambda: dense(2, 1, 200, series=10_000, gaps=0.1)),
    "fleet": ("smooth", lambda: dense(2, 1, 200, series=10_000)),
    "fleet-8x4": ("filter", lambda: dense(8, 4, 100, series=200, gaps=0.1, diagonal=True)),
    "stubs": ("filter", lambda: dense(2, 1, 5, series=40_000, gaps=0.1)),
    "online": ("online", lambda: dense(4, 2, 10_000)),
    "block": ("block", lambda: dense(4, 2, 10_000)),
    "em": ("em", lambda: dense(8, 4, 5000)),
    "fit-arma": ("fit arma", lambda: drawn_from(FAMILIES["fit arma"], ARMA, 5000)),
    "fit-seasonal": ("fit seasonal", lambda: seasonal(12, 500)),
    "fit-fleet": ("fit levels", lambda: drawn_from(FAMILIES["fit levels"], LEVELS, 200, 1000)),
}


def run(job, model, y, **options):
    if job in FAMILIES:  # a fit chooses its own precision
        return np.sum(ka.fit(FAMILIES[job], y, each=y.ndim == 3, threads=1).loglike)
    if job == "em":
        return ka.em(model, y, ("process_cov", "obs_cov"), max_iter=EM_ITERATIONS, tol=0, **options).history[0]
    if job == "online":
        return feed(ka.Stream(model, **options), y)
    if job == "block":
        (stream := ka.Stream(model, **options)).extend(y)
        return stream
    return getattr(ka, job)(model, y, **{"threads": 1} | options)


STREAMS = {
    "Stream": ka.Stream,
    "MinqueStream": ka.MinqueStream,
    "AdaptiveFilter": lambda model: ka.AdaptiveFilter(model.n_states),
}


def feed(stream, y):
    for row in y:
        stream.update(row)
    return stream
