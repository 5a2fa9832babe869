"""A radar's ranges and bearings of one target, through the extended and the unscented filter."""

from functools import partial

import numpy as np

import kalmanac as ka
from benchmarks.races import Race, are_equal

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


def started(peer):
    """One of fast-kalman's filters."""
    peer.x, peer.P, peer.Q, peer.R = (own.ravel().tolist() for own in (START, SPREAD, PROCESS_COV, OBS_COV))
    return peer


def built_in(y):
    """fast-kalman has this very model in C++, with its Jacobian. It keeps only the last state."""
    from kalman import RangeBearingEKF2D

    peer = started(RangeBearingEKF2D())
    peer.correct(y[0])
    return np.array(peer.update_many(y[1:])["x"])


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
    jitted = jax.jit(lambda y: getattr(peer, f"{method}_kalman_filter")(params, y, *own).filtered_means)
    theirs = {"dynamax": [lambda: np.asarray(jitted(y))[-1]]}
    if method == "extended":
        theirs["fast-kalman, built in"] = [partial(built_in, y)]
    return lambda: ka.filter(model, y).mean[-1], theirs


def in_python(method, rng):
    import kalman as fast_kalman
    from filterpy import kalman

    model, y = radar(
        method, 1000, **{"observation_jacobian": slopes} if method == "extended" else {"transition": MOVE.dot}
    )

    def by_fast_kalman():
        if method == "extended":
            peer = started(fast_kalman.ExtendedKalmanFilter(4, 2))
            moves, sees = (MOVE.dot, lambda _: MOVE), (seen, slopes)
        else:
            peer, moves, sees = started(fast_kalman.UnscentedKalmanFilter(4, 2)), (MOVE.dot,), (seen,)
            peer.alpha, peer.beta, peer.kappa = WEIGHTS
        for row in y:
            peer.predict(*moves)
            peer.correct(row, *sees)
        return np.array(peer.x)

    def by_filterpy():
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

    return ours, {"fast-kalman": [by_fast_kalman], "filterpy": [by_filterpy]}


# dynamax adds 1e-9 to what it inverts, and filterpy's sigma points lack the process noise.
nearly = partial(are_equal, tolerance=1e-5)

RACES = {
    "extended": Race("Range and bearing, 5,000 steps, by a compiled function", partial(compiled, "extended"), nearly),
    "unscented": Race("The same with sigma points", partial(compiled, "unscented"), nearly),
    "extended-python": Race("A stream of 1,000 steps, with a Jacobian in Python", partial(in_python, "extended")),
    "unscented-python": Race(
        "The same with sigma points through two functions", partial(in_python, "unscented"), nearly
    ),
}
