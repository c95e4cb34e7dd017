"""Projects stored by release bc3bda5 can still be read, checked, continued and uploaded."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
from cases import QUIETLY, mlflow_client

import deo_dist as deo
from deo_dist.runs.folder import FORMAT

PROJECT = Path(__file__).with_name("format-2")
INTERFACE = json.loads(Path(__file__).with_name("interface-format-2.json").read_text())
PROVEN = ["line", "network", "events", "downtime", "data", "script", "package"]
CONFIRMED = ["confidence", "confidence-line"]
FRONTIERS = ["frontier", "frontier-confidence"]
BENCHMARKS = ["bench", "bench-extended", "bench-confidence", "bench-package"]
FINISHED = [*PROVEN, *CONFIRMED, "method", *FRONTIERS, *BENCHMARKS]
OTHER_COMMANDS = ["simulate", "bottleneck", "fit", "mpr"]


@pytest.fixture(autouse=True)
def project(private_folder, monkeypatch):
    """Give each test its own copy of the project, and make it import the user's modules from that copy."""
    shutil.copytree(PROJECT, ".", dirs_exist_ok=True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    forget_modules()
    yield
    forget_modules()


def forget_modules():
    for name in [name for name in sys.modules if name.partition(".")[0] in ("plant", "climb")]:
        del sys.modules[name]


def stored(name, file="result.json", root=PROJECT):
    return json.loads(Path(root, "runs", name, file).read_text())


def answers(result):
    """Return the status, design and cost of a solve, or of each solve in a frontier or benchmark."""
    solves = result.get("points") or result.get("by_run") or [result]
    return [(each["status"], each["design"], pytest.approx(each["cost"])) for each in solves]


def assert_verifies(run):
    verdict = deo.verify(run, workers=0)
    assert verdict.valid and "lower_bound" in verdict.checked, verdict.reason


@pytest.mark.parametrize("name", [*FINISHED, *OTHER_COMMANDS, "line-stopped", "bench-interrupted"])
def test_a_run_loads_with_its_stored_values(name):
    before, loaded = stored(name), deo.load(f"runs/{name}").to_dict()
    fields = before.keys() - {"format", "run_dir"}
    assert {field: loaded[field] for field in fields} == {field: before[field] for field in fields}


@pytest.mark.parametrize(
    "name",
    ["line", "network", "package", "confidence", "frontier-confidence", "simulate", "bottleneck", "fit"],
)
def test_a_run_is_reported(name):
    Path("runs", name, "report.html").unlink(missing_ok=True)
    assert "<table" in deo.write_report(f"runs/{name}", track=False).read_text()


@pytest.mark.parametrize(("name", "method"), [("bench-extended", "greedy"), ("bench-confidence", "sure")])
def test_a_benchmark_is_reported(name, method):
    page = deo.write_report(f"runs/{name}", track=False).read_text()
    assert "2 runs" in page and method in page


@pytest.mark.parametrize(
    "name",
    [
        *PROVEN,
        *CONFIRMED,
        "frontier/runs/0002",
        "frontier-confidence/runs/0001",
        "bench/runs/0001",
        "bench-confidence/runs/0002",
        "bench-package/runs/0002",
    ],
)
def test_a_proof_verifies(name):
    assert_verifies(f"runs/{name}")


@pytest.mark.parametrize("name", FINISHED)
def test_resuming_a_finished_run_keeps_its_answer(name):
    assert answers(deo.resume(f"runs/{name}", **QUIETLY).to_dict()) == answers(stored(name))


@pytest.mark.parametrize("name", [*PROVEN, "method"])
def test_a_complete_journal_is_reused(name):
    """The folder is as it would be if the driver had been killed just before the end."""
    for file in ("result.json", "certificate.json"):
        Path("runs", name, file).unlink(missing_ok=True)
    before, after = stored(name), deo.resume(f"runs/{name}", **QUIETLY)
    assert answers(after.to_dict()) == answers(before)
    assert {metric: after.metrics[metric] for metric in before["metrics"]} == pytest.approx(before["metrics"])
    assert after.reused >= min(before["simulations"], 2)


@pytest.mark.parametrize("name", ["line-stopped", "network-interrupted", "script-killed", "package-killed"])
def test_an_unfinished_solve_continues_from_its_journal(name):
    journal = (PROJECT / "runs" / name / "journal.jsonl").read_text()
    designs = {tuple(design) for line in journal.splitlines() for design in json.loads(line)["designs"]}
    result = deo.resume(f"runs/{name}", max_simulations=999, **QUIETLY)
    assert answers(result.to_dict()) == answers(stored(name.rpartition("-")[0]))
    assert result.reused >= len(designs) > 0
    assert stored(name, "run.json", ".")["format"] in (2, FORMAT)
    assert_verifies(f"runs/{name}")


@pytest.mark.parametrize("name", ["confidence-interrupted", "confidence-line-killed"])
def test_an_unfinished_confidence_run_continues_from_its_looks(name):
    whole = stored(name.rpartition("-")[0])
    shutil.copytree(f"runs/{name}", "runs/without-looks", ignore=shutil.ignore_patterns("looks"))
    result = deo.resume(f"runs/{name}", **QUIETLY)
    assert answers(result.to_dict()) == answers(whole)
    assert result.confirmation["bound"] == whole["confirmation"]["bound"]
    assert result.confirmation["replicates"] >= whole["confirmation"]["replicates"]
    assert result.replications < deo.resume("runs/without-looks", **QUIETLY).replications
    assert_verifies(f"runs/{name}")


def test_an_interrupted_frontier_continues():
    assert stored("frontier-interrupted")["stopped"] == "interrupted"
    found = deo.resume("runs/frontier-interrupted", **QUIETLY)
    assert answers(found.to_dict()) == answers(stored("frontier"))
    assert stored("frontier-interrupted/runs/0002", root=".")["reused"] > 0
    assert_verifies(found.points[1]["run_dir"])


@pytest.mark.parametrize(("name", "midway"), [("bench-interrupted", 3), ("bench-package-killed", 2)])
def test_an_unfinished_benchmark_continues(name, midway):
    found = deo.resume(f"runs/{name}", **QUIETLY)
    assert answers(found.to_dict()) == answers(stored(name.rpartition("-")[0]))
    assert stored(f"{name}/runs/0001", root=".")["seconds"] == stored(f"{name}/runs/0001")["seconds"]
    assert stored(f"{name}/runs/{midway:04}", root=".")["reused"] > 0
    assert_verifies(f"runs/{name}/runs/{midway:04}")


@pytest.mark.parametrize(
    ("name", "file", "seeds", "added"),
    [
        ("bench", "trial.toml", 2, 2),
        ("bench-extended", "second.toml", 1, 2),
        ("bench-confidence", "sure.toml", 1, 2),
        ("bench-package", "plants.toml", 2, 1),
    ],
)
def test_a_benchmark_is_extended_without_repeating_runs(name, file, seeds, added):
    Path("more.toml").write_text(Path(file).read_text().replace(f"seeds = {seeds}", f"seeds = {seeds + 1}"))
    before, after = stored(name), deo.bench("more.toml", extend=f"runs/{name}", **QUIETLY).to_dict()
    count = len(before["by_run"])
    assert answers(after)[:count] == answers(before)
    assert [run["seed"] for run in after["by_run"][count:] if run["design"]] == [seeds + 1] * added
    for child in (f"{name}/runs/{number:04}" for number in range(1, count + 1)):
        assert stored(child, root=".")["seconds"] == stored(child)["seconds"]


def test_a_validation_is_repeated_with_the_same_result():
    before, after = stored("line", "validation.json"), deo.validate("runs/line", replicates=10, **QUIETLY)
    assert (after.verdict, after.design) == (before["verdict"], before["design"])
    assert after.constraints[0]["mean"] == pytest.approx(before["constraints"][0]["mean"])


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("script-killed", "desk.py"),
        ("script-killed", "data/work.csv"),
        ("confidence-interrupted", "desk.py"),
        ("package-killed", "plant/model.py"),
        ("package-killed", "plant/rates.py"),
        ("bench-package-killed", "plant/rates.py"),
        ("bench-interrupted", "climb.py"),
    ],
)
def test_edited_code_or_data_is_refused(name, file):
    Path(file).write_text(Path(file).read_text() + "\n")
    with pytest.raises(deo.InputError, match=f"{Path(file).name} has changed"):
        deo.resume(f"runs/{name}", **QUIETLY)


