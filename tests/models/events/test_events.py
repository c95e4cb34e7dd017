import json
from pathlib import Path

import highspy
import numpy as np
import polars as pl
import pytest
from cases import QUIETLY, STUDIES, brute_force, changed, deo, exponential, run_on, save

from deo_dist import DeoError, InputError, Study, load_study, mpr, simulate, solve, verify
from deo_dist.models.build import build_model
from deo_dist.models.events.kernel import EVENT, NUMBER
from deo_dist.models.events.model import EventModel

SMALL = ["ggm", "merge", "merge-parallel", "failure", "jobshop"]


def shipped(name):
    return load_study(STUDIES / f"events/{name}.toml")


def events(event, state=None, last=None, **keys):
    metrics = {"end": {"last": {last or event[-1]["name"]: 1}}}
    return Study(events={"state": state or {}, "event": event, "metrics": metrics}, **keys)


@pytest.mark.slow
def test_the_log_of_a_queue_worked_by_hand():
    study = shipped("ggm").table()
    study["events"]["event"][0]["delay"] = [1, 0.5, 0.5]
    study["events"]["event"][2]["delay"] = [5, 0.5, 1]
    result = simulate(Study(**study | {"sample": {}}), event_log="log.csv", **QUIETLY)
    assert pl.read_csv("log.csv").drop("step").rows() == [
        (1.0, "arrive", 1, 0, 1, 2),
        (1.0, "start", 1, 1, 0, 1),
        (1.5, "arrive", 2, 1, 1, 1),
        (1.5, "start", 2, 3, 0, 0),
        (2.0, "arrive", 3, 3, 1, 0),  # a tie, which the event written first wins
        (2.0, "finish", 2, 4, 1, 1),
        (2.0, "start", 3, 6, 0, 0),
        (3.0, "finish", 3, 7, 0, 1),
        (6.0, "finish", 1, 2, 0, 2),
    ]
    assert result.metrics == pytest.approx({"mean_system_time": 6.5 / 3, "mean_wait": 0})


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_milp_gives_the_simulations_times(name, seed):
    study = shipped(name)
    design = {key: each.min + seed - 1 for key, each in study.decisions.items()}
    result = mpr(study, design, check=True, seed=seed, track=False)
    assert result.equal
    assert set(result.differences) == {"minimised", "maximised"}


def random_events(seed):
    """Half the models have delays in tenths, so that many events fall together."""
    rng = np.random.default_rng(seed)
    states, listed = ["a", "b", "c"], []
    for k in range(rng.integers(3, 6)):
        event = {
            "name": f"e{k}",
            "change": {str(s): int(rng.choice([-1, 1, 2])) for s in rng.choice(states, 2)},
        }
        tests = [
            f"{rng.integers(-2, 2)} <= {s} <= {rng.integers(2, 6)}"
            for s in rng.choice(states, rng.integers(3))
        ]
        event["when"] = " and ".join(tests) if k else ""
        if k and rng.random() < 0.3:
            event["after"] = f"e{rng.integers(k)}"
        if not k or rng.random() < 0.6:
            event["delay"] = rng.integers(0, 4, 40) / 10 if seed % 2 else exponential(rng.uniform(0.5, 2))
            event["parallel"] = int(rng.integers(1, 4))
        listed.append(event | ({"count": int(rng.integers(2, 5))} if k == 0 or rng.random() < 0.4 else {}))
    return events(
        listed,
        dict(zip(states, rng.integers(0, 3, 3).tolist(), strict=True)),
        "e0",
        sample={"seed": seed, "jobs": 4},
    )


@pytest.mark.slow
def test_the_milp_equals_random_models():
    checked = 0
    for seed in range(90):
        study = random_events(seed)
        try:
            steps = build_model(study).run(np.empty(0), 0).executed.sum()
        except DeoError:  # many random models deadlock or loop
            continue
        if steps <= 16:
            assert mpr(study, check=True, track=False).equal, seed
            checked += 1
    assert checked >= 25


