import numpy as np
import pandas as pd
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments, moments_of
from tests.support.problems import local_level, random_case

VALUES = np.array([1.0, np.nan, 3, 4])
GAP = np.isnan(VALUES)


def unaligned(values):
    array = np.zeros(8 * len(values) + 1, np.uint8)[1:].view(float)
    array[:] = values
    return array


@pytest.mark.parametrize(
    "y",
    [
        VALUES[:, None],
        VALUES.astype("f4"),
        VALUES.astype("f2"),
        VALUES.astype(">f8"),
        VALUES.astype(np.longdouble),
        VALUES[::-1].copy()[::-1],
        VALUES.repeat(3)[::3],
        unaligned(VALUES),
        [1, None, 3, 4],
        (1, pd.NA, 3, 4),
        [[1], [None], [3], [4]],
        [np.array([v]) for v in VALUES],
        np.array([1, None, 3, 4], object),
        np.ma.array([1, 2, 3, 4], mask=GAP),
        np.ma.array([1, np.inf, 3, 4], mask=GAP),
        list(np.ma.array([1, 2, 3, 4], mask=GAP)),
        pd.Series(VALUES),
        pd.Series([1, None, 3, 4], dtype="Int64"),
        pd.Series([1, pd.NA, 3, 4], dtype=object),
        pd.DataFrame({"a": pd.array([1, None, 3, 4], dtype="Float32")}),
    ],
)
def test_every_form_of_one_series_reads_the_same(y):
    assert_moments(ka.smooth(local_level(), y), moments_of(ka.smooth(local_level(), VALUES)), 0)


def test_input_is_never_written_to():
    case = random_case(0)
    y = np.asfortranarray(case.y)
    y.flags.writeable = False
    for verb in (ka.smooth, ka.impute, ka.innovations):
        assert_moments(verb(case.model(), y), moments_of(verb(case.model(), case.y.tolist())), 0)
    np.testing.assert_array_equal(y, case.y)


def test_a_list_of_series_is_padded_with_gaps():
    case = random_case(1, prior="flat", steps=9)
    parts = [case.y, case.y[:4], case.y[:0], case.y[3:]]
    padded = np.array([np.pad(part, ((0, 9 - len(part)), (0, 0)), constant_values=np.nan) for part in parts])
    for verb in (ka.filter, ka.smooth, ka.impute, ka.innovations, lambda *given: ka.forecast(*given, 2)):
        assert_moments(verb(case.model(), parts), moments_of(verb(case.model(), padded)), 1e-12)
    assert_close(ka.loglike(case.model(), parts), [ka.loglike(case.model(), part) for part in parts])
    assert_close(ka.loglike(case.model(), parts, per_step=True), ka.loglike(case.model(), padded, per_step=True))


def test_each_column_is_a_series_for_a_model_of_one_output():
    frame = pd.DataFrame({"a": VALUES, "b": 2 * VALUES})
    estimate = ka.smooth(local_level(), frame)
    assert_close(estimate.mean[1], ka.smooth(local_level(), 2 * VALUES).mean)
    assert estimate.to_frame().loc["b", "x0"].tolist() == estimate.mean[1, :, 0].tolist()


def test_each_series_may_have_its_own_coefficients_and_prior():
    for varying in (False, True):
        cases = [
            random_case(i, prior=prior, varying=varying) for i, prior in enumerate(["known", "flat", "partly flat"])
        ]

        def stack(name, cases=cases, axis=() if varying else 1):
            return np.expand_dims([getattr(case, name) for case in cases], axis)

        model = ka.Model(
            transition=stack("A"), observation=stack("C"), process_cov=stack("Q"), obs_cov=stack("R"),
            cross_cov=stack("S"), state_offset=stack("b"), obs_offset=stack("d"),
            prior=ka.Gaussian(*(stack(name, axis=()) for name in ("mean", "cov", "flat"))),
        )  # fmt: skip
        for y in (stack("y", axis=()), cases[0].y):
            alone = [ka.smooth(case.model(), y if y.ndim == 2 else case.y, of="signal") for case in cases]
            assert_moments(
                ka.smooth(model, y, of="signal"), ([e.mean for e in alone], np.array([e.cov for e in alone]))
            )
        with pytest.raises(ValueError, match="transition is for 3 series, but y has 2"):
            ka.filter(model, stack("y", axis=())[:2])


DATES = pd.date_range("2020-01-01", periods=4)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.ones((500, 200)), r"for 500 series of one output pass y\[..., None\]"),
        (np.ones((2, 3, 4, 1)), r"y has shape \(2, 3, 4, 1\)"),
        (3.0, r"y has shape \(\)"),
        ([1, np.inf], "y is infinite at step 1"),
        ([[1, 2, 3], [1, -np.inf]], "y is infinite at series 1, step 1"),
        (pd.DataFrame({"a": [1, 2], "b": [np.inf, 1]}), r"series 1 \('b'\), step 0"),
        (["1", "2"], "must hold numbers"),
        (pd.Series([1, "n/a"]), r"y\[1\] is 'n/a'"),
        (pd.DataFrame({"day": DATES, "a": VALUES}), r"y\['day'\] holds dates"),
        (pd.Series(VALUES, DATES[[0, 2, 1, 3]]), "not in order"),
        (pd.Series(VALUES, DATES[[0, 1, 1, 2]]), "repeats 2020-01-02"),
        ([np.ones((3, 2)), np.ones(5)], r"y\[0\] has 2 columns but the model has 1 output"),
    ],
)
def test_bad_data_are_refused_with_their_cause(y, message):
    for precision in ("auto", "careful"):
        with pytest.raises(ValueError, match=message):
            ka.smooth(local_level(), y, precision=precision)


def test_uneven_dates_bring_a_warning():
    y = pd.Series(VALUES, pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-10", "2020-01-13"]))
    with pytest.warns(UserWarning, match="unevenly spaced") as caught:
        ka.filter(local_level(), y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, y: ka.filter(m, y, of="states"), "of must be one of"),
        (lambda m, y: ka.filter(m, y, cov=True), "cov must be one of"),
        (lambda m, y: ka.loglike(m, y, precision="high"), "precision must be one of"),
        (lambda m, y: ka.loglike(m, y, threads=0), "threads must be a whole number of at least 1"),
        (lambda m, y: ka.smooth(m, y, method="other"), "method must be one of"),
        (lambda m, y: ka.smooth(m, y, lag=-1), "lag must be a whole number"),
        (lambda m, y: ka.smooth(m, y, lag=1, lag_one=True), "cannot be combined"),
        (lambda m, y: ka.smooth(m, y, of="signal", lag_one=True), 'needs of="state"'),
        (lambda m, y: ka.forecast(m, y, 1.5), "steps must be a whole number"),
        (lambda m, y: ka.fixed_point(m, y, at=-5), "one of y's 4 steps"),
        (lambda m, y: ka.bridge(m, y, end=[1, 2]), "end must be finite"),
        (lambda m, y: ka.simulate(m, 3), "diffuse prior"),
        (lambda m, y: ka.filter(m, y).interval(95), "between 0 and 1"),
        (lambda m, y: ka.filter(m, y, cov=None).interval(), "no variances"),
    ],
)
def test_a_bad_option_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(local_level(), VALUES)
