"""The linear Gaussian model in continuous time."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._data.table import Table
from ..._data.times import seconds_in
from ..._model.covariance import joint_cov
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._model.shapes import counted
from ..._model.stationary import stationary_cov
from ..._stored import stored
from ..._verbs.by_length import Group, model_of
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import Kind
from .flow import Flow

COEFFICIENTS = ("observation", "process_cov", "obs_cov", "cross_cov", "state_offset", "obs_offset")
# Rounding can put an eigenvalue this far left of the imaginary axis, beside the largest.
MARGIN = 1e-14


def times_of_table(table: Table) -> Array:
    if table.times is None:
        raise ValueError("a ContinuousModel needs the rows' times: name their column with Panel(..., time=)")
    return table.times


@stored("continuous model", in_files=True)
class ContinuousModel(Kind[Estimate, Array]):
    """A linear Gaussian model in continuous time, with n states and p outputs::

        dx = (A x + b) dt + dw        Cov(dw) = Q dt

    Its outputs are points, ``C x(t) + d + v`` with ``Cov(v) = R``, or else a process ``dY = (C x + d) dt + dv`` with
    ``Cov(dv) = R dt`` and ``Cov(dw, dv) = S dt``. `discretize` gives its `Model` at any times. The verbs and `Stream`
    take it as it is, with ``times=``. The sum of two is the sum of their outputs. It is immutable.

    Parameters
    ----------
    drift : array_like, shape (n, n)
        A. It may be singular or defective.
    observation, process_cov, obs_cov, cross_cov, state_offset, obs_offset, states
        C, Q, R, S, b and d, as for a `Model`. For points, C, R and d may have leading axes.
    prior : Gaussian, "diffuse" or "stationary"
        The distribution of the state at the first time.
    unit : str or timedelta, optional
        What A and Q are per, such as "s", "h" or "D". It is needed where times are dates.
    """

    _TAKES_TIMES = True
    drift: Array
    observation: Array
    process_cov: Array
    obs_cov: Array
    cross_cov: Array | None
    state_offset: Array | None
    obs_offset: Array | None
    prior: Gaussian | str
    states: tuple[Hashable, ...] | None
    unit: Any
    n_states: int
    n_outputs: int
    _still: Model  # the coefficients as they are, with the prior in full

    def __init__(
        self,
        *,
        drift: ArrayLike,
        observation: ArrayLike,
        process_cov: ArrayLike,
        obs_cov: ArrayLike,
        cross_cov: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        obs_offset: ArrayLike | None = None,
        prior: Gaussian | str = "diffuse",
        states: Iterable[Hashable] | None = None,
        unit: Any = None,
    ) -> None:
        is_stationary = isinstance(prior, str) and prior == "stationary"
        given: dict[str, Any] = dict(
            zip(COEFFICIENTS, (observation, process_cov, obs_cov, cross_cov, state_offset, obs_offset), strict=True)
        )
        try:
            still = Model(transition=drift, **given, prior="diffuse" if is_stationary else prior, states=states)
        except ValueError as error:
            raise ValueError(str(error).replace("transition", "drift")) from None
        for name, axes in ("transition", 2), ("process_cov", 2), ("cross_cov", 2), ("state_offset", 1):
            if np.ndim(getattr(still, name)) > axes:
                name = name.replace("transition", "drift")
                raise ValueError(f"the {name} of a ContinuousModel must be constant, with no leading axes")
        seconds_in(unit)
        vars(self).update({name: getattr(still, name) for name in (*COEFFICIENTS, "states", "n_states", "n_outputs")})
        vars(self).update({"drift": still.transition, "prior": prior, "unit": unit})
        vars(self)["_still"] = (
            still.replace(prior=Gaussian(*self._stationary('prior="stationary"'))) if is_stationary else still
        )

    def _stationary(self, who: str) -> tuple[Array, Array]:
        """The mean and covariance that the state settles into."""
        values = np.linalg.eigvals(self.drift)
        if values.real.max() >= -MARGIN * np.abs(values).max():
            raise ValueError(
                f"{who} needs a stable drift, but the drift has an eigenvalue with real part {values.real.max():.6g}"
            )
        # After many of the slowest time constants next to nothing is left to solve for, however stiff the drift is.
        transition, cov = Flow(self.drift, self.process_cov).over(np.array(-40 / values.real.max()))
        mean = np.zeros(self.n_states) if self.state_offset is None else -np.linalg.solve(self.drift, self.state_offset)
        return mean, cov if np.abs(transition).max() < 1e-12 else stationary_cov(transition[None], cov[None])[0]

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("drift", *COEFFICIENTS, "prior", "states", "unit")}

    def replace(self, **changes: Any) -> "ContinuousModel":
        """Make a model that differs from this one in the given arguments.

        Parameters
        ----------
        **changes
            Any arguments of `ContinuousModel`.

        Returns
        -------
        ContinuousModel
        """
        return ContinuousModel(**self._arguments() | changes)

    def _value(self, name: str) -> Array:
        """Zeros where it has none."""
        n, p, value = self.n_states, self.n_outputs, getattr(self, name)
        return (
            np.zeros({"cross_cov": (n, p), "state_offset": (n,), "obs_offset": (p,)}[name]) if value is None else value
        )

    def _joint_noise(self) -> Array:
        return joint_cov(self.process_cov, self._value("cross_cov"), self.obs_cov)

    def _check_constant(self, who: str) -> None:
        if self.observation.ndim > 2 or self.obs_cov.ndim > 2 or self._value("obs_offset").ndim > 1:
            raise ValueError(f"{who} needs an observation, obs_cov and obs_offset that are constant")

    def _forgets_start(self) -> bool:
        """Whether the prior may be moved to an earlier time."""
        return isinstance(self.prior, str)

    @cached_property
    def _flow(self) -> Flow:
        """Of x, and of a constant 1 if there is an offset."""
        if self.state_offset is None:
            return Flow(self.drift, self.process_cov)
        return Flow(np.pad(np.c_[self.drift, self.state_offset], ((0, 1), (0, 0))), np.pad(self.process_cov, (0, 1)))

    def _moves(self, lengths: Array) -> dict[str, Array]:
        """The state side's coefficients over steps of these lengths."""
        n, (transitions, covs) = self.n_states, self._flow.over(lengths)
        if self.state_offset is None:
            return {"transition": transitions, "process_cov": covs}
        return {
            "transition": transitions[..., :n, :n],
            "process_cov": covs[..., :n, :n],
            "state_offset": transitions[..., :n, n],
        }

    @cached_property
    def _resting(self) -> Model:
        """The model of points that are all at one time."""
        if "cross_cov" in self._still._layout.stacks:
            raise ValueError('a cross_cov relates dw to dY, so it needs observe="increments" or "path", not "points"')
        return self._still.replace(transition=np.eye(self.n_states), process_cov=0, cross_cov=None, state_offset=None)

    def _of_group(self, group: Group, table: Table, is_alone: bool) -> dict[str, Any]:
        """The model and the times of some of a Panel's series."""
        resting, times = model_of(self._resting, group, table), times_of_table(table)[group.rows]
        own = {name: getattr(resting, name) for name in ("observation", "obs_cov", "obs_offset")}
        prior = self.prior if resting.prior is self._resting.prior else resting.prior
        model = self if resting is self._resting else self.replace(**own, prior=prior)
        return {"model": model, "times": times[0] if is_alone else times}

    def __add__(self, other: "ContinuousModel") -> "ContinuousModel":
        if not isinstance(other, ContinuousModel):
            return NotImplemented
        from scipy.linalg import block_diag

        both = self, other
        if self.n_outputs != other.n_outputs or len({seconds_in(own.unit) for own in both} - {None}) > 1:
            raise ValueError("to be added, models must have the same number of outputs and the same unit")
        if any(own.observation.ndim > 2 or own._still._layout.stacks["prior_mean"].shape[0] > 1 for own in both):
            raise ValueError("to be added, models must have a constant observation and one prior")
        priors: list[Any] = [own._still._layout.gaussian_prior() for own in both]
        prior = Gaussian(
            np.concatenate([own.mean for own in priors]),
            block_diag(*(own.cov for own in priors)),
            np.concatenate([own.diffuse for own in priors]),
        )
        joined = {
            name: np.concatenate([own._value(name) for own in both])
            for name in ("cross_cov", "state_offset")
            if any(getattr(own, name) is not None for own in both)
        }
        labels = [*(self.states or [None]), *(other.states or [None])]
        return ContinuousModel(
            drift=block_diag(self.drift, other.drift),
            observation=np.hstack([self.observation, other.observation]),
            process_cov=block_diag(self.process_cov, other.process_cov),
            obs_cov=self.obs_cov + other.obs_cov,
            cross_cov=joined.get("cross_cov"),
            state_offset=joined.get("state_offset"),
            obs_offset=self._value("obs_offset") + other._value("obs_offset"),
            prior=self.prior if isinstance(self.prior, str) and self.prior == other.prior else prior,
            states=labels if None not in labels and len(set(labels)) == len(labels) else None,
            unit=other.unit if self.unit is None else self.unit,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a ContinuousModel is immutable: use model.replace({name}=...)")

    def __repr__(self) -> str:
        prior = self.prior if isinstance(self.prior, str) else "Gaussian"
        return (
            f"<ContinuousModel: {counted(self.n_states, 'state')}, {counted(self.n_outputs, 'output')}, {prior} prior>"
        )
