"""A study's guarantee and a ledger's sum are true in real time, with or without pandas and a zone database."""

import json
import math
import os
import pickle
import re
import subprocess
import sys
import types
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cpr_nb import BudgetError, Ledger, Reports, Study, pool
from cpr_nb.device import ledger as ledger_module
from cpr_nb.device.timelines import offset_changes

NOVEMBER = dict(start="2024-11-05", end="2024-11-09")
SPRING = dict(start="2024-03-29", end="2024-04-02")
AUTUMN = dict(start="2024-10-25", end="2024-10-29")


def make_study(**changes):
    plan = dict(epsilon=1, window="1D", bounds=(0, 4), step="30min", period="1D", devices=50)
    return Study(**plan | NOVEMBER | changes)


@pytest.fixture
def no_zones(monkeypatch):
    """A function that takes the time zone database away."""

    def remove(left=()):
        monkeypatch.setattr("cpr_nb.device.timelines.available_timezones", lambda: set(left))
        offset_changes.cache_clear()

    yield remove
    offset_changes.cache_clear()


def windows_needed(study, moments, minutes):
    """For each stretch of so many real `minutes`, the windows that it takes to cover the steps that it touches."""
    places = ((moments.tz_localize(None) - study.grid.start) / study.grid.step).to_numpy(float, copy=True)
    places[(places < 0) | (places >= study.n)] = np.nan
    ends = (np.ceil(places - 0.5), np.floor(places + 0.5)) if study.grid.centred else (np.floor(places),) * 2
    first, last = (pd.Series(np.minimum(end, study.n - 1)).rolling(minutes, min_periods=1) for end in ends)
    touched = (last.max() - first.min() + 1).fillna(0).to_numpy()
    return np.ceil(touched / study.window)


plans = st.tuples(
    st.sampled_from(["5min", "30min", "1h", "3h"]),
    st.one_of(st.integers(1, 60), st.sampled_from(["20min", "90min", "1D", "4D"])),
    st.sampled_from([0, 10]),
)


@pytest.mark.filterwarnings("ignore:the study's window protects no length")
@settings(max_examples=60, deadline=None)
@given(
    st.sampled_from([NOVEMBER, SPRING, AUTUMN]),
    st.lists(plans, min_size=1, max_size=3),
    st.sampled_from([10, 45, 180, 1440, 3000]),
)
@example(SPRING, [("30min", 49, 0)], 1440)
@example(AUTUMN, [("5min", 4, 0)], 10)
def test_no_real_stretch_loses_more_than_the_ledger_says(dates, plans, minutes):
    ledger = Ledger(1e9, f"{minutes}min")
    moments = pd.date_range(dates["start"], periods=5 * 1440, freq="min", tz="Europe/Berlin")
    loss = np.zeros(len(moments))
    for step, window, late in plans:
        shifted = {key: pd.Timestamp(date) + pd.Timedelta(minutes=late) for key, date in dates.items()}
        study = make_study(step=step, window=window, **shifted)
        study.release(None, seed=0, ledger=ledger)
        loss += windows_needed(study, moments, minutes)
    assert loss.max() <= ledger.spent
    if dates is NOVEMBER:  # no clock changes anywhere, so the sum is also close
        assert ledger.spent <= loss.max() + len(plans)


@pytest.mark.parametrize("stretch", [None, "1D", 24])
def test_numpy_alone_counts_unlike_steps_as_pandas_does(tmp_path, stretch):
    make_study(step="1h").save(tmp_path / "hours.json")
    make_study(step="5min", window=80).save(tmp_path / "minutes.json")
    program = f"""
import cpr_nb
ledger = cpr_nb.Ledger(9, {stretch!r})
ledger.save(sys.argv[1])
for name in ("hours.json", "minutes.json"):
    study = cpr_nb.Study.load(name)
    study.release([1] * study.n, ledger=ledger)
print(ledger, study)
"""
    told = []
    for name, start in (("bare", "import sys; sys.modules.update(pandas=None, scipy=None)"), ("full", "import sys")):
        command = [sys.executable, "-c", start + program, name]
        told.append(subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout)
    assert told[0] == told[1] and (tmp_path / "bare").read_bytes() == (tmp_path / "full").read_bytes()
    assert Ledger.load(tmp_path / "bare").spent == 1 + math.ceil(289 / 80)


