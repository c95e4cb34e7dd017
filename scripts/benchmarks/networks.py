"""Networks: the kernel beside Ciw, and the proofs for a job shop and a schedule."""

import itertools
import os
import tempfile
from collections import defaultdict
from unittest.mock import patch

import ciw
import numpy as np
import psutil
from benchmarks.measuring import STUDIES, command, fastest, say, section

from deo_dist import Study, load_study, validate
from deo_dist.models.build import build_model

SHOP = STUDIES / "networks/job-shop.toml"


@section
def network(options):
    """nanoseconds for each visit in the job shop, beside Ciw; and memory against the length of the run"""
    study, design = load_study(SHOP), np.array([3, 6, 6, 4, 7, 6, 3, 2, 5, 3.0])
    stations, few = study.network.station, 3000
    peer = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1 / 1.5)] + [None] * 9,
        service_distributions=[
            ciw.dists.Gamma((s.service.mean / s.service.sd) ** 2, s.service.sd**2 / s.service.mean)
            for s in stations
        ],
        number_of_servers=design.astype(int).tolist(),
        routing=[[float(a.to.get(b.name, 0)) for b in stations] for a in stations],
    )

    def in_ciw():
        ciw.seed(1)
        simulation = ciw.Simulation(peer)
        simulation.simulate_until_max_customers(few)
        return simulation

    model = build_model(study)
    visits, peer_visits = len(model.log(design, 0)["job"]), len(in_ciw().get_all_records())
    theirs, ours, gradient = fastest(
        in_ciw,
        lambda: model.simulate(design[None], 0),
        lambda: model.differentiate(design, 0, ["mean_system_time"]),
        rounds=5,
    )
    theirs, ours, gradient = 1e9 * theirs / peer_visits, 1e9 * ours / visits, 1e9 * gradient / visits
    say(ciw=round(theirs), ours=ours, ratio=round(theirs / ours), gradient_in_runs=gradient / ours)
    before = psutil.Process().memory_info().rss
    build_model(study.with_sample(jobs=10**7)).simulate(design[None], 0)
    say(jobs=10**7, further_mb=(psutil.Process().memory_info().rss - before) / 1e6)


SOLVES = {
    "call-centre-shifts": None,
    "call-centre-abandonment": 300,
    "skills-12": 150,
    "clinic": None,
    "repair-shop": 200,
    "job-shop": None,
}
"""The studies, and the limit on their simulations."""


def _checkouts(options):
    return {"now": STUDIES.parent} | ({"release": options.release} if options.release else {})


@section
def network_solves(options):
    """whole solves: milliseconds in the model for each simulation, here and in --release; best of three"""
    for name in options.problems or SOLVES:
        flags = ["--workers", 0, "--no-track", *(["--max-simulations", SOLVES[name]] if SOLVES[name] else [])]
        runs = defaultdict(list)
        for _, (which, checkout) in itertools.product(range(3), _checkouts(options).items()):
            runs[which].append(command("solve", STUDIES / f"networks/{name}.toml", *flags, release=checkout))
        for which, own in runs.items():
            each = min(1e3 * run["seconds"]["simulation"] / run["simulations"] for run in own)
            figures = {"cost": own[0]["cost"], "simulations": own[0]["simulations"], "milliseconds": each}
            say(study=name, code=which, **figures, search=min(run["seconds"]["search"] for run in own))


@section
def first_network(options):
    """seconds for `deo simulate` with nothing compiled, here and in --release"""
    for name in options.problems or ("clinic", "call-centre-shifts", "job-shop", "treatment-centre"):
        for which, checkout in _checkouts(options).items():
            with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
                flags = "--workers", 0, "--no-track"
                run = command("simulate", STUDIES / f"networks/{name}.toml", *flags, release=checkout)
            say(study=name, code=which, seconds=run["wall"])


def _true_values(result, replicates):
    found = validate(result["run_dir"], replicates=replicates, workers=0, track=False)
    return {row.pop("metric"): row for row in found.metrics}


@section
def week(options):
    """the contact centre's week: the cost and the true service of `deo` and of `erlang-c`"""
    for method, seed in itertools.product(("deo", "erlang-c"), options.seeds):
        result = command(
            "solve", STUDIES / "networks/contact-centre-week.toml", "--method", method, "--seed", seed
        )
        true = _true_values(result, 100)
        days = [row["mean"] for name, row in true.items() if "@" in name]
        say(
            method=method,
            seed=seed,
            cost=result["cost"],
            simulations=result["simulations"],
            wall=result["wall"],
        )
        say(
            worst_day=min(days),
            whole_week=true["agents.wait_level"]["mean"],
            abandoned=true["abandoned_share"]["mean"],
        )


@section
def teleops(options):
    """TELEOPS-1 within 1,000 replications: the objective on 400 fresh ones"""
    for seed in options.seeds:
        result = command("solve", STUDIES / "field/teleops.toml", "--seed", seed, "--workers", 0)
        true = _true_values(result, 400)["weighted_sum"]
        say(seed=seed, replications=result["replications"], cost=result["cost"], wall=result["wall"], **true)


def centre(periods, service=4.0):
    """An 8-hour shift from every hour, a 4-hour shift from every second, and 50,000 calls."""
    shifts = [(f"full_{hour}", 60 * hour, 480, 8) for hour in range(24)]
    shifts += [(f"part_{hour}", 60 * hour + 30, 240, 4.5) for hour in range(0, 24, 2)]
    # Starts on all the quarter hours, so that the levels can differ in as many periods as possible.
    shifts = [
        (name, start + 15 * (k % 4), length, cost) for k, (name, start, length, cost) in enumerate(shifts)
    ]
    hours = (np.arange(96) + 0.5) / 4
    rates = 1 + 5 * np.exp(-(((hours - 11) / 2.5) ** 2)) + 4 * np.exp(-(((hours - 16) / 3) ** 2))
    agents = {
        "name": "agents",
        "service": {"dist": "lognormal", "mean": service, "sd": 0.75 * service},
        "shift": [
            {"name": n, "start": s, "length": k, "servers": {"max": 40, "cost": c}} for n, s, k, c in shifts
        ],
    }
    calls = {
        "arrivals": {"rates": (rates * 50_000 / 14 / 15 / rates.sum()).tolist(), "period": 15},
        "route": "agents",
    }
    return Study(
        name=f"centre-{periods}",
        network={"cycle": 1440, "source": [calls], "station": [agents]},
        sample={"horizon": 14 * 1440},
        constraint=[{"metric": "agents.wait_level", "within": 1 / 3, "min": 0.8, "each": 1440 / periods}],
    )


@section
def schedules(options):
    """36 shifts and 50,000 calls, by the number of windows; and the job shop"""
    for study in (centre(24), centre(48), centre(96), load_study(SHOP)):
        for seed in options.seeds:
            result = command("solve", study, "--seed", seed, "--time-limit", 300)
            check = command("verify", result["run_dir"])
            figures = {key: result[key] for key in ("status", "cost", "simulations")}
            seconds = {key: result["seconds"][key] for key in ("search", "master")}
            say(
                study=study.name,
                seed=seed,
                **figures,
                **seconds,
                verified=check["valid"],
                verify=check["wall"],
            )
