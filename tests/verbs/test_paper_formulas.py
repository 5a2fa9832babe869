"""Extrapolation, feedback, gains, kernels and autocovariances: against brute force and the papers' own recursions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kalmanac as ka
from tests.support.oracle import Oracle, assert_close, assert_moments
from tests.support.problems import NOISES, PRIORS, local_level, random_case

CASES = st.builds(
    random_case,
    st.integers(0, 10**6),
    n=st.integers(1, 3),
    p=st.integers(1, 2),
    noise=st.sampled_from(NOISES[:5]),
    prior=st.sampled_from(PRIORS),
    varying=st.booleans(),
)
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


@QUICK
@given(CASES, st.sampled_from(["state", "signal", "observation", "process_noise", "obs_noise"]), st.integers(1, 6))
def test_a_fixed_point_beyond_the_data(case, of, rows):
    oracle = Oracle(case.blanked(slice(rows, None)))
    found = ka.fixed_point(case.model(), case.y[:rows], 6, of=of)
    assert_moments(found, oracle.stacked([(6, t + 1) for t in range(rows)], of))
    assert_close(found.loglike, oracle.loglike)


def test_a_fixed_point_beyond_the_data_ends_at_the_forecast():
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(3, 40, 1)) + 1j, rng.normal(size=(3, 1000, 1))
    for prior in "diffuse", ka.Mixture([0.3, 0.7], [ka.Gaussian(-3, 1), ka.Gaussian(2, 4)]):
        model = local_level(transition=0.999j, state_input=0.5, obs_input=2, prior=prior)
        found, expected = ka.fixed_point(model, y, 999, u=u, of="signal"), ka.forecast(model, y, 960, u=u, of="signal")
        assert_close(found.mean[:, -1], expected.mean[:, -1])
        assert_close(found.cov[:, -1], expected.cov[:, -1])
    with pytest.raises(ValueError, match="explosive"):
        ka.fixed_point(local_level(transition=3), [1.0], 5000)
    with pytest.raises((ValueError, MemoryError), match="step 1000000000000"):
        ka.fixed_point(local_level(), [1.0], 10**12)


def test_the_example_of_section_8():
    """Liptser and Shiryaev's (8.24), by their filter and (8.7), (8.8). Their ξ[t + 1] is our y[t]."""
    plain = ka.Model(
        transition=-0.5, observation=1, process_cov=0.25, obs_cov=1, cross_cov=0.5, prior=ka.Gaussian(0, 1)
    )
    model, xi = ka.feedback(plain, -0.5, before=0.3), [0.3, 1.1, -0.4, 0.9, 0.2]
    m, gamma, forecasts = 0, 1, []
    for now, later in zip(xi, xi[1:], strict=False):
        m = -m / 2 - now / 2 + (1 - gamma) / (2 * (1 + gamma)) * (later - m)
        gamma, path = gamma / (1 + gamma), [(m, later)]
        for _ in range(9):
            path.append((-sum(path[-1]) / 2, path[-1][0]))
        forecasts.append(path)
    states = ka.forecast(model, xi[1:], 6, of="state")
    assert_close(states.mean, np.array(forecasts[-1][:6]), 1e-14)
    assert_close(states.var[0, 0], gamma, 1e-14)
    assert_close(ka.forecast(model, xi[1:], 5).mean[:, 0], np.array(forecasts[-1])[1:6, 1], 1e-14)
    assert_close(
        ka.fixed_point(model, xi[1:], 8).mean, np.array([own[7 - t] for t, own in enumerate(forecasts)]), 1e-14
    )


@QUICK
@given(CASES, st.integers(1, 2))
def test_feedback_is_the_conditional_model_with_those_offsets(case, lags):
    rng = np.random.default_rng(lags)
    y, before = np.nan_to_num(case.y), rng.normal(size=(lags, case.p))
    if np.linalg.eigvalsh(case.at(0)[2])[0] < 1e-9:  # the data are not drawn from it
        case = replace(case, R=case.R + np.eye(case.p))
    to_state, to_row = rng.normal(size=(7, case.n, lags * case.p)) / 4, rng.normal(size=(case.p, lags * case.p)) / 4
    pasts = np.array([np.r_[before, y][t : t + lags][::-1].ravel() for t in range(7)])
    known = case.model(
        state_offset=case.b + (to_state @ pasts[..., None])[..., 0], obs_offset=case.d + pasts @ to_row.T
    )
    found, expected = ka.smooth(ka.feedback(case.model(), to_state, to_row, before=before), y), ka.smooth(known, y)
    assert_close(found.loglike, expected.loglike)
    assert_close(found.mean, np.c_[expected.mean, pasts])


