"""The README and the pages under docs/."""

import ast
import re
import shlex
import sys
import tomllib
import types

import pytest

import thzstack as ts
from tests import figures
from tests.conftest import ROOT
from tests.helpers import CUVETTE, write_scan
from thzstack.checks.registry import CHECKS
from thzstack.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_api_page_lists_the_public_names():
    listed = re.findall(
        r"(?m)^\| (`.*?`) \|",
        (ROOT / "docs/api.md").read_text(encoding="utf-8").split("\n## Returned")[0],
    )
    names = {name for cell in listed for name in re.findall(r"`(\w+)[`(]", cell)}
    assert names == set(ts.__all__)
    assert all(getattr(ts, name).__doc__ for name in names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_run_and_their_links_hold(page, tmp_path, monkeypatch):
    """Python blocks run in order; a whole job becomes job.toml; `$ thzstack` lines run."""
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    water = ts.Debye(73.5, 8.2, background=3.5) + ts.Debye(1.4, 0.18)
    write_scan(tmp_path, ts.simulate(CUVETTE, water, ts.gaussian_pulse((0, 16)), noise=3e-4))
    slab = 'measurement = {reference = "reference.txt", sample = "sample.txt"}\n'
    (tmp_path / "job.toml").write_text(f'{slab}layer = [{{thickness = 100, index = "unknown"}}]')
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
        if language == "python":
            exec(compile(code, str(page), "exec"), vars(module))
        elif language == "toml" and "measurement" in tomllib.loads(code):
            (tmp_path / "job.toml").write_text(code, encoding="utf-8")
        elif language == "console":
            for command in re.findall(r"(?m)^\$ thzstack (.*)", code):
                assert main(shlex.split(command)) == 0, command
    for name, contract in list(vars(module).items()):
        for test in dir(contract) if name.startswith("Test") else ():
            if test.startswith("test_"):
                getattr(contract(), test)()


def test_the_page_on_warnings_lists_every_code():
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    listed = {x for cell in re.findall(r"(?m)^\| (`.*?`) \|", page) for x in cell.split("`")[1::2]}
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("thzstack/**/*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    made = {
        node.args[1].value
        for node in nodes
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("WarningText",)
        and len(node.args) > 1
        and isinstance(node.args[1], ast.Constant)
    }
    assert made | {check.code for check in CHECKS} <= listed
    assert listed <= {node.value for node in nodes if isinstance(node, ast.Constant)}


def test_each_figure_is_small_and_made_by_one_page():
    texts = [page.read_text(encoding="utf-8") for page in PAGES]
    made = [name for text in texts[1:] for name in figures.owned(text)]
    files = list(ROOT.glob("docs/figures/*"))
    assert sorted(made) == sorted(path.name for path in files)
    assert all(path.stat().st_size < 60_000 for path in files)
