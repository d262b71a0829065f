"""The site's sidebar. The book is read in the order of its file names; this file only groups the folders into parts."""

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

OVERVIEW = "00_overview"
LAST = "reproduction"
PARTS = {
    "Guides": ("00_start",),
    "The device and the paper's method": ("01_device", "02_cpr"),
    "The likelihood estimator": ("03_bayes", "04_drift", "05_selection"),
    "Fleets, results and the server": ("06_fleet", "07_results", "08_server"),
    "Files, time and the command": ("09_files", "10_timeaxis", "11_core", "12_cli"),
    "The project": ("13_evaluation", "14_project", "15_reference"),
}


def _toctree(pages: list[str], caption: str | None = None) -> NotebookNode:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    entries = [f"/{page}" for page in pages]
    return new_markdown_cell("\n".join(["```{toctree}", *options, "", *entries, "```"]))


def arrange(notebooks: dict[str, NotebookNode], others: list[str]) -> None:
    """Give the notebooks the sidebar's entries.

    A page is named by its path within nbs/, without its suffix. `others` are the pages that are not notebooks.
    """
    pages = sorted([*notebooks, *others])
    for caption, folders in PARTS.items():
        overviews = [f"{folder}/{OVERVIEW}" for folder in folders]
        notebooks["index"].cells.append(_toctree(overviews, caption))
        for folder, overview in zip(folders, overviews, strict=True):
            chapters = [page for page in pages if page.startswith(f"{folder}/") and page != overview]
            notebooks[overview].cells.append(_toctree(chapters))
    notebooks["index"].cells.append(_toctree([LAST], "The evidence"))
