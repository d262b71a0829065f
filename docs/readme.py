"""README.md, which is the executed front page as Markdown.

`nbdev-readme` has Quarto render the front page, and Quarto then runs this file (see nbs/_quarto.yml), so that it and
`make refresh` write the same README.
"""

import base64
import difflib
import os
import re
import shutil
from pathlib import Path

import notebooks
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parents[1]
PICTURE = "docs/readme_{}.png"


def render(index: NotebookNode) -> tuple[str, dict[str, bytes]]:
    """The executed front page as Markdown, and its pictures by file name."""
    blocks, pictures = ["<!-- Generated from nbs/index.ipynb by `make refresh` or `nbdev-readme`. -->"], {}
    for cell in index.cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
        elif not {"remove-cell", "remove-input"} & set(tags):
            blocks.append(f"```python\n{cell.source}\n```")
        for output in [] if {"remove-cell", "remove-output"} & set(tags) else cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = PICTURE.format(len(pictures) + 1)
                pictures[name] = base64.b64decode(data["image/png"])
                blocks.append(f"![The reports, and what each method makes of them](../{name})")
            elif "text/markdown" in data:
                blocks.append(data["text/markdown"].strip())
            elif output.get("name") != "stderr":
                blocks.append(f"```text\n{(output.get('text') or data['text/plain']).rstrip()}\n```")
    text = re.sub(r"\]\((?!\w+:|#)", "](nbs/", "\n\n".join(blocks)).replace("](nbs/../", "](")
    return text + "\n", pictures


def write(index: NotebookNode, root: Path) -> None:
    """Write README.md and its pictures into the repository at `root`."""
    text, pictures = render(index)
    (root / "README.md").write_text(text, encoding="utf-8")
    for name, picture in pictures.items():
        (root / name).write_bytes(picture)


def differences(index: NotebookNode, root: Path) -> list[str]:
    """What `write` would change. Pictures differ in their bytes between matplotlibs, so they need only exist."""
    text, pictures = render(index)
    errors = [f"{name} is missing: run 'make refresh'" for name in pictures if not (root / name).exists()]
    if (old := (root / "README.md").read_text(encoding="utf-8")) != text:
        errors += [*difflib.unified_diff(old.split("\n"), text.split("\n")), "README.md is stale: run 'make refresh'"]
    return errors


def replace_quartos(rendered: Path) -> None:
    """Put our text in place of the README that Quarto has rendered, whose links and pictures would be dead."""
    index = notebooks.tagged(ROOT / "nbs" / "index.ipynb")
    write(index, ROOT)
    shutil.copy(ROOT / "README.md", rendered)
    shutil.rmtree(rendered.with_name("index_files"), ignore_errors=True)


if __name__ == "__main__":
    for output in os.environ["QUARTO_PROJECT_OUTPUT_FILES"].splitlines():
        if Path(output).name == "README.md":
            replace_quartos(Path(output))
