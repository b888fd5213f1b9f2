"""Limits on the package's shape. import-linter holds the direction of its imports."""

import ast
import graphlib

import grimp

from tests.conftest import ROOT

MAX_PRIVATE_USES = 40
A_FEW_LINES = 3
SOURCES = {
    path.relative_to(ROOT): path.read_text(encoding="utf-8")
    for path in sorted(ROOT.glob("thzstack/**/*.py"))
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def private_uses(source):
    """The line and the text of each use of a private name that another module defines."""
    tree = ast.parse(source)
    defined = set(defined_names(tree))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.lineno, f"import {x.name}") for x in node.names if is_private(x.name))
        elif isinstance(node, ast.Attribute) and not is_own(node):
            if not is_private(node.attr) or node.attr in defined:
                continue
            yield node.lineno, ast.unparse(node)


def test_modules_seldom_use_each_others_private_members():
    uses = [
        f"{path}:{line}: {text}"
        for path, source in SOURCES.items()
        for line, text in sorted(private_uses(source))
    ]
    count = len(uses)
    assert count <= MAX_PRIVATE_USES, "\n".join([f"{count} uses:", *uses])


def test_private_uses_are_told_from_a_modules_own():
    source = """
from other import _hidden, shown
class Own:
    _field: int
    def method(self, twin, stranger):
        return self._inherited, twin._field, twin.__class__, stranger._secret
"""
    assert [text for _, text in private_uses(source)] == ["import _hidden", "stranger._secret"]


def test_each_function_of_more_than_a_few_lines_has_a_docstring():
    undocumented = [
        f"{path}:{node.lineno}: {node.name}"
        for path, source in SOURCES.items()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and node.end_lineno - node.body[0].lineno >= A_FEW_LINES
        and not ast.get_docstring(node)
    ]
    assert undocumented == []


def test_the_warning_filters_are_left_alone():
    """``catch_warnings`` swaps the filters of the whole process, which threads then mix up."""
    assert [str(path) for path, source in SOURCES.items() if "catch_warnings" in source] == []


def test_no_import_goes_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""
    imports = grimp.build_graph("thzstack", cache_dir=None)
    graph = {name: imports.find_modules_directly_imported_by(name) for name in imports.modules}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100
