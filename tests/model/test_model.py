import copy
import pickle

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import Oracle, assert_close, assert_moments, moments_of
from tests.support.problems import Case, local_level, random_case

PLANE = {"transition": np.eye(2), "observation": np.eye(2), "process_cov": 1, "obs_cov": 1}


def plane(**changes):
    return ka.Model(**PLANE | changes)


def test_shorthands_expand():
    model = ka.Model(transition=np.eye(2), observation=[1, 0], process_cov=[2, 3], obs_cov=[4, 5, 6], state_offset=7)
    assert model.observation.tolist() == [[1, 0]]
    assert model.process_cov.tolist() == [[2, 0], [0, 3]]
    assert model.obs_cov.tolist() == [[[4]], [[5]], [[6]]]
    assert model.state_offset.tolist() == [7, 7]
    assert plane(obs_cov=2).obs_cov.tolist() == [[2, 0], [0, 2]]
    assert (model.cross_cov, model.prior, model.n_states, model.n_outputs) == (None, "diffuse", 2, 1)


def test_a_model_is_immutable_and_owns_its_arrays():
    A = np.eye(2)
    model = plane(transition=A)
    A[0, 0] = 9
    assert model.transition[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        model.transition[0, 0] = 2
    with pytest.raises(AttributeError, match="replace"):
        model.obs_cov = 2
    assert model.replace(obs_cov=3).obs_cov[0, 0] == 3
    assert model.obs_cov[0, 0] == 1
    with pytest.raises(TypeError, match="no argument 'R'"):
        model.replace(R=1)


def test_models_and_estimates_pickle():
    case = random_case(0, prior="partly flat")
    model = case.model(states=("a", "b", "c"))
    expected = ka.smooth(model, case.y)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_moments(ka.smooth(twin, case.y), moments_of(expected), 0)
    assert pickle.loads(pickle.dumps(expected)).to_frame().equals(expected.to_frame())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.ones((2, 3))}, r"transition has shape \(2, 3\)"),
        ({"observation": np.ones((2, 3))}, r"observation has shape \(2, 3\), but the model has 2 outputs and 2 states"),
        ({"obs_cov": np.eye(3)}, r"obs_cov has shape \(3, 3\)"),
        ({"process_cov": None}, "process_cov is required"),
        ({"transition": np.zeros((0, 0))}, "at least one state"),
        ({"transition": np.ones((1, 1, 1, 2, 2))}, "at most two leading axes"),
        ({"transition": [[1, 2], [3]]}, "transition is not a rectangular array"),
        ({"obs_cov": "1"}, "obs_cov must hold numbers"),
        ({"transition": [[1, np.nan], [0, 1]]}, r"transition\[0, 1\] is nan"),
        ({"obs_cov": np.inf}, r"obs_cov\[0, 0\] is inf"),
        ({"process_cov": [[1, 0.5], [0, 1]]}, "process_cov is not symmetric"),
        ({"process_cov": [[1e-30, 5e-31], [0, 1e-30]]}, "process_cov is not symmetric"),
        ({"obs_cov": [[1, 1.3], [1.3, 1]]}, "obs_cov is not positive semidefinite: its smallest eigenvalue is -0.3"),
        ({"obs_cov": [1e20, -1e-20]}, "obs_cov is not positive semidefinite"),
        ({"obs_cov": [[0, 1e-20], [1e-20, 1]]}, "obs_cov is not positive semidefinite"),
        ({"obs_cov": np.eye(2) * np.array([1, 1, -1])[:, None, None]}, r"obs_cov\[2\] is not positive"),
        ({"cross_cov": 2 * np.eye(2)}, "cross_cov is too large"),
        ({"state_input": np.ones((2, 1)), "obs_input": np.ones((2, 3))}, "obs_input has shape"),
        ({"transition": np.ones((3, 1, 2, 2)), "obs_offset": np.ones((4, 1, 2))}, "4 series, but transition is for 3"),
        ({"prior": "flat"}, "prior must be"),
        ({"prior": "stationary"}, "eigenvalue of modulus 1"),
        ({"prior": "stationary", "transition": np.arange(12).reshape(3, 2, 2) / 99}, "constant transition"),
        ({"prior": ka.Gaussian([0, 0, 0], 1)}, r"prior's mean has shape \(3,\)"),
        ({"prior": ka.Gaussian(0, [[1, 2], [2, 1]])}, "prior's cov is not positive"),
        ({"prior": ka.Gaussian(0, [1, np.inf])}, "marked diffuse"),
        ({"states": ("a",)}, "1 label, but the model has 2 states"),
        ({"states": ("a", "a")}, "distinct"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        plane(**changes)


def test_rounding_in_a_covariance_is_forgiven_at_its_own_precision():
    root = np.random.default_rng(0).standard_normal((2, 1))
    for dtype in (np.float64, np.float32):
        model = plane(process_cov=root.astype(dtype) @ root.astype(dtype).T).replace(obs_cov=2)
        assert_close(
            ka.loglike(model, [[1, 2], [3, 4]]),
            ka.loglike(model.replace(process_cov=root @ root.T), [[1, 2], [3, 4]]),
            1e-6,
        )


def test_the_entries_of_flat_states_are_ignored():
    y = np.array([[1.0, 2], [2, 1]])
    noisy = ka.Gaussian([np.nan, 1], [[np.inf, 7], [7, 2]], diffuse=[True, False])
    clean = ka.Gaussian([0, 1], [0, 2], diffuse=[True, False])
    assert_moments(ka.smooth(plane(prior=noisy), y), moments_of(ka.smooth(plane(prior=clean), y)), 0)


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-12, 1, 1e12])])
def test_a_stationary_prior_stays_as_it_is(units):
    case = random_case(1)
    A = 0.9 * case.A / np.abs(np.linalg.eigvals(case.A)).max()
    scaled = Case(A * units[:, None] / units, case.C / units, case.Q * np.outer(units, units), case.R, b=case.b * units)
    estimate = ka.predict(scaled.model(prior="stationary"), np.full((4, 2), np.nan))
    assert_close(estimate.mean / units, np.tile(np.linalg.solve(np.eye(3) - A, case.b), (4, 1)))
    cov = np.linalg.solve(np.eye(9) - np.kron(A, A), case.Q.ravel()).reshape(3, 3)
    assert_close(estimate.cov / np.outer(units, units), np.tile(cov, (4, 1, 1)))


