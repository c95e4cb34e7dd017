"""What `deo fit` finds in logs of known systems, and when it declines to agree."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from benchmarks.known_systems import Kind, System, Team, log_of, random_system
from cases import QUIETLY

from deo_dist import InputError, fit, load_study, solve, validate, write_report
from deo_dist.data.reader import read_times
from deo_dist.data.settings import Data
from deo_dist.fitting.reading import read_log
from deo_dist.study.sampling import source


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """They take most of a fit's time, and test_fit.py draws them."""
    monkeypatch.setattr("deo_dist.report.agreement._charts", lambda found: [])


def made(kind, cases=3000, **changes):
    rng = np.random.default_rng(7)
    system = random_system(kind, rng, cases)
    vars(system).update({"layout": "visits"} | changes)
    return system, log_of(system, rng)


def fitted(log, **keys):
    log.write_csv("log.csv")
    for name in ("log.toml", "log-times.csv"):
        Path(name).unlink(missing_ok=True)
    found = fit("log.csv", **QUIETLY, **keys)
    return found, load_study("log.toml")


def agreed(kind, **changes):
    system, log = made(kind, **changes)
    found, study = fitted(log)
    assert found.verdict == "agrees", found.disagreements + found.lacking
    assert study.fit.verdict == "agrees" and found.held_out
    return system, study


def mean_of(time, study):
    return source("time", time, study).moment(1)


def test_after_work():
    system, study = agreed("after-work", cases=6000)
    [station], [team] = study.network.station, system.teams
    assert station.servers == team.size
    assert mean_of(station.after_work, study) == pytest.approx(team.after_work, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [set(), {"later arrivals", "resource"}])
def test_a_delay(hidden):
    system, study = agreed("delay", hidden=hidden)
    stations = study.network.stations
    assert [stations[team.skills[0]].servers for team in system.teams] == [t.size for t in system.teams]
    delay = stations["before check"]
    assert delay.servers == "unlimited"
    assert mean_of(delay.service, study) == pytest.approx(system.kinds["all"].route[1], rel=0.03)


def test_a_pool():
    system, study = agreed("pool")
    assert [each.servers for each in study.network.resource] == [system.teams[0].size]
    assert all(station.uses == ("staff",) for station in study.network.station)


def test_a_pool_with_after_work():
    _, study = agreed(
        "pool",
        means={"a": 3, "b": 4},
        kinds={"all": Kind(1, ["a", "b"])},
        rates=[0.8] * 24,
        teams=[Team(["a", "b"], 9, after_work=1)],
    )
    [crew] = study.network.station
    assert crew.servers == 9 and mean_of(crew.after_work, study) == pytest.approx(1, rel=0.07)


@pytest.mark.parametrize("by_class", [None, "call type", "Anliegen"])
def test_skills(by_class):
    system, log = made("skills")
    if by_class:  # one station, and a column for the type of call
        log = log.rename({"activity": by_class}).with_columns(station=pl.lit("phone"))
    found, study = fitted(log)
    assert found.verdict == "agrees"
    sizes = {name.replace("phone ", ""): each.servers for name, each in study.network.stations.items()}
    assert sizes == {"+".join(team.skills): team.size for team in system.teams}


@pytest.mark.slow
def test_parallel_steps():
    system, study = agreed("parallel")
    [route] = [each.route for each in study.network.source]
    assert {branch[0].station for branch in route[1].fork} == {"check", "treat"} and len(route) == 3
    for team in system.teams:
        station = study.network.stations[team.skills[0]]
        assert (station.servers, station.queue) == (team.size, None)


def test_batches():
    teams = [Team(["oven"], 2, batch=5)]
    _, study = agreed(
        "line",
        means={"oven": 9},
        kinds={"all": Kind(1, ["oven"])},
        spread=0.4,
        teams=teams,
        hidden=set(),
        rates=[0.8] * 24,
    )
    [oven] = study.network.station
    assert (oven.servers, oven.batch.least, oven.batch.most) == (2, 1, 5)
    assert mean_of(oven.service, study) == pytest.approx(9, rel=0.07)


def test_priorities_and_times_by_class():
    system, study = agreed("priorities")
    for each in study.network.source:
        true = system.kinds[each.name]
        assert each.priority == true.priority
        assert mean_of(each.route[0].service, study) == pytest.approx(
            true.factor * system.means["intake"], rel=0.08
        )


