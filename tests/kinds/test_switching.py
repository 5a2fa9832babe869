import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import kalmanac as ka
from tests.support.mixtures import PathOracle
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import Case, local_level, random_case

STICKY, INITIAL = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.4, 0.6])
METHODS = pytest.mark.parametrize("method", ["kim", "imm"])
ALIKE = pytest.mark.parametrize("alike", [False, True], ids=["observed differently", "observed alike"])
VERBS = [(ka.predict, -1), (ka.filter, 0), (ka.smooth, 99)]


def regimes(seed, alike=False, count=2, **options):
    cases = [random_case(seed + j, **{"n": 2, "steps": 5, "noise": "full"} | options) for j in range(count)]
    return [replace(one, C=cases[0].C, R=cases[0].R, d=cases[0].d) for one in cases] if alike else cases


def switching(cases, switch=STICKY, initial=INITIAL, **options):
    return ka.SwitchingModel([one.model(cross_cov=None) for one in cases], switch, initial, **options)


def assert_exact(cases, switch, initial, y, method, of="state", exact=False):
    model, oracle = switching(cases, switch, initial, method=method), PathOracle(cases, switch, initial, y, exact)
    assert_close(ka.loglike(model, y, per_step=True), oracle.step_loglikes)
    for verb, lag in VERBS:
        found = verb(model, y, of=of)
        assert_close(found.regimes, oracle.regimes(lag))
        assert_moments(found, oracle.lagged(lag, of))
        assert_close(found.loglike, oracle.loglike)
    return model, oracle


def textbook(cases, switch, initial, y, method):
    """The filters in covariance form. Kim's follows each pair of regimes through the row; IMM merges them before it."""

    def merged(weights, laws):
        mean = sum(w * m for w, (m, _) in zip(weights, laws, strict=True))
        return mean, sum(w * (P + np.outer(m - mean, m - mean)) for w, (m, P) in zip(weights, laws, strict=True))

    def observed(case, m, P, row):
        seen = ~np.isnan(row)
        C, error = case.C[seen], (row - case.C @ m - case.d)[seen]
        F = C @ P @ C.T + case.R[np.ix_(seen, seen)]
        gain = P @ C.T @ np.linalg.inv(F)
        log_density = -(error @ np.linalg.solve(F, error) + np.linalg.slogdet(2 * np.pi * F)[1]) / 2
        return log_density, (m + gain @ error, P - gain @ C @ P)

    ahead, joint, rows = [(one.mean, one.cov) for one in cases], np.diag(initial), []
    for row in y:
        logs, laws = np.zeros(len(cases)), []
        for j, case in enumerate(cases):
            shares, starts = joint[:, j], ahead
            if method == "imm":
                shares, starts = shares.sum(keepdims=True), [merged(shares / shares.sum(), ahead)]
            densities, after = zip(*(observed(case, *law, row) for law in starts), strict=True)
            pairs = np.log(shares.clip(1e-300)) + densities
            logs[j] = logsumexp(pairs)
            laws.append(merged(softmax(pairs), after))
        rows.append((logsumexp(logs), softmax(logs), *merged(softmax(logs), laws)))
        ahead = [(one.A @ m + one.b, one.A @ P @ one.A.T + one.Q) for one, (m, P) in zip(cases, laws, strict=True)]
        joint = rows[-1][1][:, None] * switch
    return map(np.array, zip(*rows, strict=True))


@METHODS
@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 3), st.integers(2, 4))
def test_the_filters_follow_their_definitions(method, seed, n, p, count):
    cases, chances = (
        regimes(seed, count=count, n=n, p=p, steps=12),
        np.random.default_rng(seed).dirichlet([2] * count, 1 + count),
    )
    model, y = switching(cases, chances[1:], chances[0], method=method), cases[0].y
    loglikes, shares, *moments = textbook(cases, chances[1:], chances[0], y, method)
    assert_close(ka.loglike(model, y, per_step=True), loglikes)
    assert_close(ka.filter(model, y).regimes, shares)
    assert_moments(ka.filter(model, y), moments)


