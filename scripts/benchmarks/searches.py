"""The search without a proof, beside its rivals."""

import json
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from benchmarks.measuring import command, say, section
from benchmarks.random_studies import DAY, exponential, random_studies

from deo_dist import Study, ray_session, solve

RIVALS = ("greedy", "nomad", "optuna", "aha-ps1", "erlang-c")
SIMULATIONS = {"line": 300, "rota": 200}


def _run(table, method, release):
    """Return a run's objective, if its design is feasible, and its search time."""
    study, most = Study(**table), SIMULATIONS[table["name"].partition("-")[0]]
    if method == "release":
        flags = "--max-simulations", most, "--workers", 0, "--no-track"
        result = command("solve", study, *flags, release=release)
    else:
        result = solve(study, method=method, max_simulations=most, workers=0, track=False).to_dict()
    return {"value": result["value"] if result["feasible"] else None, "seconds": result["seconds"]["search"]}


@section
def searches(options):
    """random lines and rotas: how often each method is within 1% of the best design that any method found"""
    path = options.results or Path("results.jsonl")
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    runs = {(row["study"], row["method"]): row for row in rows}
    methods = options.methods or ["deo", *RIVALS, *["release"] * bool(options.release)]
    for half in options.problems or ["held-out"]:
        for table in random_studies(half):
            for method in methods:
                if (table["name"], method) not in runs and (method != "erlang-c" or "network" in table):
                    row = {"study": table["name"], "method": method} | _run(table, method, options.release)
                    runs[table["name"], method] = row
                    with path.open("a") as file:
                        print(json.dumps(row), file=file)
        _summarise([table["name"] for table in random_studies(half)], runs)


def _summarise(studies, runs):
    gaps, seconds = defaultdict(list), defaultdict(list)
    for study in studies:
        kind = study.partition("-")[0]
        own = {method: row for (name, method), row in runs.items() if name == study}
        values = [row["value"] for row in own.values() if row["value"] is not None]
        best = (max if kind == "line" else min)(values, default=None)
        for method, row in own.items():
            gaps[kind, method].append(np.inf if row["value"] is None else abs(row["value"] / best - 1))
            seconds[kind, method].append(row["seconds"])
    for (kind, method), own in gaps.items():
        close, median = int((np.array(own) <= 0.01).sum()), float(np.median(own))
        say(kind=kind, method=method, within_1_percent=close, of=len(own), median_gap=median)
        say(no_feasible_design=int(np.isinf(own).sum()), seconds=float(np.median(seconds[kind, method])))


def _second_machine():
    """Six machines, of which the fourth fails. The money buys a second one, or else speed and places."""
    machine = {
        "service": exponential(1),
        "servers": {"min": 1, "max": 2, "cost": 120, "owned": 1},
        "speed": {"min": 1, "max": 1.3, "step": 0.1, "cost": 200, "owned": 1},
    }
    places = {"buffer_after": {"min": 10, "max": 30, "cost": 2, "owned": 10}}
    stages = [machine | {"name": f"m{k}"} | (places if k < 6 else {}) for k in range(1, 7)]
    stages[3]["failure"] = [{"uptime": exponential(4.5), "repair": exponential(2.5)}]
    return Study(
        line={"stage": stages}, sample={"jobs": 5000}, objective={"maximize": "throughput", "budget": 200}
    )


def _centre(days, cycles, source, service, kinds, most, each):
    """`kinds` has the hours, the cost of an hour and the starts of each kind of shift."""
    shifts = [
        {
            "name": f"day{day}_{start}_{hours}",
            "start": day * DAY + 60 * start,
            "length": 60 * hours,
            "servers": {"max": most, "cost": hours * rate},
        }
        for day in range(days)
        for hours, rate, starts in kinds
        for start in starts
    ]
    station = {"name": "a", "service": exponential(service), "shift": shifts}
    return Study(
        network={"cycle": days * DAY, "source": [source | {"route": "a"}], "station": [station]},
        sample={"horizon": cycles * days * DAY},
        constraint=[{"metric": "a.wait_level", "within": 1 / 3, "min": 0.8, "each": each}],
    )


def _daily_target():
    rates = [0] * 7 + [0.6, 1.5, 1.8, 2.4, 1.9, 1.7, 1.6, 2, 2.2, 2.3, 1.6, 1.2, 1, 0.8, 0.7, 0.7, 0.6]
    source = {"arrivals": {"rates": 5 * rates, "period": 60}, "patience": exponential(7)}
    kinds = (8, 1, (7, 8, 9, 10, 12, 14, 16)), (4, 1.1, (7, 8, 10, 14, 16, 19, 20))
    return _centre(5, 4, source, 3.3, kinds, 12, DAY)


def _large_centre():
    """About 250 agents at the peak. Nobody abandons, so the optimum can be proven."""
    hours = np.arange(288) / 12
    rates = np.interp(hours, (0, 1, 3, 7, 10, 14), (16, 30, 66, 54, 26, 13)) * (hours < 14)
    kinds = (8, 1, (0, 1, 2, 3, 4, 6)), (4, 1, (0, 2, 10))
    return _centre(1, 5, {"arrivals": {"rates": rates.tolist(), "period": 5}}, 3.5, kinds, 400, 60)


@section
def few_simulations(options):
    """what the search by response curves finds in few simulations, and what a longer search finds"""
    for make, limits in (
        (_second_machine, (300, 2000)),
        (_daily_target, (50, 600)),
        (_large_centre, (30, 10**5)),
    ):
        for most in limits:
            result = solve(make(), max_simulations=most, workers=0, track=False)
            found = {
                "status": result.status,
                "value": float(result.value),
                "seconds": result.seconds["search"],
            }
            say(study=make.__name__[1:], simulations=result.simulations, **found)


@section
def sleeping_probes(options):
    """the search by response curves on 32 actors and on one, where a simulation sleeps for a second"""
    rates = 1 + np.arange(16) % 5 / 4

    def output(design, seed, pause):
        time.sleep(pause)
        capacities = rates * np.array(list(design.values())) ** 0.8
        return {"output": float((capacities**-4).sum() ** -0.25)}

    def study(pause):
        return Study(
            simulator={"function": output, "arguments": {"pause": pause}},
            decisions={f"x{j}": {"min": 1, "max": 12, "cost": 1 + j % 3} for j in range(len(rates))},
            objective={"maximize": "output", "budget": 160},
        )

    with ray_session("local", cpus=32):
        solve(study(0.2), workers=32, max_simulations=100, track=False)  # so that the actors have started
        many, one = (solve(study(1), workers=n, max_simulations=300, track=False) for n in (32, 1))
    fast, slow = many.seconds["search"], one.seconds["search"]
    say(one_actor=slow, many_actors=fast, ratio=slow / fast, same_design=many.design == one.design)
