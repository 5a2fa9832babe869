"""The extended and the unscented filter, against filterpy, the linear filter, a grid and least squares."""

import ctypes
import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.stats import norm

import kalmanac as ka
from tests.support.hard import FLOORS, KINDS
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.precise import likelihood_error, moment_error, solve_precisely

METHODS = pytest.mark.parametrize("method", ["extended", "unscented"])


def swing(x):
    return x[0] + 0.1 * x[1], x[1] - 0.98 * np.sin(x[0])


def swing_slopes(x):
    return [[1, 0.1], [-0.98 * np.cos(x[0]), 1]]


def seen(x):
    return np.sin(x[0]), x[0] * x[1]


def seen_slopes(x):
    return [[np.cos(x[0]), 0], [x[1], x[0]]]


PENDULUM = ka.NonlinearModel(
    transition=swing,
    observation=seen,
    process_cov=[[0.002, 0.001], [0.001, 0.01]],
    obs_cov=[[0.05, 0.02], [0.02, 0.1]],
    prior=ka.Gaussian([0.5, 0], [[0.1, 0.02], [0.02, 0.2]]),
)
Y = ka.simulate(PENDULUM, 30, rng=0)[1]
GAPPY = np.where(np.random.default_rng(0).random(Y.shape) < 0.3, np.nan, Y)


def pushed(x, u):
    return x[0] + 0.1 * x[1] + u[1], x[1] - u[0] * np.sin(x[0])


def seen_from(x, u):
    return np.sin(x[0]) + u[0], x[0] * x[1]


DRIVEN, U = (
    PENDULUM.replace(transition=pushed, observation=seen_from),
    np.random.default_rng(1).uniform(0, 0.3, (33, 2)),
)


def filterpy_run(peer, predict, update):
    peer.x, peer.P = PENDULUM.prior.mean.copy(), PENDULUM.prior.cov.copy()
    peer.Q, peer.R, found = PENDULUM.process_cov, PENDULUM.obs_cov, []
    for t, row in enumerate(Y):
        if t:
            predict()
        update(row)
        found.append((peer.x.copy(), peer.P.copy(), norm_logpdf(peer.y, peer.S)))
    return tuple(map(np.array, zip(*found, strict=True)))


def norm_logpdf(error, cov):
    return scipy.stats.multivariate_normal(cov=cov).logpdf(error)


@pytest.mark.parametrize("has_jacobians", [False, True])
def test_the_extended_filter_is_filterpys(has_jacobians):
    peer = pytest.importorskip("filterpy.kalman").ExtendedKalmanFilter(2, 2)

    def predict():
        slopes = np.array(swing_slopes(peer.x))
        peer.x, peer.P = np.array(swing(peer.x)), slopes @ peer.P @ slopes.T + peer.Q

    means, covs, loglikes = filterpy_run(
        peer, predict, lambda row: peer.update(row, lambda x: np.array(seen_slopes(x)), lambda x: np.array(seen(x)))
    )
    jacobians = {"transition_jacobian": swing_slopes, "observation_jacobian": seen_slopes} if has_jacobians else {}
    model, tolerance = PENDULUM.replace(method="extended", **jacobians), 1e-12 if has_jacobians else 1e-8
    assert_moments(ka.filter(model, Y), (means, covs), tolerance)
    assert_close(ka.loglike(model, Y, per_step=True), loglikes, tolerance)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 2, 0), (0.1, 2, 1), (1.5**0.5, 2, 0), (1, 0, 1)])