def test_busyness():
    _, study = agreed("busyness", busyness=0.15, closed_weekend=True)
    assert study.network.source[0].arrivals.busyness.sd == pytest.approx(0.15, rel=0.3)


def test_staff_who_stay_to_clear_the_queue():
    system, study = agreed("closing", cases=6000, closed_weekend=True, days=15)
    shifts, size = study.network.station[0].shift, system.teams[0].size
    for day in range(5):
        for hour in (9, 13, 17, 23):
            moment = 1440 * day + 60 * hour
            assert sum(s.servers for s in shifts if (moment - s.start) % 10_080 < s.length) == size[hour]


@pytest.mark.parametrize(
    ("kind", "changes", "sign"),
    [
        ("waits as service", {"hidden": {"start"}}, "named people"),
        ("waits as service", {"hidden": {"start", "resource"}}, "as if waits were counted"),
        ("nameless after-work", {}, "a server was free; name the people with --resource"),
        ("trend", {}, "demand rose by"),
        ("overload", {}, "times its servers"),
    ],
)
def test_what_contradicts_a_fit(kind, changes, sign):
    found, _ = fitted(made(kind, **changes)[1])
    assert found.verdict == "disagrees" and sign in " ".join(found.disagreements)


def test_unlogged_after_work_shows_even_in_short_waits():
    """The waits are under 1% of the services. The after-work takes two people's time."""
    team = Team(["desk"], 22, after_work=1.7)
    desk = System({"desk": 11}, 1.0, [team], {"all": Kind(1, ["desk"])}, [1.15] * 24, 6, hidden={"resource"})
    found, _ = fitted(log_of(desk, np.random.default_rng(0)))
    assert found.verdict == "disagrees" and "a server was free" in found.disagreements[0]


def test_a_change_shows_in_the_later_part():
    """Two systems in a row, whose mean service over the whole log is right."""
    parts = []
    for number, (mean, days) in enumerate([(4, 4), (5, 2)]):
        desk = System({"desk": mean}, 0.3, [Team(["desk"], 9)], {"all": Kind(1, ["desk"])}, [1] * 24, days)
        shifted = pl.col("arrival", "start", "end").str.to_datetime().dt.offset_by(f"{4 * number}d")
        log = log_of(desk, np.random.default_rng(number))
        parts.append(log.with_columns(shifted, case=pl.format(f"{number}-{{}}", "case")))
    found, _ = fitted(pl.concat(parts))
    assert any(row["measure"] == "service" and not row["agrees"] for row in found.held_out)
    assert found.verdict == "disagrees"


@pytest.mark.slow
def test_a_customer_is_no_case_and_an_unused_time_is_named():
    log = made("line", hidden=set())[1]
    customers = log.with_columns(case=pl.col("case").str.slice(1).cast(int) % 400)
    assert "--case" in fitted(customers)[0].disagreements[0]
    closed = log.with_columns(filed=pl.col("end").str.to_datetime().dt.offset_by("1m"))
    assert "'filed' holds times that were not used" in fitted(closed)[0].disagreements[0]
    assert fitted(closed, ignore="filed")[0].verdict == "agrees"


def test_a_bad_verdict_is_repeated_and_the_target_is_the_logs():
    log = made("short", cases=150)[1]
    found, study = fitted(log, ranges=True)
    stay = (log["end"].str.to_datetime() - log["arrival"].str.to_datetime()).mean().total_seconds() / 60
    assert found.verdict == "too little data" and study.constraint[0].max == pytest.approx(
        1.03 * stay, rel=1e-3
    )
    result = solve(study.with_sample(jobs=2000), **QUIETLY)
    assert (
        "too little data" in result.notes[0]
        and "too little data" in validate(result.run_dir, **QUIETLY).notes[0]
    )
    assert "too little data" in write_report(result.run_dir, track=False).read_text()


def test_servers_that_nothing_identifies():
    found, _ = fitted(made("priorities", teams=[Team(["intake"], 60)], hidden={"resource"})[1])
    assert found.verdict == "too little data" and "cannot identify the servers" in found.lacking[0]


