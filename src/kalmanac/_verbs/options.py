"""The values that the verbs' options take."""

from typing import Any, Literal, TypeAlias, get_args

Target: TypeAlias = Literal["state", "signal", "observation", "process_noise", "obs_noise"]
Covariances: TypeAlias = Literal["full", "diag"] | None
Precision: TypeAlias = Literal["auto", "fast", "careful"]
Smoother: TypeAlias = Literal["rts", "two-filter", "balanced"]
Merging: TypeAlias = Literal["kim", "imm"]
Observe: TypeAlias = Literal["points", "increments", "path"]
Size: TypeAlias = int | tuple[int, ...] | None


class NotGiven:
    def __repr__(self) -> str:
        return "<not given>"


class Usual(int):
    """A default that can be told from the same number, given."""


NOT_GIVEN: Any = NotGiven()
USUAL_DRAWS = Usual(2000)
COV_CHOICES = ("full", "diag", None)
SMOOTHERS, MERGINGS, OBSERVED = get_args(Smoother), get_args(Merging), get_args(Observe)
