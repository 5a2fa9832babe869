"""How other kinds of model share the verbs, with no word about them in the linear Gaussian code."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from .._model.model import Model

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class OtherModel(ABC):
    @abstractmethod
    def _serve(self, verb: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Answer a call of `verb`, which is its version for a Model, or raise a TypeError."""

    def _stream_type(self) -> type:
        """What `Stream` makes of it."""
        raise TypeError(f"a Stream cannot run a {type(self).__name__}")


def verb(
    function: Callable[Concatenate[Model, Arguments], Result],
) -> Callable[Concatenate[Model | OtherModel, Arguments], Result]:
    @functools.wraps(function)
    def dispatch(model: Model | OtherModel, *args: Any, **options: Any) -> Any:
        if isinstance(model, Model):
            return function(model, *args, **options)
        if isinstance(model, OtherModel):
            return model._serve(function, *args, **options)
        raise TypeError(f"{function.__name__} takes a model first, not a {type(model).__name__}")

    return cast("Callable[Concatenate[Model | OtherModel, Arguments], Result]", dispatch)
