import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kalmanac as ka
from kalmanac.components import arima
from kalmanac.processes import constant_velocity
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import NOISES, OSCILLATOR, PRIORS, local_level, random_case
from tests.support.steering import Script, random_call

pytestmark = pytest.mark.filterwarnings("ignore:.*flat state")
MOVING = constant_velocity(0.1, obs_cov=1.0)
KNOWN = MOVING.replace(prior=ka.Gaussian([0, 0], 100))


def contents(bank):
    return bank.keys.tolist(), bank.mean.tobytes(), bank.cov.tobytes(), bank.time.tobytes()


def in_batches(bank, keys, y, times=None, cuts=(1, 2, 40, 41, 300)):
    """Through a checkpoint after each."""
    steps = []
    for rows in np.split(np.arange(len(keys)), cuts):
        steps.append(bank.update(keys[rows], y[rows], time=None if times is None else times[rows]))
        bank = pickle.loads(pickle.dumps(bank))
    names = "mean", "cov", "innovation", "innovation_cov", "loglike", "rejected"
    return bank, ka.BankStep(
        **{name: np.concatenate([getattr(own, name) for own in steps]) for name in names}, late=None
    )


def assert_like_the_verbs(model, bank, step, keys, y, times=None, tolerance=1e-7):
    for key in np.unique(keys):
        rows = keys == key
        own = {} if times is None else {"times": times[rows]}
        expected, errors = ka.filter(model, y[rows], **own), ka.innovations(model, y[rows], **own)
        assert_moments(ka.Moments(step.mean[rows], step.cov[rows]), moments_of(expected), tolerance)
        assert_moments(ka.Moments(step.innovation[rows], step.innovation_cov[rows]), moments_of(errors), tolerance)
        assert_close(step.loglike[rows].sum(), expected.loglike, tolerance)
        assert_moments(bank[key], (expected.mean[-1], expected.cov[-1]), tolerance)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 3, 4, 6, 9]),
    st.integers(1, 3),
    st.sampled_from(NOISES[:5]),
    st.sampled_from(PRIORS),
    st.integers(1, 30),
)
def test_each_keys_numbers_are_the_filters(seed, n, p, noise, prior, count):
    rng, case = np.random.default_rng(seed), random_case(seed, n, p, 1, noise, prior)
    keys, y = rng.integers(count, size=4 * count + 8) * 7919 - 50, np.empty((4 * count + 8, p))
    for key in np.unique(keys):
        y[keys == key] = case.observed((keys == key).sum(), rng, 0.2).y
    bank, step = in_batches(ka.Bank(case.model()), keys, y)
    assert_like_the_verbs(case.model(), bank, step, keys, y)
    assert bank.keys.tolist() == list(dict.fromkeys(keys.tolist()))


