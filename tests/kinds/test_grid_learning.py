"""Turin's 7.6.1, and the verbs of a GridModel that go with it: against the linear model, and all paths of a chain."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm, poisson

import kalmanac as ka
from tests.support.oracle import assert_close

LINEAR = ka.Model(transition=0.7, observation=1, process_cov=1, obs_cov=0.5, prior=ka.Gaussian(0, 2))
Y = np.where(np.arange(60) % 7 == 3, np.nan, ka.simulate(LINEAR, 60, rng=0)[1][:, 0])


def grid(a=0.7, r=0.5, points=61, outcomes=None):
    return ka.GridModel(
        np.linspace(-10, 10, points),
        transition=lambda to, x: -((to - a * x) ** 2) / 2,
        likelihood=lambda y, x: -((y - x) ** 2) / (2 * r) - np.log(2 * np.pi * r) / 2,
        prior=lambda x: -(x**2) / 4,
        log=True,
        outcomes=outcomes,
    )


def test_the_backward_pass_and_the_pairs():
    model, y = grid(), np.stack([Y, -Y[::-1]])[..., None]
    found, expected, x = ka.backward(model, y), ka.backward(LINEAR, y), model.grid[20:41]
    logs = expected.log_scale[..., None] + expected.vector * x - expected.matrix[..., 0] * x**2 / 2
    assert_close(np.log(found.likelihood[..., 20:41]) + found.log_scale[..., None], logs)
    assert_close(ka.smooth(model, y, lag_one=True).lag_one_cov, ka.smooth(LINEAR, y, lag_one=True).lag_one_cov)


def test_pairs_on_two_axes():
    A, axis = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.linspace(-7, 7, 29)
    model = ka.GridModel(
        (axis, axis),
        transition=lambda to, x: -((to - x @ A.T) ** 2).sum(-1) / 2,
        likelihood=lambda y, x: -((y - x[..., 0]) ** 2) / 2,
        prior=lambda x: -(x**2).sum(-1) / 2,
        log=True,
    )
    linear = ka.Model(transition=A, observation=[1, 0], process_cov=1, obs_cov=1, prior=ka.Gaussian(0, 1))
    assert_close(
        ka.smooth(model, Y[:6], lag_one=True).lag_one_cov, ka.smooth(linear, Y[:6], lag_one=True).lag_one_cov, 1e-6
    )


def test_observations_are_forecast_and_simulated():
    model = grid(outcomes=np.linspace(-13, 13, 261))
    for found, expected in [
        (ka.forecast(model, Y, 3), ka.forecast(LINEAR, Y, 3)),
        (ka.predict(model, Y, of="observation"), ka.predict(LINEAR, Y, of="observation")),
    ]:
        assert_close(found.mean, expected.mean)
        assert_close(found.cov, expected.cov)
        assert_close(found.interval(), expected.interval(), 1e-3)
    rows = ka.simulate(model, 3, 5000, rng=0)[1][..., 0]
    assert_close(np.cov(rows.T)[0], ka.autocovariance(LINEAR, 2, 3)[0, :, 0, 0], 0.05)
    with pytest.warns(UserWarning, match="widen the outcomes"):
        ka.forecast(grid(outcomes=np.linspace(-2, 2, 41)), Y, 1)
    with pytest.raises(TypeError, match="outcomes="):
        ka.simulate(grid(), 3)


def chain(rates=(1.0, 6.0), stay=0.8):
    return ka.GridModel(
        [0, 1],
        transition=lambda to, x: np.where(to == x, stay, 1 - stay),
        likelihood=lambda y, x: poisson.pmf(y, np.where(x, rates[1], rates[0])),
        bounded=True,
        outcomes=np.arange(40),
    )


def test_counts_and_a_step_of_baum_and_welch():
    y = np.array([0, 2, 7, 5, 1, 8.0])
    paths = np.array([*itertools.product([0, 1], repeat=6)])
    weights = poisson.pmf(y, np.where(paths, 6, 1)).prod(1) * np.where(np.diff(paths), 0.2, 0.8).prod(1)
    weights, moves = weights / weights.sum(), np.zeros((2, 2))
    np.add.at(moves, (paths[:, :-1], paths[:, 1:]), weights[:, None])
    fit = ka.em(chain(), y, ["transition", "prior"], max_iter=1, tol=0)
    assert_close(fit.params["transition"], moves / moves.sum(1, keepdims=True))
    assert_close(fit.params["prior"][1], weights @ paths[:, 0])
    assert_close(fit.loglike, ka.loglike(fit.model, y))
    high = 0.2 + 0.6 * weights @ paths[:, -1]
    below = (1 - high) * poisson.cdf(np.arange(40), 1) + high * poisson.cdf(np.arange(40), 6)
    assert_close(np.ravel(ka.forecast(chain(), y, 1).interval(0.8)), np.searchsorted(below, [0.1, 0.9]))


def test_em_and_fit_learn_a_family():
    y = [Y, Y[:25]]
    parameters = {"a": ka.bounded(0.3, -1, 1), "r": ka.positive(1)}
    expected = ka.fit(ka.Family(lambda a, r: LINEAR.replace(transition=a, obs_cov=r), **parameters), y)
    family = ka.Family(grid, **parameters)
    for found in ka.fit(family, y), ka.em(family, y, tol=1e-11, max_iter=300):
        assert_close(found.loglike, expected.loglike, 1e-8)
        for name in parameters:
            assert_close([found.params[name], found.stderr[name]], [expected.params[name], expected.stderr[name]], 1e-3)
    assert (np.diff(found.history) >= 0).all()
    with pytest.raises(ValueError, match="not built by a Family"):
        ka.em(grid(), Y, "obs_cov")
    with pytest.raises(TypeError, match="Family of GridModels"):
        ka.em(ka.Family(lambda r: LINEAR.replace(obs_cov=r), r=ka.positive()), Y)


def test_a_coarse_grid_warns_where_it_is_wrong():
    with pytest.warns(AccuracyWarning := ka.AccuracyWarning, match="too coarse: at step 0 the state's"):
        assert abs(ka.loglike(grid(r=0.005), Y) - ka.loglike(LINEAR.replace(obs_cov=0.005), Y)) > 1
    slow = ka.GridModel(
        np.linspace(-9, 9, 37), transition=lambda to, x: norm.pdf(to, x, 0.2), likelihood=lambda y, x: norm.pdf(y, x, 2)
    )
    with pytest.warns(AccuracyWarning, match="the transition lies"):
        ka.filter(slow, Y[:3])
    assert abs(ka.loglike(grid(points=31), Y) - ka.loglike(LINEAR, Y)) < 1e-3  # and with no warning
