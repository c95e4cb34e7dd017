"""What holds for every kind of run, since one function executes them all."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from cases import DEO, QUIETLY, norm, save, until

import deo_dist as deo

calls = {"made": 0, "until_interrupt": None}


def desks(design, seed):
    calls["made"] += 1
    if calls["made"] == calls["until_interrupt"]:
        os.kill(os.getpid(), signal.SIGINT)
    noise = np.random.default_rng(seed).gamma(50, 1 / 50, 2)
    return {"wait": noise[0] * 9 / design["a"] + noise[1] * 14 / design["b"]}


def study(function=desks, **sample):
    return deo.Study(
        simulator={"function": function, "monotone": True},
        decisions={name: {"min": 1, "max": 12} for name in "ab"},
        constraint=[{"metric": "wait", "max": 3.1}],
        sample={"replicates": 2} | sample,
    )


def interrupted(work, share, **keys):
    """Return the results of an undisturbed run, and of one that is resumed after `share` of the calls."""
    calls.update(made=0, until_interrupt=None)
    whole = work(**QUIETLY | keys)
    calls.update(made=0, until_interrupt=int(share * calls["made"]))
    with pytest.raises(deo.Interrupted):
        work(out="run", **QUIETLY | keys)
    return whole, deo.resume("run", **QUIETLY)


@pytest.mark.parametrize("share", [0.02, 0.3, 0.7])
@pytest.mark.parametrize("limit", [None, 900])
def test_a_resumed_confidence_run_equals_an_undisturbed_one(share, limit):
    whole, resumed = interrupted(deo.solve, share, study=study(), confidence=0.95, max_replications=limit)
    assert resumed.reused and resumed.simulations + resumed.reused == whole.simulations + whole.reused
    assert (resumed.design, resumed.confirmation["bound"]) == (whole.design, whole.confirmation["bound"])
    assert resumed.confirmation["replicates"] == whole.confirmation["replicates"]


def test_a_benchmarks_confidence_run_continues_from_its_journals():
    experiment = {"study": study(), "validate": 0, "method": [{"name": "deo", "confidence": 0.95}]}
    whole, resumed = interrupted(deo.bench, 0.6, experiment=experiment)
    assert deo.load("run/runs/0001").reused > 0
    for column in ("design", "simulations", "value"):
        assert resumed.by_run[0][column] == whole.by_run[0][column]


def test_a_resumed_frontier_point_gets_only_what_is_left_of_its_limit():
    keys = {"study": study(), "targets": [3.1, 3.0], "method": "enumeration", "max_simulations": 30}
    whole, resumed = interrupted(deo.frontier, 0.7, **keys)
    assert [point["simulations"] for point in resumed.points] == [
        point["simulations"] for point in whole.points
    ] and resumed.reused > 0


def test_a_frontier_keeps_its_workers_and_the_studys_budget():
    found = deo.frontier(study(budget=10), targets=[3.1], method="enumeration", out="run", **QUIETLY)
    assert (found.stopped, found.simulations) == ("replication limit", 5)
    assert json.loads(Path("run/run.json").read_text())["settings"]["workers"] == 0


@pytest.mark.parametrize("kind", ["solve", "frontier", "bench"])
def test_a_stale_certificate_is_deleted(kind):
    keys = {"method": "random", "max_simulations": 2}
    if kind == "bench":
        deo.bench(
            {"study": study(), "max_simulations": 2, "method": [{"name": "random"}]}, out="run", **QUIETLY
        )
    else:
        getattr(deo, kind)(
            study(), out="run", **QUIETLY | keys | ({"targets": [3]} if kind == "frontier" else {})
        )
    stale = Path("run" if kind == "solve" else "run/runs/0001", "certificate.json")
    stale.write_text("{}")
    deo.resume("run", max_simulations=1, **QUIETLY)
    assert not stale.exists()


def only_on_the_sample(failure):
    """A simulator that fails on every seed but the two of the study's sample."""
    seeds = []
    deo.simulate(study(lambda design, seed: seeds.append(seed) or {"wait": 0}), **QUIETLY)

    def function(design, seed):
        if seed not in seeds:
            failure()
        return {"wait": 9 / design["a"] + 14 / design["b"]}

    return study(function)


CHEAPEST = min(a + b for a in range(1, 13) for b in range(1, 13) if 9 / a + 14 / b <= 3.1)


def test_an_error_on_a_fresh_replicate_keeps_the_proof_and_is_reported():
    fragile = only_on_the_sample(lambda: 1 / 0)
    result = deo.solve(fragile, **QUIETLY)
    assert (result.status, result.cost, result.verdict) == ("optimal", CHEAPEST, None)
    assert "ZeroDivisionError" in repr(result) and Path(result, "certificate.json").exists()
    line = deo.frontier(fragile, targets=[3.1], **QUIETLY)
    assert line.points[0]["cost"] == CHEAPEST and "ZeroDivisionError" in str(line.notes)
    sure = deo.solve(fragile, confidence=0.95, **QUIETLY)
    assert sure.status == "unknown" and "ZeroDivisionError" in repr(sure)
    assert deo.load(sure.confirmation["sample_run"]).cost == CHEAPEST


@pytest.mark.parametrize(("workers", "failure"), [(0, lambda: 1 / 0), (1, lambda: os._exit(1))])
def test_a_design_that_cannot_be_validated_keeps_its_result_and_ranks_as_a_miss(ray, workers, failure):
    from deo_dist.experiments.statistics import standing

    found = deo.bench({"study": only_on_the_sample(failure)}, workers=workers, track=False)
    [run] = found.by_run
    assert (run["status"], run["cost"], run["error"]) == ("optimal", CHEAPEST, None)
    assert run["validation_error"] and "could not be validated" in str(found.notes)
    assert standing(run) > standing({"value": 99, "verdict": "meets", "true_value": 99, "sense": "minimize"})


@pytest.mark.slow
def test_ctrl_c_saves_and_prints_while_ray_is_still_starting():
    command = [*DEO, "solve", save(norm(16, jobs=20_000)), "--out", "run", "--no-track", "--json"]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
        try:
            [server] = until(lambda: [each for each in driver.children() if each.name() == "gcs_server"], 300)
            server.suspend()  # Ray cannot finish starting until this process goes on
            driver.send_signal(signal.SIGINT)
            printed = json.loads(driver.stdout.readline())
            assert printed["stopped"] == deo.load("run").stopped == "interrupted"
            server.resume()
            assert driver.wait(120) == 130
        finally:
            if driver.poll() is None:
                driver.kill()


def test_a_simulator_that_exits_on_a_fresh_replicate_is_reported():
    result = deo.solve(only_on_the_sample(lambda: sys.exit(0)), **QUIETLY)
    assert result.cost == CHEAPEST and "failed: SystemExit: 0 (in " in str(result.notes)
