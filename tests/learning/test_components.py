import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov, toeplitz
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acovf

import kalmanac as ka
from kalmanac.components import arima, cycle, level, noise, regression, seasonal, trend
from tests.support.optima import FAMILIES, OUR_NAMES, random_params, simulated
from tests.support.oracle import assert_close

Y = np.random.default_rng(0).standard_normal(40).cumsum()


def test_an_arima_has_the_likelihood_of_its_differences():
    model = arima((2, 1, 1), (1, 1, 1, 4), ar=[0.5, -0.3], ma=0.4, seasonal_ar=0.6, seasonal_ma=-0.7, var=2).model()
    ar, ma = np.convolve([1, -0.5, 0.3], [1, 0, 0, 0, -0.6]), np.convolve([1, 0.4], [1, 0, 0, 0, -0.7])
    differences = np.diff(Y[4:] - Y[:-4])
    expected = multivariate_normal(cov=toeplitz(arma_acovf(ar, ma, 35, 2))).logpdf(differences)
    assert_close(ka.loglike(model, Y), expected - 5 / 2 * np.log(2 * np.pi))


@pytest.mark.parametrize("orders", [((2, 0, 1), None), ((0, 1, 1), (0, 1, 1, 4)), ((0, 1, 0), None)])
def test_the_innovation_form_is_the_same_process(orders):
    y = np.where(np.arange(40) % 9 == 4, np.nan, Y)
    observer, innovation = (
        ka.fit(seasonal(3, var=0) + arima(*orders, form=form), y) for form in ("observer", "innovation")
    )
    assert_close(innovation.loglike, observer.loglike)
    assert_close(innovation.forecast(3).var, observer.forecast(3).var, 1e-4)
    assert_close(innovation.components().mean[:, 0], observer.components().mean[:, 0], 1e-4)


def test_the_prediction_example_of_liptser_and_shiryaev():
    """Their (8.23) to (8.26): the error variance starts at 1 and moves by g / (1 + g)."""
    model = arima((2, 0, 1), ar=[-0.5, -0.5], ma=1, var=1, form="innovation").model()
    assert_close(ka.forecast(model, Y[:0], 1).var[0, 0], 2)
    assert_close(
        ka.predict(model, Y).var[:, 0],
        ka.predict(arima((2, 0, 1), ar=[-0.5, -0.5], ma=1, var=1).model(), Y).var[:, 0] - 1,
    )
    errors = ka.predict(model, Y).var[1:, 0]
    assert_close(errors, 1 / np.arange(1, 40))


def test_turins_first_order_example():
    """His (7.5.8) and (7.5.9)."""
    a, b, var = 0.8, -0.3, 2
    errors = ka.predict(arima((1, 0, 1), ar=a, ma=b, var=var, form="innovation").model(), Y).var[:, 0]
    assert_close(errors[0], var * (a + b) ** 2 / (1 - a**2))
    assert_close(errors[1:], var * b**2 * errors[:-1] / (errors[:-1] + var))


@pytest.mark.parametrize("name", ["level", "trend", "smooth trend", "monthly", "harmonic"])
def test_structural_models_have_statsmodels_likelihood(name):
    (family, peer), rng = FAMILIES[name], np.random.default_rng(0)
    params = random_params(family, rng)
    y = simulated(family, params, 80, rng)[:, 0]
    theirs = peer(y).loglike([params[OUR_NAMES[own]] for own in peer(y).param_names])
    assert_close(ka.loglike(family.model(params), y), theirs)


