"""Every kind of fit can be forecast, saved, loaded and drawn, or says why not."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cpr_nb import Collector, Fit, pool, privatize, reconstruct, summarize

N, AHEAD = 1500, 240
STEPS = np.arange(N + AHEAD)
HOURS = pd.date_range("2024-01-01", periods=len(STEPS), freq="h", name="when")
DAYS = pd.date_range("2020-01-01", periods=len(STEPS))
BERLIN = pd.date_range("2023-09-01", periods=len(STEPS), freq="h", tz="Europe/Berlin")
CLEAR = dict(epsilon=5, window=1, bounds=(0, 100))


def sine(turns, index=HOURS):
    return pd.Series(50 + 30 * np.sin(2 * np.pi * np.asarray(turns)), index, name="load")


def office(index):
    return pd.Series(np.where((index.hour >= 8) & (index.hour < 17), 80.0, 20.0), index)


def reports(past, seed=0):
    return privatize(past, seed=seed, **CLEAR)


def searched(past):
    return reconstruct(reports(past), period_range=(10, 60))


KINDS = {
    "steady": (sine(STEPS / 24), searched),
    "fractional": (sine(STEPS / 12.42), searched),
    "drifting": (sine(STEPS / 24 + 0.8 * np.sin(STEPS / 170) + 0.3 * np.sin(STEPS / 61)), searched),
    "no period": (sine(0 * STEPS), searched),
    "local": (office(BERLIN), searched),
    "monthly": (pd.Series(20 + 50 * (DAYS.day == 1), DAYS), searched),
    "cpr": (sine(STEPS / 24), lambda past: reconstruct(reports(past), "cpr", period="1D")),
    "pooled": (sine(STEPS / 24), lambda past: pool([reports(past.iloc[k:], k) for k in (0, 7)], period="1D")),
    "summary": (sine(STEPS / 24), lambda past: reconstruct(summarize(past, period_range=(10, 60), seed=0, **CLEAR))),
}


@cache
def fitted(kind):
    truth, fit = KINDS[kind]
    return fit(truth.iloc[:N])


@pytest.mark.parametrize("kind", KINDS)
def test_the_forecast_continues_the_stream(kind):
    truth, table = KINDS[kind][0].iloc[N:], fitted(kind).forecast(AHEAD)
    assert table.index.equals(truth.index) and table.index.name == truth.index.name
    near = slice(12 if kind == "drifting" else None)
    assert_allclose(table["value"].iloc[near], truth.iloc[near], atol=12 if kind in ("drifting", "cpr") else 5)
    assert list(table) == ["value"] + ["low", "high"] * (kind != "cpr")
    if kind != "cpr":
        assert truth.between(table["low"], table["high"]).mean() > 0.7
        assert np.median(table["high"] - table["low"]) < (65 if kind == "drifting" else 12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_comes_back(kind, tmp_path):
    (fit := fitted(kind)).save(tmp_path / "fit")
    back = Fit.load(tmp_path / "fit")
    assert type(back) is type(fit) and back.summary() == fit.summary() and back.devices == fit.devices
    assert json.dumps(back.to_dict()) == json.dumps(fit.to_dict())
    assert_array_equal(back.values, fit.values)
    assert back.index.equals(fit.index)
    assert_allclose(back.to_frame(), fit.to_frame(), rtol=1e-9)
    assert_allclose(back.to_frame(0.7), fit.to_frame(0.7), atol=0.5)
    assert_allclose(back.forecast("2D"), fit.forecast("2D"), rtol=1e-9)
    assert all(ax.lines for ax in back.plot(forecast=30).axes)


def test_the_band_widens_fastest_for_a_drifting_tempo():
    widths = {}
    for kind in ("steady", "fractional", "drifting"):
        table = fitted(kind).forecast(5000)
        width = (table["high"] - table["low"]).to_numpy()
        widths[kind] = width[-240:].mean() - width[:24].mean()
    assert -0.1 < widths["steady"] < widths["fractional"] < widths["drifting"] / 3
    assert np.ptp(table["value"].iloc[-240:]) < 2  # the phase is lost


def noisy_fit(truth, epsilon=3, scatter=0.04, **given):
    values = np.random.default_rng(1).normal(truth, scatter).clip(0, 1)
    return reconstruct(privatize(values, epsilon=epsilon, window=1, bounds=(0, 1), seed=1), **given)


@pytest.mark.parametrize(("n", "period", "before", "after"), [(2880, 24, 0.65, 0.35), (6000, 37.3, 0.4, 0.6)])
def test_a_level_that_has_changed_stays_changed(n, period, before, after):
    steps = np.arange(n + n // 6)
    truth = np.where(steps < n * 11 / 12, before, after) + 0.15 * np.sin(2 * np.pi * steps / period)
    assert_allclose(noisy_fit(truth[:n], period=period).forecast(n // 6)["value"], truth[n:], atol=0.04)


@pytest.mark.parametrize(("n", "period", "swing"), [(720, 24, 0.15), (1440, 12.42, -0.25), (720, 24, 0.03)])
def test_a_rise_is_damped_and_its_band_holds_a_turn(n, period, swing):
    steps = np.arange(n + 8766)
    truth = 0.5 + swing * np.sin(2 * np.pi * (steps - n / 2) / 8766) + 0.2 * np.sin(2 * np.pi * steps / period)
    table = noisy_fit(truth[:n], epsilon=4, period=period).forecast(8766)
    assert np.mean((table["low"] <= truth[n:]) & (truth[n:] <= table["high"])) > 0.9
    assert abs(table["value"].iloc[-2000:].mean() - 0.5) < 1.6 * abs(swing)
    assert (table["high"] - table["low"]).iloc[:48].mean() < 0.1


@pytest.mark.parametrize("scatter", [0.013, 0.03, 0.052, 0.09])
def test_the_band_of_readings_has_their_scatter(scatter):
    fit = noisy_fit(0.5 + 0.2 * np.sin(np.arange(8000) * np.pi / 12), 5, scatter, period=24)
    table = fit.forecast(48, readings=True)
    assert_allclose(np.mean(table["high"] - table["low"]), 2 * 1.645 * scatter, rtol=0.12)


@pytest.mark.parametrize(
    ("index", "closed", "window"),
    [(DAYS[:200], [6], 1), (DAYS[:200].to_period(), [4, 5], 1), (BERLIN, [5, 6], 4), (DAYS[:200], [], 20)],
)
def test_days_that_the_stream_never_has_are_left_out(index, closed, window):
    past = pd.Series(20.0 + 10 * index.day_of_week, index)[~index.day_of_week.isin(closed)]
    fit = reconstruct(privatize(past, seed=0, **CLEAR | {"window": window, "schedule": "sparse"}), period="7D")
    table = fit.forecast("14D")
    assert set(table.index.day_of_week) == set(range(7)) - set(closed)
    assert [len(fit.forecast(steps)) for steps in (1, 6, 200)] == [1, 6, 200] and len(fit.forecast("1D"))
    assert not closed or np.abs(table["value"] - 20 - 10 * table.index.day_of_week).median() < 3
    drawn = next(line for line in fit.plot(forecast=table).axes[0].lines if line.get_label() == "forecast")
    assert np.isnan(drawn.get_ydata()).any() == bool(closed) and drawn.get_xdata()[0] > 18_000


def test_a_weekly_report_closes_no_days():
    for seed in range(12):
        weekly = privatize(pd.Series(50.0, DAYS[:35]), seed=seed, schedule="sparse", **CLEAR | {"window": 7})
        assert reconstruct(weekly, period=7).forecast(7).index.equals(DAYS[35:42])


def test_a_change_of_clocks_ahead():
    winter = pd.date_range("2023-10-01", "2024-04-10", freq="h", tz="Europe/Berlin")
    cut, truth = winter.searchsorted("2024-03-25"), office(winter)
    known, unknown = (reconstruct(reports(truth.iloc[start:cut]), period="1D") for start in (0, 2000))
    assert (known.clock, unknown.clock) == ("local", None)
    assert_allclose(known.forecast(len(winter) - cut)["value"], truth.iloc[cut:], atol=5)
    table = unknown.forecast(len(winter) - cut)
    assert truth.iloc[cut:].between(table["low"] - 5, table["high"] + 5).all()


def test_without_a_clock_the_steps_go_on():
    values = sine(STEPS / 24).to_numpy()[:300]
    for past in (values, pd.Series(values, [f"row {k}" for k in range(300)])):
        fit = reconstruct(reports(past), period=24)
        assert list(fit.forecast(2).index) == [300, 301] and len(fit.plot(forecast=5).axes) == 3
    for wrong, cause in [(dict(steps="1D"), "no clock"), (dict(steps=0), "steps"), (dict(steps=1, level=90), "level")]:
        with pytest.raises(ValueError, match=cause):
            fit.forecast(**wrong)


def test_a_drifting_summary_is_saved_but_not_forecast(tmp_path):
    summary = summarize(sine(STEPS / 24), period_range=(10, 60), drift=True, seed=0, **CLEAR)
    reconstruct(summary).save(tmp_path / "fit")
    fit = Fit.load(tmp_path / "fit")
    assert fit.drifting and fit.summaries == (summary,) and len(fit.plot().axes) == 1
    with pytest.raises(ValueError, match="no phase to forecast"):
        fit.forecast(10)


def test_a_damaged_or_foreign_file_is_refused(tmp_path):
    fitted("steady").save(path := tmp_path / "fit")
    whole = path.read_bytes()
    with np.load(path) as arrays:
        parts = dict(arrays)

    def rewritten(**changes):
        with open(path, "wb") as file:
            np.savez(file, **parts | changes)

    newer = np.frombuffer(bytes(parts["header"]).replace(b"fit 1", b"fit 2"), np.uint8)
    for damage, cause in [
        (lambda: path.write_bytes(whole[:-30]), "damaged"),
        (lambda: path.write_bytes(whole[:900] + b"?" + whole[901:]), "damaged"),
        (lambda: rewritten(header=newer), "upgrade"),
        (lambda: rewritten(**{"1.values": np.zeros(3)}), "as long as"),
        (lambda: rewritten(**{"1.values": np.array([None])}), "pickle"),
        (lambda: Collector().save(path), "collector 1'\\)"),
        (lambda: fitted("steady").reports.save(path), "Fit.save"),
    ]:
        damage()
        with pytest.raises(ValueError, match=cause):
            Fit.load(path)
