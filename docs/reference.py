"""The API reference: signatures beside the examples of the public names, and a page for each subpackage."""

import re
from collections import defaultdict
from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

FOLDER = "15_reference"


def examples(page: NotebookNode) -> dict[str, int]:
    """For each name with a heading of its own, the place of its example, which is the code cell after the heading."""
    places = {}
    for place, (before, cell) in enumerate(zip(page.cells, page.cells[1:], strict=False), start=1):
        if cell.cell_type == "code" and (names := re.findall(r"(?m)^### `(\w+)`$", before.source)):
            places[names[-1]] = place
    return places


def add_signatures(page: NotebookNode) -> None:
    """Follow each example with its name's signature and docstring."""
    for name, place in reversed(examples(page).items()):
        entry = f".. autofunction:: cpr_nb.{name}"
        if name[0].isupper():
            entry = f".. autoclass:: cpr_nb.{name}\n   :members:\n   :inherited-members: Exception, BaseException"
        page.cells.insert(place + 1, new_markdown_cell(f"```{{eval-rst}}\n{entry}\n```"))


def package_pages(paths: list[Path]) -> dict[str, str]:
    """For each subpackage that the notebooks at `paths` export to, its modules' reference in reStructuredText."""
    entries = defaultdict(list)
    for path in paths:
        if found := re.search(r"# \| default_exp (\w+)([\w.]*)", path.read_text(encoding="utf-8")):
            module = found[1] + found[2]
            entries[found[1]].append(
                f"{module}\n{'-' * len(module)}\n\nFrom :doc:`/{path.parent.name}/{path.stem}`.\n\n"
                f".. automodule:: cpr_nb.{module}\n   :members:\n   :no-index:\n"
            )
    return {
        package: "\n".join([f"cpr_nb.{package}\n{'=' * len(f'cpr_nb.{package}')}\n", *sorted(modules)])
        for package, modules in entries.items()
    }
