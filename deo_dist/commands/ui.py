"""`deo ui`: the MLflow UI on this folder's runs."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import quote

import psutil

from deo_dist.errors import DeoError, InputError
from deo_dist.runs.tracking import SILENT, database_file, experiment_name, tracking_uri, without_secrets
from deo_dist.runtime.signals import Interruption

_VIEW = "#/experiments?workflowType=machine_learning"


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _list_of_commands(port: int, experiment: str) -> str:
    """Return the view with a row for each command. Unfiltered, one benchmark's runs would fill the page."""
    with (
        suppress(OSError, ValueError, KeyError),
        closing(HTTPConnection("127.0.0.1", port, timeout=60)) as server,
    ):
        server.request("GET", f"/api/2.0/mlflow/experiments/get-by-name?experiment_name={quote(experiment)}")
        number = json.load(server.getresponse())["experiment"]["experiment_id"]
        outermost = quote("tags.`mlflow.parentRunId` IS NULL")
        return f"#/experiments/{number}/runs?workflowType=machine_learning&searchFilter={outermost}"
    return _VIEW


def serve_ui(port: int, announce: Callable[[str], None]) -> None:
    """Serve the UI on loopback until interrupted. For a tracking server, only announce its own UI."""
    uri = tracking_uri()
    if uri.startswith(("http://", "https://")):
        announce(f"{without_secrets(uri).rstrip('/')}/{_VIEW}")
        return
    if uri.startswith("databricks"):
        raise InputError(f"the runs are in Databricks; open the experiment {experiment_name(uri)} there")
    if (database := database_file(uri)) and not database.exists():
        raise InputError(f"no runs are tracked in {uri}; run `deo solve` in this folder first")
    if _listening(port):
        raise InputError(f"port {port} is in use; choose another with --port")
    # The store's URI is passed in the environment, since a command line would show its password to other
    # users.
    settings = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(port)]
    with Interruption() as interruption:
        server = psutil.Popen(
            [*command, "--workers", "1", "--uvicorn-opts", "--log-level warning"],
            env={**os.environ, **SILENT, **settings},
            stdout=subprocess.DEVNULL,
        )
        try:
            announced = False
            while not interruption.requested:
                if server.poll() is not None and not interruption.requested:
                    raise DeoError(f"the MLflow server ended with code {server.returncode}")
                if not announced and (announced := _listening(port)):
                    announce(f"http://127.0.0.1:{port}/{_list_of_commands(port, experiment_name(uri))}")
                time.sleep(0.2)
        finally:
            with suppress(psutil.Error):
                for process in [*server.children(recursive=True), server]:
                    process.kill()
            server.wait()
