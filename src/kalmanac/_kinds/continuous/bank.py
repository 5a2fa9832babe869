"""A bank whose events come with their times."""

from typing import Any

import numpy as np

from ..._data.times import join_times, read_times, seconds_in, step_lengths
from ..._model.model import Model
from ..._stored import stored
from ..._streams.bank import Bank
from ..._streams.keys import is_one_key
from ..._streams.overrides import check_no_move
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import serves
from ..._verbs.options import Covariances, Target
from .model import ContinuousModel
from .other_times import as_index, rows_of
from .stream import MOVES_BY_TIME


@serves(Bank, ContinuousModel)
@stored("continuous bank", in_files=True)
class ContinuousBank(Bank):
    """What `Bank` makes of a `ContinuousModel`. Its rows are points, and its prior is for each key's first time."""

    def __init__(self, model: ContinuousModel, *args: Any, **options: Any) -> None:
        super().__init__(model, *args, **options)
        self._seconds = seconds_in(model.unit)

    @staticmethod
    def _linear(model: Any) -> tuple[Model, Model, float | None]:
        if not model._is_plain:
            raise ValueError(
                "a Bank needs a ContinuousModel that is constant and has no inputs: use a Stream for each key"
            )
        return model._resting, model._still, model._flow.rate

    def _check_move(self, time: Any, coefficients: dict[str, Any]) -> None:
        if time is None:
            raise ValueError("a bank of a ContinuousModel needs each event's time: pass time=")
        if coefficients:
            check_no_move(coefficients, MOVES_BY_TIME)

    def forecast(
        self, keys: Any, steps: Any, *, u: Any = None, of: Target = "observation", cov: Covariances = "full"
    ) -> Estimate:
        """As `Bank.forecast`, at the times `steps` (h,), none of which is before a key's last."""
        if np.ndim(steps) != 1 or not len(steps):
            raise ValueError(f"a ContinuousModel is forecast at given times, as a list, not at {steps!r}")
        last = self._times_at(self._find(keys))
        if not np.isfinite(last).all() or (last.dtype.kind == "i" and (last == np.iinfo(np.int64).min).any()):
            raise ValueError("a key that was added with no time cannot be forecast until it has one")
        last = last if is_one_key(keys) else last[:, None]
        lengths = step_lengths(join_times(last, read_times(steps, "steps")), self._seconds)
        ahead = self._model._with_trusted(**self.model._moves(lengths))
        return rows_of(self._ahead(ahead, keys, 1 + len(steps), u, of, cov), slice(1, None), as_index(steps))