def test_the_mlflow_store_keeps_its_runs_and_takes_more():
    dump = Path("mlflow.sql").read_text().replace("file:///project", Path.cwd().as_uri())
    with closing(sqlite3.connect("runs/mlflow.db")) as database:
        database.executescript(dump)
    client = mlflow_client()
    count = len(client.search_runs(["1"]))
    for name in ("line", "bench-extended"):
        assert deo.upload(f"runs/{name}") == stored(name)["mlflow_run_id"]
    resumed = deo.resume("runs/line-stopped", max_simulations=99, workers=0)
    assert resumed.mlflow_run_id == stored("line-stopped")["mlflow_run_id"]
    assert client.get_run(resumed.mlflow_run_id).data.tags["status"] == "optimal"
    assert len(client.search_runs(["1"])) == count

    for name in ("package", "confidence"):
        assert client.get_run(deo.upload(f"runs/{name}")).data.metrics["cost"] == stored(name)["cost"]
    parent = deo.upload("runs/bench-confidence")
    assert len(client.search_runs(["1"], f"tags.mlflow.parentRunId = '{parent}'")) == 2


def test_the_names_in_parts():
    assert [name for name in INTERFACE["parts"] if not hasattr(deo.parts, name)] == []


class Inspecting(deo.Method):
    """Check that every documented attribute exists on the objects that a method is given."""

    def solve(self, search):
        problem = search.problem
        objects = {
            "search": search,
            "remaining": search.remaining,
            "problem": problem,
            "decision": problem.decisions[0],
            "outcome": search.result(problem.top),
        }
        for kind, names in INTERFACE["attributes"].items():
            assert [name for name in names if not hasattr(objects[kind], name)] == []


def test_the_attributes_that_a_method_can_use():
    study = deo.Study(
        simulator={"function": lambda design, seed: {"wait": 1.0}},
        decisions={"rule": {"choices": ["oldest", "shortest"]}},
        constraint=[{"metric": "wait", "max": 2}],
    )
    assert deo.solve(study, method=Inspecting, **QUIETLY).design == {"rule": "shortest"}
