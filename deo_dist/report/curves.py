"""The figures of a benchmark."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from deo_dist.experiments.statistics import (
    Histories,
    Row,
    bootstrap_band,
    grouped,
    incumbents,
    interaction,
    main_effect,
    relative_gap,
    share_a_sample,
    sign,
)
from deo_dist.numerics.arrays import Floats
from deo_dist.report.figures import Chart, categories, legend, line_style, log_scale, panels, title

MOST_PANELS = 24
_POINTS = 200
BAND = "the mean over seeds, with a 95% bootstrap interval"


def _units(runs: list[Row]) -> list[str]:
    """Return the units of work. The first release recorded only seconds and simulations over time."""
    recorded = all(run["processor_seconds"] is not None for run in runs)
    return ["seconds", "simulations", *(["replications", "processor_seconds"] if recorded else [])]


def band(axes: Axes, grid: Floats, runs: list[Row], curve: Callable[[Row], Floats], k: int) -> Any:
    by_seed = [np.mean([curve(run) for run in alike], axis=0) for alike in grouped(runs, "seed").values()]
    low, mean, high = bootstrap_band(np.array(by_seed))
    style = line_style(k)
    axes.fill_between(grid, low, high, step="post", color=style["color"], alpha=0.12, linewidth=0)
    return axes.step(
        grid, mean, where="post", marker="o", markersize=3, markevery=[-1], linewidth=1.2, **style
    )[0]


def _gaps(run: Row, history: list[Row], unit: str, *, bound: bool) -> Floats:
    """Return (work, gap) points for the incumbent, or for the proven bound, whose gap is negative."""
    if run["best_known"] is None:
        return np.empty((0, 2))
    if not bound:
        points = [
            (row[unit], relative_gap(row["value"], run["best_known"])) for row in incumbents(run, history)
        ]
    else:
        side = "lower_bound" if sign(run) > 0 else "upper_bound"
        points = [
            (row[unit], -relative_gap(row[side], run["best_known"]))
            for row in history
            if row[side] is not None
        ]
    least = 1e-3 if "seconds" in unit else 1
    return np.array([(max(work or 0, least), gap) for work, gap in points]).reshape(-1, 2)


def _gap_curve(axes: Axes, runs: list[Row], paths: dict[int, Floats], k: int) -> Any:
    """Draw the mean gap from the moment when every run has a value. A finished run keeps its last value."""
    if not (runs := [run for run in runs if len(paths[run["run"]])]):
        return None
    first, last = (max(paths[run["run"]][end, 0] for run in runs) for end in (0, -1))
    grid = np.geomspace(first, max(first, last), _POINTS)

    def curve(run: Row) -> Floats:
        path = paths[run["run"]]
        return np.asarray(path[np.maximum(np.searchsorted(path[:, 0], grid * (1 + 1e-9), "right") - 1, 0), 1])

    return band(axes, grid, runs, curve, k)


def convergence(runs: list[Row], histories: Histories) -> Iterator[Chart]:
    if not (cases := [pair for pair in grouped(runs, "case").items() if share_a_sample(pair[1])]):
        return
    methods = [method for (method,) in grouped(runs, "method")]
    for unit in _units(runs):
        figure, shown = panels(min(len(cases), MOST_PANELS), 2.3)
        handles = {}
        for axes, ((case,), of_case) in zip(shown, cases, strict=False):
            for (method,), alike in grouped(of_case, "method").items():
                for bound in (True, False):
                    paths = {
                        run["run"]: _gaps(run, histories[run["run"]], unit, bound=bound) for run in alike
                    }
                    if line := _gap_curve(axes, alike, paths, methods.index(method)):
                        handles[method] = line
            axes.axhline(0, color="#bbbbbb", linewidth=0.6, zorder=0)
            title(axes, case)
            axes.set_yscale("symlog", linthresh=0.01, linscale=0.7)
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axes.set(
                xlabel=unit.replace("_", " "),
                ylim=(min(axes.get_ylim()[0], -0.002), max(axes.get_ylim()[1], 0.012)),
            )
            log_scale(axes, "x")
        if handles:
            figure.supylabel("gap to the best known on the sample", fontsize=9)
            legend(figure, {method: handles[method] for method in methods if method in handles})
            some = f" The first {MOST_PANELS} cases are shown." if len(cases) > MOST_PANELS else ""
            caption = (
                f"The best design so far (above zero) and the proven bound (below zero), against "
                f"{unit.replace('_', ' ')}: {BAND}. The scale is linear within 1%. "
                f"Runs that found no design are left out.{some}"
            )
            yield Chart(f"incumbent-by-{unit.replace('_', '-')}", caption, figure)


def solvability(runs: list[Row]) -> Iterator[Chart]:
    if not runs:
        return
    figure, sides = panels(len(units := _units(runs)))
    handles = {}
    for axes, unit in zip(sides, units, strict=True):
        least = 1e-3 if "seconds" in unit else 1
        moments = {run["run"]: np.inf if (at := run[f"{unit}_to_best"]) is None else at for run in runs}
        end = max(least, *(run[unit] for run in runs), *filter(np.isfinite, moments.values()))
        grid = np.geomspace(max(min(*moments.values(), end) / 2, least), end * (1 + 1e-9), _POINTS)
        solved = {number: (grid >= moment).astype(float) for number, moment in moments.items()}
        for k, ((method,), alike) in enumerate(grouped(runs, "method").items()):
            handles[method] = band(axes, grid, alike, lambda run, solved=solved: solved[run["run"]], k)  # type: ignore[misc]
        axes.set(xlabel=unit.replace("_", " "), ylabel="share of its runs", ylim=(-0.02, 1.02))
        log_scale(axes, "x")
    legend(figure, handles)
    caption = f"The share of runs that have reached the best known value of their sample: {BAND}."
    yield Chart("solvability", caption, figure)


def growth(runs: list[Row], factors: list[str]) -> Iterator[Chart]:
    numeric = [f for f in factors if all(isinstance(run[f], int | float) for run in runs)][:MOST_PANELS]
    if not numeric:
        return
    figure, shown = panels(len(numeric))
    handles = {}
    for axes, factor in zip(shown, numeric, strict=True):
        for k, ((method,), alike) in enumerate(grouped(runs, "method").items()):
            levels = sorted(grouped(alike, factor).items())
            medians = [np.median([run["seconds"] for run in group]) for _, group in levels]
            [handles[method]] = axes.plot([level for (level,), _ in levels], medians, **line_style(k))
            for censored, marker in ((False, "o"), (True, "^")):
                points = np.array(
                    [(r[factor], r["seconds"]) for r in alike if r["censored"] == censored]
                ).reshape(-1, 2)
                colour = line_style(k)["color"]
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
        log_scale(axes, "y")
    legend(figure, handles)
    caption = "The time of each run, and the median. A triangle marks a run that stopped at its limit."
    yield Chart("time-by-factor", caption, figure)


def effects(runs: list[Row], factors: list[str]) -> Iterator[Chart]:
    factors = factors[:MOST_PANELS]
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
                    [names.index(x) for x in levels], means, marker="o", markersize=3, **line_style(k)
                )
                if p is not None:
                    lines.append((handles[method], f"p = {p:.2g}"))
            if lines:
                axes.legend(*zip(*lines, strict=True), fontsize=7)
            categories(axes, names)
            axes.set(xlabel=factor, ylabel=label)
        legend(figure, handles)
        yield Chart(
            f"effects-on-{measure}", f"Main effects on the {label}, with Kruskal-Wallis p-values.", figure
        )


def interactions(runs: list[Row], factors: list[str]) -> Iterator[Chart]:
    """Draw the pairs of factors that interact most, for each method whose gap varies."""
    for number, ((method,), alike) in enumerate(grouped(runs, "method").items(), 1):
        alike = [run for run in alike if run["gap"] is not None]
        tested = [
            (p, pair)
            for pair in itertools.combinations(factors, 2)
            if (p := interaction(alike, *pair, "gap")) is not None
        ]
        if not (tested := sorted(tested)[:6]):
            continue
        figure, shown = panels(len(tested))
        for axes, (p, (across, lines)) in zip(shown, tested, strict=True):
            names = [level for (level,) in grouped(alike, across)]
            for k, ((level,), line) in enumerate(grouped(alike, lines).items()):
                levels = main_effect(line, across, "gap")[0]
                means = [np.mean(values) for values in levels.values()]
                places = [names.index(name) for name in levels]
                axes.plot(
                    places, means, marker="o", markersize=3, label=f"{lines} = {level}", **line_style(k)
                )
            axes.legend(fontsize=7)
            categories(axes, names)
            axes.set_title(f"p = {p:.2g}", fontsize=9)
            axes.set(xlabel=across, ylabel="gap to the best known")
        caption = f"Interactions in the gap of {method}, strongest first. Parallel lines would mean none."
        yield Chart(f"interactions-{number}", caption, figure)
