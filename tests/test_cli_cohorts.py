"""A cohort's study from the command line: from people's files to tables, plots and a regression."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpr_nb
from cpr_nb.cli.main import main
from cpr_nb.cli.outputs import file_names

IDS = ["007", "7", "Zoë", "ward 3/12", "a", "A", *(f"p{number}" for number in range(14))]
AGES = np.arange(30, 70, 2)
PLAN = "study --epsilon 2000 --window 1D --bounds 0 200 --step 1h --period 1D --devices 20 --way summary --harmonics 3"
DATES = "--start 2024-01-01 --end 2024-01-15"


def write_cohort(path, delay):
    """A fortnight of each person. Levels differ widely, and rise by 1 with each year of age. The crest is at 14:00."""
    rng = np.random.default_rng(delay)
    hours = pd.date_range("2024-01-01", periods=14 * 24, freq="h", name="time")
    people = []
    for name, age in zip(IDS, AGES, strict=True):
        cycle = 20 * np.cos(2 * np.pi * (hours.hour - 14 - delay) / 24)
        activity = 40 + age + delay + cycle + rng.normal(0, 2, len(hours))
        people.append(pd.DataFrame({"person": name, "activity": activity.to_numpy().round(2)}, hours))
    pd.concat(people).to_csv(path)


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    """A folder with the releases of two visits. At the second, everyone is 2 higher and 2 hours later."""
    folder = tmp_path_factory.mktemp("visits")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(f"{PLAN} {DATES} -o study.json".split()) == 0
        for visit, delay in (("before", 0), ("after", 2)):
            write_cohort(f"{visit}.csv", delay)
            assert main(f"release {visit}.csv --study study.json --by person --seed {delay} -o {visit}".split()) == 0
    return folder


@pytest.fixture
def cpr(visits, tmp_path, monkeypatch, capsys):
    """Runs a command line beside the two visits, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)
    for visit in ("before", "after"):
        Path(visit).symlink_to(visits / visit)

    def cpr(line, code=0):
        capsys.readouterr()
        found = main([*shlex.split(line), "--quiet"])
        said = "".join(capsys.readouterr())
        assert found == code, said
        return said

    return cpr


def test_tables_give_times_of_day_beside_steps(cpr):
    cpr("reconstruct before --profile day.csv --rhythm peaks.csv --between 16:00 22:00 --nonparametric --level 0.95")
    day = pd.read_csv("day.csv")
    assert list(day) == ["step", "value", "low", "high", "time"]
    assert day.loc[day["value"].idxmax(), "time"] == "14:00"
    peaks = pd.read_csv("peaks.csv", index_col="rhythm")
    assert list(peaks) == ["value", "low", "high", "value_time", "low_time", "high_time"]
    expected = cpr_nb.pool("before").rhythm(level=0.95, between=("16:00", "22:00"), nonparametric=True)
    assert_allclose(peaks[["value", "low", "high"]], expected)
    assert list(peaks.loc[["peak_time", "trough_time"], "value_time"]) == ["16:00", "22:00"]
    assert list(peaks["value_time"].dropna().index) == ["acrophase", "peak_time", "trough_time", "l5_time", "m10_time"]


def test_pairing_finds_a_change_that_is_small_beside_the_differences_between_people(cpr):
    cpr("compare before after -o apart.csv")
    assert "paired by id" in cpr("compare before after --paired -o paired.csv")
    apart, paired = (pd.read_csv(name, index_col="rhythm") for name in ("apart.csv", "paired.csv"))
    assert paired.loc["mean", "p_value"] < 0.01 and apart.loc["mean", "p_value"] > 0.3
    assert_allclose(paired.loc[["mean", "acrophase"], "value"], 2, atol=0.2)
    assert paired.loc["acrophase", "value_time"].endswith(" later")


def test_groups_stand_beside_their_difference_and_their_names_stay_text(cpr):
    said = cpr("compare before after --names =1+1 '$x$' --groups both.csv --nonparametric --between 16:00 22:00")
    assert "=1+1" in said
    both = pd.read_csv("both.csv", index_col="rhythm")
    assert_allclose(
        both.loc["acrophase", ["'=1+1 value", "$x$ value", "difference value"]].astype(float), [14, 16, 2], 0.05
    )
    assert both.loc["trough_time", "$x$ value_time"] == "22:00" and "relative_amplitude" in both.index


@pytest.mark.parametrize(
    "line",
    [
        "reconstruct before --plot out.svg",
        "compare before after --plot out.svg",
        "compare before after --polar out.svg",
    ],
)
def test_plots_name_their_units(cpr, line):
    cpr(f"{line} --units 'counts a minute'")
    assert "counts a minute" in Path("out.svg").read_text(encoding="utf-8")


def test_tables_of_channels_keep_their_columns(cpr):
    hours = pd.date_range("2024-01-01", periods=20 * 24, freq="h")
    wave = np.cos(2 * np.pi * (hours.hour.to_numpy() - 14) / 24)
    for seed in (0, 1):
        frame = pd.DataFrame({"x": wave, "y": -wave}, hours)
        cpr_nb.privatize(frame, epsilon=20, window=1, bounds=(-2, 2), seed=seed).save(f"{seed}.cpr")
    cpr("reconstruct 0.cpr --period 1D --drift off --profile day.csv --rhythm peaks.csv")
    assert list(pd.read_csv("day.csv"))[:3] == ["step", "value x", "value y"] and "time" in pd.read_csv("day.csv")
    assert pd.read_csv("peaks.csv", index_col=0).loc["peak_time", "value_time y"] == "02:00"
    cpr("compare 0.cpr 1.cpr --period 1D --names a b --groups both.csv")
    assert "01:30" < pd.read_csv("both.csv", index_col=0).loc["peak_time", "b value_time y"] < "02:30"


