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
import reference  # noqa: E402

sys.path.remove(str(ROOT / "docs"))
CHAPTERS = sorted(folder.name for folder in NBS.glob("[0-9][0-9]_*"))
PAGES = sorted(path.relative_to(NBS).with_suffix("").as_posix() for path in notebooks.pages(NBS))


def test_front_page_is_short_and_links_every_chapter():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    assert len(text.split()) < 900
    assert [chapter for chapter in CHAPTERS if f"nbs/{chapter}/{contents.OVERVIEW}.ipynb" not in text] == []
    assert f"nbs/{contents.LAST}.ipynb" in text[:1000]


def test_main_path_is_short_and_ends_with_the_reproduction():
    path = contents.main_path(PAGES)
    assert len(path) <= 60 and path[-1] == contents.LAST and set(path) <= set(PAGES)
    for chapters in contents.MAIN_PATH.values():
        for chapter, names in chapters.items():
            found = {contents.name_of(page) for page in path if page.startswith(chapter)}
            assert set(names) - set(contents.EVERY_PAGE) <= found, f"docs/contents.py names a page that {chapter} lacks"


def test_every_page_is_in_the_sidebar_once():
    tree = contents.children(PAGES)

    def under(page):
        return [page, *(each for child in tree.get(page, []) for each in under(child))]

    shown = [page for page in contents.main_path(PAGES) + under(contents.FOLDED) if not page.endswith("/details")]
    files = [path.relative_to(NBS) for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
    assert sorted(shown) == sorted(path.with_suffix("").as_posix() for path in files if path.parts[0] != "compat")


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_chapter_opens_with_its_overview(chapter):
    names = sorted(path.stem for path in (NBS / chapter).glob("*.ipynb"))
    assert names[0] == contents.OVERVIEW
    assert [name.partition("_")[0] for name in names] == [f"{number:02}" for number in range(len(names))]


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
