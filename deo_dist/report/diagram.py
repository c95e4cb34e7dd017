"""The diagram of a line or a network: a box for each station, and an arrow for each link."""

import itertools
import textwrap
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from deo_dist.experiments.statistics import Row
from deo_dist.numerics.arrays import Floats
from deo_dist.runs.result import Simulation
from deo_dist.words import counted

Place = tuple[float, float]
_MOST_COLUMNS = 6  # a longer network turns, and runs back underneath
_MARGIN = 9  # pixels around the text of a box
_BENDS = (0.0, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5, 0.7, -0.7)
_SPOTS = np.array([0.5, 0.45, 0.55, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8])
"""The places along an arrow that its label may take, the preferred one first."""


def _places(sources: list[str], links: list[Row]) -> dict[str, Place]:
    """Place each node one column after the last node that leads to it. Links that loop back are ignored."""
    onward = defaultdict(list)
    for link in sorted(links, key=lambda link: -link["rate"]):
        onward[link["from"]].append(link["to"])
    finished: list[str] = []
    entered: set[str] = set()

    def visit(name: str) -> None:
        if name not in entered:
            entered.add(name)
            for following in onward[name]:
                visit(following)
            finished.append(name)

    for source in sources:
        visit(source)
    depth = dict.fromkeys(reversed(finished), 0)
    for position, name in enumerate(order := list(depth)):
        for following in onward[name]:
            if following in order[position + 1 :]:
                depth[following] = max(depth[following], depth[name] + 1)
    columns = [[name for name in depth if depth[name] == d] for d in range(max(depth.values()) + 1)]
    tallest, places = max(map(len, columns)), {}
    for d, column in enumerate(columns):
        band, across = divmod(d, _MOST_COLUMNS)
        for k, name in enumerate(column):
            down = band * (tallest + 0.3) + k - (len(column) - 1) / 2
            places[name] = float(_MOST_COLUMNS - 1 - across if band % 2 else across), -down
    return places


def line_diagram(result: Simulation) -> Figure:
    stages = {
        row["stage"]: {"servers": 1, "utilisation": row.get("working")} | row for row in result.by_stage
    }
    links = [
        {"from": row["stage"], "to": following["stage"], "rate": 0, "label": str(row.get("buffer_after", ""))}
        for row, following in itertools.pairwise(result.by_stage)
    ]
    links = [link | {"label": "no limit"} if link["label"] == "None" else link for link in links]
    return diagram(list(stages)[:1], stages, links)


def diagram(sources: list[str], stations: dict[str, Row], links: list[Row]) -> Figure:
    places = _places(sources, links)
    (left, bottom), (right, top) = (
        np.min(list(places.values()), axis=0),
        np.max(list(places.values()), axis=0),
    )
    figure = Figure((1.55 * (right - left + 1), 1.15 * (top - bottom + 1.4)))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left - 0.5, right + 0.5), ylim=(bottom - 0.7, top + 0.7))
    axes.set_axis_off()
    boxes = {}
    for name, place in places.items():
        label = textwrap.fill(name, 15, max_lines=2, placeholder="...")
        style = {"boxstyle": "round4", "facecolor": "white", "edgecolor": "#999999"}
        if row := stations.get(name):
            busy = row["utilisation"]
            servers = counted(row["servers"], "server") if row["servers"] else "shifts"
            label += "\nunlimited" if busy is None else f"\n{servers}\n{busy:.0%} busy"
            label += f"\nwait {row['waiting']:.3g}" if row["waiting"] is not None else ""
            colour: Any = colormaps["YlOrRd"](0.6 * min(busy or 0, 1) ** 2)
            style = {"boxstyle": "square,pad=0.5", "facecolor": colour, "edgecolor": "black"}
        boxes[name] = axes.text(*place, label, ha="center", va="center", fontsize=8, bbox=style)
    figure.draw_without_rendering()  # so that arrows can stop at the boxes' edges
    _draw_links(axes, places, boxes, links)
    return figure


def _curve(start: Floats, end: Floats, bend: float, along: Floats) -> Floats:
    """Return points on Matplotlib's `arc3` curve, at the given shares of its length."""
    aside, t = bend * np.array([end[1] - start[1], start[0] - end[0]]), along[:, None]
    return np.asarray((1 - t) * start + t * end + 2 * t * (1 - t) * aside)


def _draw_links(axes: Axes, places: dict[str, Place], boxes: dict[str, Text], links: list[Row]) -> None:
    """Draw each link on the curve that crosses the fewest boxes, with its label in a free place."""
    pixels = {name: axes.transData.transform(place) for name, place in places.items()}
    areas = {name: box.get_window_extent().padded(_MARGIN) for name, box in boxes.items()}
    taken, pairs = list(areas.values()), {(link["from"], link["to"]) for link in links}
    for link in links:
        origin, goal = link["from"], link["to"]
        if origin == goal:
            x, y = places[origin]
            axes.text(x, y + 0.4, f"again: {link['rate']:.3g}", ha="center", fontsize=7)
            continue
        start, end = pixels[origin], pixels[goal]
        others = [area for name, area in areas.items() if name not in (origin, goal)]
        crossings = {}
        for bend in _BENDS[(goal, origin) in pairs :]:  # two straight arrows would hide each other
            points = _curve(start, end, bend, np.linspace(0, 1, 40))
            crossings[bend] = sum(area.count_contains(points) for area in others)
            crossings[bend] += len(points) - axes.bbox.count_contains(points)
        bend = min(crossings, key=crossings.__getitem__)
        ends: dict[str, Any] = {
            "patchA": boxes[origin].get_bbox_patch(),
            "patchB": boxes[goal].get_bbox_patch(),
        }
        look: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 9, "color": "#555555", "zorder": 4}
        axes.add_patch(
            FancyArrowPatch(places[origin], places[goal], connectionstyle=f"arc3,rad={bend}", **ends, **look)
        )
        label = link.get("label", f"{link['rate']:.3g}")
        above = np.array([0, _MARGIN * (bend == 0 and start[1] == end[1])])
        half = np.array([3.0 * len(label), 6.0])
        spots = [Bbox([spot - half, spot + half]) for spot in _curve(start, end, bend, _SPOTS) + above]
        taken.append(free := min(spots, key=lambda spot: spot.count_overlaps(taken)))
        x, y = axes.transData.inverted().transform(free.get_points().mean(axis=0))
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        axes.text(x, y, label, ha="center", va="center", fontsize=7, bbox=backing, zorder=5)
