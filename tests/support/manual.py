"""The examples in the manual's pages, with the output and the picture that may follow each.

python -m tests.support.manual [PAGE ...]    runs them, and writes those anew
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?(?:\n!\[[^]]*]\((?P<picture>[^)]*)\))?",
    re.DOTALL,
)


def run_examples(page):
    """Yields each one's match, and what it printed. Its last figure is then still open."""
    import matplotlib.pyplot as plt
    import pandas as pd

    names = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page.read_text("utf-8")):
        layout = pd.option_context("display.width", 120, "display.max_columns", 20, "display.precision", 3)
        with layout, contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], str(page), "exec"), names)
        yield example, "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        plt.close("all")


def refresh(page):
    import matplotlib.pyplot as plt

    text, outputs = page.read_text("utf-8"), []
    for example, printed in run_examples(page):
        if example["output"] is not None:
            outputs.append((*example.span("output"), printed))
        if example["picture"]:
            plt.savefig(page.parent / example["picture"], dpi=80)
    for begin, end, printed in reversed(outputs):
        text = text[:begin] + printed + text[end:]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            refresh(page)
