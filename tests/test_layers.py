"""What docs/architecture.md says of the tree."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import kalmanac

ROOT, PACKAGE = Path(__file__).parents[1], Path(kalmanac.__file__).parent
LAYERS = """_tables _arrays _warnings _memory _stored _core _model _data _verbs _streams _learning _kinds processes
_systems components _partitions dask jax _compiled _storage __init__"""
C_LAYERS = """include private.h linalg base input filter engine verbs stream bank recursion kinds learning core.c
dispatch.c"""
pytestmark = pytest.mark.slow


def python_imports():
    """For each module, those that it imports: inside functions and for types too."""
    modules = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    imports = {own: set() for own in modules}
    for own, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*own[: -node.level], *(node.module.split(".") if node.module else ()))
                for name in node.names:
                    choices = ((*base, name.name), (*base, name.name, "__init__"), (*base, "__init__"))
                    imports[own].add(
                        next((one for one in choices if one in modules and one != own), (*base, name.name))
                    )
    return imports


def c_includes():
    files = {path.relative_to(ROOT / "csrc").parts: path for path in (ROOT / "csrc").rglob("*.[ch]")}
    named = {own: re.findall(r'#include "(.*)"', path.read_text("utf-8")) for own, path in files.items()}
    return {own: {tuple(name.split("/")) for name in names} & files.keys() for own, names in named.items()}


@pytest.mark.parametrize(("read", "layers"), [(python_imports, LAYERS), (c_includes, C_LAYERS)], ids=["Python", "C"])
def test_imports_point_one_way(read, layers):
    order, graph = layers.split(), read()
    assert sum(map(len, graph.values())) > 100
    upward = [(own, one) for own, used in graph.items() for one in used if order.index(one[0]) > order.index(own[0])]
    assert not upward
    graphlib.TopologicalSorter(graph).prepare()  # it names any circle


def test_the_files_that_the_manual_names_exist():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    for name in re.findall(r"`((?:csrc|examples|tests|benchmarks|components|_\w+)/[\w/.-]*)`", text):
        assert (ROOT / name).exists() or (PACKAGE / name).exists(), name


def test_the_types_are_shipped():
    assert (PACKAGE / "py.typed").exists()
    assert (PACKAGE / "_core" / "_native.pyi").exists()
