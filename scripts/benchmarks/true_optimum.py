"""The bound on the true optimum: how often it is wrong, and how fast it closes."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from benchmarks.exact_families import FAMILIES, exponential
from benchmarks.measuring import STUDIES, command, history, say, section
from benchmarks.rare_families import RARE_FAMILIES

from deo_dist import Study, load_study, ray_session, solve


@section
def claims(options):
    """of 200 seeds at 95%, on families with exact answers: those with a wrong claim, a design and a bound"""
    _count_claims(FAMILIES, options, 200)


@section
def rare_claims(options):
    """the same on 100 seeds, for families with prices, weekdays, rare outcomes or an empty start"""
    _count_claims(RARE_FAMILIES, options, 100)


def _count_claims(families, options, seeds):
    for name in options.problems or families:
        family, began = families[name](), time.perf_counter()
        keys = {"confidence": 0.95, "tolerance": family.tolerance, "workers": 0, "track": False}
        results = [solve(family.study, seed=seed, **keys) for seed in range(options.count or seeds)]
        gaps = [gap for result in results if (gap := result.confirmation["gap"]) is not None]
        say(
            family=name,
            wrong=sum(map(family.wrong, results)),
            confirmed=sum(result.design is not None for result in results),
            optimal=sum(family.is_best(result) for result in results),
            bounded=sum(result.confirmation["bound"] is not None for result in results),
            median_gap=float(np.median(gaps or np.nan) / abs(family.best)),
            replications=int(np.median([result.replications for result in results])),
            seconds=time.perf_counter() - began,
        )


def _say_claim(name, result):
    claim = result["confirmation"]
    say(
        study=name,
        value=result["value"],
        bound=claim["bound"],
        gap=claim["gap"],
        too_close=[each["cost"] for each in claim["too_close"]],
        simulations=result["simulations"],
        replications=result["replications"],
        search=result["seconds"]["search"],
        wall=result["wall"],
    )


@section
def true_gaps(options):
    """the gap at 95% within a time limit, from the command line"""
    cases = {  # the tolerance, and the seconds
        "quickstart": (0, 15),
        "networks/call-centre-shifts": (3.98, 120),
        "servers/norm-9": (1, 300),
        "buffers/line-c": (2, 300),
    }
    for name in options.problems or cases:
        tolerance, seconds = cases[name]
        flags = "--confidence", 0.95, "--tolerance", tolerance, "--time-limit", seconds
        _say_claim(name, command("solve", STUDIES / f"{name}.toml", *flags))


def published_flow_line(total):
    """Rates and capacities each come to `total`. A replication observes 50 parts after 2,000."""
    sys.path.insert(0, str(STUDIES / "field"))
    from flow_line import departures

    def line(design, seed):
        work = np.random.default_rng(seed).standard_exponential((2050, 3))
        rates = np.array([design["rate_1"], design["rate_2"], design["rate_3"]])
        out = departures(work / rates, design["capacity_2"], design["capacity_3"])[:, 2]
        return {"throughput": 50 / (out[-1] - out[2000])}

    table = load_study(STUDIES / "field/flow-line.toml").table()
    sums = [each | {"min": total, "max": total} for each in table["constraint"]]
    decisions = {name: {"min": 1, "max": total - 1, "cost": 0} for name in table["decisions"]}
    return Study(**table | {"simulator": {"function": line}, "decisions": decisions, "constraint": sums})


@section
def black_box(options):
    """the flow line with no structure, at 95% and a tolerance of 0.1; --problems gives the totals"""
    with ray_session("local"):
        for total in map(int, options.problems or (20, 50, 128)):
            for seed in options.seeds:
                began, study = time.perf_counter(), published_flow_line(total)
                result = solve(study, seed=seed, confidence=0.95, tolerance=0.1, time_limit=1200, track=False)
                _say_claim(total, result.to_dict() | {"wall": time.perf_counter() - began})
                say(designs=(total - 1) ** 2 * (total - 2) // 2, design=list(result.design.values()))


@section
def beds(options):
    """hospital beds with priorities, monotone in the mean: the designs until the first bound"""
    gaps = {"ed": 0.6283333333, "sdec": 2.146666667, "other": 6.261666667}
    sources = [
        {"name": name, "arrivals": exponential(gap), "route": "beds", "priority": int(name == "ed")}
        for name, gap in gaps.items()
    ]
    stay = {"dist": "lognormal", "mean": 225, "sd": 404.95}
    station = {"name": "beds", "service": stay, "servers": {"min": 434, "max": 650}}
    study = Study(
        network={"source": sources, "station": [station], "monotone": "mean"},
        sample={"horizon": 31_200, "warmup_time": 7200, "replicates": 10},
        constraint=[{"metric": "ed.wait_level", "within": 4, "min": 0.95}],
    )
    result = command("solve", study, "--confidence", 0.95, "--time-limit", 40)
    say(**next(row for row in history(result) if row["lower_bound"]))
    _say_claim("beds", result)


def _sleeping_study(seconds):
    log = Path(f"calls-{seconds}").absolute()

    def sleeping(design, seed):
        with log.open("a") as calls:
            print(os.getpid(), time.time(), file=calls)
        time.sleep(seconds)
        luck = np.random.default_rng(seed).uniform(0.8, 1.2, len(design))
        return {"delay": sum((1 + j / 7) * luck[j] * 0.5**x for j, x in enumerate(design.values()))}

    return Study(
        simulator={"function": sleeping, "monotone": True},
        decisions={f"x{j}": {"min": 1, "max": 9} for j in range(6)},
        sample={"replicates": 16},
        constraint=[{"metric": "delay", "max": 0.8}],
    )


@section
def confident_sleepers(options):
    """64 actors on a simulator that sleeps 1 s a replicate: the share of their time in the model"""
    with ray_session("local", cpus=64):
        solve(_sleeping_study(0.01), workers=64, track=False, max_simulations=20)
        result = solve(_sleeping_study(1), confidence=0.95, workers=64, track=False, time_limit=240)
    seconds = result.seconds["search"]
    say(cost=result.cost, bound=result.confirmation["bound"], replications=result.replications)
    say(search=seconds, asleep=result.replications / 64 / seconds)
    # On two cores, starting 64 actors takes a good part of the run. This counts each from its first call.
    actors, moments = np.loadtxt("calls-1").T
    present = sum(moments.max() + 1 - moments[actors == each].min() for each in set(actors))
    say(actors=len(set(actors)), asleep_once_started=len(moments) / present)