def test_the_unscented_filter_and_smoother_are_filterpys(alpha, beta, kappa):
    kalman = pytest.importorskip("filterpy.kalman")
    points = kalman.MerweScaledSigmaPoints(2, alpha, beta, kappa)
    peer = kalman.UnscentedKalmanFilter(2, 2, 1, lambda x: np.array(seen(x)), lambda x, _: np.array(swing(x)), points)

    def update(row):
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # its own lack the process noise
        peer.update(row)

    means, covs, loglikes = filterpy_run(peer, peer.predict, update)
    model = PENDULUM.replace(alpha=alpha, beta=beta, kappa=kappa)
    assert_moments(ka.filter(model, Y), (means, covs), 1e-10)
    assert_moments(ka.smooth(model, Y), peer.rts_smoother(means, covs)[:2], 1e-10)
    assert_close(ka.loglike(model, Y), loglikes.sum(), 1e-10)


@pytest.mark.slow
@METHODS
def test_it_agrees_with_dynamax(method):
    peer, jax = pytest.importorskip("dynamax.nonlinear_gaussian_ssm"), pytest.importorskip("jax")
    jnp, prior = jax.numpy, PENDULUM.prior
    with jax.enable_x64(True):
        params = peer.ParamsNLGSSM(
            prior.mean,
            prior.cov,
            lambda x: jnp.array([x[0] + 0.1 * x[1], x[1] - 0.98 * jnp.sin(x[0])]),
            PENDULUM.process_cov,
            lambda x: jnp.array([jnp.sin(x[0]), x[0] * x[1]]),
            PENDULUM.obs_cov,
        )
        own = [peer.UKFHyperParams(1.5**0.5, 2, 0)] * (method == "unscented")
        theirs = getattr(peer, f"{method}_kalman_smoother")(params, jnp.asarray(Y), *own)
    # It adds 1e-9 to what it inverts.
    assert_moments(
        ka.smooth(PENDULUM.replace(method=method), Y), (theirs.smoothed_means, theirs.smoothed_covariances), 1e-5
    )


def test_a_slight_bend_is_near_a_fine_grid_and_sigma_points_are_nearer():
    def move(x):
        return 0.9 * x + 0.2 * np.sin(x)

    def look(x):
        return x + 0.1 * x**2

    model = ka.NonlinearModel(
        transition=move, observation=look, process_cov=0.05, obs_cov=0.2, prior=ka.Gaussian(1, 0.2)
    )
    grid = ka.GridModel(
        np.linspace(-4, 5, 601),
        transition=lambda to, x: norm.pdf(to, move(x), 0.05**0.5),
        likelihood=lambda y, x: norm.pdf(y, look(x), 0.2**0.5),
        prior=lambda x: norm.pdf(x, 1, 0.2**0.5),
    )
    y = ka.simulate(model, 60, rng=0)[1]
    for verb in (ka.filter, ka.smooth):
        truth = verb(grid, y)
        unscented, extended = (
            np.sqrt(np.mean((verb(own, y).mean - truth.mean) ** 2 / truth.var))
            for own in (model, model.replace(method="extended"))
        )
        assert unscented < 0.03
        assert unscented < extended < 0.1
    assert ka.loglike(model, y) == pytest.approx(ka.loglike(grid, y), abs=0.15)


def as_functions(case, method):
    def linear(side):
        return lambda x, u: (step := case.at(int(u[0])))[side] @ x + step[3 + side]

    prior = ka.Gaussian(case.mean, case.cov, diffuse=case.flat)
    return ka.NonlinearModel(
        transition=linear(0), observation=linear(1), process_cov=case.Q, obs_cov=case.R, prior=prior, method=method
    )


@pytest.mark.filterwarnings("ignore::kalmanac.AccuracyWarning")
@pytest.mark.parametrize(("method", "seed"), [("extended", 0), ("unscented", 3)])
@pytest.mark.parametrize("kind", KINDS)
def test_linear_functions_give_the_exact_answers_to_hard_problems(kind, method, seed):
    case = kind(np.random.default_rng([0, seed]))
    case.y = case.y[:300]
    for name in "ACQR":
        setattr(case, name, own[:300] if (own := getattr(case, name)).ndim == 3 else own)
    truth, u, floor = solve_precisely(case), np.arange(len(case.y)), FLOORS.get(kind, 0)
    model = as_functions(case, method)
    for verb, expected in ((ka.filter, truth.filtered), (ka.smooth, truth.smoothed)):
        found = verb(model, case.y, u=u)
        assert moment_error(found.mean, found.var, expected, floor) < 1e-6
        assert likelihood_error(found.loglike, truth.loglike, len(u)) < 1e-6


