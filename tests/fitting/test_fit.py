"""Known systems, recovered from logs that Ciw simulates and that are then exported with real quirks."""

import gzip
import math
from datetime import datetime, timedelta
from pathlib import Path

import ciw
import numpy as np
import polars as pl
import pytest
from cases import QUIETLY, STUDIES, deo
from ciw.dists import Exponential, Gamma, PoissonIntervals

from deo_dist import InputError, Study, fit, load_study, simulate, solve
from deo_dist.models.notes import WithinFitError
from deo_dist.study.sampling import source

MONDAY = datetime(2026, 1, 5)


def records(minutes, seed=1, **network):
    ciw.seed(seed)
    simulation = ciw.Simulation(ciw.create_network(**network))
    simulation.simulate_until_max_time(minutes)
    return simulation.get_all_records()


def stamp(minutes, form="%Y-%m-%d %H:%M:%S"):
    return "" if math.isnan(minutes) else (MONDAY + timedelta(minutes=minutes)).strftime(form)


def mean_of(time, study):
    return source("time", time, study).moment(1)


def fitted(log, **keys):
    found = fit(log, "study.toml", **QUIETLY, **keys)
    return found, load_study("study.toml")


@pytest.mark.slow
@pytest.mark.parametrize("by_name", [False, True])
def test_a_shop_with_rework_from_a_german_export_in_any_order(by_name):
    names, means, servers = ["Säge", "Ofen", "Prüfung"], [4, 9, 2], [2, 4, 1]
    visits = records(
        20_000,
        arrival_distributions=[Exponential(0.3), None, None],
        service_distributions=[Gamma(3, mean / 3) for mean in means],
        number_of_servers=servers,
        routing=[[0.0, 0.7, 0.3], [0.0, 0.0, 1.0], [0.15, 0.0, 0.0]],
    )
    form = "%d.%m.%Y %H:%M:%S"
    lines = [
        f"A-{v.id_number};{names[v.node - 1]};{stamp(v.arrival_date, form)};"
        f"{stamp(v.service_start_date, form)};{stamp(v.service_end_date, form)}"
        for v in visits
    ]
    lines += [*lines[:40], "A-0;Ofen;;k.A.;", ""]
    np.random.default_rng(0).shuffle(lines)
    Path("log.csv").write_bytes(
        "\r\n".join(["Export", "", "Auftrag;Platz;Eingang;Von;Bis", *lines]).encode("cp1252")
    )
    with pytest.raises(InputError, match="--start and --end"):
        fitted("log.csv", ignore=["Eingang", "Von"])
    named = {"case": "Auftrag", "station": "Platz", "arrival": "Eingang", "start": "Von", "end": "Bis"}
    found, study = fitted("log.csv", **(named if by_name else {}))

    stations = study.network.stations
    assert (found.kind, study.time_unit, found.disagreements) == ("network", "minutes", [])
    assert [stations[name].servers for name in names] == servers
    assert [mean_of(stations[name].service, study) for name in names] == pytest.approx(means, rel=0.03)
    assert stations["Säge"].to == pytest.approx({"Ofen": 0.7, "Prüfung": 0.3}, abs=0.02)
    assert stations["Prüfung"].to == pytest.approx({"Säge": 0.15}, abs=0.02)
    assert all(station.queue is None for station in stations.values())
    assert "40 rows that repeat" in " ".join(found.notes) and "k.A." in Path("study.toml").read_text()
    assert simulate("study.toml", **QUIETLY).metrics["throughput"] == pytest.approx(0.3, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("finish", ["service_end_date", "exit_date"])
def test_a_line_with_blocking_from_a_row_for_each_event(finish):
    visits = records(
        8000,
        arrival_distributions=[Exponential(0.7), None, None],
        service_distributions=[Gamma(2, 0.4), Gamma(2, 1), Gamma(2, 0.5)],
        number_of_servers=[1, 2, 1],
        queue_capacities=[math.inf, 1, 2],
        routing=np.eye(3, k=1).tolist(),
    )
    kinds = {"arrival_date": "queued", "service_start_date": "START", finish: "Complete"}
    events = [
        (getattr(v, field), v.id_number, f"M{v.node}", kind)
        for v in visits
        for field, kind in kinds.items()
        if kind != "queued" or v.node == 1
    ]
    text = pl.DataFrame(sorted(events), ["time (min)", "part", "machine", "event"], orient="row").write_csv()
    Path("log.csv.gz").write_bytes(gzip.compress(text.encode()))
    found, study = fitted("log.csv.gz")
    stages = list(study.line.stages.values())
    assert (found.kind, study.time_unit, found.disagreements) == ("line", "minutes", [])
    assert [(stage.servers, stage.buffer_after) for stage in stages] == [(1, 1), (2, 2), (1, None)]
    assert [mean_of(stage.service, study) for stage in stages] == pytest.approx([0.8, 2, 1], rel=0.06)


@pytest.mark.slow
def test_a_call_centre_with_shifts_and_callers_who_hang_up():
    days, rates = 20, [0, 1.2, 2.6, 1, 0]
    calls = records(
        1440 * days,
        arrival_distributions=[PoissonIntervals(rates, [480, 600, 840, 1080, 1440], 1440 * days)],
        service_distributions=[Exponential(1 / 3)],
        number_of_servers=[ciw.Schedule([0, 4, 8, 3, 0], [480, 600, 840, 1140, 1440], preemption=False)],
        reneging_time_distributions=[Exponential(1 / 4)],
    )

    def line(call):
        served = call.record_type == "service"
        queue = call.arrival_date, call.service_start_date if served else call.exit_date
        service = (call.service_start_date, call.service_end_date) if served else (0, 0)
        clocks = [stamp(moment, "%H:%M:%S").removeprefix("0") for moment in (*queue, *service)]
        return "\t".join([stamp(call.arrival_date, "%Y%m%d"), *clocks, "AGENT" if served else "HANG"])

    header = "date\tq_start\tq_exit\tser_start\tser_exit\toutcome"
    Path("calls.txt").write_text("\n".join([header, *map(line, calls)]))
    found, study = fitted("calls.txt")
    [callers], [agents] = study.network.source, study.network.station
    assert study.network.cycle == 1440 and callers.patience.mean == pytest.approx(4, rel=0.15)
    hourly = np.repeat(rates, [8, 2, 4, 4, 6])
    assert callers.arrivals.rates == pytest.approx(hourly, rel=0.1)
    on_duty = [
        sum(s.servers for s in agents.shift if s.start <= 60 * h < s.start + s.length) for h in range(24)
    ]
    assert on_duty[:18] == pytest.approx(np.repeat([0, 4, 8, 3], [8, 2, 4, 4]), abs=1)
    assert "100.0% of cases come from 08:00 to 18:00." in found.notes
    assert all(row["agrees"] for row in found.by_station)
    assert {path.stem for path in Path(found.run_dir, "figures").glob("*.svg")} >= {
        "network",
        "times",
        "by-hour-1",
    }


@pytest.mark.slow
def test_two_fixed_routes_that_shares_cannot_give_and_a_closed_weekend():
    rng, lines = np.random.default_rng(2), []
    for case, came in enumerate(np.sort(rng.uniform(0, 21 * 1440, 4000))):
        for station in (["a", "hub", "c"], ["b", "hub", "d"])[case % 3 == 0] if came // 1440 % 7 < 5 else []:
            lines.append(f"{case},{station},{stamp(came)},{stamp(came := came + rng.uniform(2, 4))}")
    Path("log.csv").write_text("\n".join(["Case ID,Activity,Start Timestamp,Complete Timestamp", *lines]))
    found, study = fitted("log.csv")
    routes = [[step.station for step in each.route] for each in study.network.source]
    assert routes == [["a", "hub", "c"], ["b", "hub", "d"]] and study.network.cycle == 7 * 1440
    weekdays, weekend = np.split(np.array(study.network.source[0].arrivals.rates), [120])
    assert weekdays.mean() == pytest.approx(4000 / 21 / 1440 * 2 / 3, rel=0.05) and not weekend.any()
    assert "does not say when cases came" in " ".join(found.notes)


def desk(gaps, services):
    """One server, in order of arrival."""
    came, free, lines = np.cumsum(gaps), 0.0, ["arrived,start,end"]
    for arrival, service in zip(came, services, strict=True):
        start = max(arrival, free)
        lines.append(f"{arrival},{start},{(free := start + service)}")
    Path("log.csv").write_text("\n".join(lines))


@pytest.mark.slow
def test_what_the_study_cannot_hold_is_reported():
    rng = np.random.default_rng(0)
    desk(rng.exponential(1, 20_000), rng.exponential(np.tile(np.repeat([0.2, 1.1], 500), 20)))
    done = deo("fit", "log.csv", "--workers", 0, "--no-track")
    assert "DISAGREES" in done.stdout and "the mean wait at service is" in done.stdout
    assert load_study("log.toml").fit.verdict == "disagrees"


def test_with_ranges_it_is_ready_to_solve_and_nothing_is_overwritten():
    rng = np.random.default_rng(0)
    desk(rng.exponential(1, 5000), rng.choice([0.2, 1.6], 5000, p=[0.7, 0.3]))
    found, _ = fitted("log.csv", ranges=True, time_unit="hours")
    assert found.disagreements == [] and Path("study-times.csv").exists()
    result = solve("study.toml", **QUIETLY)
    assert (result.status, result.design) == ("optimal", {"service.servers": 1})
    assert "erases" not in " ".join(result.notes)
    with pytest.raises(InputError, match="exists already"):
        fitted("log.csv")


@pytest.mark.slow
def test_a_design_within_the_error_of_its_log_gets_a_warning():
    rng, load, cases = np.random.default_rng(0), 0.5, 5000
    desk(rng.exponential(1, cases), rng.exponential(load, cases))
    _, study = fitted("log.csv", ranges=True, time_unit="minutes")
    # The asymptotic coefficient of variation of the mean time in an M/M/1 system.
    expected = (1 + load) / (1 - load) / math.sqrt(cases)
    assert study.fit.spread["mean_system_time"] == pytest.approx(expected, rel=0.4)

    def said(most):
        limit = [{"metric": "mean_system_time", "max": most}]
        return repr(solve(study.table() | {"constraint": limit}, **QUIETLY))

    stay = solve(study, **QUIETLY).metrics["mean_system_time"]
    close, safe = said(1.03 * stay), said(1.3 * stay)
    assert "The real system may miss mean_system_time" in close and "real system" not in safe
    assert "in the system as fitted" in safe and "true system" not in close + safe
    loose = {"constraint": [{"metric": "mean_system_time", "max": 1.3 * stay}]}
    confirmed = solve(study.table() | loose, confidence=0.95, **QUIETLY)
    assert "The claim covers the error of the estimated inputs" in repr(confirmed)
    assert "about 120%, and the design has 4.6% to" in WithinFitError.of(
        "lost_share", 1.23, 0.0456, is_estimated=True
    )


def test_our_own_event_log_with_loss_and_a_hostile_name():
    name = 'x"\n[sample]\n# <b>'
    station = {"name": name, "service": {"dist": "exponential", "mean": 3}, "servers": 3, "queue": 2}
    source = {"arrivals": {"dist": "exponential", "mean": 1}, "route": name}
    simulate(
        Study(network={"source": [source], "station": [station]}, sample={"jobs": 5000}),
        event_log="log.csv",
        **QUIETLY,
    )
    found, study = fitted("log.csv")
    [recovered] = study.network.station
    assert (recovered.name, recovered.servers, recovered.queue, found.disagreements) == (name, 3, 2, [])
    assert "<b>" not in Path(found.run_dir, "report.html").read_text()


@pytest.mark.slow
def test_xes_with_resources():
    rng, traces = np.random.default_rng(1), []
    for case in range(300):
        events = "".join(
            f'<event><string key="concept:name" value="{station}"/>'
            f'<string key="org:resource" value="{station}{case % 2}"/>'
            f'<string key="lifecycle:transition" value="{kind}"/>'
            f'<date key="time:timestamp" value="{stamp(20 * case + minute, "%FT%T+00:00")}"/></event>'
            for k, station in enumerate(["check", "pay"])
            for kind, minute in (("start", 9 * k), ("complete", 9 * k + rng.uniform(4, 8)))
        )
        traces.append(f'<trace><string key="concept:name" value="{case}"/>{events}</trace>')
    Path("log.xes").write_text(f"<log>{''.join(traces)}</log>")
    _, study = fitted("log.xes")
    servers = {name: station.servers for name, station in study.network.stations.items()}
    assert servers == {"check": 2, "pay": 2, "before pay": "unlimited"}  # nobody pays for 1 to 5 minutes


def test_a_single_day_is_checked_at_its_own_hours():
    """The shipped log runs from 06:00 to 20:00, and its waits are far shorter than its load implies."""
    found = fit(STUDIES / "data/orders-log.csv", **QUIETLY)
    assert all(row["simulated"] > 10 for row in found.by_hour if row["measure"] == "visits")
    assert any("mean wait at pick" in difference for difference in found.disagreements)


@pytest.mark.slow
def test_serial_dates_and_stations_spelled_in_several_ways():
    names = ["Säge", "Säge", "SÄGE", "Sa\u0308ge", "Säge."]
    rows = [f"{k},{names[k % 5]},{46097 + k / 48},{46097 + k / 48 + 1 / 144}" for k in range(40)]
    Path("log.csv").write_text("\n".join(["case,station,start,end", *rows]), encoding="utf-8")
    with pytest.raises(InputError, match="unit=days"):
        fitted("log.csv")
    found, study = fitted("log.csv", unit="days")
    assert list(study.line.stages) == ["Säge"] and "'SÄGE' was taken as 'Säge'" in " ".join(found.notes)
    assert mean_of(study.line.stages["Säge"].service, study) == pytest.approx(10, rel=1e-4)
