"""One run that deadlocks or overflows decides every verdict on its design."""

import json
import math
from pathlib import Path

import polars as pl
import pytest
from cases import QUIETLY, exponential

from deo_dist import compare, frontier, load, simulate, solve, validate, write_report
from deo_dist.cli import display
from deo_dist.models.network import blueprint

CAUSE = ": it deadlocks or overflows"


def looping(chance, seed, **keys):
    """A job that returns to the desk blocks itself, so a run of 10 jobs deadlocks with about 10 * chance."""
    desk = {"name": "desk", "service": 1, "servers": 1, "queue": 0, "to": {"desk": chance}}
    other = {"name": "other", "service": 1, "servers": {"min": 1, "max": 2}}
    source = {"name": "jobs", "arrivals": exponential(2), "route": ["other", "desk"]}
    network = {"source": [source], "station": [desk, other]}
    return {"network": network, "sample": {"jobs": 10, "seed": seed}} | (
        keys or {"constraint": [{"metric": "mean_wait", "max": 50}]}
    )


def seed_with(run, verdict, replicates):
    return next(
        seed
        for seed in range(60)
        if validate(run, replicates=replicates, seed=seed, out="aside", **QUIETLY).verdict == verdict
    )


def page_of(run):
    return write_report(run, track=False).read_text()


def verdicts_in_workbook(run):
    return pl.read_excel(Path(run, "report.xlsx"), sheet_name="Targets")["verdict"].to_list()


def as_format_2(path):
    """Rewrite a file as format 2 had it, without these kinds of note or a note for a fresh deadlock."""
    stored = json.loads(path.read_text())
    notes = [note for note in stored["notes"] if "deadlocks or overflows" not in note]
    path.write_text(json.dumps(stored | {"format": 2, "notes": notes, "note_kinds": [None] * len(notes)}))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("command", [solve, simulate])
def test_one_fresh_deadlock_outweighs_larger_tests_without_one(command, is_old):
    targets = {"constraint": [{"metric": "throughput", "min": 0.1}]}
    run = command(looping(0.002, seed=1, **targets), **QUIETLY)
    clean = seed_with(run, "too close to call", 15)
    validate(run, replicates=10, seed=seed_with(run, "misses", 10), **QUIETLY)
    if is_old:
        as_format_2(Path(run, "validation.json"))
    assert CAUSE in page_of(run) and "0 to 0" not in page_of(run)
    for _ in range(2):  # the second test finds the deadlock only in the notes of the first
        later = validate(run, replicates=15, seed=clean, **QUIETLY)
        assert later.constraints[0]["mean"] > 0.1 and later.verdict == "misses"
        assert later.table["verdict"].to_list() == ["misses"]
        assert CAUSE in repr(later) and "cannot be ruled out" not in repr(later)
    assert CAUSE in page_of(run) and "cannot be ruled out" not in page_of(run)
    assert verdicts_in_workbook(run) == ["misses"]


def test_a_comparison_counts_a_stored_deadlock_only_in_the_same_system():
    study = looping(0.002, seed=1)
    run = simulate(study, **QUIETLY)
    options = {"replicates": 15, "seed": seed_with(run, "too close to call", 15)} | QUIETLY
    assert compare(study, run, **options).designs[0]["verdict"] == "too close to call"
    validate(run, replicates=10, seed=seed_with(run, "misses", 10), **QUIETLY)
    named = [{"name": "same", "values": run.design}, {"name": "other", "values": {"other.servers": 2}}]
    found = compare(study | {"design": named}, run, **options)
    assert [row["verdict"] == "misses" for row in found.designs] == [True, False, True]
    changed = compare(looping(1e-9, seed=1), run, **options)
    assert changed.designs[0]["verdict"] == "too close to call" and "in its own run" in changed.notes[0]


def test_a_deadlock_on_the_sample_alone_is_a_miss_everywhere(capsys):
    study = looping(0.005, seed=26) | {"scenario": [{"name": "same", "change": {"demand": 1.01}}]}
    run = simulate(study, **QUIETLY)
    display.simulation(run)
    found = validate(run, replicates=2, **QUIETLY)
    assert math.isfinite(found.constraints[0]["mean"]) and found.verdict == "misses"
    display.validation(found)
    printed = capsys.readouterr().out
    assert printed.count(CAUSE) == 2 and not any(s in printed for s in ("may miss", "--replicates", " is -"))
    compared = compare(study, run, replicates=2, **QUIETLY)
    (design,) = compared.designs
    assert design["verdict"] == "misses" and design["by_scenario"] == {"base": "misses", "same": "misses"}
    assert design["most_demand"] is None
    assert {row["verdict"] for row in compared.rows} == {"misses", None}


