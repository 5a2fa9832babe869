import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kalmanac as ka
from kalmanac.processes import constant_velocity
from tests.support.oracle import Oracle, assert_close, assert_moments
from tests.support.problems import OSCILLATOR, PRIORS, local_level, random_case
from tests.support.steering import Script, random_call

pytestmark = pytest.mark.filterwarnings("ignore:.*flat state")
TRACKER = ka.Model(
    transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=[0.5, 0.25], obs_cov=2, prior=ka.Gaussian([1, 2], 9)
)


def present(stream):
    return stream.mean, stream.cov


@pytest.mark.parametrize("lag", [0, 1, 3])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("seed", range(3))
def test_any_run_of_calls_is_a_model_that_varies_in_time(seed, prior, lag):
    rng, case = np.random.default_rng(seed), random_case(seed, 2, 2, 1, "full", prior)
    stream, script, found = ka.Stream(case.model(), lag), Script(case), []
    for _ in range(9):
        name, arguments, own = random_call(rng, case, script.is_ready)
        for taker in stream, script:
            getattr(taker, name)(*arguments, **own)
        found.append((len(script.rows) - 1, *present(stream)))
        stream = pickle.loads(pickle.dumps(stream))
    oracle = Oracle(script.whole())
    means, covs = oracle.lagged(0)
    for step, mean, cov in found:
        assert_moments(ka.Moments(mean, cov), (means[step], covs[step]))
    assert_close(stream.loglike, oracle.loglike)
    assert stream.steps == script.instants[-1] + 1
    if lag and stream.steps > lag:
        step = np.searchsorted(script.instants, script.instants[-1] - lag, "right") - 1
        assert_moments(stream.lagged, [part[step] for part in oracle.smoothed()])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.integers(1, 3),
    st.sampled_from(["independent", "full", "exact"]),
    st.sampled_from(PRIORS),
    st.integers(2, 19),
)
def test_many_series_are_steered_as_each_would_be(seed, n, p, noise, prior, count):
    rng, case = np.random.default_rng(seed), random_case(seed, n, p, 1, noise, prior)
    case.S = 0 * case.S
    many, each, is_ready = ka.Stream(case.model(), series=count), [ka.Stream(case.model()) for _ in range(count)], False
    for _ in range(14):
        name, arguments, own = random_call(rng, case, is_ready, own=0.15)
        is_ready = name == "predict" or (is_ready and name == "set")
        if name in ("update", "correct"):
            if noise == "exact":  # a second exact row would contradict the first
                name, own = "update", {}
            arguments = (np.where(rng.random((count, p)) < 0.2, np.nan, rng.standard_normal((count, p))),)
        getattr(many, name)(*arguments, **own)
        for i, stream in enumerate(each):
            getattr(stream, name)(*([arguments[0][i]] if name in ("update", "correct") else arguments), **own)
        for reading in "mean", "cov", "innovation", "innovation_cov", "gain":
            if getattr(each[0], reading) is not None:
                assert_close(getattr(many, reading), [getattr(stream, reading) for stream in each], 1e-7)
    assert_close(many.loglike, [stream.loglike for stream in each], 1e-7)
    rows = np.where(rng.random((5, p)) < 0.2, np.nan, rng.standard_normal((5, p)))
    if noise != "exact":
        assert_close(many.distances(rows), [stream.distances(rows) for stream in each], 1e-7)


@pytest.mark.parametrize("prior", [ka.Gaussian(0, 4), ka.Gaussian(0, 1e9), "diffuse"])
@pytest.mark.parametrize("gate", [None, 0.99])
@pytest.mark.parametrize("model", [local_level(), TRACKER])
def test_lanes_survive_refusals_and_checkpoints_bit_for_bit(model, gate, prior):
    rng, model = np.random.default_rng(0), model.replace(prior=prior)
    frames = np.where(rng.random((12, 37)) < 0.2, np.nan, 2 * rng.standard_t(3, (12, 37)))
    frames[:, 5], frames[7, 20] = np.nan, 1e60
    stream, twin = (ka.Stream(model, gate=gate, series=37) for _ in range(2))
    for frame in frames:
        with pytest.raises(ValueError, match="infinite at series 33"):
            twin.update(np.where(np.arange(37) == 33, np.inf, frame))
        stream.update(frame), twin.update(frame)
        twin = pickle.loads(pickle.dumps(twin))
        for name in "mean", "cov", "loglike", "rejected", "innovation":
            np.testing.assert_array_equal(getattr(twin, name), getattr(stream, name))
    for i in 0, 5, 19, 20, 36:
        alone = ka.Stream(model, gate=gate)
        alone.extend(frames[:, i])
        assert_moments(ka.Moments(stream.mean[i], stream.cov[i]), present(alone))
        assert (stream.rejected[i], stream.loglike[i]) == (alone.rejected, pytest.approx(alone.loglike))


