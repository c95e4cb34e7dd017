"""Small networks worked out on paper, and what is said of those that are wrong."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import QUIETLY, exponential
from networks import log_of, measured, network, queue, rows, source, station

from deo_dist import InputError, simulate, solve


def shift(name, start, length, servers=1):
    return {"name": name, "start": start, "length": length, "servers": servers}


def test_the_end_of_a_shift_interrupts_nobody():
    # Two are on duty until 4, one until 8, nobody until 10. The third job starts only when none is in
    # service.
    desk = station("desk", [5, 6, 3, 1, 1], shift=[shift("day", 0, 8), shift("night", 10, 6)])
    study = network([source("jobs", [0, 0, 0, 0, 0], "desk")], [desk], cycle=12)
    assert rows(study, "start", "end") == [(0, 5), (0, 6), (6, 9), (10, 11), (11, 12)]


def test_windows_pool_the_arrivals_of_all_cycles():
    limit = {"metric": "desk.wait_level", "within": 1, "min": 0.5, "each": 5}
    jobs = source(
        "jobs", [1, 1, 4, 5, 0.5, 4], "desk"
    )  # at 1, 2, 6, 11, 11.5 and 15.5; waits 0, 2, 1, 0, 2.5, 1.5
    result = simulate(network([jobs], [station("desk", 3)], constraint=[limit], cycle=10), **QUIETLY)
    found = [result.metrics[f"desk.wait_level{window}"] for window in ("", "@0-5", "@5-10")]
    assert found == [0.5, 0.5, 0.5] and result.feasible
    assert result.windows["mean_wait"].to_list() == [4.5 / 4, 2.5 / 2]


def test_a_horizon_and_a_warm_up():
    found = measured(
        network([source("jobs", 2, "desk")], [station("desk", 3)], {"horizon": 10.5, "warmup_time": 4.5})
    )
    assert [found[m] for m in ("mean_wait", "throughput", "desk.utilisation")] == pytest.approx([3, 2 / 6, 1])


def test_rates_that_vary_and_end_on_zero():
    jobs = source("jobs", {"rates": [0, 30, 10, 0], "period": 5}, "desk")
    log = log_of(network([jobs], [station("desk", 0)], {"horizon": 20 * 200}))
    assert np.bincount(
        (log["arrival"].to_numpy() % 20 // 5).astype(int), minlength=4
    ) / 1000 == pytest.approx([0, 30, 10, 0], rel=0.03)


def test_a_step_brings_its_own_time_and_shares_are_of_arrivals():
    route = ["desk", {"station": "lab", "service": 4}, "desk"]
    level = {"metric": "service_level", "within": 6, "min": 0}
    study = network(
        [source("jobs", [0, 0.5, 9], route)],
        [station("desk", 1, queue=0), station("lab")],
        constraint=[level],
    )
    found = measured(study)
    assert [
        found[m] for m in ("mean_system_time", "lost_share", "service_level", "desk.lost_share")
    ] == pytest.approx([6, 1 / 3, 2 / 3, 1 / 5])


def test_an_operator_is_shared_by_priority():
    sources = [source("slow", [0, 0], "lathe", priority=1), source("rush", [1], "mill")]
    stations = [station(name, 2, uses=["operator"], servers=2) for name in ("lathe", "mill")]
    study = network(sources, stations, resource=[{"name": "operator"}])
    assert rows(study, "class", "start") == [("slow", 0), ("slow", 4), ("rush", 2)]


def test_assembly_waits_for_a_whole_kit():
    sources = [source("frame", [0, 1], "join"), source("wheel", [1, 1, 1, 4, 1], "join")]
    study = network(sources, [station("join", 2, assemble={"frame": 1, "wheel": 2})])
    assert log_of(study).filter(outcome="served").select("start", "end").rows() == [(2, 4), (7, 9)]
    result = simulate(study, **QUIETLY)  # the wheel that is left over is no deadlock
    assert result.metrics["mean_system_time"] == (4 + 8) / 2 and not result.notes


def test_jobs_wait_outside_a_cap():
    study = network([source("jobs", [0, 0, 0], ["a", "b"])], [station("a", 1), station("b", 2)], cap=2)
    assert log_of(study).filter(station="a")["arrival"].to_list() == [0, 0, 3]
    assert measured(study)["mean_system_time"] == (3 + 5 + 7) / 3


def test_a_job_keeps_its_own_times_where_nothing_is_monotone():
    def services(servers):
        log = log_of(queue(1, exponential(2), {"jobs": 200}, patience=exponential(1), servers=servers))
        return dict(log.drop_nulls().select("job", (pl.col("end") - pl.col("start")).round(9)).rows())

    few, many = services(1), services(3)
    assert len(few) < len(many) and all(many[job] == time for job, time in few.items() if job in many)


def test_times_come_from_files_and_the_log_goes_to_one():
    Path("times.csv").write_text("gap,work\n1,5\n2,1\n")
    gaps, work = ({"file": "times.csv", "column": name} for name in ("gap", "work"))
    simulate(network([source("=x", gaps, "desk")], [station("desk", work)]), event_log="log.csv", **QUIETLY)
    assert pl.read_csv("log.csv").select("class", "start", "departure").rows() == [
        ("'=x", 1, 6),
        ("'=x", 6, 7),
    ]
    found = measured(queue(100, work | {"resample": True}, servers="unlimited"))
    assert found["mean_system_time"] == pytest.approx(3, rel=0.01)
    with pytest.raises(InputError, match=r"desk\.service: the data has 2 rows"):
        measured(queue(1, work, {"jobs": 3}))


def test_a_deadlock_is_reported_and_the_search_goes_on():
    places = {"min": 0, "max": 30}
    stations = [station("a", exponential(0.3), queue=places), station("b", exponential(0.3), queue=places)]
    limit = {"metric": "lost_share", "max": 0.01}
    study = network([source("jobs", exponential(1), ["a", "b", "a"])], stations, {"jobs": 2000}, [limit])
    tight = simulate(study, **QUIETLY)
    assert (
        not tight.feasible
        and "ends in a deadlock" in " ".join(tight.notes)
        and "a has 1 blocked job" in " ".join(tight.notes)
    )
    result = solve(study, **QUIETLY)
    assert result.metrics["lost_share"] <= 0.01 and "ends in a deadlock" not in " ".join(result.notes)


def test_nobody_ever_on_duty_ends_the_run():
    desk = station("desk", 1, shift=[shift("day", 0, 5, {"max": 3})])
    assert "nobody is ever on duty at desk" in " ".join(
        simulate(network([source("jobs", 1, "desk")], [desk], {"jobs": 9}, cycle=10), **QUIETLY).notes
    )


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"servers": 14}, "desk is unstable: it has a load of 15.9 on 14 servers"),
        ({"servers": 20, "to": {"desk": 0.25}}, "a load of 21.2 on 20"),
        ({"servers": 18}, None),
        ({"servers": 14, "queue": 5}, None),
        ({"servers": 14, "patience": exponential(9)}, None),
    ],
)
def test_an_overloaded_station_is_called_unstable(keys, note):
    notes = " ".join(simulate(queue(1, exponential(15.9), {"jobs": 20_000}, **keys), **QUIETLY).notes)
    assert note in notes if note else "unstable" not in notes


def test_blocking_can_make_it_unstable():
    stations = [station("a", exponential(0.8)), station("b", exponential(0.8), queue=0)]
    assert "unstable" in " ".join(
        simulate(network([source("jobs", exponential(1), ["a", "b"])], stations), **QUIETLY).notes
    )


HOURLY = {"metric": "wait_level", "within": 1, "min": 0.8, "each": 10}


@pytest.mark.parametrize(
    ("jobs", "desk", "keys", "message"),
    [
        ({"route": ["desk", "lap"]}, {}, {}, "jobs.route: there is no station 'lap'; did you mean 'lab'"),
        ({}, {"to": "lob"}, {}, "desk.to: there is no station 'lob'"),
        ({}, {"to": {"lab": 0.7, "desk": 0.5}}, {}, "shares in desk.to add up to 1.2"),
        ({}, {"to": "lab"}, {}, "nobody leaves the loop through lab, desk"),
        ({}, {"service": None}, {}, "desk has no service time for jobs"),
        ({"name": "desk"}, {}, {}, "the name 'desk' twice"),
        ({"arrivals": None}, {}, {}, "jobs needs arrivals"),
        ({"arrivals": {"rates": [0], "period": 1}}, {}, {}, r"source\[1\].arrivals: every rate is zero"),
        ({"arrivals": 0}, {}, {"sample": {"horizon": 5}}, "no horizon is ever reached"),
        ({}, {"servers": "many"}, {}, r"station\[1\].servers: should be 'unlimited'"),
        ({}, {"uses": "crane"}, {}, "desk.uses: there is no resource 'crane'"),
        ({}, {"shift": [shift("day", 0, 5)]}, {}, "both servers and shifts"),
        ({}, {"servers": None, "shift": [shift("day", 0, 5)]}, {}, "give the `cycle`"),
        ({}, {}, {"constraint": [HOURLY]}, "each: needs a .network. with a `cycle`"),
        ({}, {}, {"constraint": [HOURLY], "cycle": 25}, "should divide the cycle of 25"),
        ({}, {}, {"constraint": [{"metric": "dsk.mean_wait", "max": 1}]}, "did you mean 'desk.mean_wait'"),
        ({}, {}, {"constraint": [{"metric": "lost_share", "max": 5}]}, "write 80% as 0.8"),
        (
            {},
            {"servers": None, "shift": [shift("day", 0, 20, {"max": 5})]},
            {"constraint": [HOURLY], "cycle": 30},
            "nobody is on duty at desk from 20 to 30",
        ),
    ],
)
def test_bad_input_names_the_place(jobs, desk, keys, message):
    stations = [station("desk", 1, servers={"max": 3}) | desk, station("lab", 1, to="desk")]
    keys = {"constraint": [{"metric": "mean_wait", "max": 1}]} | keys
    with pytest.raises(InputError, match=message):
        solve(network([source("jobs", exponential(1), "desk") | jobs], stations, **keys), **QUIETLY)
