"""The settings of the site, which ``make docs`` builds. Building and reading need no network."""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon import GoogleDocstring

import jaxstop

project = html_title = "jaxstop"
release = jaxstop.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "**.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False  # So that two prices in one line are not a formula.
myst_heading_anchors = 3

nb_execution_in_temp = True
nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "remove"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"


def write_mathml(translator, node):
    """Browsers typeset MathML themselves, so the pages load no script or font for formulas."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def read_docstring(app, kind, name, thing, options, lines):
    """Napoleon gets only lists of arguments: elsewhere it takes text before a colon for a type."""
    # reST sees code that directly follows a symbol only after an escaped space.
    lines[:] = [re.sub(r"(?<=[\w^−])(?=``\w[^` ]*``)", r"\\ ", line) for line in lines]
    if "Args:" in lines:
        lines[:] = GoogleDocstring(lines).lines()
    elif lines and lines[0].startswith("Alias for field number"):
        # A named tuple's fields are described by their shapes and by the comments beside them.
        owner, field = name.split(".")[-2:]
        source = inspect.getsource(getattr(jaxstop, owner))
        declared, _, comment = re.search(rf"^    {field}: .*", source, re.M)[0].partition("  # ")
        shapes = [f"({', '.join(axes.split())})" for axes in re.findall(r'"(.*?)"', declared)]
        lines[:] = [": ".join(filter(None, [*shapes, comment]))]


def setup(app):
    app.connect("autodoc-process-docstring", read_docstring)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
