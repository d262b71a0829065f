"""A device with a clock, and its batches as bytes."""

import json
import pickle
import struct
import subprocess
import sys
import tracemalloc
import zlib
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpr_nb import BudgetError, Collector, Device, Fit, Ledger, Reports, privatize, reconstruct
from cpr_nb.device.mechanisms import MECHANISMS
from cpr_nb.device.privacy import largest_window_spend

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
START = datetime(2025, 5, 1, 10)
BUDGET = dict(epsilon=5, window="80ms", bounds=(-1, 1), schedule="sparse", seed=0)
WATCH = BUDGET | dict(step="8ms", start=START)
WAVE = np.sin(2 * np.pi * np.arange(4000) / 100)


def test_a_device_with_a_clock_sends_what_a_dated_series_does(tmp_path):
    series = pd.Series(WAVE, pd.date_range(START, periods=4000, freq="8ms"))
    batch, whole = Device(**WATCH).push(WAVE), privatize(series, **BUDGET)
    assert batch == whole and batch.window == 10 and batch.index.equals(series.index)
    batch.save(tmp_path / "batch.cpr")
    reconstruct(batch, period="800ms", drift=False).save(tmp_path / "fit.npz")
    fit = Fit.load(tmp_path / "fit.npz")
    assert fit.duration == "0.8 s" and fit.values.index.equals(series.index)
    for again in (Reports.load(tmp_path / "batch.cpr"), pickle.loads(pickle.dumps(batch)), fit.reports):
        assert again == batch and again.clock == batch.clock


@seeded
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), min_size=1, max_size=8))
def test_after_any_outages_steps_stay_on_the_clock_and_no_window_is_overspent(tmp_path_factory, plan):
    state = tmp_path_factory.mktemp("device") / "state.json"
    Device(**WATCH).save(state)
    collector, readings = Collector(), []
    for off, on in plan:
        readings += [None] * off
        moment = START + len(readings) * timedelta(milliseconds=8) + timedelta(milliseconds=3)
        collector.add(Device.load(state).push(WAVE[:on], at=moment))
        readings += list(WAVE[:on])
    reports = collector.reports()
    assert reports == Device(**WATCH).push(readings)
    assert largest_window_spend(reports.times, reports.epsilon_per_report, 10) <= 5


def test_a_refused_time_changes_nothing():
    device = Device(**WATCH)
    device.skip("1s")
    for at, cause in [(START, "125 steps before"), ("2025-05-01 11:00Z", "time zone"), ("2026-01-01", "at most")]:
        with pytest.raises(ValueError, match=cause):
            device.push(WAVE, at=at)
        assert device.step == 125
    for clock in ({"start": None}, {"start": None, "step": None, "window": 5}):
        with pytest.raises(ValueError, match="made with step and start"):
            Device(**WATCH | clock).push(0, at=START)
    with pytest.raises(TypeError, match="give the device a step"):
        Device(**BUDGET)


def test_a_ledger_counts_a_device_in_real_time():
    ledger = Ledger(12, "1s")
    Device(epsilon=1, window="250ms", bounds=(0, 1), step="10ms", ledger=ledger)
    privatize(
        pd.Series(0.5, pd.date_range(START, periods=9, freq="s")), epsilon=2, window=1, bounds=(0, 1), ledger=ledger
    )
    assert ledger.spent == 4 + 2
    with pytest.raises(BudgetError, match="epsilon=25 per 1 s"):
        Device(epsilon=1, window=5, bounds=(0, 1), step="8ms", ledger=ledger)


def test_a_late_batch_costs_no_more_than_an_early_one(tmp_path):
    device = Device(**WATCH | {"schedule": "dense", "bounds": [(-1, 1)] * 2})
    early = device.push(np.zeros((35, 2))).to_bytes()
    device.skip("1D")
    tracemalloc.start()
    batch = device.push(np.zeros((35, 2)))
    late = Reports.from_bytes(batch.to_bytes())
    late.save(tmp_path / "late.cpr")
    assert Reports.load(tmp_path / "late.cpr").split() == pickle.loads(pickle.dumps(batch)).split()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(late.to_bytes()) == len(early) and peak < 500_000