def test_a_window_in_steps_does_not_pass_for_a_day_in_spring():
    make_study(window=49).release(None, ledger=Ledger(1, "1D"))
    make_study(**SPRING).release(None, ledger=Ledger(1, "1D"))
    with pytest.raises(BudgetError, match="epsilon=2 per 1 day"):
        make_study(window=49, **SPRING).release(None, ledger=Ledger(1, "1D"))


@pytest.mark.parametrize("left", [(), ("UTC",)])
def test_without_a_zone_database_the_clocks_are_taken_to_change(no_zones, left):
    made_with_zones = make_study()
    no_zones(left)
    assert make_study(**SPRING).window == make_study().window == 51
    with pytest.raises(BudgetError):
        make_study(window=49, **SPRING).release(None, ledger=Ledger(1, "1D"))
    made_with_zones.release(None, ledger=Ledger(1, "1D"))


def test_a_study_file_that_overlooked_a_change_is_not_believed(tmp_path):
    held = make_study(window=49, **SPRING).to_dict() | {"protected": 86_400 * 10**6}
    (tmp_path / "study.json").write_text(json.dumps(held))
    study = Study.load(tmp_path / "study.json")
    assert "Any 23 h" in study.summary()
    with pytest.raises(BudgetError):
        study.release(None, ledger=Ledger(1, "1D"))


@pytest.mark.parametrize("dates", [NOVEMBER, SPRING])
@pytest.mark.parametrize("window", ["4D", "1 month", 192, 10_000])
@pytest.mark.parametrize("stretch", [None, "1Y"])
def test_a_window_as_long_as_the_study_is_charged_once(dates, window, stretch):
    ledger = Ledger(2, stretch)
    make_study(epsilon=2, window=window, **dates).release(None, ledger=ledger)
    assert ledger.spent == 2


def test_a_stretch_of_one_step_is_not_set_in_silence():
    study = make_study(window=1)
    ledger = Ledger(9)
    with pytest.warns(UserWarning, match="will cover only 1 step of 30 min") as caught:
        study.release(None, ledger=ledger)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        study.release(None, ledger=ledger)
        study.release(None, ledger=Ledger(99, "1D"))
        make_study().release(None, ledger=Ledger(9))


def test_a_ledger_cut_to_nothing_is_refused(tmp_path):
    path = tmp_path / "ledger.json"
    ledger = Ledger(2)
    ledger.save(path)
    ledger.spend(2, 1)
    path.write_bytes(b"")
    for use in (lambda: Ledger.load(path), lambda: ledger.spend(1, 1), lambda: Ledger(2).save(path)):
        with pytest.raises((ValueError, FileExistsError), match="it is empty.*backup"):
            use()
    assert path.read_bytes() == b""


def test_a_first_save_that_is_killed_leaves_no_empty_ledger(tmp_path):
    program = "import os, cpr_nb; os.fsync = lambda _: os._exit(9); cpr_nb.Ledger(2).save('ledger.json')"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 9
    assert not (tmp_path / "ledger.json").exists()
    Ledger(3).save(tmp_path / "ledger.json")
    assert Ledger.load(tmp_path / "ledger.json").remaining == 3


@pytest.mark.parametrize("step", [None, "1h"])
def test_a_charge_does_not_parse_the_earlier_ones_but_sees_those_of_others(tmp_path, step):
    ledger = Ledger(1000, 24, step)
    ledger.save(tmp_path / "ledger.json")
    with mock.patch.object(ledger_module, "_restored", wraps=ledger_module._restored) as parse:
        for window in range(1, 31):
            ledger.spend(0.5, window)
    assert parse.call_count == 1
    other = Ledger.load(tmp_path / "ledger.json")
    for each in (other, other, ledger, ledger, other):
        each.spend(1, 24)
    expected = (*((0.5, window) for window in range(1, 31)), *[(1, 24)] * 5)
    for each in (ledger, other, Ledger.load(tmp_path / "ledger.json")):
        assert each.releases == expected
        assert each.spent == sum(epsilon * math.ceil(24 / window) for epsilon, window in expected)


