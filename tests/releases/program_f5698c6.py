"""A program written against commit f5698c6. It runs in an empty folder, and is never rewritten."""

from shlex import split

import numpy as np
import pandas as pd

import cpr_nb
from cpr_nb.cli.main import main

hours = pd.date_range("2024-01-01", periods=2400, freq="h", tz="Europe/Paris", name="time")
load = pd.Series(50 + 30 * np.sin(2 * np.pi * np.arange(2400) / 24), hours, name="load")
table = pd.DataFrame({"load": load, "spare": 100 - load})
budget = {"epsilon": 5, "window": "2h", "bounds": (0, 100)}
daily = {"period": "1D", "drift": False}

# A ledger, charged by each kind of release.
ledger = cpr_nb.Ledger(epsilon=16, window=2)
ledger.save("ledger.json")
cpr_nb.privatize(load, **budget, seed=0, ledger=ledger).save("load.cpr")
cpr_nb.privatize(table, **budget, seed=1, ledger=cpr_nb.Ledger.load("ledger.json")).save("table.cpr")
cpr_nb.summarize(load, **budget, period="1D", seed=2, ledger=ledger).save("load.cps")
assert (ledger.epsilon, ledger.window, ledger.releases) == (16, 2, ((5, 2),) * 3)
assert (ledger.spent, ledger.remaining) == (15, 1)
try:
    cpr_nb.privatize(load, **budget, ledger=ledger)
except cpr_nb.BudgetError:
    assert cpr_nb.Ledger.load("ledger.json").spent == 15
else:
    raise AssertionError("the ceiling was passed")

# Reports of one channel and of two, a summary, and a fit of each.
fits = {
    "load": cpr_nb.reconstruct(cpr_nb.Reports.load("load.cpr"), period_range=("4h", "4D"), drift=False),
    "table": cpr_nb.reconstruct(cpr_nb.Reports.load("table.cpr"), **daily),
    "summary": cpr_nb.reconstruct(cpr_nb.Summary.load("load.cps")),
}
for name, made in fits.items():
    made.save(f"{name}.fit")
    loaded = cpr_nb.Fit.load(f"{name}.fit")
    assert loaded.period == 24 and loaded.duration == "1 day" and loaded.index.equals(hours)
    assert np.allclose(loaded.values, made.values) and np.allclose(loaded.interval(0.9), made.interval(0.9))
    assert len(loaded.forecast("2D")) == 48
fit = cpr_nb.Fit.load("load.fit")
assert list(fits["table"].values) == ["load", "spare"] and {"value", "low", "high"} <= set(fit.to_frame())
assert fit.periods == [24] and not fit.drifting and not fit.monthly and fit.to_dict()["name"] == "load"

# Device states of one channel and of two, and a collector.
steps = cpr_nb.Ledger(12)
cpr_nb.Device(epsilon=5, window=2, bounds=(0, 100), seed=3, ledger=steps).save("one.json")
cpr_nb.Device(epsilon=5, window=2, bounds={"load": (0, 100), "spare": (0, 100)}, seed=4, ledger=steps).save("two.json")
steps.spend(1, window=1)
assert steps.spent == 12 and cpr_nb.Device.load("two.json").push(table).columns == ("load", "spare")
collector = cpr_nb.Collector()
for half in np.split(load.to_numpy(), 2):
    collector.add(cpr_nb.Device.load("one.json").push(half), device=("floor", 2))
collector.save("fleet.npz")
collector = cpr_nb.Collector.load("fleet.npz")
assert collector.devices == [("floor", 2)] and len(collector.reports(("floor", 2))) == 2400
assert cpr_nb.pool([cpr_nb.Summary.load("load.cps")] * 2).period == 24
assert cpr_nb.plan(epsilon=1, window=24, period=24, amplitude=0.25, steps=8760).summary()

# Files and the command.
table.to_csv("table.csv")
pd.concat({"a": load, "b": load}, names=["home"]).to_csv("homes.csv")
assert np.allclose(cpr_nb.read_channels("table.csv", ["load", "spare"]), table)
assert len(cpr_nb.read_series("table.csv", "load", step="2h", how="max")) in (1200, 1201)
assert list(cpr_nb.read_fleet("homes.csv", by="home")) == ["a", "b"]
flags = "--epsilon 5 --window 2h --bounds 0 100 --seed 1"
for line in (
    f"privatize table.csv --column load {flags} --ledger cli.json --max-epsilon 10 -o cli.cpr",
    f"summarize table.csv --column load {flags} --ledger cli.json --period 1D -o cli.cps",
    f"privatize homes.csv --by home {flags} -o fleet",
    "reconstruct fleet --period 1D --drift off --save cli.fit",
    "forecast cli.fit --ahead 2D -o next.csv",
):
    assert main(split(line)) == 0, line
assert cpr_nb.Ledger.load("cli.json").spent == 10 and len(pd.read_csv("next.csv")) == 48
