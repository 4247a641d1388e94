"""Builds the manual with Sphinx. The list of operations is written from the compiler's own table."""

from pygments.lexers.special import TextLexer

import combdiff
from combdiff.operations import ARRAY_OPERATIONS, ELEMENTWISE

project, release = "combdiff", combdiff.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme, html_title = "furo", f"combdiff {release}"
html_show_copyright = False


def _code(names):
    return " ".join(f"`{name}`" for name in names)


def operations():
    """Returns a section for each kind of row, with a line for each row."""
    lines = [
        "## Elementwise",
        "",
        "| Name | Arguments | Complex | NumPy and SciPy names |",
        "|---|---|---|---|",
    ]
    for name, row in sorted(ELEMENTWISE.items()):
        if not row.indicator and not row.in_formulas:
            cells = [_code([name]), len(row.partials), "no" if row.real_only else "yes", _code(row.spellings)]
            lines.append(f"| {' | '.join(map(str, cells))} |")
    lines += [
        "",
        "## On arrays",
        "",
        "| Name | Axes | Complex | NumPy and SciPy names |",
        "|---|---|---|---|",
    ]
    for name, row in sorted(ARRAY_OPERATIONS.items()):
        cells = [
            _code([name]),
            _code([row.signature]),
            "no" if row.real_only else "yes",
            _code(row.spellings),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def setup(app):
    def fill_in(_app, _name, source):
        source[0] = source[0].replace("<!-- operations -->", operations())

    app.connect("source-read", fill_in)
    for language in ("cd", "output"):
        app.add_lexer(language, TextLexer)
