"""What each kind of model does with each verb."""

import inspect

import numpy as np
import pytest

import kalmanac as ka
from tests.support.oracle import assert_close
from tests.support.problems import OSCILLATOR, local_level, random_case

KNOWN = local_level(transition=0.5, prior=ka.Gaussian(0, 1))
Y = np.array([0.5, 1, -1, 0.3, 2, 1])
COMMON = {"loglike", "predict", "filter", "smooth", "viterbi"}
KINDS = {
    "mixture": (
        KNOWN.replace(prior=ka.Mixture([0.5, 0.5], [ka.Gaussian(0, 1), ka.Gaussian(1, 1)])),
        COMMON | {"forecast", "impute", "fixed_point", "bridge", "backward", "sample", "simulate"},
    ),
    "switching": (
        ka.SwitchingModel([KNOWN, KNOWN], [[0.9, 0.1], [0.2, 0.8]]),
        COMMON | {"forecast", "impute", "simulate", "em", "Stream"},
    ),
    "grid": (
        ka.GridModel(np.arange(3), transition=lambda *_: 1, likelihood=lambda *_: 1, bounded=True),
        COMMON | {"sample"},
    ),
}
ARGUMENTS = {"y": Y, "steps": 2, "at": 1, "end": [0.0], "lags": 2, "freqs": [0.1], "order": 1, "times": [0.0, 1]}


def takes_a_model(function):
    return callable(function) and not inspect.isclass(function) and "model" in inspect.signature(function).parameters


@pytest.mark.filterwarnings("ignore::kalmanac.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "name", ["Stream", "MinqueStream", *(name for name in ka.__all__ if takes_a_model(getattr(ka, name)))]
)
def test_a_verb_serves_a_kind_or_says_that_it_cannot(kind, name):
    (model, served), verb = KINDS[kind], getattr(ka, name)
    needed = [one.name for one in inspect.signature(verb).parameters.values() if one.default is one.empty]
    arguments = {key: ARGUMENTS[key] for key in needed if key in ARGUMENTS}
    if name in served:
        assert verb(model, **arguments) is not None
    else:
        with pytest.raises(TypeError, match=r"Mixture|SwitchingModel|GridModel"):
            verb(model, **arguments)


def test_viterbi_is_the_smoothed_mean_of_gaussian_models():
    case = random_case(1, prior="partly flat")
    assert_close(ka.viterbi(case.model(), case.y), ka.smooth(case.model(), case.y).mean)
    conditional = ka.ConditionalModel(
        lambda t, past: {"transition": 0.5, "observation": 1, "process_cov": 1 + (past**2).sum(), "obs_cov": 1},
        prior=ka.Gaussian(0, 1),
    )
    assert_close(ka.viterbi(conditional, Y), ka.smooth(conditional, Y).mean)
    assert_close(ka.viterbi(OSCILLATOR, Y, times=np.arange(6)), ka.smooth(OSCILLATOR, Y, times=np.arange(6)).mean)
