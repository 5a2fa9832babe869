from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import local_level

LINEAR = local_level(transition=0.8, prior=ka.Gaussian(0.5, 1))
Y = np.array([0.3, -1, np.nan, 2, 1.5, 0.1])


def on_grid(grid, log=False, **changes):
    density = stats.norm.logpdf if log else stats.norm.pdf
    functions = {
        "transition": lambda after, x: density(after, 0.8 * x, 0.5**0.5),
        "likelihood": lambda y, x: density(y, x, 2**0.5),
        "prior": lambda x: density(x, 0.5),
    }
    return ka.GridModel(grid, log=log, **functions | changes)


def chain(seed, size, steps):
    """A model on the points 0, 1, ..., whose rows say which line of a table is their likelihood."""
    rng = np.random.default_rng(seed)
    moves, table = rng.dirichlet(np.ones(size), size + 1), rng.random((steps, size))
    model = ka.GridModel(
        np.arange(size),
        transition=lambda after, x: moves[x.astype(int), after.astype(int)],
        likelihood=lambda y, x: table[y.astype(int), x.astype(int)],
        prior=lambda x: moves[-1],
        bounded=True,
    )
    paths = np.array(list(product(range(size), repeat=steps)))
    chances = moves[-1, paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(1)
    return model, paths, chances[:, None] * np.insert(table[np.arange(steps), paths], 0, 1, 1).cumprod(1)


@given(st.integers(0, 10**6), st.integers(2, 11), st.integers(1, 4))
def test_against_all_paths(seed, size, steps):
    (model, paths, joint), y = chain(seed, size, steps), np.arange(steps)
    assert_close(ka.loglike(model, y, per_step=True), np.diff(np.log(joint.sum(0))))
    for verb, rows in [(ka.predict, y), (ka.filter, y + 1), (ka.smooth, 0 * y - 1)]:
        expected = np.einsum("kt,ktg->tg", (joint / joint.sum(0))[:, rows], np.eye(size)[paths])
        assert_close(verb(model, y).probabilities, expected)
    assert_close(ka.viterbi(model, y)[:, 0], paths[joint[:, -1].argmax()])


def test_draws_follow_the_law_of_paths():
    model, _, joint = chain(1, 3, 3)
    draws = ka.sample(model, np.arange(3), 5000, rng=0)[..., 0].astype(int)
    counts = np.bincount(draws @ [9, 3, 1], minlength=27)
    assert stats.chisquare(counts, 5000 * joint[:, -1] / joint[:, -1].sum()).pvalue > 0.01


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("points", [67, 300])
def test_it_reaches_the_kalman_answer(log, points):
    model = on_grid(np.linspace(-9, 9, points), log)
    assert_close(ka.loglike(model, Y), ka.loglike(LINEAR, Y))
    for verb in (ka.predict, ka.filter, ka.smooth):
        assert_moments(verb(model, Y), moments_of(verb(LINEAR, Y)))
    assert_moments(ka.forecast(model, Y, 3, of="state"), moments_of(ka.forecast(LINEAR, Y, 3, of="state")))
    assert np.abs(ka.viterbi(model, Y) - ka.viterbi(LINEAR, Y)).max() < 18 / points


def test_errors_fall_as_an_uneven_grid_is_refined():
    exact, errors = ka.smooth(LINEAR, Y), []
    for points in (25, 100, 400):
        found = ka.smooth(on_grid(np.sinh(np.linspace(-2.9, 2.9, points))), Y)
        errors.append(np.abs(np.subtract(found.interval(), exact.interval())).max())
    assert errors[0] > 8 * errors[1] > 64 * errors[2]
    assert_close(found.density[2], stats.norm.pdf(found.grid, exact.mean[2], exact.std[2]), 1e-4)


def test_two_states_and_two_columns():
    A = np.array([[0.5, 0.2], [-0.3, 0.4]])
    linear = ka.Model(transition=A, observation=np.eye(2), process_cov=1, obs_cov=1, prior=ka.Gaussian([0, 0], 1))
    model = ka.GridModel(
        (np.linspace(-8, 8, 31), np.linspace(-8, 8, 29)),
        transition=lambda after, x: -((after - x @ A.T) ** 2).sum(-1) / 2,
        likelihood=lambda y, x: np.nansum(stats.norm.logpdf(y, x), -1),
        prior=lambda x: -(x**2).sum(-1) / 2,
        log=True,
        states=["a", "b"],
    )
    y = pd.DataFrame({"p": Y, "q": Y[::-1]})
    assert_moments(ka.smooth(model, y), moments_of(ka.smooth(linear, y)))
    assert (
        np.abs(ka.smooth(model, y).interval()[0] - ka.smooth(linear, y).interval()[0]).max() < 16 / 28 / 4
    )  # of a cell
    assert_close(ka.loglike(model, y), ka.loglike(linear, y))


def test_intervals_are_the_posteriors_own():
    model = on_grid(np.linspace(0.01, 29.99, 1500), prior=stats.expon.pdf, bounded=True)
    assert_close(np.ravel(ka.filter(model, [np.nan]).interval(0.9)), stats.expon.ppf([0.05, 0.95]), 1e-4)


@pytest.mark.slow
def test_a_million_steps():
    y = ka.simulate(LINEAR, 10**6, rng=1)[1]
    model = on_grid(np.linspace(-10, 10, 40), likelihood=lambda y, x: np.exp(-((y - x) ** 2) / 4) / (4 * np.pi) ** 0.5)
    found, exact = ka.smooth(model, y, cov=None), ka.smooth(LINEAR, y)
    assert_close(found.loglike, exact.loglike)
    assert_close(found.mean, exact.mean, 1e-7)


def test_many_series_and_no_rows():
    model = on_grid(np.linspace(-9, 9, 50))
    y = np.stack([Y, -Y])[..., None]
    assert_moments(ka.smooth(model, y, threads=2), moments_of(ka.smooth(LINEAR, y)))
    assert_close(ka.viterbi(model, [Y, Y[:4]])[1, :4], ka.viterbi(model, Y[:4]))
    assert ka.sample(model, y, (4, 3), rng=0).shape == (4, 3, 2, 6, 1)
    assert ka.smooth(model, Y[:0]).mean.shape == ka.viterbi(model, Y[:0]).shape == (0, 1)


@pytest.mark.parametrize("verb", [ka.loglike, ka.filter, ka.smooth, ka.sample, ka.viterbi])
def test_mass_at_the_edge_warns(verb):
    with pytest.warns(UserWarning, match="piles up at the edge"):
        verb(on_grid(np.linspace(-5, 5, 50)), [0, 1, 20, 20])


def test_an_outlier_needs_logarithms():
    grid, y = np.linspace(-9, 9, 50), [0, 100]
    with pytest.raises(ValueError, match=r"step 1 has no probability.*log=True"):
        ka.filter(on_grid(grid), y)
    assert np.isfinite(ka.loglike(on_grid(grid, log=True, bounded=True), y))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": [0, 2, 1]}, "must increase"),
        ({"grid": [0]}, "at least 2"),
        ({"transition": lambda after, x: after - x}, "transition is -1.0 at x=1.0, next=0.0.*not negative"),
        ({"transition": lambda after, x: 0 * x}, "transition is zero all over"),
        ({"prior": lambda x: np.ones(2)}, r"prior must return .* shape \(1, 3\)"),
        ({"likelihood": lambda y, x: y * x}, "likelihood is -1.0 at y=-1.0, x=1.0"),
        ({"likelihood": lambda y, x: np.nan}, "likelihood is nan"),
        ({"likelihood": 3}, "must be a function"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ValueError, match=message):
        ka.filter(on_grid(**{"grid": [0.0, 1, 2]} | changes), Y)
