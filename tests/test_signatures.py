"""What a release made public stays so. This adds the installed release's signatures to those that are held:

python -m tests.test_signatures > tests/signatures/COMMIT.json
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

MODULES = ("kalmanac", "kalmanac.components", "kalmanac.processes", "kalmanac.dask", "kalmanac.jax")


def parameters(thing):
    """(name, kind, default) for each; None where there is no signature, as for a property or a compiled method."""
    try:
        found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in found]


def signatures():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = parameters(thing := getattr(module, name))
            for member in dir(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and not any(hasattr(base, member) for base in foreign_bases(thing)):
                    found[f"{module.__name__}.{name}.{member}"] = parameters(getattr(thing, member))
    return found


def foreign_bases(cls):
    return [base for base in cls.__mro__ if not base.__module__.startswith("kalmanac")]


@pytest.mark.parametrize("release", sorted(Path(__file__).with_name("signatures").glob("*.json")), ids=lambda p: p.stem)
def test_every_call_of_a_release_still_binds(release):
    today = signatures()
    for name, before in json.loads(release.read_text("utf-8")).items():
        assert name in today
        now = {own: (place, kind, default) for place, (own, kind, default) in enumerate(today[name] or ())}
        for place, (own, kind, default) in enumerate(before or ()):
            assert now[own][1] == kind, (name, own)
            assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or now[own][0] == place, (name, own)
            assert default in (None, now.pop(own)[2]), (name, own)
        assert before is None or all(default or kind.startswith("VAR") for _, kind, default in now.values()), name


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(own)}" for name, own in signatures().items()) + "\n}")
