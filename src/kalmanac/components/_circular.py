"""Components for complex data. An ARIMA model's terms and mean are then complex, and every noise is circular."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._learning.likelihood.family import Family, FamilySearch
from .._learning.likelihood.parameters import CircularStable, Parameter, Space, Stable
from .._model.model import Model
from ._arima import Arima
from ._assembly import Assembly
from ._auto import AutoArima
from ._density import Density
from ._regression import Regression


def _as_complex(parameter: Parameter) -> Parameter:
    own = parameter._transform
    return replace(parameter, _transform=CircularStable(own.sign) if isinstance(own, Stable) else own, _is_complex=True)


class CircularAssembly:
    def __init__(self, assembly: Assembly) -> None:
        for block, _ in assembly.blocks:
            if block.is_joint or isinstance(block, AutoArima | Density | Regression):
                name = "auto_arima" if isinstance(block, AutoArima) else block.name
                raise ValueError(f"{name} models real data; for complex data give arima its orders, or write a Family")
        if any(own._pattern is not None for own in assembly.space.parameters.values()):
            raise ValueError("for complex data a polynomial's terms must be all free or all fixed")
        self.real = Assembly(tuple((b.circular() if isinstance(b, Arima) else b, name) for b, name in assembly.blocks))
        of_arima = {name for b, _, names in self.real.members if isinstance(b, Arima) for name in names.values()}
        self.parameters = {
            name: _as_complex(own) if name in of_arima and not name.endswith("_var") else own
            for name, own in self.real.space.parameters.items()
        }

    def __call__(self, **params: Any) -> Model:
        return self.model(params)

    def model(self, params: Mapping[str, Any]) -> Model:
        space = Space(self.parameters)
        values = space.joined(params)
        for name, inside in space.admitted(values).items():
            if not np.all(inside):
                raise ValueError(f"{name}={params[name]} is outside its range")
        parts = [np.reshape(own, (*values.shape[:-1], -1)) for own in space.named(values).values()]
        return self.real.model(
            np.concatenate([values[..., :0], *parts], -1).astype(complex)
        ).replace()  # exactly Hermitian

    def starts(self, series: Array) -> list[dict[str, Any]]:
        """With variances of the size of the series' changes."""
        changes = np.abs(np.diff(series[~np.isnan(series)])) ** 2
        scale, found = changes.mean() if changes.any() else 1.0, [dict[str, Any](), dict[str, Any]()]
        for block, _, names in self.real.members:
            guesses = block.circular_starts(series) if isinstance(block, Arima) else block.guesses(series.real[None])
            for key, name in names.items():
                for start, guess in zip(found, (*guesses.get(key, [1.0]),) * 2, strict=False):
                    start[name] = (
                        scale * np.ravel(guess) if name.endswith("_var") and not isinstance(block, Arima) else guess
                    )
        return [{name: np.reshape(start[name], own._shape) for name, own in self.parameters.items()} for start in found]


class CircularSearch(FamilySearch):
    def __init__(self, assembly: Assembly, data: Data, each: bool, threads: int | None) -> None:
        self.circular = circular = CircularAssembly(assembly)
        idle = Space(circular.parameters)
        start = idle.named(idle.values(np.full(idle.size, 0.1), np.ones(idle.size)))
        parameters = {name: replace(own, _start=start[name]) for name, own in circular.parameters.items()}
        super().__init__(Family(circular, **parameters), data, None, each, threads, {})
        self.parts, self.fixed = assembly.parts, dict(assembly.fixed)

    def _starts_of(self, problem: int) -> Array:
        """It also settles the problem's units."""
        longest = problem if self.each else int(self.data.lengths.argmax())
        series = np.where(np.isinf(own := self.data.series(longest)[:, 0]), np.nan, own)
        starts = np.array([self.space.joined(start) for start in self.circular.starts(series)])
        spread = np.sqrt(starts[0, self.space.is_variance].max(initial=0)) or 1
        self.units[problem] = np.where(self.space.is_variance, 1e-4 * spread**2, spread)
        return starts

    def starts(self, problems: Array) -> tuple[Array, Array]:
        points = [self.space.free(own := self._starts_of(i), self.units[i] + 0 * own) for i in problems]
        return np.concatenate(points), problems.repeat(len(points[0]))

    def adopt(self, values: Array, problems: Array) -> Array:
        for problem in problems:
            self._starts_of(problem)
        return super().adopt(values, problems)
