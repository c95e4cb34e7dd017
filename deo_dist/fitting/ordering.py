"""Put a case's visits in order, allowing for visits that run in parallel."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from deo_dist.fitting.visits import Fork, Visits
from deo_dist.numerics.arrays import Array, Ints

_OFTEN = 0.05  # share of the visits to the rarer of two stations
_NEIGHBOURS = 5  # the visits after each one that are compared with it


def by_time(visits: Visits) -> Visits:
    begins = np.where(visits.served, visits.start, visits.arrival)
    return visits.where(np.lexsort((visits.end, begins, visits.case)))


def overlaps(visits: Visits, stations: int) -> Ints:
    """Return [station, station]: how often a case is in service at both. `visits` must be `by_time`."""
    served, counts = visits.where(visits.served), np.zeros(stations**2, np.int64)
    lengths = served.end - served.start
    for lag in range(1, _NEIGHBOURS + 1):
        together = np.minimum(served.end[:-lag], served.end[lag:]) - served.start[lag:]
        found = (served.case[:-lag] == served.case[lag:]) & (
            together > 0.25 * np.minimum(lengths[:-lag], lengths[lag:])
        )
        pairs = served.station[:-lag][found] * stations + served.station[lag:][found]
        counts += np.bincount(pairs, minlength=stations**2)
    return counts.reshape(stations, stations)


def nested(visits: Visits, stations: int) -> dict[int, int]:
    """Map each station whose services lie inside another's to that station. `visits` must be `by_time`.

    The branches of a fork also overlap, but they begin together unless one has to wait.
    """
    served = visits.where(visits.served)
    inside, later = np.zeros((2, stations, stations))
    for lag in range(1, _NEIGHBOURS + 1):
        pairs = served.station[lag:], served.station[:-lag]
        found = (served.case[lag:] == served.case[:-lag]) & (served.end[lag:] <= served.end[:-lag])
        np.add.at(inside, pairs, found)
        np.add.at(later, pairs, found & (served.start[lag:] > served.start[:-lag]))
    counts = np.maximum(np.bincount(served.station, minlength=stations), 20)[:, None]
    is_nested = (inside >= 0.98 * counts) & (later >= 0.8 * counts) & ~np.eye(stations, dtype=np.bool_)
    return dict(np.argwhere(is_nested).tolist())


def _components(linked: Array) -> list[Ints]:
    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def forks_of(visits: Visits, stations: int) -> list[Fork]:
    """Return the forks. Stations that often serve one case at once go on different branches of a fork."""
    counts, visited = overlaps(visits, stations), np.bincount(visits.station, minlength=stations)
    parallel = counts + counts.T >= np.maximum(_OFTEN * np.minimum.outer(visited, visited), 5)
    np.fill_diagonal(parallel, False)
    forks = [
        [members[branch].tolist() for branch in _components(~parallel[np.ix_(members, members)])]
        for members in _components(parallel)
    ]
    return [fork for fork in forks if len(fork) > 1]


def in_route_order(visits: Visits, forks: list[Fork], stations: int) -> Visits:
    """Reorder visits that are `by_time` so that a fork's branches follow each other, and fill in `ready`.

    Where a visit has no arrival, or repeats that of the case, it arrives when it is ready.
    """
    fork_of, branch_of = np.full(stations, -1), np.zeros(stations, np.int64)
    for number, fork in enumerate(forks):
        for place, members in enumerate(fork):
            fork_of[members], branch_of[members] = number, place
    inside = fork_of[visits.station]
    new_step = visits.first | (inside < 0) | (inside != np.roll(inside, 1))
    step = np.cumsum(new_step) - 1
    if forks:
        visits = visits.where(np.lexsort((branch_of[visits.station], step)))
    branch, firsts = branch_of[visits.station], np.flatnonzero(new_step)
    begins = np.fmin(visits.arrival, visits.start)
    # A step can begin once the one before has ended in every branch.
    step_ready = np.where(
        visits.first[firsts],
        np.minimum.reduceat(begins, firsts),
        np.roll(np.maximum.reduceat(visits.end, firsts), 1),
    )
    ready = np.where(new_step | (branch != np.roll(branch, 1)), step_ready[step], np.roll(visits.end, 1))
    repeats = ~visits.first & (visits.arrival == np.roll(visits.arrival, 1))
    arrival = np.fmin(
        np.where(np.isnan(visits.arrival) | repeats, ready, visits.arrival), visits.waited_until
    )
    return replace(visits, arrival=arrival, ready=np.minimum(ready, arrival))
