"""Streams that follow the calendar, or that change, at several sizes and periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from cpr_nb import Collector, pool, privatize, reconstruct
from cpr_nb.evaluation.protocol import SHAPES


def steps(days, per_day=24, zone=None):
    return pd.date_range("2024-01-01", periods=days * per_day, freq=pd.Timedelta("1D") / per_day, tz=zone)


def hour_of(index):
    return np.asarray(index.hour + index.minute / 60)


def sent(truth, index=None, seed=0, epsilon=3):
    readings = np.random.default_rng([seed, 2]).normal(truth, 0.04)
    readings = readings if index is None else pd.Series(readings, index)
    return privatize(readings, epsilon=epsilon, window=1, bounds=(0, 1), seed=seed)


def rmse(fit, truth):
    return np.sqrt(np.nanmean((np.asarray(fit.values) - truth) ** 2))


@pytest.mark.parametrize("weeks, per_day, weekday, rise", [(30, 24, 4, 0.4), (16, 48, 1, 0.4), (60, 12, 6, -0.25)])
def test_one_evening_a_week_makes_a_week(weeks, per_day, weekday, rise):
    index = steps(7 * weeks, per_day)
    evening = (index.day_of_week == weekday) & (index.hour >= 17) & (index.hour < 19)
    truth = 0.5 + 0.1 * np.sin(2 * np.pi * hour_of(index) / 24) + rise * evening
    fit = reconstruct(sent(truth, index))
    assert 7 * per_day in fit.periods
    assert_allclose(fit.values[evening].mean(), truth[evening].mean(), atol=0.04)


@pytest.mark.parametrize("days, per_day, shift", [(365, 48, 1.5), (365, 24, 1.5), (500, 24, 1)])
def test_a_peak_that_moves_with_the_season_leaves_the_day_exact(days, per_day, shift):
    index = steps(days, per_day)
    hour, dusk = hour_of(index), 19 + shift * np.sin(2 * np.pi * np.asarray(index.day_of_year) / 365)
    truth = 0.2 + 0.35 * np.exp(-(((hour - 12) / 2) ** 2)) + 0.35 * np.exp(-(((hour - dusk) / 2) ** 2))
    fit = reconstruct(sent(truth, index))
    assert fit.periods == [per_day] and not fit.drifting and rmse(fit, truth) < 0.02


@pytest.mark.parametrize("hours", [24.4, 23.8, 24.05])
def test_a_body_clock_is_not_taken_for_the_day(hours):
    index = steps(120)
    fit = reconstruct(sent(0.5 + 0.25 * np.sin(2 * np.pi * np.arange(len(index)) / hours), index))
    assert_allclose(fit.periods, [hours], atol=0.01)


def test_a_body_clock_beside_the_day_is_a_cycle_of_its_own():
    hours = np.arange(2880)
    truth = 0.5 + 0.2 * np.sin(2 * np.pi * hours / 24) + 0.1 * np.sin(2 * np.pi * hours / 24.4)
    assert_allclose(reconstruct(sent(truth, steps(120))).periods, [24, 24.4], atol=0.03)


@pytest.mark.parametrize("before, after, hertz", [(60, 90, 25), (64, 126, 25), (100, 70, 20)])
def test_a_pulse_that_changes_its_rate_has_each_rate_in_its_half(before, after, hertz):
    half = 120 * hertz
    periods = np.repeat([60 * hertz / before, 60 * hertz / after], half)
    fit = reconstruct(sent(0.2 + 0.6 * SHAPES["pulse"](np.cumsum(1 / periods) % 1)))
    local = np.asarray(fit.local_period)
    assert fit.drifting
    assert_allclose([np.median(local[:half]), np.median(local[half:])], periods[[0, -1]], rtol=0.03)


@pytest.mark.parametrize("period, stretch, gap", [(85.11, 1300, 34_000), (31.7, 800, 12_000)])
def test_two_far_stretches_share_a_steady_period(period, stretch, gap):
    truth = 0.5 + 0.25 * np.sin(2 * np.pi * np.arange(2 * stretch + gap) / period)
    truth[stretch:-stretch] = np.nan
    fit = reconstruct(sent(truth))
    assert not fit.drifting and abs(fit.period - period) < 0.5


@pytest.mark.parametrize("days, per_day", [(120, 24), (200, 48)])
def test_five_tides_stay_five(days, per_day):
    sizes = {12.42: 0.17, 12: 0.07, 12.66: 0.04, 23.93: 0.08, 25.82: 0.06}
    hours = np.arange(days * per_day) * 24 / per_day
    truth = 0.5 + sum(size * np.sin(2 * np.pi * hours / period + period) for period, size in sizes.items())
    fit = reconstruct(sent(truth, steps(days, per_day)))
    assert_allclose(np.sort(fit.periods) * 24 / per_day, sorted(sizes), atol=0.03)


@pytest.mark.parametrize("devices, period", [(40, 24), (12, 37.5)])
def test_groups_in_opposite_phase_have_a_flat_mean(devices, period):
    swing = 0.3 * np.sin(2 * np.pi * np.arange(700) / period)
    fit = pool([sent(0.5 + (-1) ** k * swing, seed=k) for k in range(devices)])
    assert fit.period is None and "devices differ" in fit.advice and rmse(fit, 0.5) < 0.01


@pytest.mark.parametrize("zones", [("America/New_York", "America/Los_Angeles"), ("Europe/Berlin", "Asia/Tokyo")])
def test_a_collector_lines_up_homes_on_their_own_clocks(zones):
    collector = Collector()
    for home in range(20):
        index = steps(25, zone=zones[home % 2])
        collector.add(sent(0.3 + 0.5 * np.exp(-(((hour_of(index) - 19) / 2) ** 2)), index, seed=home), home)
    fit = collector.fit()
    day = fit.values.groupby(fit.values.index.hour).mean()
    assert fit.clock == "local" and "own wall clock" in fit.advice
    assert day.idxmax() == 19 and abs(day.max() - 0.8) < 0.03


def test_a_day_that_is_only_a_little_early_or_late_stays_exact():
    index = steps(200)
    late = lfilter([0.5 * (2 / 72) ** 0.5], [1, 1 / 72 - 1], np.random.default_rng(0).normal(size=len(index)))  # hours
    truth = 0.5 + 0.3 * np.sin(2 * np.pi * (hour_of(index) - late) / 24)
    fits = [reconstruct(sent(truth, index, seed)) for seed in range(3)]
    assert [(fit.period, fit.drifting) for fit in fits] == [(24, False)] * 3
