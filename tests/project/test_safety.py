"""The shared jobs on raw data, Windows and ordinary files, and what else Windows asks of us."""

import ast
import io
import sys

import numpy as np
import pytest

import thzstack as ts
from tests.conftest import ROOT
from tests.helpers import BAND, quietly

TASKS = ("inputs_are_never_overwritten", "as_on_windows", "ordinary_files")
#: These draw or read text, and print none of the characters in question.
NOT_PRINTED = ("app", "plots", "files", "units.py", "pump_map.py")


def test_no_task_is_left_out(work_tasks):
    assert tuple(name for name, (group, _) in work_tasks.items() if group == "safety") == TASKS


@pytest.mark.parametrize("name", TASKS)
def test_task_holds(work_tasks, name, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    figure, holds = quietly(work_tasks[name][1], np.random.default_rng(0))
    assert holds, figure


def printed_in(encoding, value, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        print(value, flush=True)
    return stream.buffer.getvalue().decode(encoding)


def test_results_print_in_a_code_page(monkeypatch):
    stack = ts.Stack([ts.Layer("α-lactose 片", 500, 2)])
    scan = ts.simulate(stack, noise=1e-3)
    fit = quietly(ts.fit_model, scan, stack, ["α-lactose 片.n"], BAND)
    assert "α-lactose 片" in printed_in("utf-8", fit, monkeypatch)
    text = printed_in("cp1252", fit, monkeypatch)
    assert "reduced chi-squared" in text
    assert "alpha-lactose ?.n" in text
    series = ts.Series(scan.sample.time, [scan.sample.field] * 2, {"θ": [0, 1]})
    unknown = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    result = quietly(ts.extract_series, scan.reference, series, unknown, BAND, 0.4)
    assert "along theta" in printed_in("cp1252", result, monkeypatch)


def test_warnings_notes_and_errors_keep_to_the_western_code_page():
    """They are plain text, which ``print`` encodes with no help."""
    beyond = []
    for path in ROOT.glob("thzstack/**/*.py"):
        if not set(path.relative_to(ROOT).parts).isdisjoint(NOT_PRINTED):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            text = node.value if isinstance(node, ast.Constant) and node not in docstrings else None
            if isinstance(text, str) and text.encode("cp1252", "ignore").decode("cp1252") != text:
                beyond.append((path.name, text))
    assert beyond == []
