"""Parameters that are matrices, in free coordinates. As in parameters.py, each map to values is analytic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._arrays import Array
from .._learning.likelihood.parameters import INSIDE, Parameter, Pattern, Transform
from .._model.covariance import is_definite
from .._model.stationary import MARGIN, noise_scales, solve_lyapunov, stationary_cov
from .._stored import stored

# Up to this many states a stationary covariance is quickest from its n² equations.
MOST_FOR_KRONECKER = 8


def cholesky(matrices: Array) -> Array:
    """LAPACK's would conjugate a complex step. NaN where one is not positive definite."""
    root = np.zeros_like(matrices)
    for j in range(matrices.shape[-1]):
        column = matrices[..., j:, j] - (root[..., j:, :j] * root[..., j, None, :j]).sum(-1) if j else matrices[..., 0]
        root[..., j:, j] = column / np.sqrt(column[..., :1])
    return root


def divided(left: Array, root: Array) -> Array:
    """left root⁻¹, for a lower triangle."""
    out = left + 0 * root
    for j in range(root.shape[-1] - 1, -1, -1):
        out[..., j] /= root[..., j, j, None]
        if j:
            out[..., :j] -= out[..., j, None] * root[..., j, None, :j]
    return out


def companion(terms: Array, lags: int | None = None) -> Array:
    """The transition of (x[t], x[t-1], ...), from terms (..., order, m, m)."""
    *leading, order, m, _ = terms.shape
    size = m * (lags or order)
    whole = np.zeros((*leading, size, size), terms.dtype) + np.eye(size, k=-m)
    whole[..., :m, : order * m] = terms.swapaxes(-3, -2).reshape(*leading, m, order * m)
    return whole


def stationary_covs(transitions: Array, noises: Array) -> Array:
    """P = A P A' + Q for stable A (B, n, n). Complex stacks (B, directions, n, n) differ only in their steps."""
    is_stepped = transitions.dtype.kind == "c"
    A, Q = (own[:, 0].real if is_stepped else own for own in (transitions, noises))
    solve = _solver(A, Q)
    P = solve(Q[:, None])
    if not is_stepped:
        return P[:, 0]
    moved = np.ascontiguousarray(transitions.imag) @ (P @ A[:, None].swapaxes(-1, -2))
    return P + 1j * solve(2 * moved + noises.imag)


def _solver(A: Array, Q: Array) -> Callable[[Array], Array]:
    """Of P = A P A' + the symmetric part of sources (B, directions, n, n). NaN where rounding has left no solution."""
    n, scales = A.shape[-1], noise_scales(A, Q)
    scales += scales == 0
    if n > MOST_FOR_KRONECKER:
        return lambda sources: np.array(
            [solve_lyapunov(a[None], own, s[None]) for a, own, s in zip(A, sources, scales, strict=True)]
        )
    A, units = A / scales[..., None] * scales[:, None], (scales[..., None] * scales[:, None])[:, None]
    try:
        inverse = np.linalg.inv(
            np.eye(n * n) - (A[:, :, None, :, None] * A[:, None, :, None]).reshape(-1, n * n, n * n)
        )
    except np.linalg.LinAlgError:
        return lambda sources: sources * np.nan

    def solve(sources: Array) -> Array:
        P = ((sources / units).reshape(len(A), -1, n * n) @ inverse.swapaxes(1, 2)).reshape(sources.shape)
        return (P + P.swapaxes(-1, -2)) * (units / 2)

    return solve


