"""How a test on fresh replicates is put into words and tables."""

import math

from cases import QUIETLY, centre, exponential

from deo_dist import simulate, validate, write_report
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


def test_a_sample_that_meets_does_not_hide_an_undecided_validation():
    """The true mean wait of this M/M/1 queue is 1, so no test can decide."""
    for seed in range(20):
        sample = {"jobs": 1000, "replicates": 60, "seed": seed}
        run = simulate(one_desk({"metric": "mean_wait", "max": 1}) | {"sample": sample}, **QUIETLY)
        if run.feasible and validate(run, **QUIETLY).verdict == "too close to call":
            break
    assert run.feasible and "The design may miss" in repr(run)
