"""Choices, held resources, batches, forks, set-ups and the rest, against exact and published answers."""

import numpy as np
import pytest
from cases import QUIETLY, brute_force, changed, exponential
from networks import log_of, measured, network, rows, source, station

import deo_dist as deo
from deo_dist.problem import Problem

LONG = {"jobs": 400_000}


def uniform(low, high):
    return {"dist": "uniform", "low": low, "high": high}


def triangular(low, mode, high):
    return {"dist": "triangular", "low": low, "mode": mode, "high": high}


def n_design(specialists, generalists, sample=LONG, constraint=()):
    patience = exponential(1 / 0.3)
    sources = [
        source("a", exponential(1 / 4.2), {"station": ["specialists", "generalists"]}, patience=patience),
        source("b", exponential(1 / 2), "generalists", patience=patience),
    ]
    stations = [
        station("specialists", exponential(2), servers=specialists),
        station("generalists", exponential(2), servers=generalists, serves=["b", "a"]),
    ]
    return network(sources, stations, sample, constraint)


def test_the_n_design_loses_what_its_markov_chain_does():
    found = measured(n_design(8, 6))
    assert (found["a.abandoned_share"], found["b.abandoned_share"]) == pytest.approx(
        (0.0468, 0.0916), abs=0.002
    )


@pytest.mark.slow
def test_cutting_planes_find_the_n_designs_optimum():
    limits = [{"metric": f"{name}.abandoned_share", "max": 0.05} for name in "ab"]
    study = n_design({"min": 0, "max": 30}, {"min": 0, "max": 30, "cost": 1.2}, {"jobs": 300_000}, limits)
    result = deo.solve(study, max_simulations=25, **QUIETLY)
    assert result.design == {"specialists.servers": 7, "generalists.servers": 8}


@pytest.mark.slow
def test_three_types_on_two_groups_with_a_busy_day():
    """ContactCenters' SimpleMSK. A class for each type and period gives the times that go by period."""
    rates = [(4.2, 5.3, 3.2), (5.1, 4.3, 4.8), (6.3, 5.2, 4.8)]
    busyness, sources = {"dist": "gamma", "mean": 1, "sd": 28.7**-0.5}, []
    for kind, groups in enumerate([["g0"], ["g0", "g1"], ["g1"]]):
        for period, (service, patience) in enumerate(zip((0.5, 0.6, 0.4), (0.3, 0.4, 0.2), strict=True)):
            own = {
                "rates": [rates[kind][period] * (p == period) for p in range(3)],
                "period": 120,
                "busyness": busyness,
            }
            step = {"station": groups, "service": exponential(1 / service)}
            sources.append(source(f"t{kind}p{period}", own, step, patience=exponential(1 / patience)))
    stations = [
        station(
            name,
            shift=[
                {"name": f"p{p}", "start": 120 * p, "length": 120 + 600 * (p == 2), "servers": n}
                for p, n in enumerate(agents)
            ],
        )
        for name, agents in (("g0", (12, 18, 9)), ("g1", (15, 20, 11)))
    ]
    result = deo.simulate(
        network(sources, stations, {"horizon": 360, "replicates": 300}, cycle=1000), **QUIETLY
    )
    arrivals, share = sum(row["arrivals"] for row in result.by_class), result.metrics["abandoned_share"]
    assert arrivals * (1 - share) == pytest.approx(4297, abs=80) and arrivals * share == pytest.approx(
        910, abs=90
    )


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "lost"), [(10, 0.0342), (400, 0.020)])
def test_a_random_busyness_loses_more_calls(shape, lost):
    """SSJ's call centre, in seconds."""
    agents, calls = (
        (4, 6, 8, 8, 8, 7, 8, 8, 6, 6, 4, 4, 4),
        (100, 150, 150, 180, 200, 150, 150, 150, 120, 100, 80, 70, 60),
    )
    arrivals = {
        "rates": [n / 3600 for n in calls],
        "period": 3600,
        "busyness": {"dist": "gamma", "mean": 1, "sd": shape**-0.5},
    }
    shifts = [
        {"name": f"h{h}", "start": 3600 * h, "length": 3600 * (1 + (h == 12)), "servers": n}
        for h, n in enumerate(agents)
    ]
    study = network(
        [source("calls", arrivals, "desk", patience=exponential(1000))],
        [station("desk", exponential(100), shift=shifts, balk=[0.1])],
        {"horizon": 13 * 3600, "replicates": 3000 if shape == 10 else 200},
        cycle=86_400,
    )
    found = measured(study)
    assert found["lost_share"] + found["abandoned_share"] == pytest.approx(lost, abs=0.004)


