"""Files written by a release open in every later one. The samples in formats/ are never rewritten."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from cpr_nb import Collector, Device, Fit, Ledger, Reports, Study, Summary, pool, reconstruct

SAMPLES = Path(__file__).with_name("formats")


def test_reports_version_1():
    reports = Reports.load(SAMPLES / "reports_v1.cpr")
    values = [0.23219372379446512, 0.37821574889419846, 0.44762566586255775, 0.8028953515517419]
    assert reports == Reports([1, 4, 7, 10], values, 12, 2, 3, (-5, 20), 2, "square_wave", "sparse", name="Température")
    assert reports.index.equals(pd.date_range("2024-03-30 20:00", periods=12, freq="h", tz="Europe/Paris", unit="us"))


def test_device_state_version_1(tmp_path):
    batch = Device.load(shutil.copy(SAMPLES / "device_v1.json", tmp_path)).push(0.5)
    assert (batch.times.tolist(), batch.epsilon_per_report, batch.bounds) == ([3], 2, (0, 1))


def test_ledger_version_1(tmp_path):
    ledger = Ledger.load(shutil.copy(SAMPLES / "ledger_v1.json", tmp_path))
    assert (ledger.epsilon, ledger.window, ledger.releases, ledger.spent) == (3, 48, ((1, 48), (0.5, 24)), 2)


def test_ledger_version_2(tmp_path):
    ledger = Ledger.load(shutil.copy(SAMPLES / "ledger_v2.json", tmp_path))
    assert (ledger.epsilon, ledger.window, ledger.releases, ledger.spent) == (4, 24, ((1, 24), (0.5, 720)), 2)
    ledger.spend(0.5, 480)  # in its stated step, a minute
    assert repr(ledger) == "<Ledger: spent 3.5 of epsilon=4 per 1 day>"


def test_collector_version_1():
    collector = Collector.load(SAMPLES / "collector_v1.npz")
    assert collector.devices == ["Küche", ("floor", 2)]
    assert collector.reports("Küche") == Reports.load(SAMPLES / "reports_v1.cpr")
    assert collector.reports("Küche").index.equals(Reports.load(SAMPLES / "reports_v1.cpr").index)
    assert collector.reports(("floor", 2)) == Reports([0, 2], [0.25, 0.5], 3, 1, 1, (0, 1), 1, "laplace")


def test_summary_version_1():
    summary = Summary.load(SAMPLES / "summary_v1.cps")
    assert (summary.n, summary.epsilon, summary.window, summary.bounds) == (2400, 2, 6, (-5, 20))
    assert (summary.period, summary.period_range, summary.drift, summary.name) == (24, (4, 30), False, "Température")
    assert summary.index.equals(pd.date_range("2024-03-30 20:00", periods=2400, freq="h", tz="Europe/Paris", unit="us"))
    np.testing.assert_allclose(summary.cycle.sums[:3], [0.07738749, 0.00394527, 0.12585861], atol=1e-8)
    np.testing.assert_allclose(reconstruct(summary).template, 10 + 5 * np.sin(np.arange(24) * np.pi / 12), atol=2)


def test_summary_version_2():
    summary = Summary.load(SAMPLES / "summary_v2.cps")
    assert (summary.period, summary.nested, summary.assumed) == (168, (24,), False)
    assert abs(summary.cycle.present - 0.5) < 0.01 and abs(summary.cycle.gaps[1] - 0.45) < 0.02
    np.testing.assert_allclose(reconstruct(summary).template[:12], 10 + 5 * np.sin(np.arange(12) * np.pi / 12), atol=1)


def test_reports_version_2():
    reports = Reports.load(SAMPLES / "reports_v2.cpr")
    values = [0.037069947049192864, 0.16095328724222896, 0.36201855571719943, 0.5098986688289834]
    bounds = {"x": (0, 5), "Höhe": (-1, 1)}
    assert reports == Reports([0, 1, 2, 3], values, 4, 2, 2, bounds, 1, channels=[0, 0, 0, 1])
    assert reports.index.equals(pd.date_range("2024-03-30", periods=4, freq="h", tz="Europe/Paris", unit="us"))


def test_device_state_version_2(tmp_path):
    batch = Device.load(shutil.copy(SAMPLES / "device_v2.json", tmp_path)).push([[3, 1], [4, 0.2]])
    whole = Reports.load(SAMPLES / "reports_v2.cpr")
    assert (batch.columns, batch.bounds) == (whole.columns, whole.bounds)
    np.testing.assert_allclose([batch.channels, batch.values], [whole.channels[2:], whole.values[2:]])


def test_a_device_with_a_clock_its_packet_its_file_and_its_store(tmp_path):
    packet = Reports.from_bytes((SAMPLES / "packet_v1.bin").read_bytes())
    store = Collector(shutil.copy(SAMPLES / "store_v1.db", tmp_path))
    assert store.devices == [("Küche", 2)]
    values = [0.38334370900226483, 0.7916407274943378, 0.5228165416044301, 0.2363421859043615]
    stamps = pd.date_range("2025-05-01 10:00", periods=12, freq="8ms", tz="Europe/Paris", unit="us")
    for reports in (packet, Reports.load(SAMPLES / "reports_clock.cpr"), store.reports(("Küche", 2))):
        assert reports == Reports([2, 5, 8, 11], values, 12, 2, 3, (-5, 20), 2, "square_wave", "sparse")
        assert reports.index.equals(stamps)
    later = Device.load(shutil.copy(SAMPLES / "device_v3.json", tmp_path)).push([0] * 12, at="2025-05-01 08:00:01Z")
    assert later.n == 137 and store.add(later, ("Küche", 2)) == len(later) > 0


def test_fit_version_1():
    fit = Fit.load(SAMPLES / "fit_v1.npz")
    assert (fit.period, fit.clock, fit.reports.name, len(fit.reports)) == (24, "local", "Température", 288)
    for table in (fit.to_frame(), fit.forecast("2D")):
        np.testing.assert_allclose(table["value"], 15 * table.index.hour.isin(range(8, 17)), atol=1)
        assert (table["high"] - table["low"]).between(1e-3, 3).all()


def test_fit_of_channels_version_1():
    fit, angles = Fit.load(SAMPLES / "fit_channels_v1.npz"), np.arange(6) * np.pi / 3
    assert (fit.period, list(fit.values), fit.reports.bounds) == (6, ["x", "Höhe"], ((0, 10), (-1, 1)))
    np.testing.assert_allclose(fit.forecast(6)["value"], np.c_[5 + 3 * np.sin(angles), np.cos(angles) / 2], atol=0.1)


def test_study_version_1():
    study = Study.load(SAMPLES / "study_v1.json")
    assert (study.n, study.window, study.period, study.bounds) == (672, 25, 24, (-5, 20))
    assert (study.way, study.harmonics, study.how) == ("summary", 2, "mean") and "Any 1 day" in study.summary()
    readings = 10 + 5 * np.sin(np.arange(study.n) * np.pi / 12)
    fit = pool([Summary.load(SAMPLES / "study_summary_v1.cps"), study.release(readings, seed=1)])
    assert len(fit.releases) == 2 and fit.index[0] == pd.Timestamp("2024-11-04")
    np.testing.assert_allclose(fit.values, readings, atol=1.5)


def test_reports_of_a_study_version_1():
    reports = Reports.load(SAMPLES / "study_reports_v1.cpr")
    assert (reports.n, reports.window, reports.schedule, len(reports)) == (48, 48, "sparse", 1)
    assert reports.index.equals(pd.date_range("2024-11-04", periods=48, freq="h", unit="us"))
    assert pool([reports]).period_range == (24, 24)


def test_reports_of_a_study_with_an_id():
    old, new, copy = (Reports.load(SAMPLES / f"study_reports_{name}.cpr") for name in ("v1", "id", "id"))
    assert old.release_id is None and new.release_id == "06deb0e4d32aff34d4cfa5e77b6dc8b3"
    assert len(pool([old, new, copy]).releases) == 2


def test_a_study_of_version_1_keeps_its_name_and_its_seeded_release():
    study = Study.load(SAMPLES / "study_v1.json")
    readings = pd.Series(np.arange(3000) % 144 / 10, pd.date_range("2024-11-04", periods=3000, freq="10min"))
    assert "24bf4687" in study.summary()
    assert study.release(readings, seed=7).to_bytes() == (SAMPLES / "study_summary_seeded.cps").read_bytes()


def test_study_version_2_and_summary_version_3():
    study = Study.load(SAMPLES / "study_v2.json")
    assert (study.n, study.window, study.grid.dated, study.grid.centred) == (336, 26, False, True)
    assert study.day_types == {"weekday": "Mon Tue Wed Thu Fri", "weekend": "Sat Sun"}
    hours = np.arange(study.n)
    readings = 10 + 5 * np.sin(hours * np.pi / 12) + 3 * (hours // 24 % 7 >= 5)
    fit = pool([Summary.load(SAMPLES / "summary_v3.cps"), study.release(readings, seed=1)])
    assert len(fit.releases) == 2
    np.testing.assert_allclose(fit.day_types["weekday"].template, readings[:24], atol=0.5)
    np.testing.assert_allclose(fit.day_types["weekend"].template, readings[-24:], atol=0.5)
