"""`profile`, `rhythm` and `compare` on every kind of fit, and through the command."""

import shlex
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpr_nb import Collector, Fit, compare, pool, privatize, reconstruct, summarize
from cpr_nb.cli.main import main

HOURS = pd.date_range("2024-03-06 14:00", periods=1680, freq="h", tz="Europe/Berlin")  # the clocks change
PLAIN = HOURS.tz_localize(None)[0] + (HOURS - HOURS[0])
CLEAR = dict(epsilon=5, window=1, bounds=(0, 10))
ROWS = ["mean", "amplitude", "acrophase", "peak", "peak_time", "trough", "trough_time"]


def day(index, peak=19):
    return pd.Series(5 + 3 * np.cos((index.hour + index.minute / 60 - peak) * np.pi / 12), index)


def starts(release, peak=19, **settings):
    return [release(day(PLAIN, peak)[5 * k :][:480], seed=k + peak * 10, **CLEAR | settings) for k in range(8)]


def collected():
    collector = Collector()
    for device, reports in enumerate(starts(privatize)):
        collector.add(reports, device)
    return collector.fit()


KINDS = {
    "stream": lambda: reconstruct(privatize(day(PLAIN), seed=0, **CLEAR)),
    "local time": lambda: reconstruct(privatize(day(HOURS), seed=0, **CLEAR)),
    "half past": lambda: reconstruct(privatize(day(PLAIN + pd.Timedelta("30min")), seed=0, **CLEAR)),
    "collector": collected,
    "summary": lambda: reconstruct(summarize(day(PLAIN), period="1D", seed=0, **CLEAR)),
    "searched summary": lambda: reconstruct(summarize(day(PLAIN), period_range=(10, 60), seed=0, **CLEAR)),
    "summaries": lambda: pool(starts(summarize, period="1D", harmonics=8)),
    "day in a week": lambda: pool(starts(summarize, period="7D", epsilon=50, harmonics=84)),
}


@cache
def fitted(kind):
    return KINDS[kind]()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_has_its_peak_at_seven(kind, tmp_path):
    (fit := fitted(kind)).save(tmp_path / "fit")
    profile, rhythm = fit.profile("1D"), fit.rhythm("1D")
    assert list(profile) == list(rhythm) == ["value", "low", "high"] and list(rhythm.index) == ROWS
    assert_allclose(profile["value"], 5 + 3 * np.cos((np.arange(24) + profile.index[0] - 19) * np.pi / 12), atol=0.25)
    assert_allclose(rhythm["value"], [5, 3, 19, 8, 19, 2, 7], atol=0.51)
    assert (rhythm["low"] < rhythm["high"]).all() and (rhythm["high"] - rhythm["low"] < 4).all()
    assert_allclose(rhythm.loc["acrophase"], 19, atol=0.35)
    assert_allclose(Fit.load(tmp_path / "fit").rhythm("1D"), rhythm)
    assert any(time in fit.summary() for time in ("18:30", "19:00", "19:30"))


def test_a_week_starts_on_monday_and_a_month_on_the_first():
    friday = day(PLAIN) * 0.6 + 3 * ((PLAIN.day_of_week == 4) & (PLAIN.hour == 19))
    fit = reconstruct(privatize(friday, seed=0, **CLEAR), period=["1D", "7D"])
    assert fit.profile()["value"].idxmax() == 4 * 24 + 19 and "Fri 19:00" in fit.summary()
    days = pd.date_range("2020-01-17", periods=900)
    fit = reconstruct(privatize(pd.Series(2 + 6.0 * (days.day == 25), days), seed=0, **CLEAR), period="1 month")
    assert fit.rhythm().loc["peak_time", "value"] == 24 and "day 25" in fit.summary() and len(fit.profile()) == 31


@pytest.mark.parametrize("wander", [0, 0.06])
def test_any_other_cycle_starts_at_the_first_step(wander):
    turns = np.cumsum(1 + wander * np.sin(np.arange(4000) / 200)) / 30.3
    fit = reconstruct(privatize(5 + 3 * np.sin(2 * np.pi * (turns - turns[0])), seed=0, **CLEAR), period_range=(10, 90))
    assert fit.drifting == bool(wander) and len(fit.profile()) == 30
    value, low, high = fit.rhythm(level=0.99).loc["acrophase"]
    assert low < fit.period / 4 < high and abs(value - 7.6) < 1 and high - low < 6


def test_each_channel_has_its_own_rhythm():
    def room(seed, shift):
        table = pd.DataFrame({"a": day(PLAIN, 23.7 + shift), "b": day(PLAIN, 6), "flat": 5.0, "silent": np.nan})
        return reconstruct(privatize(table, seed=seed, **CLEAR | {"epsilon": 16}), period="1D")

    first, second = room(0, 0), room(1, 1)
    rhythm, difference = first.rhythm(), compare(first, second)
    assert_allclose(rhythm.loc["acrophase", "value"][:2], [23.7, 6], atol=0.2)
    assert_allclose(difference.loc["acrophase", "value"][:2], [1, 0], atol=0.25)  # the short way past midnight
    assert list(rhythm.loc["peak_time", "high"][2:] - rhythm.loc["peak_time", "low"][2:]) == [24, 24]
    assert first.profile()["high"]["silent"].min() > 9 and "06:00" in repr(rhythm)
    assert len(difference.plot_profiles().axes) == 4
    with pytest.raises(ValueError, match="different channels"):
        compare(first, fitted("stream"))


def test_fits_with_other_steps_and_of_other_kinds_compare():
    halves = pd.date_range("2024-06-01 03:00", periods=2000, freq="30min")
    later = reconstruct(privatize(day(halves, 21), seed=0, **CLEAR))
    assert_allclose(compare(fitted("summaries"), later, "1D").loc["acrophase", "value"], 2, atol=0.2)
    with pytest.raises(ValueError, match='period="1D"'):
        compare(fitted("summaries"), later)
    paper = reconstruct(privatize(day(PLAIN), seed=0, **CLEAR), method="cpr", period=24)
    assert list(paper.rhythm()) == list(paper.profile()) == ["value"]
    with pytest.raises(TypeError, match="bayes"):
        compare(paper, later)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, peak in (("early", 19), ("late", 21)):
        (tmp_path / name).mkdir()
        for number, summary in enumerate(starts(summarize, peak, period="1D")):
            summary.save(tmp_path / name / f"{number}.cps")
    assert main(shlex.split("reconstruct early --profile day.csv --rhythm peaks.csv --save early.fit")) == 0
    assert "19:00" in capsys.readouterr().out and pd.read_csv("day.csv", index_col="step")["value"].idxmax() == 19
    assert pd.read_csv("peaks.csv", index_col="rhythm").loc["peak_time", "value"] == 19
    assert main(shlex.split("compare early.fit late --period 1D -o both.csv --plot both.png")) == 0
    assert "late (8 devices) minus early.fit" in capsys.readouterr().out and (tmp_path / "both.png").exists()
    assert_allclose(pd.read_csv("both.csv", index_col=0).loc["acrophase", ["value", "p_value"]], [2, 0], atol=0.1)
    assert main(shlex.split("compare early late --period 7D")) == 1 and "no cycle of 168" in capsys.readouterr().err
