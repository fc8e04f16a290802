"""Settings for `make docs`. The pages are Markdown that also reads well in a repository browser."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "jax_blorc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # Docstrings put code in single backticks.
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_attr_annotations = False  # They would show as the private path of jax.Array.
napoleon_use_ivar = True


def as_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script or font from another host."""
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div style="padding: 0.5em 0">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def escape_formulas(app: Any, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Outside code, the bars and stars of |u| and x* are not markup."""
    in_example = False
    for index, line in enumerate(lines):
        in_example = bool(line.strip()) and (in_example or line.lstrip().startswith(">>>"))
        if not in_example:
            lines[index] = re.sub(r"(`[^`]*`)|[|*]", lambda found: found[1] or "\\" + found[0], line)


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-process-docstring", escape_formulas, priority=0)
