"""A metric observes an event model, and never changes it."""

import numpy as np
import polars as pl
import pytest
from cases import QUIETLY, changed, exponential

from deo_dist import DeoError, InputError, Study, mpr, simulate, solve, verify


def arrival(name, mean, queue):
    return {"name": name, "delay": exponential(mean), "change": {queue: 1}}


def service(name, queue, delay, **keys):
    start = {
        "name": f"start_{name}",
        "when": f"{queue} >= 1 and idle >= 1",
        "change": {queue: -1, "idle": -1},
    }
    return [
        start,
        {"name": f"end_{name}", "after": start["name"], "delay": delay, "change": {"idle": 1}} | keys,
    ]


def wait(name, since):
    return {"mean": {f"start_{name}": 1, since: -1}}


def model(events, metrics, state, decisions=None, sample=None, constraint=(), **keys):
    table = {"state": state, "event": events, "metrics": metrics} | keys
    return Study(events=table, decisions=decisions or {}, sample=sample or {}, constraint=constraint)


def measured(study, **design):
    return simulate(study, design, **QUIETLY).metrics


def two_classes(**sample):
    events = [arrival("urgent", 1, "high"), arrival("routine", 0.25, "low")]
    events += service("urgent", "high", exponential(0.125)) + service("routine", "low", exponential(0.125))
    metrics = {name: wait(name, name) for name in ("urgent", "routine")}
    state, limit = {"high": 0, "low": 0, "idle": "servers"}, {"metric": "urgent", "max": 0.07}
    return model(events, metrics, state, {"servers": {"min": 1, "max": 3}}, sample, [limit], monotone=True)


@pytest.mark.slow
@pytest.mark.parametrize("sample", [{}, {"horizon": 1e5, "warmup_time": 100}, {"warmup_time": 100}])
def test_two_classes_wait_as_cobham_says(sample):
    residual = 5 * 0.125**2
    expected = {"urgent": residual / 0.875, "routine": residual / 0.875 / 0.375}
    assert measured(two_classes(**sample)) == pytest.approx(expected, rel=0.04)
    result = solve(two_classes(**sample), **QUIETLY)
    assert (result.status, result.cost) == ("optimal", 2) and verify(result.run_dir, workers=0).valid


def loss(gaps=None, **sample):
    events = [
        {"name": "arrive", "delay": exponential(0.5) if gaps is None else gaps, "change": {"door": 1}},
        *service("job", "queue", exponential(0.5)),
        {"name": "admit", "when": "door >= 1 and queue < room", "change": {"door": -1, "queue": 1}},
        {"name": "reject", "when": "door >= 1", "change": {"door": -1}},
    ]
    metrics = {"lost": {"rate": "reject"}, "served": {"rate": "end_job"}, "wait": wait("job", "admit")}
    state, limit = {"door": 0, "queue": 0, "idle": 2}, {"metric": "lost", "max": 0.06}
    return model(events, metrics, state, {"room": {"min": 1, "max": 40}}, sample, [limit])


@pytest.mark.parametrize("sample", [{"jobs": 300}, {"jobs": 20_000, "warmup": 100}, {"horizon": 20_000}])
def test_a_run_does_not_wait_for_a_rare_loss(sample):
    def lost(room):
        states = [1, 1, *(0.5 ** np.arange(1, room + 2))]  # M/M/2/K at a load of 1
        return 2 * states[-1] / sum(states)

    assert lost(3) < 0.06 < lost(2)
    assert solve(loss(**sample), **QUIETLY).design == {"room": 3}
    assert measured(loss(**sample), room=3)["lost"] == pytest.approx(lost(3), rel=0.2)
    roomy = simulate(loss(**sample), {"room": 40}, **QUIETLY)
    assert roomy.metrics["lost"] == 0 and "reject happened only 0 times" in " ".join(roomy.notes)


def with_breakdowns(study):
    table = study.table()["events"]
    table["state"]["down"] = 0
    table["event"] += [
        {"name": "fail", "when": "down == 0", "delay": exponential(40), "change": {"down": 1}},
        {"name": "mend", "after": "fail", "delay": exponential(1), "change": {"down": -1}},
    ]
    for event in table["event"]:
        if event["name"].startswith("start"):
            event["when"] += " and down == 0"
    table["metrics"]["outage"] = {"mean": {"mend": 1, "fail": -1}}
    return changed(study, events=table)


SAMPLES = [{"jobs": 400}, {"jobs": 400, "warmup": 30}, {"jobs": 400, "warmup_time": 9}]
SAMPLES += [{"horizon": 150}, {"horizon": 150, "warmup_time": 20}]


@pytest.mark.parametrize("seed", range(30))
def test_adding_a_metric_changes_no_other(seed):
    rng, sample = np.random.default_rng(seed), SAMPLES[seed % 5] | {"seed": seed}
    study = [two_classes, loss, lambda **keys: loss(rng.exponential(0.5, 400), **keys)][seed % 3](**sample)
    table = (with_breakdowns(study) if seed % 2 else study).table()
    names = [event["name"] for event in table["events"]["event"]]
    metrics = table["events"]["metrics"] | {f"rate_{name}": {"rate": name} for name in names}
    if "horizon" in sample:
        metrics |= {f"last_{name}": {"last": {name: 1}} for name in names}
    design = {name: int(rng.integers(1, 4)) for name in table["decisions"]}

    def only(chosen):
        events = table["events"] | {"metrics": {name: metrics[name] for name in chosen}}
        return measured(Study(**table | {"events": events, "constraint": []}), **design)

    together = only(metrics)
    for name in rng.choice(list(metrics), 5, replace=False):
        assert only([name]) == {name: together[name]}


