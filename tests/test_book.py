"""The book is whole, and the scripts that build its site report what goes wrong."""

import ast
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

import cpr_nb

pytest.importorskip("myst_nb", reason="the docs extra is not installed")
ROOT = Path(__file__).parents[1]
NBS = ROOT / "nbs"
sys.path.append(str(ROOT / "docs"))

import conf  # noqa: E402
import contents  # noqa: E402
import notebooks  # noqa: E402
import proofread  # noqa: E402
import readme  # noqa: E402
import reference  # noqa: E402

sys.path.remove(str(ROOT / "docs"))
CHAPTERS = sorted(folder.name for folder in NBS.glob("[0-9][0-9]_*"))
PAGES = sorted(path.relative_to(NBS).with_suffix("").as_posix() for path in notebooks.pages(NBS))


def test_front_page_is_short_and_links_every_chapter():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    assert len(text.split()) < 900
    assert [chapter for chapter in CHAPTERS if f"nbs/{chapter}/{contents.OVERVIEW}.ipynb" not in text] == []
    assert f"nbs/{contents.LAST}.ipynb" in text[:1000]


def test_both_sites_list_every_folder_in_the_order_of_reading():
    assert [folder for folders in contents.PARTS.values() for folder in folders] == CHAPTERS
    assert re.findall(r"contents: (\w+)/", (NBS / "_quarto.yml").read_text()) == CHAPTERS
    assert [folder[:2] for folder in CHAPTERS] == [f"{number:02}" for number in range(len(CHAPTERS))]


def test_every_page_is_in_the_sidebar_once():
    pages = {page: new_notebook() for page in PAGES}
    contents.arrange(pages, [])
    shown = [entry for page in pages.values() for cell in page.cells for entry in re.findall("(?m)^/(.*)", cell.source)]
    files = [path.relative_to(NBS) for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
    in_the_book = [path.with_suffix("").as_posix() for path in files if path.parts[0] != "compat"]
    assert sorted(["index", *shown]) == sorted(in_the_book)


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_a_folder_opens_with_an_overview_that_links_its_pages(chapter):
    overview, *others = sorted((NBS / chapter).glob("*.ipynb"))
    assert overview.stem == contents.OVERVIEW
    assert [path.name[:2] for path in others] == [f"{number + 1:02}" for number in range(len(others))]
    assert [path.name for path in others if f"({path.name}" not in overview.read_text(encoding="utf-8")] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_first_cell_holds_only_what_nbdev_docs_keeps(page):
    first = nbformat.read(NBS / f"{page}.ipynb", 4).cells[0]
    assert re.fullmatch(r"# .+\n\n> .+", first.source), "put the opening prose in the second cell"


@pytest.mark.parametrize("page", PAGES)
def test_an_example_that_imports_does_nothing_else(page):
    """nbdev-docs runs every cell that holds an import, without the cells before it."""
    imports = ast.Import | ast.ImportFrom
    for cell in notebooks.tagged(NBS / f"{page}.ipynb").cells:
        if cell.cell_type == "code" and "export" not in cell.metadata["tags"]:
            tree = ast.parse(cell.source)
            if any(isinstance(node, imports) for node in ast.walk(tree)):
                assert all(isinstance(node, imports) for node in tree.body), cell.source


def test_the_readme_is_the_front_page_as_it_is_stored():
    text, pictures = readme.render(notebooks.tagged(NBS / "index.ipynb"))
    assert (ROOT / "README.md").read_text(encoding="utf-8") == text
    assert {name: (ROOT / name).read_bytes() for name in pictures} == pictures


def test_every_public_name_has_an_example():
    page = notebooks.tagged(NBS / reference.FOLDER / "00_overview.ipynb")
    examples = reference.examples(page)
    assert sorted(examples) == sorted(cpr_nb.__all__)
    for name, place in examples.items():
        cell = page.cells[place]
        assert not cell.metadata["tags"], f"the example of {name} must be shown and run"
        assert re.search(rf"\bcpr_nb\.{name}\b", ast.unparse(ast.parse(cell.source))), f"{name} is not in its example"


@pytest.mark.parametrize("what", ["property", "attribute", "data", "method"])
def test_a_colon_in_a_docstring_is_prose(what):
    lines = ["The expected reading: the sum of the components."]
    conf.read_sections(None, what, "Fit.values", None, None, lines)
    assert lines == ["The expected reading: the sum of the components."]


def test_proofreading_names_each_fault(tmp_path):
    (tmp_path / "page.html").write_text(
        '<a id="here" href="#here"></a><a href="#gone"></a><img src="lost.png">'
        '<dl class="py property"><dd><dl class="field-list"><dt>Type<span>:</span></dt><dd>The mean</dd></dl></dd></dl>'
    )
    assert proofread.faults(tmp_path) == [
        "page.html: broken link #gone",
        "page.html: broken link lost.png",
        "page.html: 'The mean' is shown as a type",
    ]


def write_page(path, source):
    nbformat.write(new_notebook(cells=[new_code_cell(source)]), path)
    return path


def test_a_page_that_fails_is_named_and_the_next_runs(tmp_path):
    paths = [write_page(tmp_path / "fails.ipynb", "1 / 0"), write_page(tmp_path / "works.ipynb", "6 * 7")]
    done, (error,) = notebooks.run_in_one_kernel(paths)
    assert "fails.ipynb" in error and "ZeroDivisionError" in error
    assert [page.cells[0].outputs[0].data["text/plain"] for page in done.values()] == ["42"]


def test_a_page_that_hangs_is_named(tmp_path):
    path = write_page(tmp_path / "hangs.ipynb", "import time; time.sleep(3600)")
    done, (error,) = notebooks.run_in_one_kernel([path], seconds=1)
    assert not done and "hangs.ipynb" in error and "timed out" in error
