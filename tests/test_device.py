"""Properties of the device that span its notebooks: the budget, streaming and the reports file."""

import json
import pickle
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpr_nb import Collector, Device, Reports, privatize
from cpr_nb.device.mechanisms import MECHANISMS
from cpr_nb.device.privacy import largest_window_spend
from cpr_nb.device.reports import read_file, write_file
from cpr_nb.timeaxis.timegrid import encode_index

seeded = settings(derandomize=True, deadline=None, database=None)
devices = st.fixed_dictionaries(
    {
        "epsilon": st.floats(1e-4, 1e3),
        "window": st.integers(1, 200),
        "bounds": st.just((-1, 1)),
        "mechanism": st.sampled_from(list(MECHANISMS)),
        "schedule": st.sampled_from(["dense", "sparse"]),
        "seed": st.integers(0, 2**64),
    }
)


@seeded
@given(devices, st.integers(1, 5000))
def test_no_window_overspends_and_times_ignore_values(device, n):
    reports = privatize(np.random.default_rng(n).normal(size=n), **device)
    spent = largest_window_spend(reports.times, reports.epsilon_per_report, device["window"])
    assert spent <= device["epsilon"] * (1 + 1e-12)
    assert_array_equal(reports.times, privatize(np.full(n, np.inf), **device).times)


@seeded
@given(devices, st.lists(st.integers(0, 3000), max_size=6))
def test_any_chunks_and_restarts_give_the_same_reports(tmp_path_factory, device, cuts):
    values, state = np.sin(np.arange(3000)), tmp_path_factory.mktemp("device") / "state.json"
    values[::7] = np.nan
    Device(**device).save(state)
    collector = Collector()
    for chunk in np.split(values, sorted(cuts)):
        batch = Device.load(state).push(chunk)
        assert (collector.add(batch), collector.add(batch)) == (len(batch), 0)
    assert collector.reports() == privatize(values, **device)


@seeded
@given(devices, st.integers(1, 5000), st.integers(1, 12))
def test_channels_share_one_budget_and_are_drawn_without_regard_to_values(device, n, count):
    values = np.random.default_rng(n).normal(size=(n, count))
    reports, other = privatize(values, **device), privatize(np.full((n, count), np.inf), **device)
    spent = largest_window_spend(reports.times, reports.epsilon_per_report, device["window"])
    assert spent <= device["epsilon"] * (1 + 1e-12)
    assert_array_equal([reports.times, reports.channels], [other.times, other.channels])
    drawn = np.zeros(n)
    drawn[reports.times] = values[reports.times, reports.channels]
    assert_array_equal(reports.values, privatize(drawn, **device).values)  # a report knows of one reading alone
    dead = privatize(np.c_[values[:, :1], np.full((n, count - 1), np.nan)], **device)
    assert_array_equal(dead.times, reports.times[reports.channels == 0])


def test_channels_are_drawn_evenly_and_securely_and_keep_their_own_bounds():
    settings = dict(epsilon=1e3, window=1, bounds=[(0, 10), (0, 4), (-6, 2)])
    reports = privatize(np.full((6000, 3), 1.0), seed=0, **settings)
    assert np.all(abs(np.bincount(reports.channels * 6 + reports.times % 6) - 333) < 60)
    np.testing.assert_allclose([np.median(part.values) for part in reports.split()], [0.1, 0.25, 0.875], atol=0.01)
    first, second = (privatize(np.ones((200, 3)), **settings).channels for _ in range(2))
    assert not np.array_equal(first, second)


@settings(seeded, max_examples=30)
@given(devices, st.lists(st.integers(0, 300), max_size=6), st.booleans())
def test_any_chunks_and_restarts_give_the_same_channels(tmp_path_factory, device, cuts, named):
    values, state = np.sin(np.arange(900)).reshape(300, 3), tmp_path_factory.mktemp("device") / "state.json"
    values[::7, 1] = np.nan
    table = (lambda rows: pd.DataFrame(rows, columns=["x", 2, ("hip", "z")])) if named else np.asarray
    Device(**device).save(state)
    batches = [Device.load(state).push(table(chunk)) for chunk in np.split(values, sorted(cuts))]
    whole = privatize(table(values), **device)
    for field in ("times", "values", "channels"):
        assert_array_equal(np.concatenate([getattr(batch, field) for batch in batches]), getattr(whole, field))
    whole.save(state.with_name("whole.cpr"))
    assert Reports.load(state.with_name("whole.cpr")) == whole and batches[-1].columns == whole.columns


