"""What MLflow is told of a run: its parameters, the histories of its bounds, and its last figures."""

import math
import re
from collections.abc import Mapping
from typing import Any, cast

from mlflow.entities import Metric, Param, RunTag

from deo_dist.inputs.tables import leaves
from deo_dist.runs.folder import RunFolder

_BOUNDS = ("lower_bound", "upper_bound")
_TRUE = ("bound", "gap")
_SOMETIMES = ("cost", "value", *_BOUNDS)
_FIGURES = ("metrics", "design", *_SOMETIMES, "simulations", "reused", "replications", "seconds")
_JUDGED = ("gap", "proven_gap", "true_value", "true_gap", "rank", "seconds_to_best", "simulations_to_best")


def _key(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9 _.-]|\.(?=\.)", "_", text)[:250]


def parameters(folder: RunFolder) -> list[Param]:
    table = folder.table()
    settings = {key: folder.info[key] for key in ("versions", "factors") if key in folder.info}
    values = dict(leaves(table | folder.info["settings"] | settings))
    if "sample" in table:
        values["seed"] = table["sample"].get("seed")
    return [Param(*pair) for pair in {_key(name): str(v)[:6000] for name, v in values.items()}.items()]


def bound_steps(
    rows: list[dict[str, Any]], first: int, started: float, *, true: bool = False
) -> list[Metric]:
    """The points of `rows` from `first` on. `true` bounds are on the true optimum, and not the sample's.

    MLflow joins points with straight lines, so each change has the old value just before it.
    """
    points = []
    for name in _BOUNDS:
        key, before = f"true_{name}" if true else name, cast(Metric | None, None)
        for number, row in enumerate(rows):
            if row[name] is None:
                continue
            moment = max(int(1000 * (started + row["seconds"])), before.timestamp + 2 if before else 0)
            point = Metric(key, row[name], moment, row["simulations"])
            if number >= first:
                if before and before.value != point.value:
                    points.append(Metric(key, before.value, moment - 1, point.step))
                points.append(point)
            before = point
    return points


def final_points(result: dict[str, Any], earlier: list[Metric], moment: int) -> list[Metric]:
    """The points that, after `earlier`, leave every metric as it is in `result`.

    MLflow shows the point with the highest step, and among those the latest. It cannot forget a metric,
    so one that no longer has a value ends as NaN.
    """
    last = {point.key: point for point in sorted(earlier, key=lambda p: (p.step, p.timestamp, p.value))}
    ours = [
        name
        for name in last
        if name in _SOMETIMES or name.startswith(("design.", "seconds.", "confirmation."))
    ]
    points = []
    for name, value in (dict.fromkeys(ours, math.nan) | _figures(result)).items():
        if (shown := last.get(name)) is None:
            points.append(Metric(name, value, moment, 0))
        elif _differ(shown.value, value):
            points.append(Metric(name, value, max(moment, shown.timestamp + 1), shown.step))
    return points


def _differ(left: float, right: float) -> bool:
    return left != right and not (math.isnan(left) and math.isnan(right))


def _figures(result: dict[str, Any]) -> dict[str, float]:
    claim = {f"confirmation.{name}": (result.get("confirmation") or {}).get(name) for name in _TRUE}
    figures = leaves({name: result[name] for name in _FIGURES if name in result} | claim)
    return {
        _key(
            name if name.removeprefix("metrics.") in (*_FIGURES, *_JUDGED) else name.removeprefix("metrics.")
        ): value
        for name, value in figures
        if isinstance(value, int | float) and math.isfinite(value)
    }


def judgement(
    row: dict[str, Any], metrics: Mapping[str, float], tags: Mapping[str, str], moment: int
) -> tuple[list[Metric], list[RunTag]]:
    """What a benchmark's `row` says of a run, and the run's `metrics` and `tags` do not yet."""
    values = {name: math.nan if row.get(name) is None else float(row[name]) for name in _JUDGED}
    words = {name: str(row[name]) for name in ("verdict", "host", "processor") if row.get(name)}
    return (
        [Metric(k, v, moment, 0) for k, v in values.items() if _differ(metrics.get(k, math.nan), v)],
        [RunTag(name, word) for name, word in words.items() if tags.get(name) != word],
    )
