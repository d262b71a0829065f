"""Wearables' exports: the choice of the time, offsets, lists, legends, wide tables, XML and SQLite.

The files in `wearables/` are made up, each in the shape of a real export.
"""

import gzip
import json
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cpr_nb
from cpr_nb import Ledger, Study, read_channels, read_fleet, read_series
from cpr_nb.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FOLDER = Path(__file__).with_name("wearables")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
HOURS = pd.date_range("2024-02-01", periods=12, freq="h")
VALUES = np.round(60 + 9 * np.sin(np.arange(12)), 1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("wearables") / "export"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def table(header, row):
    """A row for each hour `t`, with its value `x`, its Unix time `u` and a later time `s` of saving."""
    lines = [header]
    for k, (t, x) in enumerate(zip(HOURS, VALUES, strict=True)):
        lines.append(row.format(t=t, x=x, k=k, u=int(t.timestamp()), s=HOURS[-1] + pd.Timedelta(minutes=k * k)))
    return "\n".join(lines) + "\n"


def check(series, shift="0h"):
    assert_allclose(series, VALUES)
    assert list(series.index.tz_localize(None)) == list(HOURS + pd.Timedelta(shift))


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_each_export_gives_its_expected_values(case):
    def read():
        return getattr(cpr_nb, case["reader"])(FOLDER / case["file"], **case["options"])

    if case["options"].get("column") == "class_5min":
        with pytest.raises(ValueError, match="runs of up to 288 digits"):
            read()
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken for UTC")
        found = read()
    assert len(found) == case["count"]
    assert_allclose(found.to_numpy().mean(), case["mean"], rtol=1e-6)
    assert found.index[0].tz_localize(None) == pd.Timestamp(case["start"])
    assert found.index[1] - found.index[0] == pd.Timedelta(case["step"])


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("update_time,v,day_time", "{s},{x},{u}000"),
        ("synced_at,measured_at,v", "{s},{u},{x}"),
        ("end_time,start_time,v", "{u}500,{u}000,{x}"),
        ("created,year,month,day,hour,v", "{s},{t.year},{t.month},{t.day},{t.hour},{x}"),
        ("created_at,v", "{t},{x}"),
    ],
)
def test_the_time_of_measuring_wins_in_any_form(saved, header, row, rows):
    check(read_series(saved(table(header, row)), "v", rows=rows))


@pytest.mark.parametrize("header", ["logged,timestamp,v", "time,start,v"])
def test_two_times_that_disagree_are_refused(saved, header):
    path = saved(table(header, "{s},{u},{x}"))
    with pytest.raises(ValueError, match="disagree; say with time="):
        read_series(path, "v")
    check(read_series(path, "v", time=1))


def test_unix_time_refines_a_bare_date(saved):
    check(read_series(saved(table("date,timestamp,v", "{t:%Y-%m-%d},{u},{x}")), "v"))


@pytest.mark.parametrize(
    ("header", "row"), [("time,timestamp,v", "{t},{u},{x}"), ("create_time,update_time,v", "{t},{t},{x}")]
)
def test_a_study_refuses_a_time_column_chosen_by_its_values(saved, header, row):
    path = saved(table(header, row))
    check(read_series(path, "v"))
    with pytest.raises(ValueError, match="say with time="):
        read_series(path, "v", rows=True)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize(
    ("header", "row", "options", "shift"),
    [
        ("time,time_offset,v", "{t},UTC-0500,{x}", {"utc": True}, "-5h"),
        ("time,time_offset,v", "{t},UTC-0500,{x}", {"utc": True, "time": ["time", "time_offset"]}, "-5h"),
        ("time,time_offset,v", "{t},UTC-0500,{x}", {"utc": True, "tz": "Europe/Berlin"}, "1h"),
        ("time,time_offset,v", "{t},UTC-0500,{x}", {"utc": False}, "0h"),
        ("time,v", "{t},{x}", {"utc": True, "tz": "Asia/Tokyo"}, "9h"),
        ("time (UTC),offset,v", "{t},+05:30,{x}", {}, "330min"),
        ("time,utc_offset,v", "{t:%FT%T}Z,02:00,{x}", {}, "2h"),
        ("time,timezone,v", "{t:%FT%T}Z,Europe/Berlin,{x}", {}, "1h"),
        ("startTimeInSeconds,startTimeOffsetInSeconds,v", "{u},-18000,{x}", {}, "-5h"),
        ("local_time,utc_offset,v", "{t},+01:00,{x}", {}, "0h"),
    ],
)
def test_a_column_of_offsets(saved, header, row, options, shift, rows):
    check(read_series(saved(table(header, row)), rows=rows, **options), shift)


