"""Install the lowest version of each library that settings.ini allows, and test where we lean on those libraries."""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import venv
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ("pytest", "hypothesis", "nbdev>=3.3.26,<4", "xarray")
# Times, readers, stored files, the command, and through those a fit of each kind. The rest is accuracy.
TESTS = (
    "accounts",
    "archives",
    "cli",
    "device",
    "formats",
    "overspending",
    "reader",
    "reader_exports",
    "reader_loggers",
    "reader_privacy",
    "reader_zones",
    "real_time",
    "release",
    "time",
)
CHAPTERS = ("01_device", "09_files", "10_timeaxis", "11_core", "12_cli")


def lowest_versions() -> list[str]:
    """Each requirement of the package and of its file formats, pinned to its lower bound."""
    parser = ConfigParser()
    parser.read(ROOT / "settings.ini", encoding="utf-8")
    declared = [each for key in ("requirements", "formats_requirements") for each in parser["DEFAULT"][key].split()]
    if unbounded := [each for each in declared if ">=" not in each]:
        sys.exit(f"give {unbounded[0]} a lower bound in settings.ini")
    return [re.sub(r">=([^,]+).*", r"==\1", each) for each in declared]


def check(home: Path) -> None:
    def run(*command: str | Path) -> None:
        print("==", *command, flush=True)
        environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(home / "compiled")}
        if code := subprocess.run(command, cwd=ROOT, env=environment).returncode:
            sys.exit(code)

    venv.create(home, with_pip=True, symlinks=os.name != "nt")
    python = Path(sysconfig.get_path("scripts", "venv", vars={"base": str(home)}), "python")
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *lowest_versions(), *TOOLS)
    files = [f"tests/test_{name}.py" for name in (*TESTS, "notebooks")]
    run(python, "-m", "pytest", "-q", *files, "-k", " or ".join(["not test_notebooks", *CHAPTERS]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        check(Path(folder).resolve())
