"""The exact log-likelihood as a JAX function, for NumPyro, BlackJAX, Optax and the like.

JAX calls the C core on the host, and takes its gradient from `kalmanac.score`. There is no second derivative.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ._arrays import Array
from ._learning.score import score
from ._model.model import Model
from ._model.prior import Gaussian, expand_prior
from ._model.shapes import AXES, read_coefficients
from ._verbs import forward
from ._verbs.problem import Problem

__all__ = ["loglike"]


@dataclass(frozen=True)
class _Plan:
    """What is known of a call when it is traced."""

    names: tuple[str, ...]  # of its arrays
    prior: str | None
    flat: tuple[Any, ...]  # the mask of flat states, as nested tuples
    count: int | None  # of the series

    def problem(self, arrays: tuple[Any, ...]) -> tuple[Model, Array, Array | None]:
        given = dict(zip(self.names, map(np.asarray, arrays), strict=True))
        prior = self.prior or Gaussian(given.pop("prior_mean"), given.pop("prior_cov"), np.array(self.flat))
        y, u = given.pop("y"), given.pop("u", None)
        return Model(**given, prior=prior), y, u

    @property
    def leading(self) -> tuple[int, ...]:
        return () if self.count is None else (self.count,)


def _on_host(plan: _Plan, shapes: dict[str, tuple[int, ...]], dtype: Any, *arrays: Any) -> dict[str, Array]:
    """The log-likelihood, and the gradients that `shapes` names."""
    found = {name: np.zeros(shape, dtype) for name, shape in shapes.items()}
    try:
        model, y, u = plan.problem(arrays)
        found["loglike"][...] = forward.loglike(model, y, u=u)
        slopes = score(model, y, u=u) if shapes.keys() - {"loglike", "y"} else {}
        if "y" in shapes:  # it enters as an offset does
            offsets = np.zeros((y.shape[-2], model.n_outputs)) + (0 if model.obs_offset is None else model.obs_offset)
            slopes["y"] = -score(model.replace(obs_offset=offsets), y, u=u)["obs_offset"]
    except ValueError:  # to a sampler or an optimiser it is a bad point
        found["loglike"][...] = -np.inf
        return found
    return found | {name: slopes[name].reshape(shape).astype(dtype) for name, shape in shapes.items() if name in slopes}


def _call(plan: _Plan, shapes: dict[str, tuple[int, ...]], arrays: tuple[Any, ...]) -> dict[str, Any]:
    dtype, shapes = jnp.result_type(*arrays), shapes | {"loglike": plan.leading}
    results = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}  # type: ignore[no-untyped-call]
    return jax.pure_callback(partial(_on_host, plan, shapes, dtype), results, *arrays, vmap_method="sequential")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loglike(plan: _Plan, *arrays: Any) -> Any:
    return _call(plan, {}, arrays)["loglike"]


@partial(_loglike.defjvp, symbolic_zeros=True)
def _with_slope(plan: _Plan, arrays: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    moved = {name: own for name, own in zip(plan.names, tangents, strict=True) if not isinstance(own, SymbolicZero)}
    if "u" in moved:
        raise TypeError("there is no gradient in u: put what depends on parameters into state_offset or obs_offset")
    # A series has a gradient in its own part of an array, or in all of one that it shares.
    with_series = {"y": 3, "prior_mean": 2, "prior_cov": 3} | {name: len(axes) + 2 for name, axes in AXES.items()}
    shapes = {name: own.shape[own.ndim == with_series[name] :] for name, own in moved.items()}
    found = _call(plan, {name: plan.leading + shape for name, shape in shapes.items()}, arrays)
    terms = ((found[name] * own).reshape(*plan.leading, -1).sum(-1) for name, own in moved.items())
    return found["loglike"], sum(terms, jnp.zeros_like(found["loglike"]))


def _expanded(array: Any, numbers: Array) -> Any:
    """A shorthand in full, given what the same shorthand makes of the numbers 1, 2, ... in its place."""
    if numbers.size == array.size:
        return array.reshape(numbers.shape)
    return jnp.where(numbers > 0, array.ravel()[numbers.astype(int) - 1], 0)


def _numbered(array: Any) -> Array:
    return np.arange(1.0, array.size + 1).reshape(array.shape) if array.ndim < 2 else np.broadcast_to(1.0, array.shape)


def loglike(y: Any, *, prior: Any = "diffuse", u: Any = None, **coefficients: Any) -> Any:
    """Compute the log-likelihood of a linear Gaussian model. It works under ``jit``, ``grad``, ``jvp`` and ``vmap``.

    The arithmetic is in float64, and the result in JAX's own precision.

    Parameters
    ----------
    y : array, shape (T,), (T, p) or (N, T, p)
        NaN is a gap.
    prior : "diffuse", "stationary", Gaussian, or a tuple (mean, cov) or (mean, cov, diffuse)
        The mean and cov of a tuple may be traced.
    u : array, shape (T,), (T, k) or (N, T, k), optional
    **coefficients : arrays
        The other arguments of `Model`, from ``transition`` to ``obs_input``, real and in any of their shorthands.

    Returns
    -------
    array, shape () or (N,)
        -inf, with a gradient of zero, where the values make no model, as a negative variance does.
    """
    coefficients.pop("states", None)
    if unknown := coefficients.keys() - AXES.keys():
        raise TypeError(f"a Model has no argument {min(unknown)!r}; it has {', '.join(AXES)} and prior")
    prior = (prior.mean, prior.cov, prior.diffuse) if isinstance(prior, Gaussian) else prior
    given = (
        coefficients
        | {"y": y, "u": u}
        | ({} if isinstance(prior, str) else {"prior_mean": prior[0], "prior_cov": prior[1]})
    )
    arrays = {name: jnp.asarray(own) * 1.0 for name, own in given.items() if own is not None}
    if complex_ones := [name for name, own in arrays.items() if jnp.iscomplexobj(own)]:
        raise TypeError(f"{complex_ones[0]} is complex, but kalmanac.jax takes real numbers")
    numbers, sizes = read_coefficients({name: _numbered(arrays[name]) if name in arrays else None for name in AXES})
    flat: Any = np.zeros(())
    if not isinstance(prior, str):
        own = Gaussian(_numbered(arrays["prior_mean"]), _numbered(arrays["prior_cov"]))
        numbers["prior_mean"], numbers["prior_cov"], _ = expand_prior(own, sizes["n"], trusted=True)
        flat = np.asarray(False if len(prior) < 3 or prior[2] is None else prior[2])
    arrays |= {name: _expanded(arrays[name], own) for name, own in numbers.items()}
    arrays["y"] = arrays["y"][:, None] if arrays["y"].ndim == 1 else arrays["y"]
    mask = tuple(map(tuple, flat.tolist())) if flat.ndim > 1 else tuple(np.broadcast_to(flat, sizes["n"]).tolist())
    plan = _Plan(tuple(arrays), prior if isinstance(prior, str) else None, mask, None)
    count = Problem.check_sizes(*plan.problem(tuple(np.broadcast_to(0.0, own.shape) for own in arrays.values())))
    return _loglike(_Plan(plan.names, plan.prior, mask, count), *arrays.values())
