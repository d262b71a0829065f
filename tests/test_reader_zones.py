"""A file's wall clock reaches the server, whatever way its stamps are written."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cpr_nb import Reports, privatize, read_channels, read_fleet, read_series, reconstruct

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BERLIN = "Europe/Berlin"
SPRING, AUTUMN = (pd.date_range(day, periods=144, freq="30min", tz=BERLIN) for day in ("2024-03-30", "2024-10-26"))
VALUES = np.round(10 + 5 * np.sin(np.arange(144)), 2)


def table(stamps, title="time", values=VALUES):
    return pd.DataFrame({title: stamps, "v": values}).to_csv(index=False)


def check(series, times):
    assert_allclose(series, VALUES, atol=1e-3)
    assert list(map(str, series.index)) == list(map(str, times))


@pytest.mark.parametrize("zone, start", [(BERLIN, "2024-03-01"), ("America/Toronto", "2023-10-05")])
def test_an_evening_routine_keeps_its_day(saved, tmp_path, zone, start):
    hours = pd.date_range(start, periods=1440, freq="h", tz=zone)
    routine = np.where((hours.hour >= 18) & (hours.hour < 21), 0.8, 0.2)
    series = read_series(saved(table(hours, values=routine)))
    privatize(series, epsilon=3, window=1, bounds=(0, 1), seed=0).save(tmp_path / "log.cpr")
    fit = reconstruct(Reports.load(tmp_path / "log.cpr"), period_range=("2h", "2D"))
    assert (fit.period, fit.clock) == (24, "local")
    assert list(fit.values.index.hour) == list(hours.hour)


@pytest.mark.parametrize("times", [SPRING, AUTUMN], ids=["spring", "autumn"])
@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z", "%d/%b/%Y:%H:%M:%S %z"])
def test_offsets_that_change_give_a_zone(saved, times, form):
    options = dict(time_format=form) if "%b" in form else {}
    series = read_series(saved(table(times.strftime(form))), **options)
    check(series, times)
    assert series.attrs["layout"].endswith("time zone Europe/Berlin")


WRITTEN = {
    "UTC": lambda times: table(times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ")),
    "another zone": lambda times: table(times.tz_convert("Europe/London")),
    "no zone": lambda times: table(times.tz_localize(None)),
    "newest first": lambda times: table(times.tz_localize(None)[::-1], values=VALUES[::-1]),
    "Unix": lambda times: table(times.as_unit("s").asi8),
    "UTC in the name": lambda times: table(times.tz_convert(None), "time_utc"),
    "an offset in the name": lambda times: table(times.tz_convert("-04:00").tz_localize(None), "Date, GMT-04:00"),
}


@pytest.mark.parametrize("times", [SPRING, AUTUMN], ids=["spring", "autumn"])
@pytest.mark.parametrize("way", WRITTEN)
def test_a_named_zone(saved, times, way):
    path = saved(WRITTEN[way](times))
    check(read_series(path, tz=BERLIN), times)
    check(read_channels(path, tz=times.tz)["v"], times)
    days = read_series(path, tz=BERLIN, step="1D", how="sum")
    assert_allclose(days, pd.Series(VALUES).groupby(times.date).sum())


def test_a_start_and_a_rate_count_through_the_change(saved):
    start, readings = pd.Timestamp("2024-03-31 01:59", tz=BERLIN), "\n".join(map(str, VALUES))
    seconds = pd.date_range(start, periods=144, freq="s")
    check(read_series(saved(f"{start.timestamp()}\n1.0\n{readings}"), tz=BERLIN), seconds)
    edfio = pytest.importorskip("edfio")
    recording = edfio.Recording(startdate=start.date())
    edfio.Edf([edfio.EdfSignal(VALUES, 1)], recording=recording, starttime=start.time()).write(file := io.BytesIO())
    check(read_series(saved(file.getvalue()), tz=BERLIN), seconds)


def test_each_device_keeps_its_own_clock(saved):
    zones = {"east": "America/New_York", "west": "America/Los_Angeles", "desert": "America/Phoenix"}
    clocks = {home: pd.date_range("2024-03-09", periods=144, freq="30min", tz=zone) for home, zone in zones.items()}
    homes = [pd.DataFrame({"home": home, "time": times.astype(str), "v": VALUES}) for home, times in clocks.items()]
    path = saved(pd.concat(homes).sort_index(kind="stable").to_csv(index=False))
    for home, series in read_fleet(path, by="home").items():
        check(series, clocks[home])
    check(read_fleet(path, by="home", tz="UTC")["west"], clocks["west"].tz_convert("UTC"))
    with pytest.raises(ValueError, match="'home' holds several series"):
        read_series(path)


def test_offsets_of_no_zone_keep_the_wall_clock(saved):
    wall = pd.date_range("2024-06-01", periods=144, freq="h")
    path = saved(table(wall.astype(str) + np.repeat(["+02:00", "+01:00"], 72)))
    with pytest.warns(UserWarning, match="as no time zone's does.*tz="):
        check(read_series(path), wall)
    assert_array_equal(read_series(path, tz="UTC"), np.insert(VALUES, 72, np.nan))


@pytest.mark.parametrize(
    "content, tz, cause",
    [
        (table(SPRING), "Berlin", "tz= takes a time zone"),
        (table(SPRING.tz_convert(None)), BERLIN, "has no 2024-03-31 02:00:00"),
        (table(range(144)), BERLIN, "tz= needs dates"),
    ],
    ids=["no such zone", "a skipped hour", "no dates"],
)
def test_a_zone_that_cannot_hold_is_refused(saved, content, tz, cause):
    with pytest.raises(ValueError, match=cause):
        read_series(saved(content), tz=tz)
