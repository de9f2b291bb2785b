"""Sphinx's settings for `make docs`.

The site is built from the repository's root, so a link that works among the files works there too.
The README is its first page, and the README's table of pages is its menu.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import fastgp

project = "fastgp"
release = fastgp.__version__
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "docs/generated/*.rst"]
exclude_patterns = [".*", "build"]
templates_path = [str(Path(__file__).parent / "_templates")]
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types, with their shapes.
autosummary_ignore_module_all = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # It allows "mean, var : ndarray".
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"fastgp {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False


def add_menu(app: Sphinx, name: str, source: list[str]) -> None:
    """Give the README a hidden table of contents for each row of its table of pages."""
    if name != root_doc:
        return
    manual = source[0].partition("\n## Manual\n")[2]
    for caption, row in re.findall(r"^\| (.+?) \|(.*\.md\).*)", manual, re.MULTILINE):
        pages = re.findall(r"\]\((\S+)\.md\)", row)
        if "docs/api" in pages:
            pages.insert(pages.index("docs/api") + 1, "docs/reference")
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""]
        source[0] += "\n".join(lines)


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Link each name in code font, such as `identify` or `export.to_c`, to its reference page."""
    for literal in list(tree.findall(nodes.literal)):
        name = literal.astext().removeprefix("fastgp.")
        is_link = isinstance(literal.parent, addnodes.pending_xref | nodes.reference | nodes.title)
        if re.fullmatch(r"[\w.]+", name) and not is_link:
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=f"fastgp.{name}"
            )
            literal.replace_self(link)


def join_ranges(app: Sphinx, kind: str, name: str, _: object, options: object, lines: list) -> None:
    """A summary is cut at its first full stop, which the dots of a range would pass for."""
    lines[:1] = [line.replace(" .. ", "..") for line in lines[:1]]


def is_bare_field(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """A named tuple's fields are described under Attributes."""
    return (member.__doc__ or "").startswith("Alias for field") or None


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so formulas need no script and no network."""
    latex = node.astext().replace(r"\ln ", r"\ln\, ")  # The converter leaves no space there.
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="math">{convert(latex, display="block")}</div>')
    else:
        writer.body.append(convert(latex))
    raise nodes.SkipNode


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_menu)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-docstring", join_ranges)
    app.connect("autodoc-skip-member", is_bare_field)
    app.connect("build-finished", add_front_page)