def test_state_side_stacks_may_be_one_step_short():
    case = random_case(2, varying=True)
    short = case.model(transition=case.A[:-1], process_cov=case.Q[:-1], cross_cov=case.S[:-1], state_offset=case.b[:-1])
    for precision in ("auto", "careful"):
        assert_moments(ka.smooth(short, case.y, precision=precision), Oracle(case).smoothed())


def test_a_stack_of_another_length_gives_both_lengths():
    with pytest.raises(ValueError, match="obs_cov has 4 steps, but y has 5 steps"):
        ka.filter(local_level(obs_cov=np.ones(4)), np.ones(5))
    with pytest.raises(
        ValueError, match="obs_cov has 5 steps, but y has 5 steps and the forecast 2 more, so it needs 7"
    ):
        ka.forecast(local_level(obs_cov=np.ones(5)), np.ones(5), 2)


def test_a_broadcast_stack_is_not_copied_but_its_length_counts():
    model = local_level(transition=np.broadcast_to(0.5, (10**12, 1, 1)))
    with pytest.raises(ValueError, match="transition has 1000000000000 steps"):
        ka.filter(model, [1.0])


def test_nan_in_a_coefficient_matters_only_where_it_is_used():
    case = random_case(3, varying=True)
    case.y[2], case.y[4] = np.nan, [np.nan, 1.0]
    A, C, R = case.A.copy(), case.C.copy(), case.R.copy()
    A[-1] = C[2] = C[4, 0] = R[4, 0] = R[4, :, 0] = np.nan
    model = case.model(transition=A, observation=C, obs_cov=R)
    assert_moments(ka.smooth(model, case.y), Oracle(case).smoothed())
    assert np.isnan(ka.innovations(model, case.y).var[2]).all()
    with pytest.raises(ValueError, match="observation is NaN or infinite at step 2"):
        ka.impute(model, case.y)
    with pytest.raises(ValueError, match="observation is NaN or infinite at step 2"):
        ka.loglike(model, np.nan_to_num(case.y))
    A[3] = np.nan
    with pytest.raises(ValueError, match="transition is NaN or infinite at step 3"):
        ka.loglike(model.replace(transition=A), case.y)


def test_inputs_act_as_offsets():
    case, rng = random_case(4), np.random.default_rng(0)
    B, D, u = rng.standard_normal((3, 2)), rng.standard_normal((7, 2, 2)), rng.standard_normal((7, 2))
    model = case.model(state_input=B, obs_input=D)
    case.b, case.d = case.b + u @ B.T, case.d + np.einsum("tij,tj->ti", D, u)
    oracle = Oracle(case)
    for of in ("state", "signal"):
        assert_moments(ka.smooth(model, case.y, u=u, of=of), oracle.smoothed(of))
    assert_moments(ka.forecast(model, case.y[:5], 2, u=u), oracle.stacked([(5, 5), (6, 5)], "observation"))


def test_series_of_different_lengths_bring_inputs_of_those_lengths():
    model, y, u = local_level(state_input=1, obs_input=2), [[1.0, 2, 3, 4], [2.0, 1]], [[1.0, 0, 2, 1], [3.0, 1]]
    assert_close(ka.smooth(model, y, u=u).mean[1, :2], ka.smooth(model, y[1], u=u[1]).mean)
    with pytest.raises(ValueError, match="u is NaN or infinite at series 1, step 1"):
        ka.smooth(model, y, u=[u[0], np.ones(1)])


def test_bad_inputs_are_named():
    model, y = local_level(obs_input=1.0), [1.0, np.nan, 3]
    for u, message in ((None, "needs u"), ([1, 2], "u has 2 steps"), (np.ones((3, 2)), "u has 2 columns"),
                       ([1, 2, np.nan], "u is NaN or infinite at step 2")):  # fmt: skip
        with pytest.raises(ValueError, match=message):
            ka.filter(model, y, u=u)
    assert ka.loglike(model, y, u=[1, np.nan, 3]) == ka.loglike(model, y, u=[1, 0, 3])
    with pytest.raises(ValueError, match="no state_input"):
        ka.filter(local_level(), y, u=y)
