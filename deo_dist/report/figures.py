"""The figures of a report, drawn at a size and in a style that can go into a paper."""

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deo_dist.experiments.statistics import Row
from deo_dist.report.wording import is_confirmed
from deo_dist.runs.result import Simulation

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MOST_LABELS = 15  # bars or points with a name, in one figure
_DASHES = ("-", "--", "-.", ":")
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a name is only a $
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",  # so that the browser finds a font for any script
    "font.sans-serif": ["DejaVu Sans"],
    "svg.hashsalt": "deo-dist",
}


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Content:
    """What a page shows."""

    verdict: str
    tables: dict[str, list[Row]]
    charts: Iterable[Chart]
    findings: Sequence[str] = ()
    """The sentences that follow the verdict."""
    notes: Sequence[str] = ()
    tables_first: int | None = None
    """How many tables come before the charts. By default all do, but some are several pages long."""
    write_more: Callable[[Path], None] = lambda folder: None
    """Writes further files into the report's folder."""


def panels(count: int, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure((7.5 if count > 1 else 5.5, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def line_style(k: int) -> dict[str, Any]:
    """Return the style of line k. After eight lines the colours repeat, with other dashes."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": _DASHES[(k + k // len(COLOURS)) % len(_DASHES)]}


def legend(figure: Figure, handles: dict[str, Any]) -> None:
    widest = max(len(str(name)) for name in handles) + 8  # characters, with the line before the name
    most = min(max(int(13 * figure.get_figwidth()) // widest, 1), 5)
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside upper center",
        ncols=math.ceil(len(handles) / (rows := math.ceil(len(handles) / most))),
    )
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))


def log_scale(axes: Axes, which: str) -> None:
    """Make an axis logarithmic after the data are drawn, unless its range is too narrow for labels."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    if axis.get_data_interval()[1] < 30 * axis.get_minpos():
        axes.locator_params(which, nbins=4)  # type: ignore[arg-type]
        return
    axes.set(**{f"{which}scale": "log"})
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def title(axes: Axes, text: str) -> None:
    """Wrap a title to the width of its panel. Matplotlib's own wrapping would take a $ as mathematics."""
    width = 96 // axes.get_gridspec().ncols - 4  # type: ignore[union-attr]
    lines = textwrap.wrap(text, min(width, 70), max_lines=4, placeholder="...")
    axes.set_title("\n".join(lines), fontsize=8 if len(lines) > 1 else 9)


def categories(axes: Axes, names: list[Any]) -> None:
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
                    *zip(*points, strict=True), where="post", **line_style(k)
                )
        axes.set(xlabel=unit, ylabel=objective)
        log_scale(axes, "x")
    if handles:
        legend(figure, handles)
        yield Chart("bounds", "The bounds on the optimum as the search went on.", figure)


def allocation(result: Simulation, *, decisions: bool) -> Iterator[Chart]:
    amounts = {name: v for name, v in (result.design or {}).items() if not isinstance(v, str)}
    if decisions and len(amounts) > 1:
        figure, [axes] = panels(1, 3)
        axes.bar_label(axes.bar(range(len(amounts)), list(amounts.values()), color=COLOURS[0]), fmt="%.3g")
        categories(axes, list(amounts))
        if all(value % 1 == 0 for value in amounts.values()):
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        yield Chart("allocation", "The value of each decision.", figure)
    stages = [row for row in result.by_stage if row["waiting"] is not None]
    if sum(bool(row["waiting"] or row["blocking"]) for row in stages) > 1:
        figure = stacked(stages, ("waiting", "blocking"), "mean time for each job")
        yield Chart("waiting", "Where jobs wait: queued before each stage, and blocked by the next.", figure)


def design_names(points: list[Row]) -> list[str | None]:
    """Return a letter for each point's design: A for the cheapest, then B, and so on."""
    designs: list[Row] = []
    for point in sorted((point for point in points if point["design"]), key=lambda point: point["cost"]):
        designs += [point["design"]] * (point["design"] not in designs)
    numbers = [designs.index(point["design"]) if point["design"] else None for point in points]
    return [None if k is None else chr(ord("A") + k % 26) + str(k // 26 or "") for k in numbers]


def frontier(points: list[Row], varied: str, metric: str, objective: str | None) -> Iterator[Chart]:
    key, label = "value", objective
    if objective is None:  # as the first release stored it
        key, label = ("reached", metric) if varied == "budget" else ("cost", "cost")
    if not (found := [point for point in points if point[key] is not None]):
        return
    figure, [axes] = panels(1, 3.2)
    found.sort(key=lambda point: point["target"])
    # A design holds for every easier target, so each step runs that way.
    style_of_steps = "steps-pre" if varied.endswith(">=") else "steps-post"
    line: dict[str, Any] = {"color": COLOURS[0], "linewidth": 0.8, "drawstyle": style_of_steps}
    axes.plot([p["target"] for p in found], [p[key] for p in found], **line)
    named = zip(design_names(points), points, strict=True)
    by_letter = {letter: point for letter, point in named if point[key] is not None}
    for letter, point in list(by_letter.items())[:: math.ceil(len(by_letter) / _MOST_LABELS)]:
        axes.annotate(letter or "", (point["target"], point[key]), (4, 4), textcoords="offset points")
    axes.margins(0.08)
    handles: dict[str, Any] = {}
    has_confidence = any("true_bound" in point for point in found)
    proven = [p for p in found if (is_confirmed(p) if has_confidence else p["status"] == "optimal")]
    others = [point for point in found if point not in proven]
    misses = [point for point in found if point.get("verdict") == "misses"]
    marks: list[tuple[str, list[Row], str, dict[str, Any]]] = [
        ("confirmed" if has_confidence else "optimal for the sample", proven, key, {"marker": "o"}),
        ("best found", others, key, {"marker": "o", "markerfacecolor": "white"}),
        (
            "bound",
            *((found, "true_bound") if has_confidence else (others, "bound")),
            {"marker": "_", "ms": 11},
        ),
        ("misses on fresh replicates", misses, key, {"marker": "x", "color": COLOURS[1], "ms": 8}),
    ]
    for name, some, column, style in marks:
        if chosen := [(p["target"], p[column]) for p in some if p.get(column) is not None]:
            look = {"color": COLOURS[0], "linestyle": ""} | style
            [handles[name]] = axes.plot(*zip(*chosen, strict=True), **look)
    axes.set(xlabel=varied if varied == "budget" else f"target: {varied}", ylabel=label)
    legend(figure, handles)
    yield Chart(
        "frontier",
        f"The best {label} at each point. For a target between two points, "
        "use the design of the stricter one.",
        figure,
    )


def stacked(stages: list[Row], parts: tuple[str, ...], label: str) -> Figure:
    figure, [axes] = panels(1)
    base, handles = np.zeros(len(stages)), {}
    for colour, part in zip(COLOURS, parts, strict=False):
        heights = [row[part] or 0.0 for row in stages]  # a resource blocks nobody
        handles[part] = axes.bar(range(len(stages)), heights, bottom=base, color=colour)
        base = base + heights
    categories(axes, [row["stage"] for row in stages])
    axes.set_ylabel(label)
    legend(figure, handles)
    return figure


def bottlenecks(modes: list[Row], stages: list[Row]) -> Iterator[Chart]:
    figure, [axes] = panels(1, 3 if len(modes) < 8 else 4)
    largest = f" These are the first {_MOST_LABELS} of {len(modes)} modes." * (len(modes) > _MOST_LABELS)
    modes = modes[:_MOST_LABELS]
    margins = [(row["sensitivity_high"] or row["sensitivity"]) - row["sensitivity"] for row in modes]
    axes.bar(range(len(modes)), [row["sensitivity"] for row in modes], yerr=margins, color=COLOURS[0])
    categories(axes, [row["mode"] for row in modes])
    axes.set_ylabel("throughput gained")
    if len(modes) > 1:
        caption = (
            "The throughput gained by shortening each mean repair by one unit of time, with 95% intervals."
        )
        yield Chart("bottlenecks", caption + largest, figure)
    figure = stacked(stages, ("working", "down", "starved", "blocked"), "share of time")
    yield Chart("machine-time", "How each machine spends its time.", figure)