@pytest.mark.parametrize("period", [2, 5, 6])
def test_all_harmonics_of_a_fixed_pattern_are_its_dummies(period):
    forms = (level(0.1) + seasonal(period, harmonics, var=0) + noise(1) for harmonics in (None, period // 2))
    dummies, harmonics = (ka.smooth(form.model(), Y, of="signal") for form in forms)
    assert_close(harmonics.mean, dummies.mean)


def test_a_cycle_has_its_autocovariance():
    lags = np.arange(40)
    cov = toeplitz(2 / (1 - 0.81) * 0.9**lags * np.cos(2 * np.pi * lags / 7.5))
    assert_close(ka.loglike(cycle(7.5, 0.9, 2).model(), Y), multivariate_normal(cov=cov).logpdf(Y))


def test_a_fixed_regression_is_least_squares():
    X = np.c_[np.ones(40), np.arange(40)]
    fit, (weights, squares, *_) = ka.fit(regression(X) + noise(), Y), np.linalg.lstsq(X, Y, rcond=None)
    assert_close(ka.smooth(fit.model, Y).mean[0], weights)
    assert fit.params["noise_var"] == pytest.approx(squares[0] / 38, rel=1e-5)
    assert ka.fit(noise(), Y).params["noise_var"] == pytest.approx(np.mean(Y**2), rel=1e-5)


def test_names_stay_apart():
    family = sum(
        [
            trend(0, 1, damped=0.5),
            seasonal(2, var=1),
            seasonal(3, 1),
            seasonal(4, 1, name="year"),
            arima((1, 0, 0), name="rest"),
        ]
    )
    model = family.model({"seasonal_2_var": 1, "year_var": 2, "rest_ar": [0.5], "rest_var": 1})
    assert model.states == (
        "level",
        "slope",
        "seasonal",
        "seasonal_2_cos1",
        "seasonal_2_sin1",
        "year_cos1",
        "year_sin1",
        "rest",
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: level(-1), "var must be None"),
        (lambda: seasonal(52.18), "needs harmonics="),
        (lambda: seasonal(12, 7), "at most 6 harmonics"),
        (lambda: seasonal(1), "at least 2"),
        (lambda: trend(damped=1.5), "damped must be"),
        (lambda: cycle((8, 3)), "range of periods"),
        (lambda: arima((1, 0)), "order must be"),
        (lambda: arima((0, 1, 1), mean=True), "no mean"),
        (lambda: arima((1, 0, 0), ar=1.0), "not stationary"),
        (lambda: arima((1, 0, 0)).model({"ar": [1.5], "arima_var": 1}), "not stationary"),
        (lambda: level().model(), "lacks level_var"),
        (lambda: level().model({"level_var": 1, "noise_var": 1}), "no parameter 'noise_var'"),
        (lambda: level(1).model({"level_var": 2}), "fixed at 1"),
        (lambda: ka.positive(0), "above 0"),
        (lambda: ka.bounded(2, 0, 1), "between its finite bounds"),
        (lambda: ka.Family(print, q=1.0), "must come from"),
    ],
)
def test_a_bad_declaration_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("form", ["observer", "innovation"])
@pytest.mark.parametrize(
    ("ar", "ma"), [([0.5, 0.2], [0.4]), ([1.4, -0.401], [-0.9]), ([0, 0], [0]), ([0.5, 0], [-0.5])]
)
def test_the_prior_of_a_long_season_is_stationary(form, ar, ma):
    model = arima((2, 0, 1), (1, 0, 1, 30), ar=ar, ma=ma, seasonal_ar=0.6, seasonal_ma=-0.3, var=2, form=form).model()
    truth = solve_discrete_lyapunov(model.transition, model.process_cov)
    np.testing.assert_allclose(model.prior.cov, truth, atol=1e-8 * truth.max())
    model.replace()  # it passes the checks that it was spared


def test_building_a_long_season_factors_nothing(monkeypatch):
    family = (
        trend(1, 1) + seasonal(168, var=1) + arima((1, 0, 1), (1, 0, 0, 168), ar=0.5, ma=0.3, seasonal_ar=0.6, var=1)
    )
    for name in ("cholesky", "eigh", "eigvalsh", "eigvals", "solve"):
        monkeypatch.delattr(np.linalg, name)
    assert family.model().n_states == 338
