"""The demo runs from an installed package, away from the checkout. Dependencies are borrowed, not downloaded."""

import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel_from_sdist(source):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # builds the sdist, then the wheel from it
    (wheel,) = (source / "dist").glob("*.whl")
    return str(wheel)


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for command in (("init",), ("add", "."), (*identity, "commit", "-m", "Snapshot")):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel_from_sdist, git_url])
def test_demo_runs_when_installed(package, tmp_path):
    source, home, elsewhere = tmp_path / "source", tmp_path / "venv", tmp_path / "elsewhere"
    shutil.copytree(ROOT / "cpr_nb", source / "cpr_nb", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "settings.ini", "MANIFEST.in", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    elsewhere.mkdir()

    # A path added by a .pth file does not have its own .pth files read, so an editable checkout stays invisible.
    venv.create(home)
    paths = sysconfig.get_paths("venv", vars={"base": str(home), "platbase": str(home)})
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python, cpr = (Path(paths["scripts"], name) for name in ("python", "cpr"))
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed", "--disable-pip-version-check")
    run(python, "-m", "pip", "install", *offline, package(source), cwd=elsewhere)
    shutil.rmtree(source)

    assert Path(run(python, "-c", "import cpr_nb; print(cpr_nb.__file__)", cwd=elsewhere).strip()).is_relative_to(home)
    assert "period" in run(cpr, "demo", cwd=elsewhere).lower()
    (plot,) = elsewhere.glob("*.png")
    assert plot.read_bytes().startswith(b"\x89PNG")
