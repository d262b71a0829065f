"""What `Collector(path)` promises, one test for each promise."""

import copy
import multiprocessing
import os
import sqlite3
import subprocess
import sys
import time
import tracemalloc
from contextlib import closing
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cpr_nb import Collector, Device, Reports, pool, privatize, reconstruct
from cpr_nb.server import store

WATCH = dict(epsilon=5, window=5, bounds=(-1, 1), step="8ms", start="2025-05-01 10:00", seed=0)
SPARSE = WATCH | {"schedule": "sparse"}
QUICK = dict(period=100, drift=False)
WAVE = np.sin(2 * np.pi * np.arange(6000) / 100)
WRITER = f"""
import sys, numpy as np, cpr_nb
collector, device = cpr_nb.Collector(sys.argv[1]), cpr_nb.Device(**{WATCH})
for _ in range(int(sys.argv[2])):
    print(collector.add(device.push(np.zeros(50))), flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "live #1?.db"


def writer(path, batches):
    """Another process, which adds batches of 50 reports and prints what `add` returned for each."""
    return subprocess.Popen([sys.executable, "-c", WRITER, path, str(batches)], stdout=subprocess.PIPE, text=True)


def assert_whole_batches(reports):
    assert reports.n % 50 == 0 and reports == Device(**WATCH).push(np.zeros(reports.n))


def test_a_killed_process_loses_no_batch_that_add_returned_for_and_leaves_no_half_batch(path):
    held = 0
    for pause in (0, 0.003, 0.02):
        with writer(path, 10**6) as process:
            lines = [process.stdout.readline() for _ in range(held // 50 + 20)]
            time.sleep(pause)
            process.kill()
            lines += process.stdout.readlines()
        acknowledged = sum(int(line) for line in lines if line.endswith("\n"))
        with closing(Collector(path)) as collector:
            reports = collector.reports()
        assert acknowledged >= 1000 and len(reports) - held - acknowledged in (0, 50)
        assert_whole_batches(reports)
        held = len(reports)


def test_each_commit_waits_for_the_disk(path):
    collector = Collector(path)
    database = collector._store._database
    assert [database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("synchronous", "journal_mode")] == [2, "wal"]


def test_two_writers_count_each_report_once_while_a_reader_sees_only_whole_batches(path):
    with writer(path, 400) as first, writer(path, 400) as second:
        first_line = first.stdout.readline()
        reader = Collector(path)
        sizes = []
        while not sizes or first.poll() is None or second.poll() is None:
            reports = reader.reports()
            assert_whole_batches(reports)
            sizes.append(len(reports))
        counts = [int(line) for line in [first_line, *first.stdout, *second.stdout]]
    assert (first.returncode, second.returncode) == (0, 0) and sizes == sorted(sizes)
    assert sum(counts) == len(reader.reports()) == 20_000


def test_a_reader_does_not_hold_up_a_writer(path):
    device, writing, reading = Device(**WATCH), Collector(path), Collector(path)
    writing.add(device.push(WAVE[:50]))
    with reading._store.transaction():
        stream = reading._store.find(None)
        assert writing.add(device.push(WAVE[:50])) == 50
        assert len(reading._store.read(stream)) == 50
    assert len(reading.reports()) == 100


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([WATCH, SPARSE]), st.booleans(), st.lists(st.tuples(*[st.integers(0, 3000)] * 2), max_size=8))
def test_repeated_late_and_overlapping_batches_give_their_union_across_restarts(tmp_path_factory, device, table, cuts):
    path = tmp_path_factory.mktemp("store") / "live.db"
    whole = Device(**device).push(WAVE.reshape(-1, 2) if table else WAVE[:3000])
    seen = np.zeros(len(whole), bool)
    for start, stop in map(sorted, cuts):
        inside = (whole.times >= start) & (whole.times < stop)
        with closing(Collector(path)) as collector:
            assert collector.add(whole._only(inside)) == np.sum(inside & ~seen)
            seen |= inside
            assert collector.reports() == whole._only(seen) and collector.reports().clock == whole.clock


def test_a_contradicting_batch_changes_nothing_after_a_restart(path):
    first = Device(**SPARSE).push(WAVE[:500])
    Collector(path).add(first)
    collector = Collector(path)
    for batch, cause in [
        (first._only(slice(None), values=first.values[::-1], n=900), "other values"),
        (first._only([-1], times=first.times[-1:] + 1, n=900), "spends epsilon"),
        (Device(**SPARSE | {"start": "2025-05-02"}).push(WAVE), "another step or start"),
        (Device(**SPARSE | {"step": None, "start": None}).push(WAVE), "another step or start"),
        (Device(**SPARSE | {"bounds": (0, 1)}).push(WAVE), "other settings"),
    ]:
        with pytest.raises(ValueError, match=cause):
            collector.add(batch)
        assert collector.reports() == Collector(path).reports() == first


@pytest.mark.parametrize("on_disk", [False, True])
def test_an_add_that_fails_midway_leaves_nothing_and_can_be_repeated(path, on_disk):
    days = pd.Series(WAVE[:48], pd.date_range("2024", periods=48, freq="h"))
    monday, tuesday = (privatize(part, epsilon=1, window=1, bounds=(-1, 1), seed=0) for part in (days[:24], days[24:]))
    collector = Collector(path if on_disk else None)
    collector.add(tuesday)
    with mock.patch.object(store.Store, "update", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        collector.add(monday)
    assert collector.reports() == tuesday and collector.add(monday) == 24
    assert copy.copy(collector).reports().index.equals(days.index)


def test_a_full_disk_is_an_error_and_not_an_acknowledgement(path):
    device, collector = Device(**WATCH), Collector(path)
    first, second = device.push(WAVE[:50]), device.push(WAVE)
    collector.add(first)
    collector._store._database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(OSError, match="full.*has room"):
        collector.add(second)
    assert collector.reports() == first and Collector(path).add(second) == len(second)


@pytest.mark.parametrize("table, column", [("chunks", "records"), ("devices", "outline")])
def test_damage_on_the_disk_is_named_and_not_fitted(path, table, column):
    Collector(path).add(Device(**WATCH).push(WAVE[:500]))
    with closing(sqlite3.connect(path)) as database, database:
        (blob,) = database.execute(f"SELECT {column} FROM {table}").fetchone()
        database.execute(f"UPDATE {table} SET {column} = ?", [blob[:30] + bytes([blob[30] ^ 1]) + blob[31:]])
    with pytest.raises(ValueError, match="is damaged"):
        Collector(path).fit()


def test_a_foreign_or_newer_file_is_refused_and_left_untouched(tmp_path):
    (tmp_path / "table.csv").write_text("time,value\n0,1\n")
    Collector().save(tmp_path / "saved.npz")
    Collector(tmp_path / "newer.db").close()
    for name, script in {"newer.db": "PRAGMA user_version = 2", "other.db": "CREATE TABLE notes (text)"}.items():
        with closing(sqlite3.connect(tmp_path / name)) as database:
            database.executescript(f"PRAGMA journal_mode = WAL; {script}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for file in [*before, tmp_path]:
        with pytest.raises(ValueError, match="upgrade" if file.name == "newer.db" else "not a collector's store"):
            Collector(file)
    assert len(before) == 4 and {file: file.read_bytes() for file in tmp_path.iterdir()} == before
    with pytest.raises(OSError, match="folder exists"):
        Collector(tmp_path / "absent" / "live.db")


def test_a_store_opens_after_a_crash_while_its_log_was_being_copied_in(path, tmp_path):
    with writer(path, 10**6) as process:
        for _ in range(100):
            process.stdout.readline()
        process.kill()
    with open(path, "r+b") as file:  # the first page is copied first, and counts pages that are not there yet
        file.seek(28)
        file.write((10**4).to_bytes(4, "big"))
    assert store.is_store(path)


def test_a_store_and_a_saved_copy_are_not_confused(path, tmp_path):
    device, collector = Device(**WATCH), Collector(path)
    collector.add(device.push(WAVE[:50]), ("wrist", 1))
    with pytest.raises(FileExistsError, match="needs no saving"):
        collector.save(path)
    with pytest.raises(ValueError, match=r"open it with Collector\(path\)"):
        Collector.load(path)
    collector.save(tmp_path / "copy.npz")
    loaded, later = Collector.load(tmp_path / "copy.npz"), device.push(WAVE[:50])
    assert loaded.add(later, ("wrist", 1)) == 50 and loaded.reports(("wrist", 1)).clock == later.clock
    assert copy.copy(collector).add(later, ("wrist", 1.0)) == 50 and len(collector.remove(("wrist", 1))) == 100
    assert Collector(path).devices == []
    collector.close()
    with pytest.raises(ValueError, match="closed"):
        collector.add(later)


def test_a_collector_in_memory_writes_no_file_and_takes_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    collector, batch = Collector(), privatize(pd.Series([0, 1], ["a", "b"]), epsilon=1, window=1, bounds=(0, 1))
    collector.add(batch, frozenset("ab"))
    assert list(collector.reports(frozenset("ab")).index) == ["a", "b"] and not list(tmp_path.iterdir())
    with pytest.raises(TypeError, match="name devices by text"):
        Collector("live.db").add(batch, frozenset("ab"))
    assert [Collector("live.db").add(batch) for _ in range(2)] == [2, 0]


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_cannot_use_its_parents_connection(path):
    collector = Collector(path)

    def child():
        with pytest.raises(RuntimeError, match="before a fork"):
            collector.add(Device(**WATCH).push(0))

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0 and collector.devices == []


@pytest.mark.parametrize(
    "clock, last",
    [({}, "16s"), ({}, 2000), ({"start": None}, "16s"), ({"start": None, "step": None}, 2000)],
)
def test_the_last_stretch_is_fitted_as_if_it_were_all(clock, last):
    whole, collector = Device(**SPARSE | clock).push(WAVE), Collector()
    collector.add(whole)
    labels = pd.RangeIndex(6000) if whole.index is None else whole.index
    inside = whole.times >= 4000
    expected = whole._only(inside, times=whole.times[inside] - 4000, n=2000, index=labels[4000:])
    fit = collector.fit(last=last, **QUICK)
    assert fit.reports == collector.reports(last=last) == expected and fit.index.equals(labels[4000:])
    assert_array_equal(fit.values, reconstruct(expected, **QUICK).values)
    assert collector.reports(last=10**7) == whole


def test_the_last_stretch_reads_nothing_else(path):
    device, collector = Device(**WATCH), Collector(path)
    collector.add(device.push(WAVE))
    device.skip("8 days")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE chunks SET records = x'00'")
    tracemalloc.start()
    collector.add(Reports.from_bytes(device.push(WAVE).to_bytes()))
    recent = collector.reports(last="30s")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(recent) == 3750 and recent.index[-1] == pd.Timestamp("2025-05-09 10:01:35.992") and peak < 2e6


@pytest.mark.parametrize("clock", [{}, {"start": None, "step": None}])
def test_a_fleets_last_stretch_is_one_stretch_of_time(clock):
    collector = Collector()
    for seed, steps in enumerate([6000, 5530, 3000]):
        collector.add(Device(**WATCH | clock | {"seed": seed}).push(WAVE[:steps]), seed)
    with pytest.warns(UserWarning, match="device 2 is left out, as it has no reports within last=2000"):
        fit = collector.fit(last=2000, **QUICK)
    assert [len(reports) for reports in fit.devices] == [2000, 1530]
    assert_allclose(fit.values, WAVE[4000:], atol=0.3)


def test_devices_with_clocks_pool_with_those_that_have_a_time_index():
    early = Device(**WATCH).push(WAVE[:3000])
    stamps = pd.date_range("2025-05-01 10:00:16.4", periods=2000, freq="8ms")
    late = privatize(pd.Series(WAVE[2050:4050], stamps), epsilon=5, window=5, bounds=(-1, 1), seed=1)
    collector = Collector()
    collector.add(early, "early")
    collector.add(late, "late")
    assert_allclose(pool([early, late], **QUICK).values, WAVE[:4050], atol=0.3)
    assert [len(reports) for reports in collector.fit(last="10s", **QUICK).devices] == [200, 1250]
    assert collector.add(replace(early), "early") == 0


def test_a_bad_last_is_named():
    device, collector = Device(epsilon=5, window=5, bounds=(-1, 1), seed=0), Collector()
    with pytest.raises(ValueError, match="nothing has arrived"):
        collector.fit(last=10)
    collector.add(device.push(WAVE))
    collector.add(device.push([None] * 50))
    for last, cause in [("30s", "no clock"), ("soon", "positive duration"), (0, "whole number"), (50, "no reports")]:
        with pytest.raises(ValueError, match=cause):
            collector.fit(last=last)
