"""One self-contained HTML page for a run's folder."""

import base64
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import tomli_w

from deo_dist.errors import InputError
from deo_dist.experiments.statistics import grouped
from deo_dist.report import figures, networks
from deo_dist.report.figures import Chart
from deo_dist.report.wording import (
    PAIRED,
    SUMMARY,
    bottleneck_tables,
    bottleneck_verdict,
    cell,
    confirmation_tables,
    figure,
    frontier_table,
    headline,
    headline_metrics,
    interval_table,
    program_verdict,
    verdict_table,
    with_margins,
)
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Bottlenecks, Frontier, Representation
from deo_dist.runs.result import Result, Simulation
from deo_dist.runs.storage import read_json, write_file, writing


@dataclass(frozen=True)
class _Content:
    verdict: str
    tables: dict[str, list[dict[str, Any]]]
    charts: Iterable[Chart]


def _simulation(folder: RunFolder, stored: dict[str, Any]) -> _Content:
    result = Simulation.from_dict(stored)
    tables = {
        "Metrics": [headline_metrics(result)] if result.metrics else [],
        "By station" if result.by_class else "By stage": result.by_stage,
        "By class": result.by_class,
        "By window": result.by_window,
    }
    if (path := folder.path / "validation.json").exists():
        tables["Validation"] = verdict_table(read_json(path)["constraints"])
    limits = [k["min"] for k in folder.table().get("constraint", []) if "each" in k and "min" in k]
    charts = [*networks.charts(result, max(limits, default=None)), *figures.allocation(result)]
    return _Content(f"One design, of cost {figure(result.cost)}.", tables, charts)


def _solve(folder: RunFolder, stored: dict[str, Any]) -> _Content:
    if stored.get("error"):
        return _Content(f"The run failed: {stored['error']}", {}, [])
    result, design = Result.from_dict(stored), _simulation(folder, stored)
    effort = {"method": result.method, "simulations": result.simulations + result.reused}
    effort |= {f"{name} seconds": value for name, value in result.seconds.items()}
    charts = [*design.charts, *figures.bounds(folder.progress.read(), result.objective)]
    return _Content(
        headline(result),
        design.tables
        | {"Beyond the sample": interval_table(result)}
        | confirmation_tables(result)
        | {"Search": [effort]},
        charts,
    )


def _bench(folder: RunFolder, stored: dict[str, Any]) -> _Content:
    runs = [run for run in stored["by_run"] if not run["error"]]
    medians = {"case": "case", "method": "method", "with_design": "found a design", "failed": "failed"}
    medians |= {
        f"median_{key}": key.replace("_", " ")
        for key in ("seconds_to_proof", "seconds_to_best", "simulations_to_best")
    }
    tables = {
        "Means over seeds, with 95% intervals": with_margins(stored["by_method"], SUMMARY),
        "Paired by seed": with_margins(stored["paired"], PAIRED),
        "Kaplan-Meier medians; a dash means that half the runs never got there": with_margins(
            stored["by_method"], medians
        ),
    }
    verdict = (
        f"{len(stored['by_run']):,} runs, of which {sum(run['censored'] for run in runs):,} hit their limit."
    )
    if not runs:
        return _Content(verdict, tables, [])
    columns = list(runs[0])
    factors = [
        name
        for name in columns[columns.index("repeat") + 1 : columns.index("status")]
        if len(grouped(runs, name)) > 1
    ]
    histories = {run["run"]: RunFolder(folder.child(run["run"])).progress.read() for run in runs}
    charts = [
        *figures.convergence(runs, histories),
        *figures.growth(runs, factors),
        *figures.solvability(runs),
        *figures.effects(runs, factors),
    ]
    return _Content(verdict, tables, charts)


def _bottleneck(folder: RunFolder, stored: dict[str, Any]) -> _Content:
    result = Bottlenecks.from_dict(stored)
    return _Content(
        bottleneck_verdict(result),
        bottleneck_tables(result),
        figures.bottlenecks(result.by_mode, result.by_stage),
    )


def _frontier(folder: RunFolder, stored: dict[str, Any]) -> _Content:
    found = Frontier.from_dict(stored)
    proven = sum(point["status"] in ("optimal", "infeasible") for point in found.points)
    verdict = f"{len(found.points)} points, of which {proven} are proven on this sample."
    charts = figures.frontier(found.points, found.varied, found.metric, found.objective)
    return _Content(verdict, {"Points": frontier_table(found)}, charts)


def _mpr(folder: RunFolder, stored: dict[str, Any]) -> _Content:
    size = {key: stored[key] for key in ("file", "rows", "columns")}
    return _Content(program_verdict(Representation.from_dict(stored)), {"Program": [size]}, [])


_CONTENTS: dict[str, Callable[[RunFolder, dict[str, Any]], _Content]] = {
    "solve": _solve,
    "simulate": _simulation,
    "bench": _bench,
    "bottleneck": _bottleneck,
    "frontier": _frontier,
    "mpr": _mpr,
}


def write_page(folder: RunFolder) -> Path:
    """Write report.html, and each figure under figures/ as SVG and PDF."""
    if (stored := folder.result()) is None:
        raise InputError(f"{folder.path} has no result yet; finish the run with `deo resume`")
    with matplotlib.rc_context(figures.STYLE):
        content = _CONTENTS[folder.info["command"]](folder, stored)
        charts = [_saved(chart, folder.path / "figures") for chart in content.charts]
    template = jinja2.Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text()
    )
    page = template.render(
        title=folder.info["name"],
        verdict=content.verdict,
        notes=_notes(folder, stored),
        tables=content.tables,
        charts=charts,
        charts_first=bool(stored.get("by_run") or stored.get("by_window")),  # those tables run to pages
        source=tomli_w.dumps(folder.table()),
        versions=folder.info["versions"],
        cell=cell,
    )
    write_file(folder.path / "report.html", page)
    return folder.path / "report.html"


def _notes(folder: RunFolder, stored: dict[str, Any]) -> list[str]:
    path = folder.path / "validation.json"
    return list(dict.fromkeys(stored.get("notes", []) + (read_json(path)["notes"] if path.exists() else [])))


def _saved(chart: Chart, into: Path) -> dict[str, str]:
    with writing(into):
        into.mkdir(exist_ok=True)
    saved = {"name": chart.name, "caption": chart.caption}
    for kind in ("svg", "pdf"):
        content = io.BytesIO()
        chart.figure.savefig(content, format=kind)
        write_file(into / f"{chart.name}.{kind}", content.getvalue())
        saved[kind] = base64.b64encode(content.getvalue()).decode()
    return saved
