"""What each format version stored, by `save` and by pickle, is what today's release makes."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import kalmanac as ka
from tests.storage.samples import PICKLED, ROWS, SAMPLES, TRACKER
from tests.support.oracle import assert_close

HERE = Path(__file__).parent
RESULTS = (
    "mean", "cov", "loglike", "lag_one_cov", "standardized", "weights", "regimes", "probabilities", "matrix", "vector",
    "gain", "scales", "stderr", "transition", "ljung_box", "rejected", "steps", "errors", "impacts",
    "A", "likelihood",
)  # fmt: skip


def kept_in(path):
    with zipfile.ZipFile(path) as archive:
        return [(path.name, name.removesuffix(".pickle")) for name in archive.namelist() if name.endswith(".pickle")]


KEPT = [pair for path in sorted(HERE.glob("version-*.zip")) for pair in kept_in(path)]


def test_every_sample_is_kept():
    assert {name for _, name in KEPT} == {*SAMPLES, *PICKLED}


def behaviour(value):
    """Numbers that show all of it."""
    if isinstance(value, ka.Fit):
        ahead = value.forecast(2)
        return [value.loglike, ahead.mean, ahead.cov, *value.params.values(), *value.stderr.values()]
    if isinstance(value, ka.Likelihood):
        return value.with_gradient([1.0, 2.0])
    if isinstance(value, ka.Bank):
        steps = [value.update(sorted(value), np.full(len(value), 14.0 + t), time=99.0 + t) for t in range(3)]
        return [own for step in steps for own in attributes(step)]
    if hasattr(value, "update"):
        for t in range(6):
            row = np.full(value.mean.shape[:-1] + (1,), 14.0 + t % 3)
            value.update(row, **{"time": 99.0 + t} if hasattr(value, "time") else {})
        lagged = getattr(value, "lagged", None)
        return [*attributes(value), *attributes(lagged)]
    if isinstance(value, ka.Segment):
        return [value.loglike, (value @ ka.segment(TRACKER, ROWS)).loglike, (ka.segment(TRACKER, ROWS) @ value).loglike]
    if isinstance(value, ka.NonlinearModel | ka.GeneralizedModel):
        return attributes(ka.smooth(value, ROWS))
    if isinstance(value, ka.Model | ka.SwitchingModel | ka.GridModel | ka.ConditionalModel | ka.ContinuousModel):
        return attributes(ka.smooth(value, ROWS, **{"times": np.arange(12)} if hasattr(value, "drift") else {}))
    if isinstance(value, ka.Family) or type(value).__name__ == "Components":
        return [ka.fit(value, np.sin(np.arange(30.0) ** 2), max_iter=1).loglike]
    if isinstance(value, ka.Estimate):
        return [*attributes(value), *value.interval(0.9)]
    return attributes(value) + [np.asarray(value)] * isinstance(value, np.ndarray)


def attributes(value):
    found = (getattr(value, name, None) for name in RESULTS)
    return [own for own in found if own is not None and not callable(own)]


def assert_same(value, name):
    fresh = (SAMPLES | PICKLED)[name]()
    assert type(value) is type(fresh)
    pairs = list(zip(behaviour(value), behaviour(fresh), strict=True))
    assert pairs
    for found, expected in pairs:
        assert_close(found, expected, 1e-3 if isinstance(value, ka.Fit) else 1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("file", "name"), KEPT)
def test_what_a_release_stored_still_works(file, name, tmp_path):
    pytest.importorskip("numpy._core", reason="NumPy 2 made the pickles of arrays")
    with zipfile.ZipFile(HERE / file) as archive:
        assert_same(pickle.loads(pickle.dumps(pickle.loads(archive.read(f"{name}.pickle")))), name)
        if name in SAMPLES:
            assert_same(ka.load(archive.extract(f"{name}.npz", tmp_path)), name)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pickle_names_only_paths_that_are_kept():
    named = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    others = [ka.reml(TRACKER, ROWS), partial(ka.filter, TRACKER), ka.Model, ka.AccuracyWarning("text")]
    Watcher(io.BytesIO(pickle.dumps([*(make() for make in (SAMPLES | PICKLED).values()), *others]))).load()
    ours = {f"{module}.{name}" for module, name in named if module.startswith("kalmanac")}
    assert ours == {f"kalmanac.{name}" for name in ("_restore", "filter", "Model", "AccuracyWarning")}


@pytest.mark.slow
def test_an_old_pickle_opens_before_kalmanac_is_imported():
    code = "import pickle, sys, zipfile; print(pickle.loads(zipfile.ZipFile(sys.argv[1]).read('grid estimate.pickle')))"
    assert b"<GridEstimate of state" in subprocess.check_output([sys.executable, "-c", code, HERE / "version-1.zip"])


def test_an_old_pickle_of_a_function_opens():
    assert pickle.loads(b"ckalmanac._inference.forward\nfilter\n.") is ka.filter
    assert pickle.loads(b"ckalmanac._learning.em\nem\n.") is ka.em


@pytest.mark.parametrize("name", [name for name in SAMPLES if "stream" in name.split()[-1]])
def test_a_checkpoint_needs_no_hints(name, tmp_path):
    def without_hints(node):
        pairs = node.get("fields", node.get("dict", []))
        pairs[:] = [[key, without_hints(own)] for key, own in pairs if key != "hints"]
        return node

    ka.save(tmp_path / "file.npz", SAMPLES[name]())
    with np.load(tmp_path / "file.npz") as file:
        arrays = {key: array for key, array in file.items() if "hints" not in key}
    header = json.dumps(without_hints(json.loads(arrays["kalmanac"].tobytes())))
    np.savez(tmp_path / "file.npz", **arrays | {"kalmanac": np.frombuffer(header.encode(), np.uint8)})
    assert_same(ka.load(tmp_path / "file.npz"), name)


def test_a_checkpoint_holds_the_moments_by_name_and_little_else(tmp_path):
    n, y = 30, np.sin(np.arange(9.0))
    model = ka.Model(
        transition=np.eye(n) / 2, observation=np.ones(n), process_cov=1, obs_cov=1, prior=ka.Gaussian(0, 1)
    )
    ka.save(tmp_path / "file.npz", (stream := ka.Stream(model), stream.extend(y))[0])
    with np.load(tmp_path / "file.npz") as file:
        assert_close(file["belief.mean"][0], ka.predict(model, y).mean[-1])
        assert_close(file["belief.cov"][0], ka.predict(model, y).cov[-1])
        assert file["last.row"] == y[-1]
        assert sum(file[key].size for key in file if key.startswith(("belief", "last"))) < n * n + 5 * n


@pytest.mark.parametrize("series", [0, 1, 3])
def test_a_segment_of_any_number_of_series_pickles(series):
    segment = ka.segment(TRACKER, np.arange(4.0 * series).reshape(series, 4, 1) ** 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(segment)).loglike, segment.loglike)


def test_a_subclass_comes_back_as_itself():
    again = pickle.loads(pickle.dumps(Named(TRACKER)))
    assert type(again) is Named
    assert again.model.states == TRACKER.states


class Named(ka.Stream):
    pass


def test_a_dict_of_version_2_opens():
    saved = ka.load(Path(__file__).with_name("version-2-dict.npz"))
    assert saved["offsets"] == {0: 120, 1: 97}
    assert saved["bank"].update("b", 5.0).mean == pytest.approx([4.0])  # 2, and two thirds of the way to 5
