"""The driver's side of MLflow tracking. A separate process does all the writing.

MLflow takes seconds to import and minutes to give up on a dead server. In a separate process, at low
priority, it cannot slow a search. That process also closes the run if the driver is killed.
"""

import atexit
import importlib.util
import itertools
import json
import logging
import os
import queue
import re
import shlex
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import urlencode

import psutil

from deo_dist.runs.folder import RUNS
from deo_dist.runtime.budget import Reason
from deo_dist.runtime.processes import out_of_reach_of_ctrl_c

log = logging.getLogger("deo_dist")

SILENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",  # some pages of the UI would have the server download it
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
}
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "10"}
_PATIENCE = 120  # seconds without any reply; importing MLflow can take much of this on a busy machine

_Request = tuple[str, Path, str | None]  # "begin" or "send", the folder, and the state in which its run ended


def tracking_uri() -> str:
    uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{RUNS.absolute() / 'mlflow.db'}"
    if uri.startswith("postgresql://") and not importlib.util.find_spec("psycopg"):
        return uri.replace("://", "+psycopg2://", 1)  # SQLAlchemy 2.1 would ask for psycopg 3
    return uri


def database_file(uri: str) -> Path | None:
    return Path(uri.removeprefix("sqlite:///")).absolute() if uri.startswith("sqlite:///") else None


def is_server(uri: str) -> bool:
    """Return whether `uri` is a tracking server, with its own artifacts and UI, and not a database."""
    return uri.startswith(("http://", "https://", "databricks"))


def experiment_name(uri: str) -> str:
    """Return the experiment's name. On Databricks it must be a path in the workspace."""
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME", "deo-dist")
    return f"/Shared/{name}" if uri.startswith("databricks") and not name.startswith("/") else name


def artifact_location(uri: str) -> str | None:
    """Return where a new experiment keeps its artifacts, or None to let a tracking server decide.

    Without a location, a database's artifacts would be written wherever a command is run.
    """
    if location := os.environ.get("DEO_ARTIFACT_LOCATION"):
        return (
            location
            if "://" in location or location.startswith("dbfs:")
            else Path(location).absolute().as_uri()
        )
    if is_server(uri):
        return None
    database = database_file(uri)
    return ((database.parent if database else RUNS.absolute()) / "mlflow-artifacts").as_uri()


def mlflow_state(result: dict[str, Any] | None) -> str:
    """Return MLflow's status for a run that has ended, given its result.json."""
    if result is None or result.get("stopped") == Reason.INTERRUPTED:
        return "KILLED"
    return "FAILED" if result.get("error") else "FINISHED"


def without_secrets(text: str) -> str:
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    for name, value in os.environ.items():
        if re.search("TOKEN|PASSWORD|SECRET", name) and len(value) > 3:
            text = text.replace(value, "***")
    return text


class _UploadProcess:
    running: ClassVar["_UploadProcess | None"] = None

    def __init__(self, environment: dict[str, str]) -> None:
        self.environment = environment
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "deo_dist.runs.writer"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **environment},
            text=True,
            **out_of_reach_of_ctrl_c(),  # only the driver handles Ctrl-C, and it ends the run properly
        )
        with suppress(psutil.Error):
            psutil.Process(self.process.pid).nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10))
        self.outbox: queue.Queue[str | None] = queue.Queue()
        self.inboxes: dict[int, queue.Queue[dict[str, Any]]] = {}
        self._numbers = itertools.count()
        self._heard = time.monotonic()
        for work in (self._write, self._read):
            threading.Thread(target=work, daemon=True).start()
        atexit.register(self.stop)

    @classmethod
    def shared(cls) -> "_UploadProcess":
        """Return the writer that all runs of this process share. It restarts if MLflow's settings change."""
        settings = {name: value for name, value in os.environ.items() if name.startswith("MLFLOW_")}
        environment = _IMPATIENT | settings | SILENT
        if cls.running and (cls.running.environment != environment or cls.running.process.poll() is not None):
            cls.running.stop()
            cls.running = None
        cls.running = cls.running or cls(environment)
        return cls.running

    @classmethod
    def leave_to_parent(cls) -> None:
        """In a forked child, forget the parent's writer, whose threads the child does not inherit."""
        if cls.running and (pipe := cls.running.process.stdin) and not pipe.closed:
            # The writer ends only when every copy of this pipe is closed. `close` could wait for ever
            # for a lock that one of those threads held.
            with Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), pipe.fileno(), inheritable=False)
        cls.running = None

    def ask(self, request: dict[str, Any], inbox: queue.Queue[dict[str, Any]]) -> None:
        number = next(self._numbers)
        self.inboxes[number] = inbox
        self.outbox.put(json.dumps(request | {"number": number}) + "\n")

    def next_reply(self, inbox: queue.Queue[dict[str, Any]]) -> dict[str, Any]:
        """Wait for the next reply, for as long as the writer shows signs of life."""
        while True:
            try:
                return inbox.get(timeout=_PATIENCE)
            except queue.Empty:
                if time.monotonic() - self._heard >= _PATIENCE:
                    return {"error": f"no answer in {_PATIENCE} s", "final": True}

    def _write(self) -> None:
        assert self.process.stdin
        with suppress(OSError), self.process.stdin as pipe:
            while line := self.outbox.get():
                pipe.write(line)
                pipe.flush()

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as pipe:
            for reply in map(json.loads, pipe):
                self._heard = time.monotonic()
                if reply:
                    self.inboxes.pop(reply["number"]).put(reply)
        for inbox in list(self.inboxes.values()):
            inbox.put({"error": "the process that writes to MLflow has ended", "final": True})

    def stop(self, seconds: float = 10) -> None:
        self.outbox.put(None)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds if next(self._numbers) else 0)  # do not wait if it got no requests
        self.process.kill()
        self.process.wait()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_UploadProcess.leave_to_parent)


