"""Devices' preambles, long tables, resampling and formats other than text."""

import io
import json
import re
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cpr_nb import privatize, read_channels, read_fleet, read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 24
VALUES = np.round(70 + 9 * np.sin(np.arange(N)), 1)
TIMES = pd.date_range("2023-04-02 09:15", periods=N, freq="15min")
START, MINUTE = TIMES[0], pd.Timedelta("1min")
UNIX = TIMES.as_unit("s").asi8


def rows(row, times=TIMES):
    fields = (dict(t=t, x=x, k=k, u=int(t.timestamp())) for k, (t, x) in enumerate(zip(times, VALUES, strict=True)))
    return "".join(row.format(**each) + "\n" for each in fields)


def check(series, start=START, step="15min", values=VALUES):
    assert_allclose(series, values, atol=1e-3)
    assert series.index[0] == start
    assert abs((series.index[-1] - start) / (len(values) - 1) - pd.Timedelta(step)) < pd.Timedelta("1us")


def actigraph(form, date, epoch):
    return (
        f"------------ Data File Created By ActiGraph wGT3XBT date format {form} Filter Normal -----------\n"
        f"Serial Number: X1\nStart Time 09:15:00\nStart Date {date}\nEpoch Period (hh:mm:ss) {epoch}\n"
        f"Download Time 11:00:00\nDownload Date {date}\nCurrent Memory Address: 0\nMode = 12\n{'-' * 50}\n"
    )


UNIT = {"column": ["nSeq", "CH1"], "sampling rate": 700, "date": "2023-4-2", "time": "9:15:0.0"}
OPENSIGNALS = f"# OpenSignals Text File Format. Version 1\n# {json.dumps({'00:07': UNIT})}\n# EndOfHeader\n"
DEVICES = [
    (f"{UNIX[0]}.000000\n4.000000\n" + rows("{x}"), None, 1 / 4, None),
    (f"{UNIX[0]}, {UNIX[0]}\n32, 32\n" + rows("-{k},{x}"), 1, 1 / 32, None),
    (f'sep=,\n"{UNIX[0]}.0",\n"4.0",\n' + rows('"{x}",'), None, 1 / 4, None),
    (f"{START}\n64.0\n" + rows("{x}"), None, 1 / 64, None),
    (f"{UNIX[0]},  {UNIX[0]}\n32,  32\n" + rows("-{k}, {x}"), 1, 1 / 32, None),
    (actigraph("M/d/yyyy", "4/2/2023", "00:01:00") + rows("{x},0,1"), 0, 60, None),
    (actigraph("dd.MM.yyyy at 30 Hz", "02.04.2023", "00:00:00") + "X,Y\n" + rows("0.5,{x}"), 1, 1 / 30, "Y"),
    (actigraph("d/M/yyyy", "1/1/2020", "00:01:00") + "Date,Time,Y\n" + rows("{t:%Y-%m-%d,%X},{x}"), None, 900, "Y"),
    (OPENSIGNALS + rows("{k}\t{x}\t"), None, 1 / 700, "CH1"),
]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("content, column, seconds, name", DEVICES, ids=range(len(DEVICES)))
def test_a_known_preamble_gives_the_start_and_the_step(saved, content, column, seconds, name, ending):
    series = read_series(saved(content.replace("\n", ending)), column)
    check(series, step=pd.Timedelta(seconds=seconds))
    assert series.name == name


def warned(path):
    """The warnings about the first column, whether or not it is then refused."""
    with warnings.catch_warnings(record=True, action="always") as caught, suppress(ValueError):
        read_series(path, 0)
    return "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("cell", ["oops", "#VALUE!", "-4", "1.68E+09"])
@pytest.mark.parametrize("start", [f"{UNIX[0]}.000000", str(START)])
@pytest.mark.parametrize("line, fault", [(0, "start"), (1, "rate")])
@pytest.mark.parametrize("width", [1, 3])
def test_a_damaged_empatica_preamble_is_pointed_out(saved, cell, start, line, fault, width):
    top = [[start] * width, ["4.000000"] * width]
    top[line][0] = cell
    path = saved("".join(", ".join(cells) + "\n" for cells in top) + rows(",".join(["{x}"] * width)))
    assert re.search(f"Empatica E4 file, but its {fault} is damaged.*header=2", warned(path))
    assert_array_equal(read_series(path, 0, header=2), VALUES)


