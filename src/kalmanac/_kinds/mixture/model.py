"""The prior, and the model that has one."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._model.model import Columns, Model, OtherPrior, rebuild
from ..._model.prior import Gaussian, expand_prior
from ..._model.shapes import AXES, counted
from ..._stored import stored
from ..chances import logarithm, read_chances
from .shared import ShiftedMeans, shifted_means


@stored("mixture", in_files=True)
class Mixture(OtherPrior):
    """A prior that is one of K Gaussians. The verbs are exact for a `Model` that has it, and give a `MixtureEstimate`.

    Parameters
    ----------
    weights : array_like, shape (K,)
        Their probabilities, which sum to 1.
    gaussians : sequence of K Gaussian
        If they have one covariance, they share one filter. Any flat states must be the same in all.
    """

    def __init__(self, weights: ArrayLike, gaussians: Iterable[Gaussian]) -> None:
        self._gaussians = tuple(gaussians) if isinstance(gaussians, Iterable) else ()
        if not self._gaussians or not all(isinstance(one, Gaussian) for one in self._gaussians):
            raise ValueError(f"gaussians must be a sequence of at least one ka.Gaussian, not {gaussians!r}")
        count = len(self._gaussians)
        self._weights = read_chances("weights", weights, (count,), f"the mixture has {counted(count, 'Gaussian')}")

    @property
    def weights(self) -> Array:
        """The probabilities, shape (K,)."""
        return self._weights

    @property
    def gaussians(self) -> tuple[Gaussian, ...]:
        """The components."""
        return self._gaussians

    def _model_type(self) -> type[Model]:
        return MixtureModel

    def _arguments(self) -> dict[str, Any]:
        return {"weights": self._weights, "gaussians": list(self._gaussians)}

    def __repr__(self) -> str:
        return f"<Mixture of {counted(len(self._gaussians), 'Gaussian')}>"


@stored("mixture model", in_files=True)
class MixtureModel(Model):
    """What `Model` makes when its prior is a Mixture. It has no layout, so no Gaussian code can take it by mistake."""

    _KIND = "model with a Mixture prior"
    _first: Model  # with the first component for its prior
    _log_weights: Array
    _shifted: ShiftedMeans | None  # if the components differ only in their means

    def _build(self, given: dict[str, Any], earlier_tolerances: dict[str, float], trusted: bool = False) -> None:
        mixture = given["prior"]
        first = rebuild(given | {"prior": mixture.gaussians[0]}, earlier_tolerances)
        expanded = []
        for k, gaussian in enumerate(mixture.gaussians):
            try:
                expanded.append(expand_prior(gaussian, first.n_states))
            except ValueError as error:
                raise ValueError(f"in the mixture's Gaussian {k}, {error}") from None
            if not np.array_equal(expanded[k][2], expanded[0][2]):
                raise ValueError(f"the mixture's Gaussians 0 and {k} have different flat states, so no odds exist")
        fields = {name: getattr(first, name) for name in (*AXES, "states", "_tolerances", "_columns")}
        fields |= {"prior": mixture, "_first": first, "_log_weights": logarithm(mixture.weights)}
        for name, value in (fields | {"_shifted": shifted_means(first, fields["_log_weights"], expanded)}).items():
            object.__setattr__(self, name, value)

    @cached_property
    def _components(self) -> list[Model]:
        mixture: Any = self.prior
        return [self._first.replace(prior=gaussian) for gaussian in mixture.gaussians]

    @property
    def _layout(self) -> Any:  # type: ignore[override]
        raise TypeError("this needs a model with a Gaussian prior, not a Mixture: use model.replace(prior=...)")

    @property
    def _inputs(self) -> int:
        return self._first._inputs

    def _with_columns(self, columns: Columns) -> Model:
        return self

    @property
    def n_states(self) -> int:
        return self._first.n_states

    @property
    def n_outputs(self) -> int:
        return self._first.n_outputs

    def __repr__(self) -> str:
        return repr(self._first).replace("Gaussian prior", f"a mixture of {len(self._log_weights)} for its prior")
