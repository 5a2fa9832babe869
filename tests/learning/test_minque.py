import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac import components as parts
from tests.support.dense_minque import DenseMinque
from tests.support.oracle import assert_close
from tests.support.problems import local_level

pytestmark = pytest.mark.filterwarnings("ignore:the transition has a unit root")
WALK = local_level(process_cov=1, obs_cov=1)
FIVE = [1.0, 3, 2, 6, 7]
VELOCITY = ka.Model(
    transition=[[1, 1], [0, 1]],
    observation=[[1, 0], [1, 0]],
    process_cov=[[1 / 3, 1 / 2], [1 / 2, 1]],
    obs_cov=[[2, 1], [1, 3]],
)
FIXES = np.array([[1, np.nan], [np.nan, np.nan], [4, 6], [9, 7], [np.nan, 12], [11, 13], [20, 17], [26, 27]])


def triangle(matrix):
    return matrix[np.triu_indices(2)]


def test_five_rows_of_a_random_walk_give_the_exact_fractions():
    plain, weighted, best = ka.minque(WALK, FIVE, "identity"), ka.minque(WALK, FIVE), ka.reml(WALK, FIVE)
    assert_allclose(plain.matrix, [[38 / 5, 4], [4, 4]])
    assert_allclose(plain.vector, [301 / 5, 134 / 5])
    assert_allclose(plain.scales, [167 / 18, -116 / 45])
    assert_allclose(triangle(plain.cov_at([1, 1])), [451 / 81, -497 / 162, 4889 / 1620])
    assert_allclose(605 * weighted.matrix, [[498, 492], [492, 938]])
    assert_allclose(605 * weighted.vector, [3215, 2494])
    assert_allclose(weighted.scales, [7391 / 930, -234 / 155])
    assert_allclose(triangle(weighted.cov_at([1, 1])), [469 / 93, -82 / 31, 83 / 31])
    assert_allclose([*best.scales, best.loglike], [4.87996818, 0.30249708, -9.07519599], atol=1e-8, rtol=0)


def test_the_variance_of_q_has_the_corrected_terms():
    plain = ka.minque(WALK, FIVE, "identity")
    assert_allclose((plain.matrix @ plain.cov_at([1, 1]) @ plain.matrix)[0, 0], 183.36)
    growing = ka.minque(WALK.replace(obs_cov=np.arange(1.0, 6)), FIVE, "identity")
    assert_allclose((growing.matrix @ growing.cov_at([1, 1]) @ growing.matrix)[0, 1], 739.2)


def test_a_negative_estimate_is_raw_and_the_model_is_constrained():
    y = [1.0, 2, 4, 7, 11]
    plain, best = ka.minque(WALK, y, "identity"), ka.reml(WALK, y)
    assert_allclose(plain.scales, [27.5, -11])
    assert_allclose(plain.constrained, [plain.vector[0] / plain.matrix[0, 0], 0])
    assert_allclose([plain.model.process_cov[0, 0], plain.model.obs_cov[0, 0]], plain.constrained)
    assert_allclose(best.scales, [7.5, 0])
    assert (plain.negative, best.negative, best.converged) == (True, False, True)


def test_the_nile():
    y = pytest.importorskip("statsmodels.datasets.nile").load_pandas().data["volume"]
    assert_allclose(ka.minque(WALK, y, "identity").scales, [617.135226, 18249.504004], rtol=1e-9)
    assert_allclose(ka.minque(WALK, y).scales, [3797.983741, 12311.065260], rtol=1e-9)
    best = ka.reml(WALK, y)
    assert_allclose([*best.scales, best.loglike], [1469.17636, 15098.5183, -632.545625], rtol=1e-8)
    assert_allclose(best.stderr, [805.618, 2571.381], rtol=1e-6)


def test_two_correlated_sensors_with_gaps():
    assert_allclose(ka.minque(VELOCITY, FIXES, "identity").scales, [3.39593422, 1.59322436], rtol=1e-8)
    assert_allclose(ka.minque(VELOCITY, FIXES).scales, [3.32042112, 1.45485888], rtol=1e-8)
    assert_allclose(ka.reml(VELOCITY, FIXES).scales, [3.7010008, 1.4114204], rtol=1e-7)


