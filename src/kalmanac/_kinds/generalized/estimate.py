"""What the verbs give for a GeneralizedModel."""

import numpy as np

from ..._arrays import Array
from ..._stored import stored
from ..._verbs.estimate import Estimate
from .laws import Cells, quantile


@stored("generalized estimate")
class GeneralizedEstimate(Estimate):
    """An `Estimate` under a `GeneralizedModel`. One of the observations has their own `interval`: for counts, whole
    numbers that hold at least that probability, with their ends.

    Attributes
    ----------
    effective_sample_size : float or ndarray of shape (N,), or None
        With ``draws=``: about how many draws from the posterior itself would be as good.
    """

    effective_sample_size: float | Array | None = None
    _distribution: str
    _laws: Array | None = None  # (..., T, p, 4) for observations: see Cells

    def _tails(self, level: float, std: Array) -> tuple[Array, Array]:
        if self._laws is None:
            return super()._tails(level, std)
        is_open = ~np.isnan(self.mean) & (std != 0)
        cells, ends = Cells(*self._laws[is_open].T), (self.mean.astype(float), self.mean.astype(float))
        for end, own in zip(ends, (level, 1 - level), strict=True):
            end[is_open] = quantile(self._distribution, cells, own)
        return ends
