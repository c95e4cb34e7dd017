"""Copying run folders into MLflow. Doing it again adds only what is new.

This runs as a process of its own (see tracking.py), which reads one JSON request a line.
"""

import json
import logging
import os
import queue
import sys
import threading
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Run, RunTag

from deo_dist.runs.folder import RunFolder
from deo_dist.runs.logged import bound_steps, final_points, judgement, parameters
from deo_dist.runs.storage import write_json
from deo_dist.runs.tracking import database_file, mlflow_state

_ARTIFACTS = (
    "*.toml",
    "result.json",
    "certificate.json",
    "validation.json",
    "report.html",
    "*.csv",
    "*.parquet",
)
_FOLLOW_SECONDS = 2
_AT_ONCE = 16  # runs on their way to a server. SQLite has one writer.


class Uploader:
    def __init__(self, uri: str, experiment: str, artifacts: str | None) -> None:
        if database := database_file(uri):
            database.parent.mkdir(parents=True, exist_ok=True)
        # Two processes that create the tables, the experiment or one run at once would collide.
        self._lock = FileLock(f"{database}.lock") if database else nullcontext()
        with self._lock:
            self._client = MlflowClient(uri)
            self.experiment = self._find_experiment(experiment, artifacts)
        self.remote = uri.startswith(("http://", "https://"))
        self._finding = threading.RLock()
        self._runs: dict[str, str] = {}
        self._sent: dict[str, int] = {}
        self._untouched: set[str] = set()
        self._undescribed: set[str] = set()
        self._listed: set[str] = set()
        """Runs whose children are all in `_runs`, so that any other child is new."""

    def _find_experiment(self, name: str, artifacts: str | None) -> str:
        found = self._client.get_experiment_by_name(name)
        if found is None:
            try:
                tags = {"mlflow.experimentKind": "custom_model_development"}
                return str(self._client.create_experiment(name, artifacts, tags))
            except Exception:
                if (found := self._client.get_experiment_by_name(name)) is None:
                    raise
        if found.lifecycle_stage == "deleted":  # it keeps its name but takes no runs
            return self._find_experiment(f"{name}+", artifacts)
        return str(found.experiment_id)

    def sync(self, path: Path, state: str | None) -> str:
        """Send the folder's progress and, if the run has ended in `state`, the rest. Returns the run's id."""
        folder = RunFolder(path)
        with self._lock:
            run = self._run(folder)
        started, rows = folder.info["started"], folder.progress.read()
        metrics = bound_steps(rows, self._sent.get(run, 0), started)
        tags, ended, result = [], None, folder.result() if state else None
        if result:
            if result.get("mlflow_run_id") != run:
                with suppress(Exception):  # a folder may be read-only and still worth uploading
                    write_json(path / "result.json", result | {"mlflow_run_id": run})
            ended = int(
                1000 * (started + max(result["seconds"]["total"], rows[-1]["seconds"] if rows else 0))
            )
            metrics += final_points(result, [*self._stored(run), *metrics], ended)
            tags = [RunTag(name, str(result[name])) for name in ("status", "stopped") if name in result]
        params = parameters(folder) if run in self._undescribed else []
        if metrics or tags or params:
            self._client.log_batch(run, metrics, params, tags)
            self._untouched.discard(run)
            self._undescribed.discard(run)
        self._sent[run] = len(rows)
        if result and folder.info["command"] == "bench":
            self._judge(folder, result)
        if state:
            self._send_files(run, folder)
            self._client.set_terminated(run, state, ended)
        return run

    def _stored(self, run: str) -> list[Metric]:
        if run in self._untouched:
            return []
        return list(map(Metric.from_proto, self._client.get_run(run).data.to_proto().metrics))

    def _send_files(self, run: str, folder: RunFolder) -> None:
        """A server takes a call for each file, so there a benchmark's own runs send none."""
        if not (self.remote and "factors" in folder.info):
            for file in (file for pattern in _ARTIFACTS for file in sorted(folder.path.glob(pattern))):
                self._client.log_artifact(run, str(file))

    def _judge(self, folder: RunFolder, result: dict[str, Any]) -> None:
        """Give a benchmark's runs what is known only beside the others, where MLflow lacks it."""
        stored = {child.data.tags.get("deo.id"): child for child in self._children(self._run(folder))}
        moment, batches = int(1000 * time.time()), []
        for row in result["by_run"]:
            path = folder.child(row["run"])
            if (path / "run.json").exists() and (child := stored.get(RunFolder(path).info["id"])):
                points, tags = judgement(row, child.data.metrics, child.data.tags, moment)
                if points or tags:
                    batches.append((child.info.run_id, points, tags))
        with ThreadPoolExecutor(_AT_ONCE if self.remote else 1) as threads:
            list(threads.map(lambda each: self._client.log_batch(each[0], each[1], tags=each[2]), batches))

    def _children(self, run: str) -> list[Run]:
        query, found, token = f"tags.`mlflow.parentRunId` = '{run}'", list[Run](), None
        while True:
            page = self._client.search_runs([self.experiment], query, page_token=token)
            found += page
            if not (token := page.token):
                return found

    def reopen(self, path: Path) -> None:
        self._client.update_run(self._run(RunFolder(path)), "RUNNING")

    def _remember(self, run: Run) -> None:
        self._runs[run.data.tags.get("deo.id", "")] = run.info.run_id
        if not run.data.params:
            self._undescribed.add(run.info.run_id)

    def _run(self, folder: RunFolder) -> str:
        """The folder's MLflow run, made if need be."""
        info = folder.info
        tags = {"deo.id": info["id"], "deo.command": info["command"]}
        if info["id"] in self._runs:
            return self._runs[info["id"]]
        if info.get("parent"):
            with self._finding:
                parent = tags["mlflow.parentRunId"] = self._run(RunFolder(folder.path / info["parent"]))
                found = [] if parent in self._listed else self._children(parent)
                self._listed.add(parent)
                for run in found:
                    self._remember(run)
        else:
            for run in self._client.search_runs([self.experiment], f"tags.`deo.id` = '{info['id']}'"):
                self._remember(run)
        if info["id"] not in self._runs:
            title = info.get("title", info["name"])
            try:
                created = self._client.create_run(self.experiment, int(1000 * info["started"]), tags, title)
            except Exception:
                self._listed.clear()  # the server may have made it all the same
                raise
            self._remember(created)
            self._untouched.add(created.info.run_id)
        return self._runs[info["id"]]


