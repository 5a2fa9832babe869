"""The functions that make components."""

from typing import Any

import numpy as np

from .._arrays import Array, as_reals, check_choice, whole_number
from .._data.panel import as_names
from ._arima import MOST_DIFFERENCES, Arima, differences_of
from ._auto import AutoArima
from ._block import checked_size
from ._factors import Factors, Idiosyncratic
from ._regression import Regression
from ._structural import Cycle, Level, Noise, Seasonal, Trend
from ._sum import Components
from ._varma import Varma


def noise(var: float | None = None, *, name: str | None = None) -> Components:
    """White noise on the observations.

    Parameters
    ----------
    var : float, optional
        ``noise_var``.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Noise(var), name)


def level(var: float | None = None, *, name: str | None = None) -> Components:
    """A random walk. With ``var=0`` it is an unknown constant.

    Parameters
    ----------
    var : float, optional
        ``level_var``, the variance of a step.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Level(var), name)


def trend(
    level_var: float | None = None,
    slope_var: float | None = None,
    *,
    damped: bool | float = False,
    smooth: bool = False,
    name: str | None = None,
) -> Components:
    """A level that moves by a slope, each with noise of its own.

    Parameters
    ----------
    level_var, slope_var : float, optional
    damped : bool or float
        Let the slope decay by the factor ``slope_damping`` at each step: True learns it, and a number fixes it.
        The slope then starts from its stationary distribution.
    smooth : bool
        Fix `level_var` at 0.
    name : str, optional

    Returns
    -------
    Components
    """
    if smooth and level_var:
        raise ValueError(f"a smooth trend has no level_var, but it was given {level_var!r}")
    damping = bool(damped) if isinstance(damped, bool | np.bool_) else damped
    return Components._of(Trend(0.0 if smooth else level_var, slope_var, damping), name)


def seasonal(
    period: float, harmonics: int | None = None, var: float | None = None, *, name: str | None = None
) -> Components:
    """A pattern that repeats, and may change slowly.

    Parameters
    ----------
    period : float
        In steps; at least 2.
    harmonics : int, optional
        Use so many pairs of sines and cosines, up to half the period. Without it each season has an effect of its own
        (the dummy form), and the period must be whole.
    var : float, optional
        ``seasonal_var``.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Seasonal(period, harmonics, var), name)


def cycle(
    period: float | tuple[float, float] | None = None,
    damping: float | None = None,
    var: float | None = None,
    *,
    name: str | None = None,
) -> Components:
    """A damped oscillation that noise keeps going. It starts from its stationary distribution.

    Parameters
    ----------
    period : float or (low, high), optional
        ``cycle_period``, in steps, or the range in which to learn it. The default is from 2 to 10,000.
    damping : float, optional
        ``cycle_damping``, between 0 and 1.
    var : float, optional
        ``cycle_var``, the variance of the noise.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Cycle(period, damping, var), name)


