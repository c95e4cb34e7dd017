"""Setting a study's simulated logs beside the real one. The same code measures both."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from deo_dist.allowance import Allowance
from deo_dist.arrays import Array, Floats
from deo_dist.fitting.demand import DAY, clock, hour_of, tail_risk
from deo_dist.fitting.draft import Draft
from deo_dist.fitting.visits import EventLog, Visits
from deo_dist.problem import Problem
from deo_dist.requests import LogEvents
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.study import line_as_network
from deo_dist.study.schema import Study

REPLICATES = 10
ALL = "(all)"
_MOST_VISITS = 150_000  # in one replicate
_SIGMAS = 3.5
# A difference counts if chance does not explain it, and it is over this share of the log's figure.
_MATERIAL = {"visits": 0.05, "service": 0.05, "utilisation": 0.05, "wait": 0.2, "abandoned": 0.2, "stay": 0.1}
_WORDS = {
    "visits": "the count",
    "service": "the mean service",
    "utilisation": "utilisation",
    "wait": "the mean wait",
    "abandoned": "the share that leaves unserved",
    "stay": "the mean time in the system",
}
Row = dict[str, Any]
_Figures = dict[tuple[str, str], Floats]
"""By station and measure: for the whole log, and then for each hour of the day."""


def as_network(study: Study) -> Study:
    """A line as the same system in a `[network]`, which can log its visits."""
    if not study.line:
        return study
    table = study.table()
    del table["line"]
    return Study(**table | {"network": line_as_network.as_network(study.line)})


def _simulated(columns: dict[str, Array], draft: Draft, since: float) -> EventLog:
    """Of the cases that came `since`. Being blocked counts as service or as waiting, as in the real log."""
    log = draft.log
    names, stations = np.unique(columns["station"], return_inverse=True)
    cases = np.unique(columns["class"], return_inverse=True)[1] * (len(stations) + 1) + columns["job"]
    served = columns["outcome"] == "served"
    visits = Visits(
        cases.astype(np.int64),
        np.array([log.stations.index(name) for name in names])[stations],
        columns["arrival"],
        np.where(served, columns["start"], np.nan),
        np.where(
            served & draft.blocking_idles, columns["end"], np.fmax(columns["departure"], columns["arrival"])
        ),
        np.full(len(cases), -1),
        columns["outcome"] == "lost",
    ).where(np.argsort(cases, kind="stable"))
    visits = visits.where((visits.arrival[visits.first] >= since)[np.cumsum(visits.first) - 1])
    visits = replace(visits, arrival=np.where(visits.first, visits.arrival, np.roll(visits.end, 1)))
    if not log.has_arrivals:
        visits = replace(visits, arrival=np.where(visits.first, visits.waited_until, visits.arrival))
    if not draft.cycle:  # the study knows no clock, so its time 0 is the log's first arrival
        moments = {name: getattr(visits, name) + log.span[0] for name in ("arrival", "start", "end")}
        visits = replace(visits, **moments)
    return replace(log, visits=visits)


def _figures(log: EventLog, draft: Draft) -> _Figures:
    visits, hours = log.visits, DAY if draft.log.hour else 0
    length, real = (each.span[1] - each.span[0] or 1.0 for each in (log, draft.log))

    def totals(moments: Floats, values: Array) -> Floats:
        by_hour = np.bincount(hour_of(log, moments, DAY), values, DAY) if hours else np.empty(0)
        return np.append(values.sum(), by_hour)

    def means(moments: Floats, values: Array) -> Floats:
        counts = totals(moments, np.ones(len(moments)))
        return np.asarray(totals(moments, values) / np.where(counts > 0, counts, np.nan))

    came, finished = visits.arrival[visits.first], visits.served[visits.last]
    found: _Figures = {
        (ALL, "visits"): totals(came, np.ones(len(came))) * real / length,
        (ALL, "stay"): means(came[finished], (visits.end[visits.last] - came)[finished]),
    }
    for station in draft.stations:
        here = log.at(log.stations.index(station.name))
        served = here.where(here.served)
        levels = np.resize(station.servers.value, draft.cycle or DAY)
        on_duty = np.array([levels.mean() * (visits.end.max() - log.span[0])])
        if log.hour:
            by_hour = (levels * tail_risk(log, len(levels)) * log.hour).reshape(-1, DAY).sum(axis=0)
            on_duty = np.append(by_hour.sum(), by_hour)
        own = {
            "visits": totals(here.arrival, np.ones(len(here))) * real / length,
            "wait": means(served.arrival, served.start - served.arrival),
            "service": means(served.arrival, served.end - served.start),
            "utilisation": _busy(log, served) / np.where(on_duty > 0, on_duty, np.nan),
            "abandoned": means(here.arrival, ~here.served),
        }
        found |= {(station.name, measure): values for measure, values in own.items()}
    return found


def _busy(log: EventLog, served: Visits) -> Floats:
    """The time worked: in all, and within each hour of the day."""
    if not log.hour:
        return np.array([(served.end - served.start).sum()])
    by_hour = np.zeros(DAY)
    for sign, moments in ((1, served.end), (-1, served.start)):  # from time 0 to the end, less to the start
        days, clocks = np.divmod(moments / log.hour, DAY)
        hours = clocks.astype(np.int64)
        later = len(hours) - np.cumsum(np.bincount(hours, minlength=DAY))
        by_hour += sign * (days.sum() + later + np.bincount(hours, clocks - hours, DAY))
    return np.append(by_hour.sum(), by_hour) * log.hour


def compare(draft: Draft, study: Study, pool: Pool, allowance: Allowance) -> tuple[list[Row], list[Row]]:
    """Rows for the whole log, and rows for each hour of the day."""
    log, network = draft.log, as_network(study)
    share = min(_MOST_VISITS / len(log.visits), 1.0)
    length, since = (log.span[1] - log.span[0]) * share, 0.0
    if draft.cycle and log.hour:  # at the log's own hours
        cycle = draft.cycle * log.hour
        since, length = log.span[0] % cycle, length if share == 1 else math.ceil(length / cycle) * cycle
    problem = Problem(network.with_sample(horizon=since + length or 1.0))
    pool.load(problem.model)
    simulated = []
    for replicate in range(REPLICATES):
        evaluator = Evaluator(problem, pool, allowance, replicates=range(replicate, replicate + 1))
        if len((columns := evaluator.answer(LogEvents(), ()))["job"]):
            simulated.append(_figures(_simulated(columns, draft, since), draft))

    real, whole, hourly = _figures(log, draft), [], []
    for (station, measure), values in real.items():
        figures = np.array([each[station, measure] for each in simulated])
        runs: Any = np.ma.MaskedArray(figures, ~np.isfinite(figures))  # type: ignore[no-untyped-call]
        means, spreads = runs.mean(axis=0).filled(np.nan), runs.std(axis=0, ddof=1).filled(np.inf)
        # A wait is judged beside the service that it is for, and a share beside the whole.
        floor = {"wait": 0.05 * real.get((station, "service"), [0])[0], "abandoned": 0.01}.get(measure, 0.0)
        noise = _SIGMAS * spreads * math.sqrt(share + 1 / REPLICATES)
        beyond_chance = np.abs(means - values) > noise
        if measure in ("wait", "stay"):
            beyond_chance[0] |= _far_below(values[0] + floor, runs[:, 0].compressed() + floor, share)
        differs = beyond_chance & (
            np.abs(means - values) > np.maximum(_MATERIAL[measure] * np.abs(values), floor)
        )
        if measure == "abandoned" and not (values[0] or means[0]):
            continue
        for k in np.flatnonzero((real[station, "visits"] >= 1) | (np.arange(len(values)) == 0)).tolist():
            row = {
                "station": station,
                "measure": measure,
                "log": float(values[k]),
                "simulated": float(means[k]),
            }
            row |= {"spread": float(spreads[k]), "agrees": not differs[k]}
            if k:
                hourly.append({"hour": clock(k - 1, DAY)} | row)
            else:
                whole.append(row)
    return whole, hourly


def _far_below(logged: float, simulated: Floats, share: float) -> bool:
    """Long queues are skewed: their spread can exceed their mean. So they are judged by ratios too."""
    if len(simulated) < 2 or not min(logged, simulated.min()) > 0:
        return False
    ratios = np.log(simulated / logged)
    return bool(ratios.mean() > _SIGMAS * ratios.std(ddof=1) * math.sqrt(share + 1 / REPLICATES))


def disagreements(whole: list[Row], hourly: list[Row]) -> list[str]:
    def subject(row: Row) -> str:
        return _WORDS[row["measure"]] + ("" if row["station"] == ALL else f" at {row['station']}")

    found = [
        f"{subject(row)} is {row['simulated']:.4g}, where the log has {row['log']:.4g}"
        for row in whole
        if not row["agrees"]
    ]
    for row in (row for row in whole if row["agrees"]):
        alike = [
            each for each in hourly if (each["station"], each["measure"]) == (row["station"], row["measure"])
        ]
        # Of 24 hours, one or two are apt to differ by chance.
        if len(hours := [each["hour"] for each in alike if not each["agrees"]]) > max(2, len(alike) // 5):
            found.append(f"{subject(row)} is right overall, but not at {', '.join(hours)}")
    return found
