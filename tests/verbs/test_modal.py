"""Large dense models with gaps, whose outputs are found in the transition's modal basis."""

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close, assert_moments, moments_of

N, STEPS = 48, 400
RNG = np.random.default_rng(0)
UNITS, ROOT = 10.0 ** RNG.integers(-6, 6, N), RNG.standard_normal((N + 2, N + 9))
JOINT, DENSE = ROOT @ ROOT.T / N, 0.8 * RNG.standard_normal((N, N)) / N**0.5
MODEL = ka.Model(
    transition=UNITS[:, None] * DENSE / UNITS,
    observation=RNG.standard_normal((2, N)) / UNITS,
    process_cov=UNITS[:, None] * JOINT[:N, :N] * UNITS,
    obs_cov=JOINT[N:, N:],
    cross_cov=UNITS[:, None] * JOINT[:N, N:],
    state_offset=UNITS,
    state_input=(UNITS * RNG.standard_normal(N))[:, None],
    prior=ka.Gaussian(2 * UNITS, 3 * UNITS**2),
)
Y = np.where(RNG.random((STEPS, 2)) < 0.1, np.nan, 9 * RNG.standard_normal((STEPS, 2)))
U = RNG.standard_normal((STEPS, 1))


def is_modal(verb, *arguments, **options):
    return "modal basis" in ka.explain(verb, *arguments, **options)


@pytest.mark.parametrize("verb", [ka.predict, ka.filter, ka.smooth])
def test_the_signal_is_the_careful_paths(verb):
    found, truth = (verb(MODEL, Y, u=U, of="signal", precision=precision) for precision in ("auto", "careful"))
    assert is_modal(verb, MODEL, Y, u=U, of="signal")
    assert_moments(found, moments_of(truth))
    assert_close([found.loglike, ka.loglike(MODEL, Y, u=U)], [truth.loglike] * 2, 1e-11)


@pytest.mark.parametrize("verb", [ka.predict, ka.filter, ka.smooth])
@pytest.mark.parametrize("series", [1, 3])
def test_the_means_of_states_come_back_in_their_own_basis(verb, series):
    y = Y * np.arange(1, series + 1)[:, None, None]
    assert is_modal(verb, MODEL, y, u=U, cov=None)
    assert not is_modal(verb, MODEL, Y, u=U, cov="diag")
    truth = verb(MODEL, y, u=U, precision="careful")
    assert (np.abs(verb(MODEL, y, u=U, cov=None).mean - truth.mean) < 1e-9 * truth.std).all()


@pytest.mark.parametrize(
    ("changes", "y"),
    [
        ({"transition": UNITS[:, None] * np.triu(DENSE) / UNITS}, Y),
        ({"transition": 1.5 * MODEL.transition}, Y),
        ({"prior": ka.Gaussian(0, 1e12 * UNITS**2)}, Y),
        ({}, 1e9 + Y),
    ],
    ids=["ill conditioned", "explosive", "vague prior", "large means"],
)
def test_it_is_left_where_digits_are_at_risk(changes, y):
    assert not is_modal(ka.loglike, MODEL.replace(**changes), y, u=U)
