"""Linear Gaussian state-space models: one `Model`, and verbs that filter, smooth, forecast and learn."""

from . import components, processes
from ._beyond.conditional import ConditionalModel
from ._beyond.grid.estimate import GridEstimate
from ._beyond.grid.model import GridModel
from ._beyond.mixture.model import Mixture
from ._beyond.results import MixtureEstimate, RegimePath
from ._beyond.switching.model import SwitchingModel
from ._continuous.model import ContinuousModel, discretize
from ._core import get_include, get_library, vector_path, vector_paths
from ._inference.drawing import sample, simulate
from ._inference.estimate import Estimate, Innovations, Moments
from ._inference.forward import filter, forecast, innovations, loglike, predict
from ._inference.smoothing import Information, backward, bridge, fixed_point, impute, smooth, viterbi
from ._learning.adaptive import AdaptiveFilter
from ._learning.approximate import approximate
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
from ._systems.conversion import from_state_space, to_state_space
from ._systems.spectra import autocovariance, innovation_form, spectrum
from ._systems.steady_state import SteadyState, steady_state
from ._systems.symmetry import allpass, balance, reverse
from ._warnings import AccuracyWarning, ConvergenceWarning, IdentificationWarning

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AdaptiveFilter",
    "ConditionalModel",
    "ContinuousModel",
    "ConvergenceWarning",
    "Diagnostics",
    "Estimate",
    "Family",
    "Fit",
    "Gaussian",
    "GridEstimate",
    "GridModel",
    "IdentificationWarning",
    "Information",
    "Innovations",
    "LagMoments",
    "MinqueStream",
    "Mixture",
    "MixtureEstimate",
    "Model",
    "Moments",
    "Parameter",
    "RegimePath",
    "Scales",
    "Segment",
    "SteadyState",
    "Stream",
    "SwitchingModel",
    "allpass",
    "approximate",
    "autocovariance",
    "backward",
    "balance",
    "bounded",
    "bridge",
    "components",
    "discretize",
    "em",
    "filter",
    "fit",
    "fixed_point",
    "forecast",
    "from_state_space",
    "get_include",
    "get_library",
    "identify",
    "impute",
    "innovation_form",
    "innovations",
    "load",
    "loglike",
    "minque",
    "positive",
    "predict",
    "processes",
    "real",
    "reml",
    "reverse",
    "sample",
    "save",
    "score",
    "segment",
    "simulate",
    "smooth",
    "spectrum",
    "steady_state",
    "subspace",
    "to_state_space",
    "vector_path",
    "vector_paths",
    "viterbi",
]
