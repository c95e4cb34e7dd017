"""Logs with closed days, gaps, zones and paused work, and the files that are not logs of visits."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from benchmarks.fitted_logs import errors_of, weekly_demand
from benchmarks.known_systems import CALENDARS, Kind, System, Team, log_of, random_system
from cases import QUIETLY, deo

from deo_dist import InputError, fit, load_study, solve
from deo_dist.data.settings import Data
from deo_dist.fitting.reading import read_log
from deo_dist.study.sampling import source

MONDAY = datetime(2026, 3, 2)
TIMES = ("arrival", "start", "end")


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr("deo_dist.report.agreement._charts", lambda found: [])


def desk(days=10, rate=0.1, servers=2, **keys):
    """Open from 08:00 to 17:00, with a mean service of 10 minutes."""
    rates = [0] * 8 + [rate] * 9 + [0] * 7
    system = System(
        {"desk": 10}, 0.5, [Team(["desk"], servers)], {"all": Kind(1, ["desk"])}, rates, days, **keys
    )
    return log_of(system, np.random.default_rng(1))


def fitted(log, **keys):
    log.write_csv("log.csv")
    return fit("log.csv", **QUIETLY, **keys)


def read(log, name="log.csv", **given):
    log.write_csv(name) if isinstance(log, pl.DataFrame) else Path(name).write_text(log)
    return read_log(Data(file=name, skip_bad=True), {"case": None} | given, [], "minutes")


def said(found):
    return " ".join(found.notes)


@pytest.mark.parametrize("kind", CALENDARS)
def test_demand_and_work_are_found_within_their_sampling_error(kind):
    rng = np.random.default_rng(3)
    system = random_system(kind, rng)
    found = fitted(log_of(system, rng))
    assert found.verdict == "agrees" and max(errors_of(system, found).values()) < 4
    text = Path(found.study).read_text()
    assert "busyness" not in text and ('at_shift_end = "pause"' in text) == (kind == "paused")


def test_closed_days_are_named_and_scattered_days_are_all_that_count():
    log = read(desk(days=21, holidays={9, 10}))
    assert "Wed 2026-03-11, Thu 2026-03-12" in said(log)
    sampled = fitted(desk(days=60, holidays=set(range(60)) - set(range(0, 60, 5))))
    assert weekly_demand(sampled.study).sum() == pytest.approx(7 * 54, rel=0.1)


def test_a_log_in_utc_gets_its_local_hours_from_the_time_zone():
    local = desk(days=40, zone="Europe/Berlin")
    in_utc = local.with_columns(pl.col(TIMES).str.to_datetime(time_zone="UTC").dt.strftime("%FT%TZ"))
    assert "--time-zone" in said(read(in_utc))
    demand = weekly_demand(fitted(in_utc, time_zone="Europe/Berlin").study).reshape(7, 24).sum(axis=0)
    assert np.flatnonzero(demand).tolist() == list(range(8, 17))
    with pytest.raises(InputError, match="unknown time zone"):
        fit("log.csv", "other.toml", time_zone="Berlin")


def test_each_day_of_a_week_gets_a_busyness_of_its_own():
    found = fitted(desk(days=42, rate=0.4, servers=8, busyness=0.2, closed_weekend=True))
    arrivals = load_study(found.study).network.source[0].arrivals
    assert (len(arrivals.rates), arrivals.busyness_every) == (168, 1440)


def test_a_job_that_was_served_is_kept_whatever_its_outcome():
    log = desk().with_columns(result=pl.when(pl.int_range(pl.len()) % 3 == 0).then(pl.lit("rejected")))
    found = read(log)
    assert found.visits.served.all() and f"{-(-log.height // 3):,} records whose outcome" in said(found)


def test_a_long_wait_within_one_date_is_kept():
    rows = [f"2026-03-{day:02},07:00,07:05,07:20" for day in range(2, 14)] + ["2026-03-14,07:00,18:30,19:30"]
    visits = read("\n".join(["date,arrival,start,end", *rows])).visits
    assert (visits.start - visits.arrival).max() == pytest.approx(690)


def test_dates_in_an_early_year_are_not_dropped():
    rows = [f"0026-03-{day:02} 08:00:00,0026-03-{day + 2:02} 09:00:00" for day in range(1, 20)]
    found = read("\n".join(["start,end", *rows]))
    assert found.work(found.visits) == pytest.approx(49 * 60) and "year 26" in said(found)


@pytest.mark.parametrize(
    "column",
    [
        pl.lit("completed").alias("status"),
        pl.col("start").str.to_datetime().dt.strftime("%B").alias("Month"),
        pl.col("start").str.to_datetime().dt.hour().alias("start_hour"),
    ],
)
def test_a_column_that_adds_nothing_changes_nothing(column):
    log = desk(days=70, rate=0.02).drop("activity")
    plain, found = read(log), read(log.select(column, pl.all()))
    assert (found.stations, found.classes) == (["service"], [])
    assert found.visits.start == pytest.approx(plain.visits.start)


def test_an_id_with_a_full_width_digit_is_the_same_case():
    rows = [f"{k},{name},{10 * k + n},{10 * k + n + 1}" for k in range(1, 13) for n, name in enumerate("ab")]
    rows[1] = "\uff11" + rows[1][1:]
    assert len(read("\n".join(["case,station,start,end", *rows])).visits.came) == 12


def test_a_service_inside_another_is_no_fork():
    log = desk().select("arrival", bay_in=pl.col("start"), bay_out=pl.col("end"))
    begins, ends = (pl.col(name).str.to_datetime() for name in ("bay_in", "bay_out"))
    inside = {"repair_start": begins + (ends - begins) / 4, "repair_end": ends - (ends - begins) / 4}
    found = read(log.with_columns(**inside).with_columns(pl.col(*inside).dt.strftime("%F %T")))
    assert (found.stations, found.forks) == (["bay"], [])


def test_the_class_of_a_trace_in_xes():
    def trace(k):
        events = "".join(
            '<event><string key="concept:name" value="desk"/>'
            f'<string key="lifecycle:transition" value="{kind}"/>'
            f'<date key="time:timestamp" value="{MONDAY + timedelta(minutes=10 * k + n):%FT%T}"/></event>'
            for n, kind in enumerate(["start", "complete"])
        )
        names = f'<string key="concept:name" value="{k}"/><string key="priority" value="{"ab"[k % 2]}"/>'
        return f"<trace>{names}{events}</trace>"

    assert read(f"<log>{''.join(map(trace, range(80)))}</log>", "log.xes").classes == ["a", "b"]


def test_the_full_layout_of_bupar():
    system = random_system("line", rng := np.random.default_rng(7), 300)
    system.layout, system.hidden = "visits", set()
    events = log_of(system, rng).drop("arrival").with_row_index("handling_id")
    events = events.unpivot(["start", "end"], index=["case", "activity", "resource", "handling_id"])
    names = {"case": "claim", "activity": "handling", "variable": "registration_type", "value": "time"}
    events = events.with_columns(pl.col("variable").replace("end", "complete")).rename(names)
    found = read(events.with_row_index(".order", 1))
    assert found.stations == list(system.means) and "case = 'claim'" in said(found)


def test_an_error_names_the_guesses_and_their_flags():
    with pytest.raises(InputError, match=r"start = 'start'.*--start"):
        fitted(desk().head(5))


def test_a_verdict_prints_three_reasons_and_compares_the_service_level():
    team = Team(["desk"], 5, after_work=4)
    system = System({"desk": 4}, 1, [team], {"all": Kind(1, ["desk"])}, [0.5] * 24, 5, hidden={"resource"})
    system.growth = 0.3
    log_of(system, np.random.default_rng(0)).write_csv("log.csv")
    found = fit("log.csv", "first.toml", **QUIETLY)
    assert len(found.disagreements) > 3 and any(row["measure"] == "level" for row in found.by_station)
    assert load_study("first.toml").fit.reasons == tuple(found.disagreements[:3])


def counts(days=14):
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "interval": f"{MONDAY + timedelta(day, minutes=30 * k):%F %T}",
            "offered": rng.poisson(30),
            "aht": 240,
        }
        for day in range(days)
        for k in range(16, 34)
        if day % 7 < 5
    )


def test_counts_by_interval_lead_to_a_rota():
    found = fitted(counts(), ranges=True)
    study = load_study(found.study)
    [calls], [agents] = study.network.source, study.network.station
    by_day = np.reshape(calls.arrivals.rates, (7, 48)) * calls.arrivals.period
    assert by_day.sum(axis=1) == pytest.approx([540] * 5 + [0, 0], rel=0.05) and not by_day[:, :16].any()
    assert agents.service.mean == 4 and found.verdict == "too little data"
    result = solve(study.with_sample(horizon=10_080), max_simulations=30, **QUIETLY)
    assert 5.7 < result.cost / 45 < 7.1  # by Erlang C, 6 agents give 76% for 4 erlangs, and 7 give 90%


@pytest.mark.slow
def test_counts_need_a_handling_time():
    with pytest.raises(InputError, match="--duration"):
        fitted(counts().drop("aht"))
    deo("fit", "log.csv", "--duration", "5 min", "--workers", 0, "--no-track")
    assert load_study("log.toml").network.station[0].service.mean == 5


def test_sampled_states_give_uptimes_and_repairs():
    states = (["running"] * 20 + ["idle"] * 5 + ["running"] * 10 + ["fault"] * 4) * 30
    times = [f"{MONDAY + timedelta(minutes=k):%F %T}" for k in range(len(states))]
    study = load_study(fitted(pl.DataFrame({"time": times, "state": states})).study)
    [failure] = study.line.stages["machine"].failure
    assert [source("time", time, study).moment(1) for time in (failure.uptime, failure.repair)] == [30, 4]


def test_quiet_nights_are_no_pauses():
    rates = [0.012] * 7 + [0.1] * 15 + [0.012] * 2
    ward = System({"bed": 55}, 0.8, [Team(["bed"], 8)], {"all": Kind(1, ["bed"])}, rates, 28)
    assert not any(read(log_of(ward, np.random.default_rng(seed))).pauses for seed in range(5))


def test_appointments_at_regular_times_are_no_counts():
    starts = [MONDAY + timedelta(minutes=15 * k) for k in range(60)]
    ends = [start + timedelta(minutes=9 + k % 5) for k, start in enumerate(starts)]
    log = pl.DataFrame({"start": starts, "end": ends, "duration_min": [9 + k % 5 for k in range(60)]})
    assert fitted(log).cases == 60


def calls(**keys):
    return desk(rate=0.25, servers=4, layout="durations", **keys).drop("case", "activity")


@pytest.mark.parametrize(
    "change",
    [
        lambda log: log.select(pl.lit(7).alias("queue_id"), pl.lit(2).alias("service_code"), pl.all()),
        lambda log: log.with_columns(pl.col("talk_seconds") - 20, hold_seconds=5, wrap_seconds=15),
        lambda log: log.with_columns(
            pl.col("arrival").str.slice(11), visit_date=pl.col("arrival").str.head(10)
        ),
    ],
)
def test_other_layouts_of_the_same_calls(change):
    plain, found = read(calls()), read(change(calls()))
    assert found.dated and found.visits.end == pytest.approx(plain.visits.end)


def test_small_durations_without_a_unit_are_doubted():
    log = calls().select("arrival", wait=pl.col("wait_seconds") / 60, duration=pl.col("talk_seconds") / 60)
    assert "unit=minutes" in read(log).doubts[0]


def test_a_holiday_in_one_week_and_a_shutdown_leave_the_week_as_it_is():
    for name, log in {
        "week": desk(8, 0.3, 5, closed_weekend=True, holidays={2}),
        "shut": desk(42, 0.3, 5, closed_weekend=True, holidays=set(range(14, 35))),
    }.items():
        by_day = weekly_demand(fitted(log, into=f"{name}.toml").study).reshape(7, 24).sum(axis=1)
        assert by_day == pytest.approx([162] * 5 + [0, 0], rel=0.2)


def test_a_total_handling_time_is_divided_by_the_counts():
    found = fitted(counts().with_columns(pl.col("aht") * pl.col("offered")).rename({"aht": "Handle time"}))
    assert load_study(found.study).network.station[0].service.mean == 4


def test_a_station_is_found_although_only_the_first_has_arrivals():
    system = random_system("delay", rng := np.random.default_rng(582), 3000)
    system.layout, system.hidden = "unnamed", {"later arrivals"}
    assert read(log_of(system, rng)).stations == list(system.means)
