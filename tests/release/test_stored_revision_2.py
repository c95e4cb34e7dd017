"""Runs stored by e6cf7f9 can still be opened in full, with a warning if a fault may affect them."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from cases import QUIETLY, mlflow_client

import deo_dist as deo
from deo_dist.runs.folder import FORMAT

PROJECT = Path(__file__).with_name("format-1-revision-2")
SOUND = ["depot", "impatient", "searched", "path-trees", "tangent-tree", "race", "objective-confidence"]
SUSPECT = ["days", "schedule", "depot-confidence"]  # correct, though their kinds of study had faults
AGAIN = "Solve the study again"


@pytest.fixture(autouse=True)
def project(private_folder):
    shutil.copytree(PROJECT, ".", dirs_exist_ok=True)


def stored(name, file="result.json", root=PROJECT):
    return json.loads(Path(root, "runs", name, file).read_text())


@pytest.mark.parametrize("name", [*SOUND, *SUSPECT])
def test_a_proof_verifies_reports_and_resumes(name):
    run, before = f"runs/{name}", stored(name)
    verdict = deo.verify(run, workers=0)
    assert verdict.valid, verdict.reason
    assert name in SUSPECT or {"metrics", "lower_bound"} <= set(verdict.checked)
    page, after = deo.write_report(run, track=False).read_text(), deo.resume(run, **QUIETLY)
    assert (after.status, after.design) == (before["status"], before["design"])
    assert [AGAIN in text for text in (page, str(after.notes), str(verdict.notes))] == [name in SUSPECT] * 3
    # The folder was only read, so its own release can still open it.
    assert stored(name, "run.json", ".")["format"] == 1


@pytest.mark.parametrize("name", [*SOUND, *SUSPECT])
def test_a_continued_folder_gets_todays_format(name):
    for file in ("result.json", "certificate.json"):
        Path("runs", name, file).unlink()
    before, after = stored(name), deo.resume(f"runs/{name}", **QUIETLY)
    assert (after.status, after.cost) == (before["status"], pytest.approx(before["cost"]))
    for metric, value in before["metrics"].items() if name in SOUND else ():
        assert after.metrics[metric] == pytest.approx(value), metric
    assert (after.reused >= 2) == (name in SOUND) and AGAIN not in str(after.notes)
    assert stored(name, "run.json", ".")["format"] == stored(name, root=".")["format"] == FORMAT
    assert deo.verify(f"runs/{name}", workers=0).valid
    kept = {path.read_bytes() for path in Path("runs", name).rglob("*.jsonl")}
    for journal in (PROJECT / "runs" / name).rglob("journal.jsonl"):
        assert any(content.startswith(journal.read_bytes()) for content in kept)


@pytest.mark.parametrize(
    ("name", "whole"), [("depot-stopped", "depot"), ("errands-stopped", "searched"), ("race-stopped", "race")]
)
def test_a_stopped_solve_goes_on(name, whole):
    result = deo.resume(f"runs/{name}", max_simulations=9999, **QUIETLY)
    assert (result.status, result.value) == ("optimal", pytest.approx(stored(whole)["value"]))
    assert result.reused == stored(name)["simulations"] and deo.verify(f"runs/{name}", workers=0).valid


def test_a_diagram_verifies():
    verdict = deo.verify("runs/diagrams", workers=0)
    assert verdict.valid and "lower_bound" in verdict.checked


@pytest.mark.parametrize(
    ("name", "fault", "right"),
    [("wrong-shift-clock", "shifts", "optimal"), ("wrong-empty-days", "pooled", "infeasible")],
)
def test_a_wrong_result_is_refused_and_its_fault_named(name, fault, right):
    verdict = deo.verify(f"runs/{name}", workers=0)
    assert stored(name)["status"] != right and not verdict.valid
    assert fault in verdict.notes[0] and AGAIN in verdict.notes[0]
    assert deo.solve(f"{name}.toml", **QUIETLY).status == right


def test_an_old_result_that_was_altered_is_still_refused():
    Path("runs/depot/result.json").write_text(json.dumps(stored("depot") | {"metrics": {"mean_wait": 0}}))
    assert "the metrics in result.json should be" in deo.verify("runs/depot", workers=0).reason


@pytest.mark.parametrize("name", ["simulate", "bottleneck", "fit", "bench", "depot-frontier"])
def test_other_kinds_are_reported(name):
    assert "<table" in deo.write_report(f"runs/{name}", track=False).read_text()


@pytest.mark.slow
def test_a_bench_and_a_frontier_are_given_more():
    runs = deo.resume("runs/bench", max_simulations=500, **QUIETLY).runs
    points = deo.resume("runs/depot-frontier", max_simulations=500, **QUIETLY).points
    assert runs["cost"][0] == points[-1]["cost"] == stored("depot")["cost"]
    for run in ("bench/runs/0001", "depot-frontier/runs/0002"):
        assert deo.verify(f"runs/{run}", workers=0).valid and stored(run, "run.json", ".")["format"] == FORMAT


def test_its_mlflow_store_keeps_its_runs_and_takes_more():
    dump = Path("mlflow.sql").read_text().replace("file:///project", Path.cwd().as_uri())
    with closing(sqlite3.connect("runs/mlflow.db")) as database:
        database.executescript(dump)
    before = len(mlflow_client().search_runs(["1"]))
    assert deo.upload("runs/bench") == stored("bench")["mlflow_run_id"]
    resumed = deo.resume("runs/depot-stopped", max_simulations=99, workers=0)
    assert resumed.mlflow_run_id == stored("depot-stopped")["mlflow_run_id"]
    assert mlflow_client().get_run(resumed.mlflow_run_id).data.tags["status"] == "optimal"
    assert len(mlflow_client().search_runs(["1"])) == before
