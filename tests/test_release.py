"""A program written against a release keeps working. The pins in releases/ are never rewritten."""

import json
import pickle
import runpy
from pathlib import Path
from pkgutil import resolve_name

import pytest
from numpy.testing import assert_allclose

RELEASES = Path(__file__).with_name("releases")
offered = runpy.run_path(str(RELEASES / "offered.py"))
seeded = runpy.run_path(str(RELEASES / "seeded.py"))
each_release = pytest.mark.parametrize("pin", sorted(RELEASES.glob("*.json")), ids=lambda path: path.stem)


def takes_the_same_calls(old, new):
    """Whether the parameters `new` keep the place, name and default of each of `old`, and require no more."""
    in_order = [each for each in old if each.startswith("POSITIONAL")]
    kept = [each if each in old else each.partition("=")[0] for each in new]  # a required one may gain a default
    added = [each for each, own in zip(new, kept, strict=True) if own not in old]
    optional = all("=" in each or each.startswith("VAR_") for each in added)
    return kept[: len(in_order)] == in_order and set(old) <= set(kept) and optional


def test_what_counts_as_a_break():
    a, b, c = "POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD b=1", "KEYWORD_ONLY c"
    assert all(takes_the_same_calls([a, b], new) for new in ([a, b], [a, b, c + "=0"], [a + "=0", b]))
    assert not any(takes_the_same_calls([a, b], new) for new in ([a], [b, a], [a, b, c], [a, b + "0"], [a, b[:-2]]))


@each_release
def test_every_name_imports_and_takes_the_same_arguments(pin):
    for name, old in json.loads(pin.read_text())["names"].items():
        thing = resolve_name(name)
        assert old is None or takes_the_same_calls(old, offered["parameters"](thing)), name


@each_release
def test_every_name_is_still_in_its_all(pin):
    assert not set(json.loads(pin.read_text())["names"]) - set(offered["names"]())


@each_release
def test_every_flag_takes_the_same_words(pin):
    pinned, now = json.loads(pin.read_text())["flags"], offered["flags"]()
    for flag, (words, required, choices) in pinned.items():
        assert flag in now and now[flag][0] == words and now[flag][1] <= required, flag
        assert not now[flag][2] or (choices and set(choices) <= set(now[flag][2])), flag
    commands = {flag.split()[0] for flag in pinned}
    assert not [flag for flag in now.keys() - pinned.keys() if now[flag][1] and flag.split()[0] in commands]


@each_release
def test_its_program_runs(pin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(RELEASES / f"program_{pin.stem}.py"))["fit"].period == 24


def assert_has_the_pinned_numbers(name, fit):
    """The tolerance allows for another machine's rounding, since parts of the fit run in single precision."""
    pinned = json.loads((RELEASES / "c25d6f2" / "numbers.json").read_text())[name]
    for what, found in seeded["numbers"](fit).items():
        assert_allclose(found, pinned[what], rtol=1e-4, atol=1e-4, err_msg=what)


def test_a_study_sends_the_released_numbers_and_its_curve_stays_in_the_released_band():
    """Its band was for the devices at hand, and is for their population, so the band itself is not held."""
    pinned = json.loads((RELEASES / "c25d6f2" / "numbers.json").read_text())["study of summaries"]
    found = seeded["numbers"](seeded["FITS"]["study of summaries"]())
    assert_allclose(found["sent"], pinned["sent"], atol=1e-9)
    assert found["periods"] == pinned["periods"]
    values, lows, highs = found["table"][0::5], pinned["table"][1::5], pinned["table"][2::5]
    assert all(low < value < high for value, low, high in zip(values, lows, highs, strict=True))


@pytest.mark.parametrize("name", [name for name in seeded["FITS"] if name != "study of summaries"])
def test_a_seeded_run_gives_the_released_numbers(name):
    assert_has_the_pinned_numbers(name, seeded["FITS"][name]())


@pytest.mark.parametrize("name", seeded["FITS"])
def test_a_pickled_fit_still_gives_its_numbers(name):
    fit = pickle.loads((RELEASES / "c25d6f2" / "fits.pickle").read_bytes())[name]
    assert_has_the_pinned_numbers(name, fit)
    assert fit.summary()
