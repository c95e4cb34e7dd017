"""A result as a notebook shows it: a few lines and short tables, and its figures on request."""

import io
from dataclasses import replace
from html import escape
from typing import TYPE_CHECKING, Any

from deo_dist.errors import InputError, suggest
from deo_dist.legacy.results import with_former_kinds
from deo_dist.report import wording
from deo_dist.report.briefing import Briefing, study_of, tested_design, written_metrics
from deo_dist.report.evidence import stored_validation, with_verdicts
from deo_dist.report.notices import SERIOUS, Notices, notices
from deo_dist.report.side_by_side import SideBySide
from deo_dist.report.units import Units
from deo_dist.report.validations import (
    Table,
    hidden_windows,
    limits_to_show,
    simulation_verdict,
    validation_verdict,
    verdict_table,
)
from deo_dist.runs.records import (
    Benchmark,
    Bottlenecks,
    Comparison,
    Fit,
    Frontier,
    Representation,
    Validation,
    Verification,
)
from deo_dist.runs.result import Record, Result, Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 12


def _summary(record: Record) -> tuple[list[str], list[Table]]:
    """Return the sentences and tables for any record but a solve's, which has a `Briefing`."""
    if isinstance(record, Simulation):
        record = replace(record, notes=with_former_kinds(record.notes))
        study, validation = study_of(record), stored_validation(record.run_dir, record.design)
        metrics = wording.headline_metrics(record, written_metrics(study))
        return [simulation_verdict(record, study, validation)], [[metrics]]
    if isinstance(record, Fit):
        reasons = record.disagreements + record.lacking
        return [wording.fit_verdict(record), *reasons], list(wording.fit_tables(record).values())[:1]
    if isinstance(record, Benchmark):
        return record.verdict[:1] or [f"{len(record.by_run)} runs."], [wording.bench_summary(record)]
    if isinstance(record, Comparison):
        shown = SideBySide(record, study_of(record))
        return shown.verdict(), list(shown.tables().values())[:2]
    if isinstance(record, Frontier):
        found = with_verdicts(record)
        return [wording.frontier_verdict(found)], [wording.frontier_table(found)]
    if isinstance(record, Bottlenecks):
        return [wording.bottleneck_verdict(record)], list(wording.bottleneck_tables(record).values())[:1]
    if isinstance(record, Validation):
        units, limits = Units(study_of(record)), limits_to_show(record)
        sentences = [validation_verdict(record, units), *tested_design(record), *hidden_windows(limits)]
        return sentences, [verdict_table(limits, units)]
    if isinstance(record, Verification):
        return [f"{'Verified' if record.valid else 'Not verified'}: {record.reason}."], []
    assert isinstance(record, Representation)
    return [wording.program_verdict(record)], []


def _briefed(result: Result) -> tuple[Briefing, Notices]:
    study = study_of(result)
    briefing = Briefing(result, study)
    return briefing, notices(briefing.notes, Units(study))


def text(record: Record) -> str:
    if isinstance(record, Result):
        briefing, noticed = _briefed(record)
        serious = [note for note in noticed.warnings if isinstance(note, SERIOUS)]
        sentences = [briefing.verdict, *briefing.findings, *serious, *briefing.assumptions]
    else:
        sentences = _summary(record)[0]
    return f"<{type(record).__name__} in {record.run_dir}: {' '.join(sentences)}>"


def html(record: Record) -> str:
    def row(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(wording.cell(each))}</{tag}>" for each in cells) + "</tr>"

    if isinstance(record, Result):
        briefing, (warnings, details) = _briefed(record)
        sentences = [briefing.verdict, *briefing.findings]
        tables = [rows for rows in briefing.tables().values() if rows][:2]
    else:
        sentences, tables = _summary(record)
        warnings, details = notices(record.notes, Units(study_of(record)))
    parts = [f"<p><b>{escape(sentences[0])}</b></p>", *(f"<p>{escape(each)}</p>" for each in sentences[1:])]
    for rows in filter(None, tables):
        body = "".join(row("td", each.values()) for each in rows[:_MOST_ROWS])
        more = f"<p>and {len(rows) - _MOST_ROWS} more rows</p>" * (len(rows) > _MOST_ROWS)
        parts.append(f"<table>{row('th', rows[0])}{body}</table>{more}")
    parts += [f"<p>Warning: {escape(note)}</p>" for note in warnings]
    items = "".join(f"<li>{escape(note)}</li>" for note in details)
    return "".join(parts) + f"<details><summary>Details</summary><ul>{items}</ul></details>" * bool(items)


def plot(record: Record, name: str | None) -> "Figure":
    from deo_dist.report.page import content_of, figure_style
    from deo_dist.runs.folder import RunFolder

    with figure_style():
        charts = {chart.name: chart.figure for chart in content_of([RunFolder(record)]).charts}
    if not charts:
        raise InputError(f"the run in {record.run_dir} has no figure")
    if name is not None and name not in charts:
        raise InputError(f"the run has no figure {name!r}; {suggest(name, charts)}")
    figure = charts[name or next(iter(charts))]

    def as_svg() -> str:
        with figure_style():
            figure.savefig(drawn := io.StringIO(), format="svg")
        return drawn.getvalue()

    vars(figure)["_repr_svg_"] = as_svg  # a notebook then shows it, whether or not pyplot is in use
    return figure