@pytest.mark.parametrize("precision", ["auto", "careful"])
@pytest.mark.parametrize(
    "model",
    [
        MOVING,
        KNOWN,
        MOVING.replace(prior=ka.Gaussian(0, 1e10)),
        OSCILLATOR.replace(state_offset=[1, 2]),
        constant_velocity(1, 2, axes=3),
    ],
)
def test_keys_move_by_their_own_times(model, precision):
    rng = np.random.default_rng(0)
    keys, times = rng.integers(25, size=600), np.round(rng.exponential(0.1, 600).cumsum() ** 1.3, 1)
    y = np.where(rng.random((600, model.n_outputs)) < 0.1, np.nan, rng.standard_normal((600, model.n_outputs)))
    bank, step = in_batches(ka.Bank(model, precision=precision), keys, y, times)
    assert_like_the_verbs(model, bank, step, keys, y, times)
    ahead = bank.forecast([3, 4], [999.0, 1000.0])
    assert_close(ahead.cov[1], ka.forecast(model, y[keys == 4], [999.0, 1000.0], times=times[keys == 4]).cov)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.sampled_from([1, 2, 4, 5, 26]), st.integers(1, 3), st.sampled_from(PRIORS), st.booleans()
)
def test_keys_are_steered_and_come_and_go(seed, n, p, prior, are_text):
    rng, case = np.random.default_rng(seed), random_case(seed, n, p, 1, "full", prior if n < 9 else "known")
    bank, scripts = ka.Bank(case.model()), {}
    names = np.array([f"é{'x' * i}" for i in range(12)] if are_text else range(12), object)
    for _ in range(16):
        name, arguments, own = random_call(rng, case, False)
        keys = [key for key in names[rng.permutation(12)[:7]] if key in scripts or name in ("update", "set")]
        if name == "set":
            bank.add([key for key in keys if key not in scripts], *arguments)
        if name in ("update", "correct"):
            keys = keys + keys[:2]
            arguments = (np.where(rng.random((len(keys), p)) < 0.2, np.nan, rng.standard_normal((len(keys), p))),)
        getattr(bank, name)(keys, *arguments, **own)
        for i, key in enumerate(keys):
            script = scripts.setdefault(key, Script(case))
            getattr(script, name)(*([arguments[0][i]] if name in ("update", "correct") else arguments), **own)
        gone = [key for key in scripts if rng.random() < 0.05]
        bank.remove(gone)
        scripts = {key: script for key, script in scripts.items() if key not in gone}
        bank = pickle.loads(pickle.dumps(bank)) if rng.random() < 0.3 else bank
    assert sorted(bank) == sorted(scripts)
    rows = np.where(rng.random((3, p)) < 0.2, np.nan, rng.standard_normal((3, p)))
    for key, mean, cov, distances in zip(bank.keys, bank.mean, bank.cov, bank.distances(rows), strict=True):
        expected = scripts[key].filtered()
        assert_moments(ka.Moments(mean, cov), (expected.mean[-1], expected.cov[-1]), 1e-6)
        scripts[key].correct(rows[0])
        whole = scripts[key].whole()
        assert_close(distances[0], np.nansum(ka.innovations(whole.model(), whole.y).standardized[-1] ** 2), 1e-6)


def test_coefficients_for_each_key_in_a_sparse_model():
    rng, A, C = np.random.default_rng(0), np.eye(8) + np.eye(8, k=4), np.eye(4, 8)
    bank = ka.Bank(ka.Model(transition=A, observation=C, process_cov=1, obs_cov=1))
    roots = rng.standard_normal((21, 8, 9))
    x, P = rng.standard_normal((21, 8)), roots @ roots.swapaxes(1, 2)
    bank.add(np.arange(21), x, P)
    for _ in range(3):
        q, r, rows = rng.random((21, 8)), rng.random((21, 4)), rng.standard_normal((21, 4))
        bank.predict(process_var=q)
        x, P = x @ A.T, A @ P @ A.T + q[:, None] * np.eye(8)
        errors, F = rows - (x @ C.T)[:, None], C @ P @ C.T + r[:, None] * np.eye(4)
        assert_close(bank.distances(rows, obs_var=r), np.einsum("kmi,kij,kmj->km", errors, np.linalg.inv(F), errors))
        gains = P @ C.T @ np.linalg.inv(F)
        x, P = x + np.einsum("kij,kkj->ki", gains, errors), P - gains @ C @ P
        assert_close(bank.correct(None, rows, obs_var=r, cov="diag").var, np.diagonal(P, 0, 1, 2))
        assert_close(bank.mean, x)