@METHODS
@pytest.mark.parametrize("of", ["state", "signal", "observation", "process_noise", "obs_noise"])
@pytest.mark.parametrize("sides", [("transition",), ("observation",), ("transition", "observation"), ()])
def test_linear_functions_give_the_linear_models_estimates(method, of, sides):
    own = {"transition": np.array([[0.9, 0.3], [-0.2, 0.7]]), "observation": np.array([[1, 0.5], [0, 2]])}
    rest = {"process_cov": np.linspace(1, 2, 33)[:, None, None] * PENDULUM.process_cov, "obs_cov": PENDULUM.obs_cov}
    rest["prior"] = ka.Gaussian([[0.0, 1], [2, 3]], 1)
    functions = {side: (lambda x, matrix=own[side]: matrix @ x) for side in sides}
    linear, model = ka.Model(**own, **rest), ka.NonlinearModel(**own | functions, **rest, method=method)
    y = np.stack([np.r_[GAPPY, Y[:3]], np.r_[Y, GAPPY[:3]]])
    for verb in (ka.predict, ka.filter, ka.smooth):
        assert_moments(verb(model, y, of=of), moments_of(verb(linear, y, of=of)), 1e-10)
    assert_moments(ka.forecast(model, y[:, :30], 3, of=of), moments_of(ka.forecast(linear, y[:, :30], 3, of=of)), 1e-10)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.floats(1e-3, 2), st.floats(-3, 3), st.floats(0.05, 2), st.integers(0, 999))
def test_covariances_stay_semidefinite_whatever_the_weights(n, alpha, beta, spread, seed):
    rng = np.random.default_rng(seed)
    shock = rng.integers(-1, 2, n)
    model = ka.NonlinearModel(
        transition=lambda x: np.tanh(np.roll(x, 1) * 2),
        observation=lambda x: (x @ x, x @ x, x[0]),
        process_cov=np.outer(shock, shock),
        obs_cov=[1e-6, 1e-6, 1],
        prior=ka.Gaussian(0.1, np.diag(rng.integers(0, 3, n))),
        alpha=alpha,
        beta=beta,
        kappa=n * (spread - 1),
    )
    for verb in (ka.filter, ka.smooth):
        cov = verb(model, ka.simulate(model, 12, rng=seed)[1]).cov
        assert np.linalg.eigvalsh(cov).min() >= -1e-12 * np.abs(cov).max()


@METHODS
@pytest.mark.parametrize("units", [[1e-9, 1e7], [3e5, 1e-4]])
def test_no_answer_depends_on_units(method, units):
    scale, model = np.array(units), PENDULUM.replace(method=method)
    scaled = model.replace(
        transition=lambda x: scale * swing(x / scale),
        observation=lambda x: seen(x / scale),
        process_cov=model.process_cov * np.outer(scale, scale),
        prior=ka.Gaussian(model.prior.mean * scale, model.prior.cov * np.outer(scale, scale)),
    )
    assert_close(ka.smooth(scaled, GAPPY).mean / scale, ka.smooth(model, GAPPY).mean, 1e-8)


