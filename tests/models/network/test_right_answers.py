"""Networks on which a plausible simulator, or a plausible proof, goes wrong. The answers are by hand."""

import math
from contextlib import suppress

import pytest
from cases import QUIETLY, changed, exponential
from networks import log_of, measured, network, queue, rows, source, station

from deo_dist import DeoError, InputError, Study, simulate, solve, validate, verify
from deo_dist.models.network import kernel
from deo_dist.problem import Problem


def shift(start, length, servers=1, name="day"):
    return {"name": name, "start": start, "length": length, "servers": servers}


def at_most(metric, value):
    return [{"metric": metric, "max": value}]


def solved(study, **keys):
    result = solve(study, **keys, **QUIETLY)
    verdict = verify(result.run_dir, workers=0)
    assert verdict.valid and "second simulator agrees" in verdict.compared, verdict.reason
    return result


def notes(study, design=None):
    return " ".join(simulate(study, design, **QUIETLY).notes)


@pytest.mark.parametrize("crew", ["station", "resource"])
def test_shifts_go_on_after_idle_cycles(crew):
    # Six jobs come at 57. The shift is from 2 to 6 of every 10, which is time for two.
    staff = {"shift": [shift(2, 4)]}
    desk = station("desk", 2, **(staff if crew == "station" else {"uses": "clerk", "servers": 9}))
    keys = {"resource": [{"name": "clerk"} | staff]} if crew == "resource" else {}
    study = network([source("jobs", [57], "desk", batch=6)], [desk], cycle=10, **keys)
    assert log_of(study)["start"].to_list() == [62, 64, 72, 74, 82, 84]


def test_no_job_is_dropped_or_lost_on_rework():
    # Three are blocked from 1 until the long job leaves at 5. The one from `feed` is blocked from 2.
    sources = [
        source("again", [0, 0, 0], ["bay", "bay"]),
        source("long", [0], [{"station": "bay", "service": 5}]),
        source("late", [0], ["feed", "bay"]),
    ]
    study = network(sources, [station("bay", 1, servers=4, queue=0), station("feed", 2)])
    assert measured(study)["mean_system_time"] == (6 + 6 + 6 + 5 + 6) / 5


KIT = [source("lid", 2, "press"), source("pot", 2, "press")]


@pytest.mark.parametrize(
    ("stations", "keys", "stuck"),
    [
        ([station("ship", 1, shift=[shift(0, 5, 0)])], {"cycle": 10}, True),
        ([station("ship", 1)], {"cap": 1}, True),
        ([station("ship", 1)], {"cap": 2}, False),
    ],
)
def test_assembly_hides_no_deadlock(stations, keys, stuck):
    press = station("press", 1, assemble={"pot": 1, "lid": 1}, to="ship")
    assert ("ends in a deadlock" in notes(network(KIT, [press, *stations], {"jobs": 21}, **keys))) == stuck


@pytest.mark.parametrize(("cap", "time"), [(2, math.inf), (3, 1)])
def test_parts_that_are_always_at_hand(cap, time):
    sources = [source("pot", 7, "press"), source("leg", None, "press", cap=cap)]
    study = network(sources, [station("press", 1, assemble={"pot": 1, "leg": 3})], {"horizon": 30})
    assert measured(study)["mean_system_time"] == time


def test_every_part_of_a_batch_has_its_own_time():
    # Parts come at 2, 4, 6 and 8. Pairs are boxed for 1, and two boxes go on a pallet for 3, until 12.
    stations = [station("box", 1, assemble={"part": 2}), station("pallet", 3, assemble={"part": 2})]
    found = measured(network([source("part", 2, ["box", "pallet"])], stations, {"jobs": 4}))
    names = ("mean_system_time", "mean_wait", "throughput", "box.mean_wait", "pallet.mean_wait")
    assert [found[name] for name in names] == [(10 + 8 + 6 + 4) / 4, (6 + 4 + 2 + 0) / 4, 4 / 12, 1, 2]


