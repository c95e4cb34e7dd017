"""The figures for a line or a network: its stations with their loads, and staffing through the cycle."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from deo_dist.experiments.statistics import Row, grouped
from deo_dist.report.diagram import diagram, line_diagram
from deo_dist.report.figures import COLOURS, Chart, legend
from deo_dist.report.rota import Rota
from deo_dist.report.targets import limits_of
from deo_dist.report.units import Units
from deo_dist.runs.result import Simulation
from deo_dist.study.metric_names import MetricName

_MOST_STATIONS, _MOST_ROTAS = 40, 6


def charts(result: Simulation, study: dict[str, Any]) -> Iterator[Chart]:
    if not result.by_class and 1 < len(result.by_stage) <= _MOST_STATIONS:
        caption = "Each stage's servers, utilisation and mean wait, and the waiting places between them."
        yield Chart("line", caption, line_diagram(result))
    if result.by_link and len(result.by_stage) <= _MOST_STATIONS:
        caption = (
            "Each station's servers, utilisation and mean wait, and the jobs per unit of time on each link."
        )
        stations = {row["stage"]: row for row in result.by_stage}
        yield Chart(
            "network", caption, diagram([row["class"] for row in result.by_class], stations, result.by_link)
        )
    rotas = [rows for rows in grouped(result.by_window, "station").values() if rows[0]["on_duty"] is not None]
    rotas.sort(key=lambda rows: len({row["on_duty"] for row in rows}) == 1)
    for number, rows in enumerate(rotas[:_MOST_ROTAS], 1):
        station, service = rows[0]["station"], _service(rows, result, study)
        caption = (
            f"{station}: the servers on duty, each window's mean load, and {service.metric} on the sample."
        )
        yield Chart(f"staffing-{number}", caption, _rota(rows, Rota(result, study), service, Units(study)))


class _Service(NamedTuple):
    """What is drawn under a station's staffing."""

    metric: str
    edges: list[float]
    values: list[float | None]
    limits: dict[str, float]


def _service(rows: list[Row], result: Simulation, study: dict[str, Any]) -> _Service:
    """Return the first target on this station, or else on no other station. Windows come first."""
    station, stations = rows[0]["station"], {row["stage"] for row in result.by_stage}
    limits = [(MetricName.parse(name), value) for name, _, value in limits_of(study)]
    limits = [(name, value) for name, value in limits if name.place == station or name.place not in stations]
    edges = [rows[0]["start"], *(row["end"] for row in rows)]
    for name, limit in sorted(limits, key=lambda pair: (pair[0].place != station, not pair[0].window)):
        if name.window:
            windows = dict.fromkeys(
                str(other) for other, _ in limits if other.window and other.whole == name.whole
            )
            values = [(result.metrics or {}).get(window) for window in windows]
            own = np.linspace(edges[0], edges[-1], len(values) + 1).tolist()
            return _Service(name.whole, own, values, {} if limit is None else {"target": limit})
        # The table by window has the first level of the station, and is about the station's own visits.
        is_tabled = any(row.get(name.kind) is not None for row in rows) and not name.within
        if is_tabled and (name.place == station or (len(stations) == 1 and len(result.by_class) == 1)):
            line = {} if limit is None else {"target for the whole cycle": limit}
            return _Service(name.whole, edges, [row[name.kind] for row in rows], line)
    kind = "wait_level" if any(row["wait_level"] is not None for row in rows) else "mean_wait"
    return _Service(f"{station}.{kind}", edges, [row[kind] for row in rows], {})


def _rota(rows: list[Row], rota: Rota, service: _Service, units: Units) -> Figure:
    figure = Figure((7.5, 4.4), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(3, 2))
    upper = figure.add_subplot(grid[0])
    lower = figure.add_subplot(grid[1], sharex=upper)
    edges = [rows[0]["start"], *(row["end"] for row in rows)]

    def column(name: str) -> Any:
        return np.array([row[name] for row in rows], np.float64)

    changes, on_duty = rota.on_duty(rows[0]["station"]) or (edges, column("on_duty"))
    handles: dict[str, Any] = {
        "mean load in each window": upper.stairs(
            column("load"), edges, fill=True, color=COLOURS[5], alpha=0.6
        ),
        "on duty": upper.stairs(on_duty, changes, baseline=None, color=COLOURS[0], linewidth=1.2),
    }
    upper.set(ylabel="servers", ylim=(0, None))
    arrivals = np.interp(service.edges, edges, np.append(0, column("arrival_rate").cumsum()))
    values = np.where(np.diff(arrivals) > 1e-12, np.array(service.values, np.float64), np.nan)
    handles[service.metric] = lower.stairs(
        values, service.edges, baseline=None, color=COLOURS[2], linewidth=1.5
    )
    for label, limit in service.limits.items():
        handles[label] = lower.axhline(limit, color=COLOURS[1], linestyle="--", linewidth=1)
    lower.set(
        xlabel="time in the cycle", ylabel=MetricName.parse(service.metric).kind, xlim=(edges[0], edges[-1])
    )
    upper.tick_params(labelbottom=False)
    if units.days:
        ticks = np.linspace(edges[0], edges[-1], 9 if units.days == 1 else min(units.days, 7) + 1)[:-1]
        lower.set_xticks(ticks, [units.clock(tick) for tick in ticks])
        lower.set_xlabel("time of day")
    legend(figure, handles)
    return figure
