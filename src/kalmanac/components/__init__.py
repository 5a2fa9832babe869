"""Building blocks for models of one output. Add them with ``+``, and hand the sum to `kalmanac.fit`.

An argument that is given a number is fixed there; one that is left as None is learned. A component's parameters are
named after it, as ``level_var`` is. A second component of the same name becomes ``seasonal_2``, unless it has a `name`.
"""

from ._arima import arima
from ._structural import cycle, level, noise, regression, seasonal, trend
from ._sum import Components

__all__ = ["Components", "arima", "cycle", "level", "noise", "regression", "seasonal", "trend"]
