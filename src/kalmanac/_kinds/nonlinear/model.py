"""A model whose transition or observation is a function."""

import math
from collections.abc import Hashable, Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, as_numbers, check_choice
from ..._core._native import Functions
from ..._model.model import Model
from ..._model.prior import Gaussian
from ..._model.shapes import counted
from ..._stored import stored
from ..._verbs.estimate import Estimate
from ..._verbs.kinds import Kind
from .functions import UserFunction, is_function

SIDES = ("transition", "observation")


def _read_angles(name: str, given: Any, size: int, noun: str) -> tuple[int, ...]:
    places = np.ravel([] if given is None else given)
    if places.size and (places.dtype.kind not in "iu" or not (-size <= places.min() <= places.max() < size)):
        raise ValueError(f"{name} must be positions among the model's {counted(size, noun)}, not {given!r}")
    return tuple(sorted({int(place) % size for place in places}))


@stored("nonlinear model")
class NonlinearModel(Kind[Estimate, Array]):
    """A model with n states and p outputs, for the extended and the unscented filter::

        x[t+1] = f(x[t], u[t]) + w[t]        Cov(w) = Q
        y[t]   = h(x[t], u[t]) + v[t]        Cov(v) = R

    Every result is that of a linear model, which is made from it step by step about the filter's own belief. It is
    immutable, and gives each argument back as the attribute of that name.

    Parameters
    ----------
    transition, observation : callable or array_like
        f and h, or for either a matrix as in a `Model`. A function takes one state (n,), and the inputs (k,) too if the
        verb is given `u`. It returns a sequence of n or p numbers, and should have no other effect. One from
        ``numba.njit`` runs with no Python in the loop. So does a ``scipy.LowLevelCallable`` with the signature
        ``int (double *x, double *u, double *out, void *data)``, which returns 0 if all is well.
    process_cov, obs_cov : array_like
        Q and R, as in a `Model`. Where h takes inputs and has several outputs, R must be a vector or a matrix.
    prior : Gaussian
        The distribution of ``x[0]``. While any state is flat, the functions must be linear.
    method : {"unscented", "extended"}
        Linearise over sigma points, or by the derivatives at the mean.
    angles, state_angles : sequence of int, optional
        The outputs that wrap at ±π, and the states that f itself wraps so.
    vectorized : bool
        f and h take all of their points at once, as rows (m, n). They return (m, n) or (m, p), or a tuple of columns.
    transition_jacobian, observation_jacobian : callable, optional
        For the extended filter: functions like f and h, of one state, that return (n, n) and (p, n). Without them it
        takes differences.
    alpha, beta, kappa : float
        Of van der Merwe's sigma points. The default alpha, sqrt(3 / (n + kappa)), puts them √3 deviations away.
    states : sequence of n labels, optional
    """

    _inputs = None  # any number
    transition: Any
    observation: Any
    process_cov: Array
    obs_cov: Array
    prior: Gaussian
    method: str
    angles: tuple[int, ...]
    state_angles: tuple[int, ...]
    states: tuple[Hashable, ...] | None
    n_states: int
    n_outputs: int
    _linear: Model  # with zeros for the functions
    _given: dict[str, Any]
    _functions: dict[str, UserFunction]
    _weights: tuple[float, float]  # see ka_nonlinear
    _cores: dict[int, Functions]  # by the number of inputs

    def __init__(
        self,
        *,
        transition: Any,
        observation: Any,
        process_cov: ArrayLike,
        obs_cov: ArrayLike,
        prior: Gaussian,
        method: Literal["unscented", "extended"] = "unscented",
        angles: Iterable[int] | None = None,
        state_angles: Iterable[int] | None = None,
        vectorized: bool = False,
        transition_jacobian: Any = None,
        observation_jacobian: Any = None,
        alpha: float | None = None,
        beta: float = 2.0,
        kappa: float = 0.0,
        states: Iterable[Hashable] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        check_choice("method", method, ("unscented", "extended"))
        if not (isinstance(prior, Gaussian) or (isinstance(prior, str) and prior == "diffuse")):
            raise ValueError(f"the prior of a NonlinearModel must be a Gaussian, not {prior!r}")
        functions = {
            side: UserFunction(side, given[side], bool(vectorized)) for side in SIDES if is_function(given[side])
        }
        for side in SIDES:
            if given[name := f"{side}_jacobian"] is not None:
                if side not in functions:
                    raise ValueError(f"{name} was given, but {side} is a matrix, which needs none")
                functions[name] = UserFunction(name, given[name])
        n, p = self._sizes(given, functions)
        zeros: dict[str, Any] = {
            side: np.zeros((size, n)) for side, size in zip(SIDES, (n, p), strict=True) if side in functions
        }
        own = {name: given[name] for name in (*SIDES, "process_cov", "obs_cov", "prior", "states")}
        linear = Model(**own | zeros)
        if linear._layout.is_complex:
            raise ValueError("a NonlinearModel must be real: make the real and imaginary parts states of their own")
        given |= {name: getattr(linear, name) for name in own if name not in functions}
        given["angles"] = _read_angles("angles", angles, linear.n_outputs, "output")
        given["state_angles"] = _read_angles("state_angles", state_angles, n, "state")
        vars(self).update(given, n_states=n, n_outputs=linear.n_outputs, _linear=linear, _given=given, _cores={})
        vars(self).update(_functions=functions, _weights=_weights(n, alpha, beta, kappa, method))

    @staticmethod
    def _sizes(given: dict[str, Any], functions: dict[str, UserFunction]) -> tuple[int, int]:
        """n, and p if h is a function."""
        prior = given["prior"]
        telling = [as_numbers(name, given[name]) for name in (*SIDES, "process_cov") if name not in functions]
        telling[-1:-1] = [prior.mean, prior.cov] if isinstance(prior, Gaussian) else []
        n = next((array.shape[-1] for array in telling if array.ndim), 1)
        if (noise := as_numbers("obs_cov", given["obs_cov"])).ndim or "observation" not in functions:
            return n, noise.shape[-1] if noise.ndim else 1
        mean = np.resize(prior.mean.real if isinstance(prior, Gaussian) else 0.0, n)
        return n, functions["observation"].count_results(mean) or 1

    def _core(self, inputs: int) -> Functions:
        if inputs and not any(own.takes_inputs for own in self._functions.values()):
            raise ValueError("u was given, but none of the model's functions takes inputs")
        if inputs not in self._cores:
            n, sides = self.n_states, []
            for side, size, angles in zip(SIDES, (n, self.n_outputs), (self.state_angles, self.angles), strict=True):
                names = {side: (size,)} | {f"{side}_jacobian" * (self.method == "extended"): (size, n)}
                value, jacobian = (
                    self._functions[name].for_core(n, inputs, shape) if name in self._functions else None
                    for name, shape in names.items()
                )
                sides.append((value, jacobian, np.isin(np.arange(size), angles) if angles else None))
            self._cores[inputs] = Functions(sides, *self._weights)
        return self._cores[inputs]

    @property
    def _needs_inputs(self) -> bool:
        return any(own.needs_inputs for own in self._functions.values())

    def _with_inputs(self, count: int, **stacks: Array) -> Model:
        """The linear part, as the core must see it."""
        layout = self._linear._layout.with_stacks(stacks)
        layout.inputs = count
        return self._linear._twin(_layout=layout)

    def _with_linear(self, linear: Model, series: Any = None) -> "NonlinearModel":
        """For the verbs' own use: its attributes keep the old values."""
        twin = object.__new__(NonlinearModel)
        vars(twin).update(vars(self), _linear=linear)
        return twin

    def _arguments(self) -> dict[str, Any]:
        return dict(self._given)

    def _outline(self) -> str:
        return f"a NonlinearModel of {counted(self.n_states, 'state')} and {counted(self.n_outputs, 'output')}"

    def replace(self, **changes: Any) -> "NonlinearModel":
        """Make a model that differs from this one in the given arguments.

        Parameters
        ----------
        **changes
            Any arguments of `NonlinearModel`.

        Returns
        -------
        NonlinearModel
        """
        return NonlinearModel(**self._given | changes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a NonlinearModel is immutable: use model.replace({name}=...)")

    def __repr__(self) -> str:
        return (
            f"<NonlinearModel: {counted(self.n_states, 'state')}, {counted(self.n_outputs, 'output')}, {self.method}>"
        )


def _weights(n: int, alpha: float | None, beta: float, kappa: float, method: str) -> tuple[float, float]:
    """The points' distance, and the weight of the mean's shift. Were that negative, covariances could be too."""
    if not (-n < kappa < math.inf and math.isfinite(beta) and (alpha is None or 0 < alpha < math.inf)):
        raise ValueError(f"alpha must be positive, kappa above -n and beta finite, not {alpha}, {kappa} and {beta}")
    square = 3 / (n + kappa) if alpha is None else alpha**2
    return math.sqrt(square * (n + kappa)) * (method == "unscented"), max(0.0, square * kappa / n + beta)
