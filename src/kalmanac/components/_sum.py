"""Sums of components."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._data.data import Data, LongTable, guess_width, read_data
from .._learning.likelihood.fitting import Fittable
from .._learning.likelihood.search import Search
from .._learning.parts import Part, regressions_in
from .._stored import KINDS, NAMES, stored
from ._assembly import Assembly
from ._auto import AutoArima
from ._block import Block
from ._circular import CircularAssembly
from ._density import Density
from ._factors import Factors
from ._laplace import density_of, generalized_model, with_density
from ._regression import Regression
from ._searches import search_for


@stored("components")
class Components(Fittable):
    """One component, or a sum of them: a family of models. The functions of this module make them."""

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
        return Assembly(with_density(self._blocks))

    def __add__(self, other: "Components") -> "Components":
        if not isinstance(other, Components):
            return NotImplemented
        both = Components()
        both._blocks = self._blocks + other._blocks
        return both

    def __radd__(self, other: int) -> "Components":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def model(self, params: Mapping[str, Any] | None = None) -> Any:
        """Build the model of some parameters.

        Parameters
        ----------
        params : dict, optional
            As in `Fit.params`; not needed where all are fixed. Values with a leading series axis make a model of that
            many series.

        Returns
        -------
        Model, or with a law for the observations a GeneralizedModel
            With labelled states. With a regression it has as many steps as the regressors have rows.
        """
        params = params or {}
        if any(getattr(block, "is_named", False) for block, _ in self._blocks):
            raise ValueError("a component that names columns has no model until it is fitted to a Panel: use fit.model")
        assembly = self._assembly_for(params)
        for name, value in params.items():
            if name not in assembly.slots:
                raise ValueError(f"there is no parameter {name!r}; there are {', '.join(assembly.slots)}")
            if name in assembly.fixed and np.any(value != assembly.fixed[name]):
                raise ValueError(f"{name} is fixed at {assembly.fixed[name]}, so it cannot be {value}")
        if any(map(np.iscomplexobj, params.values())):
            return CircularAssembly(assembly).model(params)
        values = assembly.space.joined(params)
        for name, place in assembly.space.places.items():
            assembly.slots[name].parameter._transform.check(name, values[..., place])
            own = assembly.slots[name].parameter
            if own._pattern is not None:
                given = np.reshape(params[name], (-1, len(own._pattern.sources)))
                if not np.allclose(given, own._whole(own._learned(given)), 1e-9, 0):
                    raise ValueError(
                        f"{name} must keep its fixed terms, or if a covariance be symmetric, not {params[name]}"
                    )
        return assembly.model(values) if density_of(assembly) is None else generalized_model(assembly, values)

    def _assembly_for(self, params: Mapping[str, Any]) -> Assembly:
        """With as many outputs as the parameters have."""
        if any(isinstance(block, AutoArima) for block, _ in self._blocks):
            raise ValueError("auto_arima has no model until it is fitted: use fit.model, or arima with fit.order")
        if not any(block.is_joint for block, _ in self._blocks):
            return self._assembly
        if not (
            sized := [np.shape(own) for name, own in params.items() if name.endswith(("_cov", "idiosyncratic_var"))]
        ):
            raise ValueError("params lacks varma_cov or idiosyncratic_var, which give the number of outputs")
        blocks = tuple((block.widened([f"y{i}" for i in range(sized[0][-1])]), name) for block, name in self._blocks)
        for block in (block for block, _ in blocks if isinstance(block, Factors)):
            block.free_loadings(True)
        return Assembly(blocks)

    def _search(self, y: Any, u: Any, each: bool, threads: int | None, options: dict[str, Any]) -> Search:
        if options:
            raise TypeError(f"components take equal steps, so fit takes no {min(options)} for them")
        if u is not None:
            raise ValueError("components take no u: add regression(u) to them instead")
        blocks = tuple((block.given(y), name) for block, name in self._blocks)
        with_density(blocks)
        if any(block.is_joint for block, _ in blocks):
            y = y._as_data() if isinstance(y, LongTable) else y
            y = y if isinstance(y, Data) else read_data(y, guess_width(y))
            outputs = [f"y{i}" for i in range(y.cells.shape[2])] if y.outputs is None else list(y.outputs)
            blocks = tuple((block.widened(outputs), name) for block, name in blocks)
        is_same = all(own is block for (own, _), (block, _) in zip(blocks, self._blocks, strict=True))
        return search_for(self._assembly if is_same else Assembly(with_density(blocks)), y, each, threads)

    def _with_regressors(self, parts: tuple[Part, ...]) -> "Components":
        known, own = [part.known for part in regressions_in(parts)], Components()

        def given(block: Block) -> Block:
            if isinstance(block, Density) and (block.is_named or block.sizes.ndim):
                return block.with_regressors(known.pop())
            return block.with_regressors(known.pop(0)) if isinstance(block, Regression) else block

        own._blocks = tuple((given(block), name) for block, name in self._blocks)
        return own

    def _recipe(self) -> "Recipe":
        return Recipe(
            [{"kind": NAMES[type(block)], "name": name, "arguments": block.arguments()} for block, name in self._blocks]
        )

    def _fields(self) -> dict[str, Any]:
        return {"_blocks": self._blocks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format version 1 may also hold an assembly of its time."""
        self._blocks = state["_blocks"]

    def __repr__(self) -> str:
        return f"<Components: {' + '.join(name or block.name for block, name in self._blocks)}>"


@stored("recipe of components", in_files=True)
class Recipe:
    """Components as the arguments of their blocks, which check them again."""

    def __init__(self, blocks: list[dict[str, Any]]) -> None:
        self.blocks = blocks

    @staticmethod
    def _from_fields(blocks: list[dict[str, Any]]) -> Components:
        if not blocks or not all(issubclass(KINDS[own["kind"]], Block) for own in blocks):
            raise ValueError("its family is no sum of components")
        made = [Components._of(KINDS[own["kind"]](**own["arguments"]), own["name"]) for own in blocks]
        return sum(made[1:], made[0])
