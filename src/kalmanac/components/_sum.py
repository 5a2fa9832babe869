"""Sums of components."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._learning.likelihood.search import Fittable, Search
from .._model.model import Model
from .._stored import stored
from ._assembly import Assembly
from ._block import Block
from ._search import ComponentSearch


@stored("components")
class Components(Fittable):
    """One component, or a sum of them: a family of models of one output. The functions of this module make them."""

    _blocks: tuple[tuple[Block, str | None], ...]

    @classmethod
    def _of(cls, block: Block, name: str | None) -> "Components":
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"a component's name must be a string, not {name!r}")
        one = cls()
        one._blocks = ((block, name),)
        return one

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self._blocks)

    def __add__(self, other: "Components") -> "Components":
        if not isinstance(other, Components):
            return NotImplemented
        both = Components()
        both._blocks = self._blocks + other._blocks
        return both

    def __radd__(self, other: int) -> "Components":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def model(self, params: Mapping[str, Any] | None = None) -> Model:
        """Build the model of some parameters.

        Parameters
        ----------
        params : dict, optional
            As in `Fit.params`; not needed where all are fixed. Values with a leading series axis make a model of that
            many series.

        Returns
        -------
        Model
            With labelled states. With a regression it has as many steps as the regressors have rows.
        """
        assembly, params = self._assembly, params or {}
        if any(getattr(block, "is_named", False) for block, _ in self._blocks):
            raise ValueError(
                "a regression that names columns has no model until it is fitted to a Panel: use fit.model"
            )
        for name, value in params.items():
            if name not in assembly.slots:
                raise ValueError(f"there is no parameter {name!r}; there are {', '.join(assembly.slots)}")
            if name in assembly.fixed and np.any(value != assembly.fixed[name]):
                raise ValueError(f"{name} is fixed at {assembly.fixed[name]}, so it cannot be {value}")
        values = assembly.space.joined(params)
        for name, place in assembly.space.places.items():
            assembly.slots[name].parameter._transform.check(name, values[..., place])
        return assembly.model(values)

    def _search(self, y: Any, u: Any, each: bool, threads: int | None, options: dict[str, Any]) -> Search:
        if options:
            raise TypeError(f"components take equal steps, so fit takes no {min(options)} for them")
        if u is not None:
            raise ValueError("components take no u: add regression(u) to them instead")
        blocks = tuple((block.given(y), name) for block, name in self._blocks)
        is_same = all(own is block for (own, _), (block, _) in zip(blocks, self._blocks, strict=True))
        return ComponentSearch(self._assembly if is_same else Assembly(blocks), y, each, threads)

    def _fields(self) -> dict[str, Any]:
        return {"_blocks": self._blocks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format version 1 may also hold an assembly of its time."""
        self._blocks = state["_blocks"]

    def __repr__(self) -> str:
        return f"<Components: {' + '.join(name or block.name for block, name in self._blocks)}>"
