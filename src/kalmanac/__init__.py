"""Linear Gaussian state-space models: one `Model`, and verbs that filter, smooth and forecast with it."""

from ._beyond.conditional import ConditionalModel
from ._core import vector_path, vector_paths
from ._inference.drawing import sample, simulate
from ._inference.estimate import Estimate, Innovations
from ._inference.forward import filter, forecast, innovations, loglike, predict
from ._inference.smoothing import Information, backward, bridge, fixed_point, impute, smooth
from ._model.model import Model
from ._model.prior import Gaussian
from ._systems.steady_state import SteadyState, steady_state

__version__ = "0.1.0"

__all__ = [
    "ConditionalModel",
    "Estimate",
    "Gaussian",
    "Information",
    "Innovations",
    "Model",
    "SteadyState",
    "backward",
    "bridge",
    "filter",
    "fixed_point",
    "forecast",
    "impute",
    "innovations",
    "loglike",
    "predict",
    "sample",
    "simulate",
    "smooth",
    "steady_state",
    "vector_path",
    "vector_paths",
]
