"""What each kind of model does with each verb. `python -m tests.kinds.test_kinds` prints the manual's table.

Every kind here is the same autoregression in noise, so each cell is checked against one dense Gaussian.
"""

import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import kalmanac as ka
from kalmanac._verbs.kinds import ANSWERS, INNER, Kind, name_of, serves
from tests.support.oracle import assert_close

Y, PRIOR = np.array([0.5, 1, np.nan, 0.3, 2, 1]), ka.Gaussian(0, 4 / 3)
STEP = {"transition": 0.5, "observation": 1, "process_cov": 1}
TIMES, SEEN = np.arange(6.0), ~np.isnan(Y)
STATES = 4 / 3 * 0.5 ** np.abs(np.arange(8) - np.arange(8)[:, None])  # with two steps after the data


def linear(r=2, prior=PRIOR):
    return ka.Model(**STEP, obs_cov=r, prior=prior)


def grid(r=2):
    return ka.GridModel(
        np.linspace(-9, 9, 91),
        transition=lambda to, x: np.exp(-((to - x / 2) ** 2) / 2),
        likelihood=lambda y, x: np.exp(-((y - x) ** 2) / (2 * r)) / np.sqrt(2 * np.pi * r),
        prior=lambda x: norm.pdf(x, scale=np.sqrt(4 / 3)),
        outcomes=np.linspace(-14, 14, 141),
    )


KINDS = {
    "Model": linear,
    "ContinuousModel": lambda r=2: ka.ContinuousModel(
        drift=np.log(0.5), observation=1, process_cov=8 / 3 * np.log(2), obs_cov=r, prior=PRIOR
    ),
    "ConditionalModel": lambda r=2: ka.ConditionalModel(lambda t, past: STEP | {"obs_cov": r}, PRIOR),
    "model with a Mixture prior": lambda r=2: linear(r, ka.Mixture([0.3, 0.7], [PRIOR, PRIOR])),
    "SwitchingModel": lambda r=2: ka.SwitchingModel([linear(r)] * 2, [[0.9, 0.1], [0.2, 0.8]]),
    "GridModel": grid,
    "NonlinearModel": lambda r=2: ka.NonlinearModel(**STEP | {"transition": lambda x: x / 2}, obs_cov=r, prior=PRIOR),
    "GeneralizedModel": lambda r=2: ka.GeneralizedModel(linear(r), "student", df=1e13),
}
SERVED = {
    name_of(kind): {verb.__name__ for verb in verbs if verb not in INNER}
    for kind, verbs in ANSWERS.items()
    if kind is not ka.Family
}


def given(rows=6, noise=2.0):
    """The states' means and covariance, given so many rows."""
    seen = np.flatnonzero(SEEN[:rows])
    noises = np.diag(np.broadcast_to(noise, 6)[seen])
    gain = STATES[:, seen] @ np.linalg.inv(STATES[np.ix_(seen, seen)] + noises)
    return gain @ Y[seen], STATES - gain @ STATES[seen]


def density(r=2.0):
    return multivariate_normal(cov=(STATES[:6, :6] + r * np.eye(6))[np.ix_(SEEN, SEEN)]).logpdf(Y[SEEN])


def means(verb, *arguments, **options):
    return lambda model, **own: verb(model, Y, *arguments, **options, **own).mean[:, 0]


def forecast(model, **own):
    return ka.forecast(model, Y, [6.0, 7.0] if own else 2, of="state", **own).mean[:, 0]


def bridge(model, **own):
    return ka.bridge(model, np.r_[Y[:5], np.nan], [1.0], **own).mean[:, 0]


def backward(model, **own):
    found = ka.backward(model, Y, **own)
    if isinstance(found, ka.GridInformation):
        return np.polyfit(model.grid, np.log(found.likelihood[-1]), 2)[:2] * [-2, 1]
    return found.matrix[-1, 0, 0], found.vector[-1, 0]


