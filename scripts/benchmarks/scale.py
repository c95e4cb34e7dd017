"""How many cores one driver can keep busy."""

import json
import time
from pathlib import Path

import numpy as np
import psutil
import tomli_w
from benchmarks.measuring import command, norm, say, section

from deo_dist import Method, Study, bench, ray_session, solve


def sleeping_study(count, limit, seconds):
    def sleeping(design, seed):
        time.sleep(seconds)
        return {"delay": sum((1 + j / 7) * 0.5**x for j, x in enumerate(design.values())) ** 1.5}

    return Study(
        simulator={"function": sleeping if seconds else awake, "monotone": True},
        decisions={f"x{j}": {"min": 1, "max": 9} for j in range(count)},
        constraint=[{"metric": "delay", "max": limit}],
    )


def awake(design, seed):
    return {"delay": sum((1 + j / 7) * 0.5**x for j, x in enumerate(design.values())) ** 1.5}


@section
def sleepers(options):
    """64 actors on a stand-in that sleeps 3 ms or 30 ms, beside one that does not wait"""
    count, limit = 13, 3.4
    alone = solve(sleeping_study(count, limit, 0), workers=0, track=False)
    with ray_session("local", cpus=64):
        for sleep in (0.003, 0.03):
            study = sleeping_study(count, limit, sleep)
            solve(study, workers=64, track=False, max_simulations=100)
            result = solve(study, workers=64, track=False, time_limit=300, options={"hand_over": 2000})
            seconds, simulations = result.seconds["search"], result.simulations
            say(sleep=sleep, status=result.status, simulations=simulations, of_one=alone.simulations)
            busy, asleep = result.seconds["simulation"], simulations * sleep
            say(search=seconds, busy=busy / 64 / seconds, asleep=asleep / 64 / seconds)


def napping(design, seed, seconds, log):
    began = time.time()
    time.sleep(seconds)
    with Path(log).open("a") as calls:
        print(began, time.time(), file=calls)
    return {"loss": (design["x"] - 7) ** 2}


class Sweep(Method):
    def solve(self, search):
        search.evaluate([(x,) for x in range(10)])


@section
def lending(options):
    """the share of 46 actors that are busy over 138 runs, the last of which is four times as long"""
    lengths = [1 + 3 * (0.2587 * k % 1) for k in range(137)] + [10.0]
    for lend in (True, False):
        log = Path(f"calls-{lend}").absolute()
        study = {
            "simulator": {"function": napping, "arguments": {"seconds": "=length", "log": str(log)}},
            "decisions": {"x": {"max": 9, "cost": 0}},
            "objective": {"minimize": "loss"},
        }
        keys = {"factors": {"length": lengths}, "max_simulations": 10, "validate": 0, "lend": lend}
        bench({"study": study, "method": [Sweep]} | keys, workers=46, track=False)
        began, ended = np.loadtxt(log).T
        span = ended.max() - began.min()
        say(lend=lend, calls=len(began), seconds=span, busy=(ended - began).sum() / span / 46)


@section
def driver(options):
    """the actors' seconds for each second of the driver's processor, and its memory and files"""
    with ray_session("local"):
        solve(norm(11, jobs=10_000), track=False)
        measured = []
        for study in (norm(12), norm(14)):
            marks = []
            result = solve(
                study, track=False, progress=lambda now, marks=marks: marks.append(time.process_time())
            )
            own = marks[-1] - marks[0]
            say(
                study=study.name,
                actors=result.seconds["simulation"],
                driver=own,
                ratio=result.seconds["simulation"] / own,
            )
            measured.append((result.seconds["simulation"], own))
    (few, little), (many, more) = measured
    say(further_ratio=(many - few) / (more - little))


@section
def millions(options):
    """the driver over ten million simulations, on samples so short that those cost next to nothing"""
    peak, began = [0], time.process_time()
    with ray_session("local"):
        result = solve(
            norm(24, jobs=1500),
            track=False,
            max_simulations=options.simulations,
            progress=lambda now: peak.append(max(peak.pop(), psutil.Process().memory_info().rss)),
        )
    journal = Path(result.run_dir, "journal.jsonl")
    subtasks = sum("errand" in json.loads(line) for line in journal.open())
    say(simulations=result.simulations, subtasks=subtasks, search=result.seconds["search"])
    say(
        processor=time.process_time() - began,
        gigabytes=peak[0] / 1e9,
        journal_mb=journal.stat().st_size / 1e6,
    )


@section
def many(options):
    """a benchmark of 1,000 tiny runs, tracked"""
    experiment = {"seeds": 1000, "method": [{"name": "deo"}], "study": norm(2, jobs=200).table()}
    Path("many.toml").write_text(tomli_w.dumps(experiment))
    result = command("bench", "many.toml")
    runs = result["by_run"]

    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{Path('runs/mlflow.db').absolute()}")
    experiment_id = client.get_run(result["mlflow_run_id"]).info.experiment_id
    stored = client.search_runs([experiment_id], "attributes.status = 'FINISHED'", max_results=5000)
    say(runs=len(runs), failed=sum(bool(run["error"]) for run in runs), in_mlflow=len(stored) - 1)
    say(seconds_a_run=result["wall"] / len(runs))
