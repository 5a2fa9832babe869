import io
import itertools
import json
import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from kalmanac.components import level, noise, regression
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import local_level, random_case

HERE = Path(__file__).parent
TRACKER = ka.Model(
    transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=[0.5, 0.25], obs_cov=2, states=("x", ("v", 1))
)
TRACK = np.array([np.nan, 1.0, 3, 2, 5, 400, 6, np.nan, 9, 8, 12, 13])


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_model_comes_back_whole(tmp_path, dtype):
    case = random_case(0, prior="partly flat", varying=True, dtype=dtype)
    model = case.model(obs_input=np.broadcast_to(np.ones((2, 1)), (3, 7, 2, 1)), states=["=1+1", 2, ("é", 0.5)])
    ka.save(tmp_path / "model", model)
    loaded = ka.load(tmp_path / "model")
    assert (loaded.states, loaded.obs_input.shape) == (model.states, (3, 7, 2, 1))
    assert_moments(ka.smooth(loaded, case.y, u=np.ones(7)), moments_of(ka.smooth(model, case.y, u=np.ones(7))), 0)
    with np.load(tmp_path / "model", allow_pickle=False) as plain:
        np.testing.assert_array_equal(plain["transition"], case.A)
    assert os.listdir(tmp_path) == ["model"]


@pytest.mark.parametrize(
    ("lag", "gate", "series", "own"), [*itertools.product((0, 3), (None, 0.9), (None, 2), (False, True))]
)
def test_a_resumed_stream_goes_on_bit_for_bit(tmp_path, lag, gate, series, own):
    case = random_case(1, prior="flat", noise="full")
    case.A = case.A / 2
    y = case.observed(90, np.random.default_rng(0), 0.02).y
    unbroken, resumed = (ka.Stream(case.model(), lag, gate) for _ in range(2))
    for t, row in enumerate(y if series is None else np.stack([y, y[::-1]], 1)):
        if t < 8 or t % 9 == 0:
            ka.save(tmp_path / "stream.npz", resumed)
            resumed = ka.load(tmp_path / "stream.npz")
        for stream in (unbroken, resumed):
            stream.update(row, **({"transition": case.A.T} if own and t % 5 == 4 else {}))
        for name in ("mean", "cov", "loglike", "rejected", "steps"):
            np.testing.assert_array_equal(getattr(resumed, name), getattr(unbroken, name))
        if t >= lag:
            assert_moments(resumed.lagged, moments_of(unbroken.lagged), 0)


@pytest.mark.parametrize(("name", "lag", "taken"), [("plain", 0, 8), ("opening", 0, 2), ("lag", 3, 8)])
def test_files_of_version_1_still_open(name, lag, taken):
    """Each is `Stream(TRACKER, lag, gate=0.999)` after so many rows of TRACK; "lag" gave the last its own obs_cov=2."""
    stream, y = ka.load(HERE / f"version-1-{name}.npz"), np.where(TRACK > 100, np.nan, TRACK)
    assert (stream.steps, stream.model.states) == (taken, TRACKER.states)
    assert_close(stream.extend(TRACK[taken:]).mean, ka.filter(TRACKER, y).mean[taken:])
    assert_close(stream.lagged.mean, ka.smooth(TRACKER, y).mean[-1 - lag])
    assert (stream.loglike, stream.rejected) == (pytest.approx(ka.loglike(TRACKER, y)), 1)


def test_learning_streams_of_version_1_still_open():
    """Each has taken the first rows of TRACK: two for "minque-opening", and otherwise eight."""
    y = np.where(TRACK > 100, 4, TRACK)
    expected = ka.minque(TRACKER, y, components={"level": ([1, 0], 0), "noise": (0, 1), 2: ([0, 1], 0)}, known={2: 0.5})
    for name in ("minque", "minque-opening"):
        stream = ka.load(HERE / f"version-1-{name}.npz")
        stream.extend(y[stream.steps :])
        assert stream.names == expected.names
        assert_close(stream.scales, expected.scales), assert_close(stream.cov, expected.cov)
    expected = ka.AdaptiveFilter(1, [[2]], forgetting=0.99).extend(y)
    assert_close(ka.load(HERE / "version-1-adaptive.npz").extend(y[8:]).mean, expected.mean[8:])


