import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from scipy.special import j0

import kalmanac as ka
from kalmanac import processes
from tests.support.oracle import Oracle, assert_close, assert_moments, moments_of
from tests.support.problems import OSCILLATOR, local_level, random_case


def stable(seed, **options):
    case = random_case(seed, steps=12, **options)
    case.A = 0.8 * case.A / np.abs(np.linalg.eigvals(case.A)).max()
    model = case.model(prior="stationary")
    y = ka.simulate(model, 30, rng=seed)[1]
    y[np.random.default_rng(seed).random(y.shape) < 0.2] = np.nan
    return model, y


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.integers(1, 4),
    st.sampled_from(["full", "correlated", "exact"]),
    st.sampled_from([float, complex]),
)
def test_four_forms_of_a_process_have_one_likelihood(seed, n, noise, dtype):
    model, y = stable(seed, n=n, noise=noise, dtype=dtype)
    balanced, expected = ka.balance(model), ka.loglike(model, y)
    found = ka.loglike(ka.reverse(model), y[::-1]), ka.loglike(balanced, y), ka.loglike(ka.innovation_form(model), y)
    assert_allclose(found, expected, rtol=1e-8)
    assert_close(balanced.transition @ adjoint(balanced.transition) + balanced.process_cov, np.eye(n))
    assert_close(ka.autocovariance(ka.reverse(model), 4), adjoint(ka.autocovariance(model, 4)))


@pytest.mark.parametrize("prior", ["diffuse", ka.Gaussian([1, 2, 3], 50), ka.Gaussian(1, 50, [True, False, False])])
def test_the_innovation_form_keeps_the_likelihood_under_other_priors(prior):
    model, y = stable(0)
    model = model.replace(prior=prior)
    assert ka.loglike(ka.innovation_form(model), y) == pytest.approx(ka.loglike(model, y), 1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_autocovariance_is_that_of_the_stacked_rows_and_the_spectrum_integrates_to_it(dtype):
    case = random_case(1, gaps=1, dtype=dtype)
    case.A = case.A / 1.5
    model = case.model()
    case.cov = ka.predict(case.model(prior="stationary"), case.y).cov[0]
    oracle = Oracle(case, exact=False)
    joint = oracle.moments(np.concatenate(oracle.maps["observation"]), 0)[1]
    lags = ka.autocovariance(model, 6)
    assert_close(lags, joint[:, :2].reshape(7, 2, 2))
    assert_close(np.fft.ifft(ka.spectrum(model, np.fft.fftfreq(512)), axis=0)[:7], lags)


def test_a_continuous_spectrum_is_the_known_one():
    freqs = np.linspace(-2, 2, 9)
    expected = 1 / np.abs(0.3 - (2 * np.pi * freqs) ** 2 + 1.4j * np.pi * freqs) ** 2 + 1
    assert_close(ka.spectrum(OSCILLATOR, freqs)[:, 0, 0], expected)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("varying", "prior"), [(False, "known"), (True, "known"), (True, "singular")])
def test_the_balanced_smoother_and_the_reverse_model_agree_with_brute_force(seed, dtype, varying, prior):
    case = random_case(seed, prior=prior, varying=varying, dtype=dtype, noise=("correlated", "exact")[seed % 2])
    model, oracle = case.model(), Oracle(case, exact=False)
    assert_moments(ka.smooth(model, case.y, method="balanced"), oracle.smoothed())
    back = ka.smooth(ka.reverse(model, 7), case.y[::-1])
    assert back.loglike == pytest.approx(oracle.loglike)
    assert_close(back.mean[:0:-1], oracle.smoothed()[0][1:])
    if prior == "known":
        balanced = ka.balance(model, 7)
        assert ka.loglike(balanced, case.y) == pytest.approx(oracle.loglike)
        assert_close(ka.predict(balanced, np.nan * case.y).cov, np.broadcast_to(np.eye(3), (7, 3, 3)))


def test_the_balanced_smoother_takes_series_inputs_and_a_growing_state():
    model = ka.Model(
        transition=[[1, 1], [0, 1]],
        observation=[1, 0],
        process_cov=[0.1, 0.01],
        obs_cov=1,
        state_input=[0, 1],
        obs_input=2,
        prior=ka.Gaussian(5, 1),
    )
    u = np.random.default_rng(0).standard_normal((3, 3000, 1))
    y = ka.simulate(model, 3000, rng=0, u=u)[1]
    y[1, 100:200] = np.nan
    found, expected = ka.smooth(model, y, u=u, method="balanced", cov="diag"), ka.smooth(model, y, u=u)
    assert_allclose(found.mean, expected.mean, atol=1e-6, rtol=0), assert_allclose(found.var, expected.var, rtol=1e-8)


@pytest.mark.parametrize("observe", ["points", "increments", "path"])
def test_the_balanced_smoother_crosses_both_kinds_of_outage(observe):
    times = np.linspace(0, 20, 401)
    y = ka.simulate(OSCILLATOR, times, rng=0, observe=observe)[1]
    y[50:120] = y[300:390] = np.nan
    model = ka.discretize(OSCILLATOR, times, observe)
    assert_moments(ka.smooth(model, y, method="balanced"), moments_of(ka.smooth(model, y)))


