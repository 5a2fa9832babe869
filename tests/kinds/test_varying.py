"""Continuous models that change with time, have inputs, or are seen by increments: against an ODE solver."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import kalmanac as ka
from tests.support.oracle import assert_close

FUNCTIONS = {
    "drift": lambda t: np.array([[0, 1], [-0.3 - np.sin(t) ** 2, -0.7 + 0.5 * np.cos(2 * t)]]),
    "observation": lambda t: np.array([[1, 0.3 * np.sin(t)]]),
    "process_cov": lambda t: np.array([[0.1, 0.05], [0.05, 1 + 0.5 * np.sin(3 * t)]]),
    "obs_cov": lambda t: np.array([[0.5 + 0.1 * t]]),
    "cross_cov": lambda t: np.array([[0.02], [0.2 * np.cos(t)]]),
    "state_offset": lambda t: np.array([0.1, np.cos(t)]),
    "obs_offset": lambda t: np.array([t / 4]),
    "state_input": lambda t: np.array([[0], [1 + t / 5]]),
    "obs_input": lambda t: np.array([[0.5]]),
}
PRIOR = ka.Gaussian([1.0, -1], [[2, 0.3], [0.3, 1]])
TIMES, AT = np.array([0.2, 0.5, 1.7, 1.9, 4.5, 5]), np.array([4.75, 0.3, 1.7, 3.0])
U, Y = np.array([1.0, -2, 0.5, 0, 3, 1]), np.array([0, 0.8, np.nan, -0.5, 1.2, 0.4])
OBSERVED = ["points", "increments", "path"]


def functions_for(observe, is_constant=False):
    own = {name: f for name, f in FUNCTIONS.items() if name != "cross_cov" or observe != "points"}
    return {name: lambda t, f=f: f(1.0) for name, f in own.items()} if is_constant else own


def model_for(observe, is_constant=False):
    own = functions_for(observe)
    return ka.ContinuousModel(**{name: f(1.0) if is_constant else f for name, f in own.items()}, prior=PRIOR)


class Solved:
    """The joint Gaussian of (x, Y) at all of some times, from the differential equations of its moments."""

    def __init__(self, functions, times, held, prior=PRIOR):
        self.functions, self.times, self.held = functions, np.unique(times), held
        count = len(self.times)
        self.mean, self.cov = np.zeros((count, 3)), np.zeros((count, 3, count, 3))
        self.mean[0, :2], self.cov[0, :2, 0, :2] = prior.mean, prior.cov
        for k, span in enumerate(zip(self.times, self.times[1:], strict=False)):
            start = np.r_[np.eye(3).ravel(), np.zeros(12)]
            end = solve_ivp(self.slopes, span, start, "DOP853", args=(held(span[0]),), rtol=1e-12, atol=1e-14).y[:, -1]
            flow = end[:9].reshape(3, 3)
            self.mean[k + 1] = flow @ self.mean[k] + end[18:]
            self.cov[k + 1] = np.tensordot(flow, self.cov[k], 1)
            self.cov[:, :, k + 1] = self.cov[k + 1].transpose(1, 2, 0)
            self.cov[k + 1, :, k + 1] = flow @ self.cov[k, :, k] @ flow.T + end[9:18].reshape(3, 3)
        self.mean, self.cov = self.mean.ravel(), self.cov.reshape(3 * count, -1)

    def slopes(self, t, state, u):
        own = {name: f(t) for name, f in self.functions.items()}
        A, S = np.pad(np.r_[own["drift"], own["observation"]], ((0, 0), (0, 1))), own.get("cross_cov", np.zeros((2, 1)))
        push = np.r_[own["state_offset"], own["obs_offset"]] + np.r_[own["state_input"], own["obs_input"]][:, 0] * u
        half, noise = A @ state[9:18].reshape(3, 3), np.block([[own["process_cov"], S], [S.T, own["obs_cov"]]])
        return np.r_[(A @ state[:9].reshape(3, 3)).ravel(), (half + half.T + noise).ravel(), A @ state[18:] + push]

    def pick(self, t):
        return np.eye(len(self.mean))[3 * np.searchsorted(self.times, t) :][:3]

    def rows(self, observe, times):
        """Each row as a map, a shift and a noise; and the time by which it is known."""
        if observe == "points":
            f = self.functions
            maps = [f["observation"](t)[0] @ self.pick(t)[:2] for t in times]
            shifts = [f["obs_offset"](t)[0] + f["obs_input"](t)[0, 0] * self.held(t) for t in times]
            return np.array(maps), np.array(shifts), np.array([f["obs_cov"](t)[0, 0] for t in times]), times
        path = np.array([self.pick(t)[2] for t in times])
        return np.diff(path, axis=0) if observe == "increments" else path[1:], *np.zeros((2, len(times) - 1)), times[1:]

    def given(self, observe, times, y, until=np.inf):
        """The mean, the covariance and the log-likelihood."""
        maps, shifts, noises, known = self.rows(observe, times)
        y = y[1:] if observe == "path" else y
        if not (seen := ~np.isnan(y) & (known <= until)).any():
            return self.mean, self.cov, 0
        H, errors = maps[seen], (y - shifts - maps @ self.mean)[seen]
        F = H @ self.cov @ H.T + np.diag(noises[seen])
        gain = self.cov @ H.T @ np.linalg.inv(F)
        return self.mean + gain @ errors, self.cov - gain @ H @ self.cov, multivariate_normal(cov=F).logpdf(errors)

    def state(self, t, *arguments):
        mean, cov, _ = self.given(*arguments)
        return self.pick(t)[:2] @ mean, self.pick(t)[:2] @ cov @ self.pick(t)[:2].T


def data_for(observe):
    return (Y[1:], U[:-1]) if observe == "increments" else (Y, U)


def holding(times, u):
    return lambda t: u[min(np.searchsorted(times, t, "right"), len(u)) - 1]


def assert_state(mean, cov, expected):
    assert_close(mean[:2], expected[0], 1e-9)
    assert_close(cov[:2, :2], expected[1], 1e-9)


@pytest.mark.parametrize("is_constant", [False, True])
@pytest.mark.parametrize("observe", OBSERVED)
class TestAgainstTheSolver:
    def test_at_the_rows_and_between_them(self, observe, is_constant):
        model, (y, u) = model_for(observe, is_constant), data_for(observe)
        solved = Solved(functions_for(observe, is_constant), np.r_[TIMES, AT], holding(TIMES, u))
        how = {"times": TIMES, "observe": observe, "u": u}
        smoothed = ka.smooth(model, y, **how)
        assert_close(smoothed.loglike, solved.given(observe, TIMES, y)[2], 1e-9)
        for k in range(len(y)):
            assert_state(smoothed.mean[k], smoothed.cov[k], solved.state(TIMES[k], observe, TIMES, y))
        for verb, reach in (ka.smooth, np.inf), (ka.filter, 0), (ka.predict, -1e-9):
            found = verb(model, y, at=AT, **how)
            assert found.mean.shape == (4, 3 if observe == "path" else 2)
            for k, t in enumerate(AT):
                assert_state(found.mean[k], found.cov[k], solved.state(t, observe, TIMES, y, t + reach))

    def test_forecasts_and_streams(self, observe, is_constant, tmp_path):
        model, (y, u), later, future = model_for(observe, is_constant), data_for(observe), [5.5, 7.0], [2.0, -1]
        whole = np.r_[TIMES, later]
        solved = Solved(functions_for(observe, is_constant), np.r_[whole, 1.0], holding(whole, np.r_[u, future]))
        stream = ka.Stream(model, observe=observe)
        if observe == "increments":
            stream.predict(time=TIMES[0])
        for row, push, t in zip(y, u, TIMES[-len(y) :], strict=True):
            if t == 1.7:
                stream.predict(push if observe == "increments" else None, time=1.0)
                assert_state(stream.mean, stream.cov, solved.state(1.0, observe, TIMES, y, 1.0))
            ka.save(tmp_path / "stream", stream)
            stream = ka.load(tmp_path / "stream", None if is_constant else model)
            stream.update(row, push, time=t)
            assert_state(stream.mean, stream.cov, solved.state(t, observe, TIMES, y, t))
        blocks = ka.Stream(model, observe=observe)
        blocks.extend(y[:2], u[:2], times=TIMES[: 2 + (observe == "increments")])
        assert_close(blocks.extend(y[2:], u[2:], times=TIMES[2 - len(y) :]).mean[-1], stream.mean, 1e-10)
        mean, cov, loglike = solved.given(observe, TIMES, y)
        assert_close([stream.loglike, blocks.loglike], [loglike] * 2, 1e-9)
        maps, shifts, noises = (part[-2:] for part in solved.rows(observe, whole)[:3])
        direct = ka.forecast(model, y, later, times=TIMES, observe=observe, u=np.r_[u, future])
        for found in direct, stream.forecast(later, u=future):
            assert_close(found.mean[:, 0], maps @ mean + shifts, 1e-9)
            assert_close(found.var[:, 0], np.diag(maps @ cov @ maps.T) + noises, 1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_pieces_are_products_of_exponentials(seed, is_complex, as_function):
    rng = np.random.default_rng(seed)
    breaks, times = np.sort(rng.choice(12, 3, replace=False) / 2), np.sort(rng.integers(-2, 30, 5) / 4)
    drifts = rng.normal(size=(4, 2, 2)) * rng.integers(0, 2, (4, 2, 2)) * (0.5 + 0.5j * is_complex)
    drifts = drifts if is_complex else drifts.real
    noises = np.eye(2) * rng.integers(0, 3, (4, 1, 2))
    if as_function:  # whose jumps it must find
        own = {"drift": lambda t: drifts[np.searchsorted(breaks, t)]}
        own["process_cov"] = lambda t: noises[np.searchsorted(breaks, t)].diagonal()
    else:
        own = {"drift": drifts, "process_cov": noises, "breaks": breaks}
    found = ka.discretize(ka.ContinuousModel(**own, observation=[1, 0], obs_cov=1), times)
    for k in range(4):
        flow, cov, cuts = (
            np.eye(2),
            np.zeros((2, 2)),
            np.unique(np.r_[breaks.clip(*times[k : k + 2]), times[k : k + 2]]),
        )
        for start, length in zip(cuts, np.diff(cuts), strict=False):
            A, Q = (own[np.searchsorted(breaks, start, "right")] for own in (drifts, noises))
            block = expm(np.block([[-A, Q], [0 * A, A.conj().T]]) * length)
            step = block[2:, 2:].conj().T
            flow, cov = step @ flow, step @ cov @ step.conj().T + step @ block[:2, 2:]
        assert_close(found.transition[k], flow, 1e-8)
        assert_close(found.process_cov[k], cov, 1e-8)


def test_closed_forms_with_a_kink_a_stiff_drift_and_large_times():
    def move(drift, times, intensity=0):
        model = ka.discretize(ka.ContinuousModel(drift=drift, observation=1, process_cov=intensity, obs_cov=1), times)
        return model.transition.item(), model.process_cov.item()

    assert_close(move(lambda t: -np.sqrt(t), [0, 4])[0] / np.exp(-16 / 3), 1, 1e-9)
    assert_close(move(lambda t: -1000 * (2 + np.sin(t)), [0, 3], lambda t: 2000 * (2 + np.sin(t))), (0, 1), 1e-10)
    start = 1.7e9
    assert_close(move(np.cos, [start, start + 3])[0], np.exp(np.sin(start + 3) - np.sin(start)), 1e-6)


def test_dates_and_long_tables():
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(TIMES, "D")
    own = {"observation": lambda t: 1 + np.sin(t) / 2, "process_cov": 1, "obs_cov": [1, 4], "state_input": 1}
    dated = ka.ContinuousModel(drift=[-1, -0.2], **own, breaks=[pd.Timestamp("2024-03-02")], unit="D")
    start = (pd.Timestamp("2024-03-01") - pd.Timestamp(0)).days
    plain = ka.ContinuousModel(drift=[-1, -0.2], **own, breaks=[start + 1])
    expected = ka.smooth(plain, Y, u=U, times=start + TIMES)
    assert_close(ka.smooth(dated, pd.Series(Y, days), u=U).mean, expected.mean, 1e-9)
    table = pd.DataFrame({"id": [1] * 6 + [2] * 4, "t": start + np.r_[TIMES, TIMES[:4]], "y": np.r_[Y, Y[:4]]})
    panel = ka.Panel(table.assign(u=np.r_[U, U[:4]]), by="id", time="t", values="y", inputs="u")
    short = ka.smooth(plain, Y[:4], u=U[:4], times=start + TIMES[:4])
    assert_close(ka.smooth(plain, panel).mean, np.r_[expected.mean, short.mean], 1e-9)
    unforced = plain.replace(state_input=None)
    ahead = ka.forecast(unforced, ka.Panel(table, by="id", time="t", values="y"), [start + 6, start + 8])
    assert_close(ahead.mean[1], ka.forecast(unforced, Y[:4], [start + 6, start + 8], times=start + TIMES[:4]).mean)


def test_pieces_are_stored_and_fitted(tmp_path):
    def build(early, late):
        return ka.ContinuousModel(drift=-1, observation=1, process_cov=[early, late], obs_cov=0.01, breaks=[300])

    times = np.arange(1200) / 2
    y = ka.simulate(build(1, 9).replace(prior=ka.Gaussian(0, 1)), times, rng=0)[1]
    fit = ka.fit(ka.Family(build, early=ka.positive(2), late=ka.positive(2)), y, times=times)
    assert all(abs(fit.params[name] - true) < 3 * fit.stderr[name] for name, true in [("early", 1), ("late", 9)])
    ka.save(tmp_path / "fit", fit)
    for again in ka.load(tmp_path / "fit").model, pickle.loads(pickle.dumps(fit.model)):
        assert ka.loglike(again, y, times=times) == ka.loglike(fit.model, y, times=times)


@pytest.mark.parametrize("observe", ["points", "increments"])
def test_balancing_and_reversal_keep_the_law_of_the_outputs(observe):
    model, (y, u) = model_for(observe), data_for(observe)
    expected = ka.smooth(model, y, times=TIMES, observe=observe, u=u)
    balanced = ka.balance(model, TIMES[[0, -1]])
    assert_close(ka.loglike(balanced, y, times=TIMES, observe=observe, u=u), expected.loglike, 1e-9)
    unseen = ka.predict(balanced, np.nan * y, times=TIMES, observe=observe, u=u)
    assert_close(unseen.cov, np.broadcast_to(np.eye(2), unseen.cov.shape), 1e-9)
    back = ka.smooth(ka.reverse(model, TIMES, u=U), y[::-1], times=-TIMES[::-1], observe=observe)
    assert_close(back.loglike, expected.loglike, 1e-9)
    lead = int(observe == "increments")
    assert_close(back.mean[lead:][::-1], expected.mean[lead:], 1e-9)


def test_the_all_pass_extension_in_continuous_time():
    """Georgiou and Lindquist's (61), and the drift (59) by differences."""
    model, step = model_for("points"), 1e-5
    system = ka.allpass(model, TIMES)
    assert_close(system.A + system.A.swapaxes(1, 2) + system.B @ system.B.swapaxes(1, 2), 0 * system.A, 1e-12)
    assert_close(system.C, -system.B.swapaxes(1, 2), 0)
    solved = Solved(functions_for("points"), [TIMES[0], 1.7 - step, 1.7, 1.7 + step], lambda t: 0)
    before, now, after = (np.linalg.cholesky(solved.cov[3 * k :, 3 * k :][:2, :2]) for k in (1, 2, 3))
    expected = np.linalg.solve(now, FUNCTIONS["drift"](1.7) @ now - (after - before) / (2 * step))
    assert_close(system.A[2], expected, 1e-8)
    assert_close(ka.balance(model, TIMES).drift(1.7), expected, 1e-8)


