"""Which entries of a model EM may change."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array, check_choice
from ..._model.covariance import SINGULAR, correlations, is_diagonal, joint_cov, may_be_singular, variances
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._model.shapes import AXES, COVARIANCES
from ..._stored import stored
from ..._warnings import IdentificationWarning, warn

PRIOR = ("prior_mean", "prior_cov")
SYMMETRIC = ("process_cov", "obs_cov", "prior_cov")
# The coefficients of each side's regression on (x, u, 1), and its noise.
SIDES = (
    ("transition", "state_input", "state_offset", "process_cov"),
    ("observation", "obs_input", "obs_offset", "obs_cov"),
)


def value_of(model: Model, name: str) -> Array:
    return model._layout.constant(name)


def with_sound_values(model: Model, values: dict[str, Array]) -> Model:
    """For values that are valid by construction: a twin for the core alone, as checking them would cost as much as a
    pass over a short series. It is built in full where the layout's flags would change."""
    layout = model._layout
    obs_cov = values.get(
        "obs_cov", value_of(model, "obs_cov") if layout.stacks["obs_cov"].shape[:2] == (1, 1) else None
    )
    same_flags = obs_cov is None or (
        may_be_singular(obs_cov) == layout.exact and (not layout.independent or is_diagonal(obs_cov))
    )
    if (
        not same_flags
        or values.keys() - layout.stacks.keys()
        or not all(np.isfinite(value).all() for value in values.values())
    ):
        return with_values(model, values)
    return model._with_stacks(**{name: value[None, None] for name, value in values.items()})


def with_values(model: Model, values: dict[str, Array]) -> Model:
    changes: dict[str, Any] = {name: value for name, value in values.items() if name not in PRIOR}
    if len(changes) < len(values):
        prior = model._layout.gaussian_prior()
        changes["prior"] = Gaussian(
            values.get("prior_mean", prior.mean), values.get("prior_cov", prior.cov), prior.diffuse
        )
    return model.replace(**changes)


@stored("free entries", in_files=True)
@dataclass(frozen=True)
class FreeEntries:
    masks: dict[str, Array]  # True where an entry is learned
    tied: frozenset[str]  # those that are a multiple of the identity
    is_complex: bool = False

    def _fields(self) -> dict[str, Any]:
        return {"masks": self.masks, "tied": sorted(self.tied), "is_complex": self.is_complex}

    @staticmethod
    def _from_fields(masks: dict[str, Array], tied: list[str], is_complex: bool = False) -> "FreeEntries":
        return FreeEntries(masks, frozenset(tied), bool(is_complex))

    def directions(self, name: str) -> Iterator[Array]:
        """A change of 1 in each free parameter of a coefficient: a mask, or for an imaginary part i times one."""
        mask = self.masks[name]
        if name in self.tied:
            yield mask
            return
        for place in zip(*np.nonzero(np.tril(mask) if name in SYMMETRIC else mask), strict=True):
            one = np.zeros(mask.shape, bool)
            one[place] = True
            yield one | one.T if name in SYMMETRIC else one
            if self.is_complex and (name not in SYMMETRIC or place[0] != place[1]):
                yield 1j * one - 1j * one.T if name in SYMMETRIC else 1j * one

    def count_of(self, name: str) -> int:
        mask = self.masks[name]
        if name in SYMMETRIC:
            return 1 if name in self.tied else int((mask if self.is_complex else np.tril(mask)).sum())
        return int(mask.sum()) << self.is_complex

    @property
    def count(self) -> int:
        return sum(map(self.count_of, self.masks))

    def joins_sides(self, model: Model) -> bool:
        return "cross_cov" in self.masks or "cross_cov" in model._layout.stacks


def sized(direction: Array, units: Array) -> Array:
    """A change of natural size."""
    return direction * np.mean(np.broadcast_to(units, direction.shape)[direction != 0])


