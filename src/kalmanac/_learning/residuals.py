"""Harvey and Koopman's auxiliary residuals: the smoothed noises, each over its own deviation."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._model.covariance import variances
from .._model.model import Model
from .._model.shapes import as_stack
from .._verbs.smoothing import smooth

# A noise of whose variance the data explain less than this has a residual that is all rounding.
LEAST_SHARE = 1e-11


def auxiliary_residuals(model: Model, data: Data, u: Any, of: Any) -> Array:
    """Var(E[noise | y]) is Var(noise) - Var(noise | y)."""
    smoothed = smooth(model, data, u=u, of=of, cov="diag")
    before = variances(as_stack(model.obs_cov if of == "obs_noise" else model.process_cov, 2))
    if data.table is not None:
        before = before[data.table.series_of_rows(), 0] if len(before) > 1 else before[0]
    elif 1 < before.shape[1] < data.steps:
        before = np.pad(before, ((0, 0), (0, 1), (0, 0)))
    before = before if smoothed.mean.ndim == 3 or before.ndim == 2 else before[0]
    explained = before - smoothed.var
    return smoothed.mean / np.sqrt(np.where(explained > LEAST_SHARE * before, explained, np.nan))
