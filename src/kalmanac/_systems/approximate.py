"""The model of a given order that is closest to a stationary process, in Kullback-Leibler rate.

Up to a constant, that rate is half the log-determinant of the covariance that the model's one-step errors have under
the process. So the search is for a predictor, ``x⁺ = L x + K y`` and ``e = y - C x``, by damped Gauss-Newton steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, as_numbers, whole_number
from .._model.covariance import adjoint, checked_covariance, root_of, variances
from .._model.model import Model
from .._warnings import ConvergenceWarning, warn
from .spectra import powers_times
from .steady_state import steady_state

# Lags times outputs that are used, and the most steps that a predictor may remember.
MOST_UNKNOWNS, MOST_MEMORY = 2000, 1 << 14
MOST_STATES = 500
PATIENCE = 100  # steps


def _toeplitz(lags: Array) -> Array:
    """The covariance of (y[t], y[t-1], ...)."""
    count, p, _ = lags.shape
    both = np.concatenate([adjoint(lags[:0:-1]), lags])
    return both[count - 1 + np.arange(count) - np.arange(count)[:, None]].swapaxes(1, 2).reshape(count * p, count * p)


def _response(taps: Array) -> Array:
    """From (memory, a, b), at twice as many frequencies: (a, b, F). Of a real filter, half of them are enough."""
    from scipy import fft

    return (fft.fft if np.iscomplexobj(taps) else fft.rfft)(np.moveaxis(taps, 0, -1), 2 * len(taps))


def _product(left: Array, right: Array) -> Array:
    """At each frequency."""
    return sum((left[:, k, None] * right[k] for k in range(1, len(right))), left[:, 0, None] * right[0])


def _gram(left: Array, right: Array) -> Array:
    """The sum over the frequencies of left right'."""
    return left.reshape(len(left), -1) @ adjoint(right.reshape(len(right), -1))


class Target:
    """The process of greatest entropy with these first autocovariances, which is an autoregression."""

    def __init__(self, lags: Array, floor: float) -> None:
        p = lags.shape[1]
        sizes = np.linalg.eigvalsh(_toeplitz(lags))
        if sizes[0] < -1e-8 * sizes[-1]:
            raise ValueError(
                "autocov is not an autocovariance: its Toeplitz matrix of correlations has the eigenvalue "
                f"{sizes[0]:.3g}"
            )
        if sizes[0] < 1e-13 * sizes[-1]:
            lags[0] += (floor - 2 * min(sizes[0], 0)) * np.eye(p)
        joint = _toeplitz(lags)
        self.lags, self.weights = lags, adjoint(np.linalg.solve(joint[p:, p:], joint[p:, :p]))
        self.densities: dict[int, Array] = {}

    def up_to(self, count: int) -> Array:
        known, (p, width) = len(self.lags), self.weights.shape
        if count > known:
            newest_first = np.concatenate([np.zeros((count - known, p, p), self.lags.dtype), self.lags[::-1]])
            rows = newest_first.reshape(-1, p)
            for k in reversed(range(count - known)):
                newest_first[k] = self.weights @ rows[(k + 1) * p :][:width]
            self.lags = newest_first[::-1]
        return self.lags[:count]

    def density(self, memory: int) -> Array:
        """(p, p, F), times each frequency's share: a sum with it gives the exact second moments of any filters with
        that many taps."""
        if memory not in self.densities:
            half = _response(self.up_to(memory))
            shares = np.full(half.shape[-1], 1 / (2 * memory))
            shares[1:-1] *= 1 if np.iscomplexobj(self.lags) else 2
            self.densities[memory] = (half + half.swapaxes(0, 1).conj() - self.lags[0][..., None]) * shares
        return self.densities[memory]


@dataclass
class Predictor:
    system: Array  # [[L, K], [C, 0]]
    error_cov: Array
    rate: float
    memory: int
    responses: tuple[Array, Array, Array]  # at each frequency: of x to y, of e to y, and the target's density


