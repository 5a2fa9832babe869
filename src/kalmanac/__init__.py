"""Linear Gaussian state-space models: one `Model`, and verbs that filter, smooth, forecast and learn."""

from . import components
from ._beyond.conditional import ConditionalModel
from ._core import get_include, get_library, vector_path, vector_paths
from ._inference.drawing import sample, simulate
from ._inference.estimate import Estimate, Innovations, Moments
from ._inference.forward import filter, forecast, innovations, loglike, predict
from ._inference.smoothing import Information, backward, bridge, fixed_point, impute, smooth
from ._learning.adaptive import AdaptiveFilter
from ._learning.diagnostics import Diagnostics
from ._learning.em import em
from ._learning.family import Family
from ._learning.fitting import fit
from ._learning.lag_moments import LagMoments, identify
from ._learning.minque import Scales, minque, reml
from ._learning.minque_stream import MinqueStream
from ._learning.parameters import Parameter, bounded, positive, real
from ._learning.result import Fit
from ._learning.score import score
from ._learning.subspace import subspace
from ._model.model import Model
from ._model.prior import Gaussian
from ._storage.files import load, save
from ._streaming.segment import Segment, segment
from ._streaming.stream import Stream
from ._systems.steady_state import SteadyState, steady_state
from ._warnings import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "AdaptiveFilter",
    "ConditionalModel",
    "ConvergenceWarning",
    "Diagnostics",
    "Estimate",
    "Family",
    "Fit",
    "Gaussian",
    "Information",
    "Innovations",
    "LagMoments",
    "MinqueStream",
    "Model",
    "Moments",
    "Parameter",
    "Scales",
    "Segment",
    "SteadyState",
    "Stream",
    "backward",
    "bounded",
    "bridge",
    "components",
    "em",
    "filter",
    "fit",
    "fixed_point",
    "forecast",
    "get_include",
    "get_library",
    "identify",
    "impute",
    "innovations",
    "load",
    "loglike",
    "minque",
    "positive",
    "predict",
    "real",
    "reml",
    "sample",
    "save",
    "score",
    "segment",
    "simulate",
    "smooth",
    "steady_state",
    "subspace",
    "vector_path",
    "vector_paths",
]
