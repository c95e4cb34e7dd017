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


def lognormal(design, seed):
    return {"loss": np.random.default_rng(seed).lognormal(-(1.5**2) / 2, 1.5) / design["n"]}


def stranded_job():
    """Two jobs come 10 minutes before closing. One server leaves the second for 970 with chance e^-5."""
    shift = {"name": "day", "start": 0, "length": 480, "servers": {"min": 1, "max": 2}}
    network = {
        "cycle": 1440,
        "source": [{"arrivals": 470, "batch": 2, "route": "desk"}],
        "station": [{"name": "desk", "service": {"dist": "exponential", "mean": 2}, "shift": [shift]}],
    }
    return Study(network=network, sample={"horizon": 480}, constraint=[{"metric": "mean_wait", "max": 3}])


def rare_deadlock():
    """Two jobs cross between stations without queues. One server at `a` deadlocks with chance e^-4.7."""
    stations = [
        {"name": "a", "service": 0.1, "queue": 0, "servers": {"min": 1, "max": 2}},
        {"name": "b", "service": {"dist": "exponential", "mean": 1}, "queue": 0},
    ]
    sources = [
        {"name": "early", "arrivals": 11, "route": ["b", "a"]},
        {"name": "late", "arrivals": 15.6, "route": ["a", "b"]},
    ]
    limit = {"metric": "mean_system_time", "max": 5}
    return Study(network={"source": sources, "station": stations}, sample={"horizon": 20}, constraint=[limit])


def skewed_cases():
    """In each, the smallest design truly misses its limit, though few runs show it. The next meets it."""

    def desk(wait, **stage):
        line = {"arrivals": {"dist": "exponential", "mean": 2}, "stage": [stage | {"servers": {"max": 3}}]}
        limit = {"metric": "mean_wait", "max": 0.98 * wait}
        return Study(line=line, sample={"jobs": 1000, "warmup": 100}, constraint=[limit])

    # Pollaczek and Khinchine: the wait is rate x E[S^2] / (2 (1 - load)).
    failure = {"uptime": {"dist": "exponential", "mean": 5000}, "repair": 20}
    stretch = 1 + 20 / 5000
    second = 2 * stretch**2 + 20**2 / 5000
    return {
        "rare failure": desk(
            0.5 * second / (2 - stretch), service={"dist": "exponential", "mean": 1}, failure=[failure]
        ),
        "heavy tail": desk(0.5 * 0.25 * 10 / 1.5, service={"dist": "lognormal", "mean": 0.5, "sd": 1.5}),
        "stranded job": stranded_job(),
        "rare deadlock": rare_deadlock(),
        "own simulator": Study(
            simulator={"function": lognormal, "monotone": True},
            decisions={"n": {"min": 1, "max": 3}},
            constraint=[{"metric": "loss", "max": 0.98}],
        ),
    }


@section
def skewed(options):
    """the share of 100 seeds on which --confidence 0.95 confirms a design that misses, or declines"""
    cases = skewed_cases()
    for name in options.problems or cases:
        study = cases[name]
        keys = {"workers": 0, "track": False}
        plain = np.array([solve(study, seed=seed, **keys).cost or 0 for seed in range(100)])
        costs = np.array([solve(study, seed=seed, confidence=0.95, **keys).cost or 0 for seed in range(100)])
        shares = {"wrong": costs == 1, "right": costs == 2, "overspent": costs > 2, "declined": costs == 0}
        say(case=name, plain_wrong=(plain == 1).mean(), **{key: each.mean() for key, each in shares.items()})
