"""A family's log-likelihood as a plain function."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, as_reals
from ..._stored import stored
from ..._verbs.options import Observe
from ..._warnings import AccuracyWarning, muted
from .climb import Climb
from .fitting import Fittable, open_search

FLOAT = np.dtype(float)


@stored("likelihood")
class Likelihood:
    """The exact log-likelihood of some data, as a function of a family's parameters, for samplers and optimisers.

    It takes a vector of the k values that `fit` would learn, in their own units. Several series share them.

    Parameters
    ----------
    family : components or Family
    y, u, threads, times, observe, unit
        As for `fit`. It keeps its own copy of the data.

    Attributes
    ----------
    names : tuple of str
        The parameters that are learned, in the order of the vector and of `Fit.params`.
    labels : tuple of str
        One for each of the k entries, such as ``ar[0]``. Fixed terms have none, nor has a covariance's upper triangle.
    """

    def __init__(
        self,
        family: Fittable,
        y: Any,
        *,
        u: Any = None,
        threads: int | None = None,
        times: Any = None,
        observe: Observe = "points",
        unit: Any = None,
    ) -> None:
        search, options = open_search("Likelihood", family, y, u, False, threads, times, observe, unit)
        if not isinstance(search, Climb):
            raise ValueError("auto_arima has no parameters until it is fitted: use arima with fit.order")
        for reason in search.faults().values():
            raise ValueError(reason)
        self._search, self._one, self._shape = search, search.one_loglike(), (search.space.size,)
        self._given = (
            family._with_regressors(search.kept_parts()),
            search.data,
            {"u": search.u, "threads": threads} | options,
        )
        self.names, self.labels = tuple(search.space.places), tuple(search.space.labels())

    def vector(self, params: Mapping[str, Any]) -> Array:
        """Lay parameters end to end.

        Parameters
        ----------
        params : dict
            As in `Fit.params`.

        Returns
        -------
        ndarray, shape (k,)
        """
        return self._search.space.joined(params)

    def params(self, vector: ArrayLike) -> dict[str, Any]:
        """Name the parts of a vector.

        Parameters
        ----------
        vector : array_like, shape (..., k)

        Returns
        -------
        dict
            Each parameter in its own shape, after the leading axes.
        """
        return self._search.space.named(self._read(vector))

    def _read(self, vector: ArrayLike) -> Array:
        values = as_reals("the vector", vector)
        if values.shape[-1:] != self._shape:
            raise ValueError(f"the vector has shape {values.shape}, but its last axis must hold {list(self.labels)}")
        return values

    def _evaluate(self, vector: ArrayLike, with_gradient: bool) -> tuple[Any, Array]:
        search, values = self._search, self._read(vector)
        rows = values.reshape(-1, values.shape[-1]) if values.shape[-1] else np.zeros((1, 0))
        loglikes, gradients = np.full(len(rows), -np.inf), np.zeros(rows.shape)
        with np.errstate(all="ignore"), muted(AccuracyWarning):  # a sampler's trial may be absurd
            inside = np.all([np.ones(len(rows), bool), *search.space.admitted(rows).values()], 0)
            own = rows[inside], np.zeros(inside.sum(), int)
            if inside.any() and with_gradient:
                loglikes[inside], gradients[inside] = search.slopes_of(*own)
            elif inside.any():
                loglikes[inside] = search.loglikes_of(*own)
        return loglikes.reshape(values.shape[:-1]) if values.ndim > 1 else float(loglikes[0]), gradients.reshape(
            values.shape
        )

    def __call__(self, vector: ArrayLike) -> float | Array:
        """Compute the log-likelihood.

        Parameters
        ----------
        vector : array_like, shape (k,) or (B, k)

        Returns
        -------
        float, or ndarray of shape (B,)
            -inf outside the parameters' bounds, and where they make no model.
        """
        if self._one is not None:
            if type(vector) is not np.ndarray or vector.dtype is not FLOAT:
                vector = self._read(vector)
            if vector.shape == self._shape:
                return self._one(vector)
        return self._evaluate(vector, False)[0]

    def with_gradient(self, vector: ArrayLike) -> tuple[float | Array, Array]:
        """Compute the log-likelihood and its gradient.

        Parameters
        ----------
        vector : array_like, shape (k,) or (B, k)

        Returns
        -------
        loglike : float, or ndarray of shape (B,)
        gradient : ndarray, shape (k,) or (B, k)
            In the parameters' own units; zero where the log-likelihood is -inf.
        """
        return self._evaluate(vector, True)

    def _fields(self) -> dict[str, Any]:
        return dict(zip(("family", "y", "options"), self._given, strict=True))

    @staticmethod
    def _from_fields(family: Fittable, y: Any, options: dict[str, Any]) -> "Likelihood":
        return Likelihood(family, y, **options)

    def __repr__(self) -> str:
        return f"<Likelihood of {', '.join(self.names)}>"