@pytest.mark.parametrize(
    ("look", "slope", "mean", "var"),
    [
        (np.tanh, lambda x: 1 - np.tanh(x) ** 2, 0.0, 1e12),
        (lambda x: np.hypot(x - 6.4e6, 5), lambda x: (x - 6.4e6) / np.hypot(x - 6.4e6, 5), 6.4e6 + 3, 1.0),
        (lambda x: np.sqrt(x) if x > 0 else 1 / 0, lambda x: 0.5 / np.sqrt(x), 1e-4, 1e6),
    ],
    ids=["vague", "far from zero", "near the edge"],
)
def test_differences_find_the_derivative(look, slope, mean, var):
    own = {"transition": 1, "observation": look, "process_cov": 0, "obs_cov": 1, "prior": ka.Gaussian(mean, var)}
    model = ka.NonlinearModel(**own, method="extended")
    found, expected = (ka.filter(one, [0.5]) for one in (model, model.replace(observation_jacobian=slope)))
    assert found.var == pytest.approx(expected.var, rel=1e-5)


def radar(x):
    return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])


RADAR = ka.NonlinearModel(
    transition=np.eye(4) + np.eye(4, k=2),
    observation=radar,
    process_cov=[0, 0, 0.01, 0.01],
    obs_cov=[1, 1e-3],
    prior=ka.Gaussian([100, 12, 0, -1], [25, 25, 0.1, 0.1]),
    angles=[1],
)


@METHODS
def test_a_track_across_the_wrap_is_the_same_track_turned_round(method):
    ahead = RADAR.replace(method=method)
    behind, y = ahead.replace(prior=ka.Gaussian(-ahead.prior.mean, ahead.prior.cov)), ka.simulate(ahead, 30, rng=0)[1]
    turned = np.c_[y[:, 0], np.angle(-np.exp(1j * y[:, 1]))]
    assert np.abs(np.diff(turned[:, 1])).max() > 6
    for verb in (ka.filter, ka.smooth, lambda *own: ka.smooth(*own, iterations=3)):
        assert_close(verb(behind, turned).mean, -verb(ahead, y).mean, 1e-7)
    assert_close(ka.innovations(behind, turned).mean, ka.innovations(ahead, y).mean, 1e-7)
    assert_close(ka.Stream(behind, gate=0.9999).extend(turned).mean, -ka.filter(ahead, y).mean, 1e-7)
    for of in ("signal", "observation"):
        assert np.abs(ka.predict(behind, turned, of=of).mean[:, 1]).max() <= np.pi


@METHODS
@pytest.mark.parametrize("wraps", [False, True])
def test_a_heading_may_wrap_too(method, wraps):
    turning = 0.5 * np.arange(40) + np.random.default_rng(0).normal(0, 0.1, 40)
    own = {"observation": 1, "process_cov": 0.01, "obs_cov": 0.01, "prior": ka.Gaussian(0, 0.1)}
    expected = ka.smooth(ka.Model(transition=1, state_offset=0.5, **own), turning)
    model = ka.NonlinearModel(
        transition=lambda x: np.angle(np.exp(1j * (x + 0.5))) if wraps else x + 0.5,
        angles=[0],
        state_angles=[0] * wraps,
        method=method,
        **own,
    )
    for iterations in (0, 2):
        found = ka.smooth(model, np.angle(np.exp(1j * turning)), iterations=iterations)
        assert_close(np.exp(1j * found.mean), np.exp(1j * expected.mean))
        assert_close(found.cov, expected.cov)


def test_the_iterated_extended_smoother_finds_the_most_probable_path():
    model = PENDULUM.replace(method="extended")
    first, moves, rows = (
        np.linalg.cholesky(np.linalg.inv(own)) for own in (model.prior.cov, model.process_cov, model.obs_cov)
    )

    def errors(path):
        x = path.reshape(-1, 2)
        parts = (x[:1] - model.prior.mean) @ first, (x[1:] - np.transpose(swing(x[:-1].T))) @ moves
        return np.r_[*parts, (Y - np.transpose(seen(x.T))) @ rows].ravel()

    plain = ka.smooth(model, Y).mean
    best = optimize.least_squares(errors, plain.ravel(), "3-point", xtol=1e-14, ftol=1e-14).x.reshape(-1, 2)
    assert np.abs(plain - best).max() > 1e-2
    assert_close(ka.smooth(model, Y, iterations=100).mean, best, 1e-6)


