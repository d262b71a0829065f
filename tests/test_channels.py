"""Several channels, from the table to the fit, through every door of the server and the command."""

import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cpr_nb import Collector, Device, Fit, Reports, pool, privatize, reconstruct, reconstruct_many
from cpr_nb.cli import main as cli
from cpr_nb.evaluation import datasets
from cpr_nb.evaluation.robustness import WALKS, _trial, motion

BUDGET = dict(epsilon=5, window=5, schedule="sparse", seed=0)
BOUNDS = {"x": (-4, 4), "=y$": (0, 100)}
HOURS = pd.date_range("2024-01-01", periods=2400, freq="h", name="time")
FRAME = pd.DataFrame(motion(24, 2400, 2) * [8, 100] - [4, 0], HOURS, list(BOUNDS))


def explained(values, truth):
    return 1 - np.mean((np.asarray(values) - np.asarray(truth)) ** 2, axis=0) / np.var(np.asarray(truth), axis=0)


@pytest.fixture(scope="module")
def fit():
    return reconstruct(privatize(FRAME.drop(HOURS[50:60]), bounds=BOUNDS, **BUDGET))


def test_a_frame_comes_back_as_a_frame(fit):
    low, high = fit.interval()
    for table in (fit.values, low, high, fit.to_frame()["value"], fit.components[1].values):
        assert table.index.equals(HOURS) and table.columns.equals(FRAME.columns)
    assert fit.period == 24 and np.all(explained(fit.values, FRAME) > 0.95)
    assert np.mean((low <= FRAME) & (high >= FRAME)) > 0.8
    assert np.all(explained(fit.template, FRAME[:24]) > 0.95)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["columns"] == list(BOUNDS)
    assert fit.forecast("1D")["value"].index[0] == HOURS[-1] + HOURS.freq
    assert np.all(explained(fit.forecast("1D")["value"], FRAME[:24]) > 0.95)


def test_a_drifting_array_comes_back_as_arrays_on_one_phase(tmp_path):
    clean = np.c_[motion(50, 4000, 3, drift=0.04), np.full(4000, np.nan)]
    fit = reconstruct(privatize(clean, bounds=(0, 1), **BUDGET), period_range=(20, 200))
    assert isinstance(fit.values, np.ndarray) and fit.values.shape == fit.interval()[0].shape == clean.shape
    assert fit.drifting and np.all(explained(fit.values[:, :3], clean[:, :3]) > 0.8)
    assert all(np.array_equal(own.phase, fit.phase) for own in fit.channels.values())
    assert fit.advice.startswith("In 3: It sent no reports")
    fit.save(tmp_path / "walk.fit")
    for again in (Fit.load(tmp_path / "walk.fit"), pickle.loads(pickle.dumps(fit))):
        assert again.reports == fit.reports
        assert_allclose(again.forecast(60), fit.forecast(60), atol=1e-6)
    assert len(fit.plot(truth=clean, forecast=60).axes) == 8


def test_nested_column_names_survive():
    pose = FRAME.set_axis(pd.MultiIndex.from_product([["hip"], ["x", "y"]]), axis=1)
    fit = reconstruct(privatize(pose, bounds=list(BOUNDS.values()), **BUDGET), period="1D", drift=False)
    assert fit.values.columns.equals(pose.columns) and fit.forecast(2)["low"].columns.equals(pose.columns)
    assert_array_equal(fit.to_frame()["phase"], fit.phase)


def test_one_column_is_fitted_as_a_series_is():
    one, series = (reconstruct(privatize(each, bounds=(-4, 4), **BUDGET)) for each in (FRAME[["x"]], FRAME["x"]))
    assert_array_equal(one.values["x"], series.values)


def test_channels_share_the_local_clock_and_the_month():
    hours = pd.date_range("2024-03-01", periods=1500, freq="h", tz="Europe/Berlin")
    office = pd.DataFrame({"light": (hours.hour >= 8) & (hours.hour < 17), "door": hours.hour < 6}, hours) * 0.6 + 0.2
    fit = reconstruct(privatize(office, epsilon=5, window=1, bounds=(0, 1), seed=0), period="1D", drift=False)
    assert fit.clock == "local" and np.abs(fit.values - office).max(axis=None) < 0.15

    days = pd.date_range("2020-01-01", periods=1500)
    bills = pd.DataFrame({"still": 0.4, "rent": 0.2 + 0.6 * (days.day == 1), "dead": np.nan}, days)
    fit = reconstruct(privatize(bills, epsilon=5, window=1, bounds=(0, 1), seed=0), drift=False)
    assert fit.monthly and fit.channels["still"].monthly
    assert np.abs(fit.values - bills).max(axis=None) < 0.15
    assert_allclose(sum(part.values for part in fit.components), fit.values)
    assert fit.template.shape == (31, 3) and fit.plot()


