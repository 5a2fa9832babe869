"""Series in vector lanes, with shared gains, and on several threads give what each gives alone."""

import multiprocessing
import pickle
import sys

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import PRIORS, local_level, random_case

VERBS = {
    "predict": ka.predict,
    "filter": ka.filter,
    "smooth": ka.smooth,
    "impute": ka.impute,
    "forecast": lambda model, y, **options: ka.forecast(model, y[..., :-3, :], 3, **options),
}


def tame(case, seed, steps=40, gaps=0.2):
    case.A = case.A / 2
    return case.observed(steps, np.random.default_rng(seed), gaps)


def together(cases):
    def stack(name, own):
        array = np.array([getattr(case, name) for case in cases])
        return array[:, None] if array.ndim == own + 1 else array

    return ka.Model(
        transition=stack("A", 2), observation=stack("C", 2), process_cov=stack("Q", 2), obs_cov=stack("R", 2),
        cross_cov=stack("S", 2), state_offset=stack("b", 1), obs_offset=stack("d", 1),
        prior=ka.Gaussian(*([getattr(case, name) for case in cases] for name in ("mean", "cov", "flat"))),
    )  # fmt: skip


def assert_same_as_alone(model, models, y):
    assert_close(ka.loglike(model, y), [ka.loglike(own, series) for own, series in zip(models, y, strict=True)])
    for verb in VERBS.values():
        alone = [verb(own, series) for own, series in zip(models, y, strict=True)]
        for cov in ("full", "diag", None):
            estimate = verb(model, y, cov=cov)
            assert_close(estimate.loglike, [each.loglike for each in alone])
            for i, each in enumerate(alone):
                own = ka.Moments(
                    *(None if part is None else part[i] for part in (estimate.mean, estimate.cov, estimate.var))
                )
                assert_moments(own, moments_of(each))


@pytest.mark.parametrize(("noise", "varying"), [("correlated", False), ("independent", True), ("exact", False)])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (3, 1), (4, 1), (1, 2), (2, 2), (3, 2), (4, 2), (6, 3)])
def test_series_with_their_own_coefficients_priors_and_gaps(n, p, noise, varying):
    cases = [tame(random_case(i, n, p, 40, noise, PRIORS[i % 4], varying), i) for i in range(11)]
    cases[2].blanked(slice(9)), cases[6].blanked(slice(30))
    cases[4].cov = cases[4].cov * 1e12  # this one needs the careful path
    assert_same_as_alone(together(cases), [case.model() for case in cases], np.array([case.y for case in cases]))


@pytest.mark.parametrize(("prior", "varying"), [("known", False), ("flat", False), ("partly flat", True)])
@pytest.mark.parametrize(
    ("n", "p", "noise"), [(2, 1, "full"), (4, 2, "correlated"), (13, 3, "correlated"), (2, 7, "full")]
)
def test_series_with_the_same_gaps_share_their_covariances(n, p, noise, prior, varying):
    case = tame(random_case(0, n, p, 40, noise, prior, varying), 0)
    y = case.y + np.random.default_rng(1).standard_normal((10, *case.y.shape))
    assert_same_as_alone(case.model(), [case.model()] * 10, y)
    estimate = ka.smooth(case.model(), y, lag_one=True)
    for shared in (estimate.cov, estimate.lag_one_cov, pickle.loads(pickle.dumps(estimate)).cov):
        assert shared.strides[0] == 0
        assert not shared.flags.writeable
    y[7, 39] = np.where(np.isnan(y[7, 39]), 0, np.nan)
    assert ka.smooth(case.model(), y).cov.strides[0] != 0


def test_shared_gains_allow_each_series_its_own_mean_and_inputs():
    rng = np.random.default_rng(0)
    means, u, y = rng.standard_normal((9, 1)), rng.standard_normal((9, 30, 1)), rng.standard_normal((9, 30, 1))
    model = local_level(state_input=1, obs_input=2, prior=ka.Gaussian(means, 1))
    alone = [
        ka.smooth(model.replace(prior=ka.Gaussian(m, 1)), *pair[:1], u=pair[1]).mean
        for m, *pair in zip(means, y, u, strict=True)
    ]
    assert_close(ka.smooth(model, y, u=u).mean, alone)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("count", [5, 203])