@pytest.mark.parametrize(
    "content",
    [
        "count\n4.000000\n" + rows("{k}.000000"),
        f"{UNIX[0]}.000000, IBI\n" + rows("{k}.5,{x}"),
        f"{START}\ntime,load\n" + rows("{t},{x}"),
        rows("{u}.0,{x}"),
    ],
    ids=["whole numbers", "beat intervals", "a date as the title", "Unix times"],
)
def test_other_files_are_not_taken_for_a_damaged_empatica(saved, content):
    assert "Empatica" not in warned(saved(content))


def test_an_unknown_preamble(saved):
    with pytest.warns(UserWarning, match="line 1: 20230402 lies far outside.*header=2"):
        read_series(saved("20230402\n512\n" + rows("{x}")))
    assert_array_equal(read_series(saved("20230402\n512\n" + rows("{x}")), header=2), VALUES)
    series = read_series(saved("Logger 4,,\nBattery: full,,\n" + "-" * 30 + ",,\n" + rows("{x},1,2")), 0)
    assert_array_equal(series, VALUES)
    assert series.name is None


@pytest.mark.parametrize("at, cell", [(0, ""), (0, "----"), (5, "----"), (5, "-------")])
def test_a_blank_or_dashes_keep_their_step(saved, recwarn, at, cell):
    cells = [cell if k == at else str(x) for k, x in enumerate(VALUES)]
    assert_array_equal(read_series(saved("\n".join(cells))), np.where(np.arange(N) == at, np.nan, VALUES))


def two_times(first, second, other):
    return pd.DataFrame({first: other, second: TIMES, "v": VALUES}).to_csv(index=False)


LATER = TIMES + MINUTE * (20 + 7 * np.arange(N) % 50)


@pytest.mark.parametrize(
    "first, second, other",
    [
        ("creationDate", "startDate", LATER),
        ("uploaded_at", "t", TIMES.ceil("3h")),
        ("End", "Start", TIMES + 15 * MINUTE),
    ],
)
def test_the_time_of_measuring_is_taken(saved, first, second, other):
    check(read_series(saved(two_times(first, second, other))))


def test_time_columns_that_disagree(saved):
    with pytest.raises(ValueError, match="0 'a', 1 'b' disagree; say with time="):
        read_series(saved(two_times("a", "b", LATER)))
    check(read_series(saved(two_times("a", "b", LATER)), time="b"))
    with pytest.warns(UserWarning, match="disagree by 3600 s.*time="):
        read_series(saved(two_times("a", "b", TIMES + 60 * MINUTE)))
    check(read_series(saved(two_times("local", "UTC", TIMES + 60 * MINUTE))), START + 60 * MINUTE)


def test_a_spreadsheets_days_under_a_time_header(saved):
    days = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    check(read_series(saved(pd.DataFrame({"time": days, "v": VALUES}).to_csv(index=False))))


@pytest.mark.parametrize("name, a, b", [("LCLid", "M1", "M2"), ("wer", "Ann", "Bo"), ("meter_id", 7, 12)])
@pytest.mark.parametrize("stamp", ["{t}", "{u}"])
@pytest.mark.parametrize("by_time", [True, False])
def test_a_long_table(saved, name, a, b, stamp, by_time):
    first, second = rows(f"{stamp},{a},{{x}}"), rows(f"{stamp},{b},-{{x}}")
    body = "".join(sorted((first + second).splitlines(True), key=lambda row: row.split(",")[0] * by_time))
    path = saved(f"time,{name},kwh\n{body}")
    for options in ({}, dict(step="1h")):
        with pytest.raises(ValueError, match=f"column '{name}' holds several series: '{a}', '{b}'.*where="):
            read_series(path, **options)
    check(read_series(path, where={name: b}), values=-VALUES)
    fleet = read_fleet(path, by=name)
    assert list(fleet) == [str(a), str(b)] and fleet[str(a)].name == "kwh"
    check(fleet[str(a)])
    check(read_fleet(path, ["kwh"], by=name)[str(b)]["kwh"], values=-VALUES)