def test_an_overflow_in_one_lane_leaves_all_as_they_were():
    stream = ka.Stream(local_level(transition=1e30, prior=ka.Gaussian(0, 1)), series=20)
    with pytest.raises(ValueError, match="overflows"):  # noqa: PT012
        for _ in range(9):
            before = stream.steps, stream.cov
            stream.update(np.where(np.arange(20) == 17, np.nan, 0.0))
    assert stream.steps == before[0]
    np.testing.assert_array_equal(stream.cov, before[1])


def test_filterpys_loop_gives_filterpys_numbers():
    from filterpy.kalman import KalmanFilter

    case, rng = random_case(0, 3, 2, 20, "full", gaps=0), np.random.default_rng(0)
    B, peer = rng.standard_normal((3, 1)), KalmanFilter(3, 2, 1)
    peer.F, peer.H, peer.Q, peer.R, peer.B, peer.x, peer.P = case.A, case.C, case.Q, case.R, B, case.mean, case.cov
    stream = ka.Stream(case.model(state_offset=None, obs_offset=None, state_input=B))
    assert stream.innovation is stream.gain is None
    for t, row in enumerate(case.y):
        u = rng.standard_normal(1)
        peer.predict(u), stream.predict(u)
        assert_moments(ka.Moments(*present(stream)), (peer.x, peer.P))
        if t:
            assert_close(stream.gain, peer.K)
        if t % 5 != 3:
            error, spread = row - case.C @ peer.x, case.C @ peer.P @ case.C.T + case.R
            assert_close(stream.distances([row]), [error @ np.linalg.solve(spread, error)])
            peer.update(row), stream.update(row)
        assert_moments(ka.Moments(*present(stream)), (peer.x, peer.P))
        for ours, theirs in (stream.innovation, peer.y), (stream.innovation_cov, peer.S), (stream.gain, peer.K):
            assert_close(ours, theirs)


def test_the_inputs_of_a_move_leave_the_last_row_as_it_was():
    model = local_level(state_input=1, obs_input=2, prior=ka.Gaussian(0, 1))
    for series in None, 9:
        stream = ka.Stream(model, series=series)
        stream.update(5.0 if series is None else np.full(9, 5.0), u=1.0)
        stream.predict(u=10.0)
        assert_close(np.ravel(stream.mean)[-1], (5 - 2) / 3 + 10)


def test_gain_and_distances_with_flat_states_gaps_and_exact_cells():
    stream = ka.Stream(local_level(observation=[[1], [1]], obs_cov=[1, 3]))
    assert_close(stream.distances([[5, np.nan], [1, 3]]), [0, 1])
    stream.update([4.0, 8.0])
    assert_close(stream.gain, [[0.75, 0.25]])
    assert np.isnan(stream.innovation).all()
    stream.update([np.nan, 5.0])
    assert_close(stream.gain, [[0, 1.25 / 4.25]])
    certain = ka.Stream(local_level(process_cov=0, obs_cov=0))
    certain.update(2.0)
    assert certain.distances([2.0, 3.0]).tolist() == [0, np.inf]