def test_the_check_fails_when_the_simulation_is_wrong(monkeypatch):
    draw = EventModel._draw

    def skewed(self, replicate):
        draw(self, replicate)
        self._drawn[replicate][0][3] += 1e-3

    monkeypatch.setattr(EventModel, "_draw", skewed)
    result = mpr(shipped("ggm"), check=True, track=False)
    assert (result.equal, result.exit_code) == (False, 1)


@pytest.mark.parametrize("file", ["a b.lp", "a.mps"])
def test_the_written_file_solves_by_itself(file):
    done = deo("mpr", STUDIES / "events/ggm.toml", "--file", file, "--jobs", 4, "--no-track", "--json")
    simulate(shipped("ggm").with_sample(jobs=4), event_log="log.csv", **QUIETLY)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(done.json["file"])
    highs.run()
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert [values[f"time.{k}"] for k in range(1, 13)] == pytest.approx(
        pl.read_csv("log.csv")["time"].to_list()
    )
    assert values["executes.arrive.1"] == pytest.approx(1)


def test_a_program_too_large_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"events would have about [\d,]+ rows"):
        mpr(shipped("assembly"), track=False)


def both_forms(seed):
    """A random line, and the same line as events on the same times."""
    rng = np.random.default_rng(seed)
    stages, jobs = int(rng.integers(1, 5)), 400
    times = rng.exponential(1, (stages + 1, jobs)) * [[1], *rng.uniform(0.5, 2.5, (stages, 1))]
    times = times.round() if seed % 3 == 0 else times
    line, decisions, state = [], {}, {"q0": 0}
    listed = [{"name": "arrive", "delay": times[0], "change": {"q0": 1}}]
    for j in range(stages):
        least, places = int(rng.integers(1, 4)), int(rng.integers(0, 3))
        decisions[f"s{j}"] = {"min": least, "max": least + 2}
        line.append({"service": times[j + 1], "servers": decisions[f"s{j}"], "buffer_after": places})
        state |= {f"idle{j}": f"s{j}", f"done{j}": 0, f"q{j + 1}": 0}
        room = f" and q{j + 1} < idle{j + 1} + {places}" if j + 1 < stages else ""
        listed += [
            {
                "name": f"start{j}",
                "when": f"q{j} >= 1 and idle{j} >= 1",
                "change": {f"q{j}": -1, f"idle{j}": -1},
            },
            {"name": f"finish{j}", "after": f"start{j}", "delay": times[j + 1], "change": {f"done{j}": 1}},
            {
                "name": f"leave{j}",
                "when": f"done{j} >= 1{room}",
                "change": {f"done{j}": -1, f"idle{j}": 1, f"q{j + 1}": 1},
            },
        ]
    last = listed[-1]["name"]
    metrics = {"mean_system_time": {"mean": {last: 1, "arrive": -1}}, "throughput": {"rate": last}}
    sample = {"warmup": 50 * (seed % 2)}
    as_events = {"state": state, "event": listed, "metrics": metrics, "monotone": True}
    return Study(line={"arrivals": times[0], "stage": line}, sample=sample), Study(
        events=as_events, decisions=decisions, sample=sample
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_line_written_as_events_equals_the_line_kernel(seed):
    line, general = map(build_model, both_forms(seed))
    design = np.array([d.low for d in line.decisions], float)
    log, history = pl.DataFrame(general.log(design, 0)), line.history(design, 0)
    for j in range(len(design)):
        for name, expected in ((f"start{j}", history.starts[j]), (f"leave{j}", history.departures[j])):
            assert log.filter(event=name)["time"].to_numpy() == pytest.approx(expected, abs=1e-9)
    assert general.simulate(design[None], 0)[0, :2] == pytest.approx(line.simulate(design[None], 0)[0, :2])
    if seed % 3:  # with ties, either cause of an event is a right one
        slopes = [model.differentiate(design, 0, ["mean_system_time"])[1] for model in (line, general)]
        assert slopes[1] == pytest.approx(slopes[0], rel=0.02, abs=1e-9)


def test_a_lines_program_is_checked_too():
    assert mpr(both_forms(1)[0], check=True, track=False).equal


def test_flows_are_the_slopes_in_the_delays():
    table = shipped("jobshop").with_sample(jobs=30, warmup=4).table()
    delays, design = np.random.default_rng(1).uniform(1, 2, 30), np.array([2.0, 1.0])

    def model(times):
        table["events"]["event"][6]["delay"] = times
        return build_model(Study(**table))

    tally = model(delays).run(design, 0, traced=True)
    own = tally.steps[:, EVENT] == 6
    flows = model(delays).flows(design, tally, "mean_flow_time")[own][np.argsort(tally.steps[own, NUMBER])]
    moved = [model(delays + 1e-7 * unit).simulate(design[None], 0)[0, 0] for unit in np.eye(30)]
    assert flows == pytest.approx(
        (np.array(moved) - model(delays).simulate(design[None], 0)[0, 0]) / 1e-7, abs=1e-5
    )
    assert flows.any()


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        (
            [{"name": "use", "when": "x >= 1", "delay": 2, "change": {"x": -1}, "count": 3}],
            r"a deadlock at time 2\. State: x = 0\. use \(1 of 3 done\) waits for x >= 1",
        ),
        (
            [
                {"name": "go", "delay": 1.5, "change": {"x": 1}, "count": 1},
                {"name": "up", "when": "x == 2", "change": {"x": 1}},
                {"name": "down", "when": "x == 3", "change": {"x": -1}},
                {"name": "end", "when": "x < 0", "count": 1},
            ],
            r"endless loop of up, down, which takes no time, at time 1\.5\. "
            r"State: x = [23]\. end .* waits for x < 0",
        ),
        (
            [{"name": "tick", "delay": 1}, {"name": "end", "when": "x > 1", "count": 1}],
            "no progress but for tick.* end .* waits for x > 1",
        ),
    ],
)
def test_a_model_that_cannot_finish_says_why(listed, message):
    with pytest.raises(DeoError, match=message):
        simulate(events(listed, {"x": 1}, sample={"jobs": 10}), **QUIETLY)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "qeue >= 1"}, r"event\[1\] \(a\): unknown name 'qeue'; did you mean 'queue'"),
        ({"when": "queue >= 1 or queue < 0"}, "joined by `and`"),
        ({"when": "queue = 1"}, "cannot read"),
        ({"when": "queue >= open('x')"}, "a sum of names"),
        ({"when": "queue >= 0.5"}, "whole numbers"),
        ({"change": {"q": 1}}, "no state variable 'q'"),
        ({"after": "b"}, "no event 'b'"),
        ({"name": "a b"}, "letters, digits"),
        ({"delay": -1}, "delay"),
    ],
)
def test_bad_events(event, message):
    with pytest.raises(InputError, match=message):
        events([{"name": "a"} | event], {"queue": 0}, "a")