@ALIKE
class TestAgainstAllPaths:
    @METHODS
    @pytest.mark.parametrize("switch", [np.eye(2), 1 - np.eye(2)], ids=["never", "always"])
    @pytest.mark.parametrize("of", ["state", "signal", "observation"])
    @pytest.mark.parametrize("varying", [False, True])
    def test_exact_when_the_first_regime_settles_the_rest(self, alike, method, switch, of, varying):
        cases = regimes(1, alike, varying=varying)
        assert_exact(cases, switch, INITIAL, cases[0].y, method, of)

    @METHODS
    @pytest.mark.parametrize("noise", ["singular", "exact", "noiseless"])
    def test_singular_noises(self, alike, method, noise):
        case = replace(random_case(2, noise=noise, prior="singular", steps=5), S=None).observed(
            5, np.random.default_rng(1), 0.2
        )
        other = case if alike else replace(case, R=case.R + np.eye(2))
        model, plain = switching([case, other], np.eye(2), [1, 0], method=method), case.model()
        for verb, _ in VERBS:
            assert_moments(verb(model, case.y), moments_of(verb(plain, case.y)))
        assert_close(ka.loglike(model, case.y), ka.loglike(plain, case.y))

    def test_kim_is_exact_when_the_state_is_seen(self, alike):
        cases = [
            replace(one, C=np.eye(2) * (1 if alike else 1 + j), R=np.zeros((2, 2)), d=None)
            for j, one in enumerate(regimes(3))
        ]
        y = np.random.default_rng(0).normal(size=(5, 2))
        model, oracle = assert_exact(cases, STICKY, INITIAL, y, "kim", exact=True)
        best = ka.viterbi(model, y)
        np.testing.assert_array_equal(best.regimes, oracle.paths[oracle.logs[-1].argmax()])
        assert_close(best, oracle.oracles[oracle.logs[-1].argmax()].smoothed()[0])

    def test_kim_is_exact_for_two_rows(self, alike):
        cases = regimes(4, alike, steps=2, gaps=0)
        oracle, found = PathOracle(cases, STICKY, INITIAL, cases[0].y), ka.filter(switching(cases), cases[0].y)
        assert_moments(found, oracle.lagged(0))
        assert_close(found.regimes, oracle.regimes(0))

    @pytest.mark.slow
    def test_the_errors_that_the_manual_states(self, alike):
        cases = [Case(0.9, 1, 0.1, 0.5, mean=[0], cov=[[1]]), Case(0.9, 1, 4, 0.5 if alike else 2, mean=[0], cov=[[1]])]
        stated = {"kim": [0.002, 0.02] if alike else [0.01, 0.08], "imm": [0.01, 0.05] if alike else [0.15, 0.32]}
        y = ka.simulate(switching(cases), 6, 20, rng=1)[1]
        oracles = [PathOracle(cases, STICKY, INITIAL, own) for own in y]
        for k, (verb, lag) in enumerate(VERBS[1:]):
            mean, cov = map(np.array, zip(*(one.lagged(lag) for one in oracles), strict=True))
            for method, errors in stated.items():
                found = verb(switching(cases, method=method), y)
                assert np.mean(np.abs(found.mean - mean) / np.sqrt(cov[..., 0])) < errors[k]

    @METHODS
    def test_forecasts_are_exact_given_the_filter(self, alike, method):
        cases = [one.blanked(np.s_[1:]) for one in regimes(5, alike, gaps=0)]
        oracle = PathOracle(cases, STICKY, INITIAL, cases[0].y)
        found = ka.forecast(switching(cases, method=method), cases[0].y[:1], 4)
        assert_moments(found, [part[1:] for part in oracle.lagged(0, "observation")])
        assert_close(found.regimes, oracle.regimes(0)[1:])

    def test_intervals_are_the_mixtures_own(self, alike):
        cases = regimes(6, alike)
        model, oracle = assert_exact(cases, np.eye(2), INITIAL, cases[0].y, "kim")
        for verb, lag in VERBS:
            assert_close(verb(model, cases[0].y, cov="diag").interval(0.8)[1], oracle.quantile(0.9, lag))

    def test_simulations(self, alike):
        cases = regimes(7, alike, steps=3, gaps=1)
        oracle, (states, y) = (
            PathOracle(cases, STICKY, INITIAL, cases[0].y),
            ka.simulate(switching(cases), 3, 40_000, 1),
        )
        mean, cov = oracle.lagged(0, "observation")
        assert_close(states.regimes.mean(0), oracle.regimes(0)[:, 1], 0.01)
        assert_close(states.mean(0), oracle.lagged(0)[0], 0.04)
        assert_close(y.mean(0), mean, 0.04)
        assert_close(np.cov(y[:, 2].T), cov[2], 0.04)

    @METHODS
    def test_a_stream_gives_the_filter(self, alike, method, tmp_path):
        model = switching(regimes(8, alike), method=method)
        model = model.replace(models=[model.models[0], model.models[1].replace(state_input=[[1], [2]])])
        y, u = random_case(1, steps=9).y, np.arange(11.0)[:, None]
        whole, stream = ka.filter(model, y, u=u[:9]), ka.Stream(model)
        for t in range(4):
            stream.update(y[t], u[t])
            assert_close(stream.mean, whole.mean[t])
            assert_close(stream.regimes, whole.regimes[t])
        ka.save(tmp_path / "stream.npz", stream)
        stream = pickle.loads(pickle.dumps(ka.load(tmp_path / "stream.npz")))
        assert_moments(stream.extend(y[4:], u[4:9]), (whole.mean[4:], whole.cov[4:]))
        assert_close(stream.loglike, whole.loglike)
        assert_close(stream.cov, whole.cov[-1])
        assert_moments(stream.forecast(2, u=u[9:]), moments_of(ka.forecast(model, y, 2, u=u)))


