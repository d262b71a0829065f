"""Execute pages and store their outputs. By default, those that show results/, and README.md with them."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import notebooks
import readme

ROOT = Path(__file__).resolve().parents[1]
INDEX = ROOT / "nbs" / "index.ipynb"


def shows_results(path: Path) -> bool:
    """Whether the page's code reads the committed tables."""
    cells = nbformat.read(path, 4).cells
    return any(cell.cell_type == "code" and re.search(r"\.\./results\b", cell.source) for cell in cells)


def store(path: Path, executed: nbformat.NotebookNode) -> None:
    """Copy the outputs of the executed page into its notebook."""
    notebook, done = nbformat.read(path, 4), {cell.id: cell for cell in executed.cells}
    for cell in notebook.cells:
        if cell.cell_type == "code" and cell.id in done:
            cell.outputs = [output for output in done[cell.id].outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
    subprocess.run(["nbdev-clean", "--fname", path], check=True)


def main() -> None:
    named = [Path(name).resolve() for name in sys.argv[1:]]
    executed, errors = notebooks.run(named or list(filter(shows_results, notebooks.pages(INDEX.parent))))
    for path, page in executed.items():
        store(path, page)
    if INDEX in executed:
        readme.write(executed[INDEX], ROOT)
    sys.exit("\n".join(errors) or None)


if __name__ == "__main__":
    main()
