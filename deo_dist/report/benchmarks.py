"""The report on one benchmark, or on several side by side."""

import logging
from pathlib import Path

from deo_dist.experiments.merging import merged
from deo_dist.experiments.ranking import Tally
from deo_dist.experiments.rows import read_runs
from deo_dist.experiments.statistics import grouped, held_out
from deo_dist.experiments.tables import tabulate, write_tables
from deo_dist.legacy.results import notes_of
from deo_dist.models.notes import LeftOut
from deo_dist.report import curves, fresh_curves
from deo_dist.report.figures import Content
from deo_dist.report.latex import write_latex
from deo_dist.report.wording import bench_summary, bench_tables
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.storage import writing


def comparison(folders: list[RunFolder]) -> Content:
    rows, histories, settings, apart = merged(folders) if folders[1:] else (*read_runs(folders[0]), None, [])
    found = tabulate(rows, histories, settings)
    notes = apart + found.notes

    def write_more(into: Path) -> None:
        if len(folders) > 1:  # a benchmark's own tables must not be replaced by merged ones
            into = into / "comparison" if (into / "run.json").exists() else into
            with writing(into):
                into.mkdir(exist_ok=True)
            write_tables(into, found, histories)
            for warning in [*found.verdict[: bool(found.errors)], *apart[:10]]:
                logging.getLogger("deo_dist").warning("%s", warning)
        write_latex(into / "tables", found)

    for folder in folders:
        stored, ended = folder.result() or {}, len(read_runs(folder)[0] if folders[1:] else rows)
        if stored.get("stopped") or len(stored.get("by_run", [])) < ended or not stored:
            notes.insert(0, f"{folder.path} is unfinished, so this covers only the runs that have ended.")
        notes += [note for note in notes_of(stored) if isinstance(note, LeftOut)]
    charts = []
    judged = held_out(found.by_run)
    cases = {run["case"] for run in judged}
    if runs := [run for run in judged if not run["error"]]:
        columns = list(runs[0])
        named = columns[columns.index("repeat") + 1 : columns.index("status")]
        # Problems that only have names differ in everything, so they have no main effect.
        factors = [
            name for name in named if len(grouped(runs, name)) > 1 and runs[0][name] != runs[0]["case"]
        ]
        charts = [
            *fresh_curves.progress([row for row in found.by_checkpoint if row["case"] in cases]),
            *fresh_curves.misses(runs),
            *curves.convergence(runs, histories),
            *curves.growth(runs, factors),
            *curves.solvability([run for run in runs if run["best_known"] is not None]),
            *curves.effects(runs, factors),
            *curves.interactions(runs, factors),
        ]
    # The first table gives these counts for each method, so the page does not repeat them as sentences.
    first, *more = found.verdict
    if any(row.get("rank") for row in found.by_method):
        more = [sentence for sentence in more if not isinstance(sentence, Tally)]
    tables = {"By method, over the cases that it entered": bench_summary(found)} | bench_tables(found)
    tables = {title: rows for title, rows in tables.items() if rows}
    return Content(first, tables, charts, more, notes, tables_first=2, write_more=write_more)
