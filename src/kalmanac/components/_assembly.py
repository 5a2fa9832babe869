"""Blocks side by side: their joint matrices, and the names that keep them apart."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._learning.likelihood.parameters import Space
from .._learning.parts import Part
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.shapes import AXES
from ._block import Block, Entry, Slot, checked_size


def _renamed(key: str, block: Block, name: str) -> str:
    return (
        key
        if name == block.name
        else name + key.removeprefix(block.name)
        if key.startswith(block.name)
        else f"{name}_{key}"
    )


class Assembly:
    def __init__(self, blocks: tuple[tuple[Block, str | None], ...], zeros: Iterable[str] = ()) -> None:
        """The variances named in `zeros` are fixed at that."""
        self.blocks = blocks
        self.members: list[
            tuple[Block, int, dict[str, str]]
        ] = []  # each with its first state and its parameters' names
        self.slots: dict[str, Slot] = {}
        self.labels: list[str] = []
        parts: list[Part] = []
        taken: set[str] = set()
        for block, given in blocks:
            name, copies = given or block.name, 1
            while name in taken or any(_renamed(key, block, name) in self.slots for key in block.slots):
                if given:
                    raise ValueError(f"two components are named {given!r}")
                name = f"{block.name}_{(copies := copies + 1)}"
            taken.add(name)
            names, first = {key: _renamed(key, block, name) for key in block.slots}, len(self.labels)
            self.members.append((block, first, names))
            self.slots |= {names[key]: slot for key, slot in block.slots.items()}
            for label in block.labels if block.columns else (_renamed(label, block, name) for label in block.labels):
                self.labels.append(f"{name}_{label}" if label in self.labels else label)
            if block.labels:
                regressors = block.observation if block.observation.ndim > 1 else None
                parts.append(Part(name, first, len(self.labels), regressors, block.columns, "mean" in block.slots))
        self.parts, self.n = tuple(parts), max(1, len(self.labels))  # noise alone gets a state that does nothing
        checked_size("the sum of these components", self.n, "use harmonics for long seasons")
        self.slots |= {name: replace(self.slots[name], fixed=0.0) for name in zeros}
        self.space = Space({name: slot.parameter for name, slot in self.slots.items() if slot.fixed is None})
        self.fixed = {name: slot.fixed for name, slot in self.slots.items() if slot.fixed is not None}
        self.has_fixed_noise = any(np.any(value) for name, value in self.fixed.items() if name.endswith("_var"))
        self.flat = np.concatenate([*(block.flat for block, _ in blocks), np.zeros(self.n - len(self.labels))])

    @cached_property
    def transition(self) -> Array:
        """Where no parameter enters."""
        whole = np.zeros((self.n, self.n))
        for block, first, _ in self.members:
            own = slice(first, first + len(block.labels))
            whole[own, own] = block.transition
        return whole

    def observation(self, steps: int | None = None) -> Array:
        """(series or 1, steps or 1, 1, n). Without `steps`, for as long as all the regressors last."""
        lengths = {part.name: part.regressors.shape[-2] for part in self.parts if part.regressors is not None}
        steps = min(lengths.values(), default=0) if steps is None else steps
        for name, length in lengths.items():
            if length < steps:
                raise ValueError(f"the regressors of {name!r} have {length} rows, but y has {steps} steps")
        weights = [block.observation for block, _, _ in self.members]
        weights = [own[..., :steps, :] if own.ndim > 1 else own for own in weights] + [
            np.zeros(self.n - len(self.labels))
        ]
        leading = np.broadcast_shapes((1, 1), *(own.shape[:-1] for own in weights))
        return np.concatenate([np.broadcast_to(own, (*leading, own.shape[-1])) for own in weights], -1)[:, :, None]

    def entries(self, vectors: Array) -> Iterator[Entry]:
        """For the free parameters (..., k), with places in the whole model."""
        values = {name: vectors[..., place] for name, place in self.space.places.items()}
        for name, value in self.fixed.items():
            values[name] = np.zeros((*vectors.shape[:-1], 1), vectors.dtype) + value
        for block, first, names in self.members:
            for stack, place, entry in block.entries({key: values[name] for key, name in names.items()}):
                shifts = (first if axis == "n" else 0 for axis in AXES.get(stack, "nn"))
                yield (
                    stack,
                    tuple(slice(own.start + by, own.stop + by) for own, by in zip(place, shifts, strict=True)),
                    entry,
                )

    def stacks(self, entries: list[Entry], count: int) -> dict[str, Array]:
        """Stacks (count or 1, 1, ...) from entries with one leading axis."""
        n = self.n
        stacks = {"transition": self.transition[None, None], "prior_mean": np.zeros((1, 1, n))}
        stacks |= {
            name: np.zeros((count, 1, *shape))
            for name, shape in (("process_cov", (n, n)), ("prior_cov", (n, n)), ("obs_cov", (1, 1)))
        }
        if any(name == "transition" for name, _, _ in entries):
            stacks["transition"] = stacks["transition"].repeat(count, 0)
        for name, place, entry in entries:
            if name not in stacks:
                stacks[name] = np.zeros((count, 1, *(n if axis == "n" else 1 for axis in AXES[name])))
            stacks[name][:, 0][(slice(None), *place)] += entry
        return stacks

    def model(self, values: Array, steps: int | None = None) -> Model:
        vectors = np.atleast_2d(values)
        stacks = self.stacks(list(self.entries(vectors)), len(vectors)) | {"observation": self.observation(steps)}
        prior_cov = stacks.pop("prior_cov")[:, 0]
        if not np.isfinite(prior_cov).all():
            raise ValueError("the autoregression is too near a unit root to be stationary: give it as a difference")
        del stacks["prior_mean"]
        for name, stack in stacks.items():
            if len(stack) == 1 and (values.ndim == 1 or name in ("transition", "observation")):
                stacks[name] = stack[0, 0] if stack.shape[1] == 1 else stack[0]
        prior = Gaussian(0, prior_cov if values.ndim > 1 else prior_cov[0], self.flat)
        return Model._trusted(**stacks, prior="diffuse" if self.flat.all() else prior, states=self.labels or None)