def small_assembly(**keys):
    table = shipped("assembly").with_sample(jobs=200).table()
    lows = dict(zip(table["decisions"], (3, 3, 2, 2, 1, 1), strict=True))
    decisions = {
        name: each | {"min": lows[name], "max": lows[name] + 2} for name, each in table["decisions"].items()
    }
    return Study(**table | {"decisions": decisions, "events": table["events"] | keys})


def test_the_search_equals_brute_force(pool):
    result, certificate, _ = run_on(pool, small_assembly())
    assert (result.status, result.cost) == ("optimal", brute_force(small_assembly()))
    assert certificate
    assert "rests on the study's `monotone = true`" in result.notes[0]


@pytest.mark.parametrize("method", ["deo", "enumeration"])
def test_without_the_declaration_no_result_rules_out_another_design(method):
    study = small_assembly(monotone=False)
    exact = solve(study, method=method, **QUIETLY)
    assert not json.loads(Path(exact.run_dir, "certificate.json").read_text())["infeasible"]
    assert (exact.status, exact.cost) == ("optimal", brute_force(study))
    assert verify(exact.run_dir, workers=0).valid


@pytest.mark.slow
def test_an_event_study_is_solved_and_verified_from_its_file():
    study = changed(shipped("ggm"), sample={"jobs": 2000})
    done = deo("solve", save(study), "--workers", 0, "--no-track", "--json")
    assert (done.json["status"], done.json["cost"]) == ("optimal", brute_force(study))
    assert "given the declared monotonicity" in verify(done.json["run_dir"], workers=0).reason
