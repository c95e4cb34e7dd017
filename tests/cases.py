"""Studies and plain reference answers that several test files use."""

import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import tomli_w

from deo_dist import Study, verify
from deo_dist.methods.base import choose_method
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Ledger
from deo_dist.solving.run import Run
from deo_dist.solving.settings import Settings

ROOT = Path(__file__).parent.parent
STUDIES = ROOT / "studies"
DEO = [sys.executable, "-m", "deo_dist"]
QUIETLY = {"workers": 0, "track": False}


def exponential(mean):
    return {"dist": "exponential", "mean": mean}


def norm(stages, jobs=2000, **sample):
    stage = {
        "count": stages,
        "service": {"dist": "truncnorm", "mean": 10, "sd": 10},
        "servers": {"min": 6, "max": 15},
        "buffer_after": 5,
    }
    return Study(
        name=f"norm-{stages}",
        line={"arrivals": {"dist": "truncnorm", "mean": 2, "sd": 2}, "stage": [stage]},
        sample={"jobs": jobs, "streams": "shared"} | sample,
        constraint=[{"metric": "mean_system_time", "max": 11.2 * stages}],
    )


def centre(**sample):
    """A call centre with loads of 3.3 from 06:00 and 6.6 from 12:00, which is closed from 18:00."""
    shifts = [
        {"name": name, "start": start, "length": length, "servers": {"min": 1, "max": 15}}
        for name, start, length in (("am", 360, 360), ("pm", 720, 420))
    ]
    source = {"route": "agents", "arrivals": {"rates": [0, 1, 2, 0], "period": 360}}
    station = {"name": "agents", "service": exponential(3.3), "shift": shifts}
    return {
        "time_unit": "minutes",
        "network": {"cycle": 1440, "source": [source], "station": [station]},
        "sample": {"horizon": 2880} | sample,
        "constraint": [{"metric": "agents.wait_level", "within": "20s", "min": 0.8, "each": 360}],
    }


def changed(study, **keys):
    return Study(**study.table() | keys)


def save(study, path="study.toml"):
    Path(path).write_text(tomli_w.dumps(study.table()))
    return str(path)


def all_designs(problem):
    """Every design with its cost and mean metrics, straight from the model."""
    designs = list(itertools.product(*(range(d.low, d.high + 1) for d in problem.decisions)))
    runs = [problem.model.simulate(np.array(designs, float), r) for r in range(problem.replicates)]
    metrics = [
        dict(zip(problem.model.metrics, row, strict=True)) for row in problem.model.pooled(np.array(runs))
    ]
    costs = [sum(d.cost * x for d, x in zip(problem.decisions, design, strict=True)) for design in designs]
    return designs, costs, metrics


def brute_force(study):
    """The best objective value, or None if no design is feasible."""
    _, costs, metrics = all_designs(Problem(study))
    feasible = [
        (cost, found)
        for cost, found in zip(costs, metrics, strict=True)
        if all(c.max is None or found[c.metric] <= c.max for c in study.constraint)
        and all(c.min is None or found[c.metric] >= c.min for c in study.constraint)
    ]
    if goal := study.objective:
        return max((m[goal.maximize] for cost, m in feasible if cost <= goal.budget + 1e-9), default=None)
    return min((cost for cost, _ in feasible), default=None)


def with_targets(study, rng, metrics):
    """`study` with a limit on each of `metrics` somewhere inside what its designs reach."""
    found = all_designs(Problem(study))[2]
    limits = []
    for metric in metrics:
        key = "min" if metric.startswith("throughput") else "max"
        share = rng.uniform(0.05, 0.6)
        value = np.quantile([each[metric] for each in found], share if key == "max" else 1 - share)
        limits.append({"metric": metric, key: float(value) * (1 + (1e-9 if key == "max" else -1e-9))})
    return changed(study, constraint=limits)


def random_servers(seed, *, replicates=None):
    """A small server problem with uneven costs and up to three constraints."""
    rng = np.random.default_rng(seed)
    stages = [
        {
            "service": exponential(rng.uniform(1, 3)),
            "servers": {
                "min": 1,
                "max": int(rng.integers(4, 7)),
                "cost": float(rng.choice([1, 2.5, 0.3, np.pi])),
            },
            "buffer_after": int(rng.integers(0, 4)),
        }
        for _ in range(rng.integers(2, 5))
    ]
    sample = {"jobs": 300, "seed": seed, "replicates": replicates or int(rng.integers(1, 4))}
    study = Study(line={"arrivals": exponential(1), "stage": stages}, sample=sample)
    return with_targets(study, rng, ["mean_system_time", "throughput", "mean_wait"][: rng.integers(1, 4)])


