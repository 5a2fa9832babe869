import os
import signal

import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import OSCILLATOR, local_level
from tests.support.tables import SMALL, long_table

dd, kd = pytest.importorskip("dask.dataframe"), pytest.importorskip("kalmanac.dask")
pytestmark = pytest.mark.slow


def lazy(table, partitions=5, **options):
    return ka.Panel(dd.from_pandas(table, npartitions=partitions, sort=False), "id", **{"time": "day"} | options)


@pytest.mark.parametrize("partitions", [1, 20])
@pytest.mark.parametrize(("model", "time"), [(local_level(), "day"), (local_level(), None), (OSCILLATOR, "day")])
def test_partitions_of_any_rows_give_the_panels_numbers(model, time, partitions):
    table = long_table()
    whole, parts = ka.Panel(table, "id", time, "v0"), lazy(table, partitions, time=time, values="v0")
    expected, found = ka.smooth(model, whole), kd.smooth(model, parts)
    assert_moments(found.compute(), moments_of(expected))
    assert_close(kd.loglike(model, parts).compute(), expected.loglike)
    assert_close(kd.filter(model, parts, cov="diag").var.compute(), ka.filter(model, whole).var)
    for frame in found.to_frame().compute().loc[table.index], found.compute().to_frame():
        pd.testing.assert_frame_equal(frame, expected.to_frame(), check_dtype=False)
    assert_close(ka.smooth(model, parts).mean, expected.mean)


def test_all_partitions_take_one_step_and_errors_name_the_tables_row():
    table = pd.DataFrame({"id": [1] * 9 + [2] * 2, "day": [*range(9), 0, 3], "y": np.arange(11.0)})
    assert_close(
        kd.loglike(local_level(), lazy(table)).compute(), ka.loglike(local_level(), ka.Panel(table, "id", "day"))
    )
    with pytest.raises(ValueError, match=r"row 3 \('a', 2\) repeats the time of row 2"):
        kd.loglike(local_level(), lazy(SMALL.assign(t=[0, 0, 2, 2, 2]), time="t")).compute()


def test_em_pools_the_partitions():
    table, options = long_table(), {"learn": ["process_cov", "obs_cov"], "max_iter": 3, "tol": 0}
    found, expected = (
        kd.em(local_level(), lazy(table), **options),
        ka.em(local_level(), ka.Panel(table, "id", "day"), **options),
    )
    assert_close([found.loglike, *found.model.obs_cov[0]], [expected.loglike, *expected.model.obs_cov[0]])


def test_a_cluster_may_lose_a_worker(tmp_path):
    distributed, table, marker = pytest.importorskip("distributed"), long_table(), str(tmp_path / "died")

    def read_and_once_die(part, partition_info=None):
        if partition_info["number"] == 4 and not os.path.exists(marker):
            open(marker, "x").close()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return part

    frame = dd.from_pandas(table, npartitions=6, sort=False)
    panel = ka.Panel(frame.map_partitions(read_and_once_die, meta=frame._meta), "id", "day")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(local_directory=tmp_path, **options) as cluster, distributed.Client(cluster):
        found = kd.smooth(OSCILLATOR, panel).compute()
    assert os.path.exists(marker)
    assert_moments(found, moments_of(ka.smooth(OSCILLATOR, ka.Panel(table, "id", "day"))))
