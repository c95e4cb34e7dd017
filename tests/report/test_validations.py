"""How a test on fresh replicates is put into words and tables."""

import math

import pytest
from cases import QUIETLY, centre, exponential

from deo_dist import compare, simulate, solve, validate, write_report
from deo_dist.cli import display


def staffed(am, pm):
    return simulate(centre(), {"agents.am": am, "agents.pm": pm}, **QUIETLY)


def test_a_validation_opens_with_its_worst_window(capsys):
    """By Erlang's formula, 5 agents answer 73% in time in the morning, and 8 answer 55% in the afternoon."""
    run = staffed(5, 8)
    found = validate(run, replicates=60, **QUIETLY)
    display.validation(found)
    verdict, *lines = capsys.readouterr().out.splitlines()
    assert lines[0] == f"The design costs {run.cost:g} and has agents.am = 5, agents.pm = 8."
    assert "MISSES" in verdict and "agents.wait_level in 12:00-18:00 is " in verdict
    assert [line.split()[2] for line in lines if ">= 0.8" in line] == ["12:00-18:00", "06:00-12:00"]
    assert "The test's table leaves out 2 windows in which the limit is met or no jobs arrive." in lines
    assert [line.split()[0] for line in lines if "mean_wait " in line] == ["mean_wait"]
    assert verdict in repr(found) and verdict in write_report(run, track=False).read_text()


def test_no_closed_window_is_shown_in_any_scenario(capsys):
    study = centre() | {"scenario": [{"name": "busy", "change": {"demand": 1.1}}]}
    display.simulation(simulate(study, {"agents.am": 5, "agents.pm": 8}, **QUIETLY))
    lines = capsys.readouterr().out.splitlines()
    first = next(k for k, line in enumerate(lines) if "worst window" in line) + 2
    assert [line.split()[-2] for line in lines[first : first + 2]] == ["12:00-18:00"] * 2


def one_desk(limit, **keys):
    stage = {"name": "desk", "service": exponential(1), "servers": 1} | keys
    line = {"arrivals": exponential(2), "stage": [stage]}
    return {"time_unit": "minutes", "line": line, "sample": {"jobs": 1000}, "constraint": [limit]}


def test_a_validation_in_another_folder_keeps_the_time_of_a_percentile(capsys):
    """In this M/M/1 queue, 1 - exp(-0.5) / 2 = 70% of the jobs wait for at most a minute."""
    run = simulate(one_desk({"metric": "wait_percentile", "percent": 90, "max": 1}), **QUIETLY)
    display.validation(found := validate(run, out="elsewhere", **QUIETLY))
    assert "should be at least 90% within 1 minute." in repr(found)
    printed = capsys.readouterr().out
    assert "should be at least 90% within 1 minute." in printed and ">= 0.9 within 1 minute " in printed


def test_may_miss_is_explained_when_the_interval_is_within_the_limit():
    jam = {"name": "jam", "uptime": exponential(1e6), "repair": 2000}
    run = simulate(one_desk({"metric": "mean_wait", "max": 50}, failure=[jam]), **QUIETLY)
    said = repr(validate(run, replicates=10, **QUIETLY))
    assert "may miss" in said and "too few replicates to rule out a rare bad run" in said


def endless(design, rng):
    return {"wait": math.inf}


def test_an_infinite_mean_has_the_same_verdict_in_the_result_and_the_report():
    study = {
        "simulator": {"function": f"{__name__}:endless"},
        "decisions": {"x": {"max": 2}},
        "constraint": [{"metric": "wait", "max": 2}],
    }
    run = simulate(study, {"x": 1}, **QUIETLY)
    verdict = "MISSES its targets: wait is infinite in at least one replicate"
    assert verdict in repr(validate(run, **QUIETLY)) and verdict in write_report(run, track=False).read_text()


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


@pytest.mark.parametrize("command", [solve, simulate])
def test_one_fresh_deadlock_outweighs_larger_tests_without_one(command):
    run = command(looping(0.002, seed=1), **QUIETLY)
    validate(run, replicates=10, seed=seed_with(run, "misses", 10), **QUIETLY)
    later = validate(run, replicates=15, seed=seed_with(run, "too close to call", 15), **QUIETLY)
    assert "It showed that the design misses" in later.notes[-1]
    page = write_report(run, track=False).read_text()
    assert ": it deadlocks or overflows" in page and "cannot be ruled out" not in page


def test_a_deadlock_on_the_sample_alone_is_a_miss_everywhere(capsys):
    study = looping(0.005, seed=26)
    run = simulate(study, **QUIETLY)
    found = validate(run, replicates=2, **QUIETLY)
    assert math.isfinite(found.constraints[0]["mean"]) and found.verdict == "misses"
    display.validation(found)
    printed = capsys.readouterr().out
    assert "it deadlocks" in printed and "may miss" not in printed and "--replicates" not in printed
    (design,) = compare(study, run, replicates=2, **QUIETLY).designs
    assert design["verdict"] == "misses" and design["by_scenario"] == {"base": "misses"}
    assert design["most_demand"] is None


def test_a_deadlock_without_targets_shows_no_infinite_metrics(capsys):
    run = simulate(looping(0.005, seed=1, objective={"maximize": "throughput"}), **QUIETLY)
    display.validation(validate(run, replicates=100, **QUIETLY))
    printed = capsys.readouterr().out
    assert printed.startswith("The design FAILS: it deadlocks") and "inf " not in printed


def test_a_limit_on_the_whole_run_does_not_hide_one_on_its_windows(capsys):
    level = {"metric": "agents.wait_level", "within": "20s"}
    study = centre() | {"constraint": [level | {"min": 0.7, "each": 360}, level | {"min": 0.88}]}
    run = simulate(study, {"agents.am": 7, "agents.pm": 10}, **QUIETLY)
    display.validation(validate(run, replicates=100, **QUIETLY))
    printed = capsys.readouterr().out
    assert "in 12:00-18:00 >= 0.7" in printed and "agents.wait_level >= 0.88" in printed


def test_a_small_undecided_validation_does_not_overrule_a_large_sample():
    """The true mean wait of this M/M/1 queue is 1."""
    study = one_desk({"metric": "mean_wait", "max": 0.5}) | {"sample": {"jobs": 1000, "replicates": 200}}
    run = simulate(study, **QUIETLY)
    assert validate(run, replicates=2, **QUIETLY).verdict == "too close to call"
    assert "MISSES" in repr(run) and "should be at most 0.5" in write_report(run, track=False).read_text()


def test_the_worst_window_for_an_upper_limit_is_the_highest(capsys):
    limit = {"metric": "agents.wait_level", "within": "20s", "max": 0.95, "each": 360}
    display.simulation(
        simulate(centre() | {"constraint": [limit]}, {"agents.am": 7, "agents.pm": 8}, **QUIETLY)
    )
    lines = capsys.readouterr().out.splitlines()
    assert (
        float(lines[next(k for k, line in enumerate(lines) if "worst window" in line) + 2].split()[-1]) > 0.95
    )
