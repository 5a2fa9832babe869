"""Families of models, and what `fit` needs to know of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._inference.data import Data, read_data
from .._inference.problem import Problem, owned_inputs
from .._model.model import Model
from .._model.shapes import AXES, as_stack
from .optimise import Ascent
from .parameters import Parameter, Space
from .score import stack_gradients

DIFFERENCE = 1e-5
CONSTANT = "y is constant, so it says nothing of the noise"


@dataclass(frozen=True)
class Part:
    """The states of one component, and its regressors (..., rows, states) if it is a regression."""

    name: str
    first: int
    end: int
    regressors: Array | None = None
    columns: tuple[str, ...] | None = None
    has_mean: bool = False


@dataclass(frozen=True)
class Nested:
    """Models inside a family's, each with the coordinates that it leaves free (M, k), and starts for them."""

    masks: Array
    points: Array  # (B, k)
    models: Array  # (B,)
    problems: Array  # (B,)


class Search(ABC):
    """A family and its data: one problem, or with `each` one for every series."""

    starts_blindly = False  # its starts owe nothing to the data
    hides_states = False  # the data leave some flat states unknown

    def __init__(self, space: Space, data: Data, u: Any, each: bool, threads: int | None) -> None:
        self.space, self.data, self.u, self.each, self.threads = space, data.owned(), u, each, threads
        self.count = (data.count or 1) if each else 1
        self.units = np.ones((self.count, space.size))
        self.failures: dict[int, str] = {}  # the problems that cannot be fitted, and why
        self.flags: dict[int, str] = {}  # those that can, but for something that the user must know
        self.fixed: dict[str, Any] = {}  # values to report beside the free ones
        self.parts: tuple[Part, ...] = ()
        self.last_error = "the model rules the data out"

    @abstractmethod
    def starts(self) -> tuple[Array, Array]:
        """Points (B, k), and the problem of each (B,). It also settles the `units`."""

    @abstractmethod
    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        """Log-likelihoods (B,), -inf where there is no model, and their gradients (B, k)."""

    @abstractmethod
    def model(self, values: Array) -> Model:
        """For values (k,) or (N, k)."""

    def loglikes(self, points: Array, problems: Array) -> Array:
        return self.evaluate(points, problems)[0]

    def any_values(self) -> Array:
        """Parameters (k,) that make a model."""
        return self.space.values(np.full(self.space.size, 0.5), np.ones(self.space.size))

    def nested(self, best: Ascent) -> Nested | None:
        """For the problems whose best point so far may be below that of a smaller model."""
        return None

    def fits_exactly(self, points: Array, problems: Array) -> Array:
        return np.zeros(len(points), bool)

    def values(self, points: Array, problems: Array) -> Array:
        """The parameters at points (B, ..., k)."""
        return self.space.values(points, np.expand_dims(self.units[problems], tuple(range(1, points.ndim - 1))))


class Fittable(ABC):
    @abstractmethod
    def _search(self, y: Any, u: Any, each: bool, threads: int | None) -> Search: ...


class Family(Fittable):
    """The models that a function of yours builds from some parameters, for `fit`.

    Parameters
    ----------
    build : callable
        Takes the parameters by keyword and returns a `Model`, always of the same sizes and with the same flat states.
        It should be smooth, since its coefficients are differenced. The likelihood's own gradient is exact.
    **parameters : Parameter
        From `positive`, `bounded` and `real`.
    """

    def __init__(self, build: Callable[..., Model], /, **parameters: Parameter) -> None:
        if not callable(build):
            raise ValueError(f"build must be a function that returns a Model, not {build!r}")
        for name, parameter in parameters.items():
            if not isinstance(parameter, Parameter):
                raise ValueError(f"{name} must come from ka.positive, ka.bounded or ka.real, not be {parameter!r}")
        self._build, self._space = build, Space(parameters)

    def _one_model(self, values: Array) -> Model:
        params = self._space.named(values)
        try:
            model = self._build(**params)
        except Exception as error:
            raise BuildError(f"build raised {error!r} at {params}") from error
        if not isinstance(model, Model):
            hint = ": return ka.discretize(model, times)" if hasattr(model, "drift") else ""
            raise TypeError(f"build must return a Model, not a {type(model).__name__}{hint}")
        return model

    def _model(self, values: Array) -> Model:
        return self._one_model(values) if values.ndim == 1 else side_by_side([self._one_model(own) for own in values])

    def model(self, params: Mapping[str, Any] | None = None) -> Model:
        """Build the model of some parameters.

        Parameters
        ----------
        params : dict, optional
            As in `Fit.params`. Values with a leading series axis make a model of that many series.

        Returns
        -------
        Model
        """
        return self._model(self._space.joined(params or {}))

    def _search(self, y: Any, u: Any, each: bool, threads: int | None) -> Search:
        return FamilySearch(self, y, u, each, threads)


class BuildError(ValueError):
    """The user's function failed."""


