"""A study is right for real cohorts: own dates, unequal lengths, day types, coarse steps and faulty meters."""

import json
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cpr_nb import Fit, Ledger, Study, Summary, compare, plan, pool
from cpr_nb.evaluation import datasets

PLAN = dict(epsilon=20, window="1D", bounds=(0, 100), step="30min", period="1D", devices=100)
DATES = dict(start="2025-01-06", end="2025-01-20")
WEEK = {"weekday": "Mon Tue Wed Thu Fri", "weekend": "Sat Sun"}


def person(start="2025-01-06", days=14, freq="30min", level=32, crest=14, weekend_crest=None, zone=None):
    times = pd.date_range(start, periods=pd.Timedelta(days=days) // pd.Timedelta(freq), freq=freq, tz=zone)
    crests = np.where(times.day_of_week < 5, crest, weekend_crest or crest)
    return pd.Series(level + 20 * np.cos((times.hour + times.minute / 60 - crests) * np.pi / 12), times)


def pooled(study, people, first_seed=0, **options):
    releases = {f"p{k}": study.release(series, seed=first_seed + k, **options) for k, series in enumerate(people)}
    return pool(releases)


def assert_holds(row, truth, widest, unit=1):
    """The row's interval holds `truth`, and is narrow enough to exclude the wrong answer."""
    value, low, high = unit * row[["value", "low", "high"]].to_numpy(float)
    assert low < truth < high < low + widest, value


def rhythm(fit):
    return fit.rhythm(level=0.99)


@pytest.mark.parametrize("dates", [{}, DATES], ids=["undated", "dated"])
def test_a_length_counts_people_alike(dates):
    people = [person(level=30)] * 50 + [person(level=60, days=3)] * 50
    assert_holds(rhythm(pooled(Study(**PLAN, **dates, length="3D"), people)).loc["mean"], 45, widest=10)


def test_without_a_length_the_fit_says_whom_it_counts():
    with pytest.warns(UserWarning, match="fills little of the study's dates"):
        fit = pooled(Study(**PLAN, **DATES), [person(level=30)] * 50 + [person(level=60, days=3)] * 50)
    assert "counts each device by the time" in fit.advice


def test_people_on_their_own_dates_over_four_years():
    rng = np.random.default_rng(0)
    study = Study(**PLAN | dict(bounds=(0, 1000), step="1h", devices=55), length="12D")
    fits = []
    for count, level in ((32, 230), (23, 186)):
        starts = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 4 * 365 * 24, count), "h")
        people = [
            5 * person(start, freq="1h", level=level / 5, zone="UTC").tz_convert("Asia/Tokyo") for start in starts
        ]
        fits.append(pooled(study, people, first_seed=level * 100))
    assert_holds(compare(*fits, level=0.99).loc["mean"], -44, widest=44)
    assert_holds(rhythm(fits[0]).loc["acrophase"], 14 + 9, widest=2)


@pytest.mark.parametrize("way", ["summary", "dense"])
@pytest.mark.parametrize("freq", ["5min", "1h", "90min", "3h"])
def test_a_coarse_step_keeps_the_time_of_the_crest(freq, way):
    study = Study(**PLAN | dict(step="3h"), **DATES, way=way)
    fit = pooled(study, [person(freq=freq, crest=15)] * 100)
    assert_holds(rhythm(fit).loc["acrophase"], 15, widest=0.6, unit=3)


def meter(kind, number):
    """The rows and the interval of a meter whose load adds up to `person()` in each half hour."""
    quarters = person().repeat(2) / 2
    quarters.index = pd.date_range(quarters.index[0], periods=len(quarters), freq="15min")
    if kind == "missing":
        return quarters.sample(frac=0.8, random_state=number), "15min"
    if kind == "twice":
        return pd.concat([quarters, quarters.sample(frac=0.6, random_state=number)]), "15min"
    return (quarters.resample("1h").sum(), "1h") if number % 2 else (quarters, "15min")


@pytest.mark.parametrize("way", ["summary", "sparse"])
@pytest.mark.parametrize("kind", ["missing", "twice", "slow"])
def test_sums_are_right_given_the_interval(kind, way):
    study = Study(**PLAN, **DATES, how="sum", way=way)
    meters = [meter(kind, number) for number in range(100)]
    with warnings.catch_warnings(action="error"):
        releases = [study.release(rows, seed, interval=interval) for seed, (rows, interval) in enumerate(meters)]
    table = rhythm(pool(releases))
    assert_holds(table.loc["mean"], 32, widest=2)
    assert_holds(table.loc["amplitude"], 20, widest=4)
    with pytest.warns(UserWarning, match="sums may be off"):
        study.release(meters[0][0])


def test_a_slow_meter_sends_the_same_header_and_noise_levels():
    study = Study(**PLAN, **DATES, how="sum")
    fast, slow = (study.release(rows, interval=interval) for rows, interval in (meter("slow", 0), meter("slow", 1)))
    assert fast._settings() == slow._settings()
    assert (fast.cycle.noise, fast.cycle.gap_noise) == (slow.cycle.noise, slow.cycle.gap_noise)


