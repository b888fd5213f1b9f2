"""The formulas of the manual, which must render both in the site and on GitHub."""

import re

import pytest
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

FENCE = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```")
# The first alternative that matches wins, so a dollar in a span of code starts no formula.
SPAN = re.compile(
    r"(?s)\$`(?P<shielded>.+?)`\$|(?P<ticks>`+).+?(?P=ticks)"
    r"|\$\$(?P<display>.+?)\$\$|\$(?P<inline>[^$]+)\$"
)
# What Markdown takes for an escape, or for the start of emphasis, before GitHub sees the formula.
READ_AS_MARKDOWN = re.compile(r"\\[^\w\s]|\*|[^\w]_|<[A-Za-z]")


def faults_of(markdown):
    """Return the formulas of a page that would not render, each after its fault."""
    formulas = [code for language, code in FENCE.findall(markdown) if language == "math"]
    prose, faults = f"\n\n{FENCE.sub('', markdown)}\n\n", []
    for span in SPAN.finditer(prose):
        if span["ticks"]:
            continue
        formula = span["shielded"] or span["display"] or span["inline"]
        formulas.append(formula)
        before, after = prose[: span.start()], prose[span.end() :]
        if span["display"]:
            is_apart = re.search(r"\n\n *\Z", before[-20:]) and after.startswith("\n\n")
        else:
            is_apart = before[-1] in " \n(" and not after[0].isalnum()
            is_apart &= formula == formula.strip() and "\n" not in formula
        if not is_apart:
            faults.append(f"spacing: {formula}")
        if not span["shielded"] and READ_AS_MARKDOWN.search(formula):
            faults.append(f"needs shielding: {formula}")
        if "|" in formula and before.rpartition("\n")[2].startswith("|"):
            faults.append(f"splits its cell: {formula}")
    for formula in formulas:
        if r"\operatorname" in formula:
            faults.append(f"GitHub refuses operatorname: {formula}")
        try:
            tex2mathml(formula)
        except MathError as error:
            faults.append(f"{error}: {formula}")
    return faults


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_formula_renders(page):
    assert faults_of(page.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "markdown",
    [
        r"An unknown $\comand$.",
        "```math\n\\comand\n```",
        r"A thin $a\,b$ space.",
        r"Emphasis in $\mathrm{a}_i + b_{j}$.",
        "| $|a|$ |",
        "A $ loose $ one.",
        "Text\n$$\na\n$$",
    ],
)
def test_a_formula_that_would_not_render_is_found(markdown):
    assert len(faults_of(markdown)) == 1