def side_by_side(models: list[Model]) -> Model:
    """One model whose series are these."""
    arguments: dict[str, Any] = {}
    for name, axes in AXES.items():
        if getattr(models[0], name) is not None:
            stacks = np.broadcast_arrays(*(as_stack(getattr(model, name), len(axes)) for model in models))
            arguments[name] = np.stack([stack[i % len(stack)] for i, stack in enumerate(stacks)])
    prior = models[0].prior
    if not isinstance(prior, str):
        priors = [model._layout.gaussian_prior(slice(i, i + 1)) for i, model in enumerate(models)]
        n = models[0].n_states
        shapes = {"mean": (n,), "cov": (n, n), "diffuse": (n,)}
        prior = type(prior)(*([getattr(own, name).reshape(shape) for own in priors] for name, shape in shapes.items()))
    return Model(**arguments, prior=prior, states=models[0].states)


class FamilySearch(Search):
    starts_blindly = True

    def __init__(self, family: Family, y: Any, u: Any, each: bool, threads: int | None) -> None:
        parameters = family._space.parameters
        self.start = family._space.joined({name: parameter._start for name, parameter in parameters.items()})
        self.family, first = family, family._one_model(self.start)
        super().__init__(family._space, read_data(y, first.n_outputs), u, each, threads)
        Problem(first, self.data, u)
        self.u = owned_inputs(first, u)
        for name, place in self.space.places.items():
            self.units[:, place] = parameters[name]._unit
        flat = first._layout.stacks.get("prior_flat", np.zeros((1, 1, 1))).sum(-1).max()
        self.failures = unfit_data(self.data, each, int(flat), self.space.size)

    def starts(self) -> tuple[Array, Array]:
        problems = np.arange(self.count)
        return self.space.free(np.tile(self.start, (self.count, 1)), self.units), problems

    def model(self, values: Array) -> Model:
        return self.family._model(values)

    def any_values(self) -> Array:
        return self.start

    def _model_at(self, point: Array, problem: int) -> Model:
        model = self.family._one_model(self.space.values(point, self.units[problem]))
        return model._part(slice(problem, problem + 1), slice(None)) if self.each and model._layout.series else model

    def _evaluate_one(self, point: Array, problem: int) -> tuple[float, Array]:
        y, u = self.data.unlabelled(), self.u
        if self.each:
            y = Data(self.data.padded_series(problem)[None], 1, offsets=(problem, 0))
            u = None if u is None else u.padded_series(problem)
        loglikes, gradients = stack_gradients(Problem(self._model_at(point, problem), y, u), "auto", self.threads)
        slopes = np.zeros(len(point))
        for i, step in enumerate(DIFFERENCE * np.eye(len(point))):
            up, down = (self._model_at(point + sign * step, problem)._layout.stacks for sign in (1, -1))
            for name in (up.keys() | down.keys()) & gradients.keys():
                change = up.get(name, 0) - down.get(name, 0)
                slopes[i] += np.sum(gradients[name].conj() * change).real / (2 * DIFFERENCE)
        return loglikes.sum(), slopes

    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        for row, (point, problem) in enumerate(zip(points, problems, strict=True)):
            try:
                values[row], gradients[row] = self._evaluate_one(point, problem)
            except ValueError as error:  # a model that is not valid is a bad point; any other failure is the user's bug
                if isinstance(error, BuildError) and not isinstance(error.__cause__, ValueError | ArithmeticError):
                    raise
                self.last_error = str(error)
        return sound_only(values, gradients)


def sound_only(values: Array, gradients: Array) -> tuple[Array, Array]:
    """A point at which anything is not finite has no likelihood."""
    sound = np.isfinite(values + gradients.sum(1))
    return np.where(sound, values, -np.inf), np.where(sound[:, None], gradients, 0)


def unfit_data(data: Data, each: bool, flat: int, free: int) -> dict[int, str]:
    """The problems whose data cannot determine any parameters, and why."""
    cells = data.padded()
    failures: dict[int, str] = {}
    for series, step, _ in np.argwhere(np.isinf(cells)):
        place = f"step {step}" if each or data.count is None else f"series {series}, step {step}"
        failures.setdefault(int(series) if each else 0, f"y is infinite at {place}")
    seen = (~np.isnan(cells)).sum((1, 2))
    varies = (np.fmax.reduce(cells, 1, initial=-np.inf) > np.fmin.reduce(cells, 1, initial=np.inf)).sum(1)
    counts = np.array([seen, (seen - flat).clip(0), varies])
    seen, spare, varies = counts if each else counts.sum(1, keepdims=True)
    for i in np.flatnonzero((varies == 0) & (seen > cells.shape[2]) & (seen > flat)) if free else ():
        failures.setdefault(int(i), CONSTANT)
    for i in np.flatnonzero((spare < free) | (varies == 0) & (free > 0)):
        failures.setdefault(
            int(i), f"y has {seen[i]} observations, too few for {flat} flat states and {free} parameters"
        )
    return failures