@pytest.mark.parametrize(("beds", "stay"), [(3, 1.457), (8, 1.381)])
def test_a_bed_is_kept_while_waiting_for_a_doctor(beds, stay):
    """KSLBook, exercise 6.26."""
    times = [(0.8, 1.2, 1.6), (0.7, 0.95, 1.1), (0.4, 0.6, 0.75), (0.2, 0.45, 0.6), (0.1, 0.35, 0.45)]
    sources = [
        source(
            f"c{k}",
            exponential(0.3 / share),
            ["nurse"] * (k > 1) + [{"take": "bed"}, {"station": "doctor", "service": triangular(*time)}],
            priority=k,
        )
        for k, (share, time) in enumerate(zip((0.06, 0.08, 0.18, 0.33, 0.35), times, strict=True), 1)
    ]
    stations = [station("nurse", uniform(0.1, 0.2)), station("doctor", servers=2)]
    study = network(
        sources, stations, {"horizon": 720, "replicates": 60}, resource=[{"name": "bed", "servers": beds}]
    )
    assert measured(study)["c1.mean_system_time"] == pytest.approx(stay, abs=0.015)


def test_batch_service():
    study = network(
        [source("a", exponential(1 / 1.5), "oven")],
        [station("oven", exponential(5), batch={"most": 10})],
        {"jobs": 3_000_000},
    )
    assert measured(study)["mean_wait"] == pytest.approx(11.812, rel=0.04)


def test_a_batch_waits_for_its_least_until_nothing_more_can_come():
    study = network(
        [source("a", [1.0] * 5, "oven")], [station("oven", 10, servers=2, batch={"least": 3, "most": 3})]
    )
    assert rows(study, "start") == [(3,)] * 3 + [(13,)] * 2


def test_priority_by_step():
    """KSLBook, exercise 7.5. Its gaps are U(10, 30), which no split into two sources gives, so they are
    replayed."""
    rng = np.random.default_rng(1)
    moments = rng.uniform(10, 30, 300_000).cumsum()
    urgent = rng.random(len(moments)) < 0.2

    def visits(first, priority, second):
        return [
            {"station": "doctor", "service": uniform(*time), "priority": p}
            for time, p in ((first, priority), (second, 1))
        ]

    sources = [
        source("urgent", np.diff(moments[urgent], prepend=0), visits((3, 77), 0, (5, 55))),
        source("other", np.diff(moments[~urgent], prepend=0), visits((1, 29), 2, (2, 18))),
    ]
    found = measured(network(sources, [station("doctor", servers=2)]))
    assert found["urgent.mean_system_time"] == pytest.approx(78.7, abs=1.8)
    assert found["other.mean_system_time"] == pytest.approx(51.9, abs=4.7)


def test_fork_and_join():
    study = network(
        [source("a", exponential(2), {"fork": [["x"], ["y"]]})],
        [station(n, exponential(1)) for n in "xy"],
        LONG,
    )
    assert measured(study)["mean_system_time"] == pytest.approx(2.875, rel=0.015)


def test_orders_of_two_sizes_fork_into_shirts():
    """KSLBook, example 6.9."""
    paper, packing = (
        {"station": "packer", "service": time} for time in (uniform(8, 10), triangular(5, 10, 15))
    )
    sources = [
        source(f"of{n}", exponential(60 / share), [{"fork": [["maker"]] * n + [[paper]]}, packing])
        for n, share in ((3, 0.75), (5, 0.25))
    ]
    stations = [station("maker", uniform(15, 25), servers=2), station("packer")]
    found = measured(network(sources, stations, {"horizon": 480, "replicates": 500}))
    assert found["mean_system_time"] == pytest.approx(75.45, abs=7.2)


def repair_shop(repairers):
    stations = [
        station("up", exponential(10), servers="unlimited"),
        station("repair", exponential(4), servers=repairers),
    ]
    weights = {"cost": 1, "repair.mean_present": 60}
    return network(
        [source("machines", None, ["up", "repair"], cap=5)],
        stations,
        {"jobs": 200_000},
        objective={"minimize": weights},
    )


