"""Kinds of ordinary problem on which the covariance form loses its digits. Each maker takes a random generator."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from tests.support.problems import Case, rotation


def integrator(order):
    return np.eye(order) + np.eye(order, k=1)


def turned(case, rng):
    """In a rotated basis no single state shows what is wrong."""
    U = np.linalg.qr(rng.standard_normal((case.n, case.n)))[0]
    Q, cov = (U @ m @ U.T for m in (case.Q, case.cov))
    return Case(
        U @ case.A @ U.T, case.C @ U.T, (Q + Q.T) / 2, case.R, case.y, mean=U @ case.mean, cov=(cov + cov.T) / 2
    )


def vague_prior(rng):
    n = rng.integers(2, 5)
    Q = np.diag(10 ** rng.uniform(-8, -2, n))
    case = Case(integrator(n), np.eye(1, n), Q, 10 ** rng.uniform(-4, 1), cov=10 ** rng.uniform(4, 14) * np.eye(n))
    case = case.observed(50, rng, gaps=0.1, start=rng.standard_normal(n)).blanked(slice(rng.integers(4)))
    return turned(case, rng) if rng.random() < 0.5 else case


def vague_prior_that_decays_unseen(rng):
    A = np.diag([0.999, rng.uniform(0.05, 0.5), 0.8])
    case = Case(A, np.ones(3), 1e-3 * np.eye(3), 1, cov=10 ** rng.uniform(8, 13) * np.eye(3))
    return turned(case.observed(70, rng).blanked(slice(40)), rng)


def precise_sensors(rng):
    n, p = rng.integers(2, 5), rng.integers(1, 4)
    A = rng.uniform(0.7, 1) * np.linalg.qr(rng.standard_normal((n, n)))[0]
    Q = np.diag(rng.random(n) < 0.5) * 10 ** rng.uniform(-3, 0)
    R = np.diag(10 ** rng.uniform(-14, -2, p))
    return Case(A, rng.standard_normal((p, n)), Q, R, cov=np.eye(n)).observed(40, rng, gaps=0.2)


def precise_sensor_with_a_flat_prior(rng):
    A, Q = block_diag(integrator(2), rotation(0.5)), np.diag([1, 0.01, 0.1, 0.1])
    return Case(A, [1, 0, 1, 0], Q, 10 ** rng.uniform(-18, -6)).observed(40, rng, gaps=0.1)


def sensors_nearly_alike(rng):
    apart = 10 ** rng.uniform(-7, -4)
    C = rng.standard_normal(3) + apart * rng.standard_normal((2, 3))
    return Case(np.eye(3), C, np.zeros((3, 3)), apart**2 * np.eye(2), cov=np.eye(3)).observed(12, rng)


def many_sensors_of_mixed_quality(rng):
    C, R = rng.standard_normal((9, 3)) * (rng.random((9, 3)) < 0.7), np.diag(10 ** rng.uniform(-12, 2, 9))
    cov = np.eye(3) if rng.random() < 0.5 else None
    return Case(0.9 * np.eye(3), C, np.eye(3), R, cov=cov).observed(15, rng, gaps=0.3)


def mixed_units(rng):
    light, move = 299792458, np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    A, Q = block_diag(integrator(2), integrator(2)), block_diag(move, 10 ** rng.uniform(-21, -17) * move)
    cov = np.diag([10 ** rng.uniform(8, 14), 1e4, 1e-2, 1e-10])
    case = Case(A, [[1, 0, light, 0], [-1, 0, light, 0]], Q, 9 * np.eye(2), cov=cov)
    return case.observed(50, rng, gaps=0.1, start=[6.4e6, 30, 1e-3, 1e-6])


def no_process_noise(rng):
    n = rng.integers(2, 5)
    cov = np.eye(n) * 10 ** rng.uniform(0, 6) if rng.random() < 0.5 else None
    return Case(integrator(n), np.eye(1, n), np.zeros((n, n)), 1, cov=cov).observed(
        300, rng, start=0.01 ** np.arange(n)
    )


def explosive_over_a_gap(rng):
    growth, gap = rng.uniform(1.1, 2), rng.integers(20, 150)
    y = rng.standard_normal(gap + 30)
    case = Case([[growth, 1], [0, 0.5]], [1, 0], np.eye(2), 1, y, cov=np.eye(2)).blanked(slice(15, 15 + gap))
    return turned(case, rng) if rng.random() < 0.5 else case


def long_outage(rng):
    gaps = np.where(np.arange(40) == 20, 10 ** rng.uniform(2, 5), rng.uniform(0.5, 2, 40))
    A = np.array([[[1, h], [0, 1]] for h in gaps])
    Q = np.array([[[h**3 / 3, h**2 / 2], [h**2 / 2, h]] for h in gaps])
    return Case(A, [1, 0], Q, 0.01, cov=np.eye(2)).observed(40, rng)


def slow_gain(rng):
    small = 10 ** rng.uniform(-16, -12)
    Q, R, cov = np.diag([1e4, small]), np.diag([1e4, 1e-6]), np.diag([1e4, np.sqrt(small) * 1e-3 * 1.001])
    return Case(np.eye(2), np.eye(2), Q, R, cov=cov).observed(400, rng)


def collinear_regression(rng):
    years = 1950 + np.arange(25.0)
    C = np.c_[np.ones(25), years, years * (100 + 10 ** rng.uniform(-3, 0) * rng.standard_normal(25)), rng.random(25)]
    return Case(np.eye(4), C[:, None], np.zeros((4, 4)), 100.0).observed(25, rng)


def regressor_that_wakes_up(rng):
    size = np.where(np.arange(30) < 12, 10 ** rng.uniform(-17, -6), 1)
    C = np.c_[np.ones(30), size * rng.standard_normal(30)]
    return Case(np.eye(2), C[:, None], np.diag([0.1, 0]), 1).observed(30, rng)


def slow_harmonics(rng):
    turns = [rotation(2 * np.pi * k / rng.uniform(30, 60)) for k in (1, 2)]
    Q = np.diag([0.01, 1e-6] + [1e-4] * 4)
    return Case(block_diag(integrator(2), *turns), [1, 0] * 3, Q, 0.1).observed(60, rng, gaps=0.1)


def flat_states_never_told_apart(rng):
    weight = rng.integers(1, 30) / 8
    x = np.round(8 * rng.standard_normal(80)) / 8
    C = np.c_[np.ones(80), np.zeros(80), np.full(80, weight), x, 3 * x]
    return Case(block_diag(integrator(2), np.eye(3)), C[:, None], np.diag([0.1, 0.01, 0.2, 0, 0]), 1).observed(
        80, rng, 0.1
    )


def arma(rng):
    roots = np.array([1 - 10 ** rng.uniform(-4, -0.3), rng.uniform(-0.9, 0.9), 0])
    A = np.eye(3, k=1)
    A[:, 0] = -np.poly(roots)[1:]
    shock = np.poly(np.round(64 * rng.uniform(-1.2, 1.2, 2)) / 64)
    Q = np.outer(shock, shock)
    cov = solve_discrete_lyapunov(A, Q)
    return Case(A, [1, 0, 0], Q, 0, cov=(cov + cov.T) / 2 + 1e-9 * np.eye(3)).observed(80, rng, gaps=0.05)


def exact_sensor_of_a_constant(rng):
    C = np.array([[1, 0.5, 0], np.round(8 * rng.standard_normal(3)) / 8 + [0, 0, 1 / 16]])
    cov = np.eye(3) * 4.0 ** rng.integers(10) if rng.random() < 0.5 else None
    case = Case(np.eye(3), C, np.diag([0, 0, 1]), np.diag([0, 0.01]), cov=cov)
    return case.observed(60, rng, gaps=0.4, start=np.round(8 * rng.standard_normal(3)) / 8)


KINDS = [
    vague_prior, vague_prior_that_decays_unseen, precise_sensors, precise_sensor_with_a_flat_prior,
    sensors_nearly_alike, many_sensors_of_mixed_quality, mixed_units, no_process_noise, explosive_over_a_gap,
    long_outage, slow_gain, collinear_regression, regressor_that_wakes_up, slow_harmonics,
    flat_states_never_told_apart, arma, exact_sensor_of_a_constant,
]  # fmt: skip
# Exact observations make variances zero, and those can only be right to an absolute 1e-12.
FLOORS = {arma: 1e-6, exact_sensor_of_a_constant: 1e-6}