def test_feedback_through_gaps_is_an_autoregression():
    noise = ka.Model(transition=0, observation=0, process_cov=0, obs_cov=2, prior="stationary")
    companion = {"transition": [[0.5, 0.3], [1, 0]], "observation": [1, 0], "process_cov": [2, 0], "obs_cov": 0}
    y = [1, np.nan, 0.5, np.nan, np.nan, 2, 1]
    expected = ka.impute(ka.Model(**companion, prior="stationary"), y)
    assert_moments(ka.impute(ka.feedback(noise, obs_gain=[0.5, 0.3]), y), (expected.mean, expected.cov))
    with pytest.raises(ValueError, match="need 2 for each lag"):
        ka.feedback(local_level(observation=[[1], [1]]), [1, 2, 3])


def step(t, past):
    last = np.nan_to_num(past[-1, 0]) if t else 0
    own = {"transition": 0.9 / (1 + last**2), "observation": 1 + last / 3, "process_cov": 1 + t % 2, "obs_cov": 2}
    return own | {"state_input": 1} | ({"cross_cov": 0.4, "state_offset": last} if t % 3 == 1 else {})


@pytest.mark.parametrize("memory", [None, 1])
@pytest.mark.parametrize("shape", [(40, 1), (3, 40, 1)])
def test_a_conditional_stream(memory, shape, tmp_path):
    model, (y, u) = ka.ConditionalModel(step, memory=memory), np.random.default_rng(0).normal(size=(2, *shape))
    y[..., 4, :], u = np.nan, u.reshape(-1, 1)[:40]
    expected, stream = ka.filter(model, y, u=u), ka.Stream(model, lag=2)
    for t in range(25):
        stream.update(y[..., t, :], u[t])
        assert_close(stream.mean, expected.mean[..., t, :])
    with pytest.raises(ValueError, match="infinite"):
        stream.extend(np.where(np.arange(30)[:, None] < 29, y[..., :30, :], np.inf), u[:30])
    ka.save(tmp_path / "stream", stream)
    stream = ka.load(tmp_path / "stream", model)
    assert stream._past().shape[1] == (memory or 25)
    assert_moments(stream.extend(y[..., 25:, :], u[25:]), (expected.mean[..., 25:, :], expected.cov[..., 25:, :, :]))
    assert_close(stream.loglike, expected.loglike)
    assert_close(stream.lagged.mean, ka.smooth(model, y, u=u).mean[..., -3, :])
    ahead = ka.forecast(model, y, 3, u=np.r_[u, u[:3]], draws=20)
    assert_moments(stream.forecast(3, u=u[:3], draws=20), (ahead.mean, ahead.cov))
    with pytest.raises(ValueError, match="unseen data"):
        ka.fixed_point(model, y, 41, u=u)


@pytest.mark.parametrize("prior", ["known", "partly flat"])
@pytest.mark.parametrize(("dtype", "varying"), [(float, True), (complex, False)])
def test_a_mixture_in_a_stream(prior, dtype, varying, tmp_path):
    case = random_case(3, steps=12, prior=prior, varying=varying, dtype=dtype)
    parts = [ka.Gaussian(case.mean + k, case.cov * (1 + k), case.flat) for k in range(3)]
    model = case.model(prior=ka.Mixture([0.2, 0.3, 0.5], parts))
    y = np.where(np.arange(12)[:, None] < 10, case.y, np.nan)
    expected, stream = ka.filter(model, y), ka.Stream(model, lag=1)
    assert_moments(stream.extend(y[:3]), (expected.mean[:3], expected.cov[:3]))
    for t in range(3, 6):
        stream.update(y[t])
        assert_close(stream.mean, expected.mean[t])
        assert_close(stream.cov, expected.cov[t])
        assert_close(stream.weights, expected.weights[t])
    ka.save(tmp_path / "stream", stream)
    stream = ka.load(tmp_path / "stream")
    rest = stream.extend(y[6:10])
    assert_close(rest.weights, expected.weights[6:10])
    assert_close(rest.interval()[0], expected.interval()[0][6:10])
    assert_close(stream.loglike, expected.loglike)
    assert_close(stream.lagged.mean, ka.smooth(model, y).mean[8])
    assert_moments(stream.forecast(2, of="state"), (expected.mean[10:], expected.cov[10:]))


