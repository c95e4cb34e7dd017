"""Upgrading a folder of an earlier format before a run continues in it. No data is lost."""

import json
import logging
import math
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from deo_dist.legacy.faults import faults_of
from deo_dist.legacy.studies import stored_study
from deo_dist.models.base import FAILED
from deo_dist.models.build import build_model
from deo_dist.runs.folder import FORMAT, RunFolder
from deo_dist.runs.storage import write_file, write_json, writing
from deo_dist.study.metric_names import NUMBERS, MetricName

KEPT = "format-1"
"""The subfolder of the run that keeps the files which an upgrade replaces."""
_RESULTS = ("journal.jsonl", "progress.jsonl", "result.json", "certificate.json", "validation.json")

log = logging.getLogger("deo_dist")


def upgrade(folder: RunFolder) -> None:
    """Upgrade `folder` in place. The runs of a benchmark are upgraded later, as each is continued."""
    if folder.info["format"] < FORMAT:
        if folder.info["command"] != "bench":
            if folder.info["format"] == 1:
                _upgrade_results(folder)
            for child in folder.children():
                upgrade(child)
        folder.info |= {
            "format": FORMAT,
            "first_format": folder.info.get("first_format", folder.info["format"]),
        }
        write_json(folder.path / "run.json", folder.info)


def _upgrade_results(folder: RunFolder) -> None:
    """Upgrade a journal of format 1, or set the old results aside if they cannot be continued.

    Networks and event models now report the counts behind their means, which an old journal lacks.
    """
    table = folder.table()
    if not ("network" in table or "events" in table):
        return
    study = stored_study(folder)
    model = build_model(study)
    if not model.pooling.counts:
        return
    if faults_of(folder) or study.sample.replicates > 1 or folder.info["settings"].get("confidence"):
        _set_aside(folder, [*_RESULTS, "runs", *(path.name for path in folder.path.glob("fresh-*.jsonl"))])
        log.warning(
            "%s is from an earlier release, whose results for this study cannot be continued. The run "
            "begins again, and the old results are kept in %s.",
            folder.path,
            folder.path / KEPT,
        )
    elif records := folder.journal.read():
        kept = [record for record in records if "means" not in record]
        lines = [json.dumps(_widened(record, model.metrics, "network" in table)) + "\n" for record in kept]
        with writing(folder.path):
            (folder.path / KEPT).mkdir(exist_ok=True)
            if not (copy := folder.path / KEPT / folder.journal.path.name).exists():
                shutil.copyfile(folder.journal.path, copy)
        write_file(folder.journal.path, "".join(lines))


def _widened(record: dict[str, Any], metrics: Sequence[str], is_network: bool) -> dict[str, Any]:
    """Return a journal record with today's columns.

    A network's numbers of jobs present and waiting stay unknown. So do the counts in the last columns, which
    a single replicate does not need.
    """
    unknown = {name: 0.0 if name == FAILED else math.nan for name in metrics}
    old = [name for name in metrics if not (is_network and MetricName.parse(name).kind in NUMBERS)]

    def widened(row: list[float]) -> list[float]:
        return list((unknown | dict(zip(old, row, strict=False))).values())

    return record | {
        key: [[widened(row) for row in rows] for rows in record[key]]
        for key in ("values", "levels", "parts")
        if key in record
    }


def _set_aside(folder: RunFolder, names: Iterable[str]) -> None:
    kept: Path = folder.path / KEPT
    with writing(kept):
        kept.mkdir(exist_ok=True)
        for name in names:
            if (folder.path / name).exists():
                (folder.path / name).rename(kept / name)