def warn_of_frozen(model: Model, learned: FreeEntries) -> None:
    """EM regresses each equation on the states. One that has no noise fits them exactly as it is, and so stays."""
    frozen = []
    for *means, noise in (*SIDES, PRIOR):
        if not (names := [name for name in (*means, noise) if name in learned.masks]):
            continue
        cov = value_of(model, noise)
        sizes, axes = np.linalg.eigh(correlations(cov))
        exact = (np.abs(axes[:, sizes < SINGULAR]) > 1e-6).any(1)
        for name in names:
            if rows := np.flatnonzero(exact & learned.masks[name].reshape(len(cov), -1).any(1)).tolist():
                frozen.append(f"rows {rows} of {name} freely, because {noise} is zero or singular there")
    Q, R, S = (value_of(model, name) for name in COVARIANCES)
    is_bound = S.any() and np.linalg.matrix_rank(correlations(joint_cov(Q, S, R)), SINGULAR, True) < sum(
        np.linalg.matrix_rank(correlations(own), SINGULAR, True) for own in (Q, R)
    )
    if is_bound and (names := sorted(learned.masks.keys() & {"transition", "observation", "cross_cov"})):
        frozen.append(
            f"{' and '.join(names)} freely, because the row's noise fixes part of the move's, as in innovation form"
        )
    if frozen:
        advice = "start from a positive definite one, fix those rows with structure=, or use ka.fit"
        warn(f"em cannot move {'; nor '.join(frozen)}: {advice}", IdentificationWarning)


def _check_constant(model: Model, wanted: str, needed: Iterable[str]) -> None:
    for name in needed:
        stack = model._layout.stacks.get(name)
        if stack is not None and stack.shape[:2] != (1, 1):
            whose = "it" if name == wanted else name
            raise ValueError(f"em cannot learn {wanted}, because {whose} varies in time or by series; see ka.fit")


def _read_structure(name: str, given: Any, value: Array) -> tuple[Array, Array]:
    """The mask, and the start made to fit it."""
    if isinstance(given, str):
        check_choice(f"the structure of {name}", given, ("full", "diagonal", "scalar"))
        if given == "full":
            return np.ones(value.shape, bool), value
        if value.ndim != 2 or (given == "scalar" and name not in SYMMETRIC):
            raise ValueError(f"{name} cannot be {given}; give a mask instead")
        mask = np.eye(len(value), value.shape[1]) == 1
        return mask, mask * (variances(value).mean() if given == "scalar" else value)
    mask = np.asarray(given)
    if mask.shape != value.shape or not np.isin(mask, (0, 1)).all() or (name in SYMMETRIC and (mask != mask.T).any()):
        kind = "a symmetric mask" if name in SYMMETRIC else "a mask"
        raise ValueError(
            f'the structure of {name} must be "full", "diagonal", "scalar" or {kind} of shape {value.shape}'
        )
    return mask.astype(bool), value


def read_free_entries(
    model: Model, learn: str | Iterable[str], structure: Mapping[str, Any] | None, joined: bool = False
) -> tuple[FreeEntries, Model]:
    """What is learned, and the model to start from. The two sides may be `joined` even with no cross_cov."""
    if not isinstance(model, Model):
        raise TypeError(f"em starts from a Model, not a {type(model).__name__}")
    layout, structure = model._layout, dict(structure or {})
    given = [learn] if isinstance(learn, str) else list(learn)
    for name in given:
        check_choice("each of learn", name, (*AXES, "prior", *PRIOR))
    names = list(dict.fromkeys(part for name in given for part in (PRIOR if name == "prior" else [name])))
    if not names or structure.keys() - set(names):
        raise ValueError(
            f"learn must name something, and all that structure does, but they have {names} and {[*structure]}"
        )
    if isinstance(model.prior, str) and model.prior == "stationary":
        model = model.replace(prior=layout.gaussian_prior())
    masks, starts = {}, {}
    joined = joined or "cross_cov" in names or "cross_cov" in layout.stacks
    for name in names:
        if name.endswith("input") and not layout.inputs:
            raise ValueError(f"to learn {name}, give the model one to start from, such as zeros")
        noises = [side[-1] for side in SIDES if joined or name in side] + ["cross_cov"]
        _check_constant(model, name, PRIOR if name in PRIOR else [name, *noises])
        masks[name], starts[name] = _read_structure(name, structure.get(name, "full"), value_of(model, name))
        if name in PRIOR and "prior_flat" in layout.stacks:
            proper = ~layout.stacks["prior_flat"].any((0, 1))
            if not proper.any():
                raise ValueError(f"{name} cannot be learned from a flat prior: start from a ka.Gaussian")
            masks[name] &= proper if name == "prior_mean" else np.outer(proper, proper)
    tied = frozenset(name for name, kind in structure.items() if isinstance(kind, str) and kind == "scalar")
    return FreeEntries(masks, tied), with_values(model, starts) if structure else model
