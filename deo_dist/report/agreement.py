"""The report on a study that was fitted to a log."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from deo_dist.experiments.statistics import Row, grouped
from deo_dist.report import networks
from deo_dist.report.figures import COLOURS, Chart, Content, categories, legend, panels
from deo_dist.report.wording import fit_tables, fit_targets, fit_verdict
from deo_dist.runs.records import Fit
from deo_dist.runs.result import Simulation
from deo_dist.study.fitted import MOST_REASONS

_LABELS = {
    "visits": "count",
    "wait": "mean wait",
    "service": "mean service",
    "utilisation": "utilisation",
    "abandoned": "share unserved",
    "stay": "mean time in the system",
}
_MOST_STATIONS, _MOST_TIMES = 12, 24


def _chart(rows: list[Row], across: str, name: str, caption: str) -> Chart:
    measures = grouped(rows, "measure")
    figure, shown = panels(len(measures), 2.3)
    handles: dict[str, Any] = {}
    for axes, ((measure,), own) in zip(shown, measures.items(), strict=True):
        log, simulated, spread = (
            np.array([row[key] for row in own], float) for key in ("log", "simulated", "spread")
        )
        places = [int(row["hour"][:2]) for row in own] if across == "hour" else np.arange(len(own))
        margins = np.where(np.isfinite(spread), 2 * spread, 0)
        handles["log"] = axes.bar(places, log, color="#c9d7e3")
        handles["simulated"] = axes.errorbar(
            places, simulated, margins, fmt="o", markersize=3, color=COLOURS[0]
        )
        differing = np.where([row["agrees"] for row in own], np.nan, simulated)
        [handles["differs"]] = axes.plot(places, differing, "o", markersize=5, color=COLOURS[1], zorder=5)
        axes.set(ylabel=_LABELS[measure], ylim=(0, None))
        if across == "hour":
            axes.set(xlabel="hour of the day", xticks=range(0, 25, 6), xlim=(-1, 24))
        else:
            categories(axes, [row["station"] for row in own])
    legend(figure, handles)
    return Chart(name, f"{caption} The whiskers are two standard deviations of one simulated log.", figure)


def _times(found: Fit) -> Chart:
    rows = found.by_time[:_MOST_TIMES]
    figure, shown = panels(len(rows), 2.1)
    handles: dict[str, Any] = {}
    for axes, row in zip(shown, rows, strict=True):
        shares = (np.arange(len(row["log"])) + 0.5) / len(row["log"])
        [handles["log"]] = axes.plot(row["log"], shares, "o", markersize=2.5, color=COLOURS[7])
        [handles["study"]] = axes.plot(row["study"], shares, color=COLOURS[0], linewidth=1)
        axes.set(
            title=row["time"][:32], xlabel=found.time_unit, xlim=(0, 1.05 * max(row["log"]) or 1), ylim=(0, 1)
        )
    legend(figure, handles)
    return Chart("times", "The cumulative distribution of each time, in the log and in the study.", figure)


def _charts(found: Fit) -> Iterator[Chart]:
    if found.network:
        tables: dict[str, Any] = found.network
        run = Simulation(cost=None, design=None, metrics=None, simulations=1, seconds={}, **tables)
        yield from networks.charts(run, {})
    if found.by_time:
        yield _times(found)
    means = [row for row in found.by_station if row["measure"] in _LABELS.keys() - {"stay"}]
    if len(grouped(means := [row for row in means if row["station"] != "(all)"], "station")) > 1:
        yield _chart(means, "station", "by-station", "The log beside the study, by station.")
    for number, ((station,), rows) in enumerate(
        list(grouped(found.by_hour, "station").items())[:_MOST_STATIONS]
    ):
        yield _chart(rows, "hour", f"by-hour-{number}", f"By hour of arrival: {station}.")


def agreement(found: Fit) -> Content:
    reasons = [f"{each[0].upper()}{each[1:]}." for each in found.disagreements + found.lacking]
    findings, others = reasons[:MOST_REASONS], [{"reason": each} for each in reasons[MOST_REASONS:]]
    findings += fit_targets(found)
    if not all(row["agrees"] for row in found.by_hour):
        chance = " A few hours of the day are expected to differ by chance, and do not change the verdict."
        findings.append(
            "In the tables, ! marks a figure that differs from the log."
            + chance * (found.verdict == "agrees")
        )
    return Content(
        fit_verdict(found),
        fit_tables(found) | {"Further reasons": others},
        _charts(found),
        findings,
        tables_first=3,
    )
