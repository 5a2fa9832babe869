import itertools
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import kalmanac as ka
from tests.support.hard import KINDS
from tests.support.oracle import Oracle, assert_close, assert_moments, moments_of
from tests.support.precise import moment_error, solve_precisely
from tests.support.problems import NOISES, PRIORS, Case, local_level, random_case


def long_case(noise="correlated", prior="known", varying=False, p=2, steps=120):
    case = random_case(1, 3, p, steps, noise, prior, varying)
    case.A = case.A / 2
    return case.observed(steps, np.random.default_rng(0), gaps=0.02)


def snapshot(stream):
    return stream.steps, np.concatenate(
        [np.ravel(part) for part in (stream.mean, stream.cov, stream.loglike)]
    ).tobytes()


@pytest.mark.parametrize(("noise", "prior", "varying"), [*itertools.product(NOISES[:5], PRIORS[::2], (False, True))])
def test_the_numbers_are_the_filters_however_the_rows_are_cut(noise, prior, varying):
    case = long_case(noise, prior, varying)
    model, expected = case.model(), ka.filter(case.model(), case.y)
    by_row, by_block = ka.Stream(model), ka.Stream(model)
    for t, row in enumerate(case.y):
        by_row.update(row)
        np.testing.assert_array_equal(by_row.mean, expected.mean[t])
        np.testing.assert_array_equal(by_row.cov, expected.cov[t])
    blocks = [by_block.extend(block) for block in np.split(case.y, [0, 1, 3, 6, 70, 70])]
    np.testing.assert_array_equal(np.concatenate([block.cov for block in blocks]), expected.cov)
    np.testing.assert_array_equal(np.concatenate([block.mean for block in blocks]), expected.mean)
    assert by_row.loglike == by_block.loglike == pytest.approx(expected.loglike, rel=1e-13)
    assert sum(block.loglike for block in blocks) == pytest.approx(expected.loglike)
    assert (by_row.steps, list(blocks[3].index)) == (120, [3, 4, 5])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.__name__ != "regressor_that_wakes_up"])
def test_hard_problems_are_right_with_no_way_back(kind):
    case = kind(np.random.default_rng(7))
    stream, truth = ka.Stream(case.model()), solve_precisely(case)
    found = stream.extend(case.y)
    assert moment_error(found.mean, found.var, truth.filtered, 1e-6 * (case.R.diagonal().min() == 0)) < 1e-6
    assert stream.loglike == pytest.approx(truth.loglike, rel=1e-6)


@pytest.mark.parametrize(("noise", "prior"), [*itertools.product(NOISES[:5], PRIORS)])
@pytest.mark.parametrize("lag", [0, 2])
def test_coefficients_may_come_with_each_row(noise, prior, lag):
    case = random_case(2, noise=noise, prior=prior, varying=True)
    oracle, still = Oracle(case), np.eye(3)
    model = ka.Model(transition=still, observation=still[:2], process_cov=1e4, obs_cov=1, prior=case.model().prior)
    by_row, by_block = ka.Stream(model, lag), ka.Stream(model, lag)
    given = {"observation": case.C, "obs_cov": case.R, "obs_offset": case.d}
    given |= {
        name: np.roll(stack, 1, 0)
        for name, stack in {"transition": case.A, "process_cov": case.Q, "state_offset": case.b}.items()
    }
    if noise != "singular":  # there the model's own process_cov stands in until the next row, and must allow it
        given["cross_cov"] = np.broadcast_to(case.S, (7, 3, 2))
    else:
        oracle = Oracle(
            Case(case.A, case.C, case.Q, case.R, case.y, None, case.b, case.d, case.mean, case.cov, case.flat)
        )
    for t, row in enumerate(case.y):
        by_row.update(row, **{name: stack[t] for name, stack in given.items()})
        assert_moments(ka.Moments(by_row.mean, by_row.cov), [part[t] for part in oracle.lagged(0)])
        if t >= lag:
            assert_moments(by_row.lagged, [part[t - lag] for part in oracle.lagged(lag)])
    assert_close(by_row.loglike, oracle.loglike)
    assert_moments(by_block.extend(case.y, **given), oracle.lagged(0))


def test_a_coefficient_lasts_for_one_row_and_inputs_keep_their_meaning():
    stream, u, y = ka.Stream(local_level(state_input=2, obs_input=1)), [1.0, -1, 3, 2], [1.0, 2, 4, 3]
    for t, given in enumerate([{}, {}, {"transition": 0.5, "process_cov": 3, "state_offset": 1, "obs_cov": 7}, {}]):
        stream.update(y[t], u=u[t], **given)
    whole = stream.model.replace(
        transition=np.reshape([1, 0.5, 1], (3, 1, 1)),
        process_cov=[0.5, 3, 0.5],
        state_offset=[0, 1, 0],
        obs_cov=[2, 2, 7, 2],
    )
    assert_close(stream.mean, ka.filter(whole, y, u=u).mean[-1])
    assert_close(stream.loglike, ka.loglike(whole, y, u=u))


