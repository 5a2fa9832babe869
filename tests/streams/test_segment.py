import functools
import itertools
import operator
import os
import pickle
import signal
import time

import dask.array as da
import distributed
import numpy as np
import pytest

import kalmanac as ka
import kalmanac.dask as kd
from tests.support.hard import FLOORS, KINDS
from tests.support.oracle import Oracle, assert_close, assert_moments, moments_of
from tests.support.precise import moment_error, solve_precisely
from tests.support.problems import NOISES, PRIORS, local_level, random_case

SERIAL = {"scheduler": "synchronous"}


@pytest.mark.parametrize(("noise", "prior"), [*itertools.product(NOISES[:5], PRIORS)])
def test_segments_join_in_any_grouping(noise, prior):
    case = random_case(0, steps=9, noise=noise, prior=prior)
    a, b, c, d = (ka.segment(case.model(), part) for part in np.split(case.y, [1, 4, 4]))
    for whole in (((a @ b) @ c) @ d, a @ (b @ (c @ d)), pickle.loads(pickle.dumps(a @ b)) @ (c @ d)):
        assert_close(whole.loglike, Oracle(case).loglike)
        assert whole.steps == 9
    assert_close(d.loglike, ka.loglike(case.model(), case.y[4:]))


@pytest.mark.parametrize("noise", ["full", "exact"])
def test_a_long_stretch_forgets_its_start_harmlessly(noise):
    case = random_case(1, noise=noise, prior="flat")
    case.A = case.A / 2
    y = np.array([case.observed(3000, np.random.default_rng(i), 0.05).y for i in range(2)])
    whole = functools.reduce(operator.matmul, (ka.segment(case.model(), part) for part in np.split(y, 3, axis=1)))
    assert_close(whole.loglike, ka.loglike(case.model(), y), 1e-12)


def test_segments_that_do_not_fit_are_refused():
    y = np.ones(3)
    with pytest.raises(ValueError, match="1 state, but the right one has 3 states"):
        ka.segment(local_level(), y) @ ka.segment(random_case(0, p=1).model(), y)
    with pytest.raises(ValueError, match="2 series, but the right one of 3"):
        ka.segment(local_level(), np.ones((2, 3, 1))) @ ka.segment(local_level(), np.ones((3, 3, 1)))
    with pytest.raises(ValueError, match="how the state moves after its last row"):
        ka.segment(local_level(process_cov=[1, 2]), y) @ ka.segment(local_level(), y)


@pytest.mark.parametrize(("noise", "prior", "varying"), [*itertools.product(NOISES[:5], PRIORS, (False, True))])
def test_chunks_of_time_give_the_exact_answer(noise, prior, varying):
    case = random_case(3, steps=9, noise=noise, prior=prior, varying=varying)
    model, oracle, y = case.model(), Oracle(case), da.from_array(case.y, ((1, 3, 0, 4, 1), 1))
    assert_close(kd.loglike(model, y).compute(**SERIAL), oracle.loglike)
    assert_moments(kd.filter(model, y, cov="diag").compute(**SERIAL), oracle.lagged(0))
    for of in ("state", "observation"):
        assert_moments(kd.smooth(model, y, of=of).compute(**SERIAL), oracle.smoothed(of))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.__name__ != "regressor_that_wakes_up"])
def test_hard_problems_stay_right_in_chunks(kind):
    case = kind(np.random.default_rng(5))
    truth, found = (
        solve_precisely(case),
        kd.smooth(case.model(), da.from_array(case.y, (len(case.y) // 4, -1))).compute(**SERIAL),
    )
    assert moment_error(found.mean, found.var, truth.smoothed, FLOORS.get(kind, 0)) < 1e-6
    assert found.loglike == pytest.approx(truth.loglike, rel=1e-6)


@pytest.mark.parametrize("chunks", [(4, 400, 1), (11, 70, 1), (5, 150, 1)])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_chunks_of_series_and_time(chunks, unit):
    rng = np.random.default_rng(0)
    y, u = unit * np.where(rng.random((11, 400, 1)) < 0.1, np.nan, rng.standard_normal((11, 400, 1))), rng.random(399)
    model = local_level(transition=0.9, obs_cov=rng.random((11, 1, 1, 1)), state_input=1, prior="stationary")
    for ours, theirs in ((kd.filter, ka.filter), (kd.smooth, ka.smooth)):
        lazy, expected = ours(model, da.from_array(y, chunks), u=u), theirs(model, y, u=u)
        assert lazy.mean.chunks == da.from_array(y, chunks).chunks
        assert_close(lazy.std.compute(**SERIAL), expected.std)
        assert_moments(lazy.compute(**SERIAL), moments_of(expected))
        assert_close(lazy.loglike.compute(**SERIAL), expected.loglike)


def test_nothing_runs_until_asked_and_errors_name_the_place_in_the_whole():
    y = np.zeros((6, 40, 1))
    y[4, 33] = np.inf
    lazy = kd.smooth(local_level(), da.from_array(y, (3, 10, 1)))
    with pytest.raises(ValueError, match="infinite at series 4, step 33"):
        lazy.compute(**SERIAL)
    with pytest.raises(ValueError, match="obs_cov has 3 steps, but y has 40"):
        kd.loglike(local_level(obs_cov=[1, 2, 3]), da.from_array(y))


@pytest.mark.slow
def test_a_cluster_survives_the_death_of_a_worker(tmp_path):
    y, marker = np.random.default_rng(0).standard_normal((4, 6000, 1)), str(tmp_path / "killed")

    def read_and_once_die(block, block_id=None):
        time.sleep(0.05)
        if block_id == (1, 3, 0) and not os.path.exists(marker):
            open(marker, "x").close()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return block

    chunked = da.from_array(y, (2, 1000, 1)).map_blocks(read_and_once_die, meta=y[:0])
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(local_directory=tmp_path, **options) as cluster, distributed.Client(cluster):
        found = kd.smooth(local_level(), chunked).compute()
    assert os.path.exists(marker)
    assert_moments(found, moments_of(ka.smooth(local_level(), y)))