def serve() -> None:
    """Answer requests until the driver hangs up, then close the runs that it left open."""
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    logging.disable(logging.CRITICAL)
    requests: queue.Queue[dict[str, Any] | None] = queue.Queue()

    def listen() -> None:
        for line in sys.stdin:
            with suppress(ValueError):  # the driver was killed in mid-line
                requests.put(json.loads(line))
        requests.put(None)

    threading.Thread(target=listen, daemon=True).start()
    uploaders: dict[tuple[Any, ...], Uploader] = {}
    following: dict[Path, tuple[Any, ...]] = {}

    def uploader(store: tuple[Any, ...]) -> Uploader:
        if store not in uploaders:
            uploaders[store] = Uploader(*store)
        return uploaders[store]

    def answer(request: dict[str, Any]) -> dict[str, Any]:
        path, store = Path(request["path"]), tuple(request["store"])
        try:
            reply: dict[str, Any] = {"run": uploader(store).sync(path, request["state"])}
            reply["experiment"] = uploader(store).experiment
            if request["verb"] == "begin":
                uploader(store).reopen(path)
        except Exception as error:
            reply = {"error": f"{type(error).__name__}: {error}", "time": time.time()}
        return reply | {"number": request["number"]}

    threads, going = ThreadPoolExecutor(_AT_ONCE), deque[Future[dict[str, Any]]]()

    def reply_in_order(*, waiting: bool) -> None:
        while going and (waiting or going[0].done()):
            with suppress(OSError):
                print(json.dumps(going.popleft().result()), file=replies)

    while True:
        reply_in_order(waiting=False)
        try:
            request = requests.get(timeout=0.1 if going else _FOLLOW_SECONDS)
        except queue.Empty:
            for path, store in {} if going else following.items():
                with suppress(Exception):  # the last sync of the run will try again, and report
                    uploader(store).sync(path, None)
            continue
        if request is None:
            break
        path, store = Path(request["path"]), tuple(request["store"])
        following.pop(path, None)
        if request["verb"] == "begin":
            uploaders.pop(store, None)  # the store may have been replaced since the last run
            following[path] = store
        # The runs inside another go to a server side by side. Anything else waits its turn.
        alongside = store in uploaders and uploaders[store].remote and (path / "../../run.json").exists()
        reply_in_order(waiting=not alongside)
        going.append(threads.submit(answer, request))
        reply_in_order(waiting=not alongside)
    reply_in_order(waiting=True)
    for path, store in following.items():
        with suppress(Exception):
            uploader(store).sync(path, mlflow_state(RunFolder(path).result()))


if __name__ == "__main__":
    serve()
    os._exit(0)  # nothing is left to save, and unloading MLflow takes half a second