def test_the_all_pass_extension_of_each_step():
    """Their (115) to (121): it is orthogonal, and its first rows are the balanced model."""
    model = ka.discretize(model_for("points").replace(state_input=None, obs_input=None), TIMES)
    system, balanced = ka.allpass(model, 6), ka.balance(model, 6)
    whole = np.block([[system.A, system.B], [system.C, system.D]])
    assert_close(whole @ whole.swapaxes(1, 2), np.broadcast_to(np.eye(4), whole.shape), 1e-12)
    assert_close(system.A, balanced.transition, 1e-12)
    assert_close(system.B @ system.B.swapaxes(1, 2), balanced.process_cov, 1e-12)


@pytest.mark.parametrize("unit", [1, 1e7])
def test_the_steady_state_is_where_riccatis_equation_ends(unit):
    A, C, Q, R, S = (FUNCTIONS[name](1.0) for name in ("drift", "observation", "process_cov", "obs_cov", "cross_cov"))

    def slopes(_, P):
        K = (P.reshape(2, 2) @ C.T + S) / R
        return (A @ P.reshape(2, 2) + P.reshape(2, 2) @ A.T + Q - K @ R @ K.T).ravel()

    P = solve_ivp(slopes, (0, 60), np.eye(2).ravel(), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1].reshape(2, 2)
    D, inverse = np.diag([unit, 1 / unit]), np.diag([1 / unit, unit])
    model = ka.ContinuousModel(
        drift=D @ A @ inverse, observation=C @ inverse, process_cov=D @ Q @ D, obs_cov=R, cross_cov=D @ S
    )
    steady = ka.steady_state(model)
    assert_close(inverse @ steady.filtered_cov @ inverse, P, 1e-9)
    assert_close(inverse @ steady.gain, (P @ C.T + S) / R, 1e-9)
    model = model.replace(prior="stationary")
    expected = ka.loglike(model, Y[1:], times=TIMES, observe="increments")
    assert_close(ka.loglike(ka.innovation_form(model), Y[1:], times=TIMES, observe="increments"), expected)