def test_series_that_share_no_stamp(saved):
    path = saved("entity_id,state,at\n" + rows("power,{x},{t}") + rows("door,open,{t}", LATER + MINUTE / 7))
    check(read_series(path, "state", where={"entity_id": "power"}))
    with pytest.raises(ValueError, match="'entity_id' holds several series"):
        read_series(path, "state", "open", step="1h")
    with pytest.warns(UserWarning, match="no values were left out: 1, first 'door'"):
        assert list(read_fleet(path, "state", "open", by="entity_id", step="1h")) == ["power"]
    with pytest.warns(UserWarning, match="one series, but column 'home' holds several"):
        read_series(saved("home,time,v\n" + rows("A,{t},{x}") + rows("B,{t},{x}", TIMES + N * 15 * MINUTE)))


@pytest.mark.parametrize("between, header", [("time,v\n", 26), ("\nSold\ntime,v\n", 28), ("\nday,w\n", 27)])
def test_a_second_table(saved, between, header):
    path = saved("time,v\n" + rows("{t},{x}") + between + rows("{t},-{x}"))
    with pytest.raises(ValueError, match=f"second table starts.*header=1 for the first, or header={header} "):
        read_series(path, 1)
    with pytest.warns(UserWarning, match="second table"):
        check(read_series(path, 1, header=1))
    check(read_series(path, 1, header=header), values=-VALUES)


def test_a_table_that_is_passed_over(saved):
    path = saved("time,v\n" + rows("{t},{x}") + "\nn,a,b\n" + rows("{k},1.5,{x}") * 4)
    with pytest.warns(UserWarning, match="another table, on lines 2 to 25.*header=1"):
        read_series(path, "b")
    with pytest.raises(ValueError, match="no column 'v'.*another table.*header=1"):
        read_series(path, "v")


def test_channels_share_one_grid(saved):
    path = saved("n,time,x,y,note\n" + rows("{k},{t},{x} W,-{x},ok").replace(f"3,{TIMES[3]}", "# "))
    frame = read_channels(path)
    assert list(frame) == ["x", "y"] and list(frame.index) == list(TIMES)
    assert_array_equal(frame, np.where(np.arange(N) == 3, np.nan, [VALUES, -VALUES]).T)
    assert list(read_channels(path, ["y", 2])) == ["y", "x"] and list(read_channels(path, "x..y")) == ["x", "y"]
    assert list(read_channels(saved(rows("{x},{x},1.5")))) == [0, 1, 2]


def test_resampling(saved):
    path = saved("time,v\n" + rows("{t},{x}"))
    hours = np.append(np.nan, np.append(VALUES, [np.nan] * 3)).reshape(-1, 4)
    check(read_series(path, step="1h"), START.floor("h"), "1h", np.nanmean(hours, axis=1))
    hours[hours == VALUES[1]] = np.nan  # a code is a gap before anything is added
    series = read_series(path, missing=VALUES[1], step=np.timedelta64(1, "h"), how="sum")
    check(series, START.floor("h"), "1h", np.nansum(hours, axis=1))
    assert privatize(series, epsilon=1, window=2, bounds=(0, 400)).n == 7
    assert read_series(path, step="5min").count() == N
    assert read_series(path, step="MS", how="max").to_dict() == {pd.Timestamp("2023-04-01"): VALUES.max()}
    elapsed = read_series(saved("t (s),v\n" + rows("{k},{x}")), step="2s", how="first")
    check(elapsed, pd.Timedelta(0), "2s", VALUES[::2])
    with pytest.raises(ValueError, match="step= needs times"):
        read_series(saved(rows("{x}")), step="1h")
    with pytest.raises(ValueError, match="past the limit"):
        read_series(saved("time,v\n" + rows("{t},{x}")), step="1us")


