"""Loggers' exports: a table's edges, clocks, markers, limits, and advice that leads to the right answer.

The files in loggers/ are made up, each in the layout of a real export.
"""

import ast
import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpr_nb import read_fleet, read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOGGERS = Path(__file__).with_name("loggers")
EXPECTED = json.loads((LOGGERS / "expected.json").read_text())
N = 48
HOURS = pd.date_range("2024-03-13", periods=N, freq="h")
VALUES = np.round(20 + 5 * np.sin(np.arange(N)), 1)


def rows(row, times=HOURS, cells=VALUES):
    return "".join(row.format(t=t, x=x, k=k) + "\n" for k, (t, x) in enumerate(zip(times, cells, strict=True)))


def refusal(path, *args, **options):
    with pytest.raises(ValueError) as caught, warnings.catch_warnings(action="ignore"):
        read_series(path, *args, **options)
    return str(caught.value)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_logger_of_each_kind(name):
    expected = EXPECTED[name]
    with warnings.catch_warnings():
        if name == "glucose_events.txt":
            warnings.filterwarnings("ignore", "line 4 has a value but no time|1 of 97 rows repeat")
        series = read_series(LOGGERS / name, **expected["args"])
    assert (len(series), series.count()) == (expected["length"], expected["count"])
    assert series.mean() == pytest.approx(expected["mean"], abs=1e-6)
    step = series.index[1] - series.index[0]
    assert (step.total_seconds() if isinstance(step, pd.Timedelta) else None) == expected["step_seconds"]


@pytest.mark.parametrize("column", ["T2m", "RH", "WD10m"])
def test_a_legend_is_no_row_in_any_column(column):
    series = read_series(LOGGERS / "solar_legend.csv", column, time=False)
    assert len(series) == series.count() == 96
    assert series.attrs["layout"].endswith("line 1, 2, 101, 102, 103, 105")


TABLES = {
    "stamped": ("time,v,w,u\n", "{t},{x},7,1.5"),
    "stamped, no header": ("", "{t},{x},7,1.5"),
    "counted": ("n,v,w,u\n", "{k},{x},7,1.5"),
    "counted, no header": ("", "{k},{x},7,1.5"),
}
OUTSIDE = [
    "40.1,5.2",
    "19d,8n,2n,4n",
    "Copyright Demo, 2020-2024",
    "1,good\n2,suspect\n3,bad",
    "v: air (0 = low, 9 = E)",
]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("outside", OUTSIDE)
@pytest.mark.parametrize("place", ["above", "below", "further below"])
@pytest.mark.parametrize("sep", ",;\t")
def test_what_lies_outside_the_table_is_reported_and_skipped(saved, table, outside, place, sep):
    head, body = TABLES[table][0], rows(TABLES[table][1])
    parts = {"above": [outside + "\n", head, body], "below": [head, body, outside]}
    series = read_series(saved("".join(parts.get(place, [head, body, "\n", outside])).replace(",", sep)), 1)
    assert_array_equal(series, VALUES)
    assert re.search("skipped as no part|header on line 1" if place == "above" else "skipped", series.attrs["layout"])


@settings(max_examples=100)
@given(
    st.sampled_from(["{t},{x},7", "{x},{t}", "{k},{x},7,8", "site,{x}", "{x},site,7,a", "{k} {x} 7", "site;7;{x};8"]),
    st.sampled_from([0, N - 1]),
    st.sampled_from(["", "NA", "5s", "1,234", "1,234,567", "1e3", "2020-2024", "40.1", "l2.3", "-"]),
)
def test_no_reading_puts_its_row_outside(saved, row, at, cell):
    column = re.split("[,; ]", row).index("{x}")
    text = (
        re.sub(r"[^,; ]+", "name", row) + "\n" + rows(row, cells=[cell if k == at else x for k, x in enumerate(VALUES)])
    )
    with warnings.catch_warnings(action="ignore"):
        try:
            series = read_series(saved(text), column)
        except ValueError:
            return
    assert_array_equal(series.drop(series.index[at]), np.delete(VALUES, at))


