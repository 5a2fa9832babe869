"""The functions that make components for observations that are not Gaussian. The others then add up to the signal."""

from typing import Any

from ._density import Density
from ._sum import Components


def poisson(exposure: Any = None) -> Components:
    """Counts whose mean is the exposure times the exponential of the other components' sum.

    Parameters
    ----------
    exposure : float, array_like of shape (T,) or (N, T), or the name of a Panel's column, optional
        The default is 1. Rows beyond the data's serve `Fit.forecast`, which also takes them among its `regressors`, by
        the name "exposure".

    Returns
    -------
    Components
    """
    return Components._of(Density("poisson", exposure), None)


def negative_binomial(dispersion: float | None = None, exposure: Any = None) -> Components:
    """Counts with the mean μ of `poisson`, and the variance μ + dispersion × μ².

    Parameters
    ----------
    dispersion : float, optional
        ``dispersion``. At 0 the law is Poisson's.
    exposure : optional
        As for `poisson`.

    Returns
    -------
    Components
    """
    return Components._of(Density("negative_binomial", exposure, dispersion), None)


def binomial(trials: Any = 1) -> Components:
    """Numbers of successes, whose log odds are the other components' sum.

    Parameters
    ----------
    trials : int, array_like of shape (T,) or (N, T), or the name of a Panel's column
        As for the exposure of `poisson`, by the name "trials".

    Returns
    -------
    Components
    """
    return Components._of(Density("binomial", trials), None)


def student(df: float | None = None, var: float | None = None) -> Components:
    """Noise with Student's t distribution, in place of `noise`. An outlier then moves the estimates little.

    Parameters
    ----------
    df : float, optional
        ``df``, the degrees of freedom. They are learned between 1 and 1,000.
    var : float, optional
        ``student_var``, the square of the scale.

    Returns
    -------
    Components
    """
    return Components._of(Density("student", None, df, var), None)
