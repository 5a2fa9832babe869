"""The linear Gaussian state-space model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, compact, frozen_copy
from .._stored import stored
from .covariance import MOST_TOLERANCE, tolerance_for
from .layout import Layout
from .prior import Gaussian, expand_prior
from .shapes import AXES, COVARIANCES, counted, read_coefficients

# The labels of the columns of "y" and "u", for those that were tables.
Columns: TypeAlias = dict[str, tuple[str, ...]]

_defers_checks = ContextVar("defers_checks", default=False)


@contextmanager
def unchecked() -> Iterator[None]:
    """The models that are made meanwhile, in this thread, have their values checked only if they are used."""
    token = _defers_checks.set(True)
    try:
        yield
    finally:
        _defers_checks.reset(token)


class OtherPrior(ABC):
    @abstractmethod
    def _model_type(self) -> type["Model"]:
        """The subclass that a Model becomes with this prior."""


@stored("model", in_files=True)
class Model:
    """A linear Gaussian state-space model with n states, p outputs and k inputs::

        x[t+1] = A x[t] + B u[t] + b + w[t]        Cov(w) = Q,  Cov(v) = R,  Cov(w[t], v[t]) = S
        y[t]   = C x[t] + D u[t] + d + v[t]

    A coefficient may have a leading time axis, and before that a series axis: ``(n, n)``, ``(T, n, n)``,
    ``(N, 1, n, n)`` or ``(N, T, n, n)``. On the state side T - 1 steps are enough. Any covariance may be singular.
    A model is immutable, owns its arrays, and gives each argument back as the attribute of that name.

    Parameters
    ----------
    transition : array_like, shape (..., n, n)
        A. ``transition[t]`` takes ``x[t]`` to ``x[t+1]``.
    observation : array_like, shape (..., p, n)
        C. A vector is one row.
    process_cov, obs_cov : array_like, shapes (..., n, n) and (..., p, p)
        Q and R. A scalar is that multiple of the identity. A vector is the diagonal, or where the matrix is 1 x 1,
        one variance a step.
    cross_cov : array_like, shape (..., n, p), optional
        S.
    state_offset, obs_offset : array_like, shapes (..., n) and (..., p), optional
        b and d.
    state_input, obs_input : array_like, shapes (..., n, k) and (..., p, k), optional
        B and D. The verbs then need ``u=``.
    prior : Gaussian, Mixture, "diffuse" or "stationary"
        The distribution of ``x[0]``, the state at the first observation. "diffuse" is exactly flat.
    states : sequence of n labels, optional
        They name the columns of frames and the panels of plots.
    """

    __slots__ = (*AXES, "prior", "states", "_layout", "_tolerances", "_columns")

    transition: Array
    observation: Array
    process_cov: Array
    obs_cov: Array
    cross_cov: Array | None
    state_offset: Array | None
    obs_offset: Array | None
    state_input: Array | None
    obs_input: Array | None
    prior: Gaussian | OtherPrior | str
    states: tuple[Hashable, ...] | None
    _layout: Layout
    _tolerances: dict[str, float]
    _columns: Columns  # of what it was learned from

    def __new__(cls, *args: Any, **given: Any) -> "Model":
        prior = given.get("prior")
        return object.__new__(prior._model_type() if isinstance(prior, OtherPrior) else cls)

    def __init__(
        self,
        *,
        transition: ArrayLike,
        observation: ArrayLike,
        process_cov: ArrayLike,
        obs_cov: ArrayLike,
        cross_cov: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        obs_offset: ArrayLike | None = None,
        state_input: ArrayLike | None = None,
        obs_input: ArrayLike | None = None,
        prior: Gaussian | OtherPrior | str = "diffuse",
        states: Iterable[Hashable] | None = None,
    ) -> None:
        given = (
            transition,
            observation,
            process_cov,
            obs_cov,
            cross_cov,
            state_offset,
            obs_offset,
            state_input,
            obs_input,
        )
        self._build(dict(zip(AXES, given, strict=True), prior=prior, states=states), {})

    @staticmethod
    def _trusted(**given: Any) -> "Model":
        """From covariances that are symmetric and semidefinite by construction, so that none need be factored."""
        model = object.__new__(Model)
        model._build(dict.fromkeys((*AXES, "states")) | given, {}, trusted=True)
        return model

    def _build(self, given: dict[str, Any], earlier_tolerances: dict[str, float], trusted: bool = False) -> None:
        prior = given["prior"]
        if not (isinstance(prior, Gaussian) or (isinstance(prior, str) and prior in ("diffuse", "stationary"))):
            raise ValueError(f'prior must be a Gaussian, a Mixture, "diffuse" or "stationary", not {prior!r}')
        arrays, sizes = read_coefficients(given)
        # A covariance that was given in single precision keeps that allowance through `replace` and pickling.
        tolerances = {name: tolerance_for(arrays[name]) for name in COVARIANCES if name in arrays} | earlier_tolerances
        arrays, put = {name: frozen_copy(array) for name, array in arrays.items()}, object.__setattr__
        for name in AXES:
            put(self, name, arrays.get(name))
        put(self, "prior", prior)
        put(self, "states", _read_labels(given["states"], sizes["n"]))
        put(self, "_tolerances", tolerances)
        put(self, "_columns", {})
        if not _defers_checks.get():
            put(self, "_layout", Layout(arrays, sizes, prior, tolerances, trusted))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != "_layout":
                raise AttributeError(f"a Model has no attribute {name!r}")
            arrays, sizes = read_coefficients(self._arguments())
            object.__setattr__(self, name, Layout(arrays, sizes, self.prior, self._tolerances, False))
            return self._layout

    def _own_stacks(self) -> dict[str, Array]:
        """Those of the layout, or arrays that broadcast as they do, but for a prior that is given by name."""
        arrays = {name: array for name in AXES if (array := getattr(self, name)) is not None}
        if any(array.ndim > len(AXES[name]) for name, array in arrays.items()):
            arrays = {name: stack for name, stack in self._layout.stacks.items() if name in AXES}
        if isinstance(self.prior, Gaussian):
            mean, cov, _ = expand_prior(self.prior, self.transition.shape[-1], trusted=True)
            arrays |= {"prior_mean": mean[..., None, :], "prior_cov": cov[..., None, :, :]}
        return arrays

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*AXES, "prior", "states")}

    def replace(self, **changes: Any) -> "Model":
        """Make a model that differs from this one in the given arguments.

        Parameters
        ----------
        **changes
            Any arguments of `Model`. None removes an optional one.

        Returns
        -------
        Model
        """
        given = self._arguments()
        if unknown := changes.keys() - given.keys():
            raise TypeError(f"a Model has no argument {min(unknown)!r}; it has {', '.join(given)}")
        tolerances = {name: kept for name, kept in self._tolerances.items() if name not in changes}
        may_reorder = changes.keys() & {"observation", "state_input", "obs_input"}
        return rebuild(given | changes, tolerances, None if may_reorder else self._columns)

    def _with_columns(self, columns: Columns) -> "Model":
        return self._twin(_columns=columns) if columns else self

    def _part(self, series: slice, steps: slice) -> "Model":
        """The model of some series and steps. Its prior is still that of step 0."""
        changes: dict[str, Any] = {}
        for name, axes in AXES.items():
            array = getattr(self, name)
            leading = () if array is None else array.shape[: -len(axes)]
            if any(length != 1 for length in leading):
                cuts = zip((series, steps)[-len(leading) :], leading, strict=True)
                changes[name] = array[tuple(slice(None) if length == 1 else cut for cut, length in cuts)]
        if not changes and self._layout.series in (None, 1):
            return self
        return rebuild(self._arguments() | changes | {"prior": self._layout.gaussian_prior(series)}, self._tolerances)

    def _with_stacks(self, **stacks: Array) -> "Model":
        """A twin for the core's use, with other stacks in its layout. Its attributes keep the old values."""
        return self._twin(_layout=self._layout.with_stacks(stacks))

    def _with_trusted(self, **arrays: Array) -> "Model":
        """With a transition, process_cov or state_offset that is valid by construction, and that nobody else holds."""
        for array in arrays.values():
            array.flags.writeable = False
        return self._twin(**arrays, _layout=self._layout.with_trusted(arrays))

    def _twin(self, **fields: Any) -> "Model":
        twin = object.__new__(Model)
        for name in self.__slots__:
            object.__setattr__(twin, name, fields[name] if name in fields else getattr(self, name))
        return twin

    def _prior_alone(self) -> "Model":
        """A constant model with this one's prior, for questions that need no more."""
        still = np.eye(self.n_states)
        return Model(
            transition=still, observation=still[0], process_cov=0, obs_cov=1, prior=self._layout.gaussian_prior()
        )

    @property
    def _inputs(self) -> int:
        return self._layout.inputs

    @property
    def n_states(self) -> int:
        """n."""
        return self._layout.states

    @property
    def n_outputs(self) -> int:
        """p."""
        return self._layout.outputs

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Model is immutable: use model.replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Model is immutable: use model.replace({name}=None)")

    def _fields(self) -> dict[str, Any]:
        given = {name: array for name in AXES if (array := getattr(self, name)) is not None}
        return {name: compact(array, keep=len(AXES[name])) for name, array in given.items()} | {
            "shapes": {name: array.shape for name, array in given.items()},
            "prior": self.prior,
            "states": self.states,
            "tolerances": self._tolerances,
            "columns": self._columns,
        }

    @staticmethod
    def _from_fields(shapes: Any, prior: Any, states: Any, tolerances: Any, columns: Any, **arrays: Array) -> "Model":
        given: dict[str, Any] = dict.fromkeys(AXES) | {"prior": prior, "states": states}
        for name, shape in shapes.items():
            if arrays[name].shape[-len(AXES[name]) :] != tuple(shape[-len(AXES[name]) :]):
                raise ValueError(f"its {name} has shape {arrays[name].shape}, not {tuple(shape)}")
            given[name] = np.broadcast_to(arrays[name], shape)
        kept = {name: min(float(value), MOST_TOLERANCE) for name, value in tolerances.items()}
        return rebuild(given, kept, {name: tuple(map(str, labels)) for name, labels in columns.items()})

    def __repr__(self) -> str:
        layout = self._layout
        parts = [counted(layout.states, "state"), counted(layout.outputs, "output")]
        parts += [counted(layout.inputs, "input")] if layout.inputs else []
        parts += [counted(max(layout.lengths.values()), "step")] if layout.lengths else []
        parts += [f"{layout.series} series"] if layout.series is not None else []
        return f"<Model: {', '.join(parts)}, {self.prior if isinstance(self.prior, str) else 'Gaussian'} prior>"


def linear_of(model: Any) -> Any:
    """The Model in a kind that is built on one, which `_with_linear` replaces; or else the model itself."""
    return getattr(model, "_linear", model)


def rebuild(given: dict[str, Any], tolerances: dict[str, float], columns: Columns | None = None) -> Model:
    """Pickles of format version 1 name it."""
    model = Model.__new__(Model, prior=given["prior"])
    model._build(given, tolerances)
    object.__setattr__(model, "_columns", columns or {})
    return model


def _read_labels(states: Iterable[Hashable] | None, n: int) -> tuple[Hashable, ...] | None:
    if states is None:
        return None
    labels = (states,) if isinstance(states, str) or not isinstance(states, Iterable) else tuple(states)
    if len(labels) != n:
        raise ValueError(f"states has {counted(len(labels), 'label')}, but the model has {counted(n, 'state')}")
    if len(set(labels)) != n:
        raise ValueError(f"states must have distinct labels, not {labels!r}")
    return labels
