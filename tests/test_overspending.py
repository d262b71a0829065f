"""Ways in which a device could spend or show more than it says: threads, copies, failed saves, pickles, releases."""

import copy
import errno
import os
import pickle
import stat
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import cpr_nb
from cpr_nb import Device, Reports, privatize
from cpr_nb.core.atomic import atomic_write
from cpr_nb.device.privacy import largest_window_spend

SPARSE = dict(epsilon=4, window=10, bounds=(0, 1), schedule="sparse", seed=0)
COPIES = {"copy": copy.copy, "deepcopy": copy.deepcopy, "pickle": lambda thing: pickle.loads(pickle.dumps(thing))}
each_copy = pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, permissions and folders that can be flushed")


def in_threads(function, count):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as threads:
            return list(threads.map(function, range(count)))
    finally:
        sys.setswitchinterval(interval)


def run(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, timeout=60)


def test_threads_take_turns():
    device = Device(**SPARSE)
    batches = in_threads(lambda _: device.push(np.zeros(7)), 2000)
    times = np.sort(np.concatenate([batch.times for batch in batches]))
    assert times.tolist() == privatize(np.zeros(14_000), **SPARSE).times.tolist()
    assert largest_window_spend(times, batches[0].epsilon_per_report, 10) <= 4


@each_copy
def test_a_copy_names_its_cost_and_leaves_the_original_alone(duplicate):
    device = Device(**SPARSE)
    with pytest.warns(UserWarning, match="10 steps spend epsilon=8 in place of 4"):
        second = duplicate(device)
    assert second.push(np.zeros(50)) == device.push(np.zeros(50)) == privatize(np.zeros(50), **SPARSE)


@posix
def test_a_fork_names_its_cost_and_cannot_use_an_unsaved_ledger():
    done = run(f"""
import os, cpr_nb
device, ledger = cpr_nb.Device(**{SPARSE}), cpr_nb.Ledger(9)
if os.fork():
    os.wait()
    device.push(0)
else:
    device.push(0), device.push(0), ledger.spend(1, 1)
""")
    assert done.returncode == 0 and done.stderr.count("epsilon=8 in place of 4") == 1
    assert "save it to a file before forking" in done.stderr


def test_of_devices_that_share_a_file_one_goes_on(tmp_path):
    Device(**SPARSE).save(tmp_path / "state")
    devices = [Device.load(tmp_path / "state") for _ in range(4)]

    def push(i):
        with suppress(RuntimeError):
            return devices[i].push(np.zeros(100_000)).n

    assert in_threads(push, 4).count(100_000) == 1


@pytest.mark.parametrize("failing_sync", [0, pytest.param(1, marks=posix)], ids=["file", "folder"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), OSError("full")], ids=str)
def test_a_failed_save_changes_nothing_and_names_the_file(tmp_path, failing_sync, error):
    def full_disk():
        return mock.patch("os.fsync", side_effect=[None] * failing_sync + [error])

    device, twin, values = Device(**SPARSE), Device(**SPARSE), np.linspace(0, 1, 20_000)
    for method, argument in (("save", tmp_path / "state.json"), ("push", values), ("skip", 20_000)):
        with full_disk(), pytest.raises(OSError, match="state.json"):
            getattr(device, method)(argument)
        assert device.step == twin.step
        assert getattr(device, method)(argument) == (None if method == "save" else getattr(twin, method)(argument))
    assert Device.load(tmp_path / "state.json").push(values) == twin.push(values)


@posix
def test_the_folder_is_flushed_after_the_rename(tmp_path):
    seen = []

    def record(descriptor):
        seen.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), (tmp_path / "new").exists()))
        if seen[-1][0]:
            raise OSError(errno.EINVAL, "this file system cannot flush a folder")

    with mock.patch("os.fsync", record), atomic_write(tmp_path / "new"):
        pass
    assert seen == [(False, False), (True, True)]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o755])
