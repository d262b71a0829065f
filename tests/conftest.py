"""What every test shares: no window opens, property tests repeat exactly, and real data is optional."""

import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# `pytest -n auto` already runs one process per core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def data_folder():
    """The folder of real data sets."""
    if not os.environ.get("CPR_NB_DATA"):
        pytest.skip("CPR_NB_DATA does not name a folder with the real data sets")
    return Path(os.environ["CPR_NB_DATA"])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Writes text or bytes to a file, and gives its path."""
    path = tmp_path_factory.mktemp("reader") / "log.txt"

    def saved(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return saved
