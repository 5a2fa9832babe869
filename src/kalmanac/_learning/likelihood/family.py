"""Families of models that a function of the user's builds."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._data.data import Data, LongTable, guess_width, read_data
from ..._model.model import Model, unchecked
from ..._model.shapes import AXES, as_stack
from ..._stored import stored
from ..._verbs.by_length import group_of, groups_of, model_of
from ..._verbs.forward import loglike
from ..._verbs.kinds import as_model, is_served, kind_of
from ..._verbs.problem import Problem, owned_inputs
from ..._warnings import muted
from ..score import add_stationary_terms, stack_gradients
from .climb import Climb
from .fitting import Fittable
from .parameters import TINY_STEP, Parameter, Space
from .search import Search, sound_only

# The steps of a difference from both sides, and from one.
CENTRAL, FORWARD = 1e-5, 1e-7
# Where, in its coordinate, a variance of zero has its slope taken.
BESIDE_ZERO = 1e-2


@stored("family")
class Family(Fittable):
    """The models that a function of yours builds from some parameters, for `fit`.

    Parameters
    ----------
    build : callable
        Takes the parameters by keyword and returns a model of any kind, always of the same sizes and with the same
        flat states. It should be smooth, since its coefficients are differenced. The likelihood's own gradient is exact
        for a linear, continuous or conditional model, and is differenced too for the others.
    **parameters : Parameter
        From `positive`, `bounded` and `real`.
    """

    def __init__(self, build: Callable[..., Any], /, **parameters: Parameter) -> None:
        if not callable(build):
            raise ValueError(f"build must be a function that returns a Model, not {build!r}")
        for name, parameter in parameters.items():
            if not isinstance(parameter, Parameter):
                raise ValueError(f"{name} must come from ka.positive, ka.bounded or ka.real, not be {parameter!r}")
        self._build, self._space = build, Space(parameters)

    def _one_model(self, values: Array) -> Any:
        params = self._space.named(values)
        try:
            model = self._build(**params)
        except Exception as error:
            raise ValueError(f"build raised {error!r} at {params}") from error
        if not is_served(loglike, model):
            raise TypeError(
                f"build must return a Model, or another kind with a likelihood, not a {type(model).__name__}"
            )
        return model

    def _model(self, values: Array) -> Any:
        if values.ndim == 1:
            return self._one_model(values)
        models = [self._one_model(own) for own in values]
        return side_by_side(models) if kind_of(models[0]) is Model else models

    def model(self, params: Mapping[str, Any] | None = None) -> Any:
        """Build the model of some parameters.

        Parameters
        ----------
        params : dict, optional
            As in `Fit.params`. Values with a leading series axis make a model of that many series.

        Returns
        -------
        a model
            With a series axis, any kind but a Model comes as a list with one for each series.
        """
        return self._model(self._space.joined(params or {}))

    def _search(self, y: Any, u: Any, each: bool, threads: int | None, options: dict[str, Any]) -> Search:
        return FamilySearch(self, y, u, each, threads, options)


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


class FamilySearch(Climb):
    starts_blindly = True

    def __init__(
        self, family: Family, y: Any, u: Any, each: bool, threads: int | None, options: dict[str, Any]
    ) -> None:
        parameters = family._space.parameters
        self.start = family._space.joined({name: parameter._start for name, parameter in parameters.items()})
        self.family, self.options, first = family, options, family._one_model(self.start)
        self.is_model, self.is_linear = kind_of(first) is Model, is_served(as_model, first)
        takes_times = getattr(first, "_TAKES_TIMES", False)
        if isinstance(y, LongTable):
            y = y._as_data(not takes_times)
            self.is_linear &= each or self.is_model or takes_times  # the others' stacks would be padded
        if self.is_linear and isinstance(y, Data) and not (self.is_model or takes_times):
            data, first = y, as_model(first, next(groups_of(y)).data if y.table is not None else y)[0]
        elif self.is_linear:
            first, data = as_model(first, y, **options)
            Problem(first, data, u)
        else:
            data = read_data(y, getattr(first, "n_outputs", None) or guess_width(y))
            loglike(first, data, u=u, **options)
        super().__init__(family._space, data, owned_inputs(first, u), each, threads)
        for name, place in self.space.places.items():
            self.units[:, place] = parameters[name]._unit
        flat = first._layout.stacks.get("prior_flat", np.zeros((1, 1, 1))).sum(-1).max() if self.is_linear else 0
        self.flat = int(flat)

    def starts(self, problems: Array) -> tuple[Array, Array]:
        return self.space.free(np.tile(self.start, (len(problems), 1)), self.units[problems]), problems

    def fitted_model(self, values: Array) -> Any:
        """It gives the warnings that were kept back at the trial points, if it has them too."""
        model = self.family._model(values)
        for problem, own in enumerate(() if self.is_linear else model if self.each else [model]):
            if problem not in self.failures:
                y, u = self._data_of(problem)
                loglike(own, y.unlabelled(), u=u)
        return model

    def any_values(self) -> Array:
        return self.start

    def _data_of(self, problem: int) -> tuple[Data, Any]:
        if not self.each:
            return self.data, self.u
        if (table := self.data.table) is not None:
            group = group_of(self.data, np.array([problem]))
            inputs = table.inputs if self.u is None else self.u.cells[0]
            return group.data, None if inputs is None else group.of_rows(inputs)
        # A Model's stacks may have all T steps. Other kinds make their own from each series, and its times.
        steps = self.data.steps if self.is_model else len(self.data.series(problem))
        index = self.data.index[problem] if isinstance(self.data.index, list) else self.data.index
        y = Data(self.data.padded_series(problem)[None, :steps], 1, index=index, offsets=(problem, 0))
        return y, None if self.u is None else self.u.padded_series(problem)[:steps]

    def _options_of(self, problem: int) -> dict[str, Any]:
        times = self.options.get("times", ())
        has_own = self.each and len(times) and np.ndim(times[0]) == 1
        return self.options | {"times": times[problem % len(times)]} if has_own else self.options

    def _model_at(self, values: Array, problem: int) -> Any:
        model = self.family._one_model(values)
        if self.each and (table := self.data.table) is not None:
            group = group_of(self.data, np.array([problem]))
            own = (
                model._of_group(group, table, True)
                if getattr(model, "_TAKES_TIMES", False)
                else {"model": model_of(model, group, table)}
            )
            return as_model(y=group.data, **own, **self.options)[0] if self.is_linear else own["model"]
        if not self.is_linear:
            return model
        if not self.is_model:
            model = as_model(model, self._data_of(problem)[0], **self._options_of(problem))[0]
        return model._part(slice(problem, problem + 1), slice(None)) if self.each and model._layout.series else model

    def _loglike_at(self, values: Array, problem: int) -> float:
        y, u = self._data_of(problem)
        with muted(UserWarning):  # of a trial point
            return float(np.sum(loglike(self._model_at(values, problem), y.unlabelled(), u=u, threads=self.threads)))

    def _by_score(self, values: Array, ups: Array, downs: Array, problem: int) -> tuple[float, Array]:
        y, u = self._data_of(problem)
        model = self._model_at(values, problem)
        loglikes, gradients = stack_gradients(Problem(model, y.unlabelled(), u), "auto", self.threads)
        if isinstance(model.prior, str) and model.prior == "stationary":
            add_stationary_terms(model._layout.stacks, gradients)
        slopes = np.zeros(len(values))
        with unchecked():  # they are so near a model that was checked
            here = model._own_stacks()
            for i, side in enumerate(ups):
                up = self._model_at(side, problem)._own_stacks()
                down = self._model_at(downs[i], problem)._own_stacks() if len(downs) else here
                for name in (up.keys() | down.keys()) & gradients.keys():
                    change, own = up.get(name, 0) - down.get(name, 0), gradients[name]
                    slopes[i] += np.vdot(own, change if change.size == own.size else change + 0 * own).real
        return loglikes.sum(), slopes

    def _by_differences(self, values: Array, ups: Array, downs: Array, problem: int) -> tuple[float, Array]:
        high, low = (np.array([self._loglike_at(own, problem) for own in side]) for side in (ups, downs))
        return self._loglike_at(values, problem), high - low

    @contextmanager
    def _trying(self) -> Iterator[None]:
        """A model that is not valid is a bad point. Any other failure is the user's bug."""
        try:
            yield
        except ValueError as error:
            if not isinstance(error.__cause__, ValueError | ArithmeticError | None):
                raise
            self.last_error = str(error)

    def evaluate(self, points: Array, problems: Array) -> tuple[Array, Array]:
        """A Model's coefficients are the user's own arithmetic, which is exact enough for one side."""
        return self._evaluate(points, problems, not self.is_model)

    def evaluate_closely(self, points: Array, problems: Array) -> tuple[Array, Array]:
        return self._evaluate(points, problems, True)

    def _evaluate(self, points: Array, problems: Array, is_central: bool) -> tuple[Array, Array]:
        found, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        evaluate_one, k = self._by_score if self.is_linear else self._by_differences, self.space.size
        steps = np.vstack(
            [np.zeros(k), *((CENTRAL * np.eye(k), -CENTRAL * np.eye(k)) if is_central else [FORWARD * np.eye(k)])]
        )
        for row, (point, problem) in enumerate(zip(points, problems, strict=True)):
            values = self.space.values(point + steps, self.units[problem])
            with self._trying():
                found[row], gradients[row] = evaluate_one(values[0], values[1 : 1 + k], values[1 + k :], problem)
        return sound_only(found, gradients / (2 * CENTRAL if is_central else FORWARD))

    def loglikes_of(self, values: Array, problems: Array) -> Array:
        found = np.full(len(values), -np.inf)
        for row, problem in enumerate(problems):
            with self._trying():
                found[row] = self._loglike_at(values[row], problem)
        return np.where(np.isfinite(found), found, -np.inf)

    def slopes_of(self, values: Array, problems: Array) -> tuple[Array, Array]:
        points = self.adopt(values, problems)
        points = np.where(self.space.is_variance, np.maximum(points, BESIDE_ZERO), points)
        rates = self.values(points + 1j * TINY_STEP, problems).imag / TINY_STEP  # each entry has its own coordinate
        return sound_only(self.loglikes_of(values, problems), self.evaluate_closely(points, problems)[1] / rates)