def test_a_replaced_file_keeps_its_permissions_but_a_state_is_private(tmp_path, mode):
    for name in ("reports", "state"):
        (tmp_path / name).touch()
        (tmp_path / name).chmod(mode)
    privatize([0], **SPARSE).save(tmp_path / "reports")
    Device(**SPARSE).save(tmp_path / "state")
    assert stat.S_IMODE((tmp_path / "reports").stat().st_mode) == mode
    assert not (tmp_path / "state").stat().st_mode & 0o066


@each_copy
@pytest.mark.parametrize(
    "labels",
    [["ann", "bob", "cy"], [71.5, 80.25, 64.0], pd.MultiIndex.from_arrays([[1, 2, 3], ["a", "b", "c"]])],
    ids=["text", "readings", "levels"],
)
def test_labels_stay_on_the_device(duplicate, labels):
    reports = privatize(pd.Series([0.1, 0.5, 0.9], labels), **SPARSE)
    assert list(reports.index) == list(labels)
    assert duplicate(reports) == reports and duplicate(reports).index is None
    assert len(pickle.dumps(reports)) <= len(pickle.dumps(replace(reports, index=None))) + 40


@each_copy
@pytest.mark.parametrize(
    "clock",
    [
        pd.RangeIndex(60),
        pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Paris", name="time"),
        pd.period_range("2020-01", periods=60, freq="M"),
        pd.timedelta_range(0, periods=60, freq="10ms"),
    ],
    ids=lambda clock: type(clock).__name__,
)
def test_a_clock_travels_once_for_a_fleet(duplicate, clock):
    reports = privatize(pd.Series(0.5, clock), **SPARSE)
    pd.testing.assert_index_equal(duplicate(reports).index, clock)
    first, second = COPIES["pickle"]([reports, replace(reports, name="second")])
    assert first.index is second.index


def test_reports_are_no_view_of_the_readings():
    table = np.column_stack([np.arange(5.0), np.full(5, 0.25)])
    reports = privatize(pd.Series(table[:, 1], pd.Index(table[:, 0], copy=False)), **SPARSE)
    assert not np.may_share_memory(reports.index.to_numpy(), table)
    table.flags.writeable = False
    assert Reports(np.arange(5), table[:, 1], 5, 1, 1, (0, 1), 1).values.base is None


def test_a_refused_or_failed_release_spends_nothing():
    ledger, settings = cpr_nb.Ledger(0.3), dict(window=10, bounds=(0, 1))
    privatize([0.5], epsilon=0.1, ledger=ledger, **settings)
    with pytest.raises(cpr_nb.BudgetError, match="spent 0.1 of its 0.3"):
        Device(epsilon=0.25, ledger=ledger, **settings)
    with pytest.raises(cpr_nb.BudgetError, match="cost epsilon=0.4 per 10 steps"):
        ledger.spend(0.1, window=3)
    with pytest.raises(ValueError, match="missing"):
        privatize([None], epsilon=0.1, ledger=ledger, **settings)
    with pytest.raises(TypeError, match="Ledger.load"):
        privatize([0.5], epsilon=0.1, ledger="ledger.json", **settings)
    device = Device(epsilon=0.2, ledger=ledger, **settings)
    assert len(device.push([0.5] * 30)) + len(device.push([0.5] * 30)) == 60
    assert ledger.releases == ((0.1, 10), (0.2, 10)) and ledger.remaining == 0


def test_a_copy_of_a_device_is_charged_again():
    ledger = cpr_nb.Ledger(9)
    device = Device(**SPARSE, ledger=ledger)
    with pytest.warns(UserWarning, match="second copy"):
        second, third = copy.deepcopy(device), copy.copy(device)
    second.push(0), second.push(0)
    with pytest.raises(cpr_nb.BudgetError):
        third.push(0)
    assert (ledger.spent, third.step) == (8, 0)
    with pytest.raises(TypeError, match="save it to a file"):
        pickle.dumps(device)


