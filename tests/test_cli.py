"""The `cpr` command, as a user meets it."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpr_nb
from cpr_nb.cli import main as cli

HOURS = pd.date_range("2024-01-01", periods=1200, freq="h", name="time")
LOAD = 4 * np.sin(2 * np.pi * np.arange(1200) / 24)
BUDGET = "--epsilon 10 --window 2 --bounds -5 5"
NOTE = "cpr: note: compiling .*\n"


@pytest.fixture
def cpr(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds meter.csv and meter.cpr, and returns (code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    meter = pd.Series(LOAD, HOURS, name="load").drop(HOURS[100:105])
    meter.to_csv("meter.csv")
    cpr_nb.privatize(meter, epsilon=10, window=2, bounds=(-5, 5), seed=0).save("meter.cpr")

    def cpr(line):
        code, (out, err) = cli.main(shlex.split(line)), capsys.readouterr()
        return code, out, re.sub(NOTE, "", err)  # whichever test fits first may have to compile

    return cpr


def in_new_process(line, before="", after=""):
    """Runs a command line as the `cpr` script does, between two pieces of Python."""
    script = f"import sys\n{before}\nfrom cpr_nb.cli.main import main\ncode = main()\n{after}\nsys.exit(code)"
    environment = os.environ | {"PYTHONPATH": str(Path(cpr_nb.__file__).parents[1])}
    command = [sys.executable, "-c", script, *shlex.split(line)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def folder_content():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_from_a_file_to_its_cycle(cpr):
    code, out, err = cpr(f"privatize meter.csv {BUDGET} -o new.cpr")
    assert (code, err) == (0, "") and "1,200 steps of 1 h" in out and "5 missing" in out
    assert cpr_nb.Reports.load("new.cpr").index.equals(HOURS)
    code, out, err = cpr("reconstruct meter.cpr -o fit.csv --plot fit.png")
    assert (code, err) == (0, "") and "steps (1 day)" in out
    fit = pd.read_csv("fit.csv", index_col="time", parse_dates=True)
    assert fit.index.equals(HOURS)
    assert_allclose(fit["value"], LOAD, atol=0.4)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("options", ["", "--method cpr --period-range 10 100", "--period 24 --drift off --alpha 1"])
def test_json_is_all_that_is_printed(cpr, options):
    code, out, _ = cpr(f"reconstruct meter.cpr --json -o fit.tsv {options}")
    result = json.loads(out)
    assert code == 0 and round(result["period"], 1) == 24 and result["duration"] == "1 day"


def test_durations_and_what_was_protected(cpr):
    code, out, _ = cpr("privatize meter.csv --epsilon 2 --window 150min --bounds -3.9 5 -o new.cpr")
    assert code == 0 and "Any 3 consecutive steps (3 h)" in out and "7.39 times" in out
    assert "50 of 1,195 values were clipped" in out and b"clip" not in Path("new.cpr").read_bytes()
    assert "(1 day)" in cpr("summarize meter.csv --epsilon 2 --window 1D --bounds -5 5 --period 1D -o new.cps")[1]
    assert json.loads(cpr("reconstruct meter.cpr --period-range 2h 2D --json")[1])["duration"] == "1 day"
    assert json.loads(cpr("reconstruct meter.cpr --period 1D --period 7 --json")[1])["periods"] == [24, 7]
    assert "days)" in cpr("plan --epsilon 1 --window 10h --period 1D --amplitude 0.25 --step 1h")[1]
    assert "--step" in cpr("plan --epsilon 1 --window 10h --period 1D --amplitude 0.25")[2]
    assert cpr("reconstruct meter.cpr --period soon")[0] == 2


def test_from_a_saved_fit_to_its_forecast(cpr):
    assert "between low and high" in cpr("reconstruct meter.cpr --save meter.fit -o fit.csv")[1]
    code, out, err = cpr("forecast meter.fit --ahead 2D --level 0.8 -o next.csv --plot next.png")
    assert (code, err) == (0, "") and "80%" in out and Path("next.png").exists()
    table = pd.read_csv("next.csv", index_col="time", parse_dates=True)
    assert table.index.equals(HOURS[:48] + pd.Timedelta(hours=1200)) and list(table) == ["value", "low", "high"]
    assert_allclose(table["value"], LOAD[:48], atol=0.4)
    assert "2024-02-20 02:00" in cpr("forecast meter.cpr --ahead 3")[1]
    before = folder_content()
    assert cpr("reconstruct meter.cpr --save meter.cpr")[0] == cpr("forecast meter.csv --ahead 3")[0] == 1
    assert folder_content() == before


def test_weak_evidence_is_said_with_what_would_help(cpr):
    cpr("privatize meter.csv --epsilon 0.1 --window 25 --bounds -5 5 --seed 1 -o weak.cpr")
    code, out, _ = cpr("reconstruct weak.cpr")
    assert code == 0 and "weak" in out and "sparse" in out
    assert json.loads(cpr("reconstruct weak.cpr --json")[1])["period"] is None


def test_reader_options_and_negative_numbers(cpr):
    Path("air.csv").write_text("day;v\n01/02/2024;1,5\n02/02/2024;-200\n03/02/2024;-9,99\n04/02/2024;7\n")
    line = "privatize --epsilon 1 --window 2 --bounds -1e3 5 -o air.cpr --column -1 --day-first --sep ';'"
    code, _, err = cpr(f"{line} --mechanism laplace --missing -200 -9.99 air.csv")
    reports = cpr_nb.Reports.load("air.cpr")
    assert (code, reports.bounds, reports.mechanism, list(reports.times)) == (0, (-1000, 5), "laplace", [0, 3])
    assert reports.index[1] == pd.Timestamp("2024-02-02")
    assert err == "cpr: warning: 1 of 2 values lay outside --bounds and were clipped\n"


def test_what_was_inferred_is_printed(cpr):
    Path("air.csv").write_text("Subject;Q1\nday;pm2.5\n2024-02-01;1,5\n2024-02-02;2,5\n")
    code, out, _ = cpr(f"privatize air.csv {BUDGET} -o air.cpr")
    assert code == 0 and "separator ';'; decimal mark ','; header on line 2; values from line 3, in column 1" in out
    assert "times in column 0" in out and cpr_nb.Reports.load("air.cpr").name == "pm2.5"
    Path("counts.csv").write_text("5\n7\n")
    assert "one column; no decimals; no header" in cpr(f"privatize counts.csv {BUDGET} -o counts.cpr")[1]
    Path("pairs.csv").write_text("0,1\n1,2.5\n2,3.5\n")
    assert "say --header 1 if it is the header, or else --no-header" in cpr(f"privatize pairs.csv {BUDGET} -o x.cpr")[2]


@pytest.mark.parametrize("zone, option", [("Europe/Berlin", ""), ("UTC", "--tz Europe/Berlin")])
def test_an_evening_routine_keeps_its_day_when_the_clocks_change(cpr, zone, option):
    hours = pd.date_range("2024-03-01", periods=60 * 24, freq="h", tz="Europe/Berlin")
    pd.Series(4 * np.exp(-((hours.hour - 19.0) ** 2) / 8), hours.tz_convert(zone), name="v").to_csv("home.csv")
    assert "time zone Europe/Berlin" in cpr(f"privatize home.csv {BUDGET} --seed 0 -o home.cpr {option}")[1]
    assert json.loads(cpr("reconstruct home.cpr --json")[1])["period"] == 24
    assert "--tz takes a time zone" in cpr(f"privatize home.csv {BUDGET} -o x.cpr --tz Berlin")[2]


def test_a_long_name_is_shown_before_it_is_sent_and_fits_the_plot(cpr):
    name = "Temp, °C (LGR S/N: 10000001, SEN S/N: 10000001, LBL: the north wall of the upper greenhouse)"
    pd.Series(LOAD, HOURS.rename("time"), name=name).to_csv("long.csv")
    assert f"Read {name}:" in cpr(f"privatize long.csv {BUDGET} --seed 0 -o long.cpr")[1]
    figure = cpr_nb.reconstruct(cpr_nb.Reports.load("long.cpr"), method="cpr", period=24).plot()
    for ax in figure.axes:
        assert ax.yaxis.label.get_window_extent().height < figure.bbox.height / 2


def test_running_out_of_memory_names_no_option_of_another_command(cpr, monkeypatch):
    monkeypatch.setattr(cpr_nb, "privatize", lambda *_, **__: bytearray(2**60))
    assert cpr(f"privatize meter.csv {BUDGET} -o x.cpr")[2] == "cpr: error: out of memory; try a shorter stream\n"


def test_a_sentinel_is_pointed_out(cpr):
    np.savetxt("log.txt", np.append(LOAD, -200), fmt="%.2f")
    assert "say --missing -200\n" in cpr(f"privatize log.txt {BUDGET} -o log.cpr")[2]


def test_reports_hold_nothing_of_the_values_but_the_mechanisms_outputs(cpr):
    heads = []
    for first, scale in (("<0.5", 1), (">812.7", 900)):  # a mistyped first reading looks like a header
        np.savetxt("log.txt", scale * LOAD, fmt="%.2f", header=first, comments="")
        assert cpr(f"privatize log.txt {BUDGET} --seed 5 -o log.cpr")[0] == 0
        heads.append(Path("log.cpr").read_bytes()[: -(8 * len(LOAD) + 4)])
    assert heads[0] == heads[1] and b"seed" not in heads[0]


@pytest.mark.parametrize(
    "line, code, cause",
    [
        (f"privatize absent.csv {BUDGET} -o x.cpr", 1, "absent.csv: No such file"),
        (f"privatize meter.csv {BUDGET} --column power -o meter.cpr", 1, "--column takes one of"),
        (f"privatize meter.csv {BUDGET} --epsilon -1 -o x.cpr", 1, "epsilon must be above 0"),
        (f"privatize meter.csv {BUDGET} --bounds 5 -5 -o x.cpr", 1, "low < high"),
        (f"privatize meter.csv {BUDGET} --mechanism magic -o x.cpr", 1, "square_wave"),
        (f"privatize meter.csv {BUDGET} -o ./meter.csv", 1, "is the input"),
        (f"privatize meter.csv {BUDGET} -o soft.csv", 1, "is the input"),
        (f"privatize meter.csv {BUDGET} -o hard.csv", 1, "is the input"),
        (f"privatize meter.csv {BUDGET} -o nowhere/x.cpr", 1, "folder does not exist"),
        (f"privatize {BUDGET} -o x.cpr", 2, "FILE"),
        ("privatize meter.csv --epsilon 1 --window 5 -o x.cpr", 2, "--bounds"),
        ("reconstruct meter.csv", 1, "not a cpr_nb reports file"),
        ("reconstruct meter.cpr -o meter.cpr", 1, "is the input"),
        ("reconstruct meter.cpr -o x.png --plot x.png", 1, "the same file"),
        ("reconstruct meter.cpr -o x.csv --plot x.doc", 1, ".png"),
        ("reconstruct meter.cpr -o x.csv --period-range 50 10", 1, "period.range"),
        ("reconstruct meter.cpr --period one", 2, "--period"),
        ("plan --epsilon 1 --window 5 --period 24 --amplitude -1", 1, "amplitude"),
        ("reproduce --only nonsense --no-download", 1, "nonsense"),
        ("frobnicate", 2, "invalid choice"),
    ],
)
def test_an_error_is_one_line_and_changes_nothing(cpr, line, code, cause):
    os.symlink("meter.csv", "soft.csv")
    os.link("meter.csv", "hard.csv")
    before = folder_content()
    found, out, err = cpr(line)
    assert (found, out) == (code, "") and re.fullmatch(f"cpr: error: .*{cause}.*\n", err)
    assert folder_content() == before


@pytest.mark.parametrize("fault, code", [(OSError(28, "No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_a_run_that_fails_while_writing_leaves_nothing(cpr, monkeypatch, fault, code):
    def fail(figure, file, **options):
        file.write(b"half a picture")
        raise fault

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    Path("fit.csv").write_text("an earlier result")
    before = folder_content()
    assert cpr("reconstruct meter.cpr -o fit.csv --plot fit.png")[0] == code
    assert folder_content() == before


def test_names_in_reports_stay_text(cpr):
    series = pd.Series(LOAD, HOURS.rename("=1+1"), name="\x1b[2J$\\nonsense$ 気温")
    cpr_nb.privatize(series, epsilon=10, window=2, bounds=(-5, 5), seed=0).save("odd.cpr")
    code, out, err = cpr("reconstruct odd.cpr -o fit.csv --plot fit.svg")
    assert code == 0 and "\x1b" not in out + err
    assert Path("fit.csv").read_text().startswith("'=1+1,")


@pytest.mark.parametrize("ending", ["svg", "pdf", "png"])
def test_any_name_makes_a_valid_plot_and_table(cpr, ending):
    name = "a\0\x08\x0b\x1b\ud800\ufffe\uffff --> <b>&"
    series = pd.Series(LOAD, HOURS.rename(name), name=name)
    cpr_nb.privatize(series, epsilon=10, window=2, bounds=(-5, 5), seed=0).save("odd.cpr")
    assert cpr(f"reconstruct odd.cpr --method cpr --period 24 -o fit.csv --plot fit.{ending}")[::2] == (0, "")
    assert len(pd.read_csv("fit.csv")) == len(LOAD)
    if ending == "svg":
        assert ElementTree.parse("fit.svg").getroot().tag.endswith("svg")
        assert r"a\x00\x08\x0b\x1b\ud800\ufffe\uffff" in Path("fit.svg").read_text()


def test_replacing_reports_is_said(cpr):
    Path("empty.cpr").touch()
    assert cpr(f"privatize meter.csv {BUDGET} -o empty.cpr")[::2] == (0, "")
    before = Path("meter.cpr").read_bytes()
    code, _, err = cpr(f"privatize meter.csv {BUDGET} -o meter.cpr")
    assert code == 0 and re.fullmatch("cpr: warning: replaced the reports in meter.cpr.*budget again\n", err)
    assert Path("meter.cpr").read_bytes() != before


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_replaced_reports_keep_their_permissions(cpr):
    os.chmod("meter.cpr", 0o600)
    assert cpr(f"privatize meter.csv {BUDGET} -o meter.cpr")[0] == 0
    assert os.stat("meter.cpr").st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["other.csv", "other.cpr"])
def test_reports_replace_no_other_kind_of_file(cpr, name):
    Path(name).write_text("1\n")
    code, _, err = cpr(f"privatize meter.csv {BUDGET} -o {name}")
    assert code == 1 and "not a reports file" in err and Path(name).read_text() == "1\n"


def test_plan(cpr):
    code, out, _ = cpr("plan --epsilon 1 --window 10 --period 24 --amplitude 0.25 --json")
    assert code == 0 and json.loads(out) == cpr_nb.plan(epsilon=1, window=10, period=24, amplitude=0.25).to_dict()


def test_demo(cpr):
    code, out, _ = cpr("demo")
    assert code == 0 and abs(float(re.search(r"Period: +([\d.]+)", out)[1]) - 48) < 0.05
    assert Path("cpr_demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", ["privatize", "summarize", "reconstruct", "plan", "demo", "reproduce"])
def test_the_examples_in_the_help_parse(cpr, command):
    code, out, _ = cpr(f"{command} --help")
    examples = out.split("examples:\n")[1].splitlines()
    assert code == 0 and examples
    for example in examples:
        assert cli._parse(shlex.split(example)[1:]).run.__name__ == f"run_{command}"


def test_version_loads_no_heavy_library():
    script = "import sys; from cpr_nb.cli.main import main; main(['--version']); print('numpy' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["cpr", cpr_nb.__version__, "False"]


UNUSED_BY_A_FIT = {"matplotlib", "seaborn", "joblib", "tqdm", "openpyxl", "cpr_nb.evaluation", "cpr_nb.files"}
UNUSED_BY_A_FIT |= {"scipy.optimize", "scipy.signal", "scipy.stats", "numba.np.random.legacy"}


@pytest.mark.parametrize(
    "line, unused",
    [
        ("reconstruct meter.cpr -o fit.csv", UNUSED_BY_A_FIT),
        (f"privatize meter.csv {BUDGET} -o new.cpr", {"matplotlib", "scipy", "numba", "joblib", "cpr_nb.server"}),
    ],
)
def test_a_command_loads_only_what_it_needs(cpr, line, unused):
    assert cpr(line.replace("new", "first"))[0] == 0  # fills numba's cache
    done = in_new_process(line, after="import gc; print(gc.isenabled(), *sys.modules)")
    collecting, *loaded = done.stdout.splitlines()[-1].split()
    assert (done.returncode, done.stderr, collecting) == (0, "", "True")
    assert "pandas" in loaded and not unused & set(loaded)


@pytest.mark.parametrize(
    "line, work",
    [
        ("reconstruct meter.cpr --json", "cpr_nb.server.pooling.pool_named"),
        ("reconstruct meter.cpr other.cpr", "cpr_nb.server.pooling.pool_named"),
        ("forecast meter.cpr --ahead 3", "cpr_nb.server.pooling.pool_named"),
        ("demo", "cpr_nb.server.reconstruct.reconstruct"),
        ("plan --epsilon 1 --window 10 --period 24 --amplitude 0.25", "cpr_nb.server.planner.plan"),
        ("reproduce", "cpr_nb.evaluation.reproduce.reproduce"),
    ],
)
def test_compiling_is_said_before_the_wait_and_only_then(cpr, monkeypatch, capsys, line, work):
    def compile_and_stop(*_, **__):
        loop(1), loop(1.5)
        print("compiled", file=sys.stderr)
        raise KeyboardInterrupt

    def said(line):
        assert cli.main(shlex.split(line)) == 130
        return capsys.readouterr().err.removesuffix("cpr: error: interrupted\n")

    Path("other.cpr").write_bytes(Path("meter.cpr").read_bytes())
    monkeypatch.setattr(work, compile_and_stop)
    loop = numba.njit(lambda x: x + 1)
    assert said(f"{line} --quiet") == "compiled\n"
    assert said(line) == "compiled\n"
    loop = numba.njit(lambda x: x + 1)
    assert re.fullmatch(f"{NOTE}compiled\n", said(line))


NUMPY_ALONE = """
class NumpyAlone:
    def find_spec(name, path, target=None):
        if name.partition(".")[0] not in {"numpy", "cpr_nb", *sys.stdlib_module_names} and name[0] != "_":
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
sys.meta_path.insert(0, NumpyAlone)
"""


@pytest.mark.parametrize(
    "line",
    [
        f"privatize meter.csv {BUDGET} -o new.cpr",
        f"summarize meter.csv {BUDGET} --window 1D -o new.cps",
        "reconstruct meter.cpr",
        "reproduce",
    ],
)
def test_with_numpy_alone_the_command_says_what_to_install(cpr, line):
    before, done = folder_content(), in_new_process(line, before=NUMPY_ALONE)
    assert (done.returncode, done.stdout) == (1, "") and folder_content() == before
    assert re.fullmatch(r"cpr: error: this command needs \w+, which is not installed; .*--no-deps.*\n", done.stderr)


def test_bike_rentals_repeat_weekly(cpr, data_folder):
    path = shlex.quote(str(data_folder / "bike_hourly.csv"))
    code, out, _ = cpr(f"privatize {path} --column cnt --epsilon 5 --window 5 --bounds 0 1000 --seed 0 -o bike.cpr")
    assert code == 0 and "165 missing" in out
    assert abs(json.loads(cpr("reconstruct bike.cpr --period-range 10 400 --json")[1])["period"] - 168) < 0.2


def test_a_ledger_stops_the_release_that_would_pass_its_ceiling(cpr):
    def refused(options, cause):
        before = folder_content()
        code, _, err = cpr(f"privatize meter.csv {BUDGET} -o new.cpr {options}")
        assert code == 1 and cause in err and folder_content() == before

    refused("--ledger spent.json", "give its ceiling with --max-epsilon")
    refused("--max-epsilon 25", "name its file with --ledger")
    refused("--ledger spent.json --max-epsilon 5", "Nothing was released")
    refused("--ledger new.cpr --max-epsilon 25", "same file")
    refused("--ledger meter.cpr --max-epsilon 25", "not a ledger")
    for options, spent in (("--max-epsilon 25", 10), ("", 20)):
        code, out, _ = cpr(f"privatize meter.csv {BUDGET} -o new.cpr --ledger spent.json {options}")
        assert code == 0 and f"spent.json has spent {spent} of 25 for any 2 steps" in out
    refused("--ledger spent.json --max-epsilon 25", "has spent 20 of its 25")
    refused("--ledger spent.json --max-epsilon 99", "has the ceiling 25")


def test_from_a_file_to_its_summary_and_back(cpr):
    line = f"summarize meter.csv {BUDGET} --period-range 4 100 -o meter.cps --ledger spent.json"
    code, out, err = cpr(f"{line} --max-epsilon 25")
    assert (code, err) == (0, "") and "1,200 steps of 1 h" in out and "spent 10 of 25" in out and "missing" not in out
    assert "replaced the summary" in cpr(f"{line} --seed 0")[2]
    assert "Nothing was released" in cpr(line)[2]
    code, out, err = cpr("reconstruct meter.cps -o fit.csv --plot fit.png")
    assert (code, err) == (0, "") and "24 steps (1 day)" in out
    assert_allclose(pd.read_csv("fit.csv")["value"], LOAD, atol=0.4)
    assert "another period" in cpr("reconstruct meter.cps --period 12")[2]


def test_a_drifting_summary_says_that_it_has_no_beat_times(cpr):
    assert cpr(f"summarize meter.csv {BUDGET} --period-range 12 40 --drift --seed 0 -o beat.cps")[0] == 0
    result = json.loads(cpr("reconstruct beat.cps --json --plot fit.png -o fit.csv")[1])
    assert result["drifting"] and abs(result["period"] - 24) < 2 and "beat times" in result["advice"]


def test_plan_compares_the_ways(cpr):
    line = "plan --epsilon 1 --window 48 --period 48 --amplitude 0.25"
    advice = cpr(f"{line} --steps 17520 --devices 100")[1]
    assert re.match(r"Use a Study, which will choose a summary with \d+ harmonics", advice)
    assert json.loads(cpr(f"{line} --steps 480 --json")[1])["way"] == "sparse"


def write_homes(*ids):
    homes = [pd.DataFrame({"home": name, "load": LOAD}, HOURS).iloc[24 * k :] for k, name in enumerate(ids)]
    pd.concat(homes).sort_index(kind="stable").to_csv("homes.csv")


@pytest.mark.parametrize("command, suffix", [("privatize", ".cpr"), ("summarize --period 12", ".cps")])
def test_a_fleet_goes_from_one_file_to_a_pooled_fit(cpr, command, suffix):
    write_homes("H1", "h1", "../up", "H2")
    before = folder_content()
    line = f"{command} homes.csv --by home --step 2h --how first {BUDGET} --seed 3 -o fleet"
    code, out, _ = cpr(line)
    files = sorted(Path("fleet").iterdir())
    assert code == 0 and "600 steps of 2 h" in out and "4 devices" in out and folder_content() == before
    assert len({path.name.lower() for path in files}) == 4 and Path(f"fleet/H2{suffix}") in files
    for named in ("fleet", " ".join(f"fleet/{path.name}" for path in files)):
        assert cpr(f"reconstruct {named} --period 12 -o fit.csv")[0] == 0
        assert_allclose(pd.read_csv("fit.csv")["value"], LOAD[::2], atol=0.4)
    assert "replaced the releases of 4 devices" in cpr(line)[2]


def test_each_device_of_a_fleet_has_its_own_noise(cpr):
    pd.concat([pd.DataFrame({"home": name, "load": LOAD}, HOURS) for name in "AB"]).to_csv("homes.csv")
    assert cpr(f"privatize homes.csv --by home {BUDGET} --seed 3 -o fleet")[0] == 0
    a, b = (cpr_nb.Reports.load(f"fleet/{name}.cpr") for name in "AB")
    assert a.name == "load" and np.mean(a.values == b.values) < 0.1


def test_a_long_table_names_the_options_that_read_it(cpr):
    write_homes("H 1", "H2")
    code, _, err = cpr(f"privatize homes.csv {BUDGET} -o one.cpr")
    assert code == 1 and "--where 'home=H 1', or read each with --by 'home'\n" in err
    assert cpr(f"privatize homes.csv --where home=H2 {BUDGET} -o one.cpr")[0] == 0
    assert cpr_nb.Reports.load("one.cpr").index.equals(HOURS[24:])


@pytest.mark.parametrize(
    "options, cause",
    [("-o meter.csv", "names a folder"), ("-o fleet", "is not a reports file"), ("-o new --ledger a", "no ledger")],
)
def test_a_refused_fleet_writes_nothing(cpr, options, cause):
    write_homes("H1", "H2")
    Path("fleet").mkdir()
    Path("fleet/H2.cpr").write_text("notes")
    before = sorted(Path().rglob("*"))
    code, _, err = cpr(f"privatize homes.csv --by home {BUDGET} {options}")
    assert code == 1 and cause in err and sorted(Path().rglob("*")) == before


def test_the_rate_is_written_for_each_window(cpr):
    seconds = np.arange(60 * 25) / 25
    beats = (60 * seconds + 0.25 * seconds**2) / 60  # from 60 a minute to 90
    pulse = pd.Series(np.sin(2 * np.pi * beats), pd.to_timedelta(40 * np.arange(len(seconds)), unit="ms"))
    cpr_nb.privatize(pulse, epsilon=5, window=1, bounds=(-1, 1), seed=0).save("pulse.cpr")
    line = "reconstruct pulse.cpr --period-range 0.3s 1.5s --drift on --save pulse.fit"
    said = cpr(f"{line} --rate rate.csv --every 10s --level 0.5")[1]
    rate = pd.read_csv("rate.csv", index_col="time (s)")
    assert "cycles a minute" in said and list(rate.index) == [0, 10, 20, 30, 40, 50]
    np.testing.assert_allclose(rate["value"], 62.5 + 0.5 * rate.index, atol=2)
    np.testing.assert_allclose(rate, cpr_nb.Fit.load("pulse.fit").rate("10s", level=0.5))
    assert cli.main(["reconstruct", "pulse.cpr", "--every", "10s"]) == 1