def test_a_station_is_not_faster_than_its_servers():
    sources = [source("pot", [1], "press"), source("lid", [0] * 6, ["cast", "press"])]
    found = measured(
        network(sources, [station("cast", 5), station("press", 1, assemble={"pot": 1, "lid": 1})])
    )
    assert [found[m] for m in ("cast.throughput", "cast.utilisation", "throughput")] == [1 / 5, 1, 1 / 6]


def test_a_part_can_run_out_of_patience():
    sources = [source("pot", [9], "press"), source("lid", [0, 8], "press", patience=3)]
    study = network(sources, [station("press", 1, assemble={"pot": 1, "lid": 1})])
    assert rows(study, "outcome", "departure") == [("abandoned", 3), ("joined", 9), ("served", 10)]


def loop_behind_a_gate(servers):
    """With one server at the gate, jobs are too far apart to meet in the loop."""
    stations = [station("gate", 4, servers=servers), station("hall", 0, servers="unlimited")]
    stations += [station("saw", 1, queue=0), station("oven", 1, queue=0)]
    return [source("jobs", 1, ["gate", "hall", "saw", "oven", "saw"])], stations


@pytest.mark.parametrize("method", ["deo", "enumeration"])
def test_a_deadlock_further_on_is_no_cut_at_the_front(method):
    study = network(*loop_behind_a_gate({"max": 4}), {"jobs": 5}, at_most("gate.mean_wait", 7))
    assert "deadlock" in notes(study, {"gate.servers": 4})
    result = solved(study, method=method)
    assert (result.status, result.cost, result.metrics["gate.mean_wait"]) == ("optimal", 1, 6)


def test_enumeration_does_not_rest_on_the_users_word():
    study = Study(
        simulator={"function": only_two, "monotone": True},
        decisions={"n": {"min": 1, "max": 4}},
        constraint=at_most("wait", 1),
    )
    assert solve(study, method="enumeration", **QUIETLY).design == {"n": 2}


def only_two(design, seed):
    return {"wait": 0 if design["n"] == 2 else 5}


@pytest.mark.parametrize(
    "target",
    [
        {"constraint": [{"metric": "service_level", "within": 99, "min": 0.1}]},
        {"constraint": [{"metric": "throughput", "min": 0}]},
        {"objective": {"maximize": "throughput"}},
        {"objective": {"minimize": "mean_wait", "budget": 1}},
    ],
)
def test_a_deadlock_in_one_replicate_meets_no_target(target):
    # A job that is sent back finds the one server taken, by itself.
    desk = station("desk", 1, queue=0, to={"desk": 0.02})
    stations = [desk, station("other", 1, servers={"max": 2})]
    study = network(
        [source("jobs", 2, ["other", "desk"])], stations, {"jobs": 10, "replicates": 20}, **target
    )
    model = Problem(study).model
    stuck = [math.isinf(log_free_time(model, replicate)) for replicate in range(20)]
    assert 0 < sum(stuck) < 10 and solved(study).status == "infeasible"


def log_free_time(model, replicate):
    return model.simulate(model.coverage.matrix[:1] * 1.0, replicate)[
        0, model.metrics.index("mean_system_time")
    ]


def test_means_are_pooled_over_replicates():
    rare = [source("rare", exponential(200), "bay")]
    sample = {"horizon": 100, "replicates": 60}
    study = network(
        rare, [station("bay", 30, servers={"min": 9, "max": 10})], sample, at_most("mean_system_time", 25)
    )
    assert "the best reachable is 30" in " ".join(solved(study).notes)
    found = simulate(study, out="run", **QUIETLY)
    assert found.by_class[0]["mean_system_time"] == pytest.approx(30)
    [row] = validate("run", **QUIETLY).constraints
    assert row["verdict"] == "misses" and row["mean_low"] == pytest.approx(30)