def test_sensors_come_and_go():
    case = random_case(3, 3, 4, 6, "independent", "flat", gaps=0)
    present = [[0, 1], [2], [0, 1, 2, 3], [0, 1], [1, 3], [3]]
    stream = ka.Stream(
        case.model(observation=case.C[:2], obs_cov=case.R[:2, :2], obs_offset=case.d[:2], cross_cov=None),
        gate=1 - 1e-15,
    )
    for t, cells in enumerate(present):
        own = {"observation": case.C[cells], "obs_cov": case.R.diagonal()[cells], "obs_offset": case.d[cells]}
        stream.update(case.y[t, cells], **({} if cells == [0, 1] else own))
        case.y[t, np.setdiff1d(range(4), cells)] = np.nan
        stream = pickle.loads(pickle.dumps(stream))
    assert_close(stream.mean, Oracle(case).lagged(0)[0][-1])
    assert_close(stream.loglike, Oracle(case).loglike)


@pytest.mark.parametrize("lag", [1, 4, 25])
@pytest.mark.parametrize(("prior", "p"), [("known", 2), ("flat", 1), ("partly flat", 30)])
def test_the_lagged_estimate_is_the_fixed_lag_smoother(lag, prior, p):
    case = long_case(prior=prior, p=p, steps=60)
    stream, blocks, expected = (
        ka.Stream(case.model(), lag),
        ka.Stream(case.model(), lag),
        ka.smooth(case.model(), case.y, lag=lag),
    )
    for t, row in enumerate(case.y):
        stream.update(row)
        if t < lag:
            assert stream.lagged is None
        else:
            assert_moments(stream.lagged, (expected.mean[t - lag], expected.cov[t - lag]))
    blocks.extend(case.y[:17]), blocks.extend(case.y[17:])
    assert_moments(blocks.lagged, moments_of(stream.lagged), 0)


@pytest.mark.parametrize("lag", [0, 3])
def test_the_gate_blanks_outliers_and_marks_them(lag):
    case = long_case(prior="flat")
    case.y[[20, 21, 90]] += 1e3
    stream = ka.Stream(case.model(), lag, gate=0.9999)
    estimate = stream.extend(case.y)
    assert (np.flatnonzero(estimate.rejected).tolist(), stream.rejected) == ([20, 21, 90], 3)
    case.y[estimate.rejected] = np.nan
    assert_moments(estimate, moments_of(ka.filter(case.model(), case.y)))
    assert_close(stream.loglike, ka.loglike(case.model(), case.y))
    assert_close(stream.lagged.mean, ka.smooth(case.model(), case.y).mean[-1 - lag])


def test_the_gate_counts_the_cells_that_are_seen():
    model = ka.Model(transition=0, observation=[[0], [0]], process_cov=0, obs_cov=1, prior=ka.Gaussian(0, 0))
    one, two = np.sqrt(chi2.ppf(0.99, [1, 2]))
    rows = [[one * 0.999, np.nan], [one * 1.001, np.nan], [two * 0.999, 0], [0, two * 1.001], [np.nan, np.nan]]
    assert ka.Stream(model, gate=0.99).extend(rows).rejected.tolist() == [False, True, False, True, False]
    certain = ka.Stream(local_level(process_cov=0, obs_cov=0), gate=0.99)
    assert certain.extend([1.0, 2, 1]).rejected.tolist() == [False, True, False]


@pytest.mark.parametrize(("prior", "varying"), [("known", True), ("flat", False)])
def test_a_forecast_leaves_the_stream_where_it_was(prior, varying):
    case = random_case(4, 3, 1, 9, prior=prior, varying=varying)
    stream, oracle = ka.Stream(case.model()), Oracle(case)
    for t in range(7):
        before = snapshot(stream)
        for of in ("observation", "state"):
            assert_moments(stream.forecast(2, of=of), oracle.stacked([(t, t), (t + 1, t)], of))
        assert (snapshot(stream), list(stream.forecast(1).index)) == (before, [t])
        stream.update(case.y[t])


