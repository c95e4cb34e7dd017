"""The steps of the check. To add one, write a function that takes the cluster and decorate it with `@step`.

A step fails by raising an exception. It starts with two idle workers, and with no runs in the project.
"""

import csv
import json
import math
import shlex
import shutil
from collections import Counter
from collections.abc import Callable
from typing import Any

from hosts.cluster import CHECKOUT, Cluster, Command, Host, wait_until

Step = Callable[[Cluster], None]
STEPS: dict[str, Step] = {}

# These commands use the simulator in project/desks.py, which a step can pause.
SOLVE = "solve desks.toml"
BENCH = "bench desks-trial.toml"


def step(function: Step) -> Step:
    STEPS[function.__name__.replace("_", "-")] = function
    return function


def assert_same_answer(found: dict[str, Any], expected: dict[str, Any]) -> None:
    """Compare two results of a solve, or two results of a benchmark run by run."""
    for run, reference in zip(found.get("by_run", [found]), expected.get("by_run", [expected]), strict=True):
        assert reference["design"], f"the run in a single process found no design: {reference}"
        for field in ("status", "design", "cost", "verdict"):
            assert run[field] == reference[field], f"{field} is {run[field]}, and not {reference[field]}"
        for name, value in reference.get("metrics", {}).items():
            assert math.isclose(run["metrics"][name], value), f"{name} is {run['metrics'][name]}, not {value}"


def assert_tracked(cluster: Cluster, result: dict[str, Any]) -> None:
    """Check that MLflow has the finished run, its result file, and the cost of each solve."""
    identity = result["mlflow_run_id"]
    assert identity, "the run did not reach MLflow"
    run = cluster.ask_mlflow(f"runs/get?run_id={identity}")["run"]
    assert run["info"]["status"] == "FINISHED"
    files = cluster.ask_mlflow(f"artifacts/list?run_id={identity}")["files"]
    assert "result.json" in [file["path"] for file in files]
    solves = [run]
    if "by_run" in result:
        children = f"tags.mlflow.parentRunId = '{identity}'"
        query = {"experiment_ids": [run["info"]["experiment_id"]], "filter": children}
        solves = cluster.ask_mlflow("runs/search", query)["runs"]
    costs = [item["value"] for each in solves for item in each["data"]["metrics"] if item["key"] == "cost"]
    assert sorted(costs) == sorted(each["cost"] for each in result.get("by_run", [result]))


def run_and_compare(cluster: Cluster, command: str, *, track: bool = False) -> dict[str, Any]:
    """Run a command on the cluster, and check that its answer is that of a single process."""
    expected = cluster.reference(command)
    if track:
        cluster.start_mlflow()
    found = cluster.distributed(command, track=track).result()
    assert_same_answer(found, expected)
    if track:
        assert_tracked(cluster, found)
    if "by_run" in found:
        assert {run["host"] for run in found["by_run"]} <= {worker.name for worker in cluster.workers}
    return found


def assert_verifies(cluster: Cluster, folder: str) -> None:
    verdict = cluster.distributed(f"verify {folder}").result()
    assert verdict["valid"] and "lower_bound" in verdict["checked"], verdict


@step
def line(cluster: Cluster) -> None:
    """Solve a line whose service times come from a data file, and verify the proof."""
    assert_verifies(cluster, run_and_compare(cluster, "solve line.toml", track=True)["run_dir"])


@step
def network(cluster: Cluster) -> None:
    """Solve a network."""
    run_and_compare(cluster, "solve network.toml", track=True)


@step
def confidence(cluster: Cluster) -> None:
    """Solve with --confidence, using a simulator in a script."""
    command = f"{SOLVE} --confidence 0.9"
    found, expected = run_and_compare(cluster, command, track=True), cluster.reference(command)
    for field in ("confirmed", "bound", "replicates"):
        assert found["confirmation"][field] == expected["confirmation"][field]
    assert any((worker.files / "calls").exists() for worker in cluster.workers)


@step
def benchmark(cluster: Cluster) -> None:
    """Run a benchmark with a data file, and with a simulator and a method in the user's package."""
    run_and_compare(cluster, "bench plant-trial.toml", track=True)


