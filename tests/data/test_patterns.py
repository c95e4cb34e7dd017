"""Clocks, closed hours, whole days, and kinds of files."""

import gzip
import os
import subprocess
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter
from cases import DEO, QUIETLY, deo, exponential, save

from deo_dist import InputError, Study, inspect, load_study, simulate, solve
from deo_dist.data.reader import read_times
from deo_dist.data.settings import Data
from deo_dist.study.sampling import source


def reading(text, arrivals=False, **settings):
    Path("log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_times(Data(file="log.csv", **settings), arrivals=arrivals)


def ward(days=28, weekends=True):
    """Most come between 10 and 14 o'clock, and stay about 50 minutes."""
    rng, lines = np.random.default_rng(3), ["came,minutes"]
    for day in range(days):
        hours = np.sort(np.append(rng.uniform(10, 14, rng.poisson(60)), rng.uniform(0, 24, rng.poisson(12))))
        for hour in hours if weekends or day % 7 < 5 else []:
            moment = datetime(2026, 2, 2) + timedelta(days=day, hours=hour)
            lines.append(f"{moment:%Y-%m-%d %H:%M:%S},{rng.gamma(4, 12.5):.0f}")
    Path("ward.csv").write_text("\n".join(lines))


def ward_study(resample, time_unit="minutes"):
    arrivals = {"file": "ward.csv", "column": "came", "resample": resample}
    service = {"file": "ward.csv", "column": "minutes", "resample": bool(resample)}
    return Study(
        time_unit=time_unit,
        line={"arrivals": arrivals, "stage": [{"service": service, "servers": {"max": 40}}]},
        constraint=[{"metric": "wait_level", "within": 5, "min": 0.8}],
    )


def test_whole_days_keep_the_peak_that_single_gaps_erase():
    ward()
    replayed, by_gaps, by_days = (solve(ward_study(how), **QUIETLY) for how in (False, True, "days"))
    assert by_gaps.cost < 0.7 * replayed.cost and 'set resample = "days"' in " ".join(by_gaps.notes)
    assert abs(by_days.cost - replayed.cost) <= 1 and "erases" not in " ".join(by_days.notes)

    line = ward_study("days").table()["line"]
    station = {"name": "beds", "service": line["stage"][0]["service"], "servers": int(by_days.cost)}
    network = {"source": [{"arrivals": line["arrivals"], "route": "beds"}], "station": [station]}
    for sample in ({"jobs": 100_000}, {"horizon": 1400 * 1440}):
        same = simulate(Study(time_unit="minutes", network=network, sample=sample), **QUIETLY)
        assert same.metrics["mean_wait"] == pytest.approx(by_days.metrics["mean_wait"], rel=0.15)


def test_days_keep_their_weekday_and_a_longer_sample_begins_with_the_shorter():
    ward(weekends=False)
    study = ward_study("days")
    days = source("arrivals", study.line.arrivals, study, arrivals=True)
    moments = np.cumsum(gaps := days.draw(20_000, 1, 0))
    assert set(moments // 1440 % 7) == {0, 1, 2, 3, 4}
    assert gaps[:500].tolist() == days.draw(500, 1, 0).tolist() != days.draw(500, 1, 1).tolist()


def test_a_correlation_is_reported_and_independent_times_are_not():
    rng = np.random.default_rng(0)
    steady, drifting = rng.exponential(size=1000), rng.exponential(size=1000) * np.repeat([1, 4] * 10, 50)
    notes = [reading("\n".join(map(str, times)), resample=True).notes for times in (steady, drifting)]
    assert notes[0] == [] and "come in runs" in notes[1][0]


def test_mixed_units_are_reported():
    ward()
    assert "units may be mixed" in " ".join(simulate(ward_study(False, None), **QUIETLY).notes)
    assert 'set unit = "minutes"' in " ".join(simulate(ward_study(False, "hours"), **QUIETLY).notes)
    assert "unit" not in " ".join(simulate(ward_study(False), **QUIETLY).notes)


NIGHT = "day,came\n" + "".join(f"2026-05-0{day},14:0{minute}:00\n" for day in (4, 5) for minute in (0, 2, 4))


def test_a_closed_night_is_named_or_left_out():
    kept = reading(NIGHT, True, column="came", date="day")
    assert kept.times.max() == 86400 - 240 and "1 gap spans closed hours" in kept.notes[0]
    assert reading(NIGHT, True, column="came", date="day", skip_closed=True).times.tolist() == [0] + [120] * 4
    [summary] = inspect("log.csv", column="came", date="day").summaries
    assert (summary.count, summary.mean) == (4, 120) and "skip_closed = true" in summary.study_line


@pytest.mark.parametrize("settings", [{}, {"date": "day"}])
def test_an_interval_report_has_no_arrivals_overnight(settings):
    text = "day,hour,calls\n2026-05-04,08:00,3\n2026-05-04,09:00,5\n2026-05-05,08:00,7\n2026-05-05,09:00,9\n"
    profile = reading(text, True, rate="calls", period="hour", **settings).times
    assert profile.expected.tolist() == [3, 5, 0, 7, 9, 0]
    assert (profile.lengths / 3600).tolist() == [1, 1, 22, 1, 1, 22]


def test_periods_can_have_dates():
    text = "from,calls,aht\n2026-05-04 23:30:00,4,300\n2026-05-05,6,280\n2026-05-05 01:00:00,8,310\n"
    profile = reading(text, True, rate="calls", period="from", per="period").times
    assert profile.expected.tolist()[:4] == [4, 6, 0, 8] and profile.lengths.tolist()[:4] == [1800] * 4


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("came,took\n2026-05-04 08:00:00,150\n2026-05-04 08:01:00,30\n", {"column": 2}, [150, 30]),
        ("a,b\n0755,0805\n2350,0020\n", {"start": "a", "end": "b"}, [600, 1800]),
        ("a,b\n755,805\n2350,20\n", {"start": "a", "end": "b", "date_format": "%H%M"}, [600, 1800]),
        ("a,b\n202605042350,202605050020\n", {"start": "a", "end": "b", "date_format": "%Y%m%d%H%M"}, [1800]),
        ("a,b\n755,805\n", {"start": "a", "end": "b"}, [50]),
        ("took,pieces\n12,3\n5,1\n", {"column": "took", "items": "pieces"}, [4, 4, 4, 5]),
        ("Week,1,2,3\nA,7,9,4\nB,8,6,5\n", {"column": 3}, [9, 6]),
        ("# till 2\n1.5\n# after lunch\n2.5\n", {}, [1.5, 2.5]),
        ("# of parts,took\n3,1.5\n", {"column": "took"}, [1.5]),
        (gzip.compress(b"t\n4\n6\n", mtime=0), {}, [4, 6]),
    ],
)
def test_readings(text, settings, expected):
    assert reading(text, **settings).times.tolist() == expected


