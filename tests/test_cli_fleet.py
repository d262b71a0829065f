"""A fleet's run survives interruptions, damaged files and respelled ids, and names what it leaves out."""

import errno
import os
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path

import pandas as pd
import pytest

import cpr_nb
from cpr_nb import Ledger, Study
from cpr_nb.cli.main import main

PLAN = dict(epsilon=2, window="1D", bounds=(0, 4), step="1h", period="1D", devices=50)
STUDY = Study(**PLAN, start="2024-11-04", end="2024-11-18")
HOMES = ["H1", "H2", "H3"]
FLEET = "release homes.csv --study study.json --by home --ledger ledgers --max-epsilon 2 -o fleet"


def write_homes(ids, start="2024-11-04"):
    hours = pd.date_range(start, periods=48, freq="h", name="time")
    pd.concat([pd.DataFrame({"home": name, "load": 1.5}, hours) for name in ids]).to_csv("homes.csv")


@pytest.fixture
def cpr(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with a study and three homes, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)
    STUDY.save("study.json")
    write_homes(HOMES)

    def cpr(line, code=0):
        found, said = main([*line.split(), "--quiet"]), "".join(capsys.readouterr())
        assert code in (None, found), said
        return said

    return cpr


def released():
    return {path.stem: path.read_bytes() for path in Path("fleet").glob("*.cps")}


def check_the_rerun(cpr):
    before = released()
    assert all(Ledger.load(f"ledgers/{home}.json").spent == 2 for home in before)
    said = cpr(FLEET)
    lost = set(HOMES) - set(released())
    assert len(lost) <= 1 and all(f"left out {home!r}" in said for home in lost)
    assert before.items() <= released().items()
    assert all(Ledger.load(f"ledgers/{home}.json").spent == 2 for home in released())


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_run_that_stops_at_any_write_is_finished_by_the_next(cpr, monkeypatch, fault):
    for last in count():
        calls = count()

        def sync(descriptor, calls=calls, last=last):
            if next(calls) >= last:
                raise fault

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", sync)
            said = cpr(FLEET, code=None)
        if "cpr: error" not in said:
            break
        check_the_rerun(cpr)
        shutil.rmtree("fleet")
        shutil.rmtree("ledgers")
    assert last > 2 * len(HOMES) and set(released()) == set(HOMES)


def test_a_full_disk_costs_no_budget(cpr, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "Nothing was spent" in cpr(FLEET, code=1) and not Path("ledgers").exists()


@pytest.mark.parametrize("last", [3, 6])
def test_a_killed_run_is_finished_by_the_next(cpr, last):
    script = (
        "import itertools, os; from cpr_nb.cli.main import main; calls = itertools.count();"
        f"os.fsync = lambda _: next(calls) < {last} or os.kill(os.getpid(), 9); main()"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(cpr_nb.__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", script, *FLEET.split()], env=environment, capture_output=True)
    assert done.returncode in (9, -9) and len(released()) < len(HOMES)
    check_the_rerun(cpr)


def test_a_finished_job_is_not_charged_again(cpr):
    line = FLEET.replace("--max-epsilon 2", "--max-epsilon 9")
    cpr(line)
    before = released()
    assert "No new release" in cpr(line) and released() == before
    assert Ledger.load("ledgers/H1.json").spent == 2


@pytest.mark.parametrize("damage", [b"", b'{"format": "cpr_nb led'])
def test_a_damaged_ledger_leaves_out_its_home_alone(cpr, damage):
    Path("ledgers").mkdir()
    Path("ledgers/H2.json").write_bytes(damage)
    assert "left out 'H2'" in cpr(FLEET) and set(released()) == {"H1", "H3"}
    assert Path("ledgers/H2.json").read_bytes() == damage


@pytest.mark.parametrize("old, new", [("007", "7"), ("7", "7.0"), ("H1", "h1"), ("Zo\u00eb", "Zoe\u0308")])
def test_a_respelled_id_gets_no_fresh_budget(cpr, old, new):
    write_homes([old, "other"])
    cpr(FLEET)
    write_homes([new, "third"])
    assert f"left out {new!r}" in cpr(f"{FLEET}2") and os.listdir("fleet2") == ["third.cps"]
    write_homes([old, new])
    assert "differ only in case, leading zeros or Unicode form" in cpr(
        "release homes.csv --study study.json --by home -o x"
    )


@pytest.mark.parametrize(
    "content", ["time,load\n2023-11-04 00:00,1.5\n2023-11-04 01:00,2.5\n", "503 Service Unavailable\n"]
)
def test_a_file_without_readings_draws_a_warning_or_a_refusal(cpr, content):
    Path("one.csv").write_text(content)
    line = "release one.csv --study study.json --ledger one.json --max-epsilon 2 -o one.cps"
    assert "no reading falls within" in cpr(f"{line} --require-readings", code=1)
    assert not Path("one.json").exists() and not Path("one.cps").exists()
    assert "pass --require-readings" in cpr(line) and Path("one.cps").exists()


def test_a_home_without_readings_is_named(cpr):
    with open("homes.csv", "a") as file:
        file.write("1970-01-01 00:00:00,H4,1.5\n9999-12-31 00:00:00,H4,1.5\n9999-12-31 00:00:00,H1,1.5\n")
    assert "left out 'H4': no reading" in cpr(f"{FLEET} --require-readings") and set(released()) == set(HOMES)
    assert "for 'H4': no reading" in cpr(FLEET) and "H4" in released()


def test_every_file_left_out_of_a_fit_is_named(cpr):
    cpr(FLEET)
    Path("fleet/H1.cps").rename("fleet/H1.CPS")
    Path("fleet/cut.cps").write_bytes(Path("fleet/H2.cps").read_bytes()[:-9])
    for name in ("._H1.cps", "H9.cps.tmp", "empty.cps"):
        Path("fleet", name).touch()
    said = cpr("reconstruct fleet")
    assert "from 3 devices" in said and all(name in said for name in ("cut.cps", "._H1.cps", "H9.cps.tmp", "empty.cps"))


@pytest.mark.parametrize("command", ["privatize", "summarize --period 24"])
@pytest.mark.parametrize("rows", ["--by home", "--where home=H1"])
def test_the_total_loss_counts_a_partial_window_in_full(cpr, command, rows):
    said = cpr(f"{command} homes.csv {rows} --epsilon 2 --window 20 --bounds 0 4 -o out")
    assert "at most ceil(48 / 20) x 2 = 6." in said
