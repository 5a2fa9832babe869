"""Linear Gaussian state-space models: one `Model`, and verbs that filter, smooth, forecast and learn."""

from . import components, processes
from ._core import get_include, get_library, vector_path, vector_paths
from ._data.panel import Panel
from ._kinds.conditional.model import ConditionalModel
from ._kinds.continuous.model import ContinuousModel
from ._kinds.continuous.sampling import discretize
from ._kinds.generalized.estimate import GeneralizedEstimate
from ._kinds.generalized.model import GeneralizedModel
from ._kinds.grid.estimate import GridEstimate, GridInformation
from ._kinds.grid.model import GridModel
from ._kinds.mixture.model import Mixture
from ._kinds.nonlinear.model import NonlinearModel
from ._kinds.results import MixtureEstimate, RegimePath
from ._kinds.switching.model import SwitchingModel
from ._learning.backtest.result import Backtest
from ._learning.backtest.run import backtest
from ._learning.coefficients import Coefficients
from ._learning.diagnostics import Diagnostics
from ._learning.em.iteration import em
from ._learning.identification.adaptive import AdaptiveFilter
from ._learning.identification.lag_moments import LagMoments, identify
from ._learning.identification.subspace import subspace
from ._learning.likelihood.family import Family
from ._learning.likelihood.fitting import fit
from ._learning.likelihood.function import Likelihood
from ._learning.likelihood.parameters import Parameter, bounded, positive, real
from ._learning.result import Fit
from ._learning.score import score
from ._learning.variance_components.minque import Scales, minque, reml
from ._learning.variance_components.stream import MinqueStream
from ._model.model import Model
from ._model.prior import Gaussian
from ._storage import pickles_1 as _pickles_1
from ._storage.files import load, save
from ._stored import restore as _restore  # noqa: F401  (pickles name it)
from ._streams.bank import Bank, BankStep
from ._streams.segment import Kernel, Segment, segment
from ._streams.stream import Stream
from ._systems.approximate import approximate
from ._systems.conversion import from_state_space, to_state_space
from ._systems.feedback import feedback
from ._systems.spectra import autocovariance, innovation_form, spectrum
from ._systems.steady_state import SteadyState, steady_state
from ._systems.symmetry import AllPass, allpass, balance, reverse
from ._verbs.drawing import sample, simulate
from ._verbs.estimate import Estimate, Innovations, Moments
from ._verbs.explanation import explain
from ._verbs.forward import filter, forecast, innovations, loglike, predict
from ._verbs.gains import Gains, gains
from ._verbs.news import News, news
from ._verbs.smoothing import Information, backward, bridge, fixed_point, impute, smooth, viterbi
from ._warnings import AccuracyWarning, ConvergenceWarning, IdentificationWarning

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AdaptiveFilter",
    "AllPass",
    "Backtest",
    "Bank",
    "BankStep",
    "Coefficients",
    "ConditionalModel",
    "ContinuousModel",
    "ConvergenceWarning",
    "Diagnostics",
    "Estimate",
    "Family",
    "Fit",
    "Gains",
    "Gaussian",
    "GeneralizedEstimate",
    "GeneralizedModel",
    "GridEstimate",
    "GridInformation",
    "GridModel",
    "IdentificationWarning",
    "Information",
    "Innovations",
    "Kernel",
    "LagMoments",
    "Likelihood",
    "MinqueStream",
    "Mixture",
    "MixtureEstimate",
    "Model",
    "Moments",
    "News",
    "NonlinearModel",
    "Panel",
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
    "backtest",
    "backward",
    "balance",
    "bounded",
    "bridge",
    "components",
    "discretize",
    "em",
    "explain",
    "feedback",
    "filter",
    "fit",
    "fixed_point",
    "forecast",
    "from_state_space",
    "gains",
    "get_include",
    "get_library",
    "identify",
    "impute",
    "innovation_form",
    "innovations",
    "load",
    "loglike",
    "minque",
    "news",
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

for _public in map(globals().get, __all__):
    if callable(_public):
        _public.__module__ = __name__  # so that a pickle of the function or class itself names this place
_pickles_1.restore_old_modules()
