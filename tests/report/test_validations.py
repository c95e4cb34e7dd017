"""How a test on fresh replicates is put into words and tables."""

from cases import QUIETLY, centre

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
    assert "MISSES" in verdict and "agents.wait_level in 12:00-18:00 is " in verdict
    assert [line.split()[2] for line in lines if ">= 0.8" in line] == ["12:00-18:00", "06:00-12:00"]
    assert "The table of limits leaves out 2 windows in which no miss was found." in lines
    assert [line.split()[0] for line in lines if "mean_wait " in line] == ["mean_wait"]
    assert verdict in repr(found) and verdict in write_report(run, track=False).read_text()


def test_a_closed_window_is_not_shown_as_the_best_one(capsys):
    display.simulation(staffed(5, 8))
    lines = capsys.readouterr().out.splitlines()
    row = lines[next(k for k, line in enumerate(lines) if "highest in" in line) + 2].split()
    assert (row[2], row[4]) == ("12:00-18:00", "06:00-12:00")
