"""Copying run folders into MLflow. Doing it again adds only what is new.

This runs as a process of its own (see tracking.py), which reads one JSON request a line.
"""

import json
import logging
import math
import os
import queue
import re
import sys
import threading
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

from deo_dist.runs.folder import RunFolder
from deo_dist.runs.storage import write_json
from deo_dist.runs.tracking import database_file, mlflow_state
from deo_dist.study.files import leaves

_ARTIFACTS = (
    "*.toml",
    "result.json",
    "certificate.json",
    "validation.json",
    "report.html",
    "*.csv",
    "*.parquet",
)
_SOMETIMES = ("cost", "value", "lower_bound", "upper_bound")
_FOLLOW_SECONDS = 2


def _key(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9 _.-]|\.(?=\.)", "_", text)[:250]


class Uploader:
    def __init__(self, uri: str, experiment: str, artifacts: str | None) -> None:
        if database := database_file(uri):
            database.parent.mkdir(parents=True, exist_ok=True)
        # Two processes that create the tables, the experiment or one run at once would collide.
        self._lock = FileLock(f"{database}.lock") if database else nullcontext()
        with self._lock:
            self._client = MlflowClient(uri)
            self._experiment = self._find_experiment(experiment, artifacts)
        self._runs: dict[str, str] = {}
        self._sent: dict[str, int] = {}
        self._untouched: set[str] = set()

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
        started = folder.info["started"]
        rows = folder.progress.read()
        metrics = [
            Metric(name, row[name], int(1000 * (started + row["seconds"])), row["simulations"])
            for row in rows[self._sent.get(run, 0) :]
            for name in ("lower_bound", "upper_bound")
            if row[name] is not None
        ]
        tags = []
        if state and (result := folder.result()):
            if result.get("mlflow_run_id") != run:
                with suppress(Exception):  # a folder may be read-only and still worth uploading
                    write_json(path / "result.json", result | {"mlflow_run_id": run})
            metrics += self._final(run, result, metrics, int(1000 * (started + result["seconds"]["total"])))
            tags = [RunTag(name, str(result[name])) for name in ("status", "stopped") if name in result]
        if metrics or tags:
            self._client.log_batch(run, metrics, tags=tags)
            self._untouched.discard(run)
        self._sent[run] = len(rows)
        if state:
            for file in (file for pattern in _ARTIFACTS for file in sorted(path.glob(pattern))):
                self._client.log_artifact(run, str(file))
            self._client.set_terminated(run, state)
        return run

    def _final(self, run: str, result: dict[str, Any], sending: list[Metric], moment: int) -> list[Metric]:
        """The points that leave every metric as it is in `result`, after those that are being sent.

        MLflow shows the point with the highest step, and among those the latest. It cannot forget a metric,
        so one that no longer has a value ends as NaN.
        """
        stored = []
        if run not in self._untouched:
            stored = list(map(Metric.from_proto, self._client.get_run(run).data.to_proto().metrics))
        last = {point.key: point for point in sorted([*stored, *sending], key=_precedence)}
        ours = [name for name in last if name in _SOMETIMES or name.startswith(("design.", "seconds."))]
        wanted = dict.fromkeys(ours, math.nan) | _figures(result)
        points = []
        for name, value in wanted.items():
            if (shown := last.get(name)) is None:
                points.append(Metric(name, value, moment, 0))
            elif shown.value != value and not (math.isnan(shown.value) and math.isnan(value)):
                points.append(Metric(name, value, max(moment, shown.timestamp + 1), shown.step))
        return points

    def reopen(self, path: Path) -> None:
        self._client.update_run(self._run(RunFolder(path)), "RUNNING")

    def _run(self, folder: RunFolder) -> str:
        """The folder's MLflow run, made if need be."""
        info = folder.info
        if info["id"] in self._runs:
            return self._runs[info["id"]]
        query = f"tags.`deo.id` = '{info['id']}'"
        if found := self._client.search_runs([self._experiment], query):
            run, described = found[0].info.run_id, bool(found[0].data.params)
        else:
            tags = {"deo.id": info["id"], "deo.command": info["command"]}
            if info.get("parent"):
                tags["mlflow.parentRunId"] = self._run(RunFolder(folder.path / info["parent"]))
            title = info.get("title", info["name"])
            created = self._client.create_run(self._experiment, int(1000 * info["started"]), tags, title)
            run, described = created.info.run_id, False
            self._untouched.add(run)
        if not described:
            self._client.log_batch(run, params=[Param(k, v) for k, v in _parameters(folder).items()])
        self._runs[info["id"]] = str(run)
        return str(run)


def _precedence(point: Metric) -> tuple[int, int, float]:
    return point.step, point.timestamp, point.value


def _parameters(folder: RunFolder) -> dict[str, str]:
    table = folder.table()
    settings = {key: folder.info[key] for key in ("versions", "factors") if key in folder.info}
    values = dict(leaves(table | folder.info["settings"] | settings))
    if "sample" in table:
        values["seed"] = table["sample"].get("seed")
    return {_key(name): str(value)[:6000] for name, value in values.items()}


def _figures(result: dict[str, Any]) -> dict[str, float]:
    names = (
        "metrics",
        "design",
        "cost",
        "value",
        "lower_bound",
        "upper_bound",
        "simulations",
        "reused",
        "replications",
        "seconds",
    )
    figures = leaves({name: result[name] for name in names if name in result})
    return {
        _key(name if name.removeprefix("metrics.") in names else name.removeprefix("metrics.")): value
        for name, value in figures
        if isinstance(value, int | float) and math.isfinite(value)
    }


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

    while True:
        try:
            request = requests.get(timeout=_FOLLOW_SECONDS)
        except queue.Empty:
            for path, store in following.items():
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
        try:
            reply: dict[str, Any] = {"run": uploader(store).sync(path, request["state"])}
            if request["verb"] == "begin":
                uploader(store).reopen(path)
        except Exception as error:
            reply = {"error": f"{type(error).__name__}: {error}", "time": time.time()}
        with suppress(OSError):
            print(json.dumps(reply | {"number": request["number"]}), file=replies)
    for path, store in following.items():
        with suppress(Exception):
            uploader(store).sync(path, mlflow_state(RunFolder(path).result()))


if __name__ == "__main__":
    serve()
    os._exit(0)  # nothing is left to save, and unloading MLflow takes half a second
