from functools import partial

import numpy as np
import pytest

import kalmanac as ka
from tests.kinds.test_kinds import KINDS, SERVED, options_of
from tests.support.oracle import assert_close
from tests.support.problems import local_level, random_case

VERBS = {
    "filter": ka.filter, "predict": ka.predict, "smooth": ka.smooth, "impute": ka.impute, "innovations": ka.innovations,
    "forecast": lambda model, y, **own: ka.forecast(model, y, [7.0, 8] if "times" in own else 2, of="state", **own),
    "fixed_point": partial(ka.fixed_point, at=2), "bridge": partial(ka.bridge, end=[1.0]),
}  # fmt: skip


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("kind", "verb"),
    [
        (kind, verb)
        for kind in KINDS
        for verb in VERBS
        if verb in SERVED[kind] and (kind, verb) != ("ConditionalModel", "forecast")
    ],
)
def test_every_estimate_can_be_narrow_and_be_written_again(kind, verb, dtype):
    rng, call = np.random.default_rng(0), partial(VERBS[verb], KINDS[kind](), **options_of(kind))
    first, second = np.where(rng.random((2, 9, 6, 1)) < 0.2, np.nan, rng.standard_normal((2, 9, 6, 1)))
    out, expected = call(first, dtype=dtype), call(second)
    mean = out.mean
    assert call(second, out=out) is out
    assert out.mean is mean
    for name in "mean", "cov":
        np.testing.assert_array_equal(getattr(out, name), getattr(expected, name).astype(dtype), strict=True)
    np.testing.assert_array_equal(out.loglike, expected.loglike, strict=True)


@pytest.mark.parametrize("verb", [ka.filter, ka.smooth])
@pytest.mark.parametrize("cov", ["full", "diag", None])
@pytest.mark.parametrize(("n", "prior"), [(2, "known"), (3, "flat"), (9, "known")])
def test_covariances_may_be_shared_before_or_after(n, prior, cov, verb):
    model, rng = random_case(0, n, 2, 1, "full", prior).model(), np.random.default_rng(0)
    whole, out = rng.standard_normal((11, 30, 2)), None
    for y in whole, np.where(whole > 1.5, np.nan, whole), 2 * whole:
        out, expected = verb(model, y, cov=cov, out=out, dtype="f4"), verb(model, y, cov=cov)
        assert_close(out.mean, expected.mean, 1e-6)
        assert cov is None or np.array_equal(out.var, expected.var.astype("f4"))


def test_the_data_may_be_the_result_that_is_overwritten():
    out = ka.filter(local_level(), np.sin(np.arange(900.0)))
    expected = ka.smooth(local_level(), out.mean)
    assert_close(ka.smooth(local_level(), out.mean, out=out).mean, expected.mean, 0)
    assert ka.filter(local_level(), [1j, 2], dtype=np.float32).mean.dtype == np.complex64


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.ones(4)}, r"out has a mean of shape \(3, 1\), but the result has a mean of shape \(4, 1\)"),
        ({"cov": None}, "the result has no cov"),
        ({"dtype": np.float32}, "out holds float64"),
        ({"dtype": int}, "dtype must be"),
        ({"out": np.ones((3, 1))}, "earlier result"),
    ],
)
def test_a_result_that_does_not_fit_is_left_alone(options, message):
    out = ka.filter(local_level(), np.zeros(3))
    with pytest.raises((ValueError, TypeError), match=message):
        ka.filter(local_level(), **{"y": np.ones(3), "out": out} | options)
    assert not out.mean.any()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_frames_of_pixels_are_read_where_they_lie(gaps, dtype):
    rng, model = np.random.default_rng(0), local_level(prior=ka.Gaussian(0, 1))
    frames = np.where(rng.random((70, 45)) < gaps, np.nan, rng.standard_normal((70, 45))).astype(dtype)
    expected = ka.smooth(model, np.ascontiguousarray(frames.T[..., None], float))
    assert_close(ka.smooth(model, frames.T[..., None]).mean, expected.mean, 0)
