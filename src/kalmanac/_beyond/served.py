"""Kinds of model that have their own version of some verbs, and lack the rest."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from .._inference.dispatch import OtherModel


class ServedByTable(OtherModel):
    _KIND: ClassVar[str]
    _VERBS: ClassVar[Mapping[str, Callable[..., Any]]]

    def _serve(self, verb: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if verb.__name__ not in self._VERBS:
            raise TypeError(f"{verb.__name__} cannot serve {self._KIND}; its verbs are {', '.join(self._VERBS)}")
        return self._VERBS[verb.__name__](self, *args, **options)


def by_name(*functions: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    return {function.__name__: function for function in functions}