@pytest.mark.parametrize("header", [None, 3])
def test_column_widths_below_the_header_are_skipped(header):
    assert read_series(LOGGERS / "gauge_rdb.txt", 3, header=header).count() == 96


def test_a_table_of_other_rows_above_draws_a_warning(saved):
    with pytest.warns(UserWarning, match="another table, on lines 1 to 9"):
        assert len(read_series(saved("1.5,2.5\n" * 9 + rows("{k},1,2,3,{x}")), 4)) == N


@pytest.mark.parametrize("words", [["ERR"], ["ERR", "OFF", "ERR", "<0.5"]])
def test_missing_is_offered_with_every_marker(saved, words):
    path = saved("time,v\n" + rows("{t},{x}", cells=[*VALUES[:5], *words, *VALUES[5 + len(words) :]]))
    offered = ast.literal_eval(refusal(path).partition("missing=")[2])
    assert read_series(path, missing=offered).count() == N - len(words)


def test_a_preamble_is_not_called_a_gap(saved):
    path = saved("demo\n23-Jan-1918\n4\n00\nV100\nX\n" + rows("{x}"))
    assert "missing=" not in refusal(path) and refusal(path).endswith("header=6")
    assert_array_equal(read_series(path, header=6), VALUES)


@pytest.mark.parametrize("line", [",200", "restarted,1", "2024-13-45,1", f"{HOURS[9]},1.2 kW", f"{HOURS[9]},10:30"])
def test_where_no_option_helps_the_rows_are_shown(saved, line):
    lines = rows("{t},{x}").splitlines()
    message = refusal(saved("\n".join(["time,v", *lines[:9], line, *lines[10:]])))
    assert "line 11" in message and "=" not in message
    assert f"understood as ['{HOURS[0]}', '20.0']" in message and "pandas Series" in message


@pytest.mark.parametrize(
    "names",
    [HOURS[:24].strftime("%H:%M"), HOURS[:24].strftime("%I:%M %p"), range(1, 25), [f"h{k}" for k in range(24)], None],
    ids=["clocks", "twelve-hour clocks", "numbers", "names", "no header"],
)
def test_a_row_a_day_is_told_its_option(saved, names):
    days = pd.DataFrame(np.tile(VALUES, 10).reshape(-1, 24), pd.date_range("2024-03-13", periods=20), names)
    path = saved(
        days.assign(total=99.5).rename_axis("date").to_csv() if names is not None else days.to_csv(header=False)
    )
    series = read_series(path, re.search("say column='(.*?)'", refusal(path))[1])
    assert_array_equal(series, np.tile(VALUES, 10))
    assert list(series.index[:N]) == list(HOURS)


def test_sensors_side_by_side_are_not_offered_as_a_run(saved):
    for times in (HOURS, pd.date_range("2024-03-13", periods=N, freq="s")):
        assert "say column=" not in refusal(saved(pd.DataFrame(1.5, times, [f"s{k}" for k in range(12)]).to_csv()))


@pytest.mark.parametrize("settings, offered", [("", True), (",200\n,70\n", False)])
def test_times_are_not_given_up_where_they_tell_settings_from_readings(saved, settings, offered):
    times = HOURS[0] + pd.to_timedelta(np.random.default_rng(0).integers(1, 9000, N).cumsum(), "s")
    message = refusal(saved("time,v\n" + settings + rows("{t},{x}", times)))
    assert "step=" in message and ("time=False" in message) == offered


@pytest.mark.parametrize("sign", ["#", "# "])
def test_a_header_that_starts_with_a_number_sign_is_no_comment(saved, sign):
    text = f"Plot Title: demo\n{sign},Date Time,v\n" + rows("{k},{t:%m/%d/%y %I:%M:%S %p},{x}")
    pd.testing.assert_series_equal(
        read_series(saved(text)), pd.Series(VALUES, HOURS, name="v"), check_freq=False, check_index_type=False
    )


def test_a_title_is_no_header_for_the_spaces_in_a_stamp(saved):
    series = read_series(saved("Plot Title: demo\n" + rows("{k},{t:%m/%d/%y %I:%M:%S %p},{x}")), 2)
    assert_array_equal(series, VALUES)
    assert list(series.index) == list(HOURS)


