"""The stream of a GeneralizedModel."""

from typing import Any

from ..._arrays import check_choice
from ..._model.covariance import variances
from ..._model.model import Model
from ..._stored import fill, stored
from ..._streams.stream import Stream
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import serves
from ..._verbs.options import COV_CHOICES
from .estimate import GeneralizedEstimate
from .model import GeneralizedModel
from .verbs import TARGETS, keep_only, of_observations


@serves(Stream, GeneralizedModel)
@stored("generalized stream", in_files=True)
class GeneralizedStream(Stream):
    """What `Stream` makes of a `GeneralizedModel`. A row's `obs_var` is its exposure or trials, or its squared scales.
    The innovation, the gain, the gate and the distances are those of the pseudo-observations."""

    def __init__(self, model: GeneralizedModel, lag: int = 0, gate: float | None = None, **options: Any) -> None:
        if lag:
            raise ValueError("the stream of a GeneralizedModel takes no lag")
        self._generalized, self._functions = model, model._core()
        super().__init__(model._linear, 0, gate, **options)

    @property
    def model(self) -> GeneralizedModel:
        """The model that it was made with."""
        return self._generalized

    @staticmethod
    def _linear(model: Any) -> Model:
        return model._linear

    def _ahead(self, model: Model, steps: int, u: Any, of: str, cov: Any) -> Estimate:
        check_choice("of, for a GeneralizedModel,", of, TARGETS)
        check_choice("cov", cov, COV_CHOICES)
        signal = super()._ahead(model, steps, u, "state" if of == "state" else "signal", "full")
        found = fill(object.__new__(GeneralizedEstimate), vars(signal))
        if of == "observation":
            shapes = self._generalized._shapes(self._count or 1)[:, None]
            of_observations(
                found,
                self._generalized.distribution,
                variances(model.obs_cov),
                shapes[0] if self._count is None else shapes,
            )
        return keep_only(found, cov)
