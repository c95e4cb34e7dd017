"""How many cores one driver can keep busy."""

import time
from pathlib import Path

import tomli_w
from benchmarks.measuring import command, norm, say, section

from deo_dist import Study, ray_session, solve


@section
def sleepers(options):
    """32 actors on a stand-in that sleeps 50 ms"""
    count = 10

    def sleeping(design, seed):
        time.sleep(0.05)
        return {"delay": sum((1 + j / 7) * 0.5 ** design[f"x{j}"] for j in range(count)) ** 1.5}

    study = Study(
        simulator={"function": sleeping, "monotone": True},
        decisions={f"x{j}": {"min": 1, "max": 9} for j in range(count)},
        constraint=[{"metric": "delay", "max": 2.2}],
    )
    with ray_session("local", cpus=32):
        result = solve(study, workers=32, track=False, time_limit=90)
    seconds = result.seconds["search"]
    say(status=result.status, simulations=result.simulations, search=seconds)
    say(efficiency=result.simulations * 0.05 / 32 / seconds)


@section
def driver(options):
    """the driver's ceiling, on samples so short that simulating costs next to nothing"""
    study = norm(20, jobs=300)
    result = command("solve", study, "--workers", 0, "--no-track", "--max-simulations", 130_000, memory=True)
    assert result["simulations"] > 100_000, "the search ended too soon to show the ceiling"
    own = result["seconds"]["search"] - result["seconds"]["simulation"]
    say(results=result["simulations"], a_second=result["simulations"] / own, gigabytes=result["gigabytes"])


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
