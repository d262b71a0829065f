"""A long file, whose body pandas parses, is read exactly as it would be row by row."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpr_nb import read_series
from cpr_nb.files import cells, layout

N = 300
TIMES = pd.date_range("2024-03-12 22:00", periods=N, freq="37min")
VALUES = np.round(120 + 15 * np.sin(np.arange(N)), 2)
LAYOUTS = [
    ("time,v", "{t},{x}"),
    ("time,v\r", "{t:%Y-%m-%dT%H:%M:%S}.250Z,{x}\r"),
    ("v,time,note", '{x},{t}+01:00,"a, b"'),
    ("Date;Time;v;;", "{t:%d/%m/%Y;%H:%M};{c};;"),
    ("time\tv", "{t.month}/{t.day}/{t.year} {t:%I:%M %p}\t{x}"),
    ("time, site, v", '{t}, north, "{c}"'),
    ("time   v   w", "{t} {x:>9} 1"),
    ("year,month,day,hour,minute,v", "{t.year},{t.month},{t.day},{t.hour},{t.minute},{x}"),
    ("timestamp,v", "{t.value},{x} kW"),
    ("name,v", "row,{x}"),
    ("v", "{x}"),
]
CELLS = ["", "NA", "ERR", "-200", "1,5", "1.5", "1.234", "1.234.567", "1e3", "5 W", "----", '"7', "true", " 3 ", "1_0"]
LINES = ["", "  ", "# pause", " # a,1", "-----", "Total,5", "1,2,3,4,5,6,7,8", "a,b\nc,d", "2024-02-30 10:00,1", "HEAD"]


def lines(head, row, at=None, cell=None):
    fields = [dict(t=t, x=x, c=str(x).replace(".", ",")) for t, x in zip(TIMES, VALUES, strict=True)]
    if cell is not None:
        fields[at] |= dict(x=cell, c=cell)
    return [head, *(row.format(**each) for each in fields)]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "log.csv"

    def read(rows, fast, **options):
        """The series or the error, and how many rows pandas read. Blocks are small, so that 300 rows are long."""
        path.write_bytes("\n".join(rows).encode() + b"\n")
        parsed, parse = [], cells._parse

        def counted(block, lines, *rest):
            columns = parse(block, lines, *rest)
            parsed.append(len(lines) if columns else 0)
            return columns

        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
            for name, value in dict(_BLOCK=3000, _PIECE=600, _TAIL=10, _parse=counted).items() if fast else ():
                patch.setattr(cells, name, value)
            try:
                return read_series(path, "v", **options), sum(parsed)
            except ValueError as error:
                return str(error), sum(parsed)

    return read


@pytest.mark.parametrize("head, row", LAYOUTS)
def test_pandas_reads_a_plain_body(read, head, row):
    series, parsed = read(lines(head, row), fast=True)
    assert parsed == N - 10
    assert_array_equal(series, VALUES)
    pd.testing.assert_series_equal(series, read(lines(head, row), fast=False)[0], check_exact=True)


@settings(max_examples=60)
@given(
    layout=st.sampled_from(LAYOUTS),
    at=st.sampled_from([0, 1, 150, 230, N - 11, N - 1]),
    cell=st.none() | st.sampled_from(CELLS),
    line=st.none() | st.sampled_from(LINES),
    missing=st.sampled_from([None, ["ERR", -200]]),
)
def test_a_flaw_has_the_same_effect_on_both_paths(read, layout, at, cell, line, missing):
    rows = lines(*layout, at, cell)
    if line is not None:
        rows.insert(at + 1, line.replace("HEAD", layout[0]))
    fast, slow = (read(rows, fast, missing=missing)[0] for fast in (True, False))
    if isinstance(slow, str) and isinstance(fast, str):
        assert fast == slow or cell == '"7' or "decimal" in slow
    else:
        pd.testing.assert_series_equal(fast, slow, check_exact=True)


@pytest.mark.parametrize("flaw", ["{t},oops", "{t},1,5", "2024-13-01 10:20:00,1", "{t:%Y-%m-%d} 10:61:00,1"])
def test_an_error_deep_in_a_long_file_names_its_line(tmp_path, flaw):
    times = pd.date_range("2024-01-01", periods=20_000, freq="min")
    rows = ["time,v", *(times.astype(str) + ",1.5")]
    rows[12_344] = flaw.format(t=times[12_343])
    (tmp_path / "log.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match="line 12345"):
        read_series(tmp_path / "log.csv")


def test_a_file_past_the_limit_is_refused_with_its_body_unread(read, monkeypatch):
    monkeypatch.setattr(layout, "MAX_ROWS", N - 1)
    error, parsed = read(lines(*LAYOUTS[0]), fast=True)
    assert "limit of 299 rows" in error and parsed == 0
    monkeypatch.setattr(layout, "MAX_ROWS", N)
    assert len(read(lines(*LAYOUTS[0]), fast=True)[0]) == N


def test_a_doubtful_mark_far_below_whole_numbers_is_asked_about(read):
    rows = ["n\tv", *(f"{k}\t{'1,234' if k == 250 else 7}" for k in range(N))]
    assert "say decimal=" in read(rows, fast=True)[0]
    assert read(rows, fast=True, decimal=",")[0].iloc[250] == 1.234


def test_a_code_for_a_gap_leaves_the_times_alone(read):
    rows = ["t (s),v", *(f"{k},{k % 7}.5" for k in range(N))]
    assert read(rows, fast=True, missing=["101", "2.5"])[0].count() == N - 43