@pytest.mark.parametrize("lag", [0, 2])
def test_many_series_at_once(lag):
    rng = np.random.default_rng(0)
    y, R = np.where(rng.random((5, 90, 1)) < 0.03, np.nan, rng.standard_normal((5, 90, 1))), rng.random((5, 1, 1, 1))
    for model in (local_level(), local_level(obs_cov=R)):
        stream, expected = ka.Stream(model, lag), ka.filter(model, y)
        stream.update(y[:, 0])
        assert_moments(stream.extend(y[:, 1:80]), (expected.mean[:, 1:80], expected.cov[:, 1:80]))
        for t in range(80, 90):
            stream.update(y[:, t, 0], **({"obs_cov": R[:, 0]} if t == 85 and model.obs_cov.ndim == 4 else {}))
        assert_close(stream.loglike, expected.loglike)
        assert_close(stream.lagged.mean, ka.smooth(model, y).mean[:, -1 - lag])
        assert_moments(stream.forecast(3), moments_of(ka.forecast(model, y, 3)))
        assert stream.rejected.tolist() == [0] * 5


def test_complex_rows():
    case = random_case(0, dtype=complex)
    stream, oracle = ka.Stream(case.model(), lag=1), Oracle(case, exact=False)
    stream.update(case.y[0]), stream.extend(case.y[1:-1]), stream.update(case.y[-1], transition=case.A)
    stream = pickle.loads(pickle.dumps(stream))
    assert_moments(stream.lagged, [part[-2] for part in oracle.smoothed()])
    assert_moments(stream.forecast(2), moments_of(ka.forecast(case.model(), case.y, 2)))


@pytest.mark.parametrize(
    "row",
    [
        [1, None], (1.0, np.nan), np.array([1, np.nan], "f4"), np.ma.array([1, 2], mask=[0, 1]),
        pd.Series([1, pd.NA], dtype="Int64"), np.array([1, 0, np.nan])[::2], np.array([1, np.nan], ">f8"),
    ],
)  # fmt: skip
def test_a_row_may_have_any_form(row):
    stream, plain = ka.Stream(long_case().model()), ka.Stream(long_case().model())
    stream.update(row), plain.update(np.array([1, np.nan]))
    assert snapshot(stream) == snapshot(plain)


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.update(np.array([1, np.inf])), "infinite at step 5"),
        (lambda s: s.update([1, 2, 3]), r"row has shape \(3,\)"),
        (lambda s: s.update(["a", "b"]), "must hold numbers"),
        (lambda s: s.update(np.ones((4, 2))), "4 series, but the stream runs one"),
        (lambda s: s.update([1j, 2]), "cannot take complex"),
        (lambda s: s.update([1.0, 2.0], u=1.0), "no state_input"),
        (lambda s: s.update(np.ones(2), obs_cov=-np.eye(2)), "obs_cov is not positive"),
        (lambda s: s.update(np.ones(2), process_cov=np.tri(3)), "process_cov is not symmetric"),
        (lambda s: s.update(np.ones(2), process_cov=np.zeros((3, 3))), "cross_cov is too large"),
        (lambda s: s.update(np.ones(2), transition=np.full((3, 3), np.nan)), r"transition\[0, 0\] is nan"),
        (lambda s: s.update([1.0, np.inf], transition=np.eye(3)), "infinite at step 5"),
        (lambda s: s.update([1.0], observation=[1, 0, 0]), "needs its own obs_cov"),
        (lambda s: s.extend([[1, 2]] * 400 + [[np.inf, 0], [1, 1]]), "infinite at step 405"),
        (lambda s: s.extend(np.full((900, 2), np.nan), transition=9 * np.eye(3)), "overflows"),
    ],
)
def test_a_refused_row_leaves_the_stream_as_it_was(call, message, lag):
    case = long_case()
    stream, untouched = ka.Stream(case.model(), lag), ka.Stream(case.model(), lag)
    stream.extend(case.y[:5]), untouched.extend(case.y[:5])
    with pytest.raises(ValueError, match=message):
        call(stream)
    assert snapshot(stream) == snapshot(untouched)
    stream.extend(case.y[5:]), untouched.extend(case.y[5:])
    assert snapshot(stream) == snapshot(untouched)
    assert_moments(stream.lagged, moments_of(untouched.lagged), 0)


def test_a_model_that_varies_in_time_runs_out():
    stream = ka.Stream(local_level(obs_cov=[1, np.nan, 3]))
    stream.update(1.0)
    with pytest.raises(ValueError, match="obs_cov is NaN"):
        stream.update(1.0)
    stream.extend([None, 2])
    with pytest.raises(ValueError, match="cover 3 steps"):
        stream.update(1.0)
    with pytest.raises(ValueError, match="obs_cov has 3 steps"):
        stream.forecast(1)


def test_update_runs_no_python():
    stream, row, frames = ka.Stream(long_case().model(), gate=0.99), np.ones(2), []
    stream.update(row)
    transition = np.eye(3)
    sys.setprofile(lambda frame, event, _: frames.append(frame.f_code.co_name) if event == "call" else None)
    try:
        stream.update(row), stream.update([1.0, 2.0]), stream.update(row, transition=transition)
    finally:
        sys.setprofile(None)
    assert (frames, stream.steps) == ([], 4)
