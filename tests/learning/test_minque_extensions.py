"""MINQUE with correlated noises, a proper prior and wide rows; and the running form. By their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space, solve_discrete_lyapunov

import kalmanac as ka
from tests.support.oracle import Oracle, assert_close
from tests.support.problems import Case, random_case


def stacked(case, Q=0, R=0, S=0, cov=0):
    """The mean, covariance and first state's loadings of all seen cells."""
    zeros = {"Q": 0 * case.Q + Q, "R": 0 * case.R + R, "S": 0 * case.S + S, "cov": 0 * case.cov + cov}
    blank = Case(case.A, case.C, **zeros, y=np.nan * case.y, b=case.b, d=case.d, mean=case.mean, flat=0 * case.flat)
    oracle = Oracle(blank, exact=False)
    maps, (mean, cov) = np.concatenate(oracle.maps["observation"])[~np.isnan(case.y.ravel())], oracle.given[0]
    return maps @ mean, maps @ cov @ maps.T, maps[:, : case.n]


def by_definition(case, parts, known, weights, flat):
    """The scales, and their covariance as a function of the true ones."""
    mean, _, loadings = stacked(case)
    contrasts = null_space(loadings[:, flat].T, 1e-11).T if flat.any() else np.eye(len(mean))
    *V, fixed, working = (contrasts @ stacked(case, **own)[1] @ contrasts.T for own in (*parts, known, weights))
    W, z = np.linalg.inv(working), contrasts @ (case.y[~np.isnan(case.y)] - mean)
    forms = W @ np.array(V) @ W
    bread = np.linalg.inv(np.einsum("kij,lij->kl", forms, V))

    def cov(scales):
        half = forms @ (np.tensordot(scales, V, 1) + fixed)
        return 2 * bread @ np.einsum("kij,lji->kl", half, half) @ bread

    return bread @ (forms @ z @ z - (forms * fixed).sum((1, 2))), cov


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from(
        [(2, 2, "correlated"), (1, 2, "correlated"), (2, 7, "independent"), (2, 5, "full"), (3, 1, "full")]
    ),
    st.sampled_from(["known", "singular", "partly flat"]),
    st.sampled_from(["flat", "model"]),
    st.booleans(),
)
def test_against_the_definition(seed, shape, start, prior, varying):
    n, p, noise = shape
    case = random_case(seed, n, p, 12, noise, start, varying)
    if varying and p > 2:
        case.R = case.R[0]
    parts, components = [{"Q": case.Q}, {"R": case.R}], None
    known = {"cov": case.cov * (prior == "model")}
    if seed % 2 and noise == "correlated":
        parts, components = [*parts, {"S": case.S}], ["process_cov", "obs_cov", "cross_cov"]
    else:
        known["S"] = case.S
    weights = {"Q": case.Q, "R": case.R, "S": case.S, "cov": known["cov"]}
    scales, cov = by_definition(case, parts, known, weights, case.flat | (prior == "flat"))
    found = ka.minque(case.model(), case.y, components=components, prior=prior)
    assert_close(found.scales, scales, 1e-7)
    truth = np.array([1.5, 2, -0.5])[: len(parts)]
    assert_close(found.cov_at(truth), cov(truth), 1e-7)


@pytest.mark.parametrize(("p", "noise"), [(2, "correlated"), (7, "independent")])
def test_a_stream_goes_on_from_its_checkpoints(p, noise, tmp_path):
    case = random_case(1, 3, p, 30, noise, "partly flat").blanked(slice(2))
    stream = ka.MinqueStream(case.model(), prior="model", cov=True)
    for row in case.y:
        ka.save(tmp_path / "stream", stream)
        (stream := ka.load(tmp_path / "stream")).update(row)
    expected = ka.minque(case.model(), case.y, prior="model")
    assert_close(stream.scales, expected.scales)
    assert_close(stream.cov, expected.cov)
    assert_close(stream.mean, ka.filter(case.model(), case.y).mean[-1])


def test_a_stationary_prior_scales_with_the_noise():
    case = random_case(3, 2, 2, 15, "full")
    case.A /= 2
    case.mean, settled = np.linalg.solve(np.eye(2) - case.A, case.b), solve_discrete_lyapunov(case.A, case.Q)
    parts = [{"Q": case.Q, "cov": settled}, {"R": case.R}]
    scales, _ = by_definition(case, parts, {}, {"R": np.eye(2)}, np.zeros(2, bool))
    assert_close(ka.minque(case.model(prior="stationary"), case.y, "identity", prior="model").scales, scales)


@pytest.mark.parametrize(("p", "noise"), [(2, "correlated"), (7, "full")])
def test_reml_with_the_models_prior_is_the_maximum_likelihood(p, noise):
    case = random_case(5, 2, p, 1, noise)
    case.A /= 2
    case.observed(300, np.random.default_rng(0), 0.1)
    components = ["process_cov", "obs_cov", "cross_cov"][: 2 + (p == 2)]
    found = ka.reml(case.model(cross_cov=-case.S / 4), case.y, components=components, prior="model")
    score = ka.score(found.model, case.y)
    assert_close(found.loglike, ka.loglike(found.model, case.y))
    assert_close([(score[name] * getattr(found.model, name)).sum() for name in components], [0] * len(components), 1e-5)
    assert not found.negative
    assert p > 2 or found.scales[2] < 0


def running_form(y):
    """Anderson et al.'s (2.1) and (2.2), from the first row at which the lag moments are regular."""
    n, sums = y.shape[1], np.zeros((2, y.shape[1], y.shape[1]))
    for k in range(n + 1, len(y)):
        A = y[2 : k + 1].T @ y[: k - 1] @ np.linalg.inv(y[1:k].T @ y[: k - 1])
        sums += [np.outer(error, error) for error in (y[k] - A @ y[k - 1], y[k] - A @ A @ y[k - 2])]
    (one, two), back = sums / len(y), np.linalg.inv(A)
    R = (one + back @ (one - two) @ back.T) / 2
    return A, one - R - A @ R @ A.T, R


@pytest.mark.filterwarnings("ignore:.*the estimate")
@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_running_form(n, tmp_path):
    model = ka.Model(transition=0.8 * np.eye(n), observation=np.eye(n), process_cov=4, obs_cov=1, prior="stationary")
    y, adaptive = ka.simulate(model, 200, rng=n)[1], ka.AdaptiveFilter(n, running=True)
    adaptive.extend(y[:77])
    ka.save(tmp_path / "filter", adaptive)
    (adaptive := ka.load(tmp_path / "filter")).extend(y[77:])
    for found in ka.identify(y, raw=True, running=True), adaptive.estimates:
        for own, expected in zip((found.transition, found.process_cov, found.obs_cov), running_form(y), strict=True):
            assert_close(own, expected, 1e-7)
