"""Frontiers, and how often a design misses its true target."""

import math

import numpy as np
from benchmarks.measuring import command, norm, say, section

from deo_dist import Study, solve


@section
def frontiers(options):
    """ten points of Norm 7 and Norm 9, beside ten solves"""
    for stages in (7, 9):
        study = norm(stages)
        found = command("frontier", study)
        limits = [{"metric": found["metric"], "max": point["target"]} for point in found["points"]]
        alone = [command("solve", Study(**study.table() | {"constraint": [limit]})) for limit in limits]
        assert [point["cost"] for point in found["points"]] == [result["cost"] for result in alone]
        for way, results in (("frontier", [found]), ("solves", alone)):
            simulations, wall = (sum(result[key] for result in results) for key in ("simulations", "wall"))
            say(stages=stages, way=way, simulations=simulations, wall=wall)


@section
def coverage(options):
    """M/M/4 misses the target by 0.5%: the share of 400 seeds that choose it, or more than 5 servers"""
    waiting = 2**4 / math.factorial(4) * 2
    wait = waiting / (sum(2**k / math.factorial(k) for k in range(4)) + waiting) / 2
    stage = {"service": {"dist": "exponential", "mean": 1}, "servers": {"min": 3, "max": 9}}
    study = Study(
        line={"arrivals": {"dist": "exponential", "mean": 0.5}, "stage": [stage]},
        sample={"jobs": 2000, "warmup": 200},
        constraint=[{"metric": "mean_wait", "max": 0.995 * wait}],
    )
    for confidence in (None, 0.95):
        keys = {"confidence": confidence, "workers": 0, "track": False}
        costs = np.array([solve(study, seed=seed, **keys).cost for seed in range(1000, 1400)])
        say(confidence=confidence, missed=(costs < 5).mean(), overspent=(costs > 5).mean())