def test_the_signal_and_a_gap_are_the_function_of_the_smoothed_state():
    model = PENDULUM.replace(method="extended", obs_cov=[0.05, 0.1])
    expected = np.transpose(seen(ka.smooth(model, GAPPY).mean.T))
    assert_close(ka.smooth(model, GAPPY, of="signal").mean, expected)
    assert_close(ka.impute(model, GAPPY).mean, np.where(np.isnan(GAPPY), expected, GAPPY))


def test_sigma_points_have_the_moments_of_a_square():
    model = ka.NonlinearModel(transition=1, observation=np.square, process_cov=0, obs_cov=0.5, prior=ka.Gaussian(3, 2))
    assert_moments(ka.predict(model, [np.nan], of="signal"), ([[11]], [[[4 * 9 * 2 + 2 * 4]]]))
    assert_moments(ka.forecast(model, [], 1), ([[11]], [[[80.5]]]))


@METHODS
def test_a_missing_cell_is_a_sensor_that_is_not_there(method):
    model = PENDULUM.replace(method=method)
    alone = model.replace(observation=lambda x: seen(x)[0], obs_cov=0.05)
    silent = model.replace(observation=lambda x: (seen(x)[0], np.nan))
    y = np.c_[GAPPY[:, 0], np.full(30, np.nan)]
    for own in (model, silent):
        assert_moments(ka.smooth(own, y), moments_of(ka.smooth(alone, y[:, 0])))
        assert_moments(ka.Stream(own).extend(y), moments_of(ka.filter(alone, y[:, 0])))


def test_simulated_noises_have_their_covariances():
    x, y = ka.simulate(DRIVEN, 5, size=4000, rng=0, u=U[:5])
    moves = x[:, 1:] - np.stack(pushed(x[:, :-1].T, U[:4].T[..., None])).T
    rows = y - np.stack(seen_from(x.T, U[:5].T[..., None])).T
    for noise, cov in ((moves, DRIVEN.process_cov), (rows, DRIVEN.obs_cov), (x[:, 0], DRIVEN.prior.cov)):
        np.testing.assert_allclose(np.cov(noise.reshape(-1, 2).T), cov, atol=0.06 * cov.max())
    assert ka.simulate(DRIVEN, 5, size=(2, 3), u=np.stack([U[:5]] * 4))[0].shape == (2, 3, 4, 5, 2)


@METHODS
def test_every_spelling_of_a_function_gives_the_same(method):
    numba, model = pytest.importorskip("numba"), DRIVEN.replace(method=method)
    doubles = ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(ctypes.c_int, doubles, doubles, doubles, ctypes.c_void_p)
    def in_c(x, u, out, _):
        out[0], out[1] = seen_from(x, u)
        return 0

    def in_place(x, u):
        x[:] = pushed(x, u)
        return x[:, None]

    others = [
        {"transition": numba.njit(pushed), "observation": scipy.LowLevelCallable(in_c)},
        {"transition": in_place, "observation": lambda x, u: pd.Series(seen_from(x, u))},
        {
            "transition": lambda x, u: pushed(x.T, u),
            "observation": lambda x, u: np.transpose(seen_from(x.T, u)),
            "vectorized": True,
        },
    ]
    y = np.stack([Y, GAPPY] * 3)
    expected = moments_of(ka.smooth(model, y, u=U[:30]))
    for changes in others:
        assert_moments(ka.smooth(model.replace(**changes), y, u=U[:30], threads=2), expected, 1e-9)