def random_problem(seed, n, p, steps=16):
    """Four kinds in turn: diagonal or full R, with a regular model or one that is singular and never sees all of
    x[0]."""
    rng = np.random.default_rng(seed)
    time = (steps,) * (seed % 3 > 0)

    def gram(size):
        root = rng.standard_normal((*time, size, size + 1))
        return root @ root.swapaxes(-1, -2)

    A = np.linalg.qr(rng.standard_normal((*time, n, n)))[0] * rng.uniform(0.7, 1.05)
    C, mask = rng.standard_normal((*time, p, n)), np.eye(p) if seed % 2 else 1
    if seed % 4 > 1 and n > 2:
        A[..., 0, 1:] = A[..., 1:, 0] = C[..., 0] = 0
        A[..., 1] = A[..., 2]
    components = [(gram(n), 0), (0, gram(p) * mask), (gram(n), gram(p) * mask)][: 2 + (p > 1 or bool(time))]
    weights = gram(n), gram(p) * mask
    y = rng.standard_normal((steps, p)).cumsum(0)
    y[rng.random(y.shape) < 0.15] = np.nan
    return ka.Model(transition=A, observation=C, process_cov=weights[0], obs_cov=weights[1]), y, components


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 2), (3, 1), (4, 2), (3, 5), (9, 3)])
def test_it_is_the_dense_definition(seed, n, p):
    model, y, components = random_problem(seed, n, p)
    dense = DenseMinque(y, model.transition, model.observation, components)
    for choice, weights in {"model": (model.process_cov, model.obs_cov), "identity": (0, np.eye(p))}.items():
        found = ka.minque(model, y, choice, components=components)
        for ours, theirs in zip((found.matrix, found.vector), dense.equations(weights), strict=True):
            assert_close(ours, theirs, 1e-10)
        assert_close(found.scales, dense.scales(weights), 1e-9)
        assert_close(found.cov, dense.cov(weights, found.constrained), 1e-9)


@pytest.mark.parametrize(("seed", "n", "p"), [(0, 2, 2), (4, 3, 4), (6, 5, 11)])
def test_one_correlated_noise_is_the_dense_definition(seed, n, p):
    model, y, _ = random_problem(seed, n, p)
    model = model.replace(obs_cov=model.obs_cov.reshape(-1, p, p)[0])
    own = model.process_cov, model.obs_cov
    dense, found = DenseMinque(y, model.transition, model.observation, [(own[0], 0), (0, own[1])]), ka.minque(model, y)
    assert_close(found.scales, dense.scales(own), 1e-9)
    assert_close(found.cov, dense.cov(own, found.constrained), 1e-9)


@pytest.mark.parametrize(
    "family",
    [
        parts.trend() + parts.seasonal(52.18, harmonics=4),
        parts.level() + parts.seasonal(365.25, harmonics=3),
        parts.trend() + parts.seasonal(13),
    ],
    ids=["weekly", "daily", "sparse"],
)
def test_slow_harmonics_and_long_seasons_keep_their_digits(family):
    names = ("level_var", "slope_var", "seasonal_var", "noise_var")
    family += parts.noise()
    fitted = ka.fit(family, y := np.random.default_rng(0).standard_normal(150).cumsum(), max_iter=0, tol=np.inf)
    model = family.model({name: 1 if name == "noise_var" else 0.01 for name in names if name in fitted.params})
    own = model.process_cov, model.obs_cov
    dense = DenseMinque(y, model.transition, model.observation, [(own[0], 0), (0, own[1])])
    found = ka.minque(model, y)
    assert_allclose(found.scales, dense.scales(own), rtol=1e-7)
    assert_allclose(found.cov, dense.cov(own, found.constrained), rtol=1e-6)


def test_offsets_inputs_and_the_prior_are_taken_out():
    model, y, components = random_problem(1, 3, 2)
    rng = np.random.default_rng(0)
    known = {"state_offset": (16, 3), "obs_offset": (2,), "state_input": (3, 2), "obs_input": (16, 2, 2)}
    driven = model.replace(
        **{name: rng.standard_normal(shape) for name, shape in known.items()}, prior=ka.Gaussian(1e4, 0)
    )
    u = rng.standard_normal((16, 2))
    shifted = y + ka.predict(driven, np.nan * y, u=u, of="signal").mean
    expected = ka.minque(model, y, components=components).scales
    assert_allclose(ka.minque(driven, shifted, components=components, u=u).scales, expected, rtol=1e-9)
    stream = ka.MinqueStream(driven, components=components)
    stream.extend(shifted[:5], u[:5])
    for row, inputs in zip(shifted[5:], u[5:], strict=True):
        stream.update(row, inputs)
    assert_allclose(stream.scales, expected, rtol=1e-9)