def test_a_continuous_stream_is_steered_by_times():
    stream, times = ka.Stream(OSCILLATOR), [0.0, 1.5, 1.5, 2.0, 4.0, 4.0]
    stream.update(1.0, time=0)
    stream.predict(time=1.5)
    stream.update(2.0, time=1.5)
    stream.predict(time=np.float32(2))
    stream.update(0.5, time=4.0)
    stream.correct(0.7)
    expected = ka.filter(OSCILLATOR, [1, np.nan, 2, np.nan, 0.5, 0.7], times=times)
    assert_moments(ka.Moments(*present(stream)), (expected.mean[-1], expected.cov[-1]))
    assert (stream.loglike, stream.time) == (pytest.approx(expected.loglike), 4)
    stream.set([1, 0], 2, time=10.0)
    stream.predict(time=11)
    expected = ka.predict(OSCILLATOR.replace(prior=ka.Gaussian([1, 0], 2)), [np.nan] * 2, times=[10, 11])
    assert_moments(ka.Moments(*present(stream)), (expected.mean[-1], expected.cov[-1]))


@pytest.mark.parametrize("start", [np.datetime64("2025-01-01", "ns"), 2**61])
@pytest.mark.parametrize("series", [None, 9])
def test_dates_and_large_whole_times_are_steered_exactly(start, series):
    model = OSCILLATOR.replace(unit="ns")
    stream, row = ka.Stream(model, series=series), np.ones(series or 1)
    stream.predict(time=start), stream.update(row, time=start + 1), stream.predict(time=start + 3)
    stream.update(2 * row, time=start + 3), stream.update(row, time=start + 4)
    assert_close(stream.mean.reshape(-1, 2)[-1], ka.filter(model, [np.nan, 1, 2, 1], times=[0, 1, 3, 4]).mean[-1])


def test_a_complex_stream_is_steered_too():
    stream = ka.Stream(local_level(transition=1j, observation=1 + 1j, prior=ka.Gaussian(0, 1)))
    stream.set(1 + 2j, 3), stream.predict()
    error, spread = 4j - (1 + 1j) * 1j * (1 + 2j), 2 * 3.5 + 2
    assert_close(stream.distances([4j]), [abs(error) ** 2 / spread])
    stream.correct(4j)
    assert_close(
        [*stream.innovation, *stream.innovation_cov[0], *stream.gain[0]], [error, spread, 3.5 * (1 - 1j) / spread]
    )


def turning(rng):
    """A quarter turn at 20 m/s, with lone outliers."""
    velocity = np.where(np.arange(600)[:, None] < 50, [20, 0], [0, 20])
    truth = velocity.cumsum(0)
    fixes = truth + 5 * rng.standard_normal((600, 2))
    fixes[100::50] += 300
    return truth, fixes


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_a_gate_recovers_from_a_turn_and_still_refuses_outliers(seed, lag):
    truth, fixes = turning(np.random.default_rng(seed))
    stream = ka.Stream(constant_velocity(0.2, obs_cov=25, axes=2), lag, gate=0.999, recover=5)
    found = stream.extend(fixes, times=np.arange(600.0))
    assert np.hypot(*(found.mean[:, :2] - truth).T).max() < 200
    assert found.rejected[100::50].all()
    assert found.rejected.sum() <= 10 + 5 + 3


def test_a_gate_that_locks_itself_out_says_so_once():
    truth, fixes = turning(np.random.default_rng(0))
    stream = ka.Stream(constant_velocity(0.2, obs_cov=25, axes=2), gate=0.999)
    with pytest.warns(ka.AccuracyWarning, match="rejected 10 rows on end.*recover=") as caught:
        stream.extend(fixes, times=np.arange(600.0))
    assert len(caught) == 1


@pytest.mark.parametrize("recover", [None, 3])
def test_the_lanes_recover_and_warn_as_one_series_does(recover):
    model, rows = local_level(process_cov=0.01, prior=ka.Gaussian(0, 1)), np.zeros((11, 30, 1))
    rows[9, 8:] = 100
    many, alone = (
        ka.Stream(model, gate=0.999, recover=recover, series=11),
        ka.Stream(model, gate=0.999, recover=recover),
    )
    if recover:
        many.extend(rows), alone.extend(rows[9])
        assert (many.rejected[9], many.mean[9, 0]) == (3, pytest.approx(100, 1e-3))
        assert_close(many.cov[9], alone.cov)
    else:
        with pytest.warns(ka.AccuracyWarning, match="series 9, step 17"):
            many.extend(rows)