EVENTS = "id,at,tag,t\n7,saw,s,0\n7,saw,f,2\n7,oven,s,2\n7,oven,f,9\n"
LOG = {"column": "t", "log": {"id": "id", "event": "tag", "start": "s", "finish": "f"}}


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (EVENTS, LOG, 'where = { "at" = "saw" }'),
        (EVENTS, LOG | {"skip_bad": True}, "several stations"),
        (
            "a,b\n" + "".join(f"10{m:02},11{m:02}\n" for m in range(9)),
            {"start": "a", "end": "b"},
            "could be HHMM",
        ),
        ("t\n4\n", {"date_format": "%d.%m.%Y"}, "is not a timestamp"),
        (gzip.compress(b"t\n4\n" * 99, mtime=0)[:-9], {}, "compressed data is damaged"),
        ("t\n4\n5\n", {"resample": "days", "arrivals": True}, "needs arrivals with a date"),
        ('<!DOCTYPE log [<!ENTITY a "b">]><log/>', {}, "declares XML entities"),
    ],
)
def test_refusals(text, settings, message):
    with pytest.raises(InputError, match=message):
        reading(text, **settings)


def test_xes():
    events = "".join(
        f'<event><string key="lifecycle:transition" value="{kind}"/>'
        f'<date key="time:timestamp" value="2026-05-04T10:{minute}:00.000+02:00"/></event>'
        for kind, minute in (("start", 11), ("complete", 18))
    )
    text = f'<?xml version="1.0"?><log xmlns="x"><trace>{events}</trace><trace>{events}</trace></log>'
    assert reading(gzip.compress(text.encode())).times.tolist() == [420, 420]