def _evaluate(target: Target, system: Array, n: int) -> Predictor | None:
    L, K, C = system[:n, :n], system[:n, n:], system[n:, :n]
    radius, memory = np.abs(np.linalg.eigvals(L)).max(), 64
    if radius >= 1:
        return None
    while memory < 4 * n or radius ** (memory - n) > 1e-9:
        if (memory := 2 * memory) > MOST_MEMORY:
            return None
    state = _response(np.concatenate([[0 * K], powers_times(L, K, memory - 1)]))
    error, density = np.eye(len(C))[..., None] - np.tensordot(C, state, 1), target.density(memory)
    cov = _gram(_product(error, density), error)
    cov = (cov + adjoint(cov)) / 2 if np.iscomplexobj(system) else (cov + cov.T).real / 2
    sizes = np.linalg.eigvalsh(cov)
    return Predictor(system, cov, float(np.log(sizes).sum()), memory, (state, error, density)) if sizes[0] > 0 else None


def _normal_equations(now: Predictor, n: int) -> tuple[Array, Array]:
    """A change Θ of the system takes U Θ V from the error, with U = [C (z - L)⁻¹, I] and V = [(z - L)⁻¹ K; I]."""
    (state, error, density), m = now.responses, len(now.system)
    L, C, ones = now.system[:n, :n], now.system[n:, :n], np.broadcast_to(np.eye(m - n)[..., None], error.shape)
    taps = np.concatenate([[0 * C.T], powers_times(L.T, C.T, now.memory - 1)])
    U_h, V = np.concatenate([_response(taps).conj(), ones]), np.concatenate([state, ones])
    precision = np.linalg.inv(now.error_cov)
    slope = _gram(_product(U_h, np.tensordot(precision, _product(error, density), 1)), V).ravel()
    left = _product(U_h, np.tensordot(precision, U_h.swapaxes(0, 1).conj(), 1)).reshape(m * m, -1)
    right = _product(_product(V, density), V.swapaxes(0, 1).conj()).reshape(m * m, -1)
    products = left @ right.T if np.iscomplexobj(now.system) else left.view(float) @ right.conj().view(float).T
    normal = products.reshape(m, m, m, m).transpose(0, 3, 1, 2).reshape(m * m, m * m)
    return (normal, slope) if np.iscomplexobj(now.system) else (normal.real, slope.real)


def _descend(target: Target, now: Predictor, n: int, max_iter: int, tol: float, rival: float) -> tuple[Predictor, bool]:
    """It gives up once it falls so slowly that it would not soon reach the rate of the `rival`."""
    m, damping, rates = len(now.system), 1e-6, [now.rate]
    free = ((np.arange(m) < n) | (np.arange(m) < n)[:, None]).ravel()
    for _ in range(max_iter):
        normal, slope = _normal_equations(now, n)
        scale = np.sqrt(np.abs(variances(normal)[free]) + 1e-12 * np.abs(normal).max())
        sizes, axes = np.linalg.eigh(normal[np.ix_(free, free)] / scale / scale[:, None])
        along, change = adjoint(axes) @ (slope[free] / scale), np.zeros(m * m, now.system.dtype)
        while True:
            change[free] = axes @ (along / (sizes.clip(0) + damping)) / scale
            trial = _evaluate(target, now.system + change.reshape(m, m), n)
            if trial is not None and trial.rate < now.rate:
                break
            if (damping := 10 * damping) > 1e6:
                return now, True
        now, gain, damping = trial, now.rate - trial.rate, max(damping / 5, 1e-14)
        if gain < tol:
            return now, True
        rates.append(now.rate)
        if len(rates) > 10 and now.rate - rival > PATIENCE * (rates[-11] - now.rate) / 10:
            break
    return now, False


def _start(target: Target, n: int, window: int) -> Predictor | None:
    """The states are what a window of the past best says of one of the future. Regress the next ones and y on them."""
    p = target.lags.shape[1]
    joint, size = _toeplitz(target.up_to(2 * window)), window * p
    whitening = np.linalg.inv(np.linalg.cholesky(joint[size:, size:]))
    directions = np.linalg.svd(whitening @ joint[:size, size:] @ adjoint(whitening))[2][:n] @ whitening
    now, later = (
        np.pad(directions, ((0, 0), (p, 0))),
        np.vstack([np.pad(directions, ((0, 0), (0, p))), np.eye(p, size + p)]),
    )
    root = np.linalg.cholesky(joint[: size + p, : size + p])
    G = later @ root @ adjoint(now @ root)
    left = (later - G @ now) @ root
    w, v = left[:n], left[n:]
    model = Model(
        transition=G[:n],
        observation=G[n:],
        process_cov=w @ adjoint(w),
        obs_cov=v @ adjoint(v),
        cross_cov=w @ adjoint(v),
    )
    try:
        K = steady_state(model).predictor_gain
    except ValueError:
        K = np.zeros((n, p))
    for shrink in (1, 0.99, 0.9):
        system = np.block([[shrink * (G[:n] - K @ G[n:]), K], [G[n:], np.zeros((p, p))]])
        if (found := _evaluate(target, system, n)) is not None:
            return found
    return None


