"""Remakes the docs' figures from the pages' own code: ``python -m tests.figures [PAGE.md ...]``.

A page that calls ``savefig("NAME.png")`` and shows ``figures/NAME.png`` owns that figure. Its
Python blocks run in an empty folder, up to the last one that saves such a figure.
"""

import contextlib
import re
import sys
import tempfile
import types
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).resolve().parent.parent / "docs"


def shown(text):
    return set(re.findall(r"\]\((?:docs/)?figures/([\w-]+\.png)\)", text))


def owned(text):
    return shown(text) & set(re.findall(r'savefig\("([\w-]+\.png)"', text))


def remake(page):
    text = page.read_text(encoding="utf-8")
    names = owned(text)
    module = sys.modules["page"] = types.ModuleType("page")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code in re.findall(r"(?ms)^```python\n(.*?)^```", text):
            if all(Path(name).exists() for name in names):
                break
            exec(compile(code, str(page), "exec"), vars(module))
        for name in sorted(names):
            with Image.open(name) as image:  # a palette keeps the file small
                small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "figures" / name, optimize=True)
            print(f"{page.name}: figures/{name}")
    pyplot.close("all")


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [DOCS / Path(x).name for x in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        remake(page)