@METHODS
def test_equal_regimes_are_one_model(method):
    case = random_case(1, n=5, p=3, steps=40, noise="full")
    for verb, _ in VERBS:
        found = verb(switching([case, case], initial=None, method=method), case.y)
        assert_moments(found, moments_of(verb(case.model(), case.y)))
        assert_close(found.regimes, np.tile([0.75, 0.25], (40, 1)))


def test_many_series_of_their_own_lengths():
    model, rng = switching(regimes(1)), np.random.default_rng(0)
    y = [rng.normal(size=(steps, 2)) for steps in (6, 6, 6)]
    for verb, _ in VERBS:
        assert_close(verb(model, np.array(y), threads=2).regimes, [verb(model, own).regimes for own in y])
    y[1] = y[1][:3]
    assert_close(ka.loglike(model, y), [ka.loglike(model, own) for own in y])
    assert_close(ka.smooth(model, y).mean[1, :3], ka.smooth(model, y[1]).mean)
    assert_close(ka.viterbi(model, y)[1, :3], ka.viterbi(model, y[1]))


def test_an_outlier_does_not_underflow():
    found = ka.smooth(switching(regimes(1)), [[0, 0], [1e6, 0], [0, 0]])
    assert np.isfinite(found.loglike)
    assert_close(found.regimes.sum(1), np.ones(3))


def regression(means, slopes, variances, switch, initial=None):
    still = {"transition": 0, "observation": 0, "process_cov": 0, "prior": ka.Gaussian(0, 0)}
    models = [
        ka.Model(**still, obs_offset=m, obs_input=s, obs_cov=v)
        for m, s, v in zip(means, slopes, variances, strict=True)
    ]
    return ka.SwitchingModel(models, switch, initial)


@pytest.fixture(scope="module")
def markov_regression():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    u = np.random.default_rng(0).normal(size=600)
    y = ka.simulate(regression([0, 2], [1, -1], [0.3, 1], STICKY), 600, rng=1, u=u)[1][:, 0]
    return y, u, MarkovRegression(y, 2, exog=u, switching_variance=True)


@METHODS
def test_statsmodels_markov_regression(markov_regression, method):
    y, u, peer = markov_regression
    theirs, model = peer.smooth([0.9, 0.3, 0, 2, 1, -1, 0.3, 1]), regression([0, 2], [1, -1], [0.3, 1], STICKY)
    assert_close(ka.loglike(model, y, u=u, method=method), theirs.llf)
    assert_close(ka.filter(model, y, u=u, method=method).regimes, theirs.filtered_marginal_probabilities)
    assert_close(ka.smooth(model, y, u=u, method=method).regimes, theirs.smoothed_marginal_probabilities)