@pytest.mark.slow
def test_inspect_offers_each_column_for_what_it_is():
    rows = "".join(f"{k + 50},{'ab'[k > 3]},08:0{k}:00,{k % 3 * 2}\n" for k in range(6))
    Path("log.csv").write_text("ticket,desk,Arrival time,took\n" + rows)
    ticket, desk, came, took = inspect("log.csv").summaries
    assert "identifiers" in ticket.problem and desk.values == [("a", 4), ("b", 2)]
    assert came.study_line.startswith("arrivals = ") and came.mean == 60
    assert took.study_line.startswith("service = ")
    Path("wide.csv").write_text("\n".join(",".join(map(str, range(k, 3000 + k))) for k in range(3)))
    assert "first 40 of 3,000" in inspect("wide.csv").notes[0]


def test_a_fit_keeps_the_mean_of_data_with_zeros():
    times = np.append(np.zeros(50), np.random.default_rng(0).gamma(3, 2, 200))
    Path("log.csv").write_text("\n".join(map(str, times)))
    assert f"mean = {times.mean():.5g}" in inspect("log.csv").summaries[0].fit


@pytest.mark.slow
def test_odd_workbooks():
    with xlsxwriter.Workbook("far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["t", 1, 2])
        sheet.write(900_000, 9000, "x")
    assert "row 900,001" in deo("inspect", "far.xlsx", code=2).stderr
    with xlsxwriter.Workbook("gaps.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["t", 1, "n/a", 3])
        sheet.write_column(0, 2, ["u", 1, 2, 3])
    done = deo("inspect", "gaps.xlsx")
    assert done.stderr == "" and "n/a or an error" in done.stdout


@pytest.mark.parametrize("depth", [150, 3000])
def test_a_deeply_nested_study(depth):
    Path("deep.toml").write_text(f"name = {'[' * depth}1{']' * depth}")
    with pytest.raises(InputError, match="nested too deeply"):
        load_study("deep.toml")


def line_of(**keys):
    stage = {"name": "溶接", "service": exponential(1), "servers": {"max": 3}}
    limit = {"metric": "mean_wait", "max": 1}
    return Study(line={"arrivals": exponential(2), "stage": [stage]}, constraint=[limit], **keys)


def test_a_sample_beyond_the_address_space_is_refused():
    command = [*DEO, "solve", save(line_of(sample={"jobs": 90_000_000})), "--workers", "0", "--no-track"]
    done = subprocess.run(
        ["sh", "-c", 'ulimit -v 6000000; exec "$@"', "sh", *command], capture_output=True, text=True
    )
    assert done.returncode == 2 and "`ulimit -v` leaves" in done.stderr


@pytest.mark.slow
def test_any_script_under_an_ascii_locale():
    plain = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    study = save(line_of(name="工場 one", sample={"jobs": 500}))
    run = deo("solve", study, "--workers", 0, "--no-track", "--json", env=plain).json["run_dir"]
    assert deo("report", run, env=plain).stderr == ""


@pytest.mark.slow
def test_a_long_line_with_room_is_stable():
    line = {"arrivals": exponential(2), "stage": [{"count": 600, "service": exponential(1)}]}
    assert simulate(Study(line=line, sample={"jobs": 400}), **QUIETLY).notes == []
