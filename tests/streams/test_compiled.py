"""Streams and banks inside functions that Numba compiles. Each function runs both ways, and they must agree."""

import subprocess
import sys

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close
from tests.support.problems import OSCILLATOR

numba = pytest.importorskip("numba")
pytestmark = pytest.mark.slow
MODEL = ka.Model(transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=0.1, obs_cov=2)
Y = np.sin(np.arange(12.0))


def assert_both_ways(function, make, *arguments, **options):
    plain, compiled = make(), make()
    for found, expected in zip(
        numba.njit(**options)(function)(compiled, *arguments), function(plain, *arguments), strict=True
    ):
        assert_close(found, expected, 1e-12)
    assert_close(compiled.cov, plain.cov, 1e-12)


def test_a_stream_is_steered():
    def run(stream, y):
        first = stream.mean
        for row in y:
            stream.update(row)
        stream.predict(process_var=np.array([1.0, 2.0]))
        distances = stream.distances(y, obs_var=3)
        stream.correct((1.0, 2.0), observation=np.eye(2), obs_cov=np.eye(2))
        last = stream.innovation, stream.innovation_cov, stream.gain
        stream.set(2 * stream.mean, stream.cov)
        return first, distances, stream.mean, stream.loglike, stream.steps, *last

    assert_both_ways(run, lambda: ka.Stream(MODEL), Y, nogil=True)


def test_many_continuous_series_and_an_error():
    def run(stream, rows, times):
        for t in range(len(rows)):
            stream.update(rows[t], time=times[t])
        return stream.mean, stream.loglike

    rows, times = Y.reshape(4, 3).astype(np.float32), np.array([0, 1, 1, 5])
    assert_both_ways(run, lambda: ka.Stream(OSCILLATOR, series=3), rows, times)
    stream = ka.Stream(OSCILLATOR, series=3)
    with pytest.raises(ValueError, match="times must be in order, but 1 comes after 5"):
        numba.njit(run)(stream, rows, times[::-1].copy())
    assert (stream.steps, stream.time) == (1, 5)


def test_a_bank_is_driven():
    def run(bank, keys, y):
        step = bank.update(keys, y, time=np.arange(12.0), obs_var=1 + y**2)
        bank.update(7, 1.0, time=12.0)
        bank.add(np.array([8, 9]), np.ones((2, 2)), 1.0, time=12)
        bank.remove(keys[:1])
        bank.predict(time=13.0)
        distances = bank.distances(y)
        bank.correct(bank.keys[:2], y[:2])
        bank.set(9, 0.0, 2.0)
        return (
            step.mean,
            step.loglike,
            distances,
            bank.mean,
            bank.keys,
            len(bank),
            1 * (8 in bank),
            bank[bank.keys[:1]].cov,
        )

    assert_both_ways(run, lambda: ka.Bank(OSCILLATOR), np.arange(12) % 5, Y)


def test_a_banks_refusal_is_an_exception():
    update, bank = (
        numba.njit(lambda bank, keys, times: bank.update(keys, 1.0 * keys, time=times).late),
        ka.Bank(OSCILLATOR),
    )
    with pytest.raises(ValueError, match=r"event 2 \(key 4\) is late"):
        update(bank, np.array([4, 5, 4]), np.array([2.0, 1, 1]))
    assert len(bank) == 0
    bank.update("a", 1.0, time=0)
    with pytest.raises(numba.TypingError, match="keys are strings|typeof|Cannot determine"):
        update(bank, np.array([4]), np.array([2.0]))


def test_a_cached_function_works_in_the_next_process(tmp_path):
    (tmp_path / "job.py").write_text(
        "import kalmanac as ka, numba\n"
        "@numba.njit(cache=True)\n"
        "def run(stream):\n"
        "    stream.update(3.0)\n"
        "    return stream.mean[0]\n"
        "stream = ka.Stream(ka.Model(transition=1, observation=1, process_cov=1, obs_cov=1, prior=ka.Gaussian(0, 1)))\n"
        "print(run(stream), len(run.stats.cache_hits))\n",
        "utf-8",
    )
    printed = [subprocess.check_output([sys.executable, tmp_path / "job.py"]).split() for _ in range(2)]
    assert printed == [[b"1.5", b"0"], [b"1.5", b"1"]]
