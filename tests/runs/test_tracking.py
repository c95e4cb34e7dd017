import json
import os
import socket
import subprocess
from pathlib import Path

import pytest
from cases import DEO, deo, mlflow_client, norm, save

from deo_dist import upload


@pytest.mark.parametrize("listening", [False, True], ids=["down", "never answers"])
def test_without_mlflow_a_run_warns_once_and_is_uploaded_later(listening):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        uri = f"http://user:hunter2@127.0.0.1:{server.getsockname()[1]}"
        settings = os.environ | {"MLFLOW_TRACKING_URI": uri, "MLFLOW_HTTP_REQUEST_TIMEOUT": "1"}
        done = deo("solve", save(norm(5)), "--workers", 0, "--out", "run", "--json", env=settings)
    assert (done.json["status"], done.json["mlflow_run_id"]) == ("optimal", None)
    assert done.stderr.count("warning") == 1 and "deo upload run" in done.stderr
    assert "hunter2" not in done.stderr + "".join(path.read_text() for path in Path("run").iterdir())

    identity = upload("run")
    client = mlflow_client()
    points = len(client.get_metric_history(identity, "upper_bound"))
    assert identity in deo("upload", "run").stdout
    assert len(client.search_runs(["1"])) == 1 and len(client.get_metric_history(identity, "cost")) == 1
    assert len(client.get_metric_history(identity, "upper_bound")) == points > 1


def test_two_runs_at_once_in_one_working_folder():
    command = [*DEO, "solve", save(norm(6)), "--json"]
    drivers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    results = [json.loads(driver.communicate()[0]) for driver in drivers]
    assert results[0]["design"] == results[1]["design"] and results[0]["run_dir"] != results[1]["run_dir"]
    assert {mlflow_client().get_run(result["mlflow_run_id"]).info.status for result in results} == {
        "FINISHED"
    }
