"""Which kind of model serves which verb. A verb has the signature and the words, and each kind registers its answer."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np

from .._arrays import Array
from .._data.data import Data, LongTable, read_data
from .._model.model import Model
from .by_length import by_length
from .destination import Destination
from .estimate import Estimate
from .options import Observe

Function = TypeVar("Function", bound=Callable[..., Any])
if TYPE_CHECKING:
    import typing_extensions

    # What a kind's estimates and paths are. The defaults are a Model's.
    E = typing_extensions.TypeVar("E", default=Estimate, covariant=True)
    P = typing_extensions.TypeVar("P", default=Array, covariant=True)
else:
    E, P = TypeVar("E"), TypeVar("P")


class Kind(Generic[E, P]):
    """A model that is not a Model."""

    _TAKES_TIMES = False  # a Panel's as they are, and not on a grid


AnyKind: TypeAlias = Model | Kind[E, P]


# Whether an answer takes a Panel's series as they lie, given the verb's arguments. Else it gets each length in turn.
Packs: TypeAlias = bool | Callable[[dict[str, Any]], bool]
# Every kind's estimates can be moved there afterwards.
DESTINATION = ("out", "dtype")
# Passing these on to a Model is wrong for most kinds, so an answer must name them.
BY_NAME_ONLY = ("ahead",)


@dataclass
class Answer:
    verb: Callable[..., Any]
    function: Callable[..., Any]
    lacks: tuple[str, ...]
    packs: Packs

    @cached_property
    def takes(self) -> tuple[str, ...]:
        """The verb's arguments that it names. Its ``**rest`` stands for the others that a Model's answer takes."""
        own = inspect.signature(self.function).parameters
        has_rest = any(one.kind is one.VAR_KEYWORD for one in own.values())
        rest = set(ANSWERS[Model][self.verb].takes) - {*self.lacks, *DESTINATION, *BY_NAME_ONLY} if has_rest else set()
        return tuple(name for name in inspect.signature(self.verb).parameters if name in own or name in rest)

    @cached_property
    def refuses(self) -> dict[str, Any]:
        """The others, with their defaults."""
        offered = inspect.signature(self.verb).parameters.values()
        return {one.name: one.default for one in offered if one.name not in (*self.takes, *DESTINATION)}

    @cached_property
    def call(self) -> Callable[[dict[str, Any]], Any]:
        """By position where it can be, which a call on a short series feels."""
        function, takes = self.function, self.takes
        if len(takes) < 2 or tuple(inspect.signature(function).parameters) != takes:
            return lambda arguments: function(**{name: arguments[name] for name in takes})
        pick = itemgetter(*takes)
        return lambda arguments: function(*pick(arguments))


ANSWERS: dict[type, dict[Callable[..., Any], Answer]] = {}


def serves(
    verb: Callable[..., Any], kind: type, lacks: tuple[str, ...] = (), packs: Packs = False
) -> Callable[[Function], Function]:
    """Register a kind's answer to a verb. It gets the arguments that it names, with the verb's defaults filled in."""

    def register(function: Function) -> Function:
        ANSWERS.setdefault(kind, {})[verb] = Answer(verb, function, lacks, packs)
        return function

    return register


def kind_of(model: object) -> type | None:
    return next((kind for kind in type(model).__mro__ if kind in ANSWERS), None)


def is_served(verb: Callable[..., Any], model: object) -> bool:
    return verb in ANSWERS.get(kind_of(model) or object, ())


def name_of(kind: type) -> str:
    return str(getattr(kind, "_KIND", kind.__name__))


def find_answer(verb: Callable[..., Any], model: object) -> Answer:
    kind = type(model) if type(model) in ANSWERS else kind_of(model)
    if kind is None or (verb not in ANSWERS[kind] and not isinstance(model, Model | Kind)):  # a Family serves em
        raise TypeError(f"{verb.__name__} takes a model first, not a {type(model).__name__}")
    if (answer := ANSWERS[kind].get(verb)) is None:
        served = ", ".join(sorted((own.__name__ for own in ANSWERS[kind] if own not in INNER), key=str.lower))
        raise TypeError(f"{verb.__name__} cannot serve a {name_of(kind)}; its verbs are {served}")
    return answer


def serve(verb: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Pass a verb's `locals()` on to the answer of its model's kind."""
    answer = find_answer(verb, model := arguments["model"])
    for name, default in answer.refuses.items():
        given = arguments[name]
        if given is not default and not (isinstance(given, str | int) and given == default):
            takers = [name_of(kind) for kind, own in ANSWERS.items() if verb in own and name in own[verb].takes]
            raise TypeError(
                f"{verb.__name__} cannot serve a {name_of(type(model))} with {name}, which is for a "
                + " or a ".join(takers)
            )
    if arguments.get("out") is None and arguments.get("dtype") is None:
        return _call(answer, arguments)
    return Destination.read(arguments["out"], arguments["dtype"]).deliver(_call(answer, arguments))


def _call(answer: Answer, arguments: dict[str, Any]) -> Any:
    if type(y := arguments.get("y")) is np.ndarray:
        return answer.call(arguments)
    if isinstance(y, LongTable):
        y = arguments["y"] = y._as_data(not getattr(arguments["model"], "_TAKES_TIMES", False))
    if (
        not isinstance(y, Data)
        or y.table is None
        or (answer.packs(arguments) if callable(answer.packs) else answer.packs)
    ):
        return answer.call(arguments)
    return by_length(answer.call, arguments | dict.fromkeys(arguments.keys() & DESTINATION))


def as_model(
    model: AnyKind[Any, Any], y: Any, times: Any = None, observe: Observe = "points", unit: Any = None
) -> tuple[Model, Data]:
    """Of a kind that is linear and Gaussian once its data are known: that Model, and the data as they were read."""
    return serve(as_model, locals())


@serves(as_model, Model, packs=True)
def _as_model(model: Model, y: Any) -> tuple[Model, Data]:
    return model, read_data(y, model.n_outputs)


def as_gaussian(model: AnyKind[Any, Any], y: Data) -> tuple[Model, Data]:
    """Of a kind that components can make: the Model and data whose posterior stands for its own."""
    return find_answer(as_gaussian, model).call(locals())


@serves(as_gaussian, Model)
def _as_gaussian(model: Model, y: Data) -> tuple[Model, Data]:
    return model, y


# Verbs that only the package itself calls.
INNER = (as_model, as_gaussian)
