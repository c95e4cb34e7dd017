"""One self-contained HTML page for a run's folder."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import tomli_w

from deo_dist.errors import InputError
from deo_dist.legacy.faults import advice
from deo_dist.legacy.results import notes_of, record_of
from deo_dist.models.notes import Detail, Outdated, cannot_finish, without_doubts
from deo_dist.report import figures, networks
from deo_dist.report.agreement import agreement
from deo_dist.report.benchmarks import comparison
from deo_dist.report.briefing import Briefing, design_in_words, missed_on_sample, written_metrics
from deo_dist.report.evidence import limit_verdicts, stored_validation, with_verdicts
from deo_dist.report.figures import Chart, Content
from deo_dist.report.notices import notices
from deo_dist.report.rota import Rota
from deo_dist.report.side_by_side import SideBySide
from deo_dist.report.units import Units
from deo_dist.report.validations import (
    confirmation_tables,
    hidden_windows,
    judged_limits,
    overrules_sample,
    simulation_verdict,
    verdict_table,
)
from deo_dist.report.wording import (
    bottleneck_tables,
    bottleneck_verdict,
    cell,
    frontier_table,
    frontier_verdict,
    headline_metrics,
    interval_table,
    is_bad,
    program_verdict,
)
from deo_dist.report.workbook import sheets, write_workbook
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Bottlenecks, Comparison, Fit, Frontier, Representation
from deo_dist.runs.result import Result, Simulation, frame
from deo_dist.runs.storage import write_file, writing
from deo_dist.runs.tables import csv_text

_CODE = re.compile(r"`([\w .=-]+)`")  # a command or a key in a sentence


def _design(folder: RunFolder, stored: dict[str, Any], verdicts: dict[tuple[str, str], str]) -> Content:
    result, study = record_of(Simulation, stored), folder.table()
    units, rota = Units(study), Rota(result, study)
    windows = [
        row | {"start": units.clock(row["start"]), "end": units.clock(row["end"], is_end=True)}
        for row in result.by_window
        if row["arrival_rate"] or row["on_duty"]
    ]
    in_base = ", in the base scenario" * bool(study.get("scenario"))
    tables = {
        "Metrics, on the sample": [headline_metrics(result, written_metrics(study))]
        if result.metrics
        else [],
        **rota.tables(),
        ("By station" if result.by_class else "By stage") + in_base: _without_zeros(result.by_stage),
        "By class" + in_base: _without_zeros(result.by_class) if len(result.by_class) > 1 else [],
        "By window, on the sample" + in_base: _without_zeros(windows),
    }
    of_base = " This is the base scenario." * bool(in_base)
    charts = [replace(chart, caption=chart.caption + of_base) for chart in networks.charts(result, study)]
    charts += figures.allocation(result, decisions=not tables["Rota"])
    return Content(
        simulation_verdict(result, study),
        tables,
        charts,
        [*design_in_words(result, study), *missed_on_sample(result, study)],
        notes=result.notes,
        tables_first=1 + len(rota.tables()) if result.by_window else None,
        write_more=lambda into: write_workbook(into / "report.xlsx", sheets(stored, study, verdicts)),
    )


def _simulation(folder: RunFolder, stored: dict[str, Any]) -> Content:
    result, study = record_of(Simulation, stored), folder.table()
    if not (validation := stored_validation(result.run_dir, result.design)):
        return _design(folder, stored, limit_verdicts([], result.notes, study))
    notes = without_doubts([*result.notes, *validation.notes])
    limits = [] if cannot_finish(notes) else judged_limits(validation.constraints)
    intervals = {row["metric"]: [row["mean_low"], row["mean_high"]] for row in limits}
    content = _design(folder, stored | {"intervals": intervals}, limit_verdicts(limits, notes, study))
    return replace(
        content,
        verdict=simulation_verdict(result, study, validation),
        findings=design_in_words(result, study)
        if overrules_sample(validation, result, study)
        else content.findings,
        tables={"On fresh replicates": verdict_table(limits, Units(study))} | content.tables,
        tables_first=content.tables_first and content.tables_first + 1,
        notes=[*notes, *map(Detail, hidden_windows(limits))],
    )


def _without_zeros(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the rows without the columns that are empty or 0 in every row."""
    kept = [key for key in (rows[0] if rows else ()) if any(row[key] for row in rows)]
    return [{key: row[key] for key in kept} for row in rows]


