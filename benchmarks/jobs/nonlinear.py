"""A radar's ranges and bearings of one target, through the extended and the unscented filter."""

from functools import partial

import numpy as np

import kalmanac as ka

MOVE, PROCESS_COV, OBS_COV = np.eye(4) + np.eye(4, k=2), np.diag([0.01, 0.01, 1e-3, 1e-3]), np.diag([25, 1e-4])
START, SPREAD = np.array([20_000, 5000, 5, 2.0]), 100 * np.eye(4)
WEIGHTS = 0.75**0.5, 2, 0


def seen(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def slopes(x):
    square = x[0] ** 2 + x[1] ** 2
    return np.array([[x[0] / square**0.5, x[1] / square**0.5, 0, 0], [-x[1] / square, x[0] / square, 0, 0]])


def radar(method, steps, **functions):
    own = {"transition": MOVE, "observation": seen, "process_cov": PROCESS_COV, "obs_cov": OBS_COV} | functions
    model = ka.NonlinearModel(**own, prior=ka.Gaussian(START, SPREAD), method=method)
    return model, ka.simulate(model, steps, rng=0)[1]


def compiled(method, rng):
    import jax
    import numba
    from dynamax import nonlinear_gaussian_ssm as peer

    jax.config.update("jax_enable_x64", True)
    model, y = radar(method, 5000, observation=numba.njit(lambda x: (np.hypot(x[0], x[1]), np.arctan2(x[1], x[0]))))

    def traced(x):
        return jax.numpy.stack([jax.numpy.hypot(x[0], x[1]), jax.numpy.arctan2(x[1], x[0])])

    params = peer.ParamsNLGSSM(START, SPREAD, partial(jax.numpy.dot, MOVE), PROCESS_COV, traced, OBS_COV)
    own = [peer.UKFHyperParams(*WEIGHTS)] * (method == "unscented")
    theirs = jax.jit(lambda y: getattr(peer, f"{method}_kalman_filter")(params, y, *own).filtered_means)
    return lambda: ka.filter(model, y).mean, lambda: np.asarray(theirs(y))


def in_python(method, rng):
    from filterpy import kalman

    model, y = radar(
        method, 1000, **{"observation_jacobian": slopes} if method == "extended" else {"transition": MOVE.dot}
    )

    def theirs():
        if method == "extended":
            peer, functions = kalman.ExtendedKalmanFilter(4, 2), (slopes, seen)
        else:
            points, functions = kalman.MerweScaledSigmaPoints(4, *WEIGHTS), ()
            peer = kalman.UnscentedKalmanFilter(4, 2, 1, seen, lambda x, _: MOVE @ x, points)
        peer.F, peer.Q, peer.R, peer.x, peer.P = MOVE, PROCESS_COV, OBS_COV, START.copy(), SPREAD.copy()
        for row in y:
            peer.predict()
            peer.update(row, *functions)
        return peer.x

    def ours():
        stream = ka.Stream(model)
        for row in y:
            stream.predict()
            stream.update(row)
        return stream.mean

    return ours, theirs


def nearly(ours, theirs):
    """dynamax adds 1e-9 to what it inverts, and filterpy's sigma points lack the process noise."""
    return np.abs(ours - theirs).max() <= 1e-5 * np.abs(theirs).max()


JOBS = {
    "extended": (
        partial(compiled, "extended"),
        "5,000 steps with a compiled function, and no Jacobian",
        "dynamax",
        3,
        nearly,
    ),
    "unscented": (partial(compiled, "unscented"), "The same with sigma points", "dynamax", 3, nearly),
    "extended-python": (
        partial(in_python, "extended"),
        "A stream of 1,000 steps, with a Jacobian in Python",
        "filterpy",
        3,
    ),
    "unscented-python": (
        partial(in_python, "unscented"),
        "The same with sigma points through two functions",
        "filterpy",
        3,
        nearly,
    ),
}
