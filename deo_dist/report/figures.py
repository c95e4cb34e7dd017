"""The figures of a report, drawn at a size and in a style that can go into a paper."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deo_dist.experiments.statistics import Histories, Row, grouped, incumbents, main_effect
from deo_dist.runs.result import Simulation

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", "-.", ":")
_MOST_PANELS = 12
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a name is only a $
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "deo-dist",
}


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str
    figure: Figure


def panels(count: int, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure((7.5 if count > 1 else 5.5, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _line(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": _DASHES[k % len(_DASHES)]}


def legend(figure: Figure, handles: dict[str, Any]) -> None:
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside upper center",
        ncols=math.ceil(len(handles) / math.ceil(len(handles) / 5)),
    )


def _log(axes: Axes, which: str) -> None:
    """Call it once the data are drawn. A narrow range stays linear, since it would hold too few labels."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    if axis.get_data_interval()[1] < 30 * axis.get_minpos():
        return
    axes.set(**{f"{which}scale": "log"})
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _categories(axes: Axes, names: list[Any]) -> None:
    room = 70 // axes.get_gridspec().ncols  # type: ignore[union-attr]
    crowded = len(names) * max((len(str(name)) + 1 for name in names), default=0) > room
    axes.set_xticks(range(len(names)), map(str, names), rotation=90 if crowded else 0)


def bounds(history: list[Row], objective: str) -> Iterator[Chart]:
    figure, sides = panels(2)
    handles = {}
    for axes, unit in zip(sides, ("seconds", "simulations"), strict=True):
        for k, name in enumerate(("upper_bound", "lower_bound")):
            if points := [
                (row[unit], row[name]) for row in history if row[name] is not None and row["simulations"]
            ]:
                [handles[name.replace("_", " ")]] = axes.step(
                    *zip(*points, strict=True), where="post", **_line(k)
                )
        axes.set(xlabel=unit, ylabel=objective)
        _log(axes, "x")
    if handles:
        legend(figure, handles)
        yield Chart("bounds", "The bounds on the optimum as the search went on.", figure)


def allocation(result: Simulation) -> Iterator[Chart]:
    if result.design:
        figure, [axes] = panels(1, 3)
        axes.bar_label(
            axes.bar(range(len(result.design)), list(result.design.values()), color=COLOURS[0]), fmt="%.3g"
        )
        _categories(axes, list(result.design))
        if all(value % 1 == 0 for value in result.design.values()):
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        yield Chart("allocation", "The value of each decision.", figure)
    if result.by_stage:
        figure = stacked(
            [row for row in result.by_stage if row["waiting"] is not None],
            ("waiting", "blocking"),
            "mean time for each job",
        )
        yield Chart("waiting", "Where jobs wait: queued before each stage, and blocked by the next.", figure)


def frontier(points: list[Row], varied: str, metric: str, objective: str | None) -> Iterator[Chart]:
    key, label = "value", objective
    if objective is None:  # as the first release stored it
        key, label = ("reached", metric) if varied == "budget" else ("cost", "cost")
    if not (found := [point for point in points if point[key] is not None]):
        return
    figure, [axes] = panels(1, 3.2)
    axes.plot([p["target"] for p in found], [p[key] for p in found], color=COLOURS[0], linewidth=0.8)
    handles = {}
    for name, column, proven, style in (
        ("proven", key, True, {"marker": "o"}),
        ("best found", key, False, {"marker": "o", "markerfacecolor": "white"}),
        ("bound", "bound", False, {"marker": "_"}),
    ):
        if chosen := [p for p in found if (p["status"] == "optimal") == proven and p[column] is not None]:
            across, up = [p["target"] for p in chosen], [p[column] for p in chosen]
            [handles[name]] = axes.plot(across, up, color=COLOURS[0], linestyle="", **style)  # type: ignore[arg-type]
    axes.set(xlabel=varied if varied == "budget" else f"target: {varied}", ylabel=label)
    legend(figure, handles)
    yield Chart("frontier", f"The best {label} at each point. The lines only join the points.", figure)


def stacked(stages: list[Row], parts: tuple[str, ...], label: str) -> Figure:
    figure, [axes] = panels(1)
    base, handles = np.zeros(len(stages)), {}
    for colour, part in zip(COLOURS, parts, strict=False):
        heights = [row[part] for row in stages]
        handles[part] = axes.bar(range(len(stages)), heights, bottom=base, color=colour)
        base = base + heights
    _categories(axes, [row["stage"] for row in stages])
    axes.set_ylabel(label)
    legend(figure, handles)
    return figure


def bottlenecks(modes: list[Row], stages: list[Row]) -> Iterator[Chart]:
    figure, [axes] = panels(1, 3)
    margins = [(row["sensitivity_high"] or row["sensitivity"]) - row["sensitivity"] for row in modes]
    axes.bar(range(len(modes)), [row["sensitivity"] for row in modes], yerr=margins, color=COLOURS[0])
    _categories(axes, [row["mode"] for row in modes])
    axes.set_ylabel("throughput gained")
    yield Chart(
        "bottlenecks", "The gain for a unit of time off each mode's mean repair, with 95% intervals.", figure
    )
    figure = stacked(stages, ("working", "down", "starved", "blocked"), "share of time")
    yield Chart("machine-time", "How each machine spends its time.", figure)