def simulate(model, **own):
    rows = ka.simulate(model, own.get("times", 6), size=2000, rng=0)[1]
    return np.cov(rows[..., 0].T)[0] / 4


def em(model):
    if isinstance(model, ka.GridModel):  # it leaves the gap out, where the others count its old variance
        return ka.em(ka.Family(grid, r=ka.positive(2.0)), Y, max_iter=1, tol=0).params["r"] * 5 / 6 + 2 / 6
    return ka.em(model, Y, "obs_cov", max_iter=1, tol=0).params["obs_cov"].ravel()[0]


def one_em_step():
    mean, cov = given()
    squares = np.where(SEEN, (Y - mean[:6]) ** 2 + np.diag(cov)[:6], 2)
    return squares.mean()


def stream(model, **own):
    made = ka.Stream(model)
    assert isinstance(made, ka.Stream)
    return made.extend(Y, **own).mean[:, 0]


def bank(model, times=None):
    return ka.Bank(model).update([7] * 6, Y, time=times).mean[:, 0]


SMOOTHED, FILTERED = given()[0][:6], [given(t + 1)[0][t] for t in range(6)]
PREDICTED = np.array([given(t)[0][t] for t in range(6)])
# For each verb: how to ask, the answer, and the tolerance.
CELLS = {
    "loglike": (lambda model, **own: ka.loglike(model, Y, **own), density(), 1e-9),
    "predict": (means(ka.predict), PREDICTED, 1e-9),
    "filter": (means(ka.filter), FILTERED, 1e-9),
    "smooth": (means(ka.smooth), SMOOTHED, 1e-9),
    "forecast": (forecast, given()[0][6:], 1e-9),
    "impute": (means(ka.impute), np.where(SEEN, Y, SMOOTHED), 1e-9),
    "innovations": (means(ka.innovations), Y - PREDICTED, 1e-9),
    "fixed_point": (means(ka.fixed_point, 3), [given(t + 1)[0][3] for t in range(3, 6)], 1e-9),
    "bridge": (bridge, given(noise=[2, 2, 2, 2, 2, 0])[0][:6], 1e-9),
    "backward": (backward, (1 / 2, Y[-1] / 2), 1e-9),
    "viterbi": (lambda model, **own: np.array(ka.viterbi(model, Y, **own))[:, 0], SMOOTHED, 1e-9),
    "sample": (lambda model, **own: ka.sample(model, Y, 2000, 0, **own).mean(0)[:, 0], SMOOTHED, 0.1),
    "simulate": (simulate, (STATES[0, :6] + 2 * np.eye(6)[0]) / 4, 0.1),
    "score": (
        lambda model, **own: ka.score(model, Y, **own)["obs_cov"].sum(),
        (density(2 + 1e-5) - density(2 - 1e-5)) / 2e-5,
        1e-7,
    ),
    "segment": (lambda model, **own: ka.segment(model, Y, **own).loglike, density(), 1e-9),
    "gains": (
        lambda model, **own: ka.gains(model, Y, **own).gain[:, 0, 0],
        [given(t + 1)[1][t, t] / 2 * SEEN[t] for t in range(6)],
        1e-9,
    ),
    "em": (em, one_em_step(), 1e-9),
    "Stream": (stream, FILTERED, 1e-9),
    "Bank": (bank, FILTERED, 1e-9),
}


def options_of(kind):
    return {"times": TIMES} if kind == "ContinuousModel" else {}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("verb", CELLS)
def test_each_cell_of_the_table(kind, verb):
    ask, expected, tolerance = CELLS[verb]
    if verb in SERVED[kind]:
        of_grid = {"viterbi": 0.2, "em": 1e-5}.get(verb, 0) * (kind == "GridModel")  # its em searches
        found = ask(KINDS[kind](), **options_of(kind))
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance + of_grid)
    else:
        with pytest.raises(TypeError, match=f"{verb} cannot serve a {kind}; its verbs are"):
            ask(KINDS[kind]())