@pytest.mark.parametrize(
    "above, year, below", [("Sunspots;;;\n;;;\n", "", ""), ("", ".0", ""), ("", "", "Source: demo\n")]
)
def test_unnamed_parts_of_a_date_stay_a_clock(saved, above, year, below):
    days = pd.date_range("2024-03-01", periods=18).delete(7)
    series = read_series(saved(above + rows(f"{{t:%Y}}{year};{{t:%m;%d}};{{x}}", days, VALUES[:17]) + below), 3)
    assert list(series.dropna().index) == list(days) and len(series) == 18


@pytest.mark.parametrize("above", ["// exported today\n", "```json\n"])
def test_json_below_a_stray_line_is_not_cut_as_text(saved, above):
    message = refusal(saved(above + json.dumps([{"v": x} for x in VALUES])))
    assert "JSON" in message and "line 1 column 1" in message and "header=" not in message


def test_a_time_column_may_state_its_format(saved):
    text = "Timestamp (YYYY-MM-DDThh:mm:ss),v\n" + rows("{t},{x}", 45364 + np.arange(N) / 24)
    assert list(read_series(saved(text)).index) == list(HOURS)


def test_a_name_that_is_offered_is_accepted():
    name = re.search(r"among 2 '(.*?)'", refusal(LOGGERS / "logger_long_name.csv"))[1]
    assert read_series(LOGGERS / "logger_long_name.csv", name).name == name


@pytest.mark.parametrize(
    "head, row",
    [
        ("Year,DOY,Uhr,v\n", "{t:%Y,%j},{t.hour}{t:%M},{x}"),
        ("", "101,{t:%Y,%j,%H%M},{x}"),
        ("yr,mo,day,at,v\n", "{t:%Y,%m,%d,%H%M},{x}"),
        ("time,v\n", "{t:%Y%m%d:%H%M},{x}"),
    ],
)
@pytest.mark.parametrize("start, freq", [("2024-01-02", "10min"), ("2023-12-31", "h"), ("2024-07-09 23:40", "min")])
def test_hhmm_makes_a_clock(saved, head, row, start, freq):
    times = pd.date_range(start, periods=N, freq=freq)
    lines = rows(row, times).splitlines(True)
    series = read_series(saved(head + "".join(lines[:30] + lines[33:])), -1)
    assert list(series.index) == list(times) and series.count() == N - 3


def test_a_long_file_with_hhmm_after_a_colon(saved):
    times = pd.date_range("2024-03-01", periods=9000, freq="10min")
    assert list(read_series(saved("time,v\n" + "".join(times.strftime("%Y%m%d:%H%M,1.5\n")))).index) == list(times)


@pytest.mark.parametrize("clock, start", [(b"10:00", "10:00"), (b"10:00:30 PM ", "22:00:30")])
def test_an_actiwatch_gives_its_start(saved, clock, start):
    content = (LOGGERS / "counts_markers.AWD").read_bytes().replace(b"10:00", clock)
    assert read_series(saved(content)).index[0] == pd.Timestamp(f"2024-03-14 {start}")


def test_a_day_of_the_year_in_january_is_no_month(saved):
    times = pd.date_range("2024-01-03", periods=N, freq="min")
    path = saved(rows("{t:%Y %j %m} {t:%j %H %M} {x}", times))
    assert_array_equal(read_series(path, 6), VALUES)
    assert list(read_series(path, 6, time=[0, 2, 3, 4, 5]).index) == list(times)


def test_a_span_is_read_as_its_start(saved):
    assert list(read_series(saved("period,v\n" + rows("{t:%FT%T}.0/{t:%FT%H}:59:00.0,{x}"))).index) == list(HOURS)


def test_a_marker_of_any_value_draws_a_warning(saved):
    with pytest.warns(UserWarning, match="-7999 stands far.*84 rows.*missing=-7999"):
        read_series(LOGGERS / "logger_doy.csv", "Temp [deg C]")
    for marker in (-6999, 850, 123.45):
        with pytest.warns(UserWarning, match=f"missing={marker}"):
            read_series(saved("time,v\n" + rows("{t},{x}", cells=np.where(np.arange(N) % 9 == 4, marker, VALUES))))