def test_fits_of_version_1_still_open():
    """They are the two fits that are made again here."""
    y = pd.Series(np.where(TRACK > 100, np.nan, TRACK), pd.period_range("2020-01", periods=12, freq="M"))
    again = ka.fit(level() + regression(np.arange(14.0)) + noise(), y), ka.em(TRACKER, y, "obs_cov")
    for name, expected in zip(("fit", "em"), again, strict=True):
        loaded = ka.load(HERE / f"version-1-{name}.npz")
        pd.testing.assert_frame_equal(loaded.forecast(2).to_frame(), expected.forecast(2).to_frame(), rtol=1e-3)
        assert loaded.aic == pytest.approx(expected.aic)
        for key, value in expected.stderr.items():
            assert_close(loaded.stderr[key], value, 1e-3)


def test_mixtures_and_regimes_of_version_1_still_open():
    """They are made again here. The stream has taken eight rows."""
    y, known = np.where(TRACK > 100, np.nan, TRACK), TRACKER.replace(prior=ka.Gaussian(0, 9))
    mixture = known.replace(prior=ka.Mixture([0.25, 0.75], [ka.Gaussian(0, 1), ka.Gaussian([1, 2], 4)]))
    assert_close(ka.filter(ka.load(HERE / "version-1-mixture.npz"), y).weights, ka.filter(mixture, y).weights)
    model = ka.SwitchingModel([known, known.replace(obs_cov=9)], [[0.9, 0.1], [0.5, 0.5]], method="imm")
    stream = ka.load(HERE / "version-1-switching-stream.npz")
    assert_close(stream.extend(y[8:]).regimes, ka.filter(model, y).regimes[8:])
    assert_close(stream.loglike, ka.loglike(model, y))
    fit, expected = ka.load(HERE / "version-1-switching-fit.npz"), ka.em(model, y, "switch", max_iter=3, tol=0)
    assert_close(fit.params["switch"], expected.params["switch"])
    assert_moments(fit.forecast(2), moments_of(expected.forecast(2)))


def rewritten(path, header=None, write=np.savez, **changes):
    with np.load(HERE / "version-1-lag.npz") as file:
        arrays = dict(file)
    described = json.loads(arrays["kalmanac"].tobytes())
    if header:
        header(described)
    write(path, **arrays | {"kalmanac": np.frombuffer(json.dumps(described).encode(), np.uint8)} | changes)