def test_em_finds_the_peak_that_statsmodels_does(markov_regression):
    y, u, peer = markov_regression
    start = regression([-1, 1], [0.5, 0], [1, 1], np.full((2, 2), 0.5), [0.75, 0.25])
    fit = ka.em(start, y, u=u, learn=["obs_offset", "obs_input", "obs_cov", "switch"], tol=1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = peer.fit([0.9, 0.3, 0, 2, 1, -1, 0.3, 1], cov_type="opg")

    def in_their_order(values):
        return np.concatenate(
            [values["switch"][:, 0], *(values[name].ravel() for name in ("obs_offset", "obs_input", "obs_cov"))]
        )

    assert fit.converged
    assert (np.diff(fit.history) >= 0).all()
    # Their first regime follows the switch matrix and ours is fixed, which moves the peak a little.
    assert np.abs((in_their_order(fit.params) - theirs.params) / theirs.bse).max() < 0.1
    assert_close(in_their_order(fit.stderr) / theirs.bse, np.ones(8), 0.05)


@METHODS
def test_em_recovers_hidden_dynamics(method, tmp_path):
    def build(transitions, process_covs, switch):
        own = zip(transitions, process_covs, strict=True)
        models = [local_level(transition=a, process_cov=q, obs_cov=0.05, prior=ka.Gaussian(0, 1)) for a, q in own]
        return ka.SwitchingModel(models, switch, method=method)

    y = ka.simulate(build([0.9, -0.5], [0.3, 2], [[0.98, 0.02], [0.04, 0.96]]), 2000, 4, rng=3)[1]
    fit = ka.em(build([0.5, 0], [1, 1], STICKY), y, learn=["transition", "process_cov", "switch"])
    assert_close(fit.params["transition"].ravel(), [0.9, -0.5], 0.04)
    assert_close(fit.params["process_cov"].ravel() / [0.3, 2], [1, 1], 0.08)
    assert_close(fit.model.switch.diagonal(), [0.98, 0.96], 0.01)
    ka.save(tmp_path / "fit.npz", fit)
    assert ka.loglike(ka.load(tmp_path / "fit.npz").model, y).sum() == pytest.approx(fit.loglike)


@pytest.mark.slow
def test_filterpy_imm():
    from filterpy import kalman

    cases = [replace(one, b=None, d=None) for one in regimes(1, alike=True, steps=30, gaps=0)]
    filters = [kalman.KalmanFilter(2, 2) for _ in cases]
    for one, case in zip(filters, cases, strict=True):
        one.F, one.H, one.Q, one.R, one.x, one.P = case.A, case.C, case.Q, case.R, case.mean, case.cov
    # It chooses the regime of the move into a row, and moves before the first.
    peer, found = kalman.IMMEstimator(filters, INITIAL, STICKY), []
    peer.cbar = INITIAL
    for t, row in enumerate(cases[0].y):
        if t == 1:
            peer.cbar, peer.omega = peer.mu, np.eye(2)
        if t:
            peer.predict()
        peer.update(row)
        found.append((peer.x.copy(), peer.P.copy()))
    assert_moments(ka.filter(switching(cases), cases[0].y, method="imm"), map(np.array, zip(*found, strict=True)))


def test_regimes_in_pandas():
    y = pd.DataFrame(np.ones((3, 2)), pd.date_range("2020", periods=3))
    found = ka.smooth(switching(regimes(1)), y)
    assert_close(found.to_frame()["regime_1"], found.regimes[:, 1])


KNOWN = local_level(prior=ka.Gaussian(0, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"switch": STICKY.T}, "row 0 of switch must sum to 1.*from i to j"),
        ({"switch": [[1.1, -0.1], [0, 1]]}, r"switch\[0, 1\] is -0.1"),
        ({"switch": np.eye(3)}, "2 regimes"),
        ({"initial": [1, 1]}, "initial must sum to 1"),
        ({"models": [KNOWN, random_case(1).model()]}, "same sizes"),
        ({"models": [KNOWN, local_level()]}, r"models\[1\] have different flat states"),
        ({"models": KNOWN}, "a Model for each regime"),
        ({"method": "gpb"}, "method"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ValueError, match=message):
        ka.SwitchingModel(**{"models": [KNOWN, KNOWN], "switch": STICKY} | changes)


def test_bad_data():
    model = ka.SwitchingModel([KNOWN, KNOWN], STICKY)
    with pytest.raises(ValueError, match="step 1"):
        ka.filter(model, [0, np.inf])
    stream = ka.Stream(model)
    with pytest.raises(ValueError, match="finite"):
        stream.extend([1, np.inf])
    assert stream.steps == 0
