import dask
import dask.array as da
import numpy as np
import pytest
from statsmodels.datasets import nile

import kalmanac as ka
import kalmanac.dask as kd
from tests.support.oracle import Oracle, assert_close
from tests.support.problems import local_level, random_case

ALL = ["transition", "observation", "process_cov", "obs_cov", "cross_cov", "state_offset", "obs_offset"]
FLOWS = nile.load_pandas().data["volume"]


def problem(noise="full", prior="known", steps=300):
    case, rng = random_case(2, 2, 3, noise=noise, prior=prior), np.random.default_rng(0)
    case.A = np.array([[0.8, 0.2], [-0.3, 0.6]])
    if noise != "exact":  # with noises this even, the optimum is not at a singular one
        case.Q, case.R, case.S = case.Q / 8 + np.eye(2), case.R / 8 + np.eye(3), case.S / 8
    return case.model(), [case.observed(length, rng, gaps=0.15).y for length in (steps, steps // 3, 1)]


@pytest.mark.parametrize(("noise", "p"), [("full", 2), ("correlated", 2), ("independent", 8)])
def test_one_iteration_is_the_regression_under_the_posterior(noise, p):
    case = random_case(0, p=p, noise=noise, steps=12)
    oracle, n, m, moments = Oracle(case, exact=False), 3, 3 + p, []
    for t in range(12):
        x, one = oracle.maps["state"][t], np.eye(oracle.maps["state"][t].shape[1])[-1:]
        moved = case.A @ x + case.b[:, None] * one + oracle.maps["process_noise"][t]
        mean, cov = oracle.moments(np.concatenate([moved, oracle.maps["observation"][t], x, one]), 12)
        moments.append(cov + np.outer(mean, mean))

    def regressed(rows, steps):
        M = np.mean(moments[:steps], 0)
        weights = M[rows, m:] @ np.linalg.inv(M[m:, m:])
        return weights, M[rows, rows] - weights @ M[m:, rows]

    joint = noise == "correlated"
    found = ka.em(
        case.model(), case.y, [name for name in ALL if joint or name != "cross_cov"] + ["prior"], max_iter=1, tol=0
    ).params
    (state, Q), (cells, R) = regressed(slice(n), 12 if joint else 11), regressed(slice(n, m), 12)
    assert_close(np.c_[found["transition"], found["state_offset"], found["process_cov"]], np.c_[state, Q])
    assert_close(np.c_[found["observation"], found["obs_offset"], found["obs_cov"]], np.c_[cells, R])
    assert_close(
        np.c_[found["prior_mean"], found["prior_cov"]], np.c_[oracle.smoothed()[0][0], oracle.smoothed()[1][0]]
    )


MASK = np.array([[1, 0], [1, 1]], bool)
BANDED = np.abs(np.subtract.outer(range(3), range(3))) < 2


@pytest.mark.parametrize(
    ("noise", "prior", "learn", "structure"),
    [
        ("full", "flat", ["process_cov", "obs_cov"], {}),
        ("full", "known", ["transition", "obs_cov"], {"obs_cov": "diagonal", "transition": MASK}),
        ("full", "known", ["obs_offset", "obs_cov", "process_cov"], {"obs_cov": BANDED, "process_cov": "scalar"}),
        ("independent", "partly flat", ["observation", "prior_mean"], {"observation": np.eye(3, 2) == 0}),
        ("correlated", "known", ["transition", "obs_cov"], {}),
        ("correlated", "known", ["cross_cov", "state_offset"], {}),
        ("full", "known", ["state_input", "obs_input", "obs_offset"], {}),
    ],
)
def test_it_climbs_to_where_the_score_of_what_it_learns_is_zero(noise, prior, learn, structure):
    (model, y), u = problem(noise, prior, 3000), None
    if "obs_input" in learn:
        model = model.replace(state_input=np.zeros((2, 1)), obs_input=np.zeros((3, 1)))
        u = [3 + np.random.default_rng(1).standard_normal(len(own)) for own in y]
    fit = ka.em(model, y, learn, structure, max_iter=3000, tol=1e-14, u=u)
    assert fit.converged
    assert (np.diff(np.r_[fit.history, fit.loglike]) >= 0).all()
    assert_close(fit.loglike, ka.loglike(fit.model, y, u=u).sum())
    gradient = ka.score(fit.model, y, u=u)
    for name in learn:
        slopes, kind = gradient[name].sum(0) * fit.stderr[name], structure.get(name)
        assert np.abs(slopes.trace() if isinstance(kind, str) and kind == "scalar" else slopes).max() < 0.02
        if isinstance(kind, np.ndarray):
            np.testing.assert_array_equal(fit.params[name][~kind], getattr(model, name)[~kind])
    assert all(np.array_equal(getattr(fit.model, name), getattr(model, name)) for name in ALL if name not in learn)


def test_the_nile_with_a_large_mean(tmp_path):
    fit = ka.em(local_level(), FLOWS + 1e9, ("process_cov", "obs_cov"), tol=1e-12)
    assert np.ravel(list(fit.params.values())) == pytest.approx([1469.176, 15098.52], rel=1e-3)
    assert len(fit.history) < 100  # plain EM takes hundreds
    ka.save(tmp_path / "fit", fit)
    loaded = ka.load(tmp_path / "fit")
    assert np.ravel(list(loaded.stderr.values())) == pytest.approx([1280.4, 3145.5], rel=1e-2)
    np.testing.assert_array_equal(loaded.history, fit.history)


def test_a_large_mean_costs_the_regression_nothing():
    y, start = FLOWS.to_numpy(), local_level(transition=0.5, process_cov=1e3, obs_cov=1e4)
    near, far = (
        ka.em(
            start.replace(state_offset=(900 + shift) / 2), y + shift, ["transition", "state_offset"], max_iter=2, tol=0
        )
        for shift in (0, 1e10)
    )
    assert_close(far.params["transition"], near.params["transition"], 1e-6)


def test_tol_zero_runs_every_iteration_and_running_out_warns():
    model, y = problem()
    fit = ka.em(model, y, max_iter=7, tol=0)
    assert (len(fit.history), fit.converged) == (7, False)
    assert_close(fit.history[0], ka.loglike(model, y).sum())
    with pytest.warns(ka.ConvergenceWarning, match="still rising"):
        ka.em(model, y, max_iter=2)
    with pytest.warns(ka.ConvergenceWarning):
        assert not ka.em(local_level(), np.ones(20), ("process_cov", "obs_cov"), max_iter=300).converged


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_subspace_starts_em_near_the_truth(gaps):
    model, rng = problem("independent")[0].replace(obs_offset=[1e6, 0, 0]), np.random.default_rng(0)
    y = ka.simulate(model, 3000, rng=rng)[1]
    y[rng.random(y.shape) < gaps] = np.nan
    start = ka.subspace(y, states=2)
    assert_close(
        np.sort_complex(np.linalg.eigvals(start.transition)), np.sort_complex(np.linalg.eigvals(model.transition)), 0.1
    )
    assert ka.em(start, y, [*ALL[:4], "obs_offset", "prior_mean"], max_iter=30, tol=0).loglike > ka.loglike(model, y)
    assert_close(ka.subspace(y * [1e9, 1, 1e-9], 2).transition ** 2, start.transition**2, 1e-6)


@pytest.mark.parametrize(("noise", "prior"), [("full", "known"), ("correlated", "flat"), ("exact", "partly flat")])
@pytest.mark.parametrize("chunks", [(1, 100, 3), (2, (1, 2, 57, 40), 3)])
def test_dask_takes_the_same_steps(noise, prior, chunks):
    model, y = problem(noise, prior)
    y, learn = y[0].reshape(3, 100, 3), ALL[:3] + ["state_offset"] * (noise == "full") + ["prior"] * (prior == "known")
    with dask.config.set(scheduler="synchronous"):
        chunked, whole = (
            kd.em(model, da.from_array(y, chunks), learn, max_iter=4, tol=0),
            ka.em(model, y, learn, max_iter=4, tol=0),
        )
    assert_close(chunked.history, whole.history)
    for name, value in whole.params.items():
        assert_close(chunked.params[name], value, 1e-7)
    assert chunked.bic == pytest.approx(whole.bic)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ka.em(local_level(), FLOWS, ["Q"]), "each of learn must be one of"),
        (lambda: ka.em(local_level(), FLOWS, "prior"), "flat prior"),
        (lambda: ka.em(local_level(), FLOWS, "obs_input"), "one to start from"),
        (lambda: ka.em(local_level(), FLOWS, "obs_cov", {"process_cov": "scalar"}), "all that structure does"),
        (lambda: ka.em(local_level(), FLOWS, "obs_cov", {"obs_cov": np.ones(3)}), "symmetric mask of shape"),
        (lambda: ka.em(local_level(obs_cov=np.arange(1, 101)), FLOWS, "observation"), "obs_cov varies"),
        (lambda: ka.em(local_level(), [np.nan] * 5), "no observations"),
        (lambda: ka.em(local_level(process_cov=0, obs_cov=0), FLOWS), "rules out the data"),
        (lambda: ka.subspace(FLOWS[:9], 4), "too short for 4 states"),
        (lambda: ka.subspace(np.c_[FLOWS, np.ones(100)], 2), "output 1 of y is constant"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
