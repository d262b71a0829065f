"""Every device of a study sends the same kind of thing, within the guarantee, and the server pools it."""

import json
import pickle
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpr_nb import BudgetError, Fit, Ledger, Study, pool
from cpr_nb.cli.main import main
from cpr_nb.device.summary import load_release

PLAN = dict(epsilon=2, window="1D", bounds=(0, 4), step="1h", period="1D", devices=50)
PLAN |= dict(start="2024-11-04", end="2024-12-02")
SUMMARIES, REPORTS = Study(**PLAN), Study(**PLAN | {"window": "14D", "epsilon": 4, "devices": 400})
SPRING = Study(**PLAN | {"start": "2024-03-25", "end": "2024-04-08", "step": "30min"})


def load(start="2024-11-04", freq="15min", zone=None, days=28):
    index = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=freq, tz=zone)
    return pd.Series(2 + np.cos(2 * np.pi * (index.hour + index.minute / 60 - 19.5) / 24), index, name="secret")


def header(path):
    """The start of a release's file and its header, with the digits of a random id masked."""
    content = re.sub(rb'"release_id": "[0-9a-f]{32}"', b'"release_id": "random"', Path(path).read_bytes())
    return content[:16], json.JSONDecoder().raw_decode(content[content.index(b'{"n"') :].decode("latin-1"))[0]


@pytest.mark.filterwarnings("ignore:no reading falls")
@pytest.mark.parametrize("study, way", [(SUMMARIES, "summary"), (REPORTS, "sparse")])
def test_every_device_sends_the_same_header(study, way, tmp_path):
    odd = [load("2024-11-20 13:07", "7min", "Asia/Kathmandu"), load("2020", days=1), load()[::-1] * np.inf]
    headers = []
    for series in (load(), *odd, load().rename(index=str), np.zeros(study.n), None, pd.Series(dtype=float)):
        (release := study.release(series)).save(tmp_path / "release")
        assert load_release(tmp_path / "release") == release == pickle.loads(pickle.dumps(release))
        headers.append(header(tmp_path / "release"))
    assert study.way == way and all(each == headers[0] for each in headers) and "secret" not in str(headers)
    assert ("hides gaps" if way == "summary" else "when a device was off") in study.summary()


@settings(max_examples=40)
@given(st.integers(0, 14 * 144), st.sampled_from([None, "Europe/Berlin", "Australia/Lord_Howe", "UTC"]))
def test_a_real_day_of_readings_stays_within_the_window(first, zone):
    series = load("2024-03-25 00:03", "10min", zone, days=14)
    other = series.copy()
    other.iloc[first : first + 144] += 1
    moved = np.flatnonzero(SPRING.grid.fill(series, "mean") < SPRING.grid.fill(other, "mean"))
    assert not len(moved) or np.ptp(moved) < SPRING.window


@pytest.mark.parametrize("window", ["20min", "90min", 4])
def test_the_hour_that_comes_twice_stays_within_the_window(window):
    study = Study(**PLAN | dict(start="2024-10-26", end="2024-10-29", step="10min", window=window))
    series, minutes = load("2024-10-27", "1min", "Europe/Berlin", days=1), study.to_dict()["protected"] // 60_000_000
    for first in range(90, 200):
        other = series.copy()
        other.iloc[first : first + max(minutes, 1)] += 1
        assert np.ptp(np.flatnonzero(study.grid.fill(series, "mean") < study.grid.fill(other, "mean"))) < study.window


def test_the_window_and_the_whole_loss_are_stated():
    assert (SUMMARIES.window, SPRING.window) == (25, 51)
    assert "Any 1 day" in str(SUMMARIES) and "7.39 times" in str(SUMMARIES) and "epsilon = 54" in str(SUMMARIES)
    whole = str(Study(**PLAN | {"window": "1 month"}))
    assert "The whole of" in whole and "together spend at most epsilon = 2\n" in whole


@pytest.mark.parametrize("study", [SUMMARIES, REPORTS])
def test_releases_are_pooled_at_the_studys_period_and_error(study, tmp_path):
    releases = [study.release(load(f"2024-11-04 00:{7 * k % 60:02}"), seed=k) for k in range(study.devices)]
    with pytest.warns(UserWarning, match="release 0 .study [0-9a-f]{8}"):
        fit = pool([SPRING.release(None), *releases])
    assert fit.period_range == (24, 24) and len(fit.releases) == study.devices and fit.index[0].day == 4
    assert np.std(fit.values - study.grid.fill(load(), "mean")) < 2 * study.expected_error
    fit.save(tmp_path / "fit")
    assert Fit.load(tmp_path / "fit").releases == fit.releases
    with pytest.raises(ValueError, match="different studies"):
        pool([releases[0], SPRING.release(None)])


