"""Seeded runs of each public route. Run at a release to pin its numbers and pickles: python seeded.py COMMIT"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import cpr_nb

HOURS = pd.date_range("2024-11-04", periods=28 * 24, freq="h")
STEPS = np.arange(len(HOURS))
DAY = 50 + 25 * np.cos(2 * np.pi * (STEPS - 14) / 24) + 8 * np.cos(4 * np.pi * STEPS / 24)
HOMES = [pd.Series(DAY + noise, HOURS, name="load") for noise in np.random.default_rng(0).normal(0, 3, (3, len(DAY)))]
LOAD = HOMES[0]
SPEEDING = 50 + 35 * np.sin(2 * np.pi * np.cumsum(np.linspace(1 / 22, 1 / 16, len(STEPS))))
BUDGET = {"epsilon": 8, "window": 2, "bounds": (0, 100)}


def study_releases(window):
    dates = {"step": "1h", "start": "2024-11-04", "end": "2024-12-02", "period": "1D"}
    study = cpr_nb.Study(epsilon=8, window=window, bounds=(0, 100), devices=500, **dates)
    return [study.release(LOAD + level, seed=seed) for seed, level in enumerate(np.linspace(-5, 5, 12))]


def fit_of(readings, schedule="dense", **arguments):
    return cpr_nb.reconstruct(cpr_nb.privatize(readings, **BUDGET, schedule=schedule, seed=1), **arguments)


FITS = {
    "dense": lambda: fit_of(LOAD),
    "sparse": lambda: fit_of(LOAD, "sparse"),
    "cpr": lambda: fit_of(LOAD, method="cpr"),
    "trend": lambda: fit_of(LOAD.to_numpy() / 2 + STEPS / 15),
    "drift": lambda: fit_of(SPEEDING),
    "channels": lambda: fit_of(pd.DataFrame({"load": LOAD, "spare": 100 - LOAD})),
    "summary": lambda: cpr_nb.reconstruct(cpr_nb.summarize(LOAD, **BUDGET, seed=2)),
    "fleet": lambda: cpr_nb.pool([cpr_nb.privatize(home, **BUDGET, seed=seed) for seed, home in enumerate(HOMES)]),
    "study of summaries": lambda: cpr_nb.pool(study_releases("1D")),
    "study of reports": lambda: cpr_nb.pool(study_releases("28D")),
}


def numbers(fit):
    """What the first device sent, and a sample of what the server made of it."""
    release = fit.releases[0]
    sent = release.numbers if fit.summaries else release.values
    found = {
        "sent": sent[:40],
        "periods": fit.periods,
        "table": fit.to_frame().iloc[::67],
        "forecast": fit.forecast(30).iloc[::6],
    }
    return {name: np.ravel(np.asarray(values, float)).tolist() for name, values in found.items()}


if __name__ == "__main__":
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    fits = {name: make() for name, make in FITS.items()}
    rows = [f"{json.dumps(name)}: {json.dumps(numbers(fit))}" for name, fit in fits.items()]
    (folder / "numbers.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    (folder / "fits.pickle").write_bytes(pickle.dumps(fits))
