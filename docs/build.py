"""Execute the notebooks into the site in _site/, proofread it, and check README.md. No tracked file changes."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import contents
import nbformat
import notebooks
import proofread
import readme
import reference

ROOT = Path(__file__).resolve().parents[1]
# The stage lies beside nbs/, so that relative links to other files of the repository still hold.
NBS, STAGE, SITE = ROOT / "nbs", ROOT / "_stage", ROOT / "_site"
INDEX = NBS / "index.ipynb"


def stage(pages: dict[Path, nbformat.NotebookNode]) -> None:
    """Write what Sphinx reads: the pages, with the sidebar's entries and the reference added."""
    named = {path.relative_to(NBS).with_suffix("").as_posix(): page for path, page in pages.items()}
    reference.add_signatures(named[f"{reference.FOLDER}/{contents.OVERVIEW}"])
    packages = {f"{reference.FOLDER}/{name}": text for name, text in reference.package_pages(list(pages)).items()}
    contents.arrange(named, list(packages))
    for name, page in named.items():
        (STAGE / name).parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(page, STAGE / f"{name}.ipynb")
    for name, text in packages.items():
        (STAGE / f"{name}.rst").write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--saved-outputs", action="store_true", help="execute only the front page")
    arguments = parser.parse_args()
    for folder in (STAGE, SITE):
        shutil.rmtree(folder, ignore_errors=True)

    paths = notebooks.pages(NBS)
    executed, errors = notebooks.run([INDEX] if arguments.saved_outputs else paths)
    if errors:
        sys.exit("\n".join(errors))
    errors += readme.differences(executed[INDEX], ROOT)

    stage({path: executed.get(path) or notebooks.tagged(path) for path in paths})
    build = STAGE / "_build"  # myst-nb leaves working files beside the output folder
    sphinx = [sys.executable, "-m", "sphinx", "-M", "html", STAGE, build, "-c", ROOT / "docs", "-qW", "-j", "auto"]
    if subprocess.run(sphinx).returncode:
        errors.append("Sphinx reported the problems above")
    shutil.copytree(build / "html", SITE)
    if errors := errors + proofread.faults(SITE):
        sys.exit("\n".join(errors))
    print("The site is in _site/; open _site/index.html")


if __name__ == "__main__":
    main()
