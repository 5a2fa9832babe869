"""Whatever `save` accepts, `load` returns whole."""

import datetime
import decimal
import json
import uuid

import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from kalmanac.components import level, noise
from tests.support.problems import local_level

DAYS = pd.date_range("2025-03-20", periods=12, name="day")
PACIFIC = datetime.timezone(datetime.timedelta(hours=-8), "PST")
INDEXES = {
    "named offset": DAYS.tz_localize(PACIFIC),
    "unnamed offset": DAYS.tz_localize("+05:30"),
    "zone": pd.date_range("2025-03-20", periods=12, tz="Europe/Paris", unit="s"),
    "half months": pd.date_range("2025-01-15", periods=12, freq="SMS"),
    "holidays": pd.date_range("2025-12-15", periods=12, freq=pd.offsets.CDay(holidays=["2025-12-25", "2026-01-01"])),
    "office hours": pd.date_range("2025-01-02", periods=12, freq=pd.offsets.BusinessHour(start="08:00", end="12:00")),
    "the 15th": pd.date_range("2025-01-15", periods=12, freq=pd.DateOffset(months=1)),
    "fiscal quarters": pd.period_range("2020", periods=12, freq="Q-MAR"),
    "durations": pd.timedelta_range(0, periods=12, freq="90min"),
    "arrow times": pd.Index(DAYS, dtype="timestamp[us][pyarrow]"),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "python dates": pd.Index(DAYS.date),
    "text": DAYS.astype(str),
    "range": pd.RangeIndex(1990, 2050, 5, name=("a", 1)),
    "large numbers": pd.Index(2**63 + np.arange(12, dtype=np.uint64)),
    "nullable": pd.Index(range(12), dtype="Int32"),
    "levels": pd.MultiIndex.from_arrays([["north"] * 12, DAYS], names=["shop", "day"]),
    "categories": pd.CategoricalIndex(list("abcdefghijkl"), list("lkjihgfedcbaz"), ordered=True),
    "intervals": pd.interval_range(0, 12),
    "objects": pd.Index([decimal.Decimal("0.1"), uuid.UUID(int=1), b"\xff", datetime.time(9), *range(8)]),
}
if not pd.__version__.startswith("2.0."):  # which cannot make it
    INDEXES["dateutil zone"] = DAYS.tz_localize("dateutil/Europe/London")


def fitted(index):
    return ka.fit(level() + noise(), pd.Series(np.random.default_rng(0).standard_normal(len(index)).cumsum(), index))


def reloaded(value, folder):
    ka.save(folder / "value.npz", value)
    return ka.load(folder / "value.npz")


@pytest.mark.parametrize("name", INDEXES)
def test_any_index_comes_back(name, tmp_path):
    fit = fitted(INDEXES[name])
    loaded = reloaded(fit, tmp_path)
    for own in (lambda f: f.components().index, lambda f: f.forecast(9).index):
        assert list(map(str, own(loaded))) == list(map(str, own(fit)))
        assert own(loaded).names == own(fit).names
        assert "dateutil" in name or str(own(loaded).dtype) == str(own(fit).dtype)


def test_series_may_be_named_by_dates(tmp_path):
    names = [DAYS[0].tz_localize(PACIFIC), pd.Period("2020Q1"), pd.Timedelta(1, "ns"), datetime.date(2020, 2, 29)]
    y = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 4)), columns=names)
    frame = reloaded(ka.fit(level() + noise(), y), tmp_path).forecast(1).to_frame()
    assert list(frame.index.get_level_values("series")) == names


@pytest.mark.slow
def test_there_is_no_limit_on_labels(tmp_path):
    y = pd.Series(np.arange(300_000) % 3.0, [f"{i:060}" for i in range(300_000)])
    assert reloaded(ka.em(local_level(), y, "obs_cov", max_iter=1, tol=0), tmp_path)._data.index.equals(y.index)


def test_what_would_not_come_back_is_refused(tmp_path):
    with pytest.raises(ValueError, match="can be saved as labels"):
        ka.save(tmp_path / "fit", fitted(pd.Index([object() for _ in range(12)])))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("UTC-08:00", -8),
        ("pytz.FixedOffset(330)", 5.5),
        ("tzoffset(None, 3600)", 1),
        ("tzfile('/usr/share/zoneinfo/Asia/Tokyo')", 9),
        ("Asia/Tokyo", 9),
    ],
)
def test_zones_of_version_1_are_read_from_how_they_printed(text, hours):
    from kalmanac._storage.indexes import read_index

    described = json.loads(f'{{"name": null, "kind": "dates", "unit": "s", "zone": "{text}"}}')
    assert read_index("", described, lambda key: np.zeros(1, int))[0].utcoffset() == datetime.timedelta(hours=hours)