def test_a_continuous_process_reversed_or_balanced_has_the_same_likelihood():
    model = OSCILLATOR.replace(observation=[[1, 0], [1, 2]], obs_cov=1, state_offset=[1, 0], obs_offset=[0, 3])
    times = np.cumsum(np.random.default_rng(0).exponential(1, 20))
    for observe, own in ("points", model), ("increments", model.replace(cross_cov=[[0, 0], [0.5, -0.3]])):
        y = ka.simulate(own, times, rng=0, observe=observe)[1]
        found = [
            ka.loglike(ka.reverse(own), y[::-1], times=-times[::-1], observe=observe),
            ka.loglike(ka.balance(own), y, times=times, observe=observe),
        ]
        assert_allclose(found, ka.loglike(own, y, times=times, observe=observe))
    balanced = ka.balance(model)
    assert_close(balanced.drift + balanced.drift.T, -balanced.process_cov)


@pytest.mark.parametrize("model", [stable(0)[0], stable(1, noise="singular", n=4, p=1)[0], OSCILLATOR])
def test_the_all_pass_system_is_unitary_at_every_frequency(model):
    system, balanced = ka.allpass(model), ka.balance(model)
    points = 1j * np.linspace(-3, 3, 7)[:, None, None]
    points = points if system.dt is None else np.exp(points)
    response = system.C @ np.linalg.inv(points * np.eye(len(system.A)) - system.A) @ system.B + system.D
    assert_close(response @ adjoint(response), np.broadcast_to(np.eye(len(system.D)), response.shape))
    assert_close(system.B @ system.B.T, balanced.process_cov)
    assert system.B.shape[1] == np.linalg.matrix_rank(model.process_cov)


def test_scipy_systems_convert_both_ways():
    system = signal.dlti([1, 0.4], [1, -0.9], dt=1)
    angles, response = system.freqresp(n=16)
    assert_close(ka.spectrum(ka.from_state_space(system), angles / (2 * np.pi))[:, 0, 0], np.abs(response) ** 2)
    driven = ka.from_state_space(system, process_cov=0, obs_cov=0, prior=ka.Gaussian(0, 0))
    assert_close(ka.simulate(driven, 16, u=angles)[1], signal.dlsim(system, angles)[1])
    model = stable(0)[0].replace(state_offset=None, obs_offset=None, state_input=np.ones((3, 1)))
    again = ka.from_state_space(ka.to_state_space(model), inputs=1)
    for name in ("transition", "observation", "process_cov", "obs_cov", "cross_cov", "state_input"):
        assert_close(getattr(again, name), getattr(model, name))
    assert_close(ka.from_state_space(ka.to_state_space(OSCILLATOR)).process_cov, OSCILLATOR.process_cov)


@pytest.mark.parametrize(("n", "p", "dtype"), [(1, 1, float), (3, 1, float), (3, 2, float), (2, 2, complex)])
def test_a_process_of_that_order_is_recovered(n, p, dtype):
    model, freqs = stable(2, n=n, p=p, dtype=dtype)[0], np.linspace(-0.5, 0.5, 21)
    assert_close(ka.spectrum(ka.approximate(ka.autocovariance(model, 150), n), freqs), ka.spectrum(model, freqs), 1e-6)


def divergence(target, model, freqs):
    ratio = target / ka.spectrum(model, freqs)[:, 0, 0]
    return np.mean(ratio - np.log(ratio) - 1) / 2


def test_a_lower_order_is_as_close_as_a_direct_search_finds():
    from scipy.optimize import minimize

    truth, freqs = ka.from_state_space(signal.dlti([1, 0.8, 0.3], [1, -1.2, 0.6], dt=1)), np.fft.fftfreq(512)
    target, z = ka.spectrum(truth, freqs)[:, 0, 0], np.exp(2j * np.pi * freqs)

    def rate(x):
        ratio = target / (np.exp(x[2]) * np.abs((z + np.tanh(x[1])) / (z - np.tanh(x[0]))) ** 2)
        return np.mean(ratio - np.log(ratio) - 1) / 2

    found = ka.approximate(ka.autocovariance(truth, 200), states=1)
    assert divergence(target, found, freqs) == pytest.approx(minimize(rate, [0, 0, 0]).fun, abs=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_clarkes_channel_is_followed_better_by_more_states(noise):
    lags = j0(2 * np.pi * 0.05 * np.arange(200)) + noise * (np.arange(200) == 0)
    models = [ka.approximate(lags, n) for n in (2, 4, 6)]
    assert (np.diff([model.obs_cov[0, 0] for model in models]) < 0).all()
    assert_allclose(ka.autocovariance(models[-1], 8)[:, 0, 0], lags[:9], atol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ka.reverse(local_level()), "needs a stable transition"),
        (lambda: ka.spectrum(local_level(transition=-1.2), [0]), "needs a stable transition"),
        (lambda: ka.balance(processes.constant_velocity(1)), "needs a stable drift"),
        (lambda: ka.allpass(local_level(transition=0.5, process_cov=0)), "positive definite state covariance"),
        (lambda: ka.autocovariance(local_level(transition=0.5, obs_cov=[1, 2]), 3), "constant obs_cov"),
        (lambda: ka.reverse(local_level(), 5), "diffuse prior"),
        (lambda: ka.smooth(local_level(), [1, 2], method="balanced"), "diffuse prior"),
        (
            lambda: ka.smooth(local_level(process_cov=0, prior=ka.Gaussian(0, 0)), [1, 2], method="balanced"),
            "at step 1",
        ),
        (lambda: ka.approximate([1, 0.9, -0.9], 1), "not an autocovariance"),
    ],
)
def test_an_error_says_what_the_model_lacks(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_balanced_smoother_hands_over_where_the_state_explodes():
    model = local_level(transition=2, prior=ka.Gaussian(1, 1))
    assert_moments(ka.smooth(model, np.ones(99), method="balanced"), moments_of(ka.smooth(model, np.ones(99))))
