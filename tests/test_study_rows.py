"""In a study, a row's step follows from that row and the public plan alone, in Python and in the command."""

import io
import pickle
from contextlib import redirect_stderr, redirect_stdout
from datetime import datetime, timedelta, timezone
from typing import NamedTuple
from unittest import mock
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cpr_nb import Study, read_channels, read_fleet, read_series
from cpr_nb.cli.main import main
from cpr_nb.device.grid import WallGrid

START, STEP = datetime(2024, 11, 12), timedelta(hours=1)
STUDY = Study(epsilon=1, window="1D", bounds=(0, 9), step="1h", period="1D", devices=50, start=START, end="2024-11-15")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Row(NamedTuple):
    wall: datetime
    offset: int  # hours ahead of UTC
    value: float | str

    @property
    def stamp(self):
        return self.wall.replace(tzinfo=timezone(timedelta(hours=self.offset)))


class Style(NamedTuple):
    header: str
    line: object
    options: dict = {}
    wall: object = lambda row: row.wall


STYLES = {
    "plain": Style("time,v", lambda row: f"{row.wall},{row.value}"),
    "offsets": Style("time,v", lambda row: f"{row.stamp.isoformat()},{row.value}"),
    "converted": Style(
        "time,v",
        lambda row: f"{row.stamp.isoformat()},{row.value}",
        {"tz": "Asia/Kathmandu"},
        lambda row: row.stamp.astimezone(ZoneInfo("Asia/Kathmandu")).replace(tzinfo=None),
    ),
    "german": Style("Datum;Zeit;v", lambda row: f"{row.wall:%d.%m.%Y;%H:%M};{str(row.value).replace('.', ',')}"),
    "american": Style("time,v", lambda row: f"{row.wall:%m/%d/%Y %I:%M %p},{row.value}"),
}


def text_of(rows, style):
    return "\n".join([style.header, *map(style.line, rows)]) + "\n"


def steps_of(row, style):
    """The row's weight in each step that it counts in: the nearest one, or half in each of two."""
    place = (style.wall(row) - START) / STEP
    if not 0 <= place < STUDY.n:
        return {}
    if place > STUDY.n - 1:
        return {STUDY.n - 1: 1}
    return {int(place): 0.5, int(place) + 1: 0.5} if place % 1 == 0.5 else {round(place): 1}


def by_hand(rows, style):
    """The mean of each step, from the definition."""
    steps = [[] for _ in range(STUDY.n)]
    for row in rows:
        for step, weight in steps_of(row, style).items():
            if row.value != "ERR":
                steps[step].append((weight * row.value, weight))
    return np.array([np.divide(*np.sum(terms, axis=0)) if terms else np.nan for terms in steps])


def filled(series):
    return STUDY.grid.fill(series, "mean")


def by_command(path, options=()):
    """The values to which `cpr release` adds its noise."""
    STUDY.save(study := path.with_name("study.json"))
    line = ["release", path, "--study", study, "-o", path.with_name("out.cps"), *options]
    watched = mock.patch.object(WallGrid, "gather", autospec=True, side_effect=WallGrid.gather)
    with watched as gather, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
        assert main(line) == 0, said.getvalue()
    return STUDY.grid.with_gaps(*WallGrid.gather(*gather.call_args_list[0].args))


values = st.integers(0, 900).map(lambda hundredths: hundredths / 100)
walls = st.integers(-600, 4800).map(lambda minutes: START + timedelta(minutes=minutes))
far = st.sampled_from([datetime(1970, 1, 1), datetime(9999, 6, 1)])
stray_rows = st.builds(Row, walls | walls | far, st.sampled_from([9, 8, 0]), values | values | st.just("ERR"))


@st.composite
def logs(draw):
    """A logger that is late, and late by another amount after a restart, with a few stray rows."""
    every, restart = draw(st.sampled_from([30, 60])), draw(st.sampled_from([10, 35, 36, 37]))
    late = draw(st.tuples(st.sampled_from([0, 7, 29]), st.sampled_from([0, 2, 25])))
    rows = [Row(START + timedelta(minutes=every * k + late[k >= restart]), 9, k * 37 % 90 / 10) for k in range(72)]
    for row in draw(st.lists(stray_rows, max_size=2)):
        rows.insert(draw(st.integers(0, len(rows))), row)
    return rows[::-1] if draw(st.booleans()) else rows