@pytest.mark.slow
def test_numba_takes_any_sequence_and_tells_what_failed():
    njit, model = pytest.importorskip("numba").njit, PENDULUM.replace(method="extended")
    compiled = model.replace(
        observation=njit(lambda x: np.array([np.sin(x[0]), x[0] * x[1]])),
        observation_jacobian=njit(lambda x: ((np.cos(x[0]), 0), (x[1], x[0]))),
    )
    assert_moments(ka.filter(compiled, Y), moments_of(ka.filter(model, Y)))
    with pytest.raises(ValueError, match=r"observation returned shape \(3,\) at step 0"):
        ka.filter(model.replace(observation=njit(lambda x: [x[0], x[1], 1.0])), Y)
    with pytest.raises(
        ValueError, match=r"observation raised ZeroDivisionError.* at step 0, for the state \[0.5, 0. \]"
    ):
        ka.filter(model.replace(observation=njit(lambda x: (1 / x[1], x[0]))), Y)


@METHODS
def test_many_series_and_tables_are_each_series_alone(method):
    model, lengths = DRIVEN.replace(method=method), [30, 12, 12]
    rows = [own[:length] for own, length in zip((Y, GAPPY, Y[::-1]), lengths, strict=True)]
    alone = [ka.smooth(model, y, u=U[: len(y)]) for y in rows]
    assert_close(ka.loglike(model, rows, u=[U[:length] for length in lengths]), [own.loglike for own in alone])
    columns = np.concatenate([np.c_[np.full(len(y), i), np.arange(len(y)), y, U[: len(y)]] for i, y in enumerate(rows)])
    table = pd.DataFrame(columns, columns=["id", "t", "a", "b", "u", "v"]).astype({"id": int, "t": int})
    panel = ka.Panel(table, by="id", time="t", inputs=["u", "v"])
    assert_close(ka.smooth(model, panel).mean, np.concatenate([own.mean for own in alone]))
    priors = ka.Gaussian(np.arange(6).reshape(3, 2) / 9, 0.1)
    last = ka.filter(model.replace(prior=ka.Gaussian(priors.mean[2], 0.1)), rows[2], u=U[:12])
    assert_close(ka.filter(model.replace(prior=priors), panel).mean[-12:], last.mean)


@METHODS
@pytest.mark.parametrize("precision", ["auto", "careful"])
def test_a_stream_and_a_bank_give_the_numbers_of_filter(method, precision):
    model = DRIVEN.replace(method=method)
    expected, errors = ka.filter(model, GAPPY, u=U[:30]), ka.innovations(model, GAPPY, u=U[:30])
    stream, steered, many = (ka.Stream(model, precision=precision) for _ in range(3))
    for t, row in enumerate(GAPPY):
        stream.update(row, U[t])
        many.update(np.stack([Y[t], row]), U[t] if t else [U[t]] * 2)
        if t:
            steered.predict(U[t - 1])
        steered.update(row, U[t])
        for mean in (stream.mean, steered.mean, many.mean[1]):
            assert_close(mean, expected.mean[t])
        assert_close(stream.innovation, errors.mean[t])
        assert_close(stream.innovation_cov, errors.cov[t])
    assert_close(stream.loglike, expected.loglike)
    bank = ka.Bank(model, precision=precision)
    steps = bank.update(["a", "b"] * 30, np.stack([GAPPY, Y], 1).reshape(-1, 2), u=U[:30].repeat(2, 0))
    assert_close(steps.cov[::2], expected.cov)
    ahead = moments_of(ka.forecast(model, GAPPY, 3, u=U))
    assert_moments(stream.forecast(3, u=U[30:]), ahead)
    assert_moments(bank.forecast("a", 3, u=U[30:]), ahead)
    assert_close(many.forecast(3, u=U[30:]).mean[1], ahead[0])
    stream.predict(), bank.predict()
    expectation = ka.forecast(model, GAPPY, 1, u=U[:31])
    whitened = np.linalg.solve(np.linalg.cholesky(expectation.cov[0]), (Y - expectation.mean).T)
    assert_close(stream.distances(Y, U[30]), (whitened**2).sum(0))
    assert_close(bank.distances(Y, u=U[30])[0], (whitened**2).sum(0))


