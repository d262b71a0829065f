"""The guarantee and the ledger hold for stretches of real time, however those become steps."""

import shlex
import shutil
import warnings
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cpr_nb
from cpr_nb import BudgetError, Device, Ledger, privatize, summarize
from cpr_nb.cli.main import main

UNIT = dict(epsilon=1, bounds=(0, 1))
FLAGS = "--epsilon 1 --bounds 0 1"
MINUTES = pd.Series(0.5, pd.date_range("2024-01-01", periods=3 * 1440, freq="min", name="time"), name="load")
HOURS = MINUTES.iloc[::60]
each_release = pytest.mark.parametrize("release", [privatize, summarize])


@pytest.fixture
def cpr(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds minutes.csv, and returns (code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    MINUTES.to_csv("minutes.csv")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def most_within(stamps, length):
    """The most of `stamps` in any stretch of `length`."""
    return (stamps.searchsorted(stamps + length) - np.arange(len(stamps))).max()


@pytest.mark.parametrize("window, stretch", [("1D", "1 day"), ("24", "24 steps of 1 h")])
def test_the_command_counts_unlike_steps_in_time(cpr, window, stretch):
    line = f"privatize minutes.csv {FLAGS} --ledger spent.json --max-epsilon 2"
    hourly = f"{line} --step 1h --window {window} -o hours.cpr"
    assert f"spent 1 of 2 for any {stretch}." in cpr(hourly)[1]
    code, _, err = cpr(f"{line} --window 30min -o minutes.cpr")
    assert code == 1 and f"epsilon=48 per {stretch}" in err and not Path("minutes.cpr").exists()
    code, _, err = cpr(f"{line} --window 30 --no-time -o minutes.cpr")
    assert code == 1 and "--ledger-step" in err
    assert "spent 2 of 2" in cpr(hourly)[1]


@each_release
def test_the_library_counts_unlike_steps_in_time(release):
    ledger = Ledger(100)
    release(HOURS, window="1D", ledger=ledger, **UNIT)
    release(MINUTES, window=30, ledger=ledger, **UNIT)
    assert (ledger.spent, ledger.window, ledger.releases) == (49, 24, ((1, 24), (1, 30)))


@settings(max_examples=30)
@given(st.lists(st.tuples(st.sampled_from([1, 7, 60]), st.integers(1, 40)), min_size=1, max_size=4), st.integers(1, 24))
def test_no_stretch_spends_more_than_the_ledger_says(releases, hours):
    ledger, loss = Ledger(1e6, window=f"{hours}h"), np.zeros(len(MINUTES))
    for every, window in releases:
        reports = privatize(MINUTES.iloc[::every], window=window, ledger=ledger, **UNIT)
        loss[reports.times * every] += reports.epsilon_per_report
    worst = np.convolve(loss, np.ones(60 * hours)).max()
    assert worst - 1e-9 <= ledger.spent < worst + len(releases)


def test_steps_of_unknown_length_are_refused_until_it_is_stated():
    timed, untimed = Ledger(9), Ledger(9)
    privatize(HOURS, window=24, ledger=timed, **UNIT)
    privatize(HOURS.to_numpy(), window=24, ledger=untimed, **UNIT)
    for refused in (
        lambda: privatize(MINUTES.to_numpy(), window=30, ledger=timed, **UNIT),
        lambda: Device(window=30, ledger=timed, **UNIT),
        lambda: privatize(MINUTES, window=30, ledger=untimed, **UNIT),
    ):
        with pytest.raises(BudgetError, match="cannot count it"):
            refused()
    assert timed.spent == untimed.spent == 1
    timed.spend(1, 12)  # in the one step that it knows
    privatize(MINUTES, window="12h", ledger=timed, **UNIT)
    with pytest.raises(BudgetError, match="cannot count it"):
        timed.spend(1, 12)
    stated = Ledger(9, window=24, step="1h")
    Device(window=12, ledger=stated, **UNIT)
    privatize(MINUTES, window=480, ledger=stated, **UNIT)
    assert timed.spent == stated.spent == 5


def test_an_old_ledger_goes_on_in_time_once_its_step_is_stated(cpr):
    shutil.copy(Path(__file__).with_name("formats") / "ledger_v1.json", "old.json")  # 2 of 3, for 48 steps
    line = "privatize minutes.csv --epsilon 0.25 --bounds 0 1 --window 12h --ledger old.json -o new.cpr"
    code, _, err = cpr(line)
    assert code == 1 and "--ledger-step" in err
    assert "spent 2.5 of 3 for any 48 steps of 30 min" in cpr(f"{line} --ledger-step 30min")[1]
    assert "step is 30 min, which stays" in cpr(f"{line} --ledger-step 1h")[2]
    assert "spent 3 of 3" in cpr(line)[1]
    assert Ledger.load("old.json").releases == ((1, 48), (0.5, 24), (0.25, 720), (0.25, 720))


def test_the_command_refuses_an_empty_ledger_file(cpr):
    Path("spent.json").touch()
    line = f"privatize minutes.csv {FLAGS} --window 1h --ledger spent.json -o new.cpr"
    assert cpr(line)[0] == 1
    code, _, err = cpr(f"{line} --max-epsilon 2")
    assert code == 1 and "empty" in err and not Path("new.cpr").exists()
    Path("spent.json").unlink()
    assert "spent 1 of 2" in cpr(f"{line} --max-epsilon 2")[1]


@each_release
@pytest.mark.parametrize("labels", [str, object, "timestamp[s][pyarrow]"])
def test_a_duration_needs_all_rows_on_one_grid(release, labels):
    if labels not in (str, object):
        pytest.importorskip("pyarrow")
    hours = pd.date_range("2023-01-01", periods=400 * 24, freq="h")
    stamps = hours.append(pd.date_range(hours[-1] + pd.Timedelta("1h"), periods=900, freq="min"))
    series = pd.Series(0.5, stamps.astype(labels))
    with warnings.catch_warnings(action="ignore"):
        with pytest.raises(ValueError, match="not all rows lie on one grid"):
            release(series, window="1D", **UNIT)
        assert release(series, window=24, **UNIT).window == 24


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Australia/Lord_Howe"])
def test_a_window_covers_a_change_of_clocks(zone):
    half_hours = pd.date_range("2024-01-01", "2025-01-01", freq="30min", tz=zone)
    month_starts = pd.date_range("2024-01-15", periods=12, freq=pd.DateOffset(months=1)).tz_localize(zone)
    needed = np.diff(half_hours.searchsorted(month_starts)).max()
    assert privatize(pd.Series(0.5, half_hours), window="1 month", **UNIT).window == needed > 1488
    assert privatize(pd.Series(0.5, half_hours), window="1D", **UNIT).window == 48
    for freq, duration, steps in [("6h", "1D", 5), ("D", "1D", 2), ("D", "7D", 8)]:
        local = pd.date_range("2024-01-01", "2025-01-01", freq=freq).tz_localize(zone)
        window = privatize(pd.Series(0.5, local), window=duration, **UNIT).window
        assert window == most_within(local, pd.Timedelta(duration)) == steps


@pytest.mark.parametrize("freq, steps", [("B", 23), ("MS", 1)])
@pytest.mark.parametrize("zone", ["Europe/London", ZoneInfo("Europe/London")], ids=["name", "zoneinfo"])
def test_a_month_of_a_zoned_calendar(freq, steps, zone):
    """pandas 2 takes a name from pytz, and does not mix that with zoneinfo."""
    index = pd.date_range("2020-01-01", periods=100, freq=freq, tz=zone)
    assert privatize(pd.Series(0.5, index), window="1 month", **UNIT).window == steps


@pytest.mark.parametrize("step, window", [("1D", "1D"), ("1h", "1D"), ("10min", "1h"), ("1h", "90min"), ("1D", "1h")])
def test_a_stretch_lies_in_one_window_after_resampling(cpr, step, window):
    bins = MINUTES.index.floor(step).factorize()[0]
    rows = pd.Timedelta(window) // pd.Timedelta("1min")
    touched = (bins[rows - 1 :] - bins[: len(bins) - rows + 1]).max() + 1
    series = cpr_nb.read_series("minutes.csv", step=step, how="max")
    table = cpr_nb.read_channels("minutes.csv", step=step)
    assert privatize(series, window=window, **UNIT).window == privatize(table, window=window, **UNIT).window == touched
    assert cpr(f"privatize minutes.csv {FLAGS} --step {step} --window {window} -o new.cpr")[0] == 0
    assert cpr_nb.Reports.load("new.cpr").window == touched


def test_the_command_names_the_time_that_resampled_steps_protect(cpr):
    line = f"minutes.csv {FLAGS} -o new.cpr"
    assert "Any 25 consecutive steps (1 day)" in cpr(f"summarize {line} --step 1h --window 1D")[1]
    assert "Any 24 consecutive steps (23 h)" in cpr(f"privatize {line} --step 1h --window 24")[1]
    out = cpr(f"privatize {line} --step 1D --window 1")[1]
    assert "Any 1 consecutive steps spend" in out and "spend twice that" in out


def test_a_stretch_lies_in_one_window_when_stamps_jitter(cpr):
    stamps = HOURS.index + pd.to_timedelta(np.random.default_rng(0).integers(-300, 300, len(HOURS)), unit="s")
    table = pd.DataFrame({"a": 0.5, "b": 0.25}, stamps.rename("time"))
    table.to_csv("jitter.csv")
    for values in (table, table["a"], cpr_nb.read_series("jitter.csv", "a"), cpr_nb.read_channels("jitter.csv")):
        assert privatize(values, window="1D", **UNIT).window == most_within(stamps, pd.Timedelta("1D")) == 25
    assert privatize(HOURS.drop(HOURS.index[5]), window="1D", **UNIT).window == 24


@pytest.mark.parametrize("command", ["privatize", "summarize"])
def test_a_fleet_is_told_the_guarantee_of_its_weakest_device(cpr, command):
    pd.concat({"slow": MINUTES.iloc[::30], "fast": MINUTES}, names=["home"]).to_csv("homes.csv")
    out = cpr(f"{command} homes.csv --by home {FLAGS} --window 48 -o fleet")[1]
    assert "'fast'" in out and "48 consecutive steps (48 min)" in out and "1 day" not in out


@pytest.mark.parametrize("gap", ["", "NA", "-200"])
@pytest.mark.parametrize(
    "text, options",
    [
        ("time,load\n" + "".join(f"{hour},X\n" for hour in HOURS.index), ""),
        ("time,load\n" + "".join(f"{hour},X\n" for hour in HOURS.index), "--column load --step 1h"),
        ("load\n" + "X\n" * 72, "--header 1"),
        ("X\n" * 72, "--no-header --no-time"),
    ],
    ids=["times", "resampled", "header", "bare"],
)
def test_a_wholly_missing_stream_gets_a_summary_like_any_other(cpr, text, options, gap):
    told = []
    for cell in ("0.5", gap):
        Path("log.csv").write_text(text.replace("X", cell))
        code, _, err = cpr(f"summarize log.csv {FLAGS} --window 2 --period 24 --missing -200 {options} -o log.cps")
        assert code == 0 and ("holds no values" in err) == (cell == gap), err
        summary = cpr_nb.Summary.load("log.cps")
        told.append((summary.n, summary.name, summary.window, summary.index is None or list(summary.index)))
    assert told[0] == told[1]


def test_a_silent_device_of_a_fleet_gets_a_summary(cpr):
    pd.concat({"away": HOURS * np.nan, "home": HOURS}, names=["id"]).to_csv("homes.csv")
    code, _, err = cpr(f"summarize homes.csv --by id {FLAGS} --window 2 --period 24 -o fleet")
    assert code == 0 and "1 of 2 ids hold no values" in err
    assert cpr_nb.Summary.load("fleet/away.cps").n == cpr_nb.Summary.load("fleet/home.cps").n == 72


def test_a_public_grid_hides_the_first_and_last_event():
    events = pd.Series(1.0, HOURS.index[[5, 6, 7, 30, 31, 60]])
    clocks = [summarize(each.reindex(HOURS.index), window=2, **UNIT).index for each in (events, events.iloc[1:-1])]
    assert clocks[0].equals(HOURS.index) and clocks[1].equals(HOURS.index)
