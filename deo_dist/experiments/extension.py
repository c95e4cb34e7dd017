"""A benchmark's whole plan: the runs of its own experiment, and the new runs of each extension."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.experiments.plan import PlannedRun, plan
from deo_dist.experiments.schema import Experiment
from deo_dist.inputs.loading import search_in
from deo_dist.inputs.section import parse
from deo_dist.legacy.studies import as_stored
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.identity import Inputs, as_texts, differences, hashed
from deo_dist.runs.stored_code import require_recorded


def next_extension(folder: RunFolder) -> Path:
    return folder.path / "extensions" / f"{len(folder.extensions()) + 1:04}"


def stored_plan(folder: RunFolder, *, check_source: bool = True) -> list[PlannedRun]:
    """Return every run. With `check_source`, the latest experiment's file must not have been edited."""
    parts, runs = [folder, *folder.extensions()], list[PlannedRun]()
    for part in parts:
        if check_source and part is parts[-1] and (source := part.source()):
            search_in(source.parent)
        elif part.info["source"]:
            search_in(Path(part.info["source"]["path"]).parent)
        experiment = parse(Experiment, part.located_table())
        planned = [replace(run, study=as_stored(run.study, part)) for run in plan(experiment)]
        require_recorded(Inputs.together([run.inputs for run in planned]), [part.info])
        runs += lacking(runs, planned, strict=False)
    for child in folder.children():
        child.require_same_reads()
    if "objects" not in folder.info:  # before format 3, only a benchmark's runs recorded some of its inputs
        firsts = {hashed(child.info["sha256"] | {"study.toml": ""}): child for child in folder.children()}
        for child in firsts.values():
            child.inputs()
    return runs


def lacking(done: list[PlannedRun], wanted: list[PlannedRun], *, strict: bool = True) -> list[PlannedRun]:
    """Return the runs of `wanted` that are not in `done`, numbered to follow the runs in `done`.

    With `strict`, raise for a run whose case or label means something else in `done`.
    """
    if not done:
        return wanted
    cases, entrants = {run.case: run for run in done}, {(run.case, run.label): run for run in done}
    present, new = set(map(_key, done)), list[PlannedRun]()
    for run in (run for run in wanted if _key(run) not in present):
        if strict and (rival := cases.get(run.case)):
            _require_same(rival, run, ["study"], "start a new benchmark")
        if strict and (namesake := entrants.get((run.case, run.label))):
            advice = "give the method another `label`, or start a new benchmark"
            _require_same(namesake, run, ["method", "limits", "study"], advice)
        new.append(replace(run, number=done[-1].number + len(new) + 1))
    return new


def _contents(run: PlannedRun, *parts: str) -> dict[str, Any]:
    """Return these parts of a run's inputs, without a script's code, which `require_recorded` checks."""
    pairs = (pair for part in parts for pair in run.inputs.parts[part].items())
    return {key: value for key, value in pairs if "the script's" not in key}


def _key(run: PlannedRun) -> tuple[str, str]:
    return run.label, hashed(_contents(run, *run.inputs.parts))


def _require_same(old: PlannedRun, new: PlannedRun, parts: list[str], advice: str) -> None:
    ignored = ["repeat"]
    if old.label != new.label and (old.own_sample or new.own_sample):
        ignored.append("sample.replicates")
    before, now = (
        as_texts({k: v for k, v in _contents(run, *parts).items() if k not in ignored}) for run in (old, new)
    )
    if found := differences(before, now):
        raise InputError(f"the benchmark already has {old.label} on {old.case}, with {found[0]}; {advice}")
