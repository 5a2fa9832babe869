"""What a kind can pass on to its Model, if it is linear and Gaussian once its data are known."""

from collections.abc import Callable
from typing import Any

from .._learning.score import score
from .._streams.segment import segment
from .._verbs.drawing import sample
from .._verbs.forward import filter, innovations, loglike, predict
from .._verbs.gains import gains
from .._verbs.smoothing import backward, bridge, fixed_point, impute, smooth, viterbi

VERBS_OF_DATA: tuple[Callable[..., Any], ...] = (
    loglike, predict, filter, innovations, smooth, viterbi, impute, fixed_point, bridge, backward, sample,
    segment, score, gains,
)  # fmt: skip
