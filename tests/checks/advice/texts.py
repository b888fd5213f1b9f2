"""The words that each warning can hold, read from the source, and the settings among them."""

import ast
import collections
import inspect
import re

import thzstack as ts
from tests.conftest import ROOT

# Arguments whose names are also the plain words for a sample, its data and the laboratory.
PLAIN_WORDS = {
    *("reference", "references", "sample", "stack", "layer", "layers", "unknown", "index"),
    *("thickness", "thicknesses", "material", "model", "centre", "width", "parameters", "echoes"),
    *("scan", "series", "pulse", "change", "noise", "drift", "time", "source", "columns", "axes"),
    *("instrument", "geometry", "mirror", "angle", "polarization", "branch", "measurement"),
}


def settings():
    """The names of the arguments of the analyses, of the readers and of the set-up."""
    functions = [getattr(ts, name) for name in ts.__all__]
    functions = [function for function in functions if inspect.isfunction(function)]
    functions += [ts.Layer, ts.Instrument, ts.Reflection, ts.Ellipsometry]
    functions += [ts.Series.from_change, ts.ModelFit.sample]
    names = {name for function in functions for name in inspect.signature(function).parameters}
    return (names | {"bound", "bounds", "prior"}) - PLAIN_WORDS


def texts_in(node, definitions, seen=()):
    """The sentences in a piece of code, and in the module's definitions that it uses."""
    docstrings = {id(each.value) for each in ast.walk(node) if isinstance(each, ast.Expr)}
    for each in ast.walk(node):
        if isinstance(each, ast.Constant) and id(each) not in docstrings:
            if isinstance(each.value, str) and " " in each.value:
                yield re.sub(r"\{\w.*?\}", "", each.value)
        elif isinstance(each, ast.Name) and each.id not in seen:
            # Of several assignments to a name, the last one before its use counts.
            known = definitions.get(each.id, [])
            earlier = [definition for definition in known if definition.lineno < each.lineno]
            for definition in sorted(earlier, key=lambda one: one.lineno)[-1:] or known:
                yield from texts_in(definition, definitions, (*seen, each.id))


def definitions_in(scope):
    """By name, the functions and the values that a module or a function defines."""
    definitions = collections.defaultdict(list)
    for node in scope.body if isinstance(scope, ast.Module) else ast.walk(scope):
        if isinstance(node, ast.FunctionDef):
            definitions[node.name].append(node)
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            definitions[node.targets[0].id].append(node.value)
    return definitions


def code_and_text(node):
    """The code and the text's expression, if a node makes a warning or an entry of the registry."""
    callee = getattr(getattr(node, "func", None), "id", None)
    if callee == "check":
        return node.args[0].value, next(each.value for each in node.keywords if each.arg == "text")
    if callee == "WarningText" and node.args[1:] and isinstance(node.args[1], ast.Constant):
        return node.args[1].value, node.args[0]
    return None


def words_by_code(sources):
    """For each code, all the words of its warnings in these modules' sources."""
    words = collections.defaultdict(set)
    for module in map(ast.parse, sources):
        for scope in module.body:
            definitions = definitions_in(module) | definitions_in(scope)
            for code, text in filter(None, map(code_and_text, ast.walk(scope))):
                words[code].update(re.findall(r"\w+", " ".join(texts_in(text, definitions))))
    return words


def package_sources():
    """The source of each module that makes warnings."""
    sources = [path.read_text(encoding="utf-8") for path in ROOT.glob("thzstack/**/*.py")]
    return [source for source in sources if "WarningText(" in source or "@check(" in source]


def settings_by_code(sources):
    """For each code whose warnings in these sources name a setting, those settings."""
    known = settings()
    return {code: words & known for code, words in words_by_code(sources).items() if words & known}