@pytest.mark.parametrize("offset", ["+01:00", "+05:30", "-03:00"])
@pytest.mark.parametrize("step", ["2h", "90min"])
def test_resampled_steps_are_the_same_in_every_zone(saved, offset, step):
    instants = TIMES.tz_localize("UTC")
    here, there = (
        read_series(saved("time,v\n" + rows("{t},{x}", times)), step=step)
        for times in (instants, instants.tz_convert(offset))
    )
    assert list(here.index) == list(there.index) and str(there.index[0]).endswith(offset)
    assert_array_equal(here, there)


@settings(max_examples=30)
@given(st.integers(0, N - 1), st.sampled_from(["", "NA", "-1e300", "inf", "0"]), st.sampled_from(["mean", "sum"]))
@pytest.mark.filterwarnings("ignore:.*if it marks a gap")
def test_one_reading_moves_one_resampled_step(saved, at, cell, how):
    text = "time,v\n" + rows("{t},{x}")
    texts = text, text.replace(f"{TIMES[at]},{VALUES[at]}", f"{TIMES[at]},{cell}")
    before, after = (read_series(saved(each), step="30min", how=how).drop(TIMES[at].floor("30min")) for each in texts)
    pd.testing.assert_series_equal(before, after, check_exact=True)


FRAME = pd.DataFrame({"time": TIMES, "v": VALUES})
RECORDS = [{"time": str(t), "v": x} for t, x in zip(TIMES, VALUES, strict=True)]
JSON = {
    **{form: FRAME.to_json(orient=form, date_format="iso") for form in ("records", "table")},
    **{
        f"indexed {form}": FRAME.set_index("time").to_json(orient=form, date_format="iso")
        for form in ("columns", "index", "split")
    },
    "lines": FRAME.assign(time=UNIX * 1000).to_json(orient="records", lines=True),
    "columns": json.dumps({"lat": 52.5, "hourly": FRAME.astype({"time": str}).to_dict("list")}, indent=1),
    "days": json.dumps([{"id": 3, "data": RECORDS[:12]}, {"id": 3, "data": RECORDS[12:]}]),
    "pairs": json.dumps({"unit": "W", "values": [[int(u), x] for u, x in zip(UNIX, VALUES, strict=True)]}),
    "text": json.dumps([[{"at": each["time"], "state": str(each["v"])} for each in RECORDS]]).encode("utf-16"),
}


@pytest.mark.parametrize("shape", JSON)
def test_json(saved, shape):
    check(read_series(saved(JSON[shape])))


def test_green_button_scales_each_meter_reading(saved):
    def entry(link, content, related=""):
        return f'<entry><link rel="self" href="{link}"/><link rel="related" href="{related}"/>{content}</entry>'

    reading = "<e:IntervalReading><e:timePeriod><e:start>{u}</e:start></e:timePeriod><e:value>{x}</e:value>"
    feed = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">'
    for k, power in ((1, 0), (2, -3)):
        scale = f"<e:ReadingType><e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier></e:ReadingType>"
        feed += entry(f"Type/{k}", scale) + entry(f"Reading/{k}", "", f"Type/{k}")
        feed += entry(f"Reading/{k}/IntervalBlock/1", rows(reading + "</e:IntervalReading>"))
    path = saved(feed + "</feed>")
    with pytest.raises(ValueError, match="'meter' holds several series: '1', '2'"):
        read_series(path)
    check(read_series(path, where={"meter": 1}))
    check(1000 * read_series(path, where={"meter": 2}))


RESAVED = {
    "as written": str,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "declared": lambda text: "sep=,\n" + text,
}


@pytest.mark.parametrize("way", RESAVED)
def test_a_wristband_file_that_a_spreadsheet_saved(saved, way):
    text = f"{UNIX[0]}.000000,{UNIX[0]}.000000\n4.000000,4.000000\n" + rows("{x},{k}")
    check(read_series(saved(RESAVED[way](text)), 0), START, "250ms")


@pytest.mark.parametrize("way", RESAVED)
def test_nem12(saved, way):
    days = "".join(f"300,2023040{day},{','.join(map(str, VALUES))},A,,,,\n400,1,24,A,,\n" for day in (2, 3))
    channels = "".join(f"200,N1,E1B1,{name},{name},,9,KWH,60,\n{days}" for name in ("E1", "B1"))
    path = saved(RESAVED[way](f"100,NEM12,202305010000,A,B\n{channels}900\n"))
    with pytest.raises(ValueError, match="'E1', 'B1'"):
        read_series(path)
    check(read_series(path, where={"channel": "B1"}), START.normalize(), "1h", np.tile(VALUES, 2))


