"""What is logged to MLflow for a run: its parameters, the history of its bounds and its final figures."""

import math
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from mlflow.entities import Metric, Param, RunTag

from deo_dist.inputs.tables import leaves
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.tracking import tracking_uri

_BOUNDS = ("lower_bound", "upper_bound")
_TRUE = ("bound", "gap")
_SOMETIMES = ("cost", "value", *_BOUNDS)
_FIGURES = ("design", *_SOMETIMES, "simulations", "reused", "replications", "seconds")
_JUDGED = ("gap", "proven_gap", "true_value", "true_gap", "rank", "seconds_to_best", "simulations_to_best")
_RESERVED = ("metrics", *_FIGURES, *_JUDGED, *(f"true_{name}" for name in _BOUNDS))
_LONGEST_KEY, _LONGEST_TAG = 250, 5000


def _keys(names: Sequence[str]) -> list[str]:
    """Return a distinct, valid MLflow key for each name. The same name may occur more than once.

    If several names would share a key, a name that is already a valid key keeps it. The others get a
    checksum.
    """
    keys, fold = [_valid(name) for name in names], _folding()
    uses = Counter(map(fold, keys))
    owners = {fold(key): index for index, key in enumerate(keys) if key == names[index]}
    for index, key in enumerate(keys):
        if uses[fold(key)] > 1 and owners.get(fold(key)) != index:
            while fold(key) in uses:
                key = f"{key[: _LONGEST_KEY - 9]}-{zlib.crc32(ascii((names[index], key)).encode()):08x}"
            keys[index], uses[fold(key)] = key, 1
    return keys


def _valid(name: str) -> str:
    return re.sub(r"[^\w .-]|\.(?=\.)|^\.?\Z", "_", name)[:_LONGEST_KEY]


def _folding() -> Callable[[str], str]:
    """Return a function that gives equal results for keys that the store may take to be the same.

    MySQL and SQL Server can ignore case, accents and trailing spaces, and a server may be using either.
    """
    if tracking_uri().startswith(("sqlite", "postgresql")):
        return str
    return lambda key: re.sub(r"[^\w .-]", "", unicodedata.normalize("NFKD", key)).casefold().rstrip()


def parameters(folder: RunFolder) -> list[Param]:
    table = folder.table()
    settings = {key: folder.info[key] for key in ("versions", "factors") if key in folder.info}
    everything = table | folder.info["settings"] | settings
    if "sample" in table:
        everything["seed"] = table["sample"].get("seed")
    names, values = zip(*leaves(everything), strict=True)
    return [Param(key, str(value)[:6000]) for key, value in zip(_keys(names), values, strict=True)]


def run_name(folder: RunFolder) -> str:
    """Return the run's name in MLflow. A benchmark's name includes that of its folder, to be distinct."""
    name, place = str(folder.info.get("title", folder.info["name"])), folder.path.resolve().name
    if folder.info["command"] != "bench" or place == name:
        return name
    key = folder.info["id"][:10]  # a folder that was not named by the user ends with this
    return f"{name} ({key[:6] if place.endswith(key) else place})"


def origin_tags(folder: RunFolder) -> dict[str, str]:
    """Return the tags that say who ran what, from which file and commit."""
    info, outermost = folder.info, folder.lineage()[-1].info
    git, source = info.get("git") or outermost.get("git") or {}, outermost.get("source") or {}
    tags = {
        "deo.id": info["id"],
        "deo.command": info["command"],
        "mlflow.user": info.get("user"),
        "mlflow.source.name": source.get("path", f"deo_dist.{outermost['command']}"),
        "mlflow.source.type": "LOCAL",
        "mlflow.source.git.commit": git.get("commit"),
        "deo.git_dirty": git.get("dirty"),
        "deo.method_code": info.get("method_code"),
        "deo.reused_from": info.get("reused_from"),
        "deo.methods": _methods(folder),
    }
    return {key: str(value) for key, value in tags.items() if value not in (None, "")}


def _methods(folder: RunFolder) -> str:
    """Return a benchmark's methods, each with the short hash of its code."""
    parts = [folder, *folder.extensions()] if folder.info["command"] == "bench" else []
    codes = {label: code for part in parts for label, code in part.info.get("methods", {}).items()}
    return ", ".join(f"{label}@{code}" for label, code in codes.items())[:_LONGEST_TAG]


def summary_tags(folder: RunFolder, result: dict[str, Any]) -> list[RunTag]:
    """Return the tags of a benchmark that has ended. An extension may have added methods."""
    verdict = re.sub(
        r"([^\w\s.,;:])", r"\\\1", " ".join(result.get("verdict", [])[:3])
    )  # MLflow shows the note as Markdown
    tags = {"deo.methods": _methods(folder), "mlflow.note.content": verdict[:_LONGEST_TAG]}
    return [RunTag(key, value) for key, value in tags.items() if value]


def bound_steps(
    rows: list[dict[str, Any]], first: int, started: float, *, true: bool = False
) -> list[Metric]:
    """Return the MLflow points for `rows[first:]`. With `true`, they bound the true optimum.

    MLflow joins points with straight lines, so the old value is repeated just before each change.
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
    """Return the points to log after `earlier`, so that MLflow shows the values in `result`.

    MLflow shows the point with the highest step, and breaks ties by time. It cannot delete a metric, so a
    metric that no longer has a value ends as NaN.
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
    ours = list(leaves({name: result[name] for name in _FIGURES if name in result} | claim))
    fold = _folding()
    reserved = {fold(_valid(name)) for name in (*_RESERVED, *dict(ours))}
    metrics = [
        (f"metrics.{name}" if fold(_valid(name)) in reserved else name, value)
        for name, value in leaves(result.get("metrics") or {})
    ]
    names, values = zip(*ours, *metrics, strict=True)
    return {
        key: value
        for key, value in zip(_keys(names), values, strict=True)
        if isinstance(value, int | float) and math.isfinite(value)
    }


def judgement(
    row: dict[str, Any], metrics: Mapping[str, float], tags: Mapping[str, str], moment: int
) -> tuple[list[Metric], list[RunTag]]:
    """Return the metrics and tags from a benchmark's `row` that the run in MLflow does not yet have."""
    values = {name: math.nan if row.get(name) is None else float(row[name]) for name in _JUDGED}
    words = {name: str(row[name]) for name in ("verdict", "host", "processor") if row.get(name)}
    return (
        [Metric(k, v, moment, 0) for k, v in values.items() if _differ(metrics.get(k, math.nan), v)],
        [RunTag(name, word) for name, word in words.items() if tags.get(name) != word],
    )
