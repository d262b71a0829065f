"""The order of the book: a main path for readers, and one folded part with every other page."""

from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

OVERVIEW = "00_overview"
EVERY_PAGE = ("*",)
# Each part's chapters, and those of their pages, named without their numbers, that follow the overview.
MAIN_PATH: dict[str, dict[str, tuple[str, ...]]] = {
    "Guides": {
        "00_start": EVERY_PAGE,
        "08_server": ("reconstruct", "result", "forecast", "pooling"),
        "10_cli": (),
        "14_reference": (),
    },
    "The paper's method": {
        "01_device": ("privacy", "mechanisms", "schedule", "privatize", "ledger"),
        "02_cpr": EVERY_PAGE,
    },
    "Our method": {
        "03_bayes": ("channel", "chain", "smooth", "waveform", "candidates", "laws", "structure"),
        "04_selection": ("moves", "choice", "tempo", "check"),
        "05_drift": ("bands", "tracker"),
        "06_channels": (),
        "07_summaries": ("fold", "period", "summarize"),
    },
}
FOLDED, LAST = f"13_project/{OVERVIEW}", "reproduction"
_CHOSEN = {chapter: names for chapters in MAIN_PATH.values() for chapter, names in chapters.items()}


def name_of(page: str) -> str:
    """A page's name without its chapter and its number."""
    return page.rpartition("/")[2].partition("_")[2]


def _chapters(pages: list[str]) -> dict[str, list[str]]:
    """For each chapter, the pages after its overview."""
    overviews = [page.partition("/")[0] for page in pages if page.endswith(OVERVIEW)]
    return {name: [p for p in pages if p.startswith(f"{name}/") and not p.endswith(OVERVIEW)] for name in overviews}


def children(pages: list[str]) -> dict[str, list[str]]:
    """The pages that fold under each page in the sidebar. A page is a path within nbs/, without its suffix.

    What a chapter of the main path leaves out goes under a page "details" of that chapter, in the folded part.
    """
    tree, folded = {}, []
    for chapter, own in _chapters(pages).items():
        overview, chosen = f"{chapter}/{OVERVIEW}", _CHOSEN.get(chapter, EVERY_PAGE)
        tree[overview] = [page for page in own if chosen == EVERY_PAGE or name_of(page) in chosen]
        if rest := [page for page in own if page not in tree[overview]]:
            tree[f"{chapter}/details"] = rest
            folded.append(f"{chapter}/details")
        if chapter not in _CHOSEN and overview != FOLDED:
            folded.append(overview)
    tree[FOLDED] += folded
    return tree


def main_path(pages: list[str]) -> list[str]:
    """The pages that a reader meets, in order."""
    tree, overviews = children(pages), [f"{chapter}/{OVERVIEW}" for chapter in _CHOSEN]
    return ["index", *(page for overview in overviews for page in (overview, *tree[overview])), LAST]


def _tree(pages: list[str], *options: str) -> NotebookNode:
    return new_markdown_cell("\n".join(["```{toctree}", *options, "", *(f"/{page}" for page in pages), "```"]))


def _details(overview: NotebookNode) -> NotebookNode:
    title = overview.cells[0].source.partition("\n")[0]
    text = f"{title}: details\n\nThe pages of [this chapter]({OVERVIEW}.ipynb) that the main path passes over."
    return new_notebook(cells=[new_markdown_cell(text)], metadata=overview.metadata)


def arrange(notebooks: dict[str, NotebookNode], others: list[str]) -> None:
    """Give the notebooks the sidebar's entries, and add the pages of details. `others` are not notebooks."""
    for page, under in children(sorted([*notebooks, *others])).items():
        if page in notebooks:
            notebooks[page].cells.append(_tree(under, ":hidden:"))
        else:
            notebooks[page] = _details(notebooks[f"{Path(page).parent}/{OVERVIEW}"])
            notebooks[page].cells.append(_tree(under, ":titlesonly:"))
    parts = {part: [f"{chapter}/{OVERVIEW}" for chapter in chapters] for part, chapters in MAIN_PATH.items()}
    for caption, tops in (parts | {"The code": [FOLDED], "The evidence": [LAST]}).items():
        notebooks["index"].cells.append(_tree(tops, ":hidden:", f":caption: {caption}"))