def start_and_hold(cluster: Cluster, command: str, options: str = "") -> Command:
    """Start a command, and return when it has saved some results and both workers are inside a simulation."""
    cluster.reference(command)
    for worker in cluster.workers:
        (worker.files / "hold").touch()
    driver = cluster.distributed(f"{command} --out runs/held {options}")
    driver.wait_for(lambda: all(is_held(worker) for worker in cluster.workers), "both workers were busy")
    journals = (cluster.project / "runs/held").rglob
    driver.wait_for(lambda: any(path.stat().st_size for path in journals("journal.jsonl")), "a saved result")
    return driver


def is_held(worker: Host) -> bool:
    return (worker.files / "held").exists()


def release(worker: Host) -> None:
    (worker.files / "hold").unlink()


def assert_reported_lost(driver: Command, lost: list[Host]) -> None:
    """Check that there is one warning for each lost host, and none for any other host."""
    warnings = [line for line in driver.output.splitlines() if "Lost the host" in line]
    assert len(warnings) == len(lost), warnings
    assert all(any(host.name in warning for warning in warnings) for host in lost), warnings


def cut_one(cluster: Cluster, command: str) -> None:
    driver = start_and_hold(cluster, command)
    survivor, lost = cluster.workers
    lost.cut()
    release(survivor)
    assert_same_answer(driver.result(), cluster.reference(command))
    assert_reported_lost(driver, [lost])


def cut_all(cluster: Cluster, command: str) -> None:
    # Actors that do not fit are queued on the workers, and Ray reports all of them dead when those are lost.
    driver = start_and_hold(cluster, command, "--workers 12")
    for worker in cluster.workers:
        worker.cut()
    driver.wait_for_output("No worker is ready")
    cluster.restart(cluster.workers[0])
    assert_same_answer(driver.result(), cluster.reference(command))
    assert_reported_lost(driver, cluster.workers)


def kill_driver(cluster: Cluster, command: str) -> None:
    start_and_hold(cluster, command).kill()
    for worker in cluster.workers:
        release(worker)
    found = cluster.distributed("resume runs/held").result()
    assert_same_answer(found, cluster.reference(command))
    results = [json.loads(path.read_text()) for path in (cluster.project / "runs/held").rglob("result.json")]
    assert any(result.get("reused") for result in results), "no saved result was reused"


@step
def solve_cut_one(cluster: Cluster) -> None:
    """Disconnect one worker during a solve."""
    cut_one(cluster, SOLVE)


@step
def bench_cut_one(cluster: Cluster) -> None:
    """Disconnect one worker during a benchmark."""
    cut_one(cluster, BENCH)


@step
def solve_cut_all(cluster: Cluster) -> None:
    """Disconnect both workers during a solve, and then bring one back."""
    cut_all(cluster, SOLVE)


@step
def bench_cut_all(cluster: Cluster) -> None:
    """Disconnect both workers during a benchmark, and then bring one back."""
    cut_all(cluster, BENCH)


@step
def solve_kill_driver(cluster: Cluster) -> None:
    """Kill the driver during a solve, and resume."""
    kill_driver(cluster, SOLVE)


@step
def bench_kill_driver(cluster: Cluster) -> None:
    """Kill the driver during a benchmark, and resume."""
    kill_driver(cluster, BENCH)


def run_warehouse(cluster: Cluster) -> None:
    assert_verifies(cluster, run_and_compare(cluster, "solve warehouse.toml")["run_dir"])
    run_and_compare(cluster, "bench warehouse-trial.toml")


@step
def shipped_files(cluster: Cluster) -> None:
    """Solve, verify and benchmark with a package that opens data files and imports inside a function."""
    run_warehouse(cluster)


@step
def stale_files(cluster: Cluster) -> None:
    """Repeat shipped-files while the workers have other versions of the files at the same paths."""
    # Each of these edits changes the optimal design by itself.
    edits = {
        "warehouse/model.py": ("SCALE = 1", "SCALE = 2"),
        "warehouse/breaks.py": ("ALLOWANCE = 1", "ALLOWANCE = 2"),
        "data/picking.csv": ("4", "9"),
        "inputs/packing.csv": ("7", "2"),
    }
    for worker in cluster.workers:
        copy = worker.files / "project"
        shutil.copytree(cluster.project, copy, ignore=shutil.ignore_patterns("runs", "__pycache__"))
        for name, (old, new) in edits.items():
            text = (copy / name).read_text()
            assert old in text
            (copy / name).write_text(text.replace(old, new))
    run_warehouse(cluster)


