import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import QUIETLY, changed, deo, edit, exponential, flaw, norm, random_servers

from deo_dist import Study, solve, verify
from deo_dist.numerics.arrays import packed, unpacked
from deo_dist.problem import Problem
from deo_dist.proof.coverage import uncovered


@pytest.mark.parametrize("seed", range(12))
def test_a_proof_holds(seed):
    solve(random_servers(seed), out="run", **QUIETLY)
    assert verify("run", workers=0).valid


def test_a_proof_of_infeasibility_holds():
    solve(changed(norm(3), constraint=[{"metric": "mean_system_time", "max": 1}]), out="run", **QUIETLY)
    assert verify("run", workers=0).reason == "1 simulated design rules out every design"


@pytest.mark.slow
def test_the_command_checks_on_actors_and_misses_a_cut():
    solve(norm(7), out="run", **QUIETLY)
    assert deo("verify", "run", "--json").json["valid"]
    edit("certificate.json", lambda c: c.update(infeasible=c["infeasible"][::2]))
    assert "a cut is missing" in deo("verify", "run", "--workers", 0, code=1).stderr


def test_a_feasible_design_is_no_cut():
    solve(norm(5), out="run", **QUIETLY)
    edit("certificate.json", lambda c: c.update(infeasible=[[15] * 5]))
    assert "listed as infeasible, but it is not" in flaw()


@pytest.mark.parametrize("row", [0, 1])
def test_a_feasible_corner_is_found_among_screened_ones(row, monkeypatch):
    """Row 0 is simulated exactly in any case, and row 1 only if its screening does not rule it out."""

    def alter(certificate):
        corners = unpacked(certificate["searched"][0]["corners"])
        corners[row] = np.subtract(problem.top, problem.bottom)
        certificate["searched"][0]["corners"] = packed(corners)

    monkeypatch.setattr("deo_dist.methods.deo.corner_cuts._MOST_LISTED", 0)
    problem = Problem(norm(8, jobs=500))
    solve(problem.study, out="run", options={"hand_over": 0}, **QUIETLY)
    assert verify("run", workers=0).valid
    edit("certificate.json", alter)
    assert "listed as infeasible, but it is not" in flaw()


@pytest.mark.parametrize(("step", "message"), [(-1, "not feasible"), (1, "altered")])
def test_an_altered_design(step, message):
    def alter(content):
        content["design"]["s5.servers"] += step
        content["cost"] += step

    solve(norm(5), out="run", **QUIETLY)
    edit("result.json", alter)
    assert "not the one in certificate.json" in flaw()
    edit("certificate.json", alter)
    assert message in flaw()


def test_changed_data_and_a_changed_study():
    Path("times.csv").write_text("t\n" + "2\n3\n" * 50)
    stage = {"service": {"file": "times.csv"}, "servers": {"max": 5}}
    limit = {"metric": "mean_system_time", "max": 4}
    solve(
        Study(line={"arrivals": exponential(1), "stage": [stage]}, constraint=[limit]), out="run", **QUIETLY
    )
    assert verify("run", workers=0).valid
    Path("times.csv").write_text("t\n" + "3\n2\n" * 50)
    assert "times.csv has changed" in flaw()
    Path("times.csv").write_text("t\n" + "2\n3\n" * 50)
    Path("run/study.toml").write_text(Path("run/study.toml").read_text().replace("max = 4.0", "max = 5.0"))
    assert "study.toml has changed" in flaw()


def test_a_run_without_a_proof():
    solve(norm(5), out="run", method="random", max_simulations=3, **QUIETLY)
    assert "status is feasible" in flaw()


@pytest.mark.parametrize("seed", range(40))
def test_coverage_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    top, costs, money = np.full(3, 4, np.int16), rng.uniform(0.5, 2, 3), rng.uniform(2, 8)
    highs = rng.integers(0, 5, (25, 3)).astype(np.int16)
    lows = (rng.integers(0, 5, highs.shape) * (rng.random(highs.shape) < 0.2 * (seed % 2))).astype(np.int16)
    lows = np.minimum(lows, highs)
    weights, most = rng.integers(-2, 3, (seed % 3, 3)) * 1.0, rng.integers(-2, 4, seed % 3) + 0.5
    gaps = [
        design
        for design in itertools.product(range(5), repeat=3)
        if costs @ design <= money
        and (weights @ design <= most).all()
        and not ((lows <= design) & (design <= highs)).all(axis=1).any()
    ]
    found = tuple(uncovered(lows, highs, 0 * top, top, costs, money, weights, most))
    assert found in gaps if gaps else found == ()


def test_the_checker_loads_no_search_code():
    solve(norm(4), out="run", **QUIETLY)
    code = "import sys, deo_dist; assert deo_dist.verify('run', workers=0).valid; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "deo_dist.models" in loaded and "deo_dist.methods" not in loaded


def peaked(design, seed):
    return {"loss": abs(design["n"] - 2)}


def test_a_corner_speaks_only_for_itself_where_nothing_is_monotone():
    """n = 1 and n = 3 miss, and n = 2 between them does not."""
    limit = {"metric": "loss", "max": 0.5}
    study = Study(simulator={"function": peaked}, decisions={"n": {"min": 1, "max": 3}}, constraint=[limit])
    solve(study, out="run", **QUIETLY)
    edit("certificate.json", lambda certificate: certificate.update(boxes=[[[1], [3]]], infeasible=[]))
    assert "listed as infeasible" in flaw()
