"""How a test on fresh replicates is put into words and tables."""

import math
from pathlib import Path

from cases import QUIETLY, centre, exponential

from deo_dist import simulate, validate, write_report
from deo_dist.cli import display


def staffed(am, pm):
    return simulate(centre(), {"agents.am": am, "agents.pm": pm}, **QUIETLY)


def test_a_validation_opens_with_its_worst_window(capsys):
    """By Erlang's formula, 5 agents answer 73% in time in the morning, and 8 answer 55% in the afternoon."""
    run = staffed(5, 8)
    found = validate(run, replicates=60, **QUIETLY)
    display.validation(found, Path(run.run_dir))
    verdict, *lines = capsys.readouterr().out.splitlines()
    assert "MISSES" in verdict and "agents.wait_level in 12:00-18:00 is " in verdict
    assert [line.split()[2] for line in lines if ">= 0.8" in line] == ["12:00-18:00", "06:00-12:00"]
    assert "The test's table leaves out 2 windows with a good enough value or no jobs." in lines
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
    display.validation(validate(run, out="elsewhere", **QUIETLY), Path(run.run_dir))
    printed = capsys.readouterr().out
    assert "should be at least 90% within 1 minute." in printed and ">= 0.9 within 1 minute " in printed


def test_may_miss_is_explained_when_the_interval_is_within_the_limit():
    jam = {"name": "jam", "uptime": exponential(1e6), "repair": 2000}
    run = simulate(one_desk({"metric": "mean_wait", "max": 50}, failure=[jam]), **QUIETLY)
    said = repr(validate(run, replicates=10, **QUIETLY))
    assert "may miss" in said and "so few replicates may lack a rare bad run" in said


def endless(design, rng):
    return {"wait": math.inf}


def test_an_infinite_mean_has_the_same_verdict_in_the_result_and_the_report():
    study = {
        "simulator": {"function": f"{__name__}:endless"},
        "decisions": {"x": {"max": 2}},
        "constraint": [{"metric": "wait", "max": 2}],
    }
    run = simulate(study, {"x": 1}, **QUIETLY)
    verdict = "MISSES its targets: it deadlocks, overflows"
    assert verdict in repr(validate(run, **QUIETLY)) and verdict in write_report(run, track=False).read_text()