def test_moments_may_be_set_before_any_inputs_are_known():
    stream, bank, prior = ka.Stream(DRIVEN), ka.Bank(DRIVEN), ka.Gaussian([1, 2], 0.3)
    stream.set(prior.mean, prior.cov), bank.add([4, 5], prior.mean, prior.cov)
    for call in (lambda: stream.update(Y[0]), lambda: bank.update(4, Y[0]), lambda: ka.filter(DRIVEN, Y)):
        with pytest.raises(ValueError, match="needs u"):
            call()
    with pytest.raises(ValueError, match="one input for each or 2 for all"):
        bank.predict(u=U[0])
    stream.predict(U[0]), bank.predict(u=[U[0]] * 2)
    expected = ka.filter(DRIVEN.replace(prior=prior), [[None, None], Y[0]], u=U[:2]).mean[1]
    stream.update(Y[0], U[1])
    assert_close(stream.mean, expected)
    assert_close(bank.update(5, Y[0], u=U[1]).mean, expected)


def test_a_row_may_bring_a_matrix_or_its_own_noise_and_a_gate_turns_outliers_away():
    stream = ka.Stream(PENDULUM, gate=0.9999)
    stream.extend(Y[:9])
    before = ka.Gaussian(stream.mean, stream.cov)
    stream.correct([0.2], observation=[0, 1], obs_cov=1)
    linear = ka.Model(transition=np.eye(2), observation=[0, 1], process_cov=0, obs_cov=1, prior=before)
    assert_close(stream.mean, ka.filter(linear, [0.2]).mean[0])
    noisier = PENDULUM.replace(process_cov=0.3, obs_cov=2, prior=ka.Gaussian(stream.mean, stream.cov))
    stream.update(Y[9], process_cov=0.3, obs_cov=2)
    stream.update([90, 90], process_cov=0.3)
    assert stream.rejected == 1
    assert_close(stream.cov, ka.filter(noisier, [[None, None], Y[9], [None, None]]).cov[-1])
    with pytest.raises(TypeError, match="has no cross_cov"):
        stream.update(Y[0], cross_cov=np.zeros((2, 2)))


FAILURES = {
    "raised KeyError": lambda x: {}["lost"],
    "returned NaN or infinity": lambda x: (np.nan, 0),
    r"returned shape \(3,\)": lambda x: (1, 2, 3),
    "returned None": lambda x: None,
    "returned .*j": lambda x: x * 1j,
}


@METHODS
@pytest.mark.parametrize("side", ["transition", "observation"])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_function_that_fails_is_named_with_its_step_and_state_and_changes_nothing(method, side, failure):
    def function(x, u):
        return FAILURES[failure](x) if u[0] > 1 else getattr(DRIVEN, side)(x, u)

    model, u = DRIVEN.replace(method=method, **{side: function}), U[:30] + 9 * np.eye(30, 2, -7) * [1, 0]
    message = rf"{side} {failure}.* at %s, for the state \[.*\] and the inputs \[9"
    with pytest.raises(ValueError, match=message % "step 7"):
        ka.smooth(model, Y, u=u)
    stream, bank = ka.Stream(model), ka.Bank(model)
    stream.extend(Y[:5], U[:5]), bank.update([3] * 5, Y[:5], u=U[:5])
    with pytest.raises(ValueError, match=message % "step 7"):
        stream.extend(Y[5:], u[5:])
    with pytest.raises(ValueError, match=message % r"event [23] \(key 3\)"):
        bank.update([3] * 25, Y[5:], u=u[5:])
    expected = ka.filter(model, Y, u=U[:30]).mean[5:]
    assert_close(stream.extend(Y[5:], U[5:30]).mean, expected, 0)
    assert_close(bank.update([3] * 25, Y[5:], u=U[5:30]).mean, expected, 1e-12)


