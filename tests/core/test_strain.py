"""The core under strain: imports, interrupts, threads, and sizes that do not fit."""

import mmap
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_moments, moments_of
from tests.support.problems import local_level, random_case


def python(code, **environment):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)


def test_importing_loads_nothing_heavy():
    loaded = python("import sys, kalmanac; print(*sys.modules)").stdout.split()
    assert "kalmanac" in loaded
    assert not {"pandas", "matplotlib", "scipy", "dask"} & set(loaded)


def test_the_environment_chooses_the_vector_path():
    code = "import kalmanac; print(kalmanac.vector_path())"
    assert ka.vector_path() == os.environ.get("KALMANAC_VECTOR_PATH", ka.vector_paths()[0])
    assert python(code, KALMANAC_VECTOR_PATH=ka.vector_paths()[-1]).stdout.strip() == ka.vector_paths()[-1]
    assert "KALMANAC_VECTOR_PATH is 'mmx'" in python(code, KALMANAC_VECTOR_PATH="mmx").stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize("precision", ["auto", "careful"])
@pytest.mark.parametrize("series", [1, 64])
def test_ctrl_c_stops_a_call_that_would_take_hours(precision, series):
    code = f"""
import os, signal, threading, numpy as np, kalmanac as ka
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
model = ka.Model(transition=1, observation=1, process_cov=1, obs_cov=1)
ka.loglike(model, np.broadcast_to(1.0, ({series}, 10**13, 1)), precision="{precision}", threads=2)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert result.returncode == -signal.SIGINT
    assert result.stderr.strip().endswith("KeyboardInterrupt")


def test_threads_may_share_a_model():
    case = random_case(0, prior="flat", steps=3000)
    case.A /= 2
    model = case.observed(3000, np.random.default_rng(0), gaps=0.1).model()
    expected = moments_of(ka.smooth(case.model(), case.y))
    with ThreadPoolExecutor(4) as pool:
        for estimate in pool.map(lambda _: ka.smooth(model, case.y), range(16)):
            assert_moments(estimate, expected, 0)


@pytest.mark.parametrize("keyed", [False, True])
def test_threads_that_share_a_stream_or_a_bank_are_served_or_refused_and_lose_no_row(keyed):
    """The state is a constant, so its precision counts the rows. Without a GIL the calls really do collide."""
    model = ka.Model(transition=1, observation=1, process_cov=0, obs_cov=1, prior=ka.Gaussian(0, 1))
    shared = ka.Bank(model) if keyed else ka.Stream(model)

    def is_served(value):
        try:
            shared.update(*[[7]] * keyed, [value])
        except RuntimeError as error:
            refusals.add(str(error).partition(" is ")[2])
            return False
        return True

    refusals = set()
    with ThreadPoolExecutor(4) as pool:
        served = list(pool.map(lambda value: sum(is_served(value) for _ in range(5000)), range(4)))
    assert refusals <= {"in use by another thread"}
    assert 1 / shared.cov.item() == pytest.approx(1 + sum(served), rel=1e-9)
    assert shared.mean.item() == pytest.approx(np.dot(served, range(4)) / (1 + sum(served)), rel=1e-9)


def test_python_runs_while_the_core_does():
    y = np.zeros(3_000_000)
    worker = threading.Thread(target=lambda: found.append(ka.loglike(local_level(), y, precision="careful")))
    found, interval = [], sys.getswitchinterval()
    sys.setswitchinterval(100)  # so that this thread resumes only if the worker lets go of the GIL
    try:
        worker.start()
        finished_first = bool(found)
    finally:
        sys.setswitchinterval(interval)
    worker.join()
    assert not finished_first


def test_a_result_too_large_for_memory_is_refused():
    model = ka.Model(transition=np.eye(40), observation=np.ones(40), process_cov=1, obs_cov=1)
    with pytest.raises(MemoryError, match=r'needs 12,219.0 GiB.*cov="diag"'):
        ka.smooth(model, np.broadcast_to(0.0, 10**9))


@pytest.mark.skipif(sys.platform != "linux", reason="it needs memory that is reserved but never touched")
def test_offsets_beyond_two_to_the_thirty_first(tmp_path):
    stride = 2**31 + 8
    with open(tmp_path / "sparse", "w+b") as file:
        file.truncate(4 * (2 * stride + 8))
        cells = np.frombuffer(mmap.mmap(file.fileno(), 0), np.float32)
    spread_out = np.lib.stride_tricks.as_strided(cells, (3, 3), (4 * stride, 4))
    spread_out[:] = np.arange(9).reshape(3, 3)
    for y in (spread_out[..., None], spread_out.T[..., None]):
        assert_moments(ka.smooth(local_level(), y), moments_of(ka.smooth(local_level(), y.copy())), 0)