@pytest.mark.slow
def test_the_cost_of_waiting_is_weighed_against_servers():
    """KSLBook, example C.6."""
    study = repair_shop({"min": 1, "max": 5, "cost": 15})
    sums = [measured(study, design={"repair.servers": n})["weighted_sum"] for n in range(1, 6)]
    assert sums == pytest.approx([175.460, 129.655, 132.419, 145.816, 160.714], rel=0.006)
    result = deo.solve(study, out="run", **QUIETLY)
    assert (result.status, result.cost, result.value) == ("optimal", 30, sums[1])
    assert deo.verify("run", workers=0).valid and deo.write_report("run", track=False).exists()


@pytest.mark.parametrize("seed", range(4))
def test_cost_plus_a_monotone_metric_is_proven_without_trying_all(seed):
    stages = [
        {"service": exponential(mean), "servers": {"max": 12, "cost": cost}}
        for mean, cost in ((3, 1), (2, 2.5), (4, 0.5))
    ]
    study = deo.Study(
        line={"arrivals": exponential(1), "stage": stages},
        sample={"jobs": 200, "seed": seed, "replicates": 2},
        objective={"minimize": {"cost": 1, "mean_system_time": 1 + seed}},
    )
    result = deo.solve(study, out="run", **QUIETLY)
    plain = Problem(changed(study, objective={"minimize": "mean_system_time"}))
    designs = np.stack(np.meshgrid(*[np.arange(1.0, 13)] * 3), axis=-1).reshape(-1, 3)
    times = np.mean([plain.model.simulate(designs, r)[:, 0] for r in range(2)], axis=0)
    assert result.value == pytest.approx((designs @ [1, 2.5, 0.5] + (1 + seed) * times).min())
    assert result.status == "optimal" and result.simulations < 600 and deo.verify("run", workers=0).valid


def test_failures_by_the_calendar():
    """Pritsker's machine tool."""
    failure = {
        "uptime": {"dist": "truncnorm", "mean": 20, "sd": 2},
        "repair": {"dist": "gamma", "mean": 2.25, "sd": 2.25 / 3**0.5},
    }
    tool = station(
        "tool", {"dist": "truncnorm", "mean": 0.5, "sd": 0.1}, failure=[failure | {"calendar": True}]
    )
    # Each job has a set-up of its own, which a table gives by naming its class twice.
    study = network(
        [source("a", exponential(1), "tool")],
        [tool | {"setup": {n: {"a": uniform(0.2, 0.5)} for n in ("start", "a")}}],
        {"horizon": 500, "replicates": 1000},
    )
    assert measured(study)["mean_system_time"] == pytest.approx(7.74, abs=0.4)


def test_a_calendar_clock_stops_an_idle_server_and_per_server_only_that_one():
    failure = {"uptime": 4, "repair": 3, "calendar": True}
    assert rows(
        network([source("a", [3.0, 9.0], "m")], [station("m", 2, failure=[failure])]), "start", "end"
    ) == [(3, 8), (14, 16)]
    own = {"uptime": [4.0, 99, 99, 99], "repair": 3, "calendar": True, "per_server": True}
    assert rows(network([source("a", [5.0], "m")], [station("m", 2, servers=2, failure=[own])]), "start") == [
        (5,)
    ]


def test_set_ups_at_each_change_of_class():
    study = network(
        [source(n, exponential(1 / 0.3), "m") for n in "ab"],
        [station("m", exponential(1), setup=0.5)],
        {"jobs": 1_500_000},
    )
    assert measured(study)["mean_wait"] == pytest.approx(3.15, rel=0.03)


@pytest.mark.parametrize(("order", "mean"), [("arrival", 34.0), ("shortest", 29.5), ("setup", 32.5)])
def test_orders_of_service(order, mean):
    """jasima's 01x04setups."""
    table = {
        "start": (1, 1, 3, 4),
        "a": (0, 4, 1, 3),
        "b": (0, 0, 1, 0),
        "c": (1, 2, 0, 3),
        "d": (4, 3, 1, 0),
    }
    setup = {before: dict(zip("abcd", row, strict=True)) for before, row in table.items()}
    sources = [
        source(n, [0.0], {"station": "m", "service": time})
        for n, time in zip("abcd", (13, 9, 13, 10), strict=True)
    ]
    assert measured(network(sources, [station("m", setup=setup, order=order)]))["mean_system_time"] == mean


