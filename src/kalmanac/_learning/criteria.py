"""Akaike's criterion for short series."""

from typing import Any

import numpy as np


def corrected_aic(loglike: Any, parameters: Any, observations: Any) -> Any:
    """Hurvich and Tsai's. It is infinite if there is at most one observation to spare."""
    spare = observations - parameters - 1
    return (
        2 * parameters
        - 2 * loglike
        + np.where(spare > 0, 2 * parameters * (parameters + 1) / np.maximum(spare, 1), np.inf)
    )
