"""Arrivals from a file keep their place in the day and the week, as shifts and windows do."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from cases import QUIETLY

from deo_dist import InputError, Study, inspect, simulate
from deo_dist.data.reader import read_times
from deo_dist.data.settings import Data

WEDNESDAY = datetime(2026, 3, 4)


def simulated(arrivals, cycle, horizon):
    """Return the hours at which jobs come, and the notes."""
    network = {"cycle": cycle, "source": [{"arrivals": arrivals, "route": "desk"}]}
    network["station"] = [{"name": "desk", "service": 0.001}]
    study = Study(time_unit="hours", network=network, sample={"horizon": horizon})
    result = simulate(study, event_log="events.csv", **QUIETLY)
    return pl.read_csv("events.csv")["arrival"].to_numpy(), " ".join(result.notes)


@pytest.mark.slow
def test_a_table_of_rates_keeps_its_time_of_day():
    Path("rates.csv").write_text("hour,calls\n08:00,50\n09:00,50\n10:00,50\n")
    rates = {"file": "rates.csv", "rate": "calls", "period": "hour"}
    hours, notes = simulated(rates, 24, 72)
    assert set(hours % 24 // 1) == {8, 9, 10} and len(hours) == pytest.approx(450, rel=0.15)
    assert "begins at 08:00" in notes and "before 0.4" in notes
    assert simulated(rates | {"old_clock": True}, 24, 72)[0][0] < 1


def test_counts_with_dates_and_a_zone_keep_their_weekday():
    hours = [24 * day + hour for day in range(5) for hour in range(6, 10)]
    rows = [f"{WEDNESDAY + timedelta(hours=hour):%FT%T}Z,30" for hour in hours]
    Path("counts.csv").write_text("\n".join(["interval,offered", *rows]))
    counts = {"file": "counts.csv", "rate": "offered", "period": "interval", "per": "period"}
    assert set(simulated(counts, 168, 168)[0] // 1) == {48 + hour for hour in hours}
    assert set(simulated(counts | {"time_zone": "Asia/Tokyo"}, 168, 168)[0] // 1) == {
        57 + hour for hour in hours
    }


def test_replayed_timestamps_keep_their_place_in_the_week():
    Path("log.csv").write_text(
        "came\n2026-03-04 09:30:00+01:00\n2026-03-05 10:00:00+01:00\n2026-03-20 10:00:00+01:00"
    )
    assert simulated({"file": "log.csv"}, 168, 168)[0] == pytest.approx([57.5, 82])


def test_a_day_without_rows_is_never_drawn():
    moments = [
        WEDNESDAY + timedelta(day, minutes=600 + 5 * k) for day in range(21) for k in range(20) if day != 8
    ]
    Path("log.csv").write_text("\n".join(["came", *map(str, moments)]))
    hours, notes = simulated({"file": "log.csv", "resample": "days"}, 24, 24 * 140)
    assert set(np.bincount((hours // 24).astype(int))) == {20} and "Thu 2026-03-12" in notes


def test_a_busyness_for_each_day_of_a_week():
    busyness = {"dist": "uniform", "low": 0.5, "high": 1.5}
    rates = {"rates": [40] * 7, "period": 24, "busyness": busyness}
    by_day, by_week = (
        np.bincount((simulated(each, 168, 1680)[0] // 24).astype(int)).reshape(10, 7).std(axis=1).mean() / 960
        for each in (rates | {"busyness_every": 24}, rates)
    )
    assert by_day == pytest.approx(0.26, abs=0.05) and by_week < 0.05


def test_counts_are_offered_as_rates_and_are_no_items():
    rows = [f"{WEDNESDAY + timedelta(minutes=30 * k)},{40 + k % 7}" for k in range(16, 36)]
    Path("counts.csv").write_text("\n".join(["interval,offered", *rows]))
    assert 'rate = "offered"' in str(inspect("counts.csv").to_dict()).replace("\\", "")
    with pytest.raises(InputError, match='period = "interval"'):
        inspect("counts.csv", column=1, items="offered")


@pytest.mark.parametrize("most", ["0:10:00", "10 min", 10])
def test_a_limit_on_a_spreadsheets_durations(most):
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet, style = book.add_worksheet(), book.add_format({"num_format": "[h]:mm:ss"})
        sheet.write(0, 0, "took")
        for row, minutes in enumerate([3, 10, 45], 1):
            sheet.write_datetime(row, 0, timedelta(minutes=minutes), style)
    data = Data(file="book.xlsx", column="took", where={"took": {"max": most}})
    assert read_times(data, "minutes").times == pytest.approx([3, 10])


def test_a_limit_on_dates_takes_in_its_last_day():
    Path("log.csv").write_text(
        "came,took\n2026-03-01 09:00,1\n2026-03-02 09:00,2\n2026-03-03 23:00,3\n2026-03-04 09:00,4"
    )
    data = Data(file="log.csv", column="took", where={"came": {"min": "2026-03-02", "max": "2026-03-03"}})
    assert read_times(data).times.tolist() == [2, 3]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%y%m%d"])
def test_a_limit_on_a_column_of_dates_alone(form):
    days = [format(WEDNESDAY + timedelta(5 * k), form) for k in range(8)]
    Path("log.csv").write_text("\n".join(["date,took", *(f"{day},{k}" for k, day in enumerate(days))]))
    data = Data(
        file="log.csv", column="took", where={"date": {"min": "2026-03-29" if "Y" in form else days[5]}}
    )
    assert read_times(data).times.tolist() == [5, 6, 7]


def test_a_date_can_be_left_out_on_the_local_clock():
    Path("log.csv").write_text("came,took\n" + "".join(f"2026-03-0{day}T02:00Z,{day}\n" for day in (1, 2, 3)))
    data = Data(
        file="log.csv", column="took", where={"came": {"not": "2026-03-01"}}, time_zone="America/Denver"
    )
    assert read_times(data).times.tolist() == [1, 3]


@pytest.mark.parametrize("days", [[0], list(range(10)), [*range(7), *range(8, 14)]])
def test_a_table_with_dates_loses_no_demand_in_a_weekly_cycle(days):
    rows = [f"{WEDNESDAY + timedelta(day, hours=hour)},10" for day in days for hour in range(24)]
    Path("rates.csv").write_text("\n".join(["hour,calls", *rows]))
    data = Data(file="rates.csv", rate="calls", period="hour")
    assert read_times(data, "hours", arrivals=True, cycle=168).times.mean_gap == pytest.approx(0.1)


def test_numbers_with_a_date_pass_midnight():
    Path("log.csv").write_text("date,start,end\n2026-03-01,23.5,0.25\n2026-03-02,8,9")
    data = Data(file="log.csv", start="start", end="end", date="date", unit="hours")
    assert read_times(data, "minutes").times.tolist() == [45, 60]


def test_a_service_in_the_hour_that_repeats():
    Path("log.csv").write_text(
        "start,end\n2026-10-25 02:58,2026-10-25 02:11\n2026-10-25 01:30,2026-10-25 03:30"
    )
    data = Data(file="log.csv", start="start", end="end", time_zone="Europe/Berlin")
    assert read_times(data, "minutes").times.tolist() == [13, 180]
