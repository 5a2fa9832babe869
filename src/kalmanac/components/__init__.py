"""Building blocks for models. Add them with ``+``, and hand the sum to `kalmanac.fit`.

An argument that is given a number is fixed there; one that is left as None is learned. A component's parameters are
named after it, as ``level_var`` is. A second component of the same name becomes ``seasonal_2``, unless it has a `name`.
"""

from ._laws import binomial, negative_binomial, poisson, student
from ._library import arima, auto_arima, cycle, factors, level, noise, regression, seasonal, trend, varma
from ._sum import Components

__all__ = [
    "Components",
    "arima",
    "auto_arima",
    "binomial",
    "cycle",
    "factors",
    "level",
    "negative_binomial",
    "noise",
    "poisson",
    "regression",
    "seasonal",
    "student",
    "trend",
    "varma",
]

for _public in map(globals().get, __all__):
    _public.__module__ = __name__  # so that a pickle of the function itself names this place