ROWS = [
    1,
    1.0,
    [1],
    (1.0,),
    np.float32(1),
    np.int8(1),
    np.array(1.0),
    np.float32([1]),
    np.uint16([1]),
    np.ones(4)[::9],
    None,
]
COEFFICIENTS = [
    {"transition": [[1, 1], [0, 1]]},
    {"transition": np.float32([[1, 1], [0, 1]])},
    {"transition": np.array([[1, 0], [1, 1]]).T},
    {"process_cov": [0.5, 0.25]},
    {"process_var": np.float32([0.5, 0.25])},
    {"observation": [1, 0]},
    {"observation": np.array([1.0, 0]), "obs_cov": 2},
    {"obs_var": [2]},
    {"obs_cov": np.float32(2)},
    {"state_offset": 0},
]


@pytest.mark.parametrize(("row", "own"), [*((row, {}) for row in ROWS), *((1.0, own) for own in COEFFICIENTS)])
def test_every_ordinary_spelling_runs_no_python(row, own):
    stream, plain, frames = ka.Stream(TRACKER), ka.Stream(TRACKER), []
    stream.update(0.0), plain.update(0.0), plain.update(np.nan if row is None else 1.0)
    sys.setprofile(lambda frame, event, _: frames.append(frame.f_code.co_name) if event == "call" else None)
    try:
        stream.update(row, **own)
    finally:
        sys.setprofile(None)
    assert frames == []
    assert_moments(ka.Moments(*present(stream)), present(plain))


@pytest.mark.parametrize("series", [None, 3])
def test_what_a_stream_hands_out_is_read_only(series):
    stream = ka.Stream(TRACKER, lag=1, series=series)
    arrays = [stream.mean, stream.cov]
    stream.extend(np.ones((3, 1) if series is None else (3, 3, 1)))
    arrays += [stream.mean, stream.cov, stream.innovation, stream.innovation_cov, stream.gain, stream.lagged.mean]
    for array in arrays + [stream.loglike, stream.rejected] * bool(series):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.set([1, 2, 3], 1), ValueError, r"mean has shape \(3,\)"),
        (lambda s: s.set([1, np.nan], 1), ValueError, r"mean\[1\] is nan"),
        (lambda s: s.set([1, 2], [[1, 2], [2, 1]]), ValueError, "cov is not positive"),
        (lambda s: s.set([1, 2], None), ValueError, "cov is required"),
        (lambda s: s.predict(process_var=[1, -1]), ValueError, "not positive"),
        (lambda s: s.predict(process_var=1, process_cov=1), TypeError, "only one of them"),
        (lambda s: s.predict(time=3.0), TypeError, "ContinuousModel"),
        (lambda s: s.update(1.0, transition=np.eye(2)), TypeError, r"give it to predict\(\)"),
        (lambda s: s.correct(1.0, transition=np.eye(2)), TypeError, "transition"),
        (lambda s: s.correct(np.inf), ValueError, "infinite at step 1"),
        (lambda s: s.distances([[1, 2]]), ValueError, r"must be \(M, 1\)"),
        (lambda s: s.distances([1, np.inf]), ValueError, r"rows\[1\] is infinite"),
        (lambda s: ka.Stream(TRACKER, recover=5), ValueError, "needs one"),
        (lambda s: ka.Stream(TRACKER, gate=0.9, recover=0), ValueError, "at least 1"),
    ],
)
def test_a_refused_call_changes_nothing(call, error, message):
    stream, twin = ka.Stream(TRACKER), ka.Stream(TRACKER)
    for own in stream, twin:
        own.update(1.0), own.predict()
    with pytest.raises(error, match=message):
        call(stream)
    stream.update(3.0), twin.update(3.0)
    assert_moments(ka.Moments(*present(stream)), present(twin), 0)


def test_a_row_whose_noise_reaches_the_move_takes_no_second():
    stream = ka.Stream(local_level(cross_cov=0.5))
    stream.update(1.0)
    with pytest.raises(ValueError, match="give both in one row"):
        stream.correct(2.0)
    stream.predict(), stream.correct(2.0)
    assert_close(stream.mean, ka.filter(stream.model, [1.0, 2.0]).mean[-1])