@pytest.mark.parametrize("name", STYLES)
@settings(max_examples=20)
@given(logs(), st.sampled_from([0, 1, 36, 71]), st.booleans(), st.lists(stray_rows, max_size=1))
def test_one_row_changes_only_its_own_steps_by_every_route(saved, name, rows, place, drop, added):
    style, removed = STYLES[name], rows[place : place + drop]
    neighbour, results = rows[:place] + added + rows[place + drop :], []
    for each in (rows, neighbour):
        path = saved(text_of(each, style))
        result = by_command(path, [f"--{key}={value}" for key, value in style.options.items()])
        assert_allclose(result, by_hand(each, style), rtol=1e-12)
        assert_array_equal(filled(read_series(path, rows=True, **style.options)), result)
        if name == "offsets":
            numbers = [np.nan if row.value == "ERR" else row.value for row in each]
            for labels in ([row.stamp for row in each], [row.stamp.isoformat() for row in each]):
                assert_array_equal(filled(pd.Series(numbers, pd.Index(labels, dtype=object))), result)
        if all(row.value != "ERR" and row.wall.year == 2024 for row in each):
            try:
                regular = read_series(path, **style.options)
            except ValueError as error:
                assert "step" in str(error) or "stamp" in str(error)
            else:
                assert_array_equal(filled(regular), result)
        results.append(result)
    changed = np.flatnonzero(~np.isclose(*results, rtol=0, atol=0, equal_nan=True))
    assert set(changed) <= {step for row in removed + added for step in steps_of(row, style)}


HOURLY = [Row(START + k * STEP, 9, k * 37 % 90 / 10) for k in range(72)]
LATE = [row._replace(wall=row.wall + timedelta(minutes=7 if k < 36 else 55)) for k, row in enumerate(HOURLY)]
ONE_OFFSET = [row._replace(offset=8) if k == 30 else row for k, row in enumerate(HOURLY)]


@pytest.mark.parametrize("rows", [HOURLY, LATE, LATE[1:], ONE_OFFSET], ids=["even", "late", "dropped", "offset"])
def test_every_reader_gives_a_study_the_files_rows(saved, rows):
    style, expected = STYLES["offsets"], by_hand(rows, STYLES["offsets"])
    series = read_series(saved(text_of(rows, style)))
    for same in (series, series.rename("x").copy(), pickle.loads(pickle.dumps(series))):
        assert_array_equal(filled(same), expected)
    on_the_hour = by_hand([row._replace(wall=row.wall.replace(minute=0)) for row in rows], style)
    assert_array_equal(filled(read_series(saved(text_of(rows, style)), step="1h")), on_the_hour)
    lines = [f"{home},{style.line(row)},1.5" for row in rows for home in "AB"]
    path = saved("\n".join(["home,time,v,w", *lines]))
    assert_array_equal(filled(read_fleet(path, "v", by="home")["B"]), expected)
    assert_array_equal(filled(read_fleet(path, "v", by="home", rows=True)["B"]), expected)
    assert_array_equal(filled(read_channels(path, where={"home": "A"})["v"]), expected)
    assert_array_equal(by_command(path, ["--by=home", "--column=v", "-o", path.with_name("fleet")]), expected)


def test_a_changed_series_is_right_or_refused(saved):
    plain = STYLES["plain"]
    gappy = HOURLY[:9] + HOURLY[12:]
    assert_array_equal(filled(2 * read_series(saved(text_of(gappy, plain)))[1:]), 2 * by_hand(gappy[1:], plain))
    path = saved(text_of(LATE, plain))
    assert_array_equal(filled(2 * read_series(path, rows=True)[1:]), 2 * by_hand(LATE[1:], plain))
    edited, series = read_series(path), read_series(path)
    edited.iloc[3] = 8.5
    for changed in (2 * series, series[1:], series.clip(0, 1), np.sqrt(series), series.shift(freq="h"), edited):
        with pytest.raises(ValueError, match="rows=True"):
            STUDY.release(changed)