def test_a_device_keeps_its_channels():
    settings = dict(epsilon=5, window=5, bounds=(0, 1), seed=0)
    plain, pose = Device(**settings), Device(**settings)
    plain.push(0.5)
    pose.push(pd.DataFrame({"x": [0.5], "y": [0.5]}))
    for device, bad, cause in [
        (plain, np.ones((4, 2)), "began with one channel"),
        (pose, np.ones((4, 3)), "has 2 channels, not 3"),
        (pose, 0.5, "has 2 channels, not 1"),
        (pose, {"x": 1, "z": 1}, "'z' has no bounds"),
    ]:
        with pytest.raises(ValueError, match=cause):
            device.push(bad)
        assert device.step == 1
    assert (len(pose.push(None)), len(pose.push([0.1, 0.2])), pose.step) == (0, 1, 3)


def test_a_device_does_not_grow():
    device, sizes = Device(epsilon=1, window=5, bounds=(0, 1), schedule="sparse", seed=0), []
    for _ in range(200):
        device.push(np.zeros(5000))
        sizes.append(len(pickle.dumps(device)))
    assert max(sizes) < 12_000


def test_privatize_loads_numpy_only():
    code = (
        "import sysconfig; sysconfig.get_config_vars();"  # a standard module, which the list of those lacks
        "import sys, numpy.random; before = set(sys.modules); import cpr_nb;"
        "cpr_nb.privatize([1, 2], epsilon=1, window=2, bounds=(0, 3), schedule='sparse');"
        "cpr_nb.privatize([[1, 2]], epsilon=1, window=2, bounds=(0, 3));"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names - {'numpy'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["cpr_nb"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("reports") / "good.cpr"
    privatize(np.arange(20), epsilon=3, window=2, bounds=(0, 20), seed=987654321).save(path)
    return path


def test_the_seed_is_not_stored(saved):
    assert b"987654321" not in saved.read_bytes() + pickle.dumps(Reports.load(saved))
    assert "seed" not in json.dumps(read_file(saved)[0])


@seeded
@given(st.data())
def test_a_changed_file_is_refused(saved, data):
    good = saved.read_bytes()
    start = data.draw(st.integers(0, len(good)))
    changed = good[:start] + data.draw(st.binary(max_size=9)) + good[start + data.draw(st.integers(0, 600)) :]
    path = saved.with_name("changed.cpr")
    path.write_bytes(changed)
    if changed != good:
        with pytest.raises(ValueError, match="changed.cpr"):
            Reports.load(path)


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
)


@settings(seeded, max_examples=300)
@given(st.data(), anything)
def test_any_header_gives_valid_reports_or_a_value_error(saved, data, value):
    header, times, values = read_file(saved)
    header[data.draw(st.sampled_from([*header, "index"]))] = value
    write_file(path := saved.with_name("header.cpr"), header, times, values)
    with suppress(ValueError):
        reports = Reports.load(path)
        assert largest_window_spend(times, reports.epsilon_per_report, reports.window) <= reports.epsilon * (1 + 1e-9)


@settings(seeded, max_examples=150)
@given(st.sampled_from(["bounds", "columns"]), anything)
def test_any_channel_header_gives_valid_reports_or_a_value_error(saved, key, value):
    header, times, values = read_file(saved)
    header |= {"bounds": [[0, 1], [0, 2]], key: value}
    write_file(path := saved.with_name("header.cpr"), header, times, values, times % 2)
    with suppress(ValueError):
        assert sum(map(len, Reports.load(path).split())) == len(times)


def test_one_channel_is_written_as_version_1(saved):
    assert saved.read_bytes()[8] == 1 and "columns" not in read_file(saved)[0]


def test_false_claims_are_refused_without_allocating(saved):
    header, times, values = read_file(saved)
    clock = encode_index(pd.date_range("2024", periods=20, freq="s"))
    write_file(long := saved.with_name("long.cpr"), {**header, "n": 10**8, "index": clock}, times, values)
    good = saved.read_bytes()
    (full := saved.with_name("full.cpr")).write_bytes(good[:16] + (10**8).to_bytes(8, "little") + good[24:])
    tracemalloc.start()
    for path, cause in ((long, "past the limit"), (full, "claims")):
        with pytest.raises(ValueError, match=cause):
            Reports.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000