@pytest.mark.parametrize("encoding, homes", [("cp1251", ["Дом", "Д2"]), ("gbk", ["北京", "上海"])])
def test_a_guessed_code_page_is_called_a_guess(saved, encoding, homes):
    path = saved(("home,time,v\n" + "".join(rows(home + ",{t},{x}") for home in homes)).encode(encoding))
    with pytest.warns(UserWarning, match="encoding is a guess.*encoding="):
        assert "which is a guess" in read_fleet(path, by="home").popitem()[1].attrs["layout"]
    assert list(read_fleet(path, by="home", encoding=encoding)) == homes
    assert_array_equal(read_series(path, where={"home": homes[0]}), VALUES)


@pytest.mark.parametrize(
    "start, piece, count, limit",
    [
        (b"", b"1,", 2_000_000, "2 MiB in one line"),
        (b"1\n2\n", b"1,", 2_000_000, "2 MiB in one line"),
        (b"", b"1," * 30_000 + b"\n", 3, "20,000 columns"),
        (b"[", b"1,", 11_000_000, "10,000,000 values in JSON"),
        (b"<feed><IntervalReading/>", b"<a/>\n", 11_000_000, "10,000,000 values in XML"),
    ],
    ids=range(5),
)
def test_text_past_a_limit(saved, start, piece, count, limit):
    assert f"past the limit of {limit}" in refusal(saved(start + piece * count))


SPARSE = [{f"k{k}": 1} for k in range(8000)]


@pytest.mark.parametrize("document", [SPARSE, dict(enumerate(SPARSE)), [[1]] * 8000 + [[1] * 8000]], ids=range(3))
def test_records_that_share_no_fields(saved, document):
    message = refusal(saved(json.dumps(document)))
    assert "past the limit of 50,000,000" in message and "damaged" not in message


def test_parquet_is_measured_as_it_unpacks(saved, monkeypatch):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    monkeypatch.setattr("cpr_nb.files.formats.MAX_FILE_BYTES", 2**20)
    notes = arrow.DictionaryArray.from_arrays(np.zeros(N, np.int32), ["note " * 20_000])
    table = arrow.table({"v": VALUES, "note": notes})
    nested = table.set_column(1, "note", arrow.StructArray.from_arrays([notes], ["text"]))
    delta = dict(use_dictionary=False, column_encoding={"note": "DELTA_BYTE_ARRAY"})
    for stored, options in [(table, {}), (nested, {}), (table.set_column(1, "note", notes.cast("string")), delta)]:
        parquet.write_table(stored, file := io.BytesIO(), store_schema=False, **options)
        assert "past the limit of 1 MiB once unpacked" in refusal(saved(file.getvalue()))
    parquet.write_table(table, file := io.BytesIO())  # as categories, which stay packed
    assert_array_equal(read_series(saved(file.getvalue())), VALUES)


@pytest.mark.parametrize(
    "columns, last, options", [(1, 97_000_000, {}), (1, 97_000_000, {"step": "1s"}), (48, 500_000, {"column": "1..48"})]
)
def test_a_few_rows_cannot_fill_the_memory_with_gaps(saved, columns, last, options):
    times = HOURS[0] + pd.to_timedelta([*range(50), last], "s")
    assert "past the limit of 20,000,000" in refusal(saved(rows("{t}" + ",1.5" * columns, times, range(51))), **options)


def test_nor_can_a_fleet_of_them(saved, monkeypatch):
    monkeypatch.setattr("cpr_nb.files.readings.MAX_STEPS", 1000)
    times = HOURS[:-1].append(HOURS[-1:] + pd.Timedelta("100h"))
    with pytest.raises(ValueError, match="past the limit of 1,000 values and gaps in all"):
        read_fleet(saved("home,time,v\n" + "".join(rows(home + ",{t},{x}", times) for home in "ABCDEFGH")), by="home")