@pytest.mark.parametrize("kind", KINDS)
def test_fit_takes_any_kind(kind):
    y = 2 * Y + 0.1  # off the grid's points, where no noise would be likeliest
    family = ka.Family(KINDS[kind], r=ka.positive(2.0))
    fit, expected = ka.fit(family, y, **options_of(kind)), ka.fit(ka.Family(linear, r=ka.positive(2.0)), y)
    r = fit.params["r"]
    assert_close(fit.loglike, multivariate_normal(cov=(STATES[:6, :6] + r * np.eye(6))[SEEN][:, SEEN]).logpdf(y[SEEN]))
    assert_close([r, fit.stderr["r"]], [expected.params["r"], expected.stderr["r"]], 1e-3)
    ahead = fit.forecast([6.0, 7.0] if options_of(kind) else 2, of="state")
    assert_close(ahead.mean, expected.forecast(2, of="state").mean, 1e-3)
    assert "converged" in fit.summary()
    each = ka.fit(family, [y, 3 * Y + 0.05], each=True, **options_of(kind))
    assert_close(each.params["r"][0], r, 1e-3)
    assert each.params["r"][1] > 2 * r


@pytest.mark.parametrize("kind", ["ContinuousModel", "model with a Mixture prior", "SwitchingModel"])
def test_a_fit_of_another_kind_is_stored_whole(kind, tmp_path):
    fit = ka.fit(ka.Family(KINDS[kind], r=ka.positive(2.0)), 2 * Y, **options_of(kind))
    ka.save(tmp_path / "fit", fit)
    ahead = [6.5] if options_of(kind) else 1
    for again in ka.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert_close(again.forecast(ahead).mean, fit.forecast(ahead).mean, 0)


@pytest.mark.parametrize("form", [np.int32, list, pd.Series, "dates"])
def test_a_continuous_fit_keeps_its_times_in_any_form(form, tmp_path):
    days = pd.Series(pd.date_range("2025", periods=8, tz="Asia/Tokyo"))
    times, ahead = (days[:6], days[7:]) if form == "dates" else (form(TIMES), [7])
    fit = ka.fit(ka.Family(KINDS["ContinuousModel"], r=ka.positive(2.0)), 2 * Y, times=times, unit="D")
    ka.save(tmp_path / "fit", fit)
    expected = ka.forecast(linear(fit.params["r"]), 2 * Y, 2).mean[1:]
    assert_close(ka.load(tmp_path / "fit").forecast(ahead).mean, expected)


@pytest.mark.parametrize("by_index", [False, True])
def test_each_continuous_series_is_fitted_at_its_own_times(by_index):
    family = ka.Family(KINDS["ContinuousModel"], r=ka.positive(2.0))
    series, times = [2 * Y, 3 * Y[:5]], [TIMES, TIMES[:5] ** 2]
    alone = [ka.fit(family, y, times=own) for y, own in zip(series, times, strict=True)]
    labelled = [pd.Series(y, own) for y, own in zip(series, times, strict=True)]
    each = ka.fit(family, labelled, each=True) if by_index else ka.fit(family, series, each=True, times=times)
    assert_close(each.loglike, [fit.loglike for fit in alone])
    assert_close(each.model[1].obs_cov, alone[1].model.obs_cov, 1e-4)