def start_writer() -> None:
    """Start the writer early, so that it imports MLflow while the driver does its own imports."""
    _UploadProcess.shared()


class Tracker:
    """Mirrors one command's run folders into MLflow. A failure only causes a warning."""

    def __init__(self, enabled: bool = True) -> None:
        self._writer = _UploadProcess.shared() if enabled else None
        uri = tracking_uri()
        uri = f"sqlite:///{database}" if (database := database_file(uri)) else uri
        self._store = [uri, experiment_name(uri), artifact_location(uri)]
        self._inbox: queue.Queue[dict[str, Any]] = queue.Queue()
        self._asked: deque[_Request] = deque()
        self.error: str | None = None
        self._experiment: str | None = None
        self._runs: dict[Path, str] = {}

    def _ask(self, verb: str, path: Path, state: str | None) -> None:
        if self._writer:
            request = {"verb": verb, "path": str(path.absolute()), "state": state}
            self._writer.ask(request | {"store": self._store}, self._inbox)
            self._asked.append((verb, path, state))

    def begin(self, path: Path) -> None:
        """Open the folder's MLflow run and follow its progress."""
        self._ask("begin", path, None)

    def send(self, path: Path, state: str) -> None:
        """Start to upload a folder whose run has ended with MLflow's status `state`, without waiting."""
        self._ask("send", path, state)

    def wait(self) -> str | None:
        """Wait for all uploads, and return the last run's id. On failure, set `error` and return None.

        Uploads that failed during an outage are sent again, unless MLflow is still down.
        """
        if not self._asked:
            return None
        last = self._asked[-1]
        if failed := self._collect(retrying=False):
            # Always resend the last request: a benchmark adds the gaps to its runs, so it must come after
            # them.
            for request in dict.fromkeys([*failed, last]):
                self._ask(*request)
            self._collect(retrying=True)
        return self._runs.get(last[1])

    def _collect(self, *, retrying: bool) -> list[_Request]:
        """Collect the replies to all requests, and return the failed requests that are worth retrying."""
        began, failed = time.time(), list[_Request]()
        first_failure: float | None = None  # the end of the first failure since the last success
        while self._writer and self._asked:
            reply = self._writer.next_reply(self._inbox)
            verb, path, state = self._asked.popleft()
            if "error" not in reply:
                self._runs[path], self._experiment, first_failure = reply["run"], reply["experiment"], None
                continue
            # Concurrent uploads fail together, so only a failure that began later shows an outage.
            if reply.get("final") or retrying or (first_failure and reply["began"] >= first_failure):
                self._give_up(reply["error"])
                return []
            if reply["ended"] >= began:
                first_failure = first_failure or reply["ended"]
            if verb == "send":
                failed.append((verb, path, state))
        return failed

    def _give_up(self, error: str) -> None:
        self.error = without_secrets(error).splitlines()[0][:300]
        if "out-of-date database schema" in error and not is_server(uri := self._store[0] or ""):
            self.error = (
                "the store was made by another version of MLflow; if that version is older than this one, "
                f"back the store up and run `mlflow db upgrade {shlex.quote(without_secrets(uri))}`"
            )
        if self._writer and self._asked:  # the remaining requests would fail too, just as slowly
            self._writer.stop(0)
        self._asked.clear()
        self._runs.clear()

    def link_to_bounds(self, runs: list[str]) -> str | None:
        """Return the URL of a chart of these runs' bounds, on the server or on `deo ui`'s default port."""
        uri = self._store[0] or ""
        if uri.startswith("databricks"):  # its address is in a profile, which only MLflow reads
            return None
        site = without_secrets(uri).rstrip("/") if uri.startswith("http") else "http://127.0.0.1:5000"
        view = {
            "runs": runs,
            "metric": "upper_bound",
            "experiments": [self._experiment],
            "plot_metric_keys": ["upper_bound", "lower_bound"],
        }
        query = {key: json.dumps(value, separators=(",", ":")) for key, value in view.items()}
        return f"{site}/#/metric?{urlencode(query)}&x_axis=step"

    def finish(self, path: Path, state: str) -> str | None:
        """Upload the folder, wait for the upload, and return the MLflow run's id."""
        self.send(path, state)
        run = self.wait()
        if self.error:
            log.warning("MLflow did not get this run (%s). Send it later: deo upload %s", self.error, path)
        return run