@pytest.mark.parametrize("saved", [False, True])
def test_racing_releases_stop_at_the_ceiling(tmp_path, saved):
    ceiling = 30 if saved else 500
    ledger = cpr_nb.Ledger(ceiling)
    if saved:
        ledger.save(tmp_path / "ledger")

    def release(_):
        with suppress(cpr_nb.BudgetError):
            (COPIES["pickle"](ledger) if saved else ledger).spend(1, 5)
            return True

    assert in_threads(release, 2 * ceiling).count(True) == ledger.spent == ceiling


def test_a_ledger_outlives_its_process_and_is_never_reset(tmp_path):
    ledger, path = cpr_nb.Ledger(5, window=10), tmp_path / "ledger.json"
    ledger.save(path)
    assert run("import sys, cpr_nb; cpr_nb.Ledger.load(sys.argv[1]).spend(2, 5)", str(path)).returncode == 0
    with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "full")), pytest.raises(OSError, match="ledger.json"):
        privatize([0], epsilon=1, window=10, bounds=(0, 1), ledger=ledger)
    with pytest.raises(FileExistsError, match="Ledger.load"):
        cpr_nb.Ledger(5).save(path)
    assert ledger.spent == 4
    for damaged in ("", "[]", path.read_text().replace("ger 1", "ger 99"), path.read_text().replace("2.0", "-2")):
        path.write_text(damaged)
        with pytest.raises(ValueError, match="ledger.json is not a ledger"):
            ledger.spend(1, 10)


@pytest.mark.parametrize("failing_sync", [0, pytest.param(1, marks=posix)], ids=["file", "folder"])
def test_a_failed_first_save_leaves_no_ledger(tmp_path, failing_sync):
    ledger, path = cpr_nb.Ledger(5), tmp_path / "ledger.json"
    full_disk = mock.patch("os.fsync", side_effect=[None] * failing_sync + [OSError(errno.ENOSPC, "full")])
    with full_disk, pytest.raises(OSError, match="ledger.json"):
        ledger.save(path)
    assert not path.exists()
    ledger.save(path)
    assert cpr_nb.Ledger.load(path).remaining == 5


def test_a_new_ledger_is_saved_under_the_lock_of_windows(tmp_path, monkeypatch):
    msvcrt = types.SimpleNamespace(locking=lambda *_: None, LK_NBLCK=2, LK_UNLCK=0)
    monkeypatch.setattr("cpr_nb.core.atomic.sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr("cpr_nb.core.atomic.msvcrt", msvcrt, raising=False)
    ledger = cpr_nb.Ledger(5)
    ledger.save(tmp_path / "ledger.json")
    ledger.spend(2, 1)
    assert cpr_nb.Ledger.load(tmp_path / "ledger.json").spent == 2


@pytest.mark.parametrize(
    "kept, use",
    [
        (lambda: cpr_nb.Ledger(1), lambda path: cpr_nb.Ledger.load(path).spend(1, 1)),
        (lambda: Device(**SPARSE), lambda path: Device.load(path).push(0)),
    ],
    ids=["ledger", "device"],
)
def test_a_second_hard_link_does_not_double_the_budget(tmp_path, kept, use):
    first, second = tmp_path / "first", tmp_path / "second"
    kept().save(first)
    second.hardlink_to(first)
    for path in (first, second):
        with pytest.raises(ValueError, match="2 hard links"):
            use(path)
    second.unlink()
    use(first)


def test_a_fit_keeps_its_labels_at_home():
    reports = privatize(pd.Series(np.arange(90) % 9 / 9, [f"patient {i}" for i in range(90)]), **SPARSE)
    fit, _ = cpr_nb.reconstruct_many([reports, reports], workers=2, period=9, drift=False)
    assert fit.values.index.equals(reports.index) and fit.components and fit.phase is not None
    assert b"patient" not in pickle.dumps(fit)
    assert COPIES["pickle"](fit).values.tolist() == fit.values.tolist()
