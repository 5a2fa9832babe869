"""Sizes that cannot work are refused before any work is done, and no call changes the state of the process."""

import warnings

import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from kalmanac.components import arima, level, noise, seasonal
from tests.support.problems import local_level

MODEL, Y = local_level(transition=0.9, prior="stationary"), np.sin(np.arange(100.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ka.Stream(MODEL, series=2**61), "a stream of 2305843009213693952 series"),
        (lambda: ka.Stream(MODEL, lag=2**70), "more than there is"),
        (lambda: ka.autocovariance(MODEL, 10**14), "fewer lags"),
        (lambda: ka.forecast(MODEL, Y, 2**70), "steps are too many"),
        (lambda: ka.filter(MODEL, np.broadcast_to(1.0, (10**7, 10**7, 1))), "more than there is"),
        (lambda: ka.simulate(ka.SwitchingModel([MODEL], [[1]]), 10, 10**14), "more than there is"),
        (lambda: seasonal(10**4), "9,999 states, and the limit is 5,000: give harmonics"),
        (lambda: seasonal(10**9, 10**8), "limit is 5,000"),
        (lambda: arima((0, 10**6, 0)), "limit is 5,000"),
        (lambda: arima((0, 2000, 0)), "2000 differences"),
        (lambda: ka.fit(level() + noise(), Y).diagnostics(10**9), "fewer than the 100 steps"),
        (lambda: ka.approximate(0.9 ** np.arange(20), 10**6), "at most 500"),
        (lambda: ka.subspace(Y, 2**70), "too short"),
        (lambda: ka.processes.integrated_wiener(10**9, 1), "at most 100"),
    ],
)
def test_an_absurd_size_is_refused(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


def test_no_call_swaps_the_warning_filters(monkeypatch, tmp_path):
    """`catch_warnings` is not safe with threads."""
    import sys

    callers, enter = set(), warnings.catch_warnings.__enter__

    def watched(self):
        callers.add(sys._getframe(1).f_globals["__name__"].split(".")[0])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    dates = pd.date_range("2000", periods=100)
    for index in pd.DatetimeIndex(dates.to_numpy()), dates.astype(str):
        assert ka.forecast(MODEL, pd.Series(Y, index), 1).index[0] == pd.Timestamp("2000-04-10")
    ka.steady_state(MODEL)
    ka.save(tmp_path / "stream", ka.MinqueStream(MODEL))
    ka.load(tmp_path / "stream")
    assert "kalmanac" not in callers
