"""Detect how a case's class affects its priority, its service time, or who may serve it."""

from dataclasses import replace

import numpy as np
from scipy import stats

from deo_dist.fitting.capacity import named_people
from deo_dist.fitting.people import skills_in
from deo_dist.fitting.visits import EventLog, Visits

_ENOUGH = 10


def _passed(these: Visits, those: Visits) -> int:
    """Count the visits of `these` that started while an earlier arrival of `those` was still waiting."""
    order = np.argsort(those.arrival)
    latest = np.append(-np.inf, np.maximum.accumulate(those.waited_until[order]))
    return int((latest[np.searchsorted(those.arrival[order], these.arrival)] > these.start).sum())


def overtaking(visits: Visits) -> float:
    """Return the jobs that overtook one of their own class, as a share of the jobs that waited."""
    served = visits.where(visits.served)
    alike = (served.where(served.group == group) for group in np.unique(served.group))
    return sum(_passed(own, own) for own in alike) / max(int((served.start > served.arrival).sum()), 20)


def priorities(log: EventLog, queues: list[list[int]]) -> list[int]:
    """Return how many classes go before each class.

    Each of `queues` lists the stations that share a queue.
    """
    count = max(len(log.classes), 1)
    passes = np.zeros((count, count))
    for stations in queues if count > 1 else []:
        visits = log.at(*stations)
        by_class = [visits.where(visits.served & (visits.group == group)) for group in range(count)]
        passes += [[_passed(these, those) for those in by_class] for these in by_class]
    goes_before = (passes >= _ENOUGH) & (0.1 * passes > passes.T)
    return [int(above) for above in goes_before.sum(axis=0)]


def services_differ(log: EventLog, visits: Visits) -> bool:
    served = visits.where(visits.served)
    times = [log.work(served)[served.group == group] for group in np.unique(served.group)]
    times = [each for each in times if len(each) >= _ENOUGH]
    if len(times) < 2 or np.ptp([each.mean() for each in times]) < 0.05 * np.concatenate(times).mean():
        return False
    return bool(stats.kruskal(*times).pvalue < 1e-3)


def with_skills_as_stations(log: EventLog) -> EventLog:
    """Return the log with a station split by class, wherever its people serve different classes."""
    visits, names = log.visits, list(log.stations)
    numbers = visits.station.copy()
    for station, name in enumerate(log.stations if log.classes and not log.forks else []):
        served = visits.where(visits.served & (visits.station == station))
        if not named_people(served):
            continue
        common = np.bincount(served.group) > 0.08 * len(served)
        busy = served.where(
            common[served.group] & (np.bincount(served.resource + 1)[served.resource + 1] > 100)
        )
        if len(busy) and len(skills_in(busy, busy.group)) > 1:
            first, *others = np.unique(visits.group[visits.station == station]).tolist()
            names[station] = f"{name} {log.classes[first]}"
            for group in others:
                numbers[(visits.station == station) & (visits.group == group)] = len(names)
                names.append(f"{name} {log.classes[group]}")
    origins = dict(zip(numbers.tolist(), visits.station.tolist(), strict=True)) if log.pauses else {}
    pauses = {
        names[k]: log.pauses[name] for k, old in origins.items() if (name := log.stations[old]) in log.pauses
    }
    return replace(log, visits=replace(visits, station=numbers), stations=names, pauses=pauses)