def test_windows_waits_for_a_reader_and_then_says_why_it_failed(tmp_path, monkeypatch):
    msvcrt = types.SimpleNamespace(locking=lambda *_: None, LK_NBLCK=2, LK_UNLCK=0)
    monkeypatch.setattr("cpr_nb.core.atomic.sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr("cpr_nb.core.atomic.msvcrt", msvcrt, raising=False)
    monkeypatch.setattr("cpr_nb.core.atomic.time", types.SimpleNamespace(sleep=lambda _: None))
    ledger = Ledger(5)
    ledger.save(tmp_path / "ledger.json")
    held = PermissionError(13, "Access is denied")
    with mock.patch("os.replace", wraps=os.replace, side_effect=[held, held, mock.DEFAULT]):
        ledger.spend(1, 1)
    with mock.patch("os.replace", side_effect=held), pytest.raises(PermissionError, match="another program has it"):
        ledger.spend(1, 1)
    assert ledger.spent == 1 and not list(tmp_path.glob("*.part"))


def test_a_copied_release_counts_once_and_a_coincidence_twice(tmp_path):
    study = make_study(window="4D", devices=5000)
    releases = [study.release(np.ones(study.n)) for _ in range(200)]
    assert {len(each) for each in releases} == {1} and len({each.release_id for each in releases}) == 200
    releases[0].save(tmp_path / "0 (1).cpr")
    copies = [Reports.load(tmp_path / "0 (1).cpr"), *pickle.loads(pickle.dumps(releases))]
    assert len(pool(releases + copies).releases) == 200
    twin = replace(releases[0], release_id=releases[1].release_id)
    assert twin == releases[0] and len(pool([releases[0], twin]).releases) == 2


def test_an_id_comes_from_the_system_alone_and_a_seeded_release_has_none():
    study = make_study(window="4D", devices=5000)
    with mock.patch("os.urandom", bytes):
        assert {study.release(np.full(study.n, level)).release_id for level in (0, 4)} == {"0" * 32}
    assert study.release(None, seed=1).release_id is None


@pytest.mark.parametrize(
    "change, remedy",
    [
        (dict(step="1s", start="2025-01-01", end="2026-01-01"), "a step at least 4 times as long"),
        (dict(step="1s", end="2024-12-05", window="30D", devices=10**6), "sends reports.*at least 3 times as long"),
        (dict(step="1D", period="7D", end="9999-12-31"), "years 1678 to 2261"),
        (dict(start="9999-12-01", end="9999-12-31"), "years 1678 to 2261"),
        (dict(start="0001-01-01", end="0001-02-01"), "years 1678 to 2261"),
        (dict(window="99999999999D"), "at most the study's length"),
    ],
)
def test_a_study_that_could_not_be_pooled_is_refused_when_it_is_made(change, remedy):
    with pytest.raises(ValueError, match=remedy):
        make_study(**change)


def test_the_file_of_a_study_past_those_limits_still_loads(tmp_path):
    held = json.loads((Path(__file__).with_name("formats") / "study_v1.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps(held | {"n": 31_536_000}))
    assert Study.load(tmp_path / "study.json").n == 31_536_000


def plain_average(release):
    """The unbiased estimate of a device's mean level, on the unit scale."""
    if isinstance(release, Reports):
        return release.randomizer.debias(release.values).mean()
    return 0.5 + release.cycle.sums[0]


@pytest.mark.parametrize("way, harmonics", [("summary", 2), ("summary", 24), ("sparse", None), ("dense", None)])
def test_a_devices_level_can_be_learned_as_precisely_as_the_study_says(way, harmonics, tmp_path):
    held = make_study(epsilon=2, end="2024-12-24").to_dict() | {"way": way, "harmonics": harmonics}
    (tmp_path / "study.json").write_text(json.dumps(held))
    study = Study.load(tmp_path / "study.json")
    stated = float(re.search(r"standard error of about ([\d.]+)", study.summary())[1])
    errors = []
    for seed in range(400):
        level = 4 * (seed % 2)  # a report's variance is largest at the bounds
        release = study.release(np.full(study.n, level), seed=seed)
        errors.append(4 * plain_average(release) - level)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(stated, rel=0.15)


def test_the_total_counts_a_part_of_a_window_in_full():
    text = make_study(window=100).summary()  # 192 steps
    assert "together spend at most epsilon = 2\n" in text and "7.39 to 1" in text
    assert "too large to promise" in make_study(window=4).summary()


@pytest.mark.parametrize("window, steps", [("P1M", 31 * 48 + 1), ("PT0.5H", 2), ("PT1M", 2), ("1.5h", 4)])
def test_a_window_is_read_as_it_was_meant(window, steps):
    assert make_study(window=window, end="2024-12-24").window == steps
