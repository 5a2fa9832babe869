"""VARMA models, factor models, and the news in a release."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import kalmanac as ka
from kalmanac.components import factors, level, noise, regression, varma
from kalmanac.components._matrices import StableMatrices, companion, inverted

RNG = np.random.default_rng(2)
TRUTH = {
    "ar": [[[0.6, 0.2], [-0.3, 0.4]]],
    "ma": [[[0.4, 0], [0.2, -0.3]]],
    "mean": [3, -1],
    "varma_cov": [[1, 0.5], [0.5, 2]],
}
PAIR, X = ka.simulate(varma(1, 1, mean=True).model(TRUTH), 250, rng=0)[1], RNG.standard_normal((260, 2))
MONTHS = pd.period_range("2005-01", periods=150, freq="M")


def economy(columns=6, steps=150):
    common = lfilter([1], [1, -0.7], RNG.standard_normal((steps, 2)), axis=0)
    y = common @ RNG.standard_normal((2, columns)) + 1.5 * lfilter(
        [1], [1, -0.3], RNG.standard_normal((steps, columns)), axis=0
    )
    y[:, -1] = np.where(np.arange(steps) % 3 == 2, np.convolve(y[:, -1], [1, 2, 3, 2, 1])[:steps], np.nan)
    y[-2:, :2] = y[:20, 2] = y[70, 3] = np.nan
    return pd.DataFrame(y, MONTHS, [*(f"m{i}" for i in range(columns - 1)), "gdp"])


ECONOMY = economy()


def peer(*arguments, **options):
    module = pytest.importorskip("statsmodels.tsa.statespace.dynamic_factor_mq")
    return module.DynamicFactorMQ(*arguments, factors=1, standardize=False, **options)


def spectrum(terms, cov, z=0.6 + 0.8j):
    whole = np.eye(len(cov)) + sum(own * z ** (k + 1) for k, own in enumerate(terms))
    return whole @ cov @ whole.conj().T


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_any_coordinates_give_a_stationary_autoregression_and_any_average_an_invertible_one(seed, order, m):
    free, transform = np.random.default_rng(seed).standard_normal(order * m * m), StableMatrices(m)
    terms = transform.value(free, 1.0)
    assert np.abs(np.linalg.eigvals(companion(terms.reshape(order, m, m)))).max() < 1
    assert_allclose(transform.free(terms, 1.0, closely=True), free, atol=1e-6)
    average, cov = 1.5 * free.reshape(order, m, m), np.eye(m) + 1
    flipped, other = inverted(average, cov)
    assert np.abs(np.linalg.eigvals(companion(-flipped))).max() < 1 + 1e-9
    assert_allclose(spectrum(flipped, other), spectrum(average, cov), atol=1e-7)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 0), (0, 1)])
def test_a_varma_fit_is_as_high_as_that_of_statsmodels_in_its_likelihood(p, q):
    y = np.where(np.random.default_rng(0).random(PAIR.shape) < 0.05, np.nan, PAIR)
    fit = ka.fit(varma(p, q, mean=True), y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = pytest.importorskip("statsmodels.tsa.statespace.varmax").VARMAX(
            y - fit.params["mean"], order=(p, q), trend="n"
        )
        theirs = model.fit(disp=False, maxiter=500, cov_type="approx")
    terms = [np.hstack(fit.params[name]).ravel() for name in ("ar", "ma") if name in fit.params]
    assert model.loglike(
        np.r_[*terms, np.linalg.cholesky(fit.params["varma_cov"])[np.tril_indices(2)]]
    ) == pytest.approx(fit.loglike)
    assert fit.loglike > theirs.llf - 1e-6
    assert_allclose(np.hstack(fit.stderr["ar" if p else "ma"]).ravel(), theirs.bse[: len(terms[0])], 0.03)
    scaled = ka.fit(varma(p, q, mean=True), y * [1e6, 1e-4])
    assert_allclose(scaled.forecast(3).mean, fit.forecast(3).mean * [1e6, 1e-4], 1e-4)


@pytest.mark.parametrize("estimate", ["reml", "ml"])
def test_each_output_has_its_own_coefficients_and_shares(estimate, tmp_path):
    y = pd.DataFrame(PAIR + X[:250] @ [[2, 0], [-1, 30]], columns=["a", "b"])
    fit = ka.fit(
        varma(1, 0, mean=True) + regression(pd.DataFrame(X, columns=["u", "v"]), estimate=estimate) + noise(0.1), y
    )
    ka.save(tmp_path / "fit", fit)
    fit = ka.load(tmp_path / "fit")
    assert fit.coefficients.names == ("a_u", "a_v", "b_u", "b_v")
    assert (np.abs(fit.coefficients.mean - [2, -1, 0, 30]) < 3.5 * fit.coefficients.std).all()
    shares = fit.components().to_frame()
    assert_allclose(shares["b_varma"] + shares["b_u"] + shares["b_v"], ka.smooth(fit.model, y, of="signal").mean[:, 1])
    more = fit.append(fit.forecast(3).mean)
    assert_allclose(more.forecast(2).mean, fit.forecast(5).mean[3:])
    assert more.append(y.iloc[0].to_numpy(), refit=True).nobs == 508


def test_each_series_of_a_panel_has_its_own_factors_and_varma():
    table = pd.DataFrame(ECONOMY.to_numpy()[:, :4], columns=[*"abcd"]).assign(id=np.arange(150) // 80, x=X[:150, 0])
    for family in (varma(1, 0), factors(1) + regression("x")):
        ahead = np.ones(2) if "regression" in repr(family) else None
        fits = ka.fit(family, ka.Panel(table, "id", values=[*"abcd"]), each=True)
        alone = ka.fit(family, ka.Panel(table[80:], values=[*"abcd"]))
        assert fits.loglike[1] == pytest.approx(alone.loglike, abs=1e-4)
        assert_allclose(fits.forecast(2, ahead).mean[1], alone.forecast(2, ahead).mean[0], atol=5e-3)


@pytest.mark.parametrize("idiosyncratic", ["white", "ar1"])
@pytest.mark.parametrize("count", [1, 2])
def test_factors_reach_at_least_the_maximum_of_statsmodels(count, idiosyncratic):
    fit = ka.fit(factors(count, 2, idiosyncratic, quarterly=["gdp"]), ECONOMY)
    theirs = peer(
        ECONOMY,
        k_endog_monthly=5,
        factor_multiplicities=count,
        factor_orders=2,
        idiosyncratic_ar1=idiosyncratic == "ar1",
    )
    own = fit.params
    vector = np.r_[own["loadings"].ravel(), np.hstack(own["factors_ar"]).ravel(), np.eye(count)[np.tril_indices(count)]]
    assert theirs.loglike(np.r_[vector, own.get("idiosyncratic_ar", []), own["idiosyncratic_var"]]) == pytest.approx(
        fit.loglike
    )
    assert ka.loglike(fit.model, ECONOMY) == pytest.approx(fit.loglike)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert fit.loglike > theirs.loglike(theirs.fit(disp=False, return_params=True, maxiter=30))
    assert not np.triu(own["loadings"], 1).any()
    assert fit.converged


@pytest.mark.parametrize(
    "family",
    [factors(2, 1, "ar1", [5], mean=True), factors(1, 0, quarterly=[5]), factors(2, 3, "white", [5], mean=True)],
)
def test_the_collapsed_gradient_is_the_filter_s(family):
    search, problems = family._search(ECONOMY.to_numpy(), None, False, 1, {}), np.zeros(1, int)
    point = search.starts(problems)[0] + 0.1 * RNG.standard_normal(search.space.size)
    ours, theirs = search.evaluate(point, problems), search._differentiate(search.values, point, problems)
    assert search._collapses[0].is_plain.sum() >= 4
    assert_allclose(np.c_[ours], np.c_[theirs], 1e-8, 1e-8)


def test_a_column_that_is_a_factor_ends_with_no_error_of_its_own():
    factor = lfilter([1], [1, -0.8], np.random.default_rng(4).standard_normal(100))
    y = factor[:, None] + np.random.default_rng(5).standard_normal((100, 2)) @ [[0, 1, -1], [0, 0.5, 0.5]]
    fit = ka.fit(factors(1), y)
    assert fit.converged
    assert fit.params["idiosyncratic_var"][0] == 0
    assert fit.loglike == pytest.approx(ka.loglike(factors(1).model(fit.params), y))


@pytest.mark.parametrize(
    ("family", "y", "words"),
    [
        (factors(1, quarterly=["m4"]), ECONOMY, "column 'm4' is quarterly, but it has values at step 0 and step 1"),
        (factors(1, quarterly=["GDP"]), ECONOMY, "no column of y, for quarterly=, 'GDP'"),
        (factors(7), ECONOMY, "6 columns, too few for 7 factors"),
        (factors(1), ECONOMY.assign(m1=2.0), "column 'm1' is constant"),
        (varma(1, 0), np.c_[PAIR, PAIR.sum(1)], "column 2 is a combination"),
        (varma(1, 0), np.c_[PAIR, np.full(250, np.nan)], "column 2 is all but empty"),
        (varma(2, 2), PAIR[:5], "too few"),
        (varma(1, 1), np.zeros((9, 40)), "the limit is 1,000"),
        (varma(1, 0) + level(), PAIR, "level models one output"),
        (varma(1, 0, mean=True) + regression(np.ones(250), estimate="ml"), PAIR, "collinear"),
        (varma(1, 0, mean=True) + regression(np.ones(250)), PAIR, "collinear"),
    ],
)
def test_bad_input_is_named(family, y, words):
    with pytest.raises(ValueError, match=words):
        ka.fit(family, y)


@pytest.mark.parametrize("idiosyncratic", ["white", "ar1"])
def test_the_news_is_that_of_statsmodels(idiosyncratic):
    after, before = ECONOMY.copy(), ECONOMY[:-1].copy()
    after.iloc[-1, -1] = before.iloc[-1, 3:] = np.nan
    before.iloc[-5, 0] += 0.5
    fit = ka.fit(factors(1, 1, idiosyncratic, "gdp"), before)
    vector = np.r_[
        fit.params["loadings"][:, 0],
        fit.params["factors_ar"].ravel(),
        1,
        fit.params.get("idiosyncratic_ar", []),
        fit.params["idiosyncratic_var"],
    ]
    old, new = (
        peer(y, k_endog_monthly=5, idiosyncratic_ar1=idiosyncratic == "ar1").smooth(vector) for y in (before, after)
    )
    for at in (MONTHS[-1], "2017-09"):
        theirs, ours = (
            new.news(old, impact_date=at, comparison_type="previous"),
            ka.news(fit.model, before, after, at=at),
        )
        released = ours.kinds == "release"
        assert_allclose(
            [ours.before, ours.after],
            [theirs.prev_impacted_forecasts.iloc[0], theirs.post_impacted_forecasts.iloc[0]],
            atol=1e-7,
        )
        assert_allclose(ours.news[released], theirs.news, atol=1e-7)
        assert_allclose(ours.weights[released], theirs.weights, atol=1e-7)
        assert_allclose(ours.impacts[~released].sum(0), theirs.revision_impacts.iloc[0], atol=1e-7)
    assert ours.to_frame().loc[(MONTHS[-6], "m0"), "news"] == pytest.approx(-0.5)


@pytest.mark.parametrize("of", ["state", "signal", "observation"])
def test_the_impacts_add_up_whatever_has_changed(of):
    model = ka.Model(
        transition=[[1, 1], [0, 1]],
        observation=[[1, 0], [1, 3]],
        process_cov=1,
        obs_cov=[[2, 1], [1, 2]],
        obs_offset=[5, 9],
        state_input=[1, 0],
    )
    before, after, u = PAIR[:12].copy(), PAIR[:15] + (np.arange(15) == 9)[:, None], X[:15, 0]
    before[10, 0] = after[11, 1] = np.nan
    found = ka.news(model, before, after, 10, of=of, u=u)
    assert set(found.kinds) == {"release", "revision", "withdrawal"}
    assert_allclose(found.after, ka.smooth(model, after, u=u, of=of).mean[10])
    assert_allclose(found.impacts.sum(0), found.after - found.before, atol=1e-9)
    assert not len(ka.news(model, after, after, u=u).impacts)
    with pytest.raises(ValueError, match="must have the same times"):
        ka.news(model, ECONOMY[["m0", "m1"]][1:], ECONOMY[["m0", "m1"]])
    with pytest.raises(ValueError, match="neither a step number nor a time"):
        ka.news(model, ECONOMY[["m0", "m1"]], ECONOMY[["m0", "m1"]], "1990-01")


def test_factors_warn_of_quarters_dated_by_their_start_and_of_columns_that_are_not_centred():
    rng, months = np.random.default_rng(0), pd.date_range("2005-01-01", periods=120, freq="MS")
    y = pd.DataFrame(rng.standard_normal((120, 1)) + rng.standard_normal((120, 3)), months, ["a", "b", "gdp"])
    y["gdp"] = y["gdp"].where(months.month % 3 == 0)
    family = factors(1, quarterly="gdp")
    with pytest.warns(UserWarning, match="'gdp' is quarterly, so its value at 2005-01-01.*shift it by two months"):
        ka.fit(family, y.assign(gdp=y["gdp"].shift(-2)))
    with pytest.warns(UserWarning, match="'b' lies far from zero.*mean=True"):
        ka.fit(family, y + [0, 50, 0])
    with warnings.catch_warnings(action="error"):
        ka.fit(factors(1, quarterly="gdp", mean=True), y + [0, 50, 0])