class _Whittle:
    """The best predictors forwards and backwards, as their order grows, and the roots of their errors' covariances."""

    def __init__(self, root: Array) -> None:
        self.ahead, self.behind, self.root, self.back_root = [], [], root, root  # type: ignore[var-annotated]

    def add(self, free: Array, is_last: bool) -> None:
        """The next partial autocorrelation is B⁻¹ free, where B B' = I + free free'."""
        eye, turned = np.eye(free.shape[-1]), free.swapaxes(-1, -2)
        root = divided(self.root, cholesky(eye + free @ turned))
        ahead = divided(root @ free, self.back_root)
        earlier = list(zip(self.ahead, self.behind[::-1], strict=True))
        self.ahead = [*(own - ahead @ other for own, other in earlier), ahead]
        if not is_last:
            partial = divided(eye, self.root) @ root @ free
            behind = divided(self.back_root @ partial.swapaxes(-1, -2), self.root)
            self.behind = [*(other - behind @ own for own, other in earlier[::-1]), behind]
            self.back_root = self.back_root @ cholesky(eye - partial.swapaxes(-1, -2) @ partial)
        self.root = root


def _as_terms(flat: Array, size: int) -> Array:
    return flat.reshape(*flat.shape[:-1], flat.shape[-1] // size**2, size, size)


def _radii(terms: Array) -> Array:
    """One over the modulus of the least root of I - terms[0] z - ..., for terms (..., order, m, m)."""
    is_finite = np.asarray(np.isfinite(terms).all((-1, -2, -3)))
    transitions = companion(np.where(is_finite[..., None, None, None], terms, 0))
    return np.where(is_finite, np.abs(np.linalg.eigvals(transitions)).max(-1), np.inf)


def inverted(terms: Array, cov: Array) -> tuple[Array, Array]:
    """The moving average (order, m, m) and noise covariance with the same spectrum and no root inside the unit circle.

    If Ψ(z) = Θ(z) cov^½ sends v to zero at such a root z₀, then Ψ v times (1 - z̄₀ z) / (z - z₀) has it outside.
    """
    order, m, scales = len(terms), len(cov), np.sqrt(np.diag(cov))
    inverse_roots = np.linalg.eigvals(companion(-terms))
    root = np.linalg.cholesky(cov) / scales[:, None]
    whole = (np.r_[np.eye(m)[None], terms * scales / scales[:, None]] @ root).astype(complex)
    for z in 1 / inverse_roots[np.abs(inverse_roots) > 1]:
        v = np.linalg.svd(np.tensordot(z ** np.arange(order + 1), whole, 1))[2][-1].conj()
        column, quotient = whole @ v, np.zeros((order + 1, m), complex)
        for k in range(order, 0, -1):
            quotient[k - 1] = column[k] + z * quotient[k]
        whole += (quotient - z.conjugate() * np.roll(quotient, 1, 0) - column)[..., None] * v.conj()
    terms, cov = (whole[1:] @ np.linalg.inv(whole[0])).real, (whole[0] @ whole[0].conj().T).real
    return terms * scales[:, None] / scales, (cov + cov.T) / 2 * scales * scales[:, None]


@stored("moving average matrices transform")
@dataclass(frozen=True)
class MovingMatrices(Transform):
    """A search may cross the unit circle, so that a root on it is an ordinary summit. `inverted` brings it back."""

    size: int

    def value(self, free: Array, unit: Any) -> Array:
        return unit * free

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        return value / unit

    def admits(self, value: Array) -> Array:
        return _radii(-_as_terms(value, self.size)) < 1 / INSIDE


@stored("stable matrices transform")
@dataclass(frozen=True)
class StableMatrices(Transform):
    """The C of I - C[0] z - C[1] z² - ... with no root inside the unit circle, through their partial autocorrelations
    (Ansley and Kohn, 1986)."""

    size: int

    def value(self, free: Array, unit: Any) -> Array:
        terms, eye = _as_terms(free, self.size), np.eye(self.size)
        if (order := terms.shape[-3]) == 1:  # the recursion, in short
            whole = divided(terms, cholesky(eye + terms @ terms.swapaxes(-1, -2)))
        else:
            recursion = _Whittle(eye)
            for k in range(order):
                recursion.add(terms[..., k, :, :], k == order - 1)
            inverse = divided(eye, recursion.root)  # so that the noise, and not the process, is white
            whole = np.stack([inverse @ own @ recursion.root for own in recursion.ahead], -3)
        return unit * whole.reshape(free.shape)

    def admits(self, value: Array) -> Array:
        return _radii(_as_terms(value, self.size)) < 1 - MARGIN

    def check(self, name: str, value: Array) -> None:
        super().check(name, value)
        if not self.admits(value).all():
            raise ValueError(
                f"{name} is not stationary: a root has modulus {1 / _radii(_as_terms(value, self.size)).max():.6g}"
            )

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        m, terms = self.size, _as_terms(value / unit, self.size)
        order, eye = terms.shape[-3], np.eye(m)
        shrink = (INSIDE if closely else 0.97) / _radii(terms).clip(INSIDE if closely else 0.97)
        terms = terms * (shrink[..., None] ** np.arange(1, order + 1))[..., None, None]
        A = companion(terms, order + 1)
        P = stationary_cov(A.reshape(-1, *A.shape[-2:]), np.diag(1.0 * (np.arange(A.shape[-1]) < m))[None]).reshape(
            A.shape
        )
        lagged = [P[..., :m, k * m : (k + 1) * m] for k in range(order + 1)]
        recursion, free = _Whittle(cholesky(lagged[0])), []
        for k in range(order):
            left = lagged[k + 1] - sum(own @ lagged[k - j] for j, own in enumerate(recursion.ahead))
            partial = divided(eye, recursion.root) @ left @ divided(eye, recursion.back_root).swapaxes(-1, -2)
            free.append(divided(eye, cholesky(eye - partial @ partial.swapaxes(-1, -2))) @ partial)
            recursion.add(free[-1], False)
        return np.stack(free, -3).reshape(value.shape)


@stored("covariance transform")
@dataclass(frozen=True)
class Covariance(Transform):
    """Its lower triangle, through a Cholesky factor with a logarithmic diagonal."""

    size: int

    def _square(self, triangle: Array) -> Array:
        return triangle[..., _sources(self.size)]

    def value(self, free: Array, unit: Any) -> Array:
        rows, columns = _triangle(self.size)
        root = np.zeros((*free.shape[:-1], self.size, self.size), free.dtype)
        root[..., rows, columns] = np.where(rows == columns, np.exp(free), free)
        return unit * (root[..., rows, :] * root[..., columns, :]).sum(-1)

    def free(self, value: Array, unit: Any, closely: bool = False) -> Array:
        root, (rows, columns) = cholesky(self._square(value / unit)), _triangle(self.size)
        return np.where(rows == columns, np.log(root[..., rows, rows]), root[..., rows, columns])

    def admits(self, value: Array) -> Any:
        with np.errstate(all="ignore"):
            return np.isfinite(cholesky(self._square(value))).all((-1, -2))

    def check(self, name: str, value: Array) -> None:
        if not (np.isfinite(value).all() and is_definite(self._square(value))):
            raise ValueError(f"{name} must be positive definite")


_triangle = lru_cache(np.tril_indices)


@lru_cache
def _sources(size: int) -> Array:
    """Each entry's place in the lower triangle."""
    high, low = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return high * (high + 1) // 2 + low


def covariance_parameter(size: int) -> Parameter:
    return Parameter(Covariance(size), (size, size), _pattern=Pattern(_sources(size).ravel()))


def regress_on_lags(series: Array, sources: list[tuple[Array, int]]) -> tuple[Array, Array]:
    """A series (T, m) on others, each at a lag: the terms (sources, m, m), and the errors."""
    steps, m = series.shape
    design: Array = np.zeros((steps, len(sources), m), np.result_type(series, float))
    for i, (source, lag) in enumerate(sources):
        design[lag:, i] = source[: max(0, steps - lag)]
    design = design.reshape(steps, len(sources) * m)
    gram = design.T.conj() @ design
    weights = np.linalg.solve(gram + (1e-9 * gram.trace() + 1e-300) * np.eye(len(gram)), design.T.conj() @ series)
    return weights.reshape(-1, m, m).swapaxes(1, 2), series - design @ weights