def _solve(folder: RunFolder, stored: dict[str, Any]) -> Content:
    if stored.get("error"):
        return Content(f"The run failed: {stored['error']}", {}, [])
    study = folder.table()
    briefing = Briefing(record_of(Result, stored), study)
    result = briefing.result
    design = _design(
        folder, stored | {"by_limit": result.by_limit, "intervals": result.intervals}, briefing.limit_verdicts
    )
    effort = {"method": result.method, "simulations": result.simulations + result.reused}
    effort |= {f"{name} seconds": value for name, value in result.seconds.items()}
    charts = [*design.charts, *figures.bounds(folder.progress.read(), result.objective)]
    # The first release stored no targets, so its intervals stand alone.
    intervals = {} if result.by_decision else {"Beyond the sample": interval_table(result)}
    tables = briefing.tables() | confirmation_tables(result, Units(study)) | design.tables | intervals
    return Content(
        briefing.verdict,
        tables | {"Search": [effort]},
        charts,
        [*design_in_words(result, study), *briefing.findings, *briefing.further_findings()],
        briefing.notes,
        tables_first=len(briefing.tables()),
        write_more=design.write_more,
    )


def _bottleneck(folder: RunFolder, stored: dict[str, Any]) -> Content:
    result = Bottlenecks.from_dict(stored)
    return Content(
        bottleneck_verdict(result),
        bottleneck_tables(result),
        figures.bottlenecks(result.by_mode, result.by_stage),
    )


def _frontier(folder: RunFolder, stored: dict[str, Any]) -> Content:
    found = with_verdicts(record_of(Frontier, stored))
    charts = figures.frontier(found.points, found.varied, found.metric, found.objective)
    names = figures.design_names(found.points)
    points = [row | {"design": name} for row, name in zip(frontier_table(found), names, strict=True)]
    designs = {
        name: {"design": name, "cost": point["cost"]} | point["design"]
        for name, point in zip(names, found.points, strict=True)
        if name
    }
    stopped = [f"The run stopped early ({found.stopped}). `deo resume` continues it."] * bool(found.stopped)
    tables = {"Points": points, "Designs": list(designs.values())}
    return Content(frontier_verdict(found), tables, charts, stopped, found.notes)


def _mpr(folder: RunFolder, stored: dict[str, Any]) -> Content:
    size = {key: stored[key] for key in ("file", "rows", "columns")}
    return Content(program_verdict(Representation.from_dict(stored)), {"Program": [size]}, [])


_CONTENTS: dict[str, Callable[[RunFolder, dict[str, Any]], Content]] = {
    "solve": _solve,
    "simulate": _simulation,
    "bottleneck": _bottleneck,
    "frontier": _frontier,
    "mpr": _mpr,
    "compare": lambda folder, stored: SideBySide(Comparison.from_dict(stored), folder.table()).content(),
    "fit": lambda folder, stored: agreement(Fit.from_dict(stored)),
}


def content_of(folders: list[RunFolder]) -> Content:
    folder = folders[0]
    if folder.info["command"] == "bench":
        return comparison(folders)
    if (stored := folder.result()) is None:
        raise InputError(f"{folder.path} has no result yet; finish the run with `deo resume`")
    content = _CONTENTS[folder.info["command"]](folder, stored | {"run_dir": str(folder.path)})
    own = content.notes if folder.info["command"] in ("solve", "simulate", "frontier") else notes_of(stored)
    return replace(content, notes=[*map(Outdated, advice(folder)), *own])


@contextmanager
def figure_style() -> Iterator[None]:
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def write_page(*folders: RunFolder, into: Path | None = None) -> Path:
    """Write report.html, and each figure under figures/ as SVG and PDF. Several folders are benchmarks."""
    into = into or folders[0].path
    with figure_style():
        content = content_of(list(folders))
        with writing(into):
            into.mkdir(parents=True, exist_ok=True)
        charts = [_saved(chart, into / "figures") for chart in content.charts]
    content.write_more(into)
    if shifts := content.tables.get("Rota"):
        write_file(into / "rota.csv", csv_text(frame(shifts)))
    template = jinja2.Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text()
    )
    page = template.render(
        title=", ".join(dict.fromkeys(folder.info["name"] for folder in folders)),
        content=content,
        notices=notices(
            content.notes, Units({} if folders[0].info["command"] == "bench" else folders[0].table())
        ),
        charts=charts,
        sources=[tomli_w.dumps(folder.table()) for folder in folders],
        versions=folders[0].info["versions"],
        cell=cell,
        is_bad=is_bad,
        split_at_code=_CODE.split,
    )
    write_file(into / "report.html", page)
    return into / "report.html"


def _saved(chart: Chart, into: Path) -> dict[str, str]:
    with writing(into):
        into.mkdir(exist_ok=True)
    saved = {"name": chart.name, "caption": chart.caption}
    for kind in ("svg", "pdf"):
        content = io.BytesIO()
        chart.figure.savefig(content, format=kind)
        chart.figure.set_layout_engine(None)  # laying it out again would take most of the time
        write_file(into / f"{chart.name}.{kind}", content.getvalue())
        saved[kind] = base64.b64encode(content.getvalue()).decode()
    return saved