def test_a_clock_and_bytes_need_numpy_alone(tmp_path):
    code = """
import sys; sys.modules["pandas"] = None
import cpr_nb
clock = dict(step="8ms", start="2025-05-01 10:00+02:00")
cpr_nb.Device(epsilon=1, window="1s", bounds=(0, 1), ledger=cpr_nb.Ledger(1), **clock).save(sys.argv[1])
batch = cpr_nb.Device.load(sys.argv[1]).push([0, 1], at="2025-05-01 08:01Z")
print(cpr_nb.Reports.from_bytes(batch.to_bytes()).to_bytes().hex())
"""
    packet = subprocess.check_output([sys.executable, "-c", code, tmp_path / "state.json"], text=True)
    batch = Reports.from_bytes(bytes.fromhex(packet))
    assert batch.window == 125 and str(batch.index[batch.times[0]]) == "2025-05-01 10:01:00+02:00"
    assert json.loads((tmp_path / "state.json").read_text())["format"] == "cpr_nb device 3"


@settings(seeded, max_examples=150)
@given(
    st.sampled_from(list(MECHANISMS)),
    st.sampled_from(["dense", "sparse"]),
    st.floats(1e-4, 1e3),
    st.integers(1, 1000),
    st.integers(0, 3000),
    st.sampled_from([(), (3,)]),
)
def test_bytes_are_exact_and_compact(mechanism, schedule, epsilon, window, n, channels):
    device = Device(epsilon=epsilon, window=window, bounds=(-1, 1), mechanism=mechanism, schedule=schedule, seed=n)
    batch = device.push(np.random.default_rng(n).normal(size=(n, *channels)))
    again = Reports.from_bytes(bytearray(batch.to_bytes()))
    assert again == batch and again.values.tobytes() == batch.values.tobytes() and again.index is None
    assert len(batch.to_bytes()) <= 150 + 6 * len(batch)


def test_bytes_keep_all_that_a_file_does():
    hours = pd.date_range("2024-03-30", periods=48, freq="h", tz="Europe/Paris")
    table = privatize(pd.DataFrame({"x": 0.5, "Höhe": 0.1}, hours), epsilon=1, window=2, bounds=(0, 1))
    of_a_study = Reports.load(Path(__file__).with_name("formats") / "study_reports_id.cpr")
    for reports in (table, table.split()[1], of_a_study):
        again = Reports.from_bytes(reports.to_bytes())
        assert again == reports and again.index.equals(reports.index) and again.release_id == reports.release_id
    assert b"patient" not in replace(table, index=pd.Index([f"patient {k}" for k in range(48)])).to_bytes()


def test_a_saved_collector_keeps_the_id_of_a_release(tmp_path):
    collector = Collector(tmp_path / "live.db")
    collector.add(replace(Device(**WATCH).push(WAVE), release_id="ab" * 16))
    Collector(tmp_path / "live.db").save(tmp_path / "fleet.npz")
    assert Collector.load(tmp_path / "fleet.npz").reports().release_id == "ab" * 16


def resealed(content):
    return content + zlib.crc32(content).to_bytes(4, "little")


PACKET = Device(**WATCH | {"start": "2025-05-01 10:00Z"}).push(WAVE[:200]).to_bytes()


@settings(seeded, max_examples=600)
@given(st.integers(0, len(PACKET) - 5), st.binary(min_size=1, max_size=8))
def test_any_content_under_a_good_checksum_gives_valid_reports_or_a_value_error(place, noise):
    content = PACKET[:place] + noise + PACKET[place + len(noise) : -4]
    with suppress(ValueError):
        batch = Reports.from_bytes(resealed(content))
        assert largest_window_spend(batch.times, batch.epsilon_per_report, batch.window) <= batch.epsilon * (1 + 1e-9)
        assert_array_equal(Reports.from_bytes(batch.to_bytes()).values, batch.values)


def test_false_claims_and_foreign_bytes_are_refused_without_allocating():
    huge = struct.pack("<3I", 10**8, 10, 10**8)
    tracemalloc.start()
    for packet, cause in [
        (resealed(PACKET[:8] + huge + PACKET[20:-4]), "claim 100,000,000 reports"),
        (resealed(PACKET[:6] + b"\0\0" + huge + PACKET[20:-4]), "impossible"),
        (resealed(PACKET[:3] + b"\x02" + PACKET[4:-4]), "version 2; upgrade"),
        (resealed(PACKET), "claim"),
        (PACKET + PACKET, "checksum"),
        (b"time,value\n", "not made by Reports.to_bytes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Reports.from_bytes(packet)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000
    with pytest.raises(TypeError, match="not a str"):
        Reports.from_bytes(PACKET.hex())
