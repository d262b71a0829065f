"""Run each notebook's examples and tests against the module it exports, which is what users import."""

import linecache
import re
from importlib import import_module
from pathlib import Path

import pytest
from fastcore.nbio import read_nb
from IPython.display import display
from nbdev.test import nb_test_cells

NBS = Path(__file__).parents[1] / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)


def page_name(path):
    return path.relative_to(NBS).as_posix()


def exported_module(path):
    """The name of the notebook's module, or None."""
    code = "\n".join(cell.source for cell in read_nb(path).cells if cell.cell_type == "code")
    match = re.search(r"(?m)^#\s*\|\s*default_exp:?\s+(\S+)", code)
    return match and f"cpr_nb.{match[1]}"


def examples(path):
    """The cells that nbdev would run and does not export."""
    return [cell for cell in nb_test_cells(path) if not {"export", "exporti", "exports"} & cell.directives_.keys()]


def test_every_module_comes_from_a_notebook():
    files = (NBS.parent / "cpr_nb").rglob("[!_]*.py")
    modules = [".".join(file.relative_to(NBS.parent).with_suffix("").parts) for file in files]
    assert modules
    assert sorted(filter(None, map(exported_module, NOTEBOOKS))) == sorted(modules)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=page_name)
def test_a_folder_exports_its_package_and_a_notebook_its_module(path):
    package = re.sub(r"^\d+_", "", path.parent.name)
    module = re.sub(r"^\d+_", "", path.stem)
    assert exported_module(path) in (None, f"cpr_nb.{package}.{module}")


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[] if path.parent.name == "compat" else pytest.mark.in_book) for path in NOTEBOOKS],
    ids=page_name,
)
def test_cells_run(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    module = exported_module(path)
    names = vars(import_module(module)) if module else {}
    namespace = {name: value for name, value in names.items() if not name.startswith("__")}
    namespace |= {"__name__": "__main__", "display": display}
    for cell in examples(path):
        label = f"<{path.name}, cell {cell.id}>"
        linecache.cache[label] = (len(cell.source), None, cell.source.splitlines(keepends=True), label)
        exec(compile(cell.source, label, "exec"), namespace)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=page_name)
def test_reads_well_as_committed(path):
    cells = read_nb(path).cells
    assert cells[0].source.startswith("# "), "the first cell gives the page its title"
    assert path.stat().st_size < (3_000_000 if path.stem == "reproduction" else 520_000)
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert not any(output["output_type"] == "error" for output in outputs)
    text = str([output.get("text") or output.get("data", {}).get("text/plain") for output in outputs])
    assert not re.search(r"(?<![\w.])/(tmp|home|root|work|Users)/", text), "an output shows a local path"