def regression(
    regressors: Any, drifting: bool = False, var: Any = None, *, estimate: str = "reml", name: str | None = None
) -> Components:
    """A linear effect of known series. `Fit.coefficients` has its coefficients.

    Parameters
    ----------
    regressors : array_like, shape (T,), (T, k) or (N, T, k), or names
        Names are columns of the `Panel` that is fitted. A DataFrame's columns label the states. Rows beyond
        the data's serve `Fit.forecast`. NaN is allowed where the observation is missing.
    drifting : bool
        Let each coefficient be a random walk, and learn their variances, ``regression_var`` (k,).
    var : float or array_like of shape (k,), optional
        Fix those variances instead.
    estimate : {"reml", "ml"}
        "reml" makes the coefficients flat states, so forecasts allow for their errors, and each series has its own.
        "ml" makes them the parameter ``regression_coef`` (k,), as R and statsmodels do.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Regression(regressors, drifting, var, estimate), name)


def _read_terms(name: str, value: Any) -> Array | None:
    """With NaN for None."""
    if value is None:
        return None
    terms = np.atleast_1d(as_reals(name, value))
    if np.isnan(terms).sum() > sum(term is None for term in np.ravel(np.array(value, object))):
        raise ValueError(f"{name} must have finite terms, or None for those to learn, not {value!r}")
    return terms


def _has_length(order: Any, length: int) -> bool:
    return len(order) == length if isinstance(order, tuple | list) else np.shape(order) == (length,)


def arima(
    order: tuple[int, int, int],
    seasonal: tuple[int, int, int, int] | None = None,
    mean: bool | float = False,
    *,
    drift: bool | float = False,
    ar: Any = None,
    ma: Any = None,
    seasonal_ar: Any = None,
    seasonal_ma: Any = None,
    var: float | None = None,
    form: str = "observer",
    name: str | None = None,
) -> Components:
    """An ARIMA process, with signs as in R. What is learned is stationary and invertible.

    Parameters
    ----------
    order : (p, d, q)
        The numbers of autoregressive terms, differences and moving-average terms.
    seasonal : (P, D, Q, period), optional
        The same at multiples of the period.
    mean : bool or float
        True learns ``mean``, and a number fixes it. A differenced series has none.
    drift : bool or float
        The same for ``drift``, the rise per step of a series with one difference, plain or seasonal.
    ar, ma, seasonal_ar, seasonal_ma : array_like, optional
        Fix the parameters of those names. A term that is None is learned, as in ``ar=[None, 0, None]``; a moving
        average that is partly fixed need not come out invertible.
    var : float, optional
        ``arima_var``, the variance of the noise.
    form : {"observer", "innovation"}
        Both are the same process. The first state of the ARMA part is the (differenced) series itself, or else its
        one-step prediction, with the noise on the observation: the form of Liptser and Shiryaev, and of Turin.
    name : str, optional

    Returns
    -------
    Components
    """
    check_choice("form", form, ("observer", "innovation"))
    if not _has_length(order, 3) or not (seasonal is None or _has_length(seasonal, 4)):
        raise ValueError(f"order must be (p, d, q) and seasonal (P, D, Q, period), not {order!r} and {seasonal!r}")
    p, d, q, big_p, big_d, big_q = (
        whole_number("an order", n) for n in (*order, *((0, 0, 0) if seasonal is None else seasonal[:3]))
    )
    period = 2 if seasonal is None or not big_p + big_d + big_q else whole_number("the seasonal period", seasonal[3], 2)
    mean, drift = (bool(own) if isinstance(own, bool | np.bool_) else own for own in (mean, drift))
    if mean is not False and d + big_d:
        raise ValueError("a differenced series has no mean; for a drift pass drift=True")
    if drift is not False and d + big_d != 1:
        raise ValueError(f"a drift needs exactly one difference, not {d + big_d}; for a line, add a regression on time")
    size = d + period * big_d + max(p + period * big_p, q + period * big_q)
    checked_size(f"arima({order}, {seasonal})", size, "for a long season add seasonal(period, harmonics=...)")
    if d + big_d > MOST_DIFFERENCES:
        raise ValueError(f"{d + big_d} differences would leave nothing but rounding; the limit is {MOST_DIFFERENCES}")
    orders = {"ar": p, "ma": q, "seasonal_ar": big_p, "seasonal_ma": big_q}
    fixed = {
        own: _read_terms(own, terms) for own, terms in zip(orders, (ar, ma, seasonal_ar, seasonal_ma), strict=True)
    }
    constants: dict[str, Any] = {"mean": mean, "drift": drift, "var": var}
    return Components._of(Arima(orders, differences_of(d, big_d, period), period, fixed | constants, form), name)


def auto_arima(
    period: int = 1,
    mean: bool | None = None,
    max_order: int = 5,
    *,
    d: int | None = None,
    seasonal_d: int | None = None,
    name: str | None = None,
) -> Components:
    """An ARIMA process whose differences are chosen by tests, and its orders by AICc. It adds to `regression`.

    The fit has the choice in `Fit.order` and `Fit.seasonal_order`, and the others that were tried in `Fit.candidates`.

    Parameters
    ----------
    period : int
        The steps in a season, or 1 for none.
    mean : bool, optional
        Whether it has a constant: ``mean`` if there is no difference, and ``drift`` if there is one. By default AICc
        chooses.
    max_order : int
        The most terms, p + q + P + Q. P and Q are at most 2.
    d, seasonal_d : int, optional
        Fix the numbers of differences.
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(AutoArima(period, mean, max_order, d, seasonal_d), name)


def varma(p: int, q: int, mean: bool = False, *, name: str | None = None) -> Components:
    """A vector ARMA process of all of y's columns. What is learned is stationary and invertible.

    Its parameters are ``ar`` (p, m, m), ``ma`` (q, m, m) and ``varma_cov`` (m, m), for m columns, with the signs of
    `arima`. It adds to `regression` and `noise`, which then have parameters for each column.

    Parameters
    ----------
    p, q : int
        The numbers of autoregressive and moving-average terms.
    mean : bool
        Learn ``mean`` (m,).
    name : str, optional

    Returns
    -------
    Components
    """
    return Components._of(Varma(p, q, mean), name)


def factors(
    count: int,
    order: int = 1,
    idiosyncratic: str = "white",
    quarterly: Any = None,
    *,
    mean: bool = False,
) -> Components:
    """A few common factors behind all of y's columns, each of which also has an error of its own.

    Its parameters, for m columns, are ``factors_ar`` (order, count, count), ``loadings`` (m, count),
    ``idiosyncratic_var`` (m,) and perhaps ``idiosyncratic_ar`` (m,). The factors' noise is standard, and they are
    turned so that the first `count` rows of the loadings are a lower triangle. It adds to `regression` and `noise`.

    Parameters
    ----------
    count : int
        The number of factors.
    order : int
        That of their joint autoregression.
    idiosyncratic : {"white", "ar1"}
        The kind of each column's own error.
    quarterly : list of labels or positions, optional
        The columns of a monthly y that hold quarterly growth rates, each in its quarter's last month.
    mean : bool
        Learn ``mean`` (m,). Without it the columns should be centred.

    Returns
    -------
    Components
    """
    check_choice("idiosyncratic", idiosyncratic, ("white", "ar1"))
    columns = tuple(own.item() if isinstance(own, np.generic) else own for own in as_names(quarterly))
    common = Components._of(Factors(count, order, columns, mean), None)
    return common + Components._of(Idiosyncratic(count, idiosyncratic == "white", columns), None)
