"""Builds the manual, with no network: sphinx-build -W docs build/site"""

import runpy
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import recbole_damf

project, release = "recbole-damf", recbole_damf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Docstrings mark code with single backticks, and smart quotes would turn a flag's two hyphens into a dash.
default_role, smartquotes = "code", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, add_module_names = True, False
highlight_language = "python"

html_theme, html_title, html_math_renderer = "furo", f"{project} {release}", "mathml"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_copy_source = False

GENERATED = runpy.run_path(str(Path(__file__).with_name("reference.py")))["GENERATED"]


def add_reference(app: Sphinx, page: str, source: list[str]) -> None:
    if page in GENERATED:
        source[0] += "\n" + GENERATED[page]()


def write_math(translator: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no script for formulas."""
    is_block = isinstance(node, nodes.math_block)
    math = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div class="formula">{math}</div>' if is_block else math)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("source-read", add_reference)