@pytest.mark.parametrize("prior", [ka.Gaussian(0, 3), "diffuse"])
def test_inputs_other_sensors_and_forecasts_are_a_streams(prior):
    model = ka.Model(
        transition=[[1, 1], [0, 1]],
        observation=[1, 0],
        process_cov=1,
        obs_cov=2,
        state_input=[0, 1],
        obs_input=3,
        prior=prior,
    )
    bank, stream = ka.Bank(model), ka.Stream(model)
    for name, arguments, own in [
        ("update", [1.0], {"u": 2.0}),
        ("predict", [], {"u": 1.0}),
        ("correct", [2.0], {}),
        ("correct", [[1.0, 2]], {"observation": np.eye(2), "obs_var": [1, 2]}),
        ("update", [4.0], {"u": -1.0, "state_input": [1, 1]}),
        ("set", [[1, 2], 3], {}),
        ("update", [4.0], {"u": 3.0, "cross_cov": [0.1, 0]}),
        ("update", [5.0], {"u": 1.0, "obs_cov": 0}),
        ("update", [6.0], {"u": 1.0}),
    ]:
        getattr(bank, name)("a", *arguments, **own), getattr(stream, name)(*arguments, **own)
        assert_moments(bank["a"], (stream.mean, stream.cov))
    assert_moments(bank.forecast("a", 2, u=[1.0, 2]), moments_of(stream.forecast(2, u=[1.0, 2])))


@pytest.mark.parametrize("model", [MOVING, KNOWN])
def test_gates_reject_recover_and_warn_as_a_streams_does(model):
    rng = np.random.default_rng(0)
    y = rng.standard_normal((9, 40)) + 80 * (np.arange(40) > 15) * (np.arange(9)[:, None] == 4)
    y[:, 9] += 50
    keys, times = np.tile(np.arange(9), 40), np.arange(40.0).repeat(9)
    _, step = in_batches(ka.Bank(model, gate=0.9999, recover=3), keys, y.T.ravel(), times)
    for key in 0, 4:
        expected = ka.Stream(model, gate=0.9999, recover=3).extend(y[key], times=np.arange(40.0))
        assert_close(step.mean[keys == key], expected.mean)
        assert step.rejected[keys == key].tolist() == expected.rejected.tolist()
    assert step.rejected[keys == 4].sum() >= 4
    with pytest.warns(ka.AccuracyWarning, match=r"event 229 \(key 4\) the gate has rejected 10"):
        ka.Bank(model, gate=0.9999).update(keys, y.T.ravel(), time=times)


def test_late_events_are_marked_and_stale_keys_expire():
    bank, start = ka.Bank(KNOWN.replace(unit="s"), late="drop"), pd.Timestamp("2025-03-30", tz="Europe/Paris")
    times = start + pd.to_timedelta([0, 5, 3, 9, 5, 1], "s")
    step = bank.update(list("aaabac"), [1, 2, 3, 4, 5, 6], time=times)
    assert step.late.tolist() == [False, False, True, False, False, False]
    assert np.isnan(step.mean[2]).all()
    assert_close(bank["a"].mean, ka.filter(KNOWN, [1, 2, 5], times=[0, 5, 5]).mean[-1])
    assert bank.expire(before=times[1]).tolist() == ["c"]
    assert (bank.keys.tolist(), "c" in bank, 1 in bank, len(bank)) == (["a", "b"], False, False, 2)
    assert bank.time[1] == times[3].tz_convert(None)


def test_whole_times_are_subtracted_before_they_are_rounded_and_may_turn_real():
    bank = ka.Bank(KNOWN)
    bank.update([1, 1], [1.0, 2], time=[2**61, 2**61 + 1])
    bank.update([2], [1.0], time=0), bank.update([2], [2.0], time=1.0)
    assert_close(bank.mean, [ka.filter(KNOWN, [1.0, 2], times=[0, 1]).mean[-1]] * 2)


@pytest.mark.parametrize(
    "keys",
    [
        [3, -1],
        np.int8([3, -1]),
        np.uint64([2**64 - 1, 5]),
        [2**63, 0],
        ("", "é"),
        np.array(["b", "a"]),
        pd.Series(["b", "a"], dtype="category"),
        pd.Index([7, 8]),
        range(2),
    ],
)
def test_keys_come_back_as_they_were_given(keys, tmp_path):
    bank = ka.Bank(local_level())
    bank.update(keys, [1.0, 2.0])
    ka.save(tmp_path / "bank", bank)
    again = ka.load(tmp_path / "bank")
    assert again.keys.tolist() == list(keys)
    assert [again[key].mean[0] for key in keys] == pytest.approx([1, 2])


