"""A model's noise as a sum of components with unknown scales, and MINQUE's equations for those."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._arrays import Array, as_numbers, check_choice
from ..._core._native import Recursion
from ..._model.anchor import with_anchored_prior
from ..._model.layout import Layout
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._stored import stored
from ..._streams.checkpoint import split
from ..._streams.recursion import ENDLESS, check_real
from ..._warnings import warn

SIDES = ("process_cov", "obs_cov", "cross_cov")
PRIORS = ("flat", "model")


def _sum_stacks(terms: list[Array]) -> Array:
    """Of stacks that have T or T - 1 steps, or none."""
    steps = min((term.shape[-3] for term in terms if term.ndim > 2 and term.shape[-3] != 1), default=None)
    return sum(term[..., :steps, :, :] if term.ndim > 2 else term for term in terms)  # type: ignore[return-value]


def _common_shape(layouts: list[Layout]) -> Array | None:
    """The first obs_cov, if every other is a multiple of it, and its cells are correlated or many."""
    (first, *others), own = (layout.stacks["obs_cov"] for layout in layouts), layouts[0]
    if (own.independent and own.outputs <= own.states + 2) or own.exact:
        return None
    if any(R.shape[:2] != (1, 1) for R in (first, *others)) or any("cross_cov" in one.stacks for one in layouts):
        return None
    if all(layout.independent for layout in layouts):
        scales = [R[0, 0].diagonal() / first[0, 0].diagonal() for R in others]
        return np.ascontiguousarray(first[0, 0]) if all(np.ptp(s) <= 1e-14 * s[0] for s in scales) else None
    same = all(np.allclose(R, R.flat[0] / first.flat[0] * first, rtol=1e-14, atol=0) for R in others)
    return np.ascontiguousarray(first[0, 0]) if same else None


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


@stored("variance components")
class Noise:
    """Each component is a Model with that noise and nothing else. The known ones are summed into one, which is last."""

    prior = "flat"

    def __init__(self, model: Model, components: Any, known: Mapping[Any, float] | None, prior: str = "flat") -> None:
        if not isinstance(model, Model):
            raise TypeError(f"variance components need a Model, not a {type(model).__name__}")
        check_real("MINQUE", model._layout.is_complex)
        check_choice("prior", prior, PRIORS)
        self.model, self.is_own, self.prior = model, components is None, prior
        named = self._name(SIDES[:2] if components is None else components)
        self.names, self.parts = tuple(named), [self._read(name, given) for name, given in named.items()]
        self.known = self._read_known(known or {})
        self.free = np.isnan(self.known)
        if not self.free.any():
            raise ValueError("there is no component whose scale is not known")
        # A side that no component touches keeps the model's own noise.
        left = {side: getattr(model, side) for side in SIDES if not any(np.any(getattr(p, side)) for p in self.parts)}
        self.untouched = self._alone(**left, is_checked=False)
        self.fixed = self.truth(np.nan_to_num(self.known))
        self.has_fixed = any(
            np.any(own) for own in (*map(partial(getattr, self.fixed), SIDES), self._first_cov(self.fixed))
        )

    @staticmethod
    def _first_cov(model: Model) -> Array:
        return model._layout.stacks["prior_cov"][:, 0]

    def _alone(
        self, process_cov: Any = None, obs_cov: Any = None, cross_cov: Any = None, is_checked: bool = True
    ) -> Model:
        """With its share of a stationary prior. A cross_cov by itself is no covariance, and may have either sign."""
        n, p = self.model.n_states, self.model.n_outputs
        Q, R = (0 if cov is None else cov for cov in (process_cov, obs_cov))
        own: dict[str, Any] = {"transition": np.eye(n), "observation": np.zeros((p, n)), "process_cov": Q, "obs_cov": R}
        make = Model if is_checked and (np.any(Q) or np.any(R)) else Model._trusted
        part = make(**own, cross_cov=cross_cov, prior="diffuse")
        if self.prior == "flat" or not (isinstance(self.model.prior, str) and self.model.prior == "stationary"):
            return part
        settled = self.model.replace(process_cov=part.process_cov, cross_cov=None)
        return part._with_stacks(prior_cov=settled._layout.stacks["prior_cov"])

    def truth(self, scales: Array) -> Model:
        """All the noise at these scales, with the first state's."""
        whole = self._alone(**self.covariances(scales), is_checked=False)
        if self.prior == "flat" or isinstance(self.model.prior, str):
            return whole
        return whole._with_stacks(prior_cov=self.model._layout.stacks["prior_cov"])

    @cached_property
    def signed(self) -> Array:
        """Which of the components are a cross_cov alone."""
        return np.array([not (p.process_cov.any() or p.obs_cov.any() or not np.any(p.cross_cov)) for p in self.parts])

    def clipped(self, free_scales: Array) -> Array:
        return np.where(self.signed[self.free], free_scales, free_scales.clip(0))

    @staticmethod
    def _name(components: Any) -> dict[Hashable, Any]:
        if isinstance(components, Mapping):
            return dict(components)
        if isinstance(components, str) or not isinstance(components, Sequence):
            raise ValueError(f"components must be a list or a dict of components, not {components!r}")
        return {given if isinstance(given, str) else i: given for i, given in enumerate(components)}

    def _read(self, name: Hashable, given: Any) -> Model:
        if isinstance(given, str) and given in SIDES:
            given = {given: getattr(self.model, given)}
        elif isinstance(given, tuple | list) and len(given) in (2, 3):
            given = dict(zip(SIDES, given, strict=False))
        if not isinstance(given, Mapping) or given.keys() - set(SIDES):
            raise ValueError(
                f"component {name!r} must be a pair (process_cov, obs_cov), perhaps with a cross_cov, a dict with "
                f"those keys, or one of those names, not {given!r}"
            )
        try:
            part = self._alone(**given)
        except ValueError as error:
            raise ValueError(f"component {name!r}: {error}") from None
        check_real("MINQUE", part._layout.is_complex)
        return part

    def _read_known(self, known: Mapping[Any, float]) -> Array:
        scales = np.full(len(self.names), np.nan)
        if not isinstance(known, Mapping):
            raise ValueError(f"known must be a dict from a component's name to its scale, not {known!r}")
        for name, scale in known.items():
            if name not in self.names and name not in range(len(scales)):
                raise ValueError(f"known names {name!r}, but the components are {', '.join(map(repr, self.names))}")
            value = as_numbers(f"known[{name!r}]", scale)
            if value.shape or value.dtype.kind == "c" or not 0 <= value < np.inf:
                raise ValueError(f"known[{name!r}] must be a finite number that is not negative, not {scale!r}")
            scales[self.names.index(name) if name in self.names else name] = value
        return scales

    @cached_property
    def directions(self) -> list[Model]:
        """What the core differentiates along."""
        return [part for part, free in zip(self.parts, self.free, strict=True) if free] + [self.fixed] * self.has_fixed

    def along(self, free_scales: Array) -> Array:
        """The scales of the `directions`."""
        return np.append(free_scales, np.ones(int(self.has_fixed)))

    def whole(self, free_scales: Array) -> Array:
        scales = self.known.copy()
        scales[self.free] = free_scales
        return scales

    def covariances(self, scales: Array) -> dict[str, Any]:
        terms = [*zip(scales, self.parts, strict=True), (1, self.untouched)]
        own = {
            side: [scale * cov for scale, part in terms if (cov := getattr(part, side)) is not None] for side in SIDES
        }
        return {side: _sum_stacks(covs) if covs else None for side, covs in own.items()}

    def at(self, scales: Array) -> Model:
        try:
            return self.model.replace(**self.covariances(scales))
        except ValueError as error:
            raise ValueError(f"the scales {scales} make no model: {error}") from None

    def weights(self, choice: str) -> Model:
        check_choice("weights", choice, ("model", "identity"))
        if choice == "model":
            return self.model
        transitions = self.model._layout.stacks["transition"].reshape(-1, *self.model.transition.shape[-2:])
        radii = np.abs(np.linalg.eigvals(transitions[:: 1 + len(transitions) // 64])).max(-1)
        if len(radii) and np.median(radii) > 1 - 1e-7:
            warn(
                'the transition has a unit root, so with weights="identity" the estimates are inconsistent: they do '
                'not improve with more data; use weights="model"'
            )
        given = self.model._layout.gaussian_prior()
        return self.model.replace(
            process_cov=0, obs_cov=1, cross_cov=None, prior=Gaussian(given.mean, 0, given.diffuse)
        )

    def plan(self, recursion: Recursion, weights: Model, truths: Sequence[Model] = (), steps: int = ENDLESS) -> None:
        flat = weights if self.prior == "model" or weights.prior == "diffuse" else weights.replace(prior="diffuse")
        layouts = [model._layout for model in (with_anchored_prior(flat), *self.directions, *truths)]
        recursion._open("minque", [own.real for own in layouts], _common_shape(layouts), len(truths), most_steps=steps)

    def report_shapes(self, truths: int) -> dict[str, tuple[int, ...]]:
        K, n = len(self.directions), self.model.n_states
        return {
            "count": (), "log_det": (), "squares": (), "vector": (K,), "matrix": (K, K), "gross": (K,),
            "sandwich": (K, K, truths, truths), "mean": (n,), "errors": (K, n, n),
        }  # fmt: skip


@dataclass
class Equations:
    """``matrix θ = vector`` for the free scales, with what else the core reported."""

    noise: Noise
    report: dict[str, Array]

    @classmethod
    def read(cls, noise: Noise, report: Array, truths: int = 0) -> "Equations":
        return cls(noise, split(report, noise.report_shapes(truths)))

    def __post_init__(self) -> None:
        count, S = int(self.noise.free.sum()), self.report["matrix"]
        self.matrix, self.vector = S[:count, :count], self.report["vector"][:count] - S[:count, count:].sum(1)
        self.units = np.sqrt(np.abs(np.diagonal(self.matrix)))
        deviance = self.report["log_det"] + self.report["squares"] + self.report["count"] * np.log(2 * np.pi)
        self.loglike = -float(deviance) / 2

    @cached_property
    def obstacle(self) -> str:
        """Why there is no solution, or an empty string."""
        names = [repr(name) for name, free in zip(self.noise.names, self.noise.free, strict=True) if free]
        count = int(self.report["count"])
        unseen = ~(np.diagonal(self.matrix) > 1e-10 * self.report["gross"][: len(names)])
        few = f"; they have only {count} cells beyond those that the first state uses up" if count <= len(names) else ""
        if count < 1 or unseen.any():
            which = _listed([name for name, lost in zip(names, unseen, strict=True) if lost or count < 1])
            return f"the data say nothing of the component {which}{few or ': it is zero, or never reaches an output'}"
        sizes, axes = np.linalg.eigh(self._correlations)
        mixed = (axes[:, sizes < max(1e-12, 1e-16 * count)] ** 2).sum(1) > 1e-8
        if mixed.any():
            which = _listed([name for name, lost in zip(names, mixed, strict=True) if lost])
            return f"the data cannot tell the components {which} apart{few or ': join them, or make one known'}"
        return ""

    def check(self) -> "Equations":
        if self.obstacle:
            raise ValueError(self.obstacle)
        return self

    @property
    def _correlations(self) -> Array:
        return self.matrix / self.units / self.units[:, None]

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self._correlations) / self.units / self.units[:, None]

    @cached_property
    def solution(self) -> Array:
        return np.linalg.solve(self._correlations, self.vector / self.units) / self.units

    @cached_property
    def constrained(self) -> Array:
        """The least of θ'S θ / 2 - q'θ over θ >= 0, but for the scales that are signed."""
        if (self.noise.clipped(self.solution) == self.solution).all():
            return self.solution
        from scipy.optimize import nnls

        root = np.linalg.cholesky(self._correlations)
        target = np.linalg.solve(root, self.vector / self.units)
        size = np.abs(target).max()
        either = np.c_[np.eye(len(root)), -np.eye(len(root))[:, self.noise.signed[self.noise.free]]]
        return either @ nnls(root.T @ either, target / size)[0] * size / self.units

    def cov(self, sandwich: Array) -> Array:
        """Of all the scales, from that of q."""
        free = self.noise.free
        cov, count = np.zeros((len(free), len(free))), free.sum()
        cov[np.ix_(free, free)] = self.inverse @ sandwich[:count, :count] @ self.inverse
        return (cov + cov.T) / 2

    def check_rounding(self, free_scales: Array) -> None:
        """Where the weights are these scales, θ'S θ is the number of contrasts, however the data lie."""
        along, count = self.noise.along(free_scales), self.report["count"]
        if not (error := abs(along @ self.report["matrix"] @ along - count) / count) < 1e-5:
            warn(
                f"rounding has moved MINQUE's equations by {error:.0e} of their size: the variances span too wide a "
                "range, as after a long gap or where a noise is all but zero"
            )
