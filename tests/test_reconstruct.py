"""From readings to result: hard periods, no period, backgrounds and odd input."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpr_nb import privatize, reconstruct
from cpr_nb.device.mechanisms import MECHANISMS
from cpr_nb.evaluation.protocol import BACKGROUNDS, jitter, tile, wave

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
either_schedule = pytest.mark.parametrize("schedule", ["dense", "sparse"])


def fit(x, epsilon=5, window=5, seed=0, schedule="dense", mechanism="square_wave", **arguments):
    device = dict(epsilon=epsilon, window=window, bounds=(0, 1), schedule=schedule, mechanism=mechanism, seed=seed)
    return reconstruct(privatize(x, **device), **arguments)


@either_schedule
@pytest.mark.parametrize("period", [2, 3, 4, 5, 7, 10, 11.36, 25, 200])
def test_short_fractional_and_edge_periods_and_multiples_of_the_window(period, schedule):
    x = wave("sawtooth", period, 6000, 0.1, 0.9)
    found = fit(x, schedule=schedule, period_range=(2, 200))
    assert found.period == pytest.approx(period, rel=2e-4) and not found.drifting
    assert np.std(found.values - x) < 0.06


@either_schedule
@pytest.mark.parametrize("period", [60, 47.3])
def test_a_second_harmonic_stronger_than_the_first(period, schedule):
    angle = 2 * np.pi * np.arange(10_000) / period
    found = fit(0.5 + 0.1 * np.sin(angle) + 0.3 * np.sin(2 * angle + 1), schedule=schedule, period_range=(10, 200))
    assert found.period == pytest.approx(period, rel=5e-5) and not found.drifting


@either_schedule
def test_a_nearly_whole_period_is_not_rounded(schedule):
    found = fit(wave("sine", 50.02, 5000, 0.1, 0.9), schedule=schedule)
    assert found.period == pytest.approx(50.02, abs=0.005) and not found.drifting


@pytest.mark.parametrize("shape", ["sine", "square", "sawtooth"])
@pytest.mark.parametrize("period", [20, 100])
def test_three_cycles_at_a_generous_budget(shape, period):
    assert fit(wave(shape, period, 3 * period, 0.1, 0.9), epsilon=20, window=1).period == period


@pytest.mark.parametrize("drift", [False, "auto", True])
def test_a_given_period_is_never_overridden(drift):
    assert fit(wave("sine", 50, 3000), period=49.5, drift=drift).period == 49.5


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_every_mechanism_with_gaps_and_a_fractional_period(mechanism):
    x = wave("square", 37.7, 8000, 0.2, 0.8)
    lost = (np.random.default_rng(0).uniform(size=8000) < 0.3) | (np.arange(8000) // 1000 == 3)
    found = fit(np.where(lost, np.nan, x), schedule="sparse", mechanism=mechanism)
    assert found.period == pytest.approx(37.7, abs=0.02) and np.std(found.values - x) < 0.12


def test_a_long_outage():
    x = wave("sine", 24, 2400)
    x[100:2300] = np.nan
    assert fit(x, epsilon=10).period == pytest.approx(24, abs=0.3)


@either_schedule
@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_a_background_alone_has_no_period_and_does_not_hide_one(kind, schedule):
    streams = [BACKGROUNDS[kind](np.random.default_rng(seed), 6000) for seed in range(8)]
    named = [fit(x, seed=seed, schedule=schedule, period_range=(10, 200)).period for seed, x in enumerate(streams)]
    assert sum(period is not None for period in named) <= 1
    found = fit(streams[0] + wave("sine", 43, 6000, -0.2, 0.2), schedule=schedule, period_range=(10, 200))
    assert found.period == pytest.approx(43, abs=0.1)
    assert_allclose(sum(part.values for part in found.components), found.values, atol=1e-9)


@pytest.mark.parametrize("mechanism", ["square_wave", "laplace"])
def test_the_band_covers_what_it_says(mechanism):
    covered = []
    for seed in range(10):
        x = tile(np.random.default_rng(seed).uniform(size=40), 6000)
        low, high = fit(jitter(x, 0.02, seed), seed=seed, mechanism=mechanism, period=40).interval(0.9)
        covered.append(np.mean((low <= x) & (x <= high)))
    assert 0.85 <= np.mean(covered) <= 0.97


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.lists(st.floats(-2, 2) | st.sampled_from([np.nan, np.inf, 0.5]), min_size=1, max_size=40),
    st.integers(1, 12),
    st.sampled_from([1e-6, 0.1, 3, 50, 1e4]),
    st.sampled_from(list(MECHANISMS)),
    st.sampled_from(["dense", "sparse"]),
    st.sampled_from(
        [{"method": "cpr"}, {}, {"alpha": 1}, {"drift": True}, {"period": 2}, {"period_range": (2.5, 2.5)}]
    ),
)
def test_any_stream_gives_finite_values_in_bounds_or_a_clear_error(cycle, repeats, epsilon, mechanism, schedule, how):
    x = np.tile(cycle, repeats)
    try:
        found = fit(x, epsilon, 3, schedule=schedule, mechanism=mechanism, **how)
    except ValueError as error:
        assert "too short" in str(error) or "missing" in str(error)
        return
    assert found.values.shape == x.shape and np.all((found.values >= 0) & (found.values <= 1))
    assert np.isfinite(found.template).all() and pickle.loads(pickle.dumps(found)).summary() == found.summary()
    if found.method == "bayes":
        low, high = found.interval(0.9)
        assert np.all((low <= found.values + 1e-9) & (found.values <= high + 1e-9)) and 0 <= found.p_value <= 1
        assert found.period is not None or how.get("alpha") != 1