@pytest.mark.parametrize(("name", "shift"), [("time_offset", "-5h"), ("timezone", "0h")])
def test_stamps_that_may_be_either_draw_a_warning(saved, name, shift):
    with pytest.warns(UserWarning, match=f"'{name}' holds offsets.*utc=True"):
        check(read_series(saved(table(f"time,{name},v", "{t},UTC-05:00,{x}")), time="time"), shift)


def test_offsets_follow_a_change_of_clocks(saved):
    instants = pd.date_range("2024-03-10", periods=24, freq="h", tz="UTC")
    local = instants.tz_convert("America/New_York")
    rows = [f"{t:%F %T},UTC{wall:%z},{k}" for k, (t, wall) in enumerate(zip(instants, local, strict=True))]
    series = read_series(saved("\n".join(["start,time_offset,v", *rows])), "v", utc=True)
    assert list(series.index.tz_localize(None)) == list(local.tz_localize(None))


def test_a_traveller_keeps_the_wall_clock_in_rows_of_any_order(saved):
    rows = [f"{t},UTC-0{5 if k < 6 else 4}00,{k}" for k, t in enumerate(HOURS)]
    path = saved("\n".join(["start,time_offset,v", *rows[::2], *rows[1::2]]))
    with pytest.warns(UserWarning, match="on their wall clock"):
        series = read_series(path, "v", utc=True).dropna()
    assert list(series.index.hour) == [19, 20, 21, 22, 23, 0, 2, 3, 4, 5, 6, 7]
    with pytest.raises(ValueError, match="offsets from UTC, and no stamps"):
        read_series(path, "v", time="time_offset")


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    st.integers(0, 11),
    st.sampled_from(["UTC+0900", "-0800", "", "?", "17", "Europe/Berlin", "0"]),
    st.sampled_from(["2024-02-01", "2024-06-01 00:00:00", "2024-02-01T03:00:00Z", ""]),
    st.sampled_from([None, True]),
    st.integers(3, 12),
)
def test_one_row_never_moves_another_in_a_study(saved, changed, offset, stamp, utc, count):
    rows = table("time,time_offset,v", "{t},UTC-0500,{k}").splitlines()[: count + 1]
    changed %= count
    rows[changed + 1] = f"{stamp},{offset},{changed}"
    try:
        with warnings.catch_warnings(action="ignore"):
            series = read_series(saved("\n".join(rows)), "v", rows=True, utc=utc)
    except ValueError:
        return
    others = series[series != changed]
    assert list(others.index) == list(HOURS[:count].delete(changed) - pd.Timedelta("5h"))


