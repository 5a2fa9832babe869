"""What docs/architecture.md says of the tree."""

import ast
import re
from pathlib import Path

import pytest

import kalmanac

ROOT, PACKAGE = Path(__file__).parents[1], Path(kalmanac.__file__).parent
LAYERS = """_arrays _warnings _core _model _inference _streaming _continuous processes _systems _learning components
dask _beyond _storage __init__"""
pytestmark = pytest.mark.slow


def test_imports_point_one_way():
    order = LAYERS.split()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                layer = (*own[: -node.level], *(node.module or node.names[0].name).split("."))[0]
                assert order.index(layer) <= order.index(own[0]), f"{path} imports {layer}"


def test_the_files_that_the_manual_names_exist():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    for name in re.findall(r"`((?:csrc|examples|tests|benchmarks|components|_\w+)/[\w/.-]*)`", text):
        assert (ROOT / name).exists() or (PACKAGE / name).exists(), name


def test_the_types_are_shipped():
    assert (PACKAGE / "py.typed").exists()
    assert (PACKAGE / "_core" / "_native.pyi").exists()
