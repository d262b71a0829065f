"""A summary keeps the guarantee on any neighbours, and says no more than it knows."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpr_nb
from cpr_nb.device import fold, period
from cpr_nb.device.audit import step_moves
from cpr_nb.device.privacy import normalize
from cpr_nb.device.summarize import release
from cpr_nb.device.summary import is_possible
from cpr_nb.evaluation.protocol import SHAPES, jitter, wave

readings = st.sampled_from([0.0, 1.0, np.nan, np.inf]) | st.floats(0, 1)
patterns = st.lists(readings, min_size=1, max_size=12)
MODES = [dict(period=24), dict(period_range=(4, 100)), dict(period_range=(12, 40), drift=True)]


@st.composite
def neighbours(draw):
    """Two streams that differ within one window, which may hang over either end."""
    n = draw(st.integers(200, 700))
    cycle = draw(st.integers(2, 30) | st.floats(2, 30))
    window = draw(st.integers(1, 60) | st.just(n))
    x = wave(draw(st.sampled_from(list(SHAPES))), cycle, n, 0.2, draw(st.floats(0.2, 1)))
    x[:: draw(st.sampled_from([3, 50, n]))] = np.nan
    start = draw(st.integers(1 - window, n - 1))
    inside = np.arange(max(start, 0), min(start + window, n))
    pair = np.tile(x, (2, 1))
    for stream in pair:
        stream[inside] = np.resize(np.repeat(draw(patterns), draw(st.integers(1, 15))), len(inside))
    return normalize(pair, (0, 1)), cycle, window


@settings(max_examples=120)
@given(neighbours(), st.booleans(), st.booleans(), st.sampled_from([30, 700, 5000]), st.integers(0, 99))
def test_no_step_moves_further_than_its_sensitivity(drawn, search, drift, capacity, seed):
    pair, cycle, window = drawn
    period_range = (max(2, cycle / 1.5), cycle * 3) if search else (cycle, cycle)

    def pipeline(x, budget):
        numbers = release(x, period_range, drift, window, budget, None, (cycle / 2, cycle), {cycle: 1 / 4})
        assert budget.left == 0
        return numbers

    assert max(step_moves(pipeline, *pair, capacity * window / pair.shape[1], seed)) <= 1 + 1e-6


@settings(max_examples=60)
@given(patterns, st.integers(6, 90), st.integers(1, 200), st.floats(-6, 6), st.booleans(), st.floats(0, 1) | st.none())
def test_any_stream_and_setting_gives_a_finite_fit(pattern, n, window, exponent, drift, share):
    cycle = None if share is None else 2 + share * (n - 2)
    arguments = dict(epsilon=10**exponent, window=window, bounds=(0, 1), period=cycle, drift=drift, seed=0)
    with warnings.catch_warnings(action="error"):
        summary = cpr_nb.summarize(np.resize(pattern, n), **arguments)
        assert is_possible(summary)
        fit = cpr_nb.reconstruct(summary)
        low, high = fit.interval()
    assert np.all((low >= 0) & (low <= fit.values) & (fit.values <= high) & (high <= 1))


SQUARE = wave("square", 24, 1920)
GAP = np.full(1920, np.nan)
RIPPLE = wave("square", 22, 1920, 0.3, 0.32)
SWELL = wave("square", 22, 1920, 0.36, 0.26)
FLICKER = wave("square", 2, 1920)
SLOW = wave("square", 48, 1920)
FAINT = wave("sine", 24, 1920, 0.48, 0.52)


def flicker_tails(x):
    return fold.tail_sizes(x, 24, fold.flat(0), 0.5)


def plain_fold(window, harmonics=12):
    return lambda x, b: fold.release_fold(x, 24, fold.flat(harmonics), 0.5, window, b, 1).sums


def week_fold(x, budget):
    return fold.release_fold(x, 168, fold.flat(5), 0.5, 24, budget, 1, (24,)).sums


def frequency(window):
    return lambda x, b: period.choose_frequency(x, (20, 30), window, b, 1)


def typical(window):
    return lambda x, b: period.typical_cycle(x, 24, window, b).sums


# The step, the stream, what fills the window on each side, and the window.
WORST = {
    "fold": (plain_fold(24), SQUARE, FLICKER, 1 - FLICKER, range(24)),
    "fold, gaps": (lambda x, b: fold.fold_stream(x, 24, 24, b, 3).sums, SQUARE, 0 * SQUARE, GAP, range(24)),
    "fold by phase": (plain_fold(2), SQUARE, SQUARE, 1 - SQUARE, range(2)),
    "fold by phase, gaps": (plain_fold(2), SQUARE, SQUARE, GAP, range(2)),
    "fold, a few gaps": (plain_fold(48, 3), SQUARE, 0 * SQUARE, np.where(np.arange(1920) < 2, np.nan, 1), range(48)),
    "fold of a week": (week_fold, SQUARE, 0 * SQUARE, 0 * SQUARE + 1, range(24)),
    "fold, a step past the cycle": (plain_fold(25, 6), SQUARE, 0 * SQUARE, 0 * SQUARE + 1, range(25)),
    "radius": (lambda x, b: fold.choose_radius(x, 24, b, 1), SQUARE, 0 * SQUARE, SQUARE + 1, range(24)),
    "harmonics": (
        lambda x, b: fold.choose_harmonics(flicker_tails(x), 24, 24, b, 0.5),
        FLICKER,
        FLICKER,
        1 - FLICKER,
        range(24),
    ),
    "frequency": (frequency(24), SQUARE, SQUARE, 1 - SQUARE, range(24)),
    "frequency, by a lag": (frequency(11), RIPPLE, RIPPLE, SWELL, range(44, 55)),
    "strongest harmonic": (
        lambda x, b: period.choose_strongest_harmonic(x, 1 / 24, 11, 24, b, 1)[1],
        SQUARE,
        SQUARE,
        1 - SQUARE,
        range(24),
    ),
    "halves": (
        lambda x, b: period.refine_frequency(x - 0.5, 1 / 24, 24, b, 1),
        SQUARE,
        SQUARE,
        1 - SQUARE,
        range(937, 961),
    ),
    "multiple": (lambda x, b: period.choose_multiple(x, 1 / 24, 2, 11, 48, b, 1), SLOW, SLOW, 1 - SLOW, range(48)),
    "vote": (lambda x, b: period.vote_period(x, (12, 32), 96, b, 1), SQUARE, SQUARE, GAP, range(96)),
    "vote, straddled": (lambda x, b: period.vote_period(x, (12, 32), 289, b, 1), SQUARE, SQUARE, GAP, range(10, 299)),
    "typical cycle": (typical(96), FAINT, SQUARE, GAP, range(96)),
    "typical cycle, straddled": (typical(289), FAINT, SQUARE, GAP, range(47, 336)),
}


def worst_moves(step, stream, one, other, window, epsilon):
    inside = np.isin(np.arange(len(stream)), window)
    return step_moves(step, np.where(inside, one, stream), np.where(inside, other, stream), epsilon, 0)


@pytest.mark.parametrize("name", WORST)
def test_a_worst_case_comes_close_to_each_sensitivity(name):
    epsilon = 10 if name.startswith(("fold", "typical")) else 500
    assert 0.7 < max(worst_moves(*WORST[name], epsilon=epsilon)) <= 1 + 1e-6


def test_no_share_of_gaps_in_a_window_passes_the_folds_sensitivity():
    steps = np.arange(1920)
    moves = []
    for count in (0, 4, 8, 30, 120, 240):  # the gaps lie at one phase first, where their harmonics move most
        gaps = np.isin(steps, np.argsort(steps[:240] % 24, kind="stable")[:count])
        other = np.where(gaps, np.nan, 1)
        for window in (240, 250):
            moves += worst_moves(plain_fold(window, 11), SQUARE, 0 * SQUARE, other, range(window), epsilon=10)
    assert 1 / (1 + 1 / 90) < max(moves) <= 1


def test_the_tail_comes_close_to_its_sensitivity():
    moves = worst_moves(
        lambda x, b: fold.fold_stream(x, 24, 24, b, 1).sums, FLICKER, FLICKER, 1 - FLICKER, range(24), 50
    )
    assert 0.7 < moves[2] <= 1 + 1e-6  # after the rough fold and the radius


@pytest.mark.parametrize("mode", MODES)
def test_size_and_messages_do_not_depend_on_the_readings(mode, tmp_path):
    hours = pd.date_range("2024-01-01", periods=3000, freq="h")
    seen = set()
    for x in (wave("sawtooth", 24, 3000), wave("sine", 17, 3000), 0.5, np.nan, 1e300):
        with warnings.catch_warnings(action="error"):
            summary = cpr_nb.summarize(pd.Series(x, hours), epsilon=20, window=24, bounds=(0, 1), **mode)
        summary.save(tmp_path / "summary")
        seen.add(((tmp_path / "summary").stat().st_size, len(pickle.dumps(summary)), repr(summary)))
        assert not np.any(summary.numbers % 2.0**-40)
    assert len(seen) == 1


@pytest.mark.parametrize("mode", MODES)
def test_an_empty_or_constant_stream_has_no_period(mode):
    for x, level in ((np.nan, 0.5), (0.8, 0.8)):
        summary = cpr_nb.summarize(np.full(3000, x), epsilon=20, window=24, bounds=(0, 1), seed=0, **mode)
        fit = cpr_nb.reconstruct(summary)
        low, high = fit.interval(0.99)
        assert fit.period is None and np.ptp(fit.values) == 0 and low[0] <= level <= high[0]
        assert (high[0] - low[0] > 0.5) == np.isnan(x)


def test_labels_and_the_seed_stay_on_the_device(tmp_path):
    series = pd.Series(wave("sine", 9, 90), [f"patient {i}" for i in range(90)])
    summary = cpr_nb.summarize(series, epsilon=1, window=2, bounds=(0, 1), seed=987654321)
    summary.save(tmp_path / "summary")
    for content in (pickle.dumps(summary), (tmp_path / "summary").read_bytes()):
        assert b"patient" not in content and b"987654321" not in content


def test_without_a_seed_all_randomness_is_the_systems(monkeypatch):
    def made(source):
        monkeypatch.setattr("os.urandom", np.random.default_rng(source).bytes)
        return cpr_nb.summarize(wave("sine", 24, 3000), epsilon=20, window=24, bounds=(0, 1))

    assert made(0) == made(0) != made(1)


def test_summarize_loads_numpy_only():
    code = (
        "import sysconfig; sysconfig.get_config_vars();"  # a standard module, which the list of those lacks
        "import sys, numpy.random; before = set(sys.modules); import cpr_nb;"
        "[cpr_nb.summarize([0, 1, 3, 1] * 500, epsilon=9, window=2, bounds=(0, 3), drift=d) for d in (False, True)];"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names - {'numpy'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["cpr_nb"]


def test_gaps_and_skew_leave_the_level_unbiased():
    rng = np.random.default_rng(0)
    x = np.minimum(rng.exponential(wave("sine", 24, 40_000, 0.03, 0.12)), 1)
    gappy = np.where(rng.random(len(x)) < 0.4, np.nan, x)
    for epsilon in (0.5, 10):
        made = [cpr_nb.summarize(gappy, epsilon=epsilon, window=24, bounds=(0, 1), period=24, seed=s) for s in range(9)]
        assert_allclose(np.mean([cpr_nb.reconstruct(each).values.mean() for each in made]), x.mean(), rtol=0.1)


def test_many_summaries_and_their_files_are_reconstructed(tmp_path):
    x = jitter(wave("sine", 24, 9000), 0.05, 0)
    summary = cpr_nb.summarize(x, epsilon=1, window=24, bounds=(0, 1), seed=0)
    summary.save(tmp_path / "summary")
    fits = cpr_nb.reconstruct_many([summary, tmp_path / "summary"], workers=1)
    assert [pickle.loads(pickle.dumps(fit)).period for fit in fits] == [24, 24]


def test_a_day_of_taxi_rides_is_hidden(data_folder):
    taxi = cpr_nb.read_series(data_folder / "nyc_taxi.csv", "value")
    arguments = dict(epsilon=1, window=48, bounds=(0, 40_000), period_range=(4, 400))
    fits = [cpr_nb.reconstruct(cpr_nb.summarize(taxi, **arguments, seed=seed)) for seed in range(20)]
    assert sum(fit.duration == "1 day" for fit in fits) >= 18
    assert np.median([1 - ((fit.values - taxi) ** 2).mean() / taxi.var() for fit in fits]) >= 0.45