def test_parquet(saved):
    pytest.importorskip("pyarrow")
    zoned = FRAME.set_index("time").tz_localize("Europe/Berlin").astype("float32")
    zoned.iloc[4] = -99.99
    series = read_series(saved(zoned.to_parquet()), missing=-99.99)
    check(series, zoned.index[0], values=np.where(np.arange(N) == 4, np.nan, VALUES))
    assert str(series.index.tz) == "Europe/Berlin" and series.name == "v"
    long = pd.concat([FRAME.assign(home=1), FRAME.assign(home=2, v=-VALUES)])
    check(read_fleet(saved(long.to_parquet()), by="home")["2"], values=-VALUES)
    with pytest.raises(ValueError, match="Parquet file is damaged"):
        read_series(saved(long.to_parquet()[:-20]))


def test_edf_signals_keep_their_own_rates(saved):
    edfio = pytest.importorskip("edfio")
    signals = [edfio.EdfSignal(VALUES, 4, label="pulse"), edfio.EdfSignal(VALUES[:6], 1, label="SpO2")]
    edfio.Edf(signals, recording=edfio.Recording(startdate=START.date()), starttime=START.time()).write(
        file := io.BytesIO()
    )
    path = saved(file.getvalue())
    check(read_series(path, "pulse"), step="250ms")
    with pytest.raises(ValueError, match="different rates.*step="):
        read_channels(path)
    check(read_channels(path, step="1s", how="first")["pulse"], step="1s", values=VALUES[::4])


def test_edf_that_may_have_pauses(saved, monkeypatch):
    edfio = pytest.importorskip("edfio")
    content = edfio.Edf([edfio.EdfSignal(VALUES, 4)], annotations=[]).to_bytes().replace(b"EDF+C", b"EDF+D")
    check(read_series(saved(content)), pd.Timedelta(0), "250ms")
    with pytest.raises(ValueError, match="has pauses"):
        read_series(saved(content.replace(b"+5\x14\x14", b"+9\x14\x14")))
    owner = next(kind for kind in edfio.Edf.__mro__ if "is_continuous" in vars(kind))
    monkeypatch.delattr(owner, "is_continuous")  # as before 0.4.14
    with pytest.raises(ImportError, match="edfio 0.4.14 or later"):
        read_series(saved(content))


def test_wfdb_needs_its_header(tmp_path):
    wfdb = pytest.importorskip("wfdb")
    beats = np.sin(np.arange(1200).reshape(-1, 2) / 20)
    wfdb.wrsamp("r", 360, ["mV"] * 2, ["II", "V5"], beats, fmt=["212"] * 2, write_dir=str(tmp_path))
    for name in ("r.hea", "r.dat"):
        check(read_series(tmp_path / name, "V5"), pd.Timedelta(0), pd.Timedelta(seconds=1 / 360), beats[:, 1])
    (tmp_path / "r.hea").unlink()
    with pytest.raises(ValueError, match=r"not a text table.*\.hea"):
        read_series(tmp_path / "r.dat")


@pytest.mark.parametrize("kind", ["<i2", ">i2", "<i4", "<f4", "<f8", "u1"])
@pytest.mark.parametrize("level, swing", [(128, 100), (60, 25), (1000, 60), (13_000, 500)])
def test_raw_samples_are_never_parsed_as_text(saved, kind, level, swing):
    samples = (level + swing * np.sin(np.arange(2000) / 9)).astype(int).astype(kind)
    with pytest.raises(ValueError, match="not a text table"):
        read_series(saved(samples.tobytes()), 0)


@pytest.mark.parametrize(
    "module, content", [("pyarrow.parquet", b"PAR1\x15"), ("edfio", b"0" + b" " * 167 + b"01.02.03")]
)
def test_a_missing_library_gets_its_remedy(saved, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install 'cpr_nb\[formats\]'$"):
        read_series(saved(content))
