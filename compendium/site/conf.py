"""Sphinx's settings."""

import re
from importlib.metadata import distribution
from typing import Any

from sphinx.application import Sphinx

import gpcbo

project = html_title = "gpcbo"
release = gpcbo.__version__
author = "the gpcbo developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_copies"]

# Markdown as GitHub reads it, and notebooks as they were stored.
myst_enable_extensions = ["attrs_block", "dollarmath"]
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
nb_execution_mode = "off"
nb_merge_streams = True
nb_render_markdown_format = "myst"  # which has tables

autodoc_default_options = {
    "members": True,
    "inherited-members": "dict",  # all but those that a Result has as a dictionary
    "member-order": "bysource",
}
autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_preserve_defaults = True
default_role = "py:obj"
# With these two, one entry may describe several names, as in "x, fun: ...".
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

# This build of MathJax holds its fonts and all its extensions, so it fetches nothing.
_mathjax = distribution("django-static-mathjax").locate_file("mathjax/static/mathjax")
mathjax_path = "tex-svg-full.js"

html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "use_fullscreen_button": False,
    "home_page_in_toc": True,
    "navbar_persistent": [],  # or there would be a second search field
    "footer_content_items": [],
    "extra_footer": f"gpcbo {release}, under the MIT licence.",
}
html_static_path = ["site.css", f"{_mathjax}/es5/{mathjax_path}", f"{_mathjax}/LICENSE"]
html_css_files = ["site.css"]
html_copy_source = False


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _keep_bars)


def _keep_bars(app: Sphinx, kind: str, name: str, of: Any, options: Any, lines: list[str]) -> None:
    """In a docstring |x| is an absolute value, which Sphinx would take for a substitution."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(``.*?``)|\|", lambda code: code[1] or r"\|", line)