def test_a_horizon_and_a_warm_up_by_hand():
    # Arrivals at 2, 4, ... 10 take 3 each, so they start at 2, 5, 8, 11 and 14. Those after 4.5 count.
    events = [{"name": "arrive", "delay": 2, "change": {"queue": 1}}, *service("job", "queue", 3)]
    metrics = {"wait": wait("job", "arrive"), "end": {"last": {"end_job": 1}}, "rate": {"rate": "end_job"}}
    study = model(events, metrics, {"queue": 0, "idle": 1}, sample={"horizon": 10.5, "warmup_time": 4.5})
    assert measured(study) == pytest.approx({"wait": (2 + 3 + 4) / 3, "end": 17, "rate": 2 / 6})
    assert mpr(study, check=True, track=False).equal


def batches(metrics, *more):
    events = [{"name": "truck", "delay": 20, "change": {"yard" if more else "queue": 4}}, *more]
    state = {"yard": 0, "queue": 0, "idle": 1}
    return model([*events, *service("job", "queue", 3)], metrics, state, sample={"jobs": 200})


def test_a_mean_over_batches_is_refused_with_the_way_that_works():
    with pytest.raises(InputError, match="start_job does not happen once for each truck"):
        measured(batches({"wait": wait("job", "truck")}))
    unload = {"name": "unload", "when": "yard >= 1", "change": {"yard": -1, "queue": 1}}
    assert measured(batches({"wait": wait("job", "unload")}, unload)) == pytest.approx({"wait": 4.5})
    assert measured(batches({"end": {"last": {"end_job": 1}}}).with_sample(horizon=45)) == {"end": 52}


def test_other_means_of_unlike_jobs_are_refused():
    table = loss(jobs=100).table()["events"]
    table["metrics"]["wait"] = wait("job", "arrive")
    with pytest.raises(InputError, match="does not happen once for each arrive"):
        measured(changed(loss(), events=table))
    events = [arrival("arrive", 1, "queue"), *service("job", "queue", exponential(0.8))]
    with pytest.raises(InputError, match="present from the start"):
        measured(
            model(events, {"wait": wait("job", "arrive")}, {"queue": 3, "idle": 1}, sample={"jobs": 500})
        )


def test_independent_clocks_may_be_set_against_each_other():
    events = [{"name": "due", "delay": 2}, {"name": "done", "delay": 3}]
    late = {"late": {"mean": {"done": 1, "due": -1}}}
    assert measured(model(events, late, {}, sample={"jobs": 9})) == pytest.approx({"late": 5})


def rota(**keys):
    dusk = {"name": "dusk", "when": "dark == 0", "delay": 10, "change": {"dark": 1, "idle": "night - day"}}
    dawn = {"name": "dawn", "when": "dark == 1", "delay": 10, "change": {"dark": -1, "idle": "day - night"}}
    events = [dusk, dawn, {"name": "arrive", "delay": 3, "change": {"queue": 1}}, *service("job", "queue", 4)]
    decisions = {name: {"min": 0, "max": 3} for name in ("day", "night")} | {"day": {"min": 1, "max": 3}}
    state, limit = {"queue": 0, "idle": "day", "dark": 0}, {"metric": "wait", "max": 0.01}
    return model(events, {"wait": wait("job", "arrive")}, state, decisions, {"horizon": 19}, [limit], **keys)


def test_a_change_can_hold_decisions_and_a_negative_state_is_reported():
    result = simulate(rota(), {"day": 2, "night": 0}, event_log="log.csv", **QUIETLY)
    assert pl.read_csv("log.csv").filter(event="start_job")["time"].to_list() == [3, 6, 9, 20, 20, 24]
    assert "The state idle goes below zero, first by dusk at time 10" in " ".join(result.notes)
    assert not simulate(rota(may_be_negative=["idle"]), {"day": 2, "night": 0}, **QUIETLY).notes
    assert solve(rota(), **QUIETLY).design == {"day": 2, "night": 2}


def test_replayed_arrivals_end_with_their_data():
    events = [{"name": "arrive", "delay": [0, 0, 0, 1], "change": {"queue": 1}}, *service("job", "queue", 2)]
    for sample in ({}, {"jobs": 4}, {"horizon": 5}):
        study = model(events, {"end": {"last": {"end_job": 1}}}, {"queue": 0, "idle": 1}, sample=sample)
        assert measured(study) == {"end": 8}


def test_a_count_that_stops_one_class_early_is_reported():
    table = two_classes().table()["events"]
    for event in table["event"][:2]:
        event["count"] = "jobs"
    notes = simulate(changed(two_classes(), events=table, sample={"jobs": 2000}), **QUIETLY).notes
    assert "routine comes to the end of its count 2" in " ".join(notes)


@pytest.mark.parametrize("sample", [{"jobs": 100}, {"horizon": 50_000}])
@pytest.mark.parametrize("metric", [{"rate": "end_job"}, wait("job", "arrive")])
def test_a_stuck_system_is_no_slow_one(sample, metric):
    events = [arrival("arrive", 1, "queue"), *service("job", "queue", 1, change={})]
    with pytest.raises(DeoError, match=r"start_job.* waits for idle >= 1"):
        measured(model(events, {"metric": metric}, {"queue": 0, "idle": 2}, sample=sample))
