"""Blocks side by side: their joint matrices, and the names that keep them apart."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._data.table import Table
from .._learning.likelihood.parameters import Space
from .._learning.parts import Part
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.shapes import AXES
from ._block import Block, Entry, Slot, checked_size

EVERY_AXES = AXES | {"prior_mean": "n", "prior_cov": "nn"}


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
            if block.labels:
                parts.append(block.part(name, first, names))
                earlier, keeps = set(self.labels), name == block.name or parts[-1].columns
                for label in block.labels if keeps else (_renamed(label, block, name) for label in block.labels):
                    self.labels.append(f"{name}_{label}" if label in earlier else label)
                    earlier.add(self.labels[-1])
        self.parts, self.n = tuple(parts), max(1, len(self.labels))  # noise alone gets a state that does nothing
        self.p = blocks[0][0].outputs
        checked_size("the sum of these components", self.n, "use harmonics for long seasons")
        self.slots |= {name: replace(self.slots[name], fixed=0.0) for name in zeros}
        self.space = Space({name: slot.parameter for name, slot in self.slots.items() if slot.fixed is None})
        self.fixed = {name: slot.fixed for name, slot in self.slots.items() if slot.fixed is not None}

    @cached_property
    def has_fixed_noise(self) -> bool:
        return any(np.any(value) for name, value in self.fixed.items() if name.endswith("_var"))

    @cached_property
    def flat(self) -> Array:
        """(n,), or (N, n) where the series' differences differ."""
        whole = np.zeros((*max((block.flat.shape[:-1] for block, _ in self.blocks), key=len), self.n))
        for block, first, _ in self.members:
            whole[..., first : first + len(block.labels)] = block.flat
        return whole

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """For each coordinate, the complex step that finds its derivative, and its output or else -1.
        The coordinates of different outputs can share a step, since they set different rows."""
        steps, outputs, count = [np.zeros(0, int)], [np.zeros(0, int)], 0
        for name, own in self.space.parameters.items():
            if self.slots[name].is_for_each_output:
                entries = own._learned(np.arange(math.prod(own._shape)))
                output, step = np.divmod(entries, math.prod(own._shape[1:]))
            else:
                output, step = np.full(own._size, -1), np.arange(own._size)
            steps.append(count + step)
            outputs.append(output)
            count += step.max(initial=-1) + 1
        return np.concatenate(steps), np.concatenate(outputs)

    @cached_property
    def owners(self) -> Array:
        """(n + p, p) True where a state, and then an output, belongs to an output."""
        rows = np.r_[np.full(self.n, -1), np.arange(self.p)]
        for block, first, _ in self.members:
            if block.owners is not None:
                rows[first : first + len(block.labels)] = block.owners
        return rows[:, None] == np.arange(self.p)

    @cached_property
    def transition(self) -> Array:
        """Where no parameter enters."""
        whole = np.zeros((self.n, self.n))
        for block, first, _ in self.members:
            own = slice(first, first + len(block.labels))
            whole[own, own] = block.transition
        return whole

    def regressor_rows(self, steps: int | None = None) -> int:
        """That many, if the regressors have them; by default, as many as all of them have."""
        lengths = {part.name: part.regressors.shape[-2] for part in self.parts if part.regressors is not None}
        for name, length in lengths.items():
            if length < (steps or 0):
                raise ValueError(f"the regressors of {name!r} have {length} rows, but y has {steps} steps")
        return min(lengths.values(), default=0) if steps is None else steps

    def observation(self, steps: int | None = None) -> Array:
        """(series or 1, steps or 1, p, n), where no parameter enters."""
        steps = self.regressor_rows(steps)
        known = {
            part.first: (part, part.regressors[..., :steps, :]) for part in self.parts if part.regressors is not None
        }
        whole = np.zeros((*np.broadcast_shapes((1, 1), *(own.shape[:-1] for _, own in known.values())), self.p, self.n))
        for block, first, _ in self.members:
            if block.labels and first in known:
                known[first][0].write(whole, known[first][1])
            else:
                whole[..., first : first + len(block.labels)] = block.observation
        return whole

    def entries(self, vectors: Array) -> Iterator[Entry]:
        """For the free parameters (..., k), with places in the whole model."""
        values = {
            name: own._whole(vectors[..., self.space.places[name]]) for name, own in self.space.parameters.items()
        }
        for name, value in self.fixed.items():
            values[name] = np.zeros((*vectors.shape[:-1], 1), vectors.dtype) + np.ravel(value)
        for block, first, names in self.members:
            for stack, place, entry in block.entries({key: values[name] for key, name in names.items()}):
                shifts = (first if axis == "n" else 0 for axis in EVERY_AXES[stack])
                yield (
                    stack,
                    tuple(slice(own.start + by, own.stop + by) for own, by in zip(place, shifts, strict=True)),
                    entry,
                )

    def stacks(self, entries: list[Entry], count: int) -> dict[str, Array]:
        """Stacks (count or 1, 1, ...) from entries with one leading axis. That of the observation has only those."""
        sizes, dtype = {"n": self.n, "p": self.p}, np.result_type(float, *(entry for _, _, entry in entries))
        stacks = {"transition": self.transition[None, None], "prior_mean": np.zeros((1, 1, self.n))}
        for name in {"process_cov", "prior_cov", "obs_cov", *(name for name, _, _ in entries)}:
            shape = (count, 1, *(sizes[axis] for axis in EVERY_AXES[name]))
            stacks[name] = (
                stacks[name].repeat(count, 0).astype(dtype, copy=False) if name in stacks else np.zeros(shape, dtype)
            )
        for name, place, entry in entries:
            stacks[name][:, 0][(slice(None), *place)] += entry
        return stacks

    def model(self, values: Array, steps: int | None = None, table: Table | None = None) -> Model:
        vectors = np.atleast_2d(values)
        stacks, known = self.stacks(list(self.entries(vectors)), len(vectors)), self.observation(steps)
        learned = stacks.get("observation", 0)
        if table is not None and np.ndim(learned) and len(vectors) > 1 and known.shape[1] > 1:
            learned = stacks["observation"][table.series_of_rows(), 0]
        stacks["observation"] = known + learned if np.ndim(learned) else known
        mean, cov = stacks.pop("prior_mean")[:, 0], stacks.pop("prior_cov")[:, 0]
        if not np.isfinite(cov).all():
            raise ValueError("the autoregression is too near a unit root to be stationary: give it as a difference")
        for name, stack in stacks.items():
            if len(stack) == 1 and (values.ndim == 1 or name in ("transition", "observation")):
                stacks[name] = stack[0, 0] if stack.shape[1] == 1 else stack[0]
        own = slice(None) if values.ndim > 1 else 0
        prior = Gaussian(mean[own] if mean.any() else 0, cov[own], self.flat)
        return Model._trusted(**stacks, prior="diffuse" if self.flat.all() else prior, states=self.labels or None)
