"""A solve in a forked child ends, with the right answer or a clear error."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork by default")

PRELUDE = """
import json, multiprocessing
import deo_dist as deo

def solve(service=5, **keys):
    # A job arrives every 2 minutes and takes 5, so nobody waits with 3 servers or more.
    line = {"arrivals": 2, "stage": [{"service": service, "servers": {"min": 1, "max": 6}}]}
    study = deo.Study(line=line, constraint=[{"metric": "mean_system_time", "max": 5.01}])
    try:
        result = deo.solve(study, **{"track": False} | keys)
    except deo.DeoError as error:
        return str(error)
    return [result.cost, result.mlflow_run_id] if keys.get("track") else result.cost

def forked(function, **keys):
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=lambda: theirs.send(function(**keys)))
    child.start()
    try:
        return ours.recv() if ours.poll(120) else "no answer"
    finally:
        child.kill()

def show(*answers):
    print(json.dumps(answers))
"""


def answers(code):
    return json.loads(subprocess.check_output([sys.executable, "-c", PRELUDE + code], timeout=600))


def test_highs_solves_in_the_child_and_again_in_the_parent():
    code = """
from deo_dist.numerics.milp import Program

def knapsack():
    program = Program(threads=2, presolve="off")
    program.row(program.columns(4, 0, 1, [-8, -11, -6, -4], whole=True), [5, 7, 4, 3], high=14)
    return program.solve().bound

show(knapsack(), forked(knapsack), knapsack())
"""
    assert answers(code) == pytest.approx([-21] * 3)  # the last three items


@pytest.mark.slow
def test_a_child_tracks_its_own_run():
    found = answers("show(solve(track=True), forked(solve, track=True), solve(track=True))")
    costs, runs = zip(*found, strict=True)
    assert costs == (3, 3, 3) and len(set(runs) - {None}) == 3


@pytest.mark.slow
def test_a_child_reads_data_unless_the_parent_has():
    Path("times.csv").write_text("t\n" + "5\n" * 500)
    code = """
data = {"file": "times.csv", "column": "t"}
show(forked(solve, service=data), solve(data), forked(solve, service=data))
"""
    *costs, refusal = answers(code)
    assert costs == [3, 3] and "polars" in refusal and "spawn" in refusal


@pytest.mark.slow
def test_a_child_does_without_the_ray_of_its_parent():
    code = """
with deo.ray_session():
    inside = forked(solve), forked(solve, workers=1)
show(*inside, forked(solve), forked(solve, workers=1))
"""
    found = answers(code)
    assert found[::2] == [3, 3] and all("Ray" in refusal and "spawn" in refusal for refusal in found[1::2])
