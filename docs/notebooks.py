"""Execute notebooks, and translate nbdev's directives into the cell tags that myst-nb reads."""

import os
import re
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import Manager
from pathlib import Path
from queue import Queue

import nbformat
from joblib import cpu_count
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from nbformat import NotebookNode

CELL_SECONDS = 600
DIRECTIVE = re.compile(r"(?m)^#\s*\|\s*(.*?)\s*$\n?")
IMPORT = re.compile(r"(?m)^(from \S+ )?import (\([^)]*\)|.*)")
TAGS = {
    "export": "export",
    "exporti": "export",
    "hide": "remove-cell",
    "echo: false": "remove-input",
    "output: false": "remove-output",
    "eval: false": "skip-execution",
}


def pages(nbs: Path) -> list[Path]:
    """The book's notebooks. The reproduction, which takes longest, comes before the chapters."""
    return [*sorted(nbs.glob("*.ipynb")), *sorted(nbs.glob("[0-9][0-9]_*/*.ipynb"))]


def tagged(path: Path) -> NotebookNode:
    """A notebook with cell tags in place of its directives."""
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.metadata["tags"] = [TAGS[found] for found in DIRECTIVE.findall(cell.source) if found in TAGS]
            cell.source = DIRECTIVE.sub("", cell.source).strip()
            if cell.source and not IMPORT.sub("", cell.source).strip():
                prompt = "Imports of the module" if "export" in cell.metadata["tags"] else "Imports of the examples"
                cell.metadata["mystnb"] = {"code_prompt_show": prompt, "code_prompt_hide": prompt}
                cell.metadata["tags"].append("hide-cell")
    notebook.cells = [cell for cell in notebook.cells if cell.source]
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    notebook.metadata.pop("widgets", None)  # or the page would load scripts from the web to draw them
    return notebook


def run_in_one_kernel(paths: Iterable[Path], seconds: int = CELL_SECONDS) -> tuple[dict[Path, NotebookNode], list[str]]:
    """The notebooks that ran to their end, and an error for each that failed. No cell may take over `seconds`.

    The kernel is emptied for each and not restarted, since importing the libraries takes longer than most pages do.
    """
    os.environ.pop("MPLBACKEND", None)  # with any backend but the kernel's own, the pages would lose their pictures
    client = NotebookClient(
        nbformat.v4.new_notebook(), timeout=seconds, shutdown_kernel="immediate", extra_arguments=["--log-level=ERROR"]
    )
    # nbclient would answer an Output widget as a browser does, on the socket where it awaits the cell's reply.
    # Sending there can swallow the signal that the reply has come. The site shows no widgets, so none is answered.
    client.comm_open_handlers["jupyter.widget"] = lambda message: None
    done, errors = {}, []
    with client.setup_kernel():
        for path in paths:
            notebook, name, start = tagged(path), f"{path.parent.name}/{path.name}", time.monotonic()
            reset = nbformat.v4.new_code_cell(f"%reset -f\n__import__('os').chdir({str(path.parent)!r})")
            client.nb = nbformat.v4.new_notebook()
            client.nb.cells = [reset, *notebook.cells]
            try:
                for place, cell in enumerate(client.nb.cells):
                    client.execute_cell(cell, place)
            except CellExecutionError as error:
                errors.append(f"{name}: {error}")
            except (TimeoutError, DeadKernelError) as error:
                return done, [*errors, f"{name}: {error}\nIts kernel is lost, so it ran no more pages."]
            else:
                done[path] = notebook
            print(f"{time.monotonic() - start:4.0f}s {name}", flush=True)
    return done, errors


def _run_waiting(waiting: Queue) -> tuple[dict[Path, NotebookNode], list[str]]:
    return run_in_one_kernel(iter(waiting.get, None))


def run(paths: list[Path]) -> tuple[dict[Path, NotebookNode], list[str]]:
    """As `run_in_one_kernel`, with a kernel on each core. Whichever is free takes the next notebook."""
    kernels = min(cpu_count(), len(paths))
    with Manager() as manager, ProcessPoolExecutor(kernels) as pool:
        waiting = manager.Queue()
        for path in [*paths, *[None] * kernels]:
            waiting.put(path)
        results = list(pool.map(_run_waiting, [waiting] * kernels))
    notebooks = {path: notebook for done, _ in results for path, notebook in done.items()}
    return notebooks, [error for _, errors in results for error in errors]
