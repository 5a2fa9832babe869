"""To and from scipy.signal, whose systems have inputs but no noise."""

from typing import Any

import numpy as np

from .._arrays import whole_number
from .._kinds.continuous.model import ContinuousModel
from .._model.covariance import adjoint, narrow_root
from .._model.model import Model
from .process import AnyModel, Process


def to_state_space(model: AnyModel) -> Any:
    """Make the SciPy system that gives the model's outputs from its inputs and from unit white noise.

    Parameters
    ----------
    model : Model or ContinuousModel
        Constant, and with no offsets.

    Returns
    -------
    scipy.signal.StateSpace
        Its inputs are the model's k, and then as many noises as the rank of their joint covariance. A Model's has
        ``dt=1``.
    """
    from scipy.signal import StateSpace

    own = Process(model, "to_state_space")
    if own.b.any() or own.d.any():
        raise ValueError("a StateSpace has no offsets: remove them with replace(state_offset=None, obs_offset=None)")
    root = narrow_root(own.noise)
    B, D = np.hstack([own.B, root[: own.n]]), np.hstack([own.D, root[own.n :]])
    return StateSpace(own.A.copy(), B, own.C.copy(), D, **({} if own.is_continuous else {"dt": 1}))


def from_state_space(system: Any, inputs: int | None = None, **arguments: Any) -> Any:
    """Make a model from a SciPy system, some of whose inputs are unit white noise.

    Parameters
    ----------
    system : scipy.signal.StateSpace
        Or any of SciPy's systems that has `to_ss`.
    inputs : int, optional
        How many of its inputs, from the first on, are known ones. The default is all if `process_cov` or `obs_cov` is
        given, and otherwise none.
    **arguments
        Further arguments of the model, such as `prior`. A covariance replaces that of the noise inputs.

    Returns
    -------
    Model or ContinuousModel
    """
    if not hasattr(system, "to_ss"):
        raise TypeError(f"from_state_space takes a system of scipy.signal, not a {type(system).__name__}")
    system, has_noise = system.to_ss(), bool(arguments.keys() & {"process_cov", "obs_cov"})
    width = system.B.shape[1]
    k = (width if has_noise else 0) if inputs is None else whole_number("inputs", inputs)
    if k > width:
        raise ValueError(f"inputs is {k}, but the system has {width}")
    w, v = system.B[:, k:], system.D[:, k:]
    given = {"observation": system.C, "process_cov": w @ adjoint(w), "obs_cov": v @ adjoint(v)}
    given |= {"cross_cov": cross} if (cross := w @ adjoint(v)).any() else {}
    given |= {"state_input": system.B[:, :k], "obs_input": system.D[:, :k]} if k else {}
    if system.dt is None:
        return ContinuousModel(drift=system.A, **given | arguments)
    return Model(transition=system.A, **given | arguments)
