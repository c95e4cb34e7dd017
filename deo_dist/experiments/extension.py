"""A benchmark's whole plan: that of its own experiment, and the new runs of each that extended it."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.errors import InputError
from deo_dist.experiments.plan import Experiment, PlannedRun, plan
from deo_dist.inputs.section import parse
from deo_dist.inputs.user_code import search_in
from deo_dist.legacy.studies import as_stored
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.inputs import array_file, digest
from deo_dist.study.files import leaves, transformed
from deo_dist.study.simulator import by_import_path


def extensions(folder: RunFolder) -> list[RunFolder]:
    return [RunFolder(path.parent) for path in sorted(folder.path.glob("extensions/*/run.json"))]


def next_extension(folder: RunFolder) -> Path:
    return folder.path / "extensions" / f"{len(extensions(folder)) + 1:04}"


def stored_plan(folder: RunFolder, *, check_source: bool = True) -> tuple[Experiment, list[PlannedRun]]:
    """The latest experiment, and every run. With `check_source`, its file must not have been edited."""
    parts, runs = [folder, *extensions(folder)], list[PlannedRun]()
    for part in parts:
        if check_source and part is parts[-1] and (source := part.source()):
            search_in(source.parent)
        elif part.info["source"]:
            search_in(Path(part.info["source"]["path"]).parent)
        experiment = parse(Experiment, part.located_table())
        planned = [replace(run, study=as_stored(run.study, part)) for run in plan(experiment)]
        runs += lacking(runs, planned)
    return experiment, runs


def lacking(done: list[PlannedRun], wanted: list[PlannedRun]) -> list[PlannedRun]:
    """The runs of `wanted` that are not in `done`, numbered on from those."""
    if not done:
        return wanted
    content = _Contents()
    present = {(run.label, json.dumps(content(run), sort_keys=True, default=repr)) for run in done}
    named = {_name(run): run for run in done}
    new: list[PlannedRun] = []
    for run in wanted:
        if (run.label, json.dumps(content(run), sort_keys=True, default=repr)) in present:
            continue
        if namesake := named.get(_name(run)):
            old, changed = content(namesake), content(run)
            key = next(key for key in old | changed if old.get(key) != changed.get(key))
            raise InputError(
                f"the benchmark already has {run.label} on {run.case}, with {key} = {old.get(key)} where "
                f"this has {changed.get(key)}; give the method another `label`, or start a new benchmark"
            )
        new.append(replace(run, number=done[-1].number + len(new) + 1))
    return new


def _name(run: PlannedRun) -> tuple[str, str, int, int]:
    return run.case, run.label, run.study.sample.seed, run.settings.repeat


class _Contents:
    """What decides a run's result, by dotted key. A file counts by its content, wherever it is."""

    def __init__(self) -> None:
        self._digests: dict[str, str] = {}

    def __call__(self, run: PlannedRun) -> dict[str, Any]:
        study = transformed(run.study.table() | {"name": ""}, self._named)
        return dict(leaves(study | run.settings.model_dump()))

    def _named(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {"file": array_file(value)[1]}
        if isinstance(value, dict) and "function" in value:
            value = by_import_path(value)
        if isinstance(value, dict) and isinstance(file := value.get("file"), str):
            if file not in self._digests:
                self._digests[file] = digest(Path(file))
            return value | {"file": self._digests[file]}
        return value
