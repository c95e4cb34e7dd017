"""Runs that users stored with the first release can still be opened in full."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from cases import QUIETLY, mlflow_client

import deo_dist as deo

PROJECT = Path(__file__).with_name("format-1")
PROVEN = ["corners", "boxes", "path-cuts", "tangents", "chords", "infeasible", "events", "confidence"]
PROVEN += ["data", "simulator"]  # these read files of the project


@pytest.fixture(autouse=True)
def project(private_folder):
    shutil.copytree(PROJECT, ".", dirs_exist_ok=True)


def stored(name):
    return json.loads((PROJECT / "runs" / name / "result.json").read_text())


@pytest.mark.parametrize("name", PROVEN)
def test_a_proof_verifies_reports_and_resumes(name):
    run, before = f"runs/{name}", stored(name)
    verdict = deo.verify(run, workers=0)
    assert verdict.valid, verdict.reason
    assert "lower_bound" in verdict.checked
    assert "sample" in deo.write_report(run, track=False).read_text()
    after = deo.resume(run, **QUIETLY)
    assert after.status == before["status"] and after.cost == pytest.approx(before["cost"])
    assert deo.verify(run, workers=0).valid


@pytest.mark.parametrize("name", PROVEN)
def test_a_journal_is_read_back(name):
    """The folder is as it would be if the driver had been killed just before the end."""
    for file in ("result.json", "certificate.json"):
        Path("runs", name, file).unlink()
    before, after = stored(name), deo.resume(f"runs/{name}", **QUIETLY)
    assert after.status == before["status"] and after.cost == pytest.approx(before["cost"])
    assert after.reused >= min(before["simulations"], 2)
    assert deo.verify(f"runs/{name}", workers=0).valid


def test_an_interrupted_solve_goes_on():
    result = deo.resume("runs/interrupted", **QUIETLY)
    assert (result.status, result.design, result.reused) == ("optimal", stored("corners")["design"], 5)
    assert deo.validate("runs/interrupted", **QUIETLY).design == result.design


def test_a_bench_is_reported_and_given_more():
    assert "2 runs" in deo.write_report("runs/bench", track=False).read_text()
    runs = deo.resume("runs/bench", max_simulations=500, **QUIETLY).runs
    assert runs.select("status", "cost").rows() == [("optimal", stored("corners")["cost"])] * 2
    assert deo.verify("runs/bench/runs/0002", workers=0).valid


def test_a_frontier_is_reported_and_given_more():
    assert "2 points" in deo.write_report("runs/frontier", track=False).read_text()
    found = deo.resume("runs/frontier", max_simulations=500, **QUIETLY)
    assert [point["status"] for point in found.points] == ["optimal"] * 2 and found.reused >= 12
    assert found.points[1]["cost"] == stored("corners")["cost"]
    assert deo.verify(found.points[1]["run_dir"], workers=0).valid


def test_an_mlflow_store_keeps_its_runs_and_takes_more():
    dump = Path("mlflow.sql").read_text().replace("file:///project", Path.cwd().as_uri())
    with closing(sqlite3.connect("runs/mlflow.db")) as database:
        database.executescript(dump)
    for name in ("corners", "bench"):
        assert deo.upload(f"runs/{name}") == stored(name)["mlflow_run_id"]
    resumed = deo.resume("runs/interrupted", workers=0)
    assert resumed.mlflow_run_id == stored("interrupted")["mlflow_run_id"]
    others = [name for name in PROVEN if name != "corners"] + ["frontier"]
    added = {name: deo.upload(f"runs/{name}") for name in others}

    client = mlflow_client()
    assert len(client.search_runs(["1"])) == len(list(Path("runs").rglob("run.json")))
    assert len(client.get_metric_history(stored("corners")["mlflow_run_id"], "cost")) == 1
    continued = client.get_run(resumed.mlflow_run_id)
    assert (continued.info.status, continued.data.tags["status"]) == ("FINISHED", "optimal")
    assert client.get_run(added["tangents"]).data.metrics["cost"] == stored("tangents")["cost"]
