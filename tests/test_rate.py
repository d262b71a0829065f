"""The rate over time: following a runner, saying where the cycle is unseen, and keeping it in files."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.ndimage import gaussian_filter1d

from cpr_nb import Fit, privatize, reconstruct
from cpr_nb.evaluation.exercise import MINUTE, WINDOW, exercise_stream
from cpr_nb.evaluation.rules import always, patched

SEEDS = range(3)
HEART = (37.5, 150)


def fit_of(values, seed=0, epsilon=25, schedule="dense"):
    reports = privatize(values, epsilon=epsilon, window=5, bounds=(0, 1), schedule=schedule, seed=seed)
    return reconstruct(reports, period_range=HEART)


def runner(seed):
    return exercise_stream("generated", seed).stretch(2000, 16_000)


def scores_on_runners():
    """The windows that are over 2 beats a minute out, and the mean squared error of the values."""
    misses = 0
    error = 0
    for seed in SEEDS:
        run = runner(seed)
        fit = fit_of(run.values, seed)
        misses += np.sum(~(abs(MINUTE * fit.rate(WINDOW).value - run.rates(WINDOW)) <= 2))
        error += np.mean((fit.values - run.values) ** 2)
    return misses, error


with_every_rule = cache(scores_on_runners)


def test_a_runner_is_lost_without_the_wide_grid():
    with patched({"selection.tempo.wide_motion": always(None)}):
        misses, _ = scores_on_runners()
    assert with_every_rule()[0] <= 1 and misses >= 3


def test_large_artefacts_lose_the_runner_unless_the_scatter_is_correlated():
    def misses():
        count = 0
        for seed in SEEDS:
            run = runner(seed).stretch(8000, 12_000)
            noise = gaussian_filter1d(np.random.default_rng(seed).normal(size=4000), 8)
            fit = fit_of(np.clip(0.2 + 0.6 * run.values + 0.12 * noise / noise.std(), 0, 1), seed)
            count += np.sum(~(abs(MINUTE * fit.rate(WINDOW).value - run.rates(WINDOW)) <= 2))
        return count

    with patched({"drift.wide._is_clear": always(False)}):
        without = misses()
    assert misses() <= 1 and without >= 3


def test_a_waveform_for_each_class_of_rates_lowers_the_error():
    with patched({"drift.wide._CLASS_RATIO": np.inf}):
        _, error = scores_on_runners()
    assert with_every_rule()[1] < 0.95 * error


def test_the_interval_covers_the_true_rate():
    covered = []
    for seed in SEEDS:
        run = runner(seed)
        table = MINUTE * fit_of(run.values, seed, 5, "sparse").rate(500)
        covered += list((table.low <= run.rates(500)) & (run.rates(500) <= table.high))
    assert 0.8 < np.mean(covered) < 0.98


def test_correlated_scatter_is_neither_a_cycle_nor_a_drift():
    def drifting_fits():
        count = 0
        for seed in SEEDS:
            noise = 0.5 + 0.4 * gaussian_filter1d(np.random.default_rng(seed).normal(size=3000), 4)
            count += fit_of(np.clip(noise + 0.2 * (np.arange(3000) % 61.3 < 4), 0, 1), seed).drifting
            count += fit_of(np.clip(noise, 0, 1), seed).drifting
        return count

    assert drifting_fits() == 0
    with patched({"drift.wide._is_clear": always(True)}):
        assert drifting_fits() > 0


@cache
def interrupted():
    """A run at 125 Hz with no reports in its fourth window, and a flat line in its seventh and eighth."""
    run = exercise_stream("generated", 1).stretch(5000, 15_000)
    ecg = pd.Series(run.values, pd.date_range("2025-05-01 10:00", periods=10_000, freq="8ms", tz="Europe/Paris"))
    ecg.iloc[3000:4000] = np.nan
    ecg.iloc[6000:8000] = 0.3
    return run, fit_of(ecg, 0, 5, "sparse")


def test_no_rate_and_no_beats_where_the_cycle_is_unseen():
    run, fit = interrupted()
    table = fit.rate("8s")
    assert list(np.flatnonzero(table.value.isna())) == [3, 6, 7]
    assert np.nanmax(abs(table.value - run.rates(WINDOW))) < 3
    assert table.index.equals(fit.index[::WINDOW])
    for first, last in [(3000, 4000), (6200, 7800)]:
        assert not np.any((first <= fit.cycle_starts) & (fit.cycle_starts < last))
        assert fit.local_period.iloc[first:last].isna().all()
    assert abs(np.sum(fit.cycle_starts < 3000) - (run.phase[3000] - run.phase[0])) <= 1
    assert fit.local_period.dropna().between(*HEART).all() and fit.local_period.notna().mean() > 0.65


@settings(max_examples=25, deadline=None)
@given(st.integers(1, 20_000), st.floats(0.05, 0.9))
def test_any_window_gives_nested_intervals(every, level):
    fit = interrupted()[1]
    inner, outer = (fit.rate(every, each).dropna() for each in (level, 0.95))
    assert len(fit.rate(every)) == -(-fit.n // every)
    assert np.all(np.diff([outer.low, inner.low, inner.value, inner.high, outer.high], axis=0) >= 0)


def test_a_saved_or_pickled_fit_gives_the_same_rate(tmp_path):
    fit = interrupted()[1]
    fit.save(tmp_path / "run.fit")
    for copy in (Fit.load(tmp_path / "run.fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.rate("8s"), fit.rate("8s"))


def test_every_channel_has_the_shared_rate():
    phase = np.cumsum(np.linspace(1 / 90, 1 / 50, 4000))
    fit = fit_of(0.5 + 0.3 * np.sin(2 * np.pi * (phase[:, None] + [0, 0.3])), 0, 5, "sparse")
    assert_allclose(fit.rate(1000).value, np.diff(phase[[0, 1000, 2000, 3000, -1]]) / 1000, rtol=0.01)
    assert_frame_equal(fit.channels[1].rate(1000), fit.rate(1000))


def test_released_pickles_have_a_rate():
    fits = pickle.loads((Path(__file__).with_name("releases") / "c25d6f2" / "fits.pickle").read_bytes())
    speeding = fits["drift"].rate(112)
    assert_allclose(speeding.value, np.linspace(1 / 22, 1 / 16, 672).reshape(6, -1).mean(axis=1), rtol=0.02)
    assert speeding.low.isna().all()
    for name in ("dense", "cpr", "channels", "summary", "fleet", "study of summaries"):
        assert_allclose(fits[name].rate("7D").value, 1 / (60 * fits[name].period), err_msg=name)


def test_no_cycle_has_no_rate_and_bad_arguments_are_named():
    fit = fit_of(np.full(600, 0.5))
    assert fit.rate().shape == (1, 3) and fit.rate().isna().all(axis=None)
    for arguments, message in [({"every": "8s"}, "every"), ({"every": -1}, "every"), ({"level": 1}, "level")]:
        with pytest.raises(ValueError, match=message):
            fit.rate(**arguments)


def misses_of(fit, truth, tolerance):
    return np.sum(~(abs(MINUTE * fit.rate(WINDOW).value - truth) <= tolerance))


def test_the_ridge_keeps_a_resting_heart_from_twice_its_rate():
    def misses():
        runs = [exercise_stream("generated", seed).stretch(0, 24_000) for seed in SEEDS]
        return sum(misses_of(fit_of(run.values, seed), run.rates(WINDOW), 5) for seed, run in enumerate(runs))

    with patched({"drift.wide._contradicts": always(False)}):
        without = misses()
    assert misses() == 0 and without >= 3


def pulses(phase, width=0.06):
    return np.exp(-0.5 * ((phase % 1 - 0.5) / width) ** 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_interval_spans_two_cycles_that_are_equally_clear(seed):
    rising = np.linspace(1 / 70, 1 / 45, 6000)
    falling = np.linspace(1 / 85, 1 / 125, 6000)
    first = 0.35 * pulses(np.cumsum(rising))
    second = 0.12 * (1 + np.sin(2 * np.pi * np.cumsum(falling)))
    fit = fit_of(0.15 + first + second, seed, 5, "sparse")
    table = fit.rate(WINDOW)
    assert "second drifting cycle" in fit.advice
    assert np.all(table.low < 1.03 * falling[500::WINDOW]) and np.all(table.high > 0.97 * rising[500::WINDOW])

    alone = fit_of(0.15 + first, seed, 5, "sparse")
    assert "second" not in (alone.advice or "") and np.all(alone.rate(WINDOW).low > 0.97 * rising[500::WINDOW])


def test_the_advice_names_a_stretch_without_the_cycle():
    assert "stops or is lost" in interrupted()[1].advice


def test_the_interval_of_a_clean_chirp_does_not_snap_to_the_grid():
    phase = np.cumsum(np.linspace(1 / 100, 1 / 50, 12_001))
    truth = np.diff(phase[::500]) / 500
    tables = pd.concat([fit_of(0.2 + 0.6 * pulses(phase[:-1]), seed).rate(500) for seed in SEEDS])
    truth = np.tile(truth, len(SEEDS))
    assert np.mean((tables.low <= truth) & (truth <= tables.high)) > 0.85
    assert np.min(tables.high - tables.low) * 500 > 1 / 256  # a cell of the finest grid


def test_a_steady_cycle_that_the_wide_grid_leaves_out_is_kept():
    def error():
        total = 0
        for seed in SEEDS:
            wander = gaussian_filter1d(np.random.default_rng(seed).normal(size=3000), 150)
            saw = np.cumsum(1 + 0.04 * wander / wander.std()) / 50 % 1
            values = 0.3 + 0.4 * saw + 0.1 * np.sin(2 * np.pi * np.arange(3000) / 113.3)
            total += np.mean((fit_of(values, seed, 25, "sparse").values - values) ** 2)
        return total

    with patched({"selection.tempo._leaves_out": always(False)}):
        without = error()
    assert error() < 0.8 * without


@pytest.mark.parametrize("seed", SEEDS)
def test_a_weak_sign_of_a_cycle_is_enough_to_try_the_wide_grid(seed):
    rates = np.linspace(1 / 100, 1 / 55, 8000)
    fit = fit_of(0.3 + 0.5 * pulses(np.cumsum(rates), 0.025), seed, 5)
    assert fit.drifting
    assert_allclose(fit.rate(WINDOW).value.median(), np.median(rates), rtol=0.1)
