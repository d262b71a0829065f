"""A program written against commit c25d6f2. It runs in an empty folder, and is never rewritten."""

from pathlib import Path
from shlex import split

import numpy as np
import pandas as pd

import cpr_nb
from cpr_nb.cli.main import main

hours = pd.date_range("2024-11-04", periods=28 * 24, freq="h", name="time")


def home(crest, size=30):
    return pd.Series(50 + size * np.cos(2 * np.pi * (hours.hour - crest) / 24), hours, name="load")


# A study, its releases, and a ledger that counts in real time.
plan = dict(window="1D", bounds=(0, 100), step="1h", start="2024-11-04", end="2024-12-02", period="1D")
cpr_nb.Study(epsilon=10, devices=30, **plan).save("study.json")
study = cpr_nb.Study.load("study.json")
assert (study.n, study.window, study.period, study.way, study.how) == (672, 25, 24, "summary", "mean")
assert study.expected_error > 0 and study.to_dict()["devices"] == 30 and "epsilon = 10" in study.summary()
ledger = cpr_nb.Ledger(15, "1D")
study.release(home(14), seed=0, ledger=ledger).save("one.cps")
assert ledger.spent == 10
try:
    study.release(home(14), ledger=ledger)
except cpr_nb.BudgetError:
    assert ledger.remaining == 5
else:
    raise AssertionError("the ceiling was passed")
assert study.release(None, seed=1).n == study.release(home(14).to_numpy(), seed=1).n == 672

# Two groups, their rhythms and their difference.
early = [study.release(home(14, size), seed=seed) for seed, size in enumerate(np.linspace(25, 35, 30))]
late = [study.release(home(17, size), seed=100 + seed) for seed, size in enumerate(np.linspace(25, 35, 30))]
fit, later = cpr_nb.pool(early), cpr_nb.pool(late)
assert len(fit.releases) == len(fit.summaries) == len(fit.devices) == 30
assert list(fit.profile("1D", 0.8).columns) == ["value", "low", "high"] and len(fit.profile()) == 24
rhythm = fit.rhythm(level=0.9)
assert list(rhythm.index) == ["mean", "amplitude", "acrophase", "peak", "peak_time", "trough", "trough_time"]
assert abs(rhythm.loc["acrophase", "value"] - 14) < 1 and abs(rhythm.loc["amplitude", "value"] - 30) < 5
difference = cpr_nb.compare(fit, later, period="1D", level=0.9)
assert abs(difference.loc["acrophase", "value"] - 3) < 1 and difference.loc["acrophase", "p_value"] < 0.01
difference.plot_profiles(("early", "late")).savefig("groups.png")

# A study that hides a whole home sends reports.
whole = cpr_nb.Study(epsilon=2, devices=5000, **plan | {"window": "28D"})
reports = [whole.release(home(14), seed=seed) for seed in range(20)]
assert whole.way == "sparse" and whole.harmonics is None and len(cpr_nb.pool(reports).devices) == 20

# A day within a week, in one summary.
summary = cpr_nb.summarize(home(14), epsilon=20, window="2h", bounds=(0, 100), period=["1D", "7D"], seed=2)
assert (summary.period, summary.nested) == (168, (24,))

# The same study from files.
for group, crest in {"early": 14, "late": 17}.items():
    pd.concat({f"H{number}": home(crest) for number in range(8)}, names=["home"]).to_csv(f"{group}.csv")
home(14).to_csv("one.csv")
assert study.release(cpr_nb.read_series("one.csv"), seed=0).n == 672
for line in (
    "study --epsilon 10 --window 1D --bounds 0 100 --step 1h --start 2024-11-04 --end 2024-12-02 --period 1D "
    "--devices 8 --how mean -o cli.json",
    "release one.csv --study cli.json --column load --seed 1 --ledger one.json --max-epsilon 10 -o cli.cps",
    "release early.csv --study cli.json --by home --seed 2 --ledger ledgers --max-epsilon 10 -o early",
    "release late.csv --study cli.json --by home --seed 3 -o late",
    "reconstruct early --save early.fit",
    "compare early.fit late --period 1D --level 0.8 -o difference.csv --plot difference.png",
):
    assert main(split(line)) == 0, line
assert len(list(Path("early").glob("*.cps"))) == 8 and cpr_nb.Ledger.load("one.json").spent == 10
assert len(pd.read_csv("difference.csv")) == 7