def _read(autocov: ArrayLike) -> tuple[Array, Array]:
    """The autocorrelations (lags + 1, p, p), and the deviations."""
    lags = as_numbers("autocov", autocov) + 0.0
    lags = lags[:, None, None] if lags.ndim == 1 else lags
    if lags.ndim != 3 or lags.shape[1] != lags.shape[2] or len(lags) < 2 or not np.isfinite(lags).all():
        raise ValueError(f"autocov must be finite, of shape (lags + 1,) or (lags + 1, p, p), but it has {lags.shape}")
    lags = lags[: 1 + MOST_UNKNOWNS // lags.shape[1]].astype(np.result_type(lags, float))
    lags[0] = checked_covariance("autocov[0]", lags[0])
    if not (std := np.sqrt(variances(lags[0]))).all():
        raise ValueError("autocov[0] has a variance of zero")
    return lags / std / std[:, None], std


def _is_stable(system: Array, n: int) -> bool:
    return bool(np.abs(np.linalg.eigvals(system[:n, :n] + system[:n, n:] @ system[n:, :n])).max() < 1 - 1e-9)


def approximate(
    autocov: ArrayLike, states: int, *, floor: float = 1e-6, max_iter: int = 300, tol: float = 1e-7
) -> Model:
    """Find the model with so many states that is closest to a stationary process, in Kullback-Leibler rate.

    It takes the best of the local minima that a few starts lead to.

    Parameters
    ----------
    autocov : array_like, shape (lags + 1,) or (lags + 1, p, p)
        ``Cov(y[t + k], y[t])`` from k = 0 on, real or complex. Up to 2000 / p lags are used. Beyond them the process is
        taken to have the greatest entropy.
    states : int
    floor : float
        A band-limited process is infinitely far from every model. So where the lags predict it exactly, to rounding,
        this share of its variance is added as white noise.
    max_iter : int
    tol : float
        Stop when a step lowers twice the rate by less.

    Returns
    -------
    Model
        In innovation form, with a stationary prior.
    """
    n, max_iter = whole_number("states", states, 1), whole_number("max_iter", max_iter)
    if not (0 < floor < 1 and tol >= 0):
        raise ValueError(
            f"floor must lie between 0 and 1 and tol must not be negative, but they are {floor!r}, {tol!r}"
        )
    lags, std = _read(autocov)
    if n > MOST_STATES:
        raise ValueError(f"states is {n}, but approximate takes at most {MOST_STATES}")
    target, least = Target(lags, floor), -(-n // len(std))
    windows = {least, 3 * least, max(least, min(len(lags) // 2, 100 // len(std)))}
    starts = filter(None, (_start(target, n, window) for window in sorted(windows)))
    found: list[tuple[Predictor, bool]] = []
    for start in sorted(starts, key=lambda own: own.rate):
        end = _descend(target, start, n, max_iter, tol, min((own.rate for own, _ in found), default=np.inf))
        found += [end] if _is_stable(end[0].system, n) else []
    if not found:
        raise ValueError(
            "no stable model was found: the process is nearly deterministic; add white noise to autocov[0]"
        )
    best, converged = min(found, key=lambda pair: pair[0].rate)
    if not converged:
        warn(f"approximate was still improving after max_iter={max_iter} steps", ConvergenceWarning)
    L, K, C = best.system[:n, :n], best.system[:n, n:], best.system[n:, :n]
    w, v = K @ root_of(best.error_cov), std[:, None] * root_of(best.error_cov)
    return Model(
        transition=L + K @ C,
        observation=std[:, None] * C,
        process_cov=w @ adjoint(w),
        obs_cov=v @ adjoint(v),
        cross_cov=w @ adjoint(v),
        prior="stationary",
    )
