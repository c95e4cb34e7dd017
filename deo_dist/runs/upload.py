"""Copying run folders into MLflow. Doing it again adds only what is new."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Run, RunTag

from deo_dist.runs.folder import RunFolder
from deo_dist.runs.logged import (
    bound_steps,
    final_points,
    judgement,
    origin_tags,
    parameters,
    run_name,
    summary_tags,
)
from deo_dist.runs.new_store import create_store
from deo_dist.runs.storage import write_json
from deo_dist.runs.stored_code import CODE
from deo_dist.runs.throttle import MOST_AT_ONCE, Throttle
from deo_dist.runs.tracking import database_file, is_server

_ARTIFACTS = (
    "*.toml",
    "result.json",
    "certificate.json",
    "confirmation.json",
    "validation.json",
    "report.html",
    "*.csv",
    "*.parquet",
    "tables/*.tex",
)


class Uploader:
    def __init__(
        self, uri: str, experiment: str, artifacts: str | None, on_progress: Callable[[], None]
    ) -> None:
        """`on_progress` is called periodically during a long upload, as a sign of life."""
        self._on_progress = on_progress
        if database := database_file(uri):
            database.parent.mkdir(parents=True, exist_ok=True)
        # Two processes that create the tables, the experiment or one run at once would collide.
        self._lock = FileLock(f"{database}.lock") if database else nullcontext()
        with self._lock:
            if database and "?" not in uri and not database.exists():
                create_store(database)
            self._client = MlflowClient(uri)
            self.experiment = self._find_experiment(experiment, artifacts)
        self._remote = is_server(uri)
        self.throttle = Throttle(MOST_AT_ONCE if self._remote else 1)  # SQLite has one writer
        self._finding = threading.RLock()
        self._runs: dict[str, str] = {}
        self._sent: dict[str, int] = {}
        self._untouched: set[str] = set()
        self._parameters: dict[str, set[str]] = {}
        """The parameters already logged, for each run that may lack some. MLflow sends 100 per call."""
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
        if found.lifecycle_stage == "deleted":  # a deleted experiment keeps its name but accepts no runs
            return self._find_experiment(f"{name}+", artifacts)
        return str(found.experiment_id)

    def sync(self, path: Path, state: str | None) -> str:
        """Send the folder's progress, and its results if it has ended in `state`. Return the run's id."""
        folder = RunFolder(path)
        with self._lock:
            run = self._run(folder)
        started, rows = folder.info["started"], folder.progress.read()
        metrics = bound_steps(
            rows, self._sent.get(run, 0), started, true=bool(folder.info["settings"].get("confidence"))
        )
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
            tags += [RunTag("deo.identity", folder.info["identity"])] if "identity" in folder.info else []
            tags += summary_tags(folder, result) if folder.info["command"] == "bench" else []
        known = self._parameters.get(run)
        params = [] if known is None else [each for each in parameters(folder) if each.key not in known]
        if metrics or tags or params:
            self._untouched.discard(run)
            self._client.log_batch(run, metrics, params, tags)
        self._parameters.pop(run, None)
        self._sent[run] = len(rows)
        if state and self._remote and not folder.info.get("parent"):
            self._delete_twins(folder)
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
        """Upload the run's files. A server needs a call per file, so a benchmark's runs send it none."""
        if not (self._remote and "factors" in folder.info):
            for file in (file for pattern in _ARTIFACTS for file in sorted(folder.path.glob(pattern))):
                self._client.log_artifact(run, str(file))
        for each in [] if folder.info.get("parent") else [folder, *folder.extensions()]:
            inside = each.path.relative_to(folder.path)
            if (packages := each.path / "packages.txt").exists():
                self._client.log_artifact(run, str(packages), inside.as_posix() if inside.parts else None)
            if each.info.get("stored") and (each.path / CODE).is_dir():
                self._client.log_artifacts(run, str(each.path / CODE), (inside / CODE).as_posix())

    def _judge(self, folder: RunFolder, result: dict[str, Any]) -> None:
        """Log the figures that come from comparing a benchmark's runs, where MLflow lacks them."""
        stored = {child.data.tags.get("deo.id"): child for child in self._children(self._run(folder))}
        moment, batches = int(1000 * time.time()), []
        for row in result["by_run"]:
            path = folder.child(row["run"])
            if (path / "run.json").exists() and (child := stored.get(RunFolder(path).info["id"])):
                points, tags = judgement(row, child.data.metrics, child.data.tags, moment)
                if points or tags:
                    batches.append((child.info.run_id, points, tags))
        with ThreadPoolExecutor(MOST_AT_ONCE) as threads:
            while batches:
                now, batches = batches[: self.throttle.at_once], batches[self.throttle.at_once :]
                with self.throttle.watching():
                    list(
                        threads.map(lambda each: self._client.log_batch(each[0], each[1], tags=each[2]), now)
                    )
                self._on_progress()

    def _delete_twins(self, folder: RunFolder) -> None:
        """Delete the empty duplicates that appear when a call to create a run is retried."""
        runs = self._tagged("deo.id", folder.info["id"])
        if self._run(folder) in self._listed:
            runs += self._children(self._run(folder))
        for run in runs:
            kept = self._runs.get(run.data.tags.get("deo.id", ""), run.info.run_id)
            if run.info.run_id != kept and not (run.data.params or run.data.metrics):
                self._client.delete_run(run.info.run_id)

    def _children(self, run: str) -> list[Run]:
        return self._tagged("mlflow.parentRunId", run)

    def _tagged(self, tag: str, value: str) -> list[Run]:
        """Return the runs with this tag, the empty ones last."""
        query, found, token = f"tags.`{tag}` = '{value}'", list[Run](), None
        while True:
            page = self._client.search_runs([self.experiment], query, page_token=token)
            found += page
            self._on_progress()
            if not (token := page.token):
                return sorted(found, key=lambda run: not run.data.params)

    def reopen(self, path: Path) -> None:
        self._client.update_run(self._run(RunFolder(path)), "RUNNING")

    def _remember(self, run: Run) -> None:
        self._runs.setdefault(run.data.tags.get("deo.id", ""), run.info.run_id)
        self._parameters[run.info.run_id] = set(run.data.params)

    def _run(self, folder: RunFolder) -> str:
        """Return the id of the folder's MLflow run, creating the run if necessary."""
        info = folder.info
        if info["id"] in self._runs:
            return self._runs[info["id"]]
        tags = origin_tags(folder)
        if info.get("parent"):
            with self._finding:
                parent = tags["mlflow.parentRunId"] = self._run(RunFolder(folder.path / info["parent"]))
                found = [] if parent in self._listed else self._children(parent)
                self._listed.add(parent)
                for run in found:
                    self._remember(run)
        else:
            for run in self._tagged("deo.id", info["id"]):
                self._remember(run)
        if info["id"] not in self._runs:
            try:
                created = self._client.create_run(
                    self.experiment, int(1000 * info["started"]), tags, run_name(folder)
                )
            except Exception:
                self._listed.clear()  # the server may have created the run despite the error
                raise
            self._remember(created)
            self._untouched.add(created.info.run_id)
        return self._runs[info["id"]]
