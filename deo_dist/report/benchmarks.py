"""What a report says of one benchmark, or of several side by side."""

from collections import Counter
from pathlib import Path

from deo_dist.experiments.rows import read_runs, tabulate
from deo_dist.experiments.statistics import Histories, Row, grouped
from deo_dist.inputs.tables import leaves
from deo_dist.legacy.results import notes_of
from deo_dist.models.notes import LeftOut
from deo_dist.report import curves, fresh_curves
from deo_dist.report.figures import Content
from deo_dist.report.wording import bench_summary, bench_tables
from deo_dist.runs.folder import RunFolder


def _merged(folders: list[RunFolder]) -> tuple[list[Row], Histories]:
    """The folder's name is added to a method that several ran on one sample, and to a case that differs."""
    names = [folder.path.resolve().name for folder in folders]
    names = names if len(set(names)) == len(names) else [str(folder.path) for folder in folders]
    read = [read_runs(folder) for folder in folders]
    studies = [_studies(folder, rows) for folder, (rows, _) in zip(folders, read, strict=True)]
    unlike = {
        case
        for own in studies
        for other in studies
        for case in own
        if other.get(case, own[case]) != own[case]
    }
    runs = Counter(key for rows, _ in read for key in grouped(rows, "method", "case", "seed"))
    twice = {method for (method, case, _), count in runs.items() if count > 1 and case not in unlike}
    merged: list[Row] = []
    histories: Histories = {}
    for name, (rows, own) in zip(names, read, strict=True):
        for row in rows:
            method = f"{row['method']} ({name})" if row["method"] in twice else row["method"]
            case = f"{row['case']} ({name})" if row["case"] in unlike else row["case"]
            merged.append(row | {"run": len(merged) + 1, "method": method, "case": case})
            histories[len(merged)] = own[row["run"]]
    return merged, histories


def _studies(folder: RunFolder, rows: list[Row]) -> dict[str, dict[str, object]]:
    """What each case is, apart from its name, its seed and where its files are."""
    found = {}
    for (case,), alike in grouped(rows, "case").items():
        child = RunFolder(folder.child(alike[0]["run"]))
        found[case] = {
            key: child.info["sha256"].get(value, Path(value).name) if key.endswith(".file") else value
            for key, value in leaves(child.table())
            if key not in ("name", "sample.seed")
        }
    return found


def comparison(folders: list[RunFolder]) -> Content:
    rows, histories = _merged(folders) if len(folders) > 1 else read_runs(folders[0])
    found = tabulate(rows, histories)
    notes = list(found.notes)
    for folder in folders:
        stored, ended = folder.result() or {}, sum(child.result() is not None for child in folder.children())
        if stored.get("stopped") or len(stored.get("by_run", [])) < ended or not stored:
            notes.insert(0, f"{folder.path} is unfinished, so this covers only the runs that have ended.")
        notes += [note for note in notes_of(stored) if isinstance(note, LeftOut)]
    charts = []
    if runs := [run for run in found.by_run if not run["error"]]:
        columns = list(runs[0])
        named = columns[columns.index("repeat") + 1 : columns.index("status")]
        # Problems that only have names differ in everything, so they have no main effect.
        factors = [
            name for name in named if len(grouped(runs, name)) > 1 and runs[0][name] != runs[0]["case"]
        ]
        charts = [
            *fresh_curves.progress(found.by_checkpoint),
            *fresh_curves.misses(runs),
            *curves.convergence(runs, histories),
            *curves.growth(runs, factors),
            *curves.solvability([run for run in runs if run["best_known"] is not None]),
            *curves.effects(runs, factors),
            *curves.interactions(runs, factors),
        ]
    first, *more = found.verdict
    tables = {"By method, over the cases that it entered": bench_summary(found)} | bench_tables(found)
    tables = {title: rows for title, rows in tables.items() if rows}
    return Content(first, tables, charts, more, notes, tables_first=2)
