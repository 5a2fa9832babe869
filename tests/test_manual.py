"""Every example runs as it stands, and the manual's print what it shows."""

import re
import runpy
import sys

import pytest

from tests.support.manual import PAGES, ROOT, run_examples

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("default")]
NUMBER = re.compile(r"-?\d+\.\d*(?:e[-+]?\d+)?")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """They run in this process, since importing their libraries takes longer than most of them do."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page):
    """A search ends a little elsewhere on another processor, and a last digit may then round the other way."""
    for example, printed in run_examples(page):
        if (shown := example["output"]) is not None:
            assert re.findall(r"[A-Za-z]{2,}", printed) == re.findall(r"[A-Za-z]{2,}", shown)
            found, expected = ([*map(float, NUMBER.findall(text))] for text in (printed, shown))
            assert found == pytest.approx(expected, rel=0.02, abs=0.011)
