import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from tests.support.oracle import assert_close

EIGHT = np.array([11.0, 9, 9, 6, 7, 9, 8, 9])
PAPER = ka.Model(transition=0.9, observation=1, process_cov=4, obs_cov=1, prior=ka.Gaussian(0, 0))


def numbers(model):
    return [model.transition[0, 0], model.process_cov[0, 0], model.obs_cov[0, 0]]


def by_definition(y, C, forgetting=1.0):
    """A, Q and R from plain sums, or None."""
    p, n = C.shape
    basis = np.hstack([C, np.linalg.svd(C)[0][:, n:]])
    rows = np.linalg.solve(basis, np.where(np.isnan(y).any(1, keepdims=True), np.nan, y).T).T
    ends = [t for t in range(2, len(y)) if np.isfinite(rows[t - 2 : t + 1]).all()]
    weights = forgetting ** np.arange(len(ends))[::-1]
    if weights.sum() <= n:
        return None
    now, before, oldest = (rows[np.subtract(ends, lag), :n] for lag in range(3))

    def moment(a, b):
        return (weights * a.T) @ b / weights.sum()

    A = moment(now, oldest) @ np.linalg.inv(moment(before, oldest))
    first, second = np.hstack([now - before @ A.T, rows[ends, n:]]), now - oldest @ (A @ A).T
    noise, back = moment(first, first), np.linalg.inv(A)
    one = noise[:n, :n].copy()
    noise[:n, :n] = R = (one + back @ (one - moment(second, second)) @ back.T) / 2
    return A, one - R - A @ R @ A.T, basis @ noise @ basis.T


def system(n, p, steps, seed=0, gaps=0.03):
    rng = np.random.default_rng(seed)
    C = np.eye(n) if p is None else np.eye(p, n) + 0.3 / n * rng.standard_normal((p, n))
    A, R = 0.9 * np.linalg.qr(rng.standard_normal((n, n)))[0], 2 * np.eye(len(C)) + 0.3
    model = ka.Model(transition=A, observation=C, process_cov=2, obs_cov=R, prior="stationary")
    y = ka.simulate(model, steps, rng=rng)[1]
    y[rng.random(y.shape) < gaps / len(C)] = np.nan
    return model, y


