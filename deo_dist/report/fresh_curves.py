"""The figures of a benchmark that rest on fresh replicates."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from deo_dist.experiments.progress import SOLVED
from deo_dist.experiments.statistics import Row, grouped
from deo_dist.report.curves import BAND, MOST_PANELS, band
from deo_dist.report.figures import Chart, legend, line_style, panels, title

_MARKERS = "os^vDP"


def _curves(
    axes: Axes, points: list[Row], methods: list[str], height: Callable[[Row], float]
) -> dict[str, Any]:
    handles = {}
    for (method,), alike in grouped(points, "method").items():
        grid = np.unique([point["share"] for point in alike])
        runs = [
            {"seed": seed, "heights": np.interp(grid, [p["share"] for p in own], list(map(height, own)))}
            for (_, seed), own in grouped(alike, "run", "seed").items()
        ]
        handles[method] = band(axes, grid, runs, lambda run: run["heights"], methods.index(method))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return handles


def progress(points: list[Row]) -> Iterator[Chart]:
    """`points` has a row for each run and checkpoint."""
    if not points:
        return
    methods, cases = [method for (method,) in grouped(points, "method")], grouped(points, "case")
    figure, [axes] = panels(1, 3.4)
    legend(figure, _curves(axes, points, methods, lambda point: point["gap_left"] <= SOLVED))
    axes.set(xlabel="share of the budget", ylabel="share of its runs", ylim=(-0.02, 1.02))
    caption = (
        f"The share of runs whose answer has closed {1 - SOLVED:.0%} of the start's gap, on fresh replicates"
    )
    yield Chart(
        "solvability-on-fresh", f"{caption}: {BAND}. Each method has only the cases that it fits.", figure
    )

    figure, shown = panels(min(len(cases), MOST_PANELS), 2.0)
    handles: dict[str, Any] = {}
    for axes, ((case,), of_case) in zip(shown, cases.items(), strict=False):
        handles |= _curves(axes, of_case, methods, lambda point: min(point["gap_left"], 2))
        title(axes, case)
        axes.set_yscale("symlog", linthresh=0.01, linscale=0.7)
        axes.set_ylim(0, 2.2)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.supxlabel("share of the budget", fontsize=9)
    figure.supylabel("share of the start's gap that is left", fontsize=9)
    legend(figure, {method: handles[method] for method in methods if method in handles})
    caption = (
        f"Each method's answer over time, on fresh replicates: {BAND}. An answer that misses counts as 100%."
    )
    yield Chart("progress-on-fresh", caption, figure)


def misses(runs: list[Row]) -> Iterator[Chart]:
    """Draw each run's objective against its miss, for the cases in which some design misses."""
    runs = [run for run in runs if run["true_value"] is not None and (run["missed_by"] or 0) < math.inf]
    methods = [method for (method,) in grouped(runs, "method")]
    cases = [alike for alike in grouped(runs, "case").values() if any(run["missed_by"] for run in alike)]
    if not cases:
        return
    figure, shown = panels(min(len(cases), MOST_PANELS), 2.3)
    handles = {}
    for axes, of_case in zip(shown, cases, strict=False):
        for (method,), alike in grouped(of_case, "method").items():
            k = methods.index(method)
            handles[method] = axes.scatter(
                [run["missed_by"] or 0 for run in alike],
                [run["true_value"] for run in alike],
                s=16,
                marker=_MARKERS[k % len(_MARKERS)],
                facecolors="none",
                edgecolors=line_style(k)["color"],
            )
        axes.axvline(of_case[0]["tolerance"], color="#bbbbbb", linewidth=0.8, zorder=0)
        title(axes, of_case[0]["case"])
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel="misses its limit by", ylabel=of_case[0]["objective"])
    legend(figure, handles)
    caption = (
        "Each run's objective against the size of its miss, on fresh replicates. The line is the tolerance."
    )
    yield Chart("cost-against-miss", caption, figure)
