"""A linear model of the signal, with a law for the observations."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, as_reals, check_choice, first_true, frozen_copy, subscript
from ..._core._native import LAWS, Functions
from ..._model.covariance import is_diagonal, variances
from ..._model.model import Model, rebuild
from ..._model.shapes import read_coefficient
from ..._stored import stored
from ..._verbs.kinds import Kind, kind_of
from .estimate import GeneralizedEstimate

Distribution = Literal["poisson", "negative_binomial", "binomial", "student"]
# Each law's argument for a cell's size, which may vary in time, and for its shape.
SIZES = {"poisson": "exposure", "negative_binomial": "exposure", "binomial": "trials", "student": None}
SHAPES = {"negative_binomial": "dispersion", "student": "df"}


def check_sizes(name: str, sizes: Array) -> None:
    """NaN may stand where y is missing."""
    if (bad := (sizes < 0) | np.isinf(sizes) | ((name == "trials") & (np.floor(sizes) < sizes))).any():
        place, whole = first_true(bad), "whole, " * (name == "trials")
        raise ValueError(f"{name}{subscript(place)} is {sizes[place]}, but it must be {whole}finite and not negative")


def _read_shapes(name: str, given: Any, model: Model) -> Array:
    shapes, p = as_reals(name, given), model.n_outputs
    if shapes.shape[-1:] not in ((), (p,)) or shapes.ndim > 2:
        raise ValueError(f"{name} has shape {shapes.shape}, but it must be a number, ({p},), or (N, {p}) for N series")
    if not (np.isfinite(shapes) & (shapes > 0 if name == "df" else shapes >= 0)).all():
        raise ValueError(f"{name} must be finite and {'positive' if name == 'df' else 'not negative'}, not {given!r}")
    return frozen_copy(shapes)


@stored("generalized model", in_files=True)
class GeneralizedModel(Kind[GeneralizedEstimate, Array]):
    """Counts, or numbers with outliers, that depend on the signal θ = C x + D u + d of a linear model.

    Given their signals the cells are independent. Estimates are the posterior's mode and curvature, and the
    log-likelihood is Laplace's approximation; ``draws=`` corrects both. It is immutable.

    Parameters
    ----------
    model : Model
        For counts its `obs_cov` is ignored. For "student" that must be diagonal, and holds the squared scales.
    distribution : {"poisson", "negative_binomial", "binomial", "student"}
        The first two have the mean μ = exposure × exp(θ). A binomial's log odds are θ, and Student's t is centred on θ.
    exposure, trials : array_like, shape (..., p), optional
        With leading axes and shorthands as for `obs_offset`. The default is 1. A cell with 0 is a gap.
    dispersion : float, or array_like of shape (p,) or (N, p)
        For "negative_binomial", whose variance is μ + dispersion × μ².
    df : float, or array_like of shape (p,) or (N, p)
        For "student": the degrees of freedom.
    """

    distribution: Distribution
    _linear: Model  # for counts, the diagonal of its obs_cov has the sizes
    _shape: Array

    def __init__(
        self,
        model: Model,
        distribution: Distribution,
        exposure: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        dispersion: ArrayLike | None = None,
        df: ArrayLike | None = None,
    ) -> None:
        if kind_of(model) is not Model or model._layout.is_complex or "cross_cov" in model._layout.stacks:
            raise ValueError(f"a GeneralizedModel takes a real Model with no cross_cov first, not {model!r}")
        check_choice("distribution", distribution, LAWS)
        size, shape = SIZES[distribution], SHAPES.get(distribution)
        given = {"exposure": exposure, "trials": trials, "dispersion": dispersion, "df": df}
        for name, value in given.items():
            if (value is None) == (name == shape) and name != size:
                raise ValueError(
                    f"the distribution {distribution!r} {'needs its' if value is None else 'has no'} {name}"
                )
        if size is not None:
            sizes = as_reals(size, 1 if given[size] is None else given[size])
            check_sizes(size, sizes)
            try:
                sizes = read_coefficient("obs_offset", sizes, {"p": model.n_outputs})
            except ValueError as error:
                raise ValueError(str(error).replace("obs_offset", size)) from None
            model = _with_noise(model, np.where(np.eye(model.n_outputs), sizes[..., None], 0), size)
        elif not is_diagonal(scales := model._layout.stacks["obs_cov"]) or not variances(scales).all():
            raise ValueError("for Student's t the model's obs_cov holds the squared scales: diagonal and positive")
        vars(self).update(
            distribution=distribution, _shape=_read_shapes(shape, given[shape], model) if shape else np.zeros(())
        )
        vars(self).update(vars(self._with_linear(model)))

    def _with_linear(self, linear: Model, series: Any = slice(None)) -> "GeneralizedModel":
        layout, twin = linear._layout.with_stacks({}), object.__new__(GeneralizedModel)
        name = SIZES[self.distribution] or "obs_cov"
        layout.undefined = [
            replace(own, argument=name) if own.argument == "obs_cov" else own for own in layout.undefined
        ]
        layout.exact, shape = False, self._shape[series] if len(np.atleast_2d(self._shape)) > 1 else self._shape
        if shape.ndim > 1:
            layout._count_series(SHAPES[self.distribution], len(shape))
        vars(twin).update(distribution=self.distribution, _linear=linear._twin(_layout=layout), _shape=shape)
        return twin

    def _shapes(self, series: int) -> Array:
        """(series, p)"""
        return np.ascontiguousarray(np.broadcast_to(self._shape, (series, self.n_outputs)))

    def _core(self) -> Functions:
        return Functions(law=self.distribution, shapes=self._shapes(len(np.atleast_2d(self._shape))))

    @property
    def model(self) -> Model:
        """The model of the signal."""
        return self._linear.replace() if self.distribution == "student" else _with_noise(self._linear, 0, "obs_cov")

    @property
    def exposure(self) -> Array | None:
        """Shape (..., p), or None for a law that has none."""
        return variances(self._linear.obs_cov) if SIZES[self.distribution] == "exposure" else None

    @property
    def trials(self) -> Array | None:
        """Shape (..., p), or None for a law that has none."""
        return variances(self._linear.obs_cov) if SIZES[self.distribution] == "trials" else None

    @property
    def dispersion(self) -> Array | None:
        """As it was given."""
        return self._shape if SHAPES.get(self.distribution) == "dispersion" else None

    @property
    def df(self) -> Array | None:
        """As it was given."""
        return self._shape if SHAPES.get(self.distribution) == "df" else None

    @property
    def states(self) -> tuple[Hashable, ...] | None:
        """The labels of the states."""
        return self._linear.states

    @property
    def n_states(self) -> int:
        """n."""
        return self._linear.n_states

    @property
    def n_outputs(self) -> int:
        """p."""
        return self._linear.n_outputs

    @property
    def _inputs(self) -> int:
        return self._linear._inputs

    def _with_columns(self, columns: Any) -> "GeneralizedModel":
        return self._with_linear(self._linear._with_columns(columns))

    def _arguments(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("model", "distribution", "exposure", "trials", "dispersion", "df")
        }

    def replace(self, **changes: Any) -> "GeneralizedModel":
        """Make a model that differs from this one in the given arguments.

        Parameters
        ----------
        **changes
            Any arguments of `GeneralizedModel`.

        Returns
        -------
        GeneralizedModel
        """
        return GeneralizedModel(**self._arguments() | changes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a GeneralizedModel is immutable: use model.replace({name}=...)")

    def __repr__(self) -> str:
        return f"<GeneralizedModel: {self.distribution}, with the signal of {self._linear!r}>"


def _with_noise(model: Model, cov: Any, name: str) -> Model:
    try:
        return rebuild(model._arguments() | {"obs_cov": cov}, model._tolerances, model._columns)
    except ValueError as error:
        raise ValueError(str(error).replace("obs_cov", name)) from None