def test_the_table_agrees_with_a_dict_as_it_grows_and_shrinks():
    rng, bank, known = np.random.default_rng(0), ka.Bank(local_level(prior=ka.Gaussian(0, 1))), {}
    for size, share in (300_000, 0.99), (50, 0.5), (200_000, 0.6), (100_000, 1), (10, 0):
        keys = np.setdiff1d(rng.integers(2**20, size=size) << 30, list(known))
        bank.add(keys, keys[:, None] / 8, 1)
        known = np.r_[list(known), keys].astype(int)
        gone = rng.random(len(known)) < share
        bank.remove(rng.permutation(known[gone]))
        known = known[~gone]
        assert (np.sort(bank.keys) == np.sort(known)).all()
        assert (bank[known].mean[:, 0] == known / 8).all()


@pytest.mark.parametrize("model", [KNOWN, MOVING])
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda b: b.update(np.r_[0:400, 7], np.r_[np.ones(400), np.inf], time=9),
            ValueError,
            r"infinite at event 400 \(key 7\)",
        ),
        (
            lambda b: b.update([500, 1, 1], [1, 2, 3], time=[9, 9, 8]),
            ValueError,
            r"event 2 \(key 1\) is late.*late=\"drop\"",
        ),
        (lambda b: b.update([500, 1], [1, 2], time=[9, np.nan]), ValueError, r"time of event 1 \(key 1\) is missing"),
        (
            lambda b: b.update([500, 1], [1, 2], time=9, obs_var=[1, -1]),
            ValueError,
            r"event 1 \(key 1\), obs_var is not positive",
        ),
        (lambda b: b.update([500, 1], [1, 2], time=1e200), ValueError, r"overflows float64 at event 1 \(key 1\)"),
        (lambda b: b.update([500, 1], [1, 2, 3], time=9), ValueError, r"y has shape \(3,\), but it must be \(2, 1\)"),
        (lambda b: b.update([500, 1], [1, 2], time=[9, 9, 9]), ValueError, "time has 3 entries"),
        (lambda b: b.update([500, 1], [1, 2], time=9, obs_var=[1, 1, 1]), ValueError, r"obs_var has shape \(3,\)"),
        (lambda b: b.update([500, 1], [1, 2], time=9, process_var=1), TypeError, "follow from the times"),
        (lambda b: b.update([500, 1], [1, 2], time=9, obs_variance=1), TypeError, "not a coefficient"),
        (lambda b: b.update([500, 1], [1, 2]), ValueError, "needs each event's time"),
        (lambda b: b.update([500, 1], ["a", "b"], time=9), ValueError, "y must hold numbers"),
        (
            lambda b: b.update([500, 1], [1, 2], time=np.datetime64("2025")),
            ValueError,
            "times are numbers, but these are dates",
        ),
        (lambda b: b.update(["a"], [1], time=9), TypeError, "keys are integers, but these are strings"),
        (lambda b: b.update([1, None], [1, 2], time=9), TypeError, "that of event 1 is None"),
        (lambda b: b.update(np.array([1, np.nan]), [1, 2], time=9), ValueError, "key of event 1 is missing"),
        (lambda b: b.update([1.5], [1], time=9), TypeError, "all integers or all strings"),
        (lambda b: b.correct([1, 500], [1, 2]), KeyError, r"event 1 \(key 500\)"),
        (lambda b: b.predict([1, 500], time=9), KeyError, "key 500"),
        (lambda b: b.remove([1, 500]), KeyError, "key 500"),
        (lambda b: b.remove([1, 2, 1]), KeyError, r"event 2 \(key 1\)"),
        (lambda b: b[500], KeyError, "key 500"),
        (lambda b: b.add([500, 1], 0, 1), ValueError, r"event 1 \(key 1\) is in the bank already"),
        (lambda b: b.add([500, 500], 0, 1), ValueError, "comes twice"),
        (lambda b: b.set([1, 2], 0, [np.eye(2), -np.eye(2)]), ValueError, r"event 1 \(key 2\), cov is not positive"),
        (lambda b: b.distances([[1, 2]]), ValueError, r"rows has shape \(1, 2\), but it must be \(M, 1\)"),
    ],
)
def test_a_batch_is_all_or_nothing(call, error, message, model):
    bank, twin = ka.Bank(model), ka.Bank(model)
    for own in bank, twin:
        own.update([*range(20), *range(10)], np.sin(np.arange(30)), time=np.arange(30) / 8)
        own.update([30], [1.0], time=1.0, obs_var=3)
    with pytest.raises(error, match=message):
        call(bank)
    assert contents(bank) == contents(twin)
    for own in bank, twin:
        own.update(np.arange(40), np.ones(40), time=9.0)
    assert contents(bank) == contents(twin)


