"""What the sections share."""

import itertools
import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import tomli_w

from deo_dist import Study, load_study
from deo_dist.problem import Problem

STUDIES = Path(__file__).parents[2] / "studies"
SECTIONS = {}


def section(function):
    SECTIONS[function.__name__] = function
    return function


def say(**figures):
    print(
        "  ".join(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in figures.items()),
        flush=True,
    )


def norm(stages, **sample):
    table = load_study(STUDIES / "servers/norm-9.toml").table()
    table["line"]["stage"][0]["count"] = stages
    table["constraint"][0]["max"] = round(11.2 * stages, 1)
    return Study(**table | {"name": f"norm-{stages}"}).with_sample(**sample)


def fastest(*functions, rounds=9):
    """The best time of each function. They take turns, so that noise hits all alike."""
    best = [np.inf] * len(functions)
    for _, (k, function) in itertools.product(range(rounds), enumerate(functions)):
        began = time.perf_counter()
        function()
        best[k] = min(best[k], time.perf_counter() - began)
    return best


def command(*arguments, memory=False, release=None):
    """Run `deo ... --json`, as a user would. Adds the wall time and, if asked, the peak memory in GB.

    With `release`, the folder of another checkout, it runs that one's code.
    """
    environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    arguments = list(arguments)
    for k, argument in enumerate(arguments):
        if isinstance(argument, Study):
            Path("study.toml").write_text(tomli_w.dumps(argument.table()))
            arguments[k] = "study.toml"
    began, peak = time.perf_counter(), 0
    with Path("out.json").open("w") as out, Path("err.txt").open("w") as err:
        process = psutil.Popen(
            [sys.executable, "-m", "deo_dist", *map(str, arguments), "--json"],
            stdout=out,
            stderr=err,
            env=environment,
        )
        while memory and process.poll() is None:
            try:
                peak = max(peak, sum(p.memory_full_info().pss for p in [process, *process.children(True)]))
            except psutil.Error:
                continue
            time.sleep(0.5)
        process.wait()
    result = json.loads(Path("out.json").read_text())
    if "error" in result:
        sys.exit(result["error"])
    if "MLflow did not get" in (said := Path("err.txt").read_text()):  # its time would be missing
        sys.exit(said)
    return result | {"wall": time.perf_counter() - began, "gigabytes": peak / 1e9}


def history(result):
    return [json.loads(line) for line in Path(result["run_dir"], "progress.jsonl").read_text().splitlines()]


def improving_neighbours(study, result):
    """How many drops are feasible, and how many swaps have more slack, by simulating them all."""
    problem = Problem(study)
    best = np.array(list(result["design"].values()))
    units = np.eye(len(best), dtype=int)
    swaps = [best - out + into for out, into in itertools.permutations(units, 2)]

    def excesses(designs):
        inside = [d for d in designs if (d >= problem.bottom).all() and (d <= problem.top).all()]
        values = problem.model.simulate(np.array(inside, float), 0)
        return np.array(
            [problem.excess(problem.outcome(tuple(d), v[None])) for d, v in zip(inside, values, strict=True)]
        )

    return int((excesses(best - units) <= 0).sum() + (excesses(swaps) < excesses([best])).sum())
