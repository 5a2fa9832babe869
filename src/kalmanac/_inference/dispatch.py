"""How other kinds of model share the verbs, with no word about them in the linear Gaussian code."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

from .._model.model import Model

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)


class OtherModel(ABC):
    @abstractmethod
    def _serve(self, verb: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Answer a call of `verb`, which is its version for a Model, or raise a TypeError."""

    def _stream_type(self) -> type:
        """What `Stream` makes of it."""
        raise TypeError(f"a Stream cannot run a {type(self).__name__}")

    def _em(self, y: Any, learn: Any, structure: Any, max_iter: int, tol: float, progress: Any, **how: Any) -> Any:
        raise TypeError(f"em starts from a Model with a Gaussian prior or a SwitchingModel, not from {self!r}")


class Verb(Protocol[Arguments, Result]):
    """Other kinds of model have options and results of their own."""

    __name__: str

    @overload
    def __call__(self, model: Model, *args: Arguments.args, **options: Arguments.kwargs) -> Result: ...
    @overload
    def __call__(self, model: OtherModel, *args: Any, **options: Any) -> Any: ...


def verb(function: Callable[Concatenate[Model, Arguments], Result]) -> Verb[Arguments, Result]:
    @functools.wraps(function)
    def dispatch(model: Model | OtherModel, *args: Any, **options: Any) -> Any:
        if type(model) is not Model and isinstance(model, OtherModel):
            return model._serve(function, *args, **options)
        if isinstance(model, Model):
            return function(model, *args, **options)
        raise TypeError(f"{function.__name__} takes a model first, not a {type(model).__name__}")

    return cast("Verb[Arguments, Result]", dispatch)
