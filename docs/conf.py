"""Sphinx settings. The pages are the notebooks, which build.py executes and stages first."""

import re
from typing import Any

from numpy.typing import ArrayLike
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.util.typing import stringify_annotation

import cpr_nb
from cpr_nb.core.checks import Steps

project = html_title = "cpr_nb"
release = cpr_nb.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx-mathjax-offline"]
exclude_patterns = ["_build"]

nb_execution_mode = "off"
nb_output_stderr = "remove"
nb_merge_streams = True
nb_render_markdown_format = "myst"
myst_enable_extensions = ["dollarmath", "amsmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3
highlight_language = "python"

default_role = "code"
autodoc_member_order = "bysource"
maximum_signature_line_length = 100
toc_object_entries = False

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def read_sections(app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """Read "Args:" and the like, as the napoleon extension would.

    The extension takes whatever precedes a colon in the first line of a property or an attribute for its type.
    Here every docstring is read as that of a function or a class, whose first line is prose.
    """
    kind = "class" if what == "class" else "function"
    lines[:] = GoogleDocstring(lines, Config(napoleon_use_ivar=True), what=kind, obj=thing).lines()


def escape_markdown(app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """Docstrings mark code as Markdown does. Make that, and bare | and *, safe for reStructuredText.

    A module's docstring is its page's summary. Of a link to another page, only the text is kept.
    """

    def escape(match: re.Match[str]) -> str:
        return rf"\ {match[1]}\ " if match[1] else rf"\{match[0]}"

    lines[:] = [re.sub(r"\[([^]]+)\]\([^)]+\.ipynb[^)]*\)", r"\1", line) for line in lines]
    lines[:] = [line if line.startswith(":") else re.sub(r"(?<![:`])(`+[^`]+`+)|[|*]", escape, line) for line in lines]


def shorten_aliases(app: Sphinx, *described: Any) -> tuple[str | None, str | None]:
    """Python expands an alias such as ArrayLike into a union of three lines. Put the name back."""
    signature, returns = described[-2:]
    for name, alias in {"ArrayLike": ArrayLike, "Steps": Steps}.items():
        signature = signature and signature.replace(stringify_annotation(alias, "smart"), name)
    return signature, returns


def setup(app: Sphinx) -> None:
    mathjax = app.extensions["sphinx-mathjax-offline"]  # it only copies files, and does not say that this is safe
    mathjax.parallel_read_safe = mathjax.parallel_write_safe = True
    app.connect("autodoc-process-signature", shorten_aliases)
    app.connect("autodoc-process-docstring", read_sections)
    app.connect("autodoc-process-docstring", escape_markdown, priority=900)