def test_the_shortest_queue_speed_and_after_work_by_hand():
    step = {"station": ["slow", "fast"], "choose": "shortest"}
    stations = [station("slow", 6, after_work=2), station("fast", 6, speed=2)]
    log = rows(network([source("a", [0.0, 1, 1, 1], step)], stations), "station", "start", "end")
    assert log == [("slow", 0, 6), ("fast", 1, 4), ("slow", 8, 14), ("fast", 4, 7)]


def test_numbers_present_follow_littles_law():
    found = measured(network([source("a", exponential(2), "m")], [station("m", exponential(1))], LONG))
    assert (found["mean_present"], found["m.mean_waiting"]) == pytest.approx((1, 0.5), rel=0.03)


def test_the_log_has_what_is_taken_and_freed():
    route = [{"take": "bed"}, "doctor", {"free": "bed"}, "desk"]
    study = network(
        [source("a", [0.0, 1], route)], [station("doctor", 3), station("desk", 1)], resource=[{"name": "bed"}]
    )
    beds = log_of(study).filter(station="bed").select("outcome", "start").rows()
    assert beds == [("taken", 0), ("taken", 3), ("freed", 3), ("freed", 6)]


@pytest.mark.parametrize(
    ("route", "keys", "cause"),
    [
        ([{"free": "bed"}, "m"], {}, "has not taken"),
        ([{"take": "bed"}], {}, "comes to no station"),
        ([{"take": "cot"}, "m"], {}, "no resource 'cot'"),
        ([{"take": "bed", "station": "m"}], {}, "one of station, take, free and fork"),
        ("m", {"batch": {"most": 2}, "preempt": "resume"}, "both preempt and batch"),
        (
            {"station": ["m", "n"]},
            {"order": "last"},
            "shares a queue with other stations, so it cannot have order",
        ),
        ({"fork": [["m"], ["n"]]}, {"assemble": {"a": 2}}, "has assemble"),
        ("m", {"servers": 0}, "at least 1"),
        ("m", {"serves": ["z"]}, "no source 'z'"),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(route, keys, cause):
    with pytest.raises(deo.InputError, match=cause):
        network(
            [source("a", 1, route)], [station("m", 1, **keys), station("n", 1)], resource=[{"name": "bed"}]
        )


@pytest.mark.parametrize("arrivals", [None, {"rates": [0.4, 1.2], "period": 20}])
def test_a_line_takes_a_horizon_rates_and_speeds(arrivals):
    speed = {"min": 1, "max": 2, "step": 0.5, "cost": 4}
    stages = [
        {"service": exponential(1), "buffer_after": {"max": 4}},
        {"service": exponential(1.2), "speed": speed},
    ]
    study = deo.Study(
        line={"arrivals": arrivals, "stage": stages},
        sample={"horizon": 2000},
        constraint=[
            {"metric": "mean_system_time", "max": 7.5} if arrivals else {"metric": "throughput", "min": 0.8}
        ],
    )
    result = deo.solve(study, out="run", **QUIETLY)
    assert list(result.design) == ["s1.buffer_after", "s2.speed"] and result.status == "optimal"
    assert result.cost == brute_force(study) + 4 and deo.verify("run", workers=0).valid
    assert result.metrics["mean_wait"] == result.metrics["s1.mean_wait"] < result.metrics["jobs.mean_wait"]


def test_a_line_on_a_horizon_has_its_markov_chains_throughput():
    study = deo.Study(
        line={"stage": [{"count": 3, "service": exponential(1), "buffer_after": 1}]},
        sample={"horizon": 300_000},
    )
    assert measured(study)["throughput"] == pytest.approx(0.6705, abs=0.003)


def test_a_service_that_holds_its_own_repairer_deadlocks_by_the_calendar_too():
    failure = {"uptime": 1, "repair": 1, "calendar": True, "repairer": "operator"}
    study = network(
        [source("a", [0.5], "lathe")],
        [station("lathe", 5, uses="operator", failure=[failure])],
        resource=[{"name": "operator"}],
    )
    assert measured(study)["mean_system_time"] == np.inf


def test_the_report_takes_every_kind_of_step():
    route = [{"take": "bed"}, {"fork": [["x-ray"], ["lab"]]}, {"station": ["junior", "senior"]}]
    stations = [station(name, 1) for name in ("x-ray", "lab", "senior")] + [station("junior", 1, servers=0)]
    study = network([source("a", 2, route)], stations, {"jobs": 50}, resource=[{"name": "bed"}])
    page = deo.write_report(deo.simulate(study, **QUIETLY).run_dir, track=False).read_text()
    assert all(name in page for name in ("bed", "x-ray", "junior"))