class Memory(list):
    """A journal that is kept in memory."""

    def read(self):
        return list(self)


def run_on(pool, study, method="deo", options=None, journal=None, **settings):
    """Solve on an open pool. Returns the result, its certificate and the run."""
    problem = Problem(study)
    pool.load(problem.model)
    chosen = Settings(method=method, **settings)
    records = Memory() if journal is None else journal
    run = Run(problem, pool, chosen, records, Memory(), Ledger(chosen.limits))
    result = run.solve(choose_method(method, options or {}, problem))
    run.assess(result)
    return result, run.evidence["certificate.json"], run


def deo(*arguments, code=0, **keys):
    """Run the command. Returns the finished process, with `json` set if --json was given."""
    done = subprocess.run([*DEO, *map(str, arguments)], capture_output=True, text=True, timeout=300, **keys)
    assert done.returncode == code, done.stderr
    if "--json" in arguments:
        done.json = json.loads(done.stdout)
    return done


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def lines_in(path):
    return Path(path).read_bytes().count(b"\n") if Path(path).exists() else 0


def alive(processes):
    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if running(process)]


def mlflow_client(uri=None):
    from mlflow import MlflowClient

    return MlflowClient(uri or f"sqlite:///{Path('runs/mlflow.db').absolute()}")


TRIANGLE = {"dist": "triangular", "low": 1, "mode": 2, "high": 9}


COSTS = {
    "linear": {"max": 0.8, "unit_cost": 100},
    "charged": {"max": 0.8, "unit_cost": 100, "fixed_cost": 10},
    "piecewise": {"points": [[0.2, 30], [0.5, 45], [0.8, 90]], "fixed_cost": 5},
    "proposals": {"proposals": [[0.3, 25], [0.8, 85]]},
}


def failing_line(reduce, seed=1, jobs=150, blocking="after", **sample):
    rng = np.random.default_rng(seed)
    stages = [
        {
            "service": exponential(1) if j == 1 else rng.uniform(0.8, 1.2),
            "buffer_after": int(rng.integers(0, 3)),
            "failure": [
                {"name": name, "uptime": exponential(uptime), "repair": TRIANGLE}
                | ({"reduce": reduce} if reduce else {})
                for name, uptime in (("jam", rng.uniform(2, 9)), ("wear", 20))[: 1 + j % 2]
            ],
        }
        for j in range(3)
    ]
    return Study(line={"stage": stages, "blocking": blocking}, sample={"jobs": jobs, "seed": seed} | sample)


def stopping_line(seed, *, most=5, costs=(1, 1.5, 2), **sample):
    """Steady or random machines that fail, with some buffers fixed or unlimited, and sometimes arrivals."""
    rng = np.random.default_rng(seed)
    stages = []
    for _ in range(3):
        cost, least = float(rng.choice(costs)), int(rng.integers(0, 2))
        stages.append({"buffer_after": {"min": least, "max": most, "cost": cost}})
    stages.insert(rng.integers(0, 4), [{"buffer_after": 0}, {"buffer_after": 2}, {}][seed % 3])
    stages.append({})
    for stage in stages:
        mean = round(rng.uniform(0.7, 1.1), 1)
        stage["service"] = exponential(mean) if rng.random() < 0.25 else mean
        stage["failure"] = [{"uptime": exponential(12), "repair": exponential(3)}]
    line = {"stage": stages, "blocking": ["after", "before"][seed % 2]}
    if seed % 5 == 0:
        line["arrivals"] = exponential(1)
    return Study(
        line=line,
        sample={"jobs": 200, "seed": seed} | sample,
        constraint=[{"metric": "throughput", "min": 0.1}, {"metric": "throughput_gain", "min": 0}],
    )


def edit(name, change):
    content = json.loads(Path("run", name).read_text())
    change(content)
    Path("run", name).write_text(json.dumps(content))


def flaw():
    verdict = verify("run", workers=0)
    assert not verdict.valid
    return verdict.reason
