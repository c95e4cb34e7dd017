"""Frontiers, and how often a design misses its true target."""

import math

import numpy as np
from benchmarks.measuring import norm, say, section

from deo_dist import Study, frontier, ray_session, solve


@section
def frontiers(options):
    """ten points of Norm 9, beside ten solves"""
    study = norm(9)
    with ray_session("local"):
        solve(norm(3), track=False)
        found = frontier(study, track=False)
        alone = [
            solve(
                Study(**study.table() | {"constraint": [{"metric": found.metric, "max": target}]}),
                track=False,
            )
            for target in found.table["target"]
        ]
    assert found.table["cost"].to_list() == [result.cost for result in alone]
    say(costs=found.table["cost"].to_list())
    say(way="frontier", simulations=found.simulations, search=found.seconds["search"])
    say(
        way="solves",
        simulations=sum(r.simulations for r in alone),
        search=sum(r.seconds["search"] for r in alone),
    )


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