@pytest.mark.parametrize(
    "form", [{}, dict(sep=";", decimal=",", encoding="utf-8-sig"), dict(sep="\t", encoding="utf-16")]
)
def test_covariates_are_matched_to_the_files_that_by_names(cpr, form):
    people = pd.DataFrame({"=sex": ["M", "F"] * 10, "age": AGES + 0.5}, pd.Index(IDS, name="person"))
    people[::-1].to_csv("people.csv", **form)
    said = cpr("regress before --covariates people.csv --formula '`=sex` + age' -o effects.csv")
    assert "20 of 20 devices" in said and "warning" not in said
    effects = pd.read_csv("effects.csv", index_col=["term", "rhythm"])
    assert list(effects.index.unique("term")) == ["Intercept", "'=sex[T.M]", "age"]
    assert_allclose(effects.loc[("age", "mean"), "value"], 1, atol=0.02)
    expected = cpr_nb.regress(cpr_nb.pool("before"), "`=sex` + age", people.set_axis(file_names(IDS, "")))
    assert_allclose(effects.iloc[:, :4], expected)


def test_a_saved_fit_can_be_regressed_and_those_left_out_are_named(cpr):
    pd.DataFrame({"id": ["absent", *IDS[1:]], "age": AGES}).to_csv("people.csv")
    cpr("reconstruct before --save before.fit")
    said = cpr("regress before.fit --covariates people.csv --formula age")
    assert "no release has their id: 'absent'" in said and "covariates are missing: 007" in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("regress before --covariates people.csv --formula age -o people.csv", "is the input"),
        ("regress before --covariates people.csv --formula height", "cannot use the formula"),
        ("regress before --covariates people.csv --formula age --id age", "none of the ids in the column 'age'"),
        ("regress before --covariates people.csv --formula age --id name", "--id takes one of"),
        ("reconstruct before --day-type weekend", "no day types"),
        ("reconstruct before --nonparametric", "--rhythm"),
        ("reconstruct before --rhythm out.csv --between 4pm 10pm", "times of day"),
        ("compare before after --groups out.csv --polar out.txt", "end the name in"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(cpr, line, message):
    pd.DataFrame({"id": IDS, "age": AGES}).to_csv("people.csv", index=False)
    held = Path("people.csv").read_bytes()
    said = cpr(line, code=1)
    assert message in said and said.count("\n") == 1
    assert Path("people.csv").read_bytes() == held and not list(Path().glob("out.*"))


def test_a_study_without_dates_tells_weekends_from_weekdays(cpr):
    days = "--day-type weekday=Mon,Tue,Wed,Thu,Fri --day-type 'weekend=Sat Sun'"
    cpr(f"{PLAN} --length 14D {days} -o study.json")
    study = cpr_nb.Study.load("study.json")
    assert (study.n, study.way, study.harmonics, study.day_types["weekend"]) == (14 * 24, "summary", 3, "Sat Sun")
    people = []
    for number, name in enumerate(IDS):
        hours = pd.date_range("2020-01-01", periods=21 * 24, freq="h", name="time") + pd.Timedelta(days=45 * number)
        crest = np.where(hours.day_of_week >= 5, 18, 14)
        activity = 40 + 5 * number + 2 * (crest > 14) + 20 * np.cos(2 * np.pi * (hours.hour.to_numpy() - crest) / 24)
        people.append(pd.DataFrame({"person": name, "activity": activity.round(2)}, hours))
    pd.concat(people).to_csv("people.csv")
    said = cpr("release people.csv --study study.json --by person --seed 0 -o fleet")
    assert f"{20 * 21 * 24:,} steps had a reading" in said

    cpr("reconstruct fleet --day-type weekend --rhythm peaks.csv --save fleet.fit")
    assert pd.read_csv("peaks.csv", index_col=0).loc["peak_time", "value_time"] == "18:00"
    for source in ("fleet", "fleet.fit"):
        cpr(f"compare {source} {source} --day-type weekday --day-type weekend -o both.csv")
        both = pd.read_csv("both.csv", index_col=0)
        assert_allclose(both.loc[["mean", "acrophase"], "value"], [2, 4], atol=0.3)
        assert both.loc["mean", "p_value"] < 0.01  # each person is set against themselves
    assert "one of 'weekday', 'weekend'" in cpr("reconstruct fleet --day-type holiday", code=1)
    assert "named twice" in cpr(f"{PLAN} --length 14D --day-type a=Sat --day-type a=Sun -o other.json", code=1)


@pytest.mark.parametrize(("interval", "readings_a_day"), [("15min", 96), ("2h", 12)])
def test_sums_are_right_given_the_interval(cpr, interval, readings_a_day):
    cpr(f"{PLAN} {DATES} --how sum -o study.json")
    times = pd.date_range("2024-01-01", periods=14 * readings_a_day, freq=interval, name="time")
    meter = pd.Series(120 * 24 / readings_a_day, times, name="load")
    meter[np.arange(len(meter)) % 5 > 0].to_csv("meter.csv")
    said = cpr(f"release meter.csv --study study.json --interval {interval} --seed 0 -o meter.cps")
    assert "may be off" not in said and "and 0 were clipped" in said
    assert_allclose(cpr_nb.reconstruct(cpr_nb.Summary.load("meter.cps")).values.mean(), 120, rtol=0.02)
    assert "may be off" in cpr("release meter.csv --study study.json -o other.cps")