def test_a_pooled_interval_covers_the_true_share():
    # One server that never finishes in time serves the first job of a day, and the others are lost.
    study = queue(1, 99, {"horizon": 1}, at_most("lost_share", 0.9), queue=0)
    truth, covered = 1 - (1 - math.exp(-1)), 0
    for seed in range(20):
        run = simulate(study, seed=seed, **QUIETLY).run_dir
        [row] = validate(run, replicates=150, **QUIETLY).constraints
        covered += row["mean_low"] <= truth <= row["mean_high"] < row["mean_low"] + 0.25
    assert covered >= 18


def test_an_event_models_mean_is_pooled_too():
    events = [
        {"name": "arrive", "delay": exponential(200), "change": {"waiting": 1}},
        {"name": "start", "when": "waiting >= 1", "change": {"waiting": -1, "busy": 1}},
        {"name": "finish", "after": "start", "delay": 30, "change": {"busy": -1}},
    ]
    metrics = {"stay": {"mean": {"finish": 1, "arrive": -1}}}
    study = Study(
        events={"state": {"waiting": 0, "busy": 0}, "event": events, "metrics": metrics},
        sample={"horizon": 100, "replicates": 40},
    )
    assert measured(study)["stay"] == pytest.approx(30)


@pytest.mark.parametrize(
    ("gap", "note"),
    [(1e6, "The sample has no jobs for mean_wait"), (4, "Only a few jobs count in mean_wait")],
)
def test_a_figure_on_few_jobs_says_so(gap, note):
    assert note in notes(queue(gap, 1, {"horizon": 40}, at_most("mean_wait", 1)))


@pytest.mark.slow
def test_a_stranded_job_is_not_overlooked():
    # With one server, the second job waits until 100 if the first takes over 5: a chance of e ** -5.
    # So the mean wait is (1 - 6 e ** -5 + 95 e ** -5) / 2 = 0.80, and 0.48 if nobody is stranded.
    desk = station("desk", exponential(1), shift=[shift(0, 10, {"min": 1, "max": 2})])
    study = network([source("jobs", [5], "desk", batch=2)], [desk], {}, at_most("mean_wait", 0.7), cycle=100)
    assert [solve(study, confidence=0.95, seed=seed, **QUIETLY).cost for seed in (1, 2)] == [2, 2]


def test_a_confirmation_says_that_it_cannot_rule_out_a_deadlock():
    sources, stations = loop_behind_a_gate({"max": 1})
    study = network(
        [sources[0] | {"arrivals": exponential(9)}], stations, {"jobs": 5}, at_most("mean_wait", 9)
    )
    result = solve(study, confidence=0.95, **QUIETLY)
    assert result.cost == 1 and "A deadlock cannot be ruled out" in " ".join(result.notes)


@pytest.mark.parametrize("route", [["ward"], ["hall", "ward"]])
def test_urgent_jobs_preempt_at_a_full_station(route):
    sources = [
        source("urgent", exponential(1), route),
        source("routine", exponential(0.2), "ward", priority=1),
    ]
    stations = [station("ward", exponential(1), servers=2, queue=0, preempt="restart")]
    stations += [station("hall", 0, servers="unlimited")] * (len(route) - 1)
    found = measured(network(sources, stations, {"jobs": 300_000}))
    if len(route) == 1:  # Erlang B, with a load of 1 on 2
        assert found["urgent.lost_share"] == pytest.approx(0.2, abs=0.006)
    else:  # Erlang C: they wait in the hall
        assert found["urgent.mean_system_time"] == pytest.approx(1 + 1 / 3, rel=0.03)


def test_jobs_of_a_closed_loop_balk():
    stations = [station("walk", 1, servers="unlimited"), station("desk", 9, balk=[1])]
    found = measured(network([source("jobs", None, ["walk", "desk"], cap=2)], stations, {"jobs": 6}))
    assert (found["lost_share"], found["mean_wait"]) == (5 / 6, 0)