@pytest.mark.parametrize("study", [SUMMARIES, REPORTS])
def test_a_release_of_nothing_warns_or_is_refused_before_it_spends(study):
    ledger = Ledger(100)
    empty = [load("2023-11-04"), load() * np.nan, pd.Series(dtype=float), np.full(study.n, np.nan)]
    for series in (*empty, None):
        with pytest.raises(ValueError, match="no reading falls within the study.*Nothing was released"):
            study.release(series, ledger=ledger, require_readings=True)
    assert ledger.spent == 0
    with warnings.catch_warnings(action="error"):
        expected = study.release(None, seed=0)
    with pytest.warns(UserWarning, match="fills little of the study's dates") as caught:
        study.release(load()[:1], require_readings=True)
    assert len(caught) == 1 and caught[0].filename == __file__
    for series in empty:
        with pytest.warns(UserWarning, match="no reading falls within the study") as caught:
            assert study.release(series, seed=0) == expected
        assert caught[0].filename == __file__


def test_a_ledger_counts_a_studys_release_in_time():
    ledger = Ledger(3, "1D")
    SUMMARIES.release(load(), ledger=ledger)
    with pytest.raises(BudgetError):
        SUMMARIES.release(None, ledger=ledger)
    assert ledger.spent == 2


@pytest.mark.parametrize("study", [SUMMARIES, REPORTS])
def test_a_device_with_numpy_alone_sends_the_same_file(study, tmp_path):
    study.save(tmp_path / "study.json")
    code = (
        "import sys; sys.modules.update(pandas=None, scipy=None); import cpr_nb;"
        "study = cpr_nb.Study.load('study.json'); study.release([1] * study.n, 0, cpr_nb.Ledger(9)).save('bare')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    study.release(np.ones(study.n), seed=0).save(tmp_path / "full")
    assert (tmp_path / "bare").read_bytes() == (tmp_path / "full").read_bytes()


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"start": "2024-11-04 00:00+01:00"}, "without a time zone"),
        ({"start": "soon"}, "start must be a date"),
        ({"end": "2024-12-02 00:10"}, "whole number of steps"),
        ({"end": "2020"}, "after start"),
        ({"step": "1 month"}, "fixed"),
        ({"step": 30}, "step must be a positive duration"),
        ({"period": "60D"}, "period must be from 2"),
        ({"period": ["5h", "1D"]}, "divide the longest"),
        ({"devices": 0}, "devices"),
        ({"how": "max"}, "how must be"),
    ],
)
def test_a_bad_setting_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        Study(**PLAN | change)


def test_a_damaged_study_is_refused(tmp_path):
    good, path = SUMMARIES.to_dict(), tmp_path / "study.json"
    changes = [{key: wrong} for key in good for wrong in ("x", -1, [[]])] + [{"window": 3}, {"harmonics": 13}]
    for text in ["", "[]", "[" * 9000, json.dumps(good)[:-9], *(json.dumps(good | each) for each in changes)]:
        path.write_text(text)
        with pytest.raises(ValueError, match="study.json is not a study"):
            Study.load(path)


def test_the_commands_run_a_study(tmp_path, monkeypatch, capsys):
    def cpr(line, code=0):
        assert main([*line.split(), "--quiet"]) == code
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    flags = "--window 1D --bounds 0 4 --step 1h --start 2024-11-04 --end 2024-12-02 --period 1D --devices 50"
    assert "Any 1 day" in cpr(f"study --epsilon 2 {flags} -o study.json") and Study.load("study.json") == SUMMARIES
    homes = {f"H{k}": load(f"2024-11-04 00:{7 * k:02}").sample(frac=0.9, random_state=k).sort_index() for k in range(8)}
    pd.concat(homes, names=["home", "time"]).to_csv("homes.csv")
    assert "is kept" in cpr(f"study --epsilon 2 {flags} -o homes.csv", code=1)

    homes["H3"].to_csv("one.csv")
    cpr("release one.csv --study study.json --seed 0 -o one.cps")
    assert_allclose(load_release("one.cps").numbers, SUMMARIES.release(homes["H3"], seed=0).numbers, atol=1e-3)
    Path("none.csv").write_text("time,load\n")
    assert "0 of 672 steps" in cpr("release none.csv --study study.json -o none.cps")
    assert header("none.cps") == header("one.cps")

    fleet = "release homes.csv --study study.json --by home --ledger ledgers --max-epsilon 3 --seed 0"
    cpr(f"{fleet} --where home=H3 -o first")
    assert "left out 'H3'" in cpr(f"{fleet} -o fleet") and len(list(Path("fleet").iterdir())) == 7
    assert "has spent 2 of its 3" in cpr(f"{fleet} -o again", code=1) and not Path("again").exists()
    assert [Ledger.load(path).spent for path in Path("ledgers").iterdir()] == [2] * 8

    REPORTS.release(None).save("fleet/stray.cpr")
    shown = cpr("reconstruct fleet")
    assert "stray.cpr (study " in shown and "from 7 devices" in shown and "24 steps (1 day)" in shown
    assert "stray.cpr (study " in (shown := cpr("compare first fleet")) and "fleet (7 devices) minus first" in shown