def test_a_slow_meters_report_stays_in_its_own_step():
    rows, interval = meter("slow", 1)
    reports = Study(**PLAN, **DATES, how="sum", way="dense").release(rows, interval=interval)
    assert_array_equal(reports.times, np.arange(0, 672, 2))


@pytest.mark.parametrize("dates", [dict(length="12D"), DATES], ids=["undated", "dated"])
def test_day_types_have_their_own_peaks_and_survive_storage(dates, tmp_path):
    study = Study(**PLAN, **dates, day_types=WEEK)
    levels = np.random.default_rng(0).uniform(22, 78, 100)
    fit = pooled(study, [person(level=level, crest=18, weekend_crest=22) for level in levels])
    assert_holds(rhythm(fit.day_types["weekday"]).loc["acrophase"], 18, widest=1, unit=0.5)
    assert_holds(rhythm(fit.day_types["weekend"]).loc["acrophase"], 22, widest=2, unit=0.5)
    assert_holds(rhythm(fit).loc["amplitude"], 20 * abs(5 + 2 * np.exp(1j * np.pi / 3)) / 7, widest=4)
    differences = compare(*fit.day_types.values(), level=0.99)
    assert_holds(differences.loc["mean"], 0, widest=7)  # unpaired, the people's levels would make it 12 wide

    fit.save(tmp_path / "fit")
    for copy in (Fit.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert [own.ids for own in copy.day_types.values()] == [fit.ids] * 2
        assert_allclose(compare(*copy.day_types.values(), level=0.99), differences)
    weekend = fit.day_types["weekend"]
    weekend.save(tmp_path / "weekend")
    for copy in (Fit.load(tmp_path / "weekend"), pickle.loads(pickle.dumps(weekend))):
        assert type(copy) is Fit and copy.day_types == {}
        assert_allclose(copy.rhythm(), weekend.rhythm())


def test_day_types_keep_the_fits_alpha(tmp_path):
    study = Study(**PLAN, length="7D", day_types=WEEK)
    flat = [study.release(0 * person() + 50, seed=seed) for seed in range(5)]
    pool(flat, alpha=1).save(tmp_path / "fit")
    assert pool(flat).day_types["weekend"].period is None
    assert Fit.load(tmp_path / "fit").day_types["weekend"].period == 48
    assert pooled(Study(**PLAN, **DATES), [person()] * 2).day_types == {}


def test_days_in_no_type_never_leave_the_device():
    study = Study(**PLAN, length="14D", day_types={"weekend": "Sat Sun"})
    series = person()
    assert study.release(series, seed=0) == study.release(series[series.index.day_of_week >= 5], seed=0)
    assert "other days are left out" in study.summary()


def test_a_faulty_day_type_is_left_out():
    study = Study(**PLAN, length="7D", day_types=WEEK)
    releases = [study.release(person(), seed=seed) for seed in range(5)]
    numbers = releases[0].numbers.copy()
    numbers[np.flatnonzero(numbers != releases[1].numbers)[-1]] = 1e6
    fit = pool([Summary(numbers, **releases[0]._settings()), *releases[1:]])
    assert len(fit.day_types["weekend"].releases) == 4 and "Left out 1" in fit.advice


def test_the_swiss_homes_show_a_weekends_later_peak(data_folder):
    quarters = datasets.load("swiss_homes", download=False).to_numpy().reshape(-1, 49, 48, 2)
    times = pd.date_range("2024-10-28", periods=49 * 48, freq="30min")
    evening = person(times[0], 49, level=0, crest=18, weekend_crest=22).clip(lower=0) ** 8 / 20**8
    homes = pd.DataFrame(quarters.sum(axis=3).reshape(-1, len(times)).T, times).add(2 * evening, axis=0).clip(0, 8)
    study = Study(**PLAN | dict(epsilon=2, bounds=(0, 8), devices=537), length="49D", day_types=WEEK)
    fit = pooled(study, [homes[home] for home in homes])
    for name, days in (("weekday", times.day_of_week < 5), ("weekend", times.day_of_week >= 5)):
        truth = homes[days].mean(axis=1).to_numpy().reshape(-1, 48).mean(axis=0)
        band = fit.day_types[name].profile()
        assert np.mean((band["low"] < truth) & (truth < band["high"])) > 0.7
        assert abs(fit.day_types[name].rhythm().loc["peak_time", "value"] - truth.argmax()) <= 2


def test_stray_dates_cost_no_memory():
    study = Study(**PLAN | dict(step="1s", period="1min"), length="1h")
    strays = pd.Series([10.0, 20, 30], np.array(["1970-01-01", "2025-01-06", "9999-12-31"], "M8[s]"))
    study.release(None)
    tracemalloc.start()
    release = study.release(strays, seed=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2_000_000 and release._settings() == study.release(None)._settings()


@settings(max_examples=60)
@given(
    st.sampled_from(["1996-03-30", "2024-10-26", "2031-03-29"]),
    st.integers(0, 300),
    st.sampled_from(["20min", "90min", "1D"]),
    st.sampled_from(["10min", "1h", "3h"]),
    st.sampled_from(["mean", "sum"]),
)
def test_without_dates_a_real_stretch_stays_within_the_window(day, later, window, step, how):
    study = Study(**PLAN | dict(window=window, step=step, how=how), length="14D")
    start = pd.Timestamp(day, tz="Europe/Berlin") + later * pd.Timedelta("10min")
    times = pd.date_range(start, start + pd.Timedelta(window), freq="5min", inclusive="left")
    steps, _ = study.grid.gather(pd.Series(1.0, times), how)
    assert np.ptp(steps) < study.window


@pytest.mark.parametrize("dates", [{}, dict(start="2025-01-06", end="2026-01-05")], ids=["undated", "dated"])
@pytest.mark.parametrize("stretch, windows", [("1D", 1), ("2D", 2), ("1Y", 3)])
def test_a_ledger_charges_at_most_the_length(dates, stretch, windows):
    study = Study(**PLAN, **dates, length="3D")
    ledger = Ledger(1000, stretch)
    study.release(person(days=100), ledger=ledger)
    assert ledger.spent == 20 * windows
    assert "epsilon = 60, however long it records" in study.summary()


def test_the_user_chooses_the_release():
    assert [Study(**PLAN, **DATES, way=way).way for way in ("dense", "sparse")] == ["dense", "sparse"]
    study = Study(**PLAN | dict(window="14D", epsilon=1), **DATES, harmonics=7)
    assert (study.way, len(study.release(None).cycle.sums)) == ("summary", 15)
    assert Study(**PLAN, **DATES, length="14D") == Study(**PLAN, **DATES)
    assert Study(**PLAN, **DATES, how="sum").to_dict()["format"] == "cpr_nb study 1"


@pytest.mark.parametrize(
    "change, cause",
    [
        ({}, "both start and end, or a length"),
        ({"start": "2025-01-06", "length": "3D"}, "both start and end"),
        ({"length": "36h"}, "whole number of cycles"),
        ({"length": "10min"}, "whole number of steps"),
        ({"length": "1 month"}, "fixed"),
        ({"length": "3D", "way": "sparse"}, "reports need start and end"),
        (DATES | {"length": "15D"}, "the dates hold only"),
        (DATES | {"day_types": WEEK, "way": "dense"}, "nor day_types"),
        (DATES | {"day_types": WEEK, "period": "7D"}, 'needs period="1D"'),
        (DATES | {"day_types": {"a": "Fri Sat", "b": "Sat"}}, "Saturday is in both"),
        (DATES | {"day_types": WEEK, "end": "2025-01-11"}, "no day of the type 'weekend'"),
        (DATES | {"way": "best"}, "way must be"),
        (DATES | {"way": "dense", "harmonics": 2}, "belongs to a summary"),
        (DATES | {"harmonics": 25}, "at most 24"),
        (DATES | {"harmonics": 0}, "harmonics must be"),
    ],
)
def test_a_bad_setting_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        Study(**PLAN | change)


@pytest.mark.parametrize(
    "how, series, interval, cause",
    [
        ("mean", person(), "30min", 'how="sum"'),
        ("sum", person(), 30, "interval must be a positive duration"),
        ("sum", person(), "1D", "cannot show the cycle"),
        ("sum", np.ones(48), "1h", "leave interval out"),
        ("mean", np.ones(50), None, "not whole cycles"),
    ],
)
def test_a_bad_release_is_refused_before_it_spends(how, series, interval, cause):
    ledger = Ledger(100)
    with pytest.raises(ValueError, match=cause):
        Study(**PLAN, length="3D", how=how).release(series, ledger=ledger, interval=interval)
    assert ledger.spent == 0


def test_a_damaged_study_without_dates_is_refused(tmp_path):
    good = Study(**PLAN, length="7D", day_types=WEEK).to_dict()
    path = tmp_path / "study.json"
    for change in ({"length": 48}, {"n": 672}, {"dated": 0}, {"how": "sum"}, {"way": "dense", "harmonics": None}):
        path.write_text(json.dumps(good | change))
        with pytest.raises(ValueError, match="study.json is not a study"):
            Study.load(path)


@settings(max_examples=40)
@given(
    st.floats(0.1, 50),
    st.sampled_from(["2h", "100min", "1D", "7D", "1 month", 1, 30]),
    st.sampled_from(["30min", "1h", "3h"]),
    st.sampled_from(["12h", "1D", "7D"]),
    st.integers(7, 28),
    st.integers(2, 100_000),
    st.floats(0.01, 0.5),
)
def test_a_plan_and_a_study_agree(epsilon, window, step, period, days, devices, amplitude):
    shared = dict(epsilon=epsilon, window=window, step=step, period=period, devices=devices)
    start = pd.Timestamp("2024-11-05")  # no clocks change in the next four weeks
    study = Study(**shared, bounds=(0, 1), start=start, end=start + pd.Timedelta(days=days))
    planned = plan(**shared, steps=f"{days}D", amplitude=amplitude)
    assert (planned.way, planned.error) == (study.way, study.expected_error)
    assert study.harmonics in (None, planned.harmonics)
