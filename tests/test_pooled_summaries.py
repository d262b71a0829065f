"""Summaries of awkward fleets and streams give the right curve, or say why not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpr_nb import Fit, compare, pool, reconstruct, summarize
from cpr_nb.evaluation.protocol import BACKGROUNDS, jitter
from cpr_nb.fleet.studies import summary_cohort


def hours(days, freq="h", start="2024-01-01", zone=None):
    first = pd.Timestamp(start, tz=zone)
    return pd.date_range(first, first + pd.Timedelta(days=days), freq=freq, inclusive="left")


def daily(index, peak=19):
    return pd.Series(0.5 + 0.3 * np.cos(2 * np.pi * (index.hour + index.minute / 60 - peak) / 24), index)


def made(clean, seed, **settings):
    noisy = pd.Series(jitter(clean.to_numpy(), 0.04, seed), clean.index)
    return summarize(noisy, **dict(epsilon=2, window="1D", bounds=(0, 1), period="1D", seed=seed) | settings)


def rmse(fit, clean):
    return float(np.sqrt(np.mean((fit.values - clean) ** 2)))


def coverage(fit, clean):
    low, high = fit.interval(0.9)
    return np.mean((low <= clean) & (clean <= high))


@pytest.mark.parametrize("freq, period", [("h", ["1D", "7D"]), ("20min", "7D"), ("h", [24, 168])])
def test_a_week_keeps_its_day(freq, period):
    index = hours(56, freq)
    clean = daily(index) + 0.1 * (index.day_of_week >= 5)
    fit = pool(made(clean, seed, period=period) for seed in range(100))
    assert_allclose([fit.values.min(), fit.values.max()], [0.2, 0.9], atol=0.05)
    assert rmse(fit, clean) < 0.03 and coverage(fit, clean) > 0.7 and fit.periods[0] == 7 * fit.periods[1]


def test_short_streams_do_not_spoil_long_ones():
    clean, errors = daily(hours(180)), []
    for first in range(0, 300, 100):
        long = [made(clean, first + seed) for seed in range(20)]
        short = [made(clean[: 7 * 24], first + seed) for seed in range(20, 100)]
        errors.append([rmse(pool(long), clean), rmse(pool(long + short), clean)])
    alone, together = np.mean(errors, axis=0)
    assert together < 1.1 * alone < 0.012


@pytest.mark.parametrize("position, wrong", [(46, 1e6), (20, 1e6), (13, 1e-9), (12, -1e6), (72, 1e6)])
def test_one_impossible_summary_is_left_out(position, wrong):
    fleet = [made(daily(hours(28)), seed) for seed in range(30)]
    numbers = fleet[0].numbers.copy()
    numbers[position] = wrong
    fit = pool([odd := replace(fleet[0], numbers=numbers), *fleet[1:]])
    assert_allclose(fit.values, pool(fleet[1:]).values)
    assert "Left out 1 of the summaries" in fit.advice
    with pytest.raises(ValueError, match="settings cannot give"):
        reconstruct(odd)


@pytest.mark.parametrize("freq, devices, epsilon, window", [("h", 1, 5, 1), ("10min", 1, 5, 1), ("h", 200, 5, 24)])
def test_gaps_tied_to_a_phase_do_not_bend_the_curve(freq, devices, epsilon, window):
    clean = daily(hours(90, freq), peak=17)
    read = (clean.index.hour >= 9) & (clean.index.hour <= 17)
    settings = dict(epsilon=epsilon, window=window)
    fit = pool(made(clean.where(read), seed, **settings) for seed in range(devices))
    assert (fit.values - clean)[read].abs().median() < 0.04 and coverage(fit, clean) > 0.7
    assert clean[read].min() - 0.1 < fit.values.min() and fit.values.max() < clean[read].max() + 0.1
    assert pool(made((0 * clean + 0.8).where(read), seed, **settings) for seed in range(devices)).period is None


def test_devices_without_readings_leave_the_mean_alone():
    clean = daily(hours(49)) / 4
    fit = pool(made(clean * (np.nan if seed % 5 == 0 else 1), seed) for seed in range(200))
    assert rmse(fit, clean) < 0.015 and coverage(fit, clean) > 0.7


def test_a_month_is_said_to_be_smeared():
    index = hours(730)
    spikes = pd.Series(0.3 + 0.46 * index.is_month_end, index)
    assert "smears" in reconstruct(made(spikes, 0, period="1 month", window=1)).advice
    assert "smears" not in (reconstruct(made(daily(index), 0)).advice or "")


@pytest.mark.parametrize("kept", ["local", "absolute"])
def test_zones_are_lined_up_on_the_time_that_fits(kept, tmp_path):
    east, west = (hours(56, zone=zone) for zone in ("America/New_York", "America/Los_Angeles"))
    homes = [daily(east), daily(west, peak=19 if kept == "local" else 16)]
    fit = pool(made(homes[seed % 2], seed) for seed in range(30))
    assert fit.clock == kept and fit.timekeeping.doubt < 0.01 and kept in fit.summary()
    assert "several time zones" in fit.advice and "Times are those of America/New_York" in fit.advice
    assert rmse(fit, daily(fit.index)) < 0.025
    cohort, devices = summary_cohort(fit.summaries, 24)
    assert cohort.readings.shape == cohort.presence.shape == (30, 7) and len(devices) == 30
    assert_allclose(fit.rhythm().loc["acrophase", "value"], 19, atol=0.1 * 24 / (2 * np.pi))
    fit.save(tmp_path / "fit")
    assert_allclose(Fit.load(tmp_path / "fit").forecast("1D"), fit.forecast("1D"))


def test_winter_and_summer_devices_keep_one_local_routine():
    seasons = [daily(hours(56, start=start, zone="Europe/Berlin")) for start in ("2024-01-08", "2024-05-06")]
    fit = pool(made(seasons[seed % 2], seed) for seed in range(40))
    assert fit.clock == "local" and rmse(fit, daily(fit.index)) < 0.02


def test_a_small_budget_tries_the_day_and_says_so():
    index = hours(80)
    summary = made(daily(index), 0, epsilon=1, period=None)
    fit = reconstruct(summary)
    assert summary.assumed and fit.period == 24 and "too small for a search" in fit.advice
    assert not made(daily(index), 0, epsilon=3, period=None).assumed
    assert not summarize(daily(index).to_numpy(), epsilon=1, window=24, bounds=(0, 1), seed=0).assumed


@pytest.mark.parametrize("epsilon", [2, 5])
def test_the_calendar_finds_no_day_where_there_is_none(epsilon):
    index, rng = hours(28), np.random.default_rng(0)
    streams = [pd.Series(draw(rng, len(index)), index) for draw in BACKGROUNDS.values() for _ in range(12)]
    named = [reconstruct(made(x, seed, epsilon=epsilon, period=None)).period for seed, x in enumerate(streams)]
    assert named.count(None) >= len(named) - 2


def test_a_weak_day_does_not_beat_a_stronger_tide():
    index, steps = hours(90), np.arange(90 * 24)
    tide = pd.Series(0.5 + 0.2 * np.sin(2 * np.pi * steps / 12.42) + 0.17 * np.sin(2 * np.pi * steps / 24), index)
    named = np.array([made(tide, seed, epsilon=3.5, period=None).period or 0 for seed in range(30)])
    assert np.mean(np.abs(named - 12.42) < 0.05) >= 0.8


def animals(period, epsilon, count=100, days=14, given=None):
    """The fit to animals whose cycle lasts `period` hours."""
    index = hours(days, "30min")
    clean = pd.Series(0.32 + 0.2 * np.cos(2 * np.pi * (np.arange(len(index)) / 2 - 14) / period), index)
    settings = dict(epsilon=epsilon, period=given, period_range=None if given else ("20h", "28h"))
    return pool(made(clean, round(1000 * period) + seed, **settings) for seed in range(count))


@pytest.mark.parametrize("epsilon", [2, 10, 20])
def test_free_running_animals_are_not_given_the_day_in_silence(epsilon):
    fast, slow = animals(23.5, epsilon), animals(24.6, epsilon)
    assert fast.period == 48 and "the calendar's" in fast.advice
    assert slow.period != 48 or "the calendar's" in slow.advice
    with pytest.warns(UserWarning, match="period was assumed"):
        fast.rhythm()
    with pytest.warns(UserWarning, match="period was assumed"):
        compare(fast, slow, "1D")


def test_rounding_to_a_whole_period_is_flagged_too():
    fit = animals(22.05, 60, count=20)
    assert fit.period == 44 and "assumed to be a whole number" in fit.advice


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "period, epsilon, settings", [(23.5, 500, {}), (24.6, 500, {}), (24, 500, {"days": 56}), (24, 20, {"given": "1D"})]
)
def test_a_period_that_was_measured_or_given_is_not_flagged(period, epsilon, settings):
    fit = animals(period, epsilon, count=20, **settings)
    assert abs(fit.period / 2 - period) < 0.05 and "assumed" not in (fit.advice or "")
    fit.rhythm()


def test_devices_that_name_one_point_of_the_search_grid_share_its_error():
    fit = animals(26, 20)
    assert 0 < abs(1 / fit.period - 1 / 52) < 3 * fit.cycles[0].frequency_sd
