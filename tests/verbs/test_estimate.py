import matplotlib
import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close
from tests.support.problems import local_level

matplotlib.use("Agg")
TREND = ka.Model(transition=[[1, 1], [0, 1]], observation=[1, 0], process_cov=0.1, obs_cov=1, states=("level", "slope"))
Y = pd.Series(
    [1.0, 2, np.nan, 5, 5],
    pd.date_range("2020-01-31", periods=5, freq=pd.offsets.MonthEnd(), name="month"),
    name="sales",
)


def test_what_is_not_asked_for_is_not_stored():
    full, diagonal, bare = (ka.smooth(TREND, Y, cov=cov) for cov in ("full", "diag", None))
    assert diagonal.cov is bare.cov is bare.var is bare.std is full.lag_one_cov is None
    assert_close(diagonal.std**2, full.var)
    assert type(full.loglike) is float


def test_an_interval_is_infinite_where_the_state_is_unknown():
    estimate = ka.filter(TREND, Y)
    lower, upper = estimate.interval(0.95)
    assert (lower[0, 1], upper[0, 1]) == (-np.inf, np.inf)
    assert_close(upper[1:] - estimate.mean[1:], 1.959963984540054 * estimate.std[1:])


def test_frames_carry_the_labels():
    frame = ka.smooth(TREND, Y).to_frame()
    assert frame.index.equals(Y.index)
    assert list(frame) == ["level", "slope", "level_std", "slope_std"]
    assert list(ka.impute(TREND, Y, cov=None).to_frame()) == ["sales"]
    assert list(ka.innovations(TREND, Y).to_frame()) == ["sales", "sales_std", "sales_standardized"]
    assert ka.fixed_point(TREND, Y, at=-2).index.equals(Y.index[3:])


def test_the_frame_of_many_series_is_tidy():
    frame = ka.smooth(TREND, [Y.rename("a"), Y[2:].rename("b")]).to_frame()
    assert frame.index.names == ["series", "month"]
    assert frame.loc["b"].index.equals(Y.index[2:])
    assert_close(frame.loc["b"].to_numpy(), ka.smooth(TREND, Y[2:]).to_frame().to_numpy())
    assert ka.smooth(TREND, np.ones((3, 4, 1))).to_frame().index.tolist()[5] == (1, 1)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=8, freq=pd.offsets.MonthEnd()),
        pd.DatetimeIndex(list(pd.date_range("2020-01-04", periods=8, freq="W-SAT"))),
        pd.date_range("2021-03-22", periods=8, freq="D", tz="Europe/Paris"),
        pd.bdate_range("2020-01-01", periods=8),
        pd.to_datetime([f"2020-{month}-15" for month in range(1, 9)]),
        pd.period_range("2020Q1", periods=8, freq="Q"),
        pd.timedelta_range("0s", periods=8, freq="5s"),
        pd.RangeIndex(10, 26, 2),
        pd.Index(np.arange(1871, 1879)),
        pd.Index(np.arange(8) / 4),
    ],
)
def test_a_forecast_continues_the_index(index):
    assert list(ka.forecast(local_level(), pd.Series(1.0, index[:5]), 3).index) == list(index[5:])


def test_steps_are_numbered_where_labels_cannot_be_continued():
    assert list(ka.forecast(local_level(), pd.Series(1.0, list("abc")), 2).index) == [3, 4]
    assert list(ka.forecast(local_level(), [1.0, 2, 3], 2).index) == [3, 4]


def test_a_plot_has_the_mean_the_band_and_the_data():
    estimate = ka.smooth(TREND, Y)
    level, slope = estimate.plot()
    assert [line.get_label() for line in level.lines] == ["data", "mean"]
    assert (len(slope.lines), len(slope.collections), slope.get_ylabel()) == (1, 1, "slope")
    assert_close(slope.lines[0].get_ydata(), estimate.mean[:, 1])
    ax = ka.forecast(TREND, pd.DataFrame({"a": Y, "b$^": -Y}).to_period(), 3).plot(series="b$^")
    assert_close(ax.lines[0].get_ydata(), -Y.to_numpy())
    assert ax.lines[0].get_linestyle() == "-"
    assert type(ax.xaxis.get_major_formatter()).__name__ == "ConciseDateFormatter"
    ka.impute(TREND, Y.rename("$a^$")).plot().figure.canvas.draw()
    assert len(ka.filter(TREND, Y * 1j).plot("level").lines) == 4
    with pytest.raises(ValueError, match="no quantity 'trend'"):
        estimate.plot("trend")
    matplotlib.pyplot.close("all")