def test_series_pool_their_equations():
    series = [FIXES, FIXES[::-1][:5], FIXES[:0], FIXES[:6] ** 2]
    alone = [ka.minque(VELOCITY, y) for y in series if len(y)]
    pooled = ka.minque(VELOCITY, series, threads=2)
    assert_allclose(pooled.matrix, sum(own.matrix for own in alone))
    assert_allclose(pooled.vector, sum(own.vector for own in alone))


def test_a_known_component_moves_to_the_right_side():
    both = ka.minque(VELOCITY, FIXES)
    expected = (both.vector[0] - 2 * both.matrix[0, 1]) / both.matrix[0, 0]
    held = ka.minque(VELOCITY, FIXES, known={"obs_cov": 2})
    assert_allclose(held.scales, [expected, 2])
    assert held.cov[0, 0] > 0 == held.cov[1, 1]
    untouched = ka.minque(VELOCITY, FIXES, components=["process_cov"])
    assert_allclose(untouched.scales, ka.minque(VELOCITY, FIXES, known={1: 1}).scales[:1])
    assert_array_equal(untouched.model.obs_cov, VELOCITY.obs_cov)


def test_reml_is_the_maximum_of_the_flat_likelihood():
    family = parts.trend() + parts.noise()
    truth = family.model({"level_var": 0.5, "slope_var": 0.05, "noise_var": 2})
    y = ka.simulate(truth.replace(prior=ka.Gaussian(0, 1)), 400, rng=0)[1]
    components = {"level_var": {"process_cov": [1, 0]}, "slope_var": ([0, 1], None), "noise_var": (0, 1)}
    found, fit = ka.reml(truth, y, components=components), ka.fit(family, y)
    assert_allclose(found.scales, [fit.params[name] for name in found.names], rtol=1e-4)
    assert ka.loglike(found.model, y) >= fit.loglike - 1e-9
    with pytest.warns(ka.ConvergenceWarning, match="standard errors long"):
        assert not ka.reml(truth, y, max_iter=1).converged


@pytest.mark.parametrize("weights", ["model", "identity"])
def test_it_is_unbiased_with_the_stated_covariance(weights):
    guess, truth, draws = local_level(transition=0.9, process_cov=1, obs_cov=1), np.array([0.3, 2]), 1500
    y = ka.simulate(guess.replace(process_cov=0.3, obs_cov=2, prior=ka.Gaussian(50, 1)), 60, draws, rng=0)[1]
    found = np.array([ka.minque(guess, own, weights).scales for own in y])
    cov = ka.minque(guess, y[0], weights).cov_at(truth)
    std = np.sqrt(np.diagonal(cov))
    assert (np.abs(found.mean(0) - truth) < 3.5 * std / np.sqrt(draws)).all()
    assert_allclose(np.cov(found.T) / np.outer(std, std), cov / np.outer(std, std), atol=0.15)


@pytest.mark.parametrize(
    ("model", "weights", "expected"),
    [
        (WALK.replace(transition=0.9), "identity", (0.75, 1.83)),
        (WALK, "identity", (1.32, 8.27)),
        (WALK, "model", (0.34, 0.28)),
    ],
)
def test_the_deviations_at_a_hundred_steps_are_the_published_ones(model, weights, expected):
    cov = ka.minque(model, np.sin(np.arange(100.0) ** 2), weights).cov_at([1, 1])
    assert_allclose(np.sqrt(np.diagonal(cov)), expected, atol=0.005)


@settings(max_examples=20)
@given(st.integers(-100, 100), st.floats(-1e8, 1e8))
def test_units_and_the_first_state_change_nothing(power, level):
    y, unit = np.random.default_rng(0).standard_normal(300).cumsum(), 2.0**power
    scaled = WALK.replace(process_cov=unit**2, obs_cov=unit**2)
    assert_allclose(ka.minque(scaled, unit * (y + level)).scales, ka.minque(WALK, y).scales, atol=1e-7)