@pytest.mark.parametrize(
    ("jobs", "desk", "key"),
    [
        ({"arrivals": None, "cap": 2}, {"balk": [1]}, "desk.balk"),
        ({"arrivals": None, "cap": 2, "batch": 2}, {}, "jobs.batch"),
        ({}, {"balk": [1], "queue": 0}, "desk.balk"),
        ({}, {"balk": [1], "servers": "unlimited"}, "desk.balk"),
        ({}, {"preempt": "resume"}, "desk.preempt"),
        ({"patience": 1}, {"queue": 0}, "jobs.patience"),
        ({"priority": 1}, {}, "jobs.priority"),
        ({"route": [{"station": "desk", "service": 2}]}, {}, "desk.service"),
    ],
)
def test_a_key_without_effect_is_named(jobs, desk, key):
    study = network([source("jobs", 3, "desk") | jobs], [station("desk", 1) | desk], {"jobs": 4})
    assert f"{key} has no effect" in notes(study)


def test_time_down_is_not_work():
    # Two machines fail together after 3 of work, and one fitter takes 2 for each. Both then work 1 more.
    failure = [{"uptime": [3, 99], "repair": 2, "repairer": "fitter"}]
    sources = [source(f"for_{name}", [0], name) for name in "ab"]
    stations = [station(name, 4, failure=failure) for name in "ab"]
    found = simulate(network(sources, stations, resource=[{"name": "fitter"}]), **QUIETLY).stages
    assert found.select("utilisation", "down", "awaiting_repair").rows()[:2] == [
        (0.5, 0.25, 0),
        (0.5, 0.25, 0.25),
    ]


def test_work_that_can_be_turned_away_is_no_overload():
    sources = [source("must", exponential(1), "beds"), source("may", exponential(1), "beds", patience=0)]
    beds = station("beds", {"dist": "lognormal", "mean": 9, "sd": 30}, servers={"min": 8, "max": 10})
    study = network(sources, [beds], {"horizon": 400, "replicates": 30})
    assert "unstable" not in notes(study, {"beds.servers": 10})
    assert "a load of 9 on 8" in notes(study, {"beds.servers": 8})


def test_a_station_after_an_overloaded_one_may_keep_up():
    found = notes(network([source("jobs", 1, ["a", "b"])], [station("a", 4), station("b", 2)], {"jobs": 99}))
    assert "a is unstable" in found and "b is unstable" not in found


def test_a_target_that_is_met_by_turning_jobs_away():
    study = queue(1, exponential(4), {"jobs": 4000}, at_most("mean_wait", 1), queue=0)
    assert "turns 80% away" in notes(study)
    assert "turns" not in notes(
        changed(study, constraint=at_most("mean_wait", 1) + at_most("lost_share", 0.9))
    )


@pytest.mark.parametrize(("count", "warned"), [(5, True), (7, True), (3, False), (6, False), (12, False)])
def test_rates_that_do_not_fit_the_cycle(count, warned):
    jobs = source("jobs", {"rates": list(range(count)), "period": 10}, "desk")
    assert (
        "not fit the cycle" in notes(network([jobs], [station("desk", 0)], {"jobs": 9}, cycle=60))
    ) == warned


@pytest.mark.parametrize(
    ("jobs", "desk", "sample", "cause"),
    [
        ({}, {}, {"horizon": 1e13}, r"1e\+13 arrivals"),
        ({}, {}, {"jobs": 10**30}, r"1e\+30 arrivals"),
        ({}, {"to": {"desk": 1 - 2e-9}}, {"jobs": 99}, r"5e\+08 visit"),
        ({"arrivals": {"rates": [1e-11, 0], "period": 1}}, {}, {"jobs": 99}, "periods of jobs.arrivals"),
        ({}, {"failure": [{"uptime": 1e-12, "repair": 0}]}, {"jobs": 99}, r"desk\.failure\.uptime"),
        ({}, {"service": 1e14, "shift": [shift(0, 5)]}, {"jobs": 9}, "changes of shift"),
        ({"arrivals": None, "cap": 2}, {"service": 1e-12}, {"horizon": 9}, r"9e\+12 arrivals"),
        ({"arrivals": None, "cap": 2}, {"service": 0}, {"horizon": 9}, "no horizon is ever reached"),
        ({"arrivals": None, "cap": 2, "patience": 0}, {}, {"horizon": 9}, "in next to no time"),
        ({}, {"shift": [shift(0, 5, name=f"s{k}") for k in range(2017)]}, {}, "the limit is 2,016"),
    ],
)
def test_a_runaway_network_is_refused(jobs, desk, sample, cause):
    stations = [station("desk", 1) | desk, station("unused", 1)]
    with pytest.raises(InputError, match=cause):
        measured(network([source("jobs", exponential(1), "desk") | jobs], stations, sample, cycle=10))