@pytest.mark.parametrize("digits", [24, 288, 1440])
@pytest.mark.parametrize("rows", [False, True])
def test_a_run_of_digits_is_no_reading(saved, digits, rows):
    with pytest.raises(ValueError, match="runs of up to"):
        read_series(saved(table("time,classes", "{t}," + "1234" * (digits // 4))), "classes", rows=rows)


def test_a_name_finds_its_list_at_any_depth(saved):
    def records(**fields):
        return [{"time": str(t), **dict.fromkeys(fields, x)} for t, x in zip(HOURS, VALUES, strict=True)]

    nights = [record | {"stages": records(depth=0)} for record in records(score=0, hr=0)]
    path = saved(json.dumps({"data": {"activity": records(score=0, steps=0) * 2, "sleep": nights}}))
    for column in ("hr", "sleep.score", "data.sleep.score"):
        check(read_series(path, column))
    with pytest.raises(ValueError, match=r"'data\.activity\.score', 'data\.sleep\.score'"):
        read_series(path, "score")

    path = saved(json.dumps({"pulse": records(bpm=0), "steps": records(count=0)[:6]}))
    with pytest.warns(UserWarning, match="'pulse' was read, and not 'steps'"):
        check(read_series(path))
    with pytest.raises(ValueError, match="which list holds the readings"):
        read_series(path, rows=True)


@pytest.mark.parametrize("header", [None, 1])
@pytest.mark.parametrize(
    "below",
    [
        ",,Counts,\n,,,(1=low)\n,,,(2=high)\n,,,(3=highest)",
        ",,,1 = low\n,,,2 = high\n,,,",
        ",,(kcal)\n,,,(1=low)\n,,,(2=high)\n",
        "Number,,Counts,\n(1=first),,,(1=low)\n(2=next),,,\n,,,(2=high)",
        ",,(a),(b)\n,,(c),(d)\n,,(e),(f)\n,,(g),(h)\n,,(i),(j)",
        "(no),(local),(kcal),(1=low)\n,,,(2=high)",
    ],
)
def test_names_survive_a_legend(saved, below, header):
    path = saved(table(f"Epoch,Time,Activity,Level\n{below}", "{k},{t},{x},2"))
    check(read_series(path, "Activity", header=header))


@pytest.mark.parametrize(
    "top", ["Export\n", 'Export\n""\n', "My study, visit 2\n\n", "\n\nA title\nand\nsome\nmore\nlines\n"]
)
def test_lines_above_a_preamble_change_nothing(saved, top):
    settings = json.dumps({"unit": {"column": ["nSeq", "A1"], "sampling rate": 100}})
    for text in (
        table(f"# OpenSignals Text File Format\n# {settings}\n# EndOfHeader", "{k}\t{x}\t"),
        table("1700000000.000000\n4.000000", "{x}"),
    ):
        plain = read_series(saved(text))
        assert plain.index.dtype.kind in "mM"
        pd.testing.assert_series_equal(read_series(saved(top + text)), plain)


def test_a_title_below_a_preamble_adds_no_gaps(saved):
    settings = json.dumps({"unit": {"column": ["nSeq", "A1"], "sampling rate": 100}})
    head = f"# OpenSignals Text File Format\n# {settings}\n# EndOfHeader\nMy report\t\t\n\t\t"
    text = table(head, "{k}\t{x}\t")
    assert_allclose(read_series(saved(text)), VALUES)
    assert_allclose(read_series(saved(text.replace("\n0\t", "\nNaN\t")), "A1"), VALUES)


def test_a_wide_table_is_a_fleet(saved):
    path = saved(table("time,101,P2,P3", "{t},{x},{k},"))
    with pytest.warns(UserWarning, match="left out: 1, first 'P3'"):
        fleet = read_fleet(path, by_column=True)
    assert list(fleet) == ["101", "P2"] and fleet["P2"].name is None
    check(fleet["101"])
    assert list(read_fleet(path, by_column=True, rows=True)) == ["101", "P2", "P3"]
    assert list(read_fleet(path, ["p2"], by_column=True)) == list(read_fleet(path, 2, by_column=True)) == ["P2"]
    with pytest.raises(ValueError, match="several columns have the id 'P1'"):
        read_fleet(saved(table("time,P1,P1", "{t},{x},{k}")), by_column=True)
    with pytest.warns(UserWarning, match="by_column=True"):
        read_series(FOLDER / "monitor_wide.txt", "4..7")


@pytest.mark.parametrize("columns", ["--by-column 4..7", "--column 4..7 --by-column", "--by-column 4 5 6 7"])
def test_each_column_has_its_own_release_and_ledger(tmp_path, monkeypatch, capsys, columns):
    monkeypatch.chdir(tmp_path)
    plan = dict(epsilon=2, window="1D", bounds=(0, 15), step="1h", period="1D", devices=4)
    Study(start="2024-02-01", end="2024-02-03", **plan).save("study.json")
    command = ["release", str(FOLDER / "monitor_wide.txt"), "--study", "study.json", "-o", "out"]
    assert main([*command, "--column", "4..7"]) == 1
    assert "--by-column" in capsys.readouterr().err
    assert main([*command, *columns.split(), "--ledger", "ledgers", "--max-epsilon", "2"]) == 0
    assert "192 of 192 steps" in capsys.readouterr().out
    assert sorted(path.stem for path in Path("out").iterdir()) == ["4", "5", "6", "7"]
    assert [Ledger.load(f"ledgers/{name}.json").spent for name in "4567"] == [2] * 4


def test_records_in_xml_of_any_dialect(saved):
    point = '<g:pt lat="1.5"><g:time>{t:%FT%T}Z</g:time><g:ext><x:hr>{x}</x:hr></g:ext></g:pt>'
    points = table("", point).split("\n")
    laps = "".join(f"<g:seg>{''.join(part)}</g:seg>" for part in (points[:5], points[5:]))
    document = f'<g:gpx xmlns:g="urn:g" xmlns:x="urn:x">{laps}</g:gpx>'
    for content in (document, '  <?xml version="1.0" encoding="UTF-16"?>' + document):
        check(read_series(saved(content), "hr"))
        check(read_series(saved(content.encode("utf-16")), "hr", tz="Europe/Berlin", rows=True), "1h")

    rows = table("", '<r at="{t}">{x}</r>')
    path = saved(f'<log><unit id="A">{rows}</unit><unit id="B">{rows}</unit></log>')
    with pytest.raises(ValueError, match="several series: 'A', 'B'"):
        read_series(path)
    check(read_fleet(path, by="id")["B"])


def test_channels_in_xml(saved):
    text = (FOLDER / "motionwatch.mtn").read_text(encoding="utf-8-sig")
    light = "<channel><name>Light</name><epoch>60</epoch><data>0.5,1.5</data></channel>"
    path = saved(text.replace("</log2>", f"{light}</log2>"))
    assert read_series(path, "light").to_dict() == {pd.Timestamp(f"2024-02-01 12:0{k}"): k + 0.5 for k in (0, 1)}
    assert read_channels(path, step="1min").iloc[0].tolist() == [190.5, 0.5]
    for old, new, cause in [
        ("<offset>0", "<offset>7", "offset"),
        ('"text"', '"base64"', "not stored as text"),
        ("=StartTime", "=Other", "one StartTime"),
        ("252,", "25x,", "damaged"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_series(saved(text.replace(old, new)))


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY x "7"><!ENTITY y "&x;&x;">]><a>&y;</a>', "DOCTYPE"),
        ('<?xml version="1.0"?>' + "<a>" * 5000, "nested elements"),
        ('<?xml version="1.0"?><a>' + "<b>word</b>" * 500 + "</a>", "no records with times"),
    ],
    ids=["entities", "depth", "no times"],
)
def test_other_xml_is_refused_by_its_cause(saved, document, cause):
    with pytest.raises(ValueError, match=cause):
        read_series(saved(document))


def test_a_database_is_left_as_it_was(tmp_path):
    path = tmp_path / "app.db"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute('CREATE TABLE "a ""b" (time, v, raw, twice AS (2 * v))')
        database.executemany('INSERT INTO "a ""b" VALUES (?, ?, x\'00\')', zip(map(str, HOURS), VALUES, strict=True))
        database.commit()
        with pytest.warns(UserWarning, match="newer rows"), pytest.raises(ValueError, match="no table"):
            read_series(path)
    before = path.read_bytes()
    check(read_series(path))
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_database_within_the_limits(saved, monkeypatch):
    content = (FOLDER / "actigraph.agd").read_bytes()
    assert_array_equal(read_series(saved(gzip.compress(content)), "steps")[:2], [8, 28])
    with pytest.raises(ValueError, match="no column 'nothing'"):
        read_series(saved(content), "nothing", rows=True)
    monkeypatch.setattr("cpr_nb.files.databases.MAX_ROWS", 29)
    with pytest.raises(ValueError, match="limit of 29 rows"):
        read_series(saved(content), "steps")


def test_in_a_study_an_empty_table_is_still_a_candidate(tmp_path):
    with closing(sqlite3.connect(tmp_path / "log.db")) as database:
        pd.DataFrame({"time": HOURS, "v": VALUES}).to_sql("awake", database, index=False)
        database.execute("CREATE TABLE asleep (time, v)")
    assert len(read_series(tmp_path / "log.db", "v")) == 12
    with pytest.raises(ValueError, match="sheet="):
        read_series(tmp_path / "log.db", "v", rows=True)
    assert len(read_series(tmp_path / "log.db", "v", rows=True, sheet="awake")) == 12