def test_no_bit_depends_on_the_number_of_threads(gaps, count):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((count, 50, 2)) < gaps, np.nan, rng.standard_normal((count, 50, 2)))
    model, ragged = random_case(0, prior="flat").model(), [series[: rng.integers(50)] for series in y]
    for threads in (2, 3, 7):
        assert_moments(ka.smooth(model, y, threads=threads), moments_of(ka.smooth(model, y, threads=1)), 0)
        np.testing.assert_array_equal(ka.loglike(model, ragged, threads=threads), ka.loglike(model, ragged, threads=1))
    assert_close(ka.loglike(model, ragged), [ka.loglike(model, series) for series in ragged])


@pytest.mark.parametrize("threads", [1, 4])
def test_an_error_names_the_first_bad_series(threads):
    y = np.zeros((300, 20, 1))
    y[131, 7] = y[250, 2] = np.inf
    for verb in (ka.loglike, ka.smooth):
        with pytest.raises(ValueError, match="infinite at series 131, step 7"):
            verb(local_level(), y, threads=threads)


def loglikes(seed):
    return ka.loglike(local_level(), np.random.default_rng(seed).standard_normal((100, 30, 1)), threads=2)


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only there")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_work_after_a_fork():
    expected, context = loglikes(0), multiprocessing.get_context("fork")
    child = context.Process(target=lambda: np.testing.assert_array_equal(loglikes(0), expected))
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_other_libraries_tables_and_memory_maps_are_read(tmp_path):
    polars, pyarrow, xarray = map(pytest.importorskip, ("polars", "pyarrow", "xarray"))
    columns = {"a": [1.0, None, 3], "b": [2, 1, None]}
    y = np.array([[1, 2], [np.nan, 1], [3, np.nan]])
    np.save(tmp_path / "y.npy", y)
    mapped, model = np.load(tmp_path / "y.npy", mmap_mode="r"), random_case(0).model()
    for given in (polars.DataFrame(columns), pyarrow.table(columns), xarray.DataArray(y), mapped):
        assert_moments(ka.smooth(model, given), moments_of(ka.smooth(model, y)), 0)
    for given in (polars.Series(columns["a"]), pyarrow.array(columns["a"]), pyarrow.chunked_array([[1], [None, 3]])):
        assert ka.loglike(local_level(), given) == ka.loglike(local_level(), y[:, 0])
    for table in (polars.DataFrame(columns), pyarrow.table(columns)):
        assert list(ka.filter(local_level(), table).to_frame().index.levels[0]) == ["a", "b"]
    assert np.shares_memory(ka.filter(model, mapped)._origin.data.cells, mapped)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("prior", ["known", "stationary", "flat", "partly flat"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (4, 2), (2, 3), (7, 4)])
def test_the_score_in_lanes(n, p, prior, shared):
    case, rng = tame(random_case(2, n, p, 30, "full", prior), 0, 30), np.random.default_rng(0)
    model = case.model(prior="stationary") if prior == "stationary" else case.model()
    y = case.y + rng.standard_normal((53, 30, p))
    y = y if shared else [np.where(rng.random((30, p)) < 0.1, np.nan, own)[: rng.integers(20, 31)] for own in y]
    found = ka.score(model, y)
    assert "lanes:" in ka.explain(ka.score, model, y) or ka.vector_path() == "plain"
    for name, expected in ka.score(model, y, precision="careful").items():
        assert_close(found[name], expected)
        assert_close(found[name][7], ka.score(model, y[7])[name])


@pytest.mark.parametrize("steps", [6, 40])
@pytest.mark.parametrize(
    "model",
    [
        local_level(),
        ka.Model(
            transition=[[1, 1], [0, 1]], observation=[[1, 0], [0.3, 0]], process_cov=0.1, obs_cov=[[2, 1], [1, 2]]
        ),
        ka.Model(transition=np.eye(4) + 0.1 * np.eye(4, k=2), observation=np.eye(2, 4), process_cov=1, obs_cov=1),
    ],
)
def test_a_flat_opening_in_lanes(model, steps):
    y = 1e3 + np.random.default_rng(0).standard_normal((16, steps, model.n_outputs))
    y[3, 0] = y[4, 1] = y[5, :2, 0] = np.nan
    for verb in (ka.predict, ka.filter, ka.smooth):
        assert_moments(verb(model, y), moments_of(verb(model, y, precision="careful")))
        assert ka.explain(verb, model, y).startswith(f"lanes: {16 * steps} steps") or ka.vector_path() == "plain"