@step
def team(cluster: Cluster) -> None:
    """Give one run an actor on each host, so that its runner sends the code and files on to the other."""
    run_and_compare(cluster, "bench warehouse-team.toml")
    assert all((worker.files / "calls").exists() for worker in cluster.workers)


@step
def reuse_and_merge(cluster: Cluster) -> None:
    """Reuse and merge a benchmark that another host has run, in another folder and with an edited method."""
    host, command = cluster.workers[0], "bench plant-trial.toml"
    theirs = host.files / "home/theirs"
    shutil.copytree(cluster.project, theirs, ignore=shutil.ignore_patterns("runs", "__pycache__"))
    with (theirs / "plant/methods.py").open("a") as source:
        source.write("\nEDITED = True\n")
    cluster.deo("bench theirs/plant-trial.toml --out sent --workers 0 --no-track", host).finish()
    shutil.copytree(host.files / "home/sent", cluster.project / "runs/sent")
    shutil.rmtree(theirs)

    found = cluster.distributed(f"{command} --reuse runs/sent --out runs/mine").result()
    assert_same_answer(found, cluster.reference(command))
    assert all(bool(run["reused_from"]) == (run["method"] == "deo") for run in found["by_run"])
    cluster.deo("report runs/mine runs/sent --out runs/both").finish()
    with (cluster.project / "runs/both/runs.csv").open() as table:
        methods = Counter(row["method"] for row in csv.DictReader(table))
    own = "plant.methods:Diagonal"
    assert methods == {"deo": 4, f"{own} (mine)": 4, f"{own} (sent)": 4}, methods


@step
def different_source(cluster: Cluster) -> None:
    """Check that a worker with different deo_dist source code is refused by name."""
    matching, different = cluster.workers
    shutil.copytree(CHECKOUT / "deo_dist", different.files / "deo_dist")
    with (different.files / "deo_dist/problem.py").open("a") as source:
        source.write("\nEDITED = True\n")
    package = shlex.quote(str(CHECKOUT / "deo_dist"))
    different.start(f"mount --bind /run/deo_dist {package}").finish()
    try:
        for worker in cluster.workers:
            (worker.files / "hold").touch()  # so that the run cannot end before both workers are asked
        for command in (SOLVE, BENCH):
            driver = cluster.distributed(command)
            wait_until(lambda: is_held(different) or not driver.running, "the refusal")  # noqa: B023
            assert not (different.files / "calls").exists(), f"{different.name} was given simulations"
            output = driver.finish(1).output
            assert different.name in output and matching.name not in output
    finally:
        different.start(f"umount --lazy {package}").finish()
        shutil.rmtree(different.files / "deo_dist")


@step
def simulator_error(cluster: Cluster) -> None:
    """Check that the error from a simulator that raises has the name of the worker's host."""
    solve_error = cluster.distributed("solve broken.toml").finish(1).output
    [run] = cluster.distributed("bench broken-trial.toml").result(1)["by_run"]
    for error in (solve_error, run["error"]):
        assert "the desks are closed" in error and any(worker.name in error for worker in cluster.workers)


@step
def stored_code(cluster: Cluster) -> None:
    """Verify a run folder that has been copied alone to a host without the project."""
    host = cluster.workers[0]
    for study in ("desks", "plant"):
        cluster.deo(f"solve {study}.toml --out runs/{study} --workers 0 --no-track").finish()
        shutil.copytree(cluster.project / "runs" / study, host.files / "home" / study, dirs_exist_ok=True)
        assert "Could not check" in cluster.deo(f"verify {study} --workers 0", host).finish(4).output
        verdict = cluster.deo(f"verify {study} --workers 0 --stored-code --json", host).result()
        assert verdict["valid"] and "lower_bound" in verdict["checked"], verdict
