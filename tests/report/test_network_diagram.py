"""The diagram of a network stays readable where links cross it."""

import numpy as np
from matplotlib.patches import FancyArrowPatch

from deo_dist.report.diagram import diagram


def test_a_link_back_and_its_label_avoid_the_station_in_between():
    names = ["Doctor consultation", "laboratory", "review"]
    stations = {name: {"servers": 2, "utilisation": 0.5, "waiting": 1.0} for name in names}
    pairs = [("cases", names[0]), *zip(names, [*names[1:], names[0]], strict=True)]
    figure = diagram(["cases"], stations, [{"from": a, "to": b, "rate": 0.123} for a, b in pairs])
    figure.draw_without_rendering()
    (axes,) = figure.axes
    boxes = {text.get_text().split("\n2 servers")[0]: text.get_window_extent() for text in axes.texts[:4]}
    assert "Doctor\nconsultation" in boxes
    assert not any(label.get_window_extent().count_overlaps(list(boxes.values())) for label in axes.texts[4:])
    back = [patch for patch in axes.patches if isinstance(patch, FancyArrowPatch)][-1]
    segments = axes.transData.transform_path(back.get_path()).iter_bezier()
    points = np.concatenate([segment(np.linspace(0, 1, 50)) for segment, _ in segments])
    assert not boxes["laboratory"].count_contains(points)
