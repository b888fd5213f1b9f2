"""Sphinx's settings. `tox -e docs` builds the site, and needs no network to do so."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import thzstack

project = "thzstack"
release = thzstack.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_heading_anchors = 3  # so that page.md#a-heading works here as it does in plain Markdown

# The forms of maths that GitHub knows: $...$, $$...$$ and a fence marked "math".
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_fence_as_directive = ["math"]
html_math_renderer = "mathml"  # Sphinx's default would load MathJax from the network

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
# As plain fields: an attribute may also be a property, which has an entry of its own.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"thzstack {release}"
html_show_copyright = False
html_static_path = ["maths.css"]
html_css_files = ["maths.css"]
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # fits 100 columns


def write_api_pages(app):
    """One page for each public class and function, which reference.rst lists."""
    folder = Path(app.srcdir) / "_api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in thzstack.__all__:
        target = getattr(thzstack, name)
        if inspect.isclass(target):
            kind = "class"
            options = "   :members:\n   :inherited-members: str, tuple, BaseException\n"
        elif callable(target):
            kind, options = "function", ""
        else:
            continue
        head = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: thzstack\n\n"
        # The kind keeps Material and material apart where file names ignore case.
        page = folder / f"{kind}-{name}.rst"
        page.write_text(f"{head}.. auto{kind}:: {name}\n{options}", encoding="utf-8")


def write_mathml(translator, node):
    """Write a LaTeX formula into the page as MathML, which browsers typeset by themselves."""
    latex = node.astext().strip("`")  # GitHub's $`...`$ shields a formula from Markdown
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(re.sub(r"\\[lr]vert", "|", latex), as_block=is_block)
    # Browsers space a bar as if it were a relation, and leave no space around a function's name.
    mathml = mathml.replace(
        '<mo stretchy="false">|', '<mo stretchy="false" lspace="0" rspace="0">|'
    )
    mathml = re.sub(r"<mi(>\w+</mi>\s*<mo>&ApplyFunction;)", r'<mi class="function"\1', mathml)
    translator.body.append(f"<div>{mathml}</div>" if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("builder-inited", write_api_pages)
