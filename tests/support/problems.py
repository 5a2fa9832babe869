"""Seeded random models with data, written out in full so that an oracle needs no broadcasting."""

from dataclasses import dataclass, field

import numpy as np

import kalmanac as ka


@dataclass
class Case:
    """Coefficients are (T, ...) or have no time axis."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    y: np.ndarray = None
    S: np.ndarray = None
    b: np.ndarray = None
    d: np.ndarray = None
    mean: np.ndarray = None
    cov: np.ndarray = None
    flat: np.ndarray = None
    n: int = field(init=False)
    p: int = field(init=False)

    def __post_init__(self):
        self.A, self.C, self.Q, self.R = (np.atleast_2d(m) + 0.0 for m in (self.A, self.C, self.Q, self.R))
        self.p, self.n = p, n = self.C.shape[-2:]
        self.flat = np.full(n, self.cov is None) if self.flat is None else np.asarray(self.flat)
        for name, shape in {"S": (n, p), "b": n, "d": p, "mean": n, "cov": (n, n)}.items():
            value = getattr(self, name)
            setattr(self, name, np.zeros(shape) if value is None else np.asarray(value) + 0.0)
        if self.y is not None:
            self.y = np.asarray(self.y).reshape(-1, p) + 0.0

    def model(self, **changes):
        arguments = {
            "transition": self.A, "observation": self.C, "process_cov": self.Q, "obs_cov": self.R, "cross_cov": self.S,
            "state_offset": self.b, "obs_offset": self.d, "prior": ka.Gaussian(self.mean, self.cov, diffuse=self.flat),
        }  # fmt: skip
        return ka.Model(**arguments | changes)

    def at(self, t):
        """A, C, the joint covariance of (w, v), b and d."""
        A, C, Q, R, S = (m[t] if m.ndim == 3 else m for m in (self.A, self.C, self.Q, self.R, self.S))
        b, d = (v[t] if v.ndim == 2 else v for v in (self.b, self.d))
        return A, C, np.block([[Q, S], [S.conj().T, R]]), b, d

    def observed(self, steps, rng, gaps=0.0, start=None):
        """Draw y from the model."""
        x = self.mean + draw(self.cov + np.diag(self.flat), rng) if start is None else np.asarray(start)
        rows = []
        for t in range(steps):
            A, C, joint, b, d = self.at(t)
            noise = draw(joint, rng)
            rows.append(C @ x + d + noise[self.n :])
            x = A @ x + b + noise[: self.n]
        self.y = np.reshape(rows, (steps, self.p))
        self.y[rng.random(self.y.shape) < gaps] = np.nan
        return self

    def blanked(self, cells):
        self.y[cells] = np.nan
        return self


def draw(cov, rng):
    std = np.sqrt(cov.diagonal().real)
    units = np.where(std > 0, std, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    return std * (vectors @ (np.sqrt(np.where(values > 1e-13, values, 0)) * rng.standard_normal(len(cov))))


NOISES = ("independent", "full", "correlated", "singular", "exact", "noiseless")
PRIORS = ("known", "singular", "flat", "partly flat")


def random_case(seed, n=3, p=2, steps=7, noise="correlated", prior="known", varying=False, gaps=0.25, dtype=float):
    """Entries are multiples of 1/16, so a covariance that is meant to be singular is exactly so."""
    rng = np.random.default_rng(seed)
    time = (steps,) if varying else ()

    def entries(*shape):
        parts = np.round(16 * rng.standard_normal((2, *shape))) / 16
        return parts[0] + 1j * parts[1] if dtype is complex else parts[0]

    def gram(root):
        return root @ np.swapaxes(root, -1, -2).conj()

    m = n + p
    root = entries(*time, m, {"singular": max(1, m - 2), "noiseless": 0}.get(noise, m + 2))
    if noise == "exact":
        root[..., n + p // 2 :, :] = 0
    joint = gram(root)
    Q, S, R = joint[..., :n, :n], joint[..., :n, n:], joint[..., n:, n:]
    if noise in ("independent", "full"):
        S, R = None, R * np.eye(p) if noise == "independent" else R
    flat = {"flat": np.ones(n, bool), "partly flat": np.arange(n) % 2 == 0}.get(prior, np.zeros(n, bool))
    cov = gram(entries(n, n - 1 if prior == "singular" else n + 1)) * np.outer(~flat, ~flat)
    A = entries(*time, n, n) / 2 ** np.ceil(np.log2(n * (1 + (dtype is complex))) / 2 + 0.25)
    case = Case(
        A, entries(*time, p, n), Q, R, None, S, entries(*time, n), entries(*time, p), entries(n) * ~flat, cov, flat
    )
    return case.observed(steps, rng, gaps)


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def local_level(**changes):
    return ka.Model(**{"transition": 1, "observation": 1, "process_cov": 0.5, "obs_cov": 2} | changes)


# Georgiou and Lindquist's
OSCILLATOR = ka.ContinuousModel(
    drift=[[0, 1], [-0.3, -0.7]], observation=[1, 0], process_cov=[0, 1], obs_cov=1, prior="stationary"
)
