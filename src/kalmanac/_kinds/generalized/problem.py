"""A generalized model with its data, and the Gaussian problem that stands for it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, first_true
from ..._core._native import MOVING, NO_MODE, STUCK, PseudoCells
from ..._data.data import Data
from ..._memory import allocate, check_room
from ..._model.covariance import variances
from ..._model.model import Model
from ..._verbs.options import Precision
from ..._verbs.problem import Problem
from ..._warnings import AccuracyWarning, ConvergenceWarning, IdentificationWarning, muted, warn
from .mode import NO_MODE_THERE, find_mode, impossible_cells, signal_of
from .model import SIZES, GeneralizedModel


class GeneralizedProblem(Problem):
    """It starts with the counts and their sizes, and turns into the problem of the pseudo-observations. Its series are
    padded, and the steps of a forecast are gaps."""

    pseudo: PseudoCells

    def __init__(
        self, model: GeneralizedModel, y: Any, u: Any, ahead: int, precision: Precision, threads: int | None
    ) -> None:
        self.size_name = SIZES[model.distribution] or "obs_cov"
        super().__init__(model._linear, y, u, ahead)
        if self.is_complex:
            raise ValueError("a GeneralizedModel takes real data and inputs, not complex ones")
        self.check_defined()
        check_room("the search for the mode", self.series * self.steps * self.p * (self.p + 6))
        self.law, self.precision, self.threads, self.given = model.distribution, precision, threads, self.data
        self.linear = self.model
        self.shapes, self.sizes = model._shapes(self.series), variances(self.model._layout.stacks["obs_cov"])
        rows = self.data.padded()
        rows = np.pad(rows, ((0, 0), (0, ahead), (0, 0)), constant_values=np.nan) if ahead else rows
        self.y = np.ascontiguousarray(np.broadcast_to(rows, (self.series, self.steps, self.p)), float)
        faults = impossible_cells(self.law, self.y, self.sizes) | {"is infinite": np.isinf(self.y)}
        for reason, mask in faults.items():
            if mask.any():
                series, step, _ = place = first_true(mask)
                raise ValueError(f"y {reason} at {self.describe_place(series, step)}, where it is {self.y[place]:g}")
        self._take_cells(self.y)
        self.ahead, self.failed = 0, np.zeros(self.series, bool)

    def _check_length(self, name: str, length: int, state_side: bool) -> None:
        super()._check_length(self.size_name if name == "obs_cov" else name, length, state_side)

    def _take_cells(self, cells: Array, covs: Array | None = None) -> None:
        self.cells, self.data = cells, replace(self.given, cells=cells, starts=None, count=self.count)
        if covs is not None:
            self.model = self.model._with_trusted(obs_cov=self.unbatched(covs).view())
            self.model._layout.same_matrices = False

    def go_to_mode(self, tolerances: tuple[float, float]) -> None:
        sizes = self.sizes if self.sizes.size == 1 else np.broadcast_to(self.sizes, self.y.shape)
        starts, signal = self.steps * np.arange(self.series + 1, dtype=np.int64), np.full(self.y.shape, np.nan)
        self.pseudo = pseudo = PseudoCells(self.law, self.y, starts, np.ascontiguousarray(sizes), self.shapes, signal)
        self._take_cells(pseudo.cells, pseudo.covs)
        undefined, self.undefined = self.undefined, []
        means = {"state": np.empty((*self.y.shape[:2], self.n)), "signal": np.empty(self.y.shape)}

        def smooth(of: str) -> Array:
            self.run("smooth", {"mean": means[of]}, self.precision, self.threads, of)
            return means[of]

        with muted(AccuracyWarning):  # the last pass will have the same doubts
            find_mode(
                pseudo, smooth, partial(signal_of, self.model._layout.stacks, inputs=self.inputs), self.law, tolerances
            )
        self.undefined, self.failed = undefined, pseudo.progress == NO_MODE
        if self.failed.any() and self.count is None:
            raise ValueError(NO_MODE_THERE)
        self.warn_of(self.failed, f"the results are NaN: {NO_MODE_THERE}", IdentificationWarning)
        unsettled = (pseudo.progress <= MOVING) | (pseudo.progress == STUCK)
        self.warn_of(unsettled, "the search for the posterior's mode stopped short of it", ConvergenceWarning)

    def warn_of(self, series: Array, text: str, category: type[Warning]) -> None:
        if series.any():
            label = self.given.label_of(int(series.argmax())) if self.given.count == self.count else series.argmax()
            which = f"in {series.sum()} of {self.series} series, such as series {label!r}, "
            warn(which * (self.count is not None) + text, category)

    def corrected(self, loglike: Any) -> Array:
        """(N,) from that of the pseudo-observations."""
        return np.where(self.failed, np.nan, loglike + self.pseudo.corrections())

    def go_along_filter(self, model: GeneralizedModel) -> Array:
        """Each row gets the mode that the rows up to it give. Returns the log-likelihoods (N,)."""
        out = allocate({"loglike": (self.series,), "obs_offset": self.y.shape, "obs_cov": (*self.y.shape, self.p)})
        undefined, self.undefined = self.undefined, []
        with muted(AccuracyWarning):
            self.run("loglike", out, self.precision, self.threads, functions=model._core())
        self.undefined = undefined
        self._take_cells(out["obs_offset"], out["obs_cov"])
        return out["loglike"]

    def as_gaussian(self) -> tuple[Model, Data, Array | None]:
        """For a verb: the model, its data and its inputs."""
        inputs = None if self.inputs is None else self.inputs if self.count is not None else self.inputs[0]
        return self.model, self.data.unlabelled(), inputs
