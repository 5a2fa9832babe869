"""Liptser and Shiryaev's conditionally Gaussian model: coefficients that depend on the past observations.

Once the data are known, so are the coefficients, and the ordinary recursions are exact.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ..._arrays import Array, whole_number
from ..._data.data import Data, guess_width, read_data
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._model.shapes import AXES, REQUIRED, read_coefficients
from ..._stored import stored
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import Kind

Coefficients = dict[str, Array]


@stored("conditional model")
class ConditionalModel(Kind[Estimate, Array]):
    """A model whose coefficients at each step are a function of the observations before it.

    Every verb that takes data is exact for it. `simulate` works too. `forecast` is exact for as long as the
    coefficients do not depend on the unseen data, and beyond that gives the moments of simulated paths; it takes
    ``draws=2000`` and ``rng=``. Where only the offsets depend on the past, and linearly, `feedback` is exact.

    Parameters
    ----------
    step : callable
        ``step(t, past)`` returns a dict of step t's coefficients, named and shaped as for a constant `Model`.
        `past` is ``y[:t]``, a read-only array of shape (t, p) with NaN at the gaps.
    prior : Gaussian or "diffuse"
    states : sequence of n labels, optional
    outputs : int, optional
        p. It is needed only to simulate with a `step` that looks at the columns of an empty `past`.
    memory : int, optional
        `past` has only so many of the last rows, so that a `Stream` needs constant memory. The default is all.
    """

    memory: int | None = None  # for those that were pickled without it

    def __init__(
        self,
        step: Callable[[int, Array], Mapping[str, Any]],
        prior: Gaussian | str = "diffuse",
        *,
        states: Iterable[Hashable] | None = None,
        outputs: int | None = None,
        memory: int | None = None,
    ) -> None:
        if not callable(step):
            raise ValueError(f"step must be a function of (t, past), not {step!r}")
        if not (isinstance(prior, Gaussian) or (isinstance(prior, str) and prior == "diffuse")):
            raise ValueError(f'the prior of a ConditionalModel must be a Gaussian or "diffuse", not {prior!r}')
        self.step, self.prior = step, prior
        self.states = None if states is None else tuple(states)
        self._outputs = None if outputs is None else whole_number("outputs", outputs, 1)
        self.memory = None if memory is None else whole_number("memory", memory)

    def given(self, y: Any) -> Model:
        """Make the time-varying model that these data lead to.

        Parameters
        ----------
        y : array_like, shape (T,), (T, p) or (N, T, p)
            Or any other form that `filter` takes.

        Returns
        -------
        Model
        """
        return self._along(self._read(y))

    def _remembered(self, rows: int) -> slice:
        """Those of so many past rows that `step` is shown."""
        return slice(0 if self.memory is None else max(0, rows - self.memory), rows)

    def _coefficients(self, t: int, past: Array) -> Coefficients:
        past = past[self._remembered(len(past))]
        past.flags.writeable = False
        given = self.step(t, past)
        if not isinstance(given, Mapping) or given.keys() - AXES.keys() or not given.keys() >= set(REQUIRED):
            found = list(given) if isinstance(given, Mapping) else given
            raise ValueError(
                f"step({t}, past) must return a dict with {', '.join(REQUIRED)}, and perhaps other coefficients of a "
                f"Model, but it returned {found!r}"
            )
        try:
            arrays = read_coefficients(dict.fromkeys(AXES) | dict(given))[0]
            return {name: array.reshape(array.shape[-len(AXES[name]) :]).copy() for name, array in arrays.items()}
        except ValueError as error:
            raise ValueError(f"step({t}, past): {error}") from None

    def _outline(self) -> str:
        """What a checkpoint that leaves it out remembers of it."""
        return "a ConditionalModel whose observation has shape {}".format(self._first()["observation"].shape)

    def _first(self, guess: int = 1) -> Coefficients:
        return self._coefficients(0, np.empty((0, self._outputs or guess)))

    def _read(self, y: Any) -> Data:
        return read_data(y, len(self._first(guess_width(y))["observation"]))

    def _along(self, data: Data, ahead: int = 0) -> Model:
        rows, steps = data.padded(), data.steps + ahead
        found = [self._coefficients(t, series[:t]) for series in rows for t in range(max(steps, 1))]
        leading = (max(steps, 1),) if data.count is None else (len(rows), max(steps, 1))
        return Model(**stacked(found, leading), prior=self.prior, states=self.states)


def stacked(found: list[Coefficients], leading: tuple[int, ...]) -> dict[str, Any]:
    """A coefficient that some steps leave out is zero there."""
    stacks = {}
    for name in AXES:
        shapes = {step[name].shape for step in found if name in step}
        if len(shapes) > 1:
            raise ValueError(f"step must always give {name} the same shape, but it gave {sorted(shapes)}")
        if shapes:
            zero = np.zeros(shapes.pop())
            stacks[name] = np.reshape([step.get(name, zero) for step in found], leading + zero.shape)
    return stacks
