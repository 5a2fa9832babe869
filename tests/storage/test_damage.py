"""A file that is changed in any part is refused by `load`, or gives something that works."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from kalmanac.components import arima, level, noise, regression
from tests.storage.samples import SAMPLES
from tests.support.problems import local_level

STRANGE = [None, True, -1, 0, 3, 2**62, 1e300, float("nan"), "x", [], [7], {}]


def fits():
    rng, months = np.random.default_rng(0), pd.period_range("2020-01", periods=20, freq="M")
    y = pd.Series(rng.standard_normal(20).cumsum(), months, name="sales")
    price = pd.DataFrame({"price": rng.standard_normal(24)})
    days = pd.Series(y.to_numpy()[:15], pd.date_range("2020", periods=15, tz="Asia/Tokyo"), name="days")
    return {
        "regression": lambda: ka.fit(level() + regression(price) + noise(), y),
        "each": lambda: ka.fit(arima((1, 0, 0), mean=True), [y, days], each=True),
        "inputs": lambda: ka.em(local_level(obs_input=1), y, "obs_cov", u=np.arange(20.0)),
    }


def changed_headers(node):
    """Copies with one leaf or branch replaced, or left out."""
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        for value in (*STRANGE, *changed_headers(node[key])):
            copy = node.copy()
            copy[key] = value
            yield copy
        copy = node.copy()
        del copy[key]
        yield copy


def changed_arrays(array):
    yield from (array.ravel()[:1].reshape(-1)[0] if array.size else 0.0, array[None], array.ravel()[1:])
    yield from (np.tile(array.ravel(), 2), array.astype(complex), array.astype(bool), np.zeros_like(array))
    if array.dtype.kind == "f":
        yield from (array * np.nan, -array, array + 1e300)


def mutants(arrays):
    for header in changed_headers(json.loads(arrays["kalmanac"].tobytes())):
        yield arrays | {"kalmanac": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for name in sorted(arrays.keys() - {"kalmanac"}):
        yield {key: array for key, array in arrays.items() if key != name}
        yield from (arrays | {name: array} for array in changed_arrays(arrays[name]))


def use(value):
    repr(value)
    if isinstance(value, ka.Fit):
        value.summary(), value.stderr, value.aic, value.forecast(2).to_frame(), value.components().to_frame()
    elif isinstance(value, ka.Bank):
        (
            value.cov,
            value.time,
            value.update(None, np.ones(len(value)), time=99.0),
            value.forecast(None, [100.0] if hasattr(value.model, "drift") else 2),
        )
    elif hasattr(value, "update"):
        value.update(np.ones(value.mean.shape[:-1] + (1,)), **{"time": 99.0} if hasattr(value, "time") else {})
    elif isinstance(value, ka.Model | ka.SwitchingModel):
        ka.smooth(value, [1.0, 2.0]).to_frame()


def test_a_fit_whose_edges_are_not_flags_is_refused(tmp_path):
    fit = fits()["regression"]()
    fit._edges = dict.fromkeys(fit._edges)
    ka.save(tmp_path / "fit", fit)
    with pytest.raises(ValueError, match="its edges do not fit"):
        ka.load(tmp_path / "fit")


@pytest.mark.parametrize("name", [*fits(), *SAMPLES])
def test_a_changed_file_never_crashes(name, tmp_path, share_of_cases):
    path = tmp_path / "file.npz"
    ka.save(path, (fits() | SAMPLES)[name]())
    with np.load(path) as file:
        arrays = dict(file)
    refused = 0
    with warnings.catch_warnings(action="ignore"):
        for mutant in share_of_cases(mutants(arrays), 18):
            np.savez(path, **mutant)
            try:
                value = ka.load(path)
            except ValueError:
                refused += 1
                continue
            try:
                use(value)
            except ValueError:  # numbers that are valid but absurd, such as a variance of 1e300
                continue
    assert refused > 10