@pytest.mark.parametrize("weights", ["model", "identity"])
@pytest.mark.parametrize(("seed", "n", "p"), [(0, 2, 2), (1, 4, 1), (2, 3, 2), (5, 9, 2)])
def test_a_stream_equals_the_batch_after_every_row(tmp_path, weights, seed, n, p):
    model, y, components = random_problem(seed, n, p)
    options = {"components": components, "known": {2: 0.5}}
    unbroken, stream = (ka.MinqueStream(model, weights, cov=True, **options) for _ in range(2))
    working = model if weights == "model" else model.replace(process_cov=0, obs_cov=1)
    filtered = ka.filter(working, y).mean
    for t, row in enumerate(y):
        ka.save(tmp_path / "stream", stream)
        stream = ka.load(tmp_path / "stream")
        stream.update(row), unbroken.update(list(row))
        assert_array_equal(stream.scales, unbroken.scales)
        assert_close(stream.mean, filtered[t], 1e-7)
        if np.isfinite(stream.scales).all():
            batch = ka.minque(model, np.where(np.arange(len(y))[:, None] <= t, y, np.nan), weights, **options)
            assert_close(stream.scales, batch.scales, 1e-9)
            assert_close(stream.cov, batch.cov, 1e-7)
    assert_close(stream.model.obs_cov, batch.model.obs_cov)


def test_the_stream_knows_the_error_of_its_own_state():
    stream = ka.MinqueStream(WALK, "identity")
    stream.extend(y := [1.0, 3, 2, 6, 3, 7, 4])
    q, r = stream.constrained
    assert_allclose(stream.mean, [np.mean(y)])
    assert_allclose(stream.state_cov, [[q * sum((k / 7) ** 2 for k in range(7)) + r / 7]])


def test_a_refused_block_leaves_the_stream_as_it_was():
    stream = ka.MinqueStream(WALK.replace(obs_cov=np.ones(7)))
    assert np.isnan([*stream.scales, *stream.mean]).all()
    assert stream.cov is None
    stream.extend(FIVE)
    for block, message in (
        ([1, np.inf], "infinite at step 6"),
        ([1, 2, 3], "cover 7 steps"),
        (np.ones((2, 1, 1)), "2 series"),
    ):
        with pytest.raises(ValueError, match=message):
            stream.extend(block)
    assert_array_equal(pickle.loads(pickle.dumps(stream)).scales, ka.minque(WALK, FIVE).scales)


@pytest.mark.filterwarnings("error")
def test_identity_weights_warn_of_a_unit_root():
    with pytest.warns(UserWarning, match="unit root.*inconsistent"):
        ka.minque(VELOCITY, FIXES, "identity")
    ka.minque(WALK.replace(transition=0.99), FIVE, "identity")


def test_lost_digits_are_reported():
    y = np.r_[np.arange(20.0) ** 1.5, np.full(400_000, np.nan), np.sin(np.arange(20.0))]
    with pytest.warns(UserWarning, match="rounding has moved"):
        ka.minque(VELOCITY.replace(observation=[1, 0], obs_cov=1e-3), y)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (WALK.replace(transition=0), {}, "cannot tell the components 'process_cov' and 'obs_cov' apart"),
        (WALK, {"components": {"a": (1, 0), "b": (0, 1), "c": (2, 0)}}, "components 'a' and 'c' apart"),
        (WALK.replace(process_cov=0), {}, "nothing of the component 'process_cov'"),
        (WALK.replace(process_cov=0, obs_cov=0), {}, "no variance"),
        (WALK.replace(cross_cov=0.5), {"components": [(1, 1, 2)]}, "cross_cov is too large"),
        (WALK, {"components": [(-1, 0)]}, "component 0: process_cov is not positive"),
        (WALK, {"components": [(np.ones(3), 0)]}, "component 0: process_cov has 3 steps"),
        (WALK, {"components": [1, 2]}, "component 0 must be a pair"),
        (WALK, {"known": {"noise": 1}}, "known names 'noise'"),
        (WALK, {"known": {0: 1, 1: 1}}, "no component whose scale is not known"),
        (WALK, {"weights": "unit"}, "weights must be one of"),
    ],
)
def test_an_error_names_its_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        ka.minque(model, FIVE, **options)


def test_a_random_walk_needs_three_rows():
    with pytest.raises(ValueError, match="only 1 cells"):
        ka.minque(WALK, FIVE[:2])
    assert np.isfinite(ka.minque(WALK, FIVE[:3]).scales).all()
