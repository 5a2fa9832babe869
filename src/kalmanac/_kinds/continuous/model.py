"""The linear Gaussian model in continuous time."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._data.table import Table
from ..._data.times import seconds_in
from ..._model.model import Model
from ..._model.prior import Gaussian, with_known_states
from ..._model.shapes import AXES, counted
from ..._model.stationary import stationary_cov
from ..._stored import stored
from ..._verbs.by_length import Group, model_of
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import Kind
from .flow import Flow
from .schedule import Schedule, public_name

OF_MOVES = ("transition", "process_cov", "state_offset", "state_input")
OF_POINTS = ("observation", "obs_cov", "obs_offset", "obs_input")
Coefficient = ArrayLike | Callable[[float], ArrayLike]
# Rounding can put an eigenvalue this far left of the imaginary axis, beside the largest.
MARGIN = 1e-14


def times_of_table(table: Table) -> Array:
    if table.times is None:
        raise ValueError("a ContinuousModel needs the rows' times: name their column with Panel(..., time=)")
    return table.times


@stored("continuous model", in_files=True)
class ContinuousModel(Kind[Estimate, Array]):
    """A linear Gaussian model in continuous time, with n states, p outputs and k inputs::

        dx = (A x + B u + b) dt + dw        Cov(dw) = Q dt

    Its outputs are points, ``C x(t) + D u + d + v`` with ``Cov(v) = R``, or else a process
    ``dY = (C x + D u + d) dt + dv`` with ``Cov(dv) = R dt`` and ``Cov(dw, dv) = S dt``. `discretize` gives its `Model`
    at any times. The verbs and `Stream` take it as it is, with ``times=``. The sum of two is the sum of their outputs.
    It is immutable.

    Any coefficient may be a function of time. That gets a float: for dates, the units since the start of 1970 in UTC.

    Parameters
    ----------
    drift : array_like of shape (n, n), or callable
        A. It may be singular or defective.
    observation, process_cov, obs_cov, cross_cov, state_offset, obs_offset, states
        C, Q, R, S, b and d, as for a `Model`. For points, and with no breaks, C, R, d and D may have an entry for each
        row.
    state_input, obs_input : array_like of shapes (n, k) and (p, k), or callable, optional
        B and D. A row's inputs hold until the next row.
    breaks : array_like, shape (K,), optional
        Increasing times at which the coefficients jump. One with a first axis of K + 1 is constant before, between and
        after them.
    prior : Gaussian, "diffuse" or "stationary"
        The distribution of the state at the first time.
    unit : str or timedelta, optional
        What A and Q are per, such as "s", "h" or "D". It is needed where times are dates.
    """

    _TAKES_TIMES = True
    # Each coefficient is an array, a function or None.
    drift: Any
    observation: Any
    process_cov: Any
    obs_cov: Any
    cross_cov: Any
    state_offset: Any
    obs_offset: Any
    state_input: Any
    obs_input: Any
    breaks: Array | None
    prior: Gaussian | str
    states: tuple[Hashable, ...] | None
    unit: Any
    n_states: int
    n_outputs: int
    _schedule: Schedule
    _still: Model  # the constant coefficients, zeros for the others, and the prior in full

    def __init__(
        self,
        *,
        drift: Coefficient,
        observation: Coefficient,
        process_cov: Coefficient,
        obs_cov: Coefficient,
        cross_cov: Coefficient | None = None,
        state_offset: Coefficient | None = None,
        obs_offset: Coefficient | None = None,
        state_input: Coefficient | None = None,
        obs_input: Coefficient | None = None,
        breaks: Any = None,
        prior: Gaussian | str = "diffuse",
        states: Iterable[Hashable] | None = None,
        unit: Any = None,
    ) -> None:
        is_stationary = isinstance(prior, str) and prior == "stationary"
        given = drift, observation, process_cov, obs_cov, cross_cov, state_offset, obs_offset, state_input, obs_input
        try:
            schedule = Schedule(dict(zip(AXES, given, strict=True)), breaks, seconds_in(unit))
            still = Model(**schedule.stand_ins, prior="diffuse" if is_stationary else prior, states=states)
        except ValueError as error:
            raise ValueError(public_name(str(error))) from error.__cause__
        for name in (*OF_MOVES, "cross_cov"):
            if np.ndim(getattr(still, name)) > len(AXES[name]):
                raise ValueError(
                    f"the {public_name(name)} of a ContinuousModel must be constant, with no leading axes, unless it "
                    "is a function of time or there are breaks"
                )
        vars(self).update({public_name(name): schedule.changing.get(name, getattr(still, name)) for name in AXES})
        vars(self).update({name: getattr(still, name) for name in ("states", "n_states", "n_outputs")})
        vars(self).update(breaks=schedule.breaks, prior=prior, unit=unit, _schedule=schedule, _still=still)
        if isinstance(self.cross_cov, np.ndarray) and self.breaks is None:
            vars(self)["cross_cov"] = self.cross_cov.reshape(self.n_states, self.n_outputs)
        if is_stationary:
            vars(self)["_still"] = still.replace(prior=Gaussian(*self._stationary('prior="stationary"')))

    def _stationary(self, who: str) -> tuple[Array, Array]:
        """The mean and covariance that the state settles into."""
        self._check_constant(who, OF_MOVES[:3])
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
        return {name: getattr(self, name) for name in (*map(public_name, AXES), "breaks", "prior", "states", "unit")}

    def _outline(self) -> str:
        """What a checkpoint that leaves it out remembers of it."""
        return repr(self)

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

    @property
    def _inputs(self) -> int:
        return self._still._inputs

    @property
    def _is_plain(self) -> bool:
        """Whether the core can find each move from its length alone."""
        return not (self._schedule.changing or self._inputs)

    def _seconds(self, unit: Any) -> float | None:
        return seconds_in(self.unit if unit is None else unit)

    def _clock(self, times: Array, seconds: float | None) -> Any:
        """The times as its functions take them, or None if nothing changes."""
        return self._schedule.clock(times, seconds) if self._schedule.changing else None

    def _values(self, names: Any, clock: Array) -> dict[str, Array]:
        """Those that change have the clock's axes first. Those that it lacks are zeros."""
        return {name: self._still._layout.constant(name) for name in names} | self._schedule.values(names, clock)

    def _check_constant(self, who: str, names: Any = AXES) -> None:
        for name in (name for name in names if name in self._schedule.changing):
            raise ValueError(f"{who} needs a constant {public_name(name)}, but this one changes with time")

    def _check_not_by_row(self, who: str) -> None:
        if any(np.ndim(getattr(self._still, name)) > len(AXES[name]) for name in OF_POINTS):
            raise ValueError(
                f"{who} needs an observation, obs_cov and obs_offset that are constant or functions of time, and not "
                "given row by row"
            )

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
        if "cross_cov" in self._still._layout.stacks.keys() | self._schedule.changing.keys():
            raise ValueError('a cross_cov relates dw to dY, so it needs observe="increments" or "path", not "points"')
        still = self._still
        unmoved = None if still.state_input is None else 0 * still.state_input
        return still.replace(
            transition=np.eye(self.n_states), process_cov=0, cross_cov=None, state_offset=None, state_input=unmoved
        )

    @cached_property
    def _resting_path(self) -> Model:
        """The same for (x, Y), where Y starts at 0 and is seen exactly."""
        n, p = self.n_states, self.n_outputs
        return Model(
            transition=np.eye(n + p),
            observation=np.eye(p, n + p, n),
            process_cov=0,
            obs_cov=0,
            state_input=np.zeros((n + p, self._inputs)) if self._inputs else None,
            prior=with_known_states(self._still._layout.gaussian_prior(), np.zeros(p)),
            states=self.states and (*self.states, *(f"Y{i}" for i in range(p))),
        )

    def _of_group(self, group: Group, table: Table, is_alone: bool) -> dict[str, Any]:
        """The model and the times of some of a Panel's series."""
        resting, times = model_of(self._resting, group, table), times_of_table(table)[group.rows]
        own = {name: getattr(resting, name) for name in OF_POINTS if name not in self._schedule.changing}
        prior = self.prior if resting.prior is self._resting.prior else resting.prior
        model = self if resting is self._resting else self.replace(**own, prior=prior)
        return {"model": model, "times": times[0] if is_alone else times}

    def __add__(self, other: "ContinuousModel") -> "ContinuousModel":
        if not isinstance(other, ContinuousModel):
            return NotImplemented
        from scipy.linalg import block_diag

        both = self, other
        for own in both:
            own._check_constant("a sum of models")
        if len(inputs := {own._inputs for own in both} - {0}) > 1:
            raise ValueError("to be added, models that have inputs must have the same number, as they share them")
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
        joined: dict[str, Any] = {}
        for name in ("cross_cov", "state_offset", "state_input", "obs_offset", "obs_input"):
            if any(getattr(own, name) is not None for own in both):
                sizes = ({"n": own.n_states, "p": own.n_outputs, "k": max(inputs, default=0)} for own in both)
                first, second = (
                    np.zeros([size[axis] for axis in AXES[name]]) if (value := getattr(own, name)) is None else value
                    for own, size in zip(both, sizes, strict=True)
                )
                joined[name] = first + second if name in OF_POINTS else np.concatenate([first, second])
        labels = [*(self.states or [None]), *(other.states or [None])]
        return ContinuousModel(
            drift=block_diag(self.drift, other.drift),
            observation=np.hstack([self.observation, other.observation]),
            process_cov=block_diag(self.process_cov, other.process_cov),
            obs_cov=self.obs_cov + other.obs_cov,
            **joined,
            prior=self.prior if isinstance(self.prior, str) and self.prior == other.prior else prior,
            states=labels if None not in labels and len(set(labels)) == len(labels) else None,
            unit=other.unit if self.unit is None else self.unit,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a ContinuousModel is immutable: use model.replace({name}=...)")

    def __repr__(self) -> str:
        prior = self.prior if isinstance(self.prior, str) else "Gaussian"
        parts = [counted(self.n_states, "state"), counted(self.n_outputs, "output")]
        parts += [counted(self._inputs, "input")] if self._inputs else []
        parts += ["changing with time"] if self._schedule.changing else []
        return f"<ContinuousModel: {', '.join(parts)}, {prior} prior>"
