"""The package's shape, its docs and examples, and its installation."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import types
import venv

import pytest

import thzstack as ts
from tests.conftest import ROOT
from tests.helpers import CUVETTE, write_scan
from thzstack.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = ["optics", "traces", "sample", "fitting", "files", "analysis", "job", "commands", "cli"]


def test_imports_point_one_way():
    ranks = {name: rank for rank, name in enumerate(LAYERS)} | {"testing": 98, "__main__": 99}
    for path in ROOT.glob("thzstack/**/*.py"):
        own = ranks.get(path.relative_to(ROOT).parts[1].removesuffix(".py"), -1)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("thzstack"):
                assert ranks.get(node.module.split(".")[1], -1) <= own, (path, node.module)


def test_heavy_libraries_load_only_on_use():
    code = "import sys; from thzstack import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"scipy", "lmfit", "pygad", "matplotlib", "h5py", "sympy", "xarray", "dask", "openpyxl"}
    assert "thzstack.job" in loaded
    assert heavy.isdisjoint(loaded)


def test_the_api_page_lists_the_public_names():
    listed = re.findall(
        r"(?m)^\| (`.*?`) \|",
        (ROOT / "docs/api.md").read_text(encoding="utf-8").split("\n## Returned")[0],
    )
    names = {name for cell in listed for name in re.findall(r"`(\w+)[`(]", cell)}
    assert names == set(ts.__all__)
    assert all(getattr(ts, name).__doc__ for name in names)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(ts.InputError, match=r'pip install "\.\[sympy\]"'):
        CUVETTE.chain().to_sympy()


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


@pytest.mark.filterwarnings("ignore::thzstack.ThzstackWarning")
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_the_examples_run(script, tmp_path, monkeypatch, request, capsys):
    data = []
    if "DATA" in script.read_text(encoding="utf-8"):
        shared = request.getfixturevalue("shared")
        data = [str(shared / "files" if "wafer" in script.name else shared)]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), *data])
    runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.glob("*.png"))
    assert all(
        float(x) < 0.01 for x in re.findall(r"Largest error: (\S+)", capsys.readouterr().out)
    )


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_demo_runs_when_installed_elsewhere(route, tmp_path):
    def call(*command, folder=tmp_path):
        return subprocess.check_output(
            list(map(str, command)), cwd=folder, text=True, encoding="utf-8"
        )

    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "thzstack", source / "thzstack", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    # The dependencies and the build tool are borrowed, so that no index is needed.
    venv.create(tmp_path / "env", with_pip=True)
    paths = sysconfig.get_paths("venv", {"base": tmp_path / "env", "platbase": tmp_path / "env"})
    (tmp_path / paths["purelib"] / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python, offline = (
        shutil.which("python", path=paths["scripts"]),
        ["-q", "--no-deps", "--no-index", "--no-build-isolation"],
    )
    if route == "wheel":
        call(python, "-m", "pip", "wheel", *offline, source)
        (package,) = tmp_path.glob("thzstack-*.whl")
    else:
        git = [
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=false",
        ]
        for words in ("init -q", "add .", "commit -qm source"):
            call(*git, *words.split(), folder=source)
        package = f"git+{source.as_uri()}"
    call(python, "-m", "pip", "install", "--ignore-installed", *offline, package)
    command = shutil.which("thzstack", path=paths["scripts"])
    assert "Error against the known answer" in call(command, "demo")
    assert "Wrote job.toml" in call(command, "init")
    assert call(python, "-c", "import thzstack; print(thzstack.__file__)").startswith(
        paths["purelib"]
    )
    assert (tmp_path / paths["purelib"] / "thzstack/py.typed").exists()