def test_a_series_with_attached_rows_can_be_saved(saved):
    pytest.importorskip("pyarrow")
    table = read_series(saved(text_of(LATE, STYLES["plain"]))).to_frame()
    assert "rows" in table.attrs
    assert_array_equal(pd.read_parquet(io.BytesIO(table.to_parquet())), table)


def test_the_mean_is_that_of_the_rows(saved):
    minutes = [*range(15), 15, 20, 25]
    rows = [Row(START + timedelta(minutes=minute), 0, 9 if minute < 15 else 1) for minute in minutes]
    path = saved(text_of(rows, STYLES["plain"]))
    assert by_command(path)[0] == filled(read_series(path))[0] == 138 / 18


def test_a_multiindex_gives_its_dates():
    hours = pd.date_range(START + STEP, periods=STUDY.n, freq="h")
    series = pd.Series(np.arange(STUDY.n), pd.MultiIndex.from_product([["H1"], hours]))
    assert_array_equal(filled(series), [np.nan, *range(STUDY.n - 1)])
    with pytest.raises(ValueError, match="select one device"):
        STUDY.release(series.set_axis(pd.MultiIndex.from_product([["H1", "H2"], hours[:36]])))


def test_odd_cells_touch_only_their_own_steps(saved):
    cells = ["inf", "-inf", "ERR", "2.5", "Infinity", "1.5", "E-01", "3.5", "4.5"]
    lines = [f"{START + k // 2 * STEP + k % 2 * STEP / 3},{cell}" for k, cell in enumerate(cells)]
    path = saved("\n".join(["time,v", *lines[:4], ",7.5", *lines[4:]]))
    assert_array_equal(by_command(path)[:6], [0, 2.5, np.inf, 3.5, 4.5, np.nan])
    with pytest.warns(UserWarning, match="read as gaps: 2, first 'ERR' on line 4"):
        read_series(path, rows=True)
    path = saved("\n".join(["time,v", *lines[:2], lines[3]]))
    assert read_series(path, step="1h").tolist() == [0, 2.5]


def test_a_row_of_a_wide_table_covers_its_day(saved):
    names = ",".join(f"h{hour}" for hour in range(24))
    lines = [f"2024-11-{day}," + ",".join(f"{day}.{hour:02}" for hour in range(24)) for day in (12, 13, 14)]
    path = saved("\n".join([f"date,{names}", *lines]))
    expected = [float(f"{day}.{hour:02}") for day in (12, 13, 14) for hour in range(24)]
    assert_allclose(by_command(path, ["--column=h0..h23"]), expected)
    assert_allclose(filled(read_series(path, "h0..h23")), expected)
    with pytest.raises(ValueError, match="would be a guess"):
        STUDY.release(read_series(saved("\n".join([f"date,{names}", *lines[::2]])), "h0..h23"))


DAYS = pd.date_range("2024-11-01", periods=12)


@pytest.mark.parametrize(
    "header, stamps, options, cause, remedy",
    [
        ("time", DAYS.shift(2).strftime("%d/%m/%Y"), {}, "dayfirst=", {"dayfirst": True}),
        ("date,clock", DAYS.strftime("%F,08:00"), {}, "say with time=", {"time": ["date", "clock"]}),
        ("time", [*DAYS.strftime("%FT00:00Z")[:-1], "2024-11-12T00:00"], {"tz": "Europe/Berlin"}, "offset", None),
        (
            "date,clock",
            [f"{day},{hour}:00" for day, hour in zip(["2024-11-12", *[""] * 11], range(12), strict=True)],
            {},
            "above",
            None,
        ),
    ],
)
def test_a_guess_from_all_the_rows_is_refused(saved, header, stamps, options, cause, remedy):
    path = saved("\n".join([f"{header},v", *(f"{stamp},{k}.5" for k, stamp in enumerate(stamps))]))
    series = read_series(path, **options)
    with pytest.raises(ValueError, match=cause):
        STUDY.release(series)
    with pytest.raises(ValueError, match=cause):
        read_series(path, rows=True, **options)
    if remedy:
        for rows in (False, True):
            steps = np.flatnonzero(filled(read_series(path, rows=rows, **remedy)) > 0)
            assert steps.tolist() == ([8] if "time" in remedy else [0, 24, 48])