def test_the_published_values():
    assert_allclose(numbers(ka.identify(EIGHT)), [407 / 411, 1.6515312671, 0.5025525904], rtol=1e-10)
    gappy = ka.identify(np.insert(EIGHT, 4, np.nan), raw=True)
    assert_allclose([gappy.triples, *numbers(gappy)], [4, 58 / 63, 0.2763595179, 0.9991311978], rtol=1e-9)
    rows = [(5, -6), (0, -6), (-2, -7), (-3, -3), (-1, -1), (-4, 2), (-3, 4), (-1, 6), (1, 4), (2, 5)]
    found = ka.identify(np.array(rows))
    assert_close(found.transition, [[0.7743445693, 0.2443820225], [-0.9502184769, 0.9564606742]], 1e-10)
    assert_close(found.process_cov, [[1.0920293713, -0.6580281876], [-0.6580281876, 1.5823704057]], 1e-10)
    assert_close(found.obs_cov, [[0.3868631863, -0.0246182261], [-0.0246182261, 0.5958036978]], 1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_running_form_has_the_published_values():
    found = ka.identify(EIGHT, raw=True, running=True)
    own = np.ravel([found.transition, found.process_cov, found.obs_cov])
    assert_allclose(own, [407 / 411, 0.8458215846, 0.2722937552], rtol=1e-9)


def test_the_guarded_filter_has_the_published_values():
    found = ka.AdaptiveFilter(1).extend(EIGHT)
    assert_allclose(found.mean[:, 0], [*EIGHT[:5], 8.7379148170, 8.0707656559, 8.8023707205], rtol=1e-10)
    assert_allclose(found.cov[-1], 0.4040004114, rtol=1e-9)
    assert_array_equal(found.guarded, np.arange(8) < 5)


@pytest.mark.parametrize("forgetting", [1, 0.99])
@pytest.mark.parametrize(("n", "p"), [(1, None), (2, None), (2, 2), (2, 4), (3, None), (4, None), (5, 9)])
def test_the_filter_is_its_definition_at_every_row(tmp_path, n, p, forgetting):
    model, y = system(n, p, 200 + 60 * n)
    C, stream, used = model.observation, ka.AdaptiveFilter(n, model.observation, forgetting=forgetting), 0
    back, mean, cov = np.linalg.pinv(C), np.full(n, np.nan), np.zeros((n, n))
    for t, row in enumerate(y):
        if t % 37 == 0:
            ka.save(tmp_path / "filter", stream)
            stream = ka.load(tmp_path / "filter")
        stream.update(row)
        found, seen = by_definition(y[: t + 1], C, forgetting), ~np.isnan(row)
        sound = found is not None and all(np.linalg.eigvalsh(noise)[0] > 0 for noise in found[1:])
        assert stream.guarded == (not sound)
        if sound:
            A, Q, R = found
            mean, cov, used = A @ mean, A @ cov @ A.T + Q, used + 1
            gain = cov @ C[seen].T @ np.linalg.inv((C @ cov @ C.T + R)[seen][:, seen])
            mean, cov = mean + gain @ (row - C @ mean)[seen], cov - gain @ C[seen] @ cov
            if seen.all():
                assert_close(stream.gain, gain)
        elif seen.all():
            sizes, axes = np.linalg.eigh(back @ found[2] @ back.T if found else 0 * cov)
            mean, cov = back @ row, axes * sizes.clip(0) @ axes.T
        else:
            continue
        assert_close(stream.mean, mean), assert_close(stream.cov, cov, 1e-6)
    assert used > 20
    for name, expected in zip(("transition", "process_cov", "obs_cov"), found, strict=True):
        assert_close(getattr(stream.estimates, name), expected)


def test_a_tall_system_with_gaps_is_recovered_from_pooled_series():
    model, y = system(2, 3, 400_000, gaps=0.2)
    found = ka.identify(list(np.split(y, [1000, 150_000])), model.observation)
    for name in ("transition", "observation", "process_cov", "obs_cov"):
        assert_allclose(getattr(found, name), getattr(model, name), atol=0.06)
    assert ka.identify([EIGHT, EIGHT[:5]], raw=True).triples == 6 + 3


def test_the_gain_tends_to_the_optimal_one():
    stream = ka.AdaptiveFilter(1)
    stream.extend(ka.simulate(PAPER, 1_000_000, rng=0)[1])
    assert_allclose(stream.gain, 0.8235419394, atol=0.005)
    assert_allclose(ka.steady_state(stream.model).gain, stream.gain, atol=1e-5)


def test_the_guard_beats_the_rows_themselves():
    states, runs = ka.simulate(PAPER, 200, 1000, rng=0)
    means = np.array([ka.AdaptiveFilter(1).extend(run).mean for run in runs])
    assert 0.92 < np.mean((means - states) ** 2) < 0.98


def test_forgetting_follows_a_change():
    y = np.concatenate([ka.simulate(PAPER.replace(transition=a), 5000, rng=0)[1] for a in (0.9, -0.8)])
    fading, lasting = ka.AdaptiveFilter(1, forgetting=0.998), ka.AdaptiveFilter(1)
    fading.extend(y), lasting.extend(y)
    assert abs(fading.model.transition[0, 0] + 0.8) < 0.1 < abs(lasting.model.transition[0, 0] + 0.8)


def test_a_huge_first_state_leaves_digits():
    import mpmath

    y = ka.simulate(PAPER.replace(prior=ka.Gaussian(1e8, 0)), 200, rng=0)[1][:, 0]
    with mpmath.workdps(50):
        exact = np.array([mpmath.mpf(value) for value in y])
        A = exact[2:] @ exact[:-2] / (exact[1:-1] @ exact[:-2])
        one, two = np.mean((exact[2:] - A * exact[1:-1]) ** 2), np.mean((exact[2:] - A**2 * exact[:-2]) ** 2)
        assert_allclose(ka.identify(y).obs_cov, float(one + (one - two) / A**2) / 2, rtol=1e-6)


def test_it_says_when_the_data_do_not_allow_it():
    noise = np.random.default_rng(0).standard_normal(500)
    with pytest.warns(UserWarning, match="barely correlated"):
        ka.identify(noise)
    with pytest.warns(UserWarning, match="not positive"):
        assert ka.identify(EIGHT[:5]).process_cov * ka.identify(EIGHT[:5]).obs_cov == 0
    with pytest.warns(UserWarning, match="stable transition"):
        ka.identify(1.05 ** np.arange(100) + noise[:100], raw=True)
    for y, observation, message in [
        ([1, 2, np.nan, 3, 4, np.nan, 5], None, "0 runs of three"),
        (np.c_[noise, 2 * noise], None, "singular"),
        (np.zeros(9), None, "singular"),
        (noise, [[1, 1]], "rank 1 for 2 states"),
        ([1, np.inf], None, "infinite at step 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            ka.identify(y, observation)


def test_a_refused_row_leaves_the_filter_as_it_was():
    stream = ka.AdaptiveFilter(1)
    assert (stream.model, stream.guarded, np.isnan(stream.mean[0])) == (None, True, True)
    stream.extend(EIGHT[:6])
    for row, message in (np.inf, "infinite at step 6"), ([1, 2], r"must be \(1,\)"), ("a", "numbers"):
        with pytest.raises(ValueError, match=message):
            stream.update(row)
    with pytest.raises(ValueError, match="infinite at step 7"):
        stream.extend([3, np.inf])
    assert_allclose(pickle.loads(pickle.dumps(stream)).extend(EIGHT[6:]).mean[-1], 8.8023707205)
    with pytest.raises(ValueError, match="forgetting"):
        ka.AdaptiveFilter(2, forgetting=0.5)