def convergence(runs: list[Row], histories: Histories) -> Iterator[Chart]:
    cases = list(grouped(runs, "case").items())
    methods = [method for (method,) in grouped(runs, "method")]
    for column, unit in enumerate(("seconds", "simulations")):
        figure, shown = panels(min(len(cases), _MOST_PANELS))
        handles = {}
        for axes, ((case,), of_case) in zip(shown, cases, strict=False):
            for (method,), alike in grouped(of_case, "method").items():
                paths = [np.array(path) for run in alike if (path := incumbents(run, histories[run["run"]]))]
                if not paths:
                    continue
                # From the moment that every run has a design; a run that has ended keeps its last.
                first = max(max(path[0, column] for path in paths), 1e-4)
                grid = np.geomspace(first, max(first, *(path[-1, column] for path in paths)), 200)
                values = [
                    p[np.maximum(np.searchsorted(p[:, column], grid, "right") - 1, 0), 2] for p in paths
                ]
                low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
                style = _line(methods.index(method))
                [handles[method]] = axes.step(
                    grid, middle, where="post", marker="o", markersize=3, markevery=[-1], **style
                )
                axes.fill_between(grid, low, high, step="post", color=style["color"], alpha=0.15, linewidth=0)
            axes.set_title(case, fontsize=9, wrap=True)
            axes.set(xlabel=unit, ylabel=of_case[0]["objective"] or "")
            _log(axes, "x")
        if handles:
            legend(figure, handles)
            some = f" The first {_MOST_PANELS} cases are shown." if len(cases) > _MOST_PANELS else ""
            caption = f"The incumbent against {unit}: the median over runs, and the middle 80% of them.{some}"
            yield Chart(f"incumbent-by-{unit}", caption, figure)


def growth(runs: list[Row], factors: list[str]) -> Iterator[Chart]:
    numeric = [f for f in factors if all(isinstance(run[f], int | float) for run in runs)][:_MOST_PANELS]
    if not numeric:
        return
    figure, shown = panels(len(numeric))
    handles = {}
    for axes, factor in zip(shown, numeric, strict=True):
        for k, ((method,), alike) in enumerate(grouped(runs, "method").items()):
            levels = sorted(grouped(alike, factor).items())
            medians = [np.median([run["seconds"] for run in group]) for _, group in levels]
            [handles[method]] = axes.plot([level for (level,), _ in levels], medians, **_line(k))
            for censored, marker in ((False, "o"), (True, "^")):
                points = np.array(
                    [(r[factor], r["seconds"]) for r in alike if r["censored"] == censored]
                ).reshape(-1, 2)
                colour = _line(k)["color"]
                axes.scatter(
                    points[:, 0],
                    points[:, 1],
                    s=14,
                    marker=marker,
                    edgecolors=colour,
                    facecolors="none" if censored else colour,
                )
        axes.set(xlabel=factor, ylabel="seconds")
        axes.set_xticks(sorted({run[factor] for run in runs}))
        _log(axes, "y")
    legend(figure, handles)
    caption = "The time of each run, and the median. A triangle hit its limit, and would have taken longer."
    yield Chart("time-by-factor", caption, figure)


def solvability(runs: list[Row]) -> Iterator[Chart]:
    figure, sides = panels(2)
    handles = {}
    for axes, unit in zip(sides, ("seconds", "simulations"), strict=True):
        end = max(run[unit] for run in runs)
        for k, ((method,), alike) in enumerate(grouped(runs, "method").items()):
            moments = sorted(run[f"{unit}_to_best"] for run in alike if run[f"{unit}_to_best"] is not None)
            shares = np.array([*range(len(moments) + 1), len(moments)]) / len(alike)
            steps = [moments[0] if moments else end / 10, *moments, end]
            [handles[method]] = axes.step(steps, shares, where="post", **_line(k))
        axes.set(xlabel=unit, ylabel="share of runs", ylim=(-0.02, 1.02))
        _log(axes, "x")
    legend(figure, handles)
    yield Chart(
        "solvability", "The share of runs that have reached the best known value of their sample.", figure
    )


def effects(runs: list[Row], factors: list[str]) -> Iterator[Chart]:
    factors = factors[:_MOST_PANELS]
    for measure, label in (("gap", "gap to the best known"), ("value", "objective"), ("seconds", "seconds")):
        if not factors:
            return
        figure, shown = panels(len(factors))
        handles = {}
        for axes, factor in zip(shown, factors, strict=True):
            names = [level for (level,) in grouped(runs, factor)]
            lines = []
            for k, ((method,), alike) in enumerate(grouped(runs, "method").items()):
                levels, p = main_effect(alike, factor, measure)
                means = [np.mean(values) for values in levels.values()]
                [handles[method]] = axes.plot(
                    [names.index(x) for x in levels], means, marker="o", markersize=3, **_line(k)
                )
                if p is not None:
                    lines.append((handles[method], f"p = {p:.2g}"))
            if lines:
                axes.legend(*zip(*lines, strict=True), fontsize=7)
            _categories(axes, names)
            axes.set(xlabel=factor, ylabel=label)
        legend(figure, handles)
        yield Chart(
            f"effects-on-{measure}", f"Main effects on the {label}, with Kruskal-Wallis p-values.", figure
        )