@QUICK
@given(CASES)
def test_the_gains_make_the_estimates(case):
    """Turin's (7.4.67d) and (7.4.67g), on the oracle's moments."""
    oracle, found = Oracle(case), ka.gains(case.model(), case.y)
    predicted, filtered, smoothed = (oracle.lagged(lag)[0] for lag in (-1, 0, 7))
    errors = np.nan_to_num(case.y - oracle.lagged(-1, "observation")[0])
    for t in range(6):
        if np.isnan(predicted[t]).any():
            assert np.isnan(found.gain[t]).all()
            continue
        A, _, _, b, _ = case.at(t)
        assert not found.gain[t][:, np.isnan(case.y[t])].round(12).any()
        assert_close(predicted[t] + found.gain[t] @ errors[t], filtered[t], 1e-7)
        assert_close(A @ predicted[t] + b + found.predictor_gain[t] @ errors[t], predicted[t + 1], 1e-7)
        assert_close(filtered[t] + found.smoother_gain[t] @ (smoothed[t + 1] - predicted[t + 1]), smoothed[t], 1e-6)


def test_the_gains_settle_and_follow_a_table():
    model = random_case(0, dtype=complex).model()
    found, steady = ka.gains(model, np.zeros((2, 200, 2))), ka.steady_state(model)
    assert_close(found.gain[1, -1], steady.gain)
    assert_close(found.predictor_gain[0, -1], steady.predictor_gain)
    panel = ka.Panel(pd.DataFrame({"id": [1, 1, 1, 2, 2], "y": 0.0}), by="id", values="y")
    assert_close(ka.gains(local_level(), panel).gain[:, 0, 0], [np.nan, 5 / 9, 29 / 65, np.nan, 5 / 9])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("steps", [0, 1, 7, 400])
def test_a_segments_kernel(steps, dtype):
    case = random_case(5, steps=steps, dtype=dtype)
    halves = ka.segment(case.model(), case.y[:3]) @ ka.segment(case.model(), case.y[3:])
    for kernel in ka.segment(case.model(), case.y).kernel, halves.kernel:
        for x in np.random.default_rng(0).normal(size=(3, 3)) * (1 + 2j if dtype is complex else 1):
            known, info = case.model(prior=ka.Gaussian(x, 0)), kernel.information
            after = ka.forecast(known, case.y, 1, of="state")
            assert_moments(after, ((kernel.transition @ x + kernel.offset)[None], kernel.cov[None]))
            assert_close(
                info.log_scale + np.vdot(info.vector, x).real - np.vdot(x, info.matrix @ x).real / 2, after.loglike
            )
    with pytest.raises(ValueError, match="exactly"):
        _ = ka.segment(local_level(obs_cov=0), [1.0]).kernel


@pytest.mark.parametrize("varying", [False, True])
def test_the_autocovariance_from_the_prior_on(varying):
    case = random_case(2, varying=varying)
    oracle, found = Oracle(case), ka.autocovariance(case.model(), 8, 7)
    joint = oracle.moments(np.concatenate(oracle.maps["observation"]), 0)[1].reshape(7, 2, 7, 2)
    for t, k in np.ndindex(7, 9):
        assert_close(found[t, k], joint[t + k, :, t] if t + k < 7 else np.full((2, 2), np.nan))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_conditional_streams_noises_may_grow_together(unit):
    def growing(t, past):
        own = {"process_cov": 4.0**t, "obs_cov": 1, "cross_cov": 0.9 * 2.0**t}
        return {"transition": 0.5, "observation": 1} | {name: unit**2 * value for name, value in own.items()}

    model, y = ka.ConditionalModel(growing, ka.Gaussian(0, unit**2)), unit * np.arange(8.0)
    stream, expected = ka.Stream(model), ka.filter(model, y)
    for t, row in enumerate(y):
        stream.update(row)
        assert_close(
            [stream.mean[0] / unit, stream.cov[0, 0] / unit**2],
            [expected.mean[t, 0] / unit, expected.var[t, 0] / unit**2],
        )
