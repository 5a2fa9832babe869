"""The register of all that users can store. Pickles and files name a kind, never the place of its class."""

from collections.abc import Callable
from typing import Any, TypeVar

VERSION = 2
KINDS: dict[str, type] = {}
NAMES: dict[type, str] = {}
# The kinds that `save` takes. Each is made by a constructor that checks what it is given.
IN_FILES: set[str] = set()

Class = TypeVar("Class", bound=type)


def stored(kind: str, in_files: bool = False) -> Callable[[Class], Class]:
    """Register a class, under a name that must never change.

    What is stored is its `_fields()`, or else its `_arguments()`, or else its attributes. It is made again by its
    class method `_from_fields(**fields)`, or else by its constructor, or else by setting those attributes.
    """

    def register(cls: Any) -> Any:
        KINDS[kind], NAMES[cls], cls.__reduce__ = cls, kind, _reduce
        if in_files:
            IN_FILES.add(kind)
        return cls

    return register


def attributes(state: Any) -> dict[str, Any]:
    """From the standard state of an object, which may have slots."""
    return dict(state or {}) if not isinstance(state, tuple) else (state[0] or {}) | state[1]


def fill(value: Any, fields: dict[str, Any]) -> Any:
    for name, field in fields.items():
        object.__setattr__(value, name, field)
    return value


def fields_of(value: Any) -> dict[str, Any]:
    own = getattr(value, "_fields", getattr(value, "_arguments", None))
    return own() if callable(own) else attributes(object.__getstate__(value))


def _reduce(value: Any) -> tuple[Any, ...]:
    """A user's subclass goes by its own name."""
    return restore, (NAMES.get(type(value), type(value)), VERSION, fields_of(value))


def restore(kind: str | type, version: int, fields: dict[str, Any]) -> Any:
    """The one function that pickles name, as ``kalmanac._restore``."""
    if version > VERSION or (isinstance(kind, str) and kind not in KINDS):
        raise ValueError(f"this {kind} was stored by a newer kalmanac, in format version {version}: upgrade kalmanac")
    cls: Any = KINDS[kind] if isinstance(kind, str) else kind
    if hasattr(cls, "_from_fields"):
        return cls._from_fields(**fields)
    if hasattr(cls, "_arguments") or NAMES.get(cls) in IN_FILES:
        return cls(**fields)
    return fill(object.__new__(cls), fields)


restore.__module__, restore.__qualname__ = "kalmanac", "_restore"