def test_a_fleet_is_pooled_and_fitted_apart():
    fleet = [privatize(FRAME[:96], bounds=BOUNDS, **BUDGET | {"seed": seed}) for seed in range(30)]
    assert np.all(explained(pool(fleet, drift=False).values, FRAME[:96]) > 0.9)
    swapped = privatize(FRAME.iloc[:96, ::-1], bounds=BOUNDS, **BUDGET)
    for other, cause in [(swapped, "same columns"), (fleet[0].split()[0], "same columns")]:
        with pytest.raises(ValueError, match=cause):
            pool([*fleet, other])
    (alone,) = reconstruct_many(fleet[:1], workers=1, period=24, drift=False)
    assert alone.values.index.equals(HOURS[:96]) and list(alone.values) == list(BOUNDS)
    with pytest.raises(ValueError, match="one channel"):
        reconstruct(fleet[0], method="cpr")


def test_a_collector_joins_batches_of_channels(tmp_path):
    device, collector = Device(bounds=BOUNDS, **BUDGET), Collector()
    batches = [device.push(FRAME[start : start + 400]) for start in range(0, 2400, 400)]
    for batch in [*batches[::-1], batches[2]]:
        collector.add(batch, "walker")
    collector.add(privatize([1, 2, 3], epsilon=1, window=1, bounds=(0, 5), seed=0), "meter")
    collector.add(batches[1], "other")
    collector.save(tmp_path / "fleet.npz")
    loaded = Collector.load(tmp_path / "fleet.npz")
    assert (
        loaded.reports("walker") == privatize(FRAME, bounds=BOUNDS, **BUDGET) and loaded.reports("other") == batches[1]
    )
    with pytest.raises(ValueError, match="other values"):
        loaded.add(Reports(**vars(batches[0]) | {"channels": 1 - batches[0].channels}), "walker")
    with pytest.warns(UserWarning, match="'meter' is left out"):
        assert loaded.fit(drift=False).period == 24


@settings(derandomize=True, deadline=None, database=None, max_examples=12)
@given(
    st.sampled_from([6, 13, 80, 300]),
    st.integers(2, 5),
    st.sampled_from([1e-3, 1, 40]),
    st.sampled_from(["square_wave", "laplace", "duchi"]),
    st.sampled_from([{}, {"alpha": 1}, {"period": 3}, {"alpha": 1, "drift": True}]),
)
def test_any_table_gives_values_within_their_band_and_bounds(n, count, epsilon, mechanism, arguments):
    values = np.c_[motion(7.5, n, count - 1), np.zeros(n)]
    fit = reconstruct(
        privatize(values, epsilon=epsilon, window=1, bounds=(0, 1), mechanism=mechanism, seed=n), **arguments
    )
    low, high = fit.interval()
    assert np.all((low >= 0) & (low <= fit.values) & (fit.values <= high) & (high <= 1)) and fit.summary()


@pytest.mark.skipif(not all(map(datasets.available, WALKS)), reason="needs the MotionSense walks")
def test_the_walks():
    scores = pd.DataFrame(_trial(walk, "shared", 0) for walk in WALKS)
    assert scores["mean_r2"].mean() >= 0.45 and scores["stride_right"].all()


def test_the_command_takes_several_columns(tmp_path, monkeypatch, capsys):
    def cpr(line):
        return cli.main(shlex.split(line)), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("walk.csv")
    budget = "--epsilon 5 --window 5h --schedule sparse --seed 0"
    code, out, _ = cpr(f"privatize walk.csv --channels x '=y$' --bounds -4 4 --bounds 0 100 {budget} -o walk.cpr")
    assert code == 0 and "in all channels together" in out and "=y$ 0 to 100 (0)" in out
    assert Reports.load("walk.cpr") == privatize(FRAME, bounds=BOUNDS, **BUDGET)
    assert cpr("reconstruct walk.cpr --drift off -o fit.csv --plot fit.png --save walk.fit")[0] == 0
    table = pd.read_csv("fit.csv")
    assert np.all(explained(table[["value x", "value =y$"]], FRAME) > 0.95) and "phase" in table
    assert cpr("forecast walk.fit --ahead 1D -o next.csv --plot next.svg")[0] == 0
    assert pd.read_csv("next.csv").shape == (24, 7) and "=y$" in Path("next.svg").read_text()

    pd.concat({"a": FRAME[:200], "b": FRAME[:200]}, names=["home"]).to_csv("homes.csv")
    _, out, _ = cpr(f"privatize homes.csv --by home --channels --bounds -4 4 {budget} -o fleet")
    assert "=y$ -4 to 4 (400)" in out
    assert json.loads(cpr("reconstruct fleet --period 1D --drift off --json")[1])["columns"] == list(BOUNDS)
    for words, cause in [
        ("--bounds 0 1 --bounds 0 1 --bounds 0 1", "bounds for 3"),
        ("--bounds 0 1 --column x", "one of"),
    ]:
        code, _, err = cpr(f"privatize walk.csv --channels {words} {budget} -o bad.cpr")
        assert code == 1 and cause in err and not Path("bad.cpr").exists()
