"""The search without a proof, beside its rivals."""

import json
from pathlib import Path

from benchmarks.measuring import command, section
from benchmarks.random_studies import random_studies

from deo_dist import Study, solve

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
