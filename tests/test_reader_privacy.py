"""What a file's text may decide: no reading names a series, and none changes how the others are read."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpr_nb import privatize, read_series

N = 30
HOURS = pd.date_range("2024-03-13", periods=N, freq="h")
VALUES = np.round(120 + 15 * np.sin(np.arange(N)), 1)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "log.csv"

    def read(content, *args, **options):
        path.write_text(content, encoding="utf-8")
        return read_series(path, *args, **options)

    return read


def table(head, row, cells=VALUES):
    return head + "".join(row.format(t=HOURS[k % N], k=k, j=k + 1, x=x) + "\n" for k, x in enumerate(cells))


NAMES = [
    ("Subject,Q1\ntime,pulse\n", "{t},{x}", "pulse"),
    ("Subject,Q1\nDate,Monday\nn,pulse\n", "{k},{x}", "pulse"),
    ("Subject,Q1,,\ntime,site,unit,pulse\n", "{t},a,b,{x}", "pulse"),
    ("Subject,Q1\ntime,°C\n", "{t},{x}", "°C"),
    ("Subject,Q1\ntime,pulse\n,bpm\n", "{t},{x}", "pulse / bpm"),
    ("time,pulse\nSubject,Q1\n", "{t},{x}", None),
    ("Subject,Q1\n\n", "{t},{x}", None),
    ("# Subject: Q1\n", "{k} {x}", None),
    ("Subject: Ann\n", "{x}", None),
    ("fell to 12.7\n", "{x}", None),
    ("pulse\nERR\n", "{x}", None),
    ("Rate: 1 Hz\npulse\n", "{x}", "pulse"),
    ("ERR12.7\n", "{x}", None),
    ("S1\n", "{x}", None),
    *((f"{name}\n", "{x}", name) for name in ("pm2.5", "CO2", "PT08.S1(CO)", "t2m", "SO2", "Wärme (kW)")),
    *((f"time,{name}\n", "{t},{x}", name) for name in ("pm2.5", "S12.7", "Sensor 1", "Q1")),
    ("v\n\n", "{x}\n", "v"),
    ("time,v\n,kW\n", "{t},{x}", "v / kW"),
    ("time,pulse\nUTC,beats\n", "{t},{x}", "pulse / beats"),
    (",left,right\ntime,site,x\n", "{t},a,{x}", "right / x"),
]


@pytest.mark.parametrize("head, row, name", NAMES)
def test_only_a_true_header_names_the_reports(read, head, row, name):
    series = read(table(head, row))
    assert_array_equal(series, VALUES)
    assert privatize(series, epsilon=1, window=1, bounds=(0, 200)).name == name


def test_a_gap_below_the_header_leaves_the_name(read):
    with pytest.warns(UserWarning, match="empty lines"):
        assert read(table("CO2\n\n", "{x}")).name == "CO2"


def test_the_user_may_name_any_cell(read):
    assert read(table("Sensor 1\n", "{x}"), "Sensor 1").name == "Sensor 1"
    assert read(table("S12.7\n", "{x}"), header=1).name == "S12.7"
    assert read(table("Subject,Q1\ndose,pulse\n", "1,{x}"), "PULSE").name == "PULSE"


@pytest.mark.parametrize("slip", ["l23.4", "S12.7", "<0.5", "12..3", "lO.5", "about 12.7"])
@pytest.mark.parametrize("row", ["{x}", "{x}\n", "{x},{t}", "site,{x}"])
def test_a_mistyped_first_reading_is_a_gap(read, slip, row):
    with pytest.warns(UserWarning, match="line 1.*header=1"):
        series = read(table("", row, [slip, *VALUES[1:]]))
    assert series.name is None
    assert_array_equal(series, [np.nan, *VALUES[1:]])


def test_a_worksheet_is_named_by_the_same_rule(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Subject", "Q1"), ("time", "pulse"), *zip(HOURS, VALUES, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert read_series(tmp_path / "log.xlsx").name == "pulse"


DAYS = "day,v\n" + "".join(f"{day:02}/01/2024,{day}.5\n" for day in (1, 2, 3, 11, 13))
FEW = [
    ("600.037\n" * 1999 + "1.234.567\n", "decimal=", dict(decimal=".", missing="1.234.567"), [600.037] * 1999),
    ("600.037\n" * 1995 + "1.234.567\n" * 5, "decimal=", dict(decimal=","), [600_037] * 1995 + [1_234_567] * 5),
    ("a\tv\n" + "1\t600.037\n" * 9 + "1,5\t600.037\n", "decimal=", dict(column="v", decimal="."), [600.037] * 10),
    (table("", "{k},{x}", [1, *VALUES[1:]]), "header=False", dict(header=False), [1, *VALUES[1:]]),
    (table("0,1\n", "{j},{x}"), "header=1", dict(header=1), VALUES),
    (table("S12\n", "{x:.0f}"), "header=1", dict(header=1), VALUES.round()),
    ("12,5\n7,25\n" * 9 + "3\n", "decimal=", dict(decimal=","), [12.5, 7.25] * 9 + [3]),
    (DAYS, "dayfirst=", dict(dayfirst=True), [1.5, 2.5, 3.5, 11.5, 13.5]),
]


@pytest.mark.parametrize("content, remedy, options, expected", FEW, ids=range(len(FEW)))
def test_where_a_few_readings_would_decide_the_option_is_named(read, content, remedy, options, expected):
    with pytest.raises(ValueError, match=remedy):
        read(content, options.get("column"))
    assert_array_equal(read(content, **options).dropna(), expected)


def test_a_clear_numbered_header_is_a_header(read):
    frame = pd.DataFrame(np.column_stack([VALUES] * 3))
    assert_array_equal(read(frame.to_csv(index=False), 2), VALUES)


LAYOUTS = [  # the text above the data, a row, and the column of readings
    ("", "{x}", None),
    ("v\n", "{x}", None),
    ("", "{x}\n", None),
    ("", "{k},{x}", 1),
    ("", "{k} {x}", None),
    ("", "{k}\t{x}", None),
    ("", "{k}.5,{x},{j}.5", 1),
    ("", "{x},{t}", None),
    ("", "{x};{k}", 0),
    ("", "site;{x}", None),
    ("time,v\n", '{t},"{x}"', None),
    ("Hall 2\n\ntime;v\n", "{t};{x}", "v"),
    ("time v\n", "{t} {x}", "v"),
    ("v,w\n", "{x},{k}.5,1", 0),
]
STYLES = [  # how the readings are written
    lambda x: f"{x}",
    lambda x: f"{x:.0f}",
    lambda x: f"{x:.3f}",
    lambda x: f"{x}".replace(".", ","),
    lambda x: f"{x:.3f}".replace(".", ","),
    lambda x: f"{8.3 * x:,.0f}",
    lambda x: f"{x} W",
]
READINGS = ["0", "1", "2", "12", "123", "1.5", "1,5", "1,05", "1.234", "1,234", "1.234.567", "1,234,567", "1,234.5"]
READINGS += ["1.234,5", "1 234", "-7", "1e3", "5 kW", "2024", "20240101", "NA", "***", "l23.4", "S12.7", "<0.5", "l23"]


def check_neighbours(read, layout, style, at, readings):
    """Files that differ in the reading at `at` alone, and are read, agree on all else."""
    head, row, column = layout
    results = {}
    for reading in readings:
        cells = [reading if k == at else style(x) for k, x in enumerate(VALUES)]
        with warnings.catch_warnings(action="ignore"):
            try:
                series = read(table(head, row, cells), column)
            except ValueError:
                continue
        others = series.drop(series.index[at : at + 1])
        results[reading] = (len(series), series.name, list(others.index), others.fillna(-1).tolist())
    for reading, result in results.items():
        assert result == next(iter(results.values())), (reading, next(iter(results)))


@settings(max_examples=150)
@given(
    layout=st.sampled_from(LAYOUTS),
    style=st.sampled_from(STYLES),
    at=st.sampled_from([0, 1, N // 2, N - 1]),
    readings=st.lists(st.sampled_from(READINGS) | st.floats(-1e7, 1e7).map(str), min_size=3, max_size=5),
)
@example(layout=LAYOUTS[0], style=STYLES[2], at=5, readings=["1.234.567"])
@example(layout=LAYOUTS[3], style=STYLES[0], at=0, readings=["1"])
@example(layout=LAYOUTS[3], style=STYLES[3], at=0, readings=["l23.4"])
def test_one_reading_never_changes_how_the_others_are_read(read, layout, style, at, readings):
    check_neighbours(read, layout, style, at, [style(VALUES[at]), *readings])


@pytest.mark.filterwarnings("ignore:empty lines")
@pytest.mark.parametrize("blank", [[0], [0, 1, 2], [N - 1], [0, N - 2, N - 1], range(N // 2), range(1, N)], ids=str)
@pytest.mark.parametrize("head, header", [("", False), ("v\n", 1)])
@pytest.mark.parametrize("row", ["{x}", "{x};{x}"])
def test_with_header_given_blank_readings_keep_their_steps(read, blank, head, header, row):
    cells = ["" if k in blank else x for k, x in enumerate(VALUES)]
    series = read(table(head and row.format(x="v") + "\n", row, cells), 0, header=header, time=False)
    assert_array_equal(series, np.where(np.isin(np.arange(N), blank), np.nan, VALUES))


@pytest.mark.filterwarnings("ignore:empty lines")
def test_a_last_reading_that_pandas_left_blank_keeps_its_step(read):
    written = pd.Series([*VALUES, np.nan], name="v")
    assert_array_equal(read(written.to_csv(index=False) + "\n \n"), written)


@pytest.mark.filterwarnings("ignore:empty lines")
def test_many_gaps_do_not_move_the_start(read):
    cells = ["" if k < 2 or 9 < k < 25 else x for k, x in enumerate(VALUES)]
    assert_array_equal(read(table("v\n", "{x}", cells)), [cell or np.nan for cell in cells])