def read(log, **given):
    log.write_csv("log.csv")
    return read_log(Data(file="log.csv", skip_bad=True), {"case": None} | given, [], "minutes")


def as_events(log):
    events = log.drop("arrival").unpivot(["start", "end"], index=["case", "activity", "resource"])
    return events.with_columns(pl.col("variable").replace("end", "complete"))


def with_instants(log):
    events = as_events(log)
    came = log.unique("case", keep="first").select(
        "case", "resource", value="arrival", activity=pl.lit("Start")
    )
    left = log.unique("case", keep="last").select("case", "resource", value="end", activity=pl.lit("End"))
    marks = [
        each.with_columns(variable=pl.lit(kind)) for each in (came, left) for kind in ("start", "complete")
    ]
    return pl.concat([events, *marks], how="diagonal").rename({"variable": "lifecycle", "value": "timestamp"})


CALLS = {"arrival": "call_started", "start": "call_answered", "end": "call_ended"}
BUPAR = {"case": "patient", "activity": "handling", "resource": "employee", "variable": "registration_type"}
ONE_TAB = pl.when(pl.int_range(pl.len()) == 0).then(pl.lit("a\t1")).otherwise("resource")


@pytest.mark.parametrize(
    ("layout", "has_arrivals"),
    [
        (lambda log: log.rename(CALLS), True),
        (
            lambda log: log.rename({"case": "a", "activity": "b", "arrival": "e", "start": "d", "end": "c"}),
            True,
        ),
        (
            lambda log: log.drop("arrival").rename({"start": "start_timestamp", "end": "time:timestamp"}),
            False,
        ),
        (lambda log: as_events(log).rename(BUPAR | {"value": "time"}), False),
        (lambda log: as_events(log).drop("resource").with_columns(pl.col("case").str.slice(1)), False),
        (lambda log: log.with_columns(resource=ONE_TAB), True),
        (lambda log: log.with_columns(pl.col("case").str.replace("C", "\uff11")), True),  # a full-width 1
        (with_instants, True),
    ],
)
def test_layouts_need_no_flags(layout, has_arrivals):
    system, log = made("line", cases=300, hidden=set())
    found, plain = read(layout(log)), read(log)
    assert (found.stations, found.has_arrivals, found.doubts) == (list(system.means), has_arrivals, [])
    for name in ("start", "end", *["arrival"] * has_arrivals):
        assert np.sort(getattr(found.visits, name)) == pytest.approx(np.sort(getattr(plain.visits, name)))


def test_days_with_no_dates_are_not_stacked():
    mornings = [0] * 8 + [0.07] * 4 + [0] * 12
    doctor = System({"doctor": 10}, 0.4, [Team(["doctor"], 1)], {"all": Kind(1, ["doctor"])}, mornings, 40)
    log = log_of(doctor, np.random.default_rng(0)).select(pl.col("arrival", "start", "end").str.slice(11))
    _, study = fitted(log)
    assert study.line.stages["service"].servers == 1
    gaps = read_times(Data(file="log.csv", column="arrival", timestamps=True), "hours", arrivals=True).times
    assert gaps.sum() == pytest.approx(39 * 24, abs=4)
    assert "--option date" in read(log.sample(fraction=1, shuffle=True, seed=1)).doubts[0]


@pytest.mark.parametrize("seed", range(30))
def test_no_damaged_log_gives_a_traceback(seed):
    rng = np.random.default_rng(seed)
    kinds = ["parallel", "skills", "delay", "batch", "pool", "closing", "priorities", "rework", "patience"]
    system = random_system(kinds[seed % len(kinds)], rng, int(rng.choice([15, 60, 400])))
    system.days = max(system.days, 0.4)
    log = log_of(system, rng)
    log = log.head(int(rng.integers(12, log.height + 13))).sample(fraction=rng.choice([0.6, 1.0]), seed=seed)
    for name in log.columns:
        gone = pl.Series(rng.random(log.height) < rng.choice([0, 0, 0, 0.03, 0.5]))
        log = log.with_columns(
            pl.when(~gone).then(pl.col(name).str.slice(0, rng.choice([16, 99]))).alias(name)
        )
    try:
        found, _ = fitted(log, ranges=True)
    except InputError as error:
        assert "log.csv" in str(error)
    else:
        assert found.verdict != "agrees" or found.cases >= 200