def test_an_interruption_is_no_failure_of_the_function():
    def impatient(x):
        raise KeyboardInterrupt

    model = PENDULUM.replace(transition=impatient)
    for call in (ka.filter, lambda *own: ka.Stream(model).extend(Y), lambda *own: ka.Bank(model).update([1] * 30, Y)):
        with pytest.raises(KeyboardInterrupt):
            call(model, Y)


def test_threads_share_a_model():
    found, expected = [], ka.filter(PENDULUM, Y).mean
    threads = [threading.Thread(target=lambda: found.append(ka.filter(PENDULUM, Y).mean)) for _ in range(4)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert_close(found, [expected] * 4, 0)


@pytest.mark.parametrize("kind", [ka.Stream, ka.Bank])
def test_a_checkpoint_holds_no_code_and_goes_on_bit_for_bit(kind, tmp_path):
    def feed(own, rows):
        keys = [[7] * len(Y[rows])] * (kind is ka.Bank)
        return (own.update if keys else own.extend)(*keys, Y[rows], u=U[:30][rows]).mean

    first, path = kind(DRIVEN, gate=0.9999, recover=2), tmp_path / "file"
    feed(first, slice(9))
    ka.save(path, first)
    assert b"pushed" not in path.read_bytes()
    with pytest.raises(ValueError, match="holds no code.*2 states and 2 outputs: pass it to load as model="):
        ka.load(path)
    with pytest.raises(ValueError, match="model= is a NonlinearModel of 4 states"):
        ka.load(path, RADAR)
    others = ka.load(path, model=DRIVEN), pickle.loads(pickle.dumps(first))
    expected = feed(first, slice(9, None))
    for other in others:
        assert_close(feed(other, slice(9, None)), expected, 0)
    with pytest.raises(TypeError, match="not a NonlinearModel"):
        ka.save(path, DRIVEN)


def test_a_family_learns_a_parameter_of_its_function():
    def build(pull, r):
        return PENDULUM.replace(transition=lambda x, u: pushed(x, [pull, u[0]]), obs_cov=r * PENDULUM.obs_cov)

    u = np.sin(np.arange(82.0)) / 20
    y = ka.simulate(build(0.98, 1), 80, rng=2, u=u[:80])[1]
    fit = ka.fit(ka.Family(build, pull=ka.positive(0.9), r=ka.positive(2.0)), y, u=u[:80])
    assert fit.converged
    assert abs(fit.params["pull"] - 0.98) < 3 * fit.stderr["pull"] < 0.1
    assert_close(fit.forecast(2, u=u[80:]).mean, ka.forecast(fit.model, y, 2, u=u).mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "particle"}, "method must be one of"),
        ({"angles": [2]}, "angles must be positions among the model's 2 outputs"),
        ({"alpha": 0}, "alpha must be positive"),
        ({"prior": "stationary"}, "must be a Gaussian"),
        ({"prior": "diffuse"}, "at step 0 a state is still flat.* observation is not linear"),
        ({"transition": lambda x, dt, u: x}, "transition must take the state"),
        ({"transition": np.eye(2), "transition_jacobian": swing_slopes}, "transition is a matrix"),
        ({"method": "extended", "observation_jacobian": seen}, r"observation_jacobian returned shape \(2,\)"),
        ({"obs_cov": -1}, "obs_cov"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        ka.filter(PENDULUM.replace(**changes), Y)


def test_angles_that_wrap_in_degrees_warn():
    model = ka.NonlinearModel(transition=1, observation=np.copy, process_cov=1, obs_cov=1, prior=ka.Gaussian([0], 1))
    with pytest.warns(UserWarning, match="output 0 wraps as if it were in degrees"):
        ka.filter(model.replace(angles=[0]), [178.0, 179.5, -179.0])
    with warnings.catch_warnings(action="error"):
        ka.filter(model.replace(angles=[0]), np.arange(0.0, 400))  # radians that were never wrapped