def changed(**changes):
    return ka.ContinuousModel(**{"drift": -1, "observation": 1, "process_cov": 1, "obs_cov": 1} | changes)


def used(**changes):
    return ka.filter(changed(**changes), Y, times=TIMES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: used(drift=lambda t: np.nan if t > 3 else -1), r"drift\(\d.*has nan"),
        (lambda: used(drift=lambda t: {}[t]), r"drift\(0.2.*raised KeyError"),
        (lambda: used(drift=lambda t: np.eye(2)), r"drift has shape \(2, 2\)"),
        (lambda: used(process_cov=lambda t: 2 - t), r"at t=2.*process_cov is not positive"),
        (lambda: used(drift=lambda t: -1e7 - t), "needs more than 65,536 pieces"),
        (lambda: used(drift=lambda t: 300 + t), "explosive"),
        (lambda: changed(drift=[-1, -2, -3], breaks=[2, 1]), "increasing"),
        (lambda: changed(process_cov=[1, 2, 3], breaks=[1]), "first axis of 2"),
        (lambda: changed(process_cov=[1, -2], breaks=[1]), "not positive"),
        (lambda: changed(drift=np.cos, prior="stationary"), "needs a constant drift"),
        (lambda: used(drift=[-1, -2], breaks=[np.datetime64("2024-01-01")], unit="D"), "all numbers or all dates"),
        (lambda: ka.discretize(changed(obs_cov=np.exp, cross_cov=2), TIMES, "path"), "cross_cov is too large"),
        (lambda: ka.steady_state(changed(drift=np.cos)), "needs a constant drift"),
        (lambda: ka.steady_state(changed(drift=1, observation=0)), "no steady state"),
        (lambda: ka.steady_state(changed(obs_cov=0)), "positive definite obs_cov"),
        (lambda: ka.balance(changed(), [0, 1]), "not a diffuse one"),
        (lambda: ka.balance(changed(prior=ka.Gaussian(0, 0)), [0, 1]), "at t=0 it is singular"),
        (lambda: ka.balance(changed(prior=ka.Gaussian(0, 1)), [0, 1]).drift(2), "outside"),
        (lambda: ka.Bank(changed(state_input=1)), "a Bank needs"),
        (lambda: ka.Stream(changed(), observe="increments").update(1, time=1), "time of its start"),
        (lambda: ka.filter(changed(), Y, times=TIMES, observe="path", at=[0]), "counted from 0.2"),
        (lambda: ka.fixed_point(changed(), Y[:2], 2, times=TIMES[:2]), "no time for a later one"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_functions_are_not_saved(tmp_path):
    with pytest.raises(TypeError, match="whose drift is a function"):
        ka.save(tmp_path / "model", changed(drift=np.cos))
    assert not list(tmp_path.iterdir())