def table():
    lines = [
        ["", *(f"`{kind}`" if " " not in kind else "`Mixture` prior" for kind in KINDS)],
        ["---"] * (1 + len(KINDS)),
    ]
    lines += [[f"`{verb}`", *("yes" * (verb in SERVED[kind]) for kind in KINDS)] for verb in CELLS]
    lines += [["`fit`, of a `Family`", *("yes" * ("loglike" in SERVED[kind]) for kind in KINDS)]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def test_the_manual_has_the_table_and_it_has_every_cell():
    assert (SERVED.keys(), SERVED["Model"]) == (KINDS.keys(), CELLS.keys())
    assert table() in (Path(__file__).parents[2] / "docs/verbs.md").read_text("utf-8")


ARGUMENTS = {"before": Y, "after": Y} | {"y": Y, "lags": 2, "freqs": [0.1], "order": 1, "times": [0.0, 1]}


def takes_a_model(function):
    return callable(function) and not inspect.isclass(function) and "model" in inspect.signature(function).parameters


@pytest.mark.parametrize("kind", ["model with a Mixture prior", "SwitchingModel", "GridModel"])
@pytest.mark.parametrize(
    "name", ["MinqueStream", *(name for name in ka.__all__ if takes_a_model(getattr(ka, name)) and name not in CELLS)]
)
def test_the_other_functions_say_that_they_cannot(kind, name):
    kind = "GridModel" if name == "feedback" and "Mixture" in kind else kind  # it takes any prior
    needed = [one.name for one in inspect.signature(getattr(ka, name)).parameters.values() if one.default is one.empty]
    with pytest.raises(TypeError, match=r"Mixture|SwitchingModel|GridModel"):
        getattr(ka, name)(KINDS[kind](), **{key: ARGUMENTS[key] for key in needed if key in ARGUMENTS})


@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_call_names_the_verb(kind):
    with pytest.raises(TypeError, match=r"filter\(\) got an unexpected keyword argument 'covv'"):
        ka.filter(KINDS[kind](), Y, covv=None)
    with pytest.raises(TypeError, match=r"smooth\(\) missing 1 required positional argument: 'y'"):
        ka.smooth(KINDS[kind]())
    option, owner = ({"method": "imm"}, "SwitchingModel") if options_of(kind) else ({"times": TIMES}, "ContinuousModel")
    with pytest.raises(TypeError, match=f"loglike cannot serve a {kind} with {min(option)}, which is for a {owner}"):
        ka.loglike(KINDS[kind](), Y, **option)


def test_a_continuous_model_takes_its_times_by_place_or_by_name():
    model = KINDS["ContinuousModel"]()
    for size in None, 2:
        assert_close(ka.simulate(model, size, 0, times=TIMES)[1], ka.simulate(model, TIMES, size, 0)[1], 0)
    assert_close(ka.forecast(model, Y, times=TIMES, at=[7.0]).mean, given()[0][7:, None])


def test_a_new_kind_needs_no_edit_elsewhere(monkeypatch):
    class WhiteNoise(Kind):
        def __init__(self, var):
            self.var = var

    monkeypatch.setitem(ANSWERS, WhiteNoise, {})

    @serves(ka.loglike, WhiteNoise)
    def _loglike(model, y, threads):
        seen = y.cells[~np.isnan(y.cells)]
        return -np.sum(seen**2 / model.var + np.log(model.var)) / 2 if model.var else -np.inf

    fit = ka.fit(ka.Family(WhiteNoise, var=ka.positive(1.0)), Y)
    assert_close(fit.params["var"], np.nanmean(Y**2), 1e-4)


@pytest.mark.slow
def test_mypy_knows_the_options_and_the_results(tmp_path):
    from mypy import api

    (tmp_path / "use.py").write_text("""import kalmanac as ka
def use(a: ka.Model, b: ka.SwitchingModel, c: ka.GridModel, d: ka.ContinuousModel) -> None:
    ka.filter(b, [1.0], method="imm").regimes, ka.viterbi(b, [1.0]).regimes, ka.smooth(c, [1.0]).density
    ka.forecast(d, [1.0], [2.0], times=[0.0]).mean
    ka.filter(a, [1.0], of="stat")
    ka.filter(a, [1.0]).regimes
""")
    report = api.run([str(tmp_path / "use.py"), "--config-file=", "--cache-dir", str(tmp_path)])[0]
    assert [line.split("use.py:")[1].split(":")[0] for line in report.splitlines() if ": error:" in line] == ["5", "6"]


if __name__ == "__main__":
    print(table())