def on_the_kernel(monkeypatch, damage=lambda run: None):
    """Use no faster way than the kernel, and apply `damage` to each run before the kernel gets it."""
    monkeypatch.setattr("deo_dist.models.network.one_queue.is_one_queue", lambda *_: False)
    monkeypatch.setattr("deo_dist.models.network.open_network.is_open_network", lambda *_: False)
    for name in ("advance", "advance_basic"):
        advance = getattr(kernel, name)

        def damaged(run, advance=advance):
            damage(run)
            return advance(run)

        damaged.signatures = advance.signatures
        monkeypatch.setattr(kernel, name, damaged)


def test_an_overloaded_design_is_only_infeasible(monkeypatch):
    monkeypatch.setattr("deo_dist.models.network.blueprint._MOST_JOBS", 1024)
    on_the_kernel(monkeypatch)  # one queue cannot overflow
    study = network([source("jobs", 1, "desk")], [station("desk", 6, servers={"max": 9})], {"jobs": 9000})
    result = solve(changed(study, constraint=at_most("mean_system_time", 7)), **QUIETLY)
    assert (result.status, result.cost) == ("optimal", 6)
    with pytest.raises(DeoError, match="the most that a run can hold"):  # one server does reach this
        solve(changed(study, constraint=[{"metric": "throughput", "min": 0.1}]), **QUIETLY)


def lose_a_job(run):
    run.clock["created"] += 1


def keep_the_shift_clock_still(run):
    run.stations["duty"] = 1


@pytest.mark.parametrize(
    ("damage", "flaw"), [(lose_a_job, "jobs came, but"), (keep_the_shift_clock_still, "on duty")]
)
def test_a_run_whose_books_do_not_balance_is_an_error(damage, flaw, monkeypatch):
    on_the_kernel(monkeypatch, damage)
    desk = station("desk", 1, shift=[shift(5, 5, {"min": 1, "max": 2})])
    with pytest.raises(DeoError, match=f"books do not balance.*{flaw}"):
        solve(
            network([source("jobs", 1, "desk")], [desk], {"jobs": 4}, at_most("mean_wait", 9), cycle=10),
            **QUIETLY,
        )


def test_verify_notices_a_kernel_that_is_consistently_wrong(monkeypatch):
    def with_an_extra_server(run):
        run.stations["duty"] += 1

    on_the_kernel(monkeypatch, with_an_extra_server)
    run = solve(
        queue(1, exponential(3), {"jobs": 300}, at_most("mean_wait", 1), servers={"max": 9}), **QUIETLY
    )
    verdict = verify(run.run_dir, workers=0)
    assert (verdict.valid, verdict.conclusive) == (
        False,
        False,
    ) and "two simulators disagree" in verdict.reason


def test_a_proof_is_kept_when_a_fresh_replicate_ends_within_the_warm_up():
    desk, sample = station("desk", 1, servers={"max": 2}), {"jobs": 2, "warmup_time": 2}
    study = changed(
        network([source("jobs", exponential(1), "desk")], [desk], sample), constraint=at_most("mean_wait", 9)
    )
    results = []
    for seed in range(8):
        with suppress(InputError):  # the sample itself may end so
            results.append(solve(study, seed=seed, **QUIETLY))
    assert results and all(result.status == "optimal" for result in results)
    assert any("beyond its sample: sample.warmup_time leaves" in " ".join(each.notes) for each in results)