def test_an_old_deadlock_on_the_sample_outweighs_an_old_validation_without_one():
    run = simulate(looping(0.005, seed=26), **QUIETLY)
    validate(run, replicates=2, **QUIETLY)
    for path in (Path(run, "result.json"), Path(run, "validation.json")):
        as_format_2(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"verdict": "too close to call"}))
    assert CAUSE in page_of(run) and "may miss" not in page_of(run) and CAUSE in repr(load(run))


def test_a_deadlock_in_a_later_replicate_of_the_sample_is_named():
    study = looping(0.002, seed=1)
    assert simulate(study, **QUIETLY).feasible
    run = simulate(study | {"sample": study["sample"] | {"replicates": 500}}, **QUIETLY)
    assert CAUSE in repr(run)


def test_a_deadlock_without_targets_shows_no_infinite_metrics(capsys):
    run = simulate(looping(0.005, seed=1, objective={"maximize": "throughput"}), **QUIETLY)
    display.validation(validate(run, replicates=100, **QUIETLY))
    printed = capsys.readouterr().out
    assert printed.startswith("The design FAILS: it deadlocks") and "inf " not in printed


def test_a_deadlock_in_one_scenario_leaves_the_intervals_of_the_others():
    desk = {"name": "desk", "service": exponential(1), "servers": 1, "to": {"desk": 0.05}}
    study = {
        "network": {"source": [{"route": "desk", "arrivals": exponential(2)}], "station": [desk]},
        "sample": {"jobs": 200},
        "constraint": [{"metric": "mean_wait", "max": 1.1}],
        "design": [{"name": "today", "values": {}}],
    }
    tight = {"scenario": [{"name": "tight", "change": {"network.station.1.queue": 0}}]}
    alone, both = (compare(each, replicates=30, **QUIETLY) for each in (study, study | tight))
    wait, base, stuck = (row for row in alone.rows + both.rows if row["metric"] == "mean_wait")
    assert base["low"] < base["high"] and (base["low"], base["high"]) == pytest.approx(
        (wait["low"], wait["high"]), rel=0.01
    )
    assert base["verdict"] == wait["verdict"] and stuck["verdict"] == "misses" and stuck["mean"] is None


def test_a_frontier_gives_a_deadlocking_design_one_verdict():
    found = frontier(looping(0.002, seed=1), targets=[1, 5, 50], **QUIETLY)
    assert len({str(point["design"]) for point in found.points}) == 1
    validate(Path(found, "runs", "0001"), replicates=300, **QUIETLY)
    assert "may miss" not in page_of(found) and "deadlocks or overflows" in page_of(found)


def test_an_overflow_on_the_sample_alone_is_a_miss(monkeypatch):
    """One long repair fills the queue beyond the most jobs that a run can hold."""
    monkeypatch.setattr(blueprint, "_MOST_JOBS", 600)
    jam = {"name": "jam", "uptime": exponential(30_000), "repair": 3000}
    desk = {"name": "desk", "service": exponential(1), "servers": 1, "failure": [jam]}
    study = {
        "network": {"source": [{"route": "desk", "arrivals": exponential(2)}], "station": [desk]},
        "sample": {"jobs": 2000, "seed": 15},
        "constraint": [{"metric": "mean_wait", "max": 50}],
        "objective": {"maximize": "throughput"},
    }
    run = simulate(study, **QUIETLY)
    found = validate(run, replicates=3, **QUIETLY)
    assert found.constraints[0]["mean"] < 50 and found.verdict == "misses"
    assert compare(study, run, replicates=3, **QUIETLY).designs[0]["most_demand"] is None


def test_a_solve_keeps_the_verdict_of_a_scenario_that_does_not_deadlock():
    study = looping(0.02, seed=1)
    study["network"]["station"][0].pop("queue")
    study["scenario"] = [{"name": "tight", "change": {"network.station.1.queue": 0}}]
    run = solve(study, **QUIETLY)
    assert CAUSE in page_of(run)
    base, tight = verdicts_in_workbook(run)
    assert base != "misses" and tight == "misses"


def test_a_design_that_deadlocks_on_the_sample_is_not_confirmed():
    """A full queue at the desk can block it for good. That is rare, but it happens in this sample."""
    desk = {"name": "desk", "service": exponential(1), "servers": 1, "queue": 11, "to": {"desk": 0.3}}
    other = {"name": "other", "service": exponential(0.5), "servers": {"min": 1, "max": 2}}
    source = {"name": "jobs", "arrivals": exponential(4), "route": ["other", "desk"]}
    study = looping(0, seed=36) | {"network": {"source": [source], "station": [desk, other]}}
    study["sample"] |= {"jobs": 50, "replicates": 400}
    assert all(CAUSE in repr(simulate(study, {"other.servers": k}, **QUIETLY)) for k in (1, 2))
    found = solve(study, confidence=0.95, **QUIETLY)
    assert found.design is None and not found.confirmation["confirmed"]
