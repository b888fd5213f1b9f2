"""Sphinx's settings. `tox -e docs` builds the site, and needs no network to do so."""

import thzstack

project = "thzstack"
release = thzstack.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_heading_anchors = 3  # so that page.md#a-heading works here as it does in plain Markdown

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
# As plain fields: an attribute may also be a property, which has an entry of its own.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"thzstack {release}"
html_show_copyright = False
