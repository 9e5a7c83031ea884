"""Times in every spelling, and the grid that they go on."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.logs import read, saved
from support.machine import real_data

from fusionbed import InputError

nan = np.nan
STEPS = [0, 1, 2, 4, 5, 13]  # hours, over noon, midnight and the end of a leap February
MOMENTS = [datetime(2024, 2, 29, 11, 30, tzinfo=UTC) + timedelta(hours=step) for step in STEPS]


def log_of(folder, times, header="t,a"):
    return saved(folder, "\n".join([header, *(f"{time},{at}.5" for at, time in enumerate(times))]) + "\n")


def steps_read(path, **settings):
    readings, _ = read(path, ["a"], **{"time": "t", **settings})
    return np.flatnonzero(~np.isnan(readings)).tolist()


SPELLINGS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dt%H:%M", "%Y/%m/%d %H:%M:%S", "%Y.%m.%d_%H:%M"),
    *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%d-%b-%Y %H:%M:%S", "%d %B %Y %H:%M"),
    *('"%b %d, %Y %I:%M %p"', '"%a, %d %b %Y %H:%M:%S GMT"', "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%Y%m%d %H:%M"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_a_date(spelling, tmp_path):
    assert steps_read(log_of(tmp_path, [m.strftime(spelling) for m in MOMENTS]), period=3600) == STEPS


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_epoch_times_in_any_unit(scale, tmp_path):
    assert steps_read(log_of(tmp_path, [int(m.timestamp()) * scale for m in MOMENTS]), period=3600) == STEPS


@pytest.mark.parametrize("order", [["day", "clock"], ["clock", "day"]])
def test_date_and_time_in_two_columns(order, tmp_path):
    path = log_of(tmp_path, [m.strftime("%Y/%m/%d,%H:%M:%S") for m in MOMENTS], "day,clock,a")
    assert steps_read(path, time=order, period=3600) == STEPS


def test_offsets_from_utc_carry_a_log_through_a_change_of_clocks(tmp_path):
    zones = [timezone(timedelta(hours=hours)) for hours in (2, 2, 1, 1, -3.5, 5.75)]
    times = [moment.astimezone(zone).isoformat() for moment, zone in zip(MOMENTS, zones, strict=True)]
    assert steps_read(log_of(tmp_path, times), period=3600) == STEPS
    with pytest.raises(InputError, match=r"line 7.*no offset from UTC"):
        steps_read(log_of(tmp_path, [*times[:-1], "2024-03-01T00:30:00"]), period=3600)


def test_day_and_month_are_never_guessed(tmp_path):
    path = log_of(tmp_path, ["01/02/2024", "02/02/2024", "03/02/2024"])
    with pytest.raises(InputError, match=r"day or the month.*readings\.day_first"):
        steps_read(path, period=86400)
    assert steps_read(path, period=86400, day_first=True) == [0, 1, 2]
    assert steps_read(path, period=86400, day_first=False) == [0, 31, 60]


def test_a_year_of_two_digits_may_come_first(tmp_path):
    path = log_of(tmp_path, ["17/12/22 10:00", "17/12/23 10:00"])
    with pytest.raises(InputError, match=r"readings\.time_format"):
        steps_read(path, period=86400)
    assert steps_read(path, period=86400, time_format="%y/%m/%d %H:%M") == [0, 1]


def test_time_format_takes_pythons_fraction(tmp_path):
    path = log_of(tmp_path, ["10h00m00.25", "10h00m00.5", "10h00m01.0"])
    assert steps_read(path, period=0.25, time_format="%Hh%Mm%S.%f") == [0, 1, 3]


@pytest.mark.parametrize(
    ("times", "settings", "cause"),
    [
        (["2024-02-28 10:00", "2024-02-30 10:00"], {}, "line 3.*2024-02-30"),
        (["2024-02-28 10:00", "2024-02-28 10:61"], {}, "line 3.*10:61"),
        (["13/02/2024", "02/14/2024"], {}, "line 3.*not a date in the form of the others"),
        (["13/02/2024", "14/02/2024"], {"day_first": False}, "day_first = false"),
        (["2024-02-28", "2024-02-29"], {"time_format": "%d.%m.%Y"}, "line 2.*does not match"),
        (["2024-02-28", "2024-02-29"], {"time_format": "%Q"}, r"readings\.time_format"),
        (["2024-02-28", "2024-02-29"], {"time_unit": "s"}, "time_unit applies to numbers"),
        (["23:59:58", "23:59:59", "00:00:00"], {}, "falls back at line 4.*date's column"),
        (["09:00:00", "13:00:00", "17:00:00", "09:00:10", "13:00:10"], {}, "falls back at line 5"),
        ([2**32 - 2000, 2**32 - 1000, 0, 1000], {"time_unit": "ms"}, r"readings\.wrap"),
        ([65533, 65534, 65535, 0, 1], {}, r"falls back at line 5.*readings\.wrap"),
        ([1, 2, 3, 1, 2], {}, r"line 2 and line 5 have the same time.*readings\.merge"),
        ([1, 2, 3, 4], {"period": 5}, r"readings\.time_unit"),
        ([0, 1000, 2000], {"period": 1}, r"readings\.time_unit"),
        ([45351.0, 45351.041667, 45351.083333], {"period": 3600}, r"readings\.time_unit"),
        (["1970-01-01 00:00:00", "2024-01-01 00:00:00"], {"period": 1}, "longest gap is .* before line 3"),
        ([0, 0.3, 2, 2.1, 7.7, 9, 9.45, 15, 15.8, 19.1], {}, r"no steady spacing.*readings\.period"),
    ],
)
def test_doubtful_times_are_refused(times, settings, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        steps_read(log_of(tmp_path, times), **settings)


@pytest.mark.parametrize(
    ("times", "settings", "steps"),
    [
        (["23:59:58", "23:59:59", "00:00:01"], {"wrap": 86400}, [0, 1, 3]),
        ([254, 255, 1, 0, 3], {"wrap": 256}, [0, 1, 2, 3, 5]),
        ([2**32 - 2000, 2**32 - 1000, 1000], {"period": 1, "time_unit": "ms", "wrap": 2**32}, [0, 1, 3]),
        ([1, 2, 4], {"period": 5, "time_unit": "count"}, [0, 1, 3]),
        ([0, 1000, 3000], {"period": 1, "time_unit": "ms"}, [0, 1, 3]),
        ([45351.0, 45351.041667, 45351.125], {"period": 3600, "time_unit": "days"}, [0, 1, 3]),
        ([100, 130.4, 159.7, 220.1], {"period": 30}, [0, 1, 2, 4]),
        ([100, 130.4, 159.7, 220.1], {}, [0, 1, 2, 4]),
        ([0, 10, 110], {"period": 10, "longest_gap": 3}, [0, 1, 5]),
    ],
)
def test_settings_settle_them(times, settings, steps, tmp_path):
    assert steps_read(log_of(tmp_path, times), **settings) == steps


@pytest.mark.parametrize(("merge", "wanted"), [(None, 3), ("first", 1), ("last", 8), ("mean", 4)])
def test_rows_that_share_a_step(merge, wanted, tmp_path):
    path = saved(tmp_path, "t,a\n0,0\n13,8\n8,1\n8,1\n9.5,3\n20,0\n")
    readings, notes = read(path, ["a"], time="t", period=10, merge=merge)
    assert readings.ravel().tolist() == [0, wanted, 0]
    assert "3 merged" in notes


def test_rows_of_one_time_that_fill_different_columns_are_joined(tmp_path):
    assert read(saved(tmp_path, "t,a,b\n0,1,\n0,,2\n1,3,4\n"), time="t")[0].tolist() == [[1, 2], [3, 4]]


LONG = "t,node,a\n0,1,10\n1,1,11\n3,1.0,13\n1,Hall,21\n2,hall ,22\n2,9,99\n"


def test_long_table_sorted_by_node(tmp_path):
    readings, notes = read(saved(tmp_path, LONG), "aa", [1, "Hall"], time="t", node="node")
    assert_array_equal(readings, [[10, nan], [11, 21], [nan, 22], [13, nan]])
    assert "1 of other nodes: '9'" in notes


def test_long_table_is_not_taken_for_a_wide_one(tmp_path):
    with pytest.raises(InputError, match=r"readings\.node"):
        read(saved(tmp_path, LONG), "a", time="t")


def test_unknown_node_is_refused_with_those_that_there_are(tmp_path):
    with pytest.raises(InputError, match=r"sensors\[1\]\.node.*no node 2; it has '1', 'hall', '9'"):
        read(saved(tmp_path, LONG), "aa", [1, 2], time="t", node="node")


def test_a_node_that_reports_between_two_steps_loses_no_reading_to_jitter(tmp_path):
    jitter = np.random.default_rng(1).uniform(-0.3, 0.3, 50)
    rows = "".join(f"{10 * k},1,{k}\n{10 * k + 5 + jitter[k]},2,{k}\n" for k in range(50))
    readings, _ = read(saved(tmp_path, "t,node,a\n" + rows), "aa", [1, 2], time="t", node="node", period=10)
    second = np.flatnonzero(~np.isnan(readings[:, 1]))
    assert (len(second), np.ptp(second)) == (50, 49)


def test_room_log_keeps_every_row_and_its_gaps():
    readings, notes = read(real_data("room-sensors.csv"), ["S1_Temp"], time=["Date", "Time"])
    gaps = np.diff(np.flatnonzero(~np.isnan(readings))) - 1
    assert "10,129 rows read, 0 skipped, 0 merged" in notes
    assert (gaps == 1).sum() == 133  # 131 of 61 s and 2 of 62 s
    assert np.sort(gaps)[-3:] * 30.64 == pytest.approx([26 * 60, 24 * 3600, 15.26 * 86400], rel=0.04)


def test_telosb_log_has_motes_of_unequal_length():
    path = real_data("telosb-single-hop.csv")
    readings, _ = read(path, ["temperature"] * 4, [1, 2, 3, 4], time="reading", node="mote_id")
    assert np.isfinite(readings).sum(axis=0).tolist() == [4417, 4417, 5039, 5041]
    assert readings[0, 0] == 27.97
