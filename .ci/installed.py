"""Install the wheel away from the checkout, with numpy alone and then in full, and run what each must offer."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS = ("test_accounts.py", "test_device.py", "test_formats.py", "test_overspending.py")


def write_programs(folder: Path) -> None:
    """Write device.py and server.py from the page on installing, with a seed so that they repeat."""
    cells = json.loads((ROOT / "nbs/00_start/10_install.ipynb").read_bytes())["cells"]
    text = "\n".join("".join(cell["source"]) for cell in cells)
    for name, program in re.findall(r"(?s)```python\n# (\w+\.py)\n(.*?)```", text):
        (folder / name).write_text(program.replace("seed=None", "seed=0"), encoding="utf-8")


def check(scratch: Path) -> None:
    home, elsewhere = scratch / "venv", scratch / "elsewhere"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command: str | Path) -> None:
        print("==", *command, flush=True)
        if code := subprocess.run(command, cwd=elsewhere, env=environment).returncode:
            sys.exit(code)

    shutil.copytree(ROOT / "tests", elsewhere, ignore=shutil.ignore_patterns("__pycache__"))
    write_programs(elsewhere)
    # pip builds in place, where the modules of an earlier build would slip into the wheel.
    source = shutil.copytree(
        ROOT, scratch / "source", ignore=shutil.ignore_patterns(".*", "build", "_site", "_stage", "_proc", "_docs")
    )
    venv.create(home, with_pip=True, symlinks=os.name != "nt")
    scripts = Path(sysconfig.get_path("scripts", "venv", vars={"base": str(home)}))
    python = scripts / "python"
    install = (python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile")

    run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", scratch / "dist", source)
    (wheel,) = (scratch / "dist").glob("*.whl")
    run(*install, "numpy>=2")
    run(*install, "--no-deps", wheel)
    run(python, "device.py")

    run(*install, wheel)
    run(python, "server.py")
    run(python, "-c", "import cpr_nb, sys; assert cpr_nb.__file__.startswith(sys.prefix), cpr_nb.__file__")
    run(scripts / "cpr", "demo")  # before the test tools arrive, so that a missing requirement shows
    run(*install, "pytest", "hypothesis")
    run(python, "-m", "pytest", "-ra", *TESTS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        check(Path(folder).resolve())
