"""Streams with a clock: durations, gaps and calendars, from the device to the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest

from cpr_nb import BayesOptions, Collector, Device, Reports, Summary, pool, privatize, reconstruct, summarize

CLEAR = dict(epsilon=8, window=1, bounds=(-1.5, 1.5), seed=0)
SINE = np.sin(2 * np.pi * np.arange(1200) / 24)
HOURS = pd.date_range("2024-01-01", periods=1200, freq="h")
KEPT = np.append(True, np.random.default_rng(0).random(1199) > 0.3)


@pytest.mark.parametrize(
    "index",
    [np.arange(1200) * 0.1, HOURS.astype(str), pd.date_range("2020", periods=1200).date, "xarray"],
    ids=["seconds", "text", "dates", "xarray"],
)
def test_dropped_rows_stay_gaps(index):
    if isinstance(index, str):
        values = pytest.importorskip("xarray").DataArray(SINE, {"time": HOURS})[KEPT]
    else:
        values = pd.Series(SINE, index)[KEPT]
    fit = reconstruct(privatize(values, **CLEAR), period_range=(10, 40))
    assert fit.period == pytest.approx(24, abs=0.02) and not fit.drifting


def test_uneven_integers_draw_a_warning():
    with pytest.warns(UserWarning, match="uneven.*reindex") as caught:
        assert privatize(pd.Series(SINE).where(KEPT).dropna(), **CLEAR).n == KEPT.sum()
    assert caught[0].filename == __file__


def test_a_working_week_with_holidays():
    holidays = pd.bdate_range("2022-01-03", periods=600)[7::27]
    days = pd.bdate_range("2022-01-03", periods=570, freq="C", holidays=list(holidays))
    fit = reconstruct(privatize(pd.Series(days.day_of_week / 4, days), **CLEAR), period_range=(2, 20))
    assert (fit.period, fit.drifting, fit.duration) == (5, False, "5 working days")


@pytest.mark.parametrize("freq", ["BME", "SMS", "bh", pd.offsets.CDay(weekmask="1111001", holidays=["2024-01-10"])])
def test_calendars_are_saved(freq, tmp_path):
    series = pd.Series(SINE[:100], pd.date_range("2024-01-01", periods=100, freq=freq))
    (reports := privatize(series, **CLEAR)).save(tmp_path / "reports")
    summarize(series, period=5, **CLEAR).save(tmp_path / "summary")
    assert series.index.isin(reports.index).all()
    for back in (
        Reports.load(tmp_path / "reports"),
        Summary.load(tmp_path / "summary"),
        pickle.loads(pickle.dumps(reports)),
    ):
        assert back.index.equals(reports.index)


def test_times_that_cannot_be_saved_draw_a_warning(tmp_path):
    odd = pd.date_range("2024-01-01", periods=30, freq=pd.DateOffset(months=1, days=9))
    with pytest.warns(UserWarning, match="without its times"):
        privatize(pd.Series(0.0, odd), **CLEAR).save(tmp_path / "reports")


def test_the_device_takes_durations():
    series, settings = pd.Series(SINE, HOURS), CLEAR | {"window": "90min"}
    assert privatize(series, **settings) == privatize(series, **CLEAR | {"window": 2})
    in_steps = summarize(series, period=[12, 24], **CLEAR | {"window": 2})
    assert summarize(series, period=["12h", "1D"], **settings) == in_steps
    assert summarize(series, period_range=("4h", "2D"), **settings).period_range == (4, 48)
    with pytest.raises(ValueError, match="one cycle"):
        summarize(series, period=["10h", "1D"], **settings)
    for without_clock in (lambda: privatize(SINE, **settings), lambda: Device(**settings)):
        with pytest.raises((TypeError, ValueError), match="no clock"):
            without_clock()


def test_the_server_takes_durations_and_lists():
    series = pd.Series(SINE / 2 + np.cos(2 * np.pi * np.arange(1200) / 17) / 3, HOURS)
    reports, collector = privatize(series, **CLEAR), Collector()
    collector.add(reports)
    for fit in (reconstruct(reports, period=["1D", "17h"]), collector.fit(period=[pd.Timedelta(days=1), 17])):
        assert fit.periods == [24, 17] and "edge" not in fit.summary() and "Searched" not in fit.summary()
    assert pool([reports], period_range=("1min", np.timedelta64(2, "D"))).period_range == (2, 48)
    assert reconstruct(summarize(series, period="1D", **CLEAR), period="24h").period == 24
    for period, cause in [(np.timedelta64(24, "M"), "too short for period=17531"), ([], "empty"), ("24", "number")]:
        with pytest.raises((TypeError, ValueError), match=cause):
            reconstruct(reports, period=period)
    with pytest.raises(ValueError, match="no clock"):
        reconstruct(privatize(SINE, **CLEAR), period=np.timedelta64(24, "M"))


@pytest.mark.parametrize("freq, period", [("h", None), ("2h", None), ("30min", "1D")])
def test_a_routine_follows_local_time(freq, period):
    hours = pd.date_range("2023-01-01", "2023-12-31", freq=freq, tz="Europe/Berlin")
    routine = pd.Series(1.0 * ((hours.hour >= 8) & (hours.hour < 17)), hours)
    fit = reconstruct(privatize(routine, **CLEAR), period=period)
    assert (fit.clock, fit.duration, fit.drifting) == ("local", "1 day", False) and "Europe/Berlin" in fit.summary()
    assert np.abs(fit.values - routine).max() < 0.1


def test_a_summary_says_that_it_keeps_absolute_time():
    hours = pd.date_range("2023-03-01", periods=1200, freq="h", tz="Europe/Berlin")
    assert "clocks change" in reconstruct(summarize(pd.Series(SINE, hours), period="1D", **CLEAR)).advice


@pytest.mark.parametrize("freq, period", [("D", None), ("D", "1 month"), ("B", None), ("6h", ["1 month", "1D"])])
def test_a_spike_on_the_first_of_the_month(freq, period):
    days = pd.date_range("2021-01-01", "2023-06-30", freq=freq)
    first = days.day == 1 if freq != "B" else ~days.to_period("M").duplicated()
    fit = reconstruct(privatize(pd.Series(1.0 * first, days), **CLEAR), period=period)
    assert fit.monthly and not fit.drifting and fit.duration == "1 calendar month"
    assert np.abs(fit.values - first).max() < 0.15 and first[fit.cycle_starts].all()


def test_weather_is_no_month():
    hours = pd.date_range("2023-01-01", periods=24 * 200, freq="h")
    for seed in range(3):
        weather = np.repeat(np.random.default_rng(seed).normal(0, 0.3, 200), 24)
        reports = privatize(pd.Series(weather, hours), **CLEAR)
        assert "calendar" not in reconstruct(reports, drift=False, options=BayesOptions(trend=False)).summary()


@pytest.mark.parametrize("index", [pd.date_range("2024-01-01", periods=400, freq="bh"), HOURS[:400].astype(str)])
def test_devices_that_start_apart_are_pooled_on_their_clock(index):
    series = pd.Series(np.sin(np.arange(400) * np.pi / 4), index)
    fit = pool([privatize(series.iloc[:300], **CLEAR), privatize(series.iloc[3:], **CLEAR)], period="8h")
    np.testing.assert_allclose(fit.values, series, atol=0.1)