def with_a_huge_header(path):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(member, {"descr": "|u1", "fortran_order": False, "shape": (10**15,)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("kalmanac.npy", member.getvalue())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.write_bytes(b""), "not a kalmanac file: it is empty"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a kalmanac file"),
        (lambda path: np.savez(path, x=[1]), "not a kalmanac file"),
        (lambda path: path.write_bytes((HERE / "version-1-lag.npz").read_bytes()[:-30]), "truncated or damaged"),
        (lambda path: rewritten(path, lambda h: h.update(version=3)), "newer kalmanac.*version 3"),
        (lambda path: rewritten(path, lambda h: h["stream"].update(lag=10**12)), "too small for its series and lag"),
        (lambda path: rewritten(path, lambda h: h["stream"].update(series=10**12)), "too small for its series and lag"),
        (lambda path: rewritten(path, lambda h: h["stream"].update(lag=2)), "damaged"),
        (lambda path: rewritten(path, lambda h: h["model"]["shapes"].update(obs_cov=[10**6] * 2)), "obs_cov has shape"),
        (lambda path: rewritten(path, obs_cov=np.array([[None]])), "has dtype object"),
        (lambda path: rewritten(path, obs_cov=-np.ones((1, 1))), "not positive"),
        (lambda path: rewritten(path, write=np.savez_compressed), "compressed or too large"),
        (with_a_huge_header, "claims the shape"),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, make, message):
    make(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=rf"bad\.npz.*{message}"):
        ka.load(tmp_path / "bad.npz")


def test_no_changed_byte_goes_unnoticed(tmp_path):
    original, expected = (HERE / "version-1-plain.npz").read_bytes(), ka.load(HERE / "version-1-plain.npz").mean
    for place in range(0, len(original), 7):
        (tmp_path / "file").write_bytes(original[:place] + bytes([original[place] ^ 0x41]) + original[place + 1 :])
        try:
            stream = ka.load(tmp_path / "file")
        except ValueError:
            continue
        np.testing.assert_array_equal(stream.mean, expected)


def test_no_number_in_a_streams_memory_can_crash_the_core(tmp_path):
    with np.load(HERE / "version-1-lag.npz") as file:
        memory = file["memory"]
    refused = 0
    for place, value in itertools.product(np.flatnonzero(memory == np.round(memory.clip(1))), (0, 3, 1e9, np.nan)):
        rewritten(tmp_path / "file.npz", memory=np.where(np.arange(len(memory)) == place, value, memory))
        try:
            ka.load(tmp_path / "file.npz").extend(TRACK)
        except ValueError:
            refused += 1
    assert refused > 20


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    ka.save(tmp_path / "model", local_level())
    with pytest.raises(ValueError, match="saved as labels"):
        ka.save(tmp_path / "model", local_level(states=[object()]))
    with pytest.raises(TypeError, match="takes a Model, a Stream or a Fit"):
        ka.save(local_level(), tmp_path / "model")
    with pytest.raises(FileNotFoundError, match="nowhere.+model'"):
        ka.save(tmp_path / "nowhere" / "model", local_level())

    def disk_is_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_is_full)
    with pytest.raises(OSError, match="No space"):
        ka.save(tmp_path / "model", local_level(obs_cov=9))
    assert (os.listdir(tmp_path), ka.load(tmp_path / "model").obs_cov) == (["model"], 2)


@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_a_whole_file(tmp_path):
    code = """
import sys, numpy as np, kalmanac as ka
stream = ka.Stream(ka.Model(transition=1, observation=1, process_cov=1, obs_cov=1), series=3000)
while True:
    stream.update(np.full(3000, float(stream.steps)))
    ka.save(sys.argv[1], stream)
    if stream.steps == 1:
        print(flush=True)
"""
    for delay in np.linspace(0, 0.05, 6):
        with subprocess.Popen([sys.executable, "-c", code, tmp_path / "stream"], stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(delay)
            process.kill()
        stream = ka.load(tmp_path / "stream")
        assert_close(stream.mean[-1], ka.filter(stream.model, np.arange(stream.steps)).mean[-1])


def test_a_dict_keeps_a_bank_with_its_place_in_the_log(tmp_path):
    model = ka.Model(transition=1, observation=1, process_cov=1, obs_cov=1)
    bank, path = ka.Bank(model), tmp_path / "checkpoint"
    bank.update(["a", "b"], [1.0, 2.0])
    notes = {"offsets": {0: 2**60, 1: 7}, "kalmanac": ["é", 0.5, None], "at": pd.Timestamp("2025-01-01", tz="UTC")}
    ka.save(path, {"bank": bank, "Model": model} | notes)
    found = ka.load(path)
    assert found.pop("Model").obs_cov == 1
    assert found.pop("bank").update("b", 5.0).mean == bank.update("b", 5.0).mean
    assert found == notes
    with pytest.raises(ValueError, match="holds its own model"):
        ka.load(path, model)
    for wrong, message in (({"offset": 3}, "not a dict"), ({"bank": bank, "rows": [np.ones(2)]}, "a ndarray in it")):
        with pytest.raises(TypeError, match=message):
            ka.save(path, wrong)
    assert ka.load(path)["offsets"] == notes["offsets"]


def test_a_dict_leaves_out_a_model_that_holds_functions(tmp_path):
    model = ka.NonlinearModel(transition=np.sin, observation=1, process_cov=1, obs_cov=1, prior=ka.Gaussian([0], 1))
    (stream := ka.Stream(model)).update(1.0)
    ka.save(tmp_path / "checkpoint", {"stream": stream, "offset": 1})
    assert ka.load(tmp_path / "checkpoint", model)["stream"].mean == stream.mean
    with pytest.raises(ValueError, match="pass it to load as model="):
        ka.load(tmp_path / "checkpoint")
