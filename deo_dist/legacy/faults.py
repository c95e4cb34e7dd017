"""The faults of earlier releases that may affect a stored result."""

from collections.abc import Iterator

from deo_dist.inputs.tables import leaves
from deo_dist.models.network.deadlock import deadlock_risk
from deo_dist.models.network.layout import Layout
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import TABLES
from deo_dist.study.schema import Study


def is_old_result(folder: RunFolder) -> bool:
    return (folder.result() or {}).get("format") == 1


def faults_of(folder: RunFolder) -> list[str]:
    """Return the faults of format 1 that can affect the folder's study."""
    if folder.info["command"] not in ("solve", "simulate", "frontier"):
        return []
    study = Study(**folder.table())
    confirmed = bool(folder.info["settings"].get("confidence"))
    found = list(_in_network(study)) if study.network else []
    by_time = study.events and (study.sample.horizon or study.sample.warmup_time)
    if (study.network or by_time) and (confirmed or study.sample.replicates > 1):
        found.append("means and shares were averaged over replicates, and not pooled")
    return found


def _in_network(study: Study) -> Iterator[str]:
    assert study.network
    layout = Layout(study.network)
    limited = [station for station in layout.visited if station.queue is not None]
    if any(crew.shift for crew in study.network.crews):
        yield "shifts could stop changing"
    if any(station.name in layout.feeders[station.name] for station in limited):
        yield "rework at a limited queue could lose a job"
    if any(station.assemble for station in layout.visited):
        yield "assembly was measured wrongly"
    if deadlock_risk(layout):
        yield "deadlocks were misjudged"
    if any(station.preempt for station in limited):
        yield "a job did not pre-empt at a full station"
    if layout.closed and any(station.balk for station in layout.visited):
        yield "nobody balked in a closed loop"
    if any(station.failure for station in layout.visited):
        yield "utilisation counted the time that a server was down"


def _before_format_3(folder: RunFolder) -> Iterator[str]:
    if (folder.result() or {}).get("format", 3) >= 3 or folder.info["command"] not in ("solve", "frontier"):
        return
    table = folder.table()
    if any(key.endswith(".resample") and value == "days" for key, value in leaves(table)):
        yield "resampled days always began on the log's first weekday, which misleads in a short run"
    network = table.get("network", {})
    arrivals = [source.get("arrivals") for source in network.get("source", [])]
    if "cycle" in network and any(
        isinstance(a, dict) and "file" in a and a.get("resample") is not True for a in arrivals
    ):
        yield "arrivals from a file began at time 0 of the cycle, whatever their time of day, weekday or zone"
    if any(
        s.get("balk") and ("batch" in s or s.get("order", "arrival") != "arrival")
        for s in network.get("station", [])
    ):
        yield "jobs that were about to start at a station with `batch` or `order` made others balk"
    prices = [grid.get("cost") for grid in table.get("decisions", {}).values()]
    if folder.info["settings"].get("confidence") and any(isinstance(each, list) for each in prices):
        yield "the bound on the true optimum left out the prices of choices"


def advice(folder: RunFolder) -> list[str]:
    """Return a note if a fault of an earlier release may affect the folder's result."""
    faults = (faults_of(folder) if is_old_result(folder) else []) + list(_before_format_3(folder))
    if not faults:
        return []
    return [
        f"This result is from an earlier release, and may rest on a fault that has since been fixed: "
        f"{'; '.join(faults)}. Solve the study again."
    ]


def outdated_fields(folder: RunFolder, problem: Problem) -> set[str]:
    """Return the fields of an old result.json that are computed differently today. Its proof may hold."""
    # Before format 3, a verdict overlooked some of the rare events that a study declares.
    fields = (
        {"verdict", "by_limit"}
        if (folder.result() or {}).get("format", 3) < 3 and not problem.study.simulator
        else set()
    )
    if not (is_old_result(folder) and problem.model.pooling.counts):
        return fields
    fields |= {*TABLES, "intervals"}
    if faults_of(folder) or problem.replicates > 1:
        fields |= {"metrics", "by_target", "one_less"}
        fields |= {"value", "lower_bound", "upper_bound"} if problem.optimised else set()
    return fields