@pytest.mark.parametrize("model", [local_level(), MOVING, arima((1, 1, 1), ar=0.5, ma=0.3, var=1).model()])
def test_a_saved_bank_goes_on_bit_for_bit(model, tmp_path):
    rng, bank, twin = np.random.default_rng(0), ka.Bank(model, 0.99, 2), ka.Bank(model, 0.99, 2)
    for batch in range(12):
        keys, y = rng.integers(40, size=30).astype(str), np.where(rng.random(30) < 0.2, np.nan, rng.standard_t(2, 30))
        own = {"obs_var": 2.0} if batch == 3 else {}
        bank.update(keys, y, time=batch, **own), twin.update(keys, y, time=batch, **own)
        ka.save(tmp_path / "bank", twin)
        twin = ka.load(tmp_path / "bank")
        assert contents(twin) == contents(bank)


def test_a_model_that_varies_is_refused():
    with pytest.raises(ValueError, match="same for all keys and steps, but obs_cov varies"):
        ka.Bank(local_level(obs_cov=[1, 2]))


def test_a_damaged_bank_is_refused():
    bank = ka.Bank(KNOWN)
    bank.update([1, 2], [1.0, 2], time=0)
    for name, value in (
        ("keys", np.array([1, 1])),
        ("form", np.array([0, 7])),
        ("after", np.array([0, -1])),
        ("tick", -1.0),
    ):
        with pytest.raises(ValueError, match="damaged|shape"):
            type(bank)._from_fields(**bank._fields() | {name: value})


CHURN = """
import resource, numpy as np, kalmanac as ka
bank, peaks = ka.Bank(ka.processes.constant_velocity(0.1, obs_cov=1.0).replace(prior={prior})), []
for batch in range(60):
    keys = np.arange(batch * 2000, batch * 2000 + 6000)
    bank.update(keys.astype(str).tolist() if {text} else keys, np.ones(6000), time=batch, **{own})
    bank.expire(batch)
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print(len(bank), peaks[-1] / peaks[15])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "text", "own"), [("ka.Gaussian(0, 9)", True, {}), ("'diffuse'", False, {"obs_var": 2})]
)
def test_memory_is_flat_as_keys_come_and_go(prior, text, own):
    pytest.importorskip("resource")
    code = CHURN.format(prior=prior, text=text, own=own)
    keys, growth = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split()
    assert (int(keys), float(growth)) == (6000, pytest.approx(1, abs=0.03))


@pytest.mark.parametrize("nothing", [[], np.array([])])
def test_a_frame_with_no_births_and_no_matches_may_give_empty_lists(nothing):
    bank = ka.Bank(ka.Model(transition=np.eye(3), observation=np.eye(2, 3), process_cov=1, obs_cov=1))
    bank.add([5], [1, 2, 3], 1)
    bank.add([], nothing, nothing)
    bank.set([], nothing, 1)
    assert bank.correct([], nothing, obs_var=nothing).mean.shape == (0, 3)
    assert repr(bank[5]) == "Moments(mean=array([1., 2., 3.]), std=array([1., 1., 1.]))"
    with pytest.raises(ValueError, match="mean has shape"):
        bank.add([6], nothing, 1)
