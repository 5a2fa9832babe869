"""What is done with a fit: totals, paths, new rows, residuals and backtests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.components import arima, auto_arima, cycle, level, noise, regression, seasonal, trend, varma

RNG = np.random.default_rng(1)
DAYS = pd.date_range("2024-01-01", periods=90, name="day")
X = pd.DataFrame({"price": RNG.normal(10, 1, 90), "promo": 1.0 * (RNG.random(90) < 0.3)}, DAYS)
Y = pd.Series(
    RNG.standard_normal(90).cumsum() + 1.5 * RNG.standard_normal(90) + X.to_numpy() @ [-2, 5], DAYS, name="sold"
)
FAMILIES = {
    "level": level() + regression(X) + noise(),
    "arima": arima((1, 1, 1), form="innovation", drift=True) + regression(X, estimate="ml"),
    "plain": trend(slope_var=0) + seasonal(14, var=0.01) + noise(),
    "twins": seasonal(4, var=0.1) + seasonal(2, var=0.1) + level() + noise(),  # which share a harmonic
}
NAMED = level() + regression(["price", "promo"]) + noise()
pytestmark = pytest.mark.filterwarnings("ignore:y does not determine the states")


def shops():
    """Three series that start and end apart, with a skipped day, in no order."""
    spans = {"east": slice(0, 90), "north": slice(5, 80), "west": slice(20, 86)}
    frames = [
        X.assign(shop=shop, sold=Y.to_numpy() * (1 + i) + RNG.standard_normal(90))[own]
        for i, (shop, own) in enumerate(spans.items())
    ]
    return pd.concat(frames).reset_index().drop([40, 88]).sample(frac=1, random_state=0)


TABLE = shops()


def panel(table=TABLE):
    return ka.Panel(table, "shop", "day", "sold")


def fixed_at(fit, y, **options):
    with pytest.warns(ka.ConvergenceWarning):
        return ka.fit(fit.family, y, start=fit.params, max_iter=0, **options)


@pytest.mark.parametrize("name", FAMILIES)
def test_totals_and_paths_have_the_forecasts_joint_distribution(name):
    fit = ka.fit(FAMILIES[name], Y[:84])
    model, expected = FAMILIES[name].model(fit.params), fit.forecast(6)
    # The forecast's response to one of its own steps is their covariance over that step's variance.
    trials = np.tile(np.r_[Y[:84], np.full(6, np.nan)], (6, 1))
    trials[range(6), range(84, 90)] = expected.mean[:, 0] + 1
    cov = (ka.smooth(model, trials[..., None], of="observation").mean[:, 84:, 0] - expected.mean.T) * expected.var
    totals = fit.forecast(6, cumulative=True)
    assert_allclose(totals.mean, expected.mean.cumsum(0))
    assert_allclose(totals.var[:, 0], [cov[:k, :k].sum() for k in range(1, 7)], 1e-7)
    assert totals.to_frame().index.equals(DAYS[84:])
    paths = fit.simulate(6, size=20_000, rng=0)
    assert paths.shape == (20_000, 6, 1)
    assert_allclose(paths.mean(0), expected.mean, atol=0.04 * expected.std.max())
    assert_allclose(np.cov(paths[..., 0].T), cov, atol=0.05 * cov.max())


def test_totals_of_the_signal_leave_the_noise_out():
    fit = ka.fit(level() + noise(), Y)
    both, signal = (fit.forecast(4, cumulative=True, of=of).var[:, 0] for of in ("observation", "signal"))
    assert_allclose(both - signal, fit.params["noise_var"] * np.arange(1, 5))
    with pytest.raises(ValueError, match="for a cumulative forecast"):
        fit.forecast(4, cumulative=True, of="state")


def test_a_regressor_that_was_always_zero_is_unknown_only_from_when_it_acts():
    law = 1.0 * (np.arange(90) >= 83)
    with pytest.warns(ka.ConvergenceWarning):
        fit = ka.fit(level() + regression(law) + noise(), Y[:80])
    with pytest.warns(ka.IdentificationWarning):
        totals, paths = fit.forecast(5, cumulative=True), fit.simulate(5, rng=0)
    assert_allclose(totals.var[:3], ka.fit(level() + noise(), Y[:80]).forecast(3, cumulative=True).var, 1e-4)
    assert np.isinf(totals.var[3:]).all()
    assert np.isnan(paths[:, 0]).tolist() == [False] * 3 + [True] * 2
    assert np.isfinite(fit.append(Y[80:86]).forecast(3).mean).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_appended_rows_give_the_whole_series_under_the_same_parameters(name, tmp_path):
    fit = ka.fit(FAMILIES[name], Y[:70])
    ka.save(tmp_path / "fit", fit.append(Y[70:75]))
    more = ka.load(tmp_path / "fit").append(Y.iloc[75]).append(Y[76:76]).append(Y[76:84].to_numpy())
    model, y = FAMILIES[name].model(fit.params), np.r_[Y[:84], np.full(6, np.nan)]
    assert (fit.nobs, more.nobs) == (70, 84)
    assert more.loglike == pytest.approx(ka.loglike(model, y))
    ahead = more.forecast(6)
    assert_allclose(ahead.interval(), np.array(ka.predict(model, y, of="observation").interval())[:, 84:])
    assert ahead.index.equals(DAYS[84:])
    assert more.components().index.equals(DAYS[:84])
    refitted = more.append(Y[84:], refit=True)
    assert refitted.loglike == pytest.approx(ka.fit(FAMILIES[name], Y).loglike, abs=1e-5)
    assert pickle.loads(pickle.dumps(refitted)).family.model(fit.params).states == model.states


def test_new_regressors_go_by_name_and_update_flat_coefficients():
    fit = ka.fit(level() + regression(X[:70]) + noise(), Y[:70]).append(Y[70:], X[["promo", "price"]][70:])
    whole = ka.filter(FAMILIES["level"].model(fit.params), Y)
    assert_allclose([fit.coefficients.mean, fit.coefficients.std], [whole.mean[-1, 1:], whole.std[-1, 1:]])
    assert fit.append(3.0, [10, 1]).nobs == 91


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_panel_takes_new_rows_of_some_series(each, library, tmp_path):
    convert = pytest.importorskip("polars").from_pandas if library == "polars" else lambda table: table
    old, new = TABLE[TABLE.day < DAYS[78]], TABLE[(TABLE.day > DAYS[79]) & (TABLE.day < DAYS[84])]
    last = TABLE[TABLE.day >= DAYS[84]]
    fit = ka.fit(NAMED, panel(convert(old)), each=each)
    ka.save(tmp_path / "fit", first := fit.append(convert(new)))
    for start in (first, ka.load(tmp_path / "fit")):
        more, whole = start.append(panel(convert(last))), panel(convert(pd.concat([old, new, last])))
        expected = fixed_at(fit, whole, each=each)
        assert_allclose(more.loglike, expected.loglike)
        ours, theirs = (own.forecast(3, np.ones((3, 2))) for own in (more, expected))
        assert_allclose(ours.interval(), theirs.interval())
        assert (ours.index == theirs.index).all()
        assert_allclose(more.components().to_frame()["price"], expected.components().to_frame()["price"])
        assert list(more.coefficients.to_frame()["shop"]) == ["east"] * 2 + ["north"] * 2 + ["west"] * 2
        assert_allclose(start.append(convert(last), refit=True).loglike, ka.fit(NAMED, whole, each=each).loglike, 1e-7)
    assert more.simulate(3, 5, 0, regressors=np.ones((3, 2))).shape == (5, 3, 3, 1)


def driven(b):
    return ka.Model(
        transition=0.5, observation=1, process_cov=1, obs_cov=1, state_input=b, obs_input=1, prior="stationary"
    )


def test_other_fits_take_new_rows_too():
    y, u = Y.to_numpy(), X["promo"].to_numpy()
    fit = ka.fit(ka.Family(driven, b=ka.real(1.0)), y[:70], u=u[:70]).append(y[70:85], u=u[70:85])
    assert fit.loglike == pytest.approx(ka.loglike(fit.model, y[:85], u=u[:85]))
    expected = ka.forecast(fit.model, y[:85], 5, u=u)
    assert_allclose(fit.forecast(5, u=u[85:]).interval(), expected.interval())
    assert_allclose(fit.forecast(5, u=u[85:], cumulative=True).mean, expected.mean.cumsum(0))
    ragged = (
        ka.fit(level() + noise(), [y[:40], y[:60]], each=True).append([y[40:70], y[60:62]]).append([y[70:], y[62:]])
    )
    assert_allclose(ragged.loglike, ka.loglike(ragged.model, [y, y]))
    times = np.arange(90.0) ** 1.2
    walk = ka.Family(lambda q: ka.ContinuousModel(drift=0, observation=1, process_cov=q, obs_cov=1), q=ka.positive())
    timed = ka.fit(walk, y[:70], times=times[:70]).append(y[70:], times=times[70:])
    assert timed.loglike == pytest.approx(ka.loglike(timed.model, y, times=times))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit, _: fit.append(Y[72:75], X[72:75]), "row 0 of y_new has the date 2024-03-13"),
        (lambda fit, _: fit.append(Y[70:75]), "y_new needs 5 future rows of the regressors"),
        (lambda fit, _: fit.append(Y[70:75], X[70:74]), "regressors has 4 rows, but y_new has 5"),
        (lambda fit, _: fit.append([np.inf], [[1, 1]]), "y_new is infinite at step 0"),
        (lambda fit, _: fit.append([1.0], [[np.nan, 1]]), "observation.*step 0"),
        (lambda fit, _: fit.append([Y[70:75], Y[70:75]]), "y_new has 2 series"),
        (lambda _, fits: fits.append(TABLE.tail(1)), "does not come after that series' last row"),
        (
            lambda _, fits: fits.append(TABLE.tail(1).assign(shop="south")),
            "a series 'south' that the fit does not know",
        ),
        (lambda _, fits: fits.append(TABLE.tail(1).assign(day=pd.Timestamp("2025-01-01 03:00"))), "off the grid"),
        (lambda _, fits: fits.append(Y.to_numpy()), "must be one too"),
        (lambda _, fits: fits.summary("south"), "there is no series 'south'"),
        (lambda *_: ka.em(driven(1.0), Y, "obs_cov", u=Y).append(1.0, u=[1.0], refit=True), "does not hold its family"),
    ],
)
def test_bad_new_rows_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(ka.fit(level() + regression(X[:70]) + noise(), Y[:70]), ka.fit(NAMED, panel(), each=True))


def test_every_component_comes_back_from_a_file(tmp_path):
    family = trend(damped=0.9, smooth=True) + cycle((3, 9)) + seasonal(7.5, 2, name="week") + seasonal(3)
    family += arima((2, 0, 1), ar=[0.1, None]) + regression(X["price"], var=0.1, estimate="ml") + noise(2.0)
    with pytest.warns(ka.ConvergenceWarning):
        fit = ka.fit(family, Y, max_iter=0)
    ka.save(tmp_path / "fit", fit)
    loaded = ka.load(tmp_path / "fit")
    assert loaded.family.model(fit.params).states == fit.model.states
    assert ka.loglike(loaded.family.model(fit.params), Y) == pytest.approx(fit.loglike, abs=1e-9)
    assert ka.Likelihood(loaded.family, Y).labels == ka.Likelihood(family, Y).labels


def test_each_regressor_has_its_share_beside_the_components():
    fit = ka.fit(FAMILIES["level"], Y)
    shares, found = fit.components(), fit.coefficients
    assert shares.names == ("level", "regression")
    assert shares.regressors.names == found.names == ("price", "promo")
    assert_allclose(shares.to_frame()[["price", "promo"]], X * found.mean, atol=1e-9)
    assert_allclose(shares.regressors.std, X * found.std, atol=1e-9)
    pytest.importorskip("matplotlib")
    assert shares.plot("price").get_ylabel() == "price"


def test_the_auxiliary_residuals_show_the_nile_s_break_and_its_outlier():
    flow = pytest.importorskip("statsmodels.datasets.nile").load_pandas().data["volume"].to_numpy()
    fit = ka.fit(level() + noise(), flow)
    breaks, outliers = fit.residuals(of="process_noise"), fit.residuals(of="obs_noise")
    assert (1871 + np.nanargmin(breaks), 1871 + outliers.argmin()) == (1898, 1913)
    assert_allclose([np.nanmin(breaks), outliers.min()], [-3.23, -3.04], atol=0.005)
    assert_allclose(fit.residuals(), fit.diagnostics().standardized)


def test_a_panel_s_residuals_are_each_series_own_and_plots_show_dates():
    fits, own = ka.fit(NAMED, panel(), each=True), TABLE[TABLE.shop == "west"]
    alone = ka.fit(NAMED, panel(own))
    for of in ("observation", "obs_noise", "process_noise"):
        assert_allclose(fits.residuals(of)[TABLE.shop == "west"], alone.residuals(of), atol=1e-4)
    assert "price" in fits.summary("west")
    assert "price" in fits.summary()
    pytest.importorskip("matplotlib")
    for axes in (fits.diagnostics().plot(series="west"), ka.fit(level() + noise(), Y[20:]).diagnostics().plot()):
        assert axes[0, 0].lines[0].get_xdata()[0] == DAYS[20]


@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from(["state", "signal", "observation"]))
def test_a_prediction_far_ahead_is_the_forecast_from_that_far_back(seed, ahead, of):
    rng = np.random.default_rng(seed)
    n, p, steps = *rng.integers(1, 4, 2), 9
    root = rng.standard_normal((steps, n + p, rng.integers(p + 1, n + p + 1)))
    noises, own = root @ root.swapaxes(1, 2), slice(None) if seed % 2 else 0
    model = ka.Model(
        transition=rng.standard_normal((steps, n, n))[own] / 2, observation=rng.integers(-1, 2, (steps, p, n))[own],
        process_cov=noises[own, :n, :n], obs_cov=noises[own, n:, n:], cross_cov=noises[own, :n, n:],
        obs_input=np.ones((p, 1)), state_input=np.ones((n, 1)), prior=ka.Gaussian(1, 2, rng.random(n) < 0.5),
    )  # fmt: skip
    y, u = np.where(rng.random((2, steps, p)) < 0.2, np.nan, rng.standard_normal((2, steps, p))), rng.random(steps)
    found = ka.predict(model, y, u=u, of=of, ahead=ahead)
    for t in range(steps):
        known = np.where(np.arange(steps)[:, None] <= t - ahead, y, np.nan)
        expected = ka.predict(model, known, u=u, of=of, precision="careful")
        assert_allclose(found.mean[:, t], expected.mean[:, t], 1e-6, 1e-8)
        assert_allclose(found.cov[:, t], expected.cov[:, t], 1e-6, 1e-8)
    assert_allclose(found.loglike, ka.loglike(model, y, u=u))


def test_a_prediction_far_ahead_serves_panels_and_continuous_time():
    model, table = trend(1, 0.1).model().replace(obs_cov=1), TABLE[TABLE.shop == "west"].sort_values("day")
    for own, unit in ((model, None), (ka.processes.constant_velocity(0.1, 1.0), "D")):
        found = ka.predict(own, panel(), ahead=3, dtype=np.float32, unit=unit).to_frame().loc[table.index]
        alone = ka.predict(own, table.set_index("day")["sold"], ahead=3, unit=unit)
        assert_allclose(found.iloc[:, 2:], alone.to_frame(), 1e-6)
        assert not np.allclose(alone.mean[9:], ka.predict(own, table.set_index("day")["sold"], unit=unit).mean[9:])
    with pytest.raises(TypeError, match="with ahead"):
        ka.predict(ka.SwitchingModel([model.replace(prior=ka.Gaussian(0, 1))] * 2, np.eye(2)), Y, ahead=2)
    with pytest.raises(ValueError, match="ahead must be a whole number of at least 1"):
        ka.predict(model, Y, ahead=0)


@pytest.mark.parametrize("refit", [False, True, 2])
@pytest.mark.parametrize("family", [*FAMILIES.values(), auto_arima(max_order=2) + regression(X)])
def test_a_backtest_is_what_one_would_have_done_then(family, refit):
    test, fit = ka.backtest(family, Y, horizon=4, origins=3, refit=refit, step=2), None
    assert test.origins.tolist() == [81, 83, 85]
    for k, seen in enumerate(test.origins + 1):
        fit = ka.fit(family, Y[:seen]) if k == 0 or (refit and k % refit == 0) else fit.append(Y[seen - 2 : seen])
        assert_allclose([test.mean[k], test.std[k]], [fit.forecast(4).mean, fit.forecast(4).std], 1e-4)
        assert_allclose(test.errors[k] + test.mean[k], Y.to_numpy()[seen : seen + 4, None])


@pytest.mark.parametrize("each", [False, True])
def test_a_backtest_of_a_panel_never_looks_ahead_in_any_series(each):
    test = ka.backtest(NAMED, panel(), 5, 4, each=each)
    frame = test.to_frame()
    assert frame.merge(TABLE, on=["shop", "day"]).eval("actual == sold").sum() == len(frame) == 60 - 2
    assert (frame.day - frame.origin == pd.to_timedelta(frame.horizon, "D")).all()
    first = frame.origin.min()
    changed = ka.backtest(
        NAMED, panel(TABLE.assign(sold=TABLE.sold + 50 * (TABLE.day > first))), 5, 4, each=each
    ).to_frame()
    assert (changed["mean"] == frame["mean"]).tolist() == (frame.origin == first).tolist()
    dated = ka.backtest(NAMED, panel(), 5, [DAYS[71], "2024-03-13"], each=each).to_frame()
    assert_allclose(dated.query("shop == 'north'")["mean"], frame.query("shop == 'north'")["mean"][:10], 1e-6)
    pytest.importorskip("matplotlib")
    assert test.plot(series="north").lines[1].get_xdata()[0] == DAYS[72]


def test_the_scores_and_the_frame_of_a_backtest():
    model, y = level(1.0).model(), Y.to_numpy()  # whose forecast is the last value
    test = ka.backtest(model, Y, 2, [DAYS[60], DAYS[88]])
    errors = np.array([y[61] - y[60], y[62] - y[60], y[89] - y[88]])
    scores = test.scores()
    assert_allclose(
        [scores["mae"], scores["rmse"], scores["bias"]],
        [np.abs(errors).mean(), np.mean(errors**2) ** 0.5, errors.mean()],
    )
    assert scores["mase"] == pytest.approx(scores["mae"] / np.abs(np.diff(y[:61])).mean())
    assert scores["coverage"] == np.mean(np.abs(errors) < 1.96 * np.sqrt([1, 2, 1]))
    assert_allclose(test.scores("horizon")["bias"], [errors[::2].mean(), errors[1]])
    assert test.to_frame()["time"].tolist() == DAYS[[61, 62, 89]].tolist()
    regimes = ka.SwitchingModel([model.replace(obs_cov=1e-9, prior=ka.Gaussian(0, 1e4))] * 2, np.full((2, 2), 0.5))
    assert_allclose(ka.backtest(regimes, y, 2, [60, 88]).errors, test.errors, atol=1e-6)
    several = ka.backtest(varma(1, 0, mean=True), X, 2, 3)
    assert several.scores()["mae"].shape == (2,)
    assert "promo_error" in several.to_frame()


def test_an_origin_before_the_data_is_an_error_or_among_many_series_a_flag():
    for origins, words in (
        (88, "first of 88 origins is before the data"),
        (["2023-05-05"], "'2023-05-05' is before the data"),
        ([89], "no row follows"),
        (87, "up to origin 1 of 87, y has 1 observations"),
    ):
        with pytest.raises(ValueError, match=words):
            ka.backtest(level() + noise(), Y, 3, origins)
    with pytest.warns(ka.ConvergenceWarning, match="in 2 of 3 series"):
        test = ka.backtest(level() + noise(), [Y, Y[:9], Y[:13]], 3, 10, each=True)
    assert [bool(text) for text in test.message] == np.isnan(test.errors).all((1, 2, 3)).tolist() == [False, True, True]
    assert_allclose(test.errors[0], ka.backtest(level() + noise(), Y, 3, 10).errors, 1e-5)
    assert set(test.to_frame().dropna()["series"]) == {0}
