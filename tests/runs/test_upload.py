"""MLflow as teams run it: on PostgreSQL, and on Databricks."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from cases import mlflow_client, norm

import deo_dist as deo
from deo_dist.runs.tracking import artifact_location, experiment_name


@pytest.fixture
def postgres():
    programs = next(iter(sorted(Path("/usr/lib/postgresql").glob("*/bin"))), None)
    if programs is None:
        pytest.skip("needs Debian's package postgresql, which .ci/run installs")
    user = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory() as home, socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
        free.close()
        if user:
            shutil.chown(home, user)

        def run(program, *arguments):
            command = [programs / program, "-D", f"{home}/data", *arguments]
            subprocess.run(command, user=user, cwd=home, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--username=deo", "--auth=trust", "--no-sync")
        run("pg_ctl", "-w", "-l", "log", "-o", f"-p {port} -k {home} -h 127.0.0.1 -F", "start")
        yield f"postgresql://deo:hunter2@127.0.0.1:{port}/postgres"
        run("pg_ctl", "-m", "immediate", "stop")


@pytest.mark.slow
def test_a_benchmark_reaches_postgresql_with_its_artifacts(postgres, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", postgres)
    monkeypatch.setenv("DEO_ARTIFACT_LOCATION", "shared")
    methods = [{"name": "deo"}, {"name": "greedy"}]
    found = deo.bench(
        {"study": norm(3, 300), "method": methods, "seeds": 2, "validate": 3}, workers=0, out="b"
    )
    client = mlflow_client(postgres.replace("postgresql:", "postgresql+psycopg2:"))
    parent = client.get_run(found.mlflow_run_id)
    children = client.search_runs(
        [parent.info.experiment_id], f"tags.`mlflow.parentRunId` = '{parent.info.run_id}'"
    )
    assert sorted(run.data.metrics["cost"] for run in children) == sorted(run["cost"] for run in found.by_run)
    assert {run.info.status for run in (parent, *children)} == {"FINISHED"} and len(children) == 4
    assert all("rank" in run.data.metrics for run in children)
    table = client.download_artifacts(parent.info.run_id, "runs.csv", ".")
    assert Path(table).read_bytes() == Path("b/runs.csv").read_bytes()
    assert len(list(Path("shared").rglob("result.json"))) == 5 and not Path("mlruns").exists()
    assert "hunter2" not in Path("b/result.json").read_text()


def test_databricks_gets_a_path_for_its_experiment_and_keeps_the_artifacts(monkeypatch):
    assert (experiment_name("databricks"), artifact_location("databricks://team")) == (
        "/Shared/deo-dist",
        None,
    )
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "/Users/ann/lines")
    assert experiment_name("databricks") == "/Users/ann/lines"
